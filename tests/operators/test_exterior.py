"""Exterior data on all of space: against closed forms, quadrature, and sums over every node."""

import math
from functools import reduce

import numpy as np
import pytest
from mpi4py import MPI
from reference import assert_close, box, gaussian, operator_on_gaussian, orders, refused
from scipy import fft, integrate, interpolate, special

import tfl_petsc as tfl
from tfl_petsc._grid.exterior_probe import ExteriorProbe
from tfl_petsc._grid.nodes import nodes_of


def disc(*x):
    return sum(axis**2 for axis in x) - 1


def hole(x, y):
    return 0.3 - np.hypot(x - 0.1, y)


def plane(*x):
    return 1 + sum(slope * axis for slope, axis in zip((2, -1, 0.5), x, strict=False))


def laplacian(grid, alpha, lam=0.0, **options):
    return tfl.TemperedLaplacian(grid, alpha, lam, normalization="fractional", **options)


def at_nodes(grid, function):
    return function(*np.meshgrid(*grid.axes, indexing="ij"))


def applied(L, function, **options):
    return (L @ L.grid.field(function, tfl.Exterior(function, **options))).gather()


def effect(L, exterior):
    return (L @ L.grid.field(0.0, exterior)).gather()


def sum_over_nodes(L, function, margin):
    """The entries times the data, on every node within `margin` nodes of a box's interior."""
    grid = L.grid
    axes = [x[0] + h * np.arange(-margin, len(x) + margin) for x, h in zip(grid.axes, grid.spacing, strict=True)]
    values = np.array(np.broadcast_to(function(*np.ix_(*axes)), list(map(len, axes))), float)
    values[(slice(margin, -margin),) * grid.dim] = 0
    entries = np.pad(
        L.entries(*(range(n + margin) for n in grid.shape)), [(n + margin - 1, 0) for n in grid.shape], "reflect"
    )
    if grid.dim == 1:
        return np.convolve(entries, values, "valid")
    period = [fft.next_fast_len(n, real=True) for n in entries.shape]
    circular = fft.irfftn(fft.rfftn(entries, period) * fft.rfftn(values, period), period)
    return circular[tuple(slice(n - 1, m) for n, m in zip(values.shape, entries.shape, strict=True))]


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("cells", "alpha", "lam", "order"),
    [
        ((64,), 0.1, 0, None),
        ((3,), 1, 0, 8),
        ((500,), 0.3, 1e-6, None),
        ((64,), 1.9, 32, 6),
        ((64,), 1, 3200, None),
        ((20, 20), 0.5, 0, None),
        ((12, 30), 1.2, 0.5, 4),
        ((32, 32), 1.5, 480, 8),
        ((8, 20), 0.4, 400, 6),
        ((6, 6, 6), 0.8, 0, None),
        ((6, 4, 5), 1.5, 2, 2),
    ],
)
def test_planes_are_reproduced(cells, alpha, lam, order):
    grid = box(len(cells), cells)
    assert_close(tfl.solve(laplacian(grid, alpha, lam, order=order), 0, plane).gather(), at_nodes(grid, plane), 1e-8)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("domain", [None, disc])
def test_a_linear_function_solves_the_homogeneous_problem(domain):
    grid = box(2, 24, domain=domain)
    op = tfl.TemperedLaplacian(grid, 1.5, 8) + tfl.Diffusion(grid, 0.1) + tfl.Advection(grid, (1, 2))
    u = tfl.solve(op, 0, exterior=plane)
    assert_close(u.gather(), at_nodes(grid, plane), 1e-7)
    assert (op @ u).norm("max") < 1e-7


def test_a_sum_of_nonlocal_terms_on_a_thin_box():
    grid = tfl.Grid([(-1, 1), (0, 0.033)], 300)
    first, second = laplacian(grid, 0.6), laplacian(grid, 1.7, 900, order=4)
    assert_close(tfl.solve(first + 1e-2 * second, 0, plane).gather(), at_nodes(grid, plane), 1e-8)

    def data(x, y):
        return (x - 3 * y) / np.hypot(1, np.hypot(x, y))

    assert_close(effect(2 * first - second, data), 2 * effect(first, data) - effect(second, data), 1e-8)


