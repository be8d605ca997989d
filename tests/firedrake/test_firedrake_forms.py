"""The operator in UFL forms. Forms differ only in their coefficients where they can, to compile once."""

import numpy as np
import pytest
from firedrake_mixed import STEEPNESS, applied_to_bump
from scipy import special

import tfl_petsc as tfl
import tfl_petsc.firedrake as tfd

# isort: split
import firedrake as fd
import firedrake.adjoint as adjoint
from firedrake import dx, grad, inner

BOX = [(-1.0, 1.0), (-1.0, 0.5), (0.0, 1.0)]


def disk(x, y):
    return x**2 + (y + 0.25) ** 2 - 0.4


def slope(x, y):
    return 1 + x - 2 * y


def nodal(grid, function):
    f = fd.Function(tfd.function_space(grid))
    f.dat.data[:] = function(*f.function_space().mesh().coordinates.dat.data_ro.reshape(-1, grid.dim).T)
    return f


def skew_operator(grid):
    laplacian = tfl.TemperedLaplacian(grid, 1.3, 2.0, order=2)
    return laplacian + tfl.Advection(grid, (0.5, -1.0, 0.3)[: grid.dim]) + tfl.Reaction(grid, 0.7)


def mixed_form(L, u, k, f):
    v = fd.TestFunction(u.function_space())
    return inner(L(u), v) * dx + inner(k * grad(u), grad(v)) * dx + u**3 * v * dx - f * v * dx


def solved(F, u, condition, **changes):
    problem = fd.NonlinearVariationalProblem(F, u, condition)
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=tfd.solver_parameters() | changes)
    solver.solve()
    return solver.snes


def message_of(error):
    """PETSc wraps what is raised inside its callbacks."""
    return str(error.value.__cause__ or error.value)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("dim, cells", [(1, 8), (2, (8, 12)), (3, 6), (1, 2), (2, (2, 3))])
def test_the_terms_value_is_the_operators(dim, cells):
    grid = tfl.Grid(BOX[:dim], cells)
    op, u = skew_operator(grid), grid.field(np.random.default_rng(0).normal(size=grid.shape), exterior=0.4)
    value = fd.assemble(tfd.UFLOperator(op)(tfd.to_function(u)))
    np.testing.assert_allclose(tfd.from_function(value, grid).gather(), (op @ u).gather(), atol=1e-12)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize(
    "cells, domain, exterior",
    [((8, 12), None, 0.0), (8, None, slope), (12, disk, 2.0), (12, disk, slope), (3, None, 1)],
)
@pytest.mark.filterwarnings("ignore:the solution oscillates")
def test_a_linear_source_gives_the_finite_difference_solution(cells, domain, exterior):
    """The mass matrix cancels exactly where the extrapolation is exact."""
    grid = tfl.Grid(BOX[:2], cells, domain=domain)
    source = slope if domain is None and cells != 3 else lambda x, y: 1.0
    op, u = skew_operator(grid), fd.Function(tfd.function_space(grid))
    L, v = tfd.UFLOperator(op, exterior if callable(exterior) else None), fd.TestFunction(u.function_space())
    solved(L(u) * v * dx - nodal(grid, source) * v * dx, u, tfd.dirichlet_bc(grid, exterior))
    assert (tfd.from_function(u, grid, exterior=exterior) - tfl.solve(op, source, exterior)).norm("max") < 1e-8


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("restrict", [False, True])
def test_a_bilinear_form_with_two_operators(restrict):
    grid = tfl.Grid(BOX[:2], 8)
    ops, V = [tfl.TemperedLaplacian(grid, alpha, 0.5) for alpha in (0.5, 1.5)], tfd.function_space(grid)
    first, second = map(tfd.UFLOperator, ops)
    u, w, v = fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
    a = first(w) * v * dx + 3 * second(w) * v * dx
    condition = fd.DirichletBC(V, 2.0, "on_boundary")
    fd.solve(a == v * dx, u, condition, solver_parameters=tfd.solver_parameters(), restrict=restrict)
    assert (tfd.from_function(u, grid) - tfl.solve(ops[0] + 3 * ops[1], 1.0, 2.0)).norm("max") < 1e-8


