"""Interpolation between a grid and a user's own mesh and space."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import TypeVar

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from pyadjoint import stop_annotating
from scipy.sparse import csr_matrix

from .._arrays import Array
from .._grid.exterior import Exterior
from .._grid.field import Field
from .._grid.grid import Grid
from .._grid.nodes import Nodes, nodes_of
from .._support.collective import failing_together
from .._support.petsc import PETSc
from .._transforms.layout import even_share
from ._lattice import Selection, exterior_values, indices_at, lattice_shape, lattice_size, points_at, within
from ._mesh import attached_to

Map = TypeVar("Map")
# In reference cells. Firedrake's default of 0.5 would extrapolate to points half a cell outside the mesh.
LOCATING_TOLERANCE = 1e-8


def cached_map(grid: Grid, space: WithGeometry, build: Callable[[Nodes, WithGeometry], Map]) -> Map:
    """Collective. A map lasts while both the grid and the mesh do, and the mesh stays where it is.

    An entry vanishes only once no rank can ask for it, so the collector's timing does not matter.
    Maps must not refer to the mesh.
    """
    mesh = space.mesh()
    by_mesh = attached_to(grid).maps
    # The values, not their version: writing through an array kept from earlier changes no version.
    coordinates = mesh.coordinates.dat.data_ro
    unmoved = mesh in by_mesh and np.array_equal(by_mesh[mesh][0], coordinates)
    if not grid.comm.allreduce(unmoved, MPI.LAND):
        by_mesh[mesh] = coordinates.copy(), {}
        # Asking for write access makes Firedrake renew its halo and its search tree as well.
        mesh.coordinates.dat.data  # noqa: B018
    maps, key = by_mesh[mesh][1], (build, space.ufl_element(), space.boundary_set)
    if key not in maps:
        with stop_annotating():
            maps[key] = build(nodes_of(grid), space)
    return maps[key]


def nodal_points(space: WithGeometry) -> Array | None:
    """Collective. Where this rank's degrees of freedom are, or None if they are not values at points."""
    if space.ufl_element().family() == "Real":
        return None
    mesh = space.mesh()
    dim, x = mesh.geometric_dimension, fd.SpatialCoordinate(mesh)
    # One kernel serves for 1, the coordinates, and a wave that only evaluation at points reproduces.
    weights, waves = fd.Constant(np.zeros(dim + 2)), fd.Constant(np.zeros(dim))
    probe = fd.dot(weights, fd.as_vector([1, *x, fd.cos(fd.dot(waves, x))]))

    def values(term: int) -> Array:
        weights.assign(np.eye(dim + 2)[term])
        return fd.Function(space).interpolate(probe).dat.data_ro.copy()

    try:
        ones, *coordinates = (values(term) for term in range(dim + 1))
    except NotImplementedError:
        return None
    points = np.array(coordinates)
    reach = mesh.comm.allreduce(float(np.abs(points).max(initial=0)), MPI.MAX) or 1.0
    wave = np.sqrt(np.arange(2, dim + 2)) * 1e3 / reach
    waves.assign(wave)
    at_points = np.allclose(values(dim + 1), np.cos(wave @ points), rtol=0, atol=1e-8) and np.allclose(ones, 1)
    return points if mesh.comm.allreduce(bool(at_points), MPI.LAND) else None


class ToSpace:
    """Collective. Multilinear interpolation from the grid's cells to the nodes of a space."""

    def __init__(self, nodes: Nodes, space: WithGeometry) -> None:
        points = nodal_points(space)
        if points is None:
            raise ValueError(
                f"V must be a space whose degrees of freedom are values at points, such as CG or DG, "
                f"got {space.ufl_element()}: go through such a space, and project"
            )
        self.nodes = nodes
        indices = indices_at(nodes, points)
        self.covered = within(nodes, indices, margin=1)
        self.outside_points = points[:, ~self.covered]
        indices = indices[:, self.covered]
        cell = np.minimum(np.floor(indices), np.array(nodes.layout.shape)[:, None] - 1).astype(np.int64)
        fraction = indices - cell
        corners = [np.array(corner)[:, None] for corner in itertools.product((0, 1), repeat=len(cell))]
        weights = np.concatenate([np.where(corner, fraction, 1 - fraction).prod(axis=0) for corner in corners])
        numbers = np.concatenate([np.ravel_multi_index(cell + corner + 1, lattice_shape(nodes)) for corner in corners])
        rows, used = np.tile(np.arange(cell.shape[1]), len(corners)), weights > 0
        needed, columns = np.unique(numbers[used], return_inverse=True)
        self.weights = csr_matrix((weights[used], (rows[used], columns)), shape=(cell.shape[1], len(needed)))
        self.corners = Selection(nodes, np.array(np.unravel_index(needed, lattice_shape(nodes))) - 1)

    def apply(self, field: Field, outside: float | None, out: Array) -> None:
        out[self.covered] = self.weights @ self.corners.values_of(field)
        out[~self.covered] = self._exterior(field) if outside is None else outside

    def _exterior(self, field: Field) -> Array | float:
        exterior, points = field.exterior, self.outside_points
        if not isinstance(exterior, Exterior) or exterior.collar is None:
            return exterior_values(self.nodes, exterior, points)
        lower, upper = points_at(self.nodes, np.array([(-1, n) for n in self.nodes.layout.shape])).T[:, :, None]
        near = ((points >= lower - exterior.collar) & (points <= upper + exterior.collar)).all(axis=0)
        values = np.full(len(near), float(exterior.beyond))
        values[near] = exterior_values(self.nodes, exterior, points[:, near])
        return values


class FromSpace:
    """Collective. Evaluation of a space's functions at those of the grid's nodes that its mesh covers."""

    def __init__(self, nodes: Nodes, space: WithGeometry) -> None:
        self.nodes = nodes
        self.matrix: PETSc.Mat | None = None
        # The grid's own mesh read back from a checkpoint needs no arithmetic, and so comes back exactly.
        indices = _matching_indices(nodes, space)
        if indices is None or not self._select(indices):
            self._select(self._locate(space))
        free = nodes.in_domain(nodes.box)
        self.missing = nodes.comm.allreduce(int(np.count_nonzero(free & ~self.covered)))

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

    def values(self, function: fd.Function) -> Array:
        """At `selection`."""
        if self.matrix is None:
            return function.dat.data_ro
        result = self.matrix.createVecLeft()
        with function.dat.vec_ro as vec:
            self.matrix.mult(vec, result)
        return result.array_r.copy()


def _matching_indices(nodes: Nodes, space: WithGeometry) -> Array | None:
    """Collective. The node of each degree of freedom, if the space has the grid's nodes and no others."""
    points = nodal_points(space) if space.dim() == lattice_size(nodes) else None
    if points is None:
        return None
    indices = indices_at(nodes, points)
    matching = (indices == np.rint(indices)).all() and within(nodes, indices, margin=1).all()
    return indices.astype(np.int64) if nodes.comm.allreduce(bool(matching), MPI.LAND) else None
