"""Matrices that a fast transform diagonalises: circulants, and the tau algebra of the DST-I."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import numpy as np
from numpy.typing import DTypeLike

from .._arrays import Array
from .axis import Axis
from .filter import SeparableFilter
from .folded import ChirpTransform
from .layout import Layout
from .lengths import sine_axis
from .weights import UNWEIGHTED, Weights

Taper = Callable[[Array, int], Array]


def strang_taper(offsets: Array, nodes: int) -> Array:
    return (1 + np.sign(nodes - 2 * offsets)) / 2


def chan_taper(offsets: Array, nodes: int) -> Array:
    return 1 - offsets / nodes


class Diagonalisation:
    """Applies functions of a matrix of the algebra, through the separable pipeline.

    `angles` gives, for each axis of this rank's block of eigenvalues, their angles per node.
    `path` names what transforms.
    """

    def __init__(self, layout: Layout, sine: bool, dtype: DTypeLike) -> None:
        self.layout, self.dtype = layout, np.dtype(dtype)
        axes = [sine_axis(nodes) if sine else Axis(nodes, nodes) for nodes in layout.shape]
        self.periods = [axis.period for axis in axes]
        self.filter = SeparableFilter(layout, axes, dtype)
        self.modes = tuple(range(axis.start + sine, axis.stop + sine) for axis in self.filter.modes)
        self.path = self.filter.path
        self.angles = [
            2 * np.pi / period * np.arange(axis.start, axis.stop)
            for axis, period in zip(self.modes, self.periods[::-1], strict=True)
        ]

    def eigenvalues(self, kernel: Array, taper: Taper | None = None) -> Array:
        """Those of the algebra's approximation to an even Toeplitz matrix."""
        if taper:
            by_axis = [
                taper(np.arange(own.start, own.stop), nodes)
                for own, nodes in zip(self.layout.box, self.layout.shape, strict=True)
            ]
            kernel = kernel * reduce(np.multiply.outer, by_axis)
        return self.filter.cosine_sums(kernel)

    def factor(self, eigenvalues: Array) -> Array:
        """What `apply` takes to multiply by the matrix with these eigenvalues. Its order is the transform's own."""
        return self.filter.factor(eigenvalues)

    def apply(self, source: Array, target: Array, factor: Array, weights: Weights = UNWEIGHTED) -> None:
        self.filter.apply(source, target, factor, weights)


class ChirpDiagonalisation(Diagonalisation):
    """The same for a 1D array spread over several ranks, where no rank holds the line."""

    def __init__(self, layout: Layout, sine: bool) -> None:
        self.layout, self.dtype, self.sine = layout, np.dtype(float), sine
        (nodes,) = layout.shape
        period = 2 * (nodes + 1) if sine else nodes
        self.chirp = ChirpTransform(layout, period)
        self.path = self.chirp.convolution.path
        self.sums = self.chirp.sums(sine, sine)
        self.gain = period / 4 if sine else period
        modes = self.chirp.index + sine
        self.angles = [2 * np.pi / period * np.minimum(modes, period - modes)]

    def eigenvalues(self, kernel: Array, taper: Taper | None = None) -> Array:
        offsets = self.chirp.index
        weights = np.where(offsets, 2.0, 1.0) * (taper(offsets, self.layout.shape[0]) if taper else 1)
        return self.chirp.sums(0, self.sine)(kernel * weights).real.copy()

    def factor(self, eigenvalues: Array) -> Array:
        return eigenvalues / self.gain

    def apply(self, source: Array, target: Array, factor: Array, weights: Weights = UNWEIGHTED) -> None:
        def multiply(source: Array, target: Array) -> None:
            target[...] = self._transform(factor * self._transform(source))

        weights.around(multiply, source, target, lambda: np.empty_like(target))

    def _transform(self, values: Array) -> Array:
        """The DST-I or the Hartley transform: each is real, and its own inverse up to the gain."""
        sums = self.sums(values)
        return sums.imag if self.sine else sums.real - sums.imag


def diagonalisation(layout: Layout, sine: bool, dtype: DTypeLike = np.float64) -> Diagonalisation:
    if len(layout.shape) == 1 and layout.comm.size > 1:
        return ChirpDiagonalisation(layout, sine)
    return Diagonalisation(layout, sine, dtype)
