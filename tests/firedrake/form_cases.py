"""One small problem on a user's mesh or on the grid's own, with dense matrices to check forms against."""

from contextlib import contextmanager
from functools import cache

import numpy as np
from mpi4py import MPI

import tfl_petsc as tfl
import tfl_petsc.firedrake as tfd

# isort: split
import firedrake as fd
import firedrake.adjoint as adjoint
from firedrake import dx

TIGHT = {"snes_rtol": 1e-12, "snes_atol": 1e-14, "ksp_rtol": 1e-10}


def parameters(**changes):
    return tfd.solver_parameters() | TIGHT | changes


def whole(function):
    """A scalar Function's or a Vec's values, on every rank."""
    values = function.dat.data_ro if hasattr(function, "dat") else function.array_r
    return np.concatenate(MPI.COMM_WORLD.allgather(np.array(values).ravel()))


def dense(form, **options):
    mat = fd.assemble(form, **options).petscmat.convert("dense", fd.PETSc.Mat())
    return np.concatenate(MPI.COMM_WORLD.allgather(mat.getDenseArray().copy()))


def message_of(error):
    """PETSc wraps what is raised inside its callbacks."""
    return str(error.value.__cause__ or error.value)


@contextmanager
def recording():
    adjoint.continue_annotation()
    try:
        yield
    finally:
        adjoint.pause_annotation()


def close(found, expected, tolerance=1e-9):
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


class Case:
    """On (-1, 1), so that all of the cases share their kernels. `K` is the matrix of L(u) * v * dx for zero data."""

    def __init__(self, kind):
        if kind == "own":
            self.grid = tfl.Grid([(-1, 1)], 12)
            self.V = tfd.function_space(self.grid)
        else:
            mesh = fd.IntervalMesh(12, -1, 1)
            mesh.coordinates.dat.data[:] += 0.05 * np.sin(np.pi * mesh.coordinates.dat.data_ro)
            self.V = fd.FunctionSpace(mesh, "CG", 1)
            self.grid = tfd.covering_grid(self.V)
        self.mesh, self.op = self.V.mesh(), tfl.TemperedLaplacian(self.grid, 1.3, 0.5)
        self.L, self.w, self.v = tfd.UFLOperator(self.op), fd.TrialFunction(self.V), fd.TestFunction(self.V)
        self.x, self.bc = whole(self.mesh.coordinates), fd.DirichletBC(self.V, 0.0, "on_boundary")
        self.free = np.abs(self.x) < 1 - 1e-9
        self.M = dense(self.w * self.v * dx)
        self.K = dense(self.L(self.w) * self.v * dx, bcs=self.bc) * self.free

    def function(self, values=lambda x: 0 * x):
        result = fd.Function(self.V)
        result.dat.data[:] = values(self.mesh.coordinates.dat.data_ro)
        return result

    def solution(self, matrix, right_side):
        """With zero on the boundary."""
        result = np.zeros(len(self.x))
        result[self.free] = np.linalg.solve(matrix[np.ix_(self.free, self.free)], right_side[self.free])
        return result


case_on = cache(Case)


def bump(x):
    return (1 - x * x) * (1 + 0.5 * x)


def slope(x):
    return 2 + x
