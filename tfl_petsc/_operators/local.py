"""Local terms, by second-order finite differences on the grid's nodes.

A coefficient is a number, a function of the coordinates, a Field, a Vec or an array of the grid's shape.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array
from .._grid.boundary import Boundary
from .._grid.crossings import Fractions
from .._grid.functions import evaluated, wrapped_like
from .._grid.grid import Grid
from .._grid.nodes import Nodes, nodes_of, widened
from .._grid.values import Value, values_on
from .._support.checks import instance, is_number
from .._support.collective import failing_together, require_agreement
from .._transforms.layout import box_slices
from .._transforms.redistribution import redistributed
from .operator import Operator
from .sparse import Couplings, Offset, shifted, unit_offset
from .terms import Coefficients, DifferenceTerm


def _summary(coefficient: Value) -> str:
    return repr(float(coefficient)) if is_number(coefficient) else "varying"


def _asked_boundary(grid: Grid, boundary_correction: bool) -> Boundary | None:
    with failing_together(grid.comm):
        if not isinstance(boundary_correction, bool | np.bool_):
            raise TypeError(f"boundary_correction must be True or False, got {boundary_correction!r}")
    require_agreement(grid.comm, boundary_correction=boundary_correction)
    return Boundary(nodes_of(grid)) if boundary_correction else None


def _description(name: str, arguments: str, boundary: Boundary | None) -> str:
    return f"{name}({arguments}{', boundary_correction=True' if boundary else ''})"


class _DiffusionTerm(DifferenceTerm):
    """`at_nodes` is a function k's value there, and NaN where it has none that can be used."""

    at_nodes: Array | None = None

    def cut_couplings(self, fractions: Fractions) -> Couplings:
        """A cut edge is shorter, and its flux is still divided by a whole cell: that keeps the symmetry."""
        couplings = {}
        for (axis, side), length in fractions.items():
            offset = unit_offset(len(self.nodes.box), axis, side)
            coupling = self.couplings[offset]
            if self.at_nodes is not None:
                # The edge's middle may lie outside the domain, where k means nothing.
                own = np.where(np.isnan(self.at_nodes), coupling, -self.at_nodes / self.nodes.spacing[axis] ** 2)
                trusted = np.clip(2 * length - 1, 0, 1)
                coupling = trusted * coupling + (1 - trusted) * own
            couplings[offset] = coupling / length
        return couplings


class Diffusion(Operator):
    """-div(k grad u), with k >= 0. Collective.

    Args:
        grid: the grid.
        k: a function is taken midway between nodes; values at nodes are averaged harmonically.
        boundary_correction: take the exterior value at the true boundary, and not at the first node
            outside. It is second order and symmetric. In a sum it corrects every term.
    """

    def __init__(self, grid: Grid, k: Value = 1.0, *, boundary_correction: bool = False) -> None:
        nodes = nodes_of(instance("grid", grid, Grid))
        boundary = _asked_boundary(grid, boundary_correction)
        at_nodes = _usable_values(nodes, k, nodes.box) if callable(k) else np.array(values_on(grid, "k", k), float)
        faces = (
            _sampled_faces(nodes, k, at_nodes if boundary else None)
            if callable(k)
            else _averaged_faces(nodes, at_nodes)
        )
        with failing_together(grid.comm):
            if any((values < 0).any() for values in faces.values()):
                raise ValueError("k must not be negative")
        couplings = {offset: -values / np.dot(offset, nodes.spacing) ** 2 for offset, values in faces.items()}
        mean = np.sum(list(faces.values()), axis=0) / len(faces)
        coefficients = Coefficients(diffusivity=float(k) if is_number(k) else mean)
        given = {"diffusivity": coefficients.diffusivity if is_number(k) or callable(k) else at_nodes}
        description = _description("Diffusion", _summary(k), boundary)
        term = _DiffusionTerm(nodes, couplings, coefficients, True, description, given, {"k": k})
        term.boundary, term.at_nodes = boundary, at_nodes if callable(k) else None
        super().__init__(grid, [(1.0, term)])


def _usable_values(nodes: Nodes, k: Callable[..., Any], indices: Sequence[Any]) -> Array:
    """Collective. NaN where k is no diffusivity, and zero in the rows of nodes outside the domain."""
    with failing_together(nodes.comm):
        values = evaluated("k", k, nodes.mesh(indices), in_step=nodes.comm.size > 1).T
    return np.where(nodes.in_domain(nodes.box), np.where(np.isfinite(values) & (values >= 0), values, np.nan), 0.0)


