"""Gradients through the bridge, solves and arithmetic on Fields: right, or else announced as dropped."""

import contextlib
import copy

import drawn_cases
import numpy as np
import pytest
from checkpoint_schedules import Revolve

import tfl_petsc as tfl
import tfl_petsc.firedrake as tfd
from tfl_petsc.firedrake._derivatives import PARTIALS

# isort: split
import firedrake as fd
import firedrake.adjoint as adjoint
from firedrake import dx

TIGHT = {"ksp_rtol": 1e-13}


@contextlib.contextmanager
def taping():
    with adjoint.set_working_tape() as tape:
        adjoint.continue_annotation()
        try:
            yield tape
        finally:
            adjoint.pause_annotation()


def disc(x, y):
    return (x - 0.5) ** 2 + (y - 0.5) ** 2 - 0.2


def data(x, y):
    return 0.3 + 0.2 * np.exp(-(x**2) - 2 * y**2)


def square(domain=None):
    return tfl.Grid([(0, 1), (0, 1)], 7, domain=domain)


def triangles(lower=0.0, upper=1.0):
    return fd.RectangleMesh(4, 3, upper, upper, originX=lower, originY=lower)


def drawn(space, seed, lower=-1.0, upper=1.0):
    result = fd.Function(space)
    result.dat.data[...] = np.random.default_rng([seed, space.comm.rank]).uniform(lower, upper, result.dat.data.shape)
    return result


def moved(point, step, direction):
    if isinstance(point, float):
        return adjoint.AdjFloat(point + step * direction)
    return fd.Function(point.function_space()).assign(point + step * direction)


def paired(dual, direction):
    return float(dual * direction) if isinstance(direction, float) else dual.dat.inner(direction.dat)


def cubed(function):
    return fd.assemble(function**3 * dx)


def assert_derivatives(program, first, second, direction):
    """Tape `program` at one control and replay it at another. Untaped runs of it are the reference."""
    with taping():
        objective = adjoint.ReducedFunctional(program(first), adjoint.Control(first))
    step = 1e-3
    behind, here, ahead = (program(moved(second, k * step, direction)) for k in (-1, 0, 1))
    assert objective(second) == pytest.approx(here, rel=1e-10)
    slope = paired(objective.derivative(), direction)
    assert slope == pytest.approx((ahead - behind) / (2 * step), rel=2e-5)
    assert objective.tlm(direction) == pytest.approx(slope, rel=1e-9)
    bend = paired(objective.hessian(direction), direction)
    assert bend == pytest.approx((ahead - 2 * here + behind) / step**2, rel=1e-4, abs=1e-8 * abs(here))
    return objective


def assert_derivatives_in(space, program):
    return assert_derivatives(program, drawn(space, 1, 1, 2), drawn(space, 2, 1, 2), drawn(space, 3, -0.5, 1))


def transport(grid, **options):
    return tfl.TemperedLaplacian(grid, 1.5, 0.5, **options) + tfl.Advection(grid, (2.0, lambda x, y: -x), upwind=True)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    "domain, exterior, operator",
    [
        (None, 0.0, lambda grid: tfl.TemperedLaplacian(grid, 1.5, 0.5)),
        (None, 0.7, transport),
        (disc, data, transport),
        (disc, 0.7, lambda grid: transport(grid, boundary_correction=True)),
        (None, 0.0, lambda grid: transport(grid) + tfl.Diffusion(grid, lambda x, y: 1 + 1e4 * (x > 0.6))),
    ],
)
def test_a_solve_and_a_product_between_the_bridges(domain, exterior, operator):
    grid = square(domain)
    op = operator(grid)
    solver = tfl.LinearSolver(op, exterior, TIGHT)

    def program(control):
        u = solver.solve(10 * tfd.from_function(control, grid))
        w = tfl.solve(op, op @ (u * u) + u, exterior, TIGHT)
        return cubed(tfd.to_function(w))

    objective = assert_derivatives_in(tfd.function_space(grid), program)
    if domain is None and exterior:
        point, direction = (drawn(tfd.function_space(grid), seed, 1, 2) for seed in (4, 5))
        rates = adjoint.taylor_to_dict(objective, point, direction)
        assert min(rates["R1"]["Rate"]) > 1.9 and min(rates["R2"]["Rate"]) > 2.9


