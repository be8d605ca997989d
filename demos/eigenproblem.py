"""The lowest eigenpairs of the operator, by SLEPc. The defaults have published values."""

from common import arguments, make_parser, say, show

import tfl_petsc as tfl

PUBLISHED = (1.157774, 2.754755, 4.316801)

parser = make_parser(__doc__, cells=512, alpha=1.0, lam=0.0)
parser.add_argument("--dim", type=int, default=1, choices=(1, 2, 3), help="the dimension")
parser.add_argument("--count", type=int, default=3, help="how many eigenpairs")

with arguments(parser) as args:
    from slepc4py import SLEPc

    grid = tfl.Grid([(-1, 1)] * args.dim, args.cells)
    eps = SLEPc.EPS().create(grid.comm)
    eps.setOperators(tfl.TemperedLaplacian(grid, args.alpha, args.lam, boundary_correction=True).mat())
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setDimensions(args.count)
    eps.setTarget(0)
    eps.getST().setType("sinvert")
    ksp = eps.getST().getKSP()
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-11)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(tfl.SinePC())
    eps.setFromOptions()
    eps.solve()
    if eps.getConverged() < args.count:
        raise tfl.ConvergenceError(f"SLEPc found only {eps.getConverged()} eigenpairs")

    mode = grid.field(0.0)
    for index in range(args.count):
        value = eps.getEigenpair(index, mode.vec).real
        known = (args.dim, args.alpha, args.lam) == (1, 1, 0) and index < len(PUBLISHED)
        say(f"eigenvalue {index + 1}: {value:.6f}" + (f", error {value - PUBLISHED[index]:.1e}" if known else ""))
    show(mode, args.output / "eigenproblem.png", f"Eigenfunction {args.count}")
