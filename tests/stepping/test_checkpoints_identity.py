"""Which models a checkpoint takes for its own. Each family lists ways to write one model, and then other models."""

import math

import numpy as np
import pytest
from reference import refused

import tfl_petsc as tfl
from tfl_petsc._stepping.identity_sketch import Points, Sample

TIME = 10.0
RD = tfl.ReactionDiffusion


def stepper_of(model, initial=0.0, time=0.0):
    stepper = tfl.TimeStepper(model, initial if isinstance(initial, tuple) else (initial,) * len(model.names))
    stepper.ts.setTime(time)
    return stepper


def square(comm, domain=None):
    return tfl.Grid([(-1, 1)] * 2, 10, comm, domain)


def sums(comm):
    grid = square(comm)
    L, decay, drift = tfl.TemperedLaplacian(grid, 1.5, 0.5), tfl.Reaction(grid, 1.0), tfl.Advection(grid, (1.0, 0.0))
    doubled = tfl.TemperedLaplacian(grid, 1.5, 0.5, normalization=2 * L.constant)
    rest = decay + tfl.Diffusion(grid, 0.3) + drift
    same = [
        0.1 * L + rest,
        rest + L * 0.3 / 3,
        0.04 * L + 0.03 * doubled + rest + 0 * tfl.TemperedLaplacian(grid, 0.5),
        0.1 * L + tfl.Reaction(grid, lambda x, y: np.sin(x) ** 2 + np.cos(x) ** 2) + 0.3 * tfl.Diffusion(grid) + drift,
        0.1 * L + decay + tfl.Diffusion(grid, np.full(grid.shape, 0.1)) + tfl.Diffusion(grid, lambda x, y: 0.2) + drift,
        0.1 * L
        + rest
        + tfl.Advection(grid, lambda x, y: (0.3 * y, x))
        - tfl.Advection(grid, lambda x, y: (y * 3 / 10, x)),
    ]
    others = [
        0.1000001 * L + rest,
        rest,
        0.1 * L + decay + drift,
        0.1 * L + rest + 1e-6 * decay,
        0.1 * L + rest + 1e-12 * tfl.TemperedLaplacian(grid, 0.5),
        0.1 * L + rest - drift + tfl.Advection(grid, (0.0, 1.0)),
        0.1 * L + rest - drift + tfl.Advection(grid, (1.0, 0.0), upwind=True),
        *(
            0.1 * tfl.TemperedLaplacian(grid, **{"alpha": 1.5, "lam": 0.5, "normalization": L.constant, **change})
            + rest
            for change in ({"alpha": 1.51}, {"lam": 0.0}, {"order": 4}, {"gamma": 1.9}, {"boundary_correction": True})
        ),
    ]
    return 1.0, map(RD, same), map(RD, others)


def coefficients(comm):
    grid = square(comm)
    x, y = np.ix_(*grid.axes)

    def model(k=lambda x, y: 2 + x, rate=1.0):
        return RD(tfl.Diffusion(grid, k) + tfl.Reaction(grid, np.where(x + y > 1, 1e12, rate)))

    one_node = 2 + x + 1e-5 * (np.hypot(x, y) < 0.01)
    others = [model(lambda x, y: 2 - x), model(lambda x, y: 2 + y), model(one_node), model(rate=2.0)]
    return 1.0, [model(), model(2 + x + 0 * y), model(grid.field(lambda x, y: 2 + x))], others


def matrices(comm):
    grid = square(comm)
    stiff, drift = (op.near_field() for op in (tfl.Diffusion(grid, 1e6), tfl.Advection(grid, (1.0, 2.0))))
    base, shifted, total = tfl.Reaction(grid, 1.0), stiff.copy(), stiff + drift
    shifted.shift(1e-3)
    same = [base + stiff + drift, base + total, 2 * (base / 2 + drift) + stiff - drift]
    return 1.0, map(RD, same), map(RD, [base, base + stiff, base + stiff - drift, base + shifted + drift])


def named_models(comm):
    L = tfl.TemperedLaplacian(square(comm), 1.5, 0.5)

    def general(feed=0.04, exterior=(1.0, 0.0), **options):
        def reaction(w, x, t):
            return feed - feed * w[0] - w[0] * w[1] ** 2, w[1] * (w[0] * w[1] - feed - 0.065)

        return RD([2e-5 * L, 1e-5 * L], reaction, exterior=exterior, **options)

    same = [tfl.GrayScott(L), general(), general(names=("fuel", "fire")), tfl.GrayScott(2 * L, (1e-5, 5e-6))]
    others = [general(0.04001), general(exterior=0.0), general(names=("v", "u")), tfl.GrayScott(L, depletion=0.06)]
    # An equilibrium to twelve digits, where the reaction's terms cancel.
    return (lambda x, y: 1 - 1e-12 * x * x, 0.0), same, others


