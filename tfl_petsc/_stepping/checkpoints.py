"""Checkpoints: one HDF5 file, independent of the partition. docs/time-stepping.md gives the format."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._output.files import flush, prepared_draft, replacing
from .._support.checks import optional_module
from .._support.collective import failing_together, require_agreement
from .._support.errors import CheckpointError
from .identity import first_difference, first_other_function, function_checksums, grid_identity, model_identity
from .system import System

FORMAT = "tfl_petsc checkpoint"
FORMAT_VERSION = 1


@dataclass
class Snapshot:
    """A run at one time. `species` holds this rank's values in storage order, and `control` is JSON-able."""

    species: list[Array]
    time: float
    dt: float
    steps: int
    ts_type: str
    control: dict[str, Any] = field(default_factory=dict)


def _h5py() -> Any:
    return optional_module("h5py", "a checkpoint", "h5py")


def require_writable(comm: MPI.Comm, path: str | os.PathLike[str]) -> None:
    """Fail now rather than after hours of stepping."""
    _h5py()
    draft = prepared_draft(comm, Path(path))
    if comm.rank == 0:
        draft.unlink()


def save_checkpoint(system: System, path: str | os.PathLike[str], snapshot: Snapshot) -> None:
    h5py, grid = _h5py(), system.model.grid
    require_agreement(grid.comm, path=os.fspath(path))
    attributes = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "time": snapshot.time,
        "dt": snapshot.dt,
        "steps": snapshot.steps,
        "ts_type": snapshot.ts_type,
        "control": json.dumps(snapshot.control),
        "grid": json.dumps(grid_identity(grid)),
        "model": json.dumps(model_identity(system)),
        "checksums": json.dumps(function_checksums(system, snapshot.time)),
    }
    with replacing(grid.comm, Path(path)) as draft:
        # In turn, so that any build of h5py will do and no rank sees another's values.
        for turn in range(grid.comm.size):
            with failing_together(grid.comm):
                if turn == grid.comm.rank:
                    # From 1.10 on, the format checksums its own metadata.
                    with h5py.File(draft, "r+" if turn else "w", libver=("v110", "v110")) as file:
                        if turn == 0:
                            _lay_out(file, attributes, grid.shape, system.model.names)
                        for index, values in enumerate(snapshot.species if system.nodes.sizes[0] else ()):
                            file[f"fields/{index}"][grid.owned] = values.T
                    flush(draft)


def _lay_out(file: Any, attributes: dict[str, Any], shape: tuple[int, ...], names: tuple[str, ...]) -> None:
    for name, value in attributes.items():
        # Fixed-length text lies in the checksummed header; text of variable length would not.
        file.attrs[name] = np.bytes_(value) if isinstance(value, str) else value
    for index, name in enumerate(names):
        dataset = file.create_dataset(f"fields/{index}", shape, float, chunks=True, fletcher32=True, fillvalue=np.nan)
        dataset.attrs["name"] = name


def load_checkpoint(system: System, path: str | os.PathLike[str], check_model: bool) -> Snapshot:
    comm = system.nodes.comm
    require_agreement(comm, path=os.fspath(path))
    with failing_together(comm):
        try:
            with _h5py().File(path, "r") as file:
                _require_match(path, file.attrs, system, check_model)
                species = [
                    file[f"fields/{index}"][system.model.grid.owned].T for index in range(len(system.transports))
                ]
                time, dt, steps = float(file.attrs["time"]), float(file.attrs["dt"]), int(file.attrs["steps"])
                ts_type, control = file.attrs["ts_type"].decode(), json.loads(file.attrs.get("control", "{}"))
                checksums = json.loads(file.attrs["checksums"])
        except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
            raise type(error)(
                error.errno, f"cannot read the checkpoint {path}: {os.strerror(error.errno or 0)}"
            ) from None
        except CheckpointError:
            raise
        except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
            raise CheckpointError(f"{path} is truncated, damaged or not an HDF5 file: {error}") from None
        if not (all(np.isfinite(values).all() for values in species) and np.isfinite(time) and 0 < dt < np.inf):
            raise CheckpointError(f"{path} is damaged: some of its values are missing or not finite")
    if check_model:
        _refuse(path, "model", first_other_function(checksums, function_checksums(system, time)))
    return Snapshot(species, time, dt, steps, ts_type, control)


def _require_match(path: Any, attributes: Any, system: System, check_model: bool) -> None:
    if "format" not in attributes or attributes["format"] not in (FORMAT, FORMAT.encode()):
        raise CheckpointError(f"{path} is an HDF5 file, but not a tfl_petsc checkpoint")
    if attributes["format_version"] != FORMAT_VERSION:
        raise CheckpointError(
            f"{path} has format version {attributes['format_version']}, and this release reads version "
            f"{FORMAT_VERSION}: upgrade tfl_petsc"
        )
    _refuse(path, "grid", first_difference(json.loads(attributes["grid"]), grid_identity(system.model.grid)))
    stored, own = json.loads(attributes["model"]), model_identity(system)
    if check_model or len(stored["species"]) != len(own["species"]):
        _refuse(path, "model", first_difference(stored, own))


def _refuse(path: Any, what: str, difference: str | None) -> None:
    if difference:
        raise CheckpointError(f"{path} is of another {what}: {difference}")
