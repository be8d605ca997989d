"""The size of each species, against which the default tolerances measure its error."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import Array
from .features import at_nodes, block_maxima, envelope, lowest_bump, middle_of_growth
from .instability import Instability
from .probes import EPSILON
from .system import System

# A species that varies by less than this share of its values is at rest.
AT_REST = 1e3 * EPSILON
# A species that dies away is followed fully down to the first of these shares of its peak. Its scale then
# falls as the square root of its size down to the second, and no further, so that long runs keep long steps.
FULLY_FOLLOWED = 1e-6
DEEPEST_DECAY = 1e-12
# Both are this much lower if it might grow again, through a reaction that changes in time or with other species.
DEEPER = 1e-18
# Features are followed down to this share of the largest; below it the FFT's rounding would set the step.
SMALLEST_FEATURE = 1e-8
# Features that are nearer in size than this need no tolerances of their own.
LIKE_SIZED = 0.03
# Stands for the unknown size of a species at rest.
UNKNOWN = 1e100
TINY = 1e-140


def _followed(shares: Array) -> Array:
    return np.where(shares < LIKE_SIZED, np.maximum(shares, SMALLEST_FEATURE), 1)


class Scales:
    """Collective. Each attribute has an entry for each species.

    Attributes:
        sizes: how far the species now lies from its far value, or from where it started if that is less.
        magnitudes: its largest magnitude.
        features: the height of its smallest feature when it was set, as a share of its largest.
        growths: if it grew towards a wall when it was set, its height in the middle as a share of that there.
    """

    def __init__(self, system: System, state: Array) -> None:
        self._system, count = system, len(state)
        self.sizes, self.magnitudes, self.features = np.zeros(count), np.zeros(count), np.ones(count)
        self.growths, self._centres, self._peaks = np.ones(count), np.zeros(count), np.zeros(count)
        # For a species at rest, the size that it is expected to gain; zero for the others.
        self._guesses, self._proven_until = np.zeros(count), np.full(count, -np.inf)
        self.instability = Instability(system)
        self.replace(state, np.full(count, np.inf))

    def replace(self, state: Array, changes: Array, find_features: bool = True) -> None:
        """The user has set the state, and moved each species by at most `changes`."""
        system, before = self._system, self.sizes
        self.instability.forget()
        lowest, highest = extremes = system.extremes(state)
        anew = changes > np.minimum(self.measured(*extremes)[0], before) / 2
        self._centres = np.where(anew, (lowest + highest) / 2, self._centres)
        self.sizes, self.magnitudes = self.measured(*extremes)
        self._peaks = np.where(anew, self.sizes, np.maximum(self._peaks, self.sizes))
        earlier = np.where(before > AT_REST * self.magnitudes + TINY, before, UNKNOWN)
        self._guesses = np.where(anew, np.where(self._at_rest(self.sizes, self.magnitudes), earlier, 0), self._guesses)
        self._proven_until = np.where(anew, -np.inf, self._proven_until)
        for species in np.flatnonzero(changes > 0).tolist() if find_features else ():
            maxima = self._maxima(state, species)
            self.growths[species] = middle_of_growth(maxima)
            self.features[species] = min(lowest_bump(maxima, AT_REST * self.magnitudes[species]), self.growths[species])

    def measured(self, lowest: Array, highest: Array) -> tuple[Array, Array]:
        """The sizes and the magnitudes of a state with these extremes."""
        transports = self._system.transports
        far = np.array([transport.far for transport in transports])
        origins = np.array([far, np.where([transport.anchored for transport in transports], far, self._centres)])
        sizes = np.maximum(highest - origins, origins - lowest).min(axis=0)
        return sizes, np.maximum(highest, -lowest)

    @staticmethod
    def _at_rest(sizes: Array, magnitudes: Array) -> Array:
        return sizes <= AT_REST * magnitudes + TINY

    def overrated(self, sizes: Array, magnitudes: Array) -> Array:
        """The species that a step woke with far less than their guessed size, and so with too loose a tolerance."""
        unproven = self._proven_until == -np.inf
        return unproven & (sizes < 1e-2 * self._guesses) & ~self._at_rest(sizes, magnitudes)

    def guess(self, species: Array, sizes: Array, proven_until: float | None) -> None:
        """Expect these species to reach `sizes`. If that is certain, it serves until the time when they do."""
        self._guesses = np.where(species, sizes, self._guesses)
        if proven_until is not None:
            self._proven_until = np.where(species, proven_until, self._proven_until)

    def accept(self, time: float, sizes: Array, magnitudes: Array) -> None:
        self.sizes, self.magnitudes, self._peaks = sizes, magnitudes, np.maximum(self._peaks, sizes)
        self._proven_until = np.where(time < self._proven_until, self._proven_until, -np.inf)
        self._guesses = np.where(self._at_rest(sizes, magnitudes) | (time < self._proven_until), self._guesses, 0)

    @property
    def finest(self) -> Array:
        """Each species' smallest scale, as a share of its largest."""
        return _followed(np.minimum(self.features, self.instability.finest))

    @property
    def any_unknown(self) -> bool:
        return bool((self._guesses == UNKNOWN).any())

    @property
    def _depths(self) -> Array:
        system = self._system
        may_regrow = system.reaction_reads_time or (system.has_reaction and len(self.sizes) > 1)
        return self._peaks * (DEEPER if may_regrow else 1)

    @property
    def given_up(self) -> Array:
        """The species that have died away further than they are followed."""
        return (self.sizes > AT_REST * self.magnitudes) & (self.sizes < DEEPEST_DECAY * self._depths)

    def largest(self, guessing: bool = True) -> Array:
        depths = self._depths
        faded = np.sqrt(np.maximum(self.sizes, DEEPEST_DECAY * depths) * FULLY_FOLLOWED) * np.sqrt(depths)
        return np.maximum(np.maximum(self.sizes, faded), self._guesses * guessing) + TINY

    @property
    def solver_share(self) -> float:
        """A solve spreads its error over the grid, so beside a small feature it gets this share of its tolerance."""
        return min(1.0, 10 * float(self.finest.min()))

    def shares(self, state: Array, species: int) -> Array | float:
        """At each node, the scale as a share of the species' largest."""
        if min(self.features[species], self.instability.finest[species]) >= LIKE_SIZED:
            return 1.0
        shares, lowest = self.instability.heights[species], _followed(self.features)[species]
        if lowest < 1:
            maxima = self._maxima(state, species)
            shares = np.minimum(shares, np.maximum(envelope(maxima / (maxima.max() or 1)), lowest))
        return at_nodes(self._system.nodes, np.maximum(shares, SMALLEST_FEATURE))

    def _maxima(self, state: Array, species: int) -> Array:
        return block_maxima(self._system.nodes, np.abs(state[species] - self._system.transports[species].far))

    def record(self) -> dict[str, Any]:
        """What a resumed run needs in order to take the same steps."""
        parts = {"centres": self._centres, "peaks": self._peaks, "features": self.features}
        parts["noise"] = self.instability.noise
        return {name: values.tolist() for name, values in parts.items()}

    def resume(self, state: Array, record: dict[str, Any]) -> None:
        self.sizes = np.zeros(len(state))
        self.replace(state, np.full(len(state), np.inf))
        if record:
            self._centres, self._peaks, self.features, self.instability.noise = (
                np.array(record[name], float) for name in ("centres", "peaks", "features", "noise")
            )
            self.accept(-np.inf, *self.measured(*self._system.extremes(state)))
