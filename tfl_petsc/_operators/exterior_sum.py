"""What exterior data that varies contributes to the nonlocal terms: one product on a larger grid."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize

from .._arrays import Array
from .._grid.exterior import Exterior
from .._grid.nodes import Nodes
from .._stencils.kernel import Kernel, off_diagonal
from .._support.memory import require_memory
from .._transforms.layout import Box
from .._transforms.redistribution import redistributed
from .terms import NonlocalTerm
from .widened import WidenedProduct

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

        def entries(offsets: Box) -> Array:
            # No node is both source and target, and the diagonal would only add rounding.
            return off_diagonal(np.sum([w * term.stencil.entries(offsets) for w, term in terms], axis=0), offsets)

        self.product = WidenedProduct(nodes, margins, entries)
        inside = nodes.in_domain(nodes.box).astype(np.uint8)
        self.outside = redistributed(nodes.comm, inside, nodes.box, self.product.box) == 0

    def effect(self, exterior: Exterior) -> Array:
        values = self.nodes.sampled("exterior", exterior.function, self.product.box, self.outside)
        values = np.ascontiguousarray(values, float)
        return self.product.apply(np.subtract(values, exterior.beyond, out=values, where=self.outside))


class ExteriorSum:
    """The nonlocal terms applied to the exterior data less its far value."""

    def __init__(self, nodes: Nodes, terms: Sequence[tuple[float, NonlocalTerm]]) -> None:
        self.nodes, self.terms = nodes, terms
        self._collar: tuple[float, Collar] | None = None

    def effect(self, exterior: Exterior) -> Array:
        """Collective. The function is sampled anew at each call."""
        longest_side = max(upper - lower for lower, upper in self.nodes.bounds)
        width = collar_width(exterior, [term.kernel for _, term in self.terms], longest_side)
        if self._collar is None or self._collar[0] != width:
            self._collar = None
            self._collar = width, Collar(self.nodes, self.terms, width)
        return self._collar[1].effect(exterior)
