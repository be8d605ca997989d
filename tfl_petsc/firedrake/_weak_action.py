"""An operator acting on a space of the user's own mesh."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from firedrake.functionspaceimpl import WithGeometry

from .._arrays import Array
from .._grid.exterior import ExteriorData
from .._operators.operator import Operator
from .._support.petsc import PETSc
from ._action import Action
from ._weak import WeakOperator

# Krylov methods and finite differences of forms need the projection to be linear, to rounding.
PROJECTION_TOLERANCE = 1e-14


class WeakAction(Action):
    """As a function, op u is its L² projection onto the space."""

    is_weak = True

    def __init__(self, operator: Operator, space: WithGeometry, has_data: bool) -> None:
        self.weak = WeakOperator(operator, space, 0.0 if has_data else None)
        super().__init__(operator, self.weak.space, has_data)
        self._source, self._result = (self.space.dof_dset.layout_vec.duplicate() for _ in range(2))

    def _through(self, method: Callable[[PETSc.Vec, PETSc.Vec], None], values: Array) -> Array:
        self._source.array[:] = values
        method(self._source, self._result)
        return self._result.array_r.copy()

    def apply(self, u: Array) -> Array:
        return self._through(self.weak.mult, u)

    def transpose(self, weights: Array) -> Array:
        return self._through(self.weak.mult_transpose, weights)

    def effect(self, exterior: ExteriorData) -> tuple[Array, ...]:
        return (self.weak.load_of(exterior).array_r.copy(),)

    @cached_property
    def _projection(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.weak.mass.comm)
        ksp.setOperators(self.weak.mass)
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=PROJECTION_TOLERANCE, atol=0.0)
        return ksp

    def as_function(self, result: Array) -> Array:
        return self._through(self._projection.solve, result)

    def check(self, u: Array, effect: tuple[Array, ...] | None) -> None:
        """A jump from u to data that are given is part of the weak form, and so is no error."""
        self._source.array[:] = u
        self.weak.check(self._source)

    def diagonal(self, weights: PETSc.Mat) -> Array:
        return self.weak.diagonal().array_r * weights.getDiagonal().array_r / self.weak.mass.getDiagonal().array_r
