"""The operator on a user's own mesh: orders, iteration counts and times. It needs Firedrake."""

import argparse
import math
import sys
import time

import numpy as np
from measure import duration, row, table, timed, with_peak
from scipy import special

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", help="of orders, iterations, peer and scale; all by default")
parser.add_argument("--smoke", action="store_true", help="tiny meshes, only to see that everything runs")
args, sys.argv[1:] = parser.parse_known_args()

import tfl_petsc as tfl  # noqa: E402
import tfl_petsc.firedrake as tfd  # noqa: E402

# isort: split
import firedrake as fd  # noqa: E402
from firedrake import dx, grad, inner  # noqa: E402

# PyNucleus at commit 547fa40, with P1, an H² matrix and CG, on one core: (mesh, unknowns, error, seconds).
PEER = [("uniform", 12097, 1.1e-3, 136), ("graded", 7370, 4.3e-4, 267)]
# The smooth solution is (1 - r²) to this power.
SMOOTHNESS = 5


def ball(dim: int, level: int):
    return fd.UnitDiskMesh(level) if dim == 2 else fd.UnitBallMesh(level)


def hexagonal_disc(level: int):
    """Six triangles, halved `level` times; each new vertex is put at the mean radius of its edge's ends."""
    points = np.append(np.exp(2j * np.pi * np.arange(6) / 6), 0)
    cells = np.array([(6, k, (k + 1) % 6) for k in range(6)])
    for _ in range(level):
        edges, numbers = np.unique(
            np.sort(cells[:, [[1, 2], [2, 0], [0, 1]]]).reshape(-1, 2), axis=0, return_inverse=True
        )
        (a, b, c), (p, q, r) = cells.T, len(points) + numbers.reshape(-1, 3).T
        middles = points[edges].mean(axis=1)
        points = np.append(points, middles / abs(middles) * abs(points[edges]).mean(axis=1))
        cells = np.concatenate([np.transpose(cell) for cell in ((a, r, q), (r, b, p), (q, p, c), (p, q, r))])
    return fd.Mesh(fd.mesh.plex_from_cell_list(2, cells, np.column_stack([points.real, points.imag]), fd.COMM_WORLD))


def closed_form(V, alpha: float, smooth: bool):
    """A solution in the unit ball at lam = 0, and its source."""
    x = fd.Function(fd.VectorFunctionSpace(V.mesh(), V.ufl_element())).interpolate(V.mesh().coordinates).dat.data_ro
    s, half, squares = alpha / 2, x.shape[1] / 2, np.minimum((x**2).sum(axis=1), 1)
    power = SMOOTHNESS if smooth else s
    size = 4**s * math.gamma(power + 1) * math.gamma(half + s) / math.gamma(power + 1 - s) / math.gamma(half)
    exact, source = fd.Function(V), fd.Function(V)
    exact.dat.data[:] = (1 - squares) ** power * (1 if smooth else (1 + x[:, 0]) / size)
    source.dat.data[:] = (
        size * special.hyp2f1(half + s, s - power, half, squares) if smooth else 1 + (1 + s / half) * x[:, 0]
    )
    return exact, source


def solved(F, u, conditions, **changes) -> list[int]:
    """The iterations of each Newton step."""
    problem = fd.NonlinearVariationalProblem(F, u, conditions)
    solver, counts = fd.NonlinearVariationalSolver(problem, solver_parameters=tfd.solver_parameters() | changes), []
    solver.snes.setMonitor(lambda snes, step, norm: counts.append(snes.ksp.its) if step else None)
    solver.solve()
    return counts


def poisson(source, alpha: float, grid=None, **changes):
    V = source.function_space()
    L = tfd.UFLOperator(tfl.TemperedLaplacian(grid or tfd.covering_grid(V), alpha))
    u, v = fd.Function(V), fd.TestFunction(V)
    return u, solved((L(u) - source) * v * dx, u, fd.DirichletBC(V, 0, "on_boundary"), **changes)


def nodal_error(u, exact) -> float:
    """The L² norm of u less the exact solution's interpolant."""
    return fd.norm(fd.Function(u.function_space()).assign(u - exact))


def orders(cases: list[tuple[int, int, range]], alphas: list[float]) -> None:
    table("Domain", "Degree", "Nodes", "α", "With a layer", "Order", "Smooth", "Order")
    for dim, degree, levels in cases:
        spaces = [fd.FunctionSpace(ball(dim, level), "CG", degree) for level in levels]
        grids = [tfd.covering_grid(V) for V in spaces]
        for alpha in alphas:
            cells = []
            for smooth in (False, True):
                pairs = [closed_form(V, alpha, smooth) for V in spaces]
                errors = [nodal_error(poisson(f, alpha, g)[0], u) for (u, f), g in zip(pairs, grids, strict=True)]
                cells += [f"{errors[-1]:.1e}", f"{math.log2(errors[0] / errors[-1]) / (len(errors) - 1):.1f}"]
            row(("disc", "ball")[dim - 2], degree, f"{spaces[0].dim()} to {spaces[-1].dim()}", alpha, *cells)


def nonlinear(V, grid, alpha: float, lam: float = 0.0, k: float = 0.0, c: float = 0.0, b: float = 0.0) -> int:
    """L u - k Δu + c u + u³ + b (1 + y, 1/2 - x, 0) . grad u = 1 + x."""
    L = tfd.UFLOperator(tfl.TemperedLaplacian(grid, alpha, lam, normalization="fractional"))
    u, v, x = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    flow = fd.Constant(b) * fd.as_vector([1 + x[1], 0.5 - x[0], 0][: grid.dim])
    F = (L(u) + fd.Constant(c) * u + u**3 + inner(flow, grad(u)) - 1 - x[0]) * v * dx
    return max(solved(F + fd.Constant(k) * inner(grad(u), grad(v)) * dx, u, fd.DirichletBC(V, 0, "on_boundary")))


