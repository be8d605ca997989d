"""The steps of a run: planning each one, judging it, and keeping the last good state."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Protocol

from .._arrays import Array
from .._support.errors import ConvergenceError
from .._support.petsc import reason_name
from .clock import resolution, same_time
from .diagnosis import StepError
from .equations import Attempt
from .history import History
from .integrator import NO_LIMIT
from .lookahead import Lookahead, Reach
from .methods import Form
from .native import SNESReason, TSReason, reason_of
from .probes import EPSILON, is_linear, reaction_rate
from .scales import LIKE_SIZED
from .tolerances import TIGHTEST_SOLVE
from .user_hooks import Action, UserHooks, call_on_all

# With fixed steps the solvers' errors should stay out of sight, even in a study of the order.
FIXED_STEP_SOLVER_TOLERANCE = 1e-10
# A step may be stretched by this factor to land, rather than leave a sliver.
STRETCH = 1.01
# The longest first step, as a share of the run; and a step that no estimate checks, as a share of one that is.
CAUTION = 1e-3
# A step that wakes a species stands, whatever its error, once it is this share of the first that did.
WAKING_STEP = 1e-6
MOST_RETRIES = 60


class Course(Protocol):
    """What a run asks of its steps. Every method is collective."""

    start: float
    end: float

    def landing_after(self, time: float) -> float:
        """The next time to land on exactly."""

    def starts_afresh(self, time: float) -> bool:
        """Whether the user has said that data jump here."""

    def callback_at(self, time: float) -> Action | None:
        """The user's code to call, now that a step has ended here."""

    def goes_on(self, time: float) -> bool:
        """Do the chores between two steps, and say whether to take another."""


@dataclass(frozen=True)
class Plan:
    """A step as it was asked of the TS. `usual` is the length that it would have had with nowhere to land."""

    reach: Reach
    lands: bool
    usual: float
    rejections: int