def test_the_demos_quadrature_matches_the_closed_form():
    r, alpha = np.linspace(0, 1.4, 9), 1.5
    constant = alpha * 2 ** (alpha - 1) * special.gamma(1 + alpha / 2) / (np.pi * special.gamma(1 - alpha / 2))
    shape = special.hyp1f1(1 + alpha / 2, 1, -STEEPNESS * r**2)
    exact = (4 * STEEPNESS) ** (alpha / 2) * special.gamma(1 + alpha / 2) * shape
    np.testing.assert_allclose(applied_to_bump(r, alpha, 0.0, constant), exact, atol=1e-7)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("alpha, size", [(1.5, 1.0), (1.5, 0.0), (0.4, 0.0)])
def test_second_order_and_flat_iterations(alpha, size):
    """u = 1 + exp(-25 r^2) and k = size exp(2 x). Without k, zeros in place of the extrapolation would show."""
    errors, iterations = [], []
    for cells in (32, 64, 128):
        grid = tfl.Grid([(-1, 1), (-1, 1)], cells)
        op = tfl.TemperedLaplacian(grid, alpha, 0.5)

        def exact(x, y):
            return 1 + np.exp(-STEEPNESS * (x**2 + y**2))

        def source(x, y, constant=op.constant):
            r, a = np.hypot(x, y), STEEPNESS
            diffusion = size * np.exp(2 * x) * 4 * a * (1 + x - a * r**2) * np.exp(-a * r**2)
            return applied_to_bump(r, alpha, 0.5, constant) + diffusion + exact(x, y) ** 3

        u, k = nodal(grid, lambda x, y: 1.0), nodal(grid, lambda x, y: size * np.exp(2 * x))
        F = mixed_form(tfd.UFLOperator(op), u, k, nodal(grid, source))
        snes = solved(F, u, fd.DirichletBC(u.function_space(), 1.0, "on_boundary"))
        errors.append((tfd.from_function(u, grid) - grid.field(exact, 1.0)).norm("max"))
        iterations.append(snes.getLinearSolveIterations() / snes.getIterationNumber())
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([2, 2], abs=0.15)
    assert max(iterations) <= 18 and iterations[-1] <= iterations[0] + 2


@pytest.mark.parametrize("size, domain, sign", [(100.0, None, 1), (1e-3, None, 1), (1.0, disk, 1), (1.0, None, -1)])
def test_iterations_stay_flat_whichever_part_dominates(size, domain, sign):
    iterations = []
    for cells in (24, 96):
        grid = tfl.Grid(BOX[:2], cells, domain=domain)
        u, k = fd.Function(tfd.function_space(grid)), nodal(grid, lambda x, y: size * np.exp(2 * np.sin(3 * x)))
        L = tfd.UFLOperator(tfl.TemperedLaplacian(grid, 1.2, 0.5))
        F = mixed_form(L, u, k, nodal(grid, slope))
        snes = solved(F if sign > 0 else -F, u, tfd.dirichlet_bc(grid))
        iterations.append(snes.getLinearSolveIterations() / snes.getIterationNumber())
    assert max(iterations) <= 20 and iterations[1] <= iterations[0] + 3


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("domain", [None, disk])
def test_the_jacobian_its_transpose_and_its_diagonal(domain, comm):
    grid = tfl.Grid(BOX[:2], 6, domain=domain)
    L, u = tfd.UFLOperator(skew_operator(grid)), tfd.to_function(grid.field(slope, 0.5))
    V = u.function_space()
    F = u * L(u**2) * fd.TestFunction(V) * dx
    mat = fd.assemble(fd.derivative(F, u), mat_type="matfree").petscmat
    dense, transposed = (
        np.concatenate(comm.allgather(shell.convert("dense", fd.PETSc.Mat()).getDenseArray().copy()))
        for shell in (mat, fd.assemble(fd.adjoint(fd.derivative(F, u)), mat_type="matfree").petscmat)
    )

    def whole(values):
        return np.concatenate(comm.allgather(np.array(values)))

    np.testing.assert_allclose(transposed, dense.T, atol=1e-13)
    np.testing.assert_allclose(whole(mat.getDiagonal().array_r), np.diag(dense), atol=1e-13)
    step, start, sides = tfd.to_function(grid.field(np.hypot, -1.0)), u.dat.data_ro.copy(), []
    for size in (1e-5, -1e-5):
        u.dat.data[:] = start + size * step.dat.data_ro
        sides.append(whole(fd.assemble(F).dat.data_ro))
    np.testing.assert_allclose(dense @ whole(step.dat.data_ro), (sides[0] - sides[1]) / 2e-5, atol=1e-8)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("route", ["solve", "solver"])
