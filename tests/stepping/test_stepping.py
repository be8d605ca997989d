import io
import signal
import sys

import allen_cahn
import launch
import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from reference import (
    assert_close,
    box,
    dense_of,
    dense_toeplitz,
    gaussian,
    grid_of_shape,
    on_last_rank,
    operator_on_gaussian,
    orders,
    random_array,
    refused,
    solve_dense_ode,
)

import tfl_petsc as tfl
from tfl_petsc._stepping.models import definition_of

METHODS = {"beuler": 1, "cn": 2, "bdf": 2, "arkimex": 3, "rosw": 3, "rk": 3}
TIGHT = {"ts_rtol": 1e-9, "ts_atol": 1e-9}


def small_allen_cahn(shape=(6, 5), **options):
    L = tfl.TemperedLaplacian(grid_of_shape(shape, **options), 1.2, 0.5)
    initial, dense = np.tanh(random_array(shape)), dense_toeplitz(L)

    def exact(end):
        return solve_dense_ode(lambda t, u: -dense @ (u + 1) + (u - u**3) / 0.5**1.2, initial.ravel(), end).reshape(
            shape
        )

    return tfl.AllenCahn(L, 0.5), initial, exact


def fixed(method):
    return {"ts_type": method, "ts_adapt_type": "none"}


@pytest.mark.parametrize("method", [*METHODS, None])
def test_orders_in_time(method):
    model, initial, exact = small_allen_cahn()
    parameters = fixed(method) if method else {"ts_adapt_type": "none"}
    runs = (tfl.TimeStepper(model, initial, 0.4 / steps, parameters).advance(0.4) for steps in (32, 64))
    assert orders([np.abs(u.gather() - exact(0.4)).max() for (u,) in runs]) == pytest.approx(
        METHODS.get(method, 4), abs=0.2
    )


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("shape", [(1,), (12,), (6, 5), (3, 4, 2)])
def test_allen_cahn_against_solve_ivp(shape):
    model, initial, exact = small_allen_cahn(shape)
    assert_close(tfl.TimeStepper(model, initial, solver_parameters=TIGHT).advance(0.5)[0].gather(), exact(0.5), 1e-7)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    "parameters",
    [
        *({"ts_type": method} for method in ("bdf", "arkimex", "rosw", "rk")),
        {"ts_type": "arkimex", "ts_arkimex_fully_implicit": True},
        {"pc_python_type": "tfl_petsc.CirculantPC"},
        {"ts_type": "rosw", "pc_type": "jacobi"},
    ],
)
def test_gray_scott_adaptively_against_solve_ivp(parameters):
    L = tfl.TemperedLaplacian(grid_of_shape((5, 4)), 1.8, 2)
    dense, initial = dense_toeplitz(L), 0.4 + 0.1 * random_array((2, 5, 4))

    def rates(t, state):
        u, v = state.reshape(2, -1)
        return np.append(-0.02 * dense @ (u - 1) - u * v**2 + 0.04 * (1 - u), -0.01 * dense @ v + u * v**2 - 0.1 * v)

    model = tfl.GrayScott(L, kappa=(0.02, 0.01), feed=0.04, depletion=0.06)
    stepper = tfl.TimeStepper(model, tuple(initial), 1e-4, {"ts_rtol": 1e-7, "ts_atol": 1e-7, **parameters})
    result = np.array([field.gather() for field in stepper.advance(1)])
    assert_close(result.ravel(), solve_dense_ode(rates, initial.ravel(), 1), 5e-5)
    assert stepper.ts.getStepNumber() < 1000


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", ["rosw", "arkimex"])
def test_a_general_system_without_a_jacobian(method):
    grid = grid_of_shape((5, 4), domain=lambda x, y: x + y - 0.95)
    first = tfl.TemperedLaplacian(grid, 0.6, 0)
    second = tfl.TemperedLaplacian(grid, 1.5, 3) + tfl.Advection(grid, (1, -1)) + tfl.Reaction(grid, 0.5)

    def reaction(u, x, t):
        return np.sin(3 * t) * x[0] - u[0] * u[2], u[0] - x[1], np.sqrt(u[2]) + 0 * u[1]

    model = tfl.ReactionDiffusion([first, second, None], reaction, exterior=(1, -2, 0))
    fields = tfl.TimeStepper(model, (0.5, lambda x, y: x * y, 0.3), None, {"ts_type": method, **TIGHT}).advance(0.1)
    x, y = (axis.ravel() for axis in np.meshgrid(*grid.axes, indexing="ij"))
    inside, dense = x + y < 0.95, [dense_of(grid, op.mat().mult) for op in (first, second)]

    def rates(t, state):
        u = state.reshape(3, -1)
        return (
            inside * (reaction(u, (x, y), t) - np.array([dense[0] @ (u[0] - 1), dense[1] @ (u[1] + 2) - 1, 0 * x]))
        ).ravel()

    initial = np.where(inside, [0.5 + 0 * x, x * y, 0.3 + 0 * x], [[1], [-2], [0]])
    assert_close(np.ravel([field.gather() for field in fields]), solve_dense_ode(rates, initial.ravel(), 0.1), 1e-6)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", ["cn", "arkimex"])
