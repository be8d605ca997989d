"""The radices, twiddles and orders of one axis, as lanes.c takes them."""

from __future__ import annotations

import ctypes
import math
from functools import lru_cache
from typing import Any

import numpy as np

from ..._arrays import Array
from ..axis import Axis, stretch_matrix
from ..lengths import cheapest_radices
from .library import COSINE, PADDED, PERIODIC, SINE, CAxis, CLevel

# Slots are C ints, and no length below this has more than MOST_LEVELS factors.
LONGEST_PERIOD = 2**26


def _kind_and_length(axis: Axis, cosine: bool = False) -> tuple[int, int]:
    if cosine:
        return COSINE, axis.period
    if not axis.sine and axis.nodes == axis.period:
        return PERIODIC, axis.period
    return SINE if axis.sine else PADDED, axis.period // 2


def is_supported(axis: Axis) -> bool:
    return axis.period <= LONGEST_PERIOD and cheapest_radices(axis.period)[0] < math.inf


def _radices(length: int) -> tuple[int, ...]:
    """At least two, since the first pass and the last differ."""
    radices = cheapest_radices(length)[1]
    if len(radices) > 1:
        return radices
    return (2, length // 2) if length % 2 == 0 else (1, length)


def _roots(numerators: Array, denominator: int, dtype: np.dtype[Any]) -> Array:
    """exp(-2 pi i numerators / denominator), from angles below an eighth of a turn, which round least."""
    quarters = (4 * numerators + denominator // 2) // denominator
    angles = np.pi / 2 * (4 * numerators - quarters * denominator) / denominator
    roots = np.exp(-1j * angles) * np.array([1, -1j, -1, 1j])[quarters % 4]
    return roots.astype(np.promote_types(dtype, np.complex64))


class Tables:
    """A line is a polynomial, and its modes are its values at the roots of z^length - c: c = i if padded, else 1.

    A level takes each remainder by z^n - c to the `radix` remainders by z^(n / radix) - (a root of c).

    With `cosine`, the transform gives the cosine sums of a kernel at the angles of the axis's modes.

    Attributes:
        modes, parts: each mode has a cosine part, and on a Fourier axis a sine part.
        width: the lines that one transform serves.
        gain: what there and back multiplies by.
    """

    def __init__(self, axis: Axis, dtype: np.dtype[Any], cosine: bool) -> None:
        kind, length = _kind_and_length(axis, cosine)
        self.nodes = axis.nodes
        self.modes = length if kind == PADDED else axis.modes(dtype)
        self.parts, self.width = 2 if kind in (PADDED, PERIODIC) else 1, 1 if kind == PADDED else 2
        self.gain = self.width * length
        self._kept: list[Array] = []
        radices = _radices(length)
        self._struct = struct = CAxis(kind, axis.nodes, length, self.modes, self.parts, len(radices))
        # Each block's c, in steps of a quarter of a mode.
        turn, count = 4 * length, length
        angles = np.array([-length if kind == PADDED else 0])
        for depth, radix in enumerate(radices):
            count //= radix
            angles, powers = angles[:, None] // radix, np.arange(radix)
            twiddles, roots = _roots(angles * powers, turn, dtype), _roots(powers, radix, dtype)
            # Blocks a power of two apart would compete for one set of the cache.
            pitch = count if depth else count | 1
            struct.levels[depth] = CLevel(radix, count, pitch, self._keep(twiddles), self._keep(roots))
            angles = (angles + turn // radix * powers).ravel()
        block, within = np.divmod(np.arange(length), struct.levels[0].count)
        slots = (block * struct.levels[0].pitch + within).astype(np.intc)
        first_mode = int(cosine and axis.sine)
        struct.point_slots, struct.mode_slots = self._keep(slots), self._keep(slots[np.argsort(angles)[first_mode:]])
        if kind == SINE:
            struct.windows, struct.window, struct.head = axis.stretching()
            struct.sines = self._keep(np.sin(np.pi / length * np.arange(length // 2 + 1)).astype(dtype))
        if struct.windows:
            struct.stretch = self._keep(np.pad(stretch_matrix(struct.window, dtype), (0, 3)))
        self.address = ctypes.addressof(struct)

    def _keep(self, table: Array) -> int:
        self._kept.append(np.ascontiguousarray(table))
        return self._kept[-1].ctypes.data


tables_for = lru_cache(32)(Tables)
