"""Regions that lie near an unstable state of the reaction, as ahead of a Fisher front, where small errors grow."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .features import block_maxima, envelope
from .probes import derivatives, reaction_or_nan
from .system import System

# Growth that is slower than this, over the whole time from 0 to the end of the run, is ignored.
SLOWEST_GROWTH = 1e-2
# What the FFT and the tightest solves leave everywhere, as a share of the largest value.
NOISE = 1e-14
STEPS_BETWEEN_LOOKS = 10


class Instability:
    """Collective. Each attribute has an entry for each species, and holds what the last `look` found.

    Attributes:
        slopes: the reaction's derivatives, or none.
        heights: by block, how far the species lies from an unstable state nearby, as a share of its size; at most 1.
        finest: the lowest of those heights.
        noise: what rounding has grown to in such blocks, as a share of the species' size.
    """

    def __init__(self, system: System) -> None:
        self._system, count = system, system.shape[0]
        self.slopes: list[list[Array]] = []
        self.heights: list[Array] = [np.ones(())] * count
        self.finest = np.ones(count)
        self.noise = np.full(count, NOISE)
        self._time: float | None = None

    @property
    def found(self) -> Array:
        """Whether the reaction makes the species grow anywhere."""
        return np.array([heights.ndim > 0 for heights in self.heights])

    def forget(self) -> None:
        """The state or the model is another."""
        self._time = None

    def forget_noise(self) -> None:
        self.noise = np.full_like(self.noise, NOISE)

    def is_due(self, steps: int) -> bool:
        return self._system.has_reaction and (self._time is None or steps % STEPS_BETWEEN_LOOKS == 0)

    def look(self, time: float, step: float, end: float, state: Array, scales: Array) -> None:
        system, inside = self._system, self._system.nodes.inside
        self.slopes = derivatives(system, time, state, step)
        elapsed, self._time = 0.0 if self._time is None else max(time - self._time, 0), time
        growths = [row[species] for species, row in enumerate(self.slopes)]
        fastest = [block_maxima(system.nodes, np.fmax(growth, 0)) for growth in growths]
        unstable = [by_block.max() * end > SLOWEST_GROWTH for by_block in fastest]
        rates = reaction_or_nan(system, time, state) if any(unstable) else state
        for species, growth in enumerate(growths):
            self.heights[species] = np.ones(())
            if unstable[species]:
                with np.errstate(all="ignore"):
                    # Newton's estimate of the distance to a zero of the reaction.
                    distances = np.divide(rates[species], growth, out=rates[species])
                    grows = growth > SLOWEST_GROWTH / end
                    np.copyto(
                        np.abs(distances, out=distances), np.inf, where=~(grows if inside is None else grows & inside)
                    )
                    maxima = np.fmin(block_maxima(system.nodes, distances) / scales[species], 1)
                self.heights[species] = envelope(maxima)
                self._follow_noise(species, fastest[species] * elapsed)
        self.finest = np.array([heights.min() for heights in self.heights])

    def _follow_noise(self, species: int, growth: Array) -> None:
        """Noise grows with the reaction wherever nothing larger covers it, but no further than is really seen there."""
        heights = self.heights[species]
        if not self._system.transports[species].moves:
            return
        grown = self.noise[species] * np.exp(np.minimum(growth, 50))
        uncovered = heights <= np.minimum(10 * grown, 0.5)
        if uncovered.any():
            self.noise[species] = max(NOISE, min(np.median(grown[uncovered]), np.median(heights[uncovered])))
