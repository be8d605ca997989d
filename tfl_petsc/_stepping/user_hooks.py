"""The monitors, pre-step, post-step and event functions that a user has set on the TS, during a run."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, cast

from mpi4py import MPI

from .._arrays import Array
from .._support.collective import raise_on_all
from .._support.petsc import PETSc

Action = Callable[[], Any]
# As petsc4py keeps them: a function, with its further arguments and keywords.
Hook = tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]]
# The names under which it keeps those for events. That of the indicator differs between releases.
INDICATORS, POST_EVENT = ("__indicator__", "__eventhandler__"), "__postevent__"


def call_on_all(comm: MPI.Comm, action: Action) -> None:
    """Collective. What it raises on any rank, an interrupt or an exit too, is raised on all."""
    error = None
    try:
        action()
    except BaseException as caught:
        error = caught
    raise_on_all(comm, error)


def _bound(hook: Hook, *arguments: Any) -> Action:
    function, further, keywords = hook
    return partial(function, *arguments, *further, **keywords)


class UserHooks:
    """Puts the stepper's own pre-step and post-step in the user's place, and passes the rest through `shield`.

    `shield` calls a function so that no exception reaches PETSc, or skips it once the step has failed.
    """

    def __init__(self, ts: PETSc.TS, before_step: Action, after_step: Action, shield: Callable[[Action], bool]) -> None:
        self._ts, self._shield = ts, shield
        self._own: dict[str, Any] = {
            "__prestep__": lambda ts: before_step(),
            "__poststep__": lambda ts: after_step(),
            **dict.fromkeys(INDICATORS, self._indicate),
            POST_EVENT: self._handle_event,
        }
        self._theirs: dict[str, Hook | None] = dict.fromkeys(self._own)
        self._monitors: list[Hook] = []
        self._monitored: tuple[int, float] | None = None
        self._indicated: Array | float = 1.0
        self._true_steps: int | None = None
        self._event_handled = False

    def take_over(self) -> None:
        """Again after any code of the user's, which may have set another."""
        ts = self._ts
        for name, own in self._own.items():
            hook = cast(Hook | None, ts.getAttr(name))
            if hook is None or hook[0] != own:
                self._theirs[name] = hook
                if hook is not None and name in (*INDICATORS, POST_EVENT):
                    ts.setAttr(name, (own, (), {}))
        ts.setPreStep(self._own["__prestep__"])
        ts.setPostStep(self._own["__poststep__"])
        monitors = ts.getMonitor() or []
        wrapped = any(hook[0] == self._monitor for hook in monitors)
        self._monitors = self._monitors * wrapped + [hook for hook in monitors if hook[0] != self._monitor]
        monitors[:] = [(self._monitor, (), {})] * bool(self._monitors)

    def hand_back(self) -> None:
        self.take_over()
        ts = self._ts
        for setter, name in ((ts.setPreStep, "__prestep__"), (ts.setPostStep, "__poststep__")):
            setter(*self._theirs[name] or (None,))
        for name in (*INDICATORS, POST_EVENT):
            ts.setAttr(name, self._theirs[name])
        (ts.getMonitor() or [])[:] = self._monitors
        # These refer back to this object, and would keep the TS until the collector runs.
        self._own.clear()

    @property
    def pre_step(self) -> Action | None:
        return (hook := self._theirs["__prestep__"]) and _bound(hook, self._ts)

    @property
    def post_step(self) -> Action | None:
        return (hook := self._theirs["__poststep__"]) and _bound(hook, self._ts)

    @property
    def has_monitors(self) -> bool:
        return bool(self._monitors)

    @property
    def indicator(self) -> Hook | None:
        return next(filter(None, (self._theirs[name] for name in INDICATORS)), None)

    def take_event(self) -> bool:
        """Whether a post-event function has run since this was last asked."""
        handled, self._event_handled = self._event_handled, False
        return handled

    def prime_events(self) -> None:
        """Have the next solve take the indicator's signs anew, which PETSc does only at step 0."""
        self._true_steps = self._ts.getStepNumber()
        self._ts.setStepNumber(0)

    def _monitor(self, ts: PETSc.TS, steps: int, time: float, state: PETSc.Vec) -> None:
        """PETSc comes back to a state after each step that was undone."""
        if (steps, time) != self._monitored:
            self._monitored = steps, time
            for hook in self._monitors:
                self._shield(_bound(hook, ts, steps, time, state))

    def _indicate(self, ts: PETSc.TS, time: float, state: PETSc.Vec, values: Array) -> None:
        if self._true_steps is not None:
            ts.setStepNumber(self._true_steps)
            self._true_steps = None
        if self.indicator and self._shield(_bound(self.indicator, ts, time, state, values)):
            self._indicated = values.copy()
        else:
            values[:] = self._indicated

    def _handle_event(self, ts: PETSc.TS, *arguments: Any) -> None:
        if hook := self._theirs[POST_EVENT]:
            self._event_handled = True
            self._shield(_bound(hook, ts, *arguments))
