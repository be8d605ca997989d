"""Where the grid's lines cross the true boundary, and the exterior data as seen from there.

A run is an unbroken stretch of unknowns along a line. Each rank finds both ends of the runs that it has
a part of, so reading the data at them needs no communication.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._stencils.level_set import InterpolatedLevelSet
from .._support.checks import require_finite
from .._support.collective import failing_together
from .._transforms.redistribution import redistributed
from .domain import level_set_at, rounding_distance
from .exterior import Exterior
from .functions import evaluated
from .nodes import Nodes

SIDES = (-1, 1)
BISECTIONS = 32
# In cells: how far past the boundary the data are read. An interpolated boundary is not quite the user's.
JUST_OUTSIDE = 1e-6
JUST_OUTSIDE_INTERPOLATED = 0.05
# In cells from there: a short step gives the data's slope, and a long one says whether the grid resolves it.
SLOPE_STEPS = (0.0, 1 / 32, 1.0)
# Differences see no boundary closer than this many cells, divided by the number of cells across the box.
NEAREST_CUT = 0.1

Index = tuple[Array, ...]
# By (axis, side): the distance in cells from each node to its neighbour, or to the boundary if that comes first.
Fractions = dict[tuple[int, int], Array]


def wall_fraction(nodes: Nodes, axis: int, side: int) -> float:
    """The distance in cells from a wall to the nodes next to it: less than 1 only at the end of a short side."""
    (lower, upper), h = nodes.bounds[axis], nodes.spacing[axis]
    fraction = (upper - lower) / h - nodes.layout.shape[axis]
    return 1.0 if side < 0 or fraction > 1 - 2 * rounding_distance(nodes) / h else fraction


@dataclass
class Cut:
    """This rank's nodes whose neighbour on one side is no unknown, and their distances to the boundary in cells."""

    index: Index
    fractions: Array


class _Ends:
    """Local. One end of each run. `last` is the grid's index of the last unknown before it."""

    def __init__(self, nodes: Nodes, axis: int, side: int, last: list[Array]) -> None:
        self.nodes, self.axis, self.side = nodes, axis, side
        self.points = [nodes.positions(other, index) for other, index in enumerate(last)]
        at_wall = last[axis] == (nodes.layout.shape[axis] - 1 if side > 0 else 0)
        wall = wall_fraction(nodes, axis, side)
        fractions = self._bisected(np.where(at_wall, wall, 1.0))
        interpolated = isinstance(nodes.level_set, InterpolatedLevelSet)
        past = JUST_OUTSIDE + 2 * rounding_distance(nodes) / nodes.spacing[axis]
        past = past + interpolated * JUST_OUTSIDE_INTERPOLATED * ~(at_wall & (fractions == wall))
        self.samples = fractions + past + np.array(SLOPE_STEPS)[:, None]
        outside = np.ones(self.samples.shape, bool)
        if nodes.level_set:
            to_wall = wall + (nodes.layout.shape[axis] - 1 - last[axis] if side > 0 else last[axis])
            outside = (self.samples > to_wall) | (level_set_at(nodes, self.moved(self.samples)) > 0)
        # A line that only grazes a hole gives no slope, since the data are never read inside the domain.
        self.grazing = ~outside.all(axis=0)
        self.samples = np.where(self.grazing, fractions, self.samples)
        self.beside = self._beside(fractions, past * nodes.spacing[axis]) if self.grazing.any() else None
        self.places = self.moved(self.samples)[axis]
        fractions = np.maximum(fractions, NEAREST_CUT / (max(nodes.layout.shape) + 1))

        local = [index - own.start for index, own in zip(last, nodes.box, strict=True)]
        self.owned = (local[axis] >= 0) & (local[axis] < nodes.local_shape[axis])
        self.cut = Cut(tuple(index[self.owned] for index in local), fractions[self.owned])

    def moved(self, cells: Array) -> list[Array]:
        step = self.side * self.nodes.spacing[self.axis] * cells
        return [x + step * (other == self.axis) for other, x in enumerate(self.points)]

    def _bisected(self, farthest: Array) -> Array:
        if not self.nodes.level_set:
            return farthest
        inner, outer = np.zeros_like(farthest), farthest
        for _ in range(BISECTIONS):
            middle = (inner + outer) / 2
            inside = level_set_at(self.nodes, self.moved(middle)) < 0
            inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
        return outer

    def _beside(self, fractions: Array, past: Array) -> list[Array]:
        """Coordinates of two points on the normal just outside each grazed crossing, or of the crossing itself."""
        nodes, feet = self.nodes, np.array(self.moved(fractions))[:, self.grazing]
        steps = SLOPE_STEPS[1] * min(nodes.spacing) * np.eye(len(feet))[..., None]
        with np.errstate(all="ignore"):
            slopes = np.array([level_set_at(nodes, feet + step) - level_set_at(nodes, feet - step) for step in steps])
            shift = np.nan_to_num(slopes / np.abs(slopes).max(axis=0)) * past[self.grazing]
        shift *= (level_set_at(nodes, feet + shift) >= 0) & (level_set_at(nodes, feet + 2 * shift) >= 0)
        return list(np.stack([feet + shift, feet + 2 * shift], axis=1))

    def read(self, exterior: Exterior) -> Array:
        values = evaluated("exterior", exterior.function, self.moved(self.samples)[::-1]).astype(float)
        if self.beside:
            first, second = evaluated("exterior", exterior.function, self.beside[::-1]).astype(float)
            values[0, self.grazing] = 2 * first - second
        require_finite("exterior", values[0])
        return values - exterior.beyond

    def bend(self, values: Array, chord: Array) -> Array:
        """The data's slope along the axis less the chord's, and zero where they jump or are singular."""
        with np.errstate(all="ignore"):
            short, long = np.diff(values, axis=0) / np.diff(self.places, axis=0) - chord
            bend = short * np.clip(4 * long / short - 1, 0, 1)
        return np.where(~self.grazing & np.isfinite(bend), bend, 0)


