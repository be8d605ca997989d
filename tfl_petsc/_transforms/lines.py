"""Transforms of one tile of lines, in buffers small enough to stay in cache.

A tile is indexed [outer, inner, node]. Padding exists only in these buffers.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.fft

from .._arrays import Array
from .fft import BatchFFT, line_buffer, slowness

Tile = Array
WINDOW = 32
# Up to this many nodes, a matrix product is faster than a sine transform by an FFT of awkward length.
LONGEST_DENSE = 180


@dataclass(frozen=True)
class Axis:
    """`nodes` values, extended to `period`: by zeros, or for a sine axis by odd reflection."""

    nodes: int
    period: int
    sine: bool = False

    def modes(self, dtype: np.dtype[Any]) -> int:
        """The length of the transform of data of this type."""
        if self.sine:
            return self.period // 2 - 1
        return self.period if dtype.kind == "c" else self.period // 2 + 1

    def spectral_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return dtype if self.sine else np.promote_types(dtype, np.complex64)

    def lines(self, tile: tuple[int, int], dtype: np.dtype[Any]) -> FourierLines | SineLines:
        if not self.sine:
            return FourierLines(self, tile, dtype)
        dense = self.nodes <= LONGEST_DENSE and slowness(self.nodes + 1) > 1.3
        return (DenseSineLines if dense else SineLines)(self, tile, dtype)


class FourierLines:
    """The DFT. There and back multiplies by the period."""

    def __init__(self, axis: Axis, tile: tuple[int, int], dtype: np.dtype[Any]) -> None:
        count, modes = tile[0] * tile[1], axis.modes(dtype)
        padded, result = (line_buffer(count, axis.period, dtype) for _ in range(2))
        self._whole_spectrum, self._whole_factor = (
            line_buffer(count, modes, axis.spectral_dtype(dtype)) for _ in range(2)
        )
        spectrum = self._whole_spectrum[:, :modes]
        self.ffts = (
            BatchFFT(padded[:, : axis.period], spectrum),
            BatchFFT(spectrum, result[:, : axis.period], inverse=True),
        )
        self._input = padded.reshape(*tile, -1)[..., : axis.nodes]
        self._output = result.reshape(*tile, -1)[..., : axis.nodes]
        self._factor = self._whole_factor.reshape(*tile, -1)[..., :modes]
        self.spectrum = self.coefficients = self._whole_spectrum.reshape(*tile, -1)[..., :modes]

    def forward(self, tile: Tile) -> None:
        """Fill `spectrum`."""
        self._input[: tile.shape[0], : tile.shape[1]] = tile
        self.ffts[0].execute()

    def multiply(self, factor: Tile) -> None:
        """Turn `spectrum` into `coefficients`. A real factor is even, and given up to the middle mode."""
        outer, inner, given = factor.shape
        # NumPy multiplies fast only whole buffers of one type, so the factor is spread out first.
        spread = self._factor[:outer, :inner]
        if factor.dtype.kind == "c":
            spread[...] = factor
        else:
            spread.real[..., :given] = factor
            spread.real[..., given:] = factor[..., spread.shape[-1] - given : 0 : -1]
        np.multiply(self._whole_spectrum, self._whole_factor, out=self._whole_spectrum)

    def backward(self, tile: Tile) -> None:
        """Transform `coefficients` into `tile`."""
        self.ffts[1].execute()
        tile[...] = self._output[: tile.shape[0], : tile.shape[1]]


@cache
def _stretch(window: int, dtype: np.dtype[Any]) -> Array:
    """The transpose of the cosine interpolation from window + 1 points to `window` points."""
    coarse, fine = (scipy.fft.dct(np.eye(size), norm="ortho", axis=0) for size in (window, window + 1))
    return (np.sqrt(window / (window + 1)) * coarse.T @ fine[:window]).astype(dtype)


class SineLines:
    """The DST-I, as the imaginary part of a padded real DFT. There and back multiplies by period / 4.

    A line with fewer nodes than modes is stretched, by one node in each of a few windows at its
    middle. Both ends then stay on the sines' zeros, which padding would not achieve.
    """

    def __init__(self, axis: Axis, tile: tuple[int, int], dtype: np.dtype[Any]) -> None:
        count, modes = tile[0] * tile[1], axis.modes(dtype)
        padded = line_buffer(count, axis.period, dtype)
        result = line_buffer(count, modes + 2, np.promote_types(dtype, np.complex64))
        self.ffts: tuple[BatchFFT, ...] = (BatchFFT(padded[:, : axis.period], result[:, : modes + 2]),)
        self.coefficients = padded.reshape(*tile, -1)[..., 1 : modes + 1]
        self.spectrum = result.reshape(*tile, -1).imag[..., 1 : modes + 1]
        self._windows = modes - axis.nodes
        if self._windows:
            window = min(WINDOW, axis.nodes // self._windows)
            self._stretch = _stretch(window, dtype)
            self._head = (axis.nodes - window * self._windows) // 2
            self._tail = axis.nodes - window * self._windows - self._head

    def forward(self, tile: Tile) -> None:
        target = self.coefficients[: tile.shape[0], : tile.shape[1]]
        if self._windows:
            self._resample(tile, target, self._stretch)
        else:
            target[...] = tile
        self._transform()

    def multiply(self, factor: Tile) -> None:
        used = np.s_[: factor.shape[0], : factor.shape[1]]
        np.multiply(self.spectrum[used], factor, out=self.coefficients[used])

    def backward(self, tile: Tile) -> None:
        self._transform()
        source = self.spectrum[: tile.shape[0], : tile.shape[1]]
        if self._windows:
            self._resample(source, tile, self._stretch.T)
        else:
            tile[...] = source

    def _transform(self) -> None:
        self.ffts[0].execute()

    def _resample(self, source: Tile, target: Tile, matrix: Array) -> None:
        head, source_end, target_end = self._head, source.shape[-1] - self._tail, target.shape[-1] - self._tail
        target[..., :head] = source[..., :head]
        target[..., target_end:] = source[..., source_end:]
        windows = np.ascontiguousarray(source[..., head:source_end], matrix.dtype).reshape(-1, len(matrix))
        target[..., head:target_end] = (windows @ matrix).reshape(*target.shape[:2], -1)


class DenseSineLines(SineLines):
    """The same transform of short lines, which are never stretched, as a matrix product."""

    def __init__(self, axis: Axis, tile: tuple[int, int], dtype: np.dtype[Any]) -> None:
        index = np.arange(1, axis.nodes + 1)
        self._sines = np.sin(2 * np.pi / axis.period * (np.outer(index, index) % axis.period)).astype(dtype)
        self.coefficients, self.spectrum = np.zeros((2, *tile, axis.nodes), dtype)
        self._windows, self.ffts = 0, ()

    def _transform(self) -> None:
        nodes = len(self._sines)
        np.matmul(self.coefficients.reshape(-1, nodes), self._sines, out=self.spectrum.reshape(-1, nodes))
