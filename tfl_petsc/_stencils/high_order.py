"""Schemes of order 2 to 8: the operator's symbol, taken at the symbol of a central difference.

The kernel is a mixture of heat kernels, so the operator is the integral of (1 - exp(t Laplacian))
against a density in t. Putting the central difference of order p in the Laplacian's place gives the
scheme. Each of its heat kernels is a product of 1D ones on the infinite lattice, so the entries have
no periodic images.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from .._arrays import Array
from .kernel import NEGLIGIBLE_DECAY, Kernel
from .quadrature import composite_gauss

# The trapezoidal rule in log t reaches rounding at this step.
LOG_STEP = 0.2
# Below this many h^2, a heat kernel is linear in t to rounding.
SHORTEST_TIME = 1e-16
# That of a heat kernel's values, as a share of the mean of its modes.
ROUNDING = 1e-14
# Offsets from EXACT on are interpolated, with PANEL_NODES nodes for each doubling.
EXACT = 64
PANEL_NODES = 20


def difference_symbol(order: int, angles: Array) -> Array:
    """The symbol of minus the central second difference, for unit spacing."""
    second_order = 4 * np.sin(angles / 2) ** 2
    series = [0.0] + [2 / (m**2 * math.comb(2 * m, m)) for m in range(1, order // 2 + 1)]
    return np.polynomial.polynomial.polyval(second_order, series)


def heat_kernel(order: int, time: float, offsets: Array) -> Array:
    """The lattice heat kernel less the identity, which keeps its digits at short times."""
    width = 48 + 14 * math.sqrt(time)
    period = 2 * math.ceil(width)
    live = offsets < width
    step = 2 * math.pi / period
    values = np.zeros(len(offsets))
    if time < 16:
        # Nothing has arrived further out, and there the offsets need not be integers.
        live &= offsets < EXACT
        angles = step * np.arange(period, dtype=float)
        modes = np.expm1(-time * difference_symbol(order, angles))
    else:
        last = math.ceil(math.sqrt(NEGLIGIBLE_DECAY / time) * 1.2 / step)
        angles = step * np.arange(-last, last + 1, dtype=float)
        modes = np.exp(-time * difference_symbol(order, angles))
        values[offsets == 0] = -1
    values[live] += np.cos(np.outer(offsets[live], angles)) @ modes / float(period)
    # Rounding would stand for tails that are far smaller, and exterior data that grow would magnify it.
    # Offsets that are interpolated must stay smooth.
    values[(np.abs(values) < ROUNDING * np.abs(modes).sum() / period) & (offsets < EXACT)] = 0
    return values


def tempering_factor(power: float, decay: Array) -> Array:
    """What tempering multiplies the density by, at decay = lam sqrt(t).

    It is a parabolic cylinder function, here as exp(-decay^2) times the mean of exp(-2 decay x)
    against x^(power - 1) exp(-x^2). Integration by parts keeps it regular as power tends to 0.
    """
    log_x, weights = composite_gauss(-40, 2, panels=84, order=12)
    x = np.exp(log_x)
    shifted = x + decay[:, None]
    return (shifted * np.exp(-(shifted**2))) @ (weights * x ** (power + 1)) * 2 / math.gamma(power / 2 + 1)


class HighOrderStencil:
    """The scheme of an even order, on spacings that may differ by axis."""

    def __init__(self, kernel: Kernel, spacing: Sequence[float], order: int) -> None:
        self.kernel = kernel
        self.spacing = tuple(spacing)
        self.order = order
        # The lattice's own tails outlast the kernel's once lam h passes 1.
        self.reach = tuple(2 * kernel.decay_length() / h + 2 * EXACT for h in spacing)

    def entries(self, offsets: Sequence[range]) -> Array:
        if not all(offsets):
            return np.zeros([len(axis) for axis in offsets])
        times, weights = self._mixture
        panels = [_panels(axis) for axis in offsets]
        factors = [
            _heat_kernels(self.order, tuple(times / h**2), axis) for h, axis in zip(self.spacing, offsets, strict=True)
        ]
        values = _weighted_outer_sum(-weights, factors)
        starts_at_origin = not any(axis.start for axis in offsets)
        if starts_at_origin:
            values[(0,) * len(offsets)] = self.diagonal
        for axis in panels:
            values = np.moveaxis(_interpolate(values, axis), 0, -1)
        return np.ascontiguousarray(values)

    def far_field(self, distances: Array) -> Array:
        return np.exp(-self.kernel.lam * distances)

    @cached_property
    def diagonal(self) -> float:
        times, weights = self._mixture
        lost = np.array([[heat_kernel(self.order, t / h**2, np.zeros(1))[0] for t in times] for h in self.spacing])
        with np.errstate(divide="ignore"):
            escaped = -np.expm1(np.log1p(lost).sum(axis=0))
        return float(weights @ escaped) + self._weight_beyond(times[-1])

    def _weights(self, times: Array) -> Array:
        """The density of the mixture, times the trapezoidal weight."""
        dim, alpha = self.kernel.dim, self.kernel.alpha
        scale = self.kernel.constant * math.pi ** (dim / 2) * 2**-alpha / math.gamma((dim + alpha) / 2)
        tempering = tempering_factor(dim + alpha - 1, self.kernel.lam * np.sqrt(times)) if self.kernel.lam else 1
        return LOG_STEP * scale * times ** (-alpha / 2) * tempering

    @cached_property
    def _mixture(self) -> tuple[Array, Array]:
        """Times and weights of the quadrature; the first stands for all shorter times too."""
        dim, alpha = self.kernel.dim, self.kernel.alpha
        first = SHORTEST_TIME * min(self.spacing) ** 2
        # By this time the heat kernel has left even a billion cells, to rounding.
        last = max(self.spacing) ** 2 * 1e18 * 10 ** (28 / (dim + alpha))
        if self.kernel.lam:
            last = min(last, max(first, NEGLIGIBLE_DECAY / self.kernel.lam / self.kernel.lam))
        times = _log_spaced(first, last)
        weights = self._weights(times)
        shorter = first * np.exp(-LOG_STEP * np.arange(1, 250))
        moments = self._weights(shorter) * shorter / first
        weights[0] += moments.sum() + moments[-1] / math.expm1(LOG_STEP * (1 - alpha / 2))
        return times, weights

    def _weight_beyond(self, time: float) -> float:
        """The weight of all later times, at which the heat kernel is nil everywhere."""
        lam = self.kernel.lam
        last = min(NEGLIGIBLE_DECAY / lam / lam, 1e300) if lam else time
        weights = self._weights(_log_spaced(time, max(time, last)))
        return float(weights[1:].sum() + weights[-1] / math.expm1(LOG_STEP * self.kernel.alpha / 2))


@lru_cache(maxsize=4)
def _heat_kernels(order: int, times: tuple[float, ...], offsets: range) -> Array:
    """A row for each time, at the nodes of the offsets' panels. Axes of one length and spacing share it."""
    nodes = np.concatenate([nodes for nodes, _ in _panels(offsets)])
    return np.array([heat_kernel(order, time, nodes) for time in times]) + (nodes == 0)


