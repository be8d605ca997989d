"""The Krylov method and the preconditioner that a solver starts from."""

from __future__ import annotations

from typing import Any

from .._support.options import SolverOptions
from .preconditioners import SinePC

GMRES_RESTART = 100
# These can stop on the residual itself rather than on its preconditioned image.
TRUE_RESIDUAL_KSPS = ("cg", "fcg", "gmres", "fgmres", "lgmres", "gcr", "bcgs", "bicg", "richardson", "chebyshev")
# These tolerate a preconditioner that is not exactly linear.
FLEXIBLE_KSPS = ("cg", "fcg", "fgmres", "gcr")


def set_default_solver(ksp: Any, options: SolverOptions, positive: bool) -> None:
    """Call before setFromOptions. The defaults suit whichever method the options name."""
    options.defaults["ksp_type"] = "cg" if positive else "fgmres"
    method = options.get("ksp_type")
    if method in TRUE_RESIDUAL_KSPS and "ksp_pc_side" not in options:
        options.defaults["ksp_norm_type"] = "unpreconditioned"
    if method in ("gmres", "fgmres"):
        options.defaults["ksp_gmres_restart"] = GMRES_RESTART
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(SinePC("single" if method in FLEXIBLE_KSPS else "double"))
