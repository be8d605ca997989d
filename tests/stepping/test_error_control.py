"""The default tolerances have no units, and those that the user gives keep PETSc's meaning."""

import numpy as np
import pytest
from petsc4py import PETSc
from reference import assert_close, box, dense_toeplitz, refused
from scipy.linalg import expm
from scipy.special import expit
from small_models import ADAPTIVE, evolved, fixed, line, method, values

import tfl_petsc as tfl


def predation(parameters, units=(1.0, 1.0), offset=0.0, length=1.0, time=1.0):
    """The same problem in other units. Returns the answer in the first ones, and the steps."""
    grid = tfl.Grid([(-length, length)], 8)
    L = tfl.TemperedLaplacian(grid, 1.5, 0.5 / length) * (length**1.5 / time)

    def reaction(species, x, t):
        u, v = (species[0] - offset) / units[0], species[1] / units[1]
        return units[0] / time * (u * (1 - u - v) + np.sin(t / time) ** 2), units[1] / time * v * (u - 0.3)

    model = tfl.ReactionDiffusion([L, 0.1 * L], reaction, exterior=(offset + units[0], 0))
    initial = offset + 0.5 * units[0], lambda x: units[1] * np.exp(-9 * (x / length) ** 2)
    stepper = tfl.TimeStepper(model, initial, None if "ts_adapt_type" not in parameters else 0.05 * time, parameters)
    u, v = (field.gather() for field in stepper.advance(time))
    return np.append((u - offset) / units[0], v / units[1]), stepper.ts.getStepNumber()


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("parameters", [*map(method, ADAPTIVE), fixed("cn"), fixed("default")])
def test_no_unit_changes_the_answer_or_the_steps(parameters):
    expected, steps = predation(parameters)
    for change in ({"units": (1e9, 1e-9), "length": 1e-6, "time": 1e22}, {"units": (1e-30, 1e-12), "time": 1e-25}):
        result, other_steps = predation(parameters, **change)
        assert_close(result, expected, 1e-8)
        assert other_steps == steps


@pytest.mark.parametrize("name", ADAPTIVE)
def test_an_offset_costs_only_its_rounding(name):
    expected, steps = predation(method(name))
    result, other_steps = predation(method(name), offset=1e6)
    assert_close(result, expected, 1e-6)
    assert other_steps < 1.1 * steps + 2


@pytest.mark.parametrize("name", ["default", "rosw", "rk"])
@pytest.mark.parametrize(("background", "seed"), [(0, 1e-8), (300, 1e-6)])
def test_a_small_seed_grows_to_the_right_size(name, background, seed):
    L, dense, bump = line()
    end = -np.log(seed) + 1
    exact = evolved(lambda t, u: u * (1 - u) - 0.01 * dense @ u, seed * bump, 0, end, atol=1e-22)
    model = tfl.ReactionDiffusion(
        0.01 * L, lambda u, x, t: (u - background) * (1 + background - u), exterior=background
    )
    (u,) = tfl.TimeStepper(model, background + seed * bump, None, method(name)).advance(end)
    assert_close(u.gather() - background, exact, 2e-4)


def test_one_bump_on_a_large_grid_is_as_accurate_as_on_a_small_one():
    def error(side):
        grid = tfl.Grid([(-side, side)], 16 * side)
        model = tfl.ReactionDiffusion(None, lambda u, x, t: u * (1 - u), grid=grid)
        seed = 0.01 * np.exp(-20 * grid.axes[0] ** 2)
        (u,) = tfl.TimeStepper(model, seed).advance(6)
        return np.abs(u.gather() - seed / (seed + (1 - seed) * np.exp(-6))).max()

    assert error(1000) < 2 * error(1) < 1e-5


