"""A uniform grid on a box, distributed as a DMDA."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from .._arrays import Array
from .._support.checks import is_number, real_array, real_number, whole_number
from .._support.collective import failing_together, require_agreement
from .._support.garbage import release_within
from .._support.memory import require_memory
from .._support.petsc import PETSc, as_communicator, release_dropped, require_real_double
from .._support.recording import recordable
from .._transforms.layout import Layout, box_slices
from .dmda import checked_layout_of
from .domain import ROUNDING, coordinate_rounding, restrict_to_domain
from .exterior import ExteriorLike, as_exterior
from .field import Field, filled_outside
from .nodes import GridBase, Nodes
from .values import Value, values_on

Bounds = tuple[tuple[float, float], ...]
Domain = Callable[..., Any] | ArrayLike | None

# Those of the leanest solve: on one rank, and on several, which always have a DMDA and buffers to exchange.
BYTES_FOR_EACH_NODE = (80, 110)


class Grid(GridBase):
    """The interior nodes of a uniform grid on a box in 1, 2 or 3 dimensions. Collective.

    Args:
        bounds: (lower, upper) for each axis, x first.
        cells: the number of cells on the longest side. A shorter side takes the fewest cells of the
            same size that cover it. One number for each axis gives spacings that may differ.
        comm: an mpi4py or PETSc communicator; PETSc's world by default.
        domain: a level set, negative inside the domain, or a mask, True or 1 inside. Either is a
            function or an array of `shape`. The whole box by default.
    """

    def __init__(
        self,
        bounds: ArrayLike,
        cells: int | Sequence[int],
        comm: MPI.Intracomm | PETSc.Comm | None = None,
        domain: Domain = None,
    ) -> None:
        require_real_double()
        comm = as_communicator(comm)
        with failing_together(comm):
            box = _checked_bounds(bounds)
            shape, spacing = _divide(box, cells)
        require_agreement(comm, bounds=box, cells=shape, domain=domain is None)
        _require_room(comm, shape)
        release_dropped(comm)
        release_within(comm)
        layout = Layout.balanced(comm, shape[::-1])
        self._set_up(layout, box, spacing, None, domain)

    @classmethod
    def from_dmda(cls, da: PETSc.DMDA, bounds: ArrayLike, domain: Domain = None) -> Grid:
        """A grid on your own DMDA, in its partition. Its nodes are the interior nodes of `bounds`."""
        require_real_double()
        layout = checked_layout_of(da)
        with failing_together(layout.comm):
            box = _checked_bounds(bounds)
            if len(box) != len(layout.shape):
                raise ValueError(f"bounds has {len(box)} axes, but da has {len(layout.shape)}")
            _, spacing = _divide(box, [nodes + 1 for nodes in layout.shape[::-1]])
        require_agreement(layout.comm, bounds=box, domain=domain is None)
        _require_room(layout.comm, layout.shape[::-1])
        grid = cls.__new__(cls)
        grid._set_up(layout, box, spacing, da, domain)
        return grid

    def _set_up(
        self, layout: Layout, bounds: Bounds, spacing: Sequence[float], dm: PETSc.DMDA | None, domain: Domain
    ) -> None:
        self._nodes = Nodes(layout, bounds[::-1], spacing[::-1], dm)
        if domain is not None:
            restrict_to_domain(self._nodes, domain)

    def __repr__(self) -> str:
        domain = "" if self._nodes.inside is None else ", with a domain"
        return f"<Grid of {' x '.join(map(str, self.shape))} nodes in {list(self.bounds)}{domain}>"

    @property
    def dim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def bounds(self) -> Bounds:
        """(lower, upper) by axis, x first."""
        return self._nodes.bounds[::-1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of interior nodes by axis, x first."""
        return self._nodes.layout.shape[::-1]

    @property
    def spacing(self) -> tuple[float, ...]:
        """The distance between nodes by axis, x first."""
        return self._nodes.spacing[::-1]

    @property
    def axes(self) -> tuple[Array, ...]:
        """The 1D coordinates of the interior nodes by axis, x first."""
        return tuple(axis.ravel() for axis in self._nodes.mesh([range(n) for n in self._nodes.layout.shape]))

    @property
    def owned(self) -> tuple[slice, ...]:
        """This rank's part of an array of `shape`."""
        return box_slices(self._nodes.box)[::-1]

    @property
    def comm(self) -> MPI.Intracomm:
        """The mpi4py communicator."""
        return self._nodes.comm

    @property
    def dm(self) -> PETSc.DMDA:
        """The DMDA of the interior nodes. A grid too small to give each rank a node has none."""
        if self._nodes.dm is None:
            raise ValueError(
                f"a DMDA cannot spread {self.shape} nodes over {self.comm.size} ranks, so this grid has no dm; "
                "everything else works on it"
            )
        return self._nodes.dm

    @recordable
    def field(self, value: Value, exterior: ExteriorLike = 0.0) -> Field:
        """A new Field. Collective.

        Args:
            value: a number, a broadcasting f(x[, y[, z]]), a Field, a Vec or an array of `shape`.
                It is copied.
            exterior: the value outside the domain: a number, a function or an `Exterior`.
        """
        with failing_together(self.comm):
            data = as_exterior(exterior)
        require_agreement(self.comm, exterior=data if is_number(data) else "a function")
        values = values_on(self, "value", value)
        vec = self._nodes.work_vec()
        self._nodes.write(vec)[...] = values
        return filled_outside(Field(self, vec, data))


