"""The integral of a smooth function over the cells around each node of a box of offsets, from few samples.

The function is singular at the origin only, so it is close to a polynomial on a panel that is no longer than its
distance from there. The rule is a product of one for each axis, and is applied by matrix products.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import chebyshev

from .._arrays import Array
from .panels import chebyshev_transform
from .quadrature import composite_gauss, equispaced_weights

# A panel has from SHORTEST to LONGEST nodes, and this many samples reach rounding on it.
SHORTEST, LONGEST = 32, 256
PANEL_SAMPLES = 24
# The function falls by at most exp(-STEEPEST) along a panel, so that its small values keep their digits.
STEEPEST = 4.0
# Where no panel fits, every node is sampled, and so many more on each side.
HALO = 6


class _Run(NamedTuple):
    """Each of so many `blocks` of nodes is `weights` times a window of `samples`, `stride` on from the last."""

    samples: Array
    weights: Array
    blocks: int
    stride: int


def node_integrals(function: Callable[[Sequence[Array]], Array], offsets: Sequence[range], decay: float) -> Array:
    """Right from about 24 nodes out. `function` takes a tensor grid, and falls like exp(-decay r) times a power."""
    longest = STEEPEST / max(decay, STEEPEST / LONGEST)
    rules = [list(_runs(axis, longest)) for axis in offsets]
    values = function([np.concatenate([run.samples for run in runs]) for runs in rules])
    for axis in reversed(range(len(offsets))):
        values = _integrated(values, axis, rules[axis], len(offsets[axis]))
    return values


def _runs(offsets: range, longest: float) -> Iterator[_Run]:
    start = offsets.start
    while left := offsets.stop - start:
        if min(start, longest) < SHORTEST or left < SHORTEST:
            nodes = left if longest < SHORTEST or left < SHORTEST else SHORTEST - start
            size = min(nodes, SHORTEST)
            count = nodes // size
            yield _Run(np.arange(start - HALO, start + count * size + HALO, 1.0), _banded(size), count, size)
        else:
            length = 1 << int(min(start, longest)).bit_length() - 1
            size = min(left, length)
            count = left // size if 2 * length > longest else 1
            places, weights = _panel(length)
            samples = np.add.outer(start + size * np.arange(count), places).ravel()
            yield _Run(samples, weights[:size], count, PANEL_SAMPLES)
        start += count * size


@cache
def _banded(nodes: int) -> Array:
    return np.array([np.convolve(node, equispaced_weights(HALO)) for node in np.eye(nodes)])


@cache
def _panel(nodes: int) -> tuple[Array, Array]:
    """Chebyshev points from -1 to `nodes`, and for each node the weights that integrate their interpolant."""
    half, order = (nodes + 1) / 2, 5
    points, weights = composite_gauss(-1, 1, nodes + 1, order)
    terms = half * weights[:, None] * chebyshev.chebvander(points, PANEL_SAMPLES - 1)
    cells = terms.reshape(nodes + 1, order, -1).sum(axis=1)
    places = half * (1 + chebyshev.chebpts1(PANEL_SAMPLES)) - 1
    return places, (cells[:-1] + cells[1:]) @ chebyshev_transform(PANEL_SAMPLES)


def _integrated(values: Array, axis: int, runs: Sequence[_Run], length: int) -> Array:
    result = np.empty((*values.shape[:axis], length, *values.shape[axis + 1 :]))
    before = int(np.prod(values.shape[:axis]))
    source, target = values.reshape(before, values.shape[axis], -1), result.reshape(before, length, -1)
    for samples, weights, count, stride in runs:
        size, width = weights.shape
        windows = sliding_window_view(source[:, : len(samples)], width, axis=1)[:, ::stride]
        blocks = target[:, : count * size].reshape(before, count, size, -1)
        if axis == values.ndim - 1:
            # All lines in one product.
            np.matmul(windows[:, :, 0].swapaxes(0, 1), weights.T, out=blocks[..., 0].swapaxes(0, 1))
        else:
            np.matmul(weights, windows.swapaxes(2, 3), out=blocks)
        source, target = source[:, len(samples) :], target[:, count * size :]
    return result
