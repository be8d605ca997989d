import numpy as np
import pytest
from petsc4py import PETSc
from reference import assert_close, box, dense_of, dense_toeplitz, grid_of_shape, iterations, random_array, refused
from scipy import fft

import tfl_petsc as tfl
from tfl_petsc._operators.operator import assembly_of
from tfl_petsc._solvers.inverse import FastInverse


def python_pc(mat, name, **options):
    pc = PETSc.PC().create(mat.getComm())
    pc.setOptionsPrefix("test_")
    pc.setOperators(mat)
    options = {"pc_type": "python", "pc_python_type": f"tfl_petsc.{name}", **options}
    database = PETSc.Options("test_")
    for key, value in options.items():
        database[key] = value
    pc.setFromOptions()
    for key in options:
        del database[key]
    return pc


def algebra_approximation(entries, kind):
    """The dense tau or circulant matrix, from its textbook definition along each axis."""
    matrix = entries
    for n in entries.shape:
        i, j, k = np.ogrid[:n, :n, :n]
        wrapped = (i - j) % n
        selector = {
            "sine": 1.0 * (k == abs(i - j)) - (k == i + j + 2) - (k == 2 * n - i - j),
            "strang": 1.0 * (k == np.minimum(wrapped, n - wrapped)),
            "chan": (k == wrapped) * (n - wrapped) / n + (k == n - wrapped) * wrapped / n,
        }[kind]
        matrix = np.tensordot(matrix, selector, (0, 2))
    return matrix.transpose(*range(0, matrix.ndim, 2), *range(1, matrix.ndim, 2)).reshape(entries.size, -1)


@pytest.mark.ranks(1, 2, 3, 4)
@pytest.mark.parametrize("kind", ["sine", "strang", "chan"])
def test_preconditioners_are_their_definitions_and_follow_the_matrix(kind):
    for shape in [(1,), (10,), (2, 1), (6, 5), (3, 2, 4)]:
        L = tfl.TemperedLaplacian(grid_of_shape(shape), 1.4, 0.6)
        mat, approximation = L.mat(), algebra_approximation(L.entries(*map(range, shape)), kind)
        pc = python_pc(mat, "SinePC") if kind == "sine" else python_pc(mat, "CirculantPC", pc_circulant_kind=kind)
        assert_close(dense_of(L.grid, pc.apply), np.linalg.inv(approximation), 1e-11)
        mat.shift(7)
        mat.scale(-2)
        assert_close(
            dense_of(L.grid, pc.applyTranspose),
            np.linalg.inv(-2 * (approximation + 7 * np.eye(len(approximation)))),
            1e-11,
        )


@pytest.mark.ranks(1, 3)
def test_sine_preconditioner_on_many_tiles():
    shape = (299, 199)
    L, values = tfl.TemperedLaplacian(grid_of_shape(shape), 1.4, 0.6), random_array(shape)
    eigenvalues = fft.dctn(np.pad(L.entries(*map(range, shape)), (0, 2)), 1)[1:-1, 1:-1]
    for precision, tolerance in (("double", 1e-11), ("single", 1e-5)):
        result = L.grid.field(0)
        python_pc(L.mat(), "SinePC", pc_sine_precision=precision).apply(L.grid.field(values).vec, result.vec)
        assert_close(result.gather(), fft.idstn(fft.dstn(values, 1) / eigenvalues, 1), tolerance)


@pytest.mark.parametrize(
    ("dim", "meshes"), [(1, (2, 67, 4096, 16381)), (2, (2, 17, 101, 181, 191, 256, 251)), (3, (8, 32, 67))]
)
@pytest.mark.parametrize(("alpha", "lam"), [(0.1, 0), (0.5, 0.5), (1, 20), (1.5, 0.5), (1.95, 0)])
def test_at_most_twelve_iterations_on_a_box(dim, meshes, alpha, lam):
    assert max(iterations(tfl.TemperedLaplacian(box(dim, cells), alpha, lam)) for cells in meshes) <= 12