class March:
    """Collective. One TSSolve takes the whole course, and calls back here before and after each step."""

    def __init__(self, history: History, course: Course) -> None:
        self._history, self._course, self._integrator = history, course, history.integrator
        self._ts, self._system, self._equations = self._integrator.ts, history.system, self._integrator.equations
        self._adaptive = self._integrator.adaptive
        self._lookahead = Lookahead(self._system, course.start, course.end)
        self._shorter_reach: Reach | None = None
        self._options = ExitStack()
        self._plan: Plan | None = None
        # Whether the data may jump at the current time: at a landing, or after the user's code.
        self._may_jump = True
        self._retries, self._first_waking_step, self._last_usual = 0, 0.0, 0.0
        self._error: BaseException | None = None
        self._finished = False

    @property
    def _looks_ahead(self) -> bool:
        return self._adaptive and not self._history.diagnosis.reaction_is_random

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
            self._may_jump = True
            with self._history.open_to_changes():
                self._call(filter(None, actions))

    def _before_step(self) -> None:
        try:
            if self._error is None:
                if self._hooks.has_monitors:
                    self._history.come_back(find_features=False)
                self._call_and_absorb(self._hooks.pre_step)
                self._equations.attempt = self._planned_attempt()
        except BaseException as error:
            self._error = error
        if self._error is not None:
            # PETSc takes the step whatever happens here, so it is made an empty one.
            self._equations.attempt = Attempt(error=self._error)

    def _planned_attempt(self) -> Attempt:
        ts, integrator, history = self._ts, self._integrator, self._history
        time, state = history.time, self._system.read(integrator.state)
        if self._may_jump:
            history.mind_a_jump()
        self._may_jump = self._hooks.has_monitors
        usual, landing = self._usual_step(), self._course.landing_after(history.time)
        left = landing - time
        reach = Reach(landing if left <= STRETCH * usual else time + min(usual, left / 2))
        if self._shorter_reach:
            reach, self._shorter_reach = self._shorter_reach, None
        elif self._looks_ahead:
            reach = self._lookahead.reach(time, reach.time, landing, state, integrator.tolerances)
        step, lands = reach.time - time, reach.jump or reach.time == landing
        # The difference of two times carries their rounding, which must not creep into a fixed step.
        ts.setTimeStep(usual if reach.time == time + usual and not lands else step)
        self._plan = Plan(reach, lands, usual, ts.getStepRejections())
        self._look_for_instability(time + step / 2, step, state)
        tolerance = max(FIXED_STEP_SOLVER_TOLERANCE * history.scales.solver_share, TIGHTEST_SOLVE)
        if self._adaptive:
            integrator.shortest_step.offer(resolution(time, 0))
            tolerance = integrator.tolerances.prepare(history.scales, state, self._lookahead.coming)
        edges = [(time, time + resolution(time, step))] * history.fresh
        edges += [(reach.time, reach.time - resolution(reach.time, step))] * lands
        attempt = Attempt(tuple(edges), history.state)
        if integrator.stages:
            if integrator.stages.iterates:
                attempt.linear = integrator.method.form is Form.IMEX or is_linear(self._system, time + step / 2, state)
            integrator.stages.prepare(tolerance, attempt.linear)
        return attempt

    def _look_for_instability(self, time: float, step: float, state: Array) -> None:
        """Now and then, but at every step while the tolerances follow what it finds."""
        scales, tolerances = self._history.scales, self._integrator.tolerances
        followed = scales.instability.finest.min() < LIKE_SIZED or scales.given_up.any()
        followed &= self._adaptive and tolerances.follow_scales
        if (
            followed or scales.instability.is_due(self._ts.getStepNumber())
        ) and not self._history.diagnosis.reaction_is_random:
            scales.instability.look(time, step, self._course.end, state, scales.largest(guessing=False))
            tolerances.allow_for_coupling(scales)
            self._history.diagnosis.mind_the_noise()

    def _usual_step(self) -> float:
        integrator = self._integrator
        if not self._adaptive:
            return self._ts.getTimeStep()
        cautious = CAUTION * (self._course.end - self._course.start)
        cautious /= max(1, cautious * self._system.stiffness)
        integrator.first_step.offer(cautious)
        step = self._ts.getTimeStep()
        if self._history.fresh and not integrator.method.checks_first_step:
            step = min(step, CAUTION * cautious)
        elif self._history.fresh and self._hooks.indicator and self._history.scales.any_unknown:
            # A step that must be taken again should not meet an event first.
            step = min(step, cautious)
        return max(step, resolution(self._history.time, 0))

    def _after_step(self) -> None:
        attempt, self._equations.attempt = self._equations.attempt, None
        try:
            if self._error is None and attempt and self._plan and self._stands(attempt, self._plan):
                self._between_steps()
        except BaseException as error:
            self._error = error
        must_prime = self._hooks.indicator and not self._history.is_primed(self._hooks.indicator)
        if self._error is not None:
            self._history.undo()
        leaves = self._error or self._finished or must_prime
        self._ts.setConvergedReason(TSReason.CONVERGED_USER if leaves else TSReason.CONVERGED_ITERATING)

    def _stands(self, attempt: Attempt, plan: Plan) -> bool:
        """Keep the step, or undo it for another try, or raise why neither will do."""
        ts, history, system = self._ts, self._history, self._system
        if attempt.error is not None:
            raise attempt.error
        planned = plan.reach.time - history.time
        if attempt.failed or reason_of(ts) < 0:
            self._retry_after_failure(attempt, plan, min(planned / 4, ts.getTimeStep()))
            return False
        landed = plan.lands and same_time(ts.getTime(), plan.reach.time)
        time = plan.reach.time if landed else ts.getTime()
        step, before, after = time - history.time, history.state, system.read(self._integrator.state)
        sizes, magnitudes = history.scales.measured(*system.extremes(after))
        history.diagnosis.require_bounded(magnitudes)
        if self._hooks.take_event():
            # The state is no longer the step's own, and the event cannot be taken back.
            ts.setTime(time)
            history.keep_after_event()
            # PETSc accepts the step after an event unchecked.
            ts.setTimeStep(ts.getTimeStep() * (CAUTION if self._adaptive else 1))
        elif self._adaptive and (
            self._spoilt(attempt, plan, magnitudes) or self._woke_loosely(step, sizes, magnitudes)
        ):
            self._retry(step)
            return False
        elif self._looks_ahead and (
            reach := self._lookahead.missed(history.time, time, after, self._integrator.tolerances)
        ):
            self._retry(reach.time - history.time)
            self._shorter_reach = reach
            return False
        else:
            history.diagnosis.judge_step(
                time, step, before, after, 0.0 if landed and not plan.reach.jump else self._course.end - time
            )
            ts.setTime(time)
            history.keep(sizes, magnitudes)
        self._mind_setbacks(ts.getStepRejections() - plan.rejections + (landed and plan.reach.jump), step)
        self._retries, self._may_jump = 0, self._may_jump or landed
        # After an event PETSc goes on with the step that it found there, which may have been cut short to land.
        stuck = not self._adaptive and ts.getTimeStep() == plan.usual == self._last_usual != history.fixed_step
        self._last_usual = plan.usual
        if landed or stuck:
            self._resume_usual_step(step, plan.usual)
        if landed and (plan.reach.jump or self._course.starts_afresh(time)):
            history.start_afresh()
        return True

    def _mind_setbacks(self, count: int, step: float) -> None:
        history, tolerances = self._history, self._integrator.tolerances
        time, far_to_go = history.time - step / 9, self._course.end - history.time > 100 * step
        if self._looks_ahead and tolerances.suspects_rounding(count) and far_to_go:
            history.diagnosis.look_for_noise(time, history.state)
            if not history.diagnosis.reaction_is_random:
                tolerances.allow_for_rounding(history.scales, time, step, history.state)

    def _resume_usual_step(self, taken: float, usual: float) -> None:
        """After a landing. An adaptor's proposal stands, unless it is only as short as the step that it grew from."""
        ts = self._ts
        if not self._adaptive:
            ts.setTimeStep(self._history.fixed_step)
        elif ts.getTimeStep() >= 1.9 * taken:
            ts.setTimeStep(max(ts.getTimeStep(), usual))
        if ts.getTimeStep() > 100 * taken:
            # A multistep method cannot bridge so great a change.
            self._history.start_afresh()

    def _spoilt(self, attempt: Attempt, plan: Plan, magnitudes: Array) -> bool:
        """PETSc undoes a rejected explicit step by subtraction, which loses the state if that step was huge."""
        if self._ts.getStepRejections() == plan.rejections:
            return False
        loss = EPSILON * (plan.reach.time - self._history.time) * attempt.largest_rates
        return bool((loss > 1e-2 * self._integrator.tolerances.least + 100 * EPSILON * magnitudes).any())

    def _woke_loosely(self, step: float, sizes: Array, magnitudes: Array) -> bool:
        """A species at rest has no size, so the step that wakes it is taken again with the size that it found."""
        if not self._integrator.tolerances.follow_scales or step <= WAKING_STEP * self._first_waking_step:
            return False
        history, system = self._history, self._system
        woken = history.scales.overrated(sizes, magnitudes)
        if not woken.any():
            return False
        # The size that an unstable step finds may be far too large, and is tried in its turn.
        time, explicit = history.time + step, self._integrator.method.form is Form.EXPLICIT
        rate = reaction_rate(system, time - resolution(time, step), system.read(self._integrator.state), step)
        stable = step * (rate + explicit * system.stiffness) <= 1
        history.scales.guess(woken, sizes, time if stable else None)
        self._first_waking_step = max(self._first_waking_step, step)
        return True

    def _retry(self, step: float) -> None:
        self._retries += 1
        if self._retries > MOST_RETRIES:
            raise StepError("every step that was tried was far too long")
        self._history.undo()
        self._ts.setTimeStep(step)

    def _retry_after_failure(self, attempt: Attempt, plan: Plan, step: float) -> None:
        ts, history = self._ts, self._history
        solver_failed = reason_of(ts) == TSReason.DIVERGED_NONLINEAR_SOLVE
        curable = attempt.met_nan or solver_failed or self._spoilt(attempt, plan, history.scales.magnitudes)
        if self._adaptive and curable and step > resolution(history.time, 0) and self._retries < MOST_RETRIES:
            self._retry(step)
        elif attempt.met_nan:
            raise StepError("the right-hand side became NaN or overflowed")
        else:
            problem = f"TS {ts.getType()} gave up with {reason_name(TSReason, reason_of(ts))}"
            if self._integrator.stages and (cause := reason_of(ts.getSNES())) < 0:
                problem += f", its nonlinear solve with {reason_name(SNESReason, cause)}"
            raise StepError(problem)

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
