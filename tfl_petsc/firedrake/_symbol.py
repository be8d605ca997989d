"""What an operator's nonlocal terms multiply a wave by, read off their entries."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._grid.nodes import Nodes
from .._operators.assembly import Assembly


def second_difference(wavenumbers: Array, spacing: float) -> Array:
    return (2 / spacing * np.sin(wavenumbers * spacing / 2)) ** 2


def lowest_wavenumber(nodes: Nodes) -> float:
    """That of the box's first mode. No domain inside it has a lower one."""
    return float(np.pi * np.linalg.norm([1 / (upper - lower) for lower, upper in nodes.bounds]))


def symbol_of(assembly: Assembly, wavenumbers: Array) -> Array:
    """Collective. Along the axis of most nodes, with the mean row weights. Waves must not pass pi / spacing."""
    nodes = assembly.nodes
    axis = symbol_axis(nodes)
    offsets = [np.arange(own.start, own.stop) for own in nodes.box]
    sums = assembly.entries(nodes.box)
    for other in reversed(range(len(offsets))):
        if other != axis:
            sums = np.tensordot(sums, np.where(offsets[other], 2.0, 1.0), axes=(other, 0))
    waves = np.cos(np.outer(wavenumbers * nodes.spacing[axis], offsets[axis]))
    return nodes.comm.allreduce(waves @ (sums * np.where(offsets[axis], 2.0, 1.0)))


def symbol_axis(nodes: Nodes) -> int:
    return int(np.argmax(nodes.layout.shape))


def mean_over_domain(nodes: Nodes, values: Array | float) -> float:
    """Collective."""
    if not np.ndim(values):
        return float(values)
    chosen = np.asarray(values)[nodes.in_domain(nodes.box)]
    total, count = nodes.comm.allreduce(np.array([chosen.sum(), chosen.size]))
    return float(total / count)


def relative_to_mean(nodes: Nodes, values: Array | float) -> Array | float:
    """Collective. 1 for a number, and where the mean is zero."""
    mean = mean_over_domain(nodes, values)
    return values / mean if np.ndim(values) and mean else 1.0
