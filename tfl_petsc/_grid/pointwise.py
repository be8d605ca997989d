"""Pointwise operations on exterior data: formulas in the users' functions that stay cheap in a long loop.

A linear combination is kept as its weights, so it does not grow. A nonlinear loop must keep a record of
each operation, but a formula starts from the values that its predecessors had on the same points.
"""

from __future__ import annotations

import hashlib
import itertools
import math
import weakref
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .exterior import Exterior, ExteriorData, far_value
from .functions import Function, evaluated

# A formula of at most this depth is simply worked out. A sum has at most so many terms.
SHALLOW = 16
# The newest so many deep formulas remember their values, each on so many sets of points.
REMEMBERING = 12
REMEMBERED_SETS = 1024
REMEMBERED_BYTES = 2**27
# f(f(u, v), v) = f(u, v): a projection in a loop adds nothing.
IDEMPOTENT = (np.maximum, np.minimum, np.fmax, np.fmin, np.absolute, np.clip)

_serials = itertools.count()
_remembering: weakref.WeakValueDictionary[int, Formula] = weakref.WeakValueDictionary()


class Sum:
    """The operation of a linear formula."""

    def __init__(self, weights: Sequence[float], constant: float) -> None:
        self.weights, self.constant = weights, constant

    def __call__(self, *values: Array) -> Any:
        return sum((weight * value for weight, value in zip(self.weights, values, strict=True)), self.constant)


class Formula:
    """`operation(*operands)` as a function of the coordinates. An operand is a number or such a function."""

    __slots__ = ("__weakref__", "depth", "in_use", "known", "operands", "operation", "serial", "sources", "users")

    def __init__(self, operation: Callable[..., Any], operands: Sequence[Any]) -> None:
        self.operation, self.operands, self.serial = operation, tuple(operands), next(_serials)
        inner = [operand for operand in operands if isinstance(operand, Formula)]
        self.depth: int = 1 + max((formula.depth for formula in inner), default=0)
        self.sources: tuple[Function, ...] | None = _sources(operands)
        self.known: dict[bytes, Array] | None = None
        # Who may ask for its values again: a field's exterior data, or formulas that are built on it.
        self.in_use: Callable[[], Exterior | None] = _nobody
        self.users = 0
        for formula in inner:
            formula.users += 1

    def __del__(self) -> None:
        for operand in self.operands:
            if isinstance(operand, Formula):
                operand.users -= 1

    def __repr__(self) -> str:
        return "<a formula in the exterior data of fields>"

    def __deepcopy__(self, memo: dict[int, Any]) -> Formula:
        return self

    def __call__(self, *coordinates: Any) -> Array:
        points = [np.asarray(axis, float) for axis in coordinates]
        values = {id(source): _sampled(source, points) for source in self.sources or ()}
        # By the sources' values, and not the points: a user's function may have changed since.
        key = _digest(list(values.values())) if self.depth > SHALLOW and self.sources else None
        order, uses = self._still_to_do(values, key)
        with np.errstate(all="ignore"):
            for formula in order:
                arguments = []
                for operand in formula.operands:
                    if not callable(operand):
                        arguments.append(operand)
                        continue
                    if id(operand) not in values:
                        values[id(operand)] = _sampled(operand, points)
                    uses[id(operand)] -= 1
                    arguments.append(values[id(operand)] if uses[id(operand)] else values.pop(id(operand)))
                values[id(formula)] = np.asarray(formula.operation(*arguments), float)
                wanted_again = formula is self or formula.users > uses[id(formula)] or formula.in_use() is not None
                if key and wanted_again and formula.sources == self.sources:
                    formula._remember(key, values[id(formula)])
        return values[id(self)].copy() if key else values[id(self)]

    def _still_to_do(self, values: dict[int, Array], key: bytes | None) -> tuple[list[Formula], Counter[int]]:
        """The formulas in an order to work them out, and how often each operand is used. Adds what is known."""
        found: dict[int, Formula] = {}
        uses: Counter[int] = Counter()
        waiting = [self]
        while waiting:
            formula = waiting.pop()
            if formula.known and key in formula.known and formula.sources == self.sources:
                values[id(formula)] = formula.known[key]
            elif id(formula) not in found:
                found[id(formula)] = formula
                uses.update(id(operand) for operand in formula.operands if callable(operand))
                waiting += [operand for operand in formula.operands if isinstance(operand, Formula)]
        return sorted(found.values(), key=lambda formula: formula.serial), uses

    def _remember(self, key: bytes, values: Array) -> None:
        known = self.known = self.known or {}
        if len(known) < REMEMBERED_SETS and sum(a.nbytes for a in (*known.values(), values)) <= REMEMBERED_BYTES:
            known[key] = values
        _remembering[self.serial] = self
        if len(_remembering) > REMEMBERING:
            _remembering.pop(min(_remembering)).known = None


