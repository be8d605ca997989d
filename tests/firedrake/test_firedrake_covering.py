"""The grid over a user's mesh, and the transfer to it."""

import re

import numpy as np
import pytest
from user_meshes import MESHES, moved, nodal, space_on

import tfl_petsc as tfl
import tfl_petsc.firedrake as tfd
from tfl_petsc.firedrake._covering import covering_of
from tfl_petsc.firedrake._transfer import sample_shifts
from tfl_petsc.firedrake._weak import WeakOperator

# isort: split
import firedrake as fd


def pixel_means(grid, u):
    means, V = grid.field(0.0), u.function_space()
    with u.dat.vec_ro as vec:
        covering_of(grid, V.mesh()).transfer(V).to_grid(vec, means.vec)
    return means.gather()


def mean_of_samples(grid, function):
    shifts = sample_shifts(grid.dim) * grid.spacing
    return np.mean([function(*np.meshgrid(*map(np.add, grid.axes, shift), indexing="ij")) for shift in shifts], axis=0)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    "name, degree, power",
    [
        ("intervals", 3, 3),
        ("two triangles", 2, 2),
        ("disc", 3, 3),
        ("curved disc", 2, 1),
        ("quadrilaterals", 3, 3),
        ("tetrahedra", 3, 3),
        ("hexahedra", 3, 3),
        ("extruded", 2, 2),
        ("prisms", 1, 1),
    ],
)
def test_the_transfer_is_exact_on_the_spaces_polynomials(name, degree, power):
    def polynomial(*x):
        return (0.5 + sum(slope * axis for slope, axis in zip((1, -2, 0.7), x, strict=False))) ** power

    V = space_on(name, degree)
    grid = tfd.covering_grid(V)
    shares = pixel_means(grid, nodal(V, lambda *x: 1.0))
    count = len(sample_shifts(grid.dim))
    assert np.abs(shares * count - np.rint(shares * count)).max() < 1e-10 and shares.max() < 1 + 1e-10
    whole = shares > 1 - 1e-10
    assert np.abs(pixel_means(grid, nodal(V, polynomial)) - mean_of_samples(grid, polynomial))[whole].max() < 1e-10
    # A sample that was missed would leave a partial pixel among whole ones.
    around = np.pad(shares, 1) > 0
    for axis in range(grid.dim):
        around = around & np.roll(around, 1, axis) & np.roll(around, -1, axis)
    assert whole[around[(slice(1, -1),) * grid.dim]].all() and whole.mean() > 0.3


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("unit, origin", [(1.0, 0.0), (1e-7, 0.0), (30.0, 5e6)])
def test_samples_on_vertices_and_edges_count_once(unit, origin):
    def tent(x, y):
        x, y = ((axis - origin) / unit for axis in (x, y))
        hole = np.maximum(abs(x - 1.5), abs(y - 1.5)) < 0.5 - 1e-6
        return (1 + abs(x - 1) + 2 * abs(x - y)) * ~hole * (np.maximum(abs(x - 1.5), abs(y - 1.5)) < 1.5 + 1e-6)

    V = fd.FunctionSpace(moved(MESHES["frame"](fd.COMM_WORLD), lambda x: origin + unit * x), "CG", 1)
    grid = tfl.Grid([(origin - unit, origin + 4 * unit)] * 2, 20)
    assert np.abs(pixel_means(grid, nodal(V, tent)) - mean_of_samples(grid, tent)).max() < 1e-8


@pytest.mark.ranks(1, 3)
def test_the_grids_domain_is_the_mesh_and_its_spacing_follows_the_degree():
    linear = space_on("frame", 1)
    grid = tfd.covering_grid(linear)
    assert grid.shape == (6, 6) and grid.spacing == (0.5, 0.5)
    assert grid.field(1.0).gather().sum() == 32 and not grid.field(1.0).gather()[2:4, 2:4].any()
    mesh = linear.mesh()
    mixed = fd.FunctionSpace(mesh, "RT", 3) * fd.VectorFunctionSpace(mesh, "CG", 2) * linear
    for V in (
        mixed,
        mixed.sub(1),
        mixed.sub(1).sub(0),
        fd.RestrictedFunctionSpace(mixed[1].collapse(), ["on_boundary"]),
    ):
        assert tfd.covering_grid(V).shape == (12, 12)
    assert tfd.covering_grid(mixed.sub(2)).shape == (6, 6)
    assert tfd.covering_grid(linear, spacing=0.4).shape == (8, 8)


