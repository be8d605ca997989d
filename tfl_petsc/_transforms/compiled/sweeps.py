"""The calls of lanes.c, each bound once to the arrays that it works on, whose shapes are checked here."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..._arrays import Array
from ..axis import Axis
from ..threads import share_out
from ..weights import Weights
from .library import BACKWARD, FORWARD, LINE_INDICES, VECTOR_BYTES, CLines, CPiece, CRows, library
from .tables import tables_for

# Arrays [line indices..., entry, lane] that make whole lines when joined along their entries.
Pieces = Sequence[Array]
CACHE_LINE = 64
# A thread takes longer to wake than to transform this many vectors.
LEAST_FOR_A_THREAD = 2**13
# With this many shares for each thread, a slow core delays the others little.
SHARES = 12


def aligned(shape: Sequence[int], dtype: np.dtype[Any]) -> Array:
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def repeated(array: Array, shape: Sequence[int]) -> Array:
    """Broadcast, but for writing too."""
    return as_strided(array, shape, np.broadcast_to(array, shape).strides)


class Transform:
    """The transform along one axis, with scratch space for each thread. A vector has `lanes` numbers."""

    def __init__(self, axis: Axis, dtype: np.dtype[Any], build: str, threads: int, cosine: bool = False) -> None:
        self.dtype, self.lanes = dtype, VECTOR_BYTES[build] // dtype.itemsize
        self.library = library(build, dtype.itemsize)
        self.tables = tables_for(axis, dtype, cosine)
        self.nodes, self.modes, self.parts = self.tables.nodes, self.tables.modes, self.tables.parts
        size = self.library.scratch_bytes(self.tables.address)
        self._scratch = [np.empty(size + CACHE_LINE, np.uint8) for _ in range(threads)]
        self._starts = [-(-array.ctypes.data // CACHE_LINE) * CACHE_LINE for array in self._scratch]

    def run(self, function: Callable[..., None], lines: range, together: int, *arguments: int) -> None:
        """Share the lines among the threads, in multiples of `together`."""
        address, threads = self.tables.address, len(self._starts)
        if threads == 1 or len(lines) * self.modes < 2 * LEAST_FOR_A_THREAD:
            function(address, self._starts[0], lines.start, lines.stop, *arguments)
            return

        def work(scratch: int, shares: Iterable[range]) -> None:
            for share in shares:
                function(address, scratch, share.start, share.stop, *arguments)

        size = together * math.ceil(max(len(lines) / threads / SHARES, LEAST_FOR_A_THREAD / self.modes) / together)
        share_out(work, self._starts, [lines[first : first + size] for first in range(0, len(lines), size)])


class _Described:
    """Several sets of lines, all of one shape, as a C array."""

    def __init__(self, transform: Transform, entries: int, *sets: Pieces) -> None:
        self.shape = sets[0][0].shape[:-2]
        padding = LINE_INDICES - len(self.shape)
        self._sets, self._structs = sets, (CLines * len(sets))()
        vector = (transform.dtype, transform.lanes, self.shape)
        for struct, pieces in zip(self._structs, sets, strict=True):
            if any((a.dtype, a.shape[-1], a.shape[:-2]) != vector for a in pieces) or entries != sum(
                a.shape[-2] for a in pieces
            ):
                raise ValueError(f"pieces of shapes {[a.shape for a in pieces]} are not lines of {entries} vectors")
            described = [
                CPiece(a.ctypes.data, a.shape[-2], a.strides[-2], (0,) * padding + a.strides[:-2]) for a in pieces
            ]
            struct.shape, struct.count = (1,) * padding + self.shape, len(pieces)
            struct.pieces = (CPiece * len(pieces))(*described)
        self.address = ctypes.addressof(self._structs)
        self.lines = range(math.prod(self.shape))


class RowSweep:
    """Along x, between the rows of an array of doubles and `blocks`: arrays [block of modes, part, row, lane]."""

    def __init__(self, transform: Transform, rows: int, blocks: Pieces) -> None:
        self._transform, self._rows = transform, range(rows)
        self._size = rows * transform.nodes
        parts = [[piece[:, part].swapaxes(0, 1) for piece in blocks] for part in range(transform.parts)]
        self._blocks = _Described(transform, -(-transform.modes // transform.lanes), *parts)
        if self._blocks.shape != (self.room(transform, rows),):
            raise ValueError(f"{self._blocks.shape} is not the room for {rows} rows")

    @staticmethod
    def room(transform: Transform, rows: int) -> int:
        """Whole tiles, and an odd number of cache lines, or else blocks would compete for a few sets of the cache."""
        tile, line = 2 * transform.lanes, CACHE_LINE // (transform.lanes * transform.dtype.itemsize)
        return -(-rows // tile) * tile + line if rows else 0

    def forward(self, source: Array, weights: Weights) -> None:
        self._run(FORWARD, CRows(scale=weights.source_scale), source, weights.before, {})

    def backward(self, source: Array, target: Array, weights: Weights) -> None:
        rows, arrays = CRows(scale=weights.scale, adds=weights.add), {}
        if isinstance(weights.diagonal, np.ndarray):
            arrays = {"source": source, "diagonal": weights.diagonal}
        elif weights.diagonal:
            rows.shift, arrays = weights.diagonal, {"source": source}
        result = target if target.flags.carray and target.dtype == float else np.array(target, float, order="C")
        self._run(BACKWARD, rows, result, weights.after, arrays)
        if result is not target:
            target[...] = result

    def _run(self, direction: int, rows: CRows, values: Array, weights: Array | None, arrays: dict[str, Array]) -> None:
        arrays["values"] = values
        if weights is not None:
            arrays["mask" if weights.dtype == bool else "weights"] = weights
        for name, array in arrays.items():
            if array.size != self._size:
                raise ValueError(f"expected {self._size} {name}, but got {array.shape}")
            arrays[name] = array = np.ascontiguousarray(array, bool if name == "mask" else float)
            setattr(rows, name, array.ctypes.data)
        transform = self._transform
        arguments = ctypes.addressof(rows), self._blocks.address, direction
        transform.run(transform.library.sweep_rows, self._rows, 2 * transform.lanes, *arguments)


class LineSweep:
    """Along y or z, between lines of nodes and, for each part, lines of modes."""

    def __init__(self, transform: Transform, nodes: Pieces, parts: Sequence[Pieces]) -> None:
        self._transform = transform
        self._nodes, self._parts = (
            _Described(transform, transform.nodes, nodes),
            _Described(transform, transform.modes, *parts),
        )
        if self._nodes.shape != self._parts.shape or len(parts) != transform.parts:
            raise ValueError(f"{self._nodes.shape} lines of nodes, but {self._parts.shape} of modes")

    def run(self, direction: int, share: int = 0, shares: int = 1) -> None:
        """On one of so many equal runs of the lines."""
        transform, count = self._transform, len(self._nodes.lines) // shares
        lines = self._nodes.lines[share * count : (share + 1) * count]
        transform.run(transform.library.sweep_lines, lines, 2, self._nodes.address, self._parts.address, direction)


class FilterSweep:
    """The last axis. Nodes are indexed [two indices of modes, their part along y, and along x, node, lane].

    Symbols have `symbol_shape`: [the same two indices, part, mode, lane]. If `even` they have one part, the real one.
    """

    def __init__(self, transform: Transform, nodes: Pieces, even: bool) -> None:
        self._transform, self._pieces, self._even = transform, nodes, even
        self._nodes = _Described(transform, transform.nodes, nodes)
        *modes, along_y, along_x = self._nodes.shape
        self._group = 0 if even else along_y * along_x
        self.symbol_shape = (*modes, max(1, self._group * transform.parts), transform.modes, transform.lanes)
        # Only the strides are read.
        strides = np.cumprod((transform.dtype.itemsize, *self.symbol_shape[:0:-1]))[::-1].tolist()
        pattern = as_strided(np.empty(0, transform.dtype), self.symbol_shape, strides)[:, :, :1, None]
        self._symbols = _Described(
            transform, transform.modes, [repeated(pattern, (*self._nodes.shape, *self.symbol_shape[3:]))]
        )

    def filter(self, symbol: Array) -> None:
        transform, address = self._transform, symbol.ctypes.data
        if symbol.shape != self.symbol_shape or symbol.dtype != transform.dtype or not symbol.flags.c_contiguous:
            raise ValueError("the symbol belongs to another plan")
        if address % symbol.strides[-2] and symbol.size:
            raise ValueError("the symbol is not aligned")
        arguments = self._nodes.address, self._symbols.address, address, self._group
        transform.run(transform.library.filter_lines, self._nodes.lines, 4, *arguments)

    def analyse(self, parts: Sequence[int], symbol: Array) -> None:
        """Transform the lines of one part along y and x, and put one part of the result in its place in the symbol."""
        transform, (last, along_y, along_x) = self._transform, parts
        number = 0 if self._even else np.ravel_multi_index((along_y, along_x, last), (*self._nodes.shape[2:], 2))
        wanted = symbol[:, :, number]
        unwanted = repeated(aligned(wanted.shape[-2:], wanted.dtype), wanted.shape)
        nodes = [piece[:, :, along_y, along_x] for piece in self._pieces]
        LineSweep(transform, nodes, [[wanted if part == last else unwanted] for part in range(transform.parts)]).run(
            FORWARD
        )
