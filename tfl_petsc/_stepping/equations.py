"""The system as the functions that a TS calls: explicit, implicit, or split between the two."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array
from .._operators.matrix import shell
from .._support.garbage import outlive
from .._support.petsc import PETSc, norm_of
from .jacobian import Jacobian, NearField
from .kept_product import KeptProduct
from .methods import Form, Method
from .native import TSReason
from .probes import derivatives
from .system import System

# Past this a rate could overflow in PETSc's norms.
ENORMOUS = 1e120


@dataclass
class Attempt:
    """The record of one step, from its planning to its end.

    An exception that passed through PETSc would leave its vectors locked. So it is kept here,
    and the rest of the step does no work.

    Attributes:
        edges: for each end of the step at which data may jump, that time and the time just inside the step.
        first_state: the state that the step starts from.
        linear: whether the reaction was found to be linear in u.
        source: the reaction at the first state, and the time for which it was last needed.
        shift: that of the Jacobian last made in this step, if it holds nothing of the reaction.
        largest_rates: the largest explicit rate of each species, over all tries of the step.
    """

    edges: tuple[tuple[float, float], ...] = ()
    first_state: Array | None = None
    linear: bool = False
    source: tuple[float, list[Array]] | None = None
    shift: float | None = None
    error: BaseException | None = None
    met_nan: bool = False
    largest_rates: Array | float = 0.0

    @property
    def failed(self) -> bool:
        return self.met_nan or self.error is not None

    def inside(self, time: float) -> float:
        for edge, within in self.edges:
            if abs(time - edge) <= abs(within - edge):
                return within
        return time


class Equations:
    """Collective. It holds no reference to the TS, so that dropping one frees both."""

    def __init__(self, system: System, method: Method, with_entries: bool) -> None:
        self.system, self.form, self.kind = system, method.form, method.kind
        self.jacobian = Jacobian(system)
        self.near_field = NearField(system) if with_entries else None
        # None between steps, when only users call these functions.
        self.attempt: Attempt | None = None
        self._slope_state = 0

    @cached_property
    def product(self) -> KeptProduct:
        return KeptProduct(self.system)

    def attach(self, ts: PETSc.TS) -> None:
        system, self._slope_state, self.jacobian.units = self.system, 0, None
        outlive(ts, self, "equations")
        if self.form is not Form.IMPLICIT:
            ts.setRHSFunction(self._right_hand_side, system.new_vec())
        elif self.kind == "arkimex":
            # With no such function it would take the path of DIRK: see _time_of.
            ts.setRHSFunction(lambda ts, time, state, result: result.zeroEntries(), system.new_vec())
        if self.form is not Form.EXPLICIT:
            ts.setIFunction(self._residual, system.new_vec())
            mat = shell(self.jacobian, system.sizes, system.sizes, system.nodes.comm)
            if self.near_field:
                self.near_field.follow(self.jacobian)
            ts.setIJacobian(self._update_jacobian, mat, self.near_field.mat if self.near_field else mat)

    def fail(self, error: BaseException) -> None:
        if self.attempt is not None and self.attempt.error is None:
            self.attempt.error = error

    def explicit_rates(self, time: float, state: Array, result: Array) -> None:
        system = self.system
        if self.form is Form.EXPLICIT:
            system.multiply(state, result)
            system.add_exterior_effect(time, result)
        for part, reaction in zip(result, system.reaction(time, state), strict=True):
            if self.form is Form.EXPLICIT:
                np.subtract(reaction, part, out=part)
            else:
                part[...] = reaction

    def _subtract_source(self, time: float, result: Array) -> None:
        """From both halves of an IMEX step, which makes the reaction at the step's first state implicit.

        Taken explicitly, a source that a stiff operator balances would hold the steps far too short.
        """
        attempt, system = self.attempt, self.system
        if attempt and attempt.first_state is not None and self.form is Form.IMEX and system.reaction_reads_time:
            if attempt.source is None or attempt.source[0] != time:
                attempt.source = time, [np.array(part) for part in system.reaction(time, attempt.first_state)]
            for part, source in zip(result, attempt.source[1], strict=True):
                part -= source

    def _right_hand_side(self, ts: PETSc.TS, time: float, state: PETSc.Vec, result: PETSc.Vec) -> None:
        def evaluate(time: float) -> float:
            rates = self.system.write(result)
            self.explicit_rates(time, self.system.read(state), rates)
            self._subtract_source(time, rates)
            sizes = self.system.largest(rates)
            if self.attempt and sizes.max() < ENORMOUS:
                self.attempt.largest_rates = np.maximum(self.attempt.largest_rates, sizes)
            return sizes.max()

        self._guarded(ts, evaluate, time, result)

    def _residual(self, ts: PETSc.TS, time: float, state: PETSc.Vec, rate: PETSc.Vec, result: PETSc.Vec) -> None:
        def evaluate(time: float) -> float:
            result.waxpy(1.0, self.product.of(state), rate)
            self._add_forcing(time, self.system.read(state), self.system.write(result))
            # The Vec keeps its norm for the solvers, which ask for it next.
            return norm_of(result)

        if self.kind == "dirk" and self.attempt and not ts.getSNES().getSolution():
            # Before its first solve DIRK looks for algebraic equations, and large rates would round to some.
            rate.copy(result)
        else:
            self._guarded(ts, evaluate, self._time_of(ts, time, state, rate), result)

    def _add_forcing(self, time: float, state: Array, residual: Array) -> None:
        system = self.system
        system.add_exterior_effect(time, residual)
        self._subtract_source(time, residual)
        if self.form is Form.IMPLICIT and system.has_reaction:
            for part, reaction in zip(residual, system.reaction(time, state), strict=True):
                part -= reaction

    def _time_of(self, ts: PETSc.TS, time: float, state: PETSc.Vec, rate: PETSc.Vec) -> float:
        """At a restart DIRK solves for the slope, at the time of whichever stage it took last."""
        if self.kind != "dirk" or not self.attempt:
            return time
        if rate.handle == ts.getSNES().getSolution().handle:
            self._slope_state = state.handle
        return ts.getTime() if state.handle == self._slope_state else time

    def _guarded(self, ts: PETSc.TS, evaluate: Callable[[float], float], time: float, result: PETSc.Vec) -> None:
        """`evaluate` fills `result` for a time, and returns its size."""
        attempt = self.attempt
        if attempt is None:
            evaluate(time)
            return
        if not attempt.failed:
            try:
                with np.errstate(all="ignore"):
                    if evaluate(attempt.inside(time)) < ENORMOUS:
                        return
                attempt.met_nan = True
            except BaseException as error:
                attempt.error = error
        result.zeroEntries()
        ts.setConvergedReason(TSReason.DIVERGED_STEP_REJECTED)

    def _update_jacobian(
        self,
        ts: PETSc.TS,
        time: float,
        state: PETSc.Vec,
        rate: PETSc.Vec,
        sigma: float,
        mat: PETSc.Mat,
        pmat: PETSc.Mat,
    ) -> None:
        system, jacobian, attempt = self.system, self.jacobian, self.attempt or Attempt()
        # The slope's equation has the identity for its Jacobian, which DIRK makes by a huge sigma.
        wanted = self.form is Form.IMPLICIT and system.has_reaction and state.handle != self._slope_state
        if not wanted and attempt.shift == sigma and jacobian.factor == 1 and mat == pmat:
            # The stages of a step share their matrix, and with it the preconditioner.
            return
        jacobian.sigma, jacobian.factor, jacobian.derivatives = sigma, 1.0, []
        attempt.shift = None if wanted else sigma
        if wanted and not attempt.failed:
            try:
                time, values = attempt.inside(time), system.read(state)
                jacobian.derivatives = system.given_jacobian(time, values) or derivatives(
                    system, time, values, ts.getTimeStep(), attempt.linear
                )
            except BaseException as error:
                if not self.attempt:
                    raise
                attempt.error = error
        jacobian.changed()
        if self.near_field:
            self.near_field.follow(jacobian)
        pmat.assemble()
        if mat != pmat:
            mat.assemble()
