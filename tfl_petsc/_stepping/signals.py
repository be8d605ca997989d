"""Holding back Ctrl-C and SIGTERM until all ranks can stop at the same point."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

SIGNALS = (signal.SIGTERM, signal.SIGINT)


class HeldSignals:
    """Notes signals while `holding`. A handler of the user's own for Ctrl-C is left in place."""

    def __init__(self, comm: MPI.Comm, hold_sigterm: bool) -> None:
        self._comm = comm
        self._received: set[int] = set()
        self._handlers: dict[int, Any] = {}
        if threading.current_thread() is threading.main_thread():
            wanted = [signal.SIGTERM] if hold_sigterm else []
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                wanted.append(signal.SIGINT)
            self._handlers = {number: signal.getsignal(number) for number in wanted}

    def holding(self, work: Callable[[], None]) -> None:
        """Look at `pending` afterwards: the handlers are back by then, so no signal falls in between."""
        try:
            try:
                for number in self._handlers:
                    signal.signal(number, self._receive)
                work()
            finally:
                self._restore()
        finally:
            # An exception from some other signal's handler may have cut the first try short.
            self._restore()

    def _restore(self) -> None:
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._receive:
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _receive(self, number: int, frame: object) -> None:
        # A second Ctrl-C does not wait, unless that would leave other ranks waiting.
        if number == signal.SIGINT and number in self._received and self._comm.size == 1:
            raise KeyboardInterrupt
        self._received.add(number)

    def pending(self) -> int:
        """Collective. A signal that any rank has had, SIGTERM before Ctrl-C, or 0."""
        flags = np.array([number in self._received for number in SIGNALS], np.intc)
        self._comm.Allreduce(MPI.IN_PLACE, flags, MPI.MAX)
        return next((number for number, flag in zip(SIGNALS, flags, strict=True) if flag), 0)

    def pass_on_sigterm(self) -> bool:
        """Call the handler that the program had for it, and say whether it had one."""
        handler = self._handlers.get(signal.SIGTERM)
        if callable(handler):
            handler(signal.SIGTERM, None)
        return callable(handler) or handler == signal.SIG_IGN
