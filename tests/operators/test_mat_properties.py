"""What the Mat says about itself, and that it goes when it is dropped."""

import gc
import weakref

import numpy as np
import pytest
from petsc4py import PETSc
from reference import box, dense_of, grid_of_shape, random_array

import tfl_petsc as tfl
from tfl_petsc._grid.nodes import nodes_of
from tfl_petsc._support.petsc import IS_OLDER_RELEASE

NORMS = {PETSc.NormType.NORM_1: 1, PETSc.NormType.INFINITY: np.inf, PETSc.NormType.FROBENIUS: "fro"}
STEPPERS = ("arkimex", "rk")


def assert_norms(mat, dense):
    for kind, order in NORMS.items():
        assert mat.norm(kind) == pytest.approx(np.linalg.norm(dense, order), rel=1e-11)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("shape", [(2,), (9,), (6, 3), (2, 2, 4)])
@pytest.mark.parametrize("domain", [None, lambda *x: sum(x) - 0.7])
def test_norms_against_the_dense_matrix(shape, domain):
    grid = grid_of_shape(shape, domain=domain)
    L = tfl.TemperedLaplacian(grid, 1.4, 0.6, boundary_correction=True)
    wide = tfl.TemperedLaplacian(grid, 0.5, order=4)
    local = tfl.Advection(grid, (30, -7, 2)[: grid.dim]) - tfl.Diffusion(grid, lambda *x: x[0] ** 2 / 10)
    left, right = grid.field(random_array(shape)), grid.field(lambda *x: x[-1] - 0.3)
    for op in (L, L - 9 * wide + local, local, wide - L.near_field(6)):
        mat = op.mat()
        dense = dense_of(grid, mat.mult)
        assert_norms(mat, dense)
        mat.diagonalScale(left.vec, right.vec)
        mat.scale(-3)
        mat.shift(11)
        assert_norms(mat, 11 * np.eye(len(dense)) - 3 * np.outer(left.gather(), right.gather()) * dense)


@pytest.mark.ranks(1, 2)
def test_norms_of_a_submatrix(comm):
    grid = grid_of_shape((15,))
    mat = (tfl.TemperedLaplacian(grid, 1.4, 0.6) + tfl.Advection(grid, 9.0)).mat()
    mat.shift(-20)
    own = np.arange(*mat.getOwnershipRange(), dtype=PETSc.IntType)
    rows, columns = (PETSc.IS().createGeneral(own[own % step == 0], comm=comm) for step in (2, 3))
    assert_norms(mat.createSubMatrix(rows, columns), dense_of(grid, mat.mult)[::2, ::3])


@pytest.mark.ranks(1, 2)
def test_norms_with_a_mat_that_couples_distant_nodes():
    grid = grid_of_shape((70, 2))
    L = tfl.TemperedLaplacian(grid, 0.6)
    mat = (L - 1.5 * tfl.Reaction(grid, 1.0) - tfl.TemperedLaplacian(grid, 0.3).near_field(69)).mat()
    assert_norms(mat, dense_of(grid, mat.mult))


@pytest.mark.ranks(1, 2)
def test_the_2_norm_is_refused():
    with pytest.raises((ValueError, PETSc.Error)) as caught:
        tfl.TemperedLaplacian(box(1, 12), 1.5).mat().norm(PETSc.NormType.NORM_2)
    assert "singular value" in str(caught.value.__cause__ or caught.value.__context__ or caught.value)


@pytest.mark.newer_petsc
@pytest.mark.parametrize("reach", [0, 6])
def test_slepc_converges_relative_to_the_norm(reach):
    from slepc4py import SLEPc

    L, eps = tfl.TemperedLaplacian(box(2, 8), 1.5, 0.5), SLEPc.EPS().create()
    L = L + L.near_field(reach) if reach else L
    eps.setOperators(L.mat())
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setConvergenceTest(SLEPc.EPS.Conv.NORM)
    eps.solve()
    assert eps.getEigenvalue(0).real == pytest.approx(np.linalg.eigvalsh(dense_of(L.grid, L.mat().mult))[-1])


def symmetry(mat):
    known, symmetric = mat.isSymmetricKnown()
    return symmetric if known else None


@pytest.mark.ranks(1, 2)
def test_symmetry_is_claimed_only_where_it_is_certain(comm):
    grid = box(2, 6)
    L, weights = tfl.TemperedLaplacian(grid, 1.5), grid.field(lambda x, y: 2 + x).vec
    forth, back = tfl.Advection(grid, (1, 0)), tfl.Advection(grid, (-1, 0))
    assert symmetry((L + forth).mat()) is False
    assert symmetry((L + forth + back).mat()) is symmetry((L + tfl.Advection(grid, (0, 0))).mat()) is True
    assert symmetry((L + forth).mat().duplicate()) is True
    mat = L.mat()
    mat.diagonalScale(weights, weights)
    assert symmetry(mat) is True
    for sides in ((weights, None), (None, weights)):
        mat.diagonalScale(*sides)
        # Older releases mark any matrix as not symmetric here, until its next assembly.
        assert symmetry(mat) is None or IS_OLDER_RELEASE
        mat.assemble()
        assert symmetry(mat) is None
    L.mat().copy(mat)
    assert symmetry(mat) is True
    one_column = PETSc.IS().createGeneral([row for row in range(*mat.getOwnershipRange()) if row % 5 == 0], comm=comm)
    # They also copy the flags of the whole matrix to a part.
    assert symmetry((L + forth).mat().createSubMatrix(one_column, one_column)) is None or IS_OLDER_RELEASE


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("freed", [False, True])
def test_dropped_work_is_released(comm, freed):
    """The Mats and Vecs inside a Python context, and on a communicator that has gone, all refer to the DMDA."""
    witnesses = []
    for local in (
        lambda grid: tfl.Diffusion(grid, lambda x, y: 1e3 * (x > 0)),
        lambda g: tfl.Advection(g, (9, 0), True),
    ):
        own = comm.Dup() if freed else comm
        grid = tfl.Grid([(-1, 1)] * 2, 12, comm=own)
        marker = np.zeros(1)
        grid.dm.setAttr("marker", marker)
        witnesses += [weakref.ref(marker), weakref.ref(nodes_of(grid))]
        op = tfl.TemperedLaplacian(grid, 1.5) + local(grid)
        results = [tfl.solve(op, 1.0)]
        for method in STEPPERS:
            stepper = tfl.TimeStepper(tfl.ReactionDiffusion(op), 1.0, solver_parameters={"ts_type": method})
            results.append(stepper.advance(1e-5))
        if freed:
            own.Free()
    del grid, marker, op, results, stepper
    gc.collect()
    for _ in range(2):
        box(2, 4).field(0.0)
    assert [witness() is None for witness in witnesses] == [True] * 4
