"""Two kissing bubbles under the tempered fractional Allen-Cahn equation on (0, 1)^2."""

from pathlib import Path

import numpy as np
from common import add_run_options, arguments, evolve, make_parser, say
from numpy.typing import NDArray

import tfl_petsc as tfl

EPSILON = 0.03


def bubbles(x: NDArray, y: NDArray) -> NDArray:
    return 1 - sum(np.tanh((np.hypot(x - centre, y - centre) - 0.12) / EPSILON) for centre in (0.4, 0.6))


def make_stepper(cells: int, alpha: float, lam: float, crank_nicolson: bool = False) -> tfl.TimeStepper:
    L = tfl.TemperedLaplacian(tfl.Grid([(0, 1), (0, 1)], cells), alpha, lam)
    return tfl.TimeStepper(tfl.AllenCahn(L, EPSILON), bubbles, 5e-4, {"ts_type": "cn"} if crank_nicolson else {})


def draw(stepper: tfl.TimeStepper, path: Path) -> None:
    (u,) = stepper.fields
    say(f"t = {stepper.time:.4f}: energy {stepper.model.energy(u):.6f}")
    u.plot(path, f"t = {stepper.time:.4g}", limits=(-1, 1))


if __name__ == "__main__":
    parser = make_parser(__doc__, cells=256, alpha=1.9, lam=0.2)
    add_run_options(parser)
    with arguments(parser) as args:
        stepper = make_stepper(1024 if args.paper else args.cells, args.alpha, args.lam, args.paper)
        # The bubbles live for some tens of reaction times.
        evolve(
            stepper, round(24 * EPSILON**args.alpha, 3) if args.time is None else args.time, args, "allen_cahn", draw
        )
