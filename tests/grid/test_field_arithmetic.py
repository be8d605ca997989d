"""Fields under NumPy, against the same calls on gathered arrays."""

import copy
import functools
import operator
import pickle
import warnings

import numpy as np
import pytest
from reference import assert_close, box, grid_of_shape, random_array, refused
from scipy import special

import tfl_petsc as tfl
from tfl_petsc._grid.pointwise import applied


def disc(x, y):
    return x * x + y * y - 0.6


def first(x, y):
    return 2 + np.sin(x + 2 * y)


def second(x, y):
    return 1.5 + np.cos(3 * x) * np.cos(y)


EXPRESSIONS = [
    lambda u, v: u * v - 3 / u + v**2 - 2**u + u**v,
    lambda u, v: abs(-u + 2) + (+v) % 0.7 + 5 // u + divmod(u, v)[1],
    lambda u, v: np.maximum(u, v) + np.exp(u) * special.erf(v) + np.float64(2) * np.ldexp(u, 2) + np.modf(v)[0],
    lambda u, v: np.where((u > v) & ~(v <= 1) | (u == 0), u, -1) + u * (v < 2) + (u != v),
    lambda u, v: np.clip(u, None, v) + np.clip(v, 1, np.inf) + np.round(u, 1) + np.sinc(v) + np.isclose(u, v, 0.2),
    lambda u, v: np.interp(u, [1, 2, 3], [0, 5, 1]) + np.zeros_like(u) + np.ones_like(v) * np.full_like(u, 3),
    lambda u, v: np.copy(u) + np.nan_to_num(np.log(v - 1), nan=7) + (u - u) + (v / 4 - 1) * 2,
]


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("domain", [None, disc])
def test_pointwise_operations_carry_the_exterior_data(domain):
    grid = box(2, 8, domain=domain)
    far = random_array(20) + 9, random_array(20, 1)
    for expression in EXPRESSIONS:
        with np.errstate(invalid="ignore"):
            right = lambda *x: expression(first(*x), second(*x))  # noqa: B023, E731
            result = expression(grid.field(first, first), grid.field(second, second))
            assert_close(result.gather(), right(*np.ix_(*grid.axes)))
            assert_close(result.at(*far), right(*far))
            constant = expression(grid.field(first, 2.5), grid.field(second, 1.25)).exterior
            assert constant == pytest.approx(expression(np.float64(2.5), np.float64(1.25)))


def test_an_operator_sees_the_exterior_data_of_a_product():
    grid = box(2, 8, domain=disc)
    L = tfl.TemperedLaplacian(grid, 1.2, 1.0)
    u, v = (grid.field(f, tfl.Exterior(f, collar=1.0, beyond=2.0)) for f in (first, second))
    product = lambda *x: first(*x) * second(*x)  # noqa: E731
    assert_close((L @ (u * v)).gather(), (L @ grid.field(product, tfl.Exterior(product, 1.0, beyond=4.0))).gather())
    assert (u * v).at(5, 0) == 4
    other = grid.field(first, tfl.Exterior(first, collar=2.0))
    refused(ValueError, "different collars", operator.add, u, other)
    assert np.allclose(u, other)


@pytest.mark.ranks(1, 3)
def test_arrays_and_other_operands():
    grid = box(2, 8, domain=disc)
    u, values = grid.field(first, 2.0), random_array(grid.shape)
    for combine in (operator.add, operator.mul, np.minimum):
        result, right = combine(values, u), combine(grid.field(values), u)
        assert (result.gather() == right.gather()).all() and result.exterior == right.exterior
    assert_close((u * grid.axes[0][:, None]).gather(), (u * grid.field(lambda x, y: x)).gather())
    refused(ValueError, r"shape \(3, 3\)", operator.add, u, np.ones((3, 3)))
    refused(ValueError, "the divisor", operator.truediv, u, 0)
    refused(ValueError, "the factor", operator.mul, u, np.nan)
    refused(TypeError, "real numbers", np.multiply, u, 1j)
    refused(TypeError, "bitwise_and", operator.and_, u, u)
    refused(TypeError, "pickled", pickle.dumps, u)
    assert u.__mul__(tfl.Diffusion(grid)) is NotImplemented


