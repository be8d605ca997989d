"""A function on a grid."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._output.plot import drawn
from .._support.checks import is_number, real_number
from .._support.memory import require_memory
from .._transforms.layout import box_shape, box_slices
from .exterior import Exterior, ExteriorData, exterior_values
from .nodes import nodes_of, require_same_grid
from .picture import picture_of
from .pointwise import combined

if TYPE_CHECKING:
    from .grid import Grid


class Field:
    """Values at the interior nodes of a grid, and the exterior data around them.

    Make one with `Grid.field`. Fields add, subtract and scale, their exterior data included.

    Attributes:
        grid: the grid.
        vec: the PETSc Vec, on `grid.dm`.
        exterior: a number or an `Exterior`. Nodes outside the domain hold its values.
    """

    __array_ufunc__ = None

    def __init__(self, grid: Grid, vec: Any, exterior: ExteriorData = 0.0) -> None:
        self.grid, self.vec, self.exterior = grid, vec, exterior

    def __repr__(self) -> str:
        return f"Field({self.grid!r}, exterior={self.exterior!r})"

    @property
    def local(self) -> Array:
        """A writable view of this rank's values, indexed [i, j, k]; see `Grid.owned`."""
        return nodes_of(self.grid).write(self.vec).T

    def gather(self) -> Array:
        """The whole array, indexed [i, j, k], on every rank. Collective."""
        nodes = nodes_of(self.grid)
        require_memory(nodes.comm, 16 * nodes.sizes[1] * nodes.comm.size, "gather()", "Use the local attribute.")
        whole = np.empty(self.grid.shape)
        for rank, box in enumerate(nodes.layout.boxes()):
            block = nodes.read(self.vec).copy() if rank == nodes.comm.rank else np.empty(box_shape(box))
            nodes.comm.Bcast(block, rank)
            whole.T[box_slices(box)] = block
        return whole

    def norm(self, kind: float | str = 2) -> float:
        """The L^p norm over the domain, weighted by the cell volume. Collective.

        `kind` is p >= 1, or infinity, "inf" or "max" for the largest magnitude.
        """
        power = (
            math.inf if kind in ("inf", "max", math.inf) else real_number("kind", kind, "at least 1", lambda p: p >= 1)
        )
        magnitudes = np.abs(self._values_in_domain())
        largest = float(np.max(self.grid.comm.allgather(magnitudes.max(initial=0))))
        if power == math.inf or not 0 < largest < math.inf:
            return largest
        total = self.grid.comm.allreduce(float(np.sum((magnitudes / largest) ** power)), MPI.SUM)
        return float(largest * (math.prod(self.grid.spacing) * total) ** (1 / power))

    def integral(self) -> float:
        """The sum over the domain, times the cell volume. Collective."""
        return math.prod(self.grid.spacing) * self.grid.comm.allreduce(float(self._values_in_domain().sum()))

    def copy(self) -> Field:
        """A field with the same values in a Vec of its own. Collective."""
        return self * 1.0

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        title: str | None = None,
        limits: tuple[float, float] | None = None,
    ) -> Any:
        """Draw a curve, an image, or in 3D three slices; save it if `path` is given. Collective.

        `limits` fixes the range of values shown. Returns the Matplotlib figure on rank 0, and None on the others.
        """
        nodes = nodes_of(self.grid)
        picture = picture_of(nodes, nodes.read(self.vec), title, limits)
        return drawn(nodes.comm, picture, None if path is None else Path(path))

    def __add__(self, other: Field | float) -> Field:
        return self._combination(1, other, 1)

    __radd__ = __add__

    def __sub__(self, other: Field | float) -> Field:
        return self._combination(1, other, -1)

    def __rsub__(self, other: float) -> Field:
        return self._combination(-1, other, 1)

    def __mul__(self, factor: float) -> Field:
        return self._combination(real_number("the factor", factor), 0, 0) if is_number(factor) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Field:
        return self * (1 / real_number("the divisor", divisor, "finite and not zero", bool))

    def __neg__(self) -> Field:
        return self * -1

    def _combination(self, weight: float, other: Field | float, other_weight: float) -> Field:
        nodes = nodes_of(self.grid)
        if isinstance(other, Field):
            require_same_grid(self.grid, other.grid, "the second field")
            values, exterior = nodes.read(other.vec), other.exterior
        elif is_number(other):
            exterior = real_number("the number", other)
            values = np.array(exterior)
        else:
            return NotImplemented
        result = Field(self.grid, nodes.new_vec(), combined(self.exterior, exterior, (weight, other_weight)))
        nodes.write(result.vec)[...] = weight * nodes.read(self.vec) + other_weight * values
        return result

    def _values_in_domain(self) -> Array:
        nodes = nodes_of(self.grid)
        return nodes.read(self.vec) if nodes.inside is None else nodes.read(self.vec)[nodes.inside]


def filled_outside(field: Field) -> Field:
    """Collective. Give the nodes outside the domain their exterior values."""
    nodes, exterior = nodes_of(field.grid), field.exterior
    if nodes.inside is not None:
        outside = ~nodes.inside
        values = exterior_values(nodes, exterior, nodes.box, outside) if isinstance(exterior, Exterior) else exterior
        np.copyto(nodes.write(field.vec), values, where=outside)
    return field
