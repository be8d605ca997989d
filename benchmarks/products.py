"""The product on each transform path, beside the baseline, ducc0 and the compiled path's bare arithmetic."""

import math
import os
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import baseline
import ducc0
import numpy as np
from measure import duration, interleaved, mesh_name, require_same, row, table
from numpy.typing import NDArray
from one_core import entries_of
from problems import laplacian

import tfl_petsc as tfl
from tfl_petsc._transforms.axis import Axis
from tfl_petsc._transforms.compiled.library import usable_builds
from tfl_petsc._transforms.compiled.sweeps import FilterSweep, Transform, aligned, repeated
from tfl_petsc._transforms.lengths import fast_length

Work = Callable[[], object]


def warmed_up(work: Work) -> Work:
    interleaved(work)
    return work


def prepared_product(L: tfl.TemperedLaplacian) -> tuple[Work, tfl.Field, tfl.Field]:
    x, y = L.grid.field(np.random.default_rng(0).standard_normal(L.grid.shape)), L.grid.field(0.0)
    product = partial(L.mat().mult, x.vec, y.vec)
    product()
    return product, x, y


def ducc_product(entries: NDArray, values: NDArray) -> Callable[[], NDArray]:
    """A real transform along the last axis, complex ones along the others, and back, on as few lines as can be."""
    periods, last = [2 * (nodes + 1) for nodes in entries.shape], entries.ndim - 1
    symbol = baseline.circulant_symbol(entries, periods) / math.prod(periods)
    padded, result = np.zeros((2, *entries.shape[:-1], periods[-1]))
    spectrum = ducc0.misc.make_noncritical(np.zeros(symbol.shape, complex))
    lines = [spectrum[tuple(map(slice, entries.shape[:axis]))] for axis in range(last + 1)]

    def product() -> NDArray:
        padded[..., : entries.shape[-1]] = values
        ducc0.fft.r2c(padded, [last], out=lines[last])
        for axis in reversed(range(last)):
            lines[axis].swapaxes(0, axis)[entries.shape[axis] :] = 0
            ducc0.fft.c2c(lines[axis], [axis], out=lines[axis])
        np.multiply(spectrum, symbol, out=spectrum)
        for axis in range(last):
            ducc0.fft.c2c(lines[axis], [axis], forward=False, out=lines[axis])
        ducc0.fft.c2r(lines[last], [last], periods[-1], forward=False, out=result)
        return result[..., : entries.shape[-1]]

    return product


def bare_arithmetic(dim: int, cells: int, build: str) -> Work:
    """As many transforms as a product makes, all of one line that stays in cache, with no transposes."""
    nodes, length, dtype = cells - 1, fast_length(cells - 1), np.dtype(float)
    transform = Transform(Axis(nodes, 2 * length), dtype, build, threads=1)
    count = sum((2 * length) ** done * nodes ** (dim - 1 - done) for done in range(dim)) // transform.lanes
    line = aligned((nodes, transform.lanes), dtype)
    sweep = FilterSweep(transform, [repeated(line, (1, 1, count, 1, *line.shape))], even=True)
    return partial(sweep.filter, aligned(sweep.symbol_shape, dtype))


def _race(dim: int, cells: int) -> dict[str, float]:
    L = laplacian(dim, cells)
    default, x, y = prepared_product(L)
    entries, values = entries_of(L), x.gather()
    work = {"baseline": partial(baseline.toeplitz_product(entries), values), "ducc0": ducc_product(entries, values)}
    expected = work["baseline"]()
    require_same(work["ducc0"](), expected, 1e-12)
    require_same(y.gather(), expected, 1e-12)
    work["default"] = default
    for path in (*usable_builds()[1:], "fftw"):
        with patch.dict(os.environ, TFL_PETSC_FFT=path):
            product, _, y = prepared_product(laplacian(dim, cells))
            work["16 bytes" if path == "baseline" else path] = warmed_up(product) if path == "fftw" else product
        require_same(y.gather(), expected, 1e-12)
    for name, build in ("bare", usable_builds()[0]), ("bare avx2", "avx2"):
        if dim > 1 and build in usable_builds():
            work[name] = bare_arithmetic(dim, cells, build)
    return dict(zip(work, interleaved(*work.values(), warm=True), strict=True))


def products(meshes: list[tuple[int, int]]) -> None:
    columns = {
        "default": "Times faster",
        "bare": "Its bare arithmetic",
        "avx2": "AVX2",
        "bare avx2": "Its bare arithmetic",
        "16 bytes": "16-byte vectors",
        "fftw": "FFTW path",
        "ducc0": "ducc0",
    }
    table("`Mat.mult`", "Baseline", "Library", *columns.values())
    for dim, cells in meshes:
        times = _race(dim, cells)
        ratios = (f"{times['baseline'] / times[name]:.1f}" if name in times else "" for name in columns)
        row(mesh_name(dim, cells), duration(times["baseline"]), duration(times["default"]), *ratios)


def awkward_sizes(pairs: list[tuple[int, int, int]]) -> None:
    table("Prime cells", "Good size", "Product, time ratio", "`SinePC`, time ratio")
    for dim, prime, good in pairs:
        work = []
        for cells in (prime, good):
            L = laplacian(dim, cells)
            product, x, y = prepared_product(L)
            work += [warmed_up(product), warmed_up(partial(tfl.LinearSolver(L).ksp.getPC().apply, x.vec, y.vec))]
        times = interleaved(*work, warm=True)
        row(mesh_name(dim, prime), mesh_name(dim, good), f"{times[0] / times[2]:.2f}", f"{times[1] / times[3]:.2f}")