@pytest.mark.ranks(1, 2)
def test_writing_and_copying():
    grid = box(2, 8)
    u = earlier = grid.field(1.0, 1.0)
    u += 1
    u *= u
    assert (earlier.min(), earlier.max(), u.min(), u.exterior) == (1, 1, 4, 4)
    view, x = u.local, grid.field(lambda x, y: x)
    assert np.sqrt(u, out=u) is u and (view == 2).all() and u.exterior == 2
    np.divide(u, x, out=u, where=x != 0)
    assert_close(u.gather()[:, 0], 2 / np.where(grid.axes[0] == 0, 1, grid.axes[0]))
    np.copyto(u, 5)
    np.clip(u, 0, 3, out=u)
    total = np.ones(grid.shape)
    total += u
    assert (total == 4).all() and u.exterior == 3
    for duplicate in (copy.copy, copy.deepcopy, np.copy, lambda u: copy.deepcopy({"u": u, "grid": grid})["u"]):
        other = duplicate(u)
        other.local[...] = 7
        assert (u.max(), other.exterior) == (3, 3) and other.grid is grid
    for write in (lambda: np.put(u, 0, 1), lambda: np.putmask(u, x > 0, 1), lambda: np.fill_diagonal(u, 1)):
        refused(ValueError, "read-only", write)
    refused(TypeError, "local", np.add.at, u, 0, 1)
    refused(TypeError, "out=", np.cumsum, u, 0, out=u)


@pytest.mark.ranks(1, 2)
def test_comparisons_are_pointwise_and_containers_go_by_identity(comm):
    grid = box(1, 8)
    u, same, foreign = grid.field(lambda x: x), grid.field(lambda x: x), box(1, 5).field(0.0)
    assert np.all(u == same) and not np.any(u != same) and (u > 0).sum() == 3 and (u == 0).sum() == 1
    assert grid.axes[0][u > 0.3].tolist() == [0.5, 0.75]
    assert grid.field(u > 0).vec.sum() == (u > 0).vec.sum() == 3
    refused(ValueError, "any", bool, u > 0)
    if comm.rank == 0:
        assert [None, 0, "u", (1, 2), foreign, same, u].index(u) == 6 and {u: 1, same: 2}[same] == 2
        assert u and u == u and u != same and not u == 0  # noqa: SIM201


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    "formula",
    [
        lambda a, b: a + b,
        lambda a, b: 1.0 * a + b,
        lambda a, b: np.add(a, b, dtype=float),
        lambda a, b: ~(a * b) ^ np.maximum(a, b) ^ np.minimum(a, True),
        lambda a, b: ~np.where(a, b, False),
        lambda a, b: np.where(a, b, 2.0),
        lambda a, b: (np.zeros_like(a) | b) & np.ones_like(a) & np.copy(a),
        lambda a, b: np.sum(a, axis=0, dtype=int),
        lambda a, b: np.sum(a, axis=()),
    ],
)
def test_comparisons_combine_as_booleans_do(formula):
    values = random_array((5, 4))
    u, low, high = grid_of_shape(values.shape).field(values), *np.quantile(values, [0.3, 0.6])
    np.testing.assert_array_equal(
        np.asarray(formula(u > low, u < high)), formula(values > low, values < high), strict=True
    )


REDUCTIONS = "sum prod mean std var min max ptp any all count_nonzero argmin argmax nansum nanmean nanmax nanargmin"


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("shape", [(2,), (5, 4), (3, 4, 2)])
def test_reductions(shape):
    values = random_array(shape).round(1)
    for spoilt in (False, True):
        values.flat[-1] = np.nan if spoilt else values.max()
        u = grid_of_shape(shape).field(0.0)
        u.local[...] = values[u.grid.owned]
        for name in REDUCTIONS.split():
            for options in ({}, {"axis": 0}, {"axis": -1, "keepdims": True}):
                result, right = getattr(np, name)(u, **options), getattr(np, name)(values, **options)
                assert np.shape(result) == np.shape(right) and np.allclose(result, right, 1e-14, 1e-14, True), name


@pytest.mark.ranks(1, 3)
def test_nodes_outside_the_domain_do_not_count():
    grid = box(2, 8, domain=disc)
    u = grid.field(first, 100.0)
    whole, inside = np.asarray(u), disc(*np.ix_(*grid.axes)) < 0
    assert (whole[~inside] == 100).all() and (u.shape, u.ndim, u.size) == (whole.shape, whole.ndim, whole.size)
    for function in (np.sum, np.mean, np.max, np.std, np.median, np.average, np.linalg.norm):
        assert function(u) == pytest.approx(function(whole[inside]))
    assert u.sum() / 16 == pytest.approx(u.integral()) and u.var(ddof=1) == pytest.approx(whole[inside].var(ddof=1))
    assert whole.flat[u.argmax()] == u.max() and (u < 4).all() and np.allclose(u, np.where(inside, whole, np.nan))
    assert np.average(u, weights=u) == pytest.approx(np.sum(u * u) / np.sum(u))
    assert u.mean(where=u > 2) == pytest.approx(whole[inside & (whole > 2)].mean())
    assert_close(u.sum(axis=1), (whole * inside).sum(axis=1))
    assert np.isnan(box(2, 8, domain=lambda x, y: x).field(1.0).max(axis=1)).tolist() == [False] * 3 + [True] * 4
    refused(TypeError, "axis", np.median, u, axis=0)


