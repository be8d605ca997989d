"""The diagonal entry of the nodes outside a domain, which are coupled to nothing."""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array
from .._grid.domain import scrambled_numbers
from .._grid.nodes import Nodes

SAMPLE_SIZE = 1024
# A diagonal below this fraction of its row would make the matrix look singular.
LEAST_DIAGONAL = 1e-8


def outside_diagonal(nodes: Nodes, diagonal: Array | float, row_sizes: Array | float, bound: float) -> float:
    """Collective. The median of the unknowns' diagonal entries.

    A diagonal entry is a Rayleigh quotient, so it lies within the spectrum, and stays there under any
    shift or scaling. The median keeps clear of both ends when a penalty or the correction adds outliers.
    """
    assert nodes.inside is not None
    if np.ndim(diagonal) or np.ndim(row_sizes):
        numbers = scrambled_numbers(nodes, nodes.inside)
        chosen = numbers % np.uint64(1 + nodes.comm.allreduce(len(numbers)) // SAMPLE_SIZE) == 0
        own = [np.broadcast_to(values, nodes.local_shape)[nodes.inside][chosen] for values in (diagonal, row_sizes)]
        diagonal, row_sizes = np.median(np.hstack(nodes.comm.allgather(np.array(own))), axis=1)
    least = LEAST_DIAGONAL * (float(row_sizes) or bound)
    return math.copysign(max(abs(float(diagonal)), least), float(diagonal) + 0.0)
