"""Solve the tempered fractional Poisson problem L u = 1 in (-1, 1)^d, with u = 0 outside."""

from common import arguments, make_parser, say, show
from mpi4py import MPI

import tfl_petsc as tfl

parser = make_parser(__doc__, cells=None, alpha=1.5, lam=0.5)
parser.add_argument(
    "--dim", type=int, default=2, choices=(1, 2, 3), help="the dimension; it sets the default of --cells"
)
parser.add_argument("--boundary-correction", action="store_true", help="resolve the layer at the boundary")
parser.add_argument("--vtk", action="store_true", help="also write a file for ParaView (needs Firedrake)")

with arguments(parser) as args:
    started = MPI.Wtime()
    grid = tfl.Grid([(-1, 1)] * args.dim, {1: 4096, 2: 512, 3: 64}[args.dim] if args.cells is None else args.cells)
    L = tfl.TemperedLaplacian(grid, args.alpha, args.lam, boundary_correction=args.boundary_correction)
    solver = tfl.LinearSolver(L)
    ready = MPI.Wtime()
    u = solver.solve(1.0)
    solved = MPI.Wtime()

    say(f"{' x '.join(map(str, grid.shape))} unknowns on {grid.comm.size} rank(s)")
    iterations = solver.ksp.getIterationNumber()
    say(f"{iterations} iterations; time: set-up {ready - started:.3f} s, solve {solved - ready:.3f} s")
    say(f"max u = {u.norm('max'):.10g}")
    show(u, args.output / "poisson.png", f"L u = 1, alpha = {args.alpha:g}, lam = {args.lam:g}")
    if args.vtk:
        from tfl_petsc.firedrake import VTKSeries

        VTKSeries(args.output / "poisson.pvd", names=["u"]).write(u)
