"""The library beside the baseline, on one core."""

from collections.abc import Callable
from functools import partial
from typing import Any

import baseline
import numpy as np
from measure import duration, interleaved, mesh_name, require_same, row, table, timed, with_peak
from numpy.typing import NDArray
from problems import EPSILON, allen_cahn_problem, final_state, gray_scott_problem, laplacian, square_laplacian

import tfl_petsc as tfl
from tfl_petsc._transforms.tiled.fft import BatchFFT


def entries_of(L: tfl.TemperedLaplacian) -> NDArray:
    return L.entries(*map(range, L.grid.shape))


def warmed_up(work: Callable[[], Any]) -> Callable[[], Any]:
    interleaved(work)
    return work


def prepared_product(L: tfl.TemperedLaplacian) -> tuple[Callable[[], None], tfl.Field, tfl.Field]:
    x, y = L.grid.field(np.random.default_rng(0).standard_normal(L.grid.shape)), L.grid.field(0.0)
    product = partial(L.mat().mult, x.vec, y.vec)
    product()
    return product, x, y


def time_in_transforms(product: Callable[[], None]) -> float:
    """The bare transforms of one product: each plan that it runs, as often, on data that is in cache."""
    counts: dict[BatchFFT, int] = {}
    original = BatchFFT.tune_when_worthwhile
    BatchFFT.tune_when_worthwhile = lambda fft, batches: counts.update({fft: counts.get(fft, 0) + batches})
    product()
    BatchFFT.tune_when_worthwhile = original

    def transforms() -> None:
        for fft, count in counts.items():
            fft.source[...] = 0
            for _ in range(count):
                fft.execute()

    return interleaved(transforms, rounds=5)[0]


def products(meshes: list[tuple[int, int]]) -> None:
    table("`Mat.mult`", "Baseline", "Library", "Ratio", "Bare transforms", "Peak MB, baseline", "Peak MB, library")
    for dim, cells in meshes:
        L = laplacian(dim, cells)
        (ours, x, y), our_peak = with_peak(partial(prepared_product, L))
        values, entries = x.gather(), entries_of(L)

        def prepared_baseline(entries: NDArray = entries, values: NDArray = values) -> tuple[Any, NDArray]:
            product = partial(baseline.toeplitz_product(entries), values)
            return product, product()

        (theirs, expected), their_peak = with_peak(prepared_baseline)
        slow, fast = interleaved(theirs, warmed_up(ours))
        require_same(y.gather(), expected, 1e-12)
        figures = duration(slow), duration(fast), f"{slow / fast:.1f}", duration(time_in_transforms(ours))
        row(mesh_name(dim, cells), *figures, their_peak // 10**6, our_peak // 10**6)


def awkward_sizes(pairs: list[tuple[int, int, int]]) -> None:
    table("Prime cells", "Good size", "Product, time ratio", "`SinePC`, time ratio")
    for dim, prime, good in pairs:
        work = []
        for cells in (prime, good):
            L = laplacian(dim, cells)
            product, x, y = prepared_product(L)
            work += [warmed_up(product), warmed_up(partial(tfl.LinearSolver(L).ksp.getPC().apply, x.vec, y.vec))]
        times = interleaved(*work)
        row(mesh_name(dim, prime), mesh_name(dim, good), f"{times[0] / times[2]:.2f}", f"{times[1] / times[3]:.2f}")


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
