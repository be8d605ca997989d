"""Transforms of one tile of lines, in buffers small enough to stay in cache.

A tile is indexed [outer, inner, node]. Padding exists only in these buffers.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._arrays import Array
from ..axis import Axis, stretch_matrix
from .fft import BatchFFT, line_buffer

Tile = Array
# Up to this many nodes, a matrix product is faster than a sine transform by an FFT of awkward length.
LONGEST_DENSE = 180


def lines_for(axis: Axis, tile: tuple[int, int], dtype: np.dtype[Any]) -> FourierLines | SineLines:
    if not axis.sine:
        return FourierLines(axis, tile, dtype)
    dense = axis.nodes == axis.modes(dtype) <= LONGEST_DENSE and axis.period.bit_count() > 1
    return (DenseSineLines if dense else SineLines)(axis, tile, dtype)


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


class SineLines:
    """The DST-I, as the imaginary part of a padded real DFT. There and back multiplies by period / 4."""

    def __init__(self, axis: Axis, tile: tuple[int, int], dtype: np.dtype[Any]) -> None:
        count, modes = tile[0] * tile[1], axis.modes(dtype)
        padded = line_buffer(count, axis.period, dtype)
        result = line_buffer(count, modes + 2, np.promote_types(dtype, np.complex64))
        self.ffts: tuple[BatchFFT, ...] = (BatchFFT(padded[:, : axis.period], result[:, : modes + 2]),)
        self.coefficients = padded.reshape(*tile, -1)[..., 1 : modes + 1]
        self.spectrum = result.reshape(*tile, -1).imag[..., 1 : modes + 1]
        self._windows, window, self._head = axis.stretching()
        if self._windows:
            self._stretch = stretch_matrix(window, dtype)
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
    """The same transform of short lines that are not stretched, as a matrix product."""

    def __init__(self, axis: Axis, tile: tuple[int, int], dtype: np.dtype[Any]) -> None:
        index = np.arange(1, axis.nodes + 1)
        self._sines = np.sin(2 * np.pi / axis.period * (np.outer(index, index) % axis.period)).astype(dtype)
        self.coefficients, self.spectrum = np.zeros((2, *tile, axis.nodes), dtype)
        self._windows, self.ffts = 0, ()

    def _transform(self) -> None:
        nodes = len(self._sines)
        np.matmul(self.coefficients.reshape(-1, nodes), self._sines, out=self.spectrum.reshape(-1, nodes))
