"""One call of advance: its landings, its callback, and the chores between its steps."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterable
from time import monotonic
from typing import Any

import numpy as np
from mpi4py import MPI

from .._support.checks import real_number
from .clock import same_time
from .progress import ProgressBar
from .signals import HeldSignals
from .user_hooks import Action


def checked_times(times: Iterable[float] | None, start: float, end: float) -> list[float] | None:
    """In order, those within the run. Times that differ only by rounding become one."""
    if times is None:
        return None
    if not np.iterable(times):
        raise TypeError(f"times must be a sequence of times, got {times!r}")
    given = (real_number("times", time) for time in times)
    snapped = {next((edge for edge in (end, start) if same_time(time, edge)), time) for time in given}
    kept: list[float] = []
    for time in sorted(snapped):
        if (start <= time <= end or time == end) and not (kept and same_time(time, kept[-1])):
            kept.append(time)
    return kept


class Course:
    """Collective, as is every method but `stop`.

    Args:
        times: where to land, or None for nowhere but the end.
        report: the user's callback for a time, or None if it is not due there. None if there is no callback.
        save: writes the checkpoint, every `interval` seconds. None if there is none.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        span: tuple[float, float],
        times: list[float] | None,
        report: Callable[[float], Action | None] | None,
        save: Callable[[], Any] | None,
        interval: float,
        progress: bool | None,
    ) -> None:
        self._comm, (self.start, self.end) = comm, span
        self._times, self._report, self._save, self._interval = times, report, save, interval
        self._landings, self._marked = [*(times or ()), self.end], set(times or ())
        self._last_save, self._stopped = monotonic(), False
        self._bar = ProgressBar(*span, progress if comm.rank == 0 else False)
        self.signals = HeldSignals(comm, hold_sigterm=save is not None)

    def landing_after(self, time: float) -> float:
        """The next time to land on exactly."""
        index = bisect.bisect_right(self._landings, time)
        while index < len(self._landings) - 1 and same_time(self._landings[index], time):
            index += 1
        return self._landings[min(index, len(self._landings) - 1)]

    def starts_afresh(self, time: float) -> bool:
        """Whether the user has said that data jump here."""
        return self._report is None and time in self._marked

    def callback_at(self, time: float) -> Action | None:
        """The user's code to call, now that a step has ended here."""
        due = time in self._marked if self._times is not None else time != self.start
        return self._report(time) if due and self._report else None

    def stop(self) -> None:
        """One rank's call is enough."""
        self._stopped = True

    def goes_on(self, time: float) -> bool:
        """Do the chores between two steps, and say whether to take another."""
        self._bar.show(time)
        flags = np.array([self._stopped, monotonic() - self._last_save >= self._interval], np.intc)
        self._comm.Allreduce(MPI.IN_PLACE, flags, MPI.MAX)
        if flags[0] or time >= self.end or same_time(time, self.end):
            return False
        if self._save and flags[1]:
            self._save()
            self._last_save = monotonic()
        return not self.signals.pending()

    def close(self) -> None:
        self._bar.close()
