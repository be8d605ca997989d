"""The maps to a grid from a space, on its own mesh or on a user's, and their transposes."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI

from .._arrays import Array
from .._grid.grid import Grid
from .._grid.nodes import Nodes, nodes_of
from .._support.collective import failing_together
from .._support.petsc import PETSc
from .._transforms.layout import even_share
from ._covering import covering_of, mesh_of, space_of
from ._interpolation import cached_map, nodal_points
from ._lattice import (
    Selection,
    common_value,
    indices_at,
    lattice_shape,
    lattice_size,
    points_at,
    within,
)
from ._spaces import boundary_nodes
from ._transfer import Transfer

# In reference cells. Firedrake's default of 0.5 would extrapolate to points half a cell outside the mesh.
LOCATING_TOLERANCE = 1e-8


class FromNodes:
    """A copy to the grid from a space whose nodes are the `selection`. Every method is collective.

    Attributes:
        covered: which of this rank's nodes get a value.
        missing: how many unknowns, on all ranks, do not.
    """

    covered: Array | bool = True
    missing = 0

    def __init__(self, selection: Selection) -> None:
        self.selection = selection

    def _selected(self, values: Array) -> Array:
        return values

    def apply(self, values: Array, vec: PETSc.Vec) -> None:
        """The nodes that are not covered keep what they have."""
        self.selection.push(self._selected(values), vec)

    def transposed(self, vec: PETSc.Vec) -> Array:
        return self.selection.pull(vec)

    def exterior(self, values: Array, outside: float | None) -> float:
        """The one value at all fixed nodes, or else zero."""
        nodes, selected = self.selection.nodes, self._selected(values)
        fixed = selected[self.selection.fixed]
        if outside is not None and nodes.comm.allreduce(self.selection.size) < lattice_size(nodes):
            fixed = np.append(fixed, outside)
        return common_value(nodes.comm, fixed, selected)


class FromSpace(FromNodes):
    """Evaluation of a space's functions at those of the grid's nodes that its mesh covers."""

    def __init__(self, grid: Grid, space: WithGeometry) -> None:
        self.nodes = nodes = nodes_of(grid)
        self.matrix: PETSc.Mat | None = None
        # The grid's own mesh read back from a checkpoint needs no arithmetic, and so comes back exactly.
        indices = _matching_indices(nodes, space)
        if indices is None or not self._select(indices):
            self._select(self._locate(space))
        free = nodes.in_domain(nodes.box)
        self.missing = nodes.comm.allreduce(int(np.count_nonzero(free & np.logical_not(self.covered))))

    def _select(self, indices: Array) -> bool:
        """Whether they are every interior node, once."""
        self.selection = Selection(self.nodes, indices)
        hits = self.nodes.new_vec()
        self.selection.push(np.ones(self.selection.size), hits, add=True)
        self.covered = self.nodes.read(hits) > 0
        return self.nodes.comm.allreduce(bool((self.nodes.read(hits) == 1).all()), MPI.LAND)

    def _locate(self, space: WithGeometry) -> Array:
        nodes, mesh = self.nodes, space.mesh()
        with failing_together(nodes.comm):
            if mesh.topological_dimension != mesh.geometric_dimension:
                raise ValueError("f is on points or on a surface, so it has no values at the grid's nodes")
        share = even_share(lattice_size(nodes), nodes.comm.size, nodes.comm.rank)
        indices = np.array(np.unravel_index(np.arange(share.start, share.stop), lattice_shape(nodes))) - 1
        users_tolerance = mesh.tolerance
        try:
            cloud = fd.VertexOnlyMesh(
                mesh,
                np.ascontiguousarray(points_at(nodes, indices).T),
                missing_points_behaviour="ignore",
                tolerance=LOCATING_TOLERANCE,
                redundant=False,
                reorder=False,
            )
        finally:
            mesh.tolerance = users_tolerance
        values = fd.FunctionSpace(cloud, "DG", 0)
        self.matrix = fd.assemble(fd.interpolate(fd.TrialFunction(space), values), mat_type="aij").petscmat
        found = cloud.coordinates.dat.data_ro.reshape(-1, len(indices)).T
        return np.rint(indices_at(nodes, found)).astype(np.int64)

    def _selected(self, values: Array) -> Array:
        return values if self.matrix is None else _product(self.matrix, values)

    def transposed(self, vec: PETSc.Vec) -> Array:
        weights = super().transposed(vec)
        return weights if self.matrix is None else _product(self.matrix, weights, transpose=True)


def _product(matrix: PETSc.Mat, values: Array, transpose: bool = False) -> Array:
    source, result = matrix.createVecs()[:: -1 if transpose else 1]  # type: ignore[index]
    source.array[:] = values
    (matrix.multTranspose if transpose else matrix.mult)(source, result)
    return result.array_r.copy()


class FromCoveredSpace:
    """As `FromSpace`, to a covering grid from its mesh: a node gets the mean over its pixel's part of the mesh.

    Some nodes of the domain lie just outside the mesh, and Firedrake's search would gather them all on each rank.
    """

    missing = 0

    def __init__(self, grid: Grid, space: WithGeometry) -> None:
        self.nodes, covering = nodes_of(grid), covering_of(grid, space.mesh())
        built = space == space_of(grid)
        self.transfer = covering.transfer(space) if built else Transfer(self.nodes, space, covering.geometry.cells)
        shares = self.transfer.covered.mean(axis=0)
        self.covered = shares > 0
        self.shares = np.where(self.covered, shares, 1.0)
        self.on_boundary, self.work = boundary_nodes(space), space.dof_dset.layout_vec.duplicate()

    def apply(self, values: Array, vec: PETSc.Vec) -> None:
        self.work.array[:] = values
        self.transfer.to_grid(self.work, vec)
        self.nodes.write(vec)[...] /= self.shares

    def transposed(self, vec: PETSc.Vec) -> Array:
        scaled = vec.copy()
        self.nodes.write(scaled)[...] /= self.shares * self.transfer.volume
        self.transfer.to_mesh(scaled, self.work)
        return self.work.array_r.copy()

    def exterior(self, values: Array, outside: float | None) -> float:
        fixed = np.append(values[self.on_boundary], [] if outside is None else outside)
        return common_value(self.nodes.comm, fixed, values)


class FromRestrictedSpace:
    """Through the map of the whole space, since a restricted one leaves its boundary out of Vecs and matrices."""

    def __init__(self, grid: Grid, space: WithGeometry) -> None:
        whole = fd.FunctionSpace(space.mesh(), space.ufl_element())
        self.whole: MapToGrid = cached_map(grid, whole, map_to_grid)
        self.covered: Array | bool = self.whole.covered
        self.missing: int = self.whole.missing
        # On an extruded mesh these lists have the lowest layer only, and the two spaces number their nodes alike.
        order = np.arange(whole.node_set.total_size)
        order[whole.cell_node_list] = space.cell_node_list
        self.order = order[: whole.node_set.size]

    def apply(self, values: Array, vec: PETSc.Vec) -> None:
        self.whole.apply(values[self.order], vec)

    def transposed(self, vec: PETSc.Vec) -> Array:
        result = np.empty(len(self.order))
        result[self.order] = self.whole.transposed(vec)
        return result

    def exterior(self, values: Array, outside: float | None) -> float:
        return self.whole.exterior(values[self.order], outside)


MapToGrid = FromNodes | FromCoveredSpace | FromRestrictedSpace


def map_to_grid(grid: Grid, space: WithGeometry) -> MapToGrid:
    """Collective."""
    if space.boundary_set:
        return FromRestrictedSpace(grid, space)
    plain_polynomials = space.ufl_element().mapping() == "identity" and not space.finat_element.complex.is_macrocell()
    return (FromCoveredSpace if space.mesh() is mesh_of(grid) and plain_polynomials else FromSpace)(grid, space)


def _matching_indices(nodes: Nodes, space: WithGeometry) -> Array | None:
    """Collective. The node of each degree of freedom, if the space has the grid's nodes and no others."""
    points = nodal_points(space) if space.dim() == lattice_size(nodes) else None
    if points is None:
        return None
    indices = indices_at(nodes, points)
    matching = (indices == np.rint(indices)).all() and within(nodes, indices, margin=1).all()
    return indices.astype(np.int64) if nodes.comm.allreduce(bool(matching), MPI.LAND) else None
