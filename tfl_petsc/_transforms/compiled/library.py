"""Loading the builds of lanes.c that setup.py made, and the structures that it takes."""

from __future__ import annotations

import ctypes
import hashlib
import platform
from ctypes import POINTER, Structure, c_char_p, c_double, c_long, c_void_p
from functools import cache
from pathlib import Path

FOLDER = Path(__file__).parent
VECTOR_BYTES = {"avx512": 64, "avx2": 32, "baseline": 16}
MOST_LEVELS, LINE_INDICES = 24, 4
PADDED, PERIODIC, SINE, COSINE = range(4)
FORWARD, BACKWARD = 1, 2


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class CLevel(Structure):
    _fields_ = _fields(c_long, "radix count pitch") + _fields(c_void_p, "twiddles roots")


class CAxis(Structure):
    _fields_ = (
        _fields(c_long, "kind nodes length modes parts depth")
        + _fields(CLevel * MOST_LEVELS, "levels")
        + _fields(c_void_p, "point_slots mode_slots sines")
        + _fields(c_long, "windows window head")
        + _fields(c_void_p, "stretch")
    )


class CPiece(Structure):
    _fields_ = _fields(c_void_p, "start") + _fields(c_long, "count step") + _fields(c_long * LINE_INDICES, "line_steps")


class CLines(Structure):
    _fields_ = _fields(c_long * LINE_INDICES, "shape") + _fields(c_long, "count") + _fields(POINTER(CPiece), "pieces")


class CRows(Structure):
    _fields_ = (
        _fields(c_void_p, "values weights source diagonal mask")
        + _fields(c_double, "scale shift")
        + _fields(c_long, "adds")
    )


def _file(build: str, itemsize: int) -> Path:
    return FOLDER / f"lanes.{build}.{8 * itemsize}.so"


@cache
def _source_digest() -> bytes:
    return hashlib.sha256((FOLDER / "lanes.c").read_bytes()).hexdigest().encode()


@cache
def library(build: str, itemsize: int) -> ctypes.CDLL:
    """Its functions run without Python's lock. Raises OSError if the build is missing, or is of other source."""
    loaded = ctypes.CDLL(str(_file(build, itemsize)))
    loaded.source_digest.restype = c_char_p
    if loaded.source_digest() != _source_digest():
        raise OSError("lanes.c has changed since it was compiled")
    sweep = [c_void_p, c_void_p, c_long, c_long, c_void_p, c_void_p]
    for function, rest in ("sweep_rows", [c_long]), ("sweep_lines", [c_long]), ("filter_lines", [c_void_p, c_long]):
        getattr(loaded, function).argtypes, getattr(loaded, function).restype = sweep + rest, None
    loaded.scratch_bytes.argtypes = [c_void_p]
    loaded.scratch_bytes.restype = loaded.widest_vectors.restype = c_long
    return loaded


@cache
def _obstacle(build: str) -> str | None:
    try:
        if VECTOR_BYTES[build] > library("baseline", 8).widest_vectors():
            return f"this processor ({platform.machine()}) has no {build}"
        library(build, 8), library(build, 4)
    except OSError as error:
        if all(_file(name, size).exists() for name in (build, "baseline") for size in (4, 8)):
            return f"{error}; install tfl_petsc again"
        return "it was not built; install a C compiler (gcc or clang), and then tfl_petsc again"
    return None


def usable_builds() -> list[str]:
    return [build for build in VECTOR_BYTES if not _obstacle(build)]


def why_missing(build: str | None = None) -> str | None:
    """Why this build, or any at all, cannot be used."""
    return _obstacle(build if build in VECTOR_BYTES else "baseline")
