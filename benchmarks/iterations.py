"""Krylov iterations to a relative residual of 1e-10, for f = 1 and lam = 0.5 in (-1, 1)^d."""

import warnings

import numpy as np
from measure import row, table
from problems import laplacian

import tfl_petsc as tfl

CIRCULANT = {"pc_python_type": "tfl_petsc.CirculantPC"}
COEFFICIENTS = {
    "smooth": lambda x, y: 10 ** (1 + np.sin(3 * x) * np.cos(4 * y)),
    "jump": lambda x, y: 1 + 99.0 * (np.hypot(x, y) < 0.5),
}
HARD_DIFFUSIVITIES = {
    "1000 in a ball, 0 outside": lambda *x: 1e3 * (sum(v**2 for v in x) < 0.2),
    "0 in a ball, 1 outside": lambda *x: 1.0 * (sum(v**2 for v in x) > 0.2),
    "chequers of 1e-4 and 1e4": lambda *x: np.where(np.sin(7 * x[0] + 0.3) * np.sin(7 * x[-1] + 0.3) > 0.1, 1e4, 1e-4),
}
warnings.filterwarnings("ignore", "the solution oscillates")


def counts(operators: list[tfl.Operator], **parameters: str) -> str:
    found = []
    for op in operators:
        solver = tfl.LinearSolver(op, solver_parameters=parameters)
        solver.solve(1.0)
        found.append(str(solver.ksp.getIterationNumber()))
    return " / ".join(found)


table("d, α", "Cells", "`SinePC`", "Strang", "T. Chan")
for dim, alpha, meshes in [(1, 1.5, (256, 16384)), (2, 0.5, (64, 1024)), (2, 1.5, (64, 1024)), (3, 1.5, (32, 64))]:
    ops = [laplacian(dim, cells, alpha) for cells in meshes]
    circulants = (counts(ops, **CIRCULANT, pc_circulant_kind=kind) for kind in ("strang", "chan"))
    row(f"{dim}, {alpha}", " / ".join(map(str, meshes)), counts(ops), *circulants)

table("Unit disc", "64 / 256 / 1024 cells")
for alpha in (0.5, 1.9):
    row(f"α = {alpha}", counts([laplacian(2, n, alpha, lambda x, y: x**2 + y**2 - 1) for n in (64, 256, 1024)]))

table("Added to L (α = 1.2), on 32 / 128 / 256 cells", "w = 0.0001", "w = 0.01", "w = 1", "w = 100")
ops = [laplacian(2, cells, 1.2) for cells in (32, 128, 256)]
terms = {
    "w `Diffusion(1)`": tfl.Diffusion,
    **{f"w `Diffusion(k)`, {name}": lambda grid, k=k: tfl.Diffusion(grid, k) for name, k in COEFFICIENTS.items()},
    **{f"w `Reaction(k)`, {name}": lambda grid, k=k: tfl.Reaction(grid, k) for name, k in COEFFICIENTS.items()},
    "w `Advection((1, 0.5))`": lambda grid: tfl.Advection(grid, (1, 0.5)),
    "w `Advection((1, 0.5))`, upwind": lambda grid: tfl.Advection(grid, (1, 0.5), upwind=True),
    "w `Advection((-y, x))`, upwind": lambda grid: tfl.Advection(grid, lambda x, y: (-y, x), upwind=True),
}
for name, term in terms.items():
    row(name, *(counts([L + weight * term(L.grid) for L in ops]) for weight in (1e-4, 1e-2, 1, 100)))

table("Added to L (α = 1.2)", "2D, 32 / 128 / 512 cells", "3D, 16 / 32 / 64 cells")
families = [[laplacian(dim, n, 1.2) for n in meshes] for dim, meshes in [(2, (32, 128, 512)), (3, (16, 32, 64))]]
terms = {
    **{f"`Diffusion`, {name}": lambda grid, k=k: tfl.Diffusion(grid, k) for name, k in HARD_DIFFUSIVITIES.items()},
    "`Advection((1, 0.5, 0.3))`": lambda grid: tfl.Advection(grid, (1, 0.5, 0.3)[: grid.dim]),
    "the same, upwind": lambda grid: tfl.Advection(grid, (1, 0.5, 0.3)[: grid.dim], upwind=True),
}
for name, term in terms.items():
    row(name, *(counts([L + term(L.grid) for L in ops]) for ops in families))
