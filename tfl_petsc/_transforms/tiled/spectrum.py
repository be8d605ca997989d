"""Spectra of distributed kernels. These run once, at set-up, so they use NumPy's FFT unplanned."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..._arrays import Array
from ..layout import Box, Layout, even_slices
from ..redistribution import redistributed

LineTransform = Callable[[Array], Array]
CHUNK_POINTS = 2**15


def transform_each_axis(layout: Layout, block: Array, transforms: Sequence[LineTransform], modes: Box) -> Array:
    """Apply a transform along each axis, and return the box `modes` of the result, with x first.

    The transforms act on the rows of a 2D array.
    """
    for axis in reversed(range(block.ndim)):
        lines = layout.with_whole_axis(axis)
        block = _along(redistributed(layout.comm, block, layout.box, lines.box), axis, transforms[axis])
        layout = lines.resized(axis, block.shape[axis])
    return np.ascontiguousarray(redistributed(layout.comm, block.T, layout.box[::-1], modes))


def _along(block: Array, axis: int, transform: LineTransform) -> Array:
    """Stores the transformed axis first, so that in serial the next one is already contiguous."""
    lines = np.moveaxis(block, axis, -1)
    order = np.argsort(lines.strides[:-1], kind="stable")[::-1]
    lines = lines.transpose(*order, -1)
    flat = lines.reshape(-1, lines.shape[-1])
    sample = transform(np.zeros((1, flat.shape[1]), flat.dtype))
    result = np.empty((sample.shape[1], len(flat)), sample.dtype)
    for chunk in even_slices(len(flat), max(16, CHUNK_POINTS // flat.shape[1])):
        result[:, chunk] = transform(flat[chunk]).T
    unflattened = result.reshape(len(result), *lines.shape[:-1])
    return np.moveaxis(unflattened.transpose(0, *(np.argsort(order) + 1)), 0, axis)


def cosine_sum(rows: Array, period: int, first: int) -> Array:
    """The DFT of rows that go on evenly to negative offsets, from mode `first` to the middle one."""
    return 2 * np.fft.rfft(rows, period).real[:, first:] - rows[:, :1]


def fourier_sum(rows: Array, period: int, odd: bool) -> Array:
    """The DFT of rows that go on to negative offsets, evenly or oddly."""
    nodes = rows.shape[-1]
    wrapped = np.zeros((len(rows), period), complex)
    wrapped[:, :nodes] = rows
    wrapped[:, : period - nodes : -1] += -rows[:, 1:] if odd else rows[:, 1:]
    return np.fft.fft(wrapped)
