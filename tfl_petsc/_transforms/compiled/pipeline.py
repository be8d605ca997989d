"""The distributed pipeline on lanes.c: transform along each axis, multiply, and transform back.

All data stay real: each axis makes a cosine and a sine part of a line, which the next treats as two lines.
After the sweep along x the lanes of a vector are a block of its modes, and ranks share out the blocks.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array
from ..axis import Axis, KernelParts
from ..layout import Box, Layout, box_shape, even_cuts, even_share, even_slices
from ..threads import share_out
from ..weights import UNWEIGHTED, Weights
from .exchange import Exchange
from .library import BACKWARD, FORWARD, VECTOR_BYTES
from .sweeps import FilterSweep, LineSweep, Pieces, RowSweep, Transform, aligned, repeated

NAMES = {"avx512": "compiled, AVX-512", "avx2": "compiled, AVX2", "baseline": "compiled, 16-byte vectors"}
# Whole planes go to one rank unless the busiest would have this many times its share.
WORST_BALANCE = 1.34
COPIED_MODES = 2**11


def block_of_modes(axes: Sequence[Axis], build: str) -> int:
    """How many modes along x go to a rank together. What may run in single precision has its blocks in double too."""
    padded = not axes[0].sine and any(axis.nodes < axis.period for axis in axes)
    return VECTOR_BYTES[build] // (8 if padded else 4)


class _Lines:
    """What follows the sweep along x in 2D. Pieces are [block, part, z, y, lane]."""

    def __init__(self, y: Transform, pieces: Pieces, even: bool) -> None:
        self._sweep = FilterSweep(y, [piece[:, None, None, :, 0] for piece in pieces], even)
        self.symbol_shape = self._sweep.symbol_shape

    def filter(self, symbol: Array) -> None:
        self._sweep.filter(symbol)

    def analyse(self, parts: Sequence[int], symbol: Array) -> None:
        self._sweep.analyse((parts[0], 0, parts[1]), symbol)


class _PlaneWorker:
    """Takes one plane at a time through y, z and back, in cache. An even symbol lets each part along x go alone."""

    def __init__(self, z: Transform, y: Transform, slabs: Sequence[Pieces], even: bool) -> None:
        blocks, along_x = slabs[0][0].shape[:2]
        together = 1 if even else along_x
        self.planes_in_block = along_x // together
        self.planes = blocks * self.planes_in_block
        scratch = aligned((y.modes, y.parts, together, z.nodes | 1, z.lanes), z.dtype)[..., : z.nodes, :]
        self.along_z = FilterSweep(z, [scratch[None]], even)
        self._along_y, first = [], 0
        for pieces in slabs:
            count = pieces[0].shape[2]
            parts = scratch[..., first : first + count, :].transpose(1, 2, 3, 0, 4)
            shape = (blocks, along_x, *parts.shape[2:])
            self._along_y.append(LineSweep(y, pieces, [[repeated(part, shape)] for part in parts]))
            first += count

    def along_y(self, direction: int, plane: int) -> None:
        for sweep in self._along_y:
            sweep.run(direction, plane, self.planes)


class _Planes:
    """What follows in 3D when this rank has whole planes."""

    def __init__(self, workers: Sequence[_PlaneWorker]) -> None:
        self._workers = workers
        self.symbol_shape = (workers[0].planes // workers[0].planes_in_block, *workers[0].along_z.symbol_shape[1:])

    def filter(self, symbol: Array) -> None:
        def work(worker: _PlaneWorker, planes: Iterable[int]) -> None:
            for plane in planes:
                worker.along_y(FORWARD, plane)
                worker.along_z.filter(symbol[None, plane // worker.planes_in_block])
                worker.along_y(BACKWARD, plane)

        share_out(work, self._workers, range(self._workers[0].planes))

    def analyse(self, parts: Sequence[int], symbol: Array) -> None:
        def work(worker: _PlaneWorker, blocks: Iterable[int]) -> None:
            for block in blocks:
                worker.along_y(FORWARD, block * worker.planes_in_block)
                worker.along_z.analyse(parts, symbol[None, block])

        share_out(work, self._workers, range(len(symbol)))


class _Pencils:
    """What follows in 3D on many ranks: a second exchange, so that no axis caps their number."""

    def __init__(self, lines: Layout, z: Transform, y: Transform, pieces: Pieces, even: bool) -> None:
        blocks, along_x, own_z = pieces[0].shape[:3]
        (layers, columns, _), (layer, column, _) = lines.parts, lines.place
        counts = np.diff(lines.cuts[0]).tolist()

        def shape(modes_of: int, nodes_of: int) -> tuple[int, ...]:
            return len(even_share(y.modes, layers, modes_of)), blocks, y.parts, along_x, counts[nodes_of] | 1, y.lanes

        ranks = list(enumerate(range(column, lines.comm.size, columns)))
        sent, received = {rank: shape(i, layer) for i, rank in ranks}, {rank: shape(layer, i) for i, rank in ranks}
        self._exchange = exchange = Exchange(lines.comm, sent, received, y.dtype)
        parts = [[np.moveaxis(a[:, :, part, :, :own_z], 0, -2) for a in exchange.outgoing] for part in range(y.parts)]
        self._along_y = LineSweep(y, pieces, parts)
        nodes = [piece[..., :count, :].swapaxes(0, 1) for piece, count in zip(exchange.incoming, counts, strict=True)]
        self._along_z = FilterSweep(z, nodes, even)
        self.symbol_shape = self._along_z.symbol_shape

    def filter(self, symbol: Array) -> None:
        self._along_y.run(FORWARD)
        self._exchange.forward()
        self._along_z.filter(symbol)
        self._exchange.backward()
        self._along_y.run(BACKWARD)

    def analyse(self, parts: Sequence[int], symbol: Array) -> None:
        self._along_y.run(FORWARD)
        self._exchange.forward()
        self._along_z.analyse(parts, symbol)
        self._exchange.discard()


class CompiledPipeline:
    """Collective. A `Pipeline`, whose symbols are indexed [block of kx, ky in 3D, part, last mode, lane]."""

    def __init__(
        self,
        lines: Layout,
        axes: Sequence[Axis],
        dtype: np.dtype[Any],
        even: bool,
        threads: int,
        build: str,
        cosine: bool = False,
    ) -> None:
        self.path = NAMES[build]
        self._lines, self._dtype, self._even = lines, dtype, even
        self._cosine_pipeline = partial(CompiledPipeline, lines, axes, np.dtype(float), True, threads, build, True)
        transforms = [Transform(axis, dtype, build, threads, cosine) for axis in axes]
        self._gain = math.prod(transform.tables.gain for transform in transforms)
        # There and back doubles twice where one transform serves two lines, and `symbol` goes only there.
        self._forward_gain = math.prod(transform.tables.width for transform in transforms)
        self._rest: _Lines | _Planes | _Pencils
        self.modes: Box
        x = transforms[-1]
        if len(axes) == 1:
            self._single_line = aligned((1, 1, 1, x.nodes, x.lanes), dtype)
            self._rest, self.modes = _Lines(x, [self._single_line], even), (range(x.modes),)
            return
        comm, columns = lines.comm, lines.parts[-2]
        grain = max(block_of_modes(axes, build), x.lanes)
        grains = -(-x.modes // grain)
        pencils = columns < comm.size and math.ceil(grains / comm.size) * comm.size > WORST_BALANCE * grains
        partners = range(comm.size)[comm.rank // columns * columns :][:columns] if pencils else range(comm.size)
        cuts = [min(grain * cut, x.modes) for cut in even_cuts(grains, len(partners))]
        shares = dict(zip(partners, map(range, cuts, cuts[1:]), strict=True))
        kx, pieces = shares[comm.rank], self._plan_along_x(x, shares)
        self.modes = (kx, *(range(transform.modes) for transform in transforms[-2::-1]))
        if len(axes) == 2:
            self._rest = _Lines(transforms[0], pieces, even)
        elif pencils:
            self._rest = _Pencils(lines, transforms[0], transforms[1], pieces, even)
            self.modes = (kx, even_share(transforms[1].modes, lines.parts[0], lines.place[0]), self.modes[2])
        else:
            slabs = [pieces[first : first + columns] for first in range(0, comm.size, columns)]
            own_transforms = ([Transform(axis, dtype, build, 1, cosine) for axis in axes[:2]] for _ in range(threads))
            self._rest = _Planes([_PlaneWorker(z, y, slabs, even) for z, y in own_transforms])

    def _plan_along_x(self, x: Transform, shares: dict[int, range]) -> list[Array]:
        """Returns what arrives from each rank that has a share of the modes, as [block, part, z, y, lane]."""
        comm = self._lines.comm
        rows = [(1, *map(len, box))[-3:-1] for box in self._lines.boxes()]

        def shape(blocks_of: int, rows_of: int) -> tuple[int, ...]:
            return -(-len(shares[blocks_of]) // x.lanes), x.parts, RowSweep.room(x, math.prod(rows[rows_of])), x.lanes

        sent = {rank: shape(rank, comm.rank) for rank in shares}
        self._exchange = Exchange(comm, sent, {rank: shape(comm.rank, rank) for rank in shares}, x.dtype)
        self._along_x = RowSweep(x, math.prod(rows[comm.rank]), self._exchange.outgoing)
        return [
            piece[:, :, : math.prod(rows[rank])].reshape(len(piece), x.parts, *rows[rank], x.lanes)
            for rank, piece in zip(shares, self._exchange.incoming, strict=True)
        ]

    def symbol(self, kernel: KernelParts) -> Array:
        symbol = aligned(self._rest.symbol_shape, self._dtype)
        dim = len(self.modes)
        for odd, entries in kernel.items():
            # Each offset but 0 stands for two.
            doubled = entries * (2**dim / self._gain / self._forward_gain)
            for axis, offsets in enumerate(self._lines.box):
                if 0 in offsets:
                    np.moveaxis(doubled, axis, 0)[:1] /= 2
            self._enter(doubled, UNWEIGHTED)
            self._rest.analyse([*map(int, odd), 0][: max(dim, 2)], symbol)
            if dim > 1:
                self._exchange.discard()
        return symbol

    def cosine_sums(self, kernel: Array) -> Array:
        other, sums = self._cosine_pipeline(), np.empty(box_shape(self.modes))
        symbol = aligned(other._rest.symbol_shape, sums.dtype)
        other._enter(kernel, UNWEIGHTED)
        other._rest.analyse((0, 0, 0), symbol)
        del other
        for in_lanes, in_order in _matching(symbol, sums):
            in_order[...] = in_lanes
        return sums

    def factor(self, eigenvalues: Array) -> Array:
        factor = aligned(self._rest.symbol_shape, self._dtype)
        for in_lanes, in_order in _matching(factor, eigenvalues):
            np.multiply(in_order, 1 / self._gain, out=in_lanes)
        return factor

    def apply(self, source: Array, target: Array, symbol: Array, weights: Weights = UNWEIGHTED) -> None:
        """Weights need more than one dimension."""
        self._enter(source, weights)
        self._rest.filter(symbol)
        if len(self.modes) == 1:
            target[...] = self._single_line[0, 0, 0, :, 0]
        else:
            self._exchange.backward()
            self._along_x.backward(source, target, weights)

    def _enter(self, source: Array, weights: Weights) -> None:
        if len(self.modes) == 1:
            self._single_line[0, 0, 0, :, 0] = source
        else:
            self._along_x.forward(source, weights)
            self._exchange.forward()


def _matching(symbol: Array, values: Array) -> Iterator[tuple[Array, Array]]:
    """Views of the same modes in a symbol, and in an array with x first. Each stays in cache while it is copied."""
    lanes = symbol.shape[-1]
    values = values.reshape(len(values) if values.ndim > 1 else 1, symbol.shape[1], symbol.shape[3])
    for block, first in enumerate(range(0, len(values), lanes)):
        in_order = values[first : first + lanes]
        for ky in even_slices(symbol.shape[1], max(1, COPIED_MODES // symbol.shape[3])):
            yield symbol[block, ky, 0, :, : len(in_order)].transpose(2, 0, 1), in_order[:, ky]
