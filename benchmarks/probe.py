"""One Poisson problem in a fresh process, on any number of ranks: probe.py DIM CELLS SECONDS. Prints JSON."""

import json
import sys

from measure import counted_twice, interleaved, timed, with_peak
from problems import laplacian

import tfl_petsc as tfl

dim, cells, seconds = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])


def set_up_and_solve() -> tuple[tfl.LinearSolver, tfl.Field]:
    solver = tfl.LinearSolver(laplacian(dim, cells))
    return solver, solver.solve(1.0)


# Loads the libraries, so that their code does not count as the problem's memory.
comm = tfl.solve(laplacian(dim, 8), 1.0).grid.comm
((solver, u), total), peak = with_peak(lambda: timed(set_up_and_solve))
report = {
    "total": total,
    "peaks": comm.allgather(peak - counted_twice()),
    "iterations": solver.ksp.getIterationNumber(),
    "norm": u.norm(),
}
if seconds:
    mat, image = solver.ksp.getOperators()[0], u.vec.duplicate()
    # Every rank must run the same number of rounds.
    rounds = comm.bcast(max(5, int(20 * seconds / total)))
    (report["product"],) = interleaved(lambda: mat.mult(u.vec, image), rounds=rounds)
if comm.rank == 0:
    print(json.dumps(report))
