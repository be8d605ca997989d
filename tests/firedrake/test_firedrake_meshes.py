"""The operator's form on a user's own mesh, against closed forms and dense matrices."""

import math

import numpy as np
import pytest
from scipy import special
from user_meshes import bent, moved, nodal, paired, solved, space_on

import tfl_petsc as tfl
import tfl_petsc.firedrake as tfd
from tfl_petsc._grid.nodes import nodes_of
from tfl_petsc._operators.operator import Operator, terms_of
from tfl_petsc._operators.terms import NonlocalTerm, Part
from tfl_petsc.firedrake._weak import WeakOperator

# isort: split
import firedrake as fd
from firedrake import dx


def dense(op, V, transpose=False):
    """On an interval, with its nodes from left to right."""
    weak, x = WeakOperator(op, V, 0.0), nodal(V, lambda x: x).dat.data_ro
    positions = np.sort(np.concatenate(V.comm.allgather(x)))
    places, (unit, image) = np.searchsorted(positions, x), weak.mass.createVecs()
    matrix = np.zeros((len(positions),) * 2)
    for column in range(len(positions)):
        unit.array[:] = places == column
        (weak.mult_transpose if transpose else weak.mult)(unit, image)
        matrix[places, column] = image.array_r
    return V.comm.allreduce(matrix), positions


def in_the_ball(dim, alpha, power):
    """(1 - r²)^power, and the operator on it at lam = 0."""
    s, half = alpha / 2, dim / 2
    size = 4**s * math.gamma(power + 1) * math.gamma(half + s) / math.gamma(power + 1 - s) / math.gamma(half)

    def squares(x):
        return np.minimum(sum(axis**2 for axis in x), 1)

    return lambda *x: (1 - squares(x)) ** power, lambda *x: size * special.hyp2f1(half + s, s - power, half, squares(x))


def solution(op, source, boundary=0.0, exterior=None):
    V = source.function_space()
    u, condition = fd.Function(V), None if boundary is None else fd.DirichletBC(V, boundary, "on_boundary")
    counts = solved((tfd.UFLOperator(op, exterior)(u) - source) * fd.TestFunction(V) * dx, u, condition)
    assert max(counts) <= 25
    return u


def error_of(u, exact):
    exact = nodal(u.function_space(), exact)
    return math.sqrt(u.comm.allreduce(np.sum((u.dat.data_ro - exact.dat.data_ro) ** 2)) / exact.dat.inner(exact.dat))


def ball_error(mesh, degree, alpha, power):
    V, (exact, source) = fd.FunctionSpace(mesh, "CG", degree), in_the_ball(mesh.geometric_dimension, alpha, power)
    return error_of(solution(tfl.TemperedLaplacian(tfd.covering_grid(V), alpha), nodal(V, source)), exact)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("alpha", [0.3, 1.2, 1.9])
def test_a_fine_grid_gives_the_galerkin_matrix(alpha):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    apart = np.subtract.outer(np.arange(7), np.arange(7))
    fourth_difference = sum(w * np.abs(apart + k) ** (3 - alpha) for k, w in enumerate((1, -4, 6, -4, 1), -2))
    exact = 8 ** (alpha - 1) * fourth_difference / (2 * math.gamma(4 - alpha) * math.cos(alpha * math.pi / 2))
    coarse, fine = (
        np.abs(dense(tfl.TemperedLaplacian(tfd.covering_grid(V, spacing=h), alpha), V)[0][1:-1, 1:-1] - exact).max()
        for h in (None, 1 / 512)
    )
    assert fine < 2e-3 * exact.max() and fine < coarse / 20 and coarse < 0.15 * exact.max()


@pytest.mark.ranks(1, 2)
def test_the_matrix_is_the_grids_between_pixel_means():
    """With no diffusion to move, nothing is added: the rows' weights and the skew part come through as they are."""
    V = space_on("intervals", 1)
    grid = tfd.covering_grid(V)
    op = tfl.Advection(grid, lambda x: 1 + x) + tfl.Reaction(grid, lambda x: x**2)
    matrix, positions = dense(op, V)
    (x,), (h,) = grid.axes, grid.spacing
    samples = np.add.outer(x, np.arange(-4, 5) * h / 9)
    means = np.transpose([np.interp(samples, positions, unit).mean(axis=1) for unit in np.eye(len(positions))])
    on_grid = (1 + x)[:, None] * (np.eye(len(x), k=1) - np.eye(len(x), k=-1)) / (2 * h) + np.diag(x**2)
    assert np.abs(matrix - h * means.T @ on_grid @ means).max() < 1e-13
    assert np.abs(dense(op, V, transpose=True)[0] - matrix.T).max() < 1e-13