def test_exterior_data_that_changes_in_time(method):
    L = tfl.TemperedLaplacian(box(1, 64, domain=lambda x: x - 0.6), 1.3, 4, order=8)
    shape = gaussian(10, (0.5,))
    source = operator_on_gaussian(L, 10, (0.5,))(L.grid.axes[0])[L.grid.owned]
    model = tfl.ReactionDiffusion(
        L, lambda u, x, t: np.cos(t) * source - np.sin(t) * shape(*x), exterior=lambda x, t: np.cos(t) * shape(x)
    )
    (u,) = tfl.TimeStepper(model, shape, 0.01, {"ts_type": method, **({} if method == "cn" else TIGHT)}).advance(1)
    assert_close(u.gather(), np.cos(1) * shape(L.grid.axes[0]), 3e-5)


def test_the_energy_falls_and_u_stays_in_range():
    stepper, energies = allen_cahn.make_stepper(48, 1.5, 0.2), []

    def check(stepper):
        (u,) = stepper.fields
        energies.append(stepper.model.energy(u))
        assert u.norm("max") <= 1 + 1e-6

    stepper.advance(0.03, check)
    assert len(energies) == stepper.ts.getStepNumber() > 10
    assert (np.diff(energies) < 0).all()


@pytest.mark.parametrize("make", [lambda L: tfl.AllenCahn(L, 0.3), tfl.GrayScott])
def test_the_named_models_have_exact_jacobians(make):
    """The error control trusts them. A complex step gives a derivative to rounding."""
    definition = definition_of(make(tfl.TemperedLaplacian(box(1, 4), 1.5, 0.5)))
    count = len(definition.operators)
    state = random_array((count, 3))

    def called(function, state):
        return np.array(function(tuple(state) if definition.is_system else state[0], None, 0.0))

    steps = 1e-30j * np.eye(count)[:, :, None]
    columns = [called(definition.reaction, state + step).imag.reshape(count, 3) / 1e-30 for step in steps]
    assert_close(called(definition.jacobian, state).reshape(count, count, 3), np.stack(columns, axis=1), 1e-13)


def test_the_energy_is_that_of_the_dense_system():
    model, u, _ = small_allen_cahn()
    w = u.ravel() + 1
    expected = (w @ dense_toeplitz(model.operators[0]) @ w / 2 + np.sum((u**2 - 1) ** 2) / (4 * 0.5**1.2)) / 64
    assert model.energy(model.grid.field(u, -1)) == pytest.approx(expected)


@pytest.mark.parametrize("method", METHODS)
def test_uniform_states_stay_put(method):
    L = tfl.TemperedLaplacian(box(2, 8), 1.5, 0.5)
    for model, state in (
        (tfl.AllenCahn(L, 0.1), (-1,)),
        (tfl.AllenCahn(L, 0.1, exterior=0), (0,)),
        (tfl.GrayScott(L), (1, 0)),
    ):
        for field, value in zip(
            tfl.TimeStepper(model, state, 0.01, {"ts_type": method}).advance(0.1), state, strict=True
        ):
            assert np.abs(field.gather() - value).max() < 1e-14


@pytest.mark.ranks(3)
@pytest.mark.parametrize("parameters", [{}, {"ts_type": "cn"}])
def test_three_ranks_match_one(parameters):
    runs = (
        tfl.TimeStepper(*small_allen_cahn((9, 8), comm=comm)[:2], 0.01, parameters).advance(0.3)
        for comm in (None, MPI.COMM_SELF)
    )
    assert_close(*(u.gather() for (u,) in runs), 1e-8)


@pytest.mark.parametrize("parameters", [*map(fixed, METHODS), {}, {"ts_type": "rk", "ts_rk_type": "4"}])
def test_advance_lands_exactly_and_keeps_its_step(parameters):
    model, initial, exact = small_allen_cahn()
    stepper, seen, times = (
        tfl.TimeStepper(model, initial, 0.003, parameters),
        [],
        [0, 0.01, 0.1 + 1e-9, 0.1, 0.1 * 3, 9],
    )
    for end in (0.1, 0.1, 0.25, 0.3):
        stepper.advance(end, lambda stepper: seen.append(stepper.time), times)
        assert stepper.time == end
    assert seen == [0, 0.01, 0.1, 0.1 + 1e-9, 0.3]
    assert_close(stepper.fields[0].gather(), exact(0.3), 5e-3 if parameters == fixed("beuler") else 1e-4)
    assert not parameters or stepper.ts.getTimeStep() == 0.003
    refused(ValueError, "t must be at or after", stepper.advance, 0.2)


