"""How an array is cut into one box for each rank."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from .._arrays import Array

Box = tuple[range, ...]


def even_cuts(length: int, parts: int) -> tuple[int, ...]:
    size, larger = divmod(length, parts)
    return tuple(size * part + min(part, larger) for part in range(parts + 1))


def even_share(length: int, parts: int, part: int) -> range:
    return range(*even_cuts(length, parts)[part : part + 2])


def even_slices(length: int, longest: int) -> list[slice]:
    """The fewest slices no longer than `longest`, all of one length but perhaps the last."""
    size = -(-length // -(-length // longest)) if length else 1
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(len(axis) for axis in box)


def overlap(first: Box, second: Box) -> Box:
    return tuple(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))


def box_slices(box: Box, within: Box | None = None) -> tuple[slice, ...]:
    """Index `box` in an array that covers `within`, or else starts at the origin."""
    origin = [axis.start for axis in within] if within else [0] * len(box)
    return tuple(slice(axis.start - o, axis.start - o + len(axis)) for axis, o in zip(box, origin, strict=True))


def _factorisations(product: int, factors: int) -> Iterator[tuple[int, ...]]:
    if factors == 1:
        yield (product,)
        return
    for first in range(product, 0, -1):
        if product % first == 0:
            for rest in _factorisations(product // first, factors - 1):
                yield (first, *rest)


@dataclass(frozen=True)
class Layout:
    """A Cartesian partition, with ranks in C order as in a DMDA. Boxes may be empty."""

    comm: MPI.Intracomm
    cuts: tuple[tuple[int, ...], ...]

    @classmethod
    def balanced(cls, comm: MPI.Intracomm, shape: Sequence[int], whole: int | None = None) -> Layout:
        """Slabs while they balance well, then pencils. The axis `whole` is never cut.

        With no such axis, cuts that leave no rank empty come first, and the last axis is cut last.
        """
        if whole is not None and len(shape) == 1:
            raise ValueError("the only axis cannot stay whole")

        def cost(parts: tuple[int, ...]) -> tuple[bool, bool, float, int]:
            largest = math.prod(-(-length // count) for length, count in zip(shape, parts, strict=True))
            imbalance = max(1.25, largest * comm.size / math.prod(shape))
            some_empty = any(count > length for length, count in zip(shape, parts, strict=True))
            is_slab = parts[0] == comm.size and 4 * comm.size <= shape[0]
            return some_empty, whole is None and parts[-1] > 1, imbalance, 0 if is_slab else max(parts)

        choices = [p for p in _factorisations(comm.size, len(shape)) if whole is None or p[whole] == 1]
        return cls(comm, tuple(map(even_cuts, shape, min(choices, key=cost))))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis[-1] for axis in self.cuts)

    @property
    def parts(self) -> tuple[int, ...]:
        return tuple(len(axis) - 1 for axis in self.cuts)

    @property
    def place(self) -> tuple[int, ...]:
        """This rank's position in the process grid."""
        return tuple(int(index) for index in np.unravel_index(self.comm.rank, self.parts))

    @property
    def box(self) -> Box:
        return tuple(range(axis[i], axis[i + 1]) for axis, i in zip(self.cuts, self.place, strict=True))

    @property
    def local_shape(self) -> tuple[int, ...]:
        return box_shape(self.box)

    def boxes(self) -> Iterator[Box]:
        """Every rank's box, in rank order."""
        return itertools.product(*([range(*pair) for pair in itertools.pairwise(axis)] for axis in self.cuts))

    def with_whole_axis(self, axis: int) -> Layout:
        return self if self.parts[axis] == 1 else Layout.balanced(self.comm, self.shape, whole=axis)

    def resized(self, axis: int, length: int) -> Layout:
        """The same partition with another length along an axis that is whole."""
        cuts = list(self.cuts)
        cuts[axis] = (0, length)
        return Layout(self.comm, tuple(cuts))

    def numbering(self, indices: Sequence[Array]) -> Array:
        """Where nodes stand when the ranks' boxes are stored one after another, as in a Vec."""
        box_start, within, box_size = (np.array(value) for value in (0, 0, 1))
        for axis, (cuts, index) in enumerate(zip(map(np.array, self.cuts), indices, strict=True)):
            part = np.searchsorted(cuts, index, side="right") - 1
            start, length = cuts[part], cuts[part + 1] - cuts[part]
            box_start = box_start + box_size * start * math.prod(self.shape[axis + 1 :])
            within = within * length + (index - start)
            box_size = box_size * length
        return box_start + within
