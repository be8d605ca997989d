"""Writing a file so that a kill at any moment leaves the earlier one whole."""

from __future__ import annotations

import errno
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from .._support.collective import failing_together

# In bytes. It leaves room for a draft's ending within the usual limit of 255.
LONGEST_STEM = 220


@contextmanager
def replacing(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """Collective. Yields an empty draft, which takes the place of `path` once the body has finished."""
    with drafting(comm, path) as draft:
        yield draft
        with failing_together(comm), naming_failures(f"cannot write {path}"):
            if comm.rank == 0:
                _flush(draft)
                with suppress(OSError):
                    shutil.copymode(path, draft)
                draft.replace(os.path.realpath(path))
                with suppress(OSError):
                    _flush(draft.parent)


@contextmanager
def drafting(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """Collective. Rank 0 makes the folder and an empty draft beside `path`, and removes the draft at the end.

    Each draft has a new name: other machines may cache what an old name stood for, and a reader may hold it open.
    """
    name = None
    with failing_together(comm), naming_failures(f"cannot write {path}"):
        if comm.rank == 0:
            name = _new_draft(Path(os.path.realpath(path))).name
    name = comm.bcast(name)
    # Not sooner, or a network file system would remember that the folder is missing.
    with failing_together(comm), naming_failures(f"cannot write {path}"):
        draft = Path(os.path.realpath(path)).with_name(name)
    try:
        yield draft
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                draft.unlink()


def require_shared(comm: MPI.Comm, path: Path, draft: Path) -> None:
    """Collective. Every rank must be able to write to the draft that rank 0 made."""
    with failing_together(comm):
        try:
            draft.open("r+b").close()
        except OSError as error:
            raise OSError(
                error.errno,
                f"cannot write {path}: rank {comm.rank} cannot open the file that rank 0 made in that folder. "
                f"It looked in {draft.parent}: {error.strerror}. Choose a folder that all ranks share",
            ) from None


@contextmanager
def naming_failures(action: str) -> Iterator[None]:
    """The system's errors keep their kind and their cause, and name the user's file."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, f"{action}: {error.strerror or error}") from None


def _new_draft(path: Path) -> Path:
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "it is a folder")
    if path.exists() and not path.is_file():
        raise OSError(errno.EINVAL, "it is not a regular file")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise NotADirectoryError(errno.ENOTDIR, f"{path.parent} is not a folder") from None
    stem = os.fsencode(path.name)[:LONGEST_STEM].decode(errors="ignore")
    with suppress(OSError):
        _remove_abandoned_drafts(path.parent, stem)
    draft = path.with_name(f"{stem}.{os.getpid()}-{secrets.token_hex(4)}.partial")
    draft.touch(exist_ok=False)
    return draft


def _remove_abandoned_drafts(folder: Path, stem: str) -> None:
    pattern = re.compile(re.escape(stem) + r"(?:\.(\d{1,9})-[0-9a-f]{8})?\.partial")
    for name in os.listdir(folder):
        match = pattern.fullmatch(name)
        if match and not (match[1] and _is_another_process(int(match[1]))):
            with suppress(OSError):
                (folder / name).unlink()


def _is_another_process(number: int) -> bool:
    """One of this user's, on this machine. Signal 0 only asks."""
    try:
        os.kill(number, 0)
    except OSError:
        return False
    return number != os.getpid()


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        synchronise(descriptor)
    finally:
        os.close(descriptor)


def synchronise(descriptor: int) -> None:
    """Wait for the disk, on file systems that can."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
            raise