def test_more_steps_than_petscs_default_limit():
    stepper = tfl.TimeStepper(*small_allen_cahn((2,))[:2], 1e-4, {"ts_type": "euler"})
    stepper.advance(0.6)
    assert stepper.ts.getStepNumber() == 6000


def test_a_changed_step_makes_no_new_plan_or_stencil(monkeypatch):
    stepper = tfl.TimeStepper(*small_allen_cahn()[:2], 1e-5)
    stepper.advance(1e-4)
    monkeypatch.delattr("tfl_petsc._transforms.filter.SeparableFilter.__init__")
    monkeypatch.delattr("tfl_petsc._stencils.duo_zhang.DuoZhangStencil.entries")
    monkeypatch.delattr("tfl_petsc._transforms.diagonalisation.Diagonalisation.eigenvalues")
    stepper.advance(1)
    assert stepper.ts.getTimeStep() > 1e-2


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("parameters", [{}, {"ts_type": "rk"}, {"ts_type": "cn"}, fixed("rk")])
def test_blow_up_raises_and_leaves_the_last_good_state(parameters):
    L = tfl.TemperedLaplacian(box(1, 6), 1, 1)
    stepper = tfl.TimeStepper(tfl.ReactionDiffusion(1e-9 * L, lambda u, x, t: u**2), 1, 0.01, parameters)
    refused(tfl.ConvergenceError, r"after t = (0\.9|1).*Try", stepper.advance, 2)
    assert 0.9 < stepper.time < 1.1
    assert 10 < stepper.fields[0].norm("max") < np.inf


def test_an_unstable_explicit_step_is_caught_before_it_overflows():
    L = tfl.TemperedLaplacian(box(1, 64), 1.8, 1)
    stepper = tfl.TimeStepper(tfl.ReactionDiffusion(L), 1, 0.01, fixed("rk"))
    refused(tfl.ConvergenceError, "stable here only up to", stepper.advance, 0.05)


@pytest.mark.parametrize("dt", [0.3, 3, 1e4])
@pytest.mark.parametrize("method", ["rk", "arkimex", "rosw"])
def test_an_adaptive_method_recovers_from_a_first_step_that_is_far_too_long(method, dt):
    """A short-lived reaction keeps the memory of the initial state, which a careless retry would lose."""
    L, initial = tfl.TemperedLaplacian(grid_of_shape((6, 5)), 1.2, 0.5), 3 + random_array((6, 5))
    model = tfl.ReactionDiffusion(1e-3 * L, lambda u, x, t: -(u**3) * 100 * np.exp(-300 * t))
    dense = 1e-3 * dense_toeplitz(L)
    exact = solve_dense_ode(lambda t, u: -dense @ u - u**3 * 100 * np.exp(-300 * t), initial.ravel(), 4)
    (u,) = tfl.TimeStepper(model, initial, dt, {"ts_type": method}).advance(4)
    assert_close(u.gather().ravel(), exact, 1e-5)


def test_rosw_stays_right_after_a_failed_linear_solve():
    model, initial, exact = small_allen_cahn()
    stepper = tfl.TimeStepper(model, initial, 0.4, {"ts_type": "rosw", "ksp_max_it": 2})
    assert_close(stepper.advance(0.5)[0].gather(), exact(0.5), 1e-6)
    assert stepper.ts.getSNESFailures() > 0


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fault", ["nan", "exception"])
def test_a_fault_on_one_rank_stops_all_and_the_run_can_go_on(method, fault):
    L, broken = tfl.TemperedLaplacian(grid_of_shape((4, 6)), 1, 1), [True]

    def reaction(u, x, t):
        if broken[0] and t > 0.1001 and on_last_rank():
            return u * np.nan if fault == "nan" else {}["missing"]
        return -u

    stepper, twin = (tfl.TimeStepper(tfl.ReactionDiffusion(L, reaction), 1, 0.01, fixed(method)) for _ in range(2))
    refused(tfl.ConvergenceError if fault == "nan" else KeyError, r"t = 0\.1\b", stepper.advance, 1)
    broken[0] = False
    assert_close(stepper.fields[0].gather(), twin.advance(0.1)[0].gather(), 1e-9)
    assert_close(stepper.advance(0.2)[0].gather(), twin.advance(0.2)[0].gather(), 1e-3 if method == "bdf" else 1e-9)


