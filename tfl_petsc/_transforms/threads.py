"""Threads within a rank. The transforms and NumPy release the GIL while they work."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

from mpi4py import MPI

Worker = TypeVar("Worker")
Task = TypeVar("Task")


def _usable_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def thread_count(comm: MPI.Intracomm) -> int:
    """TFL_PETSC_THREADS (default 1), capped at this rank's share of its cores. Collective."""
    settings = comm.allgather(os.environ.get("TFL_PETSC_THREADS") or "1")
    for setting in settings:
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"TFL_PETSC_THREADS must be a positive integer, got {setting!r}")
    if all(int(setting) == 1 for setting in settings):
        return 1
    cores = _usable_cores()
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    assert isinstance(node, MPI.Intracomm)
    rivals = sum(bool(cores & theirs) for theirs in node.allgather(cores))
    # Ranks outside a sub-communicator cannot be asked, so any of them may share these cores.
    launched_here = os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") or os.environ.get("MPI_LOCALNRANKS")
    rivals += max(0, int(launched_here or node.size + MPI.COMM_WORLD.size - comm.size) - node.size)
    node.Free()
    return max(1, min(int(settings[comm.rank]), len(cores) // rivals))


@cache
def _helpers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix="tfl_petsc")


def share_out(work: Callable[[Worker, Iterable[Task]], None], workers: Sequence[Worker], tasks: Sequence[Task]) -> None:
    """Each worker takes the next task when it is free. The calling thread is the first worker."""
    count = min(len(workers), len(tasks))
    if count <= 1:
        work(workers[0], tasks)
        return
    remaining = iter(tasks)
    others = [_helpers(len(workers) - 1).submit(work, worker, remaining) for worker in workers[1:count]]
    try:
        work(workers[0], remaining)
    finally:
        wait(others)
    for other in others:
        other.result()
