"""Memory that all the ranks of one Linux machine can read and write.

MPI's shared windows must be freed collectively, which no destructor may do. This memory has no name
in any file system, and goes when the last rank lets go of it, or dies.
"""

from __future__ import annotations

import contextlib
import ctypes
import mmap
import os
import weakref
from ctypes import c_int, c_long, c_size_t, c_void_p

import numpy as np
from mpi4py import MPI

from ..._arrays import Array


def shared_bytes(comm: MPI.Intracomm, size: int) -> Array | None:
    """Collective. Zeroed and aligned. None on all ranks if one cannot reach it, or has TFL_PETSC_SHARED_MEMORY=0."""
    allowed = os.environ.get("TFL_PETSC_SHARED_MEMORY") != "0" and hasattr(os, "memfd_create")
    with contextlib.ExitStack() as files:
        offer = memory = None
        if allowed and comm.rank == 0:
            with contextlib.suppress(OSError):
                name = f"tfl_petsc-{os.urandom(16).hex()}"
                descriptor = os.memfd_create(name)
                files.callback(os.close, descriptor)
                os.ftruncate(descriptor, size)
                offer = f"/proc/{os.getpid()}/fd/{descriptor}", name
        offer = comm.bcast(offer)
        with contextlib.suppress(OSError):
            # On another machine the path is missing, or is of some other file.
            if allowed and offer and offer[1] in os.readlink(offer[0]):
                memory = _mapped(files.enter_context(open(offer[0], "r+b", buffering=0)).fileno(), size)
        return memory if comm.allreduce(memory is not None, MPI.LAND) else None


def _mapped(descriptor: int, size: int) -> Array:
    """Python's own mmap would keep a file open for each plan."""
    libc = ctypes.CDLL(None, use_errno=True)
    libc.mmap.argtypes, libc.mmap.restype = [c_void_p, c_size_t, c_int, c_int, c_int, c_long], c_void_p
    libc.munmap.argtypes = [c_void_p, c_size_t]
    address = libc.mmap(None, size, mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED, descriptor, 0)
    if address == c_void_p(-1).value:
        raise OSError(ctypes.get_errno(), "mmap failed")
    buffer = (ctypes.c_char * size).from_address(address)
    weakref.finalize(buffer, libc.munmap, address, size).atexit = False
    return np.frombuffer(memoryview(buffer), np.uint8)
