"""Making a preconditioner for the box respect the boundary of a domain inside it.

If E continues values from outside the domain into it with little energy, then I - E maps onto the
functions that vanish outside, and (I - E) B (I - E)^T preconditions the domain as well as B does
the box: this is the fictitious space lemma. E averages the outside values on ever coarser grids,
and interpolates them back.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .._transforms.pyramid import Coarsening


class Extension:
    """Collective. On each coarser level, `gains` say how readily a node counts as outside, and
    `carries` how much of that level's value carries inwards. It works in the precision of `outside`."""

    def __init__(
        self, levels: Sequence[Coarsening], outside: Array, gains: Sequence[float], carries: Sequence[float]
    ) -> None:
        self.levels, self.dtype = levels, outside.dtype
        self.outside, self.inside = outside, 1 - outside
        # By coarse level: the factors that make a weighted mean of what is restricted, and those on what is prolonged.
        self.averaging: list[Array] = []
        self.unknown: list[Array] = []
        self.carries, known = [float(carry) for carry in carries], outside
        for level, gain in zip(levels, gains, strict=True):
            weight = level.restrict(known)
            self.averaging.append(1 / np.maximum(weight, 2**outside.ndim / float(gain)))
            known = np.minimum(weight * self.averaging[-1], 1)
            self.unknown.append(1 - known)

    def confine(self, values: Array) -> None:
        """values = (I - E) values, in place."""
        if self.levels:
            values -= self._inwards(np.multiply(values, self.outside, dtype=self.dtype), 0)
        values *= self.inside

    def confine_transpose(self, values: Array, result: Array) -> None:
        """result = (I - E)^T values. Outside values are not added and subtracted again: a penalty makes them huge."""
        inner = np.multiply(values, self.inside, dtype=self.dtype)
        outer = self._outwards(inner, 0) if self.levels else np.zeros_like(inner)
        outer *= self.outside
        np.subtract(inner, outer, out=result)

    def _inwards(self, known_values: Array, depth: int) -> Array:
        """What the coarser levels give to every node of this one."""
        level = self.levels[depth]
        coarse = level.restrict(known_values)
        coarse *= self.averaging[depth]
        if depth + 1 < len(self.levels):
            coarse += self.unknown[depth] * self._inwards(coarse, depth + 1)
        coarse *= self.carries[depth]
        return level.prolong(coarse)

    def _outwards(self, values: Array, depth: int) -> Array:
        """The transpose of `_inwards`."""
        level = self.levels[depth]
        coarse = level.restrict(values)
        coarse *= self.carries[depth]
        if depth + 1 < len(self.levels):
            coarse += self._outwards(self.unknown[depth] * coarse, depth + 1)
        coarse *= self.averaging[depth]
        return level.prolong(coarse)