def _checked_bounds(bounds: ArrayLike) -> Bounds:
    array = real_array("bounds", bounds)
    pairs = np.atleast_2d(array)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not 1 <= len(pairs) <= 3:
        raise ValueError(f"bounds must be a (lower, upper) pair for each of 1, 2 or 3 axes, got {bounds!r}")
    box = tuple((real_number("bounds", lower), real_number("bounds", upper)) for lower, upper in pairs)
    if not all(0 < upper - lower < math.inf for lower, upper in box):
        raise ValueError(f"bounds must have lower < upper on every axis, got {list(box)}")
    return box


def _divide(bounds: Bounds, cells: Any) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The number of interior nodes and the spacing, by axis."""
    sides = [upper - lower for lower, upper in bounds]
    if np.ndim(cells):
        if len(cells) != len(sides):
            raise ValueError(f"cells must be one number, or one for each of the {len(sides)} axes, got {cells!r}")
        counts = [whole_number("cells", count, 2) for count in cells]
        spacing = [side / count for side, count in zip(sides, counts, strict=True)]
        common, slack = spacing[sides.index(max(sides))], coordinate_rounding(bounds, min(spacing))
        if all(abs(n * common - side) <= ROUNDING * side + slack for n, side in zip(counts, sides, strict=True)):
            spacing = [common] * len(sides)
    else:
        spacing = [max(sides) / whole_number("cells", cells, 2)] * len(sides)
        slack = coordinate_rounding(bounds, spacing[0])
        covering = [math.ceil((side - slack) / spacing[0] * (1 - ROUNDING)) for side in sides]
        counts = [int(cells) if side == max(sides) else count for side, count in zip(sides, covering, strict=True)]
        if min(counts) < 2:
            raise ValueError(
                f"cells={cells} leaves no interior node on the side of length {min(sides):g}: use more cells"
            )
    return tuple(count - 1 for count in counts), tuple(spacing)


def _require_room(comm: MPI.Intracomm, shape: Sequence[int]) -> None:
    unknowns, index = math.prod(shape), np.iinfo(PETSc.IntType)
    if unknowns > index.max:
        raise ValueError(
            f"cells gives {unknowns} unknowns, too large for this PETSc's {index.bits}-bit index type. "
            "Use fewer cells, or a PETSc configured with --with-64-bit-indices."
        )
    what = f"cells gives {unknowns} unknowns. A grid that large"
    require_memory(comm, BYTES_FOR_EACH_NODE[comm.size > 1] * unknowns, what, "Use fewer cells, or more nodes.")
