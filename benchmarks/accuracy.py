"""The boundary correction's gain, and a plot of error against time for every scheme: accuracy.py [PICTURE]."""

import sys
from collections.abc import Callable
from functools import partial
from math import gamma
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from measure import duration, interleaved, row, table, timed
from scipy import special

import tfl_petsc as tfl

SQUARE = [(-1, 1), (-1, 1)]
SCHEMES = {
    "the paper's": {},
    "the paper's, corrected": {"boundary_correction": True},
    **{f"order={order}": {"order": order} for order in (2, 4, 6, 8)},
    "order=4, corrected": {"order": 4, "boundary_correction": True},
}
Problem = tuple[Any, Callable[..., Any], Callable[..., Any]]


def disc_problem(alpha: float) -> Problem:
    """The domain, the source and the solution at lam = 0. It is not the profile that the correction is built on."""
    s, radius = alpha / 2, 0.8

    def domain(x: Any, y: Any) -> Any:
        return ((x - 0.07) ** 2 + (y + 0.05) ** 2) / radius**2 - 1

    def solution(x: Any, y: Any) -> Any:
        return (radius / 2) ** alpha / gamma(1 + s) ** 2 * (-domain(x, y)) ** s * (1 + (x - 0.07) / radius)

    return domain, lambda x, y: 1 + (1 + s) * (x - 0.07) / radius, solution


def gaussian_problem(alpha: float) -> Problem:
    s = alpha / 2
    return (
        None,
        lambda x, y: 144**s * gamma(1 + s) * special.hyp1f1(1 + s, 1, -36 * (x**2 + y**2)),
        lambda x, y: np.exp(-36 * (x**2 + y**2)),
    )


def error_and_time(problem: Problem, alpha: float, cells: int, **scheme: Any) -> tuple[float, float]:
    domain, source, exact = problem
    grid = tfl.Grid(SQUARE, cells, domain=domain)
    f, tight = grid.field(source), {"ksp_rtol": 1e-12}
    u, time = timed(lambda: tfl.solve(tfl.TemperedLaplacian(grid, alpha, **scheme), f, solver_parameters=tight))
    return (u - grid.field(exact)).norm(), time


def self_difference(domain: Any, lam: float, alpha: float, cells: int, **scheme: Any) -> float:
    coarse, fine = (
        tfl.solve(tfl.TemperedLaplacian(tfl.Grid(SQUARE, n, domain=domain), alpha, lam, **scheme), 1.0)
        for n in (cells, 2 * cells)
    )
    return (coarse - coarse.grid.field(fine.gather()[1::2, 1::2])).norm()


def print_gains() -> None:
    cases = {
        "off-centre disc, λ = 0": lambda alpha, n, **scheme: error_and_time(disc_problem(alpha), alpha, n, **scheme)[0],
        "ellipse, λ = 2": partial(self_difference, lambda x, y: (x / 0.9) ** 2 + ((y - 0.04) / 0.55) ** 2 - 1, 2),
        "square, λ = 0.5": partial(self_difference, None, 0.5),
    }
    table("Domain", "α", "Plain", "Corrected", "Gain", "Gain at 512", "Order, 64 to 512")
    for name, error in cases.items():
        for alpha in (0.5, 1, 1.8):
            plain, plain_fine = (error(alpha, cells) for cells in (256, 512))
            coarse, middle, fine = (error(alpha, cells, boundary_correction=True) for cells in (64, 256, 512))
            gains = f"{plain / middle:.0f}", f"{plain_fine / fine:.0f}"
            row(name, alpha, f"{plain:.1e}", f"{middle:.1e}", *gains, f"{np.log2(coarse / fine) / 3:.2f}")


def print_costs() -> None:
    table("α = 1.5, λ = 0.5", "The set-up, with the correction", "The solve")
    for name, dim, cells in [
        ("square", 2, 256),
        ("disc", 2, 256),
        ("disc", 2, 1024),
        ("cube", 3, 128),
        ("ball", 3, 128),
    ]:
        domain = None if name in ("square", "cube") else lambda *x: sum(axis**2 for axis in x) - 0.8
        make = partial(tfl.TemperedLaplacian, tfl.Grid([(-1, 1)] * dim, cells, domain=domain), 1.5, 0.5)
        make = partial(make, boundary_correction=True)
        set_up, solve = (lambda make=make: make().mat()), partial(tfl.solve, make(), 1.0)
        row(f"{name}, {cells} cells", *map(duration, interleaved(set_up, solve, rounds=3)))


def plot_schemes(path: str) -> None:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    titles = "A layer at the boundary: f linear, on a disc", "Smooth across the boundary: a Gaussian"
    for panel, problem, title in zip(figure.subplots(1, 2), (disc_problem, gaussian_problem), titles, strict=True):
        for name, scheme in SCHEMES.items():
            runs = [[error_and_time(problem(1), 1, 2**power, **scheme) for power in range(5, 11)] for _ in range(3)]
            errors, times = np.median(runs, axis=0).T
            panel.loglog(times, errors, "s--" if "corrected" in name else "o-", label=name, markersize=4)
        panel.set(xlabel="seconds, set-up included", ylabel="L² error", title=title)
        panel.grid(alpha=0.3)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=90)


print_gains()
print_costs()
plot_schemes(sys.argv[1] if len(sys.argv) > 1 else "schemes.png")
