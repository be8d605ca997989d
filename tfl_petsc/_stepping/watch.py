"""What goes on around a long run: signals, the checkpoint clock and the progress bar."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from tqdm import tqdm

LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun", "srun")
SECONDS_BEFORE_THE_BAR = 2.0


def _on_a_terminal() -> bool:
    """A launcher stands between its ranks and the terminal, so it is the launcher's stream that counts."""
    process = Path("/proc", str(os.getppid()))
    with contextlib.suppress(OSError):
        if (process / "comm").read_text().startswith(LAUNCHERS):
            return os.readlink(process / "fd" / "2").startswith(("/dev/pts/", "/dev/tty"))
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Watch:
    """A context manager. Signals only set a flag, so that all ranks stop after the same step."""

    def __init__(self, comm: MPI.Comm, start: float, end: float, interval: float | None, progress: bool | None) -> None:
        self.comm, self.start, self.interval = comm, start, interval
        self.signal = 0
        self.checkpoint_due = False
        self._received = 0
        self._last_checkpoint = time.monotonic()
        self._handlers: dict[int, Any] = {}
        self._bar = None
        if comm.rank == 0 and end > start and (_on_a_terminal() if progress is None else progress):
            layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
            self._bar = tqdm(
                total=end - start, bar_format=layout, delay=0 if progress else SECONDS_BEFORE_THE_BAR, leave=False
            )

    def __enter__(self) -> Watch:
        if threading.current_thread() is threading.main_thread():
            wanted = [signal.SIGTERM] if self.interval is not None else []
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                wanted.append(signal.SIGINT)
            self._handlers = {number: signal.signal(number, self._receive) for number in wanted}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self._bar is not None:
            self._bar.close()

    def _receive(self, number: int, frame: object) -> None:
        if number == self._received == signal.SIGINT and self.comm.size == 1:
            raise KeyboardInterrupt
        self._received = number

    def needs_attention(self, now: float) -> bool:
        """Collective."""
        if self._bar is not None:
            self._bar.set_description_str(f"t = {now:.4g}", refresh=False)
            self._bar.update(min(now - self.start, self._bar.total) - self._bar.n)
        overdue = self.interval is not None and time.monotonic() - self._last_checkpoint >= self.interval
        flags = np.array([self._received, overdue])
        self.comm.Allreduce(MPI.IN_PLACE, flags, MPI.MAX)
        self.signal, self.checkpoint_due = int(flags[0]), bool(flags[1])
        return bool(flags.any())

    def checkpoint_written(self) -> None:
        self._last_checkpoint, self.checkpoint_due = time.monotonic(), False
