"""Diffusions and reactions that together stand in for several operators, inside an inverse.

With l an operator's symbol and z that of the local terms, 1 / (l + z) is about the sum over j of
share_j / (diffusivity_j k^2 + rate_j + z). The operators have the shares in common, so that each
sparse matrix can hold a stand-in for all of them. The shares add up to 1: a block with no operator stays exact.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares

from .._arrays import Array

MOST_STAND_INS = 6
# Stand-ins are added until the fit is off by at most this factor between any two samples.
TOLERATED_SPREAD = 2.5
# The sampled sizes of z, in units of the symbol.
LOCAL_SIZES = np.array([0, 0.3, 1, 3, 10, 100])
# The logarithms of the parameters stay this close to their first guess.
LEEWAY = 5.0


def fitted(symbols: Sequence[tuple[Array, Array]], symmetric: bool) -> tuple[Array, Array]:
    """The shares, and [operator, diffusivity or rate, stand-in], for each operator's wavenumbers and symbol."""
    local = LOCAL_SIZES if symmetric else np.concatenate([LOCAL_SIZES, 1j * LOCAL_SIZES[1:]])
    wavenumbers, values = (np.array(part) for part in zip(*symbols, strict=True))
    for count in range(1, MOST_STAND_INS + 1):
        shares, coefficients, spread = _fit(wavenumbers, values, local, count)
        if spread <= TOLERATED_SPREAD:
            break
    return shares, coefficients


def _fit(wavenumbers: Array, symbols: Array, local: Array, count: int) -> tuple[Array, Array, float]:
    """Each stand-in starts as a tangent to the symbol, in the middle of its part of the range."""
    middles = ((np.arange(count) + 0.5) / count * wavenumbers.shape[1]).astype(int)
    halves = symbols[:, middles] / count / 2
    guess = np.stack([halves / wavenumbers[:, middles] ** 2, halves], axis=1)
    # In units of the symbol, so that the fit is the same in any units.
    waves = np.stack([wavenumbers**2 / symbols, 1 / symbols], axis=-1)

    def unpacked(logarithms: Array) -> tuple[Array, Array]:
        factors = np.exp(logarithms)
        return factors[:count] / factors[:count].sum(), guess * factors[count:].reshape(guess.shape)

    def errors(logarithms: Array) -> Array:
        shares, coefficients = unpacked(logarithms)
        z = local[:, None, None]
        return np.log((1 + z) * (shares / (waves @ coefficients + z[..., None])).sum(axis=-1)).ravel()

    start = np.zeros(count + guess.size)
    found = least_squares(lambda x: errors(x).view(float), start, bounds=(-LEEWAY, LEEWAY), ftol=1e-2, max_nfev=30)
    return *unpacked(found.x), float(np.exp(np.ptp(errors(found.x).real)))
