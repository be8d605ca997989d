"""Ever coarser copies of a distributed array, linked by multilinear interpolation."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from .._arrays import Array
from .layout import Box, Layout, box_shape, box_slices
from .redistribution import Redistribution


class _Gather:
    """Fetches a box that reaches past this rank's own, with zeros beyond the array."""

    def __init__(self, layout: Layout, wanted: Box, dtype: DTypeLike) -> None:
        self.plan = Redistribution(layout.comm, layout.box, wanted, dtype)
        self.buffer = np.zeros(box_shape(wanted), dtype)
        self.is_own = not self.plan.communicates and self.plan.kept == wanted

    def __call__(self, values: Array) -> Array:
        values = np.ascontiguousarray(values, self.buffer.dtype)
        if self.is_own:
            return values[box_slices(self.plan.target, self.plan.source)]
        self.plan.forward(values, self.buffer)
        return self.buffer


class Coarsening:
    """Coarse node j stands at fine node 2j + 1. `restrict` is the transpose of `prolong`.

    If `covering`, the coarse nodes reach every fine one. Otherwise interpolants vanish at the walls.
    """

    def __init__(self, fine: Layout, covering: bool, dtype: DTypeLike) -> None:
        cuts = (tuple(min(cut // 2, (axis[-1] - (not covering)) // 2) for cut in axis) for axis in fine.cuts)
        self.fine, self.coarse = fine, Layout(fine.comm, tuple(cuts))
        below = tuple(range(2 * a.start, 2 * a.stop + 1) for a in self.coarse.box)
        above = tuple(range(a.start // 2 - 1, a.stop // 2 + 1) for a in fine.box)
        self._fine_values, self._coarse_values = _Gather(fine, below, dtype), _Gather(self.coarse, above, dtype)

    def restrict(self, values: Array) -> Array:
        values = self._fine_values(values)
        for axis in range(values.ndim):
            fine = values.swapaxes(0, axis)
            coarse = fine[:-1:2] + fine[2::2]
            coarse *= 0.5
            coarse += fine[1::2]
            values = coarse.swapaxes(0, axis)
        return values

    def prolong(self, values: Array) -> Array:
        values = self._coarse_values(values)
        for axis, own in reversed(list(enumerate(self.fine.box))):
            shape = list(values.shape)
            shape[axis] = 2 * shape[axis] - 1
            coarse, fine = values.swapaxes(0, axis), np.empty(shape, values.dtype).swapaxes(0, axis)
            fine[::2] = coarse
            np.add(coarse[:-1], coarse[1:], out=fine[1::2])
            fine[1::2] *= 0.5
            values = fine[1 + own.start % 2 :][: len(own)].swapaxes(0, axis)
        return values


def pyramid(layout: Layout, covering: bool, dtype: DTypeLike = np.float64) -> list[Coarsening]:
    """Collective. Coarsens until some axis has no coarser node."""
    levels = []
    while min(layout.shape) >= (2 if covering else 3):
        levels.append(Coarsening(layout, covering, dtype))
        layout = levels[-1].coarse
    return levels
