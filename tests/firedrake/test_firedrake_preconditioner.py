"""FormPC's iteration counts. Forms differ only in their coefficients where they can, to compile once."""

import numpy as np
import pytest
from user_meshes import nodal, solved, space_on

import tfl_petsc as tfl
import tfl_petsc.firedrake as tfd

# isort: split
import firedrake as fd
from firedrake import dx, grad, inner

MOST = 25
MULTIGRID = {"pc_local_pc_type": "gamg"}


def disc(level=3):
    V = fd.FunctionSpace(fd.UnitDiskMesh(level), "CG", 1)
    return V, tfd.covering_grid(V)


def counts(op, V, k=0.0, c=0.0, b=0.0, weight=lambda x, y: 1.0, scale=1.0, **changes):
    u, v = fd.Function(V), fd.TestFunction(V)
    k, c, b, scale = map(fd.Constant, (k, c, b, scale))
    rest = (c * u + u**3 + b * (u.dx(0) + 0.5 * u.dx(1)) - 0.1) * v + k * inner(grad(u), grad(v))
    F = scale * (nodal(V, weight) * tfd.UFLOperator(op)(u) * v + rest) * dx
    return max(solved(F, u, fd.DirichletBC(V, 0, "on_boundary"), **changes))


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    "alpha, lam, terms",
    [
        (0.2, 0, {}),
        (1.0, 0, {"scale": -1e-12, "snes_atol": 0}),
        (1.95, 0, {}),
        (0.5, 300, {}),
        (1.0, 0, {"k": 0.02}),
        (1.0, 0, {"k": 1e3}),
        (1.0, 0, {"c": 1e4}),
        (1.0, 0, {"c": -1.7}),
        (1.5, 0, {"b": 1}),
        (0.5, 0, {"b": 30}),
        (1.5, 0, {"weight": lambda x, y: np.where(x > 0.1, 100.0, 1.0)}),
    ],
)
def test_local_terms_of_any_size_cost_few_iterations(alpha, lam, terms):
    V, grid = disc()
    assert counts(tfl.TemperedLaplacian(grid, alpha, lam, normalization="fractional"), V, **terms) <= 15


@pytest.mark.ranks(2)
@pytest.mark.parametrize("b", [0, 1])
def test_counts_stay_flat_past_the_change_to_multigrid(b):
    few, many = (counts(tfl.TemperedLaplacian(grid, 1.5), V, b=b) for V, grid in (disc(3), disc(6)))
    assert many <= few + 5


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("alpha, b", [(1.5, 2), (1.5, 50), (0.5, 10)])
def test_it_sees_advection_on_the_grids_own_space(alpha, b):
    grid = tfl.Grid([(-1, 1), (-1, 0.5)], 32)
    assert counts(tfl.TemperedLaplacian(grid, alpha, 0.5), tfd.function_space(grid), b=b) <= MOST


@pytest.mark.ranks(1, 2)
def test_it_sees_local_terms_inside_the_operator():
    V, grid = disc()
    local = tfl.Diffusion(grid, lambda x, y: 0.1 * (2 + x)) + tfl.Advection(grid, (8, -3)) + tfl.Reaction(grid, 20.0)
    assert counts(tfl.TemperedLaplacian(grid, 0.5) + local, V) <= MOST


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("changes", [{}, MULTIGRID, {"c": -1.7}])
def test_cg_works_on_a_symmetric_form(changes):
    V, grid = disc()
    assert counts(tfl.TemperedLaplacian(grid, 1.0), V, ksp_type="cg", ksp_pc_side="left", **changes) <= 15


@pytest.mark.ranks(1, 2)
def test_a_mixed_space_works_whole_and_in_a_fieldsplit():
    V, grid = disc()
    W = V * V
    first, second = (tfd.UFLOperator(tfl.TemperedLaplacian(grid, alpha)) for alpha in (0.5, 1.7))
    both, answers = fd.Function(W), []
    (u, w), (v, q) = fd.split(both), fd.TestFunctions(W)
    F = ((first(u) + u - w - 1) * v + (second(w) + w - u) * q) * dx
    block = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "tfl_petsc.firedrake.FormPC"}
    for changes in ({}, {"pc_type": "fieldsplit", "fieldsplit_0": block, "fieldsplit_1": block}):
        both.assign(0)
        assert max(solved(F, both, [fd.DirichletBC(part, 0, "on_boundary") for part in W], **changes)) <= 15
        answers.append(np.concatenate(both.dat.data_ro))
    assert np.abs(answers[0] - answers[1]).max() < 1e-8 < answers[0].max()


@pytest.mark.ranks(1, 2)
def test_a_problem_with_no_exterior_value_is_refused():
    V = space_on("disc", 1)
    u, L = fd.Function(V), tfd.UFLOperator(tfl.TemperedLaplacian(tfd.covering_grid(V), 0.5))
    with pytest.raises(Exception) as error:
        solved((L(u) - fd.Function(V).assign(1)) * fd.TestFunction(V) * dx, u, None)
    assert "Dirichlet condition, and there is none" in str(error.value.__cause__ or error.value)
