"""Checks of arguments, with messages that name them."""

from __future__ import annotations

import importlib
import math
import numbers
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from .._arrays import Array
from .recording import recordable

Kind = TypeVar("Kind")


def is_number(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "iuf"
    return isinstance(value, numbers.Real)


@recordable
def real_number(name: str, value: Any, rule: str = "finite", holds: Callable[[float], bool] = math.isfinite) -> float:
    if not is_number(value):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not (math.isfinite(value) and holds(float(value))):
        raise ValueError(f"{name} must be {rule}, got {value}")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    return real_number(name, value, "positive and finite", lambda number: number > 0)


def non_negative_number(name: str, value: Any) -> float:
    return real_number(name, value, "finite and not negative", lambda number: number >= 0)


def whole_number(name: str, value: Any, least: int) -> int:
    real_number(
        name, value, f"a whole number, at least {least}", lambda number: number.is_integer() and number >= least
    )
    return int(value)


def instance(name: str, value: object, kind: type[Kind]) -> Kind:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be of type {kind.__name__}, got {type(value).__name__}")
    return value


@recordable
def real_array(name: str, value: Any) -> Array:
    # NumPy loads that module on first use, which is slow.
    if "numpy.ma" in sys.modules and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill them first")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.kind not in "biuf":
        found = f"an array of {array.dtype}" if array.ndim else repr(value)
        raise TypeError(f"{name} must be made of real numbers, got {found}")
    return array


def require_finite(name: str, values: Array, where: Array | None = None) -> None:
    finite = np.isfinite(values)
    if not (finite if where is None else finite | ~where).all():
        raise ValueError(f"{name} contains NaN or infinity")


def optional_module(name: str, purpose: str, package: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"{purpose} needs {package}: pip install {package}") from error
