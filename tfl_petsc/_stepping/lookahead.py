"""Looking along a planned step for pulses and jumps in the data, which an integrator's stages could miss."""

from __future__ import annotations

import itertools
import math
from collections import deque
from dataclasses import dataclass
from functools import reduce

import numpy as np

from .._arrays import Array
from .clock import resolution, same_time
from .system import System
from .tolerances import Tolerances

# Samples lie at most this share of the run apart, so that none can straddle 1% of it.
SPACING = 1 / 128
# Data are rough where a fourth difference is this share of the first differences.
ROUGHNESS = 0.03
ROUNDING = 1e-13
# A change matters if it could move a species by this share of its tolerance.
NEGLIGIBLE = 1e-2
# A species' scale is at least this share of the most that the data could give it.
SHARE_OF_WHAT_COMES = 1e-9
MOST_JUMPS_SOUGHT = 4
DIFFERENCE, FOURTH_DIFFERENCE = (-1, 1), (1, -4, 6, -4, 1)


@dataclass(frozen=True)
class Reach:
    """How far a step may go, and whether the data jump there."""

    time: float
    jump: bool = False


def _unrepeated(array: Array) -> Array:
    return array if all(array.strides) else array[tuple(slice(None if stride else 1) for stride in array.strides)]


def _combined(arrays: tuple[Array, ...], weights: tuple[float, ...]) -> Array:
    if weights == DIFFERENCE:
        return arrays[1] - arrays[0]
    return reduce(np.add, map(np.multiply, weights, arrays))


