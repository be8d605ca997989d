"""Sums, extremes and means over the nodes in the domain, with nothing gathered."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._arrays import Array
from .nodes import Nodes

AxisArgument = int | tuple[int, ...] | None
NEUTRAL: dict[np.ufunc, Any] = {
    np.add: 0.0,
    np.multiply: 1.0,
    np.maximum: -math.inf,
    np.minimum: math.inf,
    np.logical_or: False,
    np.logical_and: True,
}


class Reduction:
    """Of this rank's `values` and `where`, in storage order, along the users' `axis`. Every method is collective.

    A line with no node that counts has the sum 0, and NaN for its mean and its extremes.
    """

    def __init__(self, nodes: Nodes, values: Array, where: Any, axis: AxisArgument, keepdims: bool) -> None:
        self.nodes, self.values, self.keepdims = nodes, values.T, keepdims
        every = np.arange(values.ndim)
        self.axes = tuple(every.tolist() if axis is None else every[list(np.atleast_1d(axis))].tolist())
        counted = np.asarray(where if nodes.inside is None else where & nodes.inside).T
        self.counted: Any = counted if counted.ndim else bool(counted)
        self.own = tuple(
            slice(None) if a in self.axes else slice(own.start, own.stop) for a, own in enumerate(nodes.box[::-1])
        )

    def _reduced(self, ufunc: np.ufunc, values: Array) -> Array:
        """With the reduced axes kept."""
        neutral = NEUTRAL[ufunc]
        whole = np.full([1 if a in self.axes else length for a, length in enumerate(self.nodes.shape)], neutral)
        # NaN and overflow show in the result. A warning would come on some ranks only.
        with np.errstate(all="ignore"):
            whole[self.own] = ufunc.reduce(values, self.axes, keepdims=True, initial=neutral, where=self.counted)
            # MPI's own MAX and MIN may drop a NaN.
            return np.asarray(self.nodes.comm.allreduce(whole, ufunc))

    def _shaped(self, whole: Array) -> Any:
        return whole if self.keepdims else whole.squeeze(self.axes)[()]

    def _count(self) -> Array:
        """NaN for none, so that a division by it is quiet."""
        count = self._reduced(np.add, np.broadcast_to(1.0, self.values.shape))
        return np.where(count > 0, count, np.nan)

    def by(self, ufunc: np.ufunc, initial: Any = None) -> Any:
        whole = self._reduced(ufunc, self.values)
        if initial is not None:
            whole = ufunc(whole, initial)
        elif ufunc in (np.maximum, np.minimum) and np.isinf(whole).any():
            whole = whole + 0 * self._count()
        return self._shaped(whole)

    def count_nonzero(self) -> Any:
        return self._shaped(self._reduced(np.add, (self.values != 0).astype(float)).astype(int))

    def mean(self) -> Any:
        return self._shaped(self._reduced(np.add, self.values) / self._count())

    def variance(self, ddof: float = 0) -> Any:
        count = self._count()
        with np.errstate(all="ignore"):
            deviations = self.values - (self._reduced(np.add, self.values) / count)[self.own]
            return self._shaped(self._reduced(np.add, deviations**2) / np.maximum(count - ddof, 0))

    def place_of(self, ufunc: np.ufunc) -> Any:
        """The first node with the extreme value, as an index into the gathered array, flat or along the axis."""
        extreme = self._reduced(ufunc, self.values)[self.own]
        places = np.zeros((1,) * self.values.ndim)
        for axis in self.axes:
            own = self.nodes.box[::-1][axis]
            index = np.arange(own.start, own.stop).reshape([-1 if a == axis else 1 for a in range(places.ndim)])
            places = places * self.nodes.shape[axis] + index
        first = self._reduced(np.minimum, np.where((self.values == extreme) | np.isnan(self.values), places, np.inf))
        if np.isinf(first).any():
            raise ValueError("there is no extreme value on a line that has no number in the domain")
        return self._shaped(first.astype(np.intp))
