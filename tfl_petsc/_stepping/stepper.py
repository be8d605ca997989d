"""The time stepper that users hold."""

from __future__ import annotations

import os
import signal
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._grid.field import Field, filled_outside
from .._grid.values import Value, values_on
from .._support.checks import instance, non_negative_number, positive_number, real_number
from .._support.collective import failing_together, require_agreement
from .._support.errors import Terminated
from .._support.options import Parameters, SolverOptions
from .._support.petsc import PETSc, release_dropped
from .checkpoints import Snapshot, load_checkpoint, require_writable, save_checkpoint
from .integrator import Integrator
from .marching import March, reset_history, same_time
from .models import ReactionDiffusion
from .system import System
from .watch import Watch

Path = str | os.PathLike[str]


class TimeStepper:
    """Steps a model in time with a PETSc TS, from t = 0. Collective, as is every method.

    The default is adaptive fourth-order ARKIMEX, to a tolerance of 1e-6 (ts_rtol, ts_atol). It takes
    the reaction explicitly, so choose ts_type rosw if that is stiff.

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
        grid, count = model.grid, len(model.names)
        with failing_together(grid.comm):
            dt = None if dt is None else positive_number("dt", dt)
            options = SolverOptions(solver_parameters, options_prefix)
            values = _initial_values(initial, count)
        require_agreement(grid.comm, dt=dt)
        release_dropped(grid.comm)
        self._system = system = System(model)
        self._state = PETSc.Vec().createMPI(system.sizes, comm=grid.comm)
        self._set_state([values_on(grid, "initial", value) for value in values])
        self._integrator = Integrator(system, self._state, dt, options)
        self.ts = self._integrator.ts
        self._reported_time: float | None = None

    def _set_state(self, species: Iterable[Any]) -> None:
        system = self._system
        for part, values, transport in zip(system.write(self._state), species, system.transports, strict=True):
            part[...] = values if system.nodes.inside is None else np.where(system.nodes.inside, values, transport.far)

    @property
    def time(self) -> float:
        """The current time."""
        return float(self.ts.getTime())

    @property
    def fields(self) -> tuple[Field, ...]:
        """A copy of each species at the current time."""
        system, fields = self._system, []
        for values, transport in zip(system.read(self._state), system.transports, strict=True):
            field = Field(self.model.grid, system.nodes.new_vec(), transport.exterior_at(self.time))
            system.nodes.write(field.vec)[...] = values
            fields.append(filled_outside(field))
        return tuple(fields)

    def advance(
        self,
        t: float,
        callback: Callable[[TimeStepper], Any] | None = None,
        times: Iterable[float] | None = None,
        checkpoint: Path | None = None,
        checkpoint_interval: float = 600.0,
        progress: bool | None = None,
    ) -> tuple[Field, ...]:
        """Run to time `t` exactly, and return `fields`.

        Args:
            t: the time to reach, not before the current one.
            callback: called as `callback(stepper)`, on all ranks.
            times: when to call it; the run lands on each. Those outside this run are ignored, so one
                list serves a resumed run too. After every step by default.
            checkpoint: a file to `save` to: at intervals, on SIGTERM or Ctrl-C, and at the end.
            checkpoint_interval: that interval, in seconds of wall time.
            progress: whether rank 0 shows a bar. By default, only for long runs on a terminal.

        Raises:
            ConvergenceError: at a blow-up, a NaN or a failed solve. The last good state is kept.
            Terminated: on SIGTERM, after writing `checkpoint`.
        """
        comm, start = self.model.grid.comm, self.time
        with failing_together(comm):
            t = real_number(
                "t", t, f"at or after the current time, {start!r}", lambda v: v >= start or same_time(v, start)
            )
            interval = None if checkpoint is None else non_negative_number("checkpoint_interval", checkpoint_interval)
            stops = self._callback_times(callback, times, t)
            self._integrator.require_same_type()
        require_agreement(comm, t=t, times=stops, callback=callback is None, checkpoint=checkpoint)
        if checkpoint is not None:
            require_writable(comm, checkpoint)
        every_step = callback is not None and times is None
        with Watch(comm, start, t, interval, progress) as watch:
            march = March(self._integrator, lambda: watch.needs_attention(self.time) or every_step)
            for stop, reported in [*((time, True) for time in stops), (t, False)]:
                while not same_time(self.time, stop):
                    march.towards(stop)
                    if every_step or (reported and self.time == stop):
                        self._report(callback)
                    self._attend(watch, checkpoint)
                self.ts.setTime(stop)
                if reported:
                    self._report(callback)
            if checkpoint is not None:
                self.save(checkpoint)
        if t > start:
            self._integrator.options.warn_of_unread()
        return self.fields

    def _callback_times(self, callback: Any, times: Iterable[float] | None, end: float) -> list[float]:
        if not (callable(callback) or (callback is None and times is None)):
            raise TypeError(f"callback must be a function of the stepper, got {callback!r}")
        if times is not None and not np.iterable(times):
            raise TypeError(f"times must be a sequence of times, got {times!r}")
        given = (real_number("times", time) for time in (() if times is None else times))
        snapped = {next((edge for edge in (end, self.time) if same_time(time, edge)), time) for time in given}
        return sorted(time for time in snapped if self.time <= time <= end or time == end)

    def _report(self, callback: Any) -> None:
        """Once for each time, even if one run ends there and the next starts there."""
        if self._reported_time != self.time:
            self._reported_time = self.time
            with failing_together(self.model.grid.comm):
                callback(self)

    def _attend(self, watch: Watch, checkpoint: Path | None) -> None:
        if checkpoint is not None and (watch.checkpoint_due or watch.signal):
            self.save(checkpoint)
            watch.checkpoint_written()
        if watch.signal == signal.SIGINT:
            raise KeyboardInterrupt(f"stopped at t = {self.time:.6g}")
        if watch.signal:
            raise Terminated(f"SIGTERM: stopped at t = {self.time:.6g}, and saved to {checkpoint}")

    def save(self, path: Path) -> None:
        """Write a checkpoint, one HDF5 file. An earlier one at `path` stays whole until this one is."""
        ts, species = self.ts, [field.local.T.copy() for field in self.fields]
        snapshot = Snapshot(species, self.time, ts.getTimeStep(), ts.getStepNumber(), ts.getType())
        save_checkpoint(self._system, path, snapshot)

    def load(self, path: Path, check_model: bool = True) -> None:
        """Take the state, the time and the step size from a checkpoint, written on any number of ranks.

        Pass `check_model=False` to go on from it under other parameters.

        Raises:
            CheckpointError: if the file is damaged, or is of another grid or model. Nothing changes.
        """
        snapshot = load_checkpoint(self._system, path, check_model)
        self._set_state(snapshot.species)
        reset_history(self._integrator, snapshot.time, snapshot.steps)
        self.ts.setTimeStep(snapshot.dt)
        self._reported_time = snapshot.time


def _initial_values(initial: Any, count: int) -> tuple[Value, ...]:
    if count == 1:
        return initial if isinstance(initial, tuple) and len(initial) == 1 else (initial,)
    if not isinstance(initial, tuple | list) or len(initial) != count:
        raise ValueError(f"initial must be a tuple with one value for each of the {count} species")
    return tuple(initial)
