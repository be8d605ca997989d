"""The textbook method that every speed is measured against, in NumPy and SciPy.

It takes its stencil from the library, so that both solve the same equations and pay the same for it.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft
from numpy.typing import NDArray

Map = Callable[[NDArray], NDArray]
# As loose as they can be without adding to the error of the time steps.
NEWTON_TOLERANCE = 1e-5
NEWTON_CG_TOLERANCE = 1e-3


def circulant_symbol(entries: NDArray, periods: list[int]) -> NDArray:
    offsets = [np.minimum(np.arange(period), period - np.arange(period)) for period in periods]
    column = np.pad(entries, (0, 2))[np.ix_(*offsets)]
    return scipy.fft.rfftn(column).real.copy()


def toeplitz_product(entries: NDArray) -> Map:
    """The circulant has twice as many cells, which is a power of two when the grid's number is."""
    padded = [2 * (nodes + 1) for nodes in entries.shape]
    symbol, kept = circulant_symbol(entries, padded), tuple(map(slice, entries.shape))
    return lambda u: scipy.fft.irfftn(scipy.fft.rfftn(u, padded) * symbol, padded)[kept]


def strang_inverse(entries: NDArray) -> Map:
    inverse = 1 / circulant_symbol(entries, list(entries.shape))
    return lambda r: scipy.fft.irfftn(scipy.fft.rfftn(r) * inverse, entries.shape)


def conjugate_gradients(product: Map, rhs: NDArray, tolerance: float, precondition: Map = lambda r: r) -> NDArray:
    solution, residual, direction, previous = np.zeros_like(rhs), rhs.copy(), np.zeros_like(rhs), 1.0
    goal = tolerance * np.linalg.norm(rhs)
    while np.linalg.norm(residual) > goal:
        preconditioned = precondition(residual)
        current = np.vdot(residual, preconditioned)
        direction *= current / previous
        direction += preconditioned
        image = np.ascontiguousarray(product(direction))
        step, previous = current / np.vdot(direction, image), current
        solution += step * direction
        residual -= step * image
    return solution


def poisson(entries: NDArray, f: NDArray) -> NDArray:
    return conjugate_gradients(toeplitz_product(entries), f, 1e-10, strang_inverse(entries))


def crank_nicolson(rate: Map, linearised: Callable[[NDArray], Map], state: NDArray, dt: float, steps: int) -> NDArray:
    """For state' = rate(state), by Newton's method. `linearised(state)` applies the rate's derivative."""
    slope = rate(state)
    for _ in range(steps):
        known, residual = state + dt / 2 * slope, dt * slope
        goal = NEWTON_TOLERANCE * np.linalg.norm(residual)
        while np.linalg.norm(residual) > goal:
            derivative = linearised(state)
            state = state + conjugate_gradients(
                lambda v, d=derivative: v - dt / 2 * d(v), residual, NEWTON_CG_TOLERANCE
            )
            slope = rate(state)
            residual = known + dt / 2 * slope - state
    return state


def allen_cahn(entries: NDArray, initial: NDArray, strength: float, dt: float, steps: int) -> NDArray:
    L = toeplitz_product(entries)

    def linearised(u: NDArray) -> Map:
        slope = strength * (1 - 3 * u * u)
        return lambda change: slope * change - L(change)

    return crank_nicolson(lambda u: strength * u * (1 - u * u) - L(u + 1), linearised, initial, dt, steps)


def gray_scott(entries: NDArray, initial: NDArray, dt: float, steps: int) -> NDArray:
    L, (k1, k2), feed, loss = toeplitz_product(entries), (2e-5, 1e-5), 0.04, 0.04 + 0.065

    def rate(state: NDArray) -> NDArray:
        u, v = state
        conversion = u * v * v
        return np.array([feed * (1 - u) - conversion - k1 * L(u - 1), conversion - loss * v - k2 * L(v)])

    def linearised(state: NDArray) -> Map:
        by_u, by_v = state[1] ** 2, 2 * state[0] * state[1]

        def apply(change: NDArray) -> NDArray:
            du, dv = change
            conversion = by_u * du + by_v * dv
            return np.array([-feed * du - conversion - k1 * L(du), conversion - loss * dv - k2 * L(dv)])

        return apply

    return crank_nicolson(rate, linearised, initial, dt, steps)
