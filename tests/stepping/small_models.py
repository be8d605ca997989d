"""A small operator with its dense matrix, and exact evolutions under it."""

import itertools

import numpy as np
from reference import box, dense_toeplitz
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import tfl_petsc as tfl

ADAPTIVE = ["default", "rosw", "bdf", "rk"]


def method(name, **more):
    return more if name == "default" else {"ts_type": name, **more}


def fixed(name, **more):
    return method(name, ts_adapt_type="none", **more)


def line(cells=16, lam=0.5):
    """L, its dense matrix, and a bump."""
    L = tfl.TemperedLaplacian(box(1, cells), 1.5, lam)
    return L, dense_toeplitz(L), np.exp(-20 * L.grid.axes[0] ** 2)


def evolved(rates, initial, *times, atol=1e-13):
    """By SciPy, in one piece between each two of the times, so that no jump lies inside a piece."""
    state = np.ravel(initial)
    for start, end in itertools.pairwise(times):
        inner = np.nextafter(start, end), np.nextafter(end, start)
        state = solve_ivp(
            lambda t, u, inner=inner: np.ravel(rates(np.clip(t, *inner), u)),
            (start, end),
            state,
            "DOP853",
            rtol=1e-11,
            atol=atol,
        ).y[:, -1]
    return state


def after_a_pulse(dense, source, start, length, end):
    """u' = -dense u + source while it is on, from rest."""
    gained = np.linalg.solve(dense, source - expm(-length * dense) @ source)
    return expm(-(end - start - length) * dense) @ gained


def values(fields):
    return np.ravel([field.gather() for field in fields])
