"""Choosing and configuring the TS."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._solvers.defaults import set_default_solver
from .._support.options import SolverOptions
from .._support.petsc import PETSc
from .callbacks import Callbacks, Form
from .system import System

TOLERANCE = 1e-6
# With fixed steps the solvers' errors should stay out of sight, even in a study of the order.
FIXED_STEP_SOLVER_TOLERANCE = 1e-10
NEWTON_STEP_TOLERANCE = 1e-5
EXPLICIT_TYPES = ("rk", "euler", "ssp")
ADAPTIVE_TYPES = ("rk", "arkimex", "rosw", "bdf", "dirk")


class Integrator:
    """Collective. The TS, wired to the system in the form that its type needs."""

    def __init__(self, system: System, state: Any, dt: float | None, options: SolverOptions) -> None:
        self.options = options
        assemblies = [transport.assembly for transport in system.transports]
        self.stiffness = max(assembly.spectral_bound for assembly in assemblies)
        if "ts_type" not in options:
            options.defaults.update(ts_type="arkimex", ts_arkimex_type="4")
        self.kind = options.get("ts_type")
        self.adaptive = (options.get("ts_adapt_type") or ("basic" if self.kind in ADAPTIVE_TYPES else "none")) != "none"
        if dt is None and not (self.adaptive or "ts_dt" in options or "ts_time_step" in options):
            raise ValueError(f"dt is needed, since ts_type {self.kind} takes fixed steps here")
        self.ts = ts = PETSc.TS().create(system.nodes.comm)
        ts.setOptionsPrefix(options.prefix)
        with options.inserted():
            ts.setType(self.kind)
        ts.setEquationType(PETSc.TS.EquationType.ODE_EXPLICIT)
        ts.setSolution(state)
        ts.setTimeStep(dt or 1 / max(self.stiffness, 1e3))
        ts.setTolerances(rtol=TOLERANCE, atol=TOLERANCE)
        ts.setMaxSteps(np.iinfo(np.int32).max - 1)
        ts.setErrorIfStepFails(False)
        if self.adaptive:
            # ROSW must stop at a failed stage: see forget_failures.
            ts.setMaxSNESFailures(1 if self.kind == "rosw" else -1)
            ts.setMaxStepRejections(30)
        self.form = self._form()
        self.callbacks = Callbacks(system, self.form, ts, state)
        if self.form is not Form.EXPLICIT:
            self._set_up_solvers(self.form is Form.IMEX and all(assembly.semidefinite for assembly in assemblies))
        with options.inserted():
            ts.setFromOptions()
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)

    def _form(self) -> Form:
        if self.kind in EXPLICIT_TYPES:
            return Form.EXPLICIT
        with self.options.inserted():
            fully_implicit = PETSc.Options().getBool(self.options.prefix + "ts_arkimex_fully_implicit", False)
        return Form.IMEX if self.kind == "arkimex" and not fully_implicit else Form.IMPLICIT

    def _set_up_solvers(self, positive: bool) -> None:
        options, snes = self.options, self.ts.getSNES()
        tolerance = FIXED_STEP_SOLVER_TOLERANCE
        if self.adaptive:
            asked = [float(options.get(name) or TOLERANCE) for name in ("ts_rtol", "ts_atol")]
            tolerance = min(max(10 * min([value for value in asked if value > 0], default=TOLERANCE), 1e-12), 1e-3)
        options.defaults["snes_type"] = "ksponly" if self.form is Form.IMEX or self.kind == "rosw" else "newtonls"
        options.defaults["snes_linesearch_type"] = "basic"
        one_solve = options.get("snes_type") == "ksponly"
        if one_solve and (options.get("snes_lag_jacobian") not in (None, "1") or options.get("ksp_type") == "preonly"):
            raise ValueError(
                "snes_type ksponly never checks its residual, so with snes_lag_jacobian or ksp_type preonly "
                "the steps would be wrong: drop that option"
            )
        snes.setTolerances(rtol=tolerance, max_it=25)
        snes.getKSP().setTolerances(rtol=tolerance if one_solve else max(tolerance, NEWTON_STEP_TOLERANCE), max_it=500)
        set_default_solver(snes.getKSP(), options, positive)

    def forget_failures(self) -> None:
        """After a failed stage, ROSW would keep its Jacobian and its shift for ever, and take wrong steps."""
        self.callbacks.error, self.callbacks.largest_result = None, 0.0
        if self.kind == "rosw" and self.ts.getSNES().getConvergedReason() < 0:
            self.options.defaults["snes_lag_jacobian"] = 1
            with self.options.inserted():
                self.ts.getSNES().setFromOptions()

    def require_same_type(self) -> None:
        if self.ts.getType() != self.kind:
            raise ValueError(
                f"the TS was set up as {self.kind} and is now {self.ts.getType()}: "
                "choose ts_type through solver_parameters or the command line"
            )
