"""Pulses and jumps are found, and data that change between steps count at once."""

import numpy as np
import pytest
from reference import assert_close, box, grid_of_shape, refused
from scipy.linalg import expm
from small_models import ADAPTIVE, after_a_pulse, evolved, fixed, line, method, values

import tfl_petsc as tfl

WITH_MEMORY = [fixed("rk"), fixed("bdf"), fixed("alpha"), fixed("cn"), fixed("default")]


@pytest.mark.parametrize("name", ADAPTIVE)
@pytest.mark.parametrize("start", [0.02, 3.3333, 9.85])
def test_a_source_that_acts_for_a_hundredth_of_the_run(name, start):
    L, dense, _ = line(8)
    model = tfl.ReactionDiffusion(0.05 * L, lambda u, x, t: 1.0 * (start < t < start + 0.1))
    (u,) = tfl.TimeStepper(model, 0.0, None, method(name)).advance(10)
    assert_close(10 * u.gather(), 10 * after_a_pulse(0.05 * dense, np.ones(7), start, 0.1, 10), 1e-4)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("where", [lambda x: 1 + 0 * x, lambda x: 1.0 * (np.abs(x - 2) < 0.5)])
def test_exterior_data_that_act_for_a_hundredth_of_the_run(where):
    L, dense, _ = line(8, lam=2.0)
    source = -0.05 * (L @ L.grid.field(0.0, where)).gather()
    model = tfl.ReactionDiffusion(0.05 * L, exterior=lambda x, t: where(x) * (6.01 <= t <= 6.11))
    (u,) = tfl.TimeStepper(model, 0.0).advance(10)
    exact = after_a_pulse(0.05 * dense, source, 6.01, 0.1, 10)
    assert np.abs(u.gather() - exact).max() < 1e-5 * exact.max()


def test_a_pulse_on_a_small_distant_patch_wakes_a_species():
    def patch(x, y, t):
        return 1.0 * (np.maximum(np.abs(x - 2.35), np.abs(y - 2.35)) < 0.15) * (0.7 < t < 0.72)

    L = tfl.TemperedLaplacian(tfl.Grid([(0, 1)] * 2, 4), 1.5, 1.0)
    model = tfl.ReactionDiffusion(L, exterior=tfl.Exterior(patch, collar=2))
    told = values(tfl.TimeStepper(model, 0.0).advance(1, times=[0.7, 0.72]))
    assert told.min() > 0
    assert_close(values(tfl.TimeStepper(model, 0.0).advance(1)), told, 1e-5)


@pytest.mark.parametrize(
    ("source", "marks"),
    [
        (lambda u, t: np.exp(-(((t - 7) / 0.03) ** 2)), (6.7, 7.3)),
        (lambda u, t: np.maximum(0, 1 - np.abs(t - 7) / 0.05), (6.95, 7, 7.05)),
        (lambda u, t: t / 10 + 0.2 * (7 < t < 7.1), (7, 7.1)),
        (lambda u, t: 1 - 5 * u * (7 < t < 7.1), (7, 7.1)),
        (lambda u, t: 1.0 * (t % 2 < 0.1), np.sort([*range(2, 10, 2), *np.arange(0.1, 10, 2)])),
    ],
)
def test_pulses_of_other_shapes(source, marks):
    L, dense, _ = line(8)
    stepper = tfl.TimeStepper(tfl.ReactionDiffusion(0.05 * L, lambda u, x, t: source(u, t)), 0.0)
    exact = evolved(lambda t, u: source(u, t) - 0.05 * dense @ u, np.zeros(7), 0, *marks, 10)
    assert np.abs(stepper.advance(10)[0].gather() - exact).max() < 2e-5 * exact.max()
    assert stepper.ts.getStepNumber() < 250


def test_a_pulse_that_acts_only_above_a_threshold():
    model = tfl.ReactionDiffusion(
        None, lambda u, x, t: 1 - 10 * np.maximum(u - 0.4, 0) * (0.7 < t < 0.72), grid=box(1, 2)
    )
    assert values(tfl.TimeStepper(model, 0.0).advance(1)) == pytest.approx(0.78 + 0.2 * np.exp(-0.2), abs=1e-5)


def test_models_that_do_not_change_in_time_keep_their_long_steps():
    L, counts = line()[0], []
    for reaction in (lambda u, x, t: 1.0, lambda u, x, t: 1 + 0 * t, lambda u, x, t: 1 + 1e-3 * np.sin(t / 1e6)):
        stepper = tfl.TimeStepper(tfl.ReactionDiffusion(L, reaction), 0.0)
        stepper.advance(1e6)
        counts.append(stepper.ts.getStepNumber())
    assert counts[0] == counts[1] and max(counts) < 60


