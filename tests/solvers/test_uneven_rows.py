"""Converged means accurate, however the rows are scaled."""

import numpy as np
import pytest
from petsc4py import PETSc
from reference import assert_close, box, dense_of, refused

import tfl_petsc as tfl


def spot(*x):
    return 1.0 * (sum(v * v for v in x) < 0.2)


def dense_solution(op, f, exterior=0.0):
    """By elimination, with each row scaled to a largest entry of 1."""
    grid, dense = op.grid, dense_of(op.grid, op.mat().mult)
    rhs = (grid.field(f) - op @ grid.field(0.0, exterior)).gather().ravel()
    inside, sizes = grid.field(1.0).gather().ravel() > 0, abs(dense).max(axis=1)
    return np.linalg.solve(dense / sizes[:, None], rhs * inside / sizes)[inside], inside


def assert_accurate(op, f, exterior=0.0, tolerance=1e-8, **parameters):
    solver = tfl.LinearSolver(op, exterior, parameters)
    expected, inside = dense_solution(op, f, exterior)
    assert_close(solver.solve(f).gather().ravel()[inside], expected, tolerance)
    return solver.ksp.getIterationNumber()


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("speed", [0, 0.3, 20])
@pytest.mark.parametrize(("penalty", "unit"), [(1e4, 1), (1e12, 1), (1e12, 1e-20), (1e30, 1e20)])
def test_a_penalty_does_not_hide_the_other_rows(penalty, unit, speed):
    grid = box(2, 14)
    op = tfl.TemperedLaplacian(grid, 1.5, 0.5) + penalty * tfl.Reaction(grid, spot)
    if speed:
        op += tfl.Advection(grid, (speed, 0), upwind=True)
    assert assert_accurate(unit * op, lambda x, y: unit * penalty * spot(x, y) * (1 + x)) <= 30


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    "parameters",
    [
        {"ksp_type": "gmres"},
        {"ksp_type": "gmres", "ksp_pc_side": "left"},
        {"ksp_type": "bcgs"},
        {"ksp_type": "gcr"},
        {"ksp_type": "fcg"},
        {"ksp_norm_type": "natural"},
        {"ksp_initial_guess_nonzero": True},
        {"pc_type": "jacobi"},
        {"pc_type": "bjacobi"},
    ],
    ids=str,
)
def test_a_penalty_with_other_solvers(parameters):
    grid = box(2, 12)
    op = tfl.TemperedLaplacian(grid, 1.5, 0.5) + 1e12 * tfl.Reaction(grid, spot)
    assert_accurate(op, lambda x, y: 1e12 * spot(x, y), **parameters)


def test_a_solver_that_sees_only_the_penalty_is_not_believed():
    grid = box(2, 12)
    op = tfl.TemperedLaplacian(grid, 1.5, 0.5) + 1e12 * tfl.Reaction(grid, spot)
    for blind in ({"ksp_type": "preonly", "pc_type": "jacobi"}, {"ksp_convergence_test": "default"}):
        refused(tfl.ConvergenceError, "true residual", tfl.solve, op, 1e12 * grid.field(spot), 0.0, blind)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("gap", [1e-3, 1e-7])
@pytest.mark.parametrize("local", [False, True])
def test_a_node_next_to_the_boundary_with_exterior_data(gap, local):
    grid = box(2, 12, domain=lambda x, y: np.hypot(x, y) - (5 + gap) / 6)
    op = tfl.TemperedLaplacian(grid, 1.9, 4.0, boundary_correction=True)
    if local:
        op += tfl.Diffusion(grid) + tfl.Advection(grid, (1, 0))
    assert assert_accurate(op, 1.0, lambda x, y: 1 + 2 * x - y) <= 25


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_source_in_proportion_to_a_diffusivity_that_jumps(dim):
    grid = box(dim, {1: 64, 2: 16, 3: 7}[dim])
    op = tfl.TemperedLaplacian(grid, 1.2, 0.5) + tfl.Diffusion(grid, lambda *x: 1e8 * (x[0] > 0.1))
    assert assert_accurate(op, lambda *x: 1 + 1e8 * (x[0] > 0.3)) <= 40


