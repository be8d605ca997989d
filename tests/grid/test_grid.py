import math

import numpy as np
import pytest
from petsc4py import PETSc
from reference import assert_close, box, grid_of_shape, on_last_rank, random_array, refused

import tfl_petsc as tfl
from tfl_petsc._grid.nodes import nodes_of


def test_unequal_sides():
    grid = tfl.Grid([(0, 0.3), (-1, 1), (2, 2.45)], 20)
    assert grid.shape == (2, 19, 4)
    assert grid.spacing == (0.1, 0.1, 0.1)
    assert_close(grid.axes[2], np.array([2.1, 2.2, 2.3, 2.4]))
    assert tfl.Grid([(0, 1), (0.1, 0.4)], 10).shape == (9, 2)
    assert tfl.Grid([(0, 1), (0, 3)], (4, 6)).spacing == (0.25, 0.5)


@pytest.mark.ranks(1, 2, 3)
def test_fields_are_indexed_x_first():
    grid = tfl.Grid([(0, 1), (1, 3), (-2, -0.5)], 8)
    x, y, z = np.meshgrid(*grid.axes, indexing="ij")
    u = grid.field(lambda x, y, z: x + 10 * y + 100 * z)
    assert_close(u.gather(), x + 10 * y + 100 * z)
    assert_close(grid.dm.getVecArray(u.vec)[...], u.gather()[grid.owned])
    assert (u.local == u.gather()[grid.owned]).all()


@pytest.mark.ranks(1, 2)
def test_any_kind_of_real_data_works():
    grid = grid_of_shape((3, 4))
    values = np.arange(12).reshape(3, 4)
    field = grid.field(values)
    for given in (values.tolist(), values.astype("f4"), np.asfortranarray(values, float), field, field.vec):
        assert (grid.field(given).gather() == values).all()
    for number in (2, np.float32(2), np.array(2), lambda x, y: 2):
        assert (grid.field(number).gather() == 2).all()
    L = tfl.TemperedLaplacian(tfl.Grid(np.array([[0, 1]], "f4"), np.int32(8)), np.float32(1.5), 1)
    assert tfl.solve(L, 1).norm() == tfl.solve(tfl.TemperedLaplacian(tfl.Grid((0.0, 1.0), 8), 1.5, 1.0), 1.0).norm()


@pytest.mark.ranks(1, 3)
def test_norms_and_arithmetic():
    grid, values = grid_of_shape((5, 4)), random_array((5, 4))
    u = grid.field(values, exterior=2)
    assert u.norm() == pytest.approx(np.linalg.norm(values) / 8)
    assert u.norm(1) == pytest.approx(np.abs(values).sum() / 64)
    assert u.norm("max") == u.norm(np.inf) == np.abs(values).max()
    assert u.integral() == pytest.approx(values.sum() / 64)
    combination = 1 - (np.float64(3) * u - u / 2)
    assert_close(combination.gather(), 1 - 2.5 * values)
    assert combination.exterior == -4


@pytest.mark.ranks(1, 2)
def test_bad_grids(comm):
    refused(ValueError, "bounds must have lower < upper", tfl.Grid, [(1, -1)], 8)
    refused(ValueError, "bounds", tfl.Grid, [(0, math.nan)], 8)
    refused(ValueError, "bounds must be", tfl.Grid, [(0, 1)] * 4, 8)
    refused(ValueError, "bounds", tfl.Grid, [(0, 1), (0,)], 8)
    for cells in (1, 0, -3, 2.5, math.nan, (4, 4)):
        refused(ValueError, "cells", tfl.Grid, [(0, 1)], cells)
    refused(TypeError, "cells", tfl.Grid, [(0, 1)], "8")
    refused(ValueError, "cells=4 leaves no interior node", tfl.Grid, [(0, 1), (0, 0.1)], 4)
    refused(TypeError, "comm", tfl.Grid, [(0, 1)], 4, comm=3)
    refused(ValueError, "cells.*index type", box, 3, 10**7)
    if comm.size > 1:
        refused(ValueError, "cells must be the same on every rank", box, 1, 8 + comm.rank)


@pytest.mark.ranks(1, 2)
def test_a_grid_past_the_memory_is_refused():
    import resource

    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (2**35, limits[1]))
    try:
        refused(MemoryError, "cells.*GiB", box, 3, 1250)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


