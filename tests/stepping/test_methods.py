"""Every method that PETSc lists is right or refused, and the stages' solvers do as little as they can."""

import functools
import re
import warnings

import launch
import numpy as np
import pytest
from reference import assert_close, box, grid_of_shape, refused
from scipy.linalg import expm
from small_models import evolved, fixed, line, method, values

import tfl_petsc as tfl
from tfl_petsc._operators.assembly import Assembly

FAMILIES = ("rk", "arkimex", "dirk", "rosw", "ssp")
# Each was a method that gave right answers in the first release, or a family of such.
MUST_RUN = {*FAMILIES, "euler", "beuler", "cn", "theta", "alpha", "bdf", "eimex"}
FIRST_ORDER = {"euler", "beuler", "1fe", "1bee", "es122sal", "theta1", "1"}
LISTING = f"""
import contextlib, petsc4py
petsc4py.init(["program", "-help"])
from petsc4py import PETSc
for family in {FAMILIES}:
    ts = PETSc.TS().create()
    ts.setOptionsPrefix(family + "_")
    with contextlib.suppress(PETSc.Error):
        ts.setType(family)
        ts.setFromOptions()
"""


@functools.cache
def listed_by_petsc():
    lines = re.findall(r"_(ts_\w*type)\b.*?one of\) ([^(]*)\(", launch.run("-c", LISTING).stdout)
    return {option: choices.split() for option, choices in lines}


def choices_in(family):
    listed = listed_by_petsc()
    if family == "types":
        return [{"ts_type": kind} for kind in listed["ts_type"]]
    if family == "adaptors":
        backward = [{"ts_type": kind, "ts_adapt_type": "basic"} for kind in ("cn", "beuler", "alpha", "euler", "ssp")]
        return [{"ts_adapt_type": kind} for kind in listed["ts_adapt_type"]] + backward
    if family == "bdf":
        return [{"ts_type": "bdf", "ts_bdf_order": order} for order in range(1, 7)]
    if family == "implicit arkimex":
        return [{**choice, "ts_arkimex_fully_implicit": True} for choice in choices_in("arkimex")]
    option = f"ts_{family}_type"
    return [{"ts_type": family, option: name} for name in listed[option]] if family in listed["ts_type"] else []


@pytest.mark.parametrize("family", ["types", "adaptors", "bdf", "implicit arkimex", *FAMILIES])
def test_every_method_is_right_across_a_restart_or_refused_by_name(family, folder):
    L, dense, _ = line(4)

    model = tfl.ReactionDiffusion(L, lambda u, x, t: 3 * np.sin(6 * t) - u**2, lambda u, x, t: -2 * u)
    exact = evolved(lambda t, u: 3 * np.sin(6 * t) - u**2 - dense @ u, np.ones(3), 0, 0.08)

    def error(choice, dt, **control):
        first, second = (tfl.TimeStepper(model, 1.0, dt, choice | control) for _ in range(2))
        first.advance(0.04, checkpoint=folder / "run.h5")
        second.load(folder / "run.h5", check_model=False)
        return np.abs(second.advance(0.08)[0].gather() - exact).max(), second.ts.getStepNumber()

    choices = choices_in(family)
    assert choices or family == "dirk"
    for choice in choices:
        try:
            tfl.TimeStepper(model, 1.0, 0.1, choice)
        except ValueError as refusal:
            name = list(choice.values())[-1]
            assert name in str(refusal) and name not in MUST_RUN, choice
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            (coarse, _), (fine, _) = (error(choice, dt, ts_adapt_type="none") for dt in (0.02, 0.01))
            own, steps = error(choice, 0.02, ts_rtol=1e-3, ts_atol=1e-3)
        first_order = any("only first order" in str(warning.message) for warning in caught)
        low = first_order or FIRST_ORDER & {*map(str, choice.values())}
        assert fine < 1e-9 or np.log2(coarse / fine) > (0.6 if low else 1.5), (choice, coarse, fine)
        assert own < max(1e-3 * steps, 1.01 * coarse), (choice, own, steps)


