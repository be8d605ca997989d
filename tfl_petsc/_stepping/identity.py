"""What a checkpoint records of its grid and its model, to refuse any other."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._grid.exterior import Exterior
from .._grid.grid import Grid
from .._grid.nodes import nodes_of
from .system import System

CHECKSUM_TOLERANCE = 1e-7


def grid_identity(grid: Grid) -> dict[str, Any]:
    return {
        "shape": list(grid.shape),
        "bounds": [list(pair) for pair in grid.bounds],
        "spacing": list(grid.spacing),
        "domain": "the whole box" if nodes_of(grid).inside is None else f"checksum {nodes_of(grid).domain_digest}",
    }


def model_identity(system: System) -> dict[str, Any]:
    model = system.model
    return {
        "kind": type(model).__name__,
        "species": list(model.names),
        "parameters": {name: float(value) for name, value in model.parameters.items()},
        "operators": [None if op is None else repr(op) for op in model.operators],
        "exterior": ["varying" if isinstance(data, Exterior) else data for data in model.exterior],
    }


def function_checksums(system: System, time: float) -> dict[str, list[float]]:
    """Collective. Functions cannot be stored, so what they do to a fixed state stands for them."""
    nodes = system.nodes
    numbers = np.ravel_multi_index(
        np.ix_(*map(np.array, (np.arange(a.start, a.stop) for a in nodes.box))), nodes.layout.shape
    )
    *probes, weights = (
        0.5 + 0.4 * np.sin((1 + 0.37 * index) * numbers + index) for index in range(len(system.transports) + 1)
    )

    def checksum(values: Any) -> float:
        finite = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
        return math.sqrt(nodes.comm.allreduce(float(np.sum(weights * (np.abs(finite) + finite / 2) ** 2))))

    source, local_terms = nodes.new_vec(), []
    for probe, transport in zip(probes, system.transports, strict=True):
        nodes.write(source)[...] = probe
        result = nodes.new_vec()
        for weight, term in transport.assembly.local_terms:
            result.axpy(weight, term.matrix * source)
        local_terms.append(checksum(nodes.read(result)))
    try:
        with np.errstate(all="ignore"):
            reaction = [checksum(values) for values in system.reaction(time, np.array(probes))]
    except Exception:
        # The probe may lie outside the states that the reaction accepts.
        reaction = []
    exterior = [checksum(transport.exterior_effect(time)) for transport in system.transports]
    return {"reaction": reaction, "local terms": local_terms, "exterior data": exterior}


def first_difference(stored: dict[str, Any], own: dict[str, Any]) -> str | None:
    for name, value in own.items():
        if stored.get(name) != value:
            return f"it has {name} {stored.get(name)}, and this run has {value}"
    return None


def first_other_function(stored: dict[str, list[float]], own: dict[str, list[float]]) -> str | None:
    for name, values in own.items():
        if len(stored[name]) != len(values) or not np.allclose(stored[name], values, rtol=CHECKSUM_TOLERANCE, atol=0):
            return f"its {name} and this run's give different values"
    return None
