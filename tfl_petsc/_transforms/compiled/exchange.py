"""Buffers that sweeps write and read in place, and their way from rank to rank."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from ..._arrays import Array
from ..layout import Box
from ..redistribution import Messages
from .shared_memory import shared_bytes
from .sweeps import aligned

Shapes = Mapping[int, tuple[int, ...]]


class _Buffer:
    """An array for each rank in `shapes`, one after another."""

    def __init__(self, comm: MPI.Intracomm, shapes: Shapes) -> None:
        self._shapes, self._rank = shapes, comm.rank
        sizes = [math.prod(shapes[rank]) if rank in shapes else 0 for rank in range(comm.size)]
        *self.starts, self.size = itertools.accumulate(sizes, initial=0)

    def pieces(self, flat: Array) -> dict[int, Array]:
        return {rank: _piece(flat, self.starts[rank], shape) for rank, shape in self._shapes.items()}

    def messages(self, dtype: np.dtype[Any]) -> Messages:
        """For Alltoallw, which unlike Alltoallv sends nothing to ranks that are no partners."""
        boxes: list[Box] = [(range(*ends),) for ends in itertools.pairwise((*self.starts, self.size))]
        return Messages((range(self.size),), boxes, self._rank, dtype)


def _piece(flat: Array, start: int, shape: tuple[int, ...]) -> Array:
    return flat[start : start + math.prod(shape)].reshape(shape)


class Exchange:
    """Collective. `outgoing` has an array for each rank in `sent`, and `incoming` for each in `received`, in order.

    On one machine each outgoing array is the other rank's incoming one, and nothing is copied. Between machines
    that holds only for a rank's own share, and the others travel as contiguous messages.
    """

    def __init__(self, comm: MPI.Intracomm, sent: Shapes, received: Shapes, dtype: np.dtype[Any]) -> None:
        # Every rank has as many partners, so all agree on this.
        self._comm = comm if len(sent) > 1 else None
        self._messages: tuple[Any, ...] = ()
        inbox = _Buffer(comm, received)
        firsts = list(itertools.accumulate(comm.allgather(inbox.size), initial=0)) if self._comm else []
        shared = shared_bytes(comm, firsts[-1] * dtype.itemsize) if self._comm else None
        if shared is not None:
            everything, starts = shared.view(dtype), comm.alltoall(inbox.starts)
            own = everything[firsts[comm.rank] : firsts[comm.rank + 1]]
            # Whoever touches a page first has it in its own memory bank.
            own[...] = 0
            comm.Barrier()
            self.incoming = list(inbox.pieces(own).values())
            self.outgoing = [_piece(everything, firsts[rank] + starts[rank], shape) for rank, shape in sent.items()]
            return
        outbox = _Buffer(comm, {rank: shape for rank, shape in sent.items() if rank != comm.rank})
        outward, inward = aligned((outbox.size,), dtype), aligned((inbox.size,), dtype)
        incoming, outgoing = inbox.pieces(inward), outbox.pieces(outward)
        self.incoming = list(incoming.values())
        self.outgoing = [incoming[rank] if rank == comm.rank else outgoing[rank] for rank in sent]
        if self._comm:
            self._parts = outbox.messages(dtype), inbox.messages(dtype)
            self._messages = self._parts[0].of(outward), self._parts[1].of(inward)

    def forward(self) -> None:
        self._move(self._messages)

    def backward(self) -> None:
        self._move(self._messages[::-1])

    def discard(self) -> None:
        """In place of `backward`: no rank may write again until all have read."""
        self._move(())

    def _move(self, messages: tuple[Any, ...]) -> None:
        if self._comm and messages:
            self._comm.Alltoallw(*messages)
        elif self._comm:
            self._comm.Barrier()
