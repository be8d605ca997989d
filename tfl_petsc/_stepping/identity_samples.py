"""Functions cannot be stored, so a checkpoint records what they give. This chooses where to ask them.

The names, points, states and times are part of the checkpoint format.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from .._arrays import Array
from .._grid.exterior import Exterior, ExteriorData, at_time, depends_on_time
from .._grid.nodes import Nodes, evaluated
from .._operators.assembly import Terms
from .._operators.operator import terms_of
from .._operators.terms import DifferenceTerm, NonlocalTerm
from .._operators.user_matrix import MatrixTerm
from .._transforms.layout import even_share
from .identity_grid import INSIDE, NEAR, OUTSIDE, attempted, boundary_sample, node_numbers, nudged_mesh, rounding_of
from .identity_sketch import Points, Sample, uniform
from .system import System

# What is sampled, for which species, and where; and the sample, or None where the function is undefined.
Named = tuple[tuple[str, int, str], Sample | None]

LOCAL_TERMS = "local terms"
AT_THE_STATE = "at the stored state"
# As fractions of the file's time. Later times are not asked: the stored state owes nothing to them.
EARLIER = (np.arange(16) + uniform(np.arange(16), 1)) / 16
# A small grid is asked several times, until it has given this many values.
FEWEST_VALUES = 512
# Each shell of exterior points reaches this many times as far as the last, up to either limit.
SHELL_GROWTH = 4
FARTHEST_IN_SIDES, FARTHEST_IN_DECAY_LENGTHS = 1000, 45
POINTS_IN_A_SHELL = 1024
# The nodes in the box, the walls, and the shells out to SHELL_GROWTH cells.
NEAR_SETS = 4


def terms_by_species(system: System) -> list[Terms]:
    return [[] if op is None else [pair for pair in terms_of(op) if pair[0]] for op in system.model.operators]


def samples(system: System, kinds: Array, state: Sequence[Array], time: float) -> Iterator[Named]:
    """Collective. `kinds` are those of the file's nodes, so that a save and a load ask at the same ones."""
    nodes = system.nodes
    for axis, letter in enumerate("xyz"[: len(nodes.box)][::-1]):
        yield ("boundary", 0, f"on lines along {letter}"), boundary_sample(nodes, axis)
    inside = kinds == INSIDE
    points = Points(nodes.comm, node_numbers(nodes)[inside], rounding_of(nodes))
    for species, (terms, exterior) in enumerate(zip(terms_by_species(system), system.model.exterior, strict=True)):
        for where, sample in itertools.chain(
            _coefficients(terms, points, inside), _matrix_products(nodes, terms, points, inside)
        ):
            yield (LOCAL_TERMS, species, where), sample
        for where, found in _exterior_values(nodes, terms, exterior, kinds == OUTSIDE, time):
            yield ("exterior data", species, where), found
    yield from _reaction_values(system, points, inside, np.array(state), time)


def _coefficients(terms: Terms, points: Points, inside: Array) -> Iterator[tuple[str, Sample]]:
    parts: dict[str, list[Array | float]] = {}
    for weight, term in terms:
        for name, values in term.given.items() if isinstance(term, DifferenceTerm) else ():
            at_points = np.broadcast_to(values, inside.shape)[inside] if np.ndim(values) else values
            parts.setdefault(name, []).append(weight * at_points)
    for name, summands in parts.items():
        yield f"in the {name}", Sample(points, sum(summands), max(map(points.largest, summands)))


def _matrix_products(nodes: Nodes, terms: Terms, points: Points, inside: Array) -> Iterator[tuple[str, Sample]]:
    """The row sums show a small change of the diagonal that large entries would hide."""
    matrices = [(weight, term.original) for weight, term in terms if isinstance(term, MatrixTerm)]
    if not matrices:
        return
    source, result, scale = nodes.new_vec(), nodes.new_vec(), 0.0
    for where, vector in (("in the Mat", 2 * uniform(node_numbers(nodes), 2) - 1), ("in the Mat's row sums", 1.0)):
        nodes.write(source)[...] = vector
        total = np.zeros(len(points.labels))
        for weight, matrix in matrices:
            matrix.mult(source, result)
            product = weight * nodes.read(result)[inside]
            total, scale = total + product, max(scale, points.largest(product))
        yield where, Sample(points, total, scale)


