"""The not-a-knot cubic spline. Importing SciPy's takes many times longer than a small corrected solve."""

from __future__ import annotations

import numpy as np

from .._arrays import Array


class Spline:
    """Through `values` at four or more rising `knots`. Beyond them it continues the cubics at the ends."""

    def __init__(self, knots: Array, values: Array) -> None:
        self.knots, widths = knots, np.diff(knots)
        chords = np.diff(values) / widths
        slopes = _slopes(widths, chords)
        bends = (slopes[:-1] + slopes[1:] - 2 * chords) / widths
        self.coefficients = bends / widths, (chords - slopes[:-1]) / widths - bends, slopes[:-1], values[:-1]
        self.even = bool(np.ptp(widths) < 1e-9 * widths[0])

    def __call__(self, points: Array) -> Array:
        knots, count = self.knots, len(self.knots) - 1
        if self.even:
            places = (points - knots[0]) * (count / (knots[-1] - knots[0]))
        else:
            places = np.interp(points, knots, np.arange(count + 1.0))
        pieces = np.fmax(np.minimum(places, count - 1), 0).astype(np.intp)
        steps, result = points - knots.take(pieces), self.coefficients[0].take(pieces)
        for coefficients in self.coefficients[1:]:
            result *= steps
            result += coefficients.take(pieces)
        return result


def _slopes(widths: Array, chords: Array) -> Array:
    """Those at the knots, by elimination in their tridiagonal system."""
    first, last = (
        ((3 * own + 2 * other) * other * chord + own**2 * next_chord) / (own + other)
        for (own, other), (chord, next_chord) in ((widths[:2], chords[:2]), (widths[:-3:-1], chords[:-3:-1]))
    )
    spans = widths[:-1] + widths[1:]
    below, above = np.r_[0, widths[1:], spans[-1]].tolist(), np.r_[spans[0], widths[:-1], 0].tolist()
    pivots = np.r_[widths[1], 2 * spans, widths[-2]].tolist()
    slopes = np.r_[first, 3 * (widths[1:] * chords[:-1] + widths[:-1] * chords[1:]), last].tolist()
    for row in range(1, len(slopes)):
        multiple = below[row] / pivots[row - 1]
        pivots[row] -= multiple * above[row - 1]
        slopes[row] -= multiple * slopes[row - 1]
    following = 0.0
    for row in reversed(range(len(slopes))):
        slopes[row] = following = (slopes[row] - above[row] * following) / pivots[row]
    return np.array(slopes)
