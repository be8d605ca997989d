"""How solutions rise from a flat boundary: the function V of the distance with L V = 0 in a half-space.

V is dist^(alpha/2) at lam = 0. With tempering it starts so, and turns linear past 1/lam. With diffusion it starts
linear. It is the inverse Laplace transform of 1 / (z a(z)), where a is the Wiener-Hopf factor of the symbol.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache, lru_cache

import numpy as np

from .._arrays import Array
from .kernel import Kernel, fractional_constant, sphere_area
from .spline import Spline

# V / dist^(alpha/2) is tabulated for lam * dist between these powers of e.
LOG_RANGE = (-60.0, 24.0)
# For a sum, dist is in units of e to this power cells, which puts the table around one cell.
LOG_UNIT_OF_SUMS = 22.0
LOG_UNTEMPERED = -100.0
LOG_DIGITS = 5
STEHFEST_TERMS = 14
# V is constant below this distance in cells, so that it can be divided by.
NEAREST = 1e-16


class Profile:
    """V up to a constant factor, for a sum of kernels with positive weights and a diffusion."""

    def __init__(self, kernels: Sequence[tuple[float, Kernel]], diffusivity: float, cell: float) -> None:
        self.cell, self.nearest = cell, NEAREST * cell
        self.table: Spline | None = None
        if len(kernels) == 1 and not diffusivity:
            ((_, kernel),) = kernels
            self.power = kernel.alpha
            if kernel.lam:
                self.table, self.log_unit = (
                    _log_tempering(kernel.dim, kernel.alpha),
                    -math.log(kernel.lam) - math.log(cell),
                )
            return
        # The inversion amplifies rounding, so the same sum in other units must give it the same numbers.
        sizes = [
            math.log(weight) + math.log(kernel.constant) - kernel.alpha * math.log(cell) for weight, kernel in kernels
        ]
        parts = sorted(
            (kernel.alpha, _rounded_log(kernel.lam * cell), round(size - max(sizes), LOG_DIGITS))
            for size, (_, kernel) in zip(sizes, kernels, strict=True)
        )
        log_diffusivity = (
            round(math.log(diffusivity) - 2 * math.log(cell) - max(sizes), LOG_DIGITS) if diffusivity else -math.inf
        )
        self.power, self.log_unit = 2.0 if diffusivity else parts[-1][0], LOG_UNIT_OF_SUMS
        self.table = _log_table_of_sum(kernels[0][1].dim, tuple(parts), log_diffusivity, self.power)

    def __call__(self, distances: Array) -> Array:
        cells = np.maximum(distances / self.cell, NEAREST)
        values = cells ** (self.power / 2)
        if self.table is not None:
            values *= np.exp(self.table(np.clip(np.log(cells) - self.log_unit, *LOG_RANGE)))
        return values


def _rounded_log(value: float) -> float:
    return round(math.log(value), LOG_DIGITS) if value else -math.inf


def _off_one(alpha: float) -> float:
    """The symbol's formula is 0/0 at alpha = 1, and V depends smoothly on alpha."""
    return 1 + 1e-7 if abs(alpha - 1) < 1e-7 else alpha


def _log_symbol(dim: int, alpha: float, wavenumbers: Array) -> Array:
    """At lam = 1, up to a constant."""
    from scipy import special

    alpha = _off_one(alpha)
    a, b, c, squared = -alpha / 2, (1 - alpha) / 2, dim / 2, wavenumbers**2
    series = a * b / c * squared * (1 - (a + 1) * (b + 1) / (2 * c + 2) * squared)
    return np.log(np.abs(np.where(wavenumbers < 1e-2, series, 1 - special.hyp2f1(a, b, c, -squared))))


@cache
def _stehfest_weights() -> Array:
    half = STEHFEST_TERMS // 2

    def weight(k: int) -> Fraction:
        terms = range((k + 1) // 2, min(k, half) + 1)
        total = sum(j ** (half + 1) * math.comb(half, j) * math.comb(2 * j, j) * math.comb(j, k - j) for j in terms)
        return Fraction((-1) ** (k + half) * total, math.factorial(half))

    return np.array([float(weight(k)) for k in range(1, STEHFEST_TERMS + 1)])


@lru_cache(maxsize=16)
def _log_tempering(dim: int, alpha: float) -> Spline:
    """log(V / dist^(alpha/2)) against log(lam dist)."""
    return _inverted(lambda log_wavenumbers: _log_symbol(dim, alpha, np.exp(log_wavenumbers)), alpha)


@lru_cache(maxsize=16)
def _log_table_of_sum(
    dim: int, parts: tuple[tuple[float, float, float], ...], log_diffusivity: float, power: float
) -> Spline:
    """Each part is a kernel's alpha, log(lam) and log(constant), with lengths in cells."""

    def log_symbol(log_wavenumbers: Array) -> Array:
        logs = log_wavenumbers - LOG_UNIT_OF_SUMS
        total = log_diffusivity + 2 * logs
        for alpha, log_lam, log_constant in parts:
            if log_lam < LOG_UNTEMPERED:
                own = alpha * logs - math.log(fractional_constant(dim, alpha))
            else:
                own = _log_symbol(dim, alpha, np.exp(logs - log_lam)) + alpha * log_lam
                own += math.log(sphere_area(dim)) + math.lgamma(-_off_one(alpha))
            total = np.logaddexp(total, own + log_constant)
        return total

    return _inverted(log_symbol, power)


def _inverted(log_symbol: Callable[[Array], Array], power: float) -> Spline:
    """log(V / dist^(power/2)) against log(dist), by the Gaver-Stehfest inversion."""
    step, margin = 0.25, 140
    log_distances = np.arange(LOG_RANGE[0], LOG_RANGE[1] + step, step)
    log_wavenumbers = -LOG_RANGE[1] + step * np.arange(-margin, len(log_distances) + margin)
    excess = log_symbol(log_wavenumbers) - power * log_wavenumbers
    multiples = math.log(2) * np.arange(1, STEHFEST_TERMS + 1)
    # log a(z) is the Poisson integral of half the log symbol: a convolution in log wavenumber.
    poisson = 1 / np.cosh(step * np.arange(-margin, margin + 1)[:, None] - np.log(multiples))
    windows = np.lib.stride_tricks.sliding_window_view(excess, 2 * margin + 1)[::-1]
    centres = windows[:, margin]
    factors = np.exp(-(windows - centres[:, None]) @ (poisson / poisson.sum(axis=0)) / 2)
    weights = _stehfest_weights() * multiples ** (-1 - power / 2)
    return Spline(log_distances, np.log(factors @ weights / weights.sum()) - centres / 2)
