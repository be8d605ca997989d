"""What exterior data that varies contributes to the nonlocal terms: one product on a larger grid."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize

from .._grid.exterior import Exterior
from .._grid.nodes import Array, Nodes
from .._stencils.kernel import Kernel
from .._support.memory import require_memory
from .._transforms.fft import fast_length
from .._transforms.layout import Box, Layout, box_shape
from .._transforms.redistribution import Redistribution, redistributed
from .._transforms.toeplitz import ToeplitzPlan
from .terms import NonlocalTerm

BYTES_FOR_EACH_NODE = 64


def collar_width(exterior: Exterior, kernels: Sequence[Kernel], longest_side: float) -> float:
    if exterior.collar is not None:
        return float(exterior.collar)
    return max(_width_for(kernel, longest_side, exterior.tolerance) for kernel in kernels)


def _width_for(kernel: Kernel, side: float, tolerance: float) -> float:
    """Jumps past the collar must be rarer, by `tolerance`, than leaving the box at all."""
    if kernel.lam == 0:
        raise ValueError(
            "with lam = 0 the kernel decays too slowly for a collar to follow from a tolerance: "
            "pass exterior=Exterior(g, collar=width)"
        )
    jump = min(side, 1 / kernel.lam)
    allowed = tolerance * kernel.mass_beyond(jump) * (jump / side) ** 2
    farthest = (1 - math.log(tolerance * (jump / side) ** 2)) / kernel.lam + jump

    def excess(log_width: float) -> float:
        return kernel.mass_beyond(math.exp(log_width)) - allowed

    return math.exp(optimize.brentq(excess, math.log(jump), math.log(farthest), xtol=1e-3))


class Collar:
    """Collective. The grid widened by `width` beyond its boundary nodes, and the terms' product on it."""

    def __init__(self, nodes: Nodes, terms: Sequence[tuple[float, NonlocalTerm]], width: float) -> None:
        self.nodes = nodes
        reach = np.max([term.stencil.reach for _, term in terms], axis=0)
        margins = [1 + math.floor(min(width / h + 1e-9, far)) for h, far in zip(nodes.spacing, reach, strict=True)]
        shape = [n + 2 * margin for n, margin in zip(nodes.layout.shape, margins, strict=True)]
        require_memory(
            nodes.comm,
            BYTES_FOR_EACH_NODE * math.prod(map(float, shape)),
            f"exterior data on a collar of width {width:.3g}",
            "Pass exterior=Exterior(g, collar=width) with a width beyond which g is constant, or a larger tolerance.",
        )
        layout = Layout.balanced(nodes.comm, shape)
        self.box = tuple(
            range(a.start - margin, a.stop - margin) for a, margin in zip(layout.box, margins, strict=True)
        )
        # Only the middle of the result is read, so wrapping around may spoil the rest.
        self.needed = [n + margin for n, margin in zip(nodes.layout.shape, margins, strict=True)]
        self.plan = ToeplitzPlan(layout, [2 * fast_length(length) for length in self.needed])
        self.symbol = self.plan.symbol(lambda offsets: self._entries(terms, offsets))
        inside = nodes.in_domain(nodes.box).astype(np.uint8)
        self.outside = redistributed(nodes.comm, inside, nodes.box, self.box) == 0
        self.to_grid = Redistribution(nodes.comm, self.box, nodes.box, float)

    def _entries(self, terms: Sequence[tuple[float, NonlocalTerm]], offsets: Box) -> Array:
        values = np.zeros(box_shape(offsets))
        used = tuple(range(a.start, min(a.stop, length)) for a, length in zip(offsets, self.needed, strict=True))
        for weight, term in terms:
            values[tuple(slice(len(axis)) for axis in used)] += weight * term.stencil.entries(used)
        if values.size and not any(axis.start for axis in offsets):
            values.flat[0] = 0
        return values

    def effect(self, exterior: Exterior) -> Array:
        values = np.ascontiguousarray(self.nodes.sampled("exterior", exterior.function, self.box, self.outside), float)
        np.subtract(values, exterior.beyond, out=values, where=self.outside)
        self.plan.apply(values, values, self.symbol)
        result = np.zeros(self.nodes.local_shape)
        self.to_grid.forward(values, result)
        return result
