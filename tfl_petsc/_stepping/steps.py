"""Planning each step of a run, and judging whether it stands."""

from __future__ import annotations

from dataclasses import dataclass

from .._arrays import Array
from .._support.petsc import reason_name
from .clock import resolution, same_time
from .course import Course
from .diagnosis import StepError
from .equations import Attempt
from .history import History
from .lookahead import Lookahead, Reach
from .methods import Form
from .native import SNESReason, TSReason, reason_of
from .probes import EPSILON, is_linear, reaction_rate
from .scales import LIKE_SIZED
from .tolerances import TIGHTEST_SOLVE

# With fixed steps the solvers' errors should stay out of sight, even in a study of the order.
FIXED_STEP_SOLVER_TOLERANCE = 1e-10
# A step may be stretched by this factor to land, rather than leave a sliver.
STRETCH = 1.01
# The longest first step, as a share of the run; and a step that no estimate checks, as a share of one that is.
CAUTION = 1e-3
# A step that wakes a species stands, whatever its error, once it is this share of the first that did.
WAKING_STEP = 1e-6
MOST_RETRIES = 60


@dataclass(frozen=True)
class Plan:
    """A step as it was asked of the TS. `usual` is the length that it would have had with nowhere to land."""

    reach: Reach
    lands: bool
    usual: float
    rejections: int


class Steps:
    """Collective, for one run."""

    def __init__(self, history: History, course: Course) -> None:
        self._history, self._course, self._integrator = history, course, history.integrator
        self._ts, self._system, self._adaptive = self._integrator.ts, history.system, self._integrator.adaptive
        self._lookahead = Lookahead(self._system, course.start, course.end)
        self._plan = Plan(Reach(course.start), False, 0.0, 0)
        self._shorter_reach: Reach | None = None
        self._may_jump = True
        self._retries, self._first_waking_step, self._last_usual = 0, 0.0, 0.0

    @property
    def _looks_ahead(self) -> bool:
        return self._adaptive and not self._history.diagnosis.reaction_is_random

    def expect_a_jump(self) -> None:
        """The user's code has run, and may have made the data jump at the current time."""
        self._may_jump = True

    def plan(self, has_events: bool) -> Attempt:
        """Set the length and the tolerances of the next step."""
        ts, integrator, history = self._ts, self._integrator, self._history
        time, state = history.time, self._system.read(integrator.state)
        if self._may_jump:
            history.mind_a_jump()
        self._may_jump = False
        usual, landing = self._usual_step(has_events), self._course.landing_after(history.time)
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
        if self._adaptive:
            integrator.shortest_step.offer(resolution(time, 0))
            tolerance = integrator.tolerances.prepare(history.scales, state, self._lookahead.coming)
        else:
            tolerance = max(FIXED_STEP_SOLVER_TOLERANCE * history.scales.solver_share, TIGHTEST_SOLVE)
        edges = [(time, time + resolution(time, step))] * history.fresh
        edges += [(reach.time, reach.time - resolution(reach.time, step))] * lands
        attempt = Attempt(tuple(edges), history.state)
        if integrator.stages:
            if integrator.stages.iterates:
                attempt.linear = integrator.method.form is Form.IMEX or is_linear(self._system, time + step / 2, state)
            # Stages that share a product share its rounding, which the error estimate then cannot see.
            true_products = self._adaptive and integrator.tolerances.feel_rounding(history.scales)
            integrator.stages.prepare(tolerance, attempt.linear, true_products)
        return attempt

    def _look_for_instability(self, time: float, step: float, state: Array) -> None:
        """Now and then, but at every step while the tolerances follow what it finds."""
        scales, tolerances = self._history.scales, self._integrator.tolerances
        followed = scales.instability.finest.min() < LIKE_SIZED or scales.given_up.any()
        followed &= self._adaptive and tolerances.follow_scales
        due = followed or scales.instability.is_due(self._ts.getStepNumber())
        if due and not self._history.diagnosis.reaction_is_random:
            scales.instability.look(time, step, self._course.end, state, scales.largest(guessing=False))
            tolerances.allow_for_coupling(scales)
            self._history.diagnosis.mind_the_noise(time, state)

    def _usual_step(self, has_events: bool) -> float:
        integrator = self._integrator
        if not self._adaptive:
            return self._ts.getTimeStep()
        cautious = CAUTION * (self._course.end - self._course.start)
        cautious /= max(1, cautious * self._system.stiffness)
        integrator.first_step.offer(cautious)
        step = self._ts.getTimeStep()
        if self._history.fresh and not integrator.method.checks_first_step:
            step = min(step, CAUTION * cautious)
        elif self._history.fresh and has_events and self._history.scales.any_unknown:
            # A step that must be taken again should not meet an event first.
            step = min(step, cautious)
        return max(step, resolution(self._history.time, 0))

    def stands(self, attempt: Attempt, event_handled: bool) -> bool:
        """Keep the step, or undo it for another try, or raise why neither will do."""
        ts, history, system, plan = self._ts, self._history, self._system, self._plan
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
        if event_handled:
            # The state is no longer the step's own, and the event cannot be taken back.
            ts.setTime(time)
            history.keep_after_event()
            # PETSc accepts the step after an event unchecked.
            ts.setTimeStep(ts.getTimeStep() * (CAUTION if self._adaptive else 1))
        elif self._taken_again(attempt, time, after, sizes, magnitudes):
            return False
        else:
            asked_for = landed and not plan.reach.jump
            history.diagnosis.judge_step(time, step, before, after, 0.0 if asked_for else self._course.end - time)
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

    def _taken_again(self, attempt: Attempt, time: float, after: Array, sizes: Array, magnitudes: Array) -> bool:
        """Undo a step that PETSc has accepted, if its error control was misled."""
        start = self._history.time
        if not self._adaptive:
            return False
        if self._spoilt(attempt, self._plan, magnitudes) or self._woke_loosely(time - start, sizes, magnitudes):
            self._retry(time - start)
            return True
        if self._looks_ahead and (reach := self._lookahead.missed(start, time, after, self._integrator.tolerances)):
            self._retry(reach.time - start)
            self._shorter_reach = reach
            return True
        return False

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
