"""A mesh's cells as plain arrays: their nodes, their basis functions, and the lattice points that lie in them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry

from .._arrays import Array
from ._spaces import degree_of

# These keep the work in cache.
CELLS_AT_ONCE = 2**13
POINTS_AT_ONCE = 2**15
# In a cell's own tolerances: a thinner neighbour's reach further into it.
SHARED_WITHIN = 1e3
NEWTON_STEPS = 12
# A curved cell may pass the box of its nodes by this share of the box's size.
BULGE = 0.25


def cell_nodes(space: WithGeometry) -> Array:
    """One row for each cell that this rank owns, in the local numbering with its halo."""
    mesh, nodes = space.mesh(), space.cell_node_map()
    base = nodes.values[: mesh.cell_set.size]
    if not mesh.extruded:
        return base
    layers = np.arange(mesh.layers - 1, dtype=base.dtype)
    return (base[:, None] + layers[:, None] * nodes.offset).reshape(-1, base.shape[1])


def _tabulated(element: Any, points: Array) -> Array:
    """[basis function, point]. FInAT has no FIAT equivalent of a product of three elements."""
    element = getattr(element, "product", element)
    if not hasattr(element, "factors"):
        return element.fiat_equivalent.tabulate(0, points)[(0,) * points.shape[1]]
    table = np.ones((1, len(points)))
    for factor in element.factors:
        own, points = np.hsplit(points, [factor.cell.get_spatial_dimension()])
        table = (table[:, None] * _tabulated(factor, own)).reshape(-1, len(points))
    return table


class Basis:
    """An element's basis as sums of monomials, which are far quicker than FIAT at millions of points."""

    def __init__(self, space: WithGeometry) -> None:
        element = getattr(space.finat_element, "base_element", space.finat_element)
        self.vertices = np.array(element.cell.get_vertices(), float)
        dim, self.degree = self.vertices.shape[1], degree_of(space)
        self.centre = self.vertices.mean(axis=0)
        self.powers = np.array(list(itertools.product(range(self.degree + 1), repeat=dim)))
        axis = (1 + np.polynomial.chebyshev.chebpts1(self.degree + 1)) / 2
        samples = axis[self.powers]
        table = _tabulated(element, samples).T
        coefficients = np.linalg.solve(self._monomials(samples.T).T, table)
        used = np.abs(coefficients).max(axis=1) > 1e-9
        self.powers, self.coefficients = self.powers[used], coefficients[used]
        # Each factor of the cell is a simplex, and these are its axes.
        cells = getattr(space.mesh().ufl_cell(), "sub_cells", [space.mesh().ufl_cell()])
        widths = []
        for cell in cells:
            widths += [cell.topological_dimension] if cell.is_simplex else [1] * cell.topological_dimension
        self.factors = [slice(*pair) for pair in itertools.pairwise([0, *itertools.accumulate(widths)])]

    def _monomials(self, points: Array, along: int | None = None) -> Array:
        """[monomial, point], or their derivatives `along` an axis."""
        centred = points - self.centre[:, None]
        by_power = [np.ones_like(centred)]
        for _ in range(self.degree):
            by_power.append(by_power[-1] * centred)
        result = np.ones((len(self.powers), points.shape[1]))
        for row, powers in zip(result, self.powers, strict=True):
            for axis, power in enumerate(powers):
                if axis == along:
                    row *= power * by_power[power - 1][axis]
                elif power:
                    row *= by_power[power][axis]
        return result

    def values(self, points: Array, along: int | None = None) -> Array:
        """[point, basis function], for reference points as [axis, point]."""
        return self._monomials(points, along).T @ self.coefficients

    def depth(self, points: Array) -> Array:
        """How far inside the reference cell each point is: negative outside."""
        return reduce(np.minimum, (1 - points[axes].sum(axis=0) for axes in self.factors), points.min(axis=0))


