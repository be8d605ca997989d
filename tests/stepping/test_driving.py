"""Callbacks, set_fields and stop, and the user's own monitors, hooks and events on the TS."""

import gc
import weakref

import numpy as np
import pytest
from petsc4py import PETSc
from reference import assert_close, box, grid_of_shape, on_last_rank, refused
from scipy.linalg import expm
from small_models import ADAPTIVE, evolved, fixed, line, method, values

import tfl_petsc as tfl


def decay(parameters, dt=0.03):
    """u = exp(-t)."""
    return tfl.TimeStepper(tfl.ReactionDiffusion(None, lambda u, x, t: -u, grid=box(1, 4)), 1.0, dt, parameters)


def crossing(level):
    def indicator(ts, t, u, signs):
        signs[0] = u.max()[1] - level

    return indicator


@pytest.mark.parametrize("parameters", [*map(method, ADAPTIVE), fixed("cn"), fixed("bdf"), fixed("rk")])
def test_watching_a_run_does_not_change_it(parameters, folder):
    L, _, bump = line(8)
    model = tfl.ReactionDiffusion(L, lambda u, x, t: np.cos(t) - u**3, exterior=lambda x: np.exp(-x * x))
    plain, watched = (tfl.TimeStepper(model, bump, 0.03, parameters) for _ in range(2))
    monitored, stepped, called = [], [], []
    watched.ts.setMonitor(lambda ts, step, time, u: monitored.append((step, time)))
    watched.ts.setPostStep(lambda ts, note: stepped.append(ts.getTime()), ("note",))
    watched.advance(0.1, lambda stepper: called.append(stepper.time), None, folder / "run.h5", 0.01, progress=True)
    assert (values(plain.advance(0.1)) == values(watched.fields)).all()
    assert monitored == list(enumerate([0, *called])) and stepped == called
    assert len(called) == plain.ts.getStepNumber()
    assert watched.ts.getPostStep()[1] == ("note",) and len(watched.ts.getMonitor()) == 1


@pytest.mark.parametrize("parameters", [method("bdf"), fixed("bdf")])
def test_a_multistep_method_keeps_its_history_between_runs(parameters):
    whole, pieces = decay(parameters, 0.01), decay(parameters, 0.01)
    for end in (0.1, 0.2, 0.3):
        pieces.advance(end)
    assert_close(values(pieces.fields), values(whole.advance(0.3, lambda _: None, [0.1, 0.2])), 1e-12)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("name", ADAPTIVE)
def test_a_bermudan_option_is_a_short_callback(name):
    L, dense, _ = line()
    payoff, dates = np.maximum(1 - np.exp(L.grid.axes[0]), 0), [0.25, 0.5, 0.75]
    stepper = tfl.TimeStepper(tfl.ReactionDiffusion(0.2 * L, lambda u, x, t: -0.1 * u), payoff, None, method(name))
    stepper.advance(1, lambda stepper: stepper.set_fields(np.maximum(stepper.fields[0], payoff)), dates)
    quarter, exact = np.exp(-0.025) * expm(-0.05 * dense), payoff
    for _ in dates:
        exact = np.maximum(quarter @ exact, payoff)
    assert_close(values(stepper.fields), quarter @ exact, 1e-4 if name == "bdf" else 1e-5)


@pytest.mark.parametrize("name", ["default", "rosw", "rk"])
@pytest.mark.parametrize("height", [0.0, 1.0])
def test_a_state_that_is_clipped_after_every_step(name, height):
    grid = box(1, 8)
    model = tfl.ReactionDiffusion(None, lambda u, x, t: -1 - np.sin(t) / 2, grid=grid)
    stepper = tfl.TimeStepper(model, lambda x: height * (1 + x), None, method(name))
    stepper.advance(1, lambda stepper: stepper.set_fields(np.maximum(stepper.fields[0], 0)))
    exact = np.maximum(height * (1 + grid.axes[0]) - 1.5 + np.cos(1) / 2, 0)
    assert np.abs(values(stepper.fields) - exact).max() < 1e-5
    assert stepper.ts.getStepNumber() < 200


