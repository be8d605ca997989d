"""What a field is outside the domain."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .._arrays import Array
from .._support.checks import non_negative_number, real_number
from .._transforms.layout import Box
from .nodes import Nodes


@dataclass(frozen=True)
class Exterior:
    """Exterior data that varies: `function` on a collar around the box, and `beyond` further out.

    Args:
        function: g(x[, y[, z]]). In a time-dependent model it may take t as one more argument.
        collar: how far from the box g is used. By default, far enough that cutting it off changes
            a solution by about `tolerance` times the largest |g - beyond|; this needs lam > 0.
        tolerance: see `collar`.
        beyond: the constant value outside the collar.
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
        parameters = list(inspect.signature(exterior.function).parameters.values())
    except ValueError:
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if getattr(exterior.function, "nin", None) == dim or len(positional) <= dim:
        return False
    return positional[dim].default is inspect.Parameter.empty or positional[dim].name in ("t", "time")


def at_time(exterior: ExteriorData, dim: int, time: float) -> ExteriorData:
    if not isinstance(exterior, Exterior) or not depends_on_time(exterior, dim):
        return exterior
    function = exterior.function
    return replace(exterior, function=lambda *x: function(*x, time))


def exterior_values(nodes: Nodes, exterior: Exterior, box: Box, needed: Array) -> Array:
    """Collective. The data at the `needed` nodes of `box`, which lie outside the domain; zero at the others."""
    return nodes.sampled("exterior", exterior.function, box, needed)
