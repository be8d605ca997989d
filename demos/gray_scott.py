"""Patterns of the tempered fractional Gray-Scott equations, from a seed in the middle of the box."""

import math
from pathlib import Path

import numpy as np
from common import WORLD, add_run_options, arguments, evolve, make_parser
from numpy.typing import NDArray

import tfl_petsc as tfl

CENTRE = 1.25
SEED_HALF_WIDTH = {2: 0.049, 3: 0.098}


def make_stepper(
    dim: int, side: float, cells: int, alpha: float, lam: float, crank_nicolson: bool = False
) -> tfl.TimeStepper:
    grid = tfl.Grid([(CENTRE - side / 2, CENTRE + side / 2)] * dim, cells)

    def seed(*x: NDArray) -> NDArray:
        return math.prod(np.abs(axis - CENTRE) <= SEED_HALF_WIDTH[dim] for axis in x)

    model = tfl.GrayScott(tfl.TemperedLaplacian(grid, alpha, lam), kappa=(2e-5, 1e-5), feed=0.04, depletion=0.065)
    initial = (lambda *x: 1 - 0.5 * seed(*x), lambda *x: 0.25 * seed(*x))
    return tfl.TimeStepper(
        model, initial, 0.5, {"ts_type": "cn"} if crank_nicolson else {"ts_rtol": 1e-5, "ts_atol": 1e-5}
    )


def draw_image(stepper: tfl.TimeStepper, path: Path) -> None:
    stepper.fields[0].plot(path, f"u at t = {stepper.time:.5g}", limits=(0.2, 1))


def draw_isosurface(stepper: tfl.TimeStepper, path: Path) -> None:
    from matplotlib.figure import Figure
    from skimage.measure import marching_cubes

    u, grid = stepper.fields[0].gather(), stepper.model.grid
    if WORLD.rank:
        return
    figure = Figure(figsize=(4.6, 4.6), layout="constrained")
    panel = figure.add_subplot(projection="3d")
    if u.min() <= 0.5 < u.max():
        points, faces, _, _ = marching_cubes(u, 0.5 + 1e-6, spacing=grid.spacing)
        x, y, z = (points + [axis[0] for axis in grid.axes]).T
        panel.plot_trisurf(x, y, faces, z, color="tab:orange", linewidth=0, antialiased=False)
    panel.set(xlim=(0.9, 1.6), ylim=(0.9, 1.6), zlim=(0.9, 1.6), title=f"u = 0.5 at t = {stepper.time:.5g}")
    panel.set_box_aspect((1, 1, 1), zoom=0.9)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    parser = make_parser(__doc__, cells=None, alpha=None, lam=0.0)
    parser.add_argument("--dim", type=int, default=2, choices=(2, 3), help="the dimension; it sets the other defaults")
    parser.add_argument("--alpha", type=float, help="the order, in (0, 2)")
    parser.add_argument("--side", type=float, help="the side of the box; the paper's is 2.5")
    add_run_options(parser)
    with arguments(parser) as args:
        alpha, side, cells, end = {2: (1.8, 1.25, 192, 6000), 3: (1.9, 0.7, 64, 900)}[args.dim]
        if args.paper:
            side, cells = 2.5, {2: 1024, 3: 256}[args.dim]
        chosen = zip((args.alpha, args.side, args.cells, args.time), (alpha, side, cells, end), strict=True)
        alpha, side, cells, end = (usual if given is None else given for given, usual in chosen)
        stepper = make_stepper(args.dim, side, cells, alpha, args.lam, args.paper)
        evolve(stepper, end, args, f"gray_scott_{args.dim}d", draw_image if args.dim == 2 else draw_isosurface)
