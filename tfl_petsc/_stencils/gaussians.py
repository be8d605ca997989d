"""A stencil's entries far from the origin, as a short sum of products with one factor for each axis.

The kernel is a mixture of Gaussians, and a Gaussian splits by axis. What sets a scheme's entries apart
from the kernel goes into the weights, and into a polynomial on each factor. Lengths are in units of
the largest spacing, and offsets need not be whole.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial

from .._arrays import Array
from .duo_zhang import DuoZhangStencil
from .high_order import HighOrderStencil, tempering_factor
from .kernel import Kernel, Stencil, squared_distances

# The expansions hold from this many cells out, and up to this lam * h.
NEAREST = 24
STRONGEST_DECAY = 1.25
SERIES_TERMS = 13
# Gaussians that fall by less than exp(-FLAT) over all distances are merged into this many.
FLAT, MERGED = 2.0, 7
UNDERFLOW = 750.0


@dataclass(frozen=True)
class GaussianSum:
    """The sum over m of weights[m] times, for each axis, exp(-s) p(s) at s = rates[m] * offset^2.

    `polynomials` has the coefficients of p by axis, power and m.
    """

    weights: Array
    rates: Array
    polynomials: Sequence[Array]

    def factors(self, axis: int, offsets: Array, terms: slice) -> Array:
        """With m first, and then the shape of `offsets`."""
        column = (-1,) + (1,) * offsets.ndim
        exponents = np.minimum(self.rates[terms].reshape(column) * offsets**2, UNDERFLOW)
        values = np.zeros(exponents.shape)
        for coefficients in self.polynomials[axis][::-1]:
            values *= exponents
            values += coefficients[terms].reshape(column)
        return values * np.exp(-exponents)


class FarEntries:
    """All that a sum over distant nodes needs to know of a kernel and its scheme."""

    def __init__(self, kernel: Kernel, stencil: Stencil, spacing: Sequence[float]) -> None:
        self._kernel, self._stencil = kernel, stencil
        self.unit = max(spacing)
        self.steps = [h / self.unit for h in spacing]
        # The entries fall like exp(-decay r) / r^power.
        self.decay, self.power = kernel.lam * self.unit, kernel.dim + kernel.alpha
        self._scale = kernel.constant * self.unit**-kernel.alpha * math.prod(self.steps)

    def mass_beyond(self, distance: float) -> float:
        return self._kernel.mass_beyond(distance * self.unit)

    def envelope(self, offsets: Sequence[Array]) -> Array:
        """About the size of the entries, on a tensor grid of offsets; finite at the origin."""
        squares = np.maximum(squared_distances(offsets), 1e-8)
        exponent = np.log(squares) * (-self.power / 2) + math.log(self._scale)
        return np.exp(exponent - self.decay * np.sqrt(squares) if self.decay else exponent)

    def holds_from(self, distance: float) -> bool:
        """Whether `gaussians` gives the scheme's own entries. If not, it gives the kernel's values."""
        return distance >= NEAREST and self.decay <= STRONGEST_DECAY

    @cached_property
    def row_sum(self) -> float:
        """The sum of all entries. The paper's diagonal integrates the kernel where the other entries sample it."""
        stencil = self._stencil
        if not isinstance(stencil, DuoZhangStencil):
            return 0.0
        whole = DuoZhangStencil(stencil.kernel, stencil.spacing, stencil.cells << 12, stencil.gamma).diagonal
        return stencil.diagonal - whole if abs(stencil.diagonal - whole) > 1e-15 * whole else 0.0

    def gaussians(self, nearest: float, farthest: float, accuracy: float) -> GaussianSum:
        """The entries between two distances, each to a relative `accuracy`."""
        stencil, exact = self._stencil, self.holds_from(nearest)
        radial, quartic = Polynomial([1.0]), None
        if exact and isinstance(stencil, DuoZhangStencil):
            radial, quartic = _cell_means(len(self.steps), stencil.gamma - self.power, self.decay)
        times, step = self._times(nearest, farthest, -math.log(accuracy))
        rates, weights = _merge_flat(1 / (4 * times), step * self._density(radial, times), FLAT / farthest**2)
        times = 1 / (4 * rates)
        polynomials = [np.ones((1, len(times)))] * len(self.steps)
        if quartic is not None:
            density = self._density(radial, times)
            share = np.divide(self._density(quartic, times), density, out=np.zeros(len(times)), where=density > 0)
            polynomials = [np.array([np.ones(len(times)), 0 * times, share / rates**2])] * len(self.steps)
        elif exact and isinstance(stencil, HighOrderStencil):
            polynomials = [_heat_polynomials(stencil.order, times / h**2) for h in self.steps]
        return GaussianSum(-self._scale * weights, rates, [_trimmed(p, accuracy) for p in polynomials])

    def _times(self, nearest: float, farthest: float, digits: float) -> tuple[Array, float]:
        """The trapezoidal rule in log t for the mixture of exp(-r^2 / 4t). Tempering narrows its peak."""
        peak = min(self.decay * farthest, UNDERFLOW)
        step = ((digits + 5) ** 2 / math.pi**4 + digits * peak / (2 * math.pi**2)) ** -0.5

        def spread(distance: float) -> float:
            return math.sqrt(digits + 5) + math.sqrt(digits + 5 + 2 * self.decay * distance)

        first = 2 * math.log(nearest / spread(nearest))
        last = 2 * math.log(farthest) + 2 * digits / self.power
        if self.decay:
            last = min(last, 2 * (math.log(spread(farthest) / 2) - math.log(self.decay)))
        return np.exp(np.arange(first, last + step, step)), step

    def _density(self, series: Polynomial, times: Array) -> Array:
        """In log t, of the mixture that gives exp(-decay r) / r^power times a series in 1 / r."""
        total = np.zeros(len(times))
        for power, coefficient in enumerate(series.coef):
            if coefficient:
                exponent = self.power + power
                tempering = tempering_factor(exponent - 1, self.decay * np.sqrt(times)) if self.decay else 1
                total += coefficient * (4 * times) ** (-exponent / 2) / math.gamma(exponent / 2) * tempering
        return total


