"""What exterior data that vary contribute to the nonlocal terms: a product nearby, and shells further out."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .._grid.exterior import Exterior
from .._grid.nodes import Nodes
from .._stencils.gaussians import NEAREST, FarEntries
from .._support.collective import failing_together
from .._support.warning import warn
from .convolution import Convolution
from .exterior_far import SLOWEST, FarSum
from .exterior_near import NearSum

# The product stops where tempering has taken the kernel this many powers of e below the tolerance.
SPARE_DECAY = 7.0
# Error estimates are bounds that seldom come close. Within this factor of the tolerance they pass.
LEEWAY = 3.0


class ExteriorSum:
    """The nonlocal terms applied to the exterior data less its far value."""

    def __init__(self, nodes: Nodes, terms: Sequence[tuple[float, Convolution]]) -> None:
        self.nodes, self.terms = nodes, terms
        self._entries = [FarEntries(term.kernel, term.stencil, nodes.spacing) for _, term in terms]
        self._plans: tuple[tuple[float | None, float], NearSum, list[FarSum]] | None = None

    def effect(self, exterior: Exterior) -> Array:
        """Collective. The function is sampled anew at each call."""
        near, far_sums = self._planned(exterior)
        nearby = near.summed(exterior)
        effect, error = nearby.effect, nearby.error
        with failing_together(self.nodes.comm):
            for (weight, _), far in zip(self.terms, far_sums if nearby.goes_on else [], strict=False):
                # Each term may spend the error that the whole sum may have.
                allowed = nearby.allowed / abs(weight)
                result = far.summed(exterior, nearby.reference, nearby.edge, allowed)
                error = max(error, result.error)
                far.add_to(effect, weight * result.coefficients)
        if error > LEEWAY:
            _warn_of(error * exterior.tolerance, exterior.tolerance)
        return effect

    def _planned(self, exterior: Exterior) -> tuple[NearSum, list[FarSum]]:
        key = exterior.collar, exterior.tolerance
        if self._plans is None or self._plans[0] != key:
            self._plans = None
            margins = self._margins(exterior)
            parts = [(w, term.stencil, far) for (w, term), far in zip(self.terms, self._entries, strict=True)]
            near = NearSum(self.nodes, parts, margins)
            far_sums = [FarSum(self.nodes, entries, margins, *key) for entries in self._entries]
            self._plans = key, near, far_sums
        return self._plans[1:]

    def _margins(self, exterior: Exterior) -> list[int]:
        """How many nodes on each side of the box the product takes. A collar is taken node by node."""
        unit = max(self.nodes.spacing)
        sides = [upper - lower for lower, upper in self.nodes.bounds]
        width = exterior.collar
        if width is None:
            # A thinner margin makes the product cheaper, and the first shell dearer.
            typical = math.exp(np.log(sides).mean())
            width = max(NEAREST * unit, typical / 4, max(sides) / 32)
        decay = min(entries.decay for entries in self._entries) / unit
        slowness = min(max(1, decay * max(sides)), SLOWEST) ** 2
        needed = (SPARE_DECAY + math.log(slowness / exterior.tolerance)) / decay if decay else math.inf
        reach = np.max([term.stencil.reach for _, term in self.terms], axis=0)
        return [
            1 + math.floor(min(width / h + 1e-9, max(needed / h, NEAREST), far))
            for h, far in zip(self.nodes.spacing, reach, strict=True)
        ]


def _warn_of(error: float, tolerance: float) -> None:
    # A round figure, so that a run in time does not get a new warning at each step.
    rounded = 10.0 ** math.ceil(math.log10(min(error, 1.0)))
    remedy = f"tolerance={rounded:g}" if rounded < 1 else "a larger tolerance"
    warn(
        f"exterior could be summed only to about {rounded:g} of its size, and not to its tolerance of {tolerance:g}: "
        "far from the box it jumps along a curve, oscillates, or grows almost as fast as the kernel falls. "
        f"Pass exterior=Exterior(g, {remedy}) if that will do, or Exterior(g, collar=width, beyond=value) to use "
        "g at every node within a width of the box, and a constant further out."
    )
