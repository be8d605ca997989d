"""The diagonal that makes nonlocal terms exact on their boundary layer: see docs/boundary-correction.md."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._grid.boundary import Boundary, Curve, Wall
from .._grid.continuation import from_the_boundary
from .._grid.nodes import Nodes
from .._stencils.half_space import CHUNK_POINTS, CURVE_WINDOW, WALL_WINDOW, HalfSpace, diffusion_defect
from .._stencils.profile import Profile
from .._transforms.layout import box_shape
from .._transforms.redistribution import redistributed
from .convolution import Convolution
from .widened import WidenedProduct

Convolutions = Sequence[tuple[float, Convolution]]
# Where diffusion's share of the diagonal varies, profiles are made for shares at most this far apart.
SHARE_STEP = 0.25
# The correction has all but reached its limit here, and a larger diffusivity would amplify the error of V.
LARGEST_SHARE = 0.999


def comparable_diffusivity(nodes: Nodes, diagonal: float) -> float:
    """That of the diffusion which has this diagonal."""
    return diagonal / sum(2 / h**2 for h in nodes.spacing)


def layer_diagonal(
    boundary: Boundary,
    convolutions: Convolutions,
    diffusivity: Array | float = 0.0,
    diffusion_diagonal: Array | float = 0.0,
) -> Array:
    """Collective. The correction of a sum with positive weights, which has one layer.

    The sum may include a diffusion, whose own corrected diagonal is `diffusion_diagonal`.
    """
    nodes = boundary.nodes
    walls, curve = boundary.surfaces
    comparable = comparable_diffusivity(nodes, sum(w * part.diagonal for w, part in convolutions))
    nearby, facing = _shares(boundary, diffusivity, comparable)
    levels = _levels(boundary, list(facing.values()))
    curves = [(w, _CurvedLayer(curve, part)) for w, part in convolutions] if curve else []
    total = np.zeros(nodes.local_shape)
    of_diffusion: Array | float = 0.0
    for share in levels:
        on_curve = np.interp(nearby, levels, levels == share)
        on_walls = [np.interp(facing[wall.axis, wall.side], levels, levels == share) for wall in walls]
        kernels = [(w, part.kernel) for w, part in convolutions]
        level_diffusivity = comparable * share / (1 - share)
        profile = Profile(kernels, level_diffusivity, max(nodes.spacing))
        for weight, part in convolutions if walls else []:
            half_space = HalfSpace(part.kernel, part.stencil, nodes.spacing, WALL_WINDOW, profile)
            for wall, blend in zip(walls, on_walls, strict=True):
                total += _spread(wall, weight * half_space.for_wall(wall.axis, wall.cells, wall.nearest), total) * blend
        for weight, layer in curves:
            total += weight * on_curve * layer.diagonal(profile)
        if share:
            # It all but cancels the nonlocal terms' defect, so it must be blended alike.
            diagonal = diffusion_diagonal / np.where(diffusivity, diffusivity, 1)
            of_diffusion += level_diffusivity * _for_diffusion(boundary, profile, diagonal, on_walls, on_curve)
    total += np.maximum(of_diffusion, -diffusion_diagonal)
    return total


def _spread(wall: Wall, values: Array, like: Array) -> Array:
    """From planes to the nodes that face the wall."""
    return values.reshape([-1 if axis == wall.axis else 1 for axis in range(like.ndim)]) * wall.exposed


def _shares(
    boundary: Boundary, diffusivity: Array | float, comparable: float
) -> tuple[Array, dict[tuple[int, int], Array]]:
    """Collective. Diffusion's share where the layer forms: at the boundary near each node, and along each way."""

    def share(values: Array | float) -> Array:
        return np.minimum(values / (values + comparable), LARGEST_SHARE)

    if not np.ndim(diffusivity):
        return share(diffusivity), dict.fromkeys(boundary.crossings.cuts, share(diffusivity))
    return from_the_boundary(boundary.crossings, np.asarray(diffusivity), share)