def same(result, right):
    if isinstance(right, tuple | list):
        return len(result) == len(right) and all(map(same, result, right))
    if not isinstance(right, np.ndarray | np.generic | float | int) or np.asarray(right).dtype.kind not in "biufc":
        return isinstance(result, type(right)) or isinstance(right, np.ndarray)
    return np.shape(result) == np.shape(right) and np.allclose(np.asarray(result), right, 1e-12, 1e-12, True)


# These read or write files, print, set NumPy's state, leave their result unset, or ask what kind of object they have.
NOT_ABOUT_VALUES = (
    "save load from genfromtxt memmap set get show info test lookfor source who disp printoptions errstate deprecate "
    "empty ndarray iterable add_ recfrom safe_eval byte_bounds nested_iters require bmat maximum_sctype obj2sctype"
)


@pytest.mark.parametrize("shape", [(3,), (3, 3)])
def test_no_public_function_of_numpy_returns_nonsense(shape):
    """Each gives what it gives on the gathered arrays, or raises."""
    grid, answered = grid_of_shape(shape), 0
    arrays = [1 + random_array(shape, seed) ** 2 for seed in range(3)]
    for module in (np, np.linalg, np.fft, np.emath):
        for name, function in sorted(vars(module).items()):
            if (
                name.startswith(("_", *NOT_ABOUT_VALUES.split()))
                or not callable(function)
                or isinstance(function, type)
            ):
                continue
            for pattern in ("u", "uu", "uuu", "u1", "1u", "au", "ua", "u12", "L"):

                def call(make, function=function, pattern=pattern):
                    made = {"u": make, "a": np.copy, "1": lambda _: 1, "2": lambda _: 2, "L": lambda a: [make(a)] * 2}
                    arguments = [made[kind](array) for kind, array in zip(pattern, arrays, strict=False)]
                    return function(*arguments), arguments

                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    try:
                        right, result = call(np.copy), call(grid.field)
                    except Exception as error:
                        assert not isinstance(error, RecursionError), (name, pattern)
                        continue
                answered += 1
                assert same(result, right), (name, pattern)
    assert answered > 800


LOOPS = {
    "linear": lambda u, v: (0.999 * u + 0.001 * v, v),
    "projected": lambda u, v: (np.maximum(u, v), v),
    "logistic": lambda u, v: (0.99 * u + 0.01 * u * (2 - u), v),
    "coupled": lambda u, v: (u - 1e-3 * u * v, v + 1e-3 * np.sin(u) * v),
}


@pytest.mark.parametrize("name", LOOPS)
def test_a_long_loop_costs_the_same_at_each_step(name):
    grid, step, x, calls = box(1, 4), LOOPS[name], np.array([1.5, 3.0]), []

    def counted(values):
        calls.append(1)
        return values

    start = lambda x: 2 + np.sin(x), np.cos
    fields, right = [grid.field(f, f) for f in start], [f(x) for f in start]
    if name in ("linear", "projected"):
        fields = functools.reduce(lambda state, _: step(*state), range(1100), fields)
        right = functools.reduce(lambda state, _: step(*state), range(1100), right)
        assert fields[0].exterior.function.depth == 1
    else:
        for _ in range(400):
            fields, right = step(*fields), step(*right)
            fields[0].exterior = applied(counted, [fields[0].exterior])
            calls.clear()
            (2 * fields[0]).exterior.function(x)
        assert len(calls) <= 2
    assert_close(fields[0].at(x), right[0])
    assert_close(copy.deepcopy(fields[1]).at(x), right[1])


def test_a_long_formula_follows_a_function_that_changes():
    level = [1.0]
    u = box(1, 4).field(0.0, lambda x: level[0] * x)
    for _ in range(1200):
        u = np.sin(u)
    for level[0] in (1.0, -1.0):
        assert u.at(2.0) == pytest.approx(functools.reduce(lambda v, _: np.sin(v), range(1200), 2 * level[0]))
