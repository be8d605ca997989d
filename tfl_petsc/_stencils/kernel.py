"""The continuous kernel, its constant, and what every scheme built on it provides."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._arrays import Array
from .quadrature import composite_gauss

# exp(-45) is below rounding even after summing over a shell of nodes.
NEGLIGIBLE_DECAY = 45.0
# The series of the incomplete gamma function needs so many terms there.
SERIES_TERMS = 120


class Stencil(Protocol):
    """The entries of a multilevel Toeplitz matrix that is even along every axis."""

    @property
    def reach(self) -> tuple[float, ...]:
        """By axis, the offset past which all entries are below rounding; may be infinite."""

    def entries(self, offsets: Sequence[range]) -> Array:
        """The entries on a box of non-negative offsets, one range for each axis."""

    def far_field(self, distances: Array) -> Array:
        """Minus the entries a few cells out or more, as a multiple of the untempered kernel's mass in a cell."""


@dataclass(frozen=True)
class Kernel:
    """constant * exp(-lam r) / r^(dim + alpha)."""

    dim: int
    alpha: float
    lam: float
    constant: float

    def decay_length(self) -> float:
        """The distance at which tempering alone has taken the kernel below rounding."""
        return NEGLIGIBLE_DECAY / self.lam if self.lam else math.inf

    def mass_beyond(self, radius: float) -> float:
        """The integral of the kernel outside a ball."""
        tail = radial_tail(self.alpha, self.lam, np.array(radius))
        return self.constant * sphere_area(self.dim) * float(tail)


def sphere_area(dim: int) -> float:
    return 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)


def fractional_constant(dim: int, alpha: float) -> float:
    """The constant that gives the symbol |k|^alpha at lam = 0."""
    gammas = math.gamma((dim + alpha) / 2) / math.gamma(1 - alpha / 2)
    return 2 ** (alpha - 1) * alpha * gammas / math.pi ** (dim / 2)


def duo_zhang_constant(dim: int, alpha: float, lam: float) -> float:
    """The paper's constant, which jumps at lam = 0 and at alpha = 1."""
    if lam == 0 or alpha == 1:
        return fractional_constant(dim, alpha)
    return 1 / (sphere_area(dim) * abs(math.gamma(-alpha)))


def radial_head(power: float, lam: float, radius: Array) -> Array:
    """The integral of exp(-lam r) r^(power - 1) from 0 to radius, for a power in (0, 2]."""
    radius = np.minimum(radius, NEGLIGIBLE_DECAY / lam) if lam else radius
    decay = lam * radius
    series = 1 + np.cumprod(decay[..., None] / (power + np.arange(1, SERIES_TERMS)), axis=-1).sum(axis=-1)
    return radius**power / power * np.exp(-decay) * series


def radial_tail(alpha: float, lam: float, radius: Array) -> Array:
    """The integral of exp(-lam r) r^(-1 - alpha) from radius to infinity.

    Quadrature in log r, because the recurrences for the incomplete gamma function of negative
    order cancel near alpha = 0 and alpha = 1.
    """
    if lam == 0:
        return radius**-alpha / alpha
    span = max(1.0, math.log(NEGLIGIBLE_DECAY) - math.log(lam) - math.log(radius.min()))
    stretch, weights = composite_gauss(0, span, panels=math.ceil(2 * span), order=16)
    log_decay = math.log(lam) + np.log(radius)[..., None] + stretch
    return radius**-alpha * (np.exp(-alpha * stretch - np.exp(log_decay)) @ weights)


def squared_distances(coordinates: Sequence[Array]) -> Array:
    """|x|^2 on the tensor product of the coordinates."""
    total = np.zeros(())
    for axis in coordinates:
        total = np.add.outer(total, np.square(axis, dtype=float))
    return total


def off_diagonal(entries: Array, offsets: Sequence[range]) -> Array:
    """Zero the entry at offset 0 in place, if this box of offsets has it."""
    if not any(axis.start for axis in offsets):
        entries[(slice(1),) * len(offsets)] = 0
    return entries