@pytest.mark.parametrize("method", ["arkimex", "rk", "rosw", "bdf"])
@pytest.mark.parametrize("fault", ["nan", "exception"])
def test_an_adaptive_run_can_go_on_after_a_fault(method, fault):
    L, broken = tfl.TemperedLaplacian(grid_of_shape((4, 6)), 1, 1), [True]

    def reaction(u, x, t):
        if broken[0] and t > 0.1:
            return u * np.nan if fault == "nan" else {}["missing"]
        return -u

    stepper = tfl.TimeStepper(tfl.ReactionDiffusion(L, reaction), 1, 1e-3, {"ts_type": method})
    refused(*((tfl.ConvergenceError, "NaN") if fault == "nan" else (KeyError, "t = 0")), stepper.advance, 1)
    broken[0] = False
    exact = solve_dense_ode(lambda t, u: -dense_toeplitz(L) @ u - u, np.ones(24), 0.3)
    assert_close(stepper.advance(0.3)[0].gather().ravel(), exact, 2e-4)


@pytest.mark.ranks(1, 2)
def test_no_run_stops_early_in_silence():
    model, initial, _ = small_allen_cahn()
    for parameters, cause in (
        ({"ts_max_steps": 3}, "ts_max_steps"),
        ({"ts_type": "cn", "snes_max_it": 1}, "nonlinear solve with DIVERGED_MAX_IT"),
    ):
        refused(tfl.ConvergenceError, cause, tfl.TimeStepper(model, initial, 0.05, parameters).advance, 1)


@pytest.mark.ranks(1, 2)
def test_bad_models_and_steppers():
    model, initial, _ = small_allen_cahn()
    (L,) = model.operators
    refused(ValueError, "epsilon", tfl.AllenCahn, L, 0)
    refused(ValueError, "kappa", tfl.GrayScott, L, (1, -1))
    refused(ValueError, "exterior must have one entry", tfl.ReactionDiffusion, [L, L], exterior=(1, 2, 3))
    refused(ValueError, "names must differ", tfl.ReactionDiffusion, [L, L], names=("a", "a"))
    refused(ValueError, "dt", tfl.TimeStepper, model, initial, -1)
    refused(ValueError, "dt is needed", tfl.TimeStepper, model, initial, None, {"ts_type": "cn"})
    refused(ValueError, "ts_type.*'crank'", tfl.TimeStepper, model, initial, 1, {"ts_type": "crank"})
    refused(ValueError, "one value for each of the 2", tfl.TimeStepper, tfl.GrayScott(L), 1.0)
    refused(ValueError, "ksponly", tfl.TimeStepper, model, initial, 1, {"snes_lag_jacobian": -2})
    refused(
        ValueError,
        "one entry for each of the 2",
        tfl.TimeStepper(tfl.ReactionDiffusion([L, L], lambda u, x, t: u[0]), (1, 1)).advance,
        1,
    )
    stepper = tfl.TimeStepper(model, initial)
    refused(ZeroDivisionError, "zero", stepper.advance, 1, lambda stepper: 1 // (not on_last_rank()), [0.1])
    stepper.ts.setType("cn")
    refused(ValueError, "set up as arkimex", stepper.advance, 1)
    assert not [name for name in PETSc.Options().getAll() if name.startswith(("ts_", "snes_", "ksp_"))]


def test_ctrl_c_stops_after_a_whole_step():
    model, initial, exact = small_allen_cahn()
    stepper = tfl.TimeStepper(model, initial)
    with pytest.raises(KeyboardInterrupt):
        stepper.advance(1, lambda stepper: signal.raise_signal(signal.SIGINT), [0.1])
    assert 0.1 <= stepper.time < 0.3
    assert_close(stepper.advance(1)[0].gather(), exact(1), 1e-5)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("terminal", [True, False])
def test_the_progress_bar_shows_only_on_a_terminal(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("tfl_petsc._stepping.progress.SECONDS_BEFORE_THE_BAR", 0)
    tfl.TimeStepper(*small_allen_cahn()[:2]).advance(0.1)
    assert ("%|" in stream.getvalue()) == terminal


def test_options_from_the_command_line(folder):
    arguments = ["--cells", 12, "--time", 0.002, "-ts_type", "bdf", "-ts_monitor", "-ts_view"]
    output = launch.run(launch.ROOT / "demos" / "allen_cahn.py", *arguments, ranks=2, cwd=folder).stdout
    for expected in ("0 TS dt 0.0005", "type: bdf", "tfl_petsc", "sine algebra"):
        assert expected in output
    assert "%|" not in output
