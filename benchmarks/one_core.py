"""Set-up, solves and time stepping beside the baseline, on one core."""

from collections.abc import Callable
from functools import partial

import baseline
import numpy as np
from measure import duration, interleaved, mesh_name, require_same, row, table, timed, with_peak
from numpy.typing import NDArray
from problems import EPSILON, allen_cahn_problem, final_state, gray_scott_problem, laplacian, square_laplacian

import tfl_petsc as tfl


def entries_of(L: tfl.TemperedLaplacian) -> NDArray:
    return L.entries(*map(range, L.grid.shape))


def set_up(meshes: list[tuple[int, int]]) -> None:
    table("Stencil, symbol and plans", "Time", "In baseline products")
    for dim, cells in meshes:
        entries = entries_of(laplacian(dim, cells))
        theirs = partial(baseline.toeplitz_product(entries), entries)
        product, ours = interleaved(theirs, lambda dim=dim, cells=cells: laplacian(dim, cells).mat())
        row(mesh_name(dim, cells), duration(ours), f"{ours / product:.1f}")


def poisson(meshes: list[tuple[int, int]]) -> None:
    table("Poisson, with set-up", "Baseline", "Library", "Ratio", "Peak MB, baseline", "Peak MB, library")
    for dim, cells in meshes:

        def ours(dim: int = dim, cells: int = cells) -> tfl.Field:
            return tfl.solve(laplacian(dim, cells), 1.0)

        def theirs(dim: int = dim, cells: int = cells) -> NDArray:
            entries = entries_of(laplacian(dim, cells))
            return baseline.poisson(entries, np.ones_like(entries))

        (solution, our_peak), (expected, their_peak) = with_peak(ours), with_peak(theirs)
        require_same(solution.gather(), expected, 1e-9)
        slow, fast = interleaved(theirs, ours)
        figures = duration(slow), duration(fast), f"{slow / fast:.1f}", their_peak // 10**6, our_peak // 10**6
        row(mesh_name(dim, cells), *figures)


def _race(name: str, theirs: Callable[[], NDArray], ours: Callable[[float], NDArray], tolerance: float) -> None:
    """The baseline runs once, between runs of the library. Errors are against a run at a hundredth of the tolerance."""
    reference = ours(tolerance / 100)
    (result, first), our_peak = with_peak(lambda: timed(partial(ours, tolerance)))
    (expected, slow), their_peak = with_peak(lambda: timed(theirs))
    fast = np.median([first, *(timed(partial(ours, tolerance))[1] for _ in range(2))])
    require_same(reference, expected, 1e-2)
    their_error, our_error = (np.abs(values - reference).max() for values in (expected, result))
    if our_error > their_error:
        raise SystemExit(f"{name}: the library's error, {our_error:.1e}, is above the baseline's, {their_error:.1e}")
    errors, peaks = (f"{their_error:.1e}", f"{our_error:.1e}"), (their_peak // 10**6, our_peak // 10**6)
    row(name, duration(slow), duration(fast), f"{slow / fast:.1f}", " / ".join(errors), " / ".join(map(str, peaks)))


def time_stepping(cells: int) -> None:
    table("Time stepping", "Baseline", "Library", "Ratio", "Error, baseline / library", "Peak MB, baseline / library")
    (bubbles,), seeded = allen_cahn_problem(cells)[1], np.array(gray_scott_problem(cells)[1])
    _race(
        f"Allen-Cahn, {cells}², to t = 0.02",
        lambda: baseline.allen_cahn(entries_of(square_laplacian(1, cells, 1.9, 0.2)), bubbles, EPSILON**-1.9, 5e-4, 40),
        lambda tolerance: final_state(allen_cahn_problem(cells), 0.02, ts_rtol=tolerance, ts_atol=tolerance),
        1e-5,
    )
    _race(
        f"Gray-Scott, {cells}², to t = 100",
        lambda: baseline.gray_scott(entries_of(square_laplacian(2.5, cells, 1.8, 5)), seeded, 0.5, 200),
        lambda tolerance: final_state(gray_scott_problem(cells), 100, ts_rtol=tolerance, ts_atol=tolerance),
        1e-7,
    )
