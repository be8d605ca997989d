"""Two of the paper's 2D Gray-Scott cases, at alpha = 1.8: patterns.py [CELLS [PICTURE]]."""

import sys

import numpy as np
from matplotlib.figure import Figure
from problems import gray_scott_problem

import tfl_petsc as tfl

CELLS = int(sys.argv[1]) if len(sys.argv) > 1 else 512
TIMES = (1000, 2000, 4000, 6000)

figure = Figure(figsize=(10, 5.4), layout="constrained")
for lam, panels in zip((0, 5), figure.subplots(2, len(TIMES)), strict=True):
    parameters = {"ts_rtol": 1e-5, "ts_atol": 1e-5}
    stepper = tfl.TimeStepper(*gray_scott_problem(CELLS, 1.8, lam), solver_parameters=parameters)
    for panel, time in zip(panels, TIMES, strict=True):
        u = stepper.advance(time)[0].gather()
        panel.imshow(u.T, origin="lower", vmin=0.2, vmax=1)
        panel.set(xticks=[], yticks=[], title=f"t = {time}: u < 0.9 on {np.mean(u < 0.9):.0%}")
    panels[0].set_ylabel(f"λ = {lam}", fontsize="large")
if stepper.model.grid.comm.rank == 0:
    figure.savefig(sys.argv[2] if len(sys.argv) > 2 else "patterns.png", dpi=90)