def declared_parameters(comm):
    grid, models = square(comm), []
    for parameters in ({"switch": 0.3, "table": [1, 2]}, {"switch": 0.1 * 3, "more": 1}, {}, {"switch": 0.4}):
        models.append(RD(None, grid=grid))
        models[-1].parameters = parameters
    return 1.0, models[:3], models[3:]


def sources(comm):
    grid = square(comm)

    def model(x0=0.2, y0=0.0, until=4.0, later=0.0):
        def reaction(u, x, t):
            spot = np.exp(-50 * ((x[0] - x0) ** 2 + (x[1] - y0) ** 2))
            return spot * (1 + (3 < t < until) + later * (t > TIME)) - u

        return RD(None, reaction, grid=grid)

    return 1.0, [model(), model(0.6 / 3), model(later=1.0)], [model(-0.2), model(0.0, 0.2), model(until=5.0)]


def hot_reactions(comm):
    grid = square(comm)

    def guarded(u, x, t):
        if (u <= 0).any():
            raise ValueError("a temperature is positive")
        return np.exp(-8000 / u)

    same = [lambda u, x, t: np.exp(-8000 / u), lambda u, x, t: 1 / np.exp(8000 * u**-1.0), guarded]
    others = [
        lambda u, x, t: np.exp(-8001 / u),
        lambda u, x, t: np.exp(-8000 / u) * (1 + (abs(u - 600) < 0.1)),
        lambda u, x, t: np.exp(-8000 / u) * (1 + (u > 700)),
        lambda u, x, t: np.exp(-8000 / np.minimum(u, 1e4)),
        lambda u, x, t: np.exp(-8000 / u) * (u > 400),
        lambda u, x, t: np.log(500 - u),
        None,
    ]
    return 600.0, *([RD(None, reaction, grid=grid) for reaction in reactions] for reactions in (same, others))


def level_sets(comm):
    def model(domain):
        return RD(tfl.Diffusion(square(comm, domain)), lambda u, x, t: x[0] - u, exterior=lambda x, y: x * y)

    # Nodes lie on this circle.
    same = [lambda x, y: x * x + y * y - 0.36, lambda x, y: 1e-9 * (np.hypot(x, y) - 0.6)]
    same += [lambda x, y: x * x + y * y < 0.3600001, lambda x, y: math.hypot(x, y) - 0.6]
    others = [lambda x, y: np.hypot(x, y) - 0.5999, lambda x, y: np.hypot(x, y) - 0.7, lambda x, y: x < y, None]
    return 1.0, map(model, same), map(model, others)


def constant_exteriors(comm):
    L = tfl.TemperedLaplacian(square(comm), 1.5, 4.0)
    same = [
        0.3,
        0.1 * 3,
        lambda x, y: 0.3,
        lambda x, y, t: 0.3 + 0 * x,
        tfl.Exterior(lambda x, y: 0.3, 0.5, beyond=0.3),
    ]
    others = [0.0, 0.3000001, tfl.Exterior(lambda x, y: 0.3, 0.5), lambda x, y, t: 0.3 * (t > 2)]
    return 1.0, *([RD(L, exterior=data) for data in group] for group in (same, others))


def varying_exteriors(comm):
    L = tfl.TemperedLaplacian(square(comm, lambda x, y: x + y - 1.1), 1.5, 4.0)

    def model(extra=lambda x, y: 0, **options):
        return RD(L, exterior=tfl.Exterior(lambda x, y, t: np.exp(2 * x) * np.cos(t) + extra(x, y), **options))

    def spot(x0, y0):
        return lambda x, y: 1e-3 * (np.maximum(abs(x - x0), abs(y - y0)) < 0.15)

    others = [model(spot(*place)) for place in ((0.8, 0.8), (-1.0, 0.3), (0.0, -1.6))]
    others += [model(lambda x, y: 1.0 * (y > 6)), model(collar=3.0), RD(L, exterior=lambda x, y, t: np.exp(2 * y))]
    return 1.0, [model(), model(spot(0.0, 0.0)), model(tolerance=1e-4)], others