def _blend(function: Callable[[int], Array], count: int) -> Array:
    """One weighted mean stands for several results."""
    weights = 1 + uniform(np.arange(count), 3)
    return sum((weight * function(turn) for turn, weight in enumerate(weights / weights.sum())), np.zeros(()))


def _reaction_values(system: System, points: Points, inside: Array, state: Array, time: float) -> Iterator[Named]:
    count, comm = len(state), points.comm
    own = np.array([part[inside] for part in state])
    low, high = np.array([points.extremes(values) for values in own]).T[..., None]
    # A species that is zero everywhere gives no hint of its unit.
    absent = (low == 0) & (high == 0)
    high = high + absent
    size = np.asarray(np.where(-low > high, low, high))
    own_or_unit = own + absent
    trials: dict[str, Callable[[Array], Array]] = {
        "just below the stored state": lambda chance: own_or_unit * (0.99 - 0.02 * chance),
        "just above the stored state": lambda chance: own + size * (0.01 + 0.02 * chance),
        "within the stored state's range": lambda chance: low + (high - low) * chance,
        "between zero and the stored state's size": lambda chance: size * chance,
        "within twice the stored state's size": lambda chance: size * (4 * chance - 2),
        "far above the stored state": lambda chance: size * 1000**chance,
    }

    def rates(values: Array, at: float) -> Array:
        for part, row in zip(state, values, strict=True):
            part[inside] = row
        return np.array([np.broadcast_to(rate, inside.shape)[inside] for rate in system.reaction(at, state)], float)

    def blended(trial: Callable[[Array], Array], times: Sequence[float]) -> Array | None:
        def one(turn: int) -> Array:
            return rates(
                trial(np.array([uniform(points.labels, 100 + turn * count + s) for s in range(count)])), times[turn]
            )

        return attempted(comm, lambda: _blend(one, len(times)))

    def sizes(results: Array | None) -> Array:
        return np.zeros(count) if results is None else np.array([points.largest(values) for values in results])

    def named(where: str, results: Array | None, scales: Array) -> Iterator[Named]:
        for species, scale in enumerate(scales):
            yield ("reaction", species, where), None if results is None else Sample(points, results[species], scale)

    rounds = min(len(EARLIER), math.ceil(FEWEST_VALUES / max(1, comm.allreduce(len(points.labels)))))
    scales, near = np.zeros(count), own_or_unit * (0.99 - 0.02 * uniform(points.labels, 4))
    if time:
        results = attempted(comm, lambda: _blend(lambda turn: rates(near, float(time * EARLIER[turn])), len(EARLIER)))
        yield from named("at earlier times", results, scales)
        scales = sizes(results)
    for number, (where, trial) in enumerate(trials.items()):
        results = blended(trial, [time] * rounds)
        # At an equilibrium the terms cancel. Two percent away from it, a fiftieth of their size is left.
        scales = np.maximum(scales, sizes(results)) if number < 2 else scales
        yield from named(where, results, scales if number < 2 else 50 * scales)
    yield from named(AT_THE_STATE, attempted(comm, lambda: rates(own, time)), 50 * scales)