@pytest.mark.ranks(1, 2)
def test_a_graded_mesh_warns_with_a_remedy_that_works():
    V = fd.FunctionSpace(moved(fd.UnitIntervalMesh(20), lambda x: x**2), "CG", 1)
    with pytest.warns(UserWarning, match=r"2 of the mesh's 20 cells are finer.*GiB.*times as long") as caught:
        tfd.covering_grid(V)
    spacing, nodes = map(float, re.search(r"spacing=(\S+)\).* with (\S+) nodes", str(caught[0].message)).groups())
    remedy = tfd.covering_grid(V, spacing=spacing)
    assert remedy.shape == (nodes,)
    WeakOperator(tfl.TemperedLaplacian(tfl.Grid(remedy.bounds, int(nodes) + 1), 1.0), V, None)
    with pytest.warns(UserWarning, match="finer than the grid"):
        WeakOperator(tfl.TemperedLaplacian(tfl.Grid([(0, 1)], 32), 1.0), V, None)


@pytest.mark.ranks(1, 2)
def test_what_no_grid_can_cover_is_refused():
    V = space_on("frame", 1)
    mesh = V.mesh()
    for space, reason in [
        (fd.FunctionSpace(mesh, "DG", 1), "Discontinuous Lagrange"),
        (fd.FunctionSpace(mesh, "RT", 1), "Raviart-Thomas"),
        (fd.FunctionSpace(mesh, "CG", 2, variant="integral"), "values at points"),
        (fd.FunctionSpace(fd.CircleManifoldMesh(6), "CG", 1), "manifold"),
        (fd.FunctionSpace(fd.PeriodicUnitIntervalMesh(6), "CG", 1), "periodic"),
        (fd.FunctionSpace(moved(fd.UnitIntervalMesh(4), lambda x: np.maximum(x, 0.25)), "CG", 1), "no volume"),
    ]:
        with pytest.raises(ValueError, match=reason):
            tfd.covering_grid(space)
    with pytest.raises(TypeError, match="V must be a Firedrake function space"):
        tfd.covering_grid(mesh)
    with pytest.raises(ValueError, match="spacing must be positive"):
        tfd.covering_grid(V, spacing=0)
    for spacing in (1e-6, 1e-300):
        with pytest.raises(MemoryError, match="Pass a larger spacing"):
            tfd.covering_grid(V, spacing=spacing)


@pytest.mark.ranks(1, 2)
def test_a_grid_that_does_not_go_with_the_mesh_is_refused():
    V, box = space_on("frame", 1), [(0, 3), (0, 3)]
    for grid, reason in [
        (tfl.Grid([(0, 3), (0, 2.9)], 12), "does not cover the mesh: its box"),
        (tfl.Grid(box, 12, domain=lambda x, y: x - 2), "does not cover the mesh: its domain"),
        (tfl.Grid([(0, 3)], 12), "1 axes"),
        (tfd.covering_grid(space_on("disc", 1)), "another mesh"),
    ]:
        with pytest.raises(ValueError, match=reason):
            WeakOperator(tfl.TemperedLaplacian(grid, 1.0), V, None)
    with pytest.raises(ValueError, match="elements carry the boundary"):
        WeakOperator(tfl.TemperedLaplacian(tfl.Grid(box, 12), 1.0, boundary_correction=True), V, None)
    op = tfl.TemperedLaplacian(tfd.covering_grid(V), 1.0)
    weak = WeakOperator(op, V, None)
    moved(V.mesh(), lambda x: x + 0.01 * (x == 3).all(axis=1, keepdims=True))
    for use in (lambda: weak.check(weak.load), lambda: WeakOperator(op, V, None)):
        with pytest.raises(ValueError, match="has been moved"):
            use()