def test_adaptivity_is_that_of_the_tableau():
    model = tfl.ReactionDiffusion(line(64)[0])
    refused(ValueError, "dt is needed.*rk 4", tfl.TimeStepper, model, 1.0, None, method("rk", ts_rk_type="4"))
    basic = method("rk", ts_rk_type="4", ts_adapt_type="basic")
    refused(ValueError, "rk 4 has no error estimate", tfl.TimeStepper, model, 1.0, 0.1, basic)
    stepper = tfl.TimeStepper(model, 1.0, 0.001, method("rk"))
    stepper.ts.setRKType("4")
    refused(ValueError, "rk 4 has no error estimate", stepper.advance, 1)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("parameters", "limit"),
    [(method("euler"), 2), (method("rk", ts_rk_type="4"), 2.785), (method("ssp"), 8)],
)
def test_fixed_explicit_steps_run_up_to_their_limit_and_not_past_it(parameters, limit, unit):
    L, dense, _ = line()
    longest = limit / np.linalg.eigvalsh(dense)[-1]
    within, past = (tfl.TimeStepper(tfl.ReactionDiffusion(L), unit, f * longest, parameters) for f in (0.95, 1.1))
    end = 40 * longest
    assert_close(within.advance(end)[0].gather() / unit, expm(-end * dense).sum(axis=1), 0.05)
    refused(tfl.ConvergenceError, "stable here only up to", past.advance, 2 * end)
    assert past.fields[0].norm("max") < 1.1 * unit


def test_a_stiff_reaction_is_caught_in_fixed_steps_that_take_it_explicitly():
    model = tfl.ReactionDiffusion(line()[0], lambda u, x, t: -1e3 * u)
    refused(tfl.ConvergenceError, "stable here only", tfl.TimeStepper(model, 1.0, 0.01, fixed("default")).advance, 0.03)


@pytest.mark.newer_petsc
@pytest.mark.parametrize("unit", [1, 1e18])
def test_a_resumed_dirk_run_takes_its_slope_at_the_right_time_in_any_units(unit, folder):
    model = tfl.ReactionDiffusion(line()[0], lambda u, x, t: unit * 10 * np.sin(2 * t))
    first, second = (tfl.TimeStepper(model, 0.0, 0.02, fixed("dirk")) for _ in range(2))
    first.advance(0.8, checkpoint=folder / "run.h5")
    second.load(folder / "run.h5")
    assert_close(values(second.advance(0.9)) / unit, values(first.advance(0.9)) / unit, 1e-8)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("pc", "name"), [("gamg", "default"), ("bjacobi", "rosw"), ("sor", "cn"), ("asm", "bdf")])
def test_preconditioners_that_need_entries(pc, name):
    L = tfl.TemperedLaplacian(grid_of_shape((5, 4), domain=lambda x, y: x + y - 0.95), 1.5, 1)
    model = tfl.ReactionDiffusion([L, None, 0.1 * L], lambda u, x, t: (-u[0] * u[1], u[0], u[1] - u[2]))
    ours, theirs = (tfl.TimeStepper(model, (1, 2, 3), 1e-3, method(name, **more)) for more in ({}, {"pc_type": pc}))
    assert_close(values(theirs.advance(0.01)), values(ours.advance(0.01)), 1e-5)
    assert theirs.ts.getSNES().getKSP().getPC().getType() == pc


@pytest.mark.parametrize("pc", ["lu", "ilu", "cholesky", "icc"])
def test_factorisations_of_a_local_operator_are_exact(pc):
    grid = box(1, 16)
    model = tfl.ReactionDiffusion([tfl.Diffusion(grid), tfl.Diffusion(grid, 3.0)])
    stepper = tfl.TimeStepper(model, (1, 1), 0.01, method("beuler", pc_type=pc))
    stepper.advance(0.05)
    assert stepper.ts.getKSPIterations() == 5


@pytest.mark.parametrize("parameters", [method("cn"), method("beuler"), method("bdf")])
@pytest.mark.parametrize("reaction", [None, lambda u, x, t: (np.cos(t) - 2 * u[0] + 1e6 * u[1], 1e-6 * x[0] * u[0])])
def test_a_linear_problem_takes_one_newton_iteration(parameters, reaction):
    L, _, bump = line()
    stepper = tfl.TimeStepper(tfl.ReactionDiffusion([L, 0.1 * L], reaction), (bump, 1e-6), 0.05, parameters)
    counts = []
    stepper.advance(2, lambda stepper: counts.append(stepper.ts.getSNES().getIterationNumber()))
    assert set(counts) == {1}


