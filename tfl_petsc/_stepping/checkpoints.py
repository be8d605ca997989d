"""Saving a run, and resuming it on the same grid and model. Every function is collective."""

from __future__ import annotations

import json
import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._output.checkpoint import Contents, Reader, reading_file, require_writable_file, write_file
from .._support.collective import failing_together, require_agreement
from .._support.errors import CheckpointError
from . import identity_v1
from .identity import Record, fingerprint, model_difference, model_record
from .identity_grid import INSIDE, box_difference, domain_difference, grid_record, node_kinds
from .system import System

PathLike = str | os.PathLike[str]


@dataclass
class Snapshot:
    """A run at one time. `species` holds this rank's values in storage order, and `control` is JSON-able."""

    species: list[Array]
    time: float
    dt: float
    steps: int
    ts_type: str
    control: dict[str, Any] = field(default_factory=dict)


def _agreed(comm: MPI.Comm, path: PathLike) -> Path:
    with failing_together(comm):
        if not isinstance(path, str | bytes | os.PathLike):
            raise TypeError(f"a checkpoint's path must be a str or a Path, got {path!r}")
        name = os.fsdecode(path)
    require_agreement(comm, path=name)
    return Path(name)


def require_writable(comm: MPI.Comm, path: PathLike) -> None:
    """Fail now rather than after hours of stepping."""
    require_writable_file(comm, _agreed(comm, path))


def save_checkpoint(system: System, path: PathLike, snapshot: Snapshot) -> None:
    nodes, model = system.nodes, system.model
    path = _agreed(nodes.comm, path)
    with failing_together(nodes.comm):
        if not all(np.isfinite(values).all() for values in snapshot.species):
            raise ValueError(f"the state contains NaN or infinity, so {path} is left as it was")
    kinds = node_kinds(nodes)
    contents = Contents(
        attributes={
            "time": snapshot.time,
            "dt": snapshot.dt,
            "steps": snapshot.steps,
            "ts_type": snapshot.ts_type,
            "grid": json.dumps(grid_record(nodes)),
            "model": json.dumps(model_record(model)),
        },
        documents={
            "control": snapshot.control,
            "fingerprint": fingerprint(system, kinds, snapshot.species, snapshot.time),
        },
        shape=nodes.shape,
        owned=model.grid.owned,
        names=model.names,
        species=[values.T for values in snapshot.species],
        domain=None if nodes.inside is None else kinds.T,
    )
    write_file(nodes.comm, path, contents)


def load_checkpoint(system: System, path: PathLike, check_model: bool) -> Snapshot:
    nodes, count = system.nodes, len(system.model.names)
    with reading_file(nodes.comm, _agreed(nodes.comm, path)) as file:
        with file.interpreting():
            header = file.attributes
            grid, described = json.loads(header["grid"]), json.loads(header["model"])
            ts_type = header["ts_type"].decode() if isinstance(header["ts_type"], bytes) else header["ts_type"]
            snapshot = Snapshot([], float(header["time"]), float(header["dt"]), int(header["steps"]), ts_type)
            if not (math.isfinite(snapshot.time) and 0 < snapshot.dt < math.inf):
                raise ValueError(f"it has the time {snapshot.time} and the step {snapshot.dt}")
            _refuse(file, "grid", box_difference(grid, nodes, identity_v1.SPARE_ROWS if file.version == 1 else 0))
            if len(described["species"]) != count:
                raise CheckpointError(
                    f"{file.path} is of another model: it is a {described['kind']} of the species "
                    f"{described['species']}, and this run has {list(system.model.names)}"
                )
        owned = system.model.grid.owned
        snapshot.species = [file.array(f"fields/{index}", grid["shape"], owned).T for index in range(count)]
        if file.version == 1:
            _check_version_1(file, system, grid, described if check_model else None, snapshot.time)
        else:
            _check(file, system, grid, described if check_model else None, snapshot)
            snapshot.control = file.document("control")
    return snapshot


def _check(file: Reader, system: System, grid: Record, described: Record | None, snapshot: Snapshot) -> None:
    nodes = system.nodes
    if grid["domain"] == "the whole box":
        kinds = np.full(nodes.local_shape, INSIDE, np.uint8)
    else:
        kinds = file.array("domain", nodes.shape, system.model.grid.owned).T
    _refuse(file, "grid", domain_difference(kinds, nodes))
    if described:
        stored = file.document("fingerprint")
        _refuse(file, "model", model_difference(described, stored, system, kinds, snapshot.species, snapshot.time))


def _check_version_1(file: Reader, system: System, grid: Record, described: Record | None, time: float) -> None:
    with file.interpreting():
        checksums = json.loads(file.attributes["checksums"])
    earlier = identity_v1.nodes_of_file(grid, system.nodes)
    if earlier is None:
        _refuse(file, "grid", "its domain and this run's differ")
    elif described:
        _refuse(file, "model", identity_v1.model_difference(described, checksums, system, earlier, time))


def _refuse(file: Reader, what: str, difference: str | None) -> None:
    if difference:
        remedy = ". To go on from it under this run's model, pass check_model=False" if what == "model" else ""
        raise CheckpointError(f"{file.path} is of another {what}: {difference}{remedy}")
