"""Long 1D arrays, folded into rows so that the 2D pipeline serves them on any number of ranks."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from .._arrays import Array
from .fft import fast_length
from .filter import SeparableFilter
from .layout import Layout
from .lines import Axis
from .redistribution import Redistribution
from .spectrum import transform_each_axis


class FoldedConvolution:
    """Products with symmetric 1D Toeplitz matrices, each seen as a two-level Toeplitz matrix."""

    def __init__(self, layout: Layout, dtype: DTypeLike = np.float64) -> None:
        (self.nodes,) = layout.shape
        self.columns = fast_length(math.isqrt(self.nodes) + 1)
        self.rows = -(-self.nodes // self.columns)
        folded = Layout.balanced(layout.comm, (self.rows, self.columns), whole=1)
        self.periods = (2 * fast_length(self.rows), 2 * self.columns)
        axes = [Axis(nodes, period) for nodes, period in zip(folded.shape, self.periods, strict=True)]
        self.filter = SeparableFilter(folded, axes, dtype, even=False)
        own_rows = folded.box[0]
        own = range(own_rows.start * self.columns, own_rows.stop * self.columns)
        self.to_rows = Redistribution(layout.comm, layout.box, (own,), dtype)
        self.scratch = np.zeros(len(own), dtype)
        self.filler = self.scratch[max(0, self.nodes - own.start) :]

    def symbol(self, entries: Callable[[range], Array]) -> Array:
        """The factor for `apply`, from a function that gives the entries on a range of offsets."""
        layout = Layout.balanced(self.filter.layout.comm, self.periods, whole=1)
        row, column = (
            (np.array(axis, dtype=np.int64) + period // 2) % period - period // 2
            for axis, period in zip(layout.box, self.periods, strict=True)
        )
        offsets = np.minimum(np.abs(row[:, None] * self.columns + column), self.nodes - 1)
        needed = range(int(offsets.min()), int(offsets.max()) + 1) if offsets.size else range(0)
        offsets -= needed.start
        kernel = entries(needed)[offsets]
        along_x = scipy.fft.fft if np.iscomplexobj(self.scratch) else scipy.fft.rfft
        symbol = transform_each_axis(layout, kernel, [scipy.fft.fft, along_x], self.filter.modes)
        symbol /= math.prod(self.periods)
        return symbol

    def apply(self, source: Array, target: Array, symbol: Array) -> None:
        self.to_rows.forward(source, self.scratch)
        self.filler[:] = 0
        folded = self.scratch.reshape(-1, self.columns)
        self.filter.apply(folded, folded, symbol)
        self.to_rows.backward(self.scratch, target)


class ChirpTransform:
    """Fourier sums of any period over a distributed 1D array, by Bluestein's convolution."""

    def __init__(self, layout: Layout, period: int) -> None:
        self.period = period
        self.index = np.arange(layout.box[0].start, layout.box[0].stop)
        self.convolution = FoldedConvolution(layout, np.complex128)
        self.symbol = self.convolution.symbol(
            lambda offsets: self._phase(-(np.arange(offsets.start, offsets.stop) ** 2))
        )

    def _phase(self, half_turns: Array) -> Array:
        # Reduced as integers, since the squares outgrow a float's digits.
        return np.exp(-1j * np.pi / self.period * (half_turns % (2 * self.period)))

    def sums(self, node_shift: int, mode_shift: int) -> Callable[[Array], Array]:
        """The map from x to the sums of x[j] exp(-2 pi i (j + node_shift) (k + mode_shift) / period)."""
        before = self._phase(self.index * (self.index + 2 * mode_shift))
        after = self._phase(self.index**2 + 2 * node_shift * (self.index + mode_shift))

        def transform(values: Array) -> Array:
            work = values * before
            self.convolution.apply(work, work, self.symbol)
            work *= after
            return work

        return transform
