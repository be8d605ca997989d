"""Domains inside the box, and the boundary correction."""

import exit_time
import numpy as np
import pytest
from mpi4py import MPI
from reference import (
    assert_close,
    ball_problem,
    box,
    dense_of,
    dense_toeplitz,
    gaussian,
    iterations,
    operator_on_gaussian,
    random_array,
    refused,
)

import tfl_petsc as tfl

DOMAINS = {
    "disc": lambda x, y: x**2 + y**2 - 1,
    "L-shape": lambda x, y: np.minimum(x, y),
    "hole": lambda x, y: 0.3 - np.hypot(x - 0.1, y),
    "pieces": lambda x, y: np.hypot(np.abs(x) - 0.5, y) - 0.4,
}
CENTRE = (0.07, -0.05, 0.03)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("name", DOMAINS)
def test_a_domain_against_the_dense_submatrix(name):
    grid = box(2, 10, domain=DOMAINS[name])
    inside = DOMAINS[name](*np.meshgrid(*grid.axes, indexing="ij")) < -1e-12
    L, f = tfl.TemperedLaplacian(grid, 1.3, 0.5), random_array(grid.shape)
    part = dense_toeplitz(L)[np.ix_(inside.ravel(), inside.ravel())]
    for op in (L, tfl.TemperedLaplacian(box(2, 10, domain=inside), 1.3, 0.5)):
        u = tfl.solve(op, np.where(inside, f, np.nan), exterior=2).gather()
        assert_close(u[inside] - 2, np.linalg.solve(part, f[inside]), 1e-9)
        assert (u[~inside] == 2).all()
    whole = dense_of(grid, L.mat().mult)
    assert_close(whole, whole.T)
    outside = np.full((~inside).sum(), part[0, 0])
    assert_close(np.linalg.eigvalsh(whole), np.sort(np.append(np.linalg.eigvalsh(part), outside)))
    preconditioner = dense_of(
        grid, tfl.LinearSolver(L, solver_parameters={"pc_sine_precision": "double"}).ksp.getPC().apply
    )
    assert_close(preconditioner, preconditioner.T)
    assert np.linalg.eigvalsh(preconditioner)[0] > 0


def test_separate_pieces_interact():
    grid = box(2, 32, domain=DOMAINS["pieces"])
    u = tfl.solve(tfl.TemperedLaplacian(grid, 1, 0.5), lambda x, y: x < 0).gather()
    assert u[23, 15] > 1e-3 * u.max()


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("name", DOMAINS)
def test_iterations_stay_flat_on_domains(name):
    for alpha, cells, correction in ((0.5, 128, False), (1.9, 61, True), (1.9, 256, False)):
        L = tfl.TemperedLaplacian(box(2, cells, domain=DOMAINS[name]), alpha, 0.5, boundary_correction=correction)
        assert iterations(L) <= 16
        assert iterations(L + tfl.Reaction(L.grid, 300)) <= 16


def test_iterations_on_a_fine_disc():
    assert iterations(tfl.TemperedLaplacian(box(2, 1024, domain=DOMAINS["disc"]), 1.9, 0.5)) <= 13


@pytest.mark.ranks(1, 2)
def test_bad_domains():
    refused(ValueError, "domain is empty", box, 2, 8, domain=lambda x, y: 1 + x**2)
    refused(ValueError, "domain is empty", box, 2, 8, domain=np.zeros((7, 7), bool))
    refused(ValueError, "domain has shape", box, 2, 8, domain=np.ones((9, 9), bool))
    refused(ValueError, "domain is empty", box, 2, 8, domain=np.arange(49).reshape(7, 7))
    refused(ValueError, "infinity", box, 2, 8, domain=np.where(np.eye(7), -1, np.inf))
    refused(TypeError, "real numbers", box, 2, 8, domain="disc")
    refused(ValueError, "domain is NaN", box, 2, 8, domain=lambda x, y: np.log(0.6 - y))
    grid = box(2, 8, domain=lambda x, y: x < y)
    refused(ValueError, "level set", tfl.TemperedLaplacian, grid, 1, boundary_correction=True)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("domain", [None, DOMAINS["disc"]])
