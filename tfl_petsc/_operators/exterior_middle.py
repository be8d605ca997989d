"""Exterior data at every node from the product's margin to the kernel's reach, with no transform.

The kernel is smooth there, whatever the data are. So tile after tile is sampled, and gathered to a few
points that the kernel cannot tell from it. The ranks share the tiles.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import numpy as np
from mpi4py import MPI
from numpy.polynomial import chebyshev

from .._arrays import Array
from .._grid.exterior import Exterior, step_off_the_walls
from .._grid.functions import evaluated
from .._grid.nodes import Nodes
from .._stencils.gaussians import FarEntries
from .._stencils.panels import Panels, chebyshev_transform
from .exterior_shell import PANEL_LENGTH, ShellKernel

# By dimension, the most nodes along a tile's side. A tile stays in the cache.
TILE = {1: 2**15, 2: 384, 3: 64}
# The kernel falls by at most this many powers of e along a run of nodes that is gathered together.
RUN_DECAY = 10.0


@dataclass(frozen=True)
class _Piece:
    """Some nodes along one axis. `matrices`, in turn, take values there to the `rows` of the gathered array."""

    nodes: range
    rows: slice
    matrices: tuple[Array, ...]
    in_hole: bool


class FullShell:
    """The nodes within `outer` nodes of the box along every axis, but not within `inner`."""

    def __init__(
        self, nodes: Nodes, entries: FarEntries, inner: Sequence[int], outer: Sequence[int], tolerance: float
    ) -> None:
        self.nodes, self.entries, self.outer = nodes, entries, tuple(outer)
        self.kernel = ShellKernel(entries, nodes.layout.shape, inner, outer, tolerance)
        self.pieces, self.points = zip(*map(self._axis, range(len(inner))), strict=True)
        tiles = [tile for tile in itertools.product(*self.pieces) if not all(piece.in_hole for piece in tile)]
        work = np.cumsum([math.prod(len(piece.nodes) for piece in tile) for tile in tiles])
        owners = (work - 1) * nodes.comm.size // work[-1]
        self.tiles = [tile for tile, owner in zip(tiles, owners, strict=True) if owner == nodes.comm.rank]

    def summed(self, exterior: Exterior, reference: float) -> tuple[Array, float] | None:
        """Collective. The effect's Chebyshev coefficients, and the largest |data - reference| on the outer faces.

        None if the data are undefined anywhere on the shell.
        """
        effect, edge = np.zeros(self.kernel.degrees), np.zeros(1)
        if self.tiles:
            with np.errstate(all="ignore"):
                gathered, edge[0] = self._gathered(exterior, reference)
                if gathered.any():
                    effect[...] = self.kernel.contracted([factors.__getitem__ for factors in self._factors], gathered)
        self.nodes.comm.Allreduce(MPI.IN_PLACE, effect)
        self.nodes.comm.Allreduce(MPI.IN_PLACE, edge, MPI.MAX)
        return (effect, float(edge[0])) if np.isfinite(effect).all() else None

    def nearest_undefined(self, exterior: Exterior) -> float:
        """Collective. The depth of the nearest node with NaN or infinity. A tile that raises an error tells nothing."""
        nearest = math.inf
        for tile in self.tiles:
            axes = zip(tile, self.nodes.layout.shape, self.entries.steps, strict=True)
            depths = [step * (np.abs(np.array(piece.nodes) - (n - 1) / 2) - (n - 1) / 2) for piece, n, step in axes]
            with suppress(Exception):
                undefined = ~np.isfinite(self._sampled(exterior, tile).T)
                nearest = min(nearest, reduce(np.maximum.outer, depths)[undefined].min(initial=math.inf))
        return float(self.nodes.comm.allreduce(nearest, MPI.MIN))

    def _sampled(self, exterior: Exterior, tile: Sequence[_Piece]) -> Array:
        """With x first."""
        axes = [self._positions(axis, piece.nodes) for axis, piece in enumerate(tile)]
        return evaluated("exterior", exterior.function, np.ix_(*axes[::-1]))

    def _gathered(self, exterior: Exterior, reference: float) -> tuple[Array, float]:
        gathered, edge = np.zeros([len(points) for points in self._own_points]), 0.0
        for tile in self.tiles:
            try:
                values = self._sampled(exterior, tile)
            except Exception:
                # A table may end here. The shells further out judge whether that matters.
                return gathered + np.nan, edge
            # Data that do not vary along an axis need only one value there.
            values = values[tuple(slice(None if stride else 1) for stride in values.strides)]
            values = np.subtract(values, reference, dtype=float, order="C")
            for axis, (piece, pieces) in enumerate(zip(tile[::-1], self.pieces[::-1], strict=True)):
                for end in (0, -1):
                    if piece is pieces[end]:
                        edge = max(edge, float(np.abs(values[(slice(None),) * axis + (end,)]).max()))
            for piece in tile[::-1]:
                values = _applied(piece.matrices, values)
            first = tile[0].rows.start - self.tiles[0][0].rows.start
            gathered[(slice(first, first + values.shape[-1]), *(piece.rows for piece in tile[1:]))] += values.T
        return gathered, edge

    def _positions(self, axis: int, indices: range) -> Array:
        positions = self.nodes.positions(axis, np.arange(indices.start, indices.stop))
        if -1 in indices or self.nodes.layout.shape[axis] in indices:
            positions += step_off_the_walls(self.nodes, axis, positions)
        return positions

    def _axis(self, axis: int) -> tuple[list[_Piece], Array]:
        """The pieces, and the points that they are gathered to, in nodes from the middle of the box."""
        length, step, decay = self.nodes.layout.shape[axis], self.entries.steps[axis], self.entries.decay
        inner, dim = self.kernel.inner[axis], len(self.outer)
        longest = min(self.kernel.nearest * PANEL_LENGTH, RUN_DECAY / decay) / step
        runs = Panels(np.array([-self.outer[axis], -inner], float), length, 8)
        runs = runs.split(np.ceil(runs.counts / longest))
        pieces: list[_Piece] = []
        points: list[Array] = []
        for start, count in zip((runs.edges[:-1] + length / 2).astype(int), runs.counts.astype(int), strict=True):
            order = min(count, self._order(count * step / 2))
            first = sum(map(len, points))
            rows, in_hole = slice(first, first + order), -inner <= start < length + inner
            points.append(start - length / 2 + count * (1 + _places(count, order)) / 2)
            parts = -(-count // TILE[dim])
            for lower, upper in itertools.pairwise(count * np.arange(parts + 1) // parts):
                own_order = min(upper - lower, order)
                matrices = [_gathering(upper - lower, own_order)]
                if parts > 1:
                    places = (2 * lower + (upper - lower) * (1 + _places(upper - lower, own_order))) / count - 1
                    matrices.append(_lagrange(places, order))
                    # In one dimension the products would take more room than the data.
                    matrices = matrices if dim == 1 else [matrices[0] @ matrices[1]]
                pieces.append(_Piece(range(start + lower, start + upper), rows, tuple(matrices), in_hole))
        return pieces, np.concatenate(points)

    def _order(self, half: float) -> int:
        """The points that interpolate the kernel on a run of this half length, even at the end where it is least."""
        from scipy import special

        accuracy, fall = self.kernel.accuracy, self.entries.decay * half
        tempered = special.ive(np.arange(100), fall) > accuracy * math.exp(-2 * fall)
        return max(math.ceil(-math.log(accuracy) / math.asinh(self.kernel.nearest / half)), int(tempered.sum())) + 2

    @property
    def _own_points(self) -> list[Array]:
        """This rank's tiles follow one another along the first axis."""
        return [self.points[0][self.tiles[0][0].rows.start : self.tiles[-1][0].rows.stop], *self.points[1:]]

    @cached_property
    def _factors(self) -> list[Array]:
        return [self.kernel.factors(axis, sources, 1.0, slice(None)) for axis, sources in enumerate(self._own_points)]


