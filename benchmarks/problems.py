"""The problems that the benchmarks share."""

import numpy as np
from numpy.typing import NDArray

import tfl_petsc as tfl

EPSILON = 0.03
Evolution = tuple[tfl.ReactionDiffusion, tuple[NDArray, ...]]


def laplacian(dim: int, cells: int, alpha: float = 1.5, domain: object = None) -> tfl.TemperedLaplacian:
    return tfl.TemperedLaplacian(tfl.Grid([(-1, 1)] * dim, cells, domain=domain), alpha, 0.5)


def square_laplacian(side: float, cells: int, alpha: float, lam: float) -> tfl.TemperedLaplacian:
    return tfl.TemperedLaplacian(tfl.Grid([(0, side)] * 2, cells), alpha, lam)


def allen_cahn_problem(cells: int, alpha: float = 1.9, lam: float = 0.2) -> Evolution:
    L = square_laplacian(1, cells, alpha, lam)
    x, y = np.ix_(*L.grid.axes)
    bubbles = 1 - sum(np.tanh((np.hypot(x - centre, y - centre) - 0.12) / EPSILON) for centre in (0.4, 0.6))
    return tfl.AllenCahn(L, EPSILON), (bubbles,)


def gray_scott_problem(cells: int, alpha: float = 1.8, lam: float = 5.0) -> Evolution:
    L = square_laplacian(2.5, cells, alpha, lam)
    x, y = np.ix_(*L.grid.axes)
    seed = (np.abs(x - 1.25) <= 0.049) & (np.abs(y - 1.25) <= 0.049)
    return tfl.GrayScott(L), (1 - 0.5 * seed, 0.25 * seed)


def final_state(problem: Evolution, end: float, dt: float | None = None, **parameters: object) -> NDArray:
    stepper = tfl.TimeStepper(*problem, dt, parameters)
    return np.array([field.gather() for field in stepper.advance(end, progress=False)])
