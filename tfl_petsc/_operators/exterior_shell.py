"""One shell of nodes around the box: sampling data on it, and summing their effect on the box.

Lengths are in units of the largest spacing. The effect is smooth, and is given by its Chebyshev coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np
from numpy.polynomial import chebyshev

from .._arrays import Array
from .._stencils.gaussians import UNDERFLOW, FarEntries, GaussianSum
from .._stencils.panels import Panels, chebyshev_transform

# The data on a tensor grid, given by axis in nodes from the middle of the box, and their relative rounding.
Data = Callable[[Sequence[Array]], tuple[Array, float]]

# The kernel is smooth on a panel that is at most this many times as long as its distance from the box.
PANEL_LENGTH = 1.35
# It is interpolated only where it falls by fewer powers of e than this, or growing data would magnify the error.
INTERPOLATED_DECAY = 12.0
MOST_PANELS = 25
HIGHEST_DEGREE = 400
# By dimension: the samples that a shell may take in all, and into how many parts a rough panel is cut.
MOST_SAMPLES = {1: 2**16, 2: 2**21, 3: 2**22}
MOST_ALONG_AN_AXIS = 2**16
PARTS = {1: 8, 2: 2, 3: 2}
# Work arrays hold about this many numbers.
CHUNK = 2**19


class Undefined(Exception):
    """The data are not finite on a shell."""


class Mesh:
    """The tensor product of panels, less the hole in the middle."""

    def __init__(self, panels: Sequence[Panels], hole: Sequence[float], entries: FarEntries) -> None:
        self.panels = list(panels)
        self.shape = tuple(map(len, panels))
        self.offsets = [axis.offsets for axis in panels]
        within = [np.abs(a.offsets) < a.length / 2 + margin for a, margin in zip(panels, hole, strict=True)]
        self.hole = tuple(slice(np.argmax(axis), np.argmax(axis) + axis.sum()) for axis in within)
        # About what a unit of data at each sample does to the nearest node.
        self.importance = entries.envelope([a.gaps * step for a, step in zip(panels, entries.steps, strict=True)])
        self.importance *= reduce(np.multiply.outer, [axis.weights for axis in panels])
        self.importance[self.hole] = 0
        self.mass = float(self.importance.sum())

    def sample(self, data: Data) -> tuple[Array, float]:
        values, rounding = data(self.offsets)
        values[self.hole] = 0
        if not np.isfinite(values).all():
            raise Undefined
        return values, rounding

    def errors(self, values: Array) -> list[Array]:
        """By axis and panel, what the sum may be off by because the data are not resolved."""
        return [
            _error_from((np.abs(panels.null_rules @ self._by_panel(values, axis)) @ importance)[..., 0])
            for axis, (panels, importance) in enumerate(zip(self.panels, self._panel_importance, strict=True))
        ]

    def product_errors(self, values: Array) -> list[Array]:
        """The same, judged on the data times the kernel. That is the smoother if the data grow as the kernel falls."""
        errors, product = [], values * self.importance
        for axis, panels in enumerate(self.panels):
            shares = (panels.weights.reshape(-1, panels.order) / panels.counts[:, None])[:, None]
            rules = np.divide(panels.null_rules, shares, out=np.zeros(panels.null_rules.shape), where=shares > 0)
            errors.append(_error_from(np.abs(rules @ self._by_panel(product, axis)).sum(axis=2)))
        return errors

    def moment(self, values: Array) -> float:
        """A weighted sum that tells the sides of the box apart, to compare one mesh with another."""
        total = self.importance * values
        for axis, panels in reversed(list(enumerate(self.panels))):
            total = total @ (1 + panels.offsets / panels.edges[-1] / math.sqrt(2 + axis))
        return float(total)

    def _by_panel(self, values: Array, axis: int) -> Array:
        return np.moveaxis(values, axis, 0).reshape(len(self.panels[axis].counts), self.panels[axis].order, -1)

    @cached_property
    def _panel_importance(self) -> list[Array]:
        return [self._by_panel(self.importance, axis).sum(axis=1)[..., None] for axis in range(len(self.shape))]


def _error_from(highest: Array) -> Array:
    """Where the highest coefficients fall fast the data are smooth, and the rule is far better than the interpolant."""
    last, before = highest[:, 2:].sum(axis=1), highest[:, :2].sum(axis=1)
    fall = np.divide(last, before, out=np.ones(len(last)), where=last < before)
    return last * np.clip((2.5 * fall) ** 3, 0.01, 1)


@dataclass(frozen=True)
class Samples:
    """Data on a mesh. `size` bounds their effect, which rounding blurs by `noise` and the mesh by `error`.

    `whole` is the bound if opposite sides of the box did not cancel.
    """

    mesh: Mesh
    values: Array
    size: float
    whole: float
    noise: float
    error: float

    @property
    def edge(self) -> float:
        """The largest value on the shell's outer faces."""
        return max(float(np.abs(self.values.take([0, -1], axis)).max()) for axis in range(self.values.ndim))


