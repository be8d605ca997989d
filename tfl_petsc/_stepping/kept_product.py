"""The operators' product with the last state, which is asked for again, or is known from a stage's own solve."""

from __future__ import annotations

from functools import cached_property

from .._operators.assembly import Assembly
from .._support.petsc import PETSc
from .system import System


class KeptProduct:
    """Collective. A state, and the operators times its distance from the far values.

    It serves only a state that is the same to the last bit, so it assumes nothing of the order of PETSc's calls.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._state, self._product = system.new_vec(), system.new_vec()
        # What the product was made with. Empty while the two Vecs may not belong together.
        self._made_with: list[tuple[Assembly, float]] = []

    @cached_property
    def spare(self) -> PETSc.Vec:
        """Room for the residual that `follow_solve` takes."""
        return self._system.new_vec()

    def forget(self) -> None:
        self._made_with = []

    def of(self, state: PETSc.Vec) -> PETSc.Vec:
        """The result is valid until the next call."""
        system = self._system
        wanted = system.linear_parts
        if self._made_with != wanted or not state.equal(self._state):
            self.forget()
            state.copy(self._state)
            system.multiply(system.read(state), system.write(self._product))
            self._made_with = wanted
        return self._product

    def follow_solve(self, shift: float, rhs: PETSc.Vec, update: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Take `update` from the state, given that (shift + operators) update = rhs - residual."""
        made_with, self._made_with = self._made_with, []
        self._product.maxpy([shift, 1.0, -1.0], [update, residual, rhs])
        self._state.axpy(-1.0, update)
        self._made_with = made_with
