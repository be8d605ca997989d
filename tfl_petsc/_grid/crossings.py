"""Where the grid's lines cross the true boundary, and the exterior data just past it.

A run is an unbroken stretch of unknowns along a line. Each rank finds both ends of the runs that it has
a part of, so reading the data at them needs no communication.
"""

from __future__ import annotations

import math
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


class Ends:
    """Local. One end of each run. `last` is the grid's index of the last unknown before it. `place` completes it."""

    def __init__(self, nodes: Nodes, axis: int, side: int, last: list[Array]) -> None:
        self.nodes, self.axis, self.side, self.last = nodes, axis, side, last
        self.points = [nodes.positions(other, index) for other, index in enumerate(last)]
        self.at_wall = last[axis] == (nodes.layout.shape[axis] - 1 if side > 0 else 0)
        self.wall = wall_fraction(nodes, axis, side)

    def place(self, fractions: Array) -> None:
        """Put the boundary so many cells on."""
        nodes, axis, side, last, wall = self.nodes, self.axis, self.side, self.last, self.wall
        interpolated = isinstance(nodes.level_set, InterpolatedLevelSet)
        past = JUST_OUTSIDE + 2 * rounding_distance(nodes) / nodes.spacing[axis]
        past = past + interpolated * JUST_OUTSIDE_INTERPOLATED * ~(self.at_wall & (fractions == wall))
        self.samples = fractions + past + np.array(SLOPE_STEPS)[:, None]
        self.start = self.samples[0]
        self.to_wall = wall + (nodes.layout.shape[axis] - 1 - last[axis] if side > 0 else last[axis])
        # A line that only grazes a hole gives no slope, since the data may be anything inside the domain.
        self.grazing = ~self.outside(self.samples).all(axis=0)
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

    def outside(self, cells: Array) -> Array:
        """Which points lie outside the domain, of those so many cells along the line, past the end."""
        past_wall = cells > self.to_wall
        return past_wall | (level_set_at(self.nodes, self.moved(cells)) > 0) if self.nodes.level_set else past_wall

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


class Runs:
    """Collective. The runs along one axis, in the order of an array that has this axis last."""

    def __init__(self, nodes: Nodes, axis: int) -> None:
        self.nodes, self.axis = nodes, axis
        self.inside = np.moveaxis(nodes.in_domain(nodes.box), axis, -1)
        edges = np.diff(self.inside, prepend=False, append=False)
        *lines, places = np.unravel_index(np.flatnonzero(edges), edges.shape)
        lines, starts, stops = [index[::2] for index in lines], places[::2], places[1::2]
        self.lengths, own = stops - starts, nodes.box[axis]
        self._lines = np.flatnonzero(edges)[::2] // edges.shape[-1]
        self._at_edge = {-1: starts == 0, 1: stops == len(own)}
        before, after = (ends[tuple(lines)] for ends in self._outside_on_other_ranks())
        firsts = np.where(starts == 0, before + 1, starts + own.start)
        lasts = np.where(stops == len(own), after - 1, stops + own.start - 1)
        others = [box.start for other, box in enumerate(nodes.box) if other != axis]
        lines = [index + start for index, start in zip(lines, others, strict=True)]
        self.ends = [
            Ends(nodes, axis, side, [*lines[:axis], last, *lines[axis:]])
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

    def along(self, values: Array) -> Array:
        """Local. From one value for each run to one for each of its unknowns on this rank."""
        return np.repeat(values, self.lengths)

    def places(self) -> Array:
        """Local. Those of this rank's unknowns along the axis, in the same order."""
        own = self.nodes.box[self.axis]
        positions = self.nodes.positions(self.axis, np.arange(own.start, own.stop))
        return np.broadcast_to(positions, self.inside.shape)[self.inside]

    def shared(self, end: Ends, at_cut: Array) -> Array:
        """Collective. For each run, the value that the owner of this end has for it."""
        nodes, axis = self.nodes, self.axis
        result = np.empty(len(self.lengths))
        result[end.owned] = at_cut
        parts, place = nodes.layout.parts[axis], nodes.layout.place[axis]
        if parts > 1:
            # Only the run that reaches a rank's far edge can go on into the next rank.
            going_on = end.owned & self._at_edge[-end.side]
            own = np.full(math.prod(self.inside.shape[:-1]), np.nan)
            own[self._lines[going_on]] = result[going_on]
            lines = nodes.box[:axis] + nodes.box[axis + 1 :]
            own = own.reshape(*self.inside.shape[:-1], 1)
            every = redistributed(nodes.comm, own, (*lines, range(place, place + 1)), (*lines, range(parts)))
            if not end.owned.all():
                offered = every.reshape(-1, parts)[self._lines[~end.owned], place + end.side :: end.side]
                result[~end.owned] = offered[np.arange(len(offered)), np.isnan(offered).argmin(axis=1)]
        return result


def _bisected(nodes: Nodes, ends: list[Ends]) -> list[Array]:
    """Local. The distances to the boundary in cells, all at once, since each call of a level set has a fixed cost."""
    outer = np.concatenate([np.where(end.at_wall, end.wall, 1.0) for end in ends])
    counts, inner = [len(end.at_wall) for end in ends], np.zeros_like(outer)
    points = np.concatenate([end.points for end in ends], axis=1)
    steps = np.repeat([end.side * np.diag(nodes.spacing)[end.axis] for end in ends], counts, axis=0).T.copy()
    for _ in range(BISECTIONS if nodes.level_set else 0):
        middle = (inner + outer) / 2
        inside = level_set_at(nodes, points + steps * middle) < 0
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    return np.split(outer, np.cumsum(counts[:-1]))


class Crossings:
    """Collective. `cuts` has an entry for each (axis, side)."""

    def __init__(self, nodes: Nodes) -> None:
        self.nodes = nodes
        self.runs = [Runs(nodes, axis) for axis in range(len(nodes.box))]
        ends = [end for runs in self.runs for end in runs.ends]
        with failing_together(nodes.comm):
            for end, fractions in zip(ends, _bisected(nodes, ends), strict=True):
                end.place(fractions)
        self.cuts = {(end.axis, end.side): end.cut for end in ends}

    def fractions(self) -> Fractions:
        result = {way: np.ones(self.nodes.local_shape) for way in self.cuts}
        for way, cut in self.cuts.items():
            result[way][cut.index] = cut.fractions
        return result
