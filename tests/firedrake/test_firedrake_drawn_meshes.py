"""Meshes, degrees, units and operators drawn together from a seed, and held to facts that need no reference."""

import numpy as np
import pytest
from mpi4py import MPI
from user_meshes import MESHES, moved, nodal

import tfl_petsc as tfl
import tfl_petsc.firedrake as tfd
from tfl_petsc.firedrake._weak import WeakOperator

# isort: split
import firedrake as fd

# Each cell with one degree, since each pair costs a compilation. Some leave a rank of three with no cell.
SPACES = [
    ("intervals", 3),
    ("two intervals", 1),
    ("two triangles", 2),
    ("frame", 1),
    ("disc", 2),
    ("quadrilaterals", 2),
    ("tetrahedra", 1),
    ("extruded", 1),
]


class Case:
    """One problem, which may be posed in any units, at any place, and on any ranks."""

    def __init__(self, seed, comm, unit=1.0, origin=0.0):
        random, (name, degree) = np.random.default_rng(seed), SPACES[seed % len(SPACES)]
        self.unit, self.origin = unit, origin
        self.V = fd.FunctionSpace(moved(MESHES[name](comm), lambda x: origin + unit * x), "CG", degree)
        grid = tfd.covering_grid(self.V, spacing=[None, unit * random.uniform(0.1, 0.3)][random.integers(2)])
        self.dim, self.waves, self.slopes = grid.dim, random.normal(size=(2, grid.dim)), random.normal(size=grid.dim)

        def laplacian():
            alpha, lam = random.choice([0.2, 1.0, 1.5, 1.98]), random.choice([2.0, 10.0, 1e3])
            order = [None, None, 2, 4][random.integers(4)]
            return tfl.TemperedLaplacian(grid, alpha, lam / unit, normalization=unit**alpha, order=order)

        self.op = laplacian()
        for term in (laplacian(), tfl.Diffusion(grid, 0.1 * unit**2)):
            self.op += random.choice([0.0, 0.7]) * term

    def placed(self, function):
        return lambda *x: function(*((axis - self.origin) / self.unit for axis in x))

    def vec(self, function):
        with nodal(self.V, self.placed(function)).dat.vec_ro as vec:
            return vec.copy()

    def pairings(self):
        """Between two waves, which do not vanish on the boundary."""
        weak = WeakOperator(self.op, self.V, 0.0)
        waves = [self.vec(lambda *x, k=k: np.cos(3 * k @ np.array(x) + 1)) for k in self.waves]
        images = [wave.duplicate() for wave in waves]
        for wave, image in zip(waves, images, strict=True):
            weak.mult(wave, image)
        return np.array([[wave.dot(image) for wave in waves] for image in images]) / self.unit**self.dim

    def residual(self, function, exterior):
        """Relative to the same with zero outside."""
        u = self.vec(function)
        image, bare = u.duplicate(), u.duplicate()
        WeakOperator(self.op, self.V, exterior).value(u, image)
        WeakOperator(self.op, self.V, 0.0).value(u, bare)
        return image.norm() / bare.norm()


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("seed", range(2 * len(SPACES)))
def test_a_drawn_mesh_keeps_the_facts(seed, comm):
    random = np.random.default_rng(seed)
    unit = 10.0 ** random.uniform(-8, 6)
    case = Case(seed, comm, unit, unit * random.choice([0, -3.3, 1e4]))
    pairings, plain = case.pairings(), Case(seed, MPI.COMM_SELF).pairings()
    assert np.abs(pairings - plain).max() < 1e-8 * plain.max()
    assert abs(pairings[0, 1] - pairings[1, 0]) < 1e-12 * plain.max() and np.linalg.eigvalsh(pairings).min() > 0
    for exterior in (None, 2.5):
        assert case.residual(lambda *x: 2.5, exterior) < 1e-12

    def plane(*x):
        return 1 + sum(slope * axis for slope, axis in zip(case.slopes, x, strict=True))

    assert case.residual(plane, tfl.Exterior(case.placed(plane))) < 1e-7
