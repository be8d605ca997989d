"""The diagonal correction for the boundary layer, on the box's walls and on a level set."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from .._grid.exterior import Exterior
from .._grid.nodes import Array, Nodes, evaluated
from .._stencils.half_space import HalfSpaceModel
from .._stencils.kernel import Kernel, Stencil
from .._stencils.level_set import nearest_boundary
from .._support.checks import require_finite
from .._support.collective import failing_together
from .._transforms.layout import box_slices
from .._transforms.redistribution import redistributed

# By dimension, how many cells from the boundary are corrected. Walls cost little, so they go deeper.
WALL_DEPTH = {1: 512, 2: 96, 3: 24}
CURVE_DEPTH = {1: 512, 2: 8, 3: 5}
ON_THE_BOUNDARY = 1e-9


@dataclass
class _Layer:
    """Corrected nodes, with the way from each to the boundary."""

    index: tuple[Array, ...]
    values: Array
    distances: Array
    outward: Array


class BoundaryCorrection:
    """Collective. `diagonal` holds the correction for this rank's nodes."""

    def __init__(self, nodes: Nodes, kernel: Kernel, stencil: Stencil) -> None:
        if nodes.inside is not None and nodes.level_set is None:
            raise ValueError(
                "boundary_correction needs the boundary's position: give domain as a level set, not as booleans"
            )
        self.nodes, self.cell = nodes, max(nodes.spacing)
        model = partial(HalfSpaceModel, kernel, stencil, nodes.spacing)
        depth = CURVE_DEPTH[kernel.dim] * self.cell
        towards_outside = self._rough_normals(depth) if nodes.level_set else None
        with failing_together(nodes.comm):
            self.layers = self._wall_layers(model(WALL_DEPTH[kernel.dim] * min(nodes.spacing)))
            if towards_outside is not None:
                self.layers.append(self._curved_layer(model(depth), towards_outside))
        self.diagonal = np.zeros(nodes.local_shape)
        for layer in self.layers:
            self.diagonal[layer.index] += layer.values

    def exterior_effect(self, exterior: Exterior) -> Array:
        """Collective. The layer is in u - g, with g extrapolated from outside, where it is given."""
        effect = np.zeros(self.nodes.local_shape)
        with failing_together(self.nodes.comm):
            for layer in self.layers:
                points = self._points(layer.index)
                foot, mirror = (
                    evaluated("exterior", exterior.function, (points + reach[:, None] * layer.outward).T[::-1])
                    for reach in (layer.distances + 1e-6 * self.cell, 2 * layer.distances + 2e-6 * self.cell)
                )
                continued = np.where(np.isfinite(mirror), 2 * foot - mirror, foot)
                require_finite("exterior", continued)
                effect[layer.index] -= layer.values * (continued - exterior.beyond)
        return effect

    def _points(self, index: tuple[Array, ...]) -> Array:
        nodes = self.nodes
        return np.stack([nodes.positions(axis, i + nodes.box[axis].start) for axis, i in enumerate(index)], axis=-1)

    def _level_set(self, points: Array) -> Array:
        assert self.nodes.level_set is not None
        return evaluated("domain", self.nodes.level_set, points.T[::-1])

    def _wall_layers(self, model: HalfSpaceModel) -> list[_Layer]:
        nodes, layers = self.nodes, []
        for axis, own in enumerate(nodes.box):
            positions = nodes.positions(axis, np.arange(own.start, own.stop))
            for wall, side in zip(nodes.bounds[axis], (-1, 1), strict=True):
                distances = side * (wall - positions)
                near = np.flatnonzero(distances < model.radius)
                outward = side * np.eye(len(nodes.box))[axis]
                slab = [near if other == axis else np.arange(n) for other, n in enumerate(nodes.local_shape)]
                index = tuple(np.broadcast_arrays(*np.ix_(*slab)))
                if nodes.inside is not None:
                    used = nodes.inside[index] & self._reaches(slab, axis, wall + side * ON_THE_BOUNDARY * self.cell)
                    index = tuple(i[used] for i in index)
                index = tuple(i.ravel() for i in index)
                if len(index[0]):
                    values = np.zeros(len(own))
                    values[near] = model.along_axis(axis, distances[near])
                    layers.append(_Layer(index, values[index[axis]], distances[index[axis]], outward))
        return layers

    def _reaches(self, slab: list[Array], axis: int, past_the_wall: float) -> Array:
        """Where the level set reaches past the wall. Where it only touches, its own layer serves."""
        nodes = self.nodes
        assert nodes.level_set is not None
        coordinates = [nodes.positions(other, index + nodes.box[other].start) for other, index in enumerate(slab)]
        coordinates[axis] = np.array([past_the_wall])
        return evaluated("domain", nodes.level_set, np.ix_(*coordinates[::-1])).T < 0

    def _rough_normals(self, depth: float) -> Array:
        """Collective. The slope of a blurred indicator of the outside, which is zero far from it."""
        nodes = self.nodes
        assert nodes.inside is not None
        # A rank needs no more halo than the grid has nodes.
        margins = [min(int(depth / h), n) + 1 for h, n in zip(nodes.spacing, nodes.layout.shape, strict=True)]
        halo = tuple(range(a.start - m - 1, a.stop + m + 1) for a, m in zip(nodes.box, margins, strict=True))
        blurred = 1 - redistributed(nodes.comm, nodes.inside.astype(float), nodes.box, halo)
        for axis, margin in enumerate(margins):
            blurred = ndimage.correlate1d(blurred, np.exp(-0.5 * np.linspace(-3, 3, 2 * margin + 1) ** 2), axis)
        own = box_slices(nodes.box, halo)
        return np.stack([np.gradient(blurred, h, axis=axis)[own] for axis, h in enumerate(nodes.spacing)], axis=-1)

    def _curved_layer(self, model: HalfSpaceModel, towards_outside: Array) -> _Layer:
        nodes = self.nodes
        index = np.nonzero(nodes.inside & towards_outside.any(axis=-1))
        points = self._points(index)
        distances, outward = nearest_boundary(self._level_set, points, towards_outside[index], self.cell, model.radius)
        feet = points + np.minimum(distances, model.radius)[:, None] * outward
        lower, upper = np.array(nodes.bounds).T + ON_THE_BOUNDARY * self.cell * np.array([[-1], [1]])
        kept = np.isfinite(distances) & ((lower <= feet) & (feet <= upper)).all(axis=1)
        distances, outward = distances[kept], outward[kept]
        return _Layer(tuple(i[kept] for i in index), model.along_normals(distances, -outward), distances, outward)