def _nobody() -> None:
    return None


def _sampled(function: Function, points: Sequence[Array]) -> Array:
    return np.asarray(evaluated("exterior", function, points), float)


def _sources(operands: Sequence[Any]) -> tuple[Function, ...] | None:
    """The users' functions under the operands, in a fixed order. None if they are too many to check at each call."""
    sources: dict[int, Function] = {}
    for operand in filter(callable, operands):
        own = operand.sources if isinstance(operand, Formula) else (operand,)
        if own is None:
            return None
        sources.update((id(source), source) for source in own)
    return tuple(sources[key] for key in sorted(sources)) if len(sources) <= SHALLOW else None


def _digest(arrays: Sequence[Array]) -> bytes:
    digest = hashlib.sha1(repr(arrays[0].shape).encode(), usedforsecurity=False)
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


def applied(operation: Callable[..., Any], operands: Sequence[ExteriorData]) -> ExteriorData:
    """The exterior data of `operation` on fields with these data. NaN or infinite where it is undefined."""
    with np.errstate(all="ignore"):
        beyond = float(operation(*(_as_numpy(far_value(operand)) for operand in operands)))
    varying = [operand for operand in operands if isinstance(operand, Exterior)]
    if not varying:
        return beyond
    if len({exterior.collar for exterior in varying}) > 1:
        raise ValueError("the two fields have exterior data on different collars")
    strictest = min(varying, key=lambda exterior: exterior.tolerance)
    if not math.isfinite(beyond):
        if strictest.collar is not None:
            return math.nan
        beyond = 0.0
    function = _formula(operation, [o.function if isinstance(o, Exterior) else _as_numpy(o) for o in operands])
    if not callable(function):
        if strictest.collar is None or function == beyond:
            return float(function)
        function = Formula(Sum((), function), ())
    if function is strictest.function and beyond == strictest.beyond:
        return strictest
    result = replace(strictest, function=function, beyond=beyond)
    if isinstance(function, Formula):
        function.in_use = weakref.ref(result)
    return result


def _as_numpy(number: Any) -> Any:
    """Python's floats raise where NumPy's give infinity. Whole numbers stay whole, for functions such as ldexp."""
    return np.float64(number) if isinstance(number, float) else number


def _formula(operation: Callable[..., Any], operands: Sequence[Any]) -> Any:
    weights = _linear_weights(operation, operands)
    if weights is not None:
        return _sum(list(zip(weights, operands, strict=False)))
    first, rest = operands[0], tuple(operands[1:])
    repeated = isinstance(first, Formula) and first.operation is operation and first.operands[1:] == rest
    return first if repeated and operation in IDEMPOTENT else Formula(operation, operands)


def _linear_weights(operation: Callable[..., Any], operands: Sequence[Any]) -> tuple[float, ...] | None:
    """Of the leading operands, if the operation is linear in those that vary."""
    if not all(callable(operand) or math.isfinite(operand) for operand in operands):
        return None
    if operation is np.multiply and not all(map(callable, operands)):
        return (0.0, operands[0]) if callable(operands[1]) else (operands[1],)
    if operation is np.divide and not callable(operands[1]) and operands[1]:
        return (1 / operands[1],)
    signs: dict[Any, tuple[float, ...]] = {np.add: (1, 1), np.subtract: (1, -1), np.negative: (-1,), np.positive: (1,)}
    return signs.get(operation) if isinstance(operation, np.ufunc) else None


def _sum(given: Sequence[tuple[float, Any]]) -> Any:
    constant = float(sum(weight * operand for weight, operand in given if not callable(operand)))
    terms = [(weight, operand) for weight, operand in given if weight and callable(operand)]
    weights: dict[int, tuple[float, Function]] = {}
    for weight, operand in terms:
        parts = [(1.0, operand)]
        # A deep sum stays whole, since it may know its values.
        small = isinstance(operand, Formula) and max(operand.depth, len(operand.operands)) <= SHALLOW
        if small and isinstance(operand.operation, Sum):
            parts = list(zip(operand.operation.weights, operand.operands, strict=True))
            constant += weight * operand.operation.constant
        for inner, part in parts:
            weights[id(part)] = (weights.get(id(part), (0.0,))[0] + weight * inner, part)
    kept = [(weight, part) for weight, part in weights.values() if weight]
    if not kept:
        return constant
    if len(kept) == 1 and kept[0][0] == 1 and constant == 0:
        return kept[0][1]
    return Formula(Sum([weight for weight, _ in kept], constant), [part for _, part in kept])
