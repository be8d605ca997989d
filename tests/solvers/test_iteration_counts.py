"""How many iterations the default solver takes with local terms."""

import numpy as np
import pytest
from reference import assert_close, box, dense_of, grid_of_shape, iterations

import tfl_petsc as tfl

COEFFICIENTS = {
    "linear": (lambda x, y: 1 + 49.5 * (x + 1), 16),
    "waves": (lambda x, y: 10 ** (1 + np.sin(3 * x) * np.cos(4 * y)), 18),
    "jump": (lambda x, y: 1 + 99.0 * (np.hypot(x, y) < 0.5), 33),
}


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("name", COEFFICIENTS)
@pytest.mark.parametrize("weight", [1e-4, 1e-2, 1e2])
def test_iterations_with_coefficients_that_vary_a_hundredfold(name, weight):
    coefficient, most = COEFFICIENTS[name]
    for cells in (32, 128):
        L = tfl.TemperedLaplacian(box(2, cells), 1.2, 0.5)
        assert iterations(L + weight * tfl.Diffusion(L.grid, coefficient)) <= most
        assert iterations(L + 10 * weight * tfl.Reaction(L.grid, coefficient)) <= 16


@pytest.mark.ranks(1, 2)
@pytest.mark.filterwarnings("ignore:the solution oscillates")
@pytest.mark.parametrize("upwind", [False, True])
@pytest.mark.parametrize("alpha", [0.5, 1.8])
def test_iterations_with_strong_advection(alpha, upwind):
    L = tfl.TemperedLaplacian(box(2, 64), alpha, 0.5)
    assert iterations(L + tfl.Advection(L.grid, (100, 50), upwind)) <= 15


@pytest.mark.ranks(1, 2)
@pytest.mark.filterwarnings("ignore:the solution oscillates")
@pytest.mark.parametrize("upwind", [False, True])
def test_strong_advection_past_the_size_that_is_factorised(upwind):
    L = tfl.TemperedLaplacian(box(3, 46), 1.5, 0.5)
    assert iterations(L + tfl.Advection(L.grid, (10, 5, 0), upwind)) <= 40


@pytest.mark.ranks(1, 2)
def test_the_preconditioners_transpose_with_advection():
    L = tfl.TemperedLaplacian(grid_of_shape((6, 5), domain=lambda x, y: x + y - 1.2), 1.2, 0.5)
    pc = tfl.LinearSolver(L + tfl.Advection(L.grid, (100, 50))).ksp.getPC()
    assert_close(dense_of(L.grid, pc.applyTranspose), dense_of(L.grid, pc.apply).T, 1e-9)


def test_the_preconditioner_sees_a_users_matrix():
    grid = box(2, 96)
    L, aij = tfl.TemperedLaplacian(grid, 0.8, 0.5), tfl.Diffusion(grid, lambda x, y: 1 + 49.5 * (x + 1)).near_field()
    assert iterations(L + aij) <= 18
    assert iterations(L + tfl.Advection(grid, (30, 10), upwind=True).near_field()) <= 15


def spot(*x):
    return 1.0 * (sum(v * v for v in x) < 0.2)


def chequers(*x):
    return 1.0 * (np.sin(7 * x[0] + 0.3) * np.sin(7 * x[-1] + 0.3) > 0.1)


DIFFUSIVITIES = {
    "zero outside a spot": lambda *x: 1e3 * spot(*x),
    "zero in a spot": lambda *x: 1 - spot(*x),
    "zero in a half, continuous": lambda *x: 100 * np.maximum(x[0], 0) ** 2,
    "chequers of 1e8": lambda *x: 1e-4 + 1e4 * chequers(*x),
    "smooth over 1e8": lambda *x: 10 ** (4 * np.sin(3 * x[0]) * np.cos(2 * x[-1])),
}
MESHES = {1: (64, 1024), 2: (24, 80), 3: (10, 20)}


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(("dim", "alpha"), [(1, 1.0), (2, 0.5), (2, 1.5), (3, 1.2)])
def test_iterations_with_a_diffusivity_that_vanishes_or_jumps(dim, alpha):
    nonlocal_terms = [tfl.TemperedLaplacian(box(dim, cells), alpha, 0.5) for cells in MESHES[dim]]
    for k in DIFFUSIVITIES.values():
        assert max(iterations(L + tfl.Diffusion(L.grid, k)) for L in nonlocal_terms) <= 25


@pytest.mark.ranks(1, 3)
@pytest.mark.filterwarnings("ignore:the solution oscillates")
@pytest.mark.parametrize(("dim", "alpha", "speed"), [(1, 1.0, 1), (2, 1.0, 1), (2, 1.2, 0.3), (2, 1.2, 1), (3, 1.2, 1)])
def test_iterations_with_advection_of_like_size(dim, alpha, speed):
    nonlocal_terms = [tfl.TemperedLaplacian(box(dim, cells), alpha, 0.5) for cells in MESHES[dim]]
    flows = [((1, 0.5, 0.3)[:dim], False), ((1, 0.5, 0.3)[:dim], True), (lambda *x: (-x[-1], x[0], 0.0)[:dim], True)]
    for flow in flows:
        assert max(iterations(L + speed * tfl.Advection(L.grid, *flow)) for L in nonlocal_terms) <= 25


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("factor", [1e-20, 1.0, -1.0, 1e20])
@pytest.mark.parametrize("speed", [0, 1, 30])
def test_a_jump_on_a_corrected_domain_in_any_units(factor, speed):
    grid = box(2, 24, domain=lambda x, y: np.hypot(x, y - 1 / 6) - 5 / 6 - 1e-6)
    op = tfl.TemperedLaplacian(grid, 1.2, 0.5, boundary_correction=True) + tfl.Diffusion(grid, lambda x, y: x + y > 0)
    if speed:
        op += tfl.Advection(grid, (speed, 0), upwind=True)
    assert iterations(factor * op) <= 25


@pytest.mark.ranks(1, 2)
def test_the_surrogate_is_linear_and_has_its_transpose():
    L = tfl.TemperedLaplacian(box(2, 12), 1.2, 0.5)
    jump, flow = tfl.Diffusion(L.grid, spot), tfl.Advection(L.grid, (1, 0.5))
    pc = tfl.LinearSolver(L + flow).ksp.getPC()
    assert_close(dense_of(L.grid, pc.applyTranspose), dense_of(L.grid, pc.apply).T, 1e-9)
    inverse = dense_of(L.grid, tfl.LinearSolver(L + jump).ksp.getPC().apply)
    assert_close(inverse, inverse.T, 1e-9)
    assert np.linalg.eigvalsh(inverse)[0] > 0


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("kind", ["asm", "bjacobi", "redundant"])
def test_another_sparse_solver(kind):
    L = tfl.TemperedLaplacian(box(2, 12), 1.2, 0.5)
    for local in (tfl.Diffusion(L.grid, spot), *(tfl.Advection(L.grid, (speed, 0), True) for speed in (1.5, 100))):
        u = tfl.solve(L + local, 1.0, solver_parameters={"pc_local_pc_type": kind, "ksp_type": "fgmres"})
        assert_close(u.gather(), tfl.solve(L + local, 1.0).gather(), 1e-8)
