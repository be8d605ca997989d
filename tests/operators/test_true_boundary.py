"""One boundary for all terms: local terms, sums and exterior data under the boundary correction."""

import numpy as np
import pytest
from mpi4py import MPI
from reference import assert_close, box, dense_of, iterations, refused
from scipy import special

import tfl_petsc as tfl

SHAPES = {
    "short side": ([(-1, 1), (0, 0.777)], None),
    "disc": ([(-1, 1)] * 2, lambda x, y: (x - 0.03) ** 2 + y**2 - 0.77),
    "hole": ([(-1, 1), (-0.6, 0.71)], lambda x, y: 0.3 - np.hypot(x - 0.1, y)),
}


def shaped(name, cells, **options):
    bounds, domain = SHAPES[name]
    return tfl.Grid(bounds, cells, domain=domain, **options)


def order_of(errors):
    """Over meshes that double. The error's constant depends on how the nodes meet the boundary."""
    return -np.polyfit(np.arange(len(errors)), np.log2(errors), 1)[0]


def corrected(grid, alpha=1.5, lam=4.0, **options):
    return tfl.TemperedLaplacian(grid, alpha, lam, boundary_correction=True, **options)


def only_outside(name, function):
    """Data that must not be read in the domain."""
    (left, right), (bottom, top) = SHAPES[name][0]
    domain = SHAPES[name][1] or (lambda x, y: -1)
    return lambda x, y: np.where(
        (domain(x, y) < -1e-9) & (left < x) & (x < right) & (bottom < y) & (y < top), np.nan, function(x, y)
    )


@pytest.mark.parametrize("nodal", [False, True])
@pytest.mark.parametrize("name", SHAPES)
def test_local_terms_are_second_order_with_data_that_vary(name, nodal):
    def exact(x, y):
        return np.exp(x) * np.sin(2 * y)

    def k(x, y):
        return 2 + x

    def f(x, y):
        return (3 * k(x, y) - 1 + 2 * y) * exact(x, y) - 6 * np.exp(x) * np.cos(2 * y)

    for cells in (20, 40, 80, 160, 320):
        grid = shaped(name, cells)
        op = tfl.Diffusion(grid, grid.field(k) if nodal else k, boundary_correction=True)
        u = tfl.solve(op + tfl.Advection(grid, lambda x, y: (2 * y, -3)), f, only_outside(name, exact))
        assert (u - grid.field(exact)).norm("max") < 1.2 * grid.spacing[0] ** 2


@pytest.mark.parametrize(("dim", "meshes"), [(1, (16, 64, 256, 1024)), (2, (16, 64, 256)), (3, (10, 20, 40))])
def test_diffusion_is_second_order_with_a_constant_value(dim, meshes):
    def squared(*x):
        return sum((axis - 0.04) ** 2 for axis in x) / 0.7

    def k(*x):
        return np.where(squared(*x) < 1, 1 + squared(*x), np.nan)

    for cells in meshes:
        grid = box(dim, cells, domain=lambda *x: squared(*x) - 1)
        op = tfl.Diffusion(grid, k, boundary_correction=True)
        u = tfl.solve(op, lambda *x: (2 * dim + (2 * dim + 4) * squared(*x)) / 0.7, exterior=3)
        assert (u - grid.field(lambda *x: 4 - squared(*x))).norm("max") < 1.5 * grid.spacing[0] ** 2


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("name", SHAPES)
def test_planes_are_reproduced(name):
    def plane(x, y):
        return 1 + 2 * x - y

    grid = shaped(name, 21)
    L, diffusion = corrected(grid, 0.5, 12), tfl.Diffusion(grid, 0.01)
    flows = [tfl.Advection(grid, (0.1, 0.2), upwind, boundary_correction=True) for upwind in (False, True)]
    field = grid.field(plane, only_outside(name, plane))
    for op in (L, L + diffusion + flows[0], L + flows[1], flows[0], diffusion + flows[1]):
        assert (op @ field).norm("max") < 1e-7


@pytest.mark.parametrize("upwind", [False, True])
def test_data_that_jump_on_the_boundary_are_read_outside(upwind):
    """On a ring, 1 at the hole and 0 at the rim; the flow runs along the circles."""
    axes = np.ix_(*box(2, 64).axes)

    def ring(x, y):
        return np.abs(np.hypot(x, y) - 0.625) - 0.25

    for domain in (ring, ring(*axes)):
        grid = box(2, 64, domain=domain)
        op = tfl.Diffusion(grid) + tfl.Advection(grid, lambda x, y: (-y / 9, x / 9), upwind, boundary_correction=True)
        u = tfl.solve(op, 0, lambda x, y: np.hypot(x, y) < 0.375)
        assert (u - grid.field(lambda x, y: np.log(np.hypot(x, y) / 0.875) / np.log(3 / 7))).norm("max") < 2e-3


def on_an_interval(make, cells):
    return tfl.solve(make(box(1, cells, domain=lambda x: (x - 0.0313) ** 2 - 0.83)), 1.0).gather()


