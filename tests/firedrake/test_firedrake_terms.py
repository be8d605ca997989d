"""What users do with any other term of a form, on their own mesh and on the grid's."""

import inspect

import launch
import numpy as np
import pytest
from form_cases import bump, case_on, close, dense, message_of, parameters, recording, slope, whole
from scipy import linalg, special

import tfl_petsc as tfl
import tfl_petsc.firedrake as tfd

# isort: split
import firedrake as fd
import firedrake.adjoint as adjoint
from firedrake import dx, grad, inner

EITHER = pytest.mark.parametrize("kind", ["mesh", "own"])
LOWEST = {
    "eps_gen_hermitian": None,
    "eps_target": 0,
    "st_type": "sinvert",
    "st_ksp_type": "cg",
    "st_ksp_rtol": 1e-11,
    "st_pc_type": "python",
    "st_pc_python_type": "tfl_petsc.firedrake.FormPC",
}


@pytest.mark.ranks(1, 3)
def test_the_disc_has_its_closed_form_and_its_lowest_eigenvalue():
    V = fd.FunctionSpace(fd.UnitDiskMesh(3), "CG", 1)
    L, bc = tfd.UFLOperator(tfl.TemperedLaplacian(tfd.covering_grid(V), 1.5)), fd.DirichletBC(V, 0, "on_boundary")
    u, w, v = fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
    fd.solve(inner(L(w), v) * dx == v * dx, u, bc, solver_parameters=parameters(ksp_type="cg", ksp_pc_side="left"))
    assert whole(u).max() == pytest.approx(4**-0.75 / special.gamma(1.75) ** 2, rel=0.02)
    solver = fd.LinearEigensolver(fd.LinearEigenproblem(inner(L(w), v) * dx, bcs=bc), 1, solver_parameters=LOWEST)
    solver.solve()
    assert solver.eigenvalue(0) == pytest.approx(3.275937536, rel=0.04)


@pytest.mark.ranks(1, 2)
def test_weights_and_operands_against_dense_matrices():
    case = case_on("mesh")
    L, v, free = case.L, case.v, case.free
    close(case.K[free][:, free], case.K[free][:, free].T, 1e-13)
    u, k, c = case.function(bump), case.function(slope), fd.Constant(3.0)
    U, k_at = whole(u), whole(k)
    full = whole(fd.assemble(L(u) * v * dx))
    close(full[free], (case.K @ U)[free])
    projected = fd.assemble(L(u))
    close(case.M @ whole(projected), full)
    for form in [
        lambda Lu: k * Lu * v * dx,
        lambda Lu: (c * Lu + u + fd.sin(Lu)) / c * v * dx + fd.conditional(Lu > 1, 1, 2) * v * dx,
        lambda Lu: Lu * v * dx + inner(grad(Lu), grad(v)) * dx + fd.avg(Lu) * fd.avg(v) * fd.dS,
    ]:
        close(whole(fd.assemble(form(L(u)))), whole(fd.assemble(form(projected))))
    for operand, values in [(u**2, U**2), (k * u, k_at * U), (c * u - u / 2 + 1, 2.5 * U)]:
        close(whole(fd.assemble(L(operand) * v * dx))[free], (case.K @ values)[free])
    close(whole(fd.assemble(u * L(v) * dx))[free], full[free])
    term, marked = L(u), fd.variable(k)
    close(whole(fd.assemble(fd.derivative(term * u * dx, term))), case.M @ U)
    close(whole(fd.assemble(fd.diff(marked * L(u), marked) * v * dx)), full)
    close(fd.assemble(c * L(u) * u * dx(degree=1)), 3 * U @ full)
    close(U @ whole(fd.assemble(L(u) * L(v) * dx)), full @ whole(projected))


@pytest.mark.ranks(1, 2)
def test_a_subdomain_and_a_coefficient_of_another_degree():
    mesh = fd.IntervalMesh(12, -1, 1)
    (x,) = fd.SpatialCoordinate(mesh)
    right = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x > 0, 1, 0))
    mesh = fd.RelabeledMesh(mesh, [right], [1])
    (x,) = fd.SpatialCoordinate(mesh)
    V = fd.FunctionSpace(mesh, "CG", 2)
    L, v = tfd.UFLOperator(tfl.TemperedLaplacian(tfd.covering_grid(V), 0.7)), fd.TestFunction(V)
    u, k = fd.Function(V).interpolate(1 - x * x), fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(2 + x)
    close(whole(fd.assemble(L(u) * v * dx(1))), whole(fd.assemble(fd.assemble(L(u)) * v * dx(1))))
    energy = L(k * u) * u * dx(1)
    close(whole(fd.assemble(fd.derivative(energy, k))) @ whole(k), fd.assemble(energy))


