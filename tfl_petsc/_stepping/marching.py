"""Running a TS to a time, so that it lands there exactly or says why not."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from .._support.errors import ConvergenceError
from .._support.petsc import PETSc, reason_name
from .callbacks import Form
from .integrator import Integrator

SAME_TIME = 1e-13
OVERFLOWING = 1e100
# Growth by this factor is blamed on a fixed explicit step that is past the stability limit.
UNSTABLE_GROWTH = 1e2
# A step is huge if it changes the state by this many times its size.
HUGE_STEP = 1e3
RETRIES = 30


def same_time(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=SAME_TIME)


class March:
    """Collective. One call of advance. `pause` is asked after each step whether to return early."""

    def __init__(self, integrator: Integrator, pause: Callable[[], bool]) -> None:
        self.integrator, self.ts, self.pause = integrator, integrator.ts, pause
        self.state = self.ts.getSolution()
        self.good_state = self.state.copy()
        self.good_time, self.good_steps = self.ts.getTime(), self.ts.getStepNumber()
        self.good_rejections = 0
        # The step that the integrator would take if it had no time to land on.
        self.free_step = self.ts.getTimeStep()
        self.first_size = max(self.state.norm(PETSc.NormType.INFINITY), 1.0)
        self.target = self.good_time
        self.problem: str | None = None
        self.paused = False

    def towards(self, target: float) -> None:
        """Returns at `target`, or at a pause. On failure the last good state is put back."""
        ts, self.target = self.ts, target
        self.good_time, self.free_step = ts.getTime(), ts.getTimeStep()
        first_step = self.free_step
        self.state.copy(self.good_state)
        self.integrator.callbacks.met_nan = False
        ts.setMaxTime(target)
        ts.setPostStep(self._after_step)
        try:
            self._solve()
            self._raise_any_failure()
        except BaseException:
            # The steps just before a failure may be too short to start again from.
            self.free_step = max(self.free_step, first_step)
            self._restore()
            raise
        finally:
            ts.setPostStep(None)
            ts.setTimeStep(self.free_step)

    def _solve(self) -> None:
        ts, integrator, retries = self.ts, self.integrator, 0
        while True:
            start, self.problem, self.paused = self.good_time, None, False
            self.good_rejections = ts.getStepRejections() if self.good_steps else 0
            with integrator.options.inserted():
                ts.solve(self.state)
            retries = retries + 1 if self.good_time == start else 1
            reason = ts.getConvergedReason()
            stage_failed = integrator.adaptive and reason == PETSc.TS.ConvergedReason.DIVERGED_NONLINEAR_SOLVE
            if reason >= 0 or integrator.callbacks.error or retries > RETRIES or not (stage_failed or self._spoilt()):
                return
            self.free_step = min(ts.getTimeStep(), self.free_step / 4)
            self._restore()
            ts.setTimeStep(self.free_step)

    def _spoilt(self) -> bool:
        """PETSc undoes a rejected explicit step by subtraction, which loses the state if that step was huge."""
        rejected = self.integrator.adaptive and self.ts.getStepRejections() > self.good_rejections
        if self.integrator.form is Form.IMPLICIT or not rejected:
            return False
        return self.integrator.callbacks.largest_result * self.free_step > HUGE_STEP * self.good_state.norm()

    def _after_step(self, ts: Any) -> None:
        if ts.getConvergedReason() < 0:
            return
        time, proposed = ts.getTime(), ts.getTimeStep()
        taken = time - self.good_time
        self.problem = self._diagnosis(time, taken)
        if self.problem:
            ts.setConvergedReason(PETSc.TS.ConvergedReason.DIVERGED_STEP_REJECTED)
            return
        if same_time(time, self.target):
            time = self.target
            ts.setTime(time)
            ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_TIME)
            # Fixed steps, and a remainder of rounding size, say nothing about the next step.
            if self.integrator.adaptive and proposed > 1e-3 * taken and not math.isclose(proposed, taken, rel_tol=1e-6):
                self.free_step = proposed
        elif proposed < (self.target - time) / 2 * (1 - 1e-6):
            self.free_step = proposed
        self.state.copy(self.good_state)
        self.integrator.callbacks.largest_result, self.good_rejections = 0.0, ts.getStepRejections()
        self.good_time, self.good_steps = time, ts.getStepNumber()
        self.paused = self.pause()
        if self.paused and not ts.getConvergedReason():
            ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_USER)

    def _diagnosis(self, time: float, taken: float) -> str | None:
        integrator = self.integrator
        # The 1-norm, because a NaN can slip through a maximum.
        if integrator.callbacks.error or not math.isfinite(self.state.norm(PETSc.NormType.NORM_1)):
            return "the solution became NaN or infinite"
        if self._spoilt():
            return "every step that was tried was far too long"
        size = self.state.norm(PETSc.NormType.INFINITY)
        if size > OVERFLOWING:
            return "the solution blew up"
        unchecked = integrator.form is Form.EXPLICIT and not integrator.adaptive
        if unchecked and taken * integrator.stiffness > 2 and size > UNSTABLE_GROWTH * self.first_size:
            return (
                f"the solution blew up; explicit steps are stable here only up to about {2 / integrator.stiffness:.2g}"
            )
        if taken < SAME_TIME * abs(time) and not same_time(time, self.target):
            return f"the step shrank to nothing, with a solution of size {size:.2g}, as at a blow-up"
        return None

    def _raise_any_failure(self) -> None:
        ts, callbacks = self.ts, self.integrator.callbacks
        if callbacks.error:
            error, callbacks.error = callbacks.error, None
            error.add_note(f"(while stepping from t = {self.good_time:.6g}; the stepper holds that state)")
            raise error
        reason = ts.getConvergedReason()
        remedy = (
            "Try a smaller dt or an adaptive implicit method (ts_type rosw), and check that the model stays bounded."
        )
        if self.problem is None and reason < 0:
            self.problem = f"TS {ts.getType()} gave up with {reason_name(PETSc.TS.ConvergedReason, reason)}"
            if self.integrator.form is not Form.EXPLICIT and ts.getSNES().getConvergedReason() < 0:
                cause = reason_name(PETSc.SNES.ConvergedReason, ts.getSNES().getConvergedReason())
                self.problem += f", its nonlinear solve with {cause}"
        if self.problem is None and self.good_time != self.target and not self.paused:
            self.problem = (
                f"TS stopped before t = {self.target:.6g} with {reason_name(PETSc.TS.ConvergedReason, reason)}"
            )
            remedy = "Raise or remove ts_max_steps, or whatever else stops it."
        if self.problem:
            if callbacks.met_nan and "NaN" not in self.problem:
                self.problem += ", and the right-hand side was NaN or overflowed on the way"
            raise ConvergenceError(
                f"time stepping failed after t = {self.good_time:.6g}: {self.problem}. {remedy} "
                "The stepper holds the last good state."
            )

    def _restore(self) -> None:
        reset_history(self.integrator, self.good_time, self.good_steps)
        self.good_state.copy(self.state)


def reset_history(integrator: Integrator, time: float, steps: int) -> None:
    """After the state is replaced, stages and earlier steps that the TS has kept are stale."""
    ts = integrator.ts
    ts.setTime(time)
    ts.setStepNumber(steps)
    ts.restartStep()
    integrator.forget_failures()
