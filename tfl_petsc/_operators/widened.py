"""Convolutions onto the grid from sources on a wider one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .._grid.nodes import Nodes
from .._transforms.layout import Box, Layout, box_shape
from .._transforms.lengths import fast_length
from .._transforms.redistribution import Redistribution
from .._transforms.toeplitz import Entries, ToeplitzPlan


class WidenedProduct:
    """Collective. `box` is this rank's share of the grid widened by `margins`, in the grid's indices."""

    def __init__(self, nodes: Nodes, margins: Sequence[int], entries: Entries) -> None:
        self.nodes = nodes
        sizes = list(zip(nodes.layout.shape, margins, strict=True))
        layout = Layout.balanced(nodes.comm, [length + 2 * margin for length, margin in sizes])
        self.box = tuple(
            range(a.start - margin, a.stop - margin) for a, margin in zip(layout.box, margins, strict=True)
        )
        # Only the middle of the result is read, so wrapping around may spoil the rest.
        self._needed = [length + margin for length, margin in sizes]
        self.plan = ToeplitzPlan(layout, [2 * fast_length(length) for length in self._needed])
        self.symbol = self.symbol_of(entries)
        self._to_grid = Redistribution(nodes.comm, self.box, nodes.box, float)

    def symbol_of(self, entries: Entries) -> Array:
        """Collective. For another convolution on the same plan."""

        def needed_entries(offsets: Box) -> Array:
            values = np.zeros(box_shape(offsets))
            used = tuple(range(a.start, min(a.stop, length)) for a, length in zip(offsets, self._needed, strict=True))
            values[tuple(slice(len(axis)) for axis in used)] = entries(used)
            return values

        return self.plan.symbol(needed_entries)

    def to_grid(self, values: Array) -> Array:
        result = np.empty(self.nodes.local_shape)
        self._to_grid.forward(np.ascontiguousarray(values, float), result)
        return result

    def apply(self, sources: Array, symbol: Array | None = None) -> Array:
        """The result on the grid's own nodes. `sources` is overwritten."""
        self.plan.apply(sources, sources, self.symbol if symbol is None else symbol)
        return self.to_grid(sources)
