"""Convolutions on the grid, and sums of them that share their row weights and so cost one product."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._grid.nodes import Nodes
from .._stencils.kernel import Kernel, Stencil, off_diagonal
from .._transforms.layout import Box, box_shape
from .._transforms.toeplitz import ToeplitzPlan, embedding_periods

# In diagonals: 2 bounds the symbol of the paper's scheme, and the higher orders reach 2.3.
SYMBOL_BOUND = 2.5


def toeplitz_plan(nodes: Nodes, reach: tuple[float, ...]) -> ToeplitzPlan:
    periods = embedding_periods(nodes.layout.shape, reach)
    return nodes.shared_plan(("toeplitz", periods), lambda: ToeplitzPlan(nodes.layout, periods))


class Convolution:
    """The Toeplitz matrix of a stencil. Over the whole lattice it is positive, and takes constants to zero."""

    def __init__(self, nodes: Nodes, kernel: Kernel, stencil: Stencil) -> None:
        self.nodes, self.kernel, self.stencil = nodes, kernel, stencil
        # Its boundary correction where it makes the layer alone, kept for every sum that needs it.
        self.layer: Array | None = None
        self.own_entries: Array | None = None

    def entries(self, offsets: Box) -> Array:
        if offsets != self.nodes.box:
            return self.stencil.entries(offsets)
        if self.own_entries is None:
            self.own_entries = self.stencil.entries(offsets)
        return self.own_entries

    def couplings(self, offsets: Box) -> Array:
        """Minus the entries, without the diagonal."""
        return -off_diagonal(self.stencil.entries(offsets), offsets)

    @cached_property
    def diagonal(self) -> float:
        return float(self.stencil.entries([range(1)] * self.kernel.dim).item())

    @cached_property
    def product(self) -> tuple[ToeplitzPlan, Array]:
        """Collective. The plan and the symbol, shared by every matrix that has only this convolution."""
        plan = toeplitz_plan(self.nodes, self.stencil.reach)
        return plan, plan.symbol(self.entries)


class ConvolutionSum:
    """Collective. diag(rows) times a weighted sum of convolutions; `rows` is None where all are 1.

    The product is `factor` times what `plan` makes with `symbol`, and leaves the row weights to the caller.
    """

    def __init__(self, nodes: Nodes, rows: Array | None, convolutions: Sequence[tuple[float, Convolution]]) -> None:
        self.convolutions = convolutions
        self.rows = rows if rows is None or nodes.inside is None else np.where(nodes.inside, rows, 0.0)
        self.diagonal = sum(weight * part.diagonal for weight, part in convolutions)
        self.bound = sum(abs(weight) * SYMBOL_BOUND * part.diagonal for weight, part in convolutions)
        self.mean_row = 1.0
        if self.rows is not None:
            total, count = nodes.comm.allreduce(np.array([self.rows.sum(), nodes.in_domain(nodes.box).sum()]))
            self.mean_row = float(total / count)
            self.bound *= nodes.comm.allreduce(float(np.abs(self.rows).max(initial=0)), MPI.MAX)
        if len(convolutions) == 1:
            ((self.factor, only),) = convolutions
            self.plan, self.symbol = only.product
        else:
            self.plan = toeplitz_plan(nodes, tuple(np.max([part.stencil.reach for _, part in convolutions], axis=0)))
            self.factor, self.symbol = 1.0, self.plan.symbol(self.entries)

    def entries(self, offsets: Box) -> Array:
        if len(self.convolutions) == 1 and self.convolutions[0][0] == 1:
            return self.convolutions[0][1].entries(offsets)
        return sum((w * part.entries(offsets) for w, part in self.convolutions), np.zeros(box_shape(offsets)))

    def weighted(self, values: Array | float) -> Array | float:
        return values if self.rows is None else self.rows * values
