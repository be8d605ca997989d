"""Local terms, by second-order finite differences on the grid's nodes.

A coefficient is a number, a function of the coordinates, a Field, a Vec or an array of the grid's shape.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array
from .._grid.grid import Grid
from .._grid.nodes import nodes_of, widened
from .._grid.values import Value, values_on
from .._support.checks import instance, is_number
from .._support.collective import failing_together
from .._transforms.layout import box_slices
from .._transforms.redistribution import redistributed
from .operator import Operator
from .sparse import Offset, shifted, unit_offset
from .terms import Coefficients, DifferenceTerm


def _summary(coefficient: Value) -> str:
    return repr(float(coefficient)) if is_number(coefficient) else "varying"


class Diffusion(Operator):
    """-div(k grad u), with k >= 0. Collective.

    A function k is taken midway between nodes; values at nodes are averaged harmonically.
    """

    def __init__(self, grid: Grid, k: Value = 1.0) -> None:
        nodes = nodes_of(instance("grid", grid, Grid))
        faces = _sampled_faces(grid, k) if callable(k) else _averaged_faces(grid, k)
        with failing_together(grid.comm):
            if any((values < 0).any() for values in faces.values()):
                raise ValueError("k must not be negative")
        couplings = {offset: -values / np.dot(offset, nodes.spacing) ** 2 for offset, values in faces.items()}
        mean = np.sum(list(faces.values()), axis=0) / len(faces)
        coefficients = Coefficients(diffusivity=float(k) if is_number(k) else mean)
        plain = is_number(k) or callable(k)
        given = {"diffusivity": coefficients.diffusivity if plain else np.array(values_on(grid, "k", k), float)}
        term = DifferenceTerm(nodes, couplings, coefficients, True, f"Diffusion({_summary(k)})", given, {"k": k})
        super().__init__(grid, [(1.0, term)])


def _sampled_faces(grid: Grid, k: Any) -> dict[Offset, Array]:
    nodes, faces = nodes_of(grid), {}
    for axis in range(grid.dim):
        for step in (-1, 1):
            offset = unit_offset(grid.dim, axis, step)
            midpoints = [np.arange(own.start, own.stop) + move / 2 for own, move in zip(nodes.box, offset, strict=True)]
            faces[offset] = nodes.sampled("k", k, midpoints, nodes.inside).astype(float)
    return faces


def _averaged_faces(grid: Grid, k: Value) -> dict[Offset, Array]:
    nodes, faces = nodes_of(grid), {}
    own, halo = np.array(values_on(grid, "k", k), float), widened(nodes.box)
    with failing_together(grid.comm):
        if (own < 0).any():
            raise ValueError("k must not be negative")
    around = redistributed(nodes.comm, own, nodes.box, halo)
    for axis in range(grid.dim):
        for step in (-1, 1):
            offset = unit_offset(grid.dim, axis, step)
            neighbours = shifted(nodes.box, offset)
            other = np.where(nodes.in_domain(neighbours), around[box_slices(neighbours, halo)], own)
            faces[offset] = 2 * (own * other) / np.where(own + other > 0, own + other, 1)
    return faces


class Advection(Operator):
    """b . grad u. Collective.

    Args:
        grid: the grid.
        b: one coefficient for each axis, x first, or a function that returns them all.
        upwind: first-order upwind differences instead of central ones. They do not oscillate.
    """

    def __init__(self, grid: Grid, b: Sequence[Value] | Value, upwind: bool = False) -> None:
        nodes = nodes_of(instance("grid", grid, Grid))
        given = _components(grid, b)
        velocity = [np.array(values_on(grid, "b", component), float) for component in given]
        couplings: dict[Offset, Array] = {}
        coefficients = Coefficients(velocity=dict(enumerate(velocity[::-1])))
        for axis, speed in coefficients.velocity.items():
            h = nodes.spacing[axis]
            smoothing = np.abs(speed) * h / 2 if upwind else 0.0
            coefficients.diffusivity = coefficients.diffusivity + smoothing / grid.dim
            for step in (-1, 1):
                couplings[unit_offset(grid.dim, axis, step)] = step * speed / (2 * h) - smoothing / h**2
        summaries = ", ".join(map(_summary, given))
        named: dict[str, Array | float] = {}
        for name, component, values in zip("xyz", given, velocity, strict=False):
            named[f"velocity along {name}"] = float(component) if is_number(component) else values
            if upwind:
                named[f"upwinded speed along {name}"] = abs(named[f"velocity along {name}"])
        description = f"Advection(({summaries}), upwind={bool(upwind)})"
        term = DifferenceTerm(
            nodes, couplings, coefficients, False, description, named, {"b": given, "upwind": bool(upwind)}
        )
        super().__init__(grid, [(1.0, term)])


def _components(grid: Grid, b: Any) -> Sequence[Value]:
    if callable(b):
        return [partial(_component_of, b, axis, grid.dim) for axis in range(grid.dim)]
    if isinstance(b, list | tuple | np.ndarray) and np.iterable(b) and len(b) == grid.dim:
        return list(b)
    if grid.dim == 1:
        return [b]
    raise ValueError(f"b must have one component for each of the {grid.dim} axes")


def _component_of(function: Any, axis: int, dim: int, *coordinates: Array) -> Any:
    result = function(*coordinates)
    if isinstance(result, list | tuple) or np.ndim(result) == dim + 1:
        if len(result) == dim:
            return result[axis]
    elif dim == 1:
        return result
    raise ValueError(f"b must return one component for each of the {dim} axes")


class Reaction(Operator):
    """c u. Collective."""

    def __init__(self, grid: Grid, c: Value) -> None:
        values = np.array(values_on(instance("grid", grid, Grid), "c", c), float)
        coefficients = Coefficients(rate=float(c) if is_number(c) else values)
        term = DifferenceTerm(
            nodes_of(grid), {}, coefficients, True, f"Reaction({_summary(c)})", {"rate": coefficients.rate}, {"c": c}
        )
        super().__init__(grid, [(1.0, term)])
