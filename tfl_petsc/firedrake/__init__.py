"""Fields as Firedrake Functions, and operators as terms of UFL forms. The only part that needs Firedrake."""

# First, so that a missing Firedrake is reported with its remedy.
from . import _start  # noqa: F401

# isort: split
from ._bridge import dirichlet_bc, from_function, function_space, to_function
from ._covering import covering_grid
from ._preconditioner import FormPC, solver_parameters
from ._series import VTKSeries
from ._ufl_operator import UFLOperator

__all__ = [
    "FormPC",
    "UFLOperator",
    "VTKSeries",
    "covering_grid",
    "dirichlet_bc",
    "from_function",
    "function_space",
    "solver_parameters",
    "to_function",
]
