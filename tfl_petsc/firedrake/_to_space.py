"""The maps from a grid to a space, on its own mesh or on a user's, and their transposes."""

from __future__ import annotations

import itertools

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from scipy.sparse import csr_matrix

from .._arrays import Array
from .._grid.exterior import Exterior
from .._grid.field import Field
from .._grid.grid import Grid
from .._grid.nodes import nodes_of
from .._support.petsc import PETSc
from ._covering import mesh_of
from ._interpolation import nodal_points
from ._lattice import (
    Selection,
    exterior_values,
    indices_at,
    lattice_shape,
    points_at,
    within,
)
from ._spaces import boundary_nodes


class ToNodes:
    """A copy from the grid to a space whose nodes are the `selection`. Every method is collective."""

    def __init__(self, selection: Selection) -> None:
        self.selection = selection

    def apply(self, field: Field, outside: float | None, out: Array) -> None:
        self.selection.values_of(field, out)

    def linear(self, vec: PETSc.Vec) -> Array:
        """`apply`, with zero beyond the grid's nodes."""
        return self.selection.pull(vec)

    def add_transposed(self, weights: Array, vec: PETSc.Vec) -> None:
        self.selection.push(weights, vec, add=True)


class ToSpace(ToNodes):
    """Multilinear interpolation from the grid's cells to the nodes of a space."""

    def __init__(self, grid: Grid, space: WithGeometry) -> None:
        nodes, points = nodes_of(grid), nodal_points(space)
        if points is None:
            raise ValueError(
                f"V must be a space whose degrees of freedom are values at points, such as CG or DG, "
                f"got {space.ufl_element()}: go through such a space, and project"
            )
        self.nodes = nodes
        indices = indices_at(nodes, points)
        self.covered = within(nodes, indices, margin=1)
        self.outside_points = points[:, ~self.covered]
        # The mesh is a covering grid's domain, so its boundary holds the exterior data.
        self.on_boundary = boundary_nodes(space) if space.mesh() is mesh_of(grid) else np.zeros(0, int)
        self.boundary_points = points[:, self.on_boundary]
        indices = indices[:, self.covered]
        cell = np.minimum(np.floor(indices), np.array(nodes.layout.shape)[:, None] - 1).astype(np.int64)
        fraction = indices - cell
        corners = [np.array(corner)[:, None] for corner in itertools.product((0, 1), repeat=len(cell))]
        weights = np.concatenate([np.where(corner, fraction, 1 - fraction).prod(axis=0) for corner in corners])
        numbers = np.concatenate([np.ravel_multi_index(cell + corner + 1, lattice_shape(nodes)) for corner in corners])
        rows, used = np.tile(np.arange(cell.shape[1]), len(corners)), weights > 0
        needed, columns = np.unique(numbers[used], return_inverse=True)
        self.weights = csr_matrix((weights[used], (rows[used], columns)), shape=(cell.shape[1], len(needed)))
        super().__init__(Selection(nodes, np.array(np.unravel_index(needed, lattice_shape(nodes))) - 1))

    def apply(self, field: Field, outside: float | None, out: Array) -> None:
        out[self.covered] = self.weights @ self.selection.values_of(field)
        out[~self.covered] = self._exterior(field) if outside is None else outside
        out[self.on_boundary] = exterior_values(self.nodes, field.exterior, self.boundary_points)

    def linear(self, vec: PETSc.Vec) -> Array:
        result = np.zeros(len(self.covered))
        result[self.covered] = self.weights @ super().linear(vec)
        result[self.on_boundary] = 0
        return result

    def add_transposed(self, weights: Array, vec: PETSc.Vec) -> None:
        weights = weights.copy()
        weights[self.on_boundary] = 0
        super().add_transposed(self.weights.T @ weights[self.covered], vec)

    def _exterior(self, field: Field) -> Array | float:
        exterior, points = field.exterior, self.outside_points
        if not isinstance(exterior, Exterior) or exterior.collar is None:
            return exterior_values(self.nodes, exterior, points)
        lower, upper = points_at(self.nodes, np.array([(-1, n) for n in self.nodes.layout.shape])).T[:, :, None]
        near = ((points >= lower - exterior.collar) & (points <= upper + exterior.collar)).all(axis=0)
        values = np.full(len(near), float(exterior.beyond))
        values[near] = exterior_values(self.nodes, exterior, points[:, near])
        return values