def coupled(V, grid) -> int:
    """L u + u - w = 1 and -Δw + w - u = 0, by a fieldsplit with multigrid for w."""
    W, L = V * V, tfd.UFLOperator(tfl.TemperedLaplacian(grid, 1.5))
    both = fd.Function(W)
    (u, w), (v, q) = fd.split(both), fd.TestFunctions(W)
    F = (L(u) + u - w - 1) * v * dx + (inner(grad(w), grad(q)) + (w - u) * q) * dx
    block = {"ksp_type": "preonly", "pc_type": "python"}
    split = {
        "pc_type": "fieldsplit",
        "fieldsplit_0": block | {"pc_python_type": "tfl_petsc.firedrake.FormPC"},
        "fieldsplit_1": block | {"pc_python_type": "firedrake.AssembledPC", "assembled_pc_type": "gamg"},
    }
    if V.ufl_element().degree() > 1:
        # GAMG's defaults do poorly there, and would set the count.
        split["fieldsplit_1"] |= {"assembled_pc_gamg_threshold": 0.08, "assembled_mg_levels_pc_type": "sor"}
    return max(solved(F, both, [fd.DirichletBC(part, 0, "on_boundary") for part in W], **split))


PROBLEMS = {
    "α = 0.5": {"alpha": 0.5},
    "α = 1": {"alpha": 1.0},
    "α = 1.95": {"alpha": 1.95},
    "α = 0.5, λ = 100": {"alpha": 0.5, "lam": 100.0},
    "α = 1, k = 1": {"alpha": 1.0, "k": 1.0},
    "α = 1, c = 1000": {"alpha": 1.0, "c": 1e3},
    "α = 1.5, b = 1": {"alpha": 1.5, "b": 1.0},
    "α = 0.5, b = 10": {"alpha": 0.5, "b": 10.0},
}


def iterations(cases: list[tuple[int, int, int]], problems: int) -> None:
    chosen = dict(list(PROBLEMS.items())[-problems:])
    table("Domain", "Degree", "Nodes", *chosen, "Fieldsplit")
    for dim, degree, level in cases:
        V = fd.FunctionSpace(ball(dim, level), "CG", degree)
        grid = tfd.covering_grid(V)
        counts = [nonlinear(V, grid, **problem) for problem in chosen.values()]
        row(("disc", "ball")[dim - 2], degree, V.dim(), *counts, coupled(V, grid))


def peer(levels: list[int]) -> None:
    table("Code", "Mesh", "Unknowns", "Error", "Time, with set-up")
    for mesh, unknowns, error, seconds in PEER:
        row("PyNucleus", mesh, unknowns, f"{error:.1e}", duration(seconds))
    # Firedrake compiles its kernels once for a user, whatever the mesh.
    poisson(closed_form(fd.FunctionSpace(hexagonal_disc(2), "CG", 1), 1.5, False)[1], 1.5)
    for level in levels:
        V = fd.FunctionSpace(hexagonal_disc(level), "CG", 1)
        exact, source = closed_form(V, 1.5, False)
        (u, _), seconds = timed(lambda source=source: poisson(source, 1.5))
        row("tfl_petsc", "uniform", V.dim() - 6 * 2**level, f"{nodal_error(u, exact):.1e}", duration(seconds))


def scale(cases: list[tuple[int, int]]) -> None:
    table(
        "Nodes", "Grid", "Firedrake's mesh", "`covering_grid`", "Solve", "Memory", "Iterations", "Fieldsplit", "b = 1"
    )
    for dim, level in cases:
        started = time.process_time()
        V = fd.FunctionSpace(ball(dim, level), "CG", 1)
        source = closed_form(V, 1.5, False)[1]
        marks = [started, time.process_time()]

        def work(V=V, source=source, marks=marks):
            grid = tfd.covering_grid(V)
            marks.append(time.process_time())
            return grid, poisson(source, 1.5, grid)[1]

        (grid, counts), peak = with_peak(work)
        times = map(duration, np.diff([*marks, time.process_time()]))
        sizes = V.dim(), " x ".join(map(str, grid.shape))
        row(
            *sizes,
            *times,
            f"{peak / 2**30:.2g} GiB",
            " + ".join(map(str, counts)),
            coupled(V, grid),
            nonlinear(V, grid, 1.5, b=1),
        )


# Each section's function, its arguments, and those for --smoke.
SECTIONS = {
    "orders": (
        orders,
        ([(2, 1, range(4, 7)), (2, 2, range(3, 6)), (2, 3, range(2, 5)), (3, 1, range(3, 6))], [0.5, 1.5, 1.95]),
        ([(2, 1, range(1, 3))], [1.5]),
    ),
    "iterations": (
        iterations,
        ([(2, 1, 4), (2, 1, 7), (2, 2, 5), (2, 3, 5), (3, 1, 4)], len(PROBLEMS)),
        ([(2, 1, 2)], 1),
    ),
    "peer": (peer, ([6, 7],), ([2],)),
    "scale": (scale, ([(2, 7), (2, 9), (3, 5)],), ([(2, 2)],)),
}

if __name__ == "__main__":
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    for name in args.sections or SECTIONS:
        section, full, small = SECTIONS[name]
        section(*(small if args.smoke else full))
