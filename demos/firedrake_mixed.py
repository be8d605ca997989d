"""A nonlinear problem with local and nonlocal diffusion, written in UFL:

    L u - div(k grad u) + u^3 = f in (-1, 1)^2,   u = 1 outside.

f is manufactured so that u = 1 + exp(-25 r^2). Try -snes_monitor.
"""

import argparse

import numpy as np
from common import arguments, make_parser, say, show
from numpy.typing import NDArray
from scipy import integrate, special

import tfl_petsc as tfl
import tfl_petsc.firedrake as tfd

# isort: split
import firedrake as fd
from firedrake import div, dx, grad, inner

STEEPNESS = 25.0


def applied_to_bump(r: NDArray, alpha: float, lam: float, constant: float, reach: float = 3.0) -> NDArray:
    """L exp(-25 r^2), by quadrature over the bump's means on circles around each point."""
    bump, total = np.exp(-STEEPNESS * r**2), 0.0
    for node, weight in zip(*special.roots_jacobi(80, 0, 1 - alpha), strict=True):
        s = reach * (node + 1) / 2
        mean = np.exp(-STEEPNESS * (r - s) ** 2) * special.i0e(2 * STEEPNESS * r * s)
        total = total + weight * (reach / 2) ** (2 - alpha) * (bump - mean) * np.exp(-lam * s) / s**2
    tail = integrate.quad(lambda s: np.exp(-lam * s) / s ** (1 + alpha), reach, np.inf)[0]
    return 2 * np.pi * constant * (total + tail * bump)


def main(args: argparse.Namespace) -> None:
    grid = tfl.Grid([(-1, 1), (-1, 1)], args.cells)
    operator = tfl.TemperedLaplacian(grid, args.alpha, args.lam)
    L, V = tfd.UFLOperator(operator), tfd.function_space(grid)

    x = fd.SpatialCoordinate(V.mesh())
    k = fd.Function(V).interpolate(0.1 * fd.exp(x[0]))
    exact = 1 + fd.exp(-STEEPNESS * inner(x, x))
    f = fd.Function(V).interpolate(-div(0.1 * fd.exp(x[0]) * grad(exact)) + exact**3)
    radii = np.hypot(*V.mesh().coordinates.dat.data_ro.T)
    f.dat.data[:] += applied_to_bump(radii, args.alpha, args.lam, operator.constant)

    u, v = fd.Function(V), fd.TestFunction(V)
    F = inner(L(u), v) * dx + inner(k * grad(u), grad(v)) * dx + u**3 * v * dx - f * v * dx
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 1.0, "on_boundary"))
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=tfd.solver_parameters(), options_prefix="")
    solver.solve()

    solution = tfd.from_function(u, grid)
    error = solution - grid.field(lambda x, y: 1 + np.exp(-STEEPNESS * (x**2 + y**2)), exterior=1.0)
    steps, iterations = solver.snes.getIterationNumber(), solver.snes.getLinearSolveIterations()
    say(f"{steps} Newton steps, {iterations} Krylov iterations")
    say(f"error: {error.norm():.3e} in L2, {error.norm('max'):.3e} at most")
    show(solution, args.output / "firedrake_mixed.png", "L u - div(k grad u) + u³ = f")


if __name__ == "__main__":
    with arguments(make_parser(__doc__, cells=128, alpha=1.5, lam=0.5)) as args:
        main(args)
