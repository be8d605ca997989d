"""One batch of 1D FFTs between two fixed buffers, on FFTW or on SciPy."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from ..._arrays import Array
from ..paths import fft_library
from . import wisdom

# FFTW's search for a plan costs about as much as transforming this many points, and later runs reuse it.
POINTS_BEFORE_TUNING = 6e7
CACHE_LINE = 64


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
        if fft_library() == "scipy":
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
