"""Sums over long runs of nodes along one axis, from a few samples in each panel."""

from __future__ import annotations

import itertools
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from .._arrays import Array

# A panel's error is judged by the coefficients of this many of its highest polynomials.
JUDGED = 4
# Longer sums are integrals, to rounding.
LONGEST = 2.0**53


@lru_cache(maxsize=1024)
def lobatto_sum(count: float, order: int) -> tuple[Array, Array, Array]:
    """A rule for the mean over `count` consecutive nodes: places from -1 to 1, weights, and null rules.

    It samples the first node and the last, so that a jump cannot hide between two panels. The null
    rules give the highest coefficients of the samples' interpolant, and are zero if every node is sampled.
    """
    if count <= order:
        index = np.arange(order)
        places = (2 * np.minimum(index, count - 1) - (count - 1)) / max(count - 1, 1)
        return places, (index < count) / count, np.zeros((JUDGED, order))
    degree = np.arange(1.0, order)
    # The recurrence of the discrete Chebyshev polynomials, with its last step bent to put roots at the ends.
    squares = degree**2 * (count**2 - degree**2) / (4 * degree**2 - 1) / (count - 1) ** 2
    ratio = 1.0
    for square in squares[:-1]:
        ratio = 1 - square / ratio
    squares[-1] = ratio
    places, vectors = np.linalg.eigh(np.diag(np.sqrt(squares), -1))
    places[[0, -1]] = -1, 1
    weights = vectors[0] ** 2
    return (places - places[::-1]) / 2, (weights + weights[::-1]) / 2, vectors[-JUDGED:] * vectors[0]


@lru_cache(maxsize=64)
def chebyshev_transform(count: int) -> Array:
    """The matrix from values at `chebpts1(count)` to Chebyshev coefficients."""
    transform = chebyshev.chebvander(chebyshev.chebpts1(count), count - 1).T * (2 / count)
    transform[0] /= 2
    return transform


class Panels:
    """Runs of nodes that cover `length` nodes and a margin on each side, mirrored about the middle.

    `starts` are the first nodes of the runs up to the middle; the lowest is minus the margin.
    """

    def __init__(self, starts: Array, length: int, order: int) -> None:
        self.starts, self.length, self.order = np.unique(starts), length, order
        lower = self.starts - length / 2
        self.edges = np.unique(np.concatenate([lower, -lower]))
        self.counts = np.diff(self.edges)
        counts, which = np.unique(np.minimum(self.counts, LONGEST), return_inverse=True)
        rules = [lobatto_sum(count, order) for count in counts]
        places, weights, self.null_rules = (np.array(part)[which] for part in zip(*rules, strict=True))
        # Short runs repeat a node, which must not spoil the mirror image.
        upper = self.edges[:-1] >= 0
        places[upper], weights[upper] = -places[upper, ::-1], weights[upper, ::-1]
        self.middles = (self.edges[:-1] + self.edges[1:]) / 2
        # In nodes from the middle.
        self.offsets = (self.middles[:, None] + places * (self.counts[:, None] - 1) / 2).ravel()
        self.weights = (weights * self.counts[:, None]).ravel()
        # In nodes from the nearest of the `length` nodes.
        self.gaps = np.maximum(np.abs(self.offsets) - (length - 1) / 2, 0)

    def __len__(self) -> int:
        return len(self.offsets)

    def split(self, parts: int | Array) -> Panels:
        """Cut each run into so many parts, or as its mirror image is cut if that is finer."""
        parts = np.broadcast_to(parts, self.counts.shape)
        parts = np.minimum(np.maximum(parts, parts[::-1]), np.ceil(self.counts / self.order)).astype(int)
        if parts.max() == 1:
            return self
        parts = parts[: len(self.starts)]
        run = np.repeat(np.arange(len(parts)), parts)
        part = np.arange(len(run)) - (np.cumsum(parts) - parts)[run]
        starts = self.starts[run] + np.floor(self.counts[run] * part / parts[run])
        return Panels(starts[starts <= self.length / 2], self.length, self.order)

    @property
    def gathering_points(self) -> Array:
        """Points that interpolate in each run what its rule can sum."""
        return (self.middles[:, None] + chebyshev.chebpts1(2 * self.order) * self.counts[:, None] / 2).ravel()

    def gathered(self, finer: Panels, values: Array) -> Array:
        """Weights at the `gathering_points` that sum smooth functions as `values` on the `finer` panels do.

        The panels lie along the first axis of `values`.
        """
        count = 2 * self.order
        lines = values.reshape(len(finer), -1)
        stops = self.order * np.searchsorted(finer.middles, self.edges)
        run = np.repeat(np.arange(len(self.counts)), np.diff(stops))
        places = np.clip((finer.offsets - self.middles[run]) / (self.counts[run] / 2), -1, 1)
        polynomials = chebyshev.chebvander(places, count - 1).T * finer.weights
        result = [polynomials[:, start:stop] @ lines[start:stop] for start, stop in itertools.pairwise(stops)]
        return (chebyshev_transform(count).T @ np.array(result)).reshape(-1, *values.shape[1:])
