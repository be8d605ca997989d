"""What a stepper carries from step to step and from run to run, and noticing when the user has made it stale."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._arrays import Array
from .._support.petsc import PETSc
from .clock import resolution
from .diagnosis import Diagnosis
from .integrator import Integrator
from .scales import Scales

# Data that differ by less than this share of their size are the same.
SAME_DATA = 1e-13


class History:
    """Collective, as is every method.

    Attributes:
        time, state: those after the last good step.
        fixed_step: the user's own step, which landings and events cut short only for a while.
        fresh: whether the TS is about to start afresh, knowing nothing of earlier steps.
    """

    def __init__(self, integrator: Integrator) -> None:
        self.integrator, self.system, self._ts = integrator, integrator.system, integrator.ts
        self.state = self.system.read(integrator.state).copy()
        self.time, self._steps = self._ts.getTime(), self._ts.getStepNumber()
        self.scales = Scales(self.system, self.state)
        self.diagnosis = Diagnosis(integrator, self.scales)
        self.fresh = True
        self.fixed_step = self._step_when_left = self._ts.getTimeStep()
        self._forcing_when_left: Array | None = None
        self._primed_indicator: object = None

    def keep(self, sizes: Array, magnitudes: Array) -> None:
        """The TS has taken a good step."""
        self._copy_from_ts()
        self.scales.accept(self.time, sizes, magnitudes)
        self.fresh = False

    def _copy_from_ts(self) -> None:
        values, time, steps = self.system.read(self.integrator.state), self._ts.getTime(), self._ts.getStepNumber()
        try:
            self.state[...] = values
        finally:
            # An interrupt that comes during the copy must not part the state from its time.
            self.time, self._steps = time, steps

    def undo(self) -> None:
        """Put the last good state back in the TS."""
        self.system.write(self.integrator.state)[...] = self.state
        self._ts.setTime(self.time)
        self._ts.setStepNumber(self._steps)
        self._primed_indicator = None
        self.start_afresh()

    def give_up(self, step: float) -> None:
        """A run has failed. The next one starts with `step`, if the method adapts."""
        self.undo()
        self.diagnosis.forget()
        self._ts.setTimeStep(step if self.integrator.adaptive else self.fixed_step)
        self._step_when_left, self._forcing_when_left = self._ts.getTimeStep(), None

    def start_afresh(self) -> None:
        self.integrator.restart()
        self.fresh = True

    def is_primed(self, indicator: object) -> bool:
        """Whether PETSc knows the signs of this event indicator at the current state."""
        return indicator is self._primed_indicator

    def needs_priming(self, indicator: object) -> bool:
        """The caller is to see to it. That ends any event in hand, with the short step that it had chosen."""
        if self.is_primed(indicator):
            return False
        self._primed_indicator = indicator
        if not self.integrator.adaptive:
            self._ts.setTimeStep(self.fixed_step)
        return True

    def keep_after_event(self) -> None:
        """A post-event function may have changed the state or the model, and PETSc has seen to the indicator."""
        primed = self._primed_indicator
        self._take_replaced_state(self._changes(), find_features=False)
        self.follow_model()
        self._primed_indicator = primed

    def leave(self) -> None:
        """The user's code is about to run, within a run or after it."""
        self._step_when_left, self._forcing_when_left = self._ts.getTimeStep(), None
        if not self.fresh:
            self._forcing_when_left = self._forcing(-1)

    def come_back(self, find_features: bool = True) -> None:
        """Take in whatever the user has changed since `leave`: the step, the model, the state or the time."""
        ts = self._ts
        self._note_the_step()
        self.follow_model()
        changes = self._changes()
        if changes.any() or ts.getTime() != self.time:
            self._take_replaced_state(changes, find_features)
        self._steps = ts.getStepNumber()
        if not self.fresh and self._data_changed():
            self.start_afresh()
        self._forcing_when_left = None

    def _note_the_step(self) -> None:
        if self._ts.getTimeStep() != self._step_when_left:
            self.fixed_step = self._step_when_left = self._ts.getTimeStep()

    @contextmanager
    def open_to_changes(self) -> Iterator[None]:
        self.leave()
        yield
        self.come_back(find_features=False)

    def follow_model(self) -> None:
        system = self.system
        before = system.linear_parts
        system.refresh()
        if before != system.linear_parts:
            # Nodes outside the domain hold the far value.
            state = self.integrator.state
            system.fill(state, system.read(state).copy())
            self._take_replaced_state(self._changes(), find_features=False)

    def _forcing(self, instants: int) -> Array:
        """Just before or just after the current time. Past the end of a run the data may not exist."""
        return self.system.forcing(self.time + instants * resolution(self.time, 0), self.state)

    def _differ(self, first: Array, second: Array, allowed: Array | float = 0.0) -> bool:
        with np.errstate(all="ignore"):
            changes = self.system.largest(first - second)
        return not (changes <= allowed + SAME_DATA * self.system.largest(first)).all()

    def _data_changed(self) -> bool:
        return self._forcing_when_left is None or self._differ(self._forcing_when_left, self._forcing(-1))

    def mind_a_jump(self) -> None:
        """Before a step from a landing, or after the user's code: start afresh if the data jump at this time."""
        if self.system.unsteady and not self.fresh:
            before, after, later = map(self._forcing, (-1, 1, 5))
            with np.errstate(all="ignore"):
                drift = 4 * self.system.largest(later - after)
            if self._differ(before, after, drift):
                self.start_afresh()

    def set_state(self, species: Iterable[Array], find_features: bool) -> None:
        try:
            self.system.fill(self.integrator.state, species)
        except PETSc.Error:
            raise RuntimeError("PETSc locks the state in a monitor: set it in a callback or a post-step") from None
        changes = self._changes()
        if changes.any():
            self._take_replaced_state(changes, find_features)

    def _changes(self) -> Array:
        return self.system.largest(self.system.read(self.integrator.state) - self.state)

    def _take_replaced_state(self, changes: Array, find_features: bool) -> None:
        self._copy_from_ts()
        self.scales.replace(self.state, changes, find_features)
        self.diagnosis.new_state()
        self.integrator.tolerances.forget()
        self._primed_indicator = None
        self.start_afresh()

    def resume(self, species: Iterable[Array], time: float, step: float, steps: int, record: dict[str, Any]) -> None:
        """Go on from a checkpoint. A fixed step that the user gave wins over the stored one."""
        self._note_the_step()
        self.system.fill(self.integrator.state, species)
        self._ts.setTime(time)
        self._ts.setStepNumber(steps)
        self._copy_from_ts()
        self.scales.resume(self.state, record)
        self.integrator.tolerances.forget()
        self.give_up(step)
