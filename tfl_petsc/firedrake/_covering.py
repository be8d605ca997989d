"""A grid over a user's mesh: choosing it, checking it, and keeping what is built for the two."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from pyadjoint import stop_annotating

from .._arrays import Array
from .._grid.domain import coordinate_rounding, restrict_to_domain, rounding_distance
from .._grid.grid import Grid
from .._grid.nodes import Nodes, nodes_of
from .._support.checks import positive_number
from .._support.collective import failing_together, require_agreement
from .._support.memory import require_memory
from .._support.petsc import PETSc, same_ranks
from .._support.warning import warn
from ._cells import Cells
from ._local_forms import LocalForms
from ._spaces import degree_of, scalar_spaces
from ._transfer import Transfer

# By dimension: the grid's spacings between two of the space's nodes, along a typical cell's shortest edge.
REFINEMENT = {1: 2.0, 2: 2.0, 3: 1.5}
# The typical cell is at most this many times smaller than those that fill most of the mesh.
MOST_GRADING = 3.0
# A cell is not resolved if its nodes are closer than this many spacings.
UNRESOLVED = 0.5
# A part for the grid, and one for each basis function of a cell. Together they match a solve with linear elements.
BYTES_FOR_EACH_NODE, BYTES_FOR_EACH_ENTRY = 300, 70
# On a grid: its Covering of each mesh, and the space that it was made for.
COVERINGS, MADE_FOR = "_tfl_petsc_coverings", "_tfl_petsc_made_for"


def covering_grid(V: WithGeometry, *, spacing: float | None = None) -> Grid:
    """A Grid over the mesh of V. `UFLOperator` of an operator on it applies to the functions of V. Collective.

    The grid's domain is the mesh. It warns if some cells are finer than the grid can resolve.

    Args:
        V: a CG space, scalar or not, or a mixed space that has one. The highest degree counts.
        spacing: the most that the grid's spacing may be. By default it is a half, or in 3D two
            thirds, of the distance between the nodes of a typical cell.
    """
    with stop_annotating():
        space = max(scalar_spaces(V), key=degree_of)
        mesh = space.mesh()
        with failing_together(mesh.comm):
            spacing = None if spacing is None else positive_number("spacing", spacing)
        require_agreement(mesh.comm, spacing=spacing)
        geometry = Geometry(mesh)
        wanted = spacing or geometry.typical_edge / degree_of(space) / REFINEMENT[geometry.cells.dim]
        _require_room(geometry, space, wanted)
        grid = Grid(*_box(geometry, wanted), comm=mesh.comm)
        setattr(grid, MADE_FOR, space)
        covering = Covering(nodes_of(grid), geometry, warns=spacing is None)
        _restrict(covering.nodes, np.logical_or.reduce(covering.transfer(space).covered))
        setattr(grid, COVERINGS, [covering])
    return grid


def space_of(grid: Grid) -> WithGeometry | None:
    """The scalar space that `covering_grid` made the grid for."""
    return getattr(grid, MADE_FOR, None)


def mesh_of(grid: Grid) -> MeshGeometry | None:
    space = space_of(grid)
    return None if space is None else space.mesh()


def covering_of(grid: Grid, mesh: MeshGeometry) -> Covering:
    """Collective. The grid may be any that covers the mesh."""
    known = vars(grid).setdefault(COVERINGS, [])
    for covering in known:
        if covering.mesh is mesh:
            covering.require_unmoved()
            return covering
    if mesh_of(grid) is not None:
        raise ValueError("the operator's grid was made for another mesh: use covering_grid(V) for this one")
    if grid.dim != mesh.geometric_dimension:
        raise ValueError(f"the grid has {grid.dim} axes, but the mesh has {mesh.geometric_dimension}")
    if not same_ranks(grid.comm, mesh.comm):
        raise ValueError("the mesh is on another communicator than the grid")
    geometry, bounds, slack = Geometry(mesh), np.array(grid.bounds), rounding_distance(nodes_of(grid))
    if (geometry.lower < bounds[:, 0] - slack).any() or (geometry.upper > bounds[:, 1] + slack).any():
        raise ValueError(
            f"the grid does not cover the mesh: its box is {list(grid.bounds)}, and the mesh reaches from "
            f"{geometry.lower.tolist()} to {geometry.upper.tolist()}. Use covering_grid(V)."
        )
    known.append(Covering(nodes_of(grid), geometry, warns=True))
    return known[-1]


def _reduced(comm: MPI.Intracomm, values: Any, operation: MPI.Op) -> Array:
    result = np.array(values, float)
    comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result


class Geometry:
    """Collective. A mesh's cells as they are now, their box, and their sizes, which are their shortest edges."""

    def __init__(self, mesh: MeshGeometry) -> None:
        self.mesh, self.comm, self.cells = mesh, mesh.comm, Cells(mesh)
        self.coordinates = mesh.coordinates.dat.data_ro.copy()
        with failing_together(self.comm):
            if not np.isfinite(self.cells.points).all():
                raise ValueError("the mesh has coordinates that are NaN or infinite")
            self.edges, volumes = self.cells.shortest_edges(), self.cells.volumes()
            if not (volumes > 0).all():
                raise ValueError("the mesh has cells of no volume")
        outline = self.cells.outline()
        self.lower = _reduced(self.comm, [x.min(initial=np.inf) for x in outline.T], MPI.MIN)
        self.upper = _reduced(self.comm, [x.max(initial=-np.inf) for x in outline.T], MPI.MAX)
        # An edge may have collapsed, as where a quadrilateral stands for a triangle.
        self.edges = np.where(self.edges > 0, self.edges, volumes ** (1 / self.cells.dim))
        logarithms = np.log(self.edges)
        sums = [len(volumes), logarithms.sum(), volumes.sum(), volumes @ logarithms]
        self.count, by_count, volume, by_volume = _reduced(self.comm, sums, MPI.SUM)
        self.typical_edge = max(math.exp(by_count / self.count), math.exp(by_volume / volume) / MOST_GRADING)
        self.shortest_edge = float(_reduced(self.comm, self.edges.min(initial=np.inf), MPI.MIN))


