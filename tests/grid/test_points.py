"""Field.at, against closed forms."""

import numpy as np
import pytest
from mpi4py import MPI
from reference import assert_close, ball_problem, box, grid_of_shape, on_last_rank, orders, random_array, refused

import tfl_petsc as tfl


def points(dim, count=300, reach=1.2, seed=0):
    return np.random.default_rng(seed).uniform(-reach, reach, (dim, count))


def plane(*x):
    return 1 + sum(slope * axis for slope, axis in zip((2, -1, 0.5), x, strict=False))


def wave(*x):
    return np.sin(plane(*x))


def ring(*x):
    return abs(np.sqrt(sum((axis - 0.03) ** 2 for axis in x)) - 0.7) - 0.45


DOMAINS = {"box": None, "level set": ring, "booleans": lambda *x: ring(*x) < 0}


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("domain", DOMAINS)
def test_planes_and_nodes_are_reproduced(domain):
    for dim, cells in ((1, 3), (1, 20), (2, 3), (2, 17), (3, 7)):
        grid = tfl.Grid([(-1, 1), (-0.9, 0.74), (-1, 0.5)][:dim], cells, domain=DOMAINS[domain])
        x = points(dim, 100)
        assert_close(grid.field(plane, plane).at(*x), plane(*x), 1e-11)
        u = grid.field(random_array(grid.shape), 3.0)
        assert (u.at(*np.ix_(*grid.axes)) == u.gather()).all()


@pytest.mark.parametrize("dim", [1, 2])
def test_smooth_data_get_the_order_of_the_highest_scheme(dim):
    x = points(dim, 2000, 1.0)
    errors = [abs(box(dim, cells).field(wave, wave).at(*x) - wave(*x)).max() for cells in (16, 32)]
    assert orders(errors)[0] > 7.3 and errors[1] < 1e-6


@pytest.mark.parametrize("domain", ["level set", "booleans"])
def test_smooth_data_converge_up_to_a_curve(domain):
    x = points(2, 5000)
    errors = [abs(box(2, n, domain=DOMAINS[domain]).field(wave, wave).at(*x) - wave(*x)).max() for n in (16, 64)]
    assert errors[1] < errors[0] / 12


def test_a_field_that_jumps_at_the_boundary_keeps_its_values_inside():
    x = points(2, 2000, 1.0)
    errors = [abs(box(2, cells).field(lambda *x: 3 + wave(*x)).at(*x) - 3 - wave(*x)).max() for cells in (32, 64)]
    assert errors[1] < 2e-3 and orders(errors)[0] > 1.9
    assert (1 / box(1, 8).field(2.0)).at([0.999, 1.0]).tolist() == [0.5, np.inf]
    assert box(1, 8).field(2.0, 5.0).at([0.999, 1.0, -7]) == pytest.approx([2, 5, 5])


@pytest.mark.parametrize("alpha", [0.5, 1.0, 1.8])
@pytest.mark.parametrize("dim", [1, 2])
def test_the_boundary_layer_is_followed(dim, alpha):
    """Straight lines between the nodes and the boundary would miss dist^(alpha/2) by a fixed part of h^(alpha/2)."""
    level_set, _, exact = ball_problem(dim, alpha, 0.83, (0.05, -0.02))
    x = points(dim, 4000, 1.0)
    x = x[:, level_set(*x) < 0]
    error = box(dim, 64, domain=level_set).field(exact).at(*x) - exact(*x)
    assert np.sqrt(np.mean(error**2)) < 0.01 * (2 / 64) ** (alpha / 2)


def test_jumps_and_kinks_do_not_overshoot():
    # A kink within the last cells cannot be told from a boundary layer.
    x = points(2, 3000, 0.85)
    for function in (lambda x, y: 1.0 * (abs(x) < 0.3) * (y > -0.7), lambda x, y: np.clip(3 * x + y, 0, 1)):
        values = box(2, 32).field(function, function).at(*x)
        assert values.min() > -1e-12 and values.max() < 1 + 1e-12


@pytest.mark.ranks(1, 2, 3)
def test_any_rank_count_gives_the_same_values(comm):
    x = points(2)
    for shape in ((20, 23), (1, 2)):
        fields = [
            tfl.Grid([(-1, 1)] * 2, [n + 1 for n in shape], where, ring if shape[0] > 1 else None).field(wave, plane)
            for where in (comm, MPI.COMM_SELF)
        ]
        spread, alone = fields
        assert (spread.at(*x) == alone.at(*x)).all()
        own = x[:, comm.rank * 7 : comm.rank * 20]
        assert (spread.at(*own) == alone.at(*own)).all()
        for finer in (box(2, 9), grid_of_shape((1, 1))):
            assert (finer.field(spread.at).gather() == alone.at(*np.ix_(*finer.axes))).all()
    if comm.size > 1:
        refused(RuntimeError, "collective", box, 2, 8, domain=spread.at)


@pytest.mark.ranks(1, 2)
def test_walls_collars_and_bad_points():
    grid = tfl.Grid([(-0.3, 0.9)], 100)
    for side in (np.greater, np.greater_equal):
        assert grid.field(0.0, lambda x, side=side: side(x, 0.9)).at([-0.3, 0.9]).tolist() == [0, 1]
    u = grid.field(np.sin, tfl.Exterior(np.sin, collar=1.0, beyond=7.0))
    assert u.at([[1.5], [2.0]]) == pytest.approx(np.array([[np.sin(1.5)], [7]]))
    assert isinstance(u.at(0), float) and u.at([]).shape == (0,) and u.at(1e300) == 7
    refused(TypeError, "1 coordinate", u.at, 0, 0)
    refused(ValueError, "NaN", u.at, np.nan if on_last_rank() else 0)
    refused(TypeError, "real numbers", u.at, "0")