class _Runs:
    """Collective. The runs along one axis, in the order of an array that has this axis last."""

    def __init__(self, nodes: Nodes, axis: int) -> None:
        self.nodes, self.axis = nodes, axis
        self.inside = np.moveaxis(nodes.in_domain(nodes.box), axis, -1)
        edges = np.diff(self.inside, prepend=False, append=False)
        *lines, places = np.unravel_index(np.flatnonzero(edges), edges.shape)
        lines, starts, stops = [index[::2] for index in lines], places[::2], places[1::2]
        self.lengths, own = stops - starts, nodes.box[axis]
        before, after = (ends[tuple(lines)] for ends in self._outside_on_other_ranks())
        firsts = np.where(starts == 0, before + 1, starts + own.start)
        lasts = np.where(stops == len(own), after - 1, stops + own.start - 1)
        others = [box.start for other, box in enumerate(nodes.box) if other != axis]
        lines = [index + start for index, start in zip(lines, others, strict=True)]
        with failing_together(nodes.comm):
            self.ends = [
                _Ends(nodes, axis, side, [*lines[:axis], last, *lines[axis:]])
                for side, last in zip(SIDES, (firsts, lasts), strict=True)
            ]

    def _outside_on_other_ranks(self) -> tuple[Array, Array]:
        """For each line, the nearest index before this rank's part, and after it, that is no unknown."""
        nodes, axis = self.nodes, self.axis
        length, parts, place = (values[axis] for values in (nodes.layout.shape, nodes.layout.parts, nodes.layout.place))
        if parts == 1:
            return np.full(self.inside.shape[:-1], -1), np.full(self.inside.shape[:-1], length)
        indices = np.arange(nodes.box[axis].start, nodes.box[axis].stop)
        lines = nodes.box[:axis] + nodes.box[axis + 1 :]
        highest, lowest = (
            redistributed(nodes.comm, own, (*lines, range(place, place + 1)), (*lines, range(parts)))
            for own in (
                np.where(self.inside, -1, indices).max(axis=-1, initial=-1, keepdims=True),
                np.where(self.inside, length, indices).min(axis=-1, initial=length, keepdims=True),
            )
        )
        return highest[..., :place].max(axis=-1, initial=-1), lowest[..., place + 1 :].min(axis=-1, initial=length)


class _RunData:
    """Local. The exterior data at both ends of the runs along one axis."""

    def __init__(self, runs: _Runs, exterior: Exterior) -> None:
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

    def add_cubics(self, total: Array, weights: Array) -> None:
        """The Hermite cubic of each run, with a weight that lets the axis with the nearest end prevail."""
        runs, nodes = self.runs, self.runs.nodes

        def spread(values: Array) -> Array:
            return np.repeat(values, runs.lengths)

        own = nodes.box[runs.axis]
        places = np.broadcast_to(nodes.positions(runs.axis, np.arange(own.start, own.stop)), runs.inside.shape)
        t = (places[runs.inside] - spread(runs.ends[0].places[0])) / spread(self.spans)
        hump = t * (1 - t)
        lower, upper = (bend * self.spans for bend in self.bends)
        cubic = spread(self.values[0]) + t * spread(self.values[1] - self.values[0])
        cubic += hump * (spread(lower) - t * spread(lower + upper))
        weight = 1 / np.square(np.square(hump * spread(self.spans / max(nodes.spacing))))
        np.moveaxis(total, runs.axis, -1)[runs.inside] += weight * cubic
        np.moveaxis(weights, runs.axis, -1)[runs.inside] += weight


class Crossings:
    """Collective. `cuts` has an entry for each (axis, side)."""

    def __init__(self, nodes: Nodes) -> None:
        self.nodes = nodes
        self.runs = [_Runs(nodes, axis) for axis in range(len(nodes.box))]
        self.cuts = {(end.axis, end.side): end.cut for runs in self.runs for end in runs.ends}

    def fractions(self) -> Fractions:
        result = {way: np.ones(self.nodes.local_shape) for way in self.cuts}
        for way, cut in self.cuts.items():
            result[way][cut.index] = cut.fractions
        return result


class BoundaryData:
    """Collective. Exterior data less their far value, read just outside the crossings."""

    def __init__(self, crossings: Crossings, exterior: Exterior) -> None:
        self.nodes = crossings.nodes
        with failing_together(self.nodes.comm):
            self._axes = [_RunData(runs, exterior) for runs in crossings.runs]

    def at_cut(self, axis: int, side: int, fractions: Array) -> Array:
        """Continued along their tangent to so many cells from the nodes of a cut."""
        return self._axes[axis].at_cut(side, fractions)

    def continued(self) -> Array:
        """The data carried into the domain with their value and slope. Planes are carried exactly."""
        total, weights = np.zeros((2, *self.nodes.local_shape))
        for axis in self._axes:
            axis.add_cubics(total, weights)
        return np.divide(total, weights, out=total, where=weights > 0)