@pytest.mark.ranks(1, 3)
def test_a_small_bump_beside_a_large_one_keeps_its_accuracy():
    L = tfl.TemperedLaplacian(tfl.Grid([(-8, 8)], 96), 1.5, 8.0)
    x = L.grid.axes[0]
    initial, rate = np.exp(-4 * (x + 5) ** 2) + 1e-8 * np.exp(-4 * (x - 5) ** 2), 4.0 * expit(5 * x)
    model = tfl.ReactionDiffusion(1e-2 * L, lambda u, x, t: 4.0 * expit(5 * x[0]) * u)
    exact = expm(2 * (np.diag(rate) - 1e-2 * dense_toeplitz(L))) @ initial
    (u,) = tfl.TimeStepper(model, initial).advance(2)
    assert np.abs(u.gather() - exact)[x > 0].max() < 1e-4 * exact[x > 0].max()


@pytest.mark.parametrize("parameters", [{}, {"ts_rtol": 1e-6, "ts_atol": 1e-6}])
def test_a_fisher_front_is_right_until_rounding_has_grown_ahead_of_it_and_then_says_so(parameters):
    L = tfl.TemperedLaplacian(tfl.Grid([(0, 100)], 48), 1.5, 1.0)
    dense, seed = dense_toeplitz(L), np.exp(-((L.grid.axes[0] - 10) ** 2) / 4)
    stepper = tfl.TimeStepper(tfl.ReactionDiffusion(L, lambda u, x, t: u - u**2), seed, None, parameters)
    assert_close(
        values(stepper.advance(20)),
        evolved(lambda t, u: u - u**2 - dense @ u, seed, 0, 20),
        1e-3 if parameters else 1e-4,
    )
    refused(UserWarning, "has grown the FFT's rounding", stepper.advance, 40)
    assert stepper.fields[0].min() > -1e-2


@pytest.mark.parametrize("way", ["initial", "callback"])
@pytest.mark.parametrize("background", [0.0, 0.5])
def test_a_seed_on_an_unstable_state_beside_a_large_feature(way, background):
    grid = tfl.Grid([(-8, 8)], 64)
    start = 1.0 * (grid.axes[0] < 0) + 1e-8 * (grid.axes[0] > 0)
    model = tfl.ReactionDiffusion(
        None, lambda u, x, t: (u - background) * (1 + background - u), exterior=1.0, grid=grid
    )
    stepper = tfl.TimeStepper(model, background + (start if way == "initial" else 1))
    if way == "initial":
        stepper.advance(19)
    else:
        stepper.advance(20, lambda stepper: stepper.set_fields(background + start), [1])
    assert_close(values(stepper.fields) - background, start / (start + (1 - start) * np.exp(-19)), 2e-4)


def test_a_payoff_that_grows_is_accurate_at_its_kink():
    L = tfl.TemperedLaplacian(tfl.Grid([(-10, 10)], 160), 1.5, 4.0)
    x = L.grid.axes[0]
    payoff = np.maximum(np.exp(x) - 1, 0)
    (u,) = tfl.TimeStepper(tfl.ReactionDiffusion(0.05 * L), payoff).advance(1)
    assert np.abs(u.gather() - expm(-0.05 * dense_toeplitz(L)) @ payoff)[np.abs(x) < 1].max() < 2e-6


def test_a_decaying_solution_keeps_its_digits_and_then_its_long_steps():
    L, dense, bump = line()
    stepper, rate = tfl.TimeStepper(tfl.ReactionDiffusion(L), bump), np.linalg.eigvalsh(dense)[0]
    for decades, accuracy in ((4, 1e-4), (8, 3e-4)):
        exact = expm(-decades * np.log(10) / rate * dense) @ bump
        assert np.abs(stepper.advance(decades * np.log(10) / rate)[0].gather() - exact).max() < accuracy * exact.max()
    stepper.advance(1e12)
    assert stepper.ts.getStepNumber() < 130


def test_a_species_that_dips_and_grows_again():
    def stepper(depth):
        model = tfl.ReactionDiffusion(None, lambda u, x, t: 4 * depth * (2 * t - 1) * u, grid=box(1, 2))
        return tfl.TimeStepper(model, 1.0)

    assert values(stepper(50).advance(1)) == pytest.approx(1, abs=1e-3)
    refused(UserWarning, "died away further", stepper(90).advance, 1)


