"""python -m tfl_petsc: report on this installation, and check it on a small problem."""

from __future__ import annotations

import math
import os
import platform
import sys
from importlib import metadata

import mpi4py
import numpy as np
import scipy
from mpi4py import MPI

from . import Grid, TemperedLaplacian, __version__, solve
from ._grid.nodes import nodes_of
from ._operators.convolution import toeplitz_plan
from ._support.petsc import PETSc, require_real_double
from ._transforms.compiled.library import why_missing
from ._transforms.paths import choice, fft_library
from ._transforms.threads import thread_count

LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
EXTRAS = ("pyfftw", "h5py", "matplotlib", "slepc4py", "firedrake")
ALLOWED_ERROR = 1e-3


def _broken_set_ups() -> list[str]:
    problems = []
    started = max(int(os.environ.get(name) or 1) for name in LAUNCHER_SIZES)
    if started > PETSc.COMM_WORLD.size:
        problems.append(
            f"mpiexec started {started} separate copies, each of which sees {PETSc.COMM_WORLD.size} rank. "
            "It belongs to another MPI than PETSc's: use the mpiexec that lies beside PETSc's mpicc."
        )
    try:
        require_real_double()
        choice()
    except (RuntimeError, ValueError, ImportError) as error:
        problems.append(str(error))
    return problems


def _installed(name: str) -> str:
    try:
        return f"{name} {metadata.version(name)}"
    except metadata.PackageNotFoundError:
        return f"{name} absent"


def _transforms(grid: Grid) -> str:
    path = toeplitz_plan(nodes_of(grid), (math.inf,) * grid.dim).path
    if path.startswith("compiled"):
        return f"{path} ({fft_library()} where that is faster)"
    return path if choice() else f"{path} (the compiled one is faster, but {why_missing() or 'some rank lacks it'})"


def main() -> int:
    if problems := _broken_set_ups():
        print(*(f"PROBLEM: {problem}" for problem in problems), sep="\n")
        return 1
    grid = Grid([(-1, 1), (-1, 1)], 64, domain=lambda x, y: x**2 + y**2 - 1)
    centre = solve(TemperedLaplacian(grid, alpha=1, boundary_correction=True), 1.0).norm("max")
    right = abs(centre - 2 / math.pi) < ALLOWED_ERROR
    mpi_name, mpi_version = MPI.get_vendor()
    lines = [
        f"tfl_petsc {__version__}, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}",
        f"PETSc {'.'.join(map(str, PETSc.Sys.getVersion()))} with {np.iinfo(PETSc.IntType).bits}-bit indices, "
        f"mpi4py {mpi4py.__version__}, {mpi_name} {'.'.join(map(str, mpi_version))}",
        "extras: " + ", ".join(map(_installed, EXTRAS)),
        f"FFT back end: {_transforms(grid)}; {grid.comm.size} rank(s), {thread_count(grid.comm)} thread(s) each",
        f"L u = 1 on the unit disc, alpha = 1: u(0) = {centre:.5f}, "
        f"exactly {2 / math.pi:.5f}: {'OK' if right else 'WRONG'}",
    ]
    if grid.comm.rank == 0:
        print(*lines, sep="\n")
    return 0 if right else 1


if __name__ == "__main__":
    sys.exit(main())