@pytest.mark.parametrize(
    "make",
    [
        *(lambda grid, k=k: corrected(grid, 1.5, 1) + tfl.Diffusion(grid, k) for k in (1e-4, 0.01, 1, 1e9)),
        lambda grid: corrected(grid, 1, 0) + tfl.Diffusion(grid, lambda x: 0.01 * 10**x),
        lambda grid: tfl.TemperedLaplacian(grid, 0.5, 1) + tfl.Diffusion(grid, 0.01, boundary_correction=True),
        lambda grid: corrected(grid, 1.5, 1) + 3 * tfl.TemperedLaplacian(grid, 0.7),
        lambda grid: corrected(grid, 1.5, 1) + tfl.Advection(grid, 1.0),
    ],
)
def test_a_sum_is_corrected_for_its_own_layer(make):
    fine, meshes = on_an_interval(make, 8192), (32, 64, 128, 256, 512)
    errors = [np.mean((on_an_interval(make, n) - fine[8192 // n - 1 :: 8192 // n]) ** 2) ** 0.5 for n in meshes]
    assert (np.divide(errors, fine.max()) < 0.7 * np.power(meshes, -1.5)).all()


@pytest.mark.parametrize(
    ("alpha", "bound", "nodal"), [(0.5, 2e-4, False), (1, 5e-5, False), (0.5, 6e-4, True), (1, 5e-5, True)]
)
def test_a_diffusivity_that_vanishes_at_a_wall_leaves_the_layer_to_the_kernel(alpha, bound, nodal):
    """Values at nodes give the wall's edge the first node's k, which here is four times too large."""

    def k(x):
        return 0.3 * (1 + x) ** 2

    def solution(cells):
        grid = box(1, cells)
        return tfl.solve(corrected(grid, alpha, 1) + tfl.Diffusion(grid, grid.field(k) if nodal else k), 1.0).gather()

    fine = solution(8192)
    assert np.mean((solution(512) - fine[15::16]) ** 2) ** 0.5 < bound * fine.max()


def test_a_short_side_has_one_wall_for_all_terms():
    def solution(cells):
        grid = tfl.Grid([(0, 1), (0, 0.27)], cells)
        return tfl.solve(corrected(grid, 1.5, 1) + tfl.Diffusion(grid), 1.0).gather()

    # The wall halves a cell, which costs the most: (h / height)^2.
    assert_close(solution(50), solution(200)[3::4, 3::4], 1.1 / 13.5**2)


@pytest.mark.parametrize("seed", range(12))
def test_a_corrected_sum_is_symmetric_and_positive(seed):
    rng = np.random.default_rng(seed)
    gap = 10 ** rng.uniform(-8, -1)
    domains = [None, lambda x, y: np.hypot(x, y - 1 / 6) - 5 / 6 - gap, lambda x, y: np.minimum(x, y) - gap]
    grid = tfl.Grid([(-1, 1), (-1, 0.5 + gap)], 12, domain=domains[seed % 3])
    size = 10 ** rng.uniform(-6, 3)
    k = size if seed % 2 else lambda x, y: size * (x + y > 0)
    op = corrected(grid, rng.uniform(0.1, 1.95), rng.choice([0, 1, 100])) + tfl.Diffusion(grid, k)
    dense = dense_of(grid, op.mat().mult)
    assert_close(dense, dense.T)
    assert np.linalg.eigvalsh(dense)[0] > 0
    assert_close(dense_of(grid, (-op).mat().mult), -dense)
    assert iterations(op) <= 40


@pytest.mark.ranks(2, 4)
@pytest.mark.parametrize(("dim", "cells"), [(1, 3), (1, 40), (2, 4), (2, 21), (3, 7)])
def test_a_corrected_sum_is_the_same_on_any_rank_count(dim, cells):
    def applied(comm):
        grid = box(dim, cells, comm=comm, domain=lambda *x: abs(sum((a - 0.21) ** 2 for a in x) - 0.6) - 0.55)
        op = corrected(grid, lam=9) + tfl.Diffusion(grid, lambda *x: 10 ** x[0]) + tfl.Advection(grid, [1] * dim)
        u = grid.field(lambda *x: np.cos(sum(x)), tfl.Exterior(lambda *x: np.sin(x[0] + 2 * x[-1]), 0.5))
        return (op @ u).gather(), grid.field(op.mat().getDiagonal()).gather()

    for spread, alone in zip(applied(None), applied(MPI.COMM_SELF), strict=True):
        assert_close(spread, alone, 1e-10)


@pytest.mark.parametrize("k", [0, 0.01])
@pytest.mark.parametrize("domain", [None, lambda x, y: x * x + y * y - 0.25])
def test_the_correction_does_not_depend_on_units_or_on_rounding(domain, k):
    def solution(scale, offset):
        def framed(function):
            return function and (lambda x, y: function((x - offset) / scale, (y - offset) / scale))

        grid = tfl.Grid(
            [(offset - scale, offset + scale), (offset - 0.7 * scale, offset + 0.7 * scale)], 20, domain=framed(domain)
        )
        L = corrected(grid, 0.2, 5 / scale, normalization=scale**0.2)
        data = tfl.Exterior(framed(lambda x, y: np.sin(x - y)), 0.95 * scale)
        return tfl.solve(L + tfl.Diffusion(grid, k * scale**2), 1, data).gather()

    for frame in [(1e-9, 0), (1e9, 0), (0.3, 0.1), (1, 5200000.1), (1e-3, -77.7)]:
        assert_close(solution(*frame), solution(1, 0), 1e-5 if frame[1] > 1e6 else 1e-8)


def test_data_that_are_singular_at_the_boundary():
    """Their slope is infinite there, and must not be carried into the domain."""
    data = tfl.Exterior(lambda x: np.maximum(np.abs(x) - 1, 0) ** 0.1 * np.exp(2 - 2 * np.abs(x)), 9)
    coarse, plain, fine = (
        tfl.solve(tfl.TemperedLaplacian(box(1, cells), 1, boundary_correction=on), 0, data).gather()[cells // 2 - 1]
        for cells, on in ((128, True), (128, False), (4096, False))
    )
    assert abs(coarse - fine) < abs(plain - fine)


def test_the_chance_of_leaving_a_short_interval_on_the_right():
    grid = box(1, 98, domain=lambda x: abs(x) - 0.777)
    u = tfl.solve(corrected(grid, 1.5, 0), 0, tfl.Exterior(lambda x: x > 0.777, 400))
    assert (u - grid.field(lambda x: special.betainc(0.75, 0.75, (x / 0.777 + 1) / 2))).norm("max") < 1e-3


@pytest.mark.ranks(1, 2)
def test_nodes_outside_add_no_mode_at_either_end():
    grid = shaped("disc", 10)
    inside = grid.field(1.0).gather().ravel() == 1
    L, penalty = tfl.TemperedLaplacian(grid, 1.5), tfl.Reaction(grid, lambda x, y: 1e6 * (x**2 + y**2 < 0.01))
    wells = tfl.Reaction(grid, lambda x, y: 50 * x - 9 * y**3)
    for op in (L, tfl.Reaction(grid, 1) - L, -corrected(grid), L + penalty, L - tfl.Diffusion(grid), 1e-9 * wells):
        mat = op.mat()
        for _ in range(2):
            dense = dense_of(grid, mat.mult)
            whole, true = np.linalg.eigvalsh(dense), np.linalg.eigvalsh(dense[np.ix_(inside, inside)])
            assert_close(np.r_[whole[:8], whole[-8:]], np.r_[true[:8], true[-8:]])
            mat.scale(-2)
            mat.shift(true[3])


@pytest.mark.ranks(1, 2)
def test_bad_requests_for_the_correction():
    masked, radius = box(2, 8, domain=lambda x, y: x < y), [0.5]
    moving = box(2, 8, domain=lambda x, y: np.hypot(x, y) - radius[0])
    made_in_time, expected = corrected(moving), corrected(moving).mat().getDiagonal()
    radius[0] = 0.9
    assert_close(*(moving.field(vec).gather() for vec in (made_in_time.mat().getDiagonal(), expected)))
    for term, argument in ((tfl.Diffusion, 1), (tfl.Advection, (1, 0)), (tfl.TemperedLaplacian, 1)):
        refused(ValueError, "level set, not as a mask", term, masked, argument, boundary_correction=True)
        refused(ValueError, "other values", term, moving, argument, boundary_correction=True)
        refused(TypeError, "True or False", term, moving, argument, boundary_correction="no")
    refused(
        ValueError, "k must not be negative", tfl.Diffusion, box(2, 8), lambda x, y: 0.5 - y, boundary_correction=True
    )
    refused(ValueError, "exterior value is NaN", made_in_time.__matmul__, tfl.Field(moving, expected, np.inf))


@pytest.mark.parametrize(
    "domain",
    [lambda x, y: np.hypot(x - 0.004, y) - 0.33, lambda x, y: abs(x - 0.01) - 0.26, lambda x, y: abs(y) - 0.07],
)
def test_nodes_midway_between_two_sides_are_corrected_alike_in_a_mirror(domain):
    def diagonal(level_set):
        grid = box(2, 20, domain=level_set)
        return grid.field(corrected(grid).mat().getDiagonal()).gather()

    own = diagonal(domain)
    assert_close(diagonal(lambda x, y: domain(-x, -y))[::-1, ::-1], own, 1e-9)
    assert abs(own[9, 9] / corrected(box(2, 20)).entries(range(1), range(1)).item() - 1) > 1e-6


def test_a_huge_diffusivity_on_the_far_side_leaves_the_layer_here_as_it_is():
    disc = box(2, 24, domain=lambda x, y: x * x + y * y - 0.8)
    L, cap = (
        tfl.TemperedLaplacian(disc, 1.2, 0.5, boundary_correction=True),
        tfl.Diffusion(disc, lambda x, y: 1.0 * (x > 0.7)),
    )
    alone, moderate, huge = (tfl.solve(L + k * cap, 1.0).gather()[2, 11] for k in (0, 1e2, 1e8))
    assert huge == pytest.approx(moderate, rel=1e-3)
    assert 0.95 * alone < huge < alone
