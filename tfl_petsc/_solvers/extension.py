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
    `reaches` how much of that level's value carries inwards."""

    def __init__(
        self, levels: Sequence[Coarsening], outside: Array, gains: Sequence[float], reaches: Sequence[float]
    ) -> None:
        self.levels = levels
        self.known = [outside.astype(float)]
        self.averaging: list[Array] = []
        self.unknown: list[Array] = []
        for level, gain, reach in zip(levels, gains, reaches, strict=True):
            weight = level.restrict(self.known[-1])
            self.averaging.append(np.divide(1, weight, out=np.zeros_like(weight), where=weight > 0))
            self.unknown.append(reach * (1 - self.known[-1]))
            self.known.append(np.minimum(1, gain * weight / 2**outside.ndim))

    def apply(self, values: Array, depth: int = 0) -> Array:
        result = self.known[depth] * values
        if depth < len(self.levels):
            level = self.levels[depth]
            filled = level.prolong(self.apply(self.averaging[depth] * level.restrict(result), depth + 1))
            filled *= self.unknown[depth]
            result += filled
        return result

    def apply_transpose(self, values: Array, depth: int = 0) -> Array:
        if depth == len(self.levels):
            return self.known[depth] * values
        level = self.levels[depth]
        coarse = self.apply_transpose(level.restrict(self.unknown[depth] * values), depth + 1)
        result = level.prolong(self.averaging[depth] * coarse) + values
        result *= self.known[depth]
        return result
