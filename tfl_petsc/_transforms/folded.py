"""Long 1D arrays, folded into rows so that the 2D pipeline serves them on any number of ranks."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from .._arrays import Array
from .axis import Axis
from .filter import SeparableFilter
from .layout import Layout
from .lengths import fast_length
from .redistribution import Redistribution
from .weights import UNWEIGHTED, Weights


class FoldedConvolution:
    """Products with symmetric 1D Toeplitz matrices, each seen as a two-level Toeplitz matrix."""

    def __init__(self, layout: Layout, dtype: DTypeLike = np.float64) -> None:
        (self.nodes,) = layout.shape
        self.columns = fast_length(math.isqrt(self.nodes) + 1)
        self.rows = -(-self.nodes // self.columns)
        folded = Layout.balanced(layout.comm, (self.rows, self.columns), whole=1)
        axes = [Axis(nodes, 2 * fast_length(nodes)) for nodes in folded.shape]
        self.filter = SeparableFilter(folded, axes, dtype, even=False)
        self.path = self.filter.path
        own_rows = folded.box[0]
        own = range(own_rows.start * self.columns, own_rows.stop * self.columns)
        self.to_rows = Redistribution(layout.comm, layout.box, (own,), dtype)
        self.folded = np.zeros((len(own_rows), self.columns), dtype)
        self.filler = self.folded.reshape(-1)[max(0, self.nodes - own.start) :]

    @cached_property
    def _scratch(self) -> Array:
        return np.zeros(len(self.to_rows.source[0]))

    def symbol(self, entries: Callable[[range], Array]) -> Array:
        """What `apply` takes, from a function that gives the entries on a range of offsets."""
        rows, columns = self.filter.layout.box[0], np.arange(self.columns)
        starts = self.columns * np.arange(rows.start, rows.stop)[:, None]
        offsets = np.minimum(np.abs([starts + columns, starts - columns]), self.nodes - 1)
        needed = range(int(offsets.min()), int(offsets.max()) + 1) if offsets.size else range(0)
        offsets -= needed.start
        ahead, behind = entries(needed)[offsets] / 2
        return self.filter.symbol({(False, False): ahead + behind, (True, True): ahead - behind})

    def apply(self, source: Array, target: Array, symbol: Array, weights: Weights = UNWEIGHTED) -> None:
        def convolve(source: Array, target: Array) -> None:
            self.to_rows.forward(source, self.folded.reshape(-1))
            self.filler[:] = 0
            self.filter.apply(self.folded, self.folded, symbol)
            self.to_rows.backward(self.folded.reshape(-1), target)

        weights.around(convolve, source, target, lambda: self._scratch)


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
