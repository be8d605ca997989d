"""Plain petsc4py programs that take nothing from this package but a matrix and a preconditioner."""

import contextlib
import gc
import os
from pathlib import Path

import numpy as np
import pytest
from petsc4py import PETSc
from reference import assert_close, box, dense_of, dense_toeplitz, grid_of_shape, random_array, refused
from scipy import linalg, optimize
from scipy.sparse import linalg as sparse_linalg

import tfl_petsc as tfl

SINE = {"pc_type": "python", "pc_python_type": "tfl_petsc.SinePC"}


@contextlib.contextmanager
def options(prefix="", **values):
    database = PETSc.Options(prefix)
    for name, value in values.items():
        database[name] = value
    try:
        yield
    finally:
        for name in values:
            del database[name]


@pytest.fixture
def L():
    return tfl.TemperedLaplacian(grid_of_shape((9, 7)), 1.4, 0.6)


def flat(grid, vec):
    return grid.field(vec).gather().ravel()


def ksp_solution(mat, rhs, pmat=None, prefix="", **settings):
    ksp, x = PETSc.KSP().create(), rhs.duplicate()
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(mat, pmat)
    with options(prefix, ksp_rtol=1e-12, **settings):
        ksp.setFromOptions()
        ksp.solve(rhs, x)
    assert ksp.getConvergedReason() > 0
    return x, ksp


@pytest.mark.ranks(1, 2, 4)
@pytest.mark.parametrize("shape", [(11,), (9, 7), (6, 7, 5)])
def test_a_users_dmda_in_any_partition(shape, comm):
    dim = len(shape)
    partitions = {tuple(comm.size if other == axis else 1 for other in range(dim)) for axis in range(dim)}
    if comm.size == 4 and dim > 1:
        partitions |= {(2, 2, 1)[:dim], (2, 1, 2) if dim == 3 else (2, 2)}
    for parts in sorted(partitions):
        ranges = [[1] * (count - 1) + [n - count + 1] for n, count in zip(shape, parts, strict=True)]
        da = PETSc.DMDA().create(sizes=shape, proc_sizes=parts, ownership_ranges=ranges, stencil_width=1)
        grid = tfl.Grid.from_dmda(da, [(0, (n + 1) / 8) for n in shape])
        L, values, rhs = tfl.TemperedLaplacian(grid, 1.4, 0.6), random_array(shape), da.createGlobalVec()
        own = tuple(slice(*pair) for pair in da.getRanges())
        da.getVecArray(rhs)[...] = values[own]
        x, ksp = ksp_solution((L + tfl.Reaction(grid, 2)).mat(), rhs, ksp_type="cg", **SINE)
        expected = np.linalg.solve(dense_toeplitz(L) + 2 * np.eye(values.size), values.ravel()).reshape(shape)
        assert grid.dm == da
        assert ksp.getIterationNumber() <= 12
        assert_close(da.getVecArray(x)[...], expected[own], 1e-9)
        assert_close(dense_of(grid, L.near_field(20).mult), dense_toeplitz(L))


@pytest.mark.ranks(1, 2)
def test_unsuitable_dmdas():
    square = [(0, 1), (0, 1)]
    refused(
        ValueError,
        "periodic",
        tfl.Grid.from_dmda,
        PETSc.DMDA().create(sizes=(6, 6), boundary_type=("none", "periodic")),
        square,
    )
    refused(ValueError, "2 values at each node", tfl.Grid.from_dmda, PETSc.DMDA().create(sizes=(6, 6), dof=2), square)
    refused(ValueError, "bounds has 1 axes", tfl.Grid.from_dmda, PETSc.DMDA().create(sizes=(6, 6)), [(0, 1)])
    grid = tfl.Grid.from_dmda(PETSc.DMDA().create(sizes=(5, 8)), square)
    refused(ValueError, "unequal spacings.*order=2", tfl.TemperedLaplacian, grid, 1.5)
    L = tfl.TemperedLaplacian(grid, 1.5, order=4)
    assert_close(dense_of(grid, L.mat().mult), dense_toeplitz(L))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", ["cg", "gmres", "minres", "bicg", "bcgs", "chebyshev"])
@pytest.mark.parametrize("pc", [SINE, {"pc_type": "jacobi"}, {**SINE, "pc_python_type": "tfl_petsc.CirculantPC"}])
def test_krylov_methods(L, method, pc):
    extra = {"ksp_norm_type": "preconditioned", "ksp_chebyshev_esteig": "0.5,0,0,1.3"} if method == "chebyshev" else {}
    x, _ = ksp_solution(L.mat(), L.grid.field(1).vec, ksp_type=method, **pc, **extra)
    assert_close(flat(L.grid, x), np.linalg.solve(dense_toeplitz(L), np.ones(63)), 1e-9)


