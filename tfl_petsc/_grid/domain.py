"""Marking the nodes of a domain inside the box, from a level set or a mask."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._stencils.level_set import InterpolatedLevelSet
from .._support.checks import real_array
from .._support.collective import failing_together
from .._transforms.layout import Box, box_slices
from .._transforms.redistribution import redistributed
from .functions import evaluated
from .nodes import Nodes, widened

# Lengths count as equal if they differ by this fraction, or by this many last places of a coordinate.
ROUNDING = 1e-10
LAST_PLACES = 4


def coordinate_rounding(bounds: Sequence[tuple[float, float]], cell: float) -> float:
    """How far a coordinate may lie from where the user meant it, in a box far from the origin."""
    return min(LAST_PLACES * float(np.finfo(float).eps * np.abs(bounds).max()), cell / 100)


def rounding_distance(nodes: Nodes) -> float:
    """A node this close to the boundary lies on it."""
    longest = max(upper - lower for lower, upper in nodes.bounds)
    return ROUNDING * longest + coordinate_rounding(nodes.bounds, min(nodes.spacing))


def restrict_to_domain(nodes: Nodes, domain: Any) -> None:
    """Collective. `domain` is a level set or a mask, as a function or as an array of the grid's shape."""
    # A Field gathers as it turns into an array, so this cannot wait for the check below.
    given = domain if callable(domain) or not hasattr(domain, "__array__") else np.asanyarray(domain)
    with failing_together(nodes.comm):
        whole = None if callable(given) else _checked_array(nodes, given)
        values = evaluated("domain", given, nodes.mesh()).T if whole is None else whole.T[box_slices(nodes.box)]
        if np.isnan(values).any():
            raise ValueError("domain is NaN at some nodes")
    inside = _marked(nodes.comm, values, whole is not None)
    if inside is None:
        with failing_together(nodes.comm):
            nodes.level_set = domain if whole is None else _interpolated(nodes, whole)
            inside = (values < 0) & ~on_the_boundary(nodes, values)
    inside = np.ascontiguousarray(inside)
    if not nodes.comm.allreduce(int(inside.sum())):
        raise ValueError(
            "domain is empty: a level set must be negative, and a mask must be True or 1, at one node at least"
        )
    nodes.inside, nodes.domain_function = inside, domain if callable(domain) else None
    nodes.inside_with_halo = redistributed(nodes.comm, inside.view(np.uint8), nodes.box, widened(nodes.box)).view(bool)
    nodes.domain_digest = int(nodes.comm.allreduce(int(scrambled_numbers(nodes, inside).sum()))) % 2**63


def require_level_set(nodes: Nodes) -> None:
    """Collective. The boundary correction calls the level set again, and needs it to be the grid's."""
    if nodes.inside is None:
        return
    if nodes.level_set is None:
        raise ValueError("boundary_correction needs the boundary's position: give domain as a level set, not as a mask")
    with failing_together(nodes.comm):
        values = evaluated("domain", nodes.level_set, nodes.mesh()).T
        differs = (values < 0) != nodes.inside
        if differs.any() and (differs & (nodes.inside | ~on_the_boundary(nodes, values))).any():
            raise ValueError(
                "the domain's level set gives other values than when the grid was made, so boundary_correction "
                "cannot find the boundary. Bind what it depends on, as in lambda x, y, r=r: ..."
            )


def level_set_at(nodes: Nodes, coordinates: Array | Sequence[Array]) -> Array:
    """Local. With coordinates in storage order. Where the level set is undefined counts as outside."""
    assert nodes.level_set is not None
    values = evaluated("domain", nodes.level_set, list(coordinates)[::-1])
    return np.where(np.isnan(values), np.inf, values)


def scrambled_numbers(nodes: Nodes, chosen: Array) -> Array:
    """A hash of each chosen node's place in the grid, which does not depend on the partition."""
    strides = np.cumprod([1, *nodes.layout.shape[:0:-1]])[::-1]
    places = [(np.arange(a.start, a.stop) * n).astype(np.uint64) for a, n in zip(nodes.box, strides, strict=True)]
    scrambled = reduce(np.add.outer, places)[chosen] + np.uint64(1)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
        scrambled *= np.uint64(multiplier)
        scrambled ^= scrambled >> np.uint64(29)
    return scrambled


def _checked_array(nodes: Nodes, domain: Any) -> Array:
    array = real_array("domain", domain)
    if array.shape != nodes.shape:
        raise ValueError(f"domain has shape {array.shape}, but the grid has shape {nodes.shape}")
    return array


def _marked(comm: MPI.Intracomm, values: Array, is_array: bool) -> Array | None:
    """Collective. The nodes that a mask marks, or None if the values are those of a level set."""
    # A rank with no nodes has no values to tell their type by.
    if comm.allreduce(values.dtype == bool, MPI.LOR):
        return values.astype(bool)
    negative, zero, positive = (comm.allreduce(bool(a.any()), MPI.LOR) for a in (values < 0, values == 0, values > 0))
    if negative:
        # Between nodes that all hold zero, nothing says where the boundary is.
        return values < 0 if is_array and zero and not positive else None
    mark = comm.allreduce(float(values.max(initial=0)), MPI.MAX)
    two_valued = comm.allreduce(bool(((values == 0) | (values == mark)).all()), MPI.LAND)
    return (values > 0) & (two_valued and (zero or mark == 1))


def _interpolated(nodes: Nodes, values: Array) -> Callable[..., Array]:
    if not np.isfinite(values).all():
        raise ValueError("domain contains NaN or infinity, so it cannot be interpolated: clip it, or give a mask")
    return InterpolatedLevelSet(values, [lower for lower, _ in nodes.bounds[::-1]], nodes.spacing[::-1])


def on_the_boundary(nodes: Nodes, values: Array, box: Box | None = None) -> Array:
    """Local. Of the nodes where `values` are negative. Judged by moving them, since a level set has any scale."""
    distance = rounding_distance(nodes)
    if values.dtype == np.float32:
        longest = max(upper - lower for lower, upper in nodes.bounds)
        distance += min(LAST_PLACES * float(np.finfo(np.float32).eps) * longest, min(nodes.spacing) / 100)
    assert nodes.level_set is not None
    mesh, clear, twice = nodes.mesh(box), np.ones(values.shape[::-1], bool), 2.0 * values.T
    for axis in range(len(mesh)):
        before, after = (
            evaluated("domain", nodes.level_set, [x + step * (other == axis) for other, x in enumerate(mesh)])
            for step in (-distance, distance)
        )
        higher = np.maximum(before, after)
        # NaN is not clear of it. On a slit the level set touches zero without changing sign.
        clear &= (higher < 0) & (higher >= twice)
    return ~clear.T