def _sampled_faces(nodes: Nodes, k: Callable[..., Any], stand_in: Array | None) -> dict[Offset, Array]:
    """`stand_in` serves on edges that leave the domain, if k is undefined at their middle."""
    faces, dim = {}, len(nodes.box)
    for axis in range(dim):
        for step in (-1, 1):
            offset = unit_offset(dim, axis, step)
            midpoints = [np.arange(own.start, own.stop) + move / 2 for own, move in zip(nodes.box, offset, strict=True)]
            if stand_in is None:
                faces[offset] = nodes.sampled("k", k, midpoints, nodes.inside).astype(float)
                continue
            values = _usable_values(nodes, k, midpoints)
            faces[offset] = np.where(np.isnan(values) & ~nodes.in_domain(shifted(nodes.box, offset)), stand_in, values)
            with failing_together(nodes.comm):
                if np.isnan(faces[offset]).any():
                    raise ValueError("k must not be negative, NaN or infinite in the domain")
    return faces


def _averaged_faces(nodes: Nodes, own: Array) -> dict[Offset, Array]:
    faces, dim, halo = {}, len(nodes.box), widened(nodes.box)
    with failing_together(nodes.comm):
        if (own < 0).any():
            raise ValueError("k must not be negative")
    around = redistributed(nodes.comm, own, nodes.box, halo)
    for axis in range(dim):
        for step in (-1, 1):
            offset = unit_offset(dim, axis, step)
            neighbours = shifted(nodes.box, offset)
            other = np.where(nodes.in_domain(neighbours), around[box_slices(neighbours, halo)], own)
            faces[offset] = 2 * (own * other) / np.where(own + other > 0, own + other, 1)
    return faces


class _AdvectionTerm(DifferenceTerm):
    def cut_couplings(self, fractions: Fractions) -> Couplings:
        """The slope between the same two points as before, either of which may have moved to the boundary.

        A central difference so gains no diagonal, which would be negative where the flow leaves.
        """
        couplings = {}
        for (axis, side), length in fractions.items():
            offset = unit_offset(len(self.nodes.box), axis, side)
            couplings[offset] = self.couplings[offset] / (
                (length + fractions[axis, -side]) / 2 if self.central else length
            )
        return couplings


class Advection(Operator):
    """b . grad u. Collective.

    Args:
        grid: the grid.
        b: one coefficient for each axis, x first, or a function that returns them all.
        upwind: first-order upwind differences instead of central ones. They do not oscillate.
        boundary_correction: as for `Diffusion`.
    """

    def __init__(
        self, grid: Grid, b: Sequence[Value] | Value, upwind: bool = False, *, boundary_correction: bool = False
    ) -> None:
        nodes = nodes_of(instance("grid", grid, Grid))
        boundary = _asked_boundary(grid, boundary_correction)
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
                named[f"upwinded speed along {name}"] = (
                    abs(float(component)) if is_number(component) else np.abs(values)
                )
        description = _description("Advection", f"({summaries}), upwind={bool(upwind)}", boundary)
        term = _AdvectionTerm(
            nodes, couplings, coefficients, False, description, named, {"b": given, "upwind": bool(upwind)}
        )
        term.boundary, term.central = boundary, not upwind
        super().__init__(grid, [(1.0, term)])


def _components(grid: Grid, b: Any) -> Sequence[Value]:
    if callable(b):
        return [_component(b, axis, grid.dim) for axis in range(grid.dim)]
    if isinstance(b, list | tuple | np.ndarray) and np.iterable(b) and len(b) == grid.dim:
        return list(b)
    if grid.dim == 1:
        return [b]
    raise ValueError(f"b must have one component for each of the {grid.dim} axes")


def _component(b: Callable[..., Any], axis: int, dim: int) -> Callable[..., Any]:
    return wrapped_like(b, lambda function: partial(_component_of, function, axis, dim))


def _component_of(function: Any, axis: int, dim: int, *coordinates: Array) -> Any:
    result = function(*coordinates)
    if isinstance(result, list | tuple) or np.ndim(result) == np.ndim(coordinates[0]) + 1:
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
