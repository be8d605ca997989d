"""Writing a file so that a kill at any moment leaves the earlier one whole."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from .._support.collective import failing_together


def prepared_draft(comm: MPI.Comm, path: Path) -> Path:
    """Collective. Makes the folder and an empty draft beside `path`, or fails with the cause."""
    draft = path.with_name(path.name + ".partial")
    with failing_together(comm):
        if comm.rank == 0:
            try:
                if path.is_dir():
                    raise IsADirectoryError(errno.EISDIR, "it is a folder")
                path.parent.mkdir(parents=True, exist_ok=True)
                draft.unlink(missing_ok=True)
                draft.touch()
            except OSError as error:
                raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from error
    return draft


@contextmanager
def replacing(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """Collective. Yields a draft, which takes the place of `path` once the body has finished."""
    path = path.resolve()
    draft = prepared_draft(comm, path)
    try:
        yield draft
        with failing_together(comm):
            if comm.rank == 0:
                flush(draft)
                draft.replace(path)
                with suppress(OSError):
                    flush(path.parent)
    finally:
        if comm.rank == 0:
            draft.unlink(missing_ok=True)


def flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
