"""What the preconditioners need to know about weight * A + diag(added): its coefficients and its held nodes."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._operators.assembly import Assembly
from .symbols import Symbols

# A boundary correction of this many diagonals holds its node halfway to the exterior value.
HALF_HELD = 2.0
NEGLIGIBLY_HELD = 0.2


class OperatorSummary:
    """Collective. Everything is multiplied by `sign`, which makes the high end of the spectrum positive.

    `held` says, from 0 to 1, how far each node acts as part of the exterior, and is None if none does.
    Those outside the domain or not `selected` do fully, and so do those that their own diagonal dominates.
    """

    def __init__(self, assembly: Assembly, weight: float, added: Array | float, selected: Array | None) -> None:
        self.assembly, self.nodes, self.comm = assembly, assembly.nodes, assembly.nodes.comm
        coefficients = assembly.coefficients
        diffusivity, rate = weight * coefficients.diffusivity, weight * coefficients.rate + added
        stiffness = weight * assembly.toeplitz_diagonal + diffusivity * sum(2 / h**2 for h in self.nodes.spacing)
        self.free: Array | None = self.nodes.inside
        self.sign = -1.0 if self.mean(2 * stiffness + rate) < 0 else 1.0
        self.weight, self.added = self.sign * weight, self.sign * added
        self.diffusivity, self.rate = self.sign * diffusivity, self.sign * rate
        self.velocity = [weight * part for part in coefficients.velocity.values()]
        self.speed = math.sqrt(self.mean(sum(part**2 for part in self.velocity)))
        self.stiffness = np.abs(stiffness) + self.speed / min(self.nodes.spacing)
        self._hold_nodes(self.stiffness, selected)

    def _hold_nodes(self, stiffness: Array, selected: Array | None) -> None:
        free = np.asarray(True)
        for mask in (self.nodes.inside, selected):
            free = free if mask is None else free & mask
        excess: Array | float = 0.0
        if np.ndim(self.rate):
            excess = np.maximum(self.rate - max(0, self.extremes(np.where(free, self.rate, np.inf))[0]), 0)
        free = free & (stiffness > excess)
        correction = np.maximum(self.weight * self.assembly.correction, 0)
        held = np.asarray(~free, np.float32)
        if np.ndim(correction):
            held = np.where(free, correction / np.where(free, correction + HALF_HELD * stiffness, 1), 1)
        least, most = self.extremes(held)
        # A weight needs few digits, and an extension in single precision can then share it.
        held = held.astype(np.float32, copy=False)
        self.all_held = least == 1
        self.held = np.broadcast_to(held, self.nodes.local_shape) if most > NEGLIGIBLY_HELD else None
        self.free = np.broadcast_to(free, self.nodes.local_shape) if most == 1 else None

    def mean(self, values: Array | float) -> float:
        """Over the free nodes."""
        if not np.ndim(values):
            return float(values)
        chosen = np.asarray(values) if self.free is None else np.asarray(values)[self.free]
        total, count = self.comm.allreduce(np.array([chosen.sum(), chosen.size]))
        return float(total / count)

    def extremes(self, values: Array | float) -> tuple[float, float]:
        both = np.array([-np.min(values, initial=np.inf), np.max(values, initial=-np.inf)])
        self.comm.Allreduce(MPI.IN_PLACE, both, MPI.MAX)
        return -float(both[0]), float(both[1])

    def free_extremes(self, values: Array | float) -> tuple[float, float]:
        if not np.ndim(values):
            return float(values), float(values)
        return self.extremes(values if self.free is None else np.asarray(values)[self.free])

    @cached_property
    def top_speed(self) -> float:
        return math.sqrt(self.free_extremes(sum(part**2 for part in self.velocity))[1])

    @cached_property
    def drift(self) -> float:
        """The speed that the flow has at every node, in one direction along some axis."""
        return max([0.0, *(max(least, -most) for least, most in map(self.free_extremes, self.velocity))])

    @cached_property
    def varies(self) -> bool:
        return bool(np.ndim(self.diffusivity) or np.ndim(self.rate))

    def typical(self, symbols: Symbols) -> tuple[float, float]:
        """One diffusivity and one rate to stand for all nodes."""
        if not self.varies:
            return float(self.diffusivity), float(self.rate)
        ends = np.array([symbols.lowest_wavenumber, symbols.highest_wavenumber])
        low, high = abs(self.weight) * symbols.nonlocal_at(ends)
        diffusivity = self._geometric_mean(
            self.diffusivity, max(high / ends[1] ** 2, 1e-3 * self.mean(np.abs(self.diffusivity)))
        )
        return diffusivity, self._geometric_mean(self.rate, low + abs(diffusivity) * ends[0] ** 2)

    def _geometric_mean(self, values: Array | float, negligible: float) -> float:
        """It treats too large and too small alike. Negative values enter by their plain mean."""
        if not np.ndim(values):
            return float(values)
        negligible = max(negligible, 1e-300)
        positive = math.exp(self.mean(np.log(np.maximum(values, 0) + negligible))) - negligible
        return positive + self.mean(np.minimum(values, 0))