class ShellKernel:
    """The entries from a shell to the box, split by axis. `degrees` are those of an effect's Chebyshev series."""

    def __init__(
        self,
        entries: FarEntries,
        lengths: Sequence[int],
        inner: Sequence[float],
        outer: Sequence[float],
        tolerance: float,
    ) -> None:
        self.entries, self.inner, self.outer, self.accuracy = entries, inner, outer, max(tolerance / 100, 1e-15)
        self.nearest = min((margin + 1) * step for margin, step in zip(inner, entries.steps, strict=True))
        self.halves = [(n - 1) / 2 * step for n, step in zip(lengths, entries.steps, strict=True)]
        degrees = [self._degree(half, len(lengths)) for half in self.halves]
        self.degrees = [min(degree, HIGHEST_DEGREE) for degree in degrees]
        # Otherwise only the size of an effect can be trusted.
        self.exact = entries.holds_from(self.nearest) and degrees == self.degrees

    def contracted(self, factors: Sequence[Callable[[slice], Array]], values: Array) -> Array:
        """The effect of `values`, given each axis's `factors` as a function of the Gaussians."""
        return _contracted(self._gaussians.weights, factors, self.degrees, values)

    def _degree(self, half: float, dim: int) -> int:
        """The number of Chebyshev points for the effect along an axis of this half length."""
        from scipy import special

        if half == 0:
            return 1
        ratio = self.nearest / half
        # The kernel's singularity lies beside the axis, or in one dimension beyond its end.
        rate = math.asinh(ratio) if dim > 1 else math.acosh(1 + ratio)
        tempered = special.ive(np.arange(HIGHEST_DEGREE + 1), self.entries.decay * half) > self.accuracy
        return max(math.ceil(-math.log(10 * self.accuracy) / rate), int(tempered.sum())) + 2

    @cached_property
    def _gaussians(self) -> GaussianSum:
        depths = [(margin + 1) * step for margin, step in zip(self.outer, self.entries.steps, strict=True)]
        farthest = math.hypot(*(depth + 2 * half for depth, half in zip(depths, self.halves, strict=True)))
        if self.entries.decay:
            farthest = min(farthest, math.hypot(*depths) - math.log(self.accuracy) / self.entries.decay)
        return self.entries.gaussians(self.nearest, farthest, self.accuracy)

    def factors(self, axis: int, sources: Array, weights: Array | float, terms: slice) -> Array:
        """For some of the Gaussians, the matrices from values at `sources` on an axis to Chebyshev coefficients."""
        degree = self.degrees[axis]
        offsets = sources * self.entries.steps[axis] - self.halves[axis] * chebyshev.chebpts1(degree)[:, None]
        return chebyshev_transform(degree) @ self._gaussians.factors(axis, offsets, terms) * weights


