"""Exterior data in forms: on the right-hand side, changing in time, and on a tape."""

import numpy as np
import pytest
from checkpoint_schedules import Revolve
from form_cases import case_on, close, message_of, parameters, recording, whole

import tfl_petsc as tfl
import tfl_petsc.firedrake as tfd

# isort: split
import firedrake as fd
import firedrake.adjoint as adjoint
from firedrake import dx

EITHER = pytest.mark.parametrize("kind", ["mesh", "own"])


def harmonic(case, L, boundary=0.0):
    u = case.function()
    fd.solve(
        L(u) * case.v * dx == 0, u, fd.DirichletBC(case.V, boundary, "on_boundary"), solver_parameters=parameters()
    )
    return u


def block(x):
    return 1.0 * ((x > 1.1) & (x < 2))


def real(case, value):
    return fd.Function(fd.FunctionSpace(case.mesh, "R", 0), val=value)


@pytest.mark.ranks(1, 2)
@EITHER
def test_data_land_on_the_right_hand_side(kind):
    """A plane is harmonic. A mesh keeps it only to the order of the method."""
    case, height = case_on(kind), fd.Constant(1.0)
    (x,) = fd.SpatialCoordinate(case.mesh)
    for data, boundary, values in [
        (lambda x: 2 + x, 2 + x, 2 + case.x),
        (height + x, height + x, 1 + case.x),
        (tfl.Exterior(height + x, tolerance=1e-10), height + x, 1 + case.x),
        (3.0, 3.0, 3 + 0 * case.x),
        (height, height, 1 + 0 * case.x),
    ]:
        L, u = tfd.UFLOperator(case.op, data), case.function()
        bc, F = fd.DirichletBC(case.V, boundary, "on_boundary"), L(case.w) * case.v * dx
        fd.solve(fd.lhs(F) == fd.rhs(F), u, bc, solver_parameters=parameters())
        close(whole(u), values, 1e-7 if kind == "own" else 2e-3)
        close(whole(harmonic(case, L, boundary)), whole(u))


@pytest.mark.ranks(1, 2)
@EITHER
def test_data_follow_a_constant(kind):
    case, height = case_on(kind), fd.Constant(0.0)
    (x,) = fd.SpatialCoordinate(case.mesh)
    expected = whole(harmonic(case, tfd.UFLOperator(case.op, block)))
    if kind == "own":
        close(expected[np.argsort(case.x)][1:-1], tfl.solve(case.op, 0.0, block).gather(), 1e-8)
    for data in [lambda x: float(height) * block(x), height * fd.conditional(fd.And(x > 1.1, x < 2), 1, 0)]:
        u = case.function()
        problem = fd.NonlinearVariationalProblem(tfd.UFLOperator(case.op, data)(u) * case.v * dx, u, case.bc)
        solver = fd.NonlinearVariationalSolver(problem, solver_parameters=parameters())
        for value in (2.0, -1.0, 2.0):
            height.assign(value)
            solver.solve()
            close(whole(u), value * expected)


def test_a_change_between_the_probes_points_is_seen():
    case, height = case_on("own"), fd.Constant(0.0)

    def spike(x):
        return float(height) * (np.abs(x - 8) < 1e-3)

    term = tfd.UFLOperator(case.op, spike)(case.function())
    assert not whole(fd.assemble(term)).any()
    height.assign(1.0)
    close(whole(fd.assemble(term)), whole(fd.assemble(tfd.UFLOperator(case.op, spike)(case.function()))))


@pytest.mark.ranks(2)
@pytest.mark.parametrize(
    ("written", "route"), [("in Python", "solver"), ("with a Constant", "solver"), ("with a Real", "solve")]
)
def test_a_tape_replays_each_step_with_its_own_data(written, route):
    case = case_on("mesh")
    (x,) = fd.SpatialCoordinate(case.mesh)
    t, size = real(case, 0.0) if written == "with a Real" else fd.Constant(0.0), real(case, 1.5)
    data = fd.sin(t * size) * fd.conditional(x > 1.1, fd.exp(-x), 0)
    L = tfd.UFLOperator(case.op, (lambda x: float(t) * block(x)) if written == "in Python" else data)
    u, old, f = case.function(), case.function(), case.function(np.cos)
    with adjoint.set_working_tape():
        with recording():
            F, value = (u - old + L(u) - f) * case.v * dx, 0.0
            solver = fd.NonlinearVariationalSolver(
                fd.NonlinearVariationalProblem(F, u, case.bc), solver_parameters=parameters()
            )
            for time in (0.5, 2.0):
                t.assign(time)
                solver.solve() if route == "solver" else fd.solve(F == 0, u, case.bc, solver_parameters=parameters())
                value += fd.assemble(L(u) * u * dx) + fd.assemble(fd.assemble(L(u)) * u * dx)
                old.assign(u)
        t.assign(7.0)
        control, step = (f, case.function(np.exp)) if written == "in Python" else (size, real(case, 1.0))
        objective = adjoint.ReducedFunctional(value, adjoint.Control(control))
        assert objective(control) == pytest.approx(float(value), rel=1e-10)
        assert adjoint.taylor_test(objective, control, step) > 1.9