def _levels(boundary: Boundary, shares: Sequence[Array]) -> Array:
    """Collective. A few shares that span those at the boundary."""
    if not np.ndim(shares[0]):
        return np.array(shares[:1])
    comm, cuts = boundary.nodes.comm, boundary.crossings.cuts.values()
    found = np.concatenate([values[cut.index] for values, cut in zip(shares, cuts, strict=True)])
    least, most = comm.allreduce(found.min(initial=1), MPI.MIN), comm.allreduce(found.max(initial=0), MPI.MAX)
    if most - least <= 1e-6 * (1 - most):
        return np.array([most])
    return np.linspace(least, most, 1 + math.ceil((most - least) / SHARE_STEP))


def _for_diffusion(
    boundary: Boundary, profile: Profile, diagonal: Array, on_walls: Sequence[Array], on_curve: Array
) -> Array:
    """For a diffusivity of 1. Never a larger part of its true `diagonal` than of that at a flat boundary."""
    nodes = boundary.nodes
    walls, curve = boundary.surfaces
    result = np.zeros(nodes.local_shape)
    for wall, blend in zip(walls, on_walls, strict=True):
        normals = np.eye(result.ndim)[[wall.axis]]
        defect, flat = diffusion_defect(profile, nodes.spacing, wall.cells * nodes.spacing[wall.axis], normals)
        defect[wall.cells * nodes.spacing[wall.axis] >= WALL_WINDOW * max(nodes.spacing)] = 0
        result += blend * _spread(wall, defect, result) * np.minimum(1, diagonal * _spread(wall, 1 / flat, result))
    if curve:
        defect, flat = diffusion_defect(profile, nodes.spacing, curve.distances, curve.normals)
        blend = np.broadcast_to(on_curve, result.shape)[curve.near]
        result[curve.near] += blend * defect * np.minimum(1, diagonal[curve.near] / flat)
    return result


class _CurvedLayer:
    """Collective. One convolution's correction at a level set's zeros, for any profile."""

    def __init__(self, curve: Curve, convolution: Convolution) -> None:
        self.curve, self.convolution = curve, convolution
        self.product = WidenedProduct(curve.nodes, curve.margins, convolution.couplings)
        sheet = np.exp(-0.5 * (curve.depths / curve.cell) ** 2) / (math.sqrt(2 * math.pi) * curve.cell)
        self.potential = self._carried(sheet)

    def _carried(self, sources: Array) -> Array:
        curve = self.curve
        values = np.zeros(box_shape(curve.box))
        values[curve.found] = sources
        return self.product.apply(redistributed(curve.nodes.comm, values, curve.box, self.product.box))

    def diagonal(self, profile: Profile) -> Array:
        curve, nodes, part = self.curve, self.curve.nodes, self.convolution
        half_space = HalfSpace(part.kernel, part.stencil, nodes.spacing, CURVE_WINDOW[part.kernel.dim], profile)
        defect = self._carried(half_space.charges(curve.depths))
        defect[curve.near] += half_space.defect(curve.distances, curve.normals)
        # Deeper nodes need only a rough distance: that at which a flat sheet has the same potential.
        heights = np.geomspace(
            max(upper - lower for lower, upper in nodes.bounds) + half_space.radius, half_space.radius, 60
        )
        potentials, inside = np.maximum.accumulate(half_space.marginal(heights)), nodes.in_domain(nodes.box)
        result, unknowns = np.zeros(nodes.local_shape), np.flatnonzero(inside)
        for chunk in np.array_split(unknowns, 1 + len(unknowns) // CHUNK_POINTS):
            distances = np.interp(self.potential.take(chunk), potentials, heights)
            result.put(chunk, half_space.diagonal(defect.take(chunk), distances))
        result[curve.near] = half_space.diagonal(defect[curve.near], curve.distances)
        return result
