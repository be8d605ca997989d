"""A nonlinear problem with local and nonlocal diffusion, written in UFL:

    L u - div(k grad u) + u^3 = f in (-1, 1)^2,   u = 1 outside.

f is manufactured so that u = 1 + exp(-25 r^2). Other options go to PETSc: try -snes_monitor.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import integrate, special

import tfl_petsc as tfl
import tfl_petsc.firedrake as tfd

# isort: split
import firedrake as fd
from firedrake import div, dx, grad, inner

STEEPNESS = 25.0


def applied_to_bump(r, alpha, lam, constant, reach=3.0):
    """L exp(-25 r^2), by quadrature over the bump's means on circles around each point."""
    bump, total = np.exp(-STEEPNESS * r**2), 0.0
    for node, weight in zip(*special.roots_jacobi(80, 0, 1 - alpha), strict=True):
        s = reach * (node + 1) / 2
        mean = np.exp(-STEEPNESS * (r - s) ** 2) * special.i0e(2 * STEEPNESS * r * s)
        total = total + weight * (reach / 2) ** (2 - alpha) * (bump - mean) * np.exp(-lam * s) / s**2
    tail = integrate.quad(lambda s: np.exp(-lam * s) / s ** (1 + alpha), reach, np.inf)[0]
    return 2 * np.pi * constant * (total + tail * bump)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--cells", type=int, default=128, help="cells on each side (default: %(default)s)")
    parser.add_argument("--alpha", type=float, default=1.5, help="the order of L (default: %(default)s)")
    parser.add_argument("--lam", type=float, default=0.5, help="its tempering rate (default: %(default)s)")
    parser.add_argument("--output", type=Path, default=Path("output"), help="the folder for the picture")
    args, _ = parser.parse_known_args()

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
    fd.PETSc.Sys.Print(f"{steps} Newton steps, {iterations} Krylov iterations")
    fd.PETSc.Sys.Print(f"error: {error.norm():.3e} in L2, {error.norm('max'):.3e} at most")
    args.output.mkdir(parents=True, exist_ok=True)
    solution.plot(args.output / "firedrake_mixed.png", title="L u - div(k grad u) + u³ = f")


if __name__ == "__main__":
    main()
