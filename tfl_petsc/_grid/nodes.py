"""One rank's view of a grid: its nodes, their coordinates and their storage.

Arrays and per-axis tuples here are in storage order, [z, y, x]. Users' functions get x first.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from .._arrays import Array
from .._support.checks import require_finite
from .._support.collective import failing_together
from .._support.garbage import remember_communicator
from .._support.petsc import PETSc, release_dropped, same_ranks
from .._transforms.layout import Box, Layout, box_slices
from .dmda import create_dmda
from .functions import evaluated as evaluated

Plan = TypeVar("Plan")
PLANS_KEPT = 8


def widened(box: Box, by: int = 1) -> Box:
    return tuple(range(axis.start - by, axis.stop + by) for axis in box)


class WorkVec(PETSc.Vec):
    """A Vec that knows no DMDA, and so must not reach the user."""


class Nodes:
    """The interior nodes that this rank owns. `inside` marks those in the domain, if there is one."""

    def __init__(
        self, layout: Layout, bounds: Sequence[tuple[float, float]], spacing: Sequence[float], dm: PETSc.DMDA | None
    ) -> None:
        self.layout, self.comm = layout, layout.comm
        # Several ranks must make it together, and a user may well ask for it on one alone.
        if dm or self.comm.size > 1:
            self.dm = dm or create_dmda(layout)
        self.bounds, self.spacing = tuple(bounds), tuple(spacing)
        self.box, self.local_shape = layout.box, layout.local_shape
        # As users see it, x first.
        self.shape = layout.shape[::-1]
        self.sizes = (int(np.prod(self.local_shape)), int(np.prod(layout.shape)))
        self.inside: Array | None = None
        self.inside_with_halo: Array | None = None
        self.level_set: Callable[..., Any] | None = None
        # The user's `domain` if it is a function, be it a level set or a mask.
        self.domain_function: Callable[..., Any] | None = None
        self.domain_digest = 0
        self._plans: dict[Hashable, Any] = {}

    @cached_property
    def dm(self) -> PETSc.DMDA | None:
        """Made on demand, since it takes the time of several products and the memory of three Vecs."""
        return create_dmda(self.layout)

    def work_vec(self) -> PETSc.Vec:
        """As `new_vec`, but not worth making the DMDA for."""
        if "dm" in vars(self):
            return self.new_vec()
        release_dropped(self.comm)
        vec = WorkVec().createWithArray(np.zeros(self.sizes[0]), comm=self.comm)  # type: ignore[arg-type]
        remember_communicator(vec)
        return vec

    def new_vec(self) -> PETSc.Vec:
        release_dropped(self.comm)
        if self.dm:
            return self.dm.createGlobalVec()
        return PETSc.Vec().createMPI(self.sizes, comm=self.comm)  # type: ignore[arg-type]

    def read(self, vec: PETSc.Vec) -> Array:
        return vec.array_r.reshape(self.local_shape)

    def write(self, vec: PETSc.Vec) -> Array:
        return vec.array.reshape(self.local_shape)

    def positions(self, axis: int, indices: Any) -> Array:
        """Index -1 is the lower boundary; indices need not be whole."""
        return self.bounds[axis][0] + self.spacing[axis] * (np.asarray(indices) + 1.0)

    def mesh(self, indices: Sequence[Any] | None = None) -> tuple[Array, ...]:
        """Broadcasting coordinates, x first, of the owned nodes or of other indices by axis."""
        indices = self.box if indices is None else indices
        arrays = [np.arange(i.start, i.stop) if isinstance(i, range) else i for i in indices]
        return np.ix_(*[self.positions(axis, array) for axis, array in enumerate(arrays)][::-1])

    def sampled(
        self, name: str, function: Callable[..., Any], indices: Sequence[Any] | None = None, needed: Array | None = None
    ) -> Array:
        """Collective. The function on `mesh(indices)`, finite where `needed` and zero elsewhere."""
        with failing_together(self.comm):
            used = np.array(True) if needed is None else needed.T
            values = evaluated(name, function, self.mesh(indices), used, in_step=self.comm.size > 1).T
            require_finite(name, values, needed)
        return values if needed is None else np.where(needed, values, 0.0)

    def in_box(self, box: Box) -> Array:
        """Which nodes of `box` are interior nodes of the grid."""
        result = np.ones((), bool)
        for axis, length in zip(box, self.layout.shape, strict=True):
            index = np.arange(axis.start, axis.stop)
            result = np.logical_and.outer(result, (index >= 0) & (index < length))
        return result

    def in_domain(self, box: Box) -> Array:
        """Which nodes are unknowns, for a box at most one node away from the owned one."""
        if self.inside_with_halo is None:
            return self.in_box(box)
        return self.inside_with_halo[box_slices(box, widened(self.box))]

    def shared_plan(self, key: Hashable, build: Callable[[], Plan]) -> Plan:
        """Collective. Eviction goes by use, never by garbage collection, so all ranks build together."""
        self._plans[key] = self._plans.pop(key) if key in self._plans else build()
        if len(self._plans) > PLANS_KEPT:
            del self._plans[next(iter(self._plans))]
        return self._plans[key]


class GridBase:
    """A Grid as the package sees it. Its nodes are kept out of the public interface: see `nodes_of`."""

    _nodes: Nodes

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # A grid never changes, and its communicator and DMDA are for sharing.
        return self


def nodes_of(grid: GridBase) -> Nodes:
    return grid._nodes


def require_same_grid(grid: GridBase, other: GridBase, name: str) -> None:
    """Grids built separately will do, if their nodes, domain and partition are the same."""
    mine, theirs = ((n.bounds, n.spacing, n.layout.cuts, n.domain_digest) for n in (grid._nodes, other._nodes))
    if mine != theirs or not same_ranks(grid._nodes.comm, other._nodes.comm):
        raise ValueError(
            f"{name} is on a different grid: {other!r}, not {grid!r}. "
            "The nodes, the domain, the communicator and the partition must all agree."
        )
