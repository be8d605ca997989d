"""A Field as the package sees it, and the one way in which fields are combined node by node."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from .._arrays import Array
from .._support.checks import real_array
from .._support.memory import require_memory
from .._transforms.layout import box_shape, box_slices
from .exterior import ExteriorData
from .nodes import GridBase, Nodes, nodes_of, require_same_grid
from .pointwise import applied


class FieldBase:
    """Values at the nodes, and exterior data. Field adds what users call."""

    grid: GridBase
    exterior: ExteriorData
    # Whether it came from a comparison.
    _is_mask = False

    @property
    def local(self) -> Array:
        """A writable view of this rank's values, x first."""
        raise NotImplementedError

    def _stored(self) -> Array:
        raise NotImplementedError

    def _sibling(self, values: Array, exterior: ExteriorData) -> FieldBase:
        """A new field on this grid; a mask if the values are booleans."""
        raise NotImplementedError


def stored(field: FieldBase) -> Array:
    """This rank's values in storage order, to be read."""
    return field._stored()


def blank_like(field: FieldBase) -> FieldBase:
    return field._sibling(np.zeros(()), 0.0)


def is_mask(value: object) -> bool:
    return isinstance(value, FieldBase) and value._is_mask


def gathered(nodes: Nodes, own: Array) -> Array:
    """Collective. The whole array, x first, from each rank's part in storage order."""
    require_memory(nodes.comm, 16 * nodes.sizes[1] * nodes.comm.size, "gather()", "Use the local attribute.")
    whole = np.empty(nodes.shape, own.dtype)
    for rank, box in enumerate(nodes.layout.boxes()):
        block = np.array(own, order="C") if rank == nodes.comm.rank else np.empty(box_shape(box), own.dtype)
        nodes.comm.Bcast(block.reshape(-1).view(np.uint8), rank)
        whole.T[box_slices(box)] = block
    return whole


def as_array(field: FieldBase) -> Array:
    """Collective. The whole array; of booleans for a mask, unless other values were written to it."""
    whole = gathered(nodes_of(field.grid), stored(field))
    return whole.astype(bool) if is_mask(field) and ((whole == 0) | (whole == 1)).all() else whole


def is_operand(value: object) -> bool:
    return isinstance(value, FieldBase | numbers.Number | np.ndarray | np.generic | list | tuple)


def operand_on(grid: GridBase, value: Any) -> tuple[Any, ExteriorData]:
    """This rank's values and the exterior data. A number holds everywhere; an array is zero outside the domain."""
    nodes = nodes_of(grid)
    if isinstance(value, FieldBase):
        require_same_grid(grid, value.grid, "the second field")
        return stored(value), value.exterior
    array = real_array("an operand of a Field", float(value) if isinstance(value, Fraction) else value)
    if array.ndim == 0:
        return array.item(), array.item()
    try:
        own = np.broadcast_to(array, nodes.shape).T[box_slices(nodes.box)]
    except ValueError:
        raise ValueError(
            f"a Field of shape {nodes.shape} cannot be combined with an array of shape {array.shape}. "
            "With one rank's values, use field.local; with coordinates, field.at"
        ) from None
    return (own if nodes.inside is None else np.where(nodes.inside, own, 0)), 0.0


def pointwise(operation: Callable[..., Any], operands: Sequence[Any], out: FieldBase | None = None) -> Any:
    """Collective, but for a mask. A field of `operation` on the operands' values and on their exterior data."""
    first = next(operand for operand in (*operands, out) if isinstance(operand, FieldBase))
    values, exteriors = zip(*(operand_on(first.grid, operand) for operand in operands), strict=True)
    # NaN outside the domain is harmless, and inside it is refused on use. A warning would come on some ranks only.
    with np.errstate(all="ignore"):
        result = real_array("the values of a Field", operation(*values))
    try:
        exterior = applied(operation, exteriors)
    except ValueError:
        if result.dtype != bool:
            raise
        # Fields can be compared even if their exterior data cannot.
        exterior = math.nan
    if out is None:
        return first._sibling(result, exterior)
    require_same_grid(first.grid, out.grid, "out")
    out.local.T[...], out.exterior = result, exterior
    return out
