"""One batch of 1D FFTs between two fixed buffers, on FFTW or on SciPy."""

from __future__ import annotations

import math
import os
from functools import cache, partial
from importlib.util import find_spec

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from .._arrays import Array
from . import wisdom

# FFTW's search for a plan costs about as much as transforming this many points, and later runs reuse it.
POINTS_BEFORE_TUNING = 6e7
# Fitted to FFTW's times for lengths from 240 to 2560.
SLOWNESS_OF_A_FACTOR = {3: 0.17, 5: 0.12, 7: 0.17}
SLOWNESS_OF_A_MISSING_TWO = 0.15
ODD_PARTS = [3**a * 5**b * 7**c for a in range(4) for b in range(4) for c in range(2)]
CACHE_LINE = 64


def backend() -> str:
    """The back end that new plans use: TFL_PETSC_FFT, or else FFTW where pyFFTW is installed."""
    choice = os.environ.get("TFL_PETSC_FFT") or ("fftw" if _has_pyfftw() else "scipy")
    if choice not in ("fftw", "scipy"):
        raise ValueError(f"TFL_PETSC_FFT must be 'fftw' or 'scipy', got {choice!r}")
    if choice == "fftw" and not _has_pyfftw():
        raise ImportError("TFL_PETSC_FFT=fftw needs pyFFTW: pip install pyfftw")
    return choice


@cache
def _has_pyfftw() -> bool:
    try:
        return find_spec("pyfftw") is not None
    except ImportError:
        return False


def slowness(length: int) -> float:
    """About how many times longer each point of an FFT takes than at a power of two."""
    result = 1 + SLOWNESS_OF_A_MISSING_TWO * max(0, 2 - ((length & -length).bit_length() - 1))
    for prime, extra in SLOWNESS_OF_A_FACTOR.items():
        while length % prime == 0:
            length, result = length // prime, result + extra
    return result if length.bit_count() == 1 else math.inf


def fast_length(least: int) -> int:
    """The length from `least` on at which a square array is transformed soonest."""
    lengths = (odd << (-(-least // odd) - 1).bit_length() for odd in ODD_PARTS)
    return min(lengths, key=lambda length: length**2 * slowness(length))


def line_buffer(lines: int, length: int, dtype: DTypeLike) -> Array:
    """Zeroed, aligned lines of at least `length`, an odd number of cache lines apart.

    At a power of two apart, the lines of a tile would compete for one cache set.
    """
    itemsize = np.dtype(dtype).itemsize
    stride = (-(-length * itemsize // CACHE_LINE) | 1) * CACHE_LINE
    raw = np.zeros(lines * stride + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + lines * stride].view(dtype).reshape(lines, -1)


class BatchFFT:
    """The unnormalised transform of each row of `source` into `target`.

    A forward transform leaves its source as it was, so zero padding is written only once.
    """

    def __init__(self, source: Array, target: Array, inverse: bool = False) -> None:
        self.source, self.target, self.inverse = source, target, inverse
        self.points_done = 0
        self.tuned = True
        if backend() == "scipy":
            self.execute = self._scipy_execute
            return
        wisdom.load()
        try:
            self._plan("FFTW_MEASURE", "FFTW_WISDOM_ONLY")
        except RuntimeError:
            self._plan("FFTW_ESTIMATE")
            self.tuned = False

    def tune_when_worthwhile(self, batches: int) -> None:
        """Account for work done. Call between uses: tuning wipes both buffers."""
        self.points_done += batches * max(self.source.size, self.target.size)
        if not self.tuned and self.points_done > POINTS_BEFORE_TUNING:
            self._plan("FFTW_MEASURE")
            self.source[...] = self.target[...] = 0
            self.tuned = True
            wisdom.save()

    def _plan(self, *flags: str) -> None:
        import pyfftw

        direction = "FFTW_BACKWARD" if self.inverse else "FFTW_FORWARD"
        self.execute = pyfftw.FFTW(self.source, self.target, direction=direction, flags=flags).execute

    def _scipy_execute(self) -> None:
        if not self.inverse:
            transform = scipy.fft.fft if np.iscomplexobj(self.source) else scipy.fft.rfft
        else:
            inverse = scipy.fft.ifft if np.iscomplexobj(self.target) else scipy.fft.irfft
            transform = partial(inverse, n=self.target.shape[-1], norm="forward", overwrite_x=True)
        self.target[...] = transform(self.source)
