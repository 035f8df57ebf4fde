"""One seed gives one field only if every process rounds alike.

Until compiled code is loaded, a small job takes NumPy's shortcuts, whose last digits differ. The square root
of a smooth model's covariance magnifies that to the sixth digit, so a simulation never takes them.
"""

from sparsekrig.compiled import compiled, worth_loading


def forgo_shortcuts() -> None:
    """Load compiled code, which every later step in this process then uses."""
    if not worth_loading(0):
        _load()


@compiled
def _load() -> None:
    """Do nothing: the first call of any compiled function is what loads them all."""
