"""Finding out that mpi4py and PETSc are on different MPI libraries, before that crashes the process."""

from __future__ import annotations

import contextlib
import ctypes
import re
from importlib.util import find_spec
from pathlib import Path


def require_one_mpi() -> None:
    """Call with PETSc loaded. It loads mpi4py's libraries too, but runs none of its code. Linux only."""
    libraries: set[str] = set()
    with contextlib.suppress(OSError, ValueError):
        if (spec := find_spec("mpi4py.MPI")) and spec.origin:
            ctypes.CDLL(spec.origin)
        maps = Path("/proc/self/maps").read_text()
        libraries = set(re.findall(r"/\S*/libmpi(?:ch)?\.so[.\d]*$", maps, re.MULTILINE))
    if len(libraries) > 1:
        raise ImportError(
            f"mpi4py and PETSc use different MPI libraries: {', '.join(sorted(libraries))}. Rebuild mpi4py with "
            "PETSc's compiler: MPICC=/path/to/mpicc pip install --force-reinstall --no-binary mpi4py mpi4py"
        )
