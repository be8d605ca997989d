"""The choice between the compiled transforms, FFTW and SciPy, which TFL_PETSC_FFT can make."""

from __future__ import annotations

import os
from functools import cache
from importlib.util import find_spec

from mpi4py import MPI

from .compiled.library import VECTOR_BYTES, usable_builds, why_missing

LIBRARIES = ("fftw", "scipy")
CHOICES = ("compiled", *VECTOR_BYTES, *LIBRARIES)


def choice() -> str | None:
    """TFL_PETSC_FFT, if it is set."""
    name = os.environ.get("TFL_PETSC_FFT") or None
    if name not in (None, *CHOICES):
        raise ValueError(f"TFL_PETSC_FFT must be one of {', '.join(map(repr, CHOICES))}, got {name!r}")
    if name == "fftw" and not _has_pyfftw():
        raise ImportError("TFL_PETSC_FFT=fftw needs pyFFTW: pip install pyfftw")
    if name not in (None, *LIBRARIES) and not _allowed_builds():
        raise ImportError(f"TFL_PETSC_FFT={name} cannot be used: {why_missing(name)}")
    return name


def agreed_builds(comm: MPI.Intracomm) -> tuple[list[str], bool]:
    """Collective. The compiled builds that all ranks can and may use, the widest first, and whether one was asked for.

    Ranks exchange whole vectors, so on a mixed cluster all must use the same.
    """
    wish: tuple[str | None, list[str]] | Exception
    try:
        wish = choice(), _allowed_builds()
    except (ValueError, ImportError) as error:
        wish = error
    wishes = comm.allgather(wish)
    for other in wishes:
        if isinstance(other, Exception):
            raise other
    names, offers = zip(*wishes, strict=True)
    return [build for build in offers[0] if all(build in offer for offer in offers)], any(names)


def _allowed_builds() -> list[str]:
    name = os.environ.get("TFL_PETSC_FFT")
    return [build for build in usable_builds() if name in (None, "", "compiled", build)]


def fft_library() -> str:
    """What serves where the compiled transforms do not."""
    return "fftw" if choice() != "scipy" and _has_pyfftw() else "scipy"


@cache
def _has_pyfftw() -> bool:
    try:
        return find_spec("pyfftw") is not None
    except ImportError:
        return False