@pytest.mark.parametrize(("name", "unit"), [("default", 1e-12), ("default", 1e12), ("rk", 1e-12)])
def test_species_that_start_at_rest(name, unit):
    """A chain that grows as powers of t, and a species that a threshold switches on in the middle of a long step."""

    def reaction(u, x, t):
        return unit, u[0], u[1], unit * (u[0] > 0.7 * unit), np.maximum(u[0] - 0.3 * unit, 0)

    model = tfl.ReactionDiffusion([None] * 5, reaction, grid=box(1, 2))
    stepper = tfl.TimeStepper(model, (0,) * 5, None, method(name))
    exact = np.array([1, 1 / 2, 1 / 6, 0.3, 0.7**2 / 2])
    assert np.abs(values(stepper.advance(1)) / unit / exact - 1).max() < 2e-5
    assert stepper.ts.getStepNumber() < (800 if name == "rk" else 100)


@pytest.mark.parametrize("name", ["default", "rosw"])
def test_a_species_that_is_all_rounding_does_not_stall_the_run(name):
    L, dense, bump = line()
    model = tfl.ReactionDiffusion([L, L / 3 * 3.0000000000000004, None], lambda u, x, t: (0, 0, u[0] - u[1] / 7))
    stepper = tfl.TimeStepper(model, (bump, 7 * bump, 0), None, method(name))
    u, _, noise = stepper.advance(1)
    assert_close(u.gather(), expm(-dense) @ bump, 1e-5)
    assert noise.norm("max") < 1e-6
    assert stepper.ts.getStepNumber() < 200


@pytest.mark.parametrize(
    "rate",
    [
        lambda a, u, t: 2 - (u + np.sqrt(2)) ** 2,
        lambda a, u, t: np.sin(u + np.pi),
        lambda a, u, t: 0.1 * t + 0.2 * t - 0.3 * t - u,
        lambda a, u, t: 0.1 * a + 0.2 * a - 0.3 * a,
        lambda a, u, t: np.sin(t) ** 2 + np.cos(t) ** 2 - 1,
    ],
)
def test_a_rate_whose_terms_cancel_to_rounding_does_not_stall_the_run(rate):
    L, dense, bump = line(8)
    model = tfl.ReactionDiffusion([0.01 * L] * 2, lambda u, x, t: (-u[0] / 10, rate(*u, t)))
    stepper = tfl.TimeStepper(model, (bump, 0.0), None, {"ts_max_steps": 300})
    a, u = stepper.advance(10)
    assert_close(a.gather(), np.exp(-1) * expm(-0.1 * dense) @ bump, 1e-5)
    assert u.norm("max") < 1e-11


def steps_of_a_plain_ts(rates, initial, **tolerances):
    ts, state = PETSc.TS().create(PETSc.COMM_SELF), PETSc.Vec().createWithArray(initial.copy(), comm=PETSc.COMM_SELF)
    ts.setType("rk")
    ts.setRHSFunction(lambda ts, t, u, f: f.setArray(rates(u.array_r)), state.duplicate())
    ts.setTolerances(**tolerances)
    ts.setTimeStep(1e-3)
    ts.setMaxSteps(8)
    ts.setMaxTime(10)
    times = []
    ts.setPostStep(lambda ts: times.append(ts.getTime()))
    ts.solve(state)
    return times


@pytest.mark.parametrize("route", ["options", "call", "later call", "vector"])
def test_given_tolerances_take_the_steps_of_a_plain_ts(route):
    L, dense, bump = line()
    given = {"rtol": 1e-4, "atol": 1e-6}
    parameters = {f"ts_{name}": value for name, value in given.items() if route == "options"}
    stepper, times = tfl.TimeStepper(tfl.ReactionDiffusion(L), bump, 1e-3, method("rk", **parameters)), []
    if route == "later call":
        stepper.advance(0.1)
        stepper.set_fields(bump)
        stepper.ts.setTime(0)
        stepper.ts.setTimeStep(1e-3)
    if route == "vector":
        stepper.ts.setTolerances(1e-4, L.grid.field(1e-6).vec)
    elif route != "options":
        stepper.ts.setTolerances(**given)
    stepper.advance(10, lambda stepper: times.append(stepper.time))
    assert times[:8] == pytest.approx(steps_of_a_plain_ts(lambda u: -dense @ u, bump, **given), rel=1e-8)


