"""A field's values at any points, from the nodes in the domain and the exterior data on its boundary.

One axis is interpolated after another. Points are rows of node indices that need not be whole, in storage order.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Array
from .._support.checks import real_array, require_finite
from .._support.collective import failing_together
from .._transforms.redistribution import redistributed
from .domain import level_set_at
from .exterior import Exterior, ExteriorData, values_at_points
from .functions import OUT_OF_STEP
from .nodes import Nodes

# The most nodes on a line that a value is taken from: the order of the highest scheme.
WIDEST = 8
VALUES_AT_A_TIME = 2**19
# Across a kink the differences can stay level, and rounding must not decide.
FALL = 0.95
# In cells from the last node: how far in the boundary layer is looked for. Its windows begin at that node.
LAYER = 3
BISECTIONS = 42
# Below 1, where a power of the distance is a polynomial and adds nothing to one.
STEEPEST_POWER = 0.99
EPSILON = float(np.finfo(float).eps)


def values_at(nodes: Nodes, values: Array, exterior: ExteriorData, coordinates: Sequence[Any]) -> Any:
    """Collective. At a user's points, x first."""
    if nodes.comm.size > 1 and OUT_OF_STEP.get():
        raise RuntimeError(
            "Field.at is collective, and the ranks do not call this function together. On several ranks it serves "
            "in a source, a coefficient or an initial state that takes arrays, but not in a domain or exterior data"
        )
    with failing_together(nodes.comm):
        if len(coordinates) != len(nodes.shape):
            raise TypeError(
                f"at takes {len(nodes.shape)} coordinate(s), one for each axis, got {len(coordinates)}. "
                "For rows of points, pass *points.T"
            )
        axes = np.broadcast_arrays(*(real_array("a coordinate", axis) for axis in coordinates))
        positions = np.stack([axis.ravel() for axis in axes[::-1]], axis=1).astype(float)
        require_finite("a coordinate", positions)
    return _interpolated(nodes, values, exterior, positions).reshape(axes[0].shape)[()]


def _interpolated(nodes: Nodes, values: Array, exterior: ExteriorData, positions: Array) -> Array:
    """Collective. At rows of coordinates in storage order, which may differ between ranks."""
    comm = nodes.comm
    owners = _owners(nodes, positions)
    order = np.argsort(owners, kind="stable")
    shares = np.split(positions[order], np.cumsum(np.bincount(owners, minlength=comm.size))[:-1])
    digest = hashlib.sha1(positions.tobytes(), usedforsecurity=False).digest()
    if len(set(comm.allgather(digest))) == 1:
        answers = comm.allgather(_Patch(nodes, values, exterior, shares[comm.rank]).values())
    else:
        asked = comm.alltoall(shares)
        found = _Patch(nodes, values, exterior, np.concatenate(asked)).values()
        answers = comm.alltoall(np.split(found, np.cumsum([len(part) for part in asked])[:-1]))
    result = np.empty(len(positions))
    result[order] = np.concatenate(answers)
    return result


def _indices(nodes: Nodes, positions: Array) -> Array:
    """A point that is a node but for rounding becomes that node."""
    indices = (positions - np.array(nodes.bounds)[:, 0]) / nodes.spacing - 1
    return np.where(np.abs(indices - indices.round()) <= _rounding(nodes) / nodes.spacing, indices.round(), indices)


def _rounding(nodes: Nodes) -> Array:
    """That of a coordinate, by axis."""
    return 4 * EPSILON * np.abs(nodes.bounds).max(axis=1)


def _owners(nodes: Nodes, positions: Array) -> Array:
    layout = nodes.layout
    nearest = np.clip(_indices(nodes, positions).round(), 0, np.array(layout.shape) - 1)
    places = [
        np.searchsorted(cuts, index, side="right") - 1 for cuts, index in zip(layout.cuts, nearest.T, strict=True)
    ]
    return np.asarray(np.ravel_multi_index(places, layout.parts))


