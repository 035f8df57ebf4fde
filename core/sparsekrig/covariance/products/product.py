"""The covariance with fixed sites times columns, term by term, to a chosen accuracy."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sparsekrig.covariance.products.mesh import Mesh, Stencils
from sparsekrig.covariance.products.pairs import PairSum
from sparsekrig.covariance.products.planning import Method, TermPlanner, Work
from sparsekrig.covariance.products.splitting import split_term
from sparsekrig.geometry.sites import Sites
from sparsekrig.models.multivariate import semidefinite_root
from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats, Indices

_NODES_AT_A_TIME = 1 << 18
_RING = 4  # each mesh for targets outside the first reaches this many times as far as the one before it
_STRICTER = 2  # is the error asked of those meshes, as none of theirs cancels against that at the sites
_SETUP = 6  # the cost of making a mesh, in columns


class TermProduct:
    """One term's part: a sum over near pairs, plus a mesh that reaches `margin` past the sites."""

    def __init__(self, planner: TermPlanner, sites: Sites, method: Method | None, margin: float) -> None:
        kernel, self._loads = planner.kernel, None
        if kernel.couplings and kernel.couplings[0].kind == "sills" and not kernel.is_nugget(kernel.terms[0]):
            # Such a term is a few independent fields of one variable, each with a weight in every variable.
            root = semidefinite_root(kernel.couplings[0].sills)
            assert root is not None
            kernel, self._loads = replace(kernel, couplings=()), root[:, root.any(axis=0)]
        self._sites, self.method, self.mesh = sites, method, None
        rests, plain = [kernel], self._plain(sites)
        if method is not None:
            spline = method.spline
            smooth, rests = split_term(kernel, planner.radii(spline, method.cell), spline.degree)
            frame, box = (
                planner.frame / method.cell,
                planner.box + [[-1], [1]] * np.array(margin + method.cell),
            )
            reach = planner.reach / method.cell
            self.mesh = Mesh(
                smooth, frame, planner.origin, box / method.cell, spline.order, reach, method.padding
            )
            self._stencils = self.mesh.stencils(plain)
        self._near = [PairSum(rest, plain) for rest in rests]

    @property
    def memory_bytes(self) -> int:
        size = sum(near.memory_bytes for near in self._near)
        if self.mesh is not None:
            size += self.mesh.memory_bytes + sum(part.nbytes for each in self._stencils for part in each)
        return size

    def among(self, columns: Floats, real: type, on_mesh: list[Floats] | None = None) -> Floats:
        columns = self._by_field(columns)
        sums = sum((near.among(columns, real) for near in self._near), np.zeros_like(columns))

        def add(k: int) -> None:
            assert self.mesh is not None
            own = on_mesh[k] if on_mesh else self.mesh.convolve(self._stencils, columns[:, k])
            sums[:, k] += self._read(self._stencils, own)

        map_tasks(add, range(columns.shape[1] if self.mesh else 0))
        return self._by_variable(sums, self._sites)

    def on_mesh(self, columns: Floats) -> list[Floats]:
        """Return the mesh's part of the product with each column, which `at` reads."""
        if (mesh := self.mesh) is None:
            return []
        return map_tasks(lambda own: mesh.convolve(self._stencils, own), self._by_field(columns).T)

    def at(self, targets: Sites, columns: Floats, on_mesh: list[Floats], real: type) -> Floats:
        """Return the product at targets within the mesh, which are no averages."""
        plain, columns = self._plain(targets), self._by_field(columns)
        sums = sum(
            (near.at(plain, columns, real) for near in self._near), np.zeros((len(targets), columns.shape[1]))
        )
        if (mesh := self.mesh) is not None:

            def add(part: slice) -> None:
                stencils = mesh.stencils(plain[part])
                sums[part] += np.transpose([self._read(stencils, each) for each in on_mesh])

            map_tasks(add, blocks(len(targets), 8192))
        return self._by_variable(sums, targets)

    def _read(self, stencils: list[Stencils], coefficients: Floats) -> Floats:
        assert self.mesh is not None
        sums = np.zeros(len(stencils[0].first))
        self.mesh.read(stencils, coefficients, sums)
        return sums

    def _plain(self, sites: Sites) -> Sites:
        return sites if self._loads is None else replace(sites, mix=None, replicates=None)

    def _by_field(self, columns: Floats) -> Floats:
        if self._loads is None or self._sites.mix is None:
            return columns
        return np.einsum("iv,vf,ik->ifk", self._sites.mix, self._loads, columns).reshape(len(columns), -1)

    def _by_variable(self, sums: Floats, sites: Sites) -> Floats:
        if self._loads is None or sites.mix is None:
            return sums
        fields = sums.reshape(len(sums), self._loads.shape[1], -1)
        return np.einsum("iv,vf,ifk->ik", sites.mix, self._loads, fields)


class Products:
    """Products with the covariance of fixed sites, at any accuracy. They share the parts that they can."""

    def __init__(self, planners: list[TermPlanner], sites: Sites) -> None:
        """The sites are those of the planners, in any order."""
        self.planners, self.sites = planners, sites
        self._parts: dict[tuple[int, Method | None, float], TermProduct] = {}

    @property
    def memory_bytes(self) -> int:
        return sum(part.memory_bytes for part in list(self._parts.values()))

    def within(self, error: float, columns: int = 2) -> "Product":
        """Return the quickest product for so many columns, of an error as in `planning`. 0 is exact."""
        each = error / math.sqrt(len(self.planners) or 1)  # the terms' errors add like independent ones
        return Product(
            self, each, [planner.best(each, columns) if error else None for planner in self.planners]
        )

    def part(self, index: int, method: Method | None, margin: float = 0.0) -> TermProduct:
        key = (index, method, margin) if method else (index, None, 0.0)
        if key not in self._parts:
            self._parts[key] = TermProduct(self.planners[index], self.sites, *key[1:])
        return self._parts[key]


