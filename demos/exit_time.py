"""The mean time that a tempered Levy flight takes to leave a disc with a hole: it solves L u = 1."""

import numpy as np
from common import arguments, make_parser, say, show
from numpy.typing import NDArray

import tfl_petsc as tfl


def disc_with_hole(x: NDArray, y: NDArray) -> NDArray:
    return np.maximum(np.hypot(x, y) - 1, 0.25 - np.hypot(x - 0.35, y))


def mean_exit_time(cells: int, alpha: float, lam: float) -> tfl.Field:
    grid = tfl.Grid([(-1, 1), (-1, 1)], cells, domain=disc_with_hole)
    return tfl.solve(tfl.TemperedLaplacian(grid, alpha, lam, normalization="fractional", boundary_correction=True), 1.0)


if __name__ == "__main__":
    with arguments(make_parser(__doc__, cells=512, alpha=1.2, lam=1.0)) as args:
        u = mean_exit_time(args.cells, args.alpha, args.lam)
        say(f"longest mean exit time {u.norm('max'):.6f}")
        show(u, args.output / "exit_time.png", "Mean exit time")