def test_a_relative_tolerance_alone_has_no_units_either():
    L, dense, bump = line()
    (u,) = tfl.TimeStepper(tfl.ReactionDiffusion(L), 1e-12 * bump, None, {"ts_rtol": 1e-9}).advance(0.5)
    assert_close(1e12 * u.gather(), expm(-0.5 * dense) @ bump, 1e-8)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("start", [-1, 0.1])
def test_noise_in_a_reaction_is_named(start):
    random = np.random.default_rng(0)
    model = tfl.ReactionDiffusion(line()[0], lambda u, x, t: random.standard_normal(u.shape) * (t > start))
    stepper = tfl.TimeStepper(model, 1.0)
    with pytest.warns(UserWarning, match="noise"):
        refused(tfl.ConvergenceError, "collapsed.*noise.*fixed steps", stepper.advance, 10)
    assert stepper.ts.getStepNumber() <= 400
    assert tfl.TimeStepper(model, 1.0, 0.01, fixed("default")).advance(0.1)[0].norm("max") < 2


def test_noise_that_starts_during_a_run_is_not_taken_for_growth():
    random = np.random.default_rng(0)
    model = tfl.ReactionDiffusion(line(64)[0], lambda u, x, t: random.standard_normal(u.shape) * (t > 0.05))
    assert tfl.TimeStepper(model, 1.0, 0.01, fixed("default")).advance(0.4)[0].norm("max") < 1


@pytest.mark.parametrize("parameters", [{}, {"ts_rtol": 1e-6, "ts_atol": 1e-6}])
def test_a_payoff_that_spans_too_many_orders_is_named(parameters):
    model = tfl.ReactionDiffusion(tfl.TemperedLaplacian(tfl.Grid([(-40, 40)], 256), 1.5, 5.0))
    stepper = tfl.TimeStepper(model, lambda x: np.maximum(np.exp(x) - 1, 0), None, parameters)
    with pytest.warns(UserWarning, match="grows by a factor of .e.17.*smaller box"):
        if parameters:
            refused(tfl.ConvergenceError, "collapsed.*grows by a factor", stepper.advance, 1)
        else:
            stepper.advance(1)
    assert stepper.ts.getStepNumber() <= 400


@pytest.mark.parametrize(
    ("name", "reaction", "cause"),
    [
        ("rk", lambda u, x, t: 1.0, "explicit steps must stay that short"),
        ("default", lambda u, x, t: 1e8 * (1 - u), "reaction is stiff.*rosw"),
        ("rk", lambda u, x, t: -1e3 * np.sign(u - 0.999), "reaction jumps"),
    ],
)
def test_steps_that_cannot_grow_are_named(name, reaction, cause):
    stepper = tfl.TimeStepper(tfl.ReactionDiffusion(line(4)[0], reaction), 1.0, None, method(name))
    refused((UserWarning, tfl.ConvergenceError), f"collapsed.*{cause}", stepper.advance, 1e6)
    assert stepper.ts.getStepNumber() <= 400


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("initial", [0.0, 1.0])
@pytest.mark.parametrize("term", [np.mean, np.max, np.gradient, np.flip, lambda u: np.roll(u, 2)])
def test_a_reaction_that_is_not_pointwise_gets_a_warning(term, initial):
    stepper = tfl.TimeStepper(tfl.ReactionDiffusion(line()[0], lambda u, x, t: u * term(u)), initial)
    with pytest.warns(UserWarning, match="not pointwise") as caught:
        stepper.advance(1e-3)
    assert caught[0].filename == __file__