def test_taylor_remainders_are_of_second_order(route):
    grid = tfl.Grid(BOX[:2], 6)
    L, V = tfd.UFLOperator(skew_operator(grid)), tfd.function_space(grid)
    f, k, u = nodal(grid, slope), nodal(grid, lambda x, y: np.exp(x)), fd.Function(V)
    with adjoint.set_working_tape():
        adjoint.continue_annotation()
        try:
            F, condition = mixed_form(L, u, k, f), tfd.dirichlet_bc(grid, 0.5)
            if route == "solve":
                fd.solve(F == 0, u, condition, solver_parameters=tfd.solver_parameters())
            else:
                solved(F, u, condition)
            value = fd.assemble(u * L(u) * dx)
        finally:
            adjoint.pause_annotation()
        for control in (f, k):
            objective = adjoint.ReducedFunctional(value, adjoint.Control(control))
            objective(control)
            rate = adjoint.taylor_test(objective, control, nodal(grid, lambda x, y: 1 + x * y))
            assert rate == pytest.approx(2, abs=0.05)
            objective(control)


@pytest.mark.ranks(1, 2)
def test_inconsistent_problems_raise_on_every_rank():
    grid = tfl.Grid(BOX[:2], 8)
    op, V = skew_operator(grid), tfd.function_space(grid)
    f, v = nodal(grid, slope), fd.TestFunction(V)
    for exterior, condition, changes, message in [
        (None, tfd.dirichlet_bc(grid, slope), {}, "ranges from"),
        (slope, tfd.dirichlet_bc(grid), {}, "differs from the operator's exterior"),
        (None, fd.DirichletBC(V, 0, (1, 2)), {}, "whole boundary"),
        (None, None, {}, "whole boundary"),
        (None, tfd.dirichlet_bc(grid), {"mat_type": "aij"}, "never assembled"),
    ]:
        u = fd.Function(V)
        with pytest.raises((ValueError, fd.PETSc.Error)) as error:
            solved(tfd.UFLOperator(op, exterior)(u) * v * dx - f * v * dx, u, condition, **changes)
        assert message in message_of(error)


@pytest.mark.ranks(1, 2)
def test_bad_operands_raise_on_every_rank():
    grid = tfl.Grid(BOX[:2], 8)
    op, V = skew_operator(grid), tfd.function_space(grid)
    L, u = tfd.UFLOperator(op), fd.Function(V)
    for operand, message in [
        (grid.field(0.0), "see to_function"),
        (u.dx(0), "derivative"),
        (L(u), "another operator"),
        (fd.Function(tfd.function_space(tfl.Grid(BOX[:1], 8))), "dimension 1"),
        (fd.Function(fd.FunctionSpace(V.mesh(), "CG", 2)), "own space"),
        (fd.Function(tfd.function_space(tfl.Grid(BOX[:2], 9))), "own space"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            L(operand)
    with pytest.raises(ValueError, match="not linear"):
        fd.assemble(tfd.UFLOperator(op, slope)(fd.TrialFunction(V)) * fd.TestFunction(V) * dx)
    V.mesh().coordinates.dat.data[:] *= 2
    with pytest.raises(ValueError, match="moved"):
        fd.assemble(L(u))
