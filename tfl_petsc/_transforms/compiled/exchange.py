"""Buffers that sweeps write and read in place, and that travel between ranks as contiguous messages."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from ..._arrays import Array
from .sweeps import aligned

Shapes = Mapping[int, tuple[int, ...]]


class _Buffer:
    def __init__(self, comm: MPI.Intracomm, shapes: Shapes, dtype: np.dtype[Any]) -> None:
        sizes = [math.prod(shapes[rank]) if rank in shapes else 0 for rank in range(comm.size)]
        starts = [0, *itertools.accumulate(sizes)]
        flat = aligned((starts.pop(),), dtype)
        self.pieces = {rank: flat[starts[rank] :][: sizes[rank]].reshape(shape) for rank, shape in shapes.items()}
        sizes[comm.rank] = 0
        self.message = flat, (sizes, starts)


class Exchange:
    """`outgoing` has an array for each rank in `sent`, and `incoming` for each in `received`, in that order.

    A rank's share for itself is one array in both, and is never copied.
    """

    def __init__(self, comm: MPI.Intracomm, sent: Shapes, received: Shapes, dtype: np.dtype[Any]) -> None:
        # Every rank has as many partners, so all agree on this.
        self._comm = comm if len(sent) > 1 else None
        self._inbox = _Buffer(comm, received, dtype)
        self._outbox = _Buffer(comm, {rank: shape for rank, shape in sent.items() if rank != comm.rank}, dtype)
        self.incoming: list[Array] = list(self._inbox.pieces.values())
        self.outgoing: list[Array] = [
            (self._inbox if rank == comm.rank else self._outbox).pieces[rank] for rank in sent
        ]

    def forward(self) -> None:
        if self._comm:
            self._comm.Alltoallv(self._outbox.message, self._inbox.message)

    def backward(self) -> None:
        if self._comm:
            self._comm.Alltoallv(self._inbox.message, self._outbox.message)