@pytest.mark.parametrize(
    ("length", "origin", "size", "offset", "beyond"),
    [(1e-9, 0, 1e9, 0, 0), (1e9, -3e9, 1e-9, 0, 0), (1, 2.0**20, 1, 0, 5), (1, 0, 1, 1e6, 0), (1, 0, 1, 1e6, 1e6)],
)
def test_units_and_offsets_change_nothing(length, origin, size, offset, beyond):
    def solution(length, origin, size, offset, beyond):
        def data(x):
            return offset + size * (np.tanh((x - origin) / length / 5) + ((x - origin) / length > 40.01))

        L = laplacian(tfl.Grid([(origin - length, origin + length)], 32), 0.4)
        u = tfl.solve(L, 0, tfl.Exterior(data, beyond=beyond), solver_parameters={"ksp_rtol": 1e-15})
        return (u.gather() - offset) / size

    assert np.abs(solution(length, origin, size, offset, beyond) - solution(1, 0, 1, 0, 0)).max() < 1e-8


def test_a_tolerance_that_rounding_forbids_gets_a_warning_and_does_no_harm():
    grid = box(1, 64)
    with pytest.warns(UserWarning, match="exterior could be summed only"):
        u = tfl.solve(laplacian(grid, 0.5), 0, tfl.Exterior(plane, tolerance=1e-15))
    assert_close(u.gather(), at_nodes(grid, plane), 1e-8)


def test_a_constant_function_is_a_constant():
    L = laplacian(box(2, 8), 0.05)
    assert_close(tfl.solve(L, 1, lambda x, y: 3.0).gather(), tfl.solve(L, 1, 3.0).gather(), 1e-10)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("dim", "domain", "lam", "collar", "order"),
    [
        (1, None, 1, None, None),
        (2, None, 6, None, None),
        (2, disc, 0, 1.2, None),
        (2, disc, 0, None, None),
        (2, hole, 0.5, 1.2, 6),
        (3, None, 2, 1.0, 2),
    ],
)
def test_a_gaussian_that_straddles_the_boundary(dim, domain, lam, collar, order):
    centre, errors = (0.875, 0.25, 0), []

    def exact(*x):
        return 3 + gaussian(20, centre)(*x)

    for cells in {1: (128, 256), 2: (48, 96), 3: (24, 48)}[dim]:
        L = tfl.TemperedLaplacian(box(dim, cells, domain=domain), 1.4, lam, order=order)
        u = tfl.solve(L, operator_on_gaussian(L, 20, centre), tfl.Exterior(exact, collar, beyond=3))
        errors.append(np.abs(u.gather() - at_nodes(L.grid, exact)).max())
    assert orders(errors) == pytest.approx(order or 2, rel=0.13)


def distant_ball(*x):
    return 1.0 * ((x[0] - 7.01) ** 2 + sum(axis**2 for axis in x[1:]) < 1.03)


