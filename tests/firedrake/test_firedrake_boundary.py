"""What "on_boundary" means on the grid's own mesh: restricted or not, built or read from a file."""

import launch
import numpy as np
import pytest

import tfl_petsc as tfl
import tfl_petsc.firedrake as tfd
from tfl_petsc.firedrake._patch import patch

# isort: split
import firedrake as fd
from firedrake import dx, grad, inner

CELLS = {1: 12, 2: 8, 3: 6}


def shell(*x):
    """Negative in a ball with a hole, and on no node zero. Columns of nodes go in and out of it twice."""
    return np.abs(np.sqrt(sum((coordinate - 0.5) ** 2 for coordinate in x)) - 0.29) - 0.18


def unit_grid(dim, domain=None, comm=None):
    return tfl.Grid([(0, 1)] * dim, CELLS[dim], comm, domain)


def points_of(space):
    mesh = space.mesh()
    degree = np.max(space.ufl_element().degree())
    x = mesh.coordinates
    x = x if degree == 1 else fd.Function(fd.VectorFunctionSpace(mesh, "CG", int(degree))).interpolate(x)
    return x.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension).T


def fixed_in(space, domain):
    points = points_of(space)
    return (np.abs(points - 0.5) > 0.499).any(axis=0) | (domain is not None and domain(*points) > 0)


def assert_whole_boundary(space, domain=None):
    fixed = fixed_in(space, domain)
    assert np.array_equal(fd.DirichletBC(space, fd.zero(space.value_shape), "on_boundary").nodes, np.flatnonzero(fixed))
    restricted = fd.Function(fd.RestrictedFunctionSpace(space, ["on_boundary"]))
    with restricted.dat.vec_wo as unknowns:
        unknowns.set(1.0)
    values = fd.Function(space).assign(restricted).dat.data_ro_with_halos
    assert (~fixed == values.T).all()