@pytest.mark.ranks(1, 2)
def test_row_weights_carry_over():
    V = fd.FunctionSpace(fd.IntervalMesh(64, -1, 1), "CG", 1)
    grid, (exact, source) = tfd.covering_grid(V), in_the_ball(1, 1.8, 4)
    ((_, term),) = terms_of(tfl.TemperedLaplacian(grid, 1.8))
    rows = np.exp(2 * nodes_of(grid).mesh()[0])
    op = Operator(grid, [(1.0, NonlocalTerm([Part(term.parts[0].convolution, rows)], "weighted", {}))])
    assert error_of(solution(op, nodal(V, lambda x: np.exp(2 * x) * source(x))), exact) < 5e-3
    matrix = dense(op, V)[0]
    assert np.abs(dense(op, V, transpose=True)[0] - matrix.T).max() < 1e-12 * matrix.max()


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    "degree, alpha, power, bound, order",
    [(1, 0.5, 0.25, 5e-2, 0.3), (1, 1.5, 0.75, 4e-3, 1.0), (1, 0.5, 5, 2e-3, 1.2), (2, 1.95, 5, 4e-4, 2.0)],
)
def test_the_discs_closed_forms(degree, alpha, power, bound, order):
    coarse, fine = (ball_error(fd.UnitDiskMesh(level - degree), degree, alpha, power) for level in (4, 5))
    assert fine < bound and coarse / fine > 2**order


@pytest.mark.ranks(2)
def test_the_balls_closed_form():
    coarse, fine = (ball_error(fd.UnitBallMesh(level), 1, 1.5, 0.75) for level in (3, 4))
    assert fine < 2e-2 and coarse / fine > 2


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("extra", [0.0, 3.0])
def test_a_kernel_far_shorter_than_a_cell_is_the_elements_laplacian(extra):
    V, alpha, lam = space_on("disc", 2), 0.5, 1e4
    grid = tfd.covering_grid(V)
    diffusivity = math.pi / 2 * math.gamma(2 - alpha) * lam ** (alpha - 2)
    op = tfl.TemperedLaplacian(grid, alpha, lam, normalization=1 / diffusivity) + tfl.Diffusion(grid, extra)
    u, w = nodal(V, lambda x, y: np.sin(9 * x + y)), nodal(V, lambda x, y: np.cos(7 * y) + x)
    for function in (u, w):
        fd.DirichletBC(V, 0, "on_boundary").apply(function)
    expected = (1 + extra) * fd.assemble(fd.inner(fd.grad(u), fd.grad(w)) * dx)
    assert paired(tfd.UFLOperator(op), u, w) == pytest.approx(expected, rel=1e-8)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("own_grid", [False, True])
def test_exterior_data_give_second_order_around_a_hole(own_grid):
    def bump(x, y):
        return np.exp(-((x - 1) ** 2 + (y - 1.2) ** 2))

    def source(x, y):
        return 4**0.6 * math.gamma(1.6) * special.hyp1f1(1.6, 1, -((x - 1) ** 2 + (y - 1.2) ** 2))

    errors = []
    for mesh in fd.MeshHierarchy(space_on("frame", 1).mesh(), 4)[3:]:
        V = fd.FunctionSpace(mesh, "CG", 1)
        grid = tfd.covering_grid(V)
        if own_grid:
            grid = tfl.Grid([(0, 3), (-0.4, 3.3)], round(3.7 / grid.spacing[0]))
        errors.append(
            error_of(solution(tfl.TemperedLaplacian(grid, 1.2), nodal(V, source), nodal(V, bump), bump), bump)
        )
    assert errors[1] < 5e-4 and errors[0] / errors[1] > 3


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("alpha", [0.4, 1.0, 1.95])
def test_without_a_dirichlet_condition_the_exterior_data_hold_weakly(alpha):
    _, source = in_the_ball(1, alpha, alpha / 2)
    errors = []
    for cells in (32, 256):
        V = fd.FunctionSpace(fd.IntervalMesh(cells, -1, 1), "CG", 1)
        u = solution(tfl.TemperedLaplacian(tfd.covering_grid(V), alpha), nodal(V, source), None, exterior=2.0)
        errors.append(abs(fd.assemble((u - 2) * dx) / special.beta(0.5, alpha / 2 + 1) - 1))
    assert errors[1] < 4e-3 and errors[0] / errors[1] > 4


@pytest.mark.ranks(1, 2)
def test_data_that_jump_on_the_boundary_are_taken_from_outside():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    op = tfl.TemperedLaplacian(tfd.covering_grid(V), 1.9, 1.0)
    u = solution(op, fd.Function(V), 1.0, lambda x: np.where((x < 0) | (x > 1), 1.0, 0.0))
    assert np.abs(u.dat.data_ro - 1).max() < 1e-7


def test_a_graded_mesh_stays_definite_where_the_grid_sees_nothing():
    V = fd.FunctionSpace(moved(fd.UnitIntervalMesh(24), lambda x: bent(x) ** 4), "CG", 1)
    matrix = dense(tfl.TemperedLaplacian(tfd.covering_grid(V, spacing=0.05), 0.5), V)[0]
    scales = matrix.diagonal() ** -0.5
    assert np.linalg.eigvalsh(scales[:, None] * matrix * scales).min() > 1e-3
