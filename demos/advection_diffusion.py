"""A source in a rotating flow, spread by local diffusion and by long jumps."""

import numpy as np
from common import arguments, make_parser, say, show

import tfl_petsc as tfl

parser = make_parser(__doc__, cells=192, alpha=1.2, lam=1.0)
parser.add_argument("--speed", type=float, default=4.0, help="the flow's angular velocity")
parser.add_argument("--upwind", action="store_true", help="upwind instead of central differences")

with arguments(parser) as args:
    grid = tfl.Grid([(-1, 1), (-1, 1)], args.cells)
    operator = (
        0.1 * tfl.TemperedLaplacian(grid, args.alpha, args.lam, normalization="fractional")
        + tfl.Diffusion(grid, lambda x, y: 0.002 * (1 + 4 * x**2))
        + args.speed * tfl.Advection(grid, lambda x, y: (-y, x), upwind=args.upwind)
        + tfl.Reaction(grid, 0.5)
    )
    solver = tfl.LinearSolver(operator)
    u = solver.solve(lambda x, y: 100 * np.exp(-200 * ((x - 0.5) ** 2 + y**2)))
    say(f"{solver.ksp.getIterationNumber()} iterations of {solver.ksp.getType()}; total mass {u.integral():.6f}")
    show(u, args.output / "advection_diffusion.png", "A plume in a rotating flow")
