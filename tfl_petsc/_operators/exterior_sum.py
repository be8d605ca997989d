"""What exterior data that vary contribute to the nonlocal terms: a product nearby, and shells further out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.polynomial import chebyshev

from .._arrays import Array
from .._grid.exterior import Exterior
from .._grid.nodes import Nodes
from .._stencils.gaussians import NEAREST, FarEntries
from .._support.collective import failing_together
from .._support.warning import warn
from .convolution import Convolution
from .exterior_far import MILD_DOUBLING, FarSum, total_of
from .exterior_margins import Margins
from .exterior_middle import FullShell, full_shells
from .exterior_near import Nearby, NearSum

# Error estimates are bounds that seldom come close. Within this factor of the tolerance they pass.
LEEWAY = 3.0


class ExteriorSum:
    """The nonlocal terms applied to the exterior data less its far value."""

    def __init__(self, nodes: Nodes, terms: Sequence[tuple[float, Convolution]]) -> None:
        self.nodes = nodes
        self.terms = [(w, term, FarEntries(term.kernel, term.stencil, nodes.spacing)) for w, term in terms]
        self._plan: _Plan | None = None

    def effect(self, exterior: Exterior) -> Array:
        """Collective. The function is sampled anew at each call."""
        key = exterior.collar, exterior.tolerance
        if self._plan is None or (self._plan.collar, self._plan.tolerance) != key:
            self._plan = _Plan(self.nodes, self.terms, *key)
        effect, error = self._plan.summed(exterior)
        if error > LEEWAY:
            _warn_of(error * exterior.tolerance, exterior.tolerance)
        return effect


class _Plan:
    """The products and shells for one collar and tolerance, each made when the data first need it."""

    def __init__(
        self,
        nodes: Nodes,
        terms: Sequence[tuple[float, Convolution, FarEntries]],
        collar: float | None,
        tolerance: float,
    ) -> None:
        self.nodes, self.terms, self.collar, self.tolerance = nodes, terms, collar, tolerance
        self.margins = Margins(nodes, terms, collar, tolerance)
        self._near_sums: dict[tuple[int, ...], NearSum] = {}
        self._far_sums: dict[tuple[int, tuple[int, ...]], FarSum] = {}
        self._full_shells: dict[tuple[int, tuple[int, ...]], list[FullShell]] = {}

    def summed(self, exterior: Exterior) -> tuple[Array, float]:
        """Collective. The effect, and its error in units of what the tolerance allows."""
        if (margins := self.margins.whole) and (nearby := self._near(margins).summed(exterior, must_be_finite=True)):
            if self._depth(margins) >= NEAREST:
                return self._with_shells(exterior, nearby, margins)
            # No shell can start this close to the box.
            if not self._needs_shells(exterior, nearby, margins):
                return nearby.effect, nearby.error
        try:
            nearby = self._near(self.margins.near).summed(exterior)
        except Exception:
            # All ranks are here. The data may end just past a reach of a few nodes, in the middle of a layer.
            margins = self.margins.short_reach
            nearby = self._near(margins).summed(exterior, must_be_finite=True) if margins else None
            if nearby is None or nearby.edge > MILD_DOUBLING * nearby.halfway:
                raise
            return nearby.effect, nearby.error
        assert nearby is not None
        if not nearby.goes_on:
            return nearby.effect, nearby.error
        return self._with_shells(exterior, nearby, self.margins.near)

    def _needs_shells(self, exterior: Exterior, nearby: Nearby, margins: tuple[int, ...]) -> bool:
        # A wide stencil may have entries left where the kernel has none, but no more than it has at this depth.
        edges = self._edges(nearby, min(self._depth(margins), self.margins.whole_depth))
        with failing_together(self.nodes.comm):
            needed = any(
                self._far(term, margins).matters(exterior, nearby.reference, edges, nearby.allowed / abs(weight))
                for term, (weight, _, _) in enumerate(self.terms)
            )
        return bool(self.nodes.comm.allreduce(needed, MPI.LOR))

    def _with_shells(self, exterior: Exterior, nearby: Nearby, start: tuple[int, ...]) -> tuple[Array, float]:
        effects, allowed, far_error, far_allowed = [], nearby.allowed, 0.0, 0.0
        # Each term may spend the error that the whole sum may have, which those of the longest reach tell best.
        for term in sorted(range(len(self.terms)), key=lambda term: self.terms[term][2].decay):
            weight, margins, edges = self.terms[term][0], start, self._edges(nearby, self._depth(start))
            undefined = math.inf
            for shell in self._middle(term, start):
                if (found := shell.summed(exterior, nearby.reference)) is None:
                    undefined = shell.nearest_undefined(exterior)
                    break
                effects.append(weight * found[0])
                allowed += self.tolerance * float(np.abs(effects[-1]).sum())
                margins, edges = shell.outer, [edges[-1], (self._depth(shell.outer), found[1])]
            with failing_together(self.nodes.comm):
                far = self._far(term, margins).summed(exterior, nearby.reference, edges, allowed / abs(weight))
            # Thin shells tell overflow from divergence, but may step over a singular node.
            self._far(term, margins).require_beyond_the_reach(undefined)
            effects.append(weight * far.coefficients)
            allowed += self.tolerance * float(np.abs(effects[-1]).sum())
            far_error, far_allowed = (
                max(far_error, abs(weight) * far.error),
                max(far_allowed, abs(weight) * far.allowed),
            )
        # Data that are drawn at random differ by rank, but all ranks must warn together.
        error = np.array(max(nearby.error, far_error / far_allowed if far_allowed else 0.0))
        self.nodes.comm.Allreduce(MPI.IN_PLACE, error, MPI.MAX)
        if any(effect.any() for effect in effects) and nearby.effect.size:
            return nearby.effect + self._at_nodes(total_of(effects, len(start))), float(error)
        return nearby.effect, float(error)

    def _at_nodes(self, coefficients: Array) -> Array:
        if coefficients.ndim == 1:
            return chebyshev.chebval(self._places[0], coefficients)
        for places in self._places:
            coefficients = np.tensordot(coefficients, chebyshev.chebvander(places, len(coefficients) - 1), (0, 1))
        return coefficients

    def _edges(self, nearby: Nearby, depth: float) -> list[tuple[float, float]]:
        return [(depth / 2, nearby.halfway), (depth, nearby.edge)]

    def _depth(self, margins: Sequence[int]) -> float:
        return min(margin * step for margin, step in zip(margins, self.terms[0][2].steps, strict=True))

    def _near(self, margins: tuple[int, ...]) -> NearSum:
        if margins not in self._near_sums:
            parts = [(weight, term.stencil, entries) for weight, term, entries in self.terms]
            self._near_sums[margins] = NearSum(self.nodes, parts, list(margins))
        return self._near_sums[margins]

    def _middle(self, term: int, start: tuple[int, ...]) -> list[FullShell]:
        if (term, start) not in self._full_shells:
            end = self.margins.sampled[term] or start
            self._full_shells[term, start] = full_shells(self.nodes, self.terms[term][2], start, end, self.tolerance)
        return self._full_shells[term, start]

    def _far(self, term: int, start: tuple[int, ...]) -> FarSum:
        if (term, start) not in self._far_sums:
            self._far_sums[term, start] = FarSum(self.nodes, self.terms[term][2], start, self.collar, self.tolerance)
        return self._far_sums[term, start]

    @cached_property
    def _places(self) -> list[Array]:
        """This rank's nodes by axis, from -1 at the grid's first to 1 at its last."""
        axes = zip(self.nodes.box, self.nodes.layout.shape, strict=True)
        return [(2 * np.arange(own.start, own.stop) - (n - 1)) / max(n - 1, 1) for own, n in axes]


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
