"""Pointwise operations on exterior data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .exterior import Exterior, ExteriorData, far_value


def combined(first: ExteriorData, second: ExteriorData, weights: tuple[float, float]) -> ExteriorData:
    """The exterior of a linear combination of two fields."""
    beyond = weights[0] * far_value(first) + weights[1] * far_value(second)
    varying = [exterior for exterior in (first, second) if isinstance(exterior, Exterior)]
    if not varying:
        return beyond
    if len({(exterior.collar, exterior.tolerance) for exterior in varying}) > 1:
        raise ValueError("the two fields have exterior data on different collars")

    def function(*x: Any) -> Any:
        values = (e.function(*x) if isinstance(e, Exterior) else e for e in (first, second))
        return sum(weight * value for weight, value in zip(weights, values, strict=True))

    return replace(varying[0], function=function, beyond=beyond)
