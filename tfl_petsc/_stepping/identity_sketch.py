"""Sketches: a few numbers that tell whether two distributed arrays agree to rounding, in any units and partition.

Each value is mapped so that its own tolerance becomes one unit, and the results are summed with random weights.
Everything here is part of the checkpoint format.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from mpi4py import MPI

from .._arrays import Array

# Two values agree within RELATIVE of their own size, plus a floor that is a fraction of the largest.
RELATIVE = 1e-9
FLOOR = 1e-14
# If every value moved by its whole tolerance, this would be seven standard deviations of a sum.
MARGIN = 4.0


class Sketch(TypedDict):
    low: float
    high: float
    floor: float
    nonzero: int
    sums: list[float]


ZERO = Sketch(low=0.0, high=0.0, floor=0.0, nonzero=0, sums=[])


def scrambled(labels: Array, stream: int) -> Array:
    """64 random bits for each label, by the SplitMix64 finaliser. They depend on no library's generator."""
    bits = labels.astype(np.uint64) + np.uint64((stream + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(multiplier)
    return bits ^ (bits >> np.uint64(31))


def uniform(labels: Array, stream: int) -> Array:
    """A number in [0, 1) for each label."""
    return (scrambled(labels, stream) >> np.uint64(11)).view(np.int64) * 2.0**-53


class Points:
    """This rank's share of a set of points, each with a label that does not depend on the partition.

    `rounding` is the floor of the values there, as a fraction of the largest.
    """

    def __init__(self, comm: MPI.Intracomm, labels: Array, rounding: float) -> None:
        self.comm, self.labels, self.rounding = comm, labels, rounding
        self.weights = scrambled(labels, 0).astype("<u8", copy=False).view("<i2").reshape(-1, 4)

    def extremes(self, values: Array | float) -> tuple[float, float]:
        """Collective. The lowest and the highest value, and zeros if there is no point. A number holds everywhere."""
        values = (
            np.broadcast_to(values, self.labels.shape) if np.ndim(values) else np.full(self.labels[:1].shape, values)
        )
        both = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)])
        self.comm.Allreduce(MPI.IN_PLACE, both, MPI.MAX)
        return (-float(both[0]), float(both[1])) if both[1] > -np.inf else (0.0, 0.0)

    def largest(self, values: Array | float) -> float:
        """Collective."""
        return max(map(abs, self.extremes(values)))


@dataclass(frozen=True)
class Sample:
    """Finite values at some points. `scale` is the size of the terms that made them, where those may cancel."""

    points: Points
    values: Array | float
    scale: float = 0.0

    def sketch(self) -> Sketch:
        """Collective."""
        low, high = self.points.extremes(self.values)
        floor = max(self.points.rounding * max(-low, high, self.scale), float(np.finfo(float).tiny))
        nonzero, sums = self._sums(floor) if low < high else (0, [])
        return Sketch(low=low, high=high, floor=floor, nonzero=nonzero, sums=sums)

    def difference_from(self, stored: Sketch) -> str | None:
        """Collective. How these values differ from the sketched ones, if they do."""
        low, high = self.points.extremes(self.values)
        floor = max(stored["floor"], self.points.rounding * self.scale)
        ends = ((stored["low"], low), (stored["high"], high))
        if any(abs(then - now) > MARGIN * (RELATIVE * abs(then) + 4 * floor) for then, now in ends):
            return f"{_span(stored['low'], stored['high'])} in the file, and {_span(low, high)} in this run"
        if not stored["sums"]:
            return None
        nonzero, sums = self._sums(stored["floor"])
        allowed = MARGIN * math.sqrt(max(nonzero, stored["nonzero"])) * floor / stored["floor"]
        if np.abs(np.subtract(sums, stored["sums"])).max() > allowed:
            return f"both are {_span(low, high)}, but not at the same points"
        return None

    def _sums(self, floor: float) -> tuple[int, list[float]]:
        values = np.broadcast_to(self.values, self.points.labels.shape)
        mapped = np.copysign(np.log1p(np.abs(values) / floor * RELATIVE), values)
        totals = np.array([np.count_nonzero(values), *(mapped @ column for column in self.points.weights.T)], float)
        self.points.comm.Allreduce(MPI.IN_PLACE, totals)
        return int(totals[0]), (totals[1:] / (2**15 * RELATIVE)).tolist()


def _span(low: float, high: float) -> str:
    return f"{low:.10g}" if low == high else f"from {low:.10g} to {high:.10g}"