@pytest.mark.ranks(1, 2)
def test_bad_operators():
    grid = box(2, 6)
    bad = {
        "alpha": (0, 2, -1, math.nan),
        "lam": (-1, math.nan, math.inf, 1e300),
        "gamma": (1.5, 2.1, math.nan),
        "normalization": ("x", 0, math.nan),
        "order": (3, 10),
    }
    for name, values in bad.items():
        for value in values:
            refused(ValueError, name, tfl.TemperedLaplacian, grid, **{"alpha": 1.5, "lam": 1, name: value})
    refused(ValueError, "alpha", tfl.TemperedLaplacian, grid, math.nan if on_last_rank() else 1.0)
    refused(TypeError, "alpha", tfl.TemperedLaplacian, grid, "1")
    refused(TypeError, "grid", tfl.TemperedLaplacian, 1.5, 0.5)
    refused(ValueError, "gamma", tfl.TemperedLaplacian, grid, 1, gamma=1.5, order=4)
    refused(ValueError, "unequal spacings", tfl.TemperedLaplacian, box(2, (4, 6)), 1)


@pytest.mark.ranks(1, 3)
def test_bad_data_is_refused_on_every_rank():
    grid = box(2, 7)
    L = tfl.TemperedLaplacian(grid, 1.5, 0.5)

    def failing(x, y):
        return 1 // (not on_last_rank())

    refused(ValueError, r"f has shape \(5, 6\)", tfl.solve, L, np.ones((5, 6)))
    refused(ValueError, r"boundary nodes.*\[1:-1, 1:-1\]", tfl.solve, L, np.ones((8, 8)))
    refused(ValueError, "f contains NaN", tfl.solve, L, np.full((6, 6), math.nan if on_last_rank() else 1))
    refused(ValueError, "f contains NaN", tfl.solve, L, lambda x, y: np.sqrt(0.7 - y))
    refused(ValueError, "f returned shape", tfl.solve, L, lambda x, y: np.ones(17))
    refused(ZeroDivisionError, "zero", tfl.solve, L, failing)
    refused(TypeError, "f must be made of real numbers", tfl.solve, L, 1j)
    refused(TypeError, "result of f", tfl.solve, L, lambda x, y: None)
    refused(ValueError, "masked", tfl.solve, L, np.ma.masked_less(np.eye(6), 1))
    refused(ValueError, "exterior", tfl.solve, L, 1, math.inf)
    refused(ValueError, "f is a Vec", tfl.solve, L, box(2, 8).field(1).vec)
    refused(ValueError, "another shape or partition", tfl.solve, L, grid_of_shape((4, 9)).field(1).vec)
    spoilt = grid.field(1)
    spoilt.local[...] = math.nan if on_last_rank() else 1
    refused(ValueError, "NaN", L.__matmul__, spoilt)
    assert math.isnan(spoilt.norm("max"))


@pytest.mark.ranks(1, 2)
def test_fields_of_different_grids(comm):
    L = tfl.TemperedLaplacian(box(2, 6), 1.5, 0.5)
    others = [box(2, 8), tfl.Grid([(0, 2)] * 2, 6), box(2, 6, domain=lambda x, y: x)]
    for other in others + [box(2, 6, comm=PETSc.COMM_SELF)] * (comm.size > 1):
        refused(ValueError, "different grid", L.__matmul__, other.field(1))
        refused(ValueError, "different grid", L.grid.field(1).__add__, other.field(1))
        refused(ValueError, "different grid", L.__add__, tfl.Diffusion(other))
    assert (L @ box(2, 6).field(1)).norm() > 0


def dmda_of(vec):
    return vec.query("__PETSc_dm")


def test_one_rank_makes_its_dmda_only_when_a_vec_may_be_seen():
    grid = tfl.Grid([(0, 1), (0, 2)], 12, PETSc.COMM_SELF, lambda x, y: x + y - 2)
    L = tfl.TemperedLaplacian(grid, 1.2) + tfl.Diffusion(grid)
    u = tfl.solve(L, grid.field(lambda x, y: 1 + x), exterior=2.0)
    values, twice = u.gather(), 2 * u
    assert (L @ u).norm() > 0 and "dm" not in vars(nodes_of(grid))
    view = u.local
    assert dmda_of(u.vec) == dmda_of(twice.vec) == grid.dm
    u.vec.scale(2)
    assert (view == 2 * values).all() and (u.gather() == twice.gather()).all()


def test_the_vecs_that_a_user_sees_are_on_the_dmda():
    def solver(**parameters):
        L = tfl.TemperedLaplacian(tfl.Grid([(0, 1), (0, 2)], 6, PETSc.COMM_SELF), 1.2)
        return tfl.LinearSolver(L, solver_parameters=parameters)

    watched, viewed, seen = solver(), solver(ksp_view_solution="ascii:/dev/null"), []
    watched.ksp.setMonitor(lambda ksp, *_: seen.append(dmda_of(ksp.buildSolution()).getSizes()))
    watched.solve(1.0), viewed.solve(1.0)
    assert set(seen) == {dmda_of(viewed.ksp.getSolution()).getSizes()} == {(2, 5)}
    assert dmda_of(solver().ksp.getOperators()[0].createVecLeft()).getSizes() == (2, 5)