@pytest.mark.ranks(1, 2)
def test_data_that_cannot_work_say_why():
    case, own = case_on("mesh"), case_on("own")
    u, L = case.function(), tfd.UFLOperator(case.op, block)
    mismatched = tfd.UFLOperator(own.op, 1.0)(own.w) * own.v * dx
    for attempt, message in [
        (lambda: fd.assemble(L(case.w) * case.v * dx), "lhs(F) == rhs(F)"),
        (lambda: L(case.v), "test function"),
        (lambda: tfd.UFLOperator(case.op, 2 * u), "beyond the mesh"),
        (lambda: tfd.UFLOperator(case.op, fd.Constant((1, 2)))(u), "shape"),
        (
            lambda: fd.solve(
                fd.lhs(mismatched) == fd.rhs(mismatched), own.function(), own.bc, solver_parameters=parameters()
            ),
            "differs from",
        ),
    ]:
        with pytest.raises((TypeError, ValueError, fd.PETSc.Error)) as error:
            attempt()
        assert message in message_of(error)
    height = real(case, 1.0)
    form = tfd.UFLOperator(case.op, lambda x: float(height) * block(x))(u) * u * dx
    with adjoint.set_working_tape(), recording(), pytest.warns(UserWarning, match="write them as a UFL expression"):
        fd.assemble(form)


@pytest.mark.ranks(1, 2)
def test_each_component_of_a_vector_has_its_own_data():
    case = case_on("mesh")
    u = fd.Function(fd.VectorFunctionSpace(case.mesh, "CG", 1, dim=2))
    L = tfd.UFLOperator(case.op, fd.Constant((1.0, -2.0)))
    found = whole(fd.assemble(fd.inner(L(u), fd.TestFunction(u.function_space())) * dx))
    unit = whole(fd.assemble(tfd.UFLOperator(case.op, 1.0)(case.function()) * case.v * dx))
    close(found.reshape(-1, 2), np.outer(unit, [1, -2]))


@EITHER
def test_a_gaussian_is_an_initial_state(kind):
    """It is 5e-5 and 2e-5 on the boundary, and not 0."""
    case = case_on(kind)
    old, u = case.function(lambda x: np.exp(-10 * x * x - 0.4 * x - 0.4)), case.function()
    F = ((u - old) / 0.02 + (case.L(u) + case.L(old)) / 2) * case.v * dx
    fd.solve(F == 0, u, case.bc, solver_parameters=parameters())
    close(whole(u), case.solution(50 * case.M + case.K / 2, (50 * case.M - case.K / 2) @ whole(old)), 1e-4)


@pytest.mark.ranks(1, 2)
def test_replacing_the_time_moves_the_data():
    """As Irksome makes the stages of a step."""
    case, t, dt = case_on("mesh"), fd.Constant(1.0), fd.Constant(0.5)
    (x,) = fd.SpatialCoordinate(case.mesh)
    u = case.function(np.cos)
    F = tfd.UFLOperator(case.op, fd.exp(-((x - t) ** 2)))(u) * case.v * dx
    stages = fd.Function(case.V * case.V)
    stages.sub(1).assign(u)
    tests, (_, second) = fd.TestFunctions(stages.function_space()), fd.split(stages)
    found = fd.assemble(fd.replace(F, {t: t + dt, u: u + dt * second, case.v: tests[0] + 2 * tests[1]}))
    t.assign(1.5)
    u.dat.data[:] *= 1.5
    for part, factor in zip(found.subfunctions, (1, 2), strict=True):
        close(whole(part), factor * whole(fd.assemble(F)))


def test_the_energy_with_data():
    case = case_on("mesh")
    L, u = tfd.UFLOperator(case.op, block), case.function(np.cos)
    gradient = fd.derivative((L(u) + L(case.function())) * u / 2 * dx, u)
    close(whole(fd.assemble(gradient)), whole(fd.assemble(L(u) * case.v * dx)))


@pytest.mark.parametrize("in_python", [False, True])
def test_a_checkpointing_schedule_keeps_the_data(in_python):
    case, t = case_on("mesh"), fd.Constant(0.0)
    (x,) = fd.SpatialCoordinate(case.mesh)
    L = tfd.UFLOperator(case.op, (lambda x: float(t) * block(x)) if in_python else t * fd.exp(-x * x))
    u, old, f = case.function(), case.function(), case.function(np.cos)
    with adjoint.set_working_tape() as tape:
        tape.enable_checkpointing(Revolve(6, 2))
        with recording():
            for step in tape.timestepper(iter(range(6))):
                t.assign([1.0, 1.0, 3.0, 3.0, 3.0, 2.0][step])
                fd.solve((u - old + L(u) - f) * case.v * dx == 0, u, case.bc, solver_parameters=parameters())
                old.assign(u)
                value = fd.assemble(L(u) * u * dx)
        t.assign(9.0)
        objective = adjoint.ReducedFunctional(value, adjoint.Control(f))
        first = whole(objective.derivative())
        assert objective(f) == pytest.approx(float(value), rel=1e-10)
        close(whole(objective.derivative()), first)