def _pixels(geometry: Geometry, spacing: float) -> tuple[Array, float]:
    """How many, by axis, tile the mesh's box, and their size. Rounding must not change their number."""
    sides = geometry.upper - geometry.lower
    rounding = coordinate_rounding(list(zip(geometry.lower, geometry.upper, strict=True)), spacing)
    excess = min(1e-9 + 4 * rounding / spacing, 1e-3)
    spacing = sides.max() / np.ceil(sides.max() / spacing * (1 - excess))
    return np.ceil(sides / spacing - min(1e-9 + 4 * rounding / spacing, 1e-3)).clip(1), float(spacing)


def _box(geometry: Geometry, spacing: float) -> tuple[Array, list[int]]:
    """A Grid's bounds and cells. Its walls are half a spacing outside the pixels."""
    counts, spacing = _pixels(geometry, spacing)
    middle, half = (geometry.lower + geometry.upper) / 2, (counts + 1) * spacing / 2
    return np.array([middle - half, middle + half]).T, [int(count) + 1 for count in counts]


def _cost(geometry: Geometry, space: WithGeometry, spacing: float) -> tuple[float, float]:
    """The number of nodes, and the bytes."""
    count = math.prod(map(float, _pixels(geometry, spacing)[0]))
    return count, count * (BYTES_FOR_EACH_NODE + BYTES_FOR_EACH_ENTRY * space.finat_element.space_dimension())


def _require_room(geometry: Geometry, space: WithGeometry, spacing: float) -> None:
    count, size = _cost(geometry, space, max(spacing, 1e-30 * geometry.typical_edge))
    what = f"a covering grid of spacing {spacing:.3g} has {count:.3g} nodes, and"
    require_memory(geometry.comm, size, what, "Pass a larger spacing= to covering_grid, or use more ranks' memory.")
    if count > np.iinfo(PETSc.IntType).max:
        raise ValueError(f"{what} this PETSc's indices cannot number them. Pass a larger spacing= to covering_grid.")


