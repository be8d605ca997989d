"""What a field is outside the domain, and its values at nodes there."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .._arrays import Array
from .._support.checks import non_negative_number, real_number, require_finite
from .._support.collective import failing_together
from .._transforms.layout import Box, overlap
from .domain import level_set_at, rounding_distance
from .functions import as_written, evaluated, wrapped_like
from .nodes import Nodes

# Data jump at a node if they change this many times more in one small step outwards than in the next.
JUMP = 100
_Mesh = tuple[list[Array], list[tuple[tuple[Any, ...], list[list[Array]]]]]
_meshes: WeakKeyDictionary[Nodes, dict[Box, _Mesh]] = WeakKeyDictionary()
_nodes_on_the_curve: WeakKeyDictionary[Nodes, dict[Box, tuple[Array, Array, Array]]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Exterior:
    """Exterior data that varies: `function` on all of space, or on a collar with a constant beyond it.

    Args:
        function: g(x[, y[, z]]). In a time-dependent model it may take t as one more argument.
        collar: how far from the box g is used, at every node. By default it is used everywhere.
        tolerance: about how much, relative to the variation of g, summing distant data may change a solution.
        beyond: the constant value outside the collar. With no collar it does not change the answer.
    """

    function: Callable[..., Any]
    collar: float | None = None
    tolerance: float = 1e-8
    beyond: float = 0.0

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"the exterior function must be callable, got {self.function!r}")
        if self.collar is not None:
            non_negative_number("collar", self.collar)
        real_number("tolerance", self.tolerance, "between 0 and 1", lambda number: 0 < number < 1)
        real_number("beyond", self.beyond)


ExteriorData = float | Exterior
ExteriorLike = float | Exterior | Callable[..., Any]


def as_exterior(value: ExteriorLike) -> ExteriorData:
    if isinstance(value, Exterior):
        return value
    return Exterior(value) if callable(value) else real_number("exterior", value)


def far_value(exterior: ExteriorData) -> float:
    return float(exterior.beyond) if isinstance(exterior, Exterior) else exterior


def depends_on_time(exterior: ExteriorData, dim: int) -> bool:
    """Whether the function takes a time after the coordinates: a required argument, or one named t."""
    if not isinstance(exterior, Exterior):
        return False
    try:
        parameters = list(inspect.signature(as_written(exterior.function)).parameters.values())
    except ValueError:
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if getattr(exterior.function, "nin", None) == dim or len(positional) <= dim:
        return False
    return positional[dim].default is inspect.Parameter.empty or positional[dim].name in ("t", "time")


def at_time(exterior: ExteriorData, dim: int, time: float) -> ExteriorData:
    if not isinstance(exterior, Exterior) or not depends_on_time(exterior, dim):
        return exterior
    return replace(exterior, function=wrapped_like(exterior.function, lambda function: lambda *x: function(*x, time)))


def exterior_values(nodes: Nodes, exterior: Exterior, box: Box, needed: Array) -> Array:
    """Collective. The data at the `needed` nodes of `box`, which lie outside the domain; zero at the others.

    A node on the boundary takes the limit from outside.
    """
    with failing_together(nodes.comm):
        values = unchecked_values(nodes, exterior, box)
        require_finite("exterior", values, needed)
    return np.where(needed, values, 0.0)


def unchecked_values(nodes: Nodes, exterior: Exterior, box: Box) -> Array:
    """Local. A new array of the data on all of `box`, finite or not."""

    def on_mesh(axes: Sequence[Array]) -> Array:
        return evaluated("exterior", exterior.function, np.ix_(*axes[::-1])).T

    axes, faces = _mesh_of(nodes, box)
    values = np.array(on_mesh(axes), float, order="C")
    for walls, moved_axes in faces:
        values[walls] = _limit(values[walls], *map(on_mesh, moved_axes))
    if nodes.level_set is not None:
        indices, points, outward = _on_the_curve(nodes, box)
        moved = (evaluated("exterior", exterior.function, list(points + k * outward)[::-1]) for k in (1, 2))
        values[tuple(indices)] = _limit(values[tuple(indices)], *moved)
    return values


def _mesh_of(nodes: Nodes, box: Box) -> _Mesh:
    """The positions by axis. For each axis's walls, their place in `box` and their positions one and two steps out."""
    known = _meshes.setdefault(nodes, {})
    if box not in known:
        axes = [nodes.positions(axis, np.arange(a.start, a.stop)) for axis, a in enumerate(box)]
        steps = [step_off_the_walls(nodes, axis, x) for axis, x in enumerate(axes)]
        faces = []
        for axis, step in enumerate(steps):
            if step.any():
                walls = tuple(np.flatnonzero(step) if other == axis else slice(None) for other in range(len(box)))
                moved = [[x[w] + k * s[w] for x, s, w in zip(axes, steps, walls, strict=True)] for k in (1, 2)]
                faces.append((walls, moved))
        known[box] = axes, faces
    return known[box]