def test_the_correction_with_exterior_data(domain):
    """Adding a smooth function to the solution, its source and its exterior data changes little else."""
    L = tfl.TemperedLaplacian(box(2, 96, domain=domain), 1, 4, boundary_correction=True)
    smooth, source = gaussian(3, (0.9, 0.2)), operator_on_gaussian(L, 3, (0.9, 0.2))
    shifted = tfl.solve(L, lambda x, y: 1 + source(x, y), exterior=lambda x, y: 2 + smooth(x, y))
    assert (shifted - 2 - L.grid.field(smooth) - tfl.solve(L, 1)).norm("max") < 3e-3


def ball_error(dim, alpha, cells, correction, warp=lambda phi, x: phi, **options):
    level_set, f, exact = ball_problem(dim, alpha, 0.8, CENTRE)
    grid = box(dim, cells, domain=lambda *x: warp(level_set(*x), x[0]))
    L = tfl.TemperedLaplacian(grid, alpha, 0, boundary_correction=correction, **options)
    return (tfl.solve(L, f) - grid.field(exact)).norm()


@pytest.mark.parametrize("alpha", [0.2, 0.5, 1, 1.5, 1.9])
def test_the_correction_on_an_off_centre_disc(alpha):
    errors = [ball_error(2, alpha, cells, True) for cells in (64, 256, 512)]
    assert ball_error(2, alpha, 256, False) > 200 * errors[1]
    assert np.log2(errors[0] / errors[2]) / 3 >= 1.5


@pytest.mark.parametrize(("dim", "cells", "order"), [(1, 256, None), (3, 48, None), (2, 128, 4)])
def test_the_correction_on_other_balls(dim, cells, order):
    assert ball_error(dim, 1.2, cells, False, order=order) > 30 * ball_error(dim, 1.2, cells, True, order=order)


@pytest.mark.parametrize(
    "warp", [lambda phi, x: 1e-9 * phi * np.exp(3 * x), lambda phi, x: np.tanh(30 * phi), lambda phi, x: phi**3]
)
def test_any_level_set_of_the_same_domain_will_do(warp):
    assert ball_error(2, 1, 128, True, warp) == pytest.approx(ball_error(2, 1, 128, True), rel=0.05)


def test_a_disc_that_touches_the_walls():
    level_set, f, exact = ball_problem(2, 1, 1, (0, 0))
    grid = box(2, 160, domain=level_set)
    plain, corrected = (
        (tfl.solve(tfl.TemperedLaplacian(grid, 1, boundary_correction=on), f) - grid.field(exact)).norm()
        for on in (False, True)
    )
    assert plain > 100 * corrected


def self_difference(bounds, cells, alpha, lam, correction, domain=None):
    coarse, fine = (
        tfl.solve(
            tfl.TemperedLaplacian(tfl.Grid(bounds, n, domain=domain), alpha, lam, boundary_correction=correction), 1
        )
        for n in (cells, 2 * cells)
    )
    at_coarse_nodes = fine.gather()[tuple(slice(1, 2 * n, 2) for n in coarse.grid.shape)]
    return (coarse - coarse.grid.field(at_coarse_nodes)).norm()


