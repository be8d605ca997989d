"""Learning about a user's reaction by calling it on states near the current one. Every function is collective."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .system import Species, System

EPSILON = float(np.finfo(float).eps)
DIFFERENCE_STEP = 6e-6
# Far enough to show curvature above rounding, and near enough to stay among the states that a reaction accepts.
PROBING_STEP = 1e-2


def scatter(system: System) -> Array:
    """A number in [0, 1) for each node, with no pattern, and the same on any number of ranks."""
    nodes = system.nodes
    numbers = np.ravel_multi_index(np.ix_(*(np.arange(a.start, a.stop) for a in nodes.box)), nodes.layout.shape)
    return np.modf(np.sqrt(numbers + 2.0) * 1e3 * np.pi)[0]


def _by_species(values: Array, state: Array) -> Array:
    return values.reshape(-1, *[1] * (state.ndim - 1))


def _nudge(system: System, state: Array) -> Array:
    sizes = system.largest(state)
    return PROBING_STEP * _by_species(np.where(sizes > 0, sizes, 1), state)


def reaction_or_nan(system: System, time: float, state: Species) -> Array:
    """The run itself may never visit this state or time, so an error here must not end it."""
    rates = np.empty(system.shape)
    try:
        for species, part in enumerate(system.reaction(time, state)):
            rates[species] = part
    except Exception:
        rates[...] = np.nan
    return rates


def _differs(system: System, first: Array, second: Array, where: Array | bool = True) -> bool:
    if not system.nodes.comm.allreduce(bool(((first != second) & where).any()), MPI.LOR):
        return False
    with np.errstate(all="ignore"):
        difference = np.where(where & np.isfinite(first) & np.isfinite(second), first - second, 0)
    return bool((system.largest(difference) > 100 * EPSILON * system.largest(np.nan_to_num(first))).any())


def is_random(system: System, time: float, state: Array) -> bool:
    if system.definition.built_in:
        return False
    nearby = state + _nudge(system, state)
    return _differs(system, reaction_or_nan(system, time, nearby), reaction_or_nan(system, time, nearby))


def is_pointwise(system: System, time: float, state: Array) -> bool:
    """Changing u at half of the nodes must leave the result at the others as it was."""
    if system.definition.built_in:
        return True
    nudge, pattern = _nudge(system, state), scatter(system)
    nearby = state + nudge * (1 + pattern)
    before = reaction_or_nan(system, time, nearby)
    halves = (pattern < 0.5, pattern >= 0.5)
    return not any(
        _differs(system, before, reaction_or_nan(system, time, nearby + nudge * half), ~half) for half in halves
    )


def is_linear(system: System, time: float, state: Array) -> bool:
    if not system.has_reaction:
        return True
    if system.definition.built_in:
        return False
    # Unequal shares, so that the species' curvatures do not cancel.
    nudge = _nudge(system, state) / _by_species(np.sqrt(np.arange(len(state)) + 1.0), state)
    first, second, third = (reaction_or_nan(system, time, state + count * nudge) for count in range(3))
    with np.errstate(all="ignore"):
        bends = system.largest(first - 2 * second + third)
        rounding = EPSILON * (100 * system.largest(second) + 100 / PROBING_STEP * system.largest(third - first))
    return bool(np.isfinite(bends).all() and (bends <= rounding).all())


def reads_parameters(system: System, times: Array, state: Array, others: dict[str, float]) -> bool:
    """Whether the model's functions give anything else when `others` stand in for its parameters."""
    parameters, nearby = system.model.parameters, state + _nudge(system, state)

    def forcing() -> Array:
        system.refresh()
        return np.concatenate([system.forcing(time, nearby) for time in times])

    own = {name: parameters[name] for name in others}
    try:
        parameters.update(others)
        swapped = forcing()
    except Exception:
        return True
    finally:
        parameters.update(own)
        system.refresh()
    return _differs(system, swapped, forcing())


def derivatives(system: System, time: float, state: Array, step: float, linear: bool = False) -> list[list[Array]]:
    """[s][r] is the derivative of reaction s by species r, by differences. `step` is that in time."""
    # A user's Jacobian need only be good enough for Newton's method.
    if system.definition.built_in and (exact := system.given_jacobian(time, state)):
        return exact
    lowest, highest = system.extremes(state)
    spreads, sizes = highest - lowest, np.maximum(highest, -lowest)
    if not sizes.all():
        # A species at zero has no size but that which it is about to gain.
        gains = step * system.largest(system.forcing(time, state))
        sizes = np.where(sizes > 0, sizes, np.where((gains > 0) & (gains < np.inf), gains, 1))
    columns = []
    for species, (spread, size) in enumerate(zip(np.where(spreads > 0, spreads, sizes), sizes, strict=True)):
        values = np.abs(state[species])
        change = DIFFERENCE_STEP * (np.minimum(values, spread) + 1e-2 * spread) + 1e-11 * values
        columns.append(_column(system, time, state, species, PROBING_STEP * size if linear else change))
    return [list(row) for row in zip(*columns, strict=True)]


def _column(system: System, time: float, state: Array, species: int, change: Array | float) -> Array:
    """Central differences, or one-sided ones where the reaction is undefined on the other side."""
    above, below = list(state), list(state)
    above[species], below[species] = state[species] + change, state[species] - change
    upper, lower = reaction_or_nan(system, time, above), reaction_or_nan(system, time, below)
    with np.errstate(all="ignore"):
        slopes = upper - lower
        slopes /= above[species] - below[species]
        if not np.isfinite(system.largest(slopes)).all():
            middle = reaction_or_nan(system, time, state)
            one_sided = np.where(np.isfinite(upper), upper - middle, middle - lower) / change
            slopes = np.where(np.isfinite(slopes), slopes, one_sided)
    return slopes


def reaction_rate(system: System, time: float, state: Array, step: float) -> float:
    """The fastest that the reaction makes any species grow or decay."""
    if not system.has_reaction:
        return 0.0
    slopes = derivatives(system, time, state, step)
    return float(system.largest(row[species] for species, row in enumerate(slopes)).max())


def couplings(system: System, slopes: list[list[Array]], shift: float) -> Array:
    """[s, r] is the most that species s moves, in a time of 1 / shift, for each unit that another species r does."""
    sizes = system.largest(entry for row in slopes for entry in row).reshape(len(slopes), -1)
    sizes[~np.isfinite(sizes)] = 0
    own = np.diag(sizes)
    return (sizes - np.diag(own)) / (abs(shift) + own[:, None])
