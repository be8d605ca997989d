"""Times, peak memory and Markdown tables."""

import ctypes
import gc
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

# Long enough, too, for the library to tune its plans, as it does in any long run.
LEAST_SECONDS = 3.0


def _status_bytes(name: str) -> int:
    return 1024 * int(re.findall(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def counted_twice() -> int:
    """The resident shared memory that is other ranks' share."""
    (own,) = re.findall(r"Pss_Shmem:\s+(\d+)", Path("/proc/self/smaps_rollup").read_text())
    return _status_bytes("RssShmem") - 1024 * int(own)


def with_peak(work: Callable[[], Any]) -> tuple[Any, int]:
    """The result, and how far the resident memory rose above its level before. Linux only."""
    gc.collect()
    # Otherwise the work could live in memory that was freed earlier but is still resident.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status_bytes("VmRSS")
    result = work()
    return result, _status_bytes("VmHWM") - before


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    result = work()
    return result, time.perf_counter() - started


def interleaved(*contenders: Callable[[], Any], rounds: int | None = None, warm: bool = False) -> list[float]:
    """The median time of each, taking turns so that a drift in the machine's speed reaches all alike.

    If `warm`, each runs twice in its turn and the second run counts, so that the others have not emptied its cache.
    """
    times: list[list[float]] = []
    while len(times) < (rounds or 3) or (not rounds and sum(map(sum, times)) < LEAST_SECONDS):
        times.append([[timed(work)[1] for _ in range(1 + warm)][-1] for work in contenders])
    return [statistics.median(own) for own in zip(*times, strict=True)]


def require_same(ours: Any, theirs: Any, tolerance: float) -> None:
    difference = np.abs(np.subtract(ours, theirs)).max() / np.abs(theirs).max()
    if not difference <= tolerance:
        raise SystemExit(f"the answers differ by {difference:.1e}, more than {tolerance:.0e}")


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def mesh_name(dim: int, cells: int) -> str:
    return str(cells) + ("", "²", "³")[dim - 1]


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(*headings: str) -> None:
    print()
    row(*headings)
    print("|---" * len(headings) + "|")
