"""Distances and normals from any smooth level set. Points are rows of coordinates."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .kernel import Array

LevelSet = Callable[[Array], Array]


def nearest_boundary(
    level_set: LevelSet, points: Array, outward: Array, cell: float, limit: float
) -> tuple[Array, Array]:
    """Each point's distance to the boundary and the outward normal there, from a rough direction.

    Each pass follows a ray to the boundary and takes the normal there as the next ray. The distance
    is infinite where no boundary lies within `limit`.
    """
    distances = np.full(len(points), np.inf)
    outward = _normalised(outward, outward)
    live = np.arange(len(points))
    for reach, bisections in ((1.5 * limit, 2), (1.5 * limit, 4), (limit, 12)):
        distances[live] = _first_crossing(level_set, points[live], outward[live], cell, reach, bisections)
        live = live[np.isfinite(distances[live])]
        if reach > limit:
            # Just inside the boundary, since a level set may be flat exactly on it.
            feet = points[live] + (distances[live, None] - 0.01 * cell) * outward[live]
            steps = 1e-4 * cell * np.eye(points.shape[1])
            gradient = np.stack([level_set(feet + step) - level_set(feet - step) for step in steps], axis=-1)
            outward[live] = _normalised(gradient, outward[live])
    distances[distances > limit] = np.inf
    return distances, outward


def _normalised(vectors: Array, fallback: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.divide(vectors, lengths, out=fallback.copy(), where=(lengths > 0) & np.isfinite(lengths))


def _first_crossing(
    level_set: LevelSet, points: Array, rays: Array, cell: float, reach: float, bisections: int
) -> Array:
    distances = np.full(len(points), np.inf)
    searching = np.arange(len(points))
    for length in cell * np.arange(1, reach / cell + 1):
        crossed = ~(level_set(points[searching] + length * rays[searching]) < 0)
        distances[searching[crossed]] = length
        searching = searching[~crossed]
    found = np.isfinite(distances)
    points, rays, lower, width = points[found], rays[found], distances[found] - cell, cell
    for _ in range(bisections):
        width /= 2
        lower += width * (level_set(points + (lower + width)[:, None] * rays) < 0)
    inner, outer = (level_set(points + length[:, None] * rays) for length in (lower, lower + width))
    with np.errstate(all="ignore"):
        distances[found] = lower + width * np.clip(np.nan_to_num(inner / (inner - outer), nan=0.5), 0, 1)
    return distances
