"""FFTW's tuned plans, kept between runs. A missing, damaged or read-only store only costs time."""

from __future__ import annotations

import contextlib
import json
import os
import platform
import uuid
from functools import cache
from pathlib import Path


def _store() -> Path:
    """One file for each host, since nodes that share a home folder may differ."""
    import pyfftw

    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tfl_petsc"
    folder = Path(os.environ.get("TFL_PETSC_CACHE") or base) / "wisdom"
    return folder / f"{platform.node()}-pyfftw-{pyfftw.__version__}.json"


def _merge_stored() -> None:
    import pyfftw

    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError, IndexError, RuntimeError):
        pyfftw.import_wisdom([text.encode() for text in json.loads(_store().read_text())])


@cache
def load() -> None:
    _merge_stored()


def save() -> None:
    import pyfftw

    _merge_stored()
    with contextlib.suppress(OSError, RuntimeError):
        store = _store()
        store.parent.mkdir(parents=True, exist_ok=True)
        # Ranks save at the same moment, so each renames a whole file of its own into place.
        draft = store.with_suffix(f".{uuid.uuid4().hex}")
        draft.write_text(json.dumps([text.decode() for text in pyfftw.export_wisdom()]))
        draft.replace(store)
