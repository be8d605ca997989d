"""The system as the functions that a TS calls: explicit, implicit, or split between the two."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._operators.matrix import shell
from .._support.garbage import outlive
from .._support.petsc import PETSc
from .jacobian import Jacobian, NearField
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
        largest_rates: the largest explicit rate of each species, over all tries of the step.
    """

    edges: tuple[tuple[float, float], ...] = ()
    first_state: Array | None = None
    linear: bool = False
    source: tuple[float, list[Array]] | None = None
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
        if self.form is Form.EXPLICIT:
            self.system.transport(time, state, result)
        for part, reaction in zip(result, self.system.reaction(time, state), strict=True):
            np.subtract(reaction, part if self.form is Form.EXPLICIT else 0, out=part)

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
        def evaluate(time: float, result: Array) -> None:
            self.explicit_rates(time, self.system.read(state), result)
            self._subtract_source(time, result)

        sizes = self._guarded(ts, evaluate, time, result)
        if self.attempt:
            self.attempt.largest_rates = np.maximum(self.attempt.largest_rates, sizes)

    def _residual(self, ts: PETSc.TS, time: float, state: PETSc.Vec, rate: PETSc.Vec, result: PETSc.Vec) -> None:
        system = self.system

        def evaluate(time: float, result: Array) -> None:
            system.transport(time, system.read(state), result)
            result += system.read(rate)
            self._subtract_source(time, result)
            if self.form is Form.IMPLICIT and system.has_reaction:
                for part, reaction in zip(result, system.reaction(time, system.read(state)), strict=True):
                    part -= reaction

        if self.kind == "dirk" and self.attempt and not ts.getSNES().getSolution():
            # Before its first solve DIRK looks for algebraic equations, and large rates would round to some.
            rate.copy(result)
        else:
            self._guarded(ts, evaluate, self._time_of(ts, time, state, rate), result)

    def _time_of(self, ts: PETSc.TS, time: float, state: PETSc.Vec, rate: PETSc.Vec) -> float:
        """At a restart DIRK solves for the slope, at the time of whichever stage it took last."""
        if self.kind != "dirk" or not self.attempt:
            return time
        if rate.handle == ts.getSNES().getSolution().handle:
            self._slope_state = state.handle
        return ts.getTime() if state.handle == self._slope_state else time

    def _guarded(
        self, ts: PETSc.TS, evaluate: Callable[[float, Array], None], time: float, result: PETSc.Vec
    ) -> Array | float:
        """Returns the size of each species' part of the result."""
        attempt = self.attempt
        if attempt is None:
            evaluate(time, self.system.write(result))
            return 0.0
        if not attempt.failed:
            try:
                with np.errstate(all="ignore"):
                    evaluate(attempt.inside(time), self.system.write(result))
                sizes = self.system.largest(self.system.read(result))
                if sizes.max() < ENORMOUS:
                    return sizes
                attempt.met_nan = True
            except BaseException as error:
                attempt.error = error
        result.zeroEntries()
        ts.setConvergedReason(TSReason.DIVERGED_STEP_REJECTED)
        return 0.0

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
        jacobian.sigma, jacobian.factor, jacobian.derivatives = sigma, 1.0, []
        # The slope's equation has the identity for its Jacobian, which DIRK makes by a huge sigma.
        wanted = self.form is Form.IMPLICIT and system.has_reaction and state.handle != self._slope_state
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