def _exterior_values(
    nodes: Nodes, terms: Terms, exterior: ExteriorData, outside: Array, time: float
) -> Iterator[tuple[str, Sample | None]]:
    """Each shell has a sample of its own, so that data that grow do not hide those nearby."""
    moments = {" at earlier times": time * EARLIER, "": np.array([time])} if time else {"": np.array([time])}
    found: list[tuple[str, Points, Array | float | None]] = []
    for where, labels, place in _exterior_points(nodes, terms, outside):
        points = Points(nodes.comm, labels, rounding_of(nodes))
        for when, times in moments.items():
            if isinstance(exterior, Exterior):
                found.append(
                    (where + when, points, attempted(nodes.comm, partial(_exterior_blend, exterior, place, times)))
                )
            else:
                found.append((where + when, points, exterior))
    sizes = [0.0 if values is None else points.largest(values) for _, points, values in found]
    for number, (where, points, values) in enumerate(found):
        # Data often vanish on the boundary. Their rounding there is that of their slope times the box's side.
        scale = (
            max(sizes[: max(number // len(moments) + 1, NEAR_SETS) * len(moments)]) * max(nodes.shape) / SHELL_GROWTH
        )
        yield where, None if values is None else Sample(points, values, scale)


Place = Callable[[], tuple[Array, Array]]


def _exterior_blend(exterior: Exterior, place: Place, times: Array) -> Array:
    coordinates, distances = place()
    used = distances <= (math.inf if exterior.collar is None else exterior.collar)
    dim, result = len(coordinates), np.full(len(used), float(exterior.beyond))

    def one(turn: int) -> Array:
        data = at_time(exterior, dim, float(times[turn]))
        assert isinstance(data, Exterior)
        return evaluated("exterior", data.function, list(coordinates[:, used]))

    result[used] = _blend(one, len(times) if depends_on_time(exterior, dim) else 1)
    return result


def _exterior_points(nodes: Nodes, terms: Terms, outside: Array) -> Iterator[tuple[str, Array, Place]]:
    """Sets of points: a name, labels, and a function for their coordinates, x first, and distances from the box."""

    def in_the_box() -> tuple[Array, Array]:
        coordinates = np.array([axis.T[outside] for axis in np.broadcast_arrays(*nudged_mesh(nodes, NEAR / 2))])
        return coordinates, np.zeros(coordinates.shape[1])

    yield "in the box", node_numbers(nodes)[outside], in_the_box
    cell, dim = min(nodes.spacing), len(nodes.box)
    lam = min((term.kernel.lam for _, term in terms if isinstance(term, NonlocalTerm)), default=math.inf)
    reach = FARTHEST_IN_DECAY_LENGTHS / lam / cell if lam else math.inf
    farthest = min(max(reach, SHELL_GROWTH), FARTHEST_IN_SIDES * max(nodes.shape))
    surface = sum(2 * nodes.sizes[1] // length for length in nodes.shape)
    inner, outer = 0, 0
    while inner < farthest:
        share = even_share(
            POINTS_IN_A_SHELL + 4 * surface // max(outer, 1) ** (dim - 1), nodes.comm.size, nodes.comm.rank
        )
        labels = np.arange(share.start, share.stop) + (outer.bit_length() << 40)
        where = f"{inner} to {outer} cells from the box" if outer else "on the walls"
        yield where, labels, partial(_shell, nodes, labels, inner * cell, outer * cell)
        inner, outer = outer, max(1, SHELL_GROWTH * outer)


def _shell(nodes: Nodes, labels: Array, inner: float, outer: float) -> tuple[Array, Array]:
    """Random points on the faces of boxes that are larger by these distances. None is on a wall itself."""
    lower, upper = np.array(nodes.bounds[::-1]).T[..., None]
    distances = inner + (outer - inner) * uniform(labels, 5)
    fractions = np.array([uniform(labels, 6 + axis) for axis in range(len(lower))])
    areas = np.cumsum(1 / (upper - lower + 2 * outer))
    normals = np.searchsorted(areas[:-1], areas[-1] * uniform(labels, 9))
    fractions[normals, np.arange(len(labels))] = uniform(labels, 10) < 0.5
    margins = distances + NEAR * min(nodes.spacing)
    return lower - margins + fractions * (upper - lower + 2 * margins), distances
