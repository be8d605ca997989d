"""The tempered fractional Laplacian for PETSc, applied by FFT inside a matrix-free Mat."""

# First, so that PETSc starts with the command line before anything else can start it without.
from ._support import petsc as _petsc  # noqa: F401

# isort: split
from ._grid.exterior import Exterior
from ._grid.field import Field
from ._grid.grid import Grid
from ._operators.laplacian import TemperedLaplacian
from ._operators.local import Advection, Diffusion, Reaction
from ._operators.operator import Operator
from ._solvers.linear import LinearSolver, solve
from ._solvers.preconditioners import CirculantPC, SinePC
from ._stepping.models import AllenCahn, GrayScott, ReactionDiffusion
from ._stepping.stepper import TimeStepper
from ._support.errors import CheckpointError, ConvergenceError, Terminated

__version__ = "0.2.0"

__all__ = [
    "Advection",
    "AllenCahn",
    "CheckpointError",
    "CirculantPC",
    "ConvergenceError",
    "Diffusion",
    "Exterior",
    "Field",
    "GrayScott",
    "Grid",
    "LinearSolver",
    "Operator",
    "Reaction",
    "ReactionDiffusion",
    "SinePC",
    "TemperedLaplacian",
    "Terminated",
    "TimeStepper",
    "solve",
]
