"""SciPy's BLAS and LAPACK, callable from cached compiled code without the GIL.

Arguments are the Fortran routine's own, in its order. Matrices are column-major, and an array stands
for the address of its first entry, so a block is a slice of a flat array plus a leading dimension.
A LAPACK routine returns its `info`. The precision, single or double, is that of the arrays.
"""

from functools import partial
from typing import Any

from sparsekrig.runtime.jit import Deferred

LOWER, UPPER, LEFT, RIGHT, PLAIN, TRANSPOSED, NON_UNIT = map(ord, "LULRNTN")


def _routine(library: str, name: str) -> Any:
    return Deferred(__name__, partial(_intrinsic, library, name))


def _intrinsic(library: str, name: str) -> Any:
    from llvmlite import binding, ir
    from numba import types
    from numba.core import cgutils
    from numba.extending import get_cython_function_address, intrinsic

    integer, address = ir.IntType(32), ir.IntType(8).as_pointer()
    # Code that calls by symbol can be cached; code that holds the address cannot.
    for letter in "sd":
        found = get_cython_function_address(f"scipy.linalg.cython_{library}", letter + name)
        binding.add_symbol(f"sparsekrig_{letter}{name}", found)

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        (real,) = {kind.dtype for kind in signature.args[0] if isinstance(kind, types.Array)}
        pointers, symbol = [], f"sparsekrig_{'s' if real == types.float32 else 'd'}{name}"
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, packed[0]), strict=True):
            if isinstance(kind, types.Array):
                pointers.append(context.make_array(kind)(context, builder, value).data)
            else:  # a letter travels as an integer, whose first byte it is
                wanted = real if isinstance(kind, types.Float) else types.int32
                pointers.append(
                    cgutils.alloca_once_value(builder, context.cast(builder, value, kind, wanted))
                )
        info = cgutils.alloca_once_value(builder, integer(0))
        if library == "lapack":
            pointers.append(info)
        prototype = ir.FunctionType(ir.VoidType(), [address] * len(pointers))
        function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
        builder.call(function, [builder.bitcast(pointer, address) for pointer in pointers])
        return builder.load(info)

    def call(typing_context: Any, *arguments: Any) -> Any:
        return types.int32(types.StarArgTuple.from_types(arguments)), generate

    return intrinsic(call)


gemm = _routine("blas", "gemm")
symm = _routine("blas", "symm")
syrk = _routine("blas", "syrk")
trmm = _routine("blas", "trmm")
trsm = _routine("blas", "trsm")
potrf = _routine("lapack", "potrf")
potri = _routine("lapack", "potri")