def distant_block(*x):
    return 1.0 * ((x[0] > 3.3) & (x[0] < 8.1) & (abs(x[-1] - 0.1) < 7.2) & (abs(x[len(x) // 2]) < 8.3))


def wave_packet(*x):
    return np.cos(7 * x[0] + x[-1]) * np.exp(-((x[0] - 6) ** 2) - sum(axis**2 for axis in x[1:]) / 3)


def speck(x):
    return 1.0 * (abs(x - 9.003) < 0.02)


@pytest.mark.parametrize(
    ("cells", "alpha", "lam", "order", "data"),
    [
        ((200,), 0.3, 0, None, speck),
        ((200,), 1.5, 1, 4, wave_packet),
        ((32, 32), 0.5, 0, None, distant_ball),
        ((32, 32), 1.5, 0.5, None, distant_block),
        ((16, 24), 1, 0, 2, wave_packet),
        ((10, 10, 10), 0.7, 0, None, distant_ball),
        ((10, 10, 10), 1.5, 0.1, 2, distant_block),
    ],
)
def test_rough_data_far_away_against_every_node(cells, alpha, lam, order, data):
    L = laplacian(box(len(cells), cells), alpha, lam, order=order)
    margin = {1: 6, 2: 6, 3: 4}[len(cells)] * max(cells)
    size = np.abs(sum_over_nodes(L, lambda *x: np.abs(data(*x)), margin)).max()
    assert np.abs(effect(L, data) - sum_over_nodes(L, data, margin)).max() < 1e-8 * size


def speckled(*x):
    """Unrelated from node to node, and confined to a box."""
    return np.sin(1e4 * np.sin(sum((1.3 + a) * axis for a, axis in enumerate(x)))) * (
        reduce(np.maximum, map(abs, x)) < 4.99
    )


def one_node(*x):
    """One side of the box from its middle."""
    return 1.0 * (abs(x[0] - 2) + sum(map(abs, x[1:])) < 1e-9)


def thin_ring(*x):
    return 1.0 * (abs(np.sqrt(disc(*x) + 1) - 4.5) < 0.011)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("cells", "lam", "order", "data"),
    [
        ((64,), 2, None, one_node),
        ((2048,), 0.05, None, one_node),
        ((2048,), 0.05, 4, speckled),
        ((16, 16), 3, None, one_node),
        ((48, 48), 0.6, None, thin_ring),
        ((32, 48), 0.6, 2, speckled),
        ((12, 12, 12), 1.2, None, thin_ring),
    ],
)
def test_every_node_within_the_kernels_reach_counts(cells, lam, order, data):
    L = laplacian(box(len(cells), cells), 0.8, lam, order=order)
    assert_close(effect(L, data), sum_over_nodes(L, data, 2 * max(cells)), 1e-8)


@pytest.mark.parametrize(("lam", "strong", "start"), [(0.7, 0, 4), (0.7, 40, 9), (4, 0, 7), (40, 0, 5)])
def test_an_oblique_jump_under_tempering_needs_no_warning(lam, strong, start):
    def half_plane(x, y):
        return 1.0 * (x + 0.7 * y > start + 0.0123)

    L, other = (laplacian(box(2, 32), 1.2, rate) for rate in (lam, strong or 1))
    exact = sum_over_nodes(L, half_plane, max(math.ceil(16 * 28 / lam), 100))
    found = effect(L + other if strong else L, half_plane)
    assert np.abs(found - exact).max() < max(1e-8 * np.abs(exact).max(), 1e-12)


@pytest.mark.parametrize(("cells", "lam", "most"), [((64,), 4, 600), ((32, 32), 4, 5e4), ((8, 8, 8), 20, 4e4)])
def test_data_of_like_size_on_a_small_grid_are_sampled_once(cells, lam, most):
    sizes = []
    effect(laplacian(box(len(cells), cells), 1.3, lam), lambda *x: (sizes.append(np.broadcast(*x).size), plane(*x))[1])
    assert sum(sizes) < most and len(sizes) <= 3 + 2 * len(cells)


@pytest.mark.parametrize(("alpha", "start"), [(0.02, 1e3), (0.5, 1e9), (1.5, 300.0)])
def test_a_distant_step_against_the_zeta_function(alpha, start):
    L = laplacian(box(1, 16), alpha, order=8)
    exact = -L.constant * 8**alpha * special.zeta(1 + alpha, 8 * (start - L.grid.axes[0]) + 1)
    assert_close(effect(L, lambda x: 1.0 * (x > start + 0.01)), exact, 1e-8)


@pytest.mark.parametrize(("alpha", "power"), [(1.5, 1.4), (0.5, 0.45), (0.1, 0.05), (0.05, -0.5)])
@pytest.mark.parametrize("dim", [1, 2])
def test_powers_that_grow_almost_as_fast_as_the_kernel_allows(dim, alpha, power):
    L = laplacian(box(dim, 24), alpha, order=8)
    a, s, half = -power / 2, alpha / 2, dim / 2
    factor = 4**s * math.gamma(a + s) * math.gamma(half + s) / math.gamma(a) / math.gamma(half)
    exact = factor * 2 ** (power - alpha) * special.hyp2f1(a + s, half + s, half, -(at_nodes(L.grid, disc) + 1) / 4)
    assert_close(applied(L, lambda *x: (5 + disc(*x)) ** (power / 2)), exact, 1e-8)


def rate_of_growth(L):
    """The second-order scheme applied to exp(x), over exp(x): the symbol at the central difference's."""
    dim, h = L.grid.dim, L.grid.spacing[0]
    series = special.hyp2f1(-L.alpha / 2, (1 - L.alpha) / 2, dim / 2, (2 * math.sinh(h / 2) / h / L.lam) ** 2)
    sphere = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)
    return L.constant * sphere * math.gamma(-L.alpha) * L.lam**L.alpha * (1 - series)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("dim", "cells", "lam", "collar"),
    [(1, 256, 1.2, None), (1, 256, 1.2, 200), (1, 64, 1.02, None), (2, 16, 1.1, None), (3, 8, 1.5, None)],
)
def test_an_exponential_against_the_symbol(dim, cells, lam, collar):
    L = laplacian(box(dim, cells), 1.5, lam, order=2)
    exact = rate_of_growth(L) * at_nodes(L.grid, lambda *x: np.exp(x[0]))
    assert_close(applied(L, lambda *x: np.exp(x[0]), collar=collar), exact, 1e-8)


@pytest.mark.parametrize(("order", "weights"), [(2, [-2, 1]), (4, [-5 / 2, 4 / 3, -1 / 12])])
def test_steep_data_do_not_magnify_the_rounding_of_far_entries(order, weights):
    """On exp(s x), such a scheme is the symbol at the central difference's own rate."""
    cells, alpha, lam, rate = 16, 1.5, 64.0, 19.2
    L = tfl.TemperedLaplacian(tfl.Grid([(0, 1)], cells), alpha, lam, order=order)
    seen = cells * math.sqrt(2 * np.dot(weights, np.cosh(np.arange(len(weights)) * rate / cells)) - weights[0])
    symbol = -L.constant * math.gamma(-alpha) * ((lam - seen) ** alpha + (lam + seen) ** alpha - 2 * lam**alpha)
    u = L.grid.field(lambda x: np.exp(rate * x), lambda x: np.exp(rate * x))
    assert_close((L @ u).gather(), symbol * u.gather(), 1e-8)


@pytest.mark.parametrize("data", [lambda x: np.exp(x) * np.sin(5 * x) * (x > 3), lambda x: np.exp(x) * (x > 70.01)])
def test_rough_data_that_grow_against_every_node(data):
    L = laplacian(box(1, 64), 0.5, 1.1)
    assert_close(effect(L, data), sum_over_nodes(L, data, 300 * 32), 1e-8)


@pytest.mark.parametrize("collar", [None, 40, 80, 1e6])
def test_a_wider_collar_does_no_harm(collar):
    L = tfl.TemperedLaplacian(box(1, 256), 1.5, 1.2)
    rate = -L.constant * math.gamma(-1.5) * (0.2**1.5 + 2.2**1.5 - 2 * 1.2**1.5)
    u = tfl.solve(L, lambda x: rate * np.exp(x), tfl.Exterior(np.exp, collar))
    assert np.abs(u.gather() - np.exp(L.grid.axes[0])).max() < 2e-5


# Small data outlast the kernel's underflow. So do any, once a Firedrake kernel has made subnormal numbers zero.
@pytest.mark.parametrize("smallness", [0, 230, 500])
def test_growth_at_the_kernels_own_rate_against_quadrature(smallness):
    L = laplacian(box(1, 32), 1.5, 1, order=8)
    x = L.grid.axes[0][[0, 15, 30]]

    def onset(y):
        return special.expit(y - 30)

    def exact(x):
        near, far = (
            integrate.quad(lambda y: onset(y) * (y - x) ** -2.5, *ends, epsabs=0, epsrel=1e-11)[0]
            for ends in ((2, 80), (80, np.inf))
        )
        return -L.constant * math.exp(x - smallness) * (near + far)

    found = effect(L, tfl.Exterior(lambda y: np.exp(y - smallness) * onset(y), tolerance=1e-3))
    assert_close(found[[0, 15, 30]], np.array([exact(place) for place in x]), 1e-3)


@pytest.mark.parametrize(
    ("cells", "alpha", "lam", "waves"), [(128, 0.1, 0, (3,)), (256, 1.5, 0, (60,)), (16, 0.5, 0, (3, 2))]
)
def test_a_wave_that_never_ends_against_the_symbol(cells, alpha, lam, waves):
    L = laplacian(box(len(waves), cells), alpha, lam, order=2)

    def wave(*x):
        return np.cos(0.3 + sum(k * axis for k, axis in zip(waves, x, strict=True)))

    symbol = sum((cells * math.sin(k / cells)) ** 2 for k in waves) ** (alpha / 2)
    assert_close(applied(L, lambda *x: 2 + wave(*x)), symbol * at_nodes(L.grid, wave), 1e-8)


@pytest.mark.ranks(1, 2)
def test_data_that_cannot_be_resolved_get_a_warning_whose_remedy_works():
    L = laplacian(box(2, 8), 0.5)

    def half_plane(x, y):
        return 1.0 * (x + math.sqrt(2) * y > 0) + 0.5 * (x + math.sqrt(2) * y == 0)

    with pytest.warns(UserWarning, match=r"exterior could be summed only.*tolerance=0\.00.*collar"):
        strict = tfl.solve(L, 0, half_plane).gather()
    loose = tfl.solve(L, 0, tfl.Exterior(half_plane, tolerance=1e-2)).gather()
    assert np.abs(strict - loose).max() < 1e-2 and abs(loose[3, 3] - 0.5) < 1e-2


def test_a_wave_is_not_taken_for_its_mean_when_something_lies_behind_it():
    with pytest.warns(UserWarning, match="exterior could be summed only"):
        effect(laplacian(box(1, 16), 0.3), lambda x: np.sin(3 * x) + 0.2 * (x > 1e7))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("dim", "alpha", "lam", "data"),
    [
        (1, 1.5, 2, lambda x: np.exp(2.5 * x)),
        (1, 1.5, 2, lambda x: np.sinh(2.02 * x)),
        (1, 0.5, 2, lambda x: np.exp(0.05 * x**2)),
        (1, 1, 400, lambda x: np.exp(800 * (x - 1))),
        (1, 1, 2, lambda x: 1 + np.exp(3 * x - 100)),
        (1, 1, 0, np.abs),
        (1, 0.1, 0, lambda x: 1 + 1e-2 * np.abs(x) ** 0.11),
        (1, 1.5, 0, lambda x: x**3),
        (1, 1.5, 0, np.exp),
        (2, 1.5, 0, lambda x, y: x * y),
        (2, 1.5, 1, lambda x, y: np.exp(0.8 * (x + y))),
    ],
)
def test_data_whose_integral_diverges_are_refused(dim, alpha, lam, data):
    refused(ValueError, "exterior grows too fast", tfl.solve, laplacian(box(dim, 16), alpha, lam), 0, data)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(("lam", "end"), [(2, 13), (30, 2)])
