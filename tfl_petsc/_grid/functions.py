"""Calling a user's function of the coordinates, however it is written, and checking that it follows them.

It is tried on arrays that broadcast, then on full arrays, then point by point. A second, tiny call
repeats one point. When ranks call together they all make it, so that the function may be collective.
"""

from __future__ import annotations

import math
import numbers
import re
import warnings
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

import numpy as np

from .._arrays import Array
from .._support.checks import real_array

Function = Callable[..., Any]

# What a function raises when it was written for other arguments than arrays that broadcast.
OTHER_ARGUMENTS = (TypeError, ValueError, IndexError, AttributeError, DeprecationWarning)
WANTS_NUMBERS = re.compile("truth value of an array|scalar|__round__|__trunc__|unhashable")
UNDEFINED_IN_MATH = re.compile("math domain error|expected a (positive|nonnegative|finite|number|noninteger)")
REPEATS = 4
# Of the values' range. An iteration or a quadrature over a whole array may stop elsewhere on a part of it.
AGREEMENT = 1e-4

# Set while a function runs that the other ranks may not be calling: it must not communicate.
OUT_OF_STEP = ContextVar("out_of_step", default=False)
# The functions that followed their coordinates on a mesh, and on a list of points, by id. One check serves many calls.
_followed: tuple[weakref.WeakValueDictionary[int, Function], ...] = tuple(
    weakref.WeakValueDictionary() for _ in range(2)
)


def evaluated(
    name: str, function: Function, coordinates: Sequence[Array], needed: Array | None = None, in_step: bool = False
) -> Array:
    """A user's function of x[, y[, z]], broadcast to the points. Local: it may raise on one rank.

    Where a function of plain numbers is undefined, it gives NaN, as one of arrays does. With `needed`,
    it is called at those points alone, and every error is passed on. `in_step`: all ranks are here together.
    """
    shape = np.broadcast_shapes(*(axis.shape for axis in coordinates))
    if 0 in shape and not in_step:
        return np.zeros(shape)
    token = OUT_OF_STEP.set(OUT_OF_STEP.get() or not in_step)
    try:
        # The function may be undefined at points that are not used; those that are get checked.
        with np.errstate(all="ignore"):
            return _Call(name, function, coordinates, shape, needed).values()
    except Exception as error:
        error.add_note(f"(in {name}, which is called with {len(coordinates)} NumPy array(s) of coordinates)")
        raise
    finally:
        OUT_OF_STEP.reset(token)


def as_written(function: Function) -> Function:
    """The function inside an np.vectorize, whose signature that hides."""
    return function.pyfunc if isinstance(function, np.vectorize) and function.signature is None else function


def wrapped_like(function: Function, wrapper: Callable[[Function], Function]) -> Function:
    """`wrapper(function)`, with any np.vectorize kept on the outside, where `evaluated` can see it."""
    inner = as_written(function)
    return wrapper(function) if inner is function else np.vectorize(wrapper(inner), getattr(function, "otypes", None))


