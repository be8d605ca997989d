"""Refusing work that cannot fit, before anything is allocated."""

from __future__ import annotations

import contextlib
import os
import resource
from pathlib import Path

from mpi4py import MPI

from .collective import failing_together

CONTROL_GROUP_LIMITS = ("memory.max", "memory/memory.limit_in_bytes")
# Smaller requests always fit, and skip the communication.
NEGLIGIBLE_BYTES = 2**24


class TooLarge(MemoryError, ValueError):
    """The memory would run out because of an argument, so it may be caught as either."""


def _node_memory() -> int:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    groups = [Path()]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            groups += [own, *own.parents]
    for group in set(groups):
        for name in map(Path, CONTROL_GROUP_LIMITS):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int(Path("/sys/fs/cgroup", name.parent, group, name.name).read_text()))
    return min(limits)


def require_memory(comm: MPI.Intracomm, total_bytes: float, what: str, remedy: str) -> None:
    """Collective. `total_bytes` is taken as shared evenly among the ranks."""
    if total_bytes < NEGLIGIBLE_BYTES:
        return
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    available = float(_node_memory() / node.size)
    node.Free()
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        available = min(available, address_space)
    with failing_together(comm):
        if total_bytes / comm.size > available:
            raise TooLarge(
                f"{what} needs about {total_bytes / comm.size / 2**30:.3g} GiB of memory on each rank, "
                f"and there are {available / 2**30:.3g} GiB. {remedy}"
            )
