"""The grid's nodes together with its boundary nodes, and moving values to and from any list of them.

Indices have one row for each axis, in storage order, and run from -1 on the lower boundary to n on
the upper one. Points have one row for each axis, x first. A node is free if it is an unknown, and
fixed if it is on the boundary or outside the domain.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._grid.exterior import Exterior, ExteriorData, values_at_points
from .._grid.field import Field
from .._grid.nodes import Nodes
from .._support.checks import require_finite
from .._support.collective import failing_together
from .._support.petsc import PETSc

# In cells: a point this close to a node is that node.
COINCIDENT = 1e-9
# Relative to a function's largest value: fixed nodes this close together hold the same value.
SAME_VALUE = 1e-9


def lattice_shape(nodes: Nodes) -> tuple[int, ...]:
    return tuple(length + 2 for length in nodes.layout.shape)


def lattice_size(nodes: Nodes) -> int:
    return math.prod(lattice_shape(nodes))


def points_at(nodes: Nodes, indices: Array) -> Array:
    return np.array([nodes.positions(axis, index) for axis, index in enumerate(indices)][::-1])


def indices_at(nodes: Nodes, points: Array) -> Array:
    """Fractional between nodes, and whole where a point is a node up to rounding."""
    rows = []
    for x, (lower, upper), h in zip(points[::-1], nodes.bounds, nodes.spacing, strict=True):
        index = (x - lower) / h - 1
        slack = COINCIDENT + 8 * np.spacing(max(abs(lower), abs(upper))) / h
        rows.append(np.where(np.abs(index - np.rint(index)) <= slack, np.rint(index), index))
    return np.array(rows)


def within(nodes: Nodes, indices: Array, margin: int = 0) -> Array:
    """Which indices are among the interior nodes, or at most `margin` beyond them."""
    last = np.array(nodes.layout.shape)[:, None] - 1
    return ((indices >= -margin) & (indices <= last + margin)).all(axis=0)


def exterior_values(nodes: Nodes, exterior: ExteriorData, points: Array) -> Array | float:
    """Collective."""
    if not isinstance(exterior, Exterior):
        return exterior
    with failing_together(nodes.comm):
        values = values_at_points(nodes, exterior, points)
        require_finite("exterior", values)
    return values


def extremes(comm: MPI.Intracomm, values: Array) -> tuple[float, float]:
    """Collective. The least and the greatest over all ranks: NaN if any is, and (inf, -inf) of none."""
    pairs = np.array(comm.allgather((values.min(initial=np.inf), values.max(initial=-np.inf))))
    return float(pairs[:, 0].min()), float(pairs[:, 1].max())


def rounding_of(comm: MPI.Intracomm, values: Array) -> float:
    """Collective. How far apart two of a function's values may be and still count as equal."""
    least, greatest = extremes(comm, values)
    return SAME_VALUE * max(-least, greatest, 0.0)


def common_value(comm: MPI.Intracomm, some: Array, values: Array) -> float:
    """Collective. The value that `some` of a function's `values` all have, up to its rounding; or else zero."""
    least, greatest = extremes(comm, some)
    if least == greatest and np.isfinite(least):
        return least
    rounding = rounding_of(comm, values)
    constant = 0 <= greatest - least <= rounding < min(abs(least), abs(greatest))
    return (least + greatest) / 2 if constant else 0.0


class Selection:
    """Each rank's own list of nodes, whoever owns them. Creating and using one is collective."""

    def __init__(self, nodes: Nodes, indices: Array) -> None:
        self.nodes, self.size = nodes, indices.shape[1]
        interior = within(nodes, indices)
        self.boundary = np.flatnonzero(~interior)
        self.boundary_points = points_at(nodes, indices[:, self.boundary])
        numbers = nodes.layout.numbering(list(indices[:, interior].astype(np.int64)))
        sources, targets = (
            PETSc.IS().createGeneral(array.astype(PETSc.IntType), comm=PETSc.COMM_SELF)  # type: ignore[arg-type]
            for array in (numbers, np.flatnonzero(interior))
        )
        self._scatter = PETSc.Scatter().create(nodes.new_vec(), sources, _wrapped(np.empty(self.size)), targets)

    def pull(self, vec: PETSc.Vec, out: Array | None = None) -> Array:
        """The Vec's values at the nodes. Boundary nodes keep what `out` has, or else get zero."""
        out = np.zeros(self.size) if out is None else out
        self._scatter.scatter(vec, _wrapped(out))
        return out

    def push(self, values: Array, vec: PETSc.Vec, add: bool = False) -> None:
        """The transpose of `pull`."""
        mode = PETSc.InsertMode.ADD_VALUES if add else PETSc.InsertMode.INSERT_VALUES
        self._scatter.scatter(_wrapped(values), vec, mode, PETSc.ScatterMode.REVERSE)

    def flags(self, mask: Array) -> Array:
        """A mask of the grid's owned nodes, at the selected ones. It is false on the boundary."""
        vec = self.nodes.new_vec()
        self.nodes.write(vec)[...] = mask
        return self.pull(vec) > 0

    @cached_property
    def fixed(self) -> Array:
        """Where the fixed nodes stand in the list."""
        return self.boundary if self.nodes.inside is None else np.flatnonzero(~self.flags(self.nodes.inside))

    def values_of(self, field: Field, out: Array | None = None) -> Array:
        out = self.pull(field.vec, out)
        out[self.boundary] = exterior_values(self.nodes, field.exterior, self.boundary_points)
        return out


def _wrapped(array: Array) -> PETSc.Vec:
    """A Vec on the array's memory."""
    return PETSc.Vec().createWithArray(array, comm=PETSc.COMM_SELF)  # type: ignore[arg-type]