def full_shells(
    nodes: Nodes, entries: FarEntries, inner: Sequence[int], outer: Sequence[int], tolerance: float
) -> list[FullShell]:
    """From one set of margins to another, each shell at most about twice as deep as the last."""
    outer = list(map(max, inner, outer))
    if outer == list(inner):
        return []
    first, last = (min(m * step for m, step in zip(ends, entries.steps, strict=True)) for ends in (inner, outer))
    depths = np.geomspace(first, last, 1 + max(1, math.ceil(math.log(last / first, 1 + PANEL_LENGTH))))
    axes = list(zip(inner, outer, entries.steps, strict=True))
    between = ([min(max(near, round(depth / step)), far) for near, far, step in axes] for depth in depths[1:-1])
    return [FullShell(nodes, entries, *pair, tolerance) for pair in itertools.pairwise([inner, *between, outer])]


def _applied(matrices: Sequence[Array], values: Array) -> Array:
    """Along the first axis, which becomes the last."""
    lines = values.reshape(len(values), -1).T
    for matrix in matrices:
        lines = lines @ matrix if lines.shape[1] == len(matrix) else lines * matrix.sum(axis=0)
    return lines.reshape(*values.shape[1:], -1)


def _places(count: int, order: int) -> Array:
    """Between the outer edges of `count` cells, from -1 to 1. A short run keeps its nodes."""
    return chebyshev.chebpts1(order) if order < count else (2 * np.arange(count) + 1) / count - 1


def _lagrange(places: Array, order: int) -> Array:
    return chebyshev.chebvander(places, order - 1) @ chebyshev_transform(order)


@lru_cache(maxsize=16)
def _gathering(count: int, order: int) -> Array:
    return _lagrange(_places(count, count), order) if order < count else np.eye(count)
