"""What exterior data cost, in products with the operator, and how many samples of them are taken."""

import argparse
import math
from functools import partial
from typing import Any

import numpy as np
from measure import duration, interleaved, mesh_name, row, table, timed

import tfl_petsc as tfl
from tfl_petsc._operators.operator import assembly_of

MESHES = [(1, 2**20), (2, 64), (2, 1024), (3, 32), (3, 128)]
# The data, alpha and lam.
CASES = {
    "plane, λ = 4": (lambda *x: 1 + sum(x), 1.5, 4.0),
    "plane, λ = 0, α = 0.5": (lambda *x: 1 + sum(x), 0.5, 0.0),
    "step at a wall, λ = 0": (lambda *x: 1.0 * (x[0] >= 1), 1.5, 0.0),
    "exp(x), λ = 1.2": (lambda *x: np.exp(x[0]), 1.5, 1.2),
}


def cost(dim: int, cells: int, name: str, rounds: int | None) -> None:
    function, alpha, lam = CASES[name]
    samples = []

    def counted(*x: Any) -> Any:
        samples.append(np.broadcast(*x).size)
        return function(*x)

    grid = tfl.Grid([(-1, 1)] * dim, cells)
    L = tfl.TemperedLaplacian(grid, alpha, lam)
    mat = L.mat()
    effect = partial(assembly_of(L).exterior_effect, tfl.Exterior(counted))
    first, count = timed(effect)[1], sum(samples)
    product, later = interleaved(partial(mat.mult, *mat.createVecs()), effect, rounds=rounds)
    figures = duration(first), duration(later), f"{later / product:.3g}", f"{count / math.prod(grid.shape):.3g}"
    row(mesh_name(dim, cells), name, *figures)


def exterior(meshes: list[tuple[int, int]], rounds: int | None = None) -> None:
    table("Mesh", "Data", "First call", "Later calls", "In products", "Samples for each unknown")
    for dim, cells in meshes:
        for name in CASES:
            cost(dim, cells, name, rounds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true", help="a tiny mesh, only to see that everything runs")
    parser.add_argument("--rounds", type=int, help="how often to time each case; by default for 3 seconds")
    args = parser.parse_args()
    exterior(*(([(2, 16)], 1) if args.smoke else (MESHES, args.rounds)))
