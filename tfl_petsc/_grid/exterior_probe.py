"""A cheap sample of exterior data, to tell whether they have changed."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from .._arrays import Array
from .._transforms.layout import Box, even_share
from .exterior import Exterior, unchecked_values, values_at_points
from .functions import evaluated
from .nodes import Nodes

# For each axis, by dimension: the points across the box, and as many on each side of it.
POINTS = {1: 256, 2: 24, 3: 8}
# In longest sides.
FARTHEST = 100


class ExteriorProbe:
    """The nodes next to the domain, and a thin mesh that grows coarser out to `reach` from the box.

    Nothing here communicates. The ranks' points together are the same on any number of ranks.
    """

    def __init__(self, nodes: Nodes, reach: float = math.inf) -> None:
        self.nodes = nodes
        self.walls = _walls(nodes)
        self.neighbours = _neighbours_in_the_box(nodes)
        count = POINTS[len(nodes.box)]
        reach = min(reach, FARTHEST * max(upper - lower for lower, upper in nodes.bounds))
        self.axes: list[Array] = []
        for (lower, upper), h in zip(nodes.bounds, nodes.spacing, strict=True):
            depths = np.geomspace(h, max(h, reach), count)
            across = lower + (upper - lower) * (np.arange(count) + 0.5) / count
            self.axes.append(np.concatenate([lower - depths[::-1], across, upper + depths]))
        own = even_share(3 * count, nodes.comm.size, nodes.comm.rank)
        self.axes[0] = self.axes[0][own.start : own.stop]
        self.depths = np.zeros(())
        for x, (lower, upper) in zip(self.axes, nodes.bounds, strict=True):
            self.depths = np.maximum.outer(self.depths, np.maximum(lower - x, x - upper))
        self.outside = self.depths > 0
        if nodes.inside is not None:
            self.neighbours = np.concatenate([self.neighbours, _thinned_outside(nodes, nodes.inside, count)], axis=1)

    def sample(self, exterior: Exterior) -> Array:
        """A flat array whose length never changes. Local: it may raise on one rank."""
        parts = [unchecked_values(self.nodes, exterior, box)[used] for box, used in self.walls]
        parts.append(values_at_points(self.nodes, exterior, self.neighbours))
        used = self.outside if exterior.collar is None else self.outside & (self.depths <= exterior.collar)
        further = np.zeros(used.shape)
        # Far away the data may be undefined. Whether that matters is for the operator to say.
        with contextlib.suppress(Exception):
            further = np.where(used, evaluated("exterior", exterior.function, np.ix_(*self.axes[::-1])).T, 0.0)
        return np.nan_to_num(np.concatenate([*parts, further[self.outside]]), posinf=0, neginf=0)


def _replaced(box: Box, axis: int, start: int, stop: int) -> Box:
    return (*box[:axis], range(start, stop), *box[axis + 1 :])


def _walls(nodes: Nodes) -> list[tuple[Box, Array]]:
    """The walls that this rank's nodes touch, and where an unknown faces them."""
    walls = []
    for axis, (own, length) in enumerate(zip(nodes.box, nodes.layout.shape, strict=True)):
        for last, wall in ((0, -1), (length - 1, length)):
            if all(nodes.box) and last in own:
                facing = nodes.in_domain(_replaced(nodes.box, axis, last, last + 1))
                walls.append((_replaced(nodes.box, axis, wall, wall + 1), facing))
    return walls


def _points(nodes: Nodes, chosen: Array) -> Array:
    indices = zip(np.nonzero(chosen), nodes.box, strict=True)
    return np.array([nodes.positions(axis, index + own.start) for axis, (index, own) in enumerate(indices)][::-1])


def _neighbours_in_the_box(nodes: Nodes) -> Array:
    """The owned nodes that are outside the domain, and next to it."""
    touching = np.zeros(nodes.local_shape, bool)
    if nodes.inside is not None:
        for axis, own in enumerate(nodes.box):
            for step in (-1, 1):
                touching |= nodes.in_domain(_replaced(nodes.box, axis, own.start + step, own.stop + step))
        touching &= ~nodes.inside
    return _points(nodes, touching)


def _thinned_outside(nodes: Nodes, inside: Array, count: int) -> Array:
    """About `count` nodes along each axis, of those owned and outside the domain."""
    chosen = np.ones((), bool)
    for own, length in zip(nodes.box, nodes.layout.shape, strict=True):
        chosen = np.logical_and.outer(chosen, np.arange(own.start, own.stop) % max(1, length // count) == 0)
    return _points(nodes, chosen & ~inside)
