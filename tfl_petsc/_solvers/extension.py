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
    `carries` how much of that level's value carries inwards."""

    def __init__(
        self, levels: Sequence[Coarsening], outside: Array, gains: Sequence[float], carries: Sequence[float]
    ) -> None:
        self.levels = levels
        self.known = [outside.astype(float)]
        self.inside = 1 - self.known[0]
        self.averaging: list[Array] = []
        self.unknown: list[Array] = []
        for level, gain, carry in zip(levels, gains, carries, strict=True):
            weight = level.restrict(self.known[-1])
            self.averaging.append(np.divide(1, weight, out=np.zeros_like(weight), where=weight > 0))
            self.unknown.append(carry * (1 - self.known[-1]))
            self.known.append(np.minimum(1, gain * weight / 2**outside.ndim))

    def confine(self, values: Array) -> None:
        """values = (I - E) values, in place."""
        inwards = self._inwards(self.known[0] * values, 0)
        values *= self.inside
        values -= inwards

    def confine_transpose(self, values: Array) -> Array:
        """(I - E)^T values. The outside values are not added and subtracted again: a penalty makes them huge."""
        return self.inside * values - self.known[0] * self._outwards(values, 0)

    def _inwards(self, known_values: Array, depth: int) -> Array | float:
        if depth == len(self.levels):
            return 0.0
        level = self.levels[depth]
        coarse = self.known[depth + 1] * self.averaging[depth] * level.restrict(known_values)
        filled = level.prolong(coarse + self._inwards(coarse, depth + 1))
        filled *= self.unknown[depth]
        return filled

    def _outwards(self, values: Array, depth: int) -> Array | float:
        """The transpose of `_inwards`."""
        if depth == len(self.levels):
            return 0.0
        level = self.levels[depth]
        coarse = level.restrict(self.unknown[depth] * values)
        coarse = coarse + self._outwards(coarse, depth + 1)
        return level.prolong(self.known[depth + 1] * self.averaging[depth] * coarse)