@pytest.mark.ranks(1, 2)
@EITHER
def test_the_jacobian_of_a_term_in_a_nonlinear_form(kind):
    case = case_on(kind)
    u, step, free = case.function(bump), case.function(lambda x: np.sin(np.pi * x)), case.free
    F = (fd.sin(case.L(u**2)) * case.v + u * inner(grad(case.L(u)), grad(case.v))) * dx
    J = fd.derivative(F, u)
    matrix = dense(J, bcs=case.bc)
    close(dense(fd.adjoint(J), bcs=case.bc), matrix.T)
    sides = []
    for size in (1e-6, -1e-6):
        u.dat.data[:] = case.function(bump).dat.data_ro + size * step.dat.data_ro
        sides.append(whole(fd.assemble(F)))
    close((matrix @ whole(step))[free], (sides[0] - sides[1])[free] / 2e-6, 1e-7)


@pytest.mark.ranks(1, 3)
@EITHER
@pytest.mark.parametrize("restrict", [False, True])
def test_lhs_and_rhs(kind, restrict):
    case = case_on(kind)
    old, u, w, v = case.function(bump), case.function(), case.w, case.v
    expected = case.solution(10 * case.M + case.K / 2, (10 * case.M - case.K / 2) @ whole(old))
    for term in [(case.L(w) + case.L(old)) / 2, case.L((w + old) / 2)]:
        F = ((w - old) / 0.1 + term) * v * dx
        problem = fd.LinearVariationalProblem(*fd.system(F), u.zero(), case.bc, restrict=restrict)
        fd.LinearVariationalSolver(problem, solver_parameters=parameters()).solve()
        close(whole(u), expected)


@pytest.mark.ranks(1, 2)
@EITHER
def test_newton_minimises_an_energy(kind):
    case = case_on(kind)
    u, f = case.function(), case.function(slope)
    energy = (inner(case.L(u), u) / 2 + u**4 / 4 - f * u) * dx
    fd.solve(fd.derivative(energy, u) == 0, u, case.bc, solver_parameters=parameters())
    symmetric, local = (case.K + case.K.T) / 2, (u**3 - f) * case.v * dx
    close((symmetric @ whole(u))[case.free], -whole(fd.assemble(local))[case.free])
    inside, hessian = np.ix_(case.free, case.free), fd.derivative(fd.derivative(energy, u), u)
    close(dense(hessian, bcs=case.bc)[inside], (symmetric + dense(fd.derivative(local, u)))[inside])


@pytest.mark.ranks(1, 2)
@EITHER
def test_eigenvalues_against_a_dense_solver(kind):
    case = case_on(kind)
    inside, a = np.ix_(case.free, case.free), case.L(case.w) * case.v * dx
    options = LOWEST if kind == "mesh" else {**LOWEST, "st_ksp_type": "gmres", "eps_gen_non_hermitian": None}
    options = {key: value for key, value in options.items() if kind == "mesh" or key != "eps_gen_hermitian"}
    solver = fd.LinearEigensolver(fd.LinearEigenproblem(a, bcs=case.bc), 2, solver_parameters=options)
    solver.solve()
    expected = np.sort(linalg.eigvals(case.K[inside], case.M[inside]).real)[:2]
    close([solver.eigenvalue(i).real for i in range(2)], expected, 1e-8)


@pytest.mark.ranks(3)
@EITHER
@pytest.mark.parametrize("restrict", [False, True])
def test_a_vector_and_a_component_of_a_mixed_space_in_a_fieldsplit(kind, restrict):
    """L a - b0 = f, L b0 + b0 = f, L b1 + 2 b1 = f."""
    case = case_on(kind)
    W = case.V * fd.VectorFunctionSpace(case.mesh, "CG", 1, dim=2)
    z, f = fd.Function(W), case.function(slope)
    (a, b), (p, q) = fd.split(z), fd.TestFunctions(W)
    F = (case.L(a) - b[0] - f) * p * dx + inner(case.L(b) + fd.as_vector([b[0] - f, 2 * b[1] - f]), q) * dx
    block = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "tfl_petsc.firedrake.FormPC"}
    options = parameters(pc_type="fieldsplit", fieldsplit_0=block, fieldsplit_1=block)
    del options["pc_python_type"]
    bcs = [fd.DirichletBC(part, 0, "on_boundary") for part in W]
    fd.solve(F == 0, z, bcs, solver_parameters=options, restrict=restrict)
    first, second = (case.solution(case.K + n * case.M, case.M @ whole(f)) for n in (1, 2))
    close(whole(z.sub(1)).reshape(-1, 2), np.stack([first, second], axis=1))
    close(whole(z.sub(0)), case.solution(case.K, case.M @ (whole(f) + first)))
    if not restrict:
        J = fd.assemble(fd.derivative(F, z), bcs=bcs)
        diagonal, exact = whole(J.petscmat.getDiagonal()), np.diag(dense(fd.derivative(F, z), bcs=bcs))
        np.testing.assert_allclose(diagonal, exact, rtol=1e-12 if kind == "own" else 0.25)


