"""The time stepper that users hold."""

from __future__ import annotations

import os
import signal
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array
from .._grid.field import Field, filled_outside
from .._grid.values import Value, values_on
from .._solvers.oscillation import warn_of_oscillation
from .._support.checks import instance, non_negative_number, positive_number, real_number
from .._support.collective import failing_together, require_agreement
from .._support.errors import Terminated
from .._support.options import Parameters, SolverOptions
from .._support.petsc import release_dropped
from .._support.warning import warn
from .checkpoints import Snapshot, load_checkpoint, require_writable, save_checkpoint
from .clock import same_time
from .course import Course, checked_times
from .history import History
from .integrator import Integrator
from .marching import March
from .models import ReactionDiffusion, first_parameters
from .probes import reads_parameters
from .signals import HeldSignals
from .system import System
from .user_hooks import Action, call_on_all

Path = str | os.PathLike[str]


class TimeStepper:
    """Steps a model in time with a PETSc TS, from t = 0. Collective, as is every method but `stop`.

    The default is adaptive fourth-order ARKIMEX. It holds each step's error, at every node, to 1e-6 of
    the species' own size, in any units. It takes the reaction explicitly, so choose ts_type rosw if
    that is stiff. A ts_rtol or ts_atol that you give has PETSc's meaning.

    Args:
        model: the model.
        initial: a value as for `Grid.field`, or a tuple with one for each species.
        dt: the step of a fixed-step method, and the first step of an adaptive one.
        solver_parameters: PETSc options without their dash. The command line overrides them.
        options_prefix: the prefix of this stepper's options on the command line.

    Attributes:
        model: the model.
        ts: the PETSc TS. Its solution holds the species one after another on each rank.
    """

    def __init__(
        self,
        model: ReactionDiffusion,
        initial: Value | tuple[Value, ...],
        dt: float | None = None,
        solver_parameters: Parameters | None = None,
        options_prefix: str | None = None,
    ) -> None:
        self.model = instance("model", model, ReactionDiffusion)
        self._comm = comm = model.grid.comm
        with failing_together(comm):
            dt = None if dt is None else positive_number("dt", dt)
            options = SolverOptions(solver_parameters, options_prefix)
        require_agreement(comm, dt=dt)
        species = self._species("initial", initial)
        release_dropped(comm)
        self._system = system = System(model)
        state = system.new_vec()
        system.fill(state, species)
        self._integrator = Integrator(system, state, dt, options)
        self._history = History(self._integrator)
        self.ts = self._integrator.ts
        self._course: Course | None = None
        self._reported_time: float | None = None
        self._parameters = first_parameters(model)

    def _species(self, name: str, values: Value | tuple[Value, ...]) -> list[Array]:
        count = len(self.model.names)
        with failing_together(self._comm):
            if count == 1 and not (isinstance(values, tuple) and len(values) == 1):
                values = (values,)
            if not isinstance(values, tuple | list) or len(values) != count:
                raise ValueError(f"{name} must be a tuple with one value for each of the {count} species")
        # Copied, since a value may be a view of the state itself.
        return [np.array(values_on(self.model.grid, name, value), float) for value in values]

    @property
    def time(self) -> float:
        """The current time."""
        return float(self.ts.getTime())

    @property
    def fields(self) -> tuple[Field, ...]:
        """A copy of each species at the current time."""
        system, fields = self._system, []
        for values, transport in zip(system.read(self._integrator.state), system.transports, strict=True):
            field = Field(self.model.grid, system.nodes.work_vec(), transport.exterior_at(self.time))
            system.nodes.write(field.vec)[...] = values
            fields.append(filled_outside(field))
        return tuple(fields)

    def set_fields(self, values: Value | tuple[Value, ...]) -> None:
        """Replace the state, between runs or in a callback. `values` is as for `initial`.

        The time stays, and so does the exterior data, which is the model's.
        """
        self._history.set_state(self._species("values", values), find_features=self._course is None)

    def stop(self) -> None:
        """In a callback: make `advance` return at the current time. One rank's call is enough."""
        if self._course is not None:
            self._course.stop()

    def advance(
        self,
        t: float,
        callback: Callable[[TimeStepper], Any] | None = None,
        times: Iterable[float] | None = None,
        checkpoint: Path | None = None,
        checkpoint_interval: float = 600.0,
        progress: bool | None = None,
    ) -> tuple[Field, ...]:
        """Run to time `t` exactly, or to a `stop` or a terminating TS event, and return `fields`.

        Args:
            t: the time to reach, not before the current one.
            callback: called as `callback(stepper)`, on all ranks.
            times: when to call it; the run lands on each. Those outside this run are ignored, so one
                list serves a resumed run too. After every step by default. With no callback, these
                are times at which data jump, and the method starts afresh from each.
            checkpoint: a file to `save` to: at intervals, on SIGTERM or Ctrl-C, and at the end.
            checkpoint_interval: that interval, in seconds of wall time.
            progress: whether rank 0 shows a bar. By default, only for long runs on a terminal.

        Raises:
            ConvergenceError: at a blow-up, a NaN, a failed solve or collapsed steps. The last good state is kept.
            Terminated: on SIGTERM, after writing `checkpoint`.
        """
        comm, start = self._comm, self.time
        with failing_together(comm):
            if self._course is not None:
                raise RuntimeError("advance cannot be called from the same stepper's callback: use stop")
            t = real_number(
                "t", t, f"at or after the current time, {start!r}", lambda v: v >= start or same_time(v, start)
            )
            interval = 0.0 if checkpoint is None else non_negative_number("checkpoint_interval", checkpoint_interval)
            if not (callback is None or callable(callback)):
                raise TypeError(f"callback must be a function of the stepper, got {callback!r}")
            landings = checked_times(times, start, t)
            self._integrator.require_usable()
        path = None if checkpoint is None else os.fspath(checkpoint)
        require_agreement(comm, t=t, times=landings, callback=callback is None, checkpoint=path)
        report = None if callback is None else partial(self._report, callback)
        save = None if path is None else partial(self._write, path)
        course = Course(comm, (start, t), landings, report, save, interval, progress)
        try:
            self._course = course
            course.signals.holding(partial(self._run_and_save, course, path))
        finally:
            self._course = None
            course.close()
            self._answer(course.signals, path, ends_a_run=True)
        if self.time > start:
            self._integrator.options.warn_of_unread()
            for transport, values in zip(self._system.transports, self._history.state, strict=True):
                warn_of_oscillation(transport.assembly, values)
        return self.fields

    def _run_and_save(self, course: Course, path: str | None) -> None:
        if path is None:
            self._run(course)
            return
        require_writable(self._comm, path)
        try:
            self._run(course)
        except BaseException:
            if course.signals.pending():
                self._write(path)
            raise
        self._write(path)

    def _run(self, course: Course) -> None:
        history = self._history
        history.come_back()
        try:
            if same_time(self.time, course.end):
                self.ts.setTime(course.end)
                history.time = course.end
            if action := course.callback_at(history.time):
                with history.open_to_changes():
                    call_on_all(self._comm, action)
            if course.goes_on(history.time):
                self._check_parameters(course)
                history.diagnosis.before_run(history.time, history.state)
                March(history, course).run()
        finally:
            history.leave()

    def _check_parameters(self, course: Course) -> None:
        """A changed parameter that the model's functions never read would be recorded and have no effect."""
        now = self.model.parameters
        earlier = {name: value for name, value in self._parameters.items() if name in now and now[name] != value}
        self._parameters = {name: now.get(name, value) for name, value in first_parameters(self.model).items()}
        if self._comm.allreduce(not earlier) == 0:
            times = np.linspace(course.start, course.landing_after(course.start), 9)[1::2]
            if not reads_parameters(self._system, times, self._history.state, earlier):
                warn(
                    f"model.parameters has a new value for {', '.join(earlier)}, but the model's functions do not "
                    "seem to read it from there. Unless they get it in another way, the change has no effect."
                )

    def _report(self, callback: Callable[[TimeStepper], Any], time: float) -> Action | None:
        """Once for each time, even if one run ends there and the next starts there."""
        if self._reported_time == time:
            return None
        self._reported_time = time
        return partial(callback, self)

    def _answer(self, signals: HeldSignals, path: str | None, ends_a_run: bool) -> None:
        """Act on a signal that was held. With a handler of the program's own, only a run ends on SIGTERM."""
        number = signals.pending()
        if number == signal.SIGINT:
            raise KeyboardInterrupt(f"stopped at t = {self.time:.6g}")
        if number and (not signals.pass_on_sigterm() or ends_a_run):
            raise Terminated(f"SIGTERM: stopped at t = {self.time:.6g}, and saved to {path}")

    def save(self, path: Path) -> None:
        """Write a checkpoint, one HDF5 file. An earlier one at `path` stays whole until this one is.

        SIGTERM and Ctrl-C wait until it is written.
        """
        self._history.follow_model()
        signals = HeldSignals(self._comm, hold_sigterm=True)
        try:
            signals.holding(partial(self._write, path))
        finally:
            self._answer(signals, os.fspath(path), ends_a_run=False)

    def _write(self, path: Path) -> None:
        ts, nodes = self.ts, self._system.nodes
        species = [nodes.read(field.vec).copy() for field in self.fields]
        control = self._history.scales.record()
        snapshot = Snapshot(species, self.time, ts.getTimeStep(), ts.getStepNumber(), ts.getType(), control)
        save_checkpoint(self._system, path, snapshot)

    def load(self, path: Path, check_model: bool = True) -> None:
        """Take the state, the time and an adaptive step size from a checkpoint, written on any number of ranks.

        Pass `check_model=False` to go on from it under other parameters.

        Raises:
            CheckpointError: if the file is damaged, or is of another grid or model. Nothing changes.
        """
        self._history.follow_model()
        stored = load_checkpoint(self._system, path, check_model)
        self._history.resume(stored.species, stored.time, stored.dt, stored.steps, stored.control)
        self._reported_time = stored.time