def _cell_means(dim: int, power: float, decay: float) -> tuple[Polynomial, Polynomial]:
    """The mean of w = exp(-decay r) r^power over the cells around z is w (radial + quartic * sum of z^4).

    Both are series in 1 / r, from Taylor's formula. The terms of sixth order are averaged over directions.
    """
    inverse = Polynomial([0.0, 1.0])

    def slope(f: Polynomial) -> Polynomial:
        """The derivative of w f, divided by r w."""
        return inverse * ((power * inverse - decay) * f - inverse**2 * f.deriv())

    def laplacian(f: Polynomial) -> Polynomial:
        return slope(slope(f)) // inverse**2 + dim * slope(f)

    slopes, laplacians = (_repeated(operation, 4) for operation in (slope, laplacian))
    sixth = 1 / 1296 - 3 / (dim + 2) / 1080 + 15 / ((dim + 2) * (dim + 4)) / 2835
    radial = 1 + laplacians[1] / 6 + laplacians[2] / 72 + sixth * laplacians[3]
    return radial - (6 * (slopes[3] // inverse**2) + 3 * dim * slopes[2]) / 180, -slopes[4] / 180


def _repeated(operation: Callable[[Polynomial], Polynomial], times: int) -> list[Polynomial]:
    results = [Polynomial([1.0])]
    for _ in range(times):
        results.append(operation(results[-1]))
    return results


def _heat_polynomials(order: int, times: Array) -> Array:
    """The lattice heat kernel divided by the Gaussian: Edgeworth's series, in Laguerre polynomials."""
    from scipy import special

    degrees = np.arange(SERIES_TERMS)
    # The central difference's symbol, as a series in the square of the angle.
    second_order = Polynomial(-2 * (-1.0) ** degrees * (degrees > 0) / special.factorial(2 * degrees))
    symbol = Polynomial([0.0] + [2 / (m**2 * math.comb(2 * m, m)) for m in range(1, order // 2 + 1)])(second_order)
    excess = -symbol.coef[:SERIES_TERMS] * (degrees > order // 2)
    # Row n is the coefficient of angle^(2n) in exp(t excess), divided by t^n.
    series = np.zeros((SERIES_TERMS, len(times)))
    series[0] = 1
    for n in degrees[1:]:
        series[n] = sum(k * excess[k] * times ** (1.0 - k) * series[n - k] for k in range(1, n + 1)) / n
    power, n = np.ix_(degrees, degrees)
    laguerre = (-1.0) ** power * special.binom(n - 0.5, np.maximum(n - power, 0)) / special.factorial(power)
    return (laguerre * (power <= n) * special.factorial(n)) @ series


def _trimmed(polynomials: Array, accuracy: float) -> Array:
    """Without the highest powers, where they change exp(-s) p(s) by less than `accuracy` for every s that counts."""
    sizes = np.abs(polynomials).max(axis=1) * 100.0 ** np.arange(len(polynomials))
    return polynomials[: np.flatnonzero(sizes > accuracy)[-1] + 1]


def _merge_flat(rates: Array, weights: Array, flat: float) -> tuple[Array, Array]:
    """Replace the rates below `flat` by the Gauss rule for their weights."""
    from scipy import linalg

    merged = (rates < flat) & (weights > 0)
    if merged.sum() <= 2 * MERGED:
        return rates, weights
    total = weights[merged].sum()
    bordered = np.diag(np.append(0, rates[merged] / flat))
    bordered[0, 1:] = bordered[1:, 0] = np.sqrt(weights[merged] / total)
    nodes, vectors = linalg.eigh(linalg.hessenberg(bordered)[1 : MERGED + 1, 1 : MERGED + 1])
    nodes = np.maximum(nodes * flat, rates.min())
    return np.append(rates[~merged], nodes), np.append(weights[~merged], total * vectors[0] ** 2)
