"""Seeds u that fly and plants w that creep, on an island read from a Gmsh file:

    L u + u = f + w / 2,   u = 0 outside;     -D div(grad w) + w + w^2 = u,   no flux through the shore.

The source f is on one tip of a horseshoe, and seeds cross the water to the other. The same form is
first solved for a known u and w, with exterior data that vary, to print an error. Try -ksp_monitor.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from common import WORLD, arguments, make_parser, say
from firedrake_mixed import STEEPNESS, applied_to_bump

import tfl_petsc as tfl
import tfl_petsc.firedrake as tfd

# isort: split
import firedrake as fd
from firedrake import dx, grad, inner

CREEP = 0.002
SOURCE = 0.65, 0.38
# The mesh in the file has about this many cells from side to side.
CELLS_IN_FILE = 16

# The Krylov method and Newton's are the usual ones. Each equation has its own preconditioner.
PARAMETERS = tfd.solver_parameters() | {
    "pc_type": "fieldsplit",
    "fieldsplit_ksp_type": "preonly",
    "fieldsplit_pc_type": "python",
    "fieldsplit_0_pc_python_type": "tfl_petsc.firedrake.FormPC",
    "fieldsplit_1_pc_python_type": "firedrake.AssembledPC",
    "fieldsplit_1_assembled_pc_type": "gamg",
}
del PARAMETERS["pc_python_type"]


def local_terms(u: Any, w: Any, v: Any, q: Any) -> Any:
    return (u - w / 2) * v * dx + CREEP * inner(grad(w), grad(q)) * dx + (w + w**2 - u) * q * dx


def solve(W: Any, op: tfl.Operator, exterior: Any, sources: Callable[[Any, Any], Any]) -> tuple[fd.Function, ...]:
    z = fd.Function(W).assign(1.0)
    (u, w), (v, q) = fd.split(z), fd.TestFunctions(W)
    L = tfd.UFLOperator(op, exterior)
    F = inner(L(u), v) * dx + local_terms(u, w, v, q) - sources(v, q)
    problem = fd.NonlinearVariationalProblem(F, z, fd.DirichletBC(W.sub(0), exterior, "on_boundary"))
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=PARAMETERS, options_prefix="")
    solver.solve()
    say(f"{solver.snes.getIterationNumber()} Newton steps, {solver.snes.getLinearSolveIterations()} Krylov iterations")
    return z.subfunctions


def draw(functions: tuple[fd.Function, ...], path: Path) -> None:
    from matplotlib.figure import Figure

    parts = functions[0].function_space().mesh().coordinates, *functions
    corners = [WORLD.gather(f.dat.data_ro_with_halos[f.cell_node_map().values]) for f in parts]
    if WORLD.rank == 0:
        points, *values = (np.concatenate(pieces) for pieces in corners)
        figure, triangles = Figure(figsize=(9, 3.7), layout="constrained"), np.arange(points.size // 2).reshape(-1, 3)
        for axes, function, heights in zip(figure.subplots(1, 2), functions, values, strict=True):
            heights = np.maximum(heights.ravel(), 1e-3 * heights.max())
            figure.colorbar(axes.tripcolor(*points.reshape(-1, 2).T, triangles, heights, shading="gouraud", norm="log"))
            axes.set(title=function.name(), aspect="equal")
        figure.savefig(path)
    say(f"wrote {path}")


def main(args: argparse.Namespace) -> None:
    mesh = fd.Mesh(str(Path(__file__).with_name("horseshoe.msh")))
    mesh = fd.MeshHierarchy(mesh, round(np.log2(max(args.cells / CELLS_IN_FILE, 1))))[-1]
    V = fd.FunctionSpace(mesh, "CG", 1)
    op = tfl.TemperedLaplacian(tfd.covering_grid(V), args.alpha, args.lam)

    offset = fd.SpatialCoordinate(mesh) - fd.as_vector(SOURCE)
    bump, applied = fd.exp(-STEEPNESS * inner(offset, offset)), fd.Function(V)
    radii = np.hypot(*(mesh.coordinates.dat.data_ro - SOURCE).T)
    applied.dat.data[:] = applied_to_bump(radii, args.alpha, args.lam, op.constant)
    u, w = solve(V * V, op, bump, lambda v, q: applied * v * dx + local_terms(bump, 1 + bump, v, q))
    say(f"error: {fd.errornorm(bump, u):.2e} in u and {fd.errornorm(1 + bump, w):.2e} in w, in L2")

    u, w = solve(V * V, op, 0.0, lambda v, q: 10 * bump * v * dx)
    u.rename("seeds")
    w.rename("plants")
    fd.VTKFile(args.output / "firedrake_gmsh.pvd").write(u, w)
    say(f"wrote {args.output / 'firedrake_gmsh.pvd'}")
    draw((u, w), args.output / "firedrake_gmsh.png")


if __name__ == "__main__":
    with arguments(make_parser(__doc__, cells=128, alpha=0.8, lam=0.5)) as args:
        main(args)
