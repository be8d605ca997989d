"""One pass over all the lines of an array along its last axis, tile by tile."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..._arrays import Array
from ..axis import Axis
from ..layout import even_slices
from ..threads import share_out
from .lines import FourierLines, SineLines, lines_for

# The bytes of one tile's spectrum. A tile that is transposed needs enough lines to fill cache lines.
TILE_BYTES = 2**18
TRANSPOSED_RUN_BYTES = 256

Pieces = Sequence[tuple[slice, Array]]
Lines = FourierLines | SineLines
Tiles = Iterable[tuple[slice, slice]]


class Sweep:
    """Transforms arrays indexed [outer, inner, node], which have `lines` = (outer, inner) lines."""

    def __init__(
        self, axis: Axis, lines: tuple[int, int], dtype: np.dtype[Any], threads: int, transposes: bool
    ) -> None:
        itemsize = axis.spectral_dtype(dtype).itemsize
        line_bytes = axis.modes(dtype) * itemsize * (2 if axis.sine else 1)
        count = max(TILE_BYTES // line_bytes, TRANSPOSED_RUN_BYTES // itemsize if transposes else 1)
        self.tiles = list(
            itertools.product(even_slices(lines[0], max(1, count // max(1, lines[1]))), even_slices(lines[1], count))
        )
        shape = (self.tiles[0][0].stop, self.tiles[0][1].stop) if self.tiles else (1, 1)
        self.workers = [lines_for(axis, shape, dtype) for _ in range(max(1, min(threads, len(self.tiles))))]

    def forward(self, source: Array, pieces: Pieces) -> None:
        """Write each range of modes to its piece, which is indexed [mode, outer, inner]."""

        def work(lines: Lines, tiles: Tiles) -> None:
            moves = [(lines.spectrum[..., modes], piece.transpose(1, 2, 0)) for modes, piece in pieces]
            for index in tiles:
                tile = source[index]
                lines.forward(tile)
                for spectrum, piece in moves:
                    piece[index] = spectrum[: tile.shape[0], : tile.shape[1]]

        self._run(work)

    def backward(self, pieces: Pieces, target: Array) -> None:
        def work(lines: Lines, tiles: Tiles) -> None:
            moves = [(lines.coefficients[..., modes], piece.transpose(1, 2, 0)) for modes, piece in pieces]
            for index in tiles:
                tile = target[index]
                for coefficients, piece in moves:
                    coefficients[: tile.shape[0], : tile.shape[1]] = piece[index]
                lines.backward(tile)

        self._run(work)

    def filter(self, source: Array, target: Array, factor: Array, rows: Array | None) -> None:
        """Transform, multiply and transform back. `rows` maps the inner index to the factor's."""

        def work(lines: Lines, tiles: Tiles) -> None:
            for index in tiles:
                lines.forward(source[index])
                lines.multiply(factor[index] if rows is None else factor[index[0], rows[index[1]]])
                lines.backward(target[index])

        self._run(work)

    def _run(self, work: Callable[[Lines, Tiles], None]) -> None:
        share_out(work, self.workers, self.tiles)
        for lines in self.workers:
            for fft in lines.ffts:
                fft.tune_when_worthwhile(len(self.tiles))