@pytest.mark.parametrize("parameters", [*map(method, ADAPTIVE), method("cn", ts_adapt_type="basic"), fixed("bdf")])
@pytest.mark.parametrize("way", ["set_fields", "vec"])
def test_a_replaced_state_of_another_size_is_followed_as_a_new_one(parameters, way):
    L, dense, bump = line(8)
    stepper = tfl.TimeStepper(tfl.ReactionDiffusion(L), 1.0, 1e-3, parameters)
    stepper.advance(0.2)
    if way == "vec":
        stepper.ts.getSolution().array[:] = 1e-9 * bump
    else:
        stepper.set_fields(1e-9 * bump)
    assert_close(1e9 * values(stepper.advance(0.3)), expm(-0.1 * dense) @ bump, 5e-5)


@pytest.mark.ranks(1, 2)
def test_set_fields_takes_what_initial_does_and_refuses_the_rest():
    grid = grid_of_shape((5, 4), domain=lambda x, y: x + y - 0.95)
    model = tfl.GrayScott(tfl.TemperedLaplacian(grid, 1.5))
    stepper, new = tfl.TimeStepper(model, (1, 0)), (lambda x, y: x, grid.field(0.25, 7.0))
    stepper.set_fields(new)
    refused(ValueError, "values must be a tuple", stepper.set_fields, 1.0)
    refused(ValueError, "NaN", stepper.set_fields, (1.0, np.nan))
    assert (values(stepper.fields) == values(tfl.TimeStepper(model, new).fields)).all()


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("times", [None, [0, 0.5], [0.25, 0.5]])
def test_stop_returns_at_once_and_the_run_can_go_on(times, folder):
    stepper, seen = decay({}), []

    def stop_once(stepper):
        seen.append(stepper.time)
        if len(seen) == 1 and on_last_rank():
            stepper.stop()

    stepper.stop()
    (u,) = stepper.advance(1, stop_once, times, folder / "run.h5")
    assert [stepper.time] == seen and seen[0] < 0.3
    assert u.norm("max") == pytest.approx(np.exp(-stepper.time), rel=1e-5)
    assert (folder / "run.h5").exists()
    assert stepper.advance(1, stop_once, times)[0].norm("max") == pytest.approx(np.exp(-1), rel=1e-5)
    assert len(set(seen)) == len(seen)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("parameters", [*map(method, ADAPTIVE), fixed("rk")])
@pytest.mark.parametrize("earlier", [0, 0.1])
def test_a_terminating_event_ends_advance(parameters, earlier):
    stepper = decay(parameters)
    stepper.advance(earlier)
    stepper.ts.setEventHandler([0], [True], crossing(0.5))
    (u,) = stepper.advance(3, times=[0.6, 0.7])
    assert (stepper.time, u.norm("max")) == pytest.approx((np.log(2), 0.5), abs=1e-4)
    stepper.set_fields(0.25)
    start, steps = stepper.time, stepper.ts.getStepNumber()
    assert stepper.advance(start + 0.3)[0].norm("max") == pytest.approx(0.25 * np.exp(-0.3), abs=1e-5)
    assert "ts_adapt_type" not in parameters or 10 <= stepper.ts.getStepNumber() - steps <= 12


@pytest.mark.parametrize("name", ADAPTIVE)
def test_a_post_event_function_changes_the_state_and_the_data(name):
    L, dense, bump = line(8, lam=4.0)
    bath, found = [0.0], []

    def indicator(ts, t, u, signs):
        signs[0] = t - 0.37

    def refill(ts, events, t, u, forward):
        found.append(t)
        u.array[:], bath[0] = bump, 2.0

    stepper = tfl.TimeStepper(tfl.ReactionDiffusion(L, exterior=lambda x: bath[0]), 0.0, None, method(name))
    stepper.ts.setEventHandler([0], [False], indicator, refill)
    (u,) = stepper.advance(1)
    assert found == pytest.approx([0.37], abs=1e-6)
    assert_close(u.gather(), 2 + expm(-0.63 * dense) @ (bump - 2), 1e-4)


@pytest.mark.parametrize("name", ["rosw", "rk"])
def test_an_event_soon_after_a_species_has_woken(name):
    model = tfl.ReactionDiffusion(None, lambda u, x, t: -u * (t > 1), grid=box(1, 2))
    stepper = tfl.TimeStepper(model, 1.0, None, method(name))
    stepper.ts.setEventHandler([0], [True], crossing(0.3))
    stepper.advance(5)
    assert stepper.time == pytest.approx(1 - np.log(0.3), abs=2e-5)