class _Patch:
    """Collective. The nodes around the points that this rank answers for."""

    def __init__(self, nodes: Nodes, values: Array, exterior: ExteriorData, positions: Array) -> None:
        self.nodes, self.exterior, self.positions = nodes, exterior, positions
        self.lower, self.upper = np.array(nodes.bounds).T
        self.spacing, self.rounding = np.array(nodes.spacing), _rounding(nodes)
        self.points = _indices(nodes, positions)
        self.last = np.array(nodes.layout.shape) - 1
        self.walls = (self.upper - self.lower) / self.spacing - 1
        self.in_box = ((self.lower + self.rounding < positions) & (positions < self.upper - self.rounding)).all(axis=1)
        cells = np.floor(self.points[self.in_box]).astype(int)
        box = tuple(range(axis.min() - WIDEST, axis.max() + WIDEST + 1) if axis.size else range(0) for axis in cells.T)
        self.start = np.array([axis.start for axis in box])
        self.block = redistributed(nodes.comm, values, nodes.box, box)
        self.unknown = None
        if nodes.inside is not None:
            self.unknown = redistributed(nodes.comm, nodes.inside.view(np.uint8), nodes.box, box).view(bool)

    def values(self) -> Array:
        result, inside = np.empty(len(self.points)), self.in_box.copy()
        with failing_together(self.nodes.comm), np.errstate(all="ignore"):
            inside[inside] = self._in_domain(self.points[inside])
            result[~inside] = self._exterior_at(self.positions[~inside])
            chosen, count = np.flatnonzero(inside), VALUES_AT_A_TIME // WIDEST ** len(self.last)
            for first in range(0, len(chosen), count):
                part = chosen[first : first + count]
                result[part] = self._along(0, self.points[part])
        return result

    def _position_of(self, points: Array) -> Array:
        return self.lower + self.spacing * (points + 1)

    def _in_domain(self, points: Array) -> Array:
        """For points in the box. A domain given by its nodes reaches as far as the first node outside."""
        if self.unknown is None:
            return np.ones(len(points), bool)
        below, above = ((side(points) - self.start).astype(int) for side in (np.floor, np.ceil))
        inside = self.unknown[tuple(below.T)]
        between = np.flatnonzero((below != above).any(axis=1))
        if self.nodes.level_set is not None:
            inside[between] = level_set_at(self.nodes, self._position_of(points[between]).T) < 0
        else:
            for corner in np.ndindex((2,) * points.shape[1]):
                inside[between] |= self.unknown[tuple(np.where(corner, above[between], below[between]).T)]
        return inside

    def _exterior_at(self, positions: Array) -> Array | float:
        if not isinstance(self.exterior, Exterior):
            return self.exterior
        distances = np.maximum(self.lower - positions, positions - self.upper) - 2 * self.rounding
        near = (distances <= (np.inf if self.exterior.collar is None else self.exterior.collar)).all(axis=1)
        values = np.full(len(positions), float(self.exterior.beyond))
        values[near] = values_at_points(self.nodes, self.exterior, positions[near].T[::-1])
        return values

    def _along(self, axis: int, points: Array) -> Array:
        """At points in the domain whose indices are whole on the earlier axes."""
        if axis == points.shape[1]:
            return self.block[tuple((points - self.start).astype(int).T)]
        place = points[:, axis]
        cell = np.floor(place)
        first, last = cell + 1 - self._run(axis, points, cell, -1), cell + self._run(axis, points, cell + 1, 1)
        count = np.minimum(last - first + 1, WIDEST).astype(int)
        start = np.clip(cell + 1 - WIDEST // 2, first, last + 1 - count)
        lines, steps = np.nonzero(np.arange(WIDEST) < count[:, None])
        samples = np.zeros((len(points), WIDEST))
        samples[lines, steps] = self._along(axis + 1, _moved(points[lines], axis, start[lines] + steps))
        offset, window, width = _smoothest_window(samples, count, (cell - start).astype(int))
        start = start + offset
        result = _polynomial(window, width, place - start)
        for side, end, other_end in ((-1, first, last), (1, last, first)):
            inset = side * (end - place)
            touches = (start if side < 0 else start + width - 1) == end
            between = touches & (width > 2) & (place != cell) & (inset < np.minimum(LAYER, side * (place - other_end)))
            near = np.flatnonzero((count > 0) & ((inset < 0) | between))
            if near.size:
                outermost = np.where(inset < 0, place, end)[near]
                crossing, value = self._boundary(axis, _moved(points[near], axis, outermost), side)
                inwards = np.arange(WIDEST) * -side + (side > 0) * (width[near, None] - 1)
                excess = np.take_along_axis(window[near], np.maximum(inwards, 0), axis=1) - value[:, None]
                fitted = _layer(excess, width[near], side * (crossing - place[near]), side * (crossing - end[near]))
                result[near] = np.where(np.isfinite(fitted), value + fitted, result[near])
        sliver = np.flatnonzero(count == 0)
        if sliver.size:
            (left, on_left), (right, on_right) = (self._boundary(axis, points[sliver], side) for side in (-1, 1))
            result[sliver] = on_left + (on_right - on_left) * (place[sliver] - left) / (right - left)
        return result

    def _run(self, axis: int, points: Array, start: Array, side: int) -> Array:
        """How many whole indices in a row are in the domain, from `start` on towards `side`; at most WIDEST."""
        room = np.clip(start + 1 if side < 0 else self.last[axis] + 1 - start, 0, WIDEST)
        if self.unknown is None:
            return room
        inside = np.arange(WIDEST) < room[:, None]
        lines, steps = np.nonzero(inside)
        inside[lines, steps] = self._in_domain(_moved(points[lines], axis, start[lines] + side * steps))
        return np.logical_and.accumulate(inside, axis=1).sum(axis=1)

    def _boundary(self, axis: int, points: Array, side: int) -> tuple[Array, Array]:
        """The index at which each line leaves the domain within its cell, and the exterior data just past it."""
        inner = points[:, axis]
        outer = np.clip(np.floor(inner) + 1 if side > 0 else np.ceil(inner) - 1, -1, self.walls[axis])
        if self.nodes.level_set is not None:
            for _ in range(BISECTIONS):
                middle = (inner + outer) / 2
                inside = self._in_domain(_moved(points, axis, middle))
                inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
        values = self._exterior_at(self._position_of(_moved(points, axis, outer)))
        return outer, np.broadcast_to(values, outer.shape)


def _moved(points: Array, axis: int, indices: Array) -> Array:
    moved = points.copy()
    moved[:, axis] = indices
    return moved


def _smoothest_window(samples: Array, count: Array, cell: Array) -> tuple[Array, Array, Array]:
    """The start, values and width of the nodes to use around each cell, out of a line's first `count` samples.

    A window widens for as long as its differences fall, so a jump or a kink gets a straight line and
    no overshoot. The width is at most 2 only for rough data, or where there are few nodes.
    """

    def window(width: Array | int) -> tuple[Array, Array]:
        start = np.clip(cell + 1 - width // 2, 0, np.maximum(count - width, 0))
        return start, np.take_along_axis(samples, np.minimum(start[:, None] + np.arange(WIDEST), WIDEST - 1), axis=1)

    def difference(width: int, order: int) -> Array:
        return np.abs(np.diff(window(width)[1][:, :width], order, axis=1)).max(axis=1)

    errors = {n: difference(n, n - 1) for n in range(2, WIDEST + 1, 2)}
    for n in range(2, WIDEST, 2):
        errors[n] = np.where(count >= n + 2, difference(n + 2, n), errors[n])
    width = np.minimum(count, 2)
    for n in range(4, WIDEST + 1, 2):
        width[(width == n - 2) & (count >= n) & (errors[n] < FALL * errors[n - 2])] = n
    width[(count >= 4) & (errors[2] <= 64 * EPSILON * np.abs(samples).max(axis=1))] = 4
    return *window(width), width


def _polynomial(values: Array, width: Array, place: Array) -> Array:
    """Through the first `width` values of each row, which stand at 0, 1, ...; by Neville's scheme."""
    result, level = np.zeros(len(values)), values
    for degree in range(WIDEST):
        result = np.where(width == degree + 1, level[:, 0], result)
        share = (place[:, None] - np.arange(WIDEST - 1 - degree)) / (degree + 1)
        level = level[:, :-1] + share * np.diff(level, axis=1)
    node = np.clip(place.round(), 0, WIDEST - 1).astype(int)
    return np.where(place == node, values[np.arange(len(values)), node], result)


def _layer(excess: Array, width: Array, depth: Array, gap: Array) -> Array:
    """The field less its boundary value at `depth`, from that excess at the depths gap, gap + 1, ...

    It is a polynomial plus a multiple of depth^s. The power comes from the first four nodes: about
    alpha / 2 for a solution, and 0 for a field that jumps at the boundary. Smooth data need no such multiple.
    Between nodes it is NaN unless the multiple accounts for most of the data's roughness.
    """
    depths = gap[:, None] + np.arange(WIDEST)
    differences = [np.diff(np.log(a[:, :4] / a[:, :1]), 3)[:, 0] for a in (excess, depths)]
    power = np.clip(np.nan_to_num(differences[0] / differences[1], nan=1.0), 0, STEEPEST_POWER)
    profile = depths ** power[:, None]
    weight = _polynomial(excess, width, -gap) / _polynomial(profile, width, -gap)
    smooth_part = excess - weight[:, None] * profile
    fitted = _polynomial(smooth_part, width, depth - gap) + weight * depth**power
    in_the_strip = np.where((width > 2) & np.isfinite(fitted), fitted, excess[:, 0] * depth / gap)
    with_layer, without = (np.abs(_last_difference(values, width)) for values in (smooth_part, excess))
    return np.where(depth < gap, in_the_strip, np.where(with_layer < without / 2, fitted, np.nan))


def _last_difference(values: Array, width: Array) -> Array:
    """Of the highest order that the first `width` values of each row have."""
    return np.choose(width - 1, [np.diff(values, order, axis=1)[:, 0] for order in range(WIDEST)])
