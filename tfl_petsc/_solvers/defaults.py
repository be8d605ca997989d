"""The Krylov method and the preconditioner that a solver starts from."""

from __future__ import annotations

from .._support.options import SolverOptions
from .._support.petsc import PETSc
from .preconditioners import SinePC

GMRES_RESTART = 100
# These can stop on the residual itself rather than on its preconditioned image.
TRUE_RESIDUAL_KSPS = ("cg", "fcg", "gmres", "fgmres", "lgmres", "gcr", "bcgs", "bicg", "richardson", "chebyshev")
# These tolerate a preconditioner that is not exactly linear.
FLEXIBLE_KSPS = ("cg", "fcg", "fgmres", "gcr")
# Every other PC reads entries, or hands its Pmat to inner ones that may.
MATRIX_FREE_PCS = ("none", "jacobi", "python", "shell", "mat", "lmvm")


def needs_entries(options: SolverOptions, prefix: str = "") -> bool:
    """Whether the PC that the options name needs an assembled Pmat."""
    kind = options.get(f"{prefix}pc_type")
    if kind == "ksp":
        return needs_entries(options, f"{prefix}ksp_")
    if kind == "jacobi":
        return options.get(f"{prefix}pc_jacobi_type") in ("rowmax", "rowl1")
    return kind is not None and kind not in MATRIX_FREE_PCS


def set_default_solver(ksp: PETSc.KSP, options: SolverOptions, positive: bool) -> None:
    """Call before setFromOptions. The defaults suit whichever method the options name."""
    options.defaults["ksp_type"] = "cg" if positive else "fgmres"
    method = options.get("ksp_type")
    if method in TRUE_RESIDUAL_KSPS and "ksp_pc_side" not in options:
        options.defaults["ksp_norm_type"] = "unpreconditioned"
    if method in ("gmres", "fgmres"):
        options.defaults["ksp_gmres_restart"] = GMRES_RESTART
    ksp.getPC().setType("python")
    context = SinePC("single" if method in FLEXIBLE_KSPS else "double")
    context.by_default = True
    ksp.getPC().setPythonContext(context)
