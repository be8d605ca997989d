import csv
import math
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from reference import assert_close, box, brute_force_stencil, gauss, gaussian, operator_on_gaussian, orders
from scipy.interpolate import CubicSpline

import tfl_petsc as tfl
from tfl_petsc._stencils.spline import Spline


def test_reference_entries():
    with (Path(__file__).parents[1] / "data" / "stencil_entries.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert len(rows) == 60
    for row in rows:
        grid = box(int(row["dim"]), int(row["cells"]))
        L = tfl.TemperedLaplacian(grid, float(row["alpha"]), float(row["lam"]), float(row["gamma"]))
        entry = L.entries(*(range(int(k), int(k) + 1) for k in row["offset"].split()))
        assert entry.item() == pytest.approx(float(row["entry"]), rel=1e-12)


HARD_CASES = [
    (1e-3, 1e-12, 2),
    (1e-3, 0.0, 0.5),
    (0.5, 0.3, 2),
    (1 - 1e-9, 1e-6, 2),
    (1.0, 0.05, 1.5),
    (1 + 1e-9, 3.0, 2),
    (1.5, 12.0, 1.5001),
    (1.999, 50.0, 2),
    (1.9999, 0.0, 2),
]


@pytest.mark.filterwarnings("ignore:gamma = .* needs cells")
@pytest.mark.parametrize(("dim", "cells"), [(1, 2), (1, 333), (2, 2), (2, 45), (3, 2), (3, 27)])
def test_entries_against_brute_force(dim, cells):
    grid = box(dim, cells)
    for alpha, lam_h, gamma in HARD_CASES:
        lam = lam_h * cells / 2
        entries = tfl.TemperedLaplacian(grid, alpha, lam, gamma, normalization=1).entries(*map(range, grid.shape))
        assert_close(entries, brute_force_stencil(dim, cells, alpha, lam, gamma), 1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_each_distant_entry_keeps_its_own_digits(seed):
    rng = np.random.default_rng(seed)
    dim, alpha, lam = 1 + seed % 3, rng.uniform(0.01, 1.99), (0, 0.003, 0.1, 0.2)[seed % 4]
    gamma, longest = rng.choice([2, rng.uniform(alpha, 2)]), (2000, 700, 100)[dim - 1]
    L = tfl.TemperedLaplacian(tfl.Grid([(0, 4)] * dim, 4), alpha, lam, gamma, normalization=1)
    offsets = [range(start, start + rng.integers(longest // 2, longest)) for start in rng.choice([0, 9, 45], dim)]
    entries, (nodes, weights) = L.entries(*offsets), gauss(12)
    for index in [np.subtract(entries.shape, 1), *rng.integers(entries.shape, size=(60, dim))]:
        node = np.array([axis[i] for axis, i in zip(offsets, index, strict=True)])
        if node.max() > 2:
            r = np.sqrt(reduce(np.add.outer, [np.r_[k - nodes, k + nodes] ** 2 for k in node]))
            terms = np.exp(-lam * r) * r ** (gamma - dim - alpha) * reduce(np.multiply.outer, [[*weights] * 2] * dim)
            expected = -terms.sum() / 2**dim / np.linalg.norm(node) ** gamma
            assert entries[tuple(index)] == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize("knots", [np.linspace(-1, 2, 4), np.linspace(-1, 2, 50), np.geomspace(1, 4, 30) - 2])
def test_the_spline_is_scipys(knots):
    values, points = np.cos(5 * knots), np.r_[knots, np.linspace(-1.1, 2.1, 333)]
    assert_close(Spline(knots, values)(points), CubicSpline(knots, values)(points), 1e-13)


def test_a_thin_box_has_the_entries_of_its_cube():
    thin = tfl.TemperedLaplacian(tfl.Grid([(0, 0.2), (-1, 1), (0, 0.3)], 20), 0.7, 0.4, normalization=1)
    assert thin.grid.shape == (1, 19, 2)
    assert_close(thin.entries(*map(range, thin.grid.shape)), brute_force_stencil(3, 20, 0.7, 0.4, 2)[:1, :, :2])


def test_normalizations():
    grid = box(2, 4)

    def constant(alpha, lam, normalization="duo-zhang"):
        return tfl.TemperedLaplacian(grid, alpha, lam, normalization=normalization).constant

    assert constant(1, 0.5) == pytest.approx(1 / (2 * math.pi))
    assert constant(1.5, 0) == constant(1.5, 3, "fractional") == pytest.approx(0.171, abs=5e-4)
    assert constant(1.5, 1e-9) == pytest.approx(3 / (8 * math.pi**1.5))
    assert constant(0.999, 0.5) == pytest.approx(0.00016, abs=5e-6)
    assert constant(0.3, 2, 7) == 7


@pytest.mark.parametrize(("alpha", "lam"), [(1.5, 1e-9), (0.999, 0.5)])
def test_the_default_constant_warns_next_to_its_jumps(alpha, lam):
    with pytest.warns(UserWarning, match="jumps.*fractional"):
        tfl.TemperedLaplacian(box(1, 4), alpha, lam)


@pytest.mark.parametrize("order", [None, 4])
@pytest.mark.parametrize("correction", [False, True])
def test_the_fractional_constant_is_continuous(order, correction):
    def solution(alpha, lam):
        L = tfl.TemperedLaplacian(box(2, 12), alpha, lam, 2, "fractional", order, correction)
        return tfl.solve(L, 1).gather()

    assert_close(solution(1.5, 1e-9), solution(1.5, 0), 1e-7)
    assert_close(solution(1 + 1e-9, 0.5), solution(1, 0.5), 1e-6)


def truncation_errors(dim, meshes, alpha, lam, bounds=None, **options):
    errors = []
    for cells in meshes:
        grid = tfl.Grid(bounds or [(-1, 1)] * dim, cells)
        L = tfl.TemperedLaplacian(grid, alpha, lam, normalization="fractional", **options)
        exact = grid.field(operator_on_gaussian(L, 36))
        errors.append((L @ grid.field(gaussian(36)) - exact).norm("max") / exact.norm("max"))
    return errors


@pytest.mark.parametrize(("dim", "meshes"), [(1, (2048, 4096, 8192)), (2, (128, 256)), (3, (64, 128))])
@pytest.mark.parametrize(("alpha", "lam"), [(0.4, 0), (1, 0.5), (1.7, 3)])
def test_the_papers_scheme_is_second_order(dim, meshes, alpha, lam):
    assert orders(truncation_errors(dim, meshes, alpha, lam)) == pytest.approx(2, abs=0.2)


def test_another_gamma_warns_where_cells_do_not_resolve_the_tempering():
    grid = tfl.Grid([(-1, 1)], 48)

    def error(L):
        exact = grid.field(operator_on_gaussian(L, 12))
        return (L @ grid.field(gaussian(12)) - exact).norm() / exact.norm()

    with pytest.warns(UserWarning, match=r"gamma = 1.5 .* lam \* h = 2:"):
        coarse = tfl.TemperedLaplacian(grid, 1, 48, gamma=1.5)
    assert error(coarse) > 0.1
    assert error(tfl.TemperedLaplacian(grid, 1, 48)) < 0.02
    assert error(tfl.TemperedLaplacian(grid, 1, 6, gamma=1.5)) < 0.02


def test_another_gamma_gives_order_two_minus_alpha():
    assert orders(truncation_errors(1, (2048, 4096), 1.2, 0.5, gamma=1.4)) == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("order", [2, 4, 6, 8])
@pytest.mark.parametrize(
    ("dim", "alpha", "lam"), [(1, 0.1, 0), (1, 1, 1e-7), (1, 1.95, 40), (2, 1, 0), (2, 0.5, 0.5), (3, 1.5, 2)]
)
def test_high_orders(order, dim, alpha, lam):
    meshes = (48, 96) if dim == 3 else (64, 128)
    assert orders(truncation_errors(dim, meshes, alpha, lam, order=order)) == pytest.approx(order, rel=0.06)


@pytest.mark.parametrize(("dim", "alpha", "lam"), [(1, 0.05, 0), (1, 1, 0), (2, 0.5, 0), (2, 0.5, 1e-4), (2, 1, 0.5)])
def test_high_order_has_no_floor(dim, alpha, lam):
    assert truncation_errors(dim, [512], alpha, lam, order=8)[0] < 1e-11


def test_high_order_on_unequal_spacings():
    errors = truncation_errors(2, [(48, 80), (96, 160)], 1.3, 0.7, [(-1, 1), (-1.2, 1)], order=6)
    assert orders(errors) == pytest.approx(6, abs=0.3)


@pytest.mark.parametrize("alpha", [0.01, 1, 1.99])
def test_order_two_in_1d_is_the_fractional_centred_difference(alpha):
    k = np.arange(2998)
    exact = (
        math.gamma(alpha + 1) / math.gamma(alpha / 2 + 1) ** 2 * np.cumprod([1, *(k - alpha / 2) / (k + 1 + alpha / 2)])
    )
    L = tfl.TemperedLaplacian(tfl.Grid([(0, 3000)], 3000), alpha, 0, order=2)
    assert_close(L.entries(range(2999)), exact, 1e-13)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("ignore:gamma = .* needs cells")
def test_entries_are_those_of_an_m_matrix(seed):
    rng = np.random.default_rng(seed)
    dim, alpha = 1 + seed % 3, rng.uniform(0.01, 1.99)
    grid = box(dim, int(rng.integers(2, 40)))
    L = tfl.TemperedLaplacian(grid, alpha, 10 ** rng.uniform(-6, 2), rng.choice([2, rng.uniform(alpha, 2)]), 1.0)
    entries = L.entries(*map(range, grid.shape))
    copies = 2.0 ** (np.indices(grid.shape) > 0).sum(axis=0)
    assert (entries.ravel()[1:] <= 0).all()
    assert (copies * entries).sum() >= -1e-13 * entries.flat[0]
