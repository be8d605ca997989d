"""Turning what goes wrong on one rank into the same error on all."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI


def first_rank(comm: MPI.Comm, flag: bool) -> int | None:
    """The lowest rank on which `flag` is set."""
    lowest = np.array(comm.rank if flag else comm.size)
    comm.Allreduce(MPI.IN_PLACE, lowest, MPI.MIN)
    return int(lowest) if lowest < comm.size else None


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def raise_on_all(comm: MPI.Comm, error: BaseException | None) -> None:
    """If any rank has an error, raise it everywhere."""
    culprit = first_rank(comm, error is not None)
    if culprit is None:
        return
    shared = comm.bcast(_portable(error) if error is not None else None, culprit)
    if error is not None:
        raise error
    shared.add_note(f"(raised on rank {culprit})")
    raise shared


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Wrap work that may fail on some ranks only. The body must not communicate."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    raise_on_all(comm, error)


def require_agreement(comm: MPI.Comm, **arguments: object) -> None:
    """Refuse arguments that differ between ranks: each would compute part of another problem."""
    on_root = comm.bcast(arguments)
    with failing_together(comm):
        for name, value in arguments.items():
            if value != on_root[name]:
                raise ValueError(
                    f"{name} must be the same on every rank, got {on_root[name]!r} on rank 0 "
                    f"and {value!r} on rank {comm.rank}"
                )
