"""The nonlinear steps on Fields, with their first and second derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._arrays import Array
from .._grid.field import Field
from .._grid.grid import Grid
from .._grid.nodes import nodes_of
from .._support.warning import warn
from ._tape import Step, vec_of


def _times(first: Any, second: Any) -> Array:
    """Zero if either is. A derivative may be infinite where nothing depends on it, as outside the domain."""
    return np.where((first == 0) | (second == 0), 0.0, first * second)


def _power(x: Array, y: Array) -> tuple[Any, ...]:
    value, lower, log = x**y, x ** (y - 1), np.log(x)
    by_x, by_y = _times(y, lower), _times(value, log)
    return by_x, by_y, _times(y * (y - 1), x ** (y - 2)), lower + _times(by_x, log), _times(by_y, log)


# For x: the derivatives by x and xx. For x and y: those by x, y, xx, xy and yy.
PARTIALS: dict[np.ufunc, Callable[..., tuple[Any, ...]]] = {
    np.positive: lambda x: (1, 0),
    np.negative: lambda x: (-1, 0),
    np.absolute: lambda x: (np.sign(x), 0),
    np.square: lambda x: (2 * x, 2),
    np.sqrt: lambda x: (x**-0.5 / 2, -(x**-1.5) / 4),
    np.exp: lambda x: (np.exp(x), np.exp(x)),
    np.log: lambda x: (1 / x, -1 / x**2),
    np.sin: lambda x: (np.cos(x), -np.sin(x)),
    np.cos: lambda x: (-np.sin(x), -np.cos(x)),
    np.tanh: lambda x: (np.cosh(x) ** -2, -2 * np.tanh(x) * np.cosh(x) ** -2),
    np.add: lambda x, y: (1, 1, 0, 0, 0),
    np.subtract: lambda x, y: (1, -1, 0, 0, 0),
    np.multiply: lambda x, y: (y, x, 0, 1, 0),
    np.divide: lambda x, y: (1 / y, -x / y**2, 0, -1 / y**2, 2 * x / y**3),
    np.power: _power,
    np.maximum: lambda x, y: (x >= y, x < y, 0, 0, 0),
    np.minimum: lambda x, y: (x <= y, x > y, 0, 0, 0),
}


class Pointwise(Step):
    """A ufunc. Its `operands` are constants, but for None in the place of each input."""

    def __init__(self, ufunc: np.ufunc, operands: Sequence[Array | None]) -> None:
        self._ufunc, self._operands = ufunc, operands
        self._places = [place for place, operand in enumerate(operands) if operand is None]

    def _all(self, inputs: Sequence[Any]) -> list[Array]:
        given = iter(inputs)
        return [np.asarray(next(given)) if operand is None else operand for operand in self._operands]

    def _along(self, partials: Sequence[Any], changes: Sequence[Any]) -> Any:
        return sum(_times(partials[place], change) for place, change in zip(self._places, changes, strict=True))

    def value(self, inputs: Sequence[Any]) -> Any:
        with np.errstate(all="ignore"):
            return self._ufunc(*self._all(inputs))

    def tangent(self, inputs: Sequence[Any], changes: Sequence[Any]) -> Any:
        with np.errstate(all="ignore"):
            return self._along(PARTIALS[self._ufunc](*self._all(inputs)), changes)

    def adjoint(self, inputs: Sequence[Any], weights: Any, index: int) -> Any:
        with np.errstate(all="ignore"):
            return _times(PARTIALS[self._ufunc](*self._all(inputs))[self._places[index]], weights)

    def curvature(self, inputs: Sequence[Any], changes: Sequence[Any], weights: Any, index: int) -> Any:
        with np.errstate(all="ignore"):
            row = PARTIALS[self._ufunc](*self._all(inputs))[len(self._operands) + self._places[index] :]
            return _times(self._along(row, changes), weights)


class Norm(Step):
    """`Field.norm`, for a finite power. At a field that is zero, its gradient counts as zero."""

    def __init__(self, grid: Grid, power: float) -> None:
        self._grid, self._nodes, self._power = grid, nodes_of(grid), power
        self._volumes = math.prod(grid.spacing) * self._nodes.in_domain(self._nodes.box)

    def value(self, inputs: Sequence[Any]) -> float:
        return Field(self._grid, vec_of(self._nodes, inputs[0])).norm(self._power)

    def _gradient(self, values: Array, norm: float) -> Array:
        with np.errstate(all="ignore"):
            return _times(self._volumes, np.sign(values) * np.abs(values / (norm or 1)) ** (self._power - 1))

    def _dot(self, first: Array, second: Array) -> float:
        with np.errstate(all="ignore"):
            return self._nodes.comm.allreduce(float(_times(first, second).sum()))

    def tangent(self, inputs: Sequence[Any], changes: Sequence[Any]) -> float:
        return self._dot(self._gradient(inputs[0], self.value(inputs)), changes[0])

    def adjoint(self, inputs: Sequence[Any], weights: Any, index: int) -> Array:
        with np.errstate(all="ignore"):
            return _times(self._gradient(inputs[0], self.value(inputs)), weights)

    def curvature(self, inputs: Sequence[Any], changes: Sequence[Any], weights: Any, index: int) -> Any:
        norm, power = self.value(inputs), self._power
        if not norm:
            warn("the norm of a Field that is zero has no Hessian, so that part is dropped: use (u * u).integral()")
            return 0.0
        gradient = self._gradient(inputs[0], norm)
        slope = self._dot(gradient, changes[0])
        with np.errstate(all="ignore"):
            own = _times(_times(self._volumes, changes[0]), np.abs(inputs[0] / norm) ** (power - 2))
            return _times(weights * (power - 1) / norm, own - slope * gradient)
