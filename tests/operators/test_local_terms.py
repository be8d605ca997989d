import numpy as np
import pytest
from petsc4py import PETSc
from reference import (
    assert_close,
    box,
    dense_of,
    dense_toeplitz,
    gaussian,
    grid_of_shape,
    operator_on_gaussian,
    orders,
    random_array,
    refused,
)

import tfl_petsc as tfl


def manufactured(dim):
    """u = 2 + a product of sines, with k = 2 + sin(x), b = (1 + x, -1, 0.5) and c = 1 + x^2."""

    def wave(*x, derivative=None):
        return np.prod(
            np.broadcast_arrays(
                *[np.pi * np.cos(np.pi * v) if i == derivative else np.sin(np.pi * v) for i, v in enumerate(x)]
            ),
            axis=0,
        )

    def velocity(*x):
        return (1 + x[0], -1.0, 0.5)[:dim]

    def f(*x):
        diffusion = (2 + np.sin(x[0])) * dim * np.pi**2 * wave(*x) - np.cos(x[0]) * wave(*x, derivative=0)
        advection = sum(b * wave(*x, derivative=axis) for axis, b in enumerate(velocity(*x)))
        return diffusion + advection + (1 + x[0] ** 2) * (2 + wave(*x))

    return lambda *x: 2 + wave(*x), velocity, f


@pytest.mark.parametrize(("dim", "meshes"), [(1, (128, 256)), (2, (64, 128)), (3, (20, 40))])
@pytest.mark.parametrize("nodal", [False, True])
def test_orders_of_the_local_terms(dim, meshes, nodal):
    exact, velocity, f = manufactured(dim)
    errors = []
    for cells in meshes:
        grid = box(dim, cells)

        def k(*x):
            return 2 + np.sin(x[0])

        rest = tfl.Diffusion(grid, grid.field(k) if nodal else k) + tfl.Reaction(grid, lambda *x: 1 + x[0] ** 2)
        central, upwinded = (tfl.solve(rest + tfl.Advection(grid, velocity, way), f, 2) for way in (False, True))
        # On coarse meshes the two orders of error partly cancel, so upwinding is judged by what it adds.
        errors.append([(central - grid.field(exact)).norm(), (upwinded - central).norm()])
    assert orders(errors)[0] == pytest.approx([2, 1], abs=0.12)


@pytest.mark.ranks(1, 2)
def test_second_order_with_nonlocal_terms():
    errors, u = [], gaussian(30)
    for cells in (48, 96):
        grid = box(2, cells)
        first, second = tfl.TemperedLaplacian(grid, 0.6, 0), tfl.TemperedLaplacian(grid, 1.5, 2)
        f = 2 * grid.field(operator_on_gaussian(first, 30)) + grid.field(operator_on_gaussian(second, 30))
        f += grid.field(lambda x, y: (0.1 * (120 - 3600 * (x**2 + y**2)) - 60 * (x - 2 * y)) * u(x, y))
        op = 2 * first + second + tfl.Diffusion(grid, 0.1) + tfl.Advection(grid, (1, -2))
        errors.append((tfl.solve(op, f, exterior=-1) + 1 - grid.field(u)).norm())
    assert orders(errors) == pytest.approx(2, abs=0.1)


def users_matrix(grid, skew):
    mat = grid.dm.createMat()
    start, stop = mat.getOwnershipRange()
    for row in range(start, stop):
        mat.setValue(row, row, 3 + np.sin(row))
    if start == 0:
        mat.setValue(0, 1, -1 + skew)
        mat.setValue(1, 0, -1)
    mat.assemble()
    return mat