class _Call:
    """One function, on one set of points."""

    def __init__(
        self, name: str, function: Function, coordinates: Sequence[Array], shape: tuple[int, ...], needed: Array | None
    ) -> None:
        self.name, self.function, self.coordinates, self.shape, self.needed = name, function, coordinates, shape, needed
        # The point that is repeated.
        self.place = (0,) * len(shape)

    def values(self) -> Array:
        if 0 in self.shape:
            # The other ranks call it twice, and it may be collective, as Field.at is.
            for _ in range(2):
                self._attempt(self.coordinates)
            return np.zeros(self.shape)
        if as_written(self.function) is not self.function:
            return self._vectorized()
        try:
            result = self.function(*(axis.copy() for axis in self.coordinates))
        except OTHER_ARGUMENTS as error:
            return self._called_otherwise(error)
        values = self._real(result)
        if values.ndim == 0:
            return self._from_one_number(values)
        if values.ndim < len(self.shape):
            return self._from_flat(values)
        values = self._broadcast(values)
        return values if isinstance(self.function, np.ufunc) else self._checked(values)

    def _checked(self, values: Array) -> Array:
        listed = len(self.shape) < len(self.coordinates)
        if OUT_OF_STEP.get() and self.needed is None and id(self.function) in _followed[listed]:
            return values
        if self._follows(values):
            if values.size > REPEATS:
                with suppress(TypeError):
                    _followed[listed][id(self.function)] = self.function
            return values
        if self._is_noise():
            return values
        if listed:
            # x / np.linalg.norm([x, y]) is meant for plain numbers, but only a mesh makes it raise.
            with suppress(*OTHER_ARGUMENTS):
                return self._point_by_point(self.function)
        self._warn(
            "does not follow its coordinates: its value at a point depends on the other points of the call, and so "
            "on the number of ranks. For noise at every node, draw np.broadcast(x, y).shape numbers, not x.shape"
        )
        return values

    def _vectorized(self) -> Array:
        """np.vectorize takes its type from the first result, so a 0 there would round all the others."""
        values, types = self._point_by_point(as_written(self.function)), getattr(self.function, "otypes", None)
        return values if types is None or np.dtype(types[0]).kind not in "biu" else values.astype(types[0])

    def _called_otherwise(self, error: Exception) -> Array:
        wants_numbers = WANTS_NUMBERS.search(str(error))
        if not wants_numbers and (values := self._on_full_arrays()) is not None:
            return values
        try:
            return self._point_by_point(self.function)
        except Exception as second:
            if wants_numbers:
                raise second from None
            if repr(second) != repr(error):
                error.add_note(f"(called with plain numbers instead, it raised {second!r})")
        raise error

    def _from_one_number(self, value: Array) -> Array:
        """A constant, unless it needs its arguments, as np.linalg.norm([x, y]) does, or is drawn anew."""
        unusable = [np.empty((1,) * len(self.shape), object) for _ in self.coordinates]
        if not np.array_equal(self._attempt(unusable, np.array(np.inf)), value, equal_nan=True):
            with suppress(*OTHER_ARGUMENTS):
                return self._point_by_point(self.function)
        return np.broadcast_to(value, self.shape)

    def _from_flat(self, values: Array) -> Array:
        repaired = self._on_full_arrays()
        values = self._broadcast(values) if repaired is None else repaired
        outcome = "laid along the last axis" if repaired is None else "called again with full arrays"
        self._warn(f"returned a flat array, which does not follow its coordinates, and was {outcome}: keep their shape")
        return values

    def _on_full_arrays(self) -> Array | None:
        """For a function written for np.meshgrid. None unless it gives one value for each point."""
        token = OUT_OF_STEP.set(True)
        try:
            values = self._attempt(np.broadcast_arrays(*self.coordinates))
            if values is None or values.shape not in (self.shape, (math.prod(self.shape),)):
                return None
            values = values.reshape(self.shape)
            return values if self._follows(values, full=True) or self._is_noise(full=True) else None
        finally:
            OUT_OF_STEP.reset(token)

    def _point_by_point(self, function: Function) -> Array:
        used = np.broadcast_to(True if self.needed is None else self.needed, self.shape)
        results, token = [], OUT_OF_STEP.set(True)
        try:
            # NumPy's numbers, unlike Python's, give 1 / 0 and (-1) ** 0.5 as arrays do.
            for point in zip(*(np.broadcast_to(axis, self.shape)[used] for axis in self.coordinates), strict=True):
                try:
                    result = function(*point)
                except (ArithmeticError, ValueError) as error:
                    if self.needed is not None or not _is_undefined(error):
                        error.add_note(f"(at the point {tuple(map(float, point))})")
                        raise
                    result = math.inf if isinstance(error, OverflowError) else math.nan
                results.append(result if isinstance(result, float | int | np.bool_) else self._one_number(result))
        finally:
            OUT_OF_STEP.reset(token)
        found = self._real(results or np.zeros(0, bool))
        values = np.zeros(self.shape, found.dtype)
        values[used] = found
        return values

    def _one_number(self, result: Any) -> Any:
        if np.size(result) != 1:
            raise ValueError(f"{self.name} returned shape {np.shape(result)} for one point")
        return self._real(result).item()

    def _follows(self, values: Array, full: bool = False) -> bool:
        """Whether one point has the same value when it is repeated alone. True if the function cannot say."""
        self.place = _telling_place(values)
        repeated = self._at_one_point(REPEATS, full)
        if repeated is None:
            return True
        value = values[self.place]
        if (repeated == value).all() or not np.isfinite(value):
            return True
        finite = values[np.isfinite(values)].astype(float)
        rounding = 100 * np.finfo(values.dtype if values.dtype.kind == "f" else float).eps * abs(float(value))
        return bool((np.abs(repeated - float(value)) <= AGREEMENT * np.ptp(finite) + rounding).all())

    def _is_noise(self, full: bool = False) -> bool:
        """Whether it draws a number for each point, and not one for each row."""
        first, second = (self._at_one_point(max(*self.shape, 64), full, least=2) for _ in range(2))
        if first is None or second is None:
            return False
        change = first.astype(float) - second
        return all(np.diff(change, axis=axis).any() for axis in range(change.ndim))

    def _at_one_point(self, most: int, full: bool, least: int = 1) -> Array | None:
        """The function on arrays arranged like the coordinates, but filled with one point."""
        shape, arrays = tuple(max(min(length, most), least) for length in self.shape), []
        for number, axis in enumerate(self.coordinates):
            own = (1,) * (len(shape) - axis.ndim) + axis.shape
            spans = [full or n > 1 or (self.shape[a] == 1 and a == number) for a, n in enumerate(own)]
            value = np.broadcast_to(axis, self.shape)[self.place]
            arrays.append(np.full([n if span else 1 for n, span in zip(shape, spans, strict=True)], value))
        values = self._attempt(arrays)
        if values is None or (full and values.size == math.prod(shape)):
            return None if values is None else values.reshape(shape)
        fits = values.ndim == len(shape) and all(n in (1, m) for n, m in zip(values.shape, shape, strict=True))
        return np.broadcast_to(values, shape) if fits or values.ndim == 0 else None

    def _attempt(self, coordinates: Sequence[Array], otherwise: Any = None) -> Any:
        """A call that the user did not ask for, so its failure is no error."""
        try:
            return self._real(self.function(*(axis.copy() for axis in coordinates)))
        except Exception:
            return otherwise

    def _real(self, result: Any) -> Array:
        # As np.frompyfunc, fractions and mpmath give them.
        objects = np.asarray(result) if isinstance(result, numbers.Real | np.ndarray) else None
        if objects is not None and objects.dtype == object and all(isinstance(v, numbers.Real) for v in objects.flat):
            result = objects.astype(bool if all(isinstance(v, bool) for v in objects.flat) else float)
        return real_array(f"the result of {self.name}", result)

    def _broadcast(self, values: Array) -> Array:
        try:
            return np.broadcast_to(values, self.shape)
        except ValueError:
            raise ValueError(
                f"{self.name} returned shape {values.shape} for coordinates of shape {self.shape}"
            ) from None

    def _warn(self, problem: str) -> None:
        """At the function's own line, if it has one."""
        message, code = f"{self.name} {problem}.", getattr(self.function, "__code__", None)
        if code is None:
            warnings.warn(message, stacklevel=2)
        else:
            registry = self.function.__globals__.setdefault("__warningregistry__", {})
            warnings.warn_explicit(message, UserWarning, code.co_filename, code.co_firstlineno, registry=registry)


def _telling_place(values: Array) -> tuple[int, ...]:
    """Off the centre, and if possible with a value other than zero, which any factor would leave as it is."""
    steps = [1 + length // 16 for length in values.shape]
    sample = values[tuple(slice(None, None, step) for step in steps)]
    telling = np.argwhere(np.isfinite(sample) & (sample != 0))
    return tuple(telling[len(telling) // 3] * steps if len(telling) else np.array(values.shape, int) // 3)


def _is_undefined(error: Exception) -> bool:
    return isinstance(error, ArithmeticError) or bool(UNDEFINED_IN_MATH.match(str(error)))