@pytest.mark.filterwarnings("ignore:(?s).*upwind", "ignore:gamma = .* needs cells")
@pytest.mark.parametrize("seed", range(10))
def test_the_gradient_of_a_drawn_problem_in_any_units(seed):
    case = drawn_cases.drawn(seed)
    problem = drawn_cases.Problem(case, case.frame)
    grid, op, space = problem.grid, problem.operator, tfd.function_space(problem.grid)
    control, direction = drawn(space, 1), drawn(space, 2, 1, 2)
    weights = tfd.from_function(drawn(space, 3, 1, 2), grid)
    with taping():
        value = np.sum(weights * tfl.solve(op, tfd.from_function(control, grid), problem.exterior()))
        gradient = adjoint.ReducedFunctional(value, adjoint.Control(control)).derivative()
    change = weights * tfl.solve(op, tfd.from_function(direction, grid))
    assert abs(paired(gradient, direction) - change.sum()) <= 1e-8 * abs(change).sum()


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("kind", ["larger", "smaller", "covered", "part", "restricted"])
def test_interpolation_to_and_from_a_users_space(kind):
    space = fd.FunctionSpace(triangles(*{"larger": (-0.3, 1.2), "smaller": (0.2, 0.9)}.get(kind, ())), "CG", 2)
    grid = tfd.covering_grid(space) if kind == "covered" else square(disc)
    op = transport(grid)

    def program(control):
        source = tfd.from_function(control.sub(1) if kind == "part" else control, grid, exterior=0.2, outside=3.0)
        u = tfl.solve(op, source, data, TIGHT)
        return cubed(tfd.to_function(u, space)) + cubed(tfd.to_function(source, space, outside=0.4))

    if kind == "part":
        points = [fd.Function(space * space) for _ in range(3)]
        for seed, point in enumerate(points):
            point.sub(1).assign(drawn(space, seed, 1, 2))
        assert_derivatives(program, *points)
    else:
        assert_derivatives_in(fd.RestrictedFunctionSpace(space, [1]) if kind == "restricted" else space, program)


@pytest.mark.parametrize("ufunc", PARTIALS, ids=lambda ufunc: ufunc.__name__)
def test_each_pointwise_function(ufunc):
    """Outside the domain the fields are zero, where several derivatives are infinite."""
    grid = square(disc)

    def program(control):
        u = tfd.from_function(control, grid, exterior=0.0)
        other = 3 - u if ufunc.nin == 2 else None
        result = ufunc(u - 1.5 if ufunc is np.absolute else u) if other is None else ufunc(u, other)
        return (result * u).integral()

    assert_derivatives_in(tfd.function_space(grid), program)


@pytest.mark.ranks(1, 3)
def test_norms_sums_and_numbers_on_the_way():
    grid = square(disc)
    weights, array = grid.field(data), np.arange(36.0).reshape(6, 6)

    def program(control):
        u = tfd.from_function(control, grid, exterior=0.0)
        v = grid.field(copy.deepcopy(u) - u.mean(), exterior=0.5) * weights
        v += -(u**2) * (array > 7) / u.norm(3) + (weights > 0.4) * u
        return (v - array / 9).norm() ** 2 + np.sum(v) * u.norm(1) + cubed(tfd.to_function(u.integral() * weights))

    assert_derivatives_in(tfd.function_space(grid), program)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("kind", ["number", "real"])
def test_a_control_that_is_one_number(kind):
    grid = square()
    op, real = transport(grid), fd.FunctionSpace(triangles(), "R", 0)

    def program(control):
        source = control if kind == "number" else tfd.from_function(control, grid, exterior=0.0)
        return cubed(tfd.to_function(tfl.solve(op, source, 0.1, TIGHT) + source * grid.field(data)))

    make = adjoint.AdjFloat if kind == "number" else lambda value: fd.Function(real, val=value)
    assert_derivatives(program, make(0.0), make(1.5), make(0.7))


def test_a_checkpointed_time_loop():
    grid = square()
    space = tfd.function_space(grid)
    solver = tfl.LinearSolver(transport(grid) + tfl.Reaction(grid, 10.0), 0.2, TIGHT)

    def program(control, steps):
        u = tfd.from_function(control, grid, exterior=0.2)
        for _ in steps:
            u = solver.solve(10 * u + u * u)
        return cubed(tfd.to_function(u))

    first, second, direction = (drawn(space, seed, 1, 2) for seed in range(3))
    with taping() as tape:
        tape.enable_checkpointing(Revolve(5, 2))
        objective = adjoint.ReducedFunctional(program(first, tape.timestepper(iter(range(5)))), adjoint.Control(first))
    behind, here, ahead = (program(moved(second, step, direction), range(5)) for step in (-1e-4, 0, 1e-4))
    assert objective(second) == pytest.approx(here, rel=1e-10)
    assert paired(objective.derivative(), direction) == pytest.approx((ahead - behind) / 2e-4, rel=1e-6)


def test_a_replay_has_the_data_of_the_moment_that_was_taped():
    grid, height = square(disc), [1.0]
    op, other, control = transport(grid), grid.field(2.0), drawn(tfd.function_space(grid), 1)
    with taping():
        u = tfd.from_function(control, grid, exterior=lambda x, y: height[0] * data(x, y))
        value = cubed(tfd.to_function(u + other * (op @ u) + tfl.solve(op, u, u.exterior, TIGHT)))
        objective = adjoint.ReducedFunctional(value, adjoint.Control(control))
    height[0], other.local[...] = 5.0, 7.0
    assert objective(control) == pytest.approx(value, rel=1e-10)


