"""The boundary correction's share of a version-1 exterior checksum. Frozen, as is identity_v1.py."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._arrays import Array
from .._grid.domain import level_set_at
from .._grid.exterior import Exterior
from .._grid.nodes import Nodes, evaluated
from .._operators.terms import NonlocalTerm
from .._operators.widened import WidenedProduct
from .._stencils.half_space import HalfSpace
from .._stencils.kernel import off_diagonal
from .._stencils.level_set import nearest_boundary
from .._stencils.profile import Profile
from .._support.collective import failing_together
from .._transforms.layout import Box, box_shape, box_slices

# One part of the boundary: its diagonal, each node's distance from it, and the outward normal by axis.
Layer = tuple[Array, Array, Sequence[Array | float]]


class _ReleasedHalfSpace(HalfSpace):
    def __init__(self, nodes: Nodes, term: NonlocalTerm, cells: int) -> None:
        profile = Profile([(1.0, term.kernel)], 0.0, max(nodes.spacing))
        super().__init__(term.kernel, term.stencil, nodes.spacing, cells, profile)

    def wall_diagonal(self, axis: int, distances: Array, nearest: float) -> Array:
        """The order of the operations matters: the result depends on how the wall's own node rounds."""
        h, planes = self.spacing[axis], np.moveaxis(self.near_couplings, axis, 0)
        while planes.ndim > 1:
            planes = 2 * planes.sum(axis=-1) - planes[..., 0]
        steps = np.arange(1 - len(planes), len(planes))
        depths = nearest + h * np.arange(math.floor(-3.0 * self.cell / h) - 1, 5.0 * self.cell / h)
        defect = h * self.marginal(distances[:, None] - depths) @ self.charges(depths)
        near = distances < self.radius
        heights = distances[near, None] + h * steps
        defect[near] += np.where(heights > 0, self.profile(heights), 0) @ planes[np.abs(steps)]
        defect[near] += self._rest_of_defect(distances[near])
        return self.diagonal(defect, distances)


def correction_effect(nodes: Nodes, term: NonlocalTerm, exterior: Exterior) -> Array:
    """Collective. The diagonal times the data, continued inwards; far from a curve, times their mean on it."""
    cell, mesh = max(nodes.spacing), [axis.T for axis in nodes.mesh()[::-1]]
    effect, totals, distant = np.zeros(nodes.local_shape), np.zeros(2), np.zeros(nodes.local_shape)
    curve = [_curve(nodes, term)] if nodes.level_set else []
    with failing_together(nodes.comm):
        for diagonal, depths, normals in [*_walls(nodes, term, mesh), *curve]:
            weights, distances = np.broadcast_arrays(diagonal, depths, effect)[:2]
            used = (weights != 0) & np.isfinite(distances)
            points, outward = (
                np.array([np.broadcast_to(a, used.shape)[used] for a in axes]) for axes in (mesh, normals)
            )
            depth = distances[used] + 1e-6 * cell
            foot, further = (
                evaluated("exterior", exterior.function, list(points + length * outward)[::-1])
                for length in (depth, depth + np.minimum(depth, 16 * cell))
            )
            effect[used] -= weights[used] * (np.where(np.isfinite(further), 2 * foot - further, foot) - exterior.beyond)
        if curve:
            totals, distant = np.array([foot.sum(), foot.size]), weights * ~used
    total, count = nodes.comm.allreduce(totals)
    return effect - distant * (total / max(count, 1) - exterior.beyond)


