"""Small features beside large ones in one species, found on a coarse picture of it. Every function is collective."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._grid.nodes import Nodes

# By dimension, the most blocks along an axis. Every rank holds one number for each block.
BLOCKS = {1: 256, 2: 32, 3: 16}
# A bump that is lower than this share of the highest is taken for noise.
NOISE = 1e-11


def _blocks_by_axis(nodes: Nodes) -> tuple[list[Array], list[int]]:
    """The block of each of this rank's nodes, and the number of blocks."""
    counts = [min(length, BLOCKS[len(nodes.box)]) for length in nodes.layout.shape]
    places = zip(nodes.box, counts, nodes.layout.shape, strict=True)
    return [(2 * np.arange(own.start, own.stop) + 1) * count // (2 * length) for own, count, length in places], counts


def block_maxima(nodes: Nodes, heights: Array) -> Array:
    blocks, counts = _blocks_by_axis(nodes)
    result = np.zeros(counts)
    if heights.size:
        for axis, block in enumerate(blocks):
            heights = np.maximum.reduceat(heights, np.flatnonzero(np.diff(block, prepend=-1)), axis)
        result[np.ix_(*map(np.unique, blocks))] = heights
    nodes.comm.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
    return result


def envelope(maxima: Array) -> Array:
    """By block, the largest height nearby. Unlike the height itself, it does not dip at a change of sign."""
    result = maxima.copy()
    for axis in range(result.ndim):
        lines = result.swapaxes(0, axis)
        pairs = np.maximum(lines[:-1], lines[1:])
        lines[:-1] = pairs
        np.maximum(lines[1:], pairs, out=lines[1:])
    return result


def at_nodes(nodes: Nodes, by_block: Array) -> Array:
    return by_block[np.ix_(*_blocks_by_axis(nodes)[0])]


def lowest_bump(maxima: Array, rounding: float) -> float:
    """The height of the lowest local maximum, as a share of the highest."""
    bumps = maxima == envelope(maxima)
    heights = maxima[bumps & (maxima > max(NOISE * maxima.max(), rounding))]
    return float(heights.min() / maxima.max()) if heights.size else 1.0


def middle_of_growth(maxima: Array) -> float:
    """For data that grow exponentially up to a wall, as a call's payoff does: their share left in the middle."""
    share = 1.0
    for axis, count in enumerate(maxima.shape):
        upward = np.moveaxis(maxima, axis, 0).reshape(count, -1).max(axis=1)
        for profile in (upward, upward[::-1]) if count >= 8 else ():
            inner = count // 8
            if profile[-1] == profile.max() and profile[-1 - inner] > 0:
                middle = max(profile[count // 2 - 1 : count // 2 + 2].max(), profile[profile > 0].min()) / profile[-1]
                # A Gaussian that peaks at the wall is flat there.
                if (profile[-1 - inner] / profile[-1]) ** (count / inner) <= middle:
                    share = min(share, float(middle))
    return share