@pytest.mark.parametrize(
    ("bounds", "cells", "alpha", "lam", "domain", "gain"),
    [
        *(([(-1, 1)] * 2, 256, alpha, 0.5, None, 20) for alpha in (0.5, 1, 1.8)),
        *(
            ([(-1, 1)] * 2, 256, alpha, 2, lambda x, y: (x / 0.9) ** 2 + ((y - 0.04) / 0.55) ** 2 - 1, 30)
            for alpha in (0.5, 1.5)
        ),
        ([(-1, 1)] * 2, 128, 1, 1, DOMAINS["hole"], 15),
        ([(-1, 1), (0, 0.777)], 128, 1.3, 1, None, 15),
        ([(-1, 1)], 1024, 0.7, 3, None, 30),
        ([(-1, 1)] * 3, 32, 1.3, 0.5, None, 5),
    ],
)
def test_the_correction_by_self_convergence(bounds, cells, alpha, lam, domain, gain):
    assert self_difference(bounds, cells, alpha, lam, False, domain) > gain * self_difference(
        bounds, cells, alpha, lam, True, domain
    )


@pytest.mark.parametrize("gap", [0.3, 1e-3, 1e-8, 1e-15])
@pytest.mark.parametrize(("alpha", "lam", "order"), [(0.1, 0, None), (1, 30, None), (1.95, 0.5, None), (1.5, 1, 8)])
def test_the_corrected_matrix_stays_positive_with_a_node_next_to_the_boundary(gap, alpha, lam, order):
    grid = box(2, 12, domain=lambda x, y: np.hypot(x, y) - 5 / 6 - gap / 6)
    L = tfl.TemperedLaplacian(grid, alpha, lam, order=order, boundary_correction=True)
    dense = L.to_scipy() @ np.eye(121)
    assert_close(dense, dense.T)
    assert np.linalg.eigvalsh(dense)[0] > 0
    assert iterations(L) <= 16


@pytest.mark.ranks(2, 3)
@pytest.mark.parametrize(("dim", "cells"), [(1, 40), (2, 30), (3, 12)])
def test_the_correction_is_the_same_on_any_rank_count(dim, cells):
    def diagonal(comm):
        grid = box(dim, cells, comm=comm, domain=ball_problem(dim, 1, 0.9, (0.21, 0, 0.02))[0])
        return grid.field(tfl.TemperedLaplacian(grid, 1.2, 1, boundary_correction=True).mat().getDiagonal()).gather()

    assert_close(diagonal(None), diagonal(MPI.COMM_SELF), 1e-10)


def simulated_exit_times(start, alpha, lam, walkers, seed):
    """Jumps longer than a cut-off are drawn and thinned by the tempering; shorter ones act as Brownian motion."""
    from math import gamma, pi

    rng, cutoff = np.random.default_rng(seed), 2e-3
    c = 2**alpha * gamma(1 + alpha / 2) / (pi * abs(gamma(-alpha / 2)))
    rate, variance = 2 * pi * c * cutoff**-alpha / alpha, pi * c * cutoff ** (2 - alpha) / (2 - alpha)
    place, clock, times = np.full(walkers, complex(*start)), np.zeros(walkers), []
    while len(place):
        wait, length = rng.exponential(1 / rate, len(place)), cutoff * rng.uniform(size=len(place)) ** (-1 / alpha)
        length *= rng.uniform(size=len(place)) < np.exp(-lam * length)
        clock += wait
        place += np.sqrt(variance * wait) * (rng.standard_normal(len(place)) + 1j * rng.standard_normal(len(place)))
        place += length * np.exp(2j * pi * rng.uniform(size=len(place)))
        left = (np.abs(place) >= 1) | (np.abs(place - 0.35) <= 0.25)
        times.append(clock[left])
        place, clock = place[~left], clock[~left]
    return np.concatenate(times)


@pytest.mark.parametrize(("start", "node"), [((-0.5, 0), (31, 63)), ((0.75, 0.25), (111, 79))])
def test_mean_exit_time_against_monte_carlo(start, node):
    times = simulated_exit_times(start, 0.8, 1.0, 60000, seed=1)
    standard_error = times.std() / np.sqrt(len(times))
    assert standard_error < 0.005 * times.mean()
    assert abs(exit_time.mean_exit_time(128, 0.8, 1.0).gather()[node] - times.mean()) < 3 * standard_error
