"""Each integrator's time to a given error, on the two models: integrators.py [CELLS]."""

import sys
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from measure import duration, row, table, timed
from numpy.typing import NDArray
from problems import Evolution, allen_cahn_problem, final_state, gray_scott_problem

CELLS = int(sys.argv[1]) if len(sys.argv) > 1 else 256
GOALS = (1e-3, 1e-5)
METHODS = {
    "the default": {},
    **{f"`{name}`": {"ts_type": name} for name in ("arkimex", "rosw", "bdf", "cn", "rk")},
}
CASES = {"Allen-Cahn": (allen_cahn_problem(CELLS), 0.02), "Gray-Scott": (gray_scott_problem(CELLS), 100.0)}


def ever_tighter(problem: Evolution, end: float, parameters: dict[str, str]) -> Iterator[Callable[[], NDArray]]:
    for level in range(9):
        tolerance = 10.0 ** (-3 - level)
        tighter = (
            {"dt": end / (20 * 2**level)}
            if "cn" in parameters.values()
            else {"ts_rtol": tolerance, "ts_atol": tolerance}
        )
        yield partial(final_state, problem, end, **parameters, **tighter)


def times_to_goals(runs: Iterator[Callable[[], NDArray]], reference: NDArray) -> list[str]:
    """Interpolated, on logarithmic axes, between the runs on either side of each goal."""
    errors, times = [], []
    for run in runs:
        result, time = timed(run)
        errors.append(np.abs(result - reference).max())
        times.append(time)
        if errors[-1] <= min(GOALS):
            break
    found = np.exp(np.interp(-np.log(GOALS), -np.log(np.minimum.accumulate(errors)), np.log(times), right=np.inf))
    return [duration(time) if np.isfinite(time) else "not reached" for time in found]


references = {name: final_state(*case, ts_rtol=1e-10, ts_atol=1e-10) for name, case in CASES.items()}
table("Method", *(f"{name}, {goal:.0e}" for name in CASES for goal in GOALS))
for method, parameters in METHODS.items():
    found = (times_to_goals(ever_tighter(*case, parameters), references[name]) for name, case in CASES.items())
    row(method, *(time for times in found for time in times))
