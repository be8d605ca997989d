"""Driving one TSSolve over a whole run, with the user's code between its steps and no exception passing through it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager

from .._support.errors import ConvergenceError
from .._support.petsc import reason_name
from .course import Course
from .diagnosis import StepError
from .equations import Attempt
from .history import History
from .integrator import NO_LIMIT
from .native import TSReason, reason_of
from .steps import Steps
from .user_hooks import Action, UserHooks, call_on_all


class March:
    """Collective. One TSSolve takes the whole course, and calls back here before and after each step."""

    def __init__(self, history: History, course: Course) -> None:
        self._history, self._course, self._integrator = history, course, history.integrator
        self._ts, self._system, self._equations = self._integrator.ts, history.system, self._integrator.equations
        self._steps = Steps(history, course)
        self._options = ExitStack()
        self._error: BaseException | None = None
        self._finished = False

    def run(self) -> None:
        """Returns at the end of the course or at a stop. After a failure the last good state is back in place."""
        ts, history = self._ts, self._history
        first_step = ts.getTimeStep()
        self._hooks = hooks = UserHooks(ts, self._before_step, self._after_step, self._shielded)
        try:
            hooks.take_over()
            while not (self._finished or self._error):
                if hooks.indicator and history.needs_priming(hooks.indicator):
                    hooks.prime_events()
                if hooks.has_monitors:
                    history.leave()
                self._solve()
        finally:
            hooks.hand_back()
            del self._hooks
            ts.setMaxTime(self._course.end)
        if self._error is None:
            return
        # The steps just before a failure may be too short to start again from.
        history.give_up(max(first_step, ts.getTimeStep()))
        error, self._error = self._error, None
        if isinstance(error, StepError):
            raise ConvergenceError(
                f"time stepping failed after t = {history.time:.6g}: {error} The stepper holds the last good state."
            )
        error.add_note(f"(while stepping from t = {history.time:.6g}; the stepper holds that state)")
        raise error

    def _solve(self) -> None:
        ts, integrator = self._ts, self._integrator
        try:
            with self._options:
                self._enter_petsc()
                ts.solve(integrator.state)
            if reason_of(ts) == TSReason.CONVERGED_ITS:
                self._error = self._error or self._stopped_early()
        except BaseException as error:
            attempt, self._equations.attempt = self._equations.attempt, None
            self._error = self._error or (attempt and attempt.error) or error
            integrator.renew()

    def _enter_petsc(self) -> None:
        """With no final time in sight, PETSc leaves the landings to us."""
        self._options.enter_context(self._integrator.options.inserted())
        self._ts.setMaxTime(NO_LIMIT)

    @contextmanager
    def _outside_petsc(self) -> Iterator[None]:
        """The user's code may make solvers of its own, which must not find this one's options."""
        self._options.close()
        self._ts.setMaxTime(self._course.end)
        try:
            yield
        finally:
            self._hooks.take_over()
            self._enter_petsc()

    def _call(self, actions: Iterable[Action]) -> None:
        with self._outside_petsc():
            for action in actions:
                call_on_all(self._system.nodes.comm, action)

    def _shielded(self, action: Action) -> bool:
        attempt = self._equations.attempt
        if self._error or (attempt and (attempt.failed or reason_of(self._ts) < 0)):
            return False
        try:
            self._call([action])
        except BaseException as error:
            self._error = error
        return self._error is None

    def _call_and_absorb(self, *actions: Action | None) -> None:
        if any(actions):
            self._steps.expect_a_jump()
            with self._history.open_to_changes():
                self._call(filter(None, actions))

    def _before_step(self) -> None:
        try:
            if self._error is None:
                if self._hooks.has_monitors:
                    self._history.come_back(find_features=False)
                    self._steps.expect_a_jump()
                self._call_and_absorb(self._hooks.pre_step)
                self._equations.attempt = self._steps.plan(has_events=bool(self._hooks.indicator))
        except BaseException as error:
            self._error = error
        if self._error is not None:
            # PETSc takes the step whatever happens here, so it is made an empty one.
            self._equations.attempt = Attempt(error=self._error)

    def _after_step(self) -> None:
        attempt, self._equations.attempt = self._equations.attempt, None
        try:
            if self._error is None and attempt and self._steps.stands(attempt, self._hooks.take_event()):
                self._between_steps()
        except BaseException as error:
            self._error = error
        must_prime = self._hooks.indicator and not self._history.is_primed(self._hooks.indicator)
        if self._error is not None:
            self._history.undo()
        leaves = self._error or self._finished or must_prime
        self._ts.setConvergedReason(TSReason.CONVERGED_USER if leaves else TSReason.CONVERGED_ITERATING)

    def _between_steps(self) -> None:
        ts, history, course = self._ts, self._history, self._course
        self._call_and_absorb(self._hooks.post_step, course.callback_at(history.time))
        reason = reason_of(ts)
        goes_on = course.goes_on(history.time)
        self._finished = not goes_on or reason in (TSReason.CONVERGED_EVENT, TSReason.CONVERGED_USER)
        if reason and not self._finished:
            raise self._stopped_early()
        if self._hooks.has_monitors:
            history.leave()

    def _stopped_early(self) -> StepError:
        reason = reason_name(TSReason, reason_of(self._ts))
        return StepError(
            f"TS stopped before t = {self._course.end:.6g} with {reason}",
            "Raise or remove ts_max_steps, or whatever else stops it.",
        )