@pytest.fixture
def products(monkeypatch):
    """Grows by one for each product with an operator."""
    calls, multiply = [], Assembly.multiply
    monkeypatch.setattr(Assembly, "multiply", lambda *arguments: calls.append(multiply(*arguments)))
    return calls


@pytest.mark.parametrize("parameters", [{}, {"ts_rtol": 1e-8}, fixed("default")])
def test_a_default_step_far_from_the_boundary_takes_one_product_for_each_stage(parameters, products):
    L = tfl.TemperedLaplacian(tfl.Grid([(-4, 4)], 256), 1.5, 8.0)
    bump = np.exp(-9 * L.grid.axes[0] ** 2)
    stepper = tfl.TimeStepper(tfl.GrayScott(L, (0.02, 0.01)), (1 - bump / 2, bump / 4), 0.5, parameters)
    stepper.advance(5)
    assert len(products) == 2 * 6 * (stepper.ts.getStepNumber() + stepper.ts.getStepRejections())


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    "more", [{}, {"ksp_initial_guess_nonzero": True}, {"ts_arkimex_initial_guess_extrapolate": True}]
)
def test_products_from_the_recurrence_are_the_true_ones_however_loose_the_solves(more, products):
    """FCG takes the same iterates as CG, and a true product for each stage."""
    L = tfl.TemperedLaplacian(grid_of_shape((6, 5), domain=lambda x, y: x + y - 0.95), 1.5, 9)
    model = tfl.ReactionDiffusion(
        [L, None, 0.1 * L],
        lambda u, x, t: (np.sin(9 * t) - u[0] * u[1], u[0], 1e-9 * u[1]),
        exterior=(lambda x, y, t: 1 + t * x, 0, 2e-9),
    )
    results, counts = [], []
    for kind in ("cg", "fcg"):
        parameters = fixed("default", ksp_type=kind, ksp_rtol=0.05, pc_type="jacobi", **more)
        u, v, w = tfl.TimeStepper(model, (0.5, 2, 0), 0.05, parameters).advance(0.1)
        results.append(values([u, v, 1e9 * w]))
        counts.append(len(products) - sum(counts))
    assert_close(*results, 1e-11)
    assert counts[0] < counts[1]


@pytest.mark.parametrize("parameters", [method("beuler"), fixed("rosw", ts_rosw_type="theta1")])
@pytest.mark.parametrize("place", ["operator", "reaction"])
def test_a_penalty_does_not_hide_the_other_rows_of_a_stage(parameters, place):
    L, dense, bump = line(32)
    penalty = 1e12 * (np.abs(L.grid.axes[0] - 0.5) < 0.1)
    op, held = (L + tfl.Reaction(L.grid, penalty), 0) if place == "operator" else (L, penalty)
    model = tfl.ReactionDiffusion(op, lambda u, x, t: penalty - held * u)
    exact = np.linalg.solve(np.eye(31) + 0.1 * (dense + np.diag(penalty)), bump + 0.1 * penalty)
    assert_close(values(tfl.TimeStepper(model, bump, 0.1, parameters).advance(0.1)), exact, 1e-8)


def test_central_advection_that_oscillates_gets_a_warning():
    L = tfl.TemperedLaplacian(box(1, 32), 0.5, 0.5)
    with pytest.warns(UserWarning, match="upwind"):
        tfl.TimeStepper(tfl.ReactionDiffusion(L + tfl.Advection(L.grid, 1.0)), 1.0, 0.1, method("cn")).advance(0.5)


def test_solver_tolerances_that_the_user_sets_stay():
    stepper = tfl.TimeStepper(tfl.AllenCahn(line()[0], 0.5), 0.5, 0.01, method("cn", snes_rtol=1e-5))
    stepper.ts.getSNES().getKSP().setTolerances(rtol=1e-5)
    stepper.advance(0.02)
    assert stepper.ts.getSNES().getTolerances()[0] == stepper.ts.getSNES().getKSP().getTolerances()[0] == 1e-5
