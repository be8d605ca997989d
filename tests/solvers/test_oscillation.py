"""The warning about central advection. Any other warning fails a test."""

import numpy as np
import pytest
from reference import box, refused

import tfl_petsc as tfl


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(("dim", "cells"), [(1, 128), (2, 24), (3, 10)])
@pytest.mark.parametrize("factor", [1.0, -1e-12])
def test_one_warning_for_each_operator(dim, cells, factor):
    grid = box(dim, cells)
    op = factor * (tfl.TemperedLaplacian(grid, 0.5, 0.5) + tfl.Advection(grid, (0, 0, 1.0)[-dim:]))
    with pytest.warns(UserWarning, match="oscillates.*upwind=True") as caught:
        tfl.solve(op, 1.0)
        tfl.solve(op, 2.0)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(("peclet", "oscillates"), [(0.5, False), (0.99, False), (1.5, True), (10, True)])
def test_the_warning_starts_past_a_cell_peclet_number_of_one(peclet, oscillates, recwarn):
    grid = box(1, 40)
    op = tfl.Diffusion(grid) + tfl.Advection(grid, 2 * peclet / grid.spacing[0])
    u = tfl.solve(op, 0.0, exterior=lambda x: 1.0 * (x > 0)).gather()
    assert (u.min() < -1e-6) == oscillates == any("upwind" in str(warning.message) for warning in recwarn)


@pytest.mark.ranks(1, 2)
def test_no_warning_where_nothing_oscillates():
    grid = box(2, 40, domain=lambda x, y: x * x + y * y - 0.9)
    L = tfl.TemperedLaplacian(grid, 0.5, 0.5)
    central = L + tfl.Advection(grid, (1, 0.5))
    for smooth in (grid.field(lambda x, y: np.exp(-20 * (x * x + y * y))), grid.field(3.0, exterior=3.0)):
        assert (tfl.solve(central, central @ smooth, smooth.exterior) - smooth).norm("max") < 1e-7
    noise = np.random.default_rng(0).normal(size=grid.shape)
    for safe in (L + tfl.Advection(grid, (1, 0.5), upwind=True), central + tfl.Diffusion(grid, 0.03)):
        assert (safe @ tfl.solve(safe, noise) - grid.field(noise)).norm() < 1e-8


def test_a_failed_solve_names_upwind():
    grid = box(2, 16)
    op = tfl.TemperedLaplacian(grid, 0.5, 0.5) + tfl.Advection(grid, (1, 0.5))
    refused(tfl.ConvergenceError, "upwind=True", tfl.solve, op, 1.0, solver_parameters={"ksp_max_it": 1})
