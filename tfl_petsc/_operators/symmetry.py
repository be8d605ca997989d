"""PETSc's flags for a symmetric or positive definite matrix, each of which is true, false or unknown."""

from __future__ import annotations

from weakref import WeakKeyDictionary

from .._support.petsc import PETSc, norm_of
from .assembly import Assembly
from .norms import has_row_weights

# A skew part above this fraction of the matrix is no rounding.
CERTAINLY_SKEW = 1e-12

_examined: WeakKeyDictionary[Assembly, bool | None] = WeakKeyDictionary()


def symmetry_of(assembly: Assembly) -> bool | None:
    """Collective. None where it is unknown. Terms that are not symmetric may add up to a matrix that is."""
    if assembly.symmetric:
        return True
    if assembly.coupling is None or has_row_weights(assembly):
        return None
    if assembly not in _examined:
        skew = assembly.coupling.transpose(PETSc.Mat())
        skew.axpy(-1.0, assembly.coupling)
        size, skew_size = (norm_of(part, PETSc.NormType.NORM_INFINITY) for part in (assembly.coupling, skew))
        _examined[assembly] = True if skew_size == 0 else False if skew_size > CERTAINLY_SKEW * size else None
    return _examined[assembly]


def declare(mat: PETSc.Mat, symmetric: bool | None, definite: bool = False) -> None:
    """Collective. `definite` says that a symmetric matrix is certainly positive definite."""
    option = PETSc.Mat.Option
    spd = (definite or None) if symmetric else symmetric
    # A flag cannot be set to unknown, but an assembly forgets those that are not eternal.
    if spd is None and mat.isSymmetricKnown()[0]:
        mat.setOption(option.SYMMETRY_ETERNAL, False)  # type: ignore[arg-type]
        if hasattr(option, "SPD_ETERNAL"):
            mat.setOption(option.SPD_ETERNAL, False)
        mat.assemble()
    if spd is not None:
        mat.setOption(option.SPD, spd)  # type: ignore[arg-type]
        if hasattr(option, "SPD_ETERNAL"):
            mat.setOption(option.SPD_ETERNAL, True)
    if symmetric is not None:
        mat.setOption(option.SYMMETRIC, symmetric)  # type: ignore[arg-type]
        mat.setOption(option.SYMMETRY_ETERNAL, True)  # type: ignore[arg-type]
