"""Carrying into the domain what its boundary layer depends on: the exterior data, and the diffusivity.

Any continuation with the data's value and slope will do. The user's function itself is the best where there is no
layer, but inside the domain it may be anything, so it takes the place of cubics only as far as it can be trusted.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._support.collective import failing_together
from .._transforms.redistribution import redistributed
from .crossings import SIDES, Crossings, Ends, Runs
from .exterior import Exterior
from .functions import evaluated
from .nodes import widened

# In cells: the step to either side of the boundary that shows a jump or a kink in the function.
ACROSS = 1 / 8
# The function may curve this many times more across the boundary than it does outside.
SHARPER = 2.0
# Inside, it may stray from the values that it has outside by this many times their range.
FARTHER = 32.0


def from_the_boundary(
    crossings: Crossings, values: Array, bounded: Callable[[Array], Array]
) -> tuple[Array, dict[tuple[int, int], Array]]:
    """Collective. For each unknown, a non-negative coefficient at the boundary: nearby, and along each (axis, side).

    Where it falls towards the boundary it is extrapolated, since one that vanishes there does not shape the layer.
    It is averaged as `bounded(coefficient)`, or a huge one on a far side would prevail everywhere.
    """
    nodes = crossings.nodes
    around = redistributed(nodes.comm, values * nodes.in_domain(nodes.box), nodes.box, widened(nodes.box))
    total, weights = np.zeros((2, *nodes.local_shape))
    along = {way: np.zeros(nodes.local_shape) for way in crossings.cuts}
    for runs in crossings.runs:
        for end in runs.ends:
            first = values[end.cut.index]
            second = around[tuple(i + 1 - end.side * (axis == end.axis) for axis, i in enumerate(end.cut.index))]
            at_cut = np.clip(first + end.cut.fractions * (first - second), 0, first)
            weight = ((runs.places() - runs.along(end.places[0])) / max(nodes.spacing)) ** -4
            spread = runs.along(runs.shared(end, bounded(at_cut)))
            np.moveaxis(along[end.axis, end.side], runs.axis, -1)[runs.inside] = spread
            np.moveaxis(total, runs.axis, -1)[runs.inside] += weight * spread
            np.moveaxis(weights, runs.axis, -1)[runs.inside] += weight
    return np.divide(total, weights, out=total, where=weights > 0), along


def _trust(found: Array | float, allowed: Array | float) -> Array:
    """1 up to what is allowed, and 0 from twice that on: a ramp, so that nothing jumps as data change in time."""
    with np.errstate(all="ignore"):
        return np.where(found == 0, 1.0, np.nan_to_num(np.clip(2 - np.divide(found, allowed), 0, 1)))


def _curvatures(places: Array, values: Array) -> Array:
    """The size of the second derivative, from each three rows in a row. NaN where the values do not give it."""
    with np.errstate(all="ignore"):
        slopes = np.diff(values, axis=0) / np.diff(places, axis=0)
        result = np.abs(2 * np.diff(slopes, axis=0) / (places[2:] - places[:-2]))
    return np.where(np.isfinite(result), result, np.nan)


class _Survey:
    """Local. The function across one end of each run, and at distances that double from there to half the box."""

    def __init__(self, ends: Ends, exterior: Exterior) -> None:
        h = ends.nodes.spacing[ends.axis]
        doublings = max(1, int(math.log2(ends.nodes.layout.shape[ends.axis] + 1)) - 1)
        cells = ends.start + np.r_[-ACROSS, ACROSS, 0, 2.0 ** np.arange(doublings + 1)][:, None]
        # The margin keeps a collar of whole cells from ending at a sample, where rounding would decide.
        reach = math.inf if exterior.collar is None else max(exterior.collar / h, 2) + ACROSS / math.pi
        within = cells <= ends.to_wall + reach
        points = ends.moved(np.where(within, cells, ends.start))
        values = np.where(within, evaluated("exterior", exterior.function, points[::-1]).astype(float), np.nan)
        places = points[ends.axis] / max(ends.nodes.spacing)
        (self.across,) = _curvatures(places[[0, 2, 1]], values[[0, 2, 1]])
        self.beyond = np.fmax.reduce(_curvatures(places[2:], values[2:]), axis=0, initial=0)
        self.values = values[2:][ends.outside(cells[2:]) & np.isfinite(values[2:])] - exterior.beyond


class _RunData:
    """Local. The exterior data at both ends of the runs along one axis."""

    def __init__(self, runs: Runs, exterior: Exterior) -> None:
        self.runs = runs
        samples = [end.read(exterior) for end in runs.ends]
        self.values = [values[0] for values in samples]
        self.spans = runs.ends[1].places[0] - runs.ends[0].places[0]
        self.chords = (self.values[1] - self.values[0]) / self.spans
        self.bends = [end.bend(values, self.chords) for end, values in zip(runs.ends, samples, strict=True)]

    def at_cut(self, side: int, fractions: Array) -> Array:
        which = SIDES.index(side)
        end = self.runs.ends[which]
        first = (end.places[0] - end.points[end.axis])[end.owned]
        back = side * self.runs.nodes.spacing[end.axis] * fractions - first
        return self.values[which][end.owned] + (self.chords + self.bends[which])[end.owned] * back

    def add_cubics(self, sums: Array, trust: Array) -> None:
        """Adds to the sums of 1, cubic, trust and trust * cubic, with a weight that lets the nearest end prevail."""
        runs, nodes, spread = self.runs, self.runs.nodes, self.runs.along
        t = (runs.places() - spread(runs.ends[0].places[0])) / spread(self.spans)
        hump = t * (1 - t)
        lower, upper = (bend * self.spans for bend in self.bends)
        cubic = spread(self.values[0]) + t * spread(self.values[1] - self.values[0])
        cubic += hump * (spread(lower) - t * spread(lower + upper))
        weight = 1 / np.square(np.square(hump * spread(self.spans / max(nodes.spacing))))
        trusted = weight * spread(trust)
        for total, term in zip(sums, (weight, weight * cubic, trusted, trusted * cubic), strict=True):
            np.moveaxis(total, runs.axis, -1)[runs.inside] += term


class BoundaryData:
    """Collective. Exterior data less their far value, read just outside the crossings."""

    def __init__(self, crossings: Crossings, exterior: Exterior) -> None:
        self.nodes, self._exterior = crossings.nodes, exterior
        with failing_together(self.nodes.comm):
            self._axes = [_RunData(runs, exterior) for runs in crossings.runs]

    def at_cut(self, axis: int, side: int, fractions: Array) -> Array:
        """Continued along their tangent to so many cells from the nodes of a cut."""
        return self._axes[axis].at_cut(side, fractions)

    def continued(self) -> Array:
        """Collective. The data carried into the domain with their value and slope. Planes are carried exactly."""
        nodes, exterior = self.nodes, self._exterior
        try:
            surveys = [[_Survey(ends, exterior) for ends in axis.runs.ends] for axis in self._axes]
            own = evaluated("exterior", exterior.function, nodes.mesh()).T.astype(float) - exterior.beyond
        except Exception:
            # The function need not accept points at which it is not data.
            surveys = []
        if not nodes.comm.allreduce(bool(surveys), MPI.LAND):
            return self._blended([np.zeros(len(axis.spans)) for axis in self._axes])[0]

        every = [survey for pair in surveys for survey in pair]
        highest, lowest, curvature = self._largest(
            [s.values for s in every], [-s.values for s in every], [s.beyond for s in every]
        ) * [1, -1, 1]
        squared_width = (max(upper - lower for lower, upper in nodes.bounds) / max(nodes.spacing)) ** 2
        # Where the data are flat, their rounding errors must not decide.
        gentle = min((highest - lowest) / squared_width, curvature)
        cubics, trust, trusted_cubics = self._blended(
            [np.minimum(*(_trust(s.across, SHARPER * (s.beyond + gentle)) for s in pair)) for pair in surveys]
        )
        usable = np.isfinite(own)
        own, trust = np.where(usable, own, 0), trust * usable
        change = trust * own - trusted_cubics * usable
        stray, largest = self._largest([trust * np.maximum(own - highest, lowest - own).clip(0)], [np.abs(change)])
        overall = _trust(stray, FARTHER * (highest - lowest)) * _trust(largest, FARTHER * curvature * squared_width)
        return cubics + overall * change

    def _blended(self, trusts: list[Array]) -> Array:
        """The means over the axes of the cubic, of the trust in its run, and of their product."""
        sums = np.zeros((4, *self.nodes.local_shape))
        for axis, trust in zip(self._axes, trusts, strict=True):
            axis.add_cubics(sums, trust)
        return np.divide(sums[1:], sums[0], out=sums[1:], where=sums[0] > 0)

    def _largest(self, *groups: list[Array]) -> Array:
        """Collective. The largest value in each group of arrays."""
        result = np.array([max(array.max(initial=-np.inf) for array in group) for group in groups])
        self.nodes.comm.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
        return result
