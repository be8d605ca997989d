"""Measuring the rounding in a reaction's own arithmetic, which is all there is to a rate whose terms cancel.

Fourth differences of a smooth function grow with the fourth power of the spacing, and those of rounding do not.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array
from .probes import reaction_or_nan
from .system import System

# This quantile over this many points passes over a true jump, which spoils only four differences.
POINTS = 21
TYPICAL = 0.7
# Irrational, so that the points do not fall in step with the doubles.
SPACING_RATIO = 10 * math.pi
# Spacings, as shares of each species' size, and of the step.
STATE_SPACINGS = 1e-9 * SPACING_RATIO ** np.arange(12)
TIME_SPACINGS = 1e-6 * SPACING_RATIO ** np.arange(4)
# Above this share of the size, a level difference is rounding only beside a trend this many times as large.
FINE_SPACING = 1e-5
CLEAR_TREND = 1e3


def _differences(system: System, time: float, state: Array, delay: float, move: Array | float) -> tuple[Array, Array]:
    """By species, the typical fourth difference and first difference of the reaction along a line."""
    window, fourth, first = [reaction_or_nan(system, time, state)], [], []
    for point in range(1, POINTS):
        window = [*window[-4:], reaction_or_nan(system, time - point * delay, state + point * move)]
        with np.errstate(all="ignore"):
            first.append(system.largest(window[-1] - window[-2]))
            if len(window) == 5:
                fourth.append(system.largest(np.diff(window, 4, axis=0)[0]))
    return np.quantile(fourth, TYPICAL, axis=0, method="lower"), np.median(first, axis=0)


def _are_level(finer: Array, coarser: Array) -> Array:
    return np.isfinite(coarser) & (coarser < 4 * finer)


def rounding_in_reaction(system: System, time: float, step: float, state: Array, sizes: Array) -> tuple[Array, Array]:
    """Collective. By species, the rounding in its rate, and how fast the reaction damps it. Time goes back only."""
    noise, damping = np.zeros((2, len(state)))
    direction = sizes.reshape(-1, *[1] * (state.ndim - 1))
    finer = np.zeros(len(state))
    for spacing in STATE_SPACINGS:
        fourth, first = _differences(system, time, state, 0.0, spacing * direction)
        trend = first > CLEAR_TREND * fourth
        found = _are_level(finer, fourth) & (trend | (spacing <= FINE_SPACING)) & (fourth > noise)
        noise, damping = np.where(found, fourth, noise), np.where(found & trend, first / (spacing * sizes), damping)
        finer = fourth
    finer = np.zeros(len(state))
    for spacing in TIME_SPACINGS * max(step, 1e-6 * abs(time)) if system.reaction_reads_time else ():
        fourth, _ = _differences(system, time, state, spacing, 0.0)
        noise, finer = np.where(_are_level(finer, fourth), np.maximum(fourth, noise), noise), fourth
    return noise, damping