def through_a_file(function, folder, comm):
    with fd.CheckpointFile(str(folder / "u.h5"), "w") as file:
        file.save_function(function, name="u")
    with fd.CheckpointFile(str(folder / "u.h5"), "r", comm=comm) as file:
        return file.load_function(file.load_mesh(), "u")


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("domain", [None, shell])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_every_space_has_the_whole_boundary_before_and_after_a_file(dim, domain, folder, comm):
    built = tfd.function_space(unit_grid(dim, domain))
    # On several ranks the mesh comes back as it was cut, and then cut anew for two ranks and for one.
    readers = [comm] if comm.size == 1 else [comm, comm.Split(comm.rank // 2)]
    for space in (built, *(through_a_file(fd.Function(built), folder, c).function_space() for c in readers)):
        comm.barrier()
        assert_whole_boundary(space, domain)
        assert_whole_boundary(fd.VectorFunctionSpace(space.mesh(), "CG", 1, dim=2), domain)
        if domain is None:
            assert_whole_boundary(fd.FunctionSpace(space.mesh(), "CG", 2))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("dim, domain", [(1, shell), (2, None), (2, shell)])
def test_a_restricted_mixed_solve_is_the_plain_one(dim, domain):
    V = tfd.function_space(unit_grid(dim, domain))
    W = V * fd.VectorFunctionSpace(V.mesh(), "CG", 1, dim=2)
    trial, test = fd.TrialFunction(W), fd.TestFunction(W)
    conditions = [fd.DirichletBC(W.sub(0), 3.0, "on_boundary"), fd.DirichletBC(W.sub(1), (1.0, 2.0), "on_boundary")]
    plain, restricted = fd.Function(W), fd.Function(W)
    equation = inner(grad(trial), grad(test)) * dx == (test[0] + test[2]) * dx
    fd.solve(equation, plain, conditions)
    fd.solve(equation, restricted, conditions, restrict=True)
    for first, second in zip(plain.dat.data_ro, restricted.dat.data_ro, strict=True):
        np.testing.assert_allclose(second, first, rtol=1e-11)
    values = restricted.dat.data_ro[0]
    assert np.array_equal(values == 3, fixed_in(V, domain)[: len(values)])


@pytest.mark.ranks(1, 2)
def test_the_lowest_eigenvalue_of_the_square():
    V = tfd.function_space(unit_grid(2))
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    problem = fd.LinearEigenproblem(inner(grad(u), grad(v)) * dx, bcs=[fd.DirichletBC(V, 0.0, "on_boundary")])
    solver = fd.LinearEigensolver(problem, 1, solver_parameters={"eps_gen_hermitian": None, "eps_smallest_real": None})
    solver.solve()
    h = 1 / CELLS[2]
    assert solver.eigenvalue(0) == pytest.approx(12 / h**2 * (1 - np.cos(np.pi * h)) / (2 + np.cos(np.pi * h)))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("element", [("CG", 2), ("RTCF", 1), ("RTCE", 1), ("DQ", 1), ("CG", 1, "R", 0)])
def test_a_domain_refuses_spaces_that_are_not_on_its_vertices(element):
    mesh = tfd.function_space(unit_grid(2, shell)).mesh()
    space = fd.FunctionSpace(mesh, *element[:2], **dict(zip(("vfamily", "vdegree"), element[2:], strict=False)))
    with pytest.raises(ValueError, match="degree 1"):
        space.boundary_nodes("on_boundary")
    with pytest.raises(ValueError, match="degree 1"):
        fd.RestrictedFunctionSpace(space, ["on_boundary"])


def test_an_edge_space_has_every_edge_of_the_box():
    space = fd.FunctionSpace(tfd.function_space(unit_grid(2)).mesh(), "RTCF", 1)
    assert len(space.boundary_nodes("on_boundary")) == 4 * CELLS[2]
    assert fd.RestrictedFunctionSpace(space, ["on_boundary"]).dim() == space.dim() - 4 * CELLS[2]


def test_other_extruded_meshes_keep_firedrakes_meaning():
    for base in (fd.UnitIntervalMesh(CELLS[1]), tfd.function_space(unit_grid(1, shell)).mesh()):
        space = fd.FunctionSpace(fd.ExtrudedMesh(base, 4), "CG", 1)
        assert len(fd.DirichletBC(space, 0, "on_boundary").nodes) == 10
        assert fd.RestrictedFunctionSpace(space, ["on_boundary"]).dim() == space.dim() - 10


def test_firedrake_is_wrapped_only_once_a_grids_mesh_is_used(folder, comm):
    through_a_file(tfd.to_function(tfl.Grid([(0, 1), (0, 1)], 4).field(1.0)), folder, comm)
    program = f"""
import firedrake as fd
from firedrake.functionspacedata import FunctionSpaceData
from firedrake.mesh import AbstractMeshTopology

def state():
    return [dict(vars(owner)) for owner in (FunctionSpaceData, AbstractMeshTopology, fd.CheckpointFile)]

before = state()
import tfl_petsc as tfl, tfl_petsc.firedrake as tfd
grid = tfl.Grid([(0, 1), (0, 1)], 4)
tfd.to_function(grid.field(1.0), fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1))
with fd.CheckpointFile({str(folder / "u.h5")!r}, "r") as file:
    loaded = file.load_function(file.load_mesh(), "u")
assert state() == before
tfd.from_function(loaded, grid)
after = state()
assert after != before and len(loaded.function_space().boundary_nodes("on_boundary")) == 16
tfd.function_space(grid)
assert state() == after
"""
    launch.run("-c", program, cwd=launch.ROOT)


def test_a_function_that_is_not_as_expected_is_refused_and_left_alone():
    class Owner:
        def method(self, x):
            return x

    def doubled(original, owner, x):
        return 2 * original(owner, x)

    with pytest.raises(RuntimeError, match=r"there is no Owner\.other.*tested with Firedrake"):
        patch(Owner, "other", ("self", "x"), doubled)
    with pytest.raises(RuntimeError, match=r"takes \(self, x\) and not \(self, y\)"):
        patch(Owner, "method", ("self", "y"), doubled)
    assert Owner().method(3) == 3
    for _ in range(2):
        patch(Owner, "method", ("self", "x"), doubled)
    assert Owner().method(3) == 6
