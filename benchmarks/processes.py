"""What needs processes of its own: ranks, threads, peak memory, scale and traffic."""

import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from measure import duration, mesh_name, require_same, row, table

# Copied before MPI starts: a child that inherits its variables takes itself for part of this job.
ENVIRONMENT = dict(os.environ)
TIME_OUT = 1800


def launch(script: str, *arguments: object, ranks: int = 1, threads: int = 1, mpi: Sequence[str] = ()) -> str:
    launcher = ["mpiexec", "--oversubscribe", "--timeout", str(TIME_OUT), "-n", str(ranks), *mpi] if ranks > 1 else []
    command = [*launcher, sys.executable, str(Path(__file__).with_name(script)), *map(str, arguments)]
    environment = {**ENVIRONMENT, "TFL_PETSC_THREADS": str(threads)}
    return subprocess.check_output(command, env=environment, text=True, timeout=TIME_OUT + 10)


def probe(dim: int, cells: int, seconds: float = 0, **how: int) -> dict[str, Any]:
    return json.loads(launch("probe.py", dim, cells, seconds, **how))


def two_cores(meshes: list[tuple[int, int]], rounds: int) -> None:
    ways = {"1 rank": {}, "2 ranks": {"ranks": 2}, "2 threads": {"threads": 2}}
    table("Mesh", "On", "Product", "Speed-up", "Set-up and solve", "Speed-up", "Bytes an unknown", "Largest rank")
    for dim, cells in meshes:
        runs = [[probe(dim, cells, 1, **how) for how in ways.values()] for _ in range(rounds)]
        by_way = list(zip(*runs, strict=True))
        medians = [[statistics.median(run[key] for run in own) for key in ("product", "total")] for own in by_way]
        for name, (first, *_), (product, total) in zip(ways, by_way, medians, strict=True):
            require_same(first["norm"], runs[0][0]["norm"], 1e-9)
            times = duration(product), f"{medians[0][0] / product:.2f}", duration(total), f"{medians[0][1] / total:.2f}"
            memory = (
                round(sum(first["peaks"]) / (cells - 1) ** dim),
                f"{max(first['peaks']) / runs[0][0]['peaks'][0]:.0%}",
            )
            row(mesh_name(dim, cells), name, *times, *memory)


def scale(meshes: list[tuple[int, int]]) -> None:
    table("Poisson, one core", "Iterations", "Set-up and solve", "ns an unknown", "Peak GB", "Bytes an unknown")
    for dim, cells in meshes:
        run, unknowns = probe(dim, cells), (cells - 1) ** dim
        time, (peak,) = run["total"], run["peaks"]
        figures = duration(time), round(1e9 * time / unknowns), f"{peak / 1e9:.2f}", round(peak / unknowns)
        row(mesh_name(dim, cells), run["iterations"], *figures)


def _monitored(dim: int, cells: int, ranks: int, products: int) -> tuple[Any, Any]:
    """What the library expects each rank to send in one product, and what Open MPI saw in the whole run."""
    with tempfile.TemporaryDirectory() as folder:
        settings = {"enable": "1", "enable_output": "3", "filename": f"{folder}/rank"}
        mpi = [word for name, value in settings.items() for word in ("--mca", f"pml_monitoring_{name}", value)]
        expected = json.loads(launch("traffic.py", dim, cells, products, ranks=ranks, mpi=mpi))
        logs = [Path(folder, f"rank.{rank}.prof").read_text() for rank in range(ranks)]
    sends = (re.findall(r"^[EI]\t\d+\t\d+\t(\d+) bytes\t(\d+) msgs", log, re.MULTILINE) for log in logs)
    return np.array(expected), np.array([np.array(lines, int).sum(axis=0) for lines in sends])


def traffic(cases: list[tuple[int, int, int]]) -> None:
    table("Mesh", "Ranks", "Most bytes sent by a rank", "Most messages", "Open MPI's count, on every rank")
    for dim, cells, ranks in cases:
        (expected, fewer), (_, more) = (_monitored(dim, cells, ranks, products) for products in (1, 2))
        if not np.array_equal(expected, more - fewer):
            raise SystemExit(f"expected (bytes, messages) {expected.tolist()}, counted {(more - fewer).tolist()}")
        row(mesh_name(dim, cells), ranks, *(f"{most:,}" for most in expected.max(axis=0)), "the same")


def redistribution(cells: int) -> None:
    print(launch("redistribution.py", cells, ranks=2), end="")
