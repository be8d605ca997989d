"""The finite-difference scheme of Duo and Zhang (2019), in one form for 1, 2 and 3 dimensions.

Lengths are in cells. The weight is w(r) = exp(-lam h r) r^(gamma - dim - alpha). The entry at
offset k is the integral of w over the cells around k, divided by |k|^gamma.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cache, cached_property, reduce

import numpy as np

from .._arrays import Array
from .kernel import Kernel, radial_head, radial_tail, squared_distances
from .node_integrals import node_integrals
from .quadrature import gauss, summation_rule

# Past this offset w is smooth enough to be integrated from at most one sample for each node.
NEAR = 24
# Pairs of (distance in cells, the Gauss order that reaches rounding from that distance on).
GAUSS_ORDERS = ((1, 14), (2, 9), (4, 7), (8, 5), (16, 4), (64, 3))
SUM_ORDER = 10
FACE_ORDER = 20
CHUNK_POINTS = 2**15


class DuoZhangStencil:
    """The scheme on a grid of equal spacing whose longest side has `cells` cells."""

    def __init__(self, kernel: Kernel, spacing: float, cells: int, gamma: float) -> None:
        self.kernel = kernel
        self.spacing = spacing
        self.cells = cells
        self.gamma = gamma
        self.tempering = kernel.lam * spacing
        self.scale = kernel.constant * spacing**-kernel.alpha
        self.reach = (kernel.decay_length() / spacing + 2,) * kernel.dim

    def entries(self, offsets: Sequence[range]) -> Array:
        if not all(offsets):
            return np.zeros([len(axis) for axis in offsets])
        near = [range(axis.start, min(axis.stop, NEAR)) for axis in offsets]
        if near == list(offsets):
            values = np.empty([len(axis) for axis in offsets])
        else:
            values = node_integrals(self._weight, offsets, self.tempering)
        if all(near):
            integrals = self._near_integrals[tuple(slice(axis.start, axis.stop) for axis in near)]
            values[tuple(slice(len(axis)) for axis in near)] = integrals
        first, *others = (np.arange(axis.start, axis.stop, 1.0) for axis in offsets)
        across, rows = squared_distances(others), 1 + CHUNK_POINTS // values[0].size
        for start in range(0, len(first), rows):
            chunk, squares = values[start : start + rows], np.add.outer(first[start : start + rows] ** 2, across)
            squares.flat[0] = squares.flat[0] or 1
            chunk /= squares if self.gamma == 2 else squares ** (self.gamma / 2)
            chunk *= -self.scale / 2**self.kernel.dim
            # Under strong tempering the rule can give a negligible integral the wrong sign.
            chunk[chunk > 0] = 0
        if not any(axis.start for axis in offsets):
            values[(0,) * self.kernel.dim] = self.diagonal
        return values

    def far_field(self, distances: Array) -> Array:
        """The mean of w over the cells around a node is w + Laplacian(w) / 6, to fourth order."""
        dim, power = self.kernel.dim, self.gamma - self.kernel.dim - self.kernel.alpha
        rate, inverse = self.tempering, self.spacing / distances
        linear, square = -rate * (2 * power + dim - 1) / 6, power * (power + dim - 2) / 6
        return np.exp(-self.kernel.lam * distances) * (1 + rate**2 / 6 + inverse * (linear + square * inverse))

    @cached_property
    def diagonal(self) -> float:
        """Sums the whole cube of offsets in O(log cells) work, so that thin boxes stay cheap."""
        dim = self.kernel.dim
        total = float(np.sum(self._origin_shares * self._inverse_power([np.arange(2.0)] * dim)))
        inner = 1
        while inner < min(self.cells, self.reach[0]):
            outer = min(2 * inner, self.cells)
            total += self._shell_sum(inner, outer)
            inner = outer
        radii, solid_angles = self._face_rule
        tail = np.sum(solid_angles * radial_tail(self.kernel.alpha, self.tempering, self.cells * radii))
        return self.scale * (total + 2**dim * float(tail))

    def _shell_sum(self, inner: int, outer: int) -> float:
        """What the cells in [0, outer)^dim but not in [0, inner)^dim give to the diagonal."""
        dim = self.kernel.dim
        inside = summation_rule(range(inner), SUM_ORDER)
        outside = summation_rule(range(inner, outer), SUM_ORDER)
        total = 0.0
        # Blocks that differ only in the order of their axes contribute equally.
        for axes_outside in range(1, dim + 1):
            corners, weights = zip(*[outside] * axes_outside, *[inside] * (dim - axes_outside), strict=True)
            at_corners = self._inverse_power([np.add.outer(axis, (0, 1)).ravel() for axis in corners])
            for _ in corners:
                at_corners = np.moveaxis(at_corners[::2] + at_corners[1::2], 0, -1)
            terms = self._cell_integrals(corners, inner) * at_corners * reduce(np.multiply.outer, weights)
            total += math.comb(dim, axes_outside) * float(terms.sum())
        return total

    def _weight(self, coordinates: Sequence[Array]) -> Array:
        """w on a tensor grid."""
        return self._weight_at(squared_distances(coordinates))

    def _weight_at(self, squares: Array) -> Array:
        """w from squared distances, which are overwritten, with a finite stand-in at the origin."""
        np.maximum(squares, 0.25, out=squares)
        exponent = np.log(squares)
        exponent *= (self.gamma - self.kernel.dim - self.kernel.alpha) / 2
        if self.tempering:
            np.sqrt(squares, out=squares)
            squares *= self.tempering
            exponent -= squares
        return np.exp(exponent, out=exponent)

    def _inverse_power(self, coordinates: Sequence[Array]) -> Array:
        """|k|^-gamma on a tensor grid, with 1 at the origin."""
        squares = squared_distances(coordinates)
        np.maximum(squares, 1.0, out=squares)
        squares **= -self.gamma / 2
        return squares

    def _cell_integrals(self, corners: Sequence[Array], distance: int) -> Array:
        """Integrals of w over unit cells that lie at least `distance` from the origin."""
        nodes, weights = gauss(min(order for start, order in GAUSS_ORDERS if start <= distance))
        values = self._weight([np.add.outer(axis, nodes).ravel() for axis in corners])
        for _ in corners:
            values = np.moveaxis(values.reshape(*values.shape[:-1], -1, len(nodes)) @ weights, -1, 0)
        return values

    @cached_property
    def _near_integrals(self) -> Array:
        """For offsets below NEAR, the integral of w over all 2^dim cells around the node."""
        dim = self.kernel.dim
        corners, which = _distinct_cells(dim)
        integrals = np.zeros(len(corners))
        for (inner, order), (outer, _) in itertools.pairwise(GAUSS_ORDERS):
            nodes, weights = gauss(order)
            chosen = (inner <= corners[:, -1]) & (corners[:, -1] < outer)
            # The cells are last, for long inner loops.
            squares = np.zeros((1, chosen.sum()))
            for axis in corners[chosen].T:
                squares = (squares[:, None] + np.add.outer(nodes, axis) ** 2).reshape(-1, len(axis))
            integrals[chosen] = reduce(np.multiply.outer, [weights] * dim).ravel() @ self._weight_at(squares)
        cells = integrals[which]
        around = np.pad(cells, (1, 0), mode="edge")
        for _ in range(dim):
            around = np.moveaxis(around[1:] + around[:-1], 0, -1)
        mirror_images = 2.0 ** (dim - np.indices((2,) * dim).sum(axis=0))
        around[(slice(2),) * dim] += mirror_images * self._origin_shares
        return around

    @cached_property
    def _origin_shares(self) -> Array:
        """How the integral over the cell at the origin is dealt to that cell's corners."""
        dim = self.kernel.dim
        radii, solid_angles = self._face_rule
        integral = np.sum(solid_angles * radial_head(self.gamma - self.kernel.alpha, self.tempering, radii))
        steps = np.indices((2,) * dim).sum(axis=0)
        return integral * ((steps == 1) * 2**dim / dim if self.gamma == 2 else steps > 0)

    @cached_property
    def _face_rule(self) -> tuple[Array, Array]:
        """Rays through the positive orthant: their length in the unit cube, and their solid angle."""
        dim = self.kernel.dim
        nodes, weights = gauss(FACE_ORDER)
        radii = np.sqrt(1 + squared_distances([nodes] * (dim - 1))).ravel()
        areas = reduce(np.multiply.outer, [weights] * (dim - 1), np.ones(())).ravel()
        return radii, dim * areas / radii**dim


@cache
def _distinct_cells(dim: int) -> tuple[Array, Array]:
    """The corners below NEAR whose indices rise, and for every corner the row of its indices in that order."""
    corners = np.array(list(itertools.combinations_with_replacement(range(NEAR), dim)))
    which = np.empty((NEAR,) * dim, int)
    for axes in itertools.permutations(corners.T):
        which[axes] = np.arange(len(corners))
    return corners, which
