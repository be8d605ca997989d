"""The warning about central differences for advection, where the mesh is too coarse for them."""

from __future__ import annotations

from weakref import WeakKeyDictionary, WeakSet

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._grid.nodes import Nodes, widened
from .._operators.assembly import Assembly
from .._operators.sparse import shifted, unit_offset
from .._support.warning import warn
from .._transforms.layout import box_slices
from .._transforms.redistribution import redistributed

# A zigzag counts if its amplitude is this fraction of the solution's range. Its second differences are 4 times that.
VISIBLE_ZIGZAG = 0.01
REMEDY = "Pass upwind=True to Advection, add Diffusion, or, with Diffusion or alpha > 1, refine the grid."

_exposed: WeakKeyDictionary[Assembly, Array | None] = WeakKeyDictionary()
_warned: WeakSet[Assembly] = WeakSet()


def exposed_nodes(assembly: Assembly) -> Array | None:
    """Collective. Where the cell Peclet number is above 1: a neighbour's entry has the diagonal's sign."""
    if assembly.symmetric or assembly.coupling is None:
        return None
    if assembly not in _exposed:
        nodes, dim = assembly.nodes, len(assembly.nodes.box)
        nearest = assembly.entries((range(2),) * dim)
        damping = min(abs(nearest[unit_offset(dim, axis, 1)]) for axis in range(dim))
        starts, columns, values = assembly.coupling.getValuesCSR()
        rows = np.repeat(np.arange(nodes.sizes[0]), np.diff(starts))
        signs = np.where(assembly.diagonal().ravel() < 0, -1, 1)[rows]
        wrong = (signs * values > damping) & (columns != rows + assembly.coupling.getOwnershipRange()[0])
        exposed = np.bincount(rows[wrong], minlength=nodes.sizes[0]).reshape(nodes.local_shape) > 0
        _exposed[assembly] = exposed if nodes.comm.allreduce(bool(exposed.any()), MPI.LOR) else None
    return _exposed[assembly]


def warn_of_oscillation(assembly: Assembly, solution: Array) -> None:
    """Collective. Once for each operator, if this rank's `solution`, or another's, zigzags at exposed nodes.

    A high Peclet number alone is no fault: a solution without layers is still second order.
    """
    exposed = None if assembly in _warned else exposed_nodes(assembly)
    if exposed is not None and _zigzags(assembly.nodes, solution, exposed):
        _warned.add(assembly)
        warn(
            "the solution oscillates from node to node, and may be far off: advection outweighs the other terms "
            f"on the scale of a cell, which its central differences cannot resolve. {REMEDY}"
        )


def _zigzags(nodes: Nodes, values: Array, where: Array) -> bool:
    """Whether three second differences in a row alternate in sign. A kink or a step gives at most two."""
    inside, dim = nodes.in_domain(nodes.box), len(nodes.box)
    ends = np.array([np.max(values[inside], initial=-np.inf), -np.min(values[inside], initial=np.inf)])
    nodes.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    # A constant solution has only rounding for a range.
    visible = max(VISIBLE_ZIGZAG * ends.sum(), 1e-8 * np.abs(ends).max())
    halo = widened(nodes.box, 2)
    around, known = (redistributed(nodes.comm, np.array(part, float), nodes.box, halo) for part in (values, inside))
    around[known == 0] = np.nan
    found = False
    for axis in range(dim):
        line = [around[box_slices(shifted(nodes.box, unit_offset(dim, axis, step)), halo)] for step in range(-2, 3)]
        with np.errstate(invalid="ignore", over="ignore"):
            before, middle, after = (line[i] - 2 * line[i + 1] + line[i + 2] for i in range(3))
            sizes = np.sign(middle) * np.array([-before, middle, -after])
            # One that decays from a wall counts by its geometric mean.
            zigzag = (sizes.min(axis=0) > visible) & (np.cbrt(sizes).prod(axis=0) > 4 * visible)
        found |= bool((where & zigzag).any())
    return bool(nodes.comm.allreduce(found, MPI.LOR))
