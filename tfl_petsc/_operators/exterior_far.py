"""Exterior data far from the box: shell after shell, until the rest is negligible or can be extrapolated.

The shells' samples do not grow with the grid, so each rank takes them all, and nothing here communicates.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise, takewhile

import numpy as np

from .._arrays import Array
from .._grid.exterior import Exterior, step_off_the_walls
from .._grid.functions import evaluated
from .._grid.nodes import Nodes
from .._stencils.gaussians import UNDERFLOW, FarEntries
from .._stencils.series import TERMS_USED, Rest, rest_of_series
from .exterior_shell import Data, Outlook, Samples, Shell, Undefined

ROUNDING = 4 * float(np.finfo(float).eps)
# In longest sides: shells double up to the first distance, then grow fourfold, and end at the second.
DOUBLING, FARTHEST = 8.0, 1e12
# By dimension, the least and the most samples that look for small features in a shell.
SCOUTS = {1: (2**12, 2**15), 2: (2**15, 2**19), 3: (0, 2**21)}
# A box counts as at most this many jumps wide: the data act only near the walls of a wider one.
SLOWEST = 1e3
# Fading into the mean is tried at this many shells that the samples do not resolve.
FADINGS = 3
# Data oscillate if they cross their mean this often on one line through a shell.
FEWEST_CROSSINGS = 16
# Data may be undefined where the kernel's mass is this many times what the tolerance would ignore.
UNDEFINED_SLACK = 30.0
# Data grow mildly if they do so by less than this factor when their distance doubles.
MILD_DOUBLING = 8.0
# Data this large ended because they overflowed.
OVERFLOWING = 1e30
# Past exp(-DEEPEST), entries begin to underflow, though growing data may still make up for them.
DEEPEST = 600.0


def leaving_rate(nodes: Nodes, entries: FarEntries) -> float:
    """About how fast the process leaves the box. An error in the effect, divided by it, is the error in a solution."""
    side = max(upper - lower for lower, upper in nodes.bounds) / entries.unit
    jump = min(side, 1 / entries.decay) if entries.decay else side
    return entries.mass_beyond(jump) * max(jump / side, 1 / SLOWEST) ** 2


def undefined_error(distance: float) -> ValueError:
    where = f"past a distance of {distance:.3g} from the box" if distance else "on the boundary or in the box"
    return ValueError(
        f"exterior contains NaN or infinity {where}, where the kernel still reaches. If it is meant only "
        "near the box, pass exterior=Exterior(g, collar=width, beyond=value)."
    )


def _divergence_error() -> ValueError:
    return ValueError(
        "exterior grows too fast: its integral against the kernel diverges, or converges too slowly to be summed. "
        "It must grow more slowly than exp(lam |x|) |x|^alpha. To cut it off, pass "
        "exterior=Exterior(g, collar=width, beyond=value)."
    )


@dataclass(frozen=True)
class FarEffect:
    """Chebyshev coefficients on the box, their error, and the error that the tolerance allows."""

    coefficients: Array
    error: float
    allowed: float


@dataclass
class _Series:
    """The shells that have been summed so far. `edges` holds each depth reached, and the largest datum there.

    Smooth data are summed to within `allowed`. Rough ones are not refined for an error that is `pardoned`.
    """

    data: Data
    reference: float
    allowed: float
    edges: list[tuple[float, float]]
    effects: list[Array] = field(default_factory=list)
    sizes: list[float] = field(default_factory=list)
    noises: list[float] = field(default_factory=list)
    error: float = 0.0
    least_depth: float = 0.0
    pardoned: float = 0.0

    @property
    def depth(self) -> float:
        return self.edges[-1][0]

    @property
    def edge(self) -> float:
        return self.edges[-1][1]


class FarSum:
    """One term's entries, applied to the nodes beyond `margins` and within the `collar`."""

    def __init__(
        self, nodes: Nodes, entries: FarEntries, margins: Sequence[int], collar: float | None, tolerance: float
    ) -> None:
        self.nodes, self.entries, self.margins, self.tolerance = nodes, entries, margins, tolerance
        self.limits = [math.inf if collar is None else 1.0 + math.floor(collar / h + 1e-9) for h in nodes.spacing]
        self.side = max(upper - lower for lower, upper in nodes.bounds) / entries.unit
        self.offset = float(np.abs(nodes.bounds).max()) / entries.unit
        self.tempered = entries.decay * self.side * FARTHEST > tolerance * 1e-3
        # Bounded data cannot matter where the kernel's mass is below this.
        self.negligible_mass = tolerance * leaving_rate(nodes, entries)
        self.depths = [min(margin * step for margin, step in zip(margins, entries.steps, strict=True))]
        while self.depths[-1] < (UNDERFLOW / entries.decay if self.tempered else FARTHEST * self.side):
            depth = self.depths[-1]
            self.depths.append(depth * (2 if depth < DOUBLING * self.side or entries.decay * depth > 0.25 else 4))
        self._shells: dict[tuple[float, float], Shell] = {}
        self._masses: dict[float, float] = {}
        self._constants: dict[int, Array] = {}

    def summed(
        self, exterior: Exterior, reference: float, edges: Sequence[tuple[float, float]], allowed: float
    ) -> FarEffect:
        """The effect of the data less `reference`. `edges` are as in a series, and end at the margins."""
        series = self._begun(exterior, reference, edges, allowed)
        self._sum_from(0, series)
        return FarEffect(
            total_of(series.effects, len(self.margins)), series.error, max(series.allowed, series.pardoned)
        )

    def matters(
        self, exterior: Exterior, reference: float, edges: Sequence[tuple[float, float]], allowed: float
    ) -> bool:
        """Whether the data past the margins can change a solution by the tolerance."""
        series = self._begun(exterior, reference, edges, allowed)
        return not (series.pardoned or self._is_complete(series))

    def require_beyond_the_reach(self, depth: float) -> None:
        """For data that are undefined at this depth."""
        if math.isfinite(depth) and self.entries.mass_beyond(depth) > UNDEFINED_SLACK * self.negligible_mass:
            raise undefined_error(depth * self.entries.unit)

    def _begun(
        self, exterior: Exterior, reference: float, edges: Sequence[tuple[float, float]], allowed: float
    ) -> _Series:
        series = _Series(self._data(exterior, reference), reference, allowed, list(edges))
        if self.tempered and not self._is_at_the_collar(series.depth):
            sizes = self._outlook.sampled(series.data)
            series.least_depth = self._outlook.farthest_that_matters(sizes, allowed)
            if self._is_past_the_reach(series.depth):
                series.pardoned = self.negligible_mass * self._outlook.modest_size(sizes, series.edge)
        return series

    def _sum_from(self, start: int, series: _Series) -> None:
        previous: Samples | None = None
        faded: list[tuple[float, list[Array]]] = []
        misses = 0
        for index in range(start, len(self.depths) - 1):
            if self._is_complete(series) or self._is_drowning(series):
                break
            error_before = series.error
            try:
                samples = self._add(self._shell(index), self.depths[index + 1], series)
            except Undefined as undefined:
                return self._end_within(index, series, undefined)
            rough = samples.error > max(series.allowed, series.pardoned)
            if rough and previous and misses < FADINGS and math.isinf(self.limits[0]):
                misses += 1
                if fading := self._faded(index - 1, previous, series.data):
                    faded.append((error_before + fading[0], [*series.effects[:-2], fading[1]]))
                    if faded[-1][0] <= min(series.error, 3 * max(series.allowed, error_before)):
                        series.error, series.effects = faded[-1]
                        return None
            previous = samples
        if not self._is_complete(series):
            self._extrapolate(series)
        series.error, series.effects = min([(series.error, series.effects), *faded], key=lambda choice: choice[0])
        return None

    def _add(self, shell: Shell, depth: float, series: _Series) -> Samples:
        if self.entries.decay * depth > DEEPEST:
            raise Undefined
        # Once one shell has missed the tolerance, the others need be no better.
        goal = max(series.allowed / 10, series.error / 10, series.pardoned)
        samples = shell.sampled(series.data, series.reference, self.offset, goal, self.tolerance / 10)
        effect = np.zeros((1,) * len(self.margins))
        if samples.size > series.allowed * 1e-4:
            with np.errstate(over="ignore", invalid="ignore"):
                effect = shell.effect(samples.mesh, samples.values)
            if not np.isfinite(effect).all():
                raise Undefined
        series.effects.append(effect)
        series.sizes.append(samples.size)
        series.noises.append(samples.noise)
        series.allowed += self.tolerance * float(np.abs(effect).sum())
        series.error += (samples.error if shell.exact else samples.size) + ROUNDING / 8 * samples.whole
        series.edges.append((depth, samples.edge))
        return samples

    def _is_past_the_reach(self, depth: float) -> bool:
        # The reach is found only to a few digits.
        return self._mass_beyond(depth) <= 1.1 * self.negligible_mass

    def _is_at_the_collar(self, depth: float) -> bool:
        return all(margin >= limit for margin, limit in zip(self._margins_at(depth), self.limits, strict=True))

    def _is_complete(self, series: _Series) -> bool:
        if self._is_at_the_collar(series.depth):
            return True
        mass, sizes = self._mass_beyond(series.depth), series.sizes
        if not self._is_past_the_reach(series.depth) or series.depth < series.least_depth:
            return False
        falling = len(sizes) > 1 and sizes[-1] < sizes[-2]
        rest = sizes[-1] / (sizes[-2] - sizes[-1]) * sizes[-1] if falling else math.inf
        # Data that go on growing add more than the edge's value times the mass.
        mild = self.tempered and not sizes and series.edge <= MILD_DOUBLING * series.edges[0][1]
        return min(10 * rest, (2 if mild and len(series.edges) > 1 else 100) * series.edge * mass) <= series.allowed

    def _is_drowning(self, series: _Series) -> bool:
        """Odd data, such as a plane, may grow faster than the kernel falls. Then so does their rounding."""
        if self.tempered or self._alike(series) < TERMS_USED - 2:
            return False
        # Stopping sooner for a tighter tolerance would only spoil the extrapolation.
        noisy = series.noises[-1] > max(series.allowed / 300 * max(1, 1e-8 / self.tolerance), series.noises[-2])
        return noisy and series.sizes[-1] < series.sizes[-2] < series.sizes[-3]

    def _grows(self, series: _Series, shells: int) -> bool:
        """Whether the last shells matter, and each is at least as large as the one before."""
        sizes = np.array(series.sizes[-shells - 1 :])
        return len(sizes) > shells and self._matters(series) and bool((sizes[1:] >= (1 - 1e-9) * sizes[:-1]).all())

    def _matters(self, series: _Series) -> bool:
        return bool(series.sizes) and series.sizes[-1] > 1e-5 * series.allowed / self.tolerance

    def _alike(self, series: _Series) -> int:
        """How many of the last shells have grown in the same ratio."""
        last = bisect_left(self.depths, series.depth * 0.9)
        ratios = [outer / inner for inner, outer in pairwise(self.depths[: last + 1])][::-1]
        return min(len(series.sizes), len(list(takewhile(lambda ratio: math.isclose(ratio, ratios[0]), ratios))))

    def _extrapolate(self, series: _Series) -> None:
        """Data that behave like powers of the distance give shells that form geometric sequences."""
        if self._grows(series, 3):
            raise _divergence_error()
        rest = self._rest(series)
        if rest.grows and rest.error > series.allowed:
            raise _divergence_error()
        unsummed = max(series.edge * self._mass_beyond(series.depth), series.sizes[-1])
        if rest.error < unsummed:
            series.effects.append(rest.value)
            series.allowed += self.tolerance * float(np.abs(rest.value).sum())
        series.error += min(rest.error, unsummed)

    def _rest(self, series: _Series) -> Rest:
        count = min(self._alike(series), TERMS_USED)
        return rest_of_series(_padded(series.effects[-count:] if count else [np.zeros((1,) * len(self.margins))]))

    def _end_within(self, index: int, series: _Series, undefined: Undefined) -> None:
        """The data overflow or are undefined in this shell. Go as far as they do, and judge what is left."""
        if self._grows(series, 1):
            raise _divergence_error()
        whole_shells, error, rest = len(series.effects), series.error, self._rest(series)
        step = self.depths[index + 1] - series.depth
        for _ in range(5):
            step /= 2
            if self._margins_at(series.depth + step) != self._margins_at(series.depth):
                with suppress(Undefined):
                    self._add(self._shell(index, (series.depth, series.depth + step)), series.depth + step, series)
        # The rates at which the kernel's mass falls, and the data grow.
        fall, growth = self.entries.decay + (self.entries.power - len(self.margins)) / series.depth, 0.0
        if len(series.edges) > 1 and series.edges[-2][1] and series.edge:
            growth = (math.log(series.edge) - math.log(series.edges[-2][1])) / (series.depth - series.edges[-2][0])
        if self.tempered and growth > fall + len(self.margins) / series.depth and series.edge > OVERFLOWING:
            raise _divergence_error()
        mass = self._mass_beyond(series.depth)
        if mass > UNDEFINED_SLACK * self.negligible_mass:
            raise undefined.__cause__ or undefined_error(series.depth * self.entries.unit)
        share = min(max(growth / fall, 0), 0.9999)
        unsummed = series.edge * mass * (1 / UNDEFINED_SLACK + share**2 / (1 - share))
        if rest.error < unsummed and rest.value.any():
            series.effects[whole_shells:], series.error = [rest.value], error + rest.error
        else:
            series.error += unsummed

    def _faded(self, index: int, samples: Samples, data: Data) -> tuple[float, Array] | None:
        """Data that oscillate for ever act from afar as their mean, so fade into that within this shell.

        Returns an error and the effect of this shell and all later ones, if those look no different.
        """
        shell, mesh = self._shell(index), samples.mesh
        results: list[Array] = []
        for share in (0.8, 1.0):
            taper = shell.taper(mesh, share) * (mesh.importance > 0)
            window = mesh.importance * taper * (1 - taper)
            mean = float(np.vdot(window, samples.values) / (window.sum() or 1.0))
            if not results and not self._oscillates_on(index, samples, mean, data):
                return None
            faded = shell.effect(mesh, (samples.values - mean) * taper)
            results.append(total_of([faded, mean * self._constant_from(index)], faded.ndim))
        return float(np.abs(results[1] - results[0]).sum()), results[1]

    def _oscillates_on(self, index: int, samples: Samples, mean: float, data: Data) -> bool:
        """Whether later shells keep the range, the mean and the spread of this one, which even aliased samples tell."""
        above = samples.values > mean
        if max(np.diff(above, axis=axis).sum(axis=axis).max() for axis in range(above.ndim)) < FEWEST_CROSSINGS:
            return False
        values = samples.values[samples.mesh.importance > 0]
        slack, spread = 0.02 * np.ptp(values), values.std()
        lowest, highest = values.min() - slack, values.max() + slack
        for later in range(index + 1, len(self.depths) - 1):
            if self._mass_beyond(self.depths[later]) < self.negligible_mass:
                break
            mesh = self._shell(later).scout or self._shell(later).mesh
            try:
                values = mesh.sample(data)[0][mesh.importance > 0]
            except Undefined:
                return False
            alike = abs(values.mean() - mean) < 0.9 * spread and spread / 2 < values.std() < 2 * spread
            if not (alike and lowest <= values.min() and values.max() <= highest):
                return False
        return True

    def _constant_from(self, index: int) -> Array:
        """The effect of data that are 1 in this shell and all later ones."""
        if index not in self._constants:

            def ones(offsets: Sequence[Array]) -> tuple[Array, float]:
                return np.ones([len(axis) for axis in offsets]), ROUNDING

            series = _Series(ones, 0.0, self.negligible_mass / 10, [(self.depths[index], 1.0)])
            self._sum_from(index, series)
            self._constants[index] = total_of(series.effects, len(self.margins))
        return self._constants[index]

    def _data(self, exterior: Exterior, reference: float) -> Data:
        nodes = self.nodes

        def data(offsets: Sequence[Array]) -> tuple[Array, float]:
            axes = [nodes.positions(a, (nodes.layout.shape[a] - 1) / 2 + offset) for a, offset in enumerate(offsets)]
            axes = [x + step_off_the_walls(nodes, axis, x) for axis, x in enumerate(axes)]
            try:
                values = evaluated("exterior", exterior.function, np.ix_(*axes[::-1])).T
            except Exception as error:
                # A table may end here. The error is raised again if the rest matters.
                raise Undefined from error
            rounding = 4 * float(np.finfo(values.dtype).eps) if values.dtype.kind == "f" else ROUNDING
            return np.subtract(values, reference, dtype=float, order="C"), max(rounding, ROUNDING)

        return data

    def _margins_at(self, depth: float) -> list[float]:
        axes = zip(self.margins, self.limits, self.entries.steps, strict=True)
        return [min(max(float(margin), float(round(depth / step))), limit) for margin, limit, step in axes]

    def _shell(self, index: int, part: tuple[float, float] | None = None) -> Shell:
        inner, outer = part or self.depths[index : index + 2]
        if (inner, outer) not in self._shells:
            lengths = self.nodes.layout.shape
            least, most = SCOUTS[len(lengths)]
            scouts = min(max(least, 2 * math.prod(lengths) / 2**index), most)
            margins = self._margins_at(inner), self._margins_at(outer)
            self._shells[inner, outer] = Shell(self.entries, lengths, *margins, self.tolerance, scouts)
        return self._shells[inner, outer]

    def _mass_beyond(self, depth: float) -> float:
        if depth not in self._masses:
            self._masses[depth] = self.entries.mass_beyond(depth)
        return self._masses[depth]

    @cached_property
    def _outlook(self) -> Outlook:
        return Outlook(self.entries, self.nodes.layout.shape, self.limits)


def total_of(effects: Sequence[Array], dim: int) -> Array:
    """The sum of Chebyshev series of different degrees."""
    return _padded(effects).sum(axis=0) if effects else np.zeros((1,) * dim)


def _padded(effects: Sequence[Array]) -> Array:
    """Chebyshev series of different degrees, as the rows of one array."""
    rows = np.zeros((len(effects), *np.max([effect.shape for effect in effects], axis=0)))
    for row, effect in zip(rows, effects, strict=True):
        row[tuple(map(slice, effect.shape))] = effect
    return rows
