"""Which nodes a box and a domain have: the same in any units, and however the domain is given."""

import numpy as np
import pytest
from reference import assert_close, ball_problem, box, refused

import tfl_petsc as tfl

FRAMES = [(1, 0), (1e-9, 0), (1e9, 0), (0.3, 0.1), (1, 5200000.1), (1e-3, -77.7), (7, 1e9)]


def unknowns(grid):
    return grid.field(1.0).gather() == 1


def framed(scale, offset, cells, level_set=None, sides=(1, 1)):
    """A box about the origin and its domain, scaled and then moved."""
    bounds = [(offset - scale * side, offset + scale * side) for side in sides]
    return tfl.Grid(bounds, cells, domain=level_set and (lambda *x: level_set(*((a - offset) / scale for a in x))))


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("warp", [lambda phi: phi, lambda phi: 1e-30 * phi, lambda phi: 1e30 * phi**3, np.sign])
def test_nodes_on_the_boundary_are_outside(warp):
    i, j = np.ogrid[-19:20, -19:20]
    for frame in FRAMES:
        grid = framed(*frame, 40, lambda x, y: warp(x * x + y * y - 0.25))
        assert (unknowns(grid) == (i * i + j * j < 100)).all()


def test_nodes_on_a_slit_are_outside():
    for frame in FRAMES:
        assert np.flatnonzero(~unknowns(framed(*frame, 20, lambda x: -abs(x - 0.3), sides=[1]))).tolist() == [12]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_nodes_on_the_boundary_of_an_array_are_outside(dtype):
    x, y = np.ix_(*(axis.astype(dtype) for axis in box(2, 100).axes))
    i, j = np.ogrid[-49:50, -49:50]
    assert (unknowns(box(2, 100, domain=x * x + y * y - dtype(0.49))) == (i * i + j * j < 35**2)).all()


@pytest.mark.parametrize("frame", FRAMES)
def test_a_box_has_the_same_nodes_anywhere(frame):
    for cells in (40, (40, 28)):
        grid = framed(*frame, cells, sides=(1, 0.7))
        assert grid.shape == (39, 27) and grid.spacing[0] == grid.spacing[1]
    assert framed(*frame, 40, sides=(1, 0.7001)).shape == (39, 28)
    assert tfl.Grid([(0, 2), (frame[1] / 7 - 0.7, frame[1] / 7 + 0.7)], 40).shape == (39, 27)


@pytest.mark.ranks(1, 3)
def test_masks_of_any_type():
    mask = np.zeros((7, 7), bool)
    mask[1:3, 2:6] = True
    for given in (mask.astype(np.uint8), 1.0 * mask, mask * np.uint8(255), -1 * mask, (1 * mask).tolist()):
        grid = box(2, 8, domain=given)
        assert (unknowns(grid) == mask).all()
        refused(ValueError, "level set", tfl.TemperedLaplacian, grid, 1, boundary_correction=True)
    assert unknowns(box(2, 8, domain=np.ones((7, 7)))).all()
    assert unknowns(box(2, 8, domain=lambda x, y: np.where(y > 0.6, 1, 0))).sum() == 7
    assert unknowns(box(1, 3, domain=lambda x: x > 0)).tolist() == [False, True]


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("dim", "cells"), [(1, 64), (2, 48), (3, 16)])
def test_a_level_set_in_an_array_serves_the_correction(dim, cells):
    level_set, f, exact = ball_problem(dim, 1.2, 0.7, (0.07, -0.05, 0.03))
    distances = np.sqrt(1 + level_set(*np.ix_(*box(dim, cells).axes))) - 1
    grids = [box(dim, cells, domain=domain) for domain in (level_set, distances)]
    distances[...] = 1
    errors = [
        (tfl.solve(tfl.TemperedLaplacian(grid, 1.2, boundary_correction=True), f) - grid.field(exact)).norm()
        for grid in grids
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.05)


def test_a_jump_in_an_array_makes_no_false_boundary():
    (x,) = box(1, 32).axes
    grid = box(1, 32, domain=np.where(abs(x) < 0.6, -1, 1e3))
    exact = box(1, 32, domain=lambda x: abs(x) - 0.5626)
    got, expected = (tfl.solve(tfl.TemperedLaplacian(g, 1.8, boundary_correction=True), 1) for g in (grid, exact))
    assert_close(got.gather(), expected.gather(), 0.01)
