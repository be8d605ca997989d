"""The true boundary as the corrections see it: the box's walls, a level set's zeros, and each node's way to them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array
from .._stencils.half_space import CHARGED, CURVE_WINDOW
from .._stencils.level_set import nearest_boundary
from .._support.collective import failing_together
from .._transforms.layout import Box, box_slices
from .crossings import SIDES, Crossings, Index, wall_fraction
from .domain import coordinate_rounding, level_set_at, on_the_boundary, require_level_set, rounding_distance
from .nodes import Nodes

# In cells: the search for the curve is this accurate on the roughest level set.
SEARCH_ERROR = 1e-3
# In cells. The half-space's ranges end at whole cells, so a depth this near one is put just past it, however it rounds.
TIE = 1e-5


@dataclass
class Wall:
    """`cells` holds the distances of this rank's planes of nodes, and `nearest` that of the wall's first, in cells.

    `exposed` marks the nodes that face the wall where it bounds the domain.
    """

    axis: int
    side: int
    nearest: float
    cells: Array
    exposed: Array | bool


class Curve:
    """Collective. The nodes near the zeros of the level set, which in 3D are a surface.

    Attributes:
        box: this rank's nodes, and at the grid's edges `margins` more, since charges lie outside too.
        found, depths: the nodes of `box` near the curve, and their distances to it, positive inside.
        near, distances, normals: the same for this rank's unknowns, with the unit normals in rows.
    """

    def __init__(self, nodes: Nodes) -> None:
        self.nodes, self.cell = nodes, max(nodes.spacing)
        self.margins = [math.ceil(-CHARGED[0] * self.cell / h) + 1 for h in nodes.spacing]
        axes = zip(nodes.box, self.margins, nodes.layout.place, nodes.layout.parts, strict=True)
        self.box = tuple(range(a.start - m * (i == 0), a.stop + m * (i == parts - 1)) for a, m, i, parts in axes)
        with failing_together(nodes.comm):
            self.found, self.depths, normals = self._search(CURVE_WINDOW[len(self.box)] * self.cell)
        own, unknowns = box_slices(nodes.box, self.box), np.zeros([len(axis) for axis in self.box], bool)
        unknowns[own] = nodes.inside
        chosen = unknowns[self.found]
        whole = np.round(self.depths / self.cell)
        tied = (whole != 0) & (np.abs(self.depths / self.cell - whole) < TIE)
        self.depths[tied] = (whole[tied] + TIE / 100) * self.cell
        # The profile is steep enough to tell a depth of 1e-16 from none.
        self.depths[~chosen & (np.abs(self.depths) < SEARCH_ERROR * self.cell + rounding_distance(nodes))] = 0
        self.near = tuple(index[chosen] - part.start for index, part in zip(self.found, own, strict=True))
        self.distances, self.normals = np.abs(self.depths[chosen]), normals[chosen]

    def _search(self, window: float) -> tuple[Index, Array, Array]:
        """The nodes near a part of the curve that lies within the box, their depths, and the inward normals."""
        nodes, parts, rounding = self.nodes, [], coordinate_rounding(self.nodes.bounds, self.cell)
        nearby, inside, rays = self._rough_normals(self.box, window)
        lower, upper = np.array(nodes.bounds).T + (SEARCH_ERROR * self.cell + rounding_distance(nodes)) * np.c_[[-1, 1]]
        for sign, side, reach in ((1, inside, window), (-1, ~inside, -CHARGED[0] * self.cell)):
            index = nearby[:, side]
            points = np.stack([nodes.positions(axis, i + self.box[axis].start) for axis, i in enumerate(index)], -1)

            def level_set(points: Array, sign: int = sign) -> Array:
                return sign * level_set_at(nodes, points.T)

            distances, normals = nearest_boundary(
                level_set, points, sign * rays[side], self.cell, reach - TIE * self.cell, rounding
            )
            feet = points + np.minimum(distances, reach)[:, None] * normals
            kept = np.isfinite(distances) & ((lower <= feet) & (feet <= upper)).all(axis=1)
            parts.append((index.T[kept], sign * distances[kept], -sign * normals[kept]))
        indices, depths, inward = map(np.concatenate, zip(*parts, strict=True))
        return tuple(indices.T), depths, inward

    def _rough_normals(self, box: Box, window: float) -> tuple[Array, Array, Array]:
        """The nodes where a blurred indicator of the outside varies, which of them are inside, and its slopes."""
        from scipy import ndimage

        nodes = self.nodes
        margins = [int(window / h + 1e-9) + 1 for h in nodes.spacing]
        halo = tuple(range(a.start - m - 1, a.stop + m + 1) for a, m in zip(box, margins, strict=True))
        values = level_set_at(nodes, nodes.mesh(halo)[::-1]).T
        inside = (values < 0) & ~on_the_boundary(nodes, values, halo)
        blurred, ones = np.subtract(1.0, inside, order="C"), 1.0
        for axis, margin in enumerate(margins):
            bell = np.exp(-0.5 * np.linspace(-4, 4, 2 * margin + 1) ** 2)
            blurred, ones = ndimage.correlate1d(blurred, bell, axis), ones * bell.sum()
        own, dim = box_slices(box, halo), len(box)
        within_reach = (blurred[own] > 0) & (blurred[own] < (1 - 1e-12) * ones)
        varies = within_reach.copy()
        for axis in range(dim):
            before, after = (
                (*own[:axis], slice(own[axis].start + s, own[axis].stop + s), *own[axis + 1 :]) for s in SIDES
            )
            varies |= blurred[before] != blurred[after]
        nearby, corner = np.array(np.nonzero(varies)), [[part.start] for part in own]
        index, steps = nearby + corner, np.eye(dim, dtype=int)[..., None]
        changes = np.array([blurred[tuple(index + step)] - blurred[tuple(index - step)] for step in steps]) / 2
        slopes = np.where(np.abs(changes) > 1e-12 * blurred[tuple(index)], changes, 0).T / nodes.spacing
        # Midway between two sides the blur has no slope.
        midway = within_reach[varies] & ~slopes.any(axis=1)
        slopes[midway] = self._rays_from_midway(values, blurred, index[:, midway])
        kept = slopes.any(axis=1)
        return nearby[:, kept], inside[own][varies][kept], slopes[kept]

    def _rays_from_midway(self, values: Array, blurred: Array, index: Array) -> Array:
        """Up the level set, or where that is flat too, along the axis on which the blur bends the most."""
        steps = np.eye(len(index), dtype=int)[..., None]
        (after, before), (above, below) = (
            [np.array([array[tuple(index + side * step)] for step in steps], float).T for side in (1, -1)]
            for array in (values, blurred)
        )
        with np.errstate(all="ignore"):
            slopes = np.where(np.abs(after - before) > 1e-6 * np.abs(after), after - before, 0) / self.nodes.spacing
            slopes = np.nan_to_num(slopes / np.abs(slopes).max(axis=1, keepdims=True))
        bends = np.abs(above + below - 2 * blurred[tuple(index)][:, None])
        across = np.argmax(bends >= (1 - 1e-6) * bends.max(axis=1, keepdims=True), axis=1)
        return np.where(slopes.any(axis=1, keepdims=True), slopes, np.eye(len(index))[across])


class Boundary:
    """Collective. Differences need only the `crossings`; nonlocal terms need the `surfaces` too."""

    def __init__(self, nodes: Nodes) -> None:
        require_level_set(nodes)
        self.nodes, self.crossings = nodes, Crossings(nodes)

    @cached_property
    def surfaces(self) -> tuple[list[Wall], Curve | None]:
        """Collective."""
        nodes = self.nodes
        require_level_set(nodes)
        with failing_together(nodes.comm):
            walls = [self._wall(axis, side) for axis in range(len(nodes.box)) for side in SIDES]
        return [wall for wall in walls if np.any(wall.exposed)], Curve(nodes) if nodes.level_set else None

    def _wall(self, axis: int, side: int) -> Wall:
        nodes, nearest = self.nodes, wall_fraction(self.nodes, axis, side)
        # Counted in whole cells, so that a node on the wall is at no distance from it however it rounds.
        indices = np.arange(nodes.box[axis].start, nodes.box[axis].stop)
        cells = nearest + (nodes.layout.shape[axis] - 1 - indices if side > 0 else indices)
        if nodes.inside is None:
            return Wall(axis, side, nearest, cells, True)
        # Where a curve only touches the wall, the curve serves.
        past = list(nodes.mesh()[::-1])
        past[axis] = np.full((1,) * len(past), nodes.bounds[axis][side > 0] + side * rounding_distance(nodes))
        return Wall(axis, side, nearest, cells, nodes.inside & (level_set_at(nodes, past).T < 0))
