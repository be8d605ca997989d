"""One-dimensional rules for integrals and for long sums."""

from __future__ import annotations

from functools import cache, lru_cache

import numpy as np

from .._arrays import Array

Rule = tuple[Array, Array]


@cache
def gauss(order: int) -> Rule:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def composite_gauss(start: float, stop: float, panels: int, order: int) -> Rule:
    nodes, weights = gauss(order)
    width = (stop - start) / panels
    return start + width * np.add.outer(np.arange(panels), nodes).ravel(), np.tile(width * weights, panels)


def summation_rule(terms: range, order: int) -> Rule:
    """A Gauss rule for the sum of a smooth function over consecutive integers."""
    count = len(terms)
    if count <= order:
        return np.array(terms, dtype=float), np.ones(count)
    nodes, weights = _centred_sum(count, order)
    return terms.start + (count - 1) / 2 + nodes, weights


@lru_cache(maxsize=128)
def _centred_sum(count: int, order: int) -> Rule:
    degree = np.arange(1.0, order)
    # The recurrence of the discrete Chebyshev polynomials.
    coupling = degree / 2 * np.sqrt((count**2 - degree**2) / (4 * degree**2 - 1))
    nodes, vectors = np.linalg.eigh(np.diag(coupling, -1))
    return nodes, count * vectors[0] ** 2


@cache
def equispaced_weights(half_width: int) -> Array:
    """Weights that integrate over [-1, 1] from the values at -half_width, ..., half_width."""
    points = np.arange(-half_width, half_width + 1)
    nodes, weights = np.polynomial.legendre.leggauss(half_width + 1)
    others = [points[points != point] for point in points]
    lagrange = [np.prod((nodes[:, None] - rest) / (p - rest), axis=1) for p, rest in zip(points, others, strict=True)]
    one_sided = np.array(lagrange) @ weights
    return (one_sided + one_sided[::-1]) / 2