class Cells:
    """This rank's cells. Making one is collective. `points` is [cell, node of the coordinates, axis]."""

    def __init__(self, mesh: MeshGeometry) -> None:
        space, self.dim = mesh.coordinates.function_space(), mesh.geometric_dimension
        self.basis = Basis(space)
        self.points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, self.dim)[cell_nodes(space)]

    def shortest_edges(self) -> Array:
        vertices = self.basis.vertices
        corners = self.basis.values(vertices.T) @ (self.points - self.points[:, :1])
        result = np.full(len(corners), np.inf)
        for first, second in itertools.combinations(range(len(vertices)), 2):
            step = vertices[first] - vertices[second]
            if sum(step[axes].any() for axes in self.basis.factors) == 1:
                edge = corners[:, first] - corners[:, second]
                np.minimum(result, np.einsum("ca,ca->c", edge, edge), out=result)
        return np.sqrt(result)

    def volumes(self) -> Array:
        """In reference cells, and to first order."""
        return np.abs(_determinants(_jacobians(self.basis, self.points - self.points[:, :1])))

    def outline(self) -> Array:
        """Points, as [point, axis], whose box is that of the cells."""
        if self.basis.degree == 1:
            return self.points.reshape(-1, self.dim)
        samples = np.array(list(itertools.product(np.linspace(0, 1, 2 * self.basis.degree + 1), repeat=self.dim))).T
        return (self.basis.values(samples[:, self.basis.depth(samples) > -1e-9]) @ self.points).reshape(-1, self.dim)

    def batches(self, origin: Array, spacing: Array, slack: float) -> Iterator[CellBatch]:
        """The cells, a few at a time, in the units of the lattice origin + spacing * index."""
        for start in range(0, len(self.points), CELLS_AT_ONCE):
            points = (self.points[start : start + CELLS_AT_ONCE] - origin) / spacing
            yield CellBatch(self.basis, points, start, slack)


class Located(NamedTuple):
    """Points in cells. `indices` and `reference` are [axis, point]. A `shared` point may be in other cells too."""

    cells: Array
    indices: Array
    reference: Array
    shared: Array


