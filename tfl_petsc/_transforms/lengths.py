"""Which transform lengths are fast, and by which radices. The libraries' FFTs like the same ones."""

from __future__ import annotations

import math
from functools import cache

from .axis import Axis

LARGEST_RADIX = 181
# Nanoseconds for each point of a compiled pass, fitted to lengths from 90 to 1300. Other odd radices loop.
PASS_COSTS = {2: 2.4, 3: 2.5, 4: 2.45, 5: 3.0, 6: 2.95, 7: 3.9, 8: 2.65}
LOOP_COST, LOOP_COST_FOR_EACH_LEG = 5.0, 0.7
MOVING_COST = 6.0
ODD_PARTS = [3**a * 5**b * 7**c for a in range(5) for b in range(4) for c in range(3)]
# Stretching costs this much for each entry of its matrices, and is not worth its error on fewer nodes than these.
STRETCHING_COST, FEWEST_STRETCHED = 0.6, 48


@cache
def cheapest_radices(length: int) -> tuple[float, tuple[int, ...]]:
    """With their cost for each point, which is infinite if a prime is too large."""
    if length == 1:
        return 0.0, ()
    choices: list[tuple[float, tuple[int, ...]]] = [(math.inf, (length,))]
    for radix in (*PASS_COSTS, *range(9, min(length, LARGEST_RADIX) + 1, 2)):
        if length % radix == 0:
            cost, rest = cheapest_radices(length // radix)
            cost += PASS_COSTS.get(radix, LOOP_COST + LOOP_COST_FOR_EACH_LEG * radix)
            choices.append((cost, tuple(sorted((radix, *rest)))))
    return min(choices)


def _square_cost(length: int) -> float:
    return length**2 * (MOVING_COST + cheapest_radices(length)[0])


def _smooth_lengths(least: int) -> list[int]:
    lengths = {odd << (-(-least // odd) - 1).bit_length() for odd in ODD_PARTS}
    return sorted(length for length in lengths if length < 1.3 * least + 1)


@cache
def fast_length(least: int) -> int:
    """The length from `least` on at which a square array is transformed soonest."""
    return min(_smooth_lengths(least), key=_square_cost)


@cache
def sine_axis(nodes: int) -> Axis:
    """Its own length, or a longer one if that is faster in spite of the stretching."""

    def cost(axis: Axis) -> float:
        windows, window, _ = axis.stretching()
        # It costs from 10% to 45% more iterations, and an iteration takes as long as four of these transforms.
        iterations = 1.4 + min(1.4, 25 * windows / nodes) if windows else 1
        return iterations * (_square_cost(axis.period // 2) + nodes * windows * window**2 * STRETCHING_COST)

    exact = Axis(nodes, 2 * (nodes + 1), sine=True)
    if nodes < FEWEST_STRETCHED or max(cheapest_radices(nodes + 1)[1]) in PASS_COSTS:
        return exact
    return min([exact, *(Axis(nodes, 2 * length, sine=True) for length in _smooth_lengths(nodes + 1))], key=cost)
