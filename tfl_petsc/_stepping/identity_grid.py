"""What a checkpoint records of its grid and its domain. Arrays are in storage order."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._grid.nodes import Nodes, evaluated
from .._support.collective import failing_together
from .identity_sketch import FLOOR, Points, Sample

OUTSIDE, INSIDE, ON_THE_BOUNDARY = 0, 1, 2
# In cells. Rounding, or a release's rule for it, may put a node that is this near the boundary on either side.
NEAR = 1e-4
# By axis: a direction, and a shift of the lattice, that no boundary follows by design.
ASKEW = np.sqrt([0.13, 0.31, 0.53])
BISECTIONS = 30


def grid_record(nodes: Nodes) -> dict[str, Any]:
    return {
        "shape": list(nodes.shape),
        "bounds": [list(pair) for pair in nodes.bounds[::-1]],
        "spacing": list(nodes.spacing[::-1]),
        "domain": "the whole box" if nodes.inside is None else "a mask" if nodes.level_set is None else "a level set",
    }


def box_difference(stored: dict[str, Any], nodes: Nodes, spare_rows: int = 0) -> str | None:
    """Bounds and spacings may differ by rounding, and the stored shape may be larger by `spare_rows`."""
    own, slack = grid_record(nodes), 1e-12 * np.ptp(nodes.bounds, axis=1).max() + 4e-15 * np.abs(nodes.bounds).max()
    rules = {
        "shape": lambda excess: (excess >= 0) & (excess <= spare_rows),
        "bounds": lambda excess: np.abs(excess) <= slack,
        "spacing": lambda excess: np.abs(excess) * nodes.shape <= slack,
    }
    for name, holds in rules.items():
        if len(stored[name]) != len(own[name]) or not holds(np.subtract(stored[name], own[name])).all():
            return f"it has {name} {stored[name]}, and this run has {own[name]}"
    return None


def rounding_of(nodes: Nodes) -> float:
    """The floor of a function's values. Far from the origin, coordinates have fewer digits left for the box."""
    return FLOOR * max(1.0, float(np.abs(nodes.bounds).max() / np.ptp(nodes.bounds, axis=1).max()))


def node_numbers(nodes: Nodes) -> Array:
    return np.ravel_multi_index(np.ix_(*(np.arange(a.start, a.stop) for a in nodes.box)), nodes.layout.shape)


def nudged_mesh(nodes: Nodes, cells: float) -> tuple[Array, ...]:
    """The nodes' coordinates, x first, moved askew by less than `cells`."""
    return nodes.mesh([np.arange(a.start, a.stop) + cells * step for a, step in zip(nodes.box, ASKEW, strict=False)])


def attempted(comm: MPI.Intracomm, work: Callable[[], Array]) -> Array | None:
    """Collective. What a user's function gives where no run has asked it; None if it is undefined on any rank."""
    result = None
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            result = work()
    except Exception as error:
        shortage = error if isinstance(error, MemoryError) else None
    else:
        shortage = None
    with failing_together(comm):
        if shortage:
            raise shortage
    return result if comm.allreduce(result is not None and bool(np.isfinite(result).all()), MPI.LAND) else None


def node_kinds(nodes: Nodes) -> Array:
    """Collective. OUTSIDE, INSIDE or ON_THE_BOUNDARY, for each node."""
    kinds = nodes.in_domain(nodes.box).astype(np.uint8)
    if (level_set := nodes.level_set) is not None:
        around = attempted(
            nodes.comm,
            lambda: np.array([evaluated("domain", level_set, nudged_mesh(nodes, way * NEAR)).T < 0 for way in (-1, 1)]),
        )
        if around is not None:
            kinds[(around != nodes.inside).any(axis=0)] = ON_THE_BOUNDARY
    return kinds


def domain_difference(stored: Array, nodes: Nodes) -> str | None:
    """Collective. `stored` holds the file's kinds of nodes."""
    own = node_kinds(nodes)
    count = nodes.comm.allreduce(int(np.sum((stored != own) & (np.maximum(stored, own) != ON_THE_BOUNDARY))))
    return f"its domain and this run's differ at {count} node(s)" if count else None


def boundary_sample(nodes: Nodes, axis: int) -> Sample | None:
    """Collective. Where the boundary cuts lines along an axis, whichever level set describes it. None for a mask."""
    points = Points(nodes.comm, node_numbers(nodes).ravel(), 2.0 ** (2 - BISECTIONS))
    scale = 1 + rounding_of(nodes) * max(nodes.shape) / points.rounding
    if nodes.inside is None:
        return Sample(points, 0.0, scale)
    cuts = None if nodes.level_set is None else attempted(nodes.comm, lambda: _cuts(nodes, axis))
    return None if cuts is None else Sample(points, cuts.ravel(), scale)


def _cuts(nodes: Nodes, axis: int) -> Array:
    """A short segment passes by each node. Gives 1 plus the fraction of it before the boundary, or else 0."""

    def is_inside(coordinates: Any) -> Array:
        assert nodes.level_set is not None
        return evaluated("domain", nodes.level_set, coordinates) < 0

    indices = [np.arange(a.start, a.stop) + step - 0.5 for a, step in zip(nodes.box, ASKEW, strict=False)]
    own, last = nodes.box[axis], nodes.layout.shape[axis]
    ends = indices[axis] = np.arange(own.start, own.stop + 1) - ASKEW[axis]
    # The first and the last segment reach to the walls.
    wall = (nodes.bounds[axis][1] - nodes.bounds[axis][0]) / nodes.spacing[axis] - 1
    ends[ends < 0], ends[ends > last - 1] = NEAR - 1, wall - NEAR
    inside = is_inside(nodes.mesh(indices)).T
    crossed = np.nonzero(np.diff(inside, axis=axis))
    places = [index[chosen] for index, chosen in zip(indices, crossed, strict=True)]
    start, length, fraction = places[axis], np.diff(ends)[crossed[axis]], np.zeros(len(crossed[axis]))
    for step in 0.5 ** np.arange(1, BISECTIONS + 1):
        places[axis] = start + (fraction + step) * length
        fraction += step * (is_inside([nodes.positions(*pair) for pair in enumerate(places)][::-1]) == inside[crossed])
    result = np.zeros(nodes.local_shape)
    result[crossed] = 1 + fraction
    return result