def _walls(nodes: Nodes, term: NonlocalTerm, mesh: list[Array]) -> Iterator[Layer]:
    half_space = _ReleasedHalfSpace(nodes, term, 16)
    for axis, side in itertools.product(range(len(mesh)), (-1, 1)):
        wall, first = nodes.bounds[axis][side > 0], (nodes.layout.shape[axis] - 1) * (side > 0)
        distances, nearest = side * (wall - mesh[axis]), side * (wall - float(nodes.positions(axis, first)))
        diagonal = half_space.wall_diagonal(axis, distances.ravel(), nearest).reshape(distances.shape)
        if nodes.inside is not None:
            past = np.full((1,) * len(mesh), wall + side * 1e-9 * half_space.cell)
            beyond_the_wall = level_set_at(nodes, [past if other == axis else x.T for other, x in enumerate(mesh)])
            diagonal = diagonal * (nodes.inside & (beyond_the_wall.T < 0))
        yield diagonal, distances, [side * float(other == axis) for other in range(len(mesh))]


def _curve(nodes: Nodes, term: NonlocalTerm) -> Layer:
    half_space, inside = _ReleasedHalfSpace(nodes, term, 5 if len(nodes.box) == 3 else 6), nodes.in_domain(nodes.box)
    cell, radius = half_space.cell, half_space.radius
    margins = [math.ceil(3.0 * cell / h) + 1 for h in nodes.spacing]
    product = WidenedProduct(nodes, margins, lambda offsets: -off_diagonal(term.stencil.entries(offsets), offsets))
    with failing_together(nodes.comm):
        depths, normals = _signed_distances(nodes, product.box, radius)
    found = np.isfinite(depths)
    charges, sheet = np.zeros((2, *depths.shape))
    charges[found] = half_space.charges(depths[found])
    sheet[found] = np.exp(-0.5 * (depths[found] / cell) ** 2) / (math.sqrt(2 * math.pi) * cell)
    defect, potential = product.apply(charges), product.apply(sheet)
    depths, outward = np.abs(product.to_grid(depths)), [product.to_grid(component) for component in normals]
    near = inside & np.isfinite(depths)
    defect[near] += half_space.defect(depths[near], -np.stack([component[near] for component in outward], axis=-1))
    heights = np.geomspace(max(upper - lower for lower, upper in nodes.bounds) + radius, radius, 60)
    rough = np.interp(potential, np.maximum.accumulate(half_space.marginal(heights)), heights)
    return inside * half_space.diagonal(defect, np.where(near, depths, rough)), np.where(near, depths, np.inf), outward


def _signed_distances(nodes: Nodes, box: Box, limit: float) -> tuple[Array, Array]:
    from scipy import ndimage

    cell, margins = max(nodes.spacing), [int(limit / h) + 1 for h in nodes.spacing]
    halo = tuple(range(a.start - m - 1, a.stop + m + 1) for a, m in zip(box, margins, strict=True))
    inside, own = level_set_at(nodes, nodes.mesh(halo)[::-1]).T < 0, box_slices(box, halo)
    blurred = 1.0 - inside
    for axis, margin in enumerate(margins):
        blurred = ndimage.correlate1d(blurred, np.exp(-0.5 * np.linspace(-4, 4, 2 * margin + 1) ** 2), axis)
    rays = np.stack([np.gradient(blurred, h, axis=axis)[own] for axis, h in enumerate(nodes.spacing)], axis=-1)
    depths, outward = np.full(box_shape(box), np.inf), np.zeros((len(box), *box_shape(box)))
    lower, upper = np.array(nodes.bounds).T + 1e-3 * cell * np.array([[-1], [1]])
    for sign, side, reach in ((1, inside[own], limit), (-1, ~inside[own], 3.0 * cell)):
        index = np.nonzero(side & rays.any(axis=-1))
        points = np.stack([nodes.positions(axis, i + box[axis].start) for axis, i in enumerate(index)], axis=-1)

        def level_set(points: Array, sign: int = sign) -> Array:
            return sign * level_set_at(nodes, points.T)

        distances, normals = nearest_boundary(level_set, points, sign * rays[index], cell, reach)
        feet = points + np.minimum(distances, reach)[:, None] * normals
        depths[index] = np.where(((lower <= feet) & (feet <= upper)).all(axis=1), sign * distances, np.inf)
        np.moveaxis(outward, 0, -1)[index] = sign * normals
    return depths, outward