@pytest.mark.ranks(1, 2, 3)
def test_the_algebra_against_dense_matrices():
    grid = grid_of_shape((4, 6))
    first, second = tfl.TemperedLaplacian(grid, 0.6, 0), tfl.TemperedLaplacian(grid, 1.5, 2, order=4)
    c, aij = random_array(grid.shape), users_matrix(grid, 0.3)
    op = 2 * first - second / 4 + tfl.Diffusion(grid, 3) - tfl.Advection(grid, (5, 0)) + tfl.Reaction(grid, c) + aij
    laplace = [64 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) for n in grid.shape]
    expected = 2 * dense_toeplitz(first) - dense_toeplitz(second) / 4 + np.diag(c.ravel()) + dense_of(grid, aij.mult)
    expected += np.kron(3 * laplace[0] - 20 * (np.eye(4, k=1) - np.eye(4, k=-1)), np.eye(6)) + np.kron(
        np.eye(4), 3 * laplace[1]
    )
    aij.scale(100)
    mat = op.mat()
    for same in (mat, op.to_dense(), op.near_field(9)):
        assert_close(dense_of(grid, same.mult), expected)
    assert_close(dense_of(grid, mat.multTranspose), expected.T)
    assert_close(grid.field(mat.getDiagonal()).gather().ravel(), expected.diagonal())
    assert_close(tfl.solve(op, 1).gather().ravel(), np.linalg.solve(expected, np.ones(24)), 1e-8)


def test_a_sum_costs_one_product():
    grid = box(2, 8)
    mat = sum(tfl.TemperedLaplacian(grid, alpha, 1) for alpha in (0.5, 1, 1.5)).mat()
    PETSc.Log.begin()
    event = PETSc.Log.Event("TFLProduct")
    before = event.getPerfInfo()["count"]
    mat.mult(*mat.createVecs())
    assert event.getPerfInfo()["count"] == before + 1


@pytest.mark.ranks(1, 2)
def test_cg_only_where_it_is_safe():
    grid = box(2, 8)
    L, diffusion = tfl.TemperedLaplacian(grid, 1.5, 0.5), tfl.Diffusion(grid, lambda x, y: 1 + x**2)
    safe = [L + diffusion + tfl.Reaction(grid, 1), diffusion, L + users_matrix(grid, 0), tfl.Reaction(grid, 2)]
    indefinite = [L - diffusion / 20, L + tfl.Reaction(grid, -3), -L]
    unsymmetric = [L + tfl.Advection(grid, (1, 0)), L + users_matrix(grid, 0.1)]
    for op in safe + indefinite + unsymmetric:
        solver = tfl.LinearSolver(op)
        assert solver.ksp.getType() == ("cg" if op in safe else "fgmres")
        assert op.mat().isSymmetricKnown() == (True, op not in unsymmetric)
        assert_close((op @ solver.solve(1)).gather(), np.ones(grid.shape), 1e-8)


@pytest.mark.ranks(1, 2)
def test_the_exterior_value_reaches_the_local_terms():
    grid = box(2, 8, domain=lambda x, y: x**2 + y**2 - 0.7)
    aij = users_matrix(grid, 0.2)
    op = (
        tfl.TemperedLaplacian(grid, 1.5, 0.5)
        + tfl.Diffusion(grid)
        + tfl.Advection(grid, (1, 2))
        + tfl.Reaction(grid, 3)
        + aij
    )
    constant = grid.field(5, exterior=5)
    assert_close(tfl.solve(op, 15 + grid.field(aij * constant.vec), exterior=5).gather(), constant.gather(), 1e-9)


@pytest.mark.ranks(1, 2)
def test_bad_terms():
    grid = box(2, 6)
    L = tfl.TemperedLaplacian(grid, 1.5, 0.5)
    for k in (-1, lambda x, y: 0.5 - y):
        refused(ValueError, "k must not be negative", tfl.Diffusion, grid, k)
    for b in (1.0, (1, 2, 3), lambda x, y: x):
        refused(ValueError, "b must .* one component for each", tfl.Advection, grid, b)
    refused(ValueError, "c contains NaN", tfl.Reaction, grid, np.nan)
    refused(TypeError, "Reaction", L.__add__, 1)
    refused(ValueError, "factor", L.__mul__, np.nan)
    refused(ValueError, "sizes", L.__add__, users_matrix(box(2, 8), 0))
    refused(ValueError, "assembled", L.__add__, L.mat())
    refused(ValueError, "at most 16384", tfl.TemperedLaplacian(box(2, 200), 1).to_dense)
