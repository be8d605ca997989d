"""No signal is lost, and after any interrupt the stepper can go on."""

import gc
import signal
from contextlib import contextmanager

import h5py
import numpy as np
import pytest
from reference import assert_close, on_last_rank
from scipy.linalg import expm
from small_models import fixed, line, method, values

import tfl_petsc as tfl

ENDINGS = [(signal.SIGTERM, tfl.Terminated), (signal.SIGINT, KeyboardInterrupt)]


@contextmanager
def handled_by(number, handler):
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, previous)


def send(number):
    if on_last_rank():
        signal.raise_signal(number)


def saved_time(path, model):
    resumed = tfl.TimeStepper(model, 0.0)
    resumed.load(path)
    return resumed.time


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("number", "ending"), ENDINGS)
@pytest.mark.parametrize("time", [0, 0.05, 0.1])
@pytest.mark.parametrize("then_fail", [False, True])
def test_a_signal_in_a_callback_saves_and_stops_there(number, ending, time, then_fail, folder):
    L, dense, bump = line(8)
    stepper = tfl.TimeStepper(tfl.ReactionDiffusion(L), bump)
    with pytest.raises(ending):
        stepper.advance(0.1, lambda _: send(number) or 1 / (not then_fail), [time], folder / "run.h5")
    assert stepper.time == saved_time(folder / "run.h5", stepper.model) == time
    assert_close(values(stepper.advance(0.2)), expm(-0.2 * dense) @ bump, 1e-5)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("number", "ending"), ENDINGS)
@pytest.mark.parametrize("occasion", ["save", "last", "periodic", "save in a callback"])
def test_a_signal_during_a_save_waits_for_the_file(number, ending, occasion, folder, monkeypatch):
    stepper, path = tfl.TimeStepper(tfl.ReactionDiffusion(line(8)[0]), 1.0), folder / "run.h5"
    write, unsent = h5py.Dataset.__setitem__, [number]
    monkeypatch.setattr(h5py.Dataset, "__setitem__", lambda *parts: (unsent and send(unsent.pop()), write(*parts)))
    with pytest.raises(ending):
        if occasion == "save":
            stepper.save(path)
        elif occasion == "save in a callback":
            stepper.advance(0.1, lambda stepper: stepper.save(path), [0.05])
        else:
            stepper.advance(0.1, checkpoint=path, checkpoint_interval=0 if occasion == "periodic" else 600)
    assert saved_time(path, stepper.model) == stepper.time == {"last": 0.1, "save in a callback": 0.05}.get(occasion, 0)


def test_the_programs_own_handler_hears_of_sigterm(folder):
    stepper, heard = tfl.TimeStepper(tfl.ReactionDiffusion(line(8)[0]), 1.0), []
    with handled_by(signal.SIGTERM, lambda number, frame: heard.append(number)), pytest.raises(tfl.Terminated):
        stepper.advance(1, lambda _: send(signal.SIGTERM), checkpoint=folder / "run.h5")
    assert heard == [signal.SIGTERM]


class InterruptedPC:
    """A user's preconditioner, through which an interrupt passes PETSc's own frames."""

    def __init__(self):
        self.calls = 0

    def apply(self, pc, x, y):
        self.calls += 1
        if self.calls in (20, 40, 60, 80):
            signal.raise_signal(signal.SIGINT)
            signal.raise_signal(signal.SIGINT)
        x.copy(y)


@pytest.mark.parametrize("parameters", [{}, method("rosw"), method("bdf"), fixed("cn")])
def test_a_second_ctrl_c_inside_petsc_leaves_a_stepper_that_goes_on(parameters):
    L, dense, bump = line(8)
    stepper = tfl.TimeStepper(tfl.ReactionDiffusion([L, 2 * L]), (bump, bump), 0.002, parameters)
    stepper.ts.getSNES().getKSP().getPC().setPythonContext(InterruptedPC())
    for _ in range(4):
        with pytest.raises(KeyboardInterrupt):
            stepper.advance(0.3)
    exact = np.append(expm(-0.3 * dense) @ bump, expm(-0.6 * dense) @ bump)
    assert_close(values(stepper.advance(0.3)), exact, 5e-5)


@pytest.mark.parametrize("name", ["default", "rosw", "rk"])
def test_a_timer_that_raises_at_any_moment_does_no_harm(name):
    L, dense, bump = line(8)
    stepper = tfl.TimeStepper(tfl.ReactionDiffusion([L, 2 * L]), (bump, bump), None, method(name))
    delays = iter(np.random.default_rng(0).uniform(1e-4, 1e-2, 40))

    def time_out(number, frame):
        raise TimeoutError

    # Python drops an exception that is raised while it finalises what other tests have left.
    gc.collect()
    with handled_by(signal.SIGALRM, time_out):
        for delay in delays:
            try:
                signal.setitimer(signal.ITIMER_REAL, delay)
                stepper.advance(1)
                signal.setitimer(signal.ITIMER_REAL, 0)
            except TimeoutError:
                pass
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_close(values(stepper.advance(1)), np.append(expm(-dense) @ bump, expm(-2 * dense) @ bump), 1e-5)