class Shell(ShellKernel):
    """The nodes that lie within `outer` nodes of the box along every axis, but not within `inner`."""

    def __init__(
        self,
        entries: FarEntries,
        lengths: Sequence[int],
        inner: Sequence[float],
        outer: Sequence[float],
        tolerance: float,
        scouts: float,
    ) -> None:
        super().__init__(entries, lengths, inner, outer, tolerance)
        order = min(max(8, round(2 - 0.55 * math.log(tolerance))), 20)
        # Under tempering the kernel is a narrow beam when it gets far.
        longest = self.nearest * min(PANEL_LENGTH, 5 / math.sqrt(1 + entries.decay * self.nearest))
        panels, parts = [], []
        for n, step, near, far in zip(lengths, entries.steps, inner, outer, strict=True):
            coarse = Panels(np.array([-far, -near, 0.0]), n, order)
            parts.append(np.ceil(np.minimum(coarse.counts, max(n, near)) * step / longest))
            panels.append(coarse.split(np.minimum(parts[-1], MOST_PANELS)))
        self.mesh = Mesh(panels, inner, entries)
        self.exact &= len(lengths) == 1 or max(part.max() for part in parts) <= MOST_PANELS
        self._known_factors: dict[tuple[int, bool], Array] = {}
        finer = int((scouts / math.prod(self.mesh.shape)) ** (1 / len(lengths)))
        self.scout = Mesh([axis.split(finer) for axis in panels], inner, entries) if finer > 1 else None

    def sampled(self, data: Data, reference: float, offset: float, allowed: float, tolerance: float) -> Samples:
        """Refine until the error is below `allowed`, or `tolerance` of the effect, or the samples run out.

        The data lack `reference`, and their coordinates lack `offset`: both add to the rounding.
        """
        mesh, scouted = self.mesh, self.scout is None
        while True:
            values, rounding = mesh.sample(data)
            size, whole, noise = self._size(
                mesh, values, rounding * (1 + offset / self.nearest), rounding * abs(reference)
            )
            goal = max(allowed, tolerance * size, noise)
            errors = mesh.errors(values) if size else [np.zeros(1)]
            if self.entries.decay and sum(axis.sum() for axis in errors) > goal:
                errors = list(map(np.minimum, errors, mesh.product_errors(values)))
            error = float(sum(axis.sum() for axis in errors))
            if not math.isfinite(size + error):
                raise Undefined
            finer = self._refined(mesh, errors, goal) if error > goal else None
            if finer is None and not scouted and self.scout is not None:
                scouted = True
                # A finer mesh looks for what lies between the samples.
                missed = abs(self.scout.moment(self.scout.sample(data)[0]) - mesh.moment(values))
                finer = self.scout if missed > 10 * max(goal, error) else None
            if finer is None:
                return Samples(mesh, values, size, whole, noise, error if error > noise else 0.0)
            mesh = finer

    def effect(self, mesh: Mesh, values: Array) -> Array:
        """The Chebyshev coefficients on the box of the entries applied to `values`."""
        factors: list[Callable[[slice], Array]] = []
        for axis, (panels, coarse) in enumerate(zip(mesh.panels, self.mesh.panels, strict=True)):
            if len(panels) == len(coarse):
                factors.append(self._kept_factors(axis, False).__getitem__)
            elif self.entries.decay * self.entries.steps[axis] * coarse.counts.max() <= INTERPOLATED_DECAY:
                values = np.moveaxis(coarse.gathered(panels, np.moveaxis(values, axis, 0)), 0, axis)
                factors.append(self._kept_factors(axis, True).__getitem__)
            else:
                factors.append(partial(self.factors, axis, panels.offsets, panels.weights))
        return self.contracted(factors, values)

    def taper(self, mesh: Mesh, share: float) -> Array:
        """Falls smoothly from 1 at the hole to 0 at this share of the shell's thickness."""
        from scipy import special

        axes = zip(mesh.panels, self.inner, self.outer, strict=True)
        across = [(panels.gaps - near) / (share * max(far - near, 1)) for panels, near, far in axes]
        return reduce(np.multiply.outer, [special.erfc(8.6 * (u - 0.5)) / 2 for u in across])

    def _size(self, mesh: Mesh, values: Array, relative: float, absolute: float) -> tuple[float, float, float]:
        """Data that are odd about the middle of the box act only through the kernel's slope."""
        with np.errstate(over="ignore", invalid="ignore"):
            whole = float(np.vdot(mesh.importance, np.abs(values)))
            even = float(np.vdot(mesh.importance, np.abs(values + np.flip(values)))) / 2
        noise = relative * whole + absolute * mesh.mass
        slope = (math.hypot(*self.halves) + 1) * (self.entries.decay + self.entries.power / self.nearest)
        return max(even - noise, 0) + max(whole - even, 0) * min(1, slope), whole, noise

    def _refined(self, mesh: Mesh, errors: list[Array], goal: float) -> Mesh | None:
        worst = max(axis.max() for axis in errors)
        for threshold in (max(goal / sum(map(len, errors)), worst / 1000), worst / 4):
            for parts in sorted({PARTS[len(errors)], 2}, reverse=True):
                panels = [a.split(np.where(e >= threshold, parts, 1)) for a, e in zip(mesh.panels, errors, strict=True)]
                shape = tuple(map(len, panels))
                if math.prod(shape) <= MOST_SAMPLES[len(shape)] and max(shape) <= MOST_ALONG_AN_AXIS:
                    return Mesh(panels, self.inner, self.entries) if shape != mesh.shape else None
        return None

    def _kept_factors(self, axis: int, gathered: bool) -> Array:
        """Those of the first mesh's samples, or of the points that a finer mesh is gathered to."""
        if (axis, gathered) not in self._known_factors:
            panels = self.mesh.panels[axis]
            sources, weights = (panels.gathering_points, 1.0) if gathered else (panels.offsets, panels.weights)
            self._known_factors[axis, gathered] = self.factors(axis, sources, weights, slice(None))
        return self._known_factors[axis, gathered]


