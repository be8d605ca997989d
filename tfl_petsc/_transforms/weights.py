"""Pointwise work before and after a transform, which the compiled path does while the data are in cache."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array


class Weights(NamedTuple):
    """The result is scale * after * transform(source_scale * before * source) + diagonal * source.

    It is added to the target if `add`. Arrays have the source's shape, and `before` and `after` may be boolean.
    """

    scale: float = 1.0
    before: Array | None = None
    after: Array | None = None
    add: bool = False
    diagonal: Array | float = 0.0
    source_scale: float = 1.0

    def around(
        self, transform: Callable[[Array, Array], None], source: Array, target: Array, scratch: Callable[[], Array]
    ) -> None:
        """Do it with NumPy, for a transform that may work in place."""
        has_diagonal = isinstance(self.diagonal, np.ndarray) or self.diagonal != 0
        result, given = scratch() if self.add or has_diagonal else target, source
        if self.before is not None:
            source = np.multiply(source, self.before, out=result)
        if self.source_scale != 1:
            source = np.multiply(source, self.source_scale, out=result)
        transform(source, result)
        if self.scale != 1:
            result *= self.scale
        if self.after is not None:
            result *= self.after
        if self.add:
            if has_diagonal:
                result += self.diagonal * given
            target += result
        elif has_diagonal:
            np.multiply(given, self.diagonal, out=target)
            target += result


UNWEIGHTED = Weights()
