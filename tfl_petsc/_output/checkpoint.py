"""The checkpoint file: HDF5, independent of the partition. docs/checkpoints.md gives the format.

HDF5 is handed an open file and never a name. It then takes no lock, and shares nothing with a reader in this process.
"""

from __future__ import annotations

import errno
import io
import json
import os
import re
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._support.checks import optional_module
from .._support.collective import failing_together
from .._support.errors import CheckpointError
from .files import drafting, naming_failures, replacing, require_shared, synchronise

FORMAT = "tfl_petsc checkpoint"
FORMAT_VERSION = 2
# What h5py raises, for any cause. Its message tells these apart.
HDF5_ERRORS = (OSError, KeyError, ValueError, RuntimeError, TypeError, OverflowError)
OUT_OF_MEMORY = re.compile("memory allocation failed|(unable to|can't) allocate", re.IGNORECASE)
OPEN_FOR_WRITING = re.compile("already open for write")


@dataclass(frozen=True)
class Contents:
    """What a file holds. `documents` are JSON-able; arrays are the part `owned` of `shape`, x first."""

    attributes: Mapping[str, str | float]
    documents: Mapping[str, Any]
    shape: tuple[int, ...]
    owned: tuple[slice, ...]
    names: Sequence[str]
    species: Sequence[Array]
    domain: Array | None


class _Stream(io.FileIO):
    """Keeps the system's errors from HDF5, which would report them as damage, or be left unable to close."""

    failure: OSError | None = None

    def readinto(self, buffer: Any) -> int:
        view, done = memoryview(buffer).cast("B"), 0
        with self._noting_failure():
            while done < len(view) and (count := super().readinto(view[done:])):
                done += count
        view[done:] = bytes(len(view) - done)
        return done

    def write(self, buffer: Any) -> int:
        view, done = memoryview(buffer).cast("B"), 0
        with self._noting_failure():
            while done < len(view):
                done += super().write(view[done:])
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        with self._noting_failure():
            return super().truncate(size)
        return 0

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error

    @contextmanager
    def raising_failure(self) -> Iterator[None]:
        try:
            yield
        finally:
            if self.failure:
                raise self.failure


def _h5py() -> ModuleType:
    return optional_module("h5py", "a checkpoint", "h5py")


def require_writable_file(comm: MPI.Comm, path: Path) -> None:
    """Collective. Goes through the steps of a write, and leaves any earlier file as it is."""
    with failing_together(comm):
        _h5py()
    with drafting(comm, path) as draft:
        require_shared(comm, path, draft)
        with failing_together(comm):
            if comm.rank == 0:
                with _opened_for_writing(path, draft, "w"):
                    pass


def write_file(comm: MPI.Comm, path: Path, contents: Contents) -> None:
    """Collective. The ranks write in turn, so that any build of h5py will do and no rank sees another's values."""
    arrays = {f"fields/{index}": values for index, values in enumerate(contents.species)}
    if contents.domain is not None:
        arrays["domain"] = contents.domain
    with replacing(comm, path) as draft:
        require_shared(comm, path, draft)
        for turn in range(comm.size):
            with failing_together(comm):
                if turn == comm.rank:
                    with _opened_for_writing(path, draft, "r+" if turn else "w") as file:
                        if turn == 0:
                            _lay_out(file, contents)
                        for name, values in arrays.items():
                            if values.size:
                                file[name][contents.owned] = values


@contextmanager
def _opened_for_writing(path: Path, draft: Path, mode: str) -> Iterator[Any]:
    with naming_failures(f"cannot write {path}"), _Stream(draft, "r+") as stream:
        # From 1.10 on, the format checksums its own metadata.
        with stream.raising_failure(), _h5py().File(stream, mode, libver=("v110", "v110")) as file:
            yield file
        synchronise(stream.fileno())


