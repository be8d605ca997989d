"""What is done along one axis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from .._arrays import Array

# A kernel as a sum of parts, each even or odd along each axis, and given for non-negative offsets.
# The key says along which axes the part is odd. The product's entry (i, j) is the kernel at i - j.
KernelParts = Mapping[tuple[bool, ...], Array]
WINDOW = 16


@dataclass(frozen=True)
class Axis:
    """`nodes` values, extended to `period`: by zeros, or for a sine axis by odd reflection.

    If the period is longer than the nodes it is even, and what wraps around it may come back with either sign.
    """

    nodes: int
    period: int
    sine: bool = False

    def modes(self, dtype: np.dtype[Any]) -> int:
        """The length of the DFT, or DST, of data of this type."""
        if self.sine:
            return self.period // 2 - 1
        return self.period if dtype.kind == "c" else self.period // 2 + 1

    def spectral_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return dtype if self.sine else np.promote_types(dtype, np.complex64)

    def stretching(self) -> tuple[int, int, int]:
        """The number of windows, the nodes in each, and the nodes before the first.

        A sine axis with fewer nodes than modes is stretched, by one node in each of a few windows at its
        middle. Both ends then stay on the sines' zeros, which padding would not achieve.
        """
        windows = self.period // 2 - 1 - self.nodes if self.sine else 0
        window = min(WINDOW, self.nodes // windows) if windows else 0
        return windows, window, (self.nodes - window * windows) // 2


@cache
def stretch_matrix(window: int, dtype: np.dtype[Any]) -> Array:
    """The transpose of the cosine interpolation from window + 1 points to `window` points."""
    modes = np.arange(window)[:, None]
    coarse, fine = (np.cos(np.pi * modes * (np.arange(size) + 0.5) / size) for size in (window, window + 1))
    return (coarse.T @ (np.where(modes, 2, 1) / (window + 1) * fine)).astype(dtype)
