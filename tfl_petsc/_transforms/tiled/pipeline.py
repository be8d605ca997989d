"""The distributed pipeline on a library's FFT: transform along each axis, multiply, and transform back.

Every sweep reads lines along the last axis and writes their spectra transposed, so the axes rotate:
[z, y, x] to [kx, z, y] to [ky, kx, z]. Lines of zeros are never formed, sent or transformed.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array
from ..axis import Axis, KernelParts
from ..layout import Box, Layout, even_share, even_slices
from ..paths import fft_library
from ..redistribution import Transposition
from ..threads import share_out
from .spectrum import cosine_sum, fourier_sum, transform_each_axis
from .sweeps import TILE_BYTES, Sweep

Rows = Array | None
# Whole planes go to one rank while each rank gets this many: fewer would balance badly.
PLANES_FOR_EACH_RANK = 4


class _Lines:
    """What follows the sweep along x in 2D: the lines along y, for this rank's kx."""

    def __init__(self, y: Axis, count: int, dtype: np.dtype[Any], threads: int) -> None:
        self.sweep = Sweep(y, (count, 1), dtype, threads, transposes=False)

    def apply(self, data: Array, factor: Array, rows: Rows) -> None:
        self.sweep.filter(data, data, factor[:, None], None)


class _PlaneWorker:
    """Takes a few planes at a time through y, z and back while they are in cache."""

    def __init__(self, z: Axis, y: Axis, count: int, dtype: np.dtype[Any]) -> None:
        self.along_y = Sweep(y, (count, z.nodes), dtype, 1, transposes=True)
        self.along_z = Sweep(z, (count, y.modes(dtype)), dtype, 1, transposes=False)
        self.scratch = np.zeros((y.modes(dtype), count, z.nodes), dtype)

    def apply(self, planes: Array, factor: Array, rows: Rows) -> None:
        scratch = self.scratch[:, : len(planes)]
        self.along_y.forward(planes, [(slice(None), scratch)])
        self.along_z.filter(scratch.swapaxes(0, 1), scratch.swapaxes(0, 1), factor, rows)
        self.along_y.backward([(slice(None), scratch)], planes)


