"""What PETSc's own clean-up misses: objects inside Python contexts, and those on a communicator that was freed.

Dropped objects wait in a queue on PETSc's own copy of their communicator, which outlasts the original.
"""

from __future__ import annotations

import itertools
from functools import cache, partial
from operator import attrgetter

from mpi4py import MPI

from .petsc import WORLD_COPY, PETSc, orphans, queues_garbage, release_dropped

# A solver holds a context, which holds solvers and matrices: each level takes one clean-up.
NESTING = 3

# PETSc's copies of communicators, while they last, in the order of first use.
_copies: dict[int, MPI.Intracomm] = {}
_numbers = itertools.count()


def release_within(comm: MPI.Comm) -> None:
    """Collective. `release_dropped` for every communicator that has no other ranks, even if its owner has freed it."""
    for number, copy in list(_copies.items()):
        if _is_within(copy, comm):
            for _ in range(NESTING):
                if number in _copies:
                    release_dropped(copy)


def _is_within(part: MPI.Comm, whole: MPI.Comm) -> bool:
    groups = [part.Get_group(), whole.Get_group()]
    groups.append(MPI.Group.Difference(*groups))
    within = groups[-1].size == 0
    for group in groups:
        if group != MPI.GROUP_EMPTY:
            group.Free()
    return within


@cache
def _keyval() -> int:
    def forget(comm: MPI.Comm, keyval: int, number: int) -> None:
        del _copies[number]

    return MPI.Comm.Create_keyval(delete_fn=forget)


def remember_communicator(owner: PETSc.Object) -> None:
    """Collective. Lets `release_within` find the queue that `owner` will join."""
    copy = owner.getComm().tompi4py()
    if queues_garbage(copy) and copy != WORLD_COPY and copy.Get_attr(_keyval()) is None:
        number = next(_numbers)
        _copies[number] = copy
        copy.Set_attr(_keyval(), number)


class _Keeper:
    def __init__(self, context: object) -> None:
        self.hand_over = partial(orphans.append, context)

    # It runs no Python code, inside which a signal handler's exception would be raised and lost.
    __del__ = property(attrgetter("hand_over"))


def outlive(owner: PETSc.Object, context: object, role: str = "context") -> None:
    """Collective. Call it for each Python object that `owner` holds, and that holds PETSc objects itself.

    PETSc loses whatever is queued during a clean-up. So the context is kept until that has ended.
    """
    if queues_garbage(owner.getComm().tompi4py()):
        remember_communicator(owner)
        owner.setAttr(f"tfl_petsc {role}", _Keeper(context))
