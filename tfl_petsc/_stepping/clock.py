"""Comparing times, to the precision that a double gives them."""

from __future__ import annotations

import math

SAME_TIME = 1e-13


def same_time(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=SAME_TIME)


def resolution(time: float, step: float) -> float:
    """A time too short to matter, which still survives the rounding in a user's function. `step` serves at t = 0."""
    return 16 * math.ulp(time or step)
