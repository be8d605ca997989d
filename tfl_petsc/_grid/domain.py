"""Marking the nodes of a domain inside the box."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import Array
from .._support.checks import real_array
from .._support.collective import failing_together
from .._transforms.layout import box_slices
from .._transforms.redistribution import redistributed
from .nodes import Nodes, evaluated, widened


def restrict_to_domain(nodes: Nodes, domain: Any) -> None:
    """Collective. `domain` is a level set, negative inside, or a boolean array of the grid's shape."""
    with failing_together(nodes.comm):
        values = evaluated("domain", domain, nodes.mesh()).T if callable(domain) else _own_part(nodes, domain)
        if np.isnan(values).any():
            raise ValueError("domain is NaN at some nodes")
    inside = np.ascontiguousarray(values if values.dtype == bool else values < 0)
    if not nodes.comm.allreduce(int(inside.sum())):
        raise ValueError("domain is empty: it must be negative (or True) at one node at least")
    nodes.inside = inside
    nodes.inside_with_halo = redistributed(nodes.comm, inside.view(np.uint8), nodes.box, widened(nodes.box)).view(bool)
    nodes.level_set = domain if callable(domain) and values.dtype != bool else None
    nodes.domain_digest = _digest(nodes, inside)


def _own_part(nodes: Nodes, domain: Any) -> Array:
    mask = real_array("domain", domain)
    if mask.dtype != bool:
        raise TypeError(f"domain must be a function or a boolean array, got an array of {mask.dtype}")
    if mask.T.shape != nodes.layout.shape:
        raise ValueError(f"domain has shape {mask.shape}, but the grid has shape {nodes.layout.shape[::-1]}")
    return mask.T[box_slices(nodes.box)].copy()


def _digest(nodes: Nodes, inside: Array) -> int:
    """A sum of scrambled node numbers, so that it does not depend on the partition."""
    indices = [index + axis.start for index, axis in zip(np.nonzero(inside), nodes.box, strict=True)]
    scrambled = np.ravel_multi_index(indices, nodes.layout.shape).astype(np.uint64) + np.uint64(1)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
        scrambled *= np.uint64(multiplier)
        scrambled ^= scrambled >> np.uint64(29)
    return int(nodes.comm.allreduce(int(scrambled.sum()))) % 2**63
