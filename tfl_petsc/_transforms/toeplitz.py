"""Products with multilevel Toeplitz matrices that are even along every axis."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._arrays import Array
from .axis import Axis
from .filter import SeparableFilter
from .folded import FoldedConvolution
from .layout import Box, Layout
from .lengths import fast_length
from .paths import agreed_builds
from .weights import Weights

Entries = Callable[[Box], Array]
# A longer line is faster folded: compiled, since it then fills the lanes; otherwise, since it leaves the cache.
LONGEST_LINE = {True: 2**13, False: 2**16}


def embedding_periods(shape: Sequence[int], reach: Sequence[float]) -> tuple[int, ...]:
    """The circulant that holds the matrix, padded only as far as entries rise above rounding."""
    least = (nodes + math.ceil(min(nodes - 1, far)) for nodes, far in zip(shape, reach, strict=True))
    return tuple(2 * fast_length(-(-length // 2)) for length in least)


class ToeplitzPlan:
    """The plans and buffers of the product. Any number of matrices can share one. `path` names what transforms."""

    def __init__(self, layout: Layout, periods: Sequence[int]) -> None:
        self.layout, self.periods = layout, tuple(periods)
        self.engine: SeparableFilter | FoldedConvolution
        if len(periods) == 1 and (
            layout.comm.size > 1 or layout.shape[0] > LONGEST_LINE[bool(agreed_builds(layout.comm)[0])]
        ):
            self.engine = FoldedConvolution(layout)
        else:
            self.engine = SeparableFilter(layout, list(map(Axis, layout.shape, periods)), np.float64)
        self.path = self.engine.path

    def symbol(self, entries: Entries) -> Array:
        """What `apply` takes, from a function of a box of non-negative offsets. Its order is the plan's own."""
        if isinstance(self.engine, FoldedConvolution):
            return self.engine.symbol(lambda offsets: entries((offsets,)))
        return self.engine.symbol({(False,) * len(self.periods): entries(self.layout.box)})

    def apply(
        self,
        source: Array,
        target: Array,
        symbol: Array,
        scale: float = 1.0,
        before: Array | None = None,
        after: Array | None = None,
        add: bool = False,
        diagonal: Array | float = 0.0,
    ) -> None:
        """The keywords are those of `Weights`. `source` may be `target`."""
        self.engine.apply(source, target, symbol, Weights(scale, before, after, add, diagonal))