@pytest.mark.ranks(1, 2)
def test_fieldsplit_on_a_nest(L):
    grid, other = L.grid, tfl.TemperedLaplacian(L.grid, 0.7, 0)
    coupling = tfl.Reaction(grid, 0.2).near_field()
    nest = PETSc.Mat().createNest([[L.mat(), coupling], [coupling, other.mat()]])
    rhs, x = (PETSc.Vec().createMPI(nest.getSizes()[0]) for _ in range(2))
    rhs.set(1)
    ksp = PETSc.KSP().create()
    ksp.setOperators(nest)
    ksp.getPC().setType("fieldsplit")
    ksp.getPC().setFieldSplitIS(*zip("uv", nest.getNestISs()[0], strict=True))
    with (
        options("fieldsplit_u_", **SINE),
        options("fieldsplit_v_", pc_type="python", pc_python_type="tfl_petsc.CirculantPC"),
        options(ksp_rtol=1e-12),
    ):
        ksp.setFromOptions()
        ksp.solve(rhs, x)
    dense = np.block([[dense_toeplitz(L), 0.2 * np.eye(63)], [0.2 * np.eye(63), dense_toeplitz(other)]])
    assert ksp.getIterationNumber() <= 20
    for part, expected in zip(
        np.split(x.array_r, 2), np.linalg.solve(dense, np.ones(126)).reshape(2, 9, 7), strict=True
    ):
        assert_close(part, expected[grid.owned].ravel("F"), 1e-9)


@pytest.mark.ranks(1, 2)
def test_two_prefixes_and_a_near_field_pmat(L):
    rhs = L.grid.field(1).vec
    with options("b_", pc_circulant_kind="nonsense"):
        first, _ = ksp_solution(L.mat(), rhs, prefix="a_", pc_type="python", pc_python_type="tfl_petsc.CirculantPC")
        second, ksp = ksp_solution(L.mat(), rhs, L.near_field(2), prefix="b_", pc_type="bjacobi")
    assert ksp.getIterationNumber() < 25
    assert_close(flat(L.grid, first), flat(L.grid, second), 1e-9)
    assert_close(dense_of(L.grid, L.mat().convert("dense").mult), dense_toeplitz(L))


def cubic_snes(L, rhs):
    A, snes = L.mat(), PETSc.SNES().create()

    def residual(snes, x, f):
        A.mult(x, f)
        f.array += x.array_r**3 - rhs

    def jacobian(snes, x, J, P):
        A.copy(J)
        J.setDiagonal(3 * x * x, PETSc.InsertMode.ADD_VALUES)
        J.assemble()

    snes.setFunction(residual, A.createVecRight())
    snes.setJacobian(jacobian, L.mat())
    return snes


@pytest.mark.ranks(1, 2)
def test_snes(L):
    snes, u, dense = cubic_snes(L, 20), L.grid.field(0), dense_toeplitz(L)
    with options(snes_rtol=1e-12, ksp_type="cg", **SINE):
        snes.setFromOptions()
        snes.solve(None, u.vec)
    assert snes.getConvergedReason() > 0
    assert_close(u.gather().ravel(), optimize.fsolve(lambda v: dense @ v + v**3 - 20, np.ones(63), xtol=1e-12), 1e-9)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", ["cn", "bdf", "arkimex", "rosw"])
@pytest.mark.parametrize("route", ["ijacobian", "rhsjacobian"])
def test_a_users_ts(L, method, route):
    A, J, witness, ts = L.mat(), L.mat(), L.mat(), PETSc.TS().create()

    def residual(ts, t, u, rate, f):
        A.multAdd(u, rate, f)

    def implicit_jacobian(ts, t, u, rate, sigma, J, P):
        A.copy(J)
        J.shift(sigma)
        J.assemble()

    def right_hand_side(ts, t, u, f):
        A.mult(u, f)
        f.scale(-1)

    def explicit_jacobian(ts, t, u, J, P):
        A.copy(J)
        J.scale(-1)
        J.assemble()

    if route == "ijacobian":
        ts.setIFunction(residual, A.createVecRight())
        ts.setIJacobian(implicit_jacobian, J)
    else:
        ts.setRHSFunction(right_hand_side, A.createVecRight())
        ts.setRHSJacobian(explicit_jacobian, J)
    u = L.grid.field(1)
    ts.setTimeStep(1e-3)
    ts.setMaxTime(0.05)
    settings = {"ts_exact_final_time": "matchstep", "ts_rtol": 1e-7, "ts_atol": 1e-7, "ksp_rtol": 1e-10}
    with options(ts_type=method, **settings, **SINE):
        ts.setFromOptions()
        ts.solve(u.vec)
    assert_close(u.gather().ravel(), linalg.expm(-0.05 * dense_toeplitz(L)) @ np.ones(63), 2e-5)
    assert_close(dense_of(L.grid, witness.mult), dense_toeplitz(L))