class Lookahead:
    """Collective, for one run. The data are the reaction at a frozen state, and samples of the exterior functions.

    Attributes:
        coming: by species, a size that is negligible beside what the data are about to bring. Without it
            the far tail of a pulse, from 1e-300 up, would be followed to full relative accuracy.
    """

    def __init__(self, system: System, start: float, end: float) -> None:
        self._system, self._spacing = system, SPACING * (end - start)
        # A loop of short runs could not afford the exterior's whole effect for every sample.
        self._thorough = end - start >= end / 4
        self.coming = np.zeros(system.shape[0])
        self._surveyed_to = -math.inf
        self._weights: dict[int, Array | None] = {}

    def _channels(self) -> tuple[Array, Array]:
        """The species that each array of a sample belongs to, and whether it is a rate or a value."""
        system = self._system
        rates = list(range(system.shape[0])) if system.reaction_reads_time else []
        are_rates = [True] * len(rates) + [weights is None for weights in self._weights.values()]
        return np.array(rates + list(self._weights), int), np.array(are_rates, bool)

    def _weigh_exterior(self, time: float, state: Array) -> None:
        """Data that grow with distance are scaled down to the solution's size, or they would hide the near ones.

        To a species at rest even the smallest patch matters, so it gets no weights, but the data's whole effect.
        """
        self._weights = {}
        for species, transport in enumerate(self._system.transports):
            if transport.unsteady:
                (size,), values = self._system.largest([state[species] - transport.far]), np.abs(transport.probe(time))
                if size:
                    self._weights[species] = size / (size + values)
                else:
                    self._weights[species] = None if self._thorough else np.ones_like(values)

    def _sample(self, time: float, state: Array) -> list[Array]:
        system = self._system
        arrays = system.reaction(time, state) if system.reaction_reads_time else []
        for species, weights in self._weights.items():
            transport = system.transports[species]
            arrays.append(
                np.asarray(transport.exterior_effect(time)) if weights is None else weights * transport.probe(time)
            )
        # Copied, since the user's function may fill the same array again. A uniform source stays one number.
        return [np.array(_unrepeated(array)) for array in arrays]

    def _sizes(self, samples: list[list[Array]], weights: tuple[float, ...]) -> Array:
        """By channel, the size of a combination of samples. NaN is the step's to report."""
        with np.errstate(all="ignore"):
            sizes = self._system.largest([_combined(arrays, weights) for arrays in zip(*samples, strict=True)])
        return np.where(np.isfinite(sizes), sizes, 0)

    def reach(self, start: float, end: float, landing: float, state: Array, tolerances: Tolerances) -> Reach:
        """For a step planned from `start` to `end`. The user's next time to land on is `landing`."""
        if not self._system.unsteady:
            self.coming[:] = 0
            return Reach(end)
        self._weigh_exterior(start + resolution(start, end), state)
        (species, are_rates), reach = self._channels(), Reach(end)
        if start >= self._surveyed_to:
            self.coming = np.zeros_like(self.coming)
        for _ in range(MOST_JUMPS_SOUGHT):
            step = reach.time - start
            negligible = NEGLIGIBLE * tolerances.least[species] / np.where(are_rates, step, 1)
            negligible += are_rates * tolerances.rounding[species]
            first, last = start + resolution(start, step), reach.time - resolution(reach.time, step)
            rough = self._first_rough_interval(first, last, state, negligible) if first < last else None
            if rough is None:
                break
            self._survey(start, landing, state)
            # Under a loose tolerance, landing wherever a moving source reaches one more node would be a waste.
            averaged = tolerances.averaged and are_rates[rough[2]]
            tolerated = tolerances.least[species[rough[2]]] / self._spacing if averaged else 0.0
            jump = self._jump_between(*rough, state, tolerated)
            if jump is None or same_time(jump, start):
                # Any stage that falls in a pulse shows it to the error control.
                limit = max(rough[0], start + self._spacing)
                return reach if reach.time <= limit + 1e-2 * self._spacing else Reach(limit)
            if same_time(jump, reach.time):
                return Reach(reach.time, jump=True)
            reach = Reach(jump, jump=True)
        return reach

    def missed(self, start: float, end: float, state: Array, tolerances: Tolerances) -> Reach | None:
        """How far a long step should have gone, if a pulse in it acts only on the state that it ended with."""
        if not self._system.reaction_reads_time or end - start <= 1.02 * self._spacing:
            return None
        reach = self.reach(start, end, max(end, self._surveyed_to), state, tolerances)
        return reach if reach.time < end - 1e-2 * self._spacing else None

    def _first_rough_interval(
        self, first: float, last: float, state: Array, negligible: Array
    ) -> tuple[float, float, int] | None:
        """Its ends, and the channel that is rough."""
        times = np.linspace(first, last, 1 + max(4, math.ceil((last - first) / self._spacing)))
        window: deque[list[Array]] = deque([self._sample(first, state)], maxlen=5)
        for index, time in enumerate(times[1:].tolist(), start=1):
            window.append(self._sample(time, state))
            if index < 4:
                continue
            # Most windows are shown to be smooth by their fourth difference alone, or by their last slope.
            bend = self._sizes(list(window), FOURTH_DIFFERENCE)
            if (bend <= negligible).all():
                continue
            if (bend <= ROUGHNESS * self._sizes([window[-2], window[-1]], DIFFERENCE) + negligible).all():
                continue
            slopes = np.array([self._sizes(list(pair), DIFFERENCE) for pair in itertools.pairwise(window)])
            noise = np.maximum(negligible, ROUNDING * self._sizes([window[-1]], (1,)))
            rough = bend > ROUGHNESS * slopes.max(axis=0) + noise
            if rough.any():
                # In a later window it is the newest sample that made it rough.
                steep = slopes[:, rough] >= slopes.max(axis=0)[rough] / 2
                place, channel = np.argwhere(steep)[0] if index == 4 else (3, 0)
                return float(times[index - 4 + place]), float(times[index - 3 + place]), np.flatnonzero(rough)[channel]
        return None

    def _jump_between(self, before: float, after: float, channel: int, state: Array, tolerated: float) -> float | None:
        """By bisection, towards the larger change. It is no jump if that dwindles, or its mean is `tolerated`."""
        left, right = self._sample(before, state), self._sample(after, state)
        whole, finest = self._sizes([left, right], DIFFERENCE)[channel], resolution(after, after) / 8
        while after - before > finest:
            time = (before + after) / 2
            middle = self._sample(time, state)
            early, late = (self._sizes(pair, DIFFERENCE)[channel] for pair in ([left, middle], [middle, right]))
            if max(early, late) <= 1e-2 * whole:
                return None
            if early >= late:
                after, right = time, middle
            else:
                before, left = time, middle
            if tolerated and self._root_mean_square(right[channel] - left[channel]) <= tolerated:
                return None
        return after

    def _root_mean_square(self, rates: Array) -> float:
        nodes = self._system.nodes
        squares = np.broadcast_to(rates**2, nodes.local_shape).sum()
        return math.sqrt(nodes.comm.allreduce(float(squares)) / self._system.sizes[1])

    def _survey(self, start: float, landing: float, state: Array) -> None:
        """The data past the landing may not exist yet, since a callback may supply them."""
        if start < self._surveyed_to:
            return
        self._surveyed_to = landing
        species, are_rates = self._channels()
        count = math.ceil((landing - start) / self._spacing)
        times = (start + (np.arange(count) + 0.5) * (landing - start) / count).tolist()
        try:
            samples = (self._sample(time, state) for time in [start + resolution(start, landing), *times])
            changes = np.max([self._sizes(list(pair), DIFFERENCE) for pair in itertools.pairwise(samples)], axis=0)
        except Exception:
            # The run will meet that error when it gets there, if it does.
            return
        np.maximum.at(self.coming, species, SHARE_OF_WHAT_COMES * changes * np.where(are_rates, self._spacing, 1))
