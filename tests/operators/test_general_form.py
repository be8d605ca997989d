"""Nonlocal terms in their general form: row weights times convolutions, plus a sparse matrix."""

import numpy as np
import pytest
from petsc4py import PETSc
from reference import assert_close, dense_of, dense_toeplitz, grid_of_shape, random_array

import tfl_petsc as tfl
from tfl_petsc._operators.operator import assembly_of, terms_of
from tfl_petsc._operators.terms import NonlocalTerm, Part


def general(grid, first, second, local, corrected=False):
    """k (first - second / 10) + m second + first + local, and the weights k and m."""
    k, m = 2 + np.tanh(random_array(grid.shape)), 1 + np.tanh(random_array(grid.shape, 1))
    k_rows, m_rows = (np.array(rows[grid.owned].T) for rows in (k, m))
    one, two = (terms_of(op)[0][1].parts[0].convolution for op in (first, second))
    parts = [Part(one, k_rows), Part(two, k_rows, -0.1), Part(two, m_rows), Part(one)]
    return tfl.Operator(grid, [(1.0, NonlocalTerm(parts, "General", {}, terms_of(local)[0][1], corrected))]), k, m


def pieces(shape, domain, corrected=False):
    grid = grid_of_shape(shape, domain=domain)
    first = tfl.TemperedLaplacian(grid, 0.6, 9, boundary_correction=corrected)
    second = tfl.TemperedLaplacian(grid, 1.5, 12, order=4, boundary_correction=corrected)
    return grid, first, second, tfl.Reaction(grid, random_array(shape, 2) ** 2)


CASES = [((2,), None), ((9,), None), ((5, 6), None), ((5, 6), lambda x, y: x + y - 1.07), ((3, 2, 4), None)]


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(("shape", "domain"), CASES)
def test_row_weights_against_a_dense_matrix(shape, domain):
    grid, first, second, local = pieces(shape, domain)
    op, k, m = general(grid, first, second, local)
    op, k, m = 3 * op + second, k.reshape(-1, 1), m.reshape(-1, 1)
    expected = 3 * (k + 1) * dense_toeplitz(first) + (3 * m - 0.3 * k + 1) * dense_toeplitz(second)
    expected += 3 * np.diag(random_array(shape, 2).ravel() ** 2)
    inside = grid.field(1.0).gather().ravel() == 1
    expected[~inside], expected[:, ~inside] = 0, 0
    mat = op.mat()
    diagonal = grid.field(0.0)
    mat.getDiagonal(diagonal.vec)
    expected += np.diag(diagonal.gather().ravel() * ~inside)
    assert_close(diagonal.gather().ravel(), expected.diagonal())
    assert_close(dense_of(grid, mat.mult), expected)
    assert_close(dense_of(grid, mat.multTranspose), expected.T)
    assert_close(dense_of(grid, op.near_field(9).mult), expected)
    assert not assembly_of(op).symmetric and assembly_of(op).spectral_bound >= abs(np.linalg.eigvals(expected)).max()
    assert_close(tfl.solve(op, 1).gather().ravel(), np.linalg.solve(expected, 1.0 * inside), 1e-8)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("corrected", [False, True])
def test_row_weights_reach_the_exterior_data_and_the_correction(corrected):
    grid, first, second, local = pieces(*CASES[3], corrected)
    op, k, m = general(grid, first, second, local, corrected)
    u = grid.field(random_array(grid.shape, 3), tfl.Exterior(lambda x, y: np.cos(x - 2 * y), 0.6, beyond=0.5))
    one, two, three = ((part @ u).gather() for part in (first, second, local))
    assert_close((op @ u).gather(), (k + 1) * one + (m - k / 10) * two + three, 1e-10)


def test_each_array_of_row_weights_costs_one_product():
    grid, first, second, local = pieces((5, 6), None)
    mat = (general(grid, first, second, local)[0] + second).mat()
    PETSc.Log.begin()
    event = PETSc.Log.Event("TFLProduct")
    before = event.getPerfInfo()["count"]
    mat.mult(*mat.createVecs())
    assert event.getPerfInfo()["count"] == before + 3


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("domain", [None, CASES[3][1]])
def test_the_shifted_product_on_arrays(domain):
    grid, first, second, local = pieces((5, 6), domain)
    values = random_array(grid.shape, 4)
    source = np.array(values[grid.owned].T, order="C")
    source.flags.writeable = False
    for op in (first, local, general(grid, first, second, local)[0] + tfl.Advection(grid, (1, 2))):
        dense, target = dense_of(grid, op.mat().mult) + 3 * np.eye(30), np.full_like(source, np.nan)
        for transpose, matrix in enumerate((dense, dense.T)):
            assembly_of(op).multiply(source, target, bool(transpose), 3.0)
            assert_close(target.T, (matrix @ values.ravel()).reshape(grid.shape)[grid.owned])