def obstacle(x, y):
    return 1 - 8 * ((x - 0.6) ** 2 + (y - 0.5) ** 2)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", ["vinewtonrsls", "vinewtonssls", "tao"])
def test_the_obstacle_problem(L, method):
    grid, A, dense = L.grid, L.mat(), dense_toeplitz(L)
    lower, upper, u = grid.field(obstacle), grid.field(0), grid.field(0)
    upper.vec.set(PETSc.INFINITY)
    if method == "tao":

        def energy(tao, x, gradient):
            A.mult(x, gradient)
            return x.dot(gradient) / 2

        solver = PETSc.TAO().create()
        solver.setType("tron")
        solver.setObjectiveGradient(energy, None)
        solver.setHessian(lambda *_: None, A)
        solver.setVariableBounds((lower.vec, upper.vec))
        solver.setTolerances(gatol=1e-7, grtol=0)
        solver.getKSP().getPC().setType("python")
        solver.getKSP().getPC().setPythonContext(tfl.SinePC())
        solver.solve(u.vec)
    else:
        solver = PETSc.SNES().create()
        solver.setFunction(lambda snes, x, f: A.mult(x, f), A.createVecRight())
        solver.setJacobian(lambda snes, x, J, P: A.copy(J) and None, L.mat())
        solver.setVariableBounds(lower.vec, upper.vec)
        with options(snes_type=method, snes_rtol=1e-11, snes_stol=0, **SINE):
            solver.setFromOptions()
            solver.solve(None, u.vec)
    root, floor = linalg.cholesky(dense), lower.gather().ravel()
    assert solver.getConvergedReason() > 0
    assert_close(u.gather().ravel(), floor + optimize.nnls(root, -root @ floor)[0], 1e-7)


@pytest.mark.ranks(1, 2)
@pytest.mark.newer_petsc
def test_eigenvalues_by_slepc():
    from slepc4py import SLEPc

    def errors(cells, correction):
        eps = SLEPc.EPS().create()
        eps.setOperators(tfl.TemperedLaplacian(box(1, cells), 1, 0, boundary_correction=correction).mat())
        with (
            options(eps_hermitian=None, eps_nev=3, eps_target=0, st_type="sinvert"),
            options("st_", ksp_type="cg", ksp_rtol=1e-12, **SINE),
        ):
            eps.setFromOptions()
            eps.solve()
        return np.abs([eps.getEigenvalue(index).real for index in range(3)] - np.array([1.157774, 2.754755, 4.316801]))

    assert errors(256, False) / errors(512, False) == pytest.approx(2, abs=0.15)
    assert errors(512, True).max() < 4e-4


def test_scipy_operators(L):
    op = L + tfl.Advection(L.grid, (1, 0))
    A, dense, f = op.to_scipy(), dense_of(L.grid, op.mat().mult), random_array(63)
    assert_close(A @ np.eye(63), dense)
    assert_close(A.T @ (1j * f), dense.T @ (1j * f))
    steps = []
    x, info = sparse_linalg.cg(L.to_scipy(), f, M=tfl.SinePC().to_scipy(L), callback=steps.append, atol=0)
    assert info == 0
    assert len(steps) <= 6
    assert_close(x.reshape(L.grid.shape), tfl.solve(L, f.reshape(L.grid.shape)).gather(), 1e-4)


@pytest.mark.ranks(2)
def test_scipy_is_refused_in_parallel(L):
    refused(ValueError, "one rank", L.to_scipy)


@pytest.mark.ranks(2)
def test_making_and_dropping_objects_leaks_nothing(comm):
    def resident_bytes():
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    before = PETSc.Options().getAll()
    for count in range(350):
        if count == 50:
            start = resident_bytes()
        grid = box(2, 64)
        op = tfl.TemperedLaplacian(grid, 1.5, 0.5 + count / 100) + tfl.Diffusion(grid)
        tfl.solve(op, 1, solver_parameters={"ksp_rtol": 1e-2}, options_prefix=f"solver{count}_")
        if count % 10 == 0:
            tfl.TimeStepper(tfl.ReactionDiffusion(op), 0).advance(1e-3)
        if count % 97 == comm.rank:
            gc.collect()
    # One leaked Vec in each round would be 4.7 MB.
    assert resident_bytes() - start < 3e6
    assert PETSc.Options().getAll() == before
