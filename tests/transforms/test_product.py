import math
import re
import shutil
import tracemalloc
from pathlib import Path

import launch
import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from reference import assert_close, box, dense_of, dense_toeplitz, grid_of_shape, random_array
from scipy import signal

import tfl_petsc as tfl
from tfl_petsc._transforms.tiled import fft, wisdom

SHAPES = [
    (1,),
    (2,),
    (7,),
    (130,),
    (1, 1),
    (2, 2),
    (5, 1),
    (1, 6),
    (13, 9),
    (1, 1, 1),
    (2, 2, 2),
    (3, 4, 5),
    (1, 7, 3),
    (9, 1, 2),
    (30, 3, 2),
    (17, 4, 6),
]


@pytest.fixture(params=["", "fftw", "scipy"])
def backend(request, monkeypatch):
    monkeypatch.setenv("TFL_PETSC_FFT", request.param)


def convolved(L, values):
    entries = L.entries(*map(range, values.shape))
    return signal.fftconvolve(entries[np.ix_(*[np.abs(np.arange(1 - n, n)) for n in values.shape])], values, "valid")


@pytest.mark.ranks(1, 2, 3, 4)
@pytest.mark.usefixtures("backend")
def test_against_a_dense_matrix():
    for shape in SHAPES:
        grid, values = grid_of_shape(shape), random_array(shape)
        L = tfl.TemperedLaplacian(grid, 1.3, 0.7)
        assert_close((L @ grid.field(values)).gather().ravel(), dense_toeplitz(L) @ values.ravel())


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("shape", [(70001,), (530, 301), (70, 66, 45)])
@pytest.mark.parametrize(("lam", "order"), [(0.1, None), (30, None), (400, 8)])
def test_many_tiles_and_short_padding(shape, lam, order):
    grid, values = grid_of_shape(shape), random_array(shape)
    L = tfl.TemperedLaplacian(grid, 0.8, lam, order=order)
    assert_close((L @ grid.field(values)).gather(), convolved(L, values))


@pytest.mark.ranks(6)
def test_pencils_when_ranks_outnumber_every_axis():
    grid, values = grid_of_shape((4, 5, 3)), random_array((4, 5, 3))
    assert grid.dm.getProcSizes() == (1, 2, 3)
    L = tfl.TemperedLaplacian(grid, 1.3, 0.7)
    assert_close(tfl.solve(L, values).gather().ravel(), np.linalg.solve(dense_toeplitz(L), values.ravel()), 1e-9)


@pytest.mark.ranks(3)
def test_sub_communicators(comm):
    part = comm.Split(comm.rank % 2)
    L = tfl.TemperedLaplacian(grid_of_shape((9, 6), comm=part), 0.5 + comm.rank % 2, 1)
    assert_close(tfl.solve(L, 1).gather().ravel(), np.linalg.solve(dense_toeplitz(L), np.ones(54)), 1e-9)


@pytest.mark.parametrize("shape", [(300, 200), (40, 50, 60)])
def test_threads_give_the_same_answer(shape, monkeypatch):
    monkeypatch.setenv("TFL_PETSC_THREADS", "2")
    grid, values = grid_of_shape(shape), random_array(shape)
    L = tfl.TemperedLaplacian(grid, 1.3, 0.7)
    assert_close(convolved(L, tfl.solve(L, values).gather()), values, 1e-9)


@pytest.mark.ranks(1, 2, 4)
def test_threads_never_outnumber_cores(comm, monkeypatch):
    from tfl_petsc._transforms.threads import _usable_cores, thread_count

    monkeypatch.setenv("TFL_PETSC_THREADS", "4096")
    for group in (comm, MPI.COMM_SELF):
        assert comm.allreduce(thread_count(group)) <= max(comm.size, len(_usable_cores()))