def test_a_field_from_an_earlier_tape_is_a_constant():
    grid = square()
    first, second = (drawn(tfd.function_space(grid), seed) for seed in (1, 2))
    with taping():
        u = tfd.from_function(first, grid)
        earlier = adjoint.ReducedFunctional(u.norm(), adjoint.Control(first))
    earlier(second)
    with taping():
        value = (u * tfd.from_function(second, grid)).integral()
        assert adjoint.ReducedFunctional(value, adjoint.Control(second))(second) == pytest.approx(value, rel=1e-13)


UNTAPED = {
    "local": lambda u, op: u.local,
    "vec": lambda u, op: u.vec,
    "gather": lambda u, op: np.asarray(u),
    "at": lambda u, op: u.at(0.5, 0.5),
    "max": lambda u, op: u.max(),
    "max norm": lambda u, op: u.norm("max"),
    "sum along an axis": lambda u, op: u.sum(axis=0),
    "comparison": lambda u, op: u > 0,
    "other ufunc": lambda u, op: np.arctan(u),
    "where": lambda u, op: np.where(u.grid.field(1.0), u, 0.0),
    "out": lambda u, op: np.add(u, 1.0, out=u.grid.field(0.0)),
    "reaction": lambda u, op: tfl.Reaction(u.grid, u),
    "diffusion": lambda u, op: tfl.Diffusion(u.grid, u),
    "advection": lambda u, op: tfl.Advection(u.grid, (u, 1.0)),
    "exterior": lambda u, op: tfl.solve(op, u, exterior=tfl.Exterior(u.at, collar=0.2)),
    "stepper": lambda u, op: tfl.TimeStepper(tfl.ReactionDiffusion(op), u),
    "number as a factor": lambda u, op: u.norm() * op,
    "number as a coefficient": lambda u, op: tfl.Reaction(u.grid, u.norm()),
    "number as exterior": lambda u, op: tfl.solve(op, 1.0, exterior=u.mean()),
    "number as order": lambda u, op: tfl.TemperedLaplacian(u.grid, u.mean()),
    "number as outside": lambda u, op: tfd.to_function(u, outside=u.mean()),
}


@pytest.mark.parametrize("use", UNTAPED)
def test_whatever_is_not_taped_warns(use):
    grid = square()
    op, control = tfl.TemperedLaplacian(grid, 1.5, 0.5), drawn(tfd.function_space(grid), 1, 1, 2)
    with taping():
        u = tfd.from_function(control, grid)
        with pytest.warns(UserWarning, match="gradient .* is dropped") as caught:
            UNTAPED[use](u, op)
        assert caught[0].filename == __file__
        with adjoint.stop_annotating():
            UNTAPED[use](u, op)


@pytest.mark.ranks(1, 2)
def test_a_write_behind_the_tapes_back_warns_on_every_rank(comm, folder):
    grid = square()
    with taping() as tape:
        u = tfd.from_function(drawn(tfd.function_space(grid), 1), grid)
        tfd.VTKSeries(folder / "u.pvd").write(u)
        tfd.to_function(2 * grid.field(1.0))
        assert len(tape.get_blocks()) == 1
        with adjoint.stop_annotating():
            u.local[...] += comm.rank == 0
        with pytest.warns(UserWarning, match="written to"):
            tfd.to_function(u)


@pytest.mark.parametrize(
    "use, message",
    [
        (lambda u, op: tfd.from_function(tfd.to_function(2 * u), u.grid, exterior=0.0), "Pass exterior="),
        (lambda u, op: op @ u, "Pass exterior="),
        (lambda u, op: op @ (tfl.solve(op, u) - u.mean()), "worked out from a number"),
    ],
)
def test_exterior_data_that_may_follow_the_control_warn_where_they_count(use, message):
    grid = square()
    op, (control, other) = transport(grid), (fd.Function(tfd.function_space(grid)).assign(1.0) for _ in range(2))
    with taping():
        value = (use(tfd.from_function(control, grid), op) * tfd.from_function(other, grid)).integral()
        by_control, by_other = (adjoint.ReducedFunctional(value, adjoint.Control(f)) for f in (control, other))
    with pytest.warns(UserWarning, match=message):
        by_control.derivative()
    assert paired(by_other.derivative(), other) == pytest.approx(value)


def test_a_shape_derivative_through_an_interpolation_warns():
    mesh = triangles(-0.3, 1.2)
    shift = fd.Function(mesh.coordinates.function_space())
    with taping():
        mesh.coordinates.assign(mesh.coordinates + shift)
        value = tfd.from_function(drawn(fd.FunctionSpace(mesh, "CG", 2), 1), square()).norm()
        objective = adjoint.ReducedFunctional(value, adjoint.Control(shift))
    with pytest.warns(UserWarning, match="mesh of a Function depends on the control"):
        objective.derivative()
