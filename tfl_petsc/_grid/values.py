"""Reading what users give as values on a grid: numbers, functions, Fields, Vecs and arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import Array
from .._support.checks import real_array, require_finite
from .._support.collective import failing_together
from .._support.petsc import PETSc, same_ranks
from .._transforms.layout import box_slices
from .dmda import require_partition
from .nodal import FieldBase, stored
from .nodes import GridBase, nodes_of, require_same_grid

# A number, a function of the coordinates, a Field, a Vec or an array.
Value = Any


def values_on(grid: GridBase, name: str, value: Value) -> Array:
    """Collective. This rank's values in storage order, zero outside the domain. May be a view."""
    nodes = nodes_of(grid)
    if callable(value):
        return nodes.sampled(name, value, needed=nodes.inside)
    with failing_together(nodes.comm):
        values = _given_values(grid, name, value)
        require_finite(name, values, nodes.inside)
    return values if nodes.inside is None else np.where(nodes.inside, values, 0.0)


def _given_values(grid: GridBase, name: str, value: Value) -> Array:
    nodes = nodes_of(grid)
    if isinstance(value, FieldBase):
        require_same_grid(grid, value.grid, name)
        return stored(value)
    if isinstance(value, PETSc.Vec):
        if value.getSizes() != nodes.sizes or not same_ranks(value.getComm().tompi4py(), nodes.comm):
            raise ValueError(
                f"{name} is a Vec of (local, global) sizes {value.getSizes()} on {value.getComm().size} rank(s), "
                f"but the grid needs {nodes.sizes} on its own {nodes.comm.size}"
            )
        require_partition(name, value, nodes.layout)
        return nodes.read(value)
    array = real_array(name, value)
    if array.ndim == 0:
        return np.broadcast_to(array, nodes.local_shape)
    if array.shape != nodes.shape:
        hint = ""
        if array.shape == tuple(length + 2 for length in nodes.shape):
            hint = f". It seems to include the boundary nodes: pass array[{', '.join(['1:-1'] * len(nodes.box))}]"
        raise ValueError(f"{name} has shape {array.shape}, but the grid has shape {nodes.shape}{hint}")
    if nodes.inside is None:
        require_finite(name, array)
    return array.T[box_slices(nodes.box)]
