"""How far from the box exterior data go into a product, and how far they are sampled at every node."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._grid.nodes import Nodes
from .._stencils.gaussians import NEAREST, FarEntries
from .._stencils.kernel import Kernel
from .convolution import Convolution
from .exterior_far import SLOWEST, leaving_rate

# A product stops where tempering has taken the kernel this many powers of e below the tolerance.
SPARE_DECAY = 7.0
# By dimension: the same for a product that is meant to need no shell, and the nodes up to which that is cheapest.
WHOLE_SPARE_DECAY = {1: 7.0, 2: 3.0, 3: 2.0}
WHOLE_NODES = {1: 2**16, 2: 2**19, 3: 2**22}
# Every node within the reach is sampled if there are at most so many, or so many for each of the grid's.
SAMPLED_NODES, SAMPLED_FOR_EACH = 2**28, 64


def reach_of(kernel: Kernel, side: float, tolerance: float) -> float:
    """The distance past which jumps are rarer, by `tolerance`, than leaving a box of this side at all."""
    if kernel.lam * side < 1e-12:
        return math.inf
    from scipy import optimize

    jump = min(side, 1 / kernel.lam)
    share = tolerance * (jump / side) ** 2
    allowed, farthest = share * kernel.mass_beyond(jump), (1 - math.log(share)) / kernel.lam + jump

    def excess(log_width: float) -> float:
        return kernel.mass_beyond(math.exp(log_width)) - allowed

    return math.exp(optimize.brentq(excess, math.log(jump), math.log(farthest), xtol=1e-3))


class Margins:
    """Numbers of nodes on each side of the box, by axis, counted from the walls' own.

    Attributes:
        near: those of the product that shells go on from. A collar is taken node by node.
        whole: those of a product that covers the reach of all terms, if that is the cheaper way.
        whole_depth: the width that they stand for, in largest spacings.
        short_reach: those of the reach of all terms, if it ends within `near`.
        sampled: by term, those of its reach, unless that holds too many nodes to sample them all.
    """

    def __init__(
        self,
        nodes: Nodes,
        terms: Sequence[tuple[float, Convolution, FarEntries]],
        collar: float | None,
        tolerance: float,
    ) -> None:
        self.nodes, self.terms = nodes, terms
        self.sides = [upper - lower for lower, upper in nodes.bounds]
        self.lam = min(term.kernel.lam for _, term, _ in terms)
        self.near = self._near(collar, tolerance)
        self.whole: tuple[int, ...] | None = None
        self.whole_depth = math.inf
        self.short_reach: tuple[int, ...] | None = None
        self.sampled: list[tuple[int, ...] | None] = [None] * len(terms)
        if collar is None:
            reaches = [reach_of(term.kernel, max(self.sides), tolerance) for _, term, _ in terms]
            most = max(SAMPLED_NODES, SAMPLED_FOR_EACH * nodes.sizes[1])
            self.sampled = [self._within(reach, most) for reach in reaches]
            if math.isfinite(max(reaches)):
                self.short_reach = self._within(max(reaches), self._count(self.near))
                self._choose_whole(max(reaches), tolerance)

    def _near(self, width: float | None, tolerance: float) -> tuple[int, ...]:
        if width is None:
            # A thinner margin makes the product cheaper, and the first shell dearer.
            typical = math.exp(np.log(self.sides).mean())
            width = max(NEAREST * max(self.nodes.spacing), typical / 4, max(self.sides) / 32)
        slowness = min(max(1, self.lam * max(self.sides)), SLOWEST) ** 2
        needed = (SPARE_DECAY + math.log(slowness / tolerance)) / self.lam if self.lam else math.inf
        ends = np.max([term.stencil.reach for _, term, _ in self.terms], axis=0)
        return tuple(
            1 + math.floor(min(width / h + 1e-9, max(needed / h, NEAREST), end))
            for h, end in zip(self.nodes.spacing, ends, strict=True)
        )

    def _choose_whole(self, reach: float, tolerance: float) -> None:
        dim = len(self.sides)
        width = reach + WHOLE_SPARE_DECAY[dim] / self.lam
        self.whole = self._within(width, max(WHOLE_NODES[dim], 1.5 * self._count(self.near)))
        self.whole_depth = width / max(self.nodes.spacing)
        if self.whole and min(self.whole) <= NEAREST:
            rate = sum(abs(weight) * leaving_rate(self.nodes, entries) for weight, _, entries in self.terms)
            widths = self._stencil_widths(tolerance * rate * math.exp(-WHOLE_SPARE_DECAY[dim]))
            self.whole = tuple(map(max, self.whole, widths))

    def _stencil_widths(self, negligible: float) -> list[int]:
        """Under strong tempering, a scheme's entries may outlast the kernel."""
        dim = len(self.sides)
        sizes = np.abs([w * term.stencil.entries([range(NEAREST)] * dim) for w, term, _ in self.terms]).sum(axis=0)
        by_offset = (2**dim * np.moveaxis(sizes, axis, 0).reshape(NEAREST, -1).sum(axis=1) for axis in range(dim))
        return [int((np.cumsum(planes[::-1]) > negligible).sum()) + 1 for planes in by_offset]

    def _within(self, width: float, most: float) -> tuple[int, ...] | None:
        margins = tuple(1 + math.floor(min(width / h + 1e-9, most)) for h in self.nodes.spacing)
        return margins if self._count(margins) <= most else None

    def _count(self, margins: Sequence[int]) -> int:
        return math.prod(n + 2 * margin for n, margin in zip(self.nodes.layout.shape, margins, strict=True))
