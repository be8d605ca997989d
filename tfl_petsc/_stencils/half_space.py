"""The diagonal that makes a scheme exact on dist^(alpha/2) next to a flat boundary.

For the profile w = (d + n.x)_+^(alpha/2), the diagonal is (L w - L_h w) / w at x = 0. A smooth window
splits both operators. Far away the lattice sum equals an integral, which leaves a short lattice sum
that depends on d and n, and a radial integral that depends on d alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import interpolate, special

from .kernel import Array, Kernel, Stencil, sphere_area, squared_distances
from .quadrature import gauss

TABLE_SIZE = 160
CHUNK_POINTS = 2**16
# A node this close to the boundary, in cells, is on it to rounding.
NEAREST = 1e-16
# The correction is capped at this many diagonals, which pins such a node to the exterior value.
LARGEST = 1e6


def _window(fraction: Array) -> Array:
    """Falls smoothly from 1 near the origin to 0 at 1."""
    return special.betainc(4, 4, np.clip((1 - fraction) / 0.85, 0, 1))


def _sphere_excess(dim: int, power: float, radius: Array) -> Array:
    """The integral of (1 + x)_+^power - 1 over a sphere of this radius, per unit sphere."""
    area, squared = sphere_area(dim), np.minimum(radius, 1) ** 2
    a, b, c = -power / 2, (1 - power) / 2, dim / 2
    series = a * b / c * squared * (1 + (a + 1) * (b + 1) / (2 * c + 2) * squared)
    within = area * np.where(radius < 1e-2, series, special.hyp2f1(a, b, c, squared) - 1)
    if dim == 1:
        return np.where(radius < 1, within, (1 + radius) ** power - area)
    beta, cap = (dim - 3) / 2, (1 + 1 / np.maximum(radius, 1)) / 2
    shape = special.beta(power + 1, beta + 1) * special.hyp2f1(-beta, beta + 1, power + beta + 2, cap)
    crossing = sphere_area(dim - 1) * 2**beta * radius**power * (2 * cap) ** (power + beta + 1) * shape
    return np.where(radius < 1, within, crossing - area)


class HalfSpaceModel:
    """The correction for nodes within `radius` of the boundary; beyond that it is negligible."""

    def __init__(self, kernel: Kernel, stencil: Stencil, spacing: Sequence[float], radius: float) -> None:
        self.kernel, self.stencil, self.spacing, self.radius = kernel, stencil, tuple(spacing), radius
        self.power = kernel.alpha / 2
        offsets = [range(math.ceil(radius / h)) for h in spacing]
        entries = stencil.entries(offsets)
        self.largest = LARGEST * float(entries.flat[0])
        lengths = np.sqrt(
            squared_distances([h * np.arange(len(axis)) for h, axis in zip(spacing, offsets, strict=True)])
        )
        self.couplings = np.where(lengths > 0, -entries, 0) * _window(lengths / radius)

    def along_axis(self, axis: int, distances: Array) -> Array:
        """For a wall normal to an axis, where each plane of the lattice acts as one node."""
        planes = np.moveaxis(self.couplings, axis, 0)
        while planes.ndim > 1:
            planes = 2 * planes.sum(axis=-1) - planes[..., 0]
        steps = np.arange(1 - len(planes), len(planes))
        normals = np.ones((len(distances), 1))
        return self._correction(distances, normals, self.spacing[axis] * steps[None], planes[np.abs(steps)])

    def along_normals(self, distances: Array, normals: Array) -> Array:
        """For unit normals, one row for each distance."""
        steps = np.indices([2 * n - 1 for n in self.couplings.shape]).reshape(len(self.spacing), -1)
        steps -= np.array(self.couplings.shape)[:, None] - 1
        couplings = self.couplings[tuple(np.abs(steps))]
        used = couplings != 0
        return self._correction(distances, normals, np.array(self.spacing)[:, None] * steps[:, used], couplings[used])

    def _correction(self, distances: Array, normals: Array, offsets: Array, couplings: Array) -> Array:
        distances = np.maximum(distances, NEAREST * min(self.spacing))
        lattice = np.empty(len(distances))
        rows = max(1, CHUNK_POINTS // max(1, len(couplings)))
        for start in range(0, len(distances), rows):
            chunk = slice(start, start + rows)
            heights = normals[chunk] @ offsets
            heights += distances[chunk, None]
            np.power(heights, self.power, out=heights, where=heights > 0)
            lattice[chunk] = np.maximum(heights, 0, out=heights) @ couplings
        defect = (lattice - self._integral(np.log(distances))) / distances**self.power - couplings.sum()
        return np.minimum(defect, self.largest)

    @cached_property
    def _integral(self) -> interpolate.CubicSpline:
        """The continuous counterpart of the windowed lattice sum, against log d.

        Without tempering and window it would be zero, since w is then harmonic for L. Integrating
        the difference from that case leaves no singularity.
        """
        kernel, finest = self.kernel, min(self.spacing)
        close = np.geomspace(NEAREST * finest, self.radius / 50, TABLE_SIZE // 2, endpoint=False)
        distances = np.concatenate([close, np.geomspace(self.radius / 50, self.radius, TABLE_SIZE)])
        ratios, weights = self._radial_rule()
        radii = distances[:, None] * ratios
        removed = -np.expm1(-kernel.lam * radii)
        far = radii > 0.1 * self.radius
        removed[far] += (1 - _window(radii[far] / self.radius)) * self.stencil.far_field(radii[far])
        integral = -kernel.constant * distances ** (self.power - kernel.alpha) * (removed @ weights)
        return interpolate.CubicSpline(np.log(distances), integral)

    def _radial_rule(self) -> tuple[Array, Array]:
        """Nodes in r / d, with weights that include the sphere's excess and the kernel's power."""
        dim, alpha = self.kernel.dim, self.kernel.alpha
        # Panels shrink towards r = d, where the sphere first touches the boundary.
        graded = 0.5 * 0.25 ** np.arange(10, 0, -1)
        edges = np.concatenate(
            [np.arange(-20, -2.0), np.arange(-2, 0, 0.5), -graded[::-1], [0], graded, np.arange(0.5, 60, 0.5)]
        )
        nodes, weights = gauss(6)
        ratios = np.exp(edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
        weights = (np.diff(edges)[:, None] * weights).ravel() * _sphere_excess(dim, self.power, ratios) * ratios**-alpha
        end, area = np.exp(edges[-1:]), sphere_area(dim)
        tail = ((_sphere_excess(dim, self.power, end) + area) / (alpha - self.power) - area / alpha) * end**-alpha
        return np.append(ratios, end), np.append(weights, tail)