@pytest.mark.ranks(1, 2, 3, 4)
@pytest.mark.parametrize("shape", [(1,), (3,), (200,), (2, 2), (70, 9), (5, 2, 3)])
def test_solve_against_a_dense_solver(shape):
    L, f = tfl.TemperedLaplacian(grid_of_shape(shape), 1.5, 0.5), random_array(shape)
    u = tfl.solve(L, f, exterior=3)
    assert_close(u.gather().ravel() - 3, np.linalg.solve(dense_toeplitz(L), f.ravel()), 1e-9)
    assert_close((L @ u).gather(), f, 1e-9)


def test_a_solver_is_reused():
    L = tfl.TemperedLaplacian(box(2, 16), 1.5, 0.5)
    solver = tfl.LinearSolver(L)
    first, second = solver.solve(1), solver.solve(2)
    assert solver.ksp.getType() == "cg"
    assert_close(second.gather(), 2 * first.gather(), 1e-9)
    assert solver.solve(0).norm() == 0


@pytest.mark.parametrize("size", [1e-100, 1e-30, 1e30, 1e100])
def test_single_precision_does_not_limit_the_scale(size):
    L = tfl.TemperedLaplacian(box(2, 16), 1.5, 0.5)
    expected = tfl.solve(L, 1).gather()
    assert_close(tfl.solve(L, size).gather() / size, expected, 1e-9)
    assert_close(tfl.solve(size * L, 1).gather() * size, expected, 1e-9)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    "parameters",
    [
        {"pc_python_type": "tfl_petsc.CirculantPC", "pc_circulant_kind": "chan"},
        {"ksp_type": "minres"},
        {"ksp": {"type": "gmres", "rtol": 1e-11}},
        {"pc_type": "none"},
        {"pc_type": "gamg"},
        {"pc_type": "bjacobi"},
        {"pc_type": "redundant"},
        {"pc_type": "pbjacobi"},
        {"pc_type": "svd"},
        {"pc_type": "mg"},
        {"pc_type": "telescope"},
        {"pc_type": "jacobi", "pc_jacobi_type": "rowmax"},
        {"pc_type": "composite", "pc_composite_pcs": "jacobi,sor"},
        {"ksp_type": "fgmres", "pc_type": "ksp", "ksp_pc_type": "sor"},
        {"ksp_type": "fgmres", "pc_type": "ksp", "ksp_pc": {"type": "python", "python_type": "tfl_petsc.SinePC"}},
    ],
)
def test_solver_parameters(parameters):
    L = tfl.TemperedLaplacian(box(2, 12), 1.5, 0.5)
    assert_close(tfl.solve(L, 1, solver_parameters=parameters).gather(), tfl.solve(L, 1).gather(), 1e-8)


@pytest.mark.ranks(1, 2)
def test_a_solve_that_does_not_converge_raises():
    L = tfl.TemperedLaplacian(box(2, 12), 1.5, 0.5)
    refused(
        tfl.ConvergenceError, "DIVERGED_(MAX_)?ITS?.*2 iterations", tfl.solve, L, 1, solver_parameters={"ksp_max_it": 2}
    )
    for unchecked in (
        {"ksp_type": "preonly"},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"ksp_norm_type": "none", "ksp_max_it": 2},
    ):
        refused(tfl.ConvergenceError, "relative residual of [1-9]", tfl.solve, L, 1, solver_parameters=unchecked)
    refused(tfl.ConvergenceError, "did not converge", tfl.solve, 0 * L, 1)
    for unrepresentable in (1e-200, 1e200):
        refused(tfl.ConvergenceError, "did not converge", tfl.solve, L, unrepresentable)


