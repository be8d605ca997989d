"""Fields to Firedrake Functions and back."""

import gc
import weakref

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

import tfl_petsc as tfl
import tfl_petsc.firedrake as tfd
from tfl_petsc.firedrake._mesh import attached_to

# isort: split
import firedrake as fd

BOX = [(-1.0, 1.0), (0.5, 1.6), (2.0, 2.8)]


def multilinear(*x):
    """Different along each axis, and reproduced exactly by the grid's space."""
    return 1 + sum(10**axis * coordinate for axis, coordinate in enumerate(x)) + (x[0] * x[-1] if len(x) > 1 else 0)


def quadratic(x, y):
    return x**2 + 3 * x * y - 2 * y**2


def disk(x, y):
    return x**2 + (y - 1) ** 2 - 0.2


def points_of(space):
    mesh = space.mesh()
    vectors = fd.Function(fd.VectorFunctionSpace(mesh, space.ufl_element())).interpolate(fd.SpatialCoordinate(mesh))
    return vectors.dat.data_ro.reshape(-1, mesh.geometric_dimension).T


def vertices_of(function):
    mesh = function.function_space().mesh()
    return mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension).T


def triangles(x, y, comm=MPI.COMM_WORLD):
    return fd.RectangleMesh(5, 4, x[1], y[1], originX=x[0], originY=y[0], comm=comm)


def assert_round_trip(grid, exterior):
    u = grid.field(np.random.default_rng(1).normal(size=grid.shape), exterior)
    back = tfd.from_function(tfd.to_function(u), grid)
    assert np.array_equal(back.gather(), u.gather())
    assert back.exterior == u.exterior


def assert_values_at_vertices(grid):
    f = tfd.to_function(grid.field(multilinear, exterior=multilinear), name="u")
    assert f.name() == "u"
    assert f.function_space().dim() == np.prod(np.add(grid.shape, 2))
    np.testing.assert_allclose(f.dat.data_ro, multilinear(*vertices_of(f)), rtol=1e-14)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_values_stand_at_their_coordinates_and_come_back_exactly(dim, comm):
    grid = tfl.Grid(BOX[:dim], 8)
    assert_values_at_vertices(grid)
    for exterior in (0.0, 0.1, 1e-30, multilinear):
        assert_round_trip(grid, exterior)
    f = tfd.to_function(grid.field(1.0, exterior=7.0))
    points = np.concatenate(comm.allgather(vertices_of(f)), axis=1)
    # The shorter sides overshoot their bounds.
    lower, upper = np.array([[-1, 0.5, 2], [1, 1.75, 3]])[:, :dim]
    assert np.array_equal(points.min(axis=1), lower) and np.array_equal(points.max(axis=1), upper)
    on_boundary = ((lower == vertices_of(f).T) | (upper == vertices_of(f).T)).any(axis=1)
    assert np.array_equal(f.dat.data_ro, np.where(on_boundary, 7.0, 1.0))


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    "bounds, cells, domain",
    [(BOX[:2], (8, 12), None), (BOX[:2], 12, disk), *((BOX[:dim], (2,) * dim, None) for dim in (1, 2, 3))],
)
def test_unequal_spacings_domains_and_tiny_grids(bounds, cells, domain):
    grid = tfl.Grid(bounds, cells, domain=domain)
    assert_values_at_vertices(grid)
    assert_round_trip(grid, -2.5)
    assert_round_trip(grid, multilinear)