def _restrict(nodes: Nodes, inside: Array) -> None:
    """Collective. Give the grid a domain, from each rank's own part of the mask."""
    if nodes.comm.allreduce(bool(inside.all()), MPI.LAND):
        return

    def mask(*coordinates: Array) -> Array:
        firsts = (nodes.positions(axis, own.start) for axis, own in enumerate(nodes.box))
        by_axis = zip(coordinates[::-1], firsts, nodes.spacing, strict=True)
        return inside[tuple(np.rint((x - first) / h).astype(int) for x, first, h in by_axis)]

    restrict_to_domain(nodes, mask)
    # It knows only this rank's nodes.
    nodes.domain_function = None


class Covering:
    """A grid and a mesh that it covers. Every method is collective."""

    def __init__(self, nodes: Nodes, geometry: Geometry, warns: bool) -> None:
        self.nodes, self.geometry, self.mesh, self._warns = nodes, geometry, geometry.mesh, warns
        self._transfers: dict[Any, Transfer] = {}
        self._local_forms: dict[Any, LocalForms] = {}

    def require_unmoved(self) -> None:
        unmoved = np.array_equal(self.mesh.coordinates.dat.data_ro, self.geometry.coordinates)
        if not self.nodes.comm.allreduce(unmoved, MPI.LAND):
            raise ValueError(
                "the mesh has been moved since the grid was laid over it: "
                "make a new grid with covering_grid(V), and a new operator on that"
            )

    def transfer(self, space: WithGeometry) -> Transfer:
        if space.ufl_element() not in self._transfers:
            _require_room(self.geometry, space, math.prod(self.nodes.spacing) ** (1 / len(self.nodes.spacing)))
            self._warn_of_fine_cells(space)
            transfer = Transfer(self.nodes, space, self.geometry.cells)
            self._require_domain(transfer.covered)
            self._transfers[space.ufl_element()] = transfer
        return self._transfers[space.ufl_element()]

    def local_forms(self, space: WithGeometry) -> LocalForms:
        if space.ufl_element() not in self._local_forms:
            self._local_forms[space.ufl_element()] = LocalForms(space)
        return self._local_forms[space.ufl_element()]

    def _require_domain(self, covered: Array) -> None:
        inside = self.nodes.in_domain(self.nodes.box)
        masks = (covered.all(axis=0) & ~inside, covered.any(axis=0) & inside)
        left_out, used = _reduced(self.nodes.comm, [mask.sum() for mask in masks], MPI.SUM)
        if left_out:
            raise ValueError(
                f"the grid does not cover the mesh: its domain leaves out {left_out:.0f} nodes well inside it. "
                "Use covering_grid(V)."
            )
        if not used:
            raise ValueError("the grid is so coarse that it misses the mesh: use covering_grid(V), with no spacing")

    def _warn_of_fine_cells(self, space: WithGeometry) -> None:
        geometry, spacing, degree = self.geometry, max(self.nodes.spacing), degree_of(space)
        count = geometry.comm.allreduce(int((geometry.edges / degree < UNRESOLVED * spacing * (1 - 1e-6)).sum()))
        if not (count and self._warns):
            return
        needed = float(f"{0.99 * geometry.shortest_edge / degree / UNRESOLVED:.3g}")
        nodes, size = _cost(geometry, space, needed)
        warn(
            f"{count} of the mesh's {geometry.count:.0f} cells are finer than the grid, of spacing {spacing:.3g}, can "
            "resolve. The operator there is only as accurate as on cells of that size. "
            f"covering_grid(V, spacing={needed:g}) resolves them all, with {nodes:.3g} nodes and about "
            f"{size / 2**30:.2g} GiB: each product takes about {nodes / self.nodes.sizes[1]:.2g} times as long. "
            "Any spacing that you give ends this warning."
        )
