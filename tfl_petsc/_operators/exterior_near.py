"""Exterior data near the box, node by node: a product on a wider grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._grid.exterior import Exterior, unchecked_values
from .._grid.nodes import Nodes, widened
from .._stencils.gaussians import FarEntries
from .._stencils.kernel import Stencil, off_diagonal
from .._support.collective import raise_on_all
from .._support.memory import require_memory
from .._transforms.layout import Box, box_shape, box_slices, overlap
from .._transforms.redistribution import redistributed
from .exterior_far import ROUNDING, UNDEFINED_SLACK, leaving_rate, undefined_error
from .widened import WidenedProduct

BYTES_FOR_EACH_NODE = 64
# The margin is watched in this many layers, for data that grow or stop being finite.
LAYERS = 8
# Data that grow by less than this never need a product of their own.
MILD_GROWTH = 100.0


@dataclass(frozen=True)
class Nearby:
    """The effect of the data within the margins, and of a constant `reference` beyond them.

    `allowed` is the error that the whole effect may have, and `error` is in units of that. `halfway` and `edge`
    are the largest |data - reference| in the inner half of the margin, and in its last layer. `goes_on` is
    false if the data end in the margin.
    """

    effect: Array
    reference: float
    allowed: float
    halfway: float
    edge: float
    error: float
    goes_on: bool


class NearSum:
    """Collective. `terms` are a weight, a stencil and its far entries; `margins` count nodes, from the walls' own."""

    def __init__(self, nodes: Nodes, terms: Sequence[tuple[float, Stencil, FarEntries]], margins: list[int]) -> None:
        self.nodes, self.terms, self.margins = nodes, terms, margins
        shape = [n + 2 * margin for n, margin in zip(nodes.layout.shape, margins, strict=True)]
        width = max(margin * h for margin, h in zip(margins, nodes.spacing, strict=True))
        require_memory(
            nodes.comm,
            BYTES_FOR_EACH_NODE * math.prod(map(float, shape)),
            f"exterior data on a collar of width {width:.3g}",
            "Pass exterior=Exterior(g, collar=width) with a smaller width, beyond which g is constant. "
            "If you gave a collar, try without one.",
        )
        # By axis, the nodes of the margin that come before each layer. Layer 0 is the box with its walls.
        self.layer_starts = [np.append(0, 1 + np.arange(LAYERS) * (margin - 1) // LAYERS) for margin in margins]
        self._masses = np.zeros(LAYERS + 1)
        self.diagonal = sum(w * stencil.entries([range(1)] * len(shape)).item() for w, stencil, _ in terms)
        self.product = WidenedProduct(nodes, margins, self._measured_entries)
        self._symbols = {0: self.product.symbol}
        distance = min(margin * step for margin, step in zip(margins, terms[0][2].steps, strict=True))
        further = sum(abs(weight) * far.mass_beyond(distance) for weight, _, far in terms)
        # The size of all entries that can reach each layer, and then of those that reach past the last.
        self.masses = np.append(np.cumsum(nodes.comm.allreduce(self._masses)[::-1])[::-1], 0) + further
        self.rate = sum(abs(weight) * leaving_rate(nodes, far) for weight, _, far in terms)

        box = self.product.box
        inside = nodes.in_domain(nodes.box).astype(np.uint8)
        self.inside = redistributed(nodes.comm, inside, nodes.box, box) != 0
        self.core = box_slices(overlap(box, widened(tuple(map(range, nodes.layout.shape)))), box)
        self.row_sum = sum(weight * far.row_sum for weight, _, far in terms)
        grid = tuple(map(range, nodes.layout.shape))
        self._walls = [
            [box_slices(overlap(box, (*grid[:a], range(i, i + 1), *grid[a + 1 :])), box) for i in (-1, len(axis))]
            for a, axis in enumerate(grid)
        ]
        indices = [np.arange(axis.start, axis.stop) for axis in box]
        self.layers = self._layers(
            [np.maximum(-i, i + 1 - n) for i, n in zip(indices, nodes.layout.shape, strict=True)]
        )
        self.blocks = [np.flatnonzero(np.diff(layer, prepend=-1)) for layer in self.layers]

    def summed(self, exterior: Exterior, must_be_finite: bool = False) -> Nearby | None:
        """Collective. None if the data `must_be_finite` throughout, and are not."""
        beyond = float(exterior.beyond)
        values, failure = self._values(exterior)
        reference = beyond if exterior.collar is not None else self._reference(values, beyond)
        values -= reference
        np.copyto(values[self.core], 0.0, where=self.inside[self.core])
        sizes = self._sizes(values)
        count = int(np.argmax(np.append(sizes, np.inf) == np.inf))
        if count <= LAYERS and must_be_finite:
            return None
        if count <= LAYERS and (count == 0 or self.masses[count] > UNDEFINED_SLACK * exterior.tolerance * self.rate):
            raise_on_all(self.nodes.comm, failure)
            raise undefined_error(min(s[count] * h for s, h in zip(self.layer_starts, self.nodes.spacing, strict=True)))
        sizes = sizes[:count]
        felt = np.append(self.rate, np.minimum(self.rate, self.masses[2 : count + 1]))
        allowed = exterior.tolerance * float((sizes * felt).max()) + 10 * ROUNDING * abs(reference) * self.rate
        # A constant has no effect, so the reference acts outside as minus the reference does inside.
        np.copyto(values[self.core], beyond - reference, where=self.inside[self.core])
        remainder = self._remainder(values) if exterior.collar is None and self.row_sum else 0.0
        effect = self._products(values, sizes, allowed, reference != beyond)
        effect -= remainder
        if reference != beyond:
            effect += (beyond - reference) * self.diagonal
        goes_on = count > LAYERS
        error = 0.0 if goes_on or not allowed else sizes[-1] * self.masses[count] / allowed / UNDEFINED_SLACK
        halfway, edge = sizes[: LAYERS // 2 + 1].max(), sizes[self._last_layers(count)].max()
        return Nearby(effect, reference, allowed, float(halfway), float(edge), error, goes_on)

    def _remainder(self, values: Array) -> Array:
        """Collective. The sum of a row's entries, times the plane through the means of the data on the walls."""
        nodes, shape = self.nodes, self.nodes.layout.shape
        means = np.array([[values[wall].sum() for wall in pair] for pair in self._walls])
        nodes.comm.Allreduce(MPI.IN_PLACE, means)
        lines = []
        for (lower, upper), own, n in zip(means, nodes.box, shape, strict=True):
            slope = (upper - lower) / (n + 1) * (np.arange(own.start, own.stop) - (n - 1) / 2)
            lines.append(((lower + upper) / 2 / len(shape) + slope) * (self.row_sum * n / math.prod(shape)))
        return reduce(np.add.outer, lines)

    def _values(self, exterior: Exterior) -> tuple[Array, Exception | None]:
        """If the function raises, as a table does past its end, the layers that it cannot give are NaN."""
        box = self.product.box
        try:
            return unchecked_values(self.nodes, exterior, box), None
        except Exception as error:
            failure = error
        values = np.full(box_shape(box), np.nan)
        with suppress(Exception):
            for layer in range(1, LAYERS + 1):
                axes = zip(self.layer_starts, self.nodes.layout.shape, strict=True)
                part = overlap(box, tuple(range(-starts[layer], n + starts[layer]) for starts, n in axes))
                values[box_slices(part, box)] = unchecked_values(self.nodes, exterior, part)
        return values, failure

    def _last_layers(self, count: int) -> slice:
        """Those that hold the outermost nodes: in a thin margin some layers are empty."""
        return slice(min(count - 1, *(int(np.searchsorted(s, s[-1])) - 1 for s in self.layer_starts)), count)

    def _reference(self, values: Array, beyond: float) -> float:
        """The value nearest to `beyond` that the data span on the box, so that an offset costs no accuracy."""
        given = values[self.core][~self.inside[self.core]]
        given = given[np.isfinite(given)]
        extremes = np.array([-given.min(initial=np.inf), given.max(initial=-np.inf)])
        self.nodes.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        return float(min(max(beyond, -extremes[0]), extremes[1])) if np.isfinite(extremes).all() else beyond

    def _layers(self, gaps: Sequence[Array]) -> list[Array]:
        """By axis, the layer of nodes that lie so many nodes from the nearest interior one."""
        return [np.searchsorted(starts[1:], gap) for starts, gap in zip(self.layer_starts, gaps, strict=True)]

    def _sizes(self, values: Array) -> Array:
        """Collective. The largest |value| in each layer; infinite if one is not finite."""
        sizes = np.zeros(LAYERS + 1)
        if values.size:
            largest = np.abs(values)
            with np.errstate(invalid="ignore"):
                for axis, starts in reversed(list(enumerate(self.blocks))):
                    largest = np.maximum.reduceat(largest, starts, axis)
            layer = reduce(np.maximum.outer, [a[starts] for a, starts in zip(self.layers, self.blocks, strict=True)])
            np.maximum.at(sizes, layer.ravel(), np.where(np.isnan(largest), np.inf, largest).ravel())
        self.nodes.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes

    def _products(self, values: Array, sizes: Array, allowed: float, inside: bool) -> Array:
        """An FFT spreads the rounding of its largest datum times its largest entry over all nodes.

        So layers of far larger data get a product of their own, without the entries that cannot reach them.
        `inside` tells whether there are values in the domain, which `sizes` leave out.
        """
        firsts = [0]
        for layer, size in enumerate(sizes):
            rounding = ROUNDING * size * self.masses[firsts[-1]]
            if rounding > allowed / 10 and size > MILD_GROWTH * sizes[firsts[-1]]:
                firsts.append(layer)
        if len(firsts) == 1 and len(sizes) > LAYERS:
            return self.product.apply(values)
        layers = reduce(np.maximum.outer, [layer.astype(np.uint8) for layer in self.layers])
        effect = np.zeros(self.nodes.local_shape)
        for first, stop in zip(firsts, [*firsts[1:], len(sizes)], strict=True):
            if sizes[first:stop].any() or (inside and first == 0):
                band = np.where((first <= layers) & (layers < stop), values, 0.0)
                effect += self.product.apply(band, self._symbol(first))
        return effect

    def _symbol(self, first: int) -> Array:
        def entries(offsets: Box) -> Array:
            layers = self._layers([np.arange(axis.start, axis.stop) for axis in offsets])
            return self._entries(offsets) * (reduce(np.maximum.outer, layers) >= first)

        if first not in self._symbols:
            self._symbols[first] = self.product.symbol_of(entries)
        return self._symbols[first]

    def _entries(self, offsets: Box) -> Array:
        parts = (weight * stencil.entries(offsets) for weight, stencil, _ in self.terms)
        # The diagonal would only add rounding.
        return off_diagonal(reduce(np.add, parts), offsets)

    def _measured_entries(self, offsets: Box) -> Array:
        """The entries, whose sizes are added up by layer on the way."""
        entries = self._entries(offsets)
        if entries.size:
            layers = self._layers([np.arange(axis.start, axis.stop) for axis in offsets])
            sizes = np.abs(entries)
            for axis, layer in enumerate(layers):
                starts = np.flatnonzero(np.diff(layer, prepend=-1))
                sizes, layers[axis] = np.add.reduceat(sizes, starts, axis), layer[starts]
            np.add.at(self._masses, reduce(np.maximum.outer, layers).ravel(), 2 ** len(offsets) * sizes.ravel())
        return entries
