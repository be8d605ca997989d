"""The paper's five Allen-Cahn cases, each until its bubbles vanish: bubbles.py [CELLS [PICTURE]]."""

import sys

import numpy as np
from matplotlib.figure import Figure
from measure import row, table
from numpy.typing import NDArray
from problems import EPSILON, allen_cahn_problem

import tfl_petsc as tfl

CELLS = int(sys.argv[1]) if len(sys.argv) > 1 else 512
CASES = [(1.9, 0.2), (1.5, 0.2), (1.0, 0.2), (1.8, 0.0), (1.8, 5.0)]


def history(alpha: float, lam: float) -> list[tuple[float, NDArray]]:
    """Every half reaction time, until u is negative everywhere."""
    model, (initial,) = allen_cahn_problem(CELLS, alpha, lam)
    stepper = tfl.TimeStepper(model, initial, solver_parameters={"ts_rtol": 1e-5, "ts_atol": 1e-5})
    frames = [(0.0, initial)]
    while frames[-1][1].max() > 0:
        (u,) = stepper.advance(stepper.time + EPSILON**alpha / 2, progress=False)
        frames.append((stepper.time, u.gather().astype(np.float32)))
    return frames


def waist(u: NDArray) -> float:
    """The width of u > 0 midway between the bubbles, over its greatest width. It is 1 once they are one."""
    i, j = np.nonzero(u > 0)
    widths = np.bincount((i + j) // 2, minlength=len(u))
    return widths[len(u) // 2] / max(widths.max(), 1)


figure = Figure(figsize=(10, 10.4), layout="constrained")
table("α", "λ", "Joined at t", "No waist from t", "Gone at t")
for (alpha, lam), panels in zip(CASES, figure.subplots(5, 5), strict=True):
    frames = history(alpha, lam)
    times = (next((f"{t:.3g}" for t, u in frames if waist(u) > least), "never") for least in (0, 0.98))
    row(alpha, lam, *times, f"{frames[-1][0]:.3g}")
    for panel, fraction in zip(panels, (0.04, 0.15, 0.4, 0.65, 0.9), strict=True):
        time, u = frames[round(fraction * (len(frames) - 1))]
        panel.imshow(u.T, origin="lower", vmin=-1, vmax=1)
        panel.set(xticks=[], yticks=[], title=f"t = {time:.3g}")
    panels[0].set_ylabel(f"α = {alpha:g}, λ = {lam:g}", fontsize="large")
figure.savefig(sys.argv[2] if len(sys.argv) > 2 else "bubbles.png", dpi=80)
