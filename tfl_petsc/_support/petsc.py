"""Starts PETSc with the command line, which `from petsc4py import PETSc` alone would drop."""

from __future__ import annotations

import atexit
import ctypes
import gc
import sys
import warnings
from typing import cast

import numpy as np
import petsc4py

from .mpi_libraries import require_one_mpi

if "petsc4py.PETSc" not in sys.modules:
    # Firedrake would warn that the command line is lost, but it is passed on just below.
    warnings.filterwarnings("ignore", "Calling petsctools.init but PETSc has already been initialised")
# Does nothing if the user or Firedrake has started PETSc already.
petsc4py.init([sys.argv[0].lstrip("-"), *sys.argv[1:]] if sys.argv else None)
require_one_mpi()

from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc as PETSc  # noqa: E402

from .command_line import accept_program_flags  # noqa: E402

# PETSc frees its copy of a communicator with the last object on it. The collector may get there on one
# rank only, and the next clean-up, at exit if not before, would then hang. So one reference is never dropped.
_world = PETSc.COMM_WORLD.duplicate()
ctypes.pythonapi.Py_IncRef(ctypes.py_object(_world))
WORLD_COPY = _world.tompi4py()

accept_program_flags()


def _keep_objects_past_exit() -> None:
    """Older releases destroy what is left after Python has gone, and crash on a Python context."""
    for item in gc.get_objects():
        if issubclass(type(item), PETSc.Object) and not isinstance(item, PETSc.Viewer):
            item.incRef()


IS_OLDER_RELEASE = PETSc.Sys.getVersion() < (3, 22)
if IS_OLDER_RELEASE:
    atexit.register(_keep_objects_past_exit)


def require_real_double() -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise RuntimeError(
            f"tfl_petsc needs a real, double-precision PETSc, but this build has {np.dtype(PETSc.ScalarType)} "
            "scalars. Configure PETSc with --with-scalar-type=real --with-precision=double."
        )


def as_communicator(comm: object) -> MPI.Intracomm:
    if comm is None:
        comm = PETSc.COMM_WORLD
    if isinstance(comm, PETSc.Comm):
        comm = comm.tompi4py()
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise TypeError(f"comm must be an mpi4py or PETSc communicator, got {comm!r}")
    return comm


def same_ranks(first: MPI.Comm, second: MPI.Comm) -> bool:
    return MPI.Comm.Compare(first, second) in (MPI.IDENT, MPI.CONGRUENT)


def queues_garbage(comm: MPI.Comm) -> bool:
    """In parallel, or in an older release, petsc4py only queues the objects that Python drops."""
    return comm.size > 1 or IS_OLDER_RELEASE


# Python contexts whose PETSc object has gone: see `garbage.outlive`.
orphans: list[object] = []


def release_dropped(comm: MPI.Comm) -> None:
    """Collective. Destroys what every rank has dropped on this communicator."""
    if queues_garbage(comm):
        PETSc.garbage_cleanup(comm)  # type: ignore[arg-type]
        orphans.clear()


def norm_of(item: PETSc.Vec | PETSc.Mat, kind: int | None = None) -> float:
    """Collective. petsc4py's own is typed as perhaps a pair."""
    return cast(float, item.norm(kind))  # type: ignore[arg-type]


def reason_name(reasons: type, code: int) -> str:
    """The name of a converged reason; where there are aliases, the fullest."""
    return max(
        (name for name, value in vars(reasons).items() if name.isupper() and value == code), key=len, default=str(code)
    )
