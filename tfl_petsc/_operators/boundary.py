"""The diagonal correction for the boundary layer, on the box's walls and on a level set."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._arrays import Array
from .._grid.exterior import Exterior
from .._grid.nodes import Nodes, evaluated
from .._stencils.half_space import CHARGED, HalfSpaceModel
from .._stencils.kernel import Kernel, Stencil
from .._stencils.level_set import nearest_boundary
from .._support.checks import require_finite
from .._support.collective import failing_together
from .._transforms.layout import Box, box_shape, box_slices
from .widened import WidenedProduct

# The window's radius in cells. On a curve it must stay small enough for the boundary to look flat.
WALL_WINDOW = 16
CURVE_WINDOW = {1: 6, 2: 6, 3: 5}
ON_THE_BOUNDARY = 1e-9


@dataclass
class _Layer:
    """One part of the boundary: its correction, and each node's way to it. The arrays broadcast."""

    diagonal: Array
    distances: Array
    outward: list[Array | float]


class BoundaryCorrection:
    """Collective. `diagonal` holds the correction for this rank's nodes."""

    def __init__(self, nodes: Nodes, kernel: Kernel, stencil: Stencil) -> None:
        if nodes.inside is not None and nodes.level_set is None:
            raise ValueError(
                "boundary_correction needs the boundary's position: give domain as a level set, not as a mask"
            )
        self.nodes, self.cell = nodes, max(nodes.spacing)
        self.mesh = [axis.T for axis in nodes.mesh()[::-1]]
        with failing_together(nodes.comm):
            walls = [(axis, side, self._exposed(axis, side)) for axis in range(kernel.dim) for side in (-1, 1)]
        walls = [wall for wall in walls if np.any(wall[-1])]
        model = HalfSpaceModel(kernel, stencil, nodes.spacing, WALL_WINDOW) if walls else None
        self.layers = [self._wall_layer(model, *wall) for wall in walls if model]
        if nodes.level_set:
            self.layers.append(
                self._curved_layer(HalfSpaceModel(kernel, stencil, nodes.spacing, CURVE_WINDOW[kernel.dim]))
            )
        self.diagonal = sum((layer.diagonal for layer in self.layers), np.zeros(nodes.local_shape))

    def exterior_effect(self, exterior: Exterior) -> Array:
        """Collective. The layer is in u - g, so g is extrapolated inwards from where it is given."""
        effect = np.zeros(self.nodes.local_shape)
        totals, distant = np.zeros(2), np.zeros(self.nodes.local_shape)
        with failing_together(self.nodes.comm):
            for layer in self.layers:
                weights, distances = np.broadcast_arrays(layer.diagonal, layer.distances, effect)[:2]
                used = (weights != 0) & np.isfinite(distances)
                points, outward = (
                    np.array([np.broadcast_to(a, used.shape)[used] for a in axes])
                    for axes in (self.mesh, layer.outward)
                )
                depth = distances[used] + 1e-6 * self.cell
                foot, further = (
                    evaluated("exterior", exterior.function, (points + length * outward)[::-1])
                    for length in (depth, depth + np.minimum(depth, WALL_WINDOW * self.cell))
                )
                continued = np.where(np.isfinite(further), 2 * foot - further, foot) - exterior.beyond
                require_finite("exterior", continued)
                effect[used] -= weights[used] * continued
                if self.nodes.level_set and layer is self.layers[-1]:
                    totals, distant = np.array([foot.sum(), foot.size]), weights * ~used
        # Far from a curve the correction is slight, and has no nearest point: the mean of g serves.
        total, count = self.nodes.comm.allreduce(totals)
        return effect - distant * (total / max(count, 1) - exterior.beyond)

    def _level_set(self, coordinates: Array | list[Array]) -> Array:
        """With coordinates in storage order. Where it is undefined counts as outside."""
        assert self.nodes.level_set is not None
        values = evaluated("domain", self.nodes.level_set, list(coordinates)[::-1])
        return np.where(np.isnan(values), np.inf, values)

    def _exposed(self, axis: int, side: int) -> Array | bool:
        """The nodes that face a wall where it bounds the domain. Where a curve only touches, that serves."""
        nodes = self.nodes
        if nodes.inside is None:
            return True
        past_the_wall = list(self.mesh)
        past_the_wall[axis] = np.full(
            (1,) * len(self.mesh), nodes.bounds[axis][side > 0] + side * ON_THE_BOUNDARY * self.cell
        )
        return nodes.inside & (self._level_set([a.T for a in past_the_wall]).T < 0)

    def _wall_layer(self, model: HalfSpaceModel, axis: int, side: int, exposed: Array | bool) -> _Layer:
        nodes = self.nodes
        wall, last = nodes.bounds[axis][side > 0], nodes.layout.shape[axis] - 1
        distances = side * (wall - self.mesh[axis])
        nearest = side * (wall - float(nodes.positions(axis, last if side > 0 else 0)))
        diagonal = model.for_wall(axis, distances.ravel(), nearest).reshape(distances.shape)
        return _Layer(diagonal * exposed, distances, [side * float(other == axis) for other in range(len(self.mesh))])

    def _curved_layer(self, model: HalfSpaceModel) -> _Layer:
        nodes = self.nodes
        assert nodes.inside is not None
        margins = [math.ceil(-CHARGED[0] * self.cell / h) + 1 for h in nodes.spacing]
        product = WidenedProduct(nodes, margins, model.couplings)
        with failing_together(nodes.comm):
            depths, normals = self._signed_distances(product.box, model.radius)
        found = np.isfinite(depths)
        charges, sheet = np.zeros((2, *depths.shape))
        charges[found] = model.charges(depths[found])
        sheet[found] = np.exp(-0.5 * (depths[found] / self.cell) ** 2) / (math.sqrt(2 * math.pi) * self.cell)
        defect, potential = product.apply(charges), product.apply(sheet)
        depths, outward = product.to_grid(depths), [product.to_grid(component) for component in normals]
        near = nodes.inside & np.isfinite(depths)
        defect[near] += model.defect(
            np.abs(depths[near]), -np.stack([component[near] for component in outward], axis=-1)
        )
        # Deeper nodes need only a rough distance: that at which a flat sheet has the same potential.
        heights = np.geomspace(max(upper - lower for lower, upper in nodes.bounds) + model.radius, model.radius, 60)
        rough = np.interp(potential, np.maximum.accumulate(model.marginal(heights)), heights)
        distances = np.where(near, np.abs(depths), np.inf)
        return _Layer(nodes.inside * model.diagonal(defect, np.where(near, distances, rough)), distances, list(outward))

    def _signed_distances(self, box: Box, limit: float) -> tuple[Array, Array]:
        """Positive inside, and infinite where no part of the curve within the box is near; and the outward normals."""
        nodes = self.nodes
        inside, rays = self._rough_normals(box, limit)
        depths, outward = np.full(box_shape(box), np.inf), np.zeros((len(box), *box_shape(box)))
        lower, upper = np.array(nodes.bounds).T + 1e-3 * self.cell * np.array([[-1], [1]])
        for sign, side, reach in ((1, inside, limit), (-1, ~inside, -CHARGED[0] * self.cell)):
            index = np.nonzero(side & rays.any(axis=-1))
            points = np.stack([nodes.positions(axis, i + box[axis].start) for axis, i in enumerate(index)], axis=-1)

            def level_set(points: Array, sign: int = sign) -> Array:
                return sign * self._level_set(points.T)

            distances, normals = nearest_boundary(level_set, points, sign * rays[index], self.cell, reach)
            feet = points + np.minimum(distances, reach)[:, None] * normals
            in_box = ((lower <= feet) & (feet <= upper)).all(axis=1)
            depths[index] = np.where(in_box, sign * distances, np.inf)
            np.moveaxis(outward, 0, -1)[index] = sign * normals
        return depths, outward

    def _rough_normals(self, box: Box, limit: float) -> tuple[Array, Array]:
        """Which nodes are inside, and the slope of a blurred indicator of the outside, zero far from the curve."""
        nodes = self.nodes
        margins = [int(limit / h) + 1 for h in nodes.spacing]
        halo = tuple(range(a.start - m - 1, a.stop + m + 1) for a, m in zip(box, margins, strict=True))
        inside = self._level_set(list(nodes.mesh(halo)[::-1])).T < 0
        blurred = 1.0 - inside
        for axis, margin in enumerate(margins):
            blurred = ndimage.correlate1d(blurred, np.exp(-0.5 * np.linspace(-4, 4, 2 * margin + 1) ** 2), axis)
        own = box_slices(box, halo)
        slopes = [np.gradient(blurred, h, axis=axis)[own] for axis, h in enumerate(nodes.spacing)]
        return inside[own], np.stack(slopes, axis=-1)
