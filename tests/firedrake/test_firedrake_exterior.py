"""Forms and the bridge read exterior data as the grid's own operators do."""

import numpy as np
import pytest

import tfl_petsc as tfl
import tfl_petsc.firedrake as tfd

# isort: split
import firedrake as fd


@pytest.mark.parametrize(("side", "radius"), [(np.greater, None), (np.greater_equal, None), (np.greater, 0.5)])
def test_data_that_jump_on_the_boundary_and_never_end(side, radius):
    def distance(x, y):
        return np.hypot(x - 0.3, y - 0.3) - radius if radius else np.maximum(abs(x - 0.3), abs(y - 0.3)) - 0.6

    def data(x, y):
        return np.where(side(distance(x, y), 0), 1 + x - 2 * y, -50)

    grid = tfl.Grid([(-0.3, 0.9)] * 2, 12, domain=distance if radius else None)
    u = fd.Function(tfd.function_space(grid))
    form = tfd.UFLOperator(tfl.TemperedLaplacian(grid, 0.7), data)(u) * fd.TestFunction(u.function_space()) * fd.dx
    fd.solve(form == 0, u, tfd.dirichlet_bc(grid, data), solver_parameters=tfd.solver_parameters())
    x, y = u.function_space().mesh().coordinates.dat.data_ro.T
    assert np.abs(u.dat.data_ro - (1 + x - 2 * y)).max() < 1e-6