def test_data_may_be_undefined_where_the_kernel_has_died_out(lam, end):
    L = laplacian(box(1, 32), 1.5, lam)
    table = interpolate.interp1d([-end, end], [plane(-end), plane(end)])
    for data in (table, lambda x: np.where(abs(x) < end, plane(x), np.nan), lambda x: plane(x) / (abs(x) < end)):
        assert_close(tfl.solve(L, 0, data).gather(), at_nodes(L.grid, plane), 1e-8)
    refused(ValueError, "interpolation range", tfl.solve, laplacian(L.grid, 1.5, lam / 10), 0, table)


@pytest.mark.ranks(1, 2)
def test_a_table_may_end_just_past_a_reach_of_a_few_nodes():
    L = laplacian(box(1, 32), 1.3, 40)
    table = tfl.Exterior(interpolate.interp1d([-1.35, 1.35], [plane(-1.35), plane(1.35)]), tolerance=1e-3)
    assert_close(tfl.solve(L, 0, table).gather(), at_nodes(L.grid, plane), 1e-3)


@pytest.mark.ranks(1, 2)
def test_bad_exterior_data():
    grid = box(2, 16)
    L = tfl.TemperedLaplacian(grid, 1, 5)
    refused(ValueError, "exterior contains NaN", tfl.solve, L, 0, lambda x, y: np.sqrt(2 - x))
    refused(ValueError, "exterior contains NaN.*collar", tfl.solve, laplacian(grid, 1), 0, lambda x, y: np.sqrt(50 - x))
    refused(
        ValueError,
        "exterior contains NaN",
        tfl.solve,
        laplacian(grid, 1, 1),
        0,
        lambda x, y: np.where((x == 7.375) & (y == 5.125), np.inf, 1),
    )
    refused(MemoryError, "collar", tfl.solve, tfl.TemperedLaplacian(grid, 1), 0, tfl.Exterior(np.hypot, 1e6))
    refused(ValueError, "collar", tfl.Exterior, np.hypot, -1)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(("cells", "lam", "collar"), [((16,), 0, 0), ((16,), 8, 9.1), ((8, 8), 0, 5.1)])
