"""Every transform path that this machine has, against dense matrices, on random shapes."""

import itertools
from functools import reduce

import numpy as np
import pytest
from reference import assert_close
from scipy import fft

from tfl_petsc._transforms.axis import Axis, stretch_matrix
from tfl_petsc._transforms.compiled.library import usable_builds
from tfl_petsc._transforms.filter import SeparableFilter
from tfl_petsc._transforms.layout import Layout, box_slices
from tfl_petsc._transforms.weights import Weights

PATHS = [*usable_builds(), "fftw", "scipy"]
TOLERANCES = {np.float64: 2e-14, np.float32: 1e-5}
# Rounding errors that escaped the symbol would stand out.
SMALL = 1e-15
LONGEST = {1: 200, 2: 70, 3: 26}


@pytest.fixture(params=PATHS)
def path(request, monkeypatch):
    monkeypatch.setenv("TFL_PETSC_FFT", request.param)
    return request.param


def drawn_layout(rng, comm, dim):
    """Any process grid, with uneven and empty boxes."""
    shape = [int(np.exp(rng.uniform(0, np.log(LONGEST[dim])))) for _ in range(dim)]
    shape[rng.integers(dim)] = int(rng.integers(LONGEST[dim] // 2, LONGEST[dim]))
    grids = [p for p in itertools.product(range(1, comm.size + 1), repeat=dim) if np.prod(p) == comm.size]
    parts = grids[rng.integers(len(grids))]
    cuts = [(0, *sorted(map(int, rng.integers(0, n + 1, p - 1))), n) for n, p in zip(shape, parts, strict=True)]
    return Layout(comm, tuple(cuts))


def draws(comm, count, monkeypatch):
    for seed in range(count):
        monkeypatch.setenv("TFL_PETSC_SHARED_MEMORY", str(seed // 2 % 2))
        rng = np.random.default_rng([seed, comm.size])
        yield rng, drawn_layout(rng, comm, 2 + seed % 2 if comm.size > 1 else 1 + seed % 3)


def along_each_axis(matrices, values):
    for matrix in matrices:
        values = np.tensordot(values, matrix, (0, 1))
    return values


def toeplitz(column, odd, periodic):
    offsets = np.subtract.outer(*[np.arange(len(column))] * 2)
    matrix = column[np.abs(offsets)] * (np.sign(offsets) if odd else 1)
    wrapped = np.append(column, 0)[len(column) - np.abs(offsets)] * (-np.sign(offsets) if odd else 1)
    return matrix + periodic * wrapped


def assert_filters(layout, plan, symbol, values, expected, dtype):
    own = box_slices(layout.box)
    result = np.full(layout.local_shape, np.nan)
    plan.apply(values[own].copy(), result, symbol)
    assert np.abs(result - expected[own]).max(initial=0) <= TOLERANCES[dtype] * np.abs(expected).max(), layout.cuts


@pytest.mark.ranks(1, 2, 3, 4)
@pytest.mark.parametrize("even", [True, False])
def test_convolutions(comm, path, even, monkeypatch):
    for rng, layout in draws(comm, 12, monkeypatch):
        dtype, dim = (np.float64, np.float32)[rng.random() < 0.3], len(layout.shape)
        periodic = rng.random(dim) < 0.25
        reach = [n if rng.random() < 0.6 else int(rng.integers(1, n + 1)) for n in layout.shape]
        periods = [
            n if wraps else 2 * ((n + r) // 2 + int(rng.integers(3)))
            for n, r, wraps in zip(layout.shape, reach, periodic, strict=True)
        ]
        plan = SeparableFilter(layout, list(map(Axis, layout.shape, periods)), dtype, even)
        assert plan.path.startswith("compiled") == (path in usable_builds())
        values, kernel, expected = rng.standard_normal(layout.shape), {}, 0
        for odd in itertools.product((False,) if even else (False, True), repeat=dim):
            columns = [rng.standard_normal(n) * (np.arange(n) < r) for n, r in zip(layout.shape, reach, strict=True)]
            for column, flag in zip(columns, odd, strict=True):
                column[0] *= not flag
            columns[0] *= SMALL
            kernel[odd] = reduce(np.multiply.outer, columns)[box_slices(layout.box)]
            expected = expected + along_each_axis(map(toeplitz, columns, odd, periodic), values)
        assert_filters(layout, plan, plan.symbol(kernel), values, expected, dtype)


def sine_basis(axis):
    """Its rows are the modes."""
    windows, window, head = axis.stretching()
    basis = fft.dst(np.eye(axis.nodes + windows), 1, norm="ortho")
    columns = [basis[:, :head]]
    for first in range(head, head + windows * (window + 1), window + 1):
        columns.append(basis[:, first : first + window + 1] @ stretch_matrix(window, np.dtype(float)).T)
    return np.hstack([*columns, basis[:, head + windows * (window + 1) :]])


@pytest.mark.ranks(1, 2, 3, 4)
@pytest.mark.parametrize("sine", [True, False])
def test_diagonalisations(comm, path, sine, monkeypatch):
    for rng, layout in draws(comm, 12, monkeypatch):
        dtype, values = (np.float64, np.float32)[rng.random() < 0.5], rng.standard_normal(layout.shape)
        if sine:
            axes = [Axis(n, 2 * (n + 1 + int(rng.integers(min(4, n // 4) + 1))), True) for n in layout.shape]
            bases = list(map(sine_basis, axes))
            every_mode = eigenvalues = SMALL * rng.standard_normal([len(basis) for basis in bases])
        else:
            axes = [Axis(n, n) for n in layout.shape]
            bases = [fft.fft(np.eye(n), norm="ortho") for n in layout.shape]
            eigenvalues = SMALL * rng.standard_normal([n // 2 + 1 for n in layout.shape])
            every_mode = eigenvalues[np.ix_(*[np.minimum(np.arange(n), n - np.arange(n)) for n in layout.shape])]
        expected = along_each_axis([basis.T.conj() for basis in bases], every_mode * along_each_axis(bases, values))
        plan = SeparableFilter(layout, axes, dtype)
        assert plan.modes == SeparableFilter(layout, axes, np.float32).modes
        assert_filters(layout, plan, plan.factor(eigenvalues.T[box_slices(plan.modes)]), values, expected.real, dtype)
        angles = [2 * np.pi / axis.period * np.arange(sine, axis.period // 2 + 1) for axis in axes]
        offsets = map(np.arange, layout.shape)
        cosines = [np.cos(np.outer(angle, j)) * np.where(j, 2, 1) for angle, j in zip(angles, offsets, strict=True)]
        sums = along_each_axis(cosines, values).T[box_slices(plan.modes)]
        np.testing.assert_allclose(plan.cosine_sums(values[box_slices(layout.box)]), sums, rtol=0, atol=1e-11)


@pytest.mark.ranks(1, 3)
def test_weights_and_arrays_of_any_strides(comm, path, monkeypatch):
    for rng, layout in draws(comm, 12, monkeypatch):
        plan = SeparableFilter(layout, [Axis(n, 2 * n) for n in layout.shape], np.float64)
        rng = np.random.default_rng([rng.integers(99), comm.rank])
        kernel, source, target, first, second, third = rng.standard_normal((6, *layout.local_shape))
        symbol, plain = plan.symbol({(False,) * source.ndim: kernel}), np.empty_like(source)
        before, after = ((None, array, array > 0)[rng.integers(3)] for array in (first, second))
        weights = Weights(-2.5, before, after, bool(rng.integers(2)), (0.0, 0.3, third)[rng.integers(3)], 1e-3)
        plan.apply(1e-3 * source * (1 if before is None else before), plain, symbol)
        expected = -2.5 * plain * (1 if after is None else after) + weights.add * target + weights.diagonal * source
        if plan.layout.parts[-1] == 1 and rng.integers(2):
            source, target = np.asfortranarray(source), np.asfortranarray(target)
        if not weights.add and rng.integers(2):
            target = source
        plan.apply(source, target, symbol, weights)
        np.testing.assert_allclose(target, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("length", [16, 96, 125, 169, 181, 210, 243, 1000, 1024, 1155, 4096])
def test_every_radix_and_many_levels(comm, path, length):
    rng = np.random.default_rng(length)
    for shape in (length, 3), (3, length):
        layout, (kernel, values) = Layout.balanced(comm, shape), rng.standard_normal((2, *shape))
        plan = SeparableFilter(layout, [Axis(n, 2 * n) for n in shape], np.float64)
        whole = kernel[np.ix_(*[np.abs(np.arange(1 - n, n)) for n in shape])]
        size = [3 * n for n in shape]
        full = fft.irfftn(fft.rfftn(whole, size) * fft.rfftn(values, size), size)
        expected = full[tuple(slice(n - 1, 2 * n - 1) for n in shape)]
        assert_filters(layout, plan, plan.symbol({(False, False): kernel}), values, expected, np.float64)


def test_stretching_interpolates_cosines():
    fine, coarse = ((np.arange(n) + 0.5) / n for n in (9, 8))
    assert_close(stretch_matrix(8, np.dtype(float)) @ np.cos(3 * np.pi * fine), np.cos(3 * np.pi * coarse))


@pytest.mark.ranks(3)
def test_ranks_that_differ_agree_on_a_path(comm, monkeypatch):
    layout, values = Layout.balanced(comm, (20, 40)), np.random.default_rng(0).standard_normal((20, 40))
    impulse = np.zeros_like(values)
    impulse[0, 0] = 1
    for last_rank, expected in ("baseline", "compiled, 16-byte vectors"), ("scipy", ("SciPy", "FFTW")):
        monkeypatch.setenv("TFL_PETSC_FFT", last_rank if comm.rank == 2 else "")
        monkeypatch.setenv("TFL_PETSC_SHARED_MEMORY", "0" if comm.rank == 1 else "")
        plan = SeparableFilter(layout, [Axis(20, 40), Axis(40, 80)], np.float64)
        assert plan.path.startswith(expected)
        symbol = plan.symbol({(False, False): impulse[box_slices(layout.box)]})
        assert_filters(layout, plan, symbol, values, values, np.float64)
    monkeypatch.setenv("TFL_PETSC_FFT", "fastest" if comm.rank == 2 else "")
    with pytest.raises(ValueError, match="TFL_PETSC_FFT must be one of"):
        SeparableFilter(layout, [Axis(20, 40), Axis(40, 80)], np.float64)


@pytest.mark.parametrize("shape", [(150, 140), (33, 40, 50)])
def test_threads_change_no_bit(comm, path, shape, monkeypatch):
    layout, (kernel, values) = Layout.balanced(comm, shape), np.random.default_rng(0).standard_normal((2, *shape))
    results = []
    for threads in "12":
        monkeypatch.setenv("TFL_PETSC_THREADS", threads)
        plan = SeparableFilter(layout, [Axis(n, 2 * n) for n in shape], np.float64)
        results.append(np.empty(shape))
        plan.apply(values, results[-1], plan.symbol({(False,) * len(shape): kernel}))
    np.testing.assert_array_equal(*results)