@pytest.mark.ranks(3)
def test_a_users_partition_and_a_sub_communicator(comm):
    da = PETSc.DMDA().create((7, 4), proc_sizes=(3, 1), ownership_ranges=((1, 4, 2), (4,)), stencil_width=1)
    for grid in (tfl.Grid.from_dmda(da, BOX[:2]), tfl.Grid(BOX[:2], 6 + comm.rank // 2, comm.Split(comm.rank // 2))):
        assert_values_at_vertices(grid)
        assert_round_trip(grid, 3.0)


@pytest.mark.ranks(1, 3)
def test_the_condition_covers_the_nodes_outside_a_domain():
    grid = tfl.Grid(BOX[:2], 12, domain=disk)
    f = fd.Function(tfd.function_space(grid)).assign(-1)
    tfd.dirichlet_bc(grid, multilinear).apply(f)
    points = vertices_of(f)
    np.testing.assert_allclose(f.dat.data_ro, np.where(disk(*points) < 0, -1, multilinear(*points)), rtol=1e-14)
    with pytest.raises(ValueError, match="degree 1"):
        fd.FunctionSpace(f.function_space().mesh(), "CG", 2).boundary_nodes("on_boundary")


def test_changed_boundary_values_are_not_taken_for_the_old_exterior():
    grid = tfl.Grid(BOX[:2], 8)
    f = tfd.to_function(grid.field(1.0, exterior=multilinear))
    assert tfd.from_function(f.assign(2 * f), grid).exterior == 0
    assert tfd.from_function(f.assign(4.0), grid).exterior == 4
    assert tfd.from_function(f, grid, exterior=5.0).exterior == 5


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("family, degree", [("CG", 2), ("DG", 0)])
def test_interpolation_to_a_mesh_that_overlaps_the_box(family, degree):
    grid, space = tfl.Grid([(-1, 1), (0, 1)], 8), fd.FunctionSpace(triangles((0.1, 1.7), (-0.3, 0.8)), family, degree)
    x, y = points_of(space)
    in_box = (x <= 1) & (y >= 0)
    u = grid.field(multilinear, exterior=multilinear)
    np.testing.assert_allclose(tfd.to_function(u, space).dat.data_ro, multilinear(x, y), atol=1e-13)
    assert np.array_equal(np.isnan(tfd.to_function(u, space, outside=np.nan).dat.data_ro), ~in_box)
    assert (tfd.to_function(grid.field(1.0, exterior=7.0), space).dat.data_ro[~in_box] == 7).all()
    collared = grid.field(multilinear, tfl.Exterior(multilinear, collar=0.33, beyond=-4))
    expected = np.where(x <= 1.33, multilinear(x, y), -4)
    np.testing.assert_allclose(tfd.to_function(collared, space).dat.data_ro, expected, atol=1e-13)


@pytest.mark.ranks(1, 2, 3)
def test_interpolation_from_a_mesh_that_overlaps_the_box():
    # The nodes at x = 0 are within half a triangle of the mesh, and must still count as outside it.
    grid, mesh = tfl.Grid([(-1, 1), (0, 1)], 8), triangles((0.05, 1.7), (-0.3, 0.75))
    f = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(quadratic(*fd.SpatialCoordinate(mesh)))
    with pytest.raises(ValueError, match="12 of the grid's nodes lie outside"):
        tfd.from_function(f, grid)
    x, y = np.ix_(*grid.axes)
    expected = np.where(x > 0.05, quadratic(x, y), 9.0)
    np.testing.assert_allclose(tfd.from_function(f, grid, outside=9.0).gather(), expected, atol=1e-13)
    assert mesh.tolerance == 0.5
    assert tfd.from_function(f.assign(0.3), grid, outside=0.3).exterior == pytest.approx(0.3, rel=1e-14)
    apart = tfd.from_function(f, tfl.Grid([(5, 6), (5, 6)], 4), outside=2.0)
    assert (apart.gather() == 2).all()


@pytest.mark.ranks(1, 2)
def test_a_restricted_function_keeps_its_boundary_values():
    grid, mesh = tfl.Grid([(-1, 1), (0, 1)], 8), triangles((-1, 1), (0, 1))
    space = fd.RestrictedFunctionSpace(fd.FunctionSpace(mesh, "CG", 2), ["on_boundary"])
    u = grid.field(multilinear, exterior=multilinear)
    np.testing.assert_allclose(tfd.from_function(tfd.to_function(u, space), grid).gather(), u.gather(), atol=1e-13)


@pytest.mark.ranks(1, 3)
def test_a_covering_grid_belongs_to_the_users_space():
    mesh = fd.UnitDiskMesh(2)
    space = fd.FunctionSpace(mesh, "CG", 2)
    grid = tfd.covering_grid(fd.VectorFunctionSpace(mesh, "CG", 1) * space)
    assert tfd.function_space(grid) == space
    x, y = fd.SpatialCoordinate(mesh)
    plane = tfd.from_function(fd.Function(space).interpolate(x + 10 * y), grid)
    # A pixel on the boundary has its mean up to half a spacing from its node.
    error = np.abs((plane - grid.field(lambda x, y: x + 10 * y)).gather())
    assert error[np.hypot(*np.ix_(*grid.axes)) < 0.9].max() < 1e-13 and error.max() < 11 * grid.spacing[0] / 2
    for element, exterior in [(("CG", 2), 3.0), (("DG", 0), 0.0)]:
        constant = tfd.from_function(fd.Function(fd.FunctionSpace(mesh, *element)).assign(3.0), grid)
        assert (constant - 3).norm("max") < 1e-13 and constant.exterior == exterior
    u = grid.field(lambda x, y: multilinear(x, y) + 1, exterior=multilinear)
    f, points = tfd.to_function(u), points_of(space)
    radii, rim = np.hypot(*points), np.isin(np.arange(points.shape[1]), space.boundary_nodes("on_boundary"))
    difference = f.dat.data_ro - multilinear(*points)
    assert np.allclose(difference[rim], 0, atol=1e-13) and np.allclose(difference[radii < 0.9], 1, rtol=1e-13)
    assert tfd.from_function(f, grid).exterior == u.exterior
    g = fd.Function(space)
    tfd.dirichlet_bc(grid, multilinear).apply(g)
    np.testing.assert_allclose(g.dat.data_ro, rim * multilinear(*points), atol=1e-13)


def test_a_condition_from_an_expression_follows_its_constant():
    grid, height = tfl.Grid(BOX[:2], 8), fd.Constant(1.0)
    f, condition = fd.Function(tfd.function_space(grid)), tfd.dirichlet_bc(grid, height)
    height.assign(2.0)
    condition.apply(f)
    assert tfd.from_function(f, grid).exterior == 2


@pytest.mark.ranks(1, 2)
def test_maps_are_reused_until_the_mesh_moves():
    grid, mesh = tfl.Grid([(-1, 1), (0, 1)], 8), triangles((-2, 2), (-1, 2))
    space, u = fd.FunctionSpace(mesh, "CG", 2), grid.field(multilinear, exterior=multilinear)
    coordinates = mesh.coordinates.dat.data

    def maps_after_both_ways():
        f = tfd.to_function(u, space)
        np.testing.assert_allclose(f.dat.data_ro, multilinear(*points_of(space)), atol=1e-13)
        np.testing.assert_allclose(tfd.from_function(f, grid).gather(), u.gather(), atol=1e-13)
        return list(attached_to(grid).maps[mesh][1].values())

    first = maps_after_both_ways()
    assert len(first) == 2 and maps_after_both_ways() == first
    coordinates *= 1.2
    assert not set(maps_after_both_ways()) & set(first)


@pytest.mark.ranks(1, 2)
def test_a_grids_mesh_that_was_moved_is_no_longer_its_own():
    grid = tfl.Grid(BOX[:2], 8)
    space = tfd.function_space(grid)
    assert tfd.function_space(grid) is space
    space.mesh().coordinates.dat.data[:] *= 2
    assert_values_at_vertices(grid)
    assert tfd.function_space(grid).mesh() is not space.mesh()


@pytest.mark.ranks(1, 2)
def test_nothing_is_kept_alive():
    grid, mesh = tfl.Grid([(-1, 1), (0, 1)], 8), triangles((-2, 2), (-1, 2))
    tfd.from_function(tfd.to_function(grid.field(1.0), fd.FunctionSpace(mesh, "CG", 2)), grid)
    users, own = weakref.ref(mesh), weakref.ref(tfd.function_space(grid).mesh())
    del mesh
    gc.collect()
    assert users() is None and own() is not None
    del grid
    gc.collect()
    assert own() is None


@pytest.mark.ranks(1, 3)
def test_bad_arguments_raise_on_every_rank(comm):
    grid = tfl.Grid(BOX[:2], 8)
    u, mesh = grid.field(1.0), triangles((-2, 2), (-1, 2))
    scalars = fd.FunctionSpace(mesh, "CG", 2)
    wrong = [
        (fd.FunctionSpace(fd.UnitIntervalMesh(6), "CG", 1), "dimension 1"),
        (fd.VectorFunctionSpace(mesh, "CG", 1), "must be scalar"),
        (scalars * scalars, "must be scalar"),
    ]
    if comm.size > 1:
        wrong.append((fd.FunctionSpace(triangles((-2, 2), (-1, 2), MPI.COMM_SELF), "CG", 1), "another communicator"))
    for space, message in wrong:
        with pytest.raises(ValueError, match=message):
            tfd.to_function(u, space)
        with pytest.raises(ValueError, match=message):
            tfd.from_function(fd.Function(space), grid)
    with pytest.raises(ValueError, match="values at points"):
        tfd.to_function(u, fd.FunctionSpace(mesh, "DG", 0, variant="integral(2)"))
    with pytest.raises(TypeError, match="Function"):
        tfd.from_function(u, grid)
    with pytest.raises(TypeError, match="function space"):
        tfd.to_function(u, mesh)
    f = tfd.to_function(u)
    f.dat.data[:] = np.nan if comm.rank == comm.size // 2 else 1.0
    with pytest.raises(ValueError, match="NaN"):
        tfd.from_function(f, grid)
