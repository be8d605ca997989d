"""A user's assembled Mat as a term of an operator."""

from __future__ import annotations

from typing import cast

import numpy as np

from .._arrays import Array
from .._grid.dmda import require_partition
from .._grid.exterior import ExteriorData, far_value
from .._grid.field import Field, filled_outside
from .._grid.grid import Grid
from .._grid.nodes import Nodes, nodes_of
from .._support.checks import require_finite
from .._support.collective import failing_together
from .._support.petsc import PETSc, same_ranks
from .sparse import add_to, confine, diagonal_and_radius, shifted, unit_offset
from .terms import Coefficients, LocalTerm

SYMMETRY_TOLERANCE = 1e-14


class MatrixTerm(LocalTerm):
    """A copy of the matrix, acting on the values at the grid's nodes as they are."""

    def __init__(self, grid: Grid, matrix: PETSc.Mat) -> None:
        nodes = nodes_of(grid)
        with failing_together(nodes.comm):
            _check(nodes, matrix)
        self.grid = grid
        self.original = matrix.convert("aij", PETSc.Mat())
        with failing_together(nodes.comm):
            require_finite("the Mat", self.original.getValuesCSR()[2])
        self.matrix = self.original
        if nodes.inside is not None:
            self.matrix = self.original.copy()
            confine(nodes, self.matrix)
        even = self.original.transpose(PETSc.Mat())
        even.scale(0.5)
        odd = add_to(add_to(None, 0.5, self.original), -1, even)
        add_to(even, 0.5, self.original)
        size, skew = (cast(float, part.norm(PETSc.NormType.FROBENIUS)) for part in (self.original, odd))
        symmetric = skew <= SYMMETRY_TOLERANCE * size
        coefficients = _as_coefficients(nodes, even)
        if not symmetric:
            coefficients.velocity[0] = diagonal_and_radius(nodes, odd)[1] * min(nodes.spacing)
        super().__init__(nodes, coefficients, symmetric, "Mat")

    def exterior_effect(self, exterior: ExteriorData) -> Array:
        continued = Field(self.grid, self.nodes.work_vec(), exterior)
        continued.vec.set(far_value(exterior))
        result = self.nodes.work_vec()
        self.original.mult(filled_outside(continued).vec, result)
        return self.nodes.read(result).copy()


def _check(nodes: Nodes, matrix: PETSc.Mat) -> None:
    if not matrix or matrix.getType() in (None, "python", "shell") or not matrix.isAssembled():
        raise ValueError("only an assembled Mat, with entries, can be added to an operator: call its assemble() first")
    if not same_ranks(matrix.getComm().tompi4py(), nodes.comm):
        raise ValueError("the Mat is on another communicator than the grid")
    if matrix.getSizes() != (nodes.sizes, nodes.sizes):
        raise ValueError(
            f"the Mat has (local, global) sizes {matrix.getSizes()}, but the grid needs {nodes.sizes} "
            "for rows and columns: make it with grid.dm.createMat()"
        )
    require_partition("the Mat", matrix, nodes.layout)


def _as_coefficients(nodes: Nodes, matrix: PETSc.Mat) -> Coefficients:
    """The diffusion and reaction that have the same Gershgorin discs."""
    diagonal, radius = diagonal_and_radius(nodes, matrix)
    dim = len(nodes.box)
    neighbours = [(unit_offset(dim, axis, step), h**-2) for axis, h in enumerate(nodes.spacing) for step in (-1, 1)]
    present = sum(nodes.in_box(shifted(nodes.box, offset)) * weight for offset, weight in neighbours)
    every = sum(weight for _, weight in neighbours)
    diffusivity = np.sign(diagonal) * radius / np.where(present, present, 1)
    # Next to a wall the row's sum holds its boundary condition, which is no reaction.
    at_wall = (present < every * (1 - 1e-12)) & (radius > 0)
    rate = diagonal - diffusivity * every
    rate[at_wall & (np.abs(rate) < np.abs(diffusivity) * every / 2)] = 0
    return Coefficients(diffusivity, rate)
