"""Independent answers: the scheme by brute force, the continuous operator, and dense matrices."""

import itertools
import math
import re
from functools import reduce

import mpmath
import numpy as np
import pytest
from mpi4py import MPI
from scipy import integrate, special

import tfl_petsc as tfl


def gauss(order):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def brute_force_stencil(dim, cells, alpha, lam, gamma, length=2.0):
    """The entries for c = 1, summed cell by cell as the scheme is defined, with mpmath for the singular parts."""
    h = length / cells
    nodes, weights = gauss({1: 40, 2: 20, 3: 14}[dim])
    cell_weights = reduce(np.multiply.outer, [weights] * dim)
    around = np.zeros((cells + 1,) * dim)
    integrals = {}
    for cell in itertools.product(range(cells), repeat=dim):
        key = tuple(sorted(cell))
        if any(cell) and key not in integrals:
            r = h * np.sqrt(reduce(np.add.outer, [(corner + nodes) ** 2 for corner in key]))
            integrals[key] = h**dim * np.sum(cell_weights * np.exp(-lam * r) * r ** (gamma - dim - alpha))
        around[tuple(slice(corner, corner + 2) for corner in cell)] += integrals.get(key, 0)

    def radial(power, lower, upper):
        with mpmath.workdps(30):
            if lam == 0:
                return float((mpmath.mpf(upper) ** power - mpmath.mpf(lower) ** power) / power)
            return float(
                mpmath.gammainc(power, lam * mpmath.mpf(lower), lam * mpmath.mpf(upper)) / mpmath.mpf(lam) ** power
            )

    origin = tail = 0.0
    face_nodes, face_weights = gauss(12)
    for index in itertools.combinations_with_replacement(range(12), dim - 1):
        ray = math.sqrt(1 + sum(face_nodes[i] ** 2 for i in index))
        angle = dim * len(set(index) or [0]) * math.prod(face_weights[i] for i in index) / ray**dim
        origin += angle * radial(gamma - alpha, 0, h * ray)
        tail += angle * radial(-alpha, length * ray, mpmath.inf)
    for corner in itertools.product((0, 1), repeat=dim):
        around[corner] += origin
        if gamma == 2:
            around[corner] += (2**dim / dim - 1) * origin if sum(corner) == 1 else -origin
    offsets = np.indices(around.shape)
    distance = h * np.sqrt((offsets**2).sum(axis=0))
    q = np.divide(around, distance**gamma, out=np.zeros_like(around), where=distance > 0)
    entries = -q * 2.0 ** (offsets == 0).sum(axis=0) / 2**dim
    entries.flat[0] = q.sum() + 2**dim * tail
    return entries[(slice(cells - 1),) * dim]


def symbol(dim, alpha, lam, k):
    """That of the continuous operator for c = 1: the 1D symbol, averaged over directions."""
    area = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)
    if lam == 0:
        return (
            k**alpha * math.pi ** (dim / 2) * abs(math.gamma(-alpha / 2)) / (2**alpha * math.gamma((dim + alpha) / 2))
        )
    nodes, weights = gauss(400)
    cosine, weights = {
        1: (np.ones(1), np.ones(1)),
        2: (np.sin(np.pi / 2 * nodes**3), 3 * nodes**2 * weights),
        3: (nodes**3, 3 * nodes**2 * weights),
    }[dim]
    z = lam + 1j * np.multiply.outer(k, cosine)
    along = (
        (lam * math.log(lam) - z * np.log(z)).real if alpha == 1 else math.gamma(-alpha) * (lam**alpha - z**alpha).real
    )
    return area * along @ weights


def gaussian(sharpness, centre=(0, 0, 0)):
    return lambda *x: np.exp(-sharpness * sum((axis - c) ** 2 for axis, c in zip(x, centre, strict=False)))


def operator_on_gaussian(L, sharpness, centre=(0, 0, 0)):
    """The continuous operator applied to `gaussian`, by a Hankel transform of its symbol."""
    dim = L.grid.dim
    nodes, weights = gauss(500)
    top = 13 * math.sqrt(sharpness)
    k, dk = top * nodes**4, top * 4 * nodes**3 * weights
    area = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)
    density = L.constant * symbol(dim, L.alpha, L.lam, k) * np.exp(-(k**2) / (4 * sharpness)) * k ** (dim - 1) * dk
    density *= area / (4 * math.pi * sharpness) ** (dim / 2)
    wave = {1: np.cos, 2: special.j0, 3: lambda z: np.sinc(z / np.pi)}[dim]

    def result(*x):
        r = np.sqrt(sum((axis - c) ** 2 for axis, c in zip(x, centre, strict=False)))
        radii, inverse = np.unique(r.round(14), return_inverse=True)
        return (wave(np.outer(radii, k)) @ density)[inverse].reshape(r.shape)

    return result


def ball_problem(dim, alpha, radius, centre):
    """(level set, f, u) at lam = 0, with u = (1 + x) (1 - |x|^2)^(alpha/2) in scaled coordinates."""
    s = alpha / 2
    constant = radius**alpha * 4**-s * math.gamma(dim / 2) / (math.gamma(dim / 2 + s) * math.gamma(1 + s))

    def level_set(*x):
        return sum((axis - c) ** 2 for axis, c in zip(x, centre, strict=False)) / radius**2 - 1

    def f(*x):
        return 1 + (1 + 2 * s / dim) * (x[0] - centre[0]) / radius

    return level_set, f, lambda *x: constant * (-level_set(*x)) ** s * (1 + (x[0] - centre[0]) / radius)


def dense_toeplitz(L):
    """On vectors ordered as `gather().ravel()`. It uses the entries alone, and no transform."""
    index = np.indices(L.grid.shape).reshape(L.grid.dim, -1)
    return L.entries(*map(range, L.grid.shape))[tuple(np.abs(index[:, :, None] - index[:, None, :]))]


def dense_of(grid, action):
    """The matrix of `action(x, y)` on Vecs, in the same order."""
    size, result = math.prod(grid.shape), grid.field(0.0)
    columns = []
    for unit in np.eye(size):
        source = grid.field(0.0)
        source.local[...] = unit.reshape(grid.shape)[grid.owned]
        action(source.vec, result.vec)
        columns.append(result.gather().ravel())
    return np.array(columns).T


def solve_dense_ode(right_hand_side, initial, end):
    return integrate.solve_ivp(right_hand_side, (0, end), initial, method="DOP853", rtol=1e-12, atol=1e-13).y[:, -1]


def box(dim, cells, **options):
    return tfl.Grid([(-1, 1)] * dim, cells, **options)


def grid_of_shape(shape, **options):
    return tfl.Grid([(0, (nodes + 1) / 8) for nodes in shape], max(shape) + 1, **options)


def random_array(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def assert_close(actual, expected, tolerance=1e-12):
    """Relative to the largest expected value."""
    assert np.shape(actual) == np.shape(expected)
    assert np.max(np.abs(actual - expected)) <= tolerance * np.max(np.abs(expected))


def iterations(op, f=1.0, **parameters):
    solver = tfl.LinearSolver(op, solver_parameters=parameters)
    solver.solve(f)
    return solver.ksp.getIterationNumber()


def on_last_rank():
    return MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1


def refused(kind, match, action, *arguments, **options):
    with pytest.raises(kind) as caught:
        action(*arguments, **options)
    # Before pytest 8, `match` leaves out an exception's notes.
    text = "\n".join([str(caught.value), *getattr(caught.value, "__notes__", [])])
    assert re.search(match, text), text
