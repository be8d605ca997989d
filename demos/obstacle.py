"""The obstacle problem, by TAO: minimise u . L u / 2 over all u that lie above two hills."""

import numpy as np
from common import arguments, make_parser, say, show
from petsc4py import PETSc

import tfl_petsc as tfl

with arguments(make_parser(__doc__, cells=128, alpha=1.2, lam=0.5)) as args:
    grid = tfl.Grid([(-1, 1), (-1, 1)], args.cells)
    A = tfl.TemperedLaplacian(grid, args.alpha, args.lam).mat()
    obstacle = grid.field(
        lambda x, y: np.maximum(1 - 5 * ((x + 0.4) ** 2 + y**2), 0.6 - 6 * ((x - 0.45) ** 2 + (y - 0.3) ** 2))
    )
    u, ceiling = grid.field(0.0), grid.field(0.0)
    ceiling.vec.set(PETSc.INFINITY)

    def energy(tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        A.mult(x, gradient)
        return x.dot(gradient) / 2

    tao = PETSc.TAO().create(grid.comm)
    tao.setType("tron")
    tao.setObjectiveGradient(energy, None)
    tao.setHessian(lambda tao, x, hessian, pmat: None, A)
    tao.setVariableBounds((obstacle.vec, ceiling.vec))
    tao.setTolerances(gatol=1e-7, grtol=0)
    tao.setMaximumIterations(200)
    tao.getKSP().getPC().setType("python")
    tao.getKSP().getPC().setPythonContext(tfl.SinePC())
    tao.setFromOptions()
    tao.solve(u.vec)
    if tao.getConvergedReason() <= 0:
        raise tfl.ConvergenceError(f"TAO stopped with reason {tao.getConvergedReason()}")

    contact = grid.field(0.0)
    contact.local[...] = u.local <= obstacle.local
    say(f"{tao.getIterationNumber()} iterations of {tao.getType()}; area of contact {contact.integral():.4f}")
    show(u, args.output / "obstacle.png", "A membrane over two hills")
