"""Users' functions of the coordinates, however they are written."""

import math
from fractions import Fraction

import numpy as np
import pytest
from reference import assert_close, box, grid_of_shape, refused

import tfl_petsc as tfl


def with_a_mask(x, y):
    result = np.zeros_like(x)
    result[x > y] = 1
    return result


def in_place(x, y):
    x += y
    return x


def ramp(x, y):
    return 0 if x + y < 0.6 else x + y


# Each beside the same function of arrays.
HABITS = {
    "math": (lambda x, y: math.sin(x), lambda x, y: np.sin(x)),
    "math on one axis": (lambda x, y: math.sin(x) * y, lambda x, y: np.sin(x) * y),
    "if": (ramp, lambda x, y: (x + y >= 0.6) * (x + y)),
    "max": (max, np.maximum),
    "and": (lambda x, y: 0.2 < x < 0.6 and y < 0.3, lambda x, y: (x > 0.2) & (x < 0.6) & (y < 0.3)),
    "vectorize": (np.vectorize(ramp), lambda x, y: (x + y >= 0.6) * (x + y)),
    "frompyfunc": (np.frompyfunc(math.hypot, 2, 1), np.hypot),
    "norm": (lambda x, y: np.linalg.norm([x, y]), np.hypot),
    "norm of one axis": (lambda x, y: 1.0 if np.linalg.norm([x]) < 0.3 else 0.0, lambda x, y: x < 0.3),
    "meshgrid": (with_a_mask, np.greater),
    "stack": (lambda x, y: np.linalg.norm(np.stack([x, y]), axis=0), np.hypot),
    "in place": (in_place, np.add),
    "fractions": (lambda x, y: Fraction(x) / 3, lambda x, y: x / 3),
}


@pytest.mark.ranks(1, 3)
def test_every_habit_gives_the_same_field():
    for shape in ((5, 5), (6, 3), (1, 3), (2, 1)):
        grid = grid_of_shape(shape)
        for name, (function, right) in HABITS.items():
            assert abs(grid.field(function).gather() - grid.field(right).gather()).max() < 1e-15, (name, shape)


@pytest.mark.ranks(1, 2)
def test_plain_numbers_serve_wherever_a_function_is_taken():
    def solution(m, larger):
        grid = box(2, 10, domain=lambda x, y: m.hypot(x, y) - 0.83)
        op = tfl.TemperedLaplacian(grid, 1.5, 9.0, boundary_correction=True)
        op += tfl.Diffusion(grid, lambda x, y: m.exp(x)) + tfl.Reaction(grid, lambda x, y: larger(x, 0))
        op += tfl.Advection(grid, lambda x, y: (m.sin(y), m.cos(x)), upwind=True)
        # The source is undefined outside the domain, and the exterior data inside it.
        source = lambda x, y: m.sqrt(0.7 - x * x - y * y)  # noqa: E731
        return tfl.solve(op, source, tfl.Exterior(lambda x, y: m.log(x * x + y * y - 0.1), collar=0.5)).gather()

    assert_close(solution(math, max), solution(np, np.maximum), 1e-9)


@pytest.mark.ranks(1, 3)
def test_errors_in_a_function_surface():
    field = box(2, 7).field

    def refusing(x, y):
        if y > 0.5:
            raise ValueError("too high")
        return 1

    refused(NameError, "missing", field, lambda x, y: math.sin(x) + missing)  # noqa: F821
    refused(ValueError, "too high(.|\n)*at the point(.|\n)*in value", field, refusing)
    refused(ValueError, "at the point", field, lambda x, y: math.sqrt(x))
    refused(TypeError, "positional argument", field, lambda x: x)
    refused(ValueError, "broadcast", field, lambda x, y: x + y + np.ones(17))
    refused(TypeError, "real numbers, got None", field, lambda x, y: 1 if x < 0 else None)
    refused(TypeError, "real numbers", field, lambda x, y: complex(x))


@pytest.mark.ranks(1, 3)
def test_a_result_that_does_not_follow_its_coordinates():
    grid, draw = box(2, 16), np.random.default_rng(0).random
    for function in (lambda x, y: np.sin(x.ravel()), lambda x, y: [math.sin(a) for a in x.flat]):
        with pytest.warns(UserWarning, match="flat array"):
            assert_close(grid.field(function).gather(), grid.field(lambda x, y: np.sin(x)).gather())
    for function in (
        lambda x, y: draw(x.shape),
        lambda x, y: x * y + 1 + 0.01 * draw(y.shape),
        lambda x, y: x + y + draw(),
        lambda x, y: x - x.mean(),
        lambda x, y: np.cumsum(x + y, axis=0),
    ):
        with pytest.warns(UserWarning, match="does not follow") as caught:
            grid.field(function)
        assert caught[0].filename == __file__


@pytest.mark.ranks(1, 3)
def test_noise_at_every_node_and_tables_pass(comm):
    grid, draw = box(2, 16), np.random.default_rng(comm.rank).random
    for function in (lambda x, y: draw(np.broadcast(x, y).shape), lambda x, y: draw()):
        assert len(np.unique(grid.field(function).gather())) == 15 * 15
    assert 0 < grid.field(lambda x, y: draw(np.broadcast(x, y).shape) < 0.5).mean() < 1
    assert len(np.unique(box(1, 16).field(lambda x: draw(x.shape)).gather())) == 15
    table = np.arange(225.0).reshape(15, 15)
    assert (grid.field(lambda x, y: table[grid.owned]).gather() == table).all()


def test_a_function_of_plain_numbers_that_does_not_raise_on_a_list_of_points():
    u = box(2, 4).field(0.0, lambda x, y: x / np.linalg.norm([x, y]))
    for _ in range(2):
        assert_close(u.at([3, -5, 0, 8, 2, 4], [4, 12, 2, 6, 0, 3]), np.array([0.6, -5 / 13, 0, 0.8, 1, 0.8]))


def test_a_function_of_arrays_costs_one_small_call_more():
    for result in (np.add, lambda x, y: 2.0):
        sizes = []
        box(2, 200).field(lambda x, y: sizes.append(x.size * y.size) or result(x, y))  # noqa: B023
        assert len(sizes) == 2 and sizes[0] == 199**2 and sizes[1] <= 16