def test_a_collar_takes_every_node_within_it_and_a_constant_beyond(cells, lam, collar):
    L = laplacian(box(len(cells), cells), 0.7, lam)

    def data(*x):
        return np.sin(40 * x[0] ** 2) + x[-1] * np.exp(0.8 * lam * x[0])

    found = (L @ L.grid.field(3.0, tfl.Exterior(data, collar, beyond=3))).gather()
    margin = 1 + int(collar / L.grid.spacing[0])
    assert_close(found, sum_over_nodes(L, lambda *x: data(*x) - 3, margin), 1e-8)


@pytest.mark.parametrize("side", [np.greater_equal, np.greater])
@pytest.mark.parametrize(("lower", "upper", "cells"), [(-1, 1, 98), (-0.3, 0.9, 100)])
def test_the_chance_of_leaving_to_the_right(lower, upper, cells, side):
    grid = tfl.Grid([(lower, upper)], cells)
    u = tfl.solve(tfl.TemperedLaplacian(grid, 1.5, boundary_correction=True), 0, lambda x: 1.0 * side(x, upper))
    assert np.abs(u.gather() - special.betainc(0.75, 0.75, (grid.axes[0] - lower) / (upper - lower))).max() < 1e-3


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("side", [np.greater_equal, np.greater])
@pytest.mark.parametrize("round_domain", [False, True])
def test_nodes_on_the_boundary_take_the_value_from_outside(round_domain, side):
    def distance(x, y):
        return np.hypot(x - 0.3, y - 0.3) if round_domain else np.maximum(abs(x - 0.3), abs(y - 0.3)) * 5 / 6

    grid = tfl.Grid([(-0.3, 0.9)] * 2, 12, domain=(lambda x, y: distance(x, y) - 0.5) if round_domain else None)
    op = laplacian(grid, 1.5, 2) + tfl.Diffusion(grid)
    u = tfl.solve(op, 0, lambda x, y: np.where(side(distance(x, y), 0.5), plane(x, y), -50))
    assert_close(u.gather(), at_nodes(grid, plane), 1e-8)