@pytest.mark.ranks(1, 2)
def test_rows_of_a_users_matrix():
    grid = box(2, 12)
    pinned = tfl.Reaction(grid, lambda x, y: 1e14 * (abs(x) + abs(y) < 0.01)).near_field()
    assert isinstance(pinned, PETSc.Mat)
    assert_accurate(tfl.TemperedLaplacian(grid, 0.7) + pinned, lambda x, y: 1 + 1e14 * (abs(x) + abs(y) < 0.01))


def level_island_solution(op, island, f):
    """For an infinite diffusivity: the nodes that `island` couples share one value. It needs no large entry."""
    grid = op.grid
    dense, joined = dense_of(grid, op.mat().mult), dense_of(grid, island.mat().mult).diagonal() > 0
    basis = np.column_stack([np.eye(len(dense))[:, ~joined], joined])
    reduced, rhs = basis.T @ dense @ basis, basis.T @ grid.field(f).gather().ravel()
    sizes = abs(reduced).max(axis=1)
    return basis @ np.linalg.solve(reduced / sizes[:, None], rhs / sizes)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("kind", ["plain", "advection", "a user's Mat", "negative"])
def test_the_level_of_an_island_of_large_diffusivity(dim, kind):
    grid = box(dim, {1: 48, 2: 10}[dim])
    op, island = tfl.TemperedLaplacian(grid, 1.2, 0.5), tfl.Diffusion(grid, lambda *x: (1 + 0.3 * x[0]) * spot(*x))
    op += tfl.Reaction(grid, 0.37)
    if kind == "advection":
        op += tfl.Advection(grid, (1, 0.5)[:dim], upwind=True)
    expected, sign = level_island_solution(op, island, 1.0), -1e-20 if kind == "negative" else 1
    for contrast in (1e10, 1e15):
        large = (contrast * island).near_field() if kind == "a user's Mat" else contrast * island
        assert_close(tfl.solve(sign * (op + large), sign).gather().ravel(), expected, 1e-8)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("contrast", "parameters"),
    [(1e22, {}), (1e10, {"pc_type": "jacobi", "ksp_rtol": 1e-7}), (1e10, {"pc_type": "bjacobi", "ksp_type": "gmres"})],
    ids=str,
)
def test_a_penalty_does_not_hide_the_level_of_an_island(contrast, parameters):
    grid = box(2, 10)
    pinned, island = grid.field(lambda x, y: x > 0.7), tfl.Diffusion(grid, spot)
    op, f = tfl.TemperedLaplacian(grid, 1.2, 0.5) + 1e30 * tfl.Reaction(grid, pinned), 1e30 * pinned + grid.field(spot)
    u = tfl.solve(op + contrast * island, f, solver_parameters=parameters)
    assert_close(u.gather().ravel(), level_island_solution(op, island, f), 1e-5)


def test_an_island_on_a_fine_grid():
    L = tfl.TemperedLaplacian(box(1, 4096), 1.2, 0.5)
    island = tfl.Diffusion(L.grid, lambda x: (1 + 0.3 * x) * spot(x))
    # The solution is its limit plus a multiple of 1 / contrast.
    first, second = (tfl.solve(L + contrast * island, 1.0).gather() for contrast in (1e3, 1e4))
    assert_close(tfl.solve(L + 1e8 * island, 1.0).gather(), second + (second - first) / 9, 1e-7)
    refused(tfl.ConvergenceError, "rounding.*contrast", tfl.solve, L + 1e24 * island, 1.0, 0.0, {"ksp_max_it": 40})


@pytest.mark.parametrize("contrast", [0, 1e4, 1e8])
@pytest.mark.parametrize("penalty", [1, 1e12])
def test_an_insulated_region_with_a_source_has_no_solution(contrast, penalty):
    grid = box(2, 32)
    around = penalty * grid.field(lambda x, y: np.maximum(abs(x), abs(y)) > 0.65)
    op = tfl.Diffusion(grid, lambda x, y: contrast * spot(x, y) + (np.maximum(abs(x), abs(y)) < 0.63))
    parameters = {"ksp_type": "fgmres", "ksp_max_it": 100}
    refused(tfl.ConvergenceError, "converge", tfl.solve, op + tfl.Reaction(grid, around), 1 + around, 0.0, parameters)
