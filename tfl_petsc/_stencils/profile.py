"""How solutions rise from a flat boundary: the function V of the distance with L V = 0 in a half-space.

V is dist^(alpha/2) at lam = 0. With tempering it starts so, and turns linear past 1/lam. It is the
inverse Laplace transform of 1 / (z a(z)), where a is the Wiener-Hopf factor of the symbol.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import cache, lru_cache

import numpy as np
from scipy import interpolate, special

from .._arrays import Array
from .kernel import Kernel

# V / dist^(alpha/2) is tabulated for lam * dist between these powers of e.
LOG_RANGE = (-60.0, 24.0)
STEHFEST_TERMS = 14


def profile(kernel: Kernel, distances: Array) -> Array:
    """V up to a constant factor, at positive distances."""
    values = distances ** (kernel.alpha / 2)
    if kernel.lam:
        scaled = np.clip(math.log(kernel.lam) + np.log(distances), *LOG_RANGE)
        values *= np.exp(_log_tempering(kernel.dim, kernel.alpha)(scaled))
    return values


def _log_symbol(dim: int, alpha: float, wavenumbers: Array) -> Array:
    """At lam = 1, up to a constant."""
    # The formula is 0/0 at alpha = 1, and V depends smoothly on alpha.
    alpha = 1 + 1e-7 if abs(alpha - 1) < 1e-7 else alpha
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
def _log_tempering(dim: int, alpha: float) -> interpolate.CubicSpline:
    """log(V / dist^(alpha/2)) against log(lam dist), by the Gaver-Stehfest inversion."""
    step, margin = 0.25, 140
    log_distances = np.arange(LOG_RANGE[0], LOG_RANGE[1] + step, step)
    log_wavenumbers = -LOG_RANGE[1] + step * np.arange(-margin, len(log_distances) + margin)
    excess = _log_symbol(dim, alpha, np.exp(log_wavenumbers)) - alpha * log_wavenumbers
    multiples = math.log(2) * np.arange(1, STEHFEST_TERMS + 1)
    # log a(z) is the Poisson integral of half the log symbol: a convolution in log wavenumber.
    poisson = 1 / np.cosh(step * np.arange(-margin, margin + 1)[:, None] - np.log(multiples))
    windows = np.lib.stride_tricks.sliding_window_view(excess, 2 * margin + 1)[::-1]
    centres = windows[:, margin]
    factors = np.exp(-(windows - centres[:, None]) @ (poisson / poisson.sum(axis=0)) / 2)
    weights = _stehfest_weights() * multiples ** (-1 - alpha / 2)
    return interpolate.CubicSpline(log_distances, np.log(factors @ weights / weights.sum()) - centres / 2)