@dataclass(frozen=True, eq=False)
class Product:
    """K among the sites, and between others and them. Nothing large is built before it is first used."""

    source: Products
    error: float  # of each term
    methods: list[Method | None]  # None for a term that is summed over pairs

    def real(self, index: int, method: Method | None) -> type:
        """Return the precision of a term's sum over pairs."""
        enough = self.error and 3 * self.source.planners[index].rounding(method) < self.error
        return np.float32 if enough else np.float64

    @cached_property
    def reals(self) -> list[type]:
        return [self.real(index, method) for index, method in enumerate(self.methods)]

    @property
    def exact(self) -> bool:
        return not any(self.methods) and np.float32 not in self.reals

    def cells(self, metric: Floats) -> list[float]:
        """Return the side of each mesh's cells, as |metric @ lag|."""
        pairs = zip(self.methods, self.source.planners, strict=True)
        return [m.cell * float(np.linalg.norm(metric @ np.linalg.pinv(p.frame), 2)) for m, p in pairs if m]

    def beyond(self, targets: Sites) -> NDArray[np.bool_]:
        """Return which targets lie outside a mesh that serves the sites."""
        meshes = [part.mesh for part in self.parts() if part.mesh]
        return np.any(
            [np.zeros(len(targets), bool), *(mesh.cells_outside(targets) >= 0 for mesh in meshes)], axis=0
        )

    @property
    def cost(self) -> Work:
        pairs = zip(self.methods, self.source.planners, strict=True)
        parts = [method.work if method else planner.by_pairs for method, planner in pairs]
        return Work.total(parts)

    def parts(self) -> list[TermProduct]:
        return [self.source.part(index, method) for index, method in enumerate(self.methods)]

    def among(self, columns: Floats) -> Floats:
        """Return K @ columns, shape (n, k)."""
        sums = np.zeros_like(columns)
        for part, real in zip(self.parts(), self.reals, strict=True):
            sums += part.among(columns, real)
        return sums

    def parts_at(self, index: int, targets: Sites) -> list[tuple[TermProduct, Indices | slice]]:
        """Share targets among the parts that serve one term. Those beyond its reach need none.

        Around the first mesh lie ever wider and coarser ones. A few targets out there are summed exactly.
        """
        first, planner = self.methods[index], self.source.planners[index]
        mesh = self.source.part(index, first).mesh
        if first is None or mesh is None or (outside := mesh.cells_outside(targets)).max() < 0:
            return [(self.source.part(index, first), slice(None))]
        rings = np.where(outside < 0, -1, np.log(np.maximum(outside / 2, 1)) // math.log(_RING))
        rings[outside * first.cell > planner.reach] = np.nan
        parts: list[tuple[TermProduct, Indices | slice]] = []
        for ring in np.unique(rings[~np.isnan(rings)]).tolist():
            members, margin = np.flatnonzero(rings == ring), 0.0
            method: Method | None = first
            if ring >= 0:
                widest = first.cell * _RING**ring
                margin = min(2 * _RING * widest, planner.reach) + 3 * first.cell
                exactly = 2 * planner.by_pairs.seconds(2) * len(members) / len(self.source.sites)
                method = planner.best(self.error / _STRICTER, 2, margin, 1.01 * widest)
                method = method if method and method.work.seconds(_SETUP) < exactly else None
            parts.append((self.source.part(index, method, margin), members))
        return parts


class WeightedSum:
    """x -> K(x, sites) @ columns. It keeps what all targets share."""

    def __init__(self, product: Product, columns: Floats) -> None:
        self._product, self.columns = product, columns
        self._on_mesh: dict[TermProduct, list[Floats]] = {}

    @property
    def memory_bytes(self) -> int:
        return self.columns.nbytes + sum(
            each.nbytes for kept in list(self._on_mesh.values()) for each in kept
        )

    def at(self, targets: Sites) -> Floats:
        """Return the sums at the targets, shape (m, k)."""
        sums = np.zeros((len(targets), self.columns.shape[1]))
        if not len(targets):
            return sums
        if (support := targets.support) is None:
            self._add(targets, np.zeros(targets.dim, bool), sums)
            return sums
        for part in support.parts(_NODES_AT_A_TIME):
            nodes, means = targets[part].averaging()
            at_nodes = np.zeros((len(nodes), sums.shape[1]))
            self._add(nodes.centres(), support.spans, at_nodes)
            sums[part] = means @ at_nodes
        return sums

    def among(self) -> Floats:
        """Return the sums at the sites themselves."""
        parts = zip(self._product.parts(), self._product.reals, strict=True)
        return sum(
            (part.among(self.columns, real, self._meshed(part)) for part, real in parts), 0 * self.columns
        )

    def _meshed(self, part: TermProduct) -> list[Floats]:
        if part not in self._on_mesh:
            self._on_mesh[part] = part.on_mesh(self.columns)
        return self._on_mesh[part]

    def _add(self, points: Sites, spans: np.ndarray, sums: Floats) -> None:
        for index, planner in enumerate(self._product.source.planners):
            for part, members in (
                () if planner.kernel.vanishing(spans)[0] else self._product.parts_at(index, points)
            ):
                sums[members] += part.at(
                    points[members], self.columns, self._meshed(part), self._product.real(index, part.method)
                )
