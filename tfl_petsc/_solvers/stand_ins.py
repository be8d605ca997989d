"""Diffusions and reactions that together stand in for the nonlocal part, inside an inverse.

For a local operator M, the inverse of L + M is about the sum of share * inverse(diffusion + rate + M)
over a few stand-ins. They are fitted to the symbol of L, for values of M of every size.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays import Array

MOST_STAND_INS = 6
# Stand-ins are added until the fit is off by at most this factor between any two samples.
TOLERATED_SPREAD = 3.0
# Or until one more lowers that factor by less than this.
LEAST_GAIN = 1.2
# The sampled sizes of M, in units of the symbol.
LOCAL_SIZES = np.array([0, 0.3, 1, 3, 10, 100])
# The logarithms of the parameters stay this close to their first guess.
LEEWAY = 5.0


class StandIn(NamedTuple):
    share: float
    diffusivity: float
    rate: float


def fitted_stand_ins(wavenumbers: Array, symbol: Array, least_local: Array, directions: Array) -> list[StandIn]:
    """The fewest that will do. The symbol of M is `least_local`, plus any multiple of a complex direction."""
    local = least_local + np.multiply.outer(directions, LOCAL_SIZES).reshape(-1, 1) * symbol
    # In units of the whole operator's symbol, so that the fit is the same in any units.
    whole = symbol + local
    best, least_spread = np.array([]), np.inf
    for count in range(1, MOST_STAND_INS + 1):
        guess = _tangents(wavenumbers, symbol, count)
        parts = guess[1] * wavenumbers**2 / whole[:, None], guess[2] / whole[:, None], (local / whole)[:, None]
        factors, spread = _fit(guess[0], *parts)
        if spread * LEAST_GAIN > least_spread:
            break
        best, least_spread = guess * factors, spread
        if spread <= TOLERATED_SPREAD:
            break
    return [StandIn(*map(float, column)) for column in best[..., 0].T]


def _tangents(wavenumbers: Array, symbol: Array, count: int) -> Array:
    """[share, diffusivity or rate; stand-in; 1]. Each meets the symbol in the middle of its part of the range."""
    middles = ((np.arange(count) + 0.5) / count * len(wavenumbers)).astype(int)
    half = symbol[middles] / count / 2
    return np.array([np.full(count, 1 / count), half / wavenumbers[middles] ** 2, half])[..., None]


def _fit(shares: Array, diffusion: Array, reaction: Array, local: Array) -> tuple[Array, float]:
    """The factors on the three parameters of each stand-in. The last three are [sample, stand-in, wavenumber]."""
    from scipy.optimize import least_squares

    def terms(logarithms: Array) -> tuple[Array, Array, Array]:
        factors = np.exp(logarithms).reshape(3, -1, 1)
        inverse = 1 / (factors[1] * diffusion + factors[2] * reaction + local)
        term = factors[0] * shares * inverse
        return term, -term * inverse * factors[1] * diffusion, -term * inverse * factors[2] * reaction

    def errors(logarithms: Array) -> Array:
        error = np.log(terms(logarithms)[0].sum(axis=1)).ravel()
        return np.concatenate([error.real, error.imag])

    def slopes(logarithms: Array) -> Array:
        parts = terms(logarithms)
        slope = np.concatenate(parts, axis=1) / parts[0].sum(axis=1, keepdims=True)
        slope = slope.swapaxes(1, 2).reshape(-1, len(logarithms))
        return np.concatenate([slope.real, slope.imag])

    found = least_squares(errors, np.zeros(3 * len(shares)), slopes, (-LEEWAY, LEEWAY), ftol=1e-2, max_nfev=30)
    return np.exp(found.x).reshape(3, -1, 1), float(np.exp(np.ptp(np.split(found.fun, 2)[0])))
