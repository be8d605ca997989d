"""Telling a run that has gone wrong from one that is merely hard, and naming the likely cause."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._support.warning import warn
from .clock import SAME_TIME
from .integrator import Integrator
from .methods import Form
from .probes import is_pointwise, is_random, reaction_rate
from .scales import Scales

REMEDY = "Try a smaller dt or an adaptive implicit method (ts_type rosw), and check that the model stays bounded."
OVERFLOWING = 1e100
MOST_VANISHING_STEPS = 20
# Below this share of a species' largest value, the FFT's rounding leaves too few digits.
WIDEST_RANGE = 1e-9
# Rounding that has grown to this share of a species' size gets a warning.
LOUDEST_NOISE = 1e-5
# A run is stalled if this many steps change no species by this share of its size.
WINDOW = 100
STALLED = 1e-2
# Steps still to go, at which a stalled run gets a warning, and at which it is ended.
TEDIOUS = 1e5
HOPELESS = 1e8


class StepError(Exception):
    """Why the run cannot go on, and what to do about it."""

    def __init__(self, problem: str, remedy: str = REMEDY) -> None:
        super().__init__(f"{problem}. {remedy}")


class Diagnosis:
    """Collective. It follows a stepper's steps, through all its runs."""

    def __init__(self, integrator: Integrator, scales: Scales) -> None:
        self._integrator, self._system, self._scales = integrator, integrator.system, scales
        self._said: set[str] = set()
        self._random: bool | None = None
        self.forget()

    def forget(self) -> None:
        """The run has failed, or another is loaded."""
        self._vanishing_steps = self._window_steps = 0
        self._window_span = self._last_window_span = 0.0
        self._window_change: Array | float = 0.0
        self.new_state()

    def new_state(self) -> None:
        self._least_change = self._scales.sizes.copy()

    def _say_once(self, subject: str, message: str) -> None:
        if subject not in self._said:
            self._said.add(subject)
            warn(message)

    @property
    def reaction_is_random(self) -> bool:
        return bool(self._random)

    def look_for_noise(self, time: float, state: Array) -> None:
        self._random = self._system.has_reaction and is_random(self._system, time, state)
        if self._random and self._integrator.adaptive:
            self._say_once("noise", f"Steps may collapse, since {_NOISE}. {_FOR_NOISE}")

    def before_run(self, time: float, state: Array) -> None:
        if self._random:
            self.look_for_noise(time, state)
        elif self._random is None:
            self.look_for_noise(time, state)
            if self._system.has_reaction and not self._random and not is_pointwise(self._system, time, state):
                self._say_once(
                    "pointwise",
                    "The reaction is not pointwise: its value at a node depends on u at other nodes. It is given one "
                    "rank's nodes at a time, so the answer may depend on the number of ranks, and implicit methods "
                    "get a wrong Jacobian. Write derivatives as operators, and take means in a callback.",
                )
        system, method = self._system, self._integrator.method
        if problem := method.loss_of_order(system.has_reaction, system.unsteady):
            self._say_once("order", f"ts_type {method.name} is only first order on this model: {problem}.")
        if problem := self._too_wide_a_range():
            self._say_once("range", f"The answer will be lost in rounding, or steps collapse: {problem}. {_FOR_RANGE}")

    def mind_the_noise(self, time: float, state: Array) -> None:
        """After a look for instability at this time and state."""
        instability = self._scales.instability
        if "grown noise" not in self._said and (instability.noise > LOUDEST_NOISE).any():
            # A reaction that has turned random has huge slopes, which are no growth.
            self.look_for_noise(time, state)
            if self._random:
                instability.forget_noise()
                return
        followed = self._integrator.adaptive and self._integrator.tolerances.follow_scales
        for species in np.flatnonzero(followed & self._scales.given_up & instability.found):
            self._say_once(
                "regrowth",
                f"{self._system.model.names[species]} died away further than the default tolerances follow it, and "
                "the reaction now makes it grow again, from values that have no accuracy. Give ts_rtol with a "
                "ts_atol below its smallest values, and ts_adapt_wnormtype infinity.",
            )
        for species in np.flatnonzero(instability.noise > LOUDEST_NOISE):
            self._say_once(
                "grown noise",
                f"The answer is no longer to be trusted: where {self._system.model.names[species]} should lie at an "
                "unstable state, as ahead of a front, the reaction has grown the FFT's rounding to "
                f"{instability.noise[species]:.0e} of its size. Use a box in which the solution is "
                "nowhere so near to that state, or cut the reaction off within 1e-10 of it, which slows a front.",
            )

    def _too_wide_a_range(self) -> str | None:
        moves = np.array([transport.moves for transport in self._system.transports])
        for species in np.flatnonzero(moves & (self._scales.growths < WIDEST_RANGE)):
            return (
                f"{self._system.model.names[species]} grows by a factor of {1 / self._scales.growths[species]:.0e} "
                "from the middle of the box to a wall, and the FFT spreads the rounding of the largest values"
            )
        return None

    @staticmethod
    def require_bounded(magnitudes: Array) -> None:
        if not np.isfinite(magnitudes).all():
            raise StepError("the solution became NaN or infinite")
        if magnitudes.max() > OVERFLOWING:
            raise StepError("the solution blew up")

    def judge_step(self, time: float, step: float, before: Array, after: Array, left: float) -> None:
        """For a step that ended at `time`, with this much `left` of the run: 0 if it was cut short to land."""
        self._vanishing_steps = self._vanishing_steps + 1 if left and step < SAME_TIME * abs(time) else 0
        if self._vanishing_steps > MOST_VANISHING_STEPS:
            size = self._scales.magnitudes.max()
            raise StepError(f"the step shrank to nothing, with a solution of size {size:.2g}, as at a blow-up")
        if self._integrator.adaptive:
            if left:
                self._watch_pace(time, step, before, after, left)
        elif self._integrator.method.form is not Form.IMPLICIT and not self._random:
            self._require_stability(time - step, step, before, after)

    def _require_stability(self, time: float, step: float, before: Array, after: Array) -> None:
        """Whenever the changes have doubled, see how fast the explicit part responds to the latest one."""
        system, integrator = self._system, self._integrator
        changes = system.largest(after - before)
        growing = (changes > 2 * self._least_change) & (changes > 1e-3 * self._scales.sizes)
        self._least_change = np.where(growing, changes, np.minimum(self._least_change, changes))
        for species in np.flatnonzero(growing):
            moved, rates = before.copy(), np.empty((2, *before.shape))
            moved[species] += 1e-3 * (after[species] - before[species])
            for state, result in zip((before, moved), rates, strict=True):
                integrator.equations.explicit_rates(time, state, result)
            squares = [
                np.sum(part**2) for part in (np.diff(rates[:, species], axis=0), moved[species] - before[species])
            ]
            response, change = system.nodes.comm.allreduce(np.array(squares))
            if change > 1e-24 * self._scales.magnitudes[species] ** 2 and step**2 * response > 4 * change:
                longest = integrator.method.stability_limit * np.sqrt(change / response)
                if step > 1.01 * longest:
                    raise StepError(
                        f"the solution blew up; explicit steps are stable here only up to about {longest:.2g}"
                    )

    def _watch_pace(self, time: float, step: float, before: Array, after: Array, left: float) -> None:
        self._window_steps += 1
        self._window_span += step
        # Every tenth step shows the pace well enough, at a tenth of the cost.
        if self._window_steps % 10 == 0:
            self._window_change = self._window_change + 10 * self._system.largest(after - before)
        if self._window_steps < WINDOW:
            return
        step, picks_up = self._window_span / WINDOW, self._window_span > 2 * self._last_window_span
        progress = np.max(self._window_change / self._scales.largest())
        self._last_window_span, self._window_span, self._window_steps, self._window_change = self._window_span, 0, 0, 0
        if picks_up or left < TEDIOUS * step or step >= self._integrator.ts.getStepLimits()[1] / 2:
            return
        collapse = f"the steps have collapsed to dt = {step:.2g}, which leaves {left / step:.0e} to go"
        if self._random:
            raise StepError(f"{collapse}, most likely since {_NOISE}", _FOR_NOISE)
        if problem := self._too_wide_a_range():
            raise StepError(f"{collapse}, most likely since {problem}", _FOR_RANGE)
        hopeless = left > HOPELESS * step and progress < WINDOW / HOPELESS
        if progress < STALLED and (hopeless or "pace" not in self._said):
            stiffness = self._explicit_stiffness(time, step, after)
            if hopeless and not stiffness:
                raise StepError(f"{collapse}, most likely since {_ROUGH}", _FOR_ROUGH)
            cause = stiffness or f"{_ROUGH}. {_FOR_ROUGH}"
            self._say_once("pace", f"At t = {time:.6g} {collapse}, most likely since {cause}")

    def _explicit_stiffness(self, time: float, step: float, state: Array) -> str | None:
        system, form = self._system, self._integrator.method.form
        if form is Form.EXPLICIT and step * system.stiffness > 1:
            return "explicit steps must stay that short to be stable. Choose an implicit method, such as the default."
        if form is not Form.IMPLICIT and step * reaction_rate(system, time, state, step) > 1:
            return "the reaction is stiff, and this method takes it explicitly. Choose ts_type rosw."
        return None


_NOISE = "the reaction gives other values each time that it is called, like noise, and no error estimate is then small"
_FOR_NOISE = "Take fixed steps (give dt and ts_adapt_type none), or add the noise by set_fields in a callback."
_FOR_RANGE = "Use a smaller box, or take the growth out of the unknown: for a call, price the put."
_ROUGH = "the tolerances are below the rounding of the values, or the reaction jumps as u or t changes"
_FOR_ROUGH = "Give a ts_atol above that rounding, smooth the reaction, or take fixed steps."
