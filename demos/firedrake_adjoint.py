"""Recover the source f of

    L u - div(k grad u) = f in (-1, 1)^2,   u = 0 outside,

from noisy values of u, by L-BFGS with gradients from firedrake.adjoint. The data come from
tfl.solve, which discretises the local term differently.
"""

import argparse

import numpy as np
from common import arguments, make_parser, say, show
from numpy.typing import NDArray

import tfl_petsc as tfl
import tfl_petsc.firedrake as tfd

# isort: split
import firedrake as fd
from firedrake import dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, minimize, pause_annotation

K = 0.01


def two_spots(x: NDArray, y: NDArray) -> NDArray:
    return np.exp(-12 * ((x + 0.35) ** 2 + (y + 0.25) ** 2)) + 0.7 * np.exp(-12 * ((x - 0.4) ** 2 + (y - 0.35) ** 2))


def main(args: argparse.Namespace) -> None:
    grid = tfl.Grid([(-1, 1), (-1, 1)], args.cells)
    operator = tfl.TemperedLaplacian(grid, args.alpha, args.lam)
    source = grid.field(two_spots)
    clean = tfl.solve(operator + tfl.Diffusion(grid, K), source)
    measured = clean + args.noise * clean.norm("max") * grid.field(np.random.default_rng(0).normal(size=grid.shape))

    L, V, data = tfd.UFLOperator(operator), tfd.function_space(grid), tfd.to_function(measured)
    continue_annotation()
    f, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    F = inner(L(u), v) * dx + K * inner(grad(u), grad(v)) * dx - f * v * dx
    problem = fd.NonlinearVariationalProblem(F, u, tfd.dirichlet_bc(grid))
    parameters = tfd.solver_parameters() | {"snes_rtol": 1e-6}
    fd.NonlinearVariationalSolver(problem, solver_parameters=parameters, options_prefix="").solve()
    misfit = fd.assemble((u - data) ** 2 * dx + fd.Constant(args.smoothing) * inner(grad(f), grad(f)) * dx)
    # SciPy's line search needs the gradient in its own, Euclidean, inner product.
    objective = ReducedFunctional(misfit / measured.norm() ** 2, Control(f, riesz_map="l2"))
    pause_annotation()

    best = minimize(objective, options={"ftol": args.tolerance, "gtol": 0})
    recovered = tfd.from_function(best, grid, exterior=0.0)
    say(f"objective: {objective(best):.3e}, from about 1")
    say(f"error: {(recovered - source).norm() / source.norm():.3e} of the source, relative, in L2")
    show(measured, args.output / "firedrake_adjoint_data.png", "The data")
    show(recovered, args.output / "firedrake_adjoint.png", "The recovered source")


if __name__ == "__main__":
    parser = make_parser(__doc__, cells=64, alpha=1.2, lam=0.5)
    parser.add_argument("--noise", type=float, default=0.01, help="relative to the largest u")
    parser.add_argument("--smoothing", type=float, default=1e-5, help="the weight of |grad f|^2")
    parser.add_argument("--tolerance", type=float, default=1e-5, help="L-BFGS stops at a smaller gain than this")
    with arguments(parser) as args:
        main(args)