def test_misspelt_options():
    L = tfl.TemperedLaplacian(box(1, 8), 1.5, 0.5)
    refused(ValueError, "ksp_type.*'gc'", tfl.solve, L, 1, solver_parameters={"ksp_type": "gc"})
    refused(
        ValueError,
        "pc_circulant_kind",
        tfl.solve,
        L,
        1,
        solver_parameters={"pc_python_type": "tfl_petsc.CirculantPC", "pc_circulant_kind": "x"},
    )
    refused(ValueError, "not the name of a PETSc option", tfl.solve, L, 1, solver_parameters={"ksp rtol": 1})
    assert not [name for name in PETSc.Options().getAll() if name.startswith(("ksp_", "pc_"))]


@pytest.mark.newer_petsc
def test_unused_parameters_are_reported():
    with pytest.warns(UserWarning, match="did not use.*ksp_rtoll"):
        tfl.solve(tfl.TemperedLaplacian(box(1, 8), 1.5, 0.5), 1, solver_parameters={"ksp_rtoll": 1e-3, "ksp_atol": 0})


@pytest.mark.ranks(1, 2)
def test_the_command_line_overrides_parameters_under_each_prefix():
    L, database = tfl.TemperedLaplacian(box(2, 8), 1.5, 0.5), PETSc.Options()
    database["a_ksp_type"] = "bcgs"
    try:
        solvers = [tfl.LinearSolver(L, solver_parameters={"ksp_type": "gmres"}, options_prefix=p) for p in ("a_", "b")]
        assert [solver.ksp.getType() for solver in solvers] == ["bcgs", "gmres"]
        assert_close(*(solver.solve(1).gather() for solver in solvers), 1e-8)
        assert database["a_ksp_type"] == "bcgs"
    finally:
        del database["a_ksp_type"]


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("weight", [1.0, -1.0])
def test_an_inverse_on_a_box_follows_its_shift_exactly(weight):
    grid = grid_of_shape((7, 6))
    assembly = assembly_of(weight * (tfl.TemperedLaplacian(grid, 1.3) + tfl.Diffusion(grid) + tfl.Reaction(grid, 2)))
    source = np.array(random_array(grid.shape)[grid.owned].T, order="C")
    kept, followed, fresh = FastInverse(assembly, "sine", 1.0, 5 * weight), *np.empty((2, *source.shape))
    for shift in weight * np.array([5.001, 1e4, -3]):
        assert kept.follow(assembly, "sine", shift)
        kept.apply(source, followed)
        FastInverse(assembly, "sine", 1.0, shift).apply(source, fresh)
        assert_close(followed, fresh)
    assert not kept.follow(assembly, "sine", -1e6 * weight)


@pytest.mark.parametrize("kind", ["SinePC", "CirculantPC"])
def test_the_views_name_the_transforms(kind, folder):
    grid = tfl.Grid([(0, 1)] * 2, 8, PETSc.COMM_SELF)
    L, options = tfl.TemperedLaplacian(grid, 1.5), {"pc_type": "python", "pc_python_type": f"tfl_petsc.{kind}"}
    stepper = tfl.TimeStepper(tfl.AllenCahn(L, 0.5), 0.5, 0.01, options)
    stepper.advance(0.01, progress=False)
    for ksp in (tfl.LinearSolver(L, solver_parameters=options).ksp, stepper.ts.getSNES().getKSP()):
        viewer = PETSc.Viewer().createASCII(str(folder / "view"), comm=PETSc.COMM_SELF)
        ksp.view(viewer)
        viewer.destroy()
        # Once for the PC, and once for the Mat.
        assert (folder / "view").read_text().count(f"transforms: {assembly_of(L).paths[0]}\n") == 2


def test_a_diagonal_operator_is_inverted_whatever_the_target_held():
    grid = box(2, 5)
    x, y = grid.field(6.0).vec, grid.field(7.0).vec
    tfl.LinearSolver(tfl.Reaction(grid, 2)).ksp.getPC().apply(x, y)
    assert (y.array_r == 3).all()