@pytest.mark.parametrize("shape", [(2**18,), (511, 511), (63, 63, 63)])
def test_a_product_makes_no_large_allocation(shape):
    mat = tfl.TemperedLaplacian(grid_of_shape(shape), 1.5, 0.1).mat()
    x, y = mat.createVecs()
    tracemalloc.start()
    mat.mult(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * math.prod(shape) / 4


@pytest.mark.ranks(4)
@pytest.mark.parametrize("shape", [(2**17,), (511, 511), (63, 63, 63)])
def test_no_rank_holds_a_whole_array(shape):
    tracemalloc.start()
    L = tfl.TemperedLaplacian(grid_of_shape(shape), 1.5, 0.01)
    solver = tfl.LinearSolver(L)
    solver.solve(1)
    largest = max(trace.size for trace in tracemalloc.take_snapshot().traces)
    tracemalloc.stop()
    # In 1D the chirp's symbol takes 8 doubles an unknown. Elsewhere no array takes more than 2.
    assert largest < 1.15 * (8 if len(shape) == 1 else 2) * 8 * math.prod(shape) / 4


def test_tuned_plans_are_right_and_are_kept(folder, monkeypatch):
    monkeypatch.setenv("TFL_PETSC_CACHE", str(folder))
    monkeypatch.setenv("TFL_PETSC_FFT", "fftw")
    monkeypatch.setattr(fft, "POINTS_BEFORE_TUNING", 0)
    grid, values = grid_of_shape((41, 11)), random_array((41, 11))
    L = tfl.TemperedLaplacian(grid, 1.3, 0.7)
    for _ in range(3):
        assert_close((L @ grid.field(values)).gather(), convolved(L, values))
    (store,) = (folder / "wisdom").iterdir()
    for damage in (store.read_bytes()[:200], b"[1]", b'["(fftw-3", "", ""]', b"\xff\xfe"):
        store.write_bytes(damage)
        wisdom.save()
        assert b"fftw" in store.read_bytes()


@pytest.mark.parametrize(
    ("damage", "expected"),
    [(None, "compiled, .*scipy where"), ("*.so", "SciPy.*C compiler"), ("lanes.c", "SciPy.*has changed")],
)
def test_without_pyfftw_or_a_good_build(damage, expected, folder):
    package = shutil.copytree(Path(tfl.__file__).parent, folder / "tfl_petsc")
    for path in (package / "_transforms" / "compiled").glob(damage or "nothing"):
        path.unlink() if damage == "*.so" else path.write_text(path.read_text() + "\n")
    program = (
        "import sys; sys.modules['pyfftw'] = None; import runpy; runpy.run_module('tfl_petsc', run_name='__main__')"
    )
    assert re.search(f"FFT back end: {expected}", launch.run("-c", program, cwd=folder).stdout)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("seed", range(9))
@pytest.mark.filterwarnings("ignore:gamma = .* needs cells")
def test_symmetry_positivity_and_the_maximum_principle(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(map(int, rng.integers(1, 14, 1 + seed % 3)))
    grid, alpha = grid_of_shape(shape), rng.uniform(0.05, 1.95)
    L = tfl.TemperedLaplacian(grid, alpha, 10 ** rng.uniform(-3, 1.5), rng.choice([2, (alpha + 2) / 2]), "fractional")
    u, v = (grid.field(rng.standard_normal(shape)) for _ in range(2))
    assert (L @ u).vec.dot(v.vec) == pytest.approx(
        (L @ v).vec.dot(u.vec), abs=1e-13 * (L @ u).vec.norm() * v.vec.norm()
    )
    assert (L @ u).vec.dot(u.vec) > 0
    exterior, source = rng.standard_normal(), rng.uniform(0, 1, shape) * (rng.uniform(size=shape) < 0.3)
    assert tfl.solve(L, source, exterior).gather().min() >= exterior - 1e-10


@pytest.mark.ranks(1, 2)
def test_the_matrix_follows_every_operation():
    grid = grid_of_shape((5, 4))
    L = tfl.TemperedLaplacian(grid, 1.3, 0.7)
    mat, other, dense = L.mat(), L.mat(), dense_toeplitz(L)
    d, e = random_array(grid.shape, 1), random_array(grid.shape, 2)

    def check(mat, expected):
        assert_close(dense_of(grid, mat.mult), expected)
        assert_close(dense_of(grid, mat.multTranspose), expected.T)
        assert_close(grid.field(mat.getDiagonal()).gather().ravel(), expected.diagonal())
        # After unequal scalings it cannot be known, and must not be claimed either way.
        known, symmetric = mat.isSymmetricKnown()
        assert (known and symmetric) == np.allclose(expected, expected.T)

    mat.shift(2)
    mat.scale(-3)
    expected = -3 * (dense + 2 * np.eye(20))
    twin = mat.duplicate(copy=True)
    mat.setDiagonal(grid.field(d).vec, PETSc.InsertMode.ADD_VALUES)
    mat.assemble()
    check(twin, expected)
    check(mat, expected := expected + np.diag(d.ravel()))
    mat.diagonalScale(grid.field(d).vec, grid.field(e).vec)
    check(mat, expected := d.reshape(-1, 1) * expected * e.ravel())
    mat.setDiagonal(grid.field(e).vec)
    np.fill_diagonal(expected, e.ravel())
    check(mat, expected)
    mat.zeroEntries()
    mat.shift(4)
    check(mat, 4 * np.eye(20))
    other.copy(mat)
    check(mat, dense)
    assert not dense_of(grid, other.duplicate().mult).any()
    check(other, dense)


def test_view_and_log_events(folder):
    program = "import tfl_petsc as t; t.solve(t.TemperedLaplacian(t.Grid([(0, 1)], 8), 1.5, 0.5), 1)"
    output = launch.run("-c", program, "-ksp_view", "-log_view", cwd=folder).stdout
    for expected in ("TemperedLaplacian(alpha=1.5, lam=0.5", "sine algebra", "TFLProduct", "TFLPCApply", "TFLSetUp"):
        assert expected in output


@pytest.mark.newer_petsc  # In 3.18, Vec.getDM() drops a reference that it does not own.
def test_vectors_live_on_the_dmda():
    grid = box(2, 6)
    assert grid.field(1).vec.getDM() == tfl.TemperedLaplacian(grid, 1).mat().createVecRight().getDM() == grid.dm