def exteriors_that_vanish_on_the_walls(comm):
    op = tfl.Diffusion(tfl.Grid([(0, 1)], 5000, comm))
    same = [lambda x: np.sin(np.pi * x), lambda x: np.cos(np.pi * (x - 0.5))]
    return 1.0, *([RD(op, exterior=data) for data in group] for group in (same, [0.0, lambda x: 1e-9 + same[0](x)]))


FAMILIES = [
    sums,
    coefficients,
    matrices,
    named_models,
    declared_parameters,
    sources,
    hot_reactions,
    level_sets,
    constant_exteriors,
    varying_exteriors,
    exteriors_that_vanish_on_the_walls,
]


def assert_tells_apart(family, comm, path):
    """The file is written by rank 0 alone."""
    alone = comm.Split(comm.rank)
    if comm.rank == 0:
        initial, same, _ = family(alone)
        stepper_of(next(iter(same)), initial, TIME).save(path)
    comm.barrier()
    _, same, others = family(comm)
    for model in same:
        stepper = stepper_of(model)
        stepper.load(path)
        assert stepper.time == TIME
    for number, model in enumerate(others):
        stepper = stepper_of(model)
        with pytest.raises(tfl.CheckpointError, match="is of another"):
            stepper.load(path)
            pytest.fail(f"other model {number} passed as the same")
        assert stepper.time == 0


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_same_model_resumes_and_no_other(family, comm, folder):
    assert_tells_apart(family, comm, folder / "run.h5")


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("shape", "length", "origin", "unit"),
    [((2,), 1, 0, 1), ((40,), 1e-9, 0, 1e12), ((9, 5), 30, 5412345.1, 1e-20), ((4, 3, 2), 1e9, -3e9, 600)],
)
def test_in_any_units_and_with_bounds_that_round_otherwise(shape, length, origin, unit, comm, folder):
    def family(comm):
        def model(rounded=False, source=0.4, k=1.0, g=1.0, cut=0.93, rate=1.0):
            bounds = np.array([(origin, origin + length * (n + 1) / (shape[0] + 1)) for n in shape])

            def along(x):
                return (x - origin) / length

            bounds = np.nextafter(bounds, np.inf) if rounded and origin else bounds * (1 + 2e-16 * rounded)
            grid = tfl.Grid(bounds, shape[0] + 1, comm, lambda x, *_: along(x) - cut)
            op = tfl.TemperedLaplacian(grid, 0.7, 9 / length) + tfl.Diffusion(grid, lambda x, *_: 1 + k * along(x))
            return RD(
                op,
                lambda u, x, t: rate * u * (1 - u / unit) + unit * np.exp(-9 * (along(x[0]) - source) ** 2),
                exterior=lambda *x: g * unit * np.sin(7 * along(x[0])),
            )

        changes = {"source": 0.4001, "k": 1.0001, "g": 1.0001, "cut": 0.9301, "rate": 1.0001}
        return unit, [model(), model(True)], (model(True, **{name: value}) for name, value in changes.items())

    assert_tells_apart(family, comm, folder / "run.h5")


def test_the_model_is_recorded_as_it_is_at_each_save(comm, folder):
    rate = [1.0]
    stepper = stepper_of(RD(None, lambda u, x, t: -rate[0] * u, grid=square(comm)), 1.0)
    stepper.save(folder / "first.h5")
    rate[0] = 2.0
    stepper.save(folder / "second.h5")
    stepper.load(folder / "second.h5")
    refused(tfl.CheckpointError, "reaction.*check_model=False", stepper.load, folder / "first.h5")


@pytest.mark.parametrize("seed", range(3))
def test_sketches_ignore_rounding_and_see_one_value_in_many(seed, comm):
    random = np.random.default_rng(seed)
    points = Points(comm, np.arange(10**5), 1e-14)
    values = 10.0 ** random.uniform(-200, 200) * random.standard_normal(10**5) * 10.0 ** random.uniform(-6, 0, 10**5)
    stored, largest = Sample(points, values).sketch(), np.abs(values).max()
    rounded = values * (1 + 1e-10) + 1e-15 * largest * random.uniform(-1, 1, 10**5)
    assert Sample(points, rounded).difference_from(stored) is None
    assert Sample(points, values[::-1]).difference_from(stored)
    values[np.argmin(np.abs(values - 1e-4 * largest))] *= 1 + 1e-5
    assert Sample(points, values).difference_from(stored)
