"""The boundary correction with exterior data that vary: against the plain scheme, whatever the function is inside."""

import numpy as np
import pytest
from mpi4py import MPI
from reference import assert_close, box, gaussian, operator_on_gaussian

import tfl_petsc as tfl

DOMAINS = {
    "walls": None,
    "ball": lambda *x: sum((axis - 0.03) ** 2 for axis in x) - 0.77,
    "hole": lambda *x: 0.1 - sum((axis - 0.1) ** 2 for axis in x),
}
CENTRE = (0.9, 0.2, -0.1)


def both_schemes(grid, alpha, lam):
    return [tfl.TemperedLaplacian(grid, alpha, lam, boundary_correction=on) for on in (True, False)]


def rms(values):
    return np.mean(values**2) ** 0.5


def with_inside(function, inside):
    return lambda x: np.where(np.abs(x) < 1, inside(x), function(x))


@pytest.mark.parametrize(("alpha", "lam"), [(0.5, 0), (1, 4), (1.7, 0)])
@pytest.mark.parametrize(
    ("dim", "cells", "name"),
    [(1, 1024, "walls"), (1, 512, "hole"), *((2, 40, name) for name in DOMAINS), (3, 12, "ball")],
)
def test_the_correction_costs_nothing_where_there_is_no_layer(dim, cells, name, alpha, lam):
    grid, exact = box(dim, cells, domain=DOMAINS[name]), gaussian(3, CENTRE)
    both = both_schemes(grid, alpha, lam)
    f = grid.field(operator_on_gaussian(both[0], 3, CENTRE))
    with_it, without = ((tfl.solve(L, f, tfl.Exterior(exact, 2.2)) - grid.field(exact)).norm() for L in both)
    assert with_it < 1.5 * without


@pytest.mark.parametrize(("alpha", "lam"), [(0.5, 0), (1.5, 2)])
@pytest.mark.parametrize(
    ("function", "bound"),
    [
        (gaussian(3, CENTRE), 0.15),
        (gaussian(3), 1),
        (gaussian(8), 0.5),
        (lambda x: 1 / (x - 0.1234) ** 2, 0.15),
        (lambda x: np.abs(np.abs(x) - 1) ** 0.3, 1),
        (with_inside(np.cos, lambda x: np.nan), 0.15),
        (with_inside(np.cos, lambda x: np.cos(x) + 1e6 * (1 - x * x) ** 4), 0.15),
    ],
)
def test_the_correction_gains_where_there_is_a_layer(function, bound, alpha, lam):
    def solutions(cells):
        return (tfl.solve(L, 0, tfl.Exterior(function, 3)).gather() for L in both_schemes(box(1, cells), alpha, lam))

    fine = next(solutions(4096))[15::16]
    with_it, without = (rms(u - fine) for u in solutions(256))
    assert with_it < bound * without


def applied(data, comm=None):
    grid = box(1, 32, comm=comm)
    return (both_schemes(grid, 0.8, 1)[0] @ grid.field(0, tfl.Exterior(data, 1))).gather()


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    "inside", [np.zeros_like, lambda x: np.inf, lambda x: np.cos(x) + 1 - x * x, lambda x: np.cos(x) + 1e9 * (x == 0.5)]
)
def test_a_function_that_is_something_else_inside_is_not_used_there(inside):
    assert_close(applied(with_inside(np.cos, inside)), applied(with_inside(np.cos, lambda x: np.nan), MPI.COMM_SELF))


def test_the_operator_is_linear_in_smooth_data():
    assert_close(
        applied(lambda x: 5 + np.exp(x) - 3 * np.sin(4 * x)),
        sum(weight * applied(part) for weight, part in ((5, np.ones_like), (1, np.exp), (-3, lambda x: np.sin(4 * x)))),
    )


@pytest.mark.parametrize("growing", [lambda x: 1e-4, lambda x: 500 * (1 - x * x) ** 6])
def test_nothing_jumps_as_a_function_loses_its_trust(growing):
    values = np.array(
        [
            applied(with_inside(np.cos, lambda x, t=t: np.cos(x) + t * growing(x)))[15]
            for t in np.geomspace(0.01, 10, 100)
        ]
    )
    assert 0 < np.abs(np.diff(values)).max() < 0.35 * np.ptp(values)
    assert_close(values[-1:], applied(with_inside(np.cos, lambda x: np.nan))[15:16])
