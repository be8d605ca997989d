"""Moving an array from one set of boxes to another, by MPI_Alltoallw on subarray types."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import dtlib
from numpy.typing import DTypeLike

from .._arrays import Array
from .layout import Box, box_shape, box_slices, overlap


def _free(datatypes: list[MPI.Datatype]) -> None:
    if not MPI.Is_finalized():
        for datatype in datatypes:
            datatype.Free()


class Messages:
    """The parts of one rank's box that lie in the other ranks' boxes. Its datatypes last as long as it does."""

    def __init__(self, own: Box, others: list[Box], rank: int, dtype: np.dtype[Any]) -> None:
        element = dtlib.from_numpy_dtype(dtype)
        created = [element]
        self.counts = [0] * len(others)
        self.types = [MPI.BYTE] * len(others)
        for peer, other in enumerate(others):
            shared = overlap(own, other)
            if peer != rank and all(shared):
                starts = [part.start for part in box_slices(shared, own)]
                created.append(element.Create_subarray(box_shape(own), box_shape(shared), starts).Commit())
                self.counts[peer], self.types[peer] = 1, created[-1]
        # Freeing a datatype is local, so it is safe whenever the collector runs.
        weakref.finalize(self, _free, created)

    def of(self, array: Array) -> tuple[Array, tuple[list[int], list[int]], list[MPI.Datatype]]:
        return array, (self.counts, [0] * len(self.counts)), self.types


class Redistribution:
    """Each rank holds the box `source` and wants the box `target`. Creating one is collective."""

    def __init__(self, comm: MPI.Intracomm, source: Box, target: Box, dtype: DTypeLike) -> None:
        self.comm, self.source, self.target = comm, source, target
        sources, targets = (list(boxes) for boxes in zip(*comm.allgather((source, target)), strict=True))
        self.sent = Messages(source, targets, comm.rank, np.dtype(dtype))
        self.received = Messages(target, sources, comm.rank, np.dtype(dtype))
        self.communicates = comm.allreduce(any(self.sent.counts), MPI.LOR)
        self.kept = overlap(source, target)

    def send(self, source: Array, target: Array) -> None:
        """Move only what changes rank."""
        if self.communicates:
            self.comm.Alltoallw(self.sent.of(source), self.received.of(target))

    def send_back(self, target: Array, source: Array) -> None:
        if self.communicates:
            self.comm.Alltoallw(self.received.of(target), self.sent.of(source))

    def forward(self, source: Array, target: Array) -> None:
        self.send(source, target)
        target[box_slices(self.kept, self.target)] = source[box_slices(self.kept, self.source)]

    def backward(self, target: Array, source: Array) -> None:
        self.send_back(target, source)
        source[box_slices(self.kept, self.source)] = target[box_slices(self.kept, self.target)]


def redistributed(comm: MPI.Intracomm, block: Array, source: Box, target: Box) -> Array:
    """The values on `target`, with zeros where no rank has any. May be `block` itself."""
    plan = Redistribution(comm, source, target, block.dtype)
    if source == target and not plan.communicates:
        return block
    result = np.zeros(box_shape(target), block.dtype)
    plan.forward(np.ascontiguousarray(block), result)
    return result


class Transposition:
    """Carries spectra from ranks that hold all modes of some lines to ranks that hold some modes.

    The producer writes to `pieces`. Its own share is a view of `received`, and is never copied.
    """

    def __init__(self, comm: MPI.Intracomm, produced: Box, consumed: Box, dtype: DTypeLike) -> None:
        self.plan = Redistribution(comm, produced, consumed, dtype)
        self.received = np.zeros(box_shape(consumed), dtype)
        # The rows of the own share are never touched, so they take no memory.
        self.outbox = np.empty(box_shape(produced) if self.plan.communicates else 0, dtype)
        own, modes = consumed[0], len(produced[0])
        self.pieces: list[tuple[slice, Array]] = []
        if all(self.plan.kept):
            self.pieces.append((slice(own.start, own.stop), self.received[box_slices(self.plan.kept, consumed)]))
        for rows in (slice(0, own.start), slice(own.stop, modes)):
            if rows.start < rows.stop and all(produced):
                self.pieces.append((rows, self.outbox[rows]))

    def forward(self) -> None:
        self.plan.send(self.outbox, self.received)

    def backward(self) -> None:
        self.plan.send_back(self.received, self.outbox)
