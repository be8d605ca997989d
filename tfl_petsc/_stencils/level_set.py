"""Level sets: one from values at nodes, and distances and normals from any. Points are rows of coordinates."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from .._arrays import Array

LevelSet = Callable[[Array], Array]
# Values at nodes are continued this many cells outwards by odd reflection, and as constants from there.
PADDING = 6


class InterpolatedLevelSet:
    """The cubic spline through values at the interior nodes of a box, as a function of the coordinates."""

    def __init__(self, values: Array, lower: Sequence[float], spacing: Sequence[float]) -> None:
        from scipy import ndimage

        self.lower, self.spacing = lower, spacing
        self.values = np.pad(values.astype(float), PADDING, "reflect", reflect_type="odd")
        self.coefficients = ndimage.spline_filter(self.values, mode="mirror")

    def __call__(self, *coordinates: Array) -> Array:
        from scipy import ndimage

        axes = zip(coordinates, self.lower, self.spacing, self.values.shape, strict=True)
        places = [np.clip((x - lower) / h + (PADDING - 1), 0, n - 1) for x, lower, h, n in axes]
        cells = [np.minimum(place.astype(np.intp), n - 2) for place, n in zip(places, self.values.shape, strict=True)]
        least, most = np.array(np.inf), np.array(-np.inf)
        for corner in itertools.product(*((cell, cell + 1) for cell in cells)):
            values = self.values[corner]
            least, most = np.minimum(least, values), np.maximum(most, values)
        spline = ndimage.map_coordinates(
            self.coefficients, np.broadcast_arrays(*places), mode="mirror", prefilter=False
        )
        # Next to a jump in the values the spline rings, and would cross zero where they do not.
        return np.clip(spline, least - (most - least) / 2, most + (most - least) / 2)


def nearest_boundary(
    level_set: LevelSet, points: Array, rays: Array, cell: float, limit: float, rounding: float = 0.0
) -> tuple[Array, Array]:
    """For points where the level set is negative: the distance to its zeros, and the normal there.

    Each pass follows a ray to the boundary and takes the normal there as the next ray, so the first
    rays can be rough. The distance is infinite where no boundary lies within `limit`.
    `rounding` is that of the coordinates.
    """
    distances = np.full(len(points), np.inf)
    rays = _normalised(rays, rays)
    live = np.arange(len(points))
    for reach, bisections in ((1.3 * limit, 0), (1.3 * limit, 2), (limit, 10)):
        distances[live] = _first_crossing(level_set, points[live], rays[live], cell, reach, bisections)
        live = live[np.isfinite(distances[live])]
        if reach > limit:
            # Just short of the boundary, since a level set may be flat exactly on it.
            feet = points[live] + (distances[live, None] - 0.01 * cell) * rays[live]
            steps = np.clip(1e4 * rounding, 1e-4 * cell, 5e-3 * cell) * np.eye(points.shape[1])
            gradient = np.stack([level_set(feet + step) - level_set(feet - step) for step in steps], axis=-1)
            rays[live] = _normalised(gradient, rays[live])
    distances[distances >= limit] = np.inf
    return distances, rays


def _normalised(vectors: Array, fallback: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.divide(vectors, lengths, out=fallback.copy(), where=(lengths > 0) & np.isfinite(lengths))


def _first_crossing(
    level_set: LevelSet, points: Array, rays: Array, cell: float, reach: float, bisections: int
) -> Array:
    distances = np.full(len(points), np.inf)
    searching, ahead, step = np.arange(len(points)), points, cell * rays
    for length in cell * np.arange(1, reach / cell + 1):
        ahead = ahead + step
        short = level_set(ahead) < 0
        distances[searching[~short]] = length
        searching, ahead, step = (array.compress(short, axis=0) for array in (searching, ahead, step))
    found = np.isfinite(distances)
    points, rays = (np.ascontiguousarray(array.compress(found, axis=0).T) for array in (points, rays))
    lower, width = distances[found] - cell, cell
    for _ in range(bisections):
        width /= 2
        lower += width * (level_set((points + (lower + width) * rays).T) < 0)
    inner, outer = (level_set((points + length * rays).T) for length in (lower, lower + width))
    with np.errstate(all="ignore"):
        distances[found] = lower + width * np.clip(np.nan_to_num(inner / (inner - outer), nan=0.5), 0, 1)
    return distances