def test_the_data_are_sampled_anew_and_the_effect_is_smooth_in_them():
    L, place = laplacian(box(1, 32), 0.6), [0.0]
    exterior, effects = tfl.Exterior(lambda x: np.tanh(x - place[0])), []
    for place[0] in np.linspace(20, 20.2, 7):
        effects.append(effect(L, exterior))
    assert np.abs(np.diff(effects, axis=0)).min() > 1e-5
    assert np.abs(np.diff(effects, 5, axis=0)).max() < 1e-8


def test_the_samples_grow_no_faster_than_the_grid():
    def samples(cells):
        sizes = []
        effect(laplacian(box(2, cells), 0.5), lambda x, y: (sizes.append(x.size * y.size), plane(x, y))[1])
        return sum(sizes)

    assert samples(16) < 1e6 and samples(512) < 1e6 + 7 * 512**2


@pytest.mark.ranks(3)
@pytest.mark.parametrize(("dim", "cells", "domain"), [(1, 3, None), (2, 12, hole), (3, 5, None)])
def test_any_rank_count_gives_the_same_effect_and_probe(dim, cells, domain, comm):
    exterior = tfl.Exterior(lambda *x: np.exp(x[0]) + (x[-1] > 4.1))
    grids = [box(dim, cells, domain=domain, comm=own) for own in (comm, MPI.COMM_SELF)]
    assert_close(*(effect(laplacian(grid, 1.2, 3), exterior) for grid in grids))
    shared, whole = (ExteriorProbe(nodes_of(grid), reach=5).sample(exterior) for grid in grids)
    assert_close(np.sort(np.concatenate(comm.allgather(shared))), np.sort(whole))


def test_a_vectorized_function_of_time():
    L = laplacian(box(1, 8), 1, 20)
    fields = [
        tfl.TimeStepper(tfl.ReactionDiffusion(L, exterior=data), 0.0).advance(0.1)[0].gather()
        for data in (np.vectorize(lambda x, t: 0 if x < 0 else t * x), lambda x, t: t * np.maximum(x, 0))
    ]
    assert fields[1].max() > 1e-4
    assert_close(*fields, 1e-8)
