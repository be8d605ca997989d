"""Multiplying the spectrum of a distributed array, by whichever pipeline is fastest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from .._arrays import Array
from .axis import Axis, KernelParts
from .compiled.pipeline import CompiledPipeline, block_of_modes
from .compiled.tables import is_supported
from .layout import Box, Layout
from .paths import agreed_builds
from .redistribution import Redistribution, redistributed
from .threads import thread_count
from .weights import UNWEIGHTED, Weights

# A single line fills one lane, so past this many nodes a library's FFT is faster.
LONGEST_SINGLE_LINE = 1024
# So it is where an array of more than SMALL_SHARE nodes a rank leaves this share of the lanes empty.
MOST_IDLE_LANES = 0.75
SMALL_SHARE = 2**14


class Pipeline(Protocol):
    """Works on a layout that leaves x whole. A symbol is in the pipeline's own order.

    `modes` is this rank's box of eigenvalues, with x first. Along a Fourier axis it ends at the middle mode.
    It is the same in both precisions.
    """

    path: str
    modes: Box

    def symbol(self, kernel: KernelParts) -> Array: ...

    def cosine_sums(self, kernel: Array) -> Array: ...

    def factor(self, eigenvalues: Array) -> Array: ...

    def apply(self, source: Array, target: Array, symbol: Array) -> None: ...


class SeparableFilter:
    """Collective. Applies convolutions to arrays on `layout`, which in 1D must be on one rank.

    If `even`, kernels are even along every axis, and so symbols are real.
    """

    def __init__(self, layout: Layout, axes: Sequence[Axis], dtype: DTypeLike, even: bool = True) -> None:
        self.layout, self.dtype = layout, np.dtype(dtype)
        self._lines = layout if len(axes) == 1 else layout.with_whole_axis(-1)
        self._pipeline = _fastest_pipeline(self._lines, axes, self.dtype, even)
        self.path, self.modes = self._pipeline.path, self._pipeline.modes
        self._to_lines: Redistribution | None = None
        if self._lines is not layout:
            self._to_lines = Redistribution(layout.comm, layout.box, self._lines.box, np.float64)
            self._whole_lines = np.zeros(self._lines.local_shape)

    @cached_property
    def _scratch(self) -> Array:
        return np.zeros(self.layout.local_shape)

    def symbol(self, kernel: KernelParts) -> Array:
        """Collective. What `apply` takes to convolve with a kernel, each rank giving the offsets in its box."""
        return self._pipeline.symbol({odd: self._on_lines(entries) for odd, entries in kernel.items()})

    def cosine_sums(self, kernel: Array) -> Array:
        """Collective. The symbol of an even kernel at `modes`, in double precision. No axis may be padded."""
        return self._pipeline.cosine_sums(self._on_lines(kernel))

    def _on_lines(self, values: Array) -> Array:
        return redistributed(self.layout.comm, values, self.layout.box, self._lines.box) if self._to_lines else values

    def factor(self, eigenvalues: Array) -> Array:
        """What `apply` takes to multiply `modes` by these numbers. No axis may be padded."""
        return self._pipeline.factor(eigenvalues)

    def apply(self, source: Array, target: Array, symbol: Array, weights: Weights = UNWEIGHTED) -> None:
        """`source` and `target` have the layout's local shape, and may be the same array."""
        if isinstance(self._pipeline, CompiledPipeline) and not self._to_lines and source.ndim > 1:
            self._pipeline.apply(source, target, symbol, weights)
        else:
            weights.around(lambda x, y: self._unweighted(x, y, symbol), source, target, lambda: self._scratch)

    def _unweighted(self, source: Array, target: Array, symbol: Array) -> None:
        if self._to_lines:
            self._to_lines.forward(source, self._whole_lines)
            self._pipeline.apply(self._whole_lines, self._whole_lines, symbol)
            self._to_lines.backward(self._whole_lines, target)
        else:
            self._pipeline.apply(source, target, symbol)


def _fastest_pipeline(lines: Layout, axes: Sequence[Axis], dtype: np.dtype[Any], even: bool) -> Pipeline:
    builds, named = agreed_builds(lines.comm)
    threads = thread_count(lines.comm)
    possible = builds and dtype.kind == "f" and all(map(is_supported, axes))
    if possible and (named or _fills_the_lanes(lines, block_of_modes(axes, builds[0]))):
        return CompiledPipeline(lines, axes, dtype, even, threads, builds[-1 if len(axes) == 1 else 0])
    from .tiled.pipeline import TiledPipeline

    return TiledPipeline(lines, axes, dtype, even, threads)


def _fills_the_lanes(lines: Layout, lanes: int) -> bool:
    *others, along_x = lines.shape
    if not others:
        return along_x <= LONGEST_SINGLE_LINE
    ranks = lines.comm.size
    fullest = math.ceil(along_x / lines.parts[-2]), math.ceil(math.prod(others) / ranks)
    return math.prod(lines.shape) <= SMALL_SHARE * ranks or min(fullest) > (1 - MOST_IDLE_LANES) * lanes