@pytest.mark.ranks(2)
@EITHER
def test_taylor_tests_to_the_second_derivative(kind):
    case = case_on(kind)
    u, f, v = case.function(), case.function(slope), case.v
    with adjoint.set_working_tape():
        with recording():
            F = (f * case.L(u) + u**3 - f * f) * v * dx
            fd.solve(F == 0, u, case.bc, solver_parameters=parameters())
            value = fd.assemble(case.L(u) * u * dx)
        rates = adjoint.taylor_to_dict(adjoint.ReducedFunctional(value, adjoint.Control(f)), f, case.function(np.cos))
    assert min(rates["R1"]["Rate"]) > 1.95 and min(rates["R2"]["Rate"]) > 2.8


@pytest.mark.ranks(1, 2)
def test_what_cannot_work_says_why():
    case = case_on("mesh")
    L, u, w, v = case.L, case.function(bump), case.w, case.v
    for attempt, message in [
        (lambda: fd.solve(L(u) * v * dx - v * dx == 0, u, case.bc), "solver_parameters=tfl_petsc"),
        (lambda: fd.solve(L(w) * v * dx == v * dx, u, case.bc), "solver_parameters=tfl_petsc"),
        (lambda: fd.assemble(L(w) * v * dx, mat_type="aij"), "never assembled"),
        (lambda: fd.assemble(L(w)), "never assembled"),
        (lambda: fd.assemble(L(u) * v * fd.ds), "unbounded"),
        (lambda: fd.assemble(fd.derivative(L(u) * u * dx, case.mesh.coordinates)), "shape derivative"),
        (lambda: fd.assemble(L(case.function(slope)) * v * dx), "ranges from"),
        (lambda: L(u * fd.Function(fd.FunctionSpace(case.mesh, "DG", 0))), "continuous"),
        (lambda: L(u * fd.CellDiameter(case.mesh)), "continuous"),
        (lambda: fd.assemble(fd.diff(L(u), u) * v * dx), "not pointwise"),
        (lambda: L(u("+")), "each point"),
        (lambda: L(fd.as_vector([u, u])[fd.i]), "free index"),
        (lambda: L(fd.SpatialCoordinate(case.mesh)[0]), "hold a Function"),
        (lambda: L(u * case_on("own").function()), "one mesh"),
    ]:
        with pytest.raises((TypeError, ValueError, NotImplementedError, fd.PETSc.Error)) as error:
            attempt()
        assert message in message_of(error)


def test_firedrake_is_left_as_it_was(folder):
    """In a process of its own, since the grid's own space does wrap a function."""
    program = folder / "program.py"
    program.write_text(inspect.getsource(unpatched_program) + "\nunpatched_program()\n")
    assert "unchanged" in launch.run(str(program), cwd=folder).stdout


def unpatched_program():
    import inspect
    import sys

    import firedrake as fd
    import firedrake.adjoint as adjoint

    def functions():
        modules = [m for name, m in sys.modules.items() if name.split(".")[0] in ("firedrake", "ufl", "pyadjoint")]
        owners = [*modules, *(item for module in modules for item in vars(module).values() if inspect.isclass(item))]
        return {(owner, name): item for owner in owners for name, item in vars(owner).items() if callable(item)}

    before = functions()
    import tfl_petsc as tfl
    import tfl_petsc.firedrake as tfd

    V = fd.FunctionSpace(fd.IntervalMesh(12, -1, 1), "CG", 1)
    L = tfd.UFLOperator(tfl.TemperedLaplacian(tfd.covering_grid(V), 1.3))
    u, f, bc = fd.Function(V), fd.Function(V).assign(1), fd.DirichletBC(V, 0, "on_boundary")
    adjoint.continue_annotation()
    energy = (L(u) * u / 2 - f * u) * fd.dx
    fd.solve(fd.derivative(energy, u) == 0, u, bc, solver_parameters=tfd.solver_parameters())
    assert adjoint.compute_derivative(fd.assemble(L(u) * u * fd.dx), adjoint.Control(f)).dat.norm > 0
    after = functions()
    print([key for key in before if after.get(key) is not before[key]] or "unchanged")