def _lay_out(file: Any, contents: Contents) -> None:
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "token": secrets.token_hex(8)}
    for name, value in {**header, **contents.attributes}.items():
        # Short text of fixed length lies in the checksummed header; any other would not.
        file.attrs[name] = np.bytes_(value) if isinstance(value, str) else value
    checked = {"chunks": True, "fletcher32": True}
    for name, document in contents.documents.items():
        file.create_dataset(name, data=np.frombuffer(json.dumps(document).encode(), np.uint8), **checked)
    for index, name in enumerate(contents.names):
        file.create_dataset(f"fields/{index}", contents.shape, float, fillvalue=np.nan, **checked).attrs["name"] = name
    if contents.domain is not None:
        file.create_dataset("domain", contents.shape, np.uint8, **checked)


@contextmanager
def reading_file(comm: MPI.Comm, path: Path) -> Iterator[Reader]:
    """Collective. The file stays open throughout, so it may be replaced meanwhile."""
    with ExitStack() as stack:
        yield Reader(comm, path, stack)


class Reader:
    """An open checkpoint of any version. Collective, as is every method."""

    def __init__(self, comm: MPI.Comm, path: Path, stack: ExitStack) -> None:
        self.comm, self.path = comm, path
        with failing_together(comm):
            h5py = _h5py()
        self._stream = self._opened(stack)
        with self.interpreting():
            self._file = h5py.File(self._stream, "r")
            stack.callback(self._close)
            label = self._file.attrs["format"] if "format" in self._file.attrs else None  # noqa: SIM401
            if not (isinstance(label, str | bytes) and label in (FORMAT, FORMAT.encode())):
                raise CheckpointError(f"{path} is an HDF5 file, but not a tfl_petsc checkpoint")
            self.attributes = dict(self._file.attrs)
            self.version = int(self.attributes["format_version"])
            if not 1 <= self.version <= FORMAT_VERSION:
                raise CheckpointError(
                    f"{path} has format version {self.version}, and this release reads versions 1 to "
                    f"{FORMAT_VERSION}: upgrade tfl_petsc"
                )
        if comm.allreduce(comm.bcast(repr(self.attributes)) != repr(self.attributes), MPI.LOR):
            raise OSError(
                errno.ESTALE,
                f"cannot read the checkpoint {path}: the ranks see different files under that name. "
                "Their folders differ, or it was replaced just as they opened it",
            )

    def _opened(self, stack: ExitStack) -> _Stream:
        failure = None
        try:
            stream = stack.enter_context(_Stream(self.path, "r"))
        except OSError as error:
            failure = error
        some_can = self.comm.allreduce(failure is None, MPI.LOR)
        where = f" on rank {self.comm.rank}, though other ranks can" if some_can else ""
        with failing_together(self.comm), naming_failures(f"cannot read the checkpoint {self.path}{where}"):
            if failure:
                raise failure
        return stream

    def _close(self) -> None:
        with suppress(*HDF5_ERRORS):
            self._file.close()

    @contextmanager
    def interpreting(self) -> Iterator[None]:
        """Wrap local work on the file's contents. A failure is damage only if it has no other cause."""
        action = f"cannot read the checkpoint {self.path}"
        with failing_together(self.comm), naming_failures(action), self._stream.raising_failure():
            try:
                yield
            except CheckpointError:
                raise
            except (MemoryError, *HDF5_ERRORS) as error:
                if isinstance(error, MemoryError) or OUT_OF_MEMORY.search(str(error)):
                    raise MemoryError(f"{action}: rank {self.comm.rank} is out of memory. {error}") from None
                if OPEN_FOR_WRITING.search(str(error)):
                    raise OSError(
                        errno.EBUSY,
                        "a program has it open for writing. Close it there; if that program was killed, "
                        f"run `h5clear -s {os.fspath(self.path)}`",
                    ) from None
                raise CheckpointError(f"{self.path} is truncated, damaged or not an HDF5 file: {error}") from None

    def document(self, name: str) -> Any:
        with self.interpreting():
            return json.loads(self._file[name][...].tobytes())

    def array(self, name: str, shape: Sequence[int], owned: tuple[slice, ...]) -> Array:
        """The part `owned` of a dataset, which must have this shape."""
        with self.interpreting():
            dataset = self._file[name]
            if dataset.shape != tuple(shape):
                raise ValueError(f"{name} has shape {dataset.shape}, and not {tuple(shape)}")
            values = dataset[owned]
            if not np.isfinite(values).all():
                raise ValueError(f"some values of {name} are missing or not finite")
            return values