class CellBatch:
    """Cells on the lattice of whole numbers. A point within `slack` of a cell counts as in it."""

    def __init__(self, basis: Basis, points: Array, start: int, slack: float) -> None:
        self.basis, self.start, self.slack, self.dim = basis, start, slack, points.shape[2]
        by_node = np.ascontiguousarray(points.transpose(1, 2, 0))
        least, most = by_node.min(axis=0), by_node.max(axis=0)
        margin = slack + (basis.degree > 1) * BULGE * (most - least).max(axis=0)
        self.least, self.most = least - margin, most + margin
        # Measured from each cell's first node, so that small cells keep their digits.
        self.anchors, self.points = by_node[0], points - points[:, :1]
        self.centres = (basis.values(basis.centre[:, None]) @ self.points)[:, 0].T
        self.inverses = _inverses(_jacobians(basis, self.points))
        steepness = np.abs(self.inverses).sum(axis=(0, 1))
        self.tolerances = slack * steepness
        degrees = basis.powers.sum(axis=1)
        bends = np.abs(basis.coefficients[degrees > 1] @ self.points).max(axis=2)
        bends = bends @ (1 - basis.centre.min()) ** degrees[degrees > 1]
        self.curved = bends > slack / 8
        # How far outside the reference cell the map's tangent may put a point of the cell.
        self.allowances = self.tolerances + self.curved * bends * steepness

    def locate(self, shift: Array) -> Located:
        """The points index + shift in each cell."""
        first = np.ceil(self.least - shift[:, None]).astype(np.int64)
        counts = np.maximum(np.floor(self.most - shift[:, None]).astype(np.int64) - first + 1, 0)
        kinds = np.ravel_multi_index(tuple(counts), counts.max(axis=1) + 1)
        order = np.argsort(kinds, kind="stable")
        found = []
        for alike in np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1):
            box = counts[:, alike[0]]
            step = max(POINTS_AT_ONCE // max(int(box.prod()), 1), 1)
            for start in range(0, len(alike), step):
                cells = alike[start : start + step]
                found.append(self._in_boxes(cells, first[:, cells], box, shift))
        return Located(*(np.concatenate(part, axis=-1) for part in zip(*found, strict=True)))

    def _in_boxes(self, cells: Array, first: Array, box: Array, shift: Array) -> Located:
        """For cells that each have the same `box` of points to try, from the index `first`."""
        offsets, inverses = np.indices(tuple(box)).reshape(self.dim, -1), self.inverses[..., cells]
        corners = first - self.anchors[:, cells] + shift[:, None]
        at_corners = np.einsum("rac,ac->rc", inverses, corners - self.centres[:, cells]) + self.basis.centre[:, None]
        reference = offsets.T.astype(float) @ inverses + at_corners[:, None]
        depth = self.basis.depth(reference)
        places, members = np.nonzero(depth >= -self.allowances[cells])
        reference, depth, cells = reference[:, places, members], depth[places, members], cells[members]
        indices = first[:, members] + offsets[:, places]
        tolerances, curved = self.tolerances[cells], np.flatnonzero(self.curved[cells])
        kept: Array | slice = slice(None)
        if len(curved):
            targets = corners[:, members[curved]] + offsets[:, places[curved]]
            reference[:, curved] = self._newton(self.points[cells[curved]], targets, reference[:, curved])
            depth = self.basis.depth(reference)
            kept = depth >= -tolerances
        shared = depth < SHARED_WITHIN * tolerances
        return Located(self.start + cells[kept], indices[:, kept], reference[:, kept], shared[kept])

    def _newton(self, points: Array, targets: Array, guesses: Array) -> Array:
        """The reference points that each cell maps to its target; NaN where there is none nearby."""
        result, waiting = np.full(guesses.shape, np.nan), np.arange(len(points))
        for _ in range(NEWTON_STEPS):
            guesses = np.clip(guesses, -0.25, 1.25)
            misses = np.einsum("pn,pna->ap", self.basis.values(guesses), points) - targets
            slopes = [np.einsum("pn,pna->ap", self.basis.values(guesses, axis), points) for axis in range(self.dim)]
            guesses = guesses - np.einsum("rap,ap->rp", _inverses(np.stack(slopes, axis=1)), misses)
            found = np.abs(misses).max(axis=0) <= self.slack
            result[:, waiting[found]] = guesses[:, found]
            going = ~found & np.isfinite(guesses).all(axis=0)
            waiting, points, targets, guesses = waiting[going], points[going], targets[:, going], guesses[:, going]
            if not len(waiting):
                break
        return result


def _jacobians(basis: Basis, points: Array) -> Array:
    """[axis, reference axis, cell], at the centres."""
    slopes = np.concatenate([basis.values(basis.centre[:, None], axis) for axis in range(len(basis.centre))])
    return np.ascontiguousarray((slopes @ points).T)


def _cofactors(matrices: Array) -> Array:
    """Of [row, column, matrix]. LAPACK is slow on many tiny matrices, and raises on a singular one."""
    if len(matrices) == 1:
        return np.ones_like(matrices)
    if len(matrices) == 2:
        return matrices[::-1, ::-1] * np.array([[1, -1], [-1, 1]])[..., None]
    return np.array([np.cross(matrices[row - 2], matrices[row - 1], axis=0) for row in range(3)])


def _determinants(matrices: Array) -> Array:
    return (matrices[0] * _cofactors(matrices)[0]).sum(axis=0)


def _inverses(matrices: Array) -> Array:
    """NaN for a singular matrix."""
    cofactors = _cofactors(matrices)
    determinants = (matrices[0] * cofactors[0]).sum(axis=0)
    return cofactors.swapaxes(0, 1) / np.where(determinants == 0, np.nan, determinants)