def test_a_pre_step_sets_the_step_and_a_post_step_ends_the_run():
    stepper, times = decay(fixed("rk")), []
    stepper.ts.setPreStep(lambda ts: ts.setTimeStep(0.125))
    stepper.advance(0.45, lambda stepper: times.append(stepper.time))
    assert times == pytest.approx([0.125, 0.25, 0.35, 0.45])
    stepper.ts.setPostStep(lambda ts: ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_USER))
    stepper.advance(2)
    assert stepper.time == pytest.approx(0.575)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt, SystemExit])
@pytest.mark.parametrize("place", ["reaction", "callback", "monitor", "pre-step", "post-step", "indicator"])
def test_an_exception_in_any_function_reaches_all_ranks_and_the_run_can_go_on(kind, place):
    L, dense, bump = line(8)
    armed = [True]

    def trip(where):
        if where == place and armed and stepper.ts.getStepNumber() > 2 and on_last_rank():
            raise kind

    def indicator(ts, t, u, signs):
        trip("indicator")
        signs[0] = 1

    stepper = tfl.TimeStepper(tfl.ReactionDiffusion(L, lambda u, x, t: trip("reaction") or -(u**2)), bump)
    stepper.ts.setMonitor(lambda *_: trip("monitor"))
    stepper.ts.setPreStep(lambda ts: trip("pre-step"))
    stepper.ts.setPostStep(lambda ts: trip("post-step"))
    stepper.ts.setEventHandler([0], [True], indicator)
    with pytest.raises(kind):
        stepper.advance(0.5, lambda _: trip("callback"))
    armed.clear()
    for end in (stepper.time, 0.5):
        assert_close(values(stepper.advance(end)), evolved(lambda t, u: -(u**2) - dense @ u, bump, 0, end), 1e-5)


def test_a_solve_in_a_callback_does_not_get_the_steppers_options():
    stepper, types = decay(method("rosw", ksp_type="bcgs")), []
    stepper.advance(0.1, lambda _: types.append(tfl.LinearSolver(line(4)[0]).ksp.getType()), [0.05])
    assert types == ["cg"]
    refused(RuntimeError, "own|same stepper", stepper.advance, 1, lambda stepper: stepper.advance(2))


def test_smooth_data_are_no_jump_at_late_times_and_are_not_read_past_the_end():
    def source(u, x, t):
        assert t <= 1e5 + 1
        return np.sin(t) - u

    plain, watched = (
        tfl.TimeStepper(tfl.ReactionDiffusion(None, source, grid=box(1, 2)), 0.0, 0.05, fixed("bdf")) for _ in range(2)
    )
    for stepper in (plain, watched):
        stepper.ts.setTime(1e5)
    assert values(watched.advance(1e5 + 1, lambda _: None)) == values(plain.advance(1e5 + 1))


@pytest.mark.parametrize("name", ["ts_dt", "ts_max_reject"])
def test_an_option_that_petsc_has_renamed_does_not_reach_later_steppers(name):
    before = PETSc.Options().getAll()
    decay(fixed("rk", **{name: 1})).advance(1)
    assert PETSc.Options().getAll() == before


def test_a_fixed_dt_wins_over_the_stored_one(folder):
    decay({}).advance(1, checkpoint=folder / "run.h5")
    resumed = decay(method("cn"), 0.005)
    resumed.load(folder / "run.h5")
    before = resumed.ts.getStepNumber()
    resumed.advance(1.1)
    assert resumed.ts.getStepNumber() - before == 20


@pytest.mark.newer_petsc
@pytest.mark.parametrize("parameters", [{}, method("cn")])
def test_a_dropped_stepper_is_freed_without_the_collector(parameters):
    gc.disable()
    try:
        stepper = tfl.TimeStepper(tfl.GrayScott(line(4)[0]), (1, 0.5), 0.1, parameters)
        stepper.advance(0.2, lambda _: None)
        model, ts = weakref.ref(stepper.model), stepper.ts
        del stepper
        assert ts.getRefCount() == 1
        ts.destroy()
        assert model() is None
    finally:
        gc.enable()