def values_at_points(nodes: Nodes, exterior: Exterior, points: Array) -> Array:
    """Local. As `unchecked_values`, at any points outside the domain: one row for each axis, x first."""
    points = points[::-1]
    values = np.array(evaluated("exterior", exterior.function, list(points)[::-1]), float)
    outward = np.array([step_off_the_walls(nodes, axis, x) for axis, x in enumerate(points)])
    if nodes.level_set is not None:
        lower, upper = np.array(nodes.bounds).T[:, :, None]
        in_box = ((lower < points) & (points < upper) & (outward == 0)).all(axis=0)
        outward[:, in_box] = _step_off_the_curve(nodes, list(points[:, in_box]))
    on = outward.any(axis=0)
    moved = (evaluated("exterior", exterior.function, list((points + k * outward)[::-1, on])) for k in (1, 2))
    values[on] = _limit(values[on], *moved)
    return values


def step_off_the_walls(nodes: Nodes, axis: int, positions: Array) -> Array:
    """Zero, but for positions that lie on a wall to rounding: these get a step that takes them past it."""
    rounding = 1.5 * rounding_distance(nodes)
    on_lower, on_upper = (np.abs(positions - wall) <= rounding for wall in nodes.bounds[axis])
    return 2 * rounding * (1.0 * on_upper - on_lower)


def _step_off_the_curve(nodes: Nodes, coordinates: Sequence[Array]) -> Array:
    """The same for the level set's boundary, with one row for each axis."""
    here = level_set_at(nodes, coordinates)
    rounding = 1.5 * rounding_distance(nodes)
    if here.dtype == np.float32:
        longest = max(upper - lower for lower, upper in nodes.bounds)
        rounding += min(1e-6 * longest, min(nodes.spacing) / 50)
    lowest, highest, slopes = here, here, []
    for axis in range(len(coordinates)):
        before, after = (
            level_set_at(nodes, [x + step * (other == axis) for other, x in enumerate(coordinates)])
            for step in (-rounding, rounding)
        )
        lowest, highest = np.minimum(lowest, np.minimum(before, after)), np.maximum(highest, np.maximum(before, after))
        # Where the level set is undefined counts as outside, and gives only a direction.
        slopes.append(np.clip(after.astype(float), -1e300, 1e300) - np.clip(before.astype(float), -1e300, 1e300))
    steepest = np.abs(slopes).max(axis=0)
    on = (lowest <= 0) & (highest >= 0) & (steepest > 0)
    return np.divide(slopes, steepest, out=np.zeros(np.shape(slopes)), where=on) * 2 * rounding


def _on_the_curve(nodes: Nodes, box: Box) -> tuple[Array, Array, Array]:
    """The places in `box` of the interior nodes on the level set's boundary, their positions, and their steps."""
    known = _nodes_on_the_curve.setdefault(nodes, {})
    if box not in known:
        part = overlap(box, tuple(map(range, nodes.layout.shape)))
        steps = _step_off_the_curve(nodes, nodes.mesh(part)[::-1]).transpose(0, *range(len(box), 0, -1))
        on = steps.any(axis=0)
        indices = np.array(np.nonzero(on)) + np.array([[axis.start] for axis in part])
        points = np.array([nodes.positions(axis, index) for axis, index in enumerate(indices)])
        known[box] = indices - np.array([[axis.start] for axis in box]), points, steps[:, on]
    return known[box]


def _limit(here: Array, one_step: Array, two_steps: Array) -> Array:
    """Continuous data keep their value at the node. Others are continued to it from outside, as a straight line."""
    with np.errstate(all="ignore"):
        change = np.subtract(two_steps, one_step, dtype=float)
        continued = one_step - change
        continuous = np.abs(here - continued) <= JUMP * np.abs(change)
    return np.where(continuous | ~np.isfinite(continued), here, continued)