@pytest.mark.parametrize("parameters", [*WITH_MEMORY, {}])
@pytest.mark.parametrize("is_on", [lambda t: 0.3 < t < 0.3001, lambda t: 0.1 * 3 <= t <= 0.3001])
@pytest.mark.parametrize("callback", [None, lambda stepper: None])
def test_times_mark_where_data_jump(parameters, is_on, callback):
    model = tfl.ReactionDiffusion(None, lambda u, x, t: 1e4 * is_on(t), grid=box(1, 2))
    stepper = tfl.TimeStepper(model, 0.0, 0.07, parameters)
    assert values(stepper.advance(1, callback, [0.3, 0.3001])) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("parameters", WITH_MEMORY)
@pytest.mark.parametrize("place", ["between runs", "callback", "post-step", "monitor"])
def test_a_changed_source_counts_from_the_next_step(parameters, place):
    source = [1.0]
    stepper = tfl.TimeStepper(
        tfl.ReactionDiffusion(None, lambda u, x, t: source[0], grid=box(1, 2)), 0, 0.1, parameters
    )

    def switch(_):
        source[0] = float(stepper.time < 0.95)

    if place == "between runs":
        switch(stepper.advance(1))
    if place == "post-step":
        stepper.ts.setPostStep(switch)
    if place == "monitor":
        stepper.ts.setMonitor(lambda ts, *_: switch(ts))
    assert values(stepper.advance(2, switch if place == "callback" else None)) == pytest.approx(1, abs=1e-9)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("way", ["closure", "callback", "attribute"])
def test_changed_exterior_data_count(way):
    L = tfl.TemperedLaplacian(grid_of_shape((5, 4), domain=lambda x, y: x + y - 0.95), 1.5, 6)
    bath = [0.0]
    model = tfl.ReactionDiffusion(L, exterior=0.0 if way == "attribute" else lambda x, y: bath[0])
    stepper = tfl.TimeStepper(model, 0.0)

    def heat(stepper):
        bath[0] = 1.0
        if way == "attribute":
            model.exterior = 1.0

    if way == "callback":
        stepper.advance(1.05, heat, [1])
    else:
        heat(stepper.advance(1))
    (expected,) = tfl.TimeStepper(tfl.ReactionDiffusion(L, exterior=1.0), 0.0).advance(0.05)
    assert_close(values(stepper.advance(1.05)), expected.gather().ravel(), 1e-5)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("make", "name", "old", "new", "initial"),
    [
        (lambda L, value: tfl.GrayScott(L, feed=value), "feed", 0.04, 0.8, (0.5, 0.25)),
        (lambda L, value: tfl.GrayScott(L, depletion=value), "depletion", 0.04, 0.8, (0.5, 0.25)),
        (lambda L, value: tfl.GrayScott(L, (0.1, value)), "kappa2", 0.0, 0.5, (0.5, 0.25)),
        (lambda L, value: tfl.AllenCahn(L, value), "epsilon", 1.0, 0.5, (0.5,)),
    ],
)
def test_changed_parameters_of_the_named_models_count(make, name, old, new, initial):
    L = line(8)[0]
    stepper = tfl.TimeStepper(make(L, old), initial)
    expected = tfl.TimeStepper(make(L, new), stepper.advance(0.5)).advance(0.5)
    stepper.model.parameters[name] = -1
    refused(ValueError, name, stepper.advance, 1)
    stepper.model.parameters[name] = new
    assert_close(values(stepper.advance(1)), values(expected), 1e-5)


def test_a_parameter_that_no_function_reads_gets_a_warning():
    L, dense, bump = line(8)
    deaf = tfl.ReactionDiffusion(L, lambda u, x, t: 1.0 * u)
    hearing = tfl.ReactionDiffusion(L, lambda u, x, t: hearing.parameters["growth"] * u)
    for model in (deaf, hearing):
        model.parameters = {"growth": 1.0}
        model.parameters["growth"] = 2.0
    with pytest.warns(UserWarning, match="new value for growth"):
        tfl.TimeStepper(deaf, bump).advance(0.1)
    assert_close(values(tfl.TimeStepper(hearing, bump).advance(0.1)), np.exp(0.2) * expm(-0.1 * dense) @ bump, 1e-5)


def test_a_changed_operator_counts_and_gets_a_solver_that_suits_it():
    L, _, bump = line()
    drifting = L + tfl.Advection(L.grid, 30.0, upwind=True)
    stepper = tfl.TimeStepper(tfl.ReactionDiffusion(L), bump)
    expected = tfl.TimeStepper(tfl.ReactionDiffusion(drifting), stepper.advance(0.1)).advance(0.02)
    stepper.model.operators = (drifting,)
    assert_close(values(stepper.advance(0.12)), values(expected), 1e-5)
    assert stepper.ts.getSNES().getKSP().getType() == "fgmres"