class _Planes:
    """What follows in 3D when this rank holds whole planes."""

    def __init__(self, z: Axis, y: Axis, count: int, dtype: np.dtype[Any], threads: int) -> None:
        self.chunks = even_slices(count, max(1, TILE_BYTES // (z.period * y.period * dtype.itemsize)))
        self.workers = [_PlaneWorker(z, y, self.chunks[0].stop if count else 0, dtype) for _ in range(threads)]

    def apply(self, data: Array, factor: Array, rows: Rows) -> None:
        def work(worker: _PlaneWorker, chunks: Iterable[slice]) -> None:
            for chunk in chunks:
                worker.apply(data[chunk], factor[chunk], rows)

        share_out(work, self.workers, self.chunks)


class _Pencils:
    """What follows in 3D on many ranks: a second transposition, so that no axis caps their number."""

    def __init__(
        self, layout: Layout, z: Axis, y: Axis, kx: range, ky: range, dtype: np.dtype[Any], threads: int
    ) -> None:
        own_z = layout.box[0]
        self.along_y = Sweep(y, (len(kx), len(own_z)), dtype, threads, transposes=True)
        self.along_z = Sweep(z, (len(kx), len(ky)), dtype, threads, transposes=False)
        produced, consumed = (range(y.modes(dtype)), kx, own_z), (ky, kx, range(z.nodes))
        self.transposition = Transposition(layout.comm, produced, consumed, dtype)

    def apply(self, data: Array, factor: Array, rows: Rows) -> None:
        self.along_y.forward(data, self.transposition.pieces)
        self.transposition.forward()
        lines = self.transposition.received.swapaxes(0, 1)
        self.along_z.filter(lines, lines, factor, rows)
        self.transposition.backward()
        self.along_y.backward(self.transposition.pieces, data)


class TiledPipeline:
    """Collective. A `Pipeline`, whose symbols are indexed [kx, ky, kz] over `modes`, and are complex unless `even`."""

    def __init__(self, lines: Layout, axes: Sequence[Axis], dtype: np.dtype[Any], even: bool, threads: int) -> None:
        self._lines, self._axes, self._dtype, self._even = lines, axes, dtype, even
        self.path = {"fftw": "FFTW", "scipy": "SciPy's FFT"}[fft_library()]
        self._gain = math.prod(axis.period / 4 if axis.sine else axis.period for axis in axes)
        self.modes: Box
        self._rows: Rows = None
        if len(axes) == 1:
            self._along_x = Sweep(axes[0], (1, 1), dtype, 1, transposes=False)
            self.modes = (range(axes[0].modes(dtype)),)
            return
        own_z, own_y = ((range(1), *lines.box))[-3:-1]
        self._along_x = Sweep(axes[-1], (len(own_z), len(own_y)), dtype, threads, transposes=True)
        self._plan_the_rest(lines, axes, own_z, own_y, threads)
        if even and not axes[0].sine:
            self._fold_modes(axes)

    def _plan_the_rest(self, lines: Layout, axes: Sequence[Axis], own_z: range, own_y: range, threads: int) -> None:
        comm, y, x = lines.comm, axes[-2], axes[-1]
        dtype, all_kx = x.spectral_dtype(self._dtype), x.modes(self._dtype)
        kx, all_ky = even_share(all_kx, comm.size, comm.rank), range(y.modes(dtype))
        self._rest: _Lines | _Planes | _Pencils
        if len(axes) == 2:
            self._rest = _Lines(y, len(kx), dtype, threads)
            self.modes, next_z = (kx, all_ky), own_z
        elif lines.parts[0] == 1 or PLANES_FOR_EACH_RANK * comm.size <= all_kx:
            self._rest = _Planes(axes[0], y, len(kx), dtype, threads)
            self.modes, next_z = (kx, all_ky, range(axes[0].modes(dtype))), range(axes[0].nodes)
        else:
            kx = even_share(all_kx, lines.parts[1], lines.place[1])
            ky = even_share(len(all_ky), lines.parts[0], lines.place[0])
            self._rest = _Pencils(lines, axes[0], y, kx, ky, dtype, threads)
            self.modes, next_z = (kx, ky, range(axes[0].modes(dtype))), own_z
        self._transposition = Transposition(comm, (range(all_kx), own_z, own_y), (kx, next_z, range(y.nodes)), dtype)

    def _fold_modes(self, axes: Sequence[Axis]) -> None:
        kx, *middle, _ = self.modes
        if middle:
            ky = np.array(middle[0], dtype=int)
            folded = np.minimum(ky, axes[1].period - ky)
            middle = [range(int(folded.min()), int(folded.max()) + 1) if len(ky) else range(0)]
            self._rows = folded - middle[0].start
        self.modes = (kx, *middle, range(axes[0].period // 2 + 1))

    def symbol(self, kernel: KernelParts) -> Array:
        if self._even:
            (entries,) = kernel.values()
            symbol = self.cosine_sums(entries)
        else:
            first, *others = (self._spectrum(entries, odd) for odd, entries in kernel.items())
            symbol = sum(others, first)
        symbol /= self._gain
        return symbol

    def _spectrum(self, entries: Array, odd: Sequence[bool]) -> Array:
        sums = [partial(fourier_sum, period=axis.period, odd=flag) for axis, flag in zip(self._axes, odd, strict=True)]
        return transform_each_axis(self._lines, entries, sums, self.modes)

    def cosine_sums(self, kernel: Array) -> Array:
        sums = [partial(cosine_sum, period=axis.period, first=int(axis.sine)) for axis in self._axes]
        return transform_each_axis(self._lines, kernel, sums, self.modes)

    def factor(self, eigenvalues: Array) -> Array:
        return np.multiply(eigenvalues, 1 / self._gain, out=np.empty(eigenvalues.shape, self._dtype))

    def apply(self, source: Array, target: Array, symbol: Array) -> None:
        if source.ndim == 1:
            self._along_x.filter(source[None, None], target[None, None], symbol[None, None], None)
            return
        if source.ndim == 2:
            source, target = source[None], target[None]
        self._along_x.forward(source, self._transposition.pieces)
        self._transposition.forward()
        self._rest.apply(self._transposition.received, symbol, self._rows)
        self._transposition.backward()
        self._along_x.backward(self._transposition.pieces, target)
