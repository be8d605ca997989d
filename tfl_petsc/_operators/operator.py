"""Operators, and their algebra."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._grid.exterior import far_value
from .._grid.field import Field, filled_outside
from .._grid.grid import Grid
from .._grid.nodes import nodes_of, require_same_grid
from .._grid.values import values_on
from .._support.checks import is_number, real_number, whole_number
from .._support.collective import failing_together, require_agreement
from .._support.petsc import PETSc
from .._support.recording import recordable
from .assembly import Assembly, Terms
from .matrix import OperatorMatrix
from .scipy_adapter import linear_operator
from .terms import LocalTerm, NonlocalTerm
from .user_matrix import MatrixTerm

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

MOST_DENSE_ROWS = 2**14


class Operator:
    """A linear operator on a grid: a term such as `TemperedLaplacian`, or a sum of them.

    Operators add, subtract and scale, and never change once made. An assembled PETSc Mat on
    `grid.dm` can be added on the right; it is copied. If one term of a sum has
    `boundary_correction=True`, all but such a Mat are corrected. Every method is collective.
    """

    __array_ufunc__ = None

    def __init__(self, grid: Grid, terms: Terms) -> None:
        merged: dict[NonlocalTerm | LocalTerm, float] = {}
        for weight, term in terms:
            merged[term] = merged.get(term, 0.0) + weight
        self._grid = grid
        self._terms = [(weight, term) for term, weight in merged.items()]

    @property
    def grid(self) -> Grid:
        """The grid that the operator acts on."""
        return self._grid

    def __repr__(self) -> str:
        return " + ".join(("" if w == 1 else f"{w!r} * ") + term.description for w, term in self._terms)

    @cached_property
    def _assembly(self) -> Assembly:
        return Assembly(nodes_of(self.grid), self._terms)

    def mat(self) -> PETSc.Mat:
        """A new matrix-free PETSc Mat, for zero exterior data. It shares the plans and the symbol."""
        return OperatorMatrix(self._assembly, repr(self)).as_mat()

    def near_field(self, width: int = 1) -> PETSc.Mat:
        """An AIJ Mat of the local terms and the nonlocal entries up to `width` nodes apart.

        It is an approximation, to be used as the Pmat of preconditioners that need entries.
        """
        return self._assembly.near_field(whole_number("width", width, 0))

    def to_dense(self) -> PETSc.Mat:
        """The matrix as a dense PETSc Mat, for at most 16,384 unknowns."""
        unknowns = nodes_of(self.grid).sizes[1]
        if unknowns > MOST_DENSE_ROWS:
            raise ValueError(f"to_dense() is for at most {MOST_DENSE_ROWS} unknowns, and this grid has {unknowns}")
        return self.mat().convert("dense", PETSc.Mat())

    def to_scipy(self) -> LinearOperator:
        """A SciPy LinearOperator on vectors ordered as `field.gather().ravel()`. One rank only."""
        mat = self.mat()
        return linear_operator(self.grid, mat.mult, mat.multTranspose)

    @recordable
    def __matmul__(self, field: Field) -> Field:
        """The operator applied to a field and its exterior data. The result is zero outside."""
        if not isinstance(field, Field):
            raise TypeError(f"an operator applies to a Field, not to {type(field).__name__}: use grid.field(...)")
        if not math.isfinite(far_value(field.exterior)):
            raise ValueError(
                "the field's exterior value is NaN or infinite: give it one, with grid.field(u, exterior=...)"
            )
        nodes = nodes_of(self.grid)
        values = values_on(self.grid, "the field", field)
        source, result = nodes.work_vec(), nodes.work_vec()
        np.subtract(values, far_value(field.exterior), out=nodes.write(source))
        self._assembly.apply(source, result)
        if field.exterior != 0:
            nodes.write(result)[...] += self._assembly.exterior_effect(field.exterior)
        return filled_outside(Field(self.grid, result))

    def __add__(self, other: Operator | PETSc.Mat) -> Operator:
        return self._plus(1.0, other)

    def __radd__(self, other: Operator | PETSc.Mat | float) -> Operator:
        # sum() starts from 0.
        return self if is_number(other) and other == 0 else self._plus(1.0, other)

    def __sub__(self, other: Operator | PETSc.Mat) -> Operator:
        return self._plus(-1.0, other)

    def __mul__(self, factor: float) -> Operator:
        if not is_number(factor):
            raise TypeError(
                f"an operator is scaled by a real number, not by {type(factor).__name__}; use @ to apply it"
            )
        with failing_together(self.grid.comm):
            factor = real_number("the factor", factor)
        require_agreement(self.grid.comm, factor=factor)
        return Operator(self.grid, [(factor * weight, term) for weight, term in self._terms])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Operator:
        return self * (1 / real_number("the divisor", divisor, "finite and not zero", bool))

    def __neg__(self) -> Operator:
        return self * -1

    def _plus(self, sign: float, other: object) -> Operator:
        if isinstance(other, PETSc.Mat):
            return Operator(self.grid, [*self._terms, (sign, MatrixTerm(self.grid, other))])
        if not isinstance(other, Operator):
            raise TypeError(f"cannot add {type(other).__name__} to an operator; for c * u, add Reaction(grid, c)")
        require_same_grid(self.grid, other.grid, "the second operator")
        return Operator(self.grid, [*self._terms, *((sign * weight, term) for weight, term in other._terms)])


def assembly_of(op: Operator) -> Assembly:
    """Collective. The operator's terms, merged on first use."""
    return op._assembly


def terms_of(op: Operator) -> Terms:
    return op._terms