class Outlook:
    """A few points where tempering has ended the kernel, to find data that start late and grow enough to matter."""

    def __init__(self, entries: FarEntries, lengths: Sequence[int], limits: Sequence[float]) -> None:
        depths = np.geomspace(15, UNDERFLOW - 50, 12) / entries.decay
        self.offsets, gaps = [], []
        for n, step, limit in zip(lengths, entries.steps, limits, strict=True):
            outside = np.minimum(np.ceil(depths / step), limit)
            self.offsets.append(np.concatenate([-outside[::-1] - (n - 1) / 2, [0], outside + (n - 1) / 2]))
            gaps.append(step * np.concatenate([outside[::-1], [0], outside]))
        self.depths = reduce(np.maximum.outer, gaps)
        self.importance = entries.envelope(gaps) * self.depths ** len(lengths) / math.prod(entries.steps)

    def sampled(self, data: Data) -> Array:
        """The size of the data at each point; NaN if they raise an error."""
        try:
            return np.abs(data(self.offsets)[0])
        except Undefined:
            return np.full(self.depths.shape, np.nan)

    def farthest_that_matters(self, sizes: Array, allowed: float) -> float:
        with np.errstate(all="ignore"):
            effects = sizes * self.importance
            return float(self.depths[np.isfinite(effects) & (effects > 100 * allowed)].max(initial=0))

    def modest_size(self, sizes: Array, edge: float) -> float:
        """That of the data nearer in, or where they begin, if from there they grow no faster than a cube. Else zero."""
        nearer = self.depths <= max(self.depths.max() / 10, self.depths[sizes > 0].min(initial=math.inf))
        size = max(float(sizes[nearer].max()), edge)
        return size if sizes.max() <= size * 16**3 < math.inf else 0.0


def _contracted(
    weights: Array, factors: Sequence[Callable[[slice], Array]], degrees: Sequence[int], values: Array
) -> Array:
    """The sum over m of weights[m] times `values` with each axis's matrix number m applied along it."""
    # The axis that shrinks most goes first.
    order = sorted(range(values.ndim), key=lambda axis: degrees[axis] / values.shape[axis])
    lines = values.transpose(order).reshape(values.shape[order[0]], -1)
    total = np.zeros([degrees[axis] for axis in order])
    step = max(1, CHUNK // max(len(total) * lines.shape[1], max(degrees) * max(values.shape)))
    for terms in (slice(start, start + step) for start in range(0, len(weights), step)):
        first, *others = (factors[axis](terms) for axis in order)
        part = first.reshape(-1, len(lines)) @ lines
        for factor in others[:-1]:
            part = factor[:, None] @ part.reshape(*first.shape[:2], factor.shape[2], -1)
        for factor in others[-1:]:
            part = part.reshape(len(first), -1, factor.shape[2]) @ factor.swapaxes(1, 2)
        total += (weights[terms] @ part.reshape(len(first), -1)).reshape(total.shape)
    return total.transpose(np.argsort(order))