def _log_spaced(first: float, last: float) -> Array:
    steps = math.ceil((math.log(last) - math.log(first)) / LOG_STEP)
    return np.exp(math.log(first) + LOG_STEP * np.arange(steps + 1))


def _weighted_outer_sum(weights: Array, factors: Sequence[Array]) -> Array:
    """The sum over m of weights[m] times the outer product of each factor's row m."""
    first, *rest = factors
    if len(rest) < 2:
        return (first.T * weights) @ rest[0] if rest else weights @ first
    return np.array([_weighted_outer_sum(weights * column, rest) for column in first.T])


def _panels(offsets: range) -> list[tuple[Array, range]]:
    """Split offsets at each doubling, and give each part the nodes that it is computed from."""
    doublings = (EXACT << level for level in range(offsets.stop.bit_length()))
    cuts = [offsets.start, *(cut for cut in doublings if offsets.start < cut < offsets.stop), offsets.stop]
    panels = []
    for start, stop in itertools.pairwise(cuts):
        if stop <= EXACT or stop - start <= PANEL_NODES:
            nodes = np.arange(start, stop, 1.0)
        else:
            nodes = start + (stop - 1 - start) * (1 + chebyshev.chebpts2(PANEL_NODES)) / 2
        panels.append((nodes, range(start, stop)))
    return panels


def _interpolate(values: Array, panels: list[tuple[Array, range]]) -> Array:
    """Go from the panels' nodes to their offsets, along the first axis."""
    parts = []
    for nodes, offsets in panels:
        known, values = values[: len(nodes)], values[len(nodes) :]
        if len(nodes) < len(offsets):
            polynomials = chebyshev.chebvander(np.linspace(-1, 1, len(offsets)), PANEL_NODES - 1)
            coefficients = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(PANEL_NODES), PANEL_NODES - 1))
            known = np.tensordot(polynomials @ coefficients, known, axes=1)
        parts.append(known)
    return np.concatenate(parts)
