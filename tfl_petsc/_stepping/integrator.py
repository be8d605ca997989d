"""Making the TS and its solvers from the options, and starting them afresh."""

from __future__ import annotations

from .._solvers.defaults import needs_entries
from .._support.options import SolverOptions
from .._support.petsc import PETSc
from .equations import Equations
from .methods import Form, Method
from .native import adaptor_type, close_abandoned_solve, set_jacobian_lag
from .settings import Setting
from .stages import StageSolver
from .system import System
from .tolerances import Tolerances

MOST_STEPS = 2**31 - 2
MOST_REJECTIONS = 30
# PETSc's own limits on the step, 1e-20 and 1e20, would be in the user's units.
NO_LIMIT = 1e300


class Integrator:
    """Collective. The TS, wired to the system in the form that its method needs."""

    def __init__(self, system: System, state: PETSc.Vec, dt: float | None, options: SolverOptions) -> None:
        self.system, self.options = system, options
        if options.get("ts_trajectory_type") == "memory":
            raise ValueError("ts_trajectory_type memory must know the number of steps beforehand: choose another type")
        self.method = method = Method(options)
        self.ts = ts = PETSc.TS().create(system.nodes.comm)  # type: ignore[arg-type]
        ts.setOptionsPrefix(options.prefix)
        ts.setType(method.kind)
        ts.setEquationType(PETSc.TS.EquationType.ODE_EXPLICIT)  # type: ignore[arg-type]
        ts.setSolution(state)
        ts.setMaxSteps(MOST_STEPS)
        ts.setErrorIfStepFails(False)
        ts.setMaxStepRejections(MOST_REJECTIONS)
        self.first_step = Setting(ts.getTimeStep, ts.setTimeStep, 1 / (system.stiffness or 1))
        if dt is not None:
            ts.setTimeStep(dt)
        ts.setStepLimits(0, NO_LIMIT)
        self.shortest_step = Setting(
            lambda: ts.getStepLimits()[0], lambda step: ts.setStepLimits(step, ts.getStepLimits()[1]), 1 / NO_LIMIT
        )
        self.tolerances = Tolerances(ts, system, options)
        implicit = method.form is not Form.EXPLICIT
        self.equations = Equations(system, method, implicit and needs_entries(options))
        self.equations.attach(ts)
        self.stages = StageSolver(ts.getSNES(), self.equations, method, options) if implicit else None
        with options.inserted():
            ts.setFromOptions()
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)  # type: ignore[arg-type]
        self.require_usable()
        # After a failed stage ROSW would keep its Jacobian for ever, so it must come back for a restart.
        if self.adaptive and method.kind != "rosw" and "ts_max_snes_failures" not in options:
            ts.setMaxSNESFailures(-1)

    @property
    def state(self) -> PETSc.Vec:
        return self.ts.getSolution()

    @property
    def adaptive(self) -> bool:
        return self.method.estimates_error and adaptor_type(self.ts) != "none"

    def require_usable(self) -> None:
        method, adaptor = self.method, adaptor_type(self.ts)
        if self.ts.getType() != method.kind:
            raise ValueError(
                f"the TS was set up as {method.kind} and is now {self.ts.getType()}: "
                "choose ts_type through solver_parameters or the command line"
            )
        method.follow(self.ts)
        if adaptor not in ("none", "basic", "dsp", "glee"):
            raise ValueError(f"ts_adapt_type {adaptor} does not control the error here: choose basic, dsp or none")
        # The other methods with no estimate just keep their step.
        if adaptor != "none" and not method.estimates_error and method.kind in ("rk", "arkimex", "dirk", "rosw"):
            raise ValueError(
                f"ts_type {method.name} has no error estimate for ts_adapt_type {adaptor}: choose none, and give dt"
            )
        if not (self.adaptive or self.first_step.given):
            raise ValueError(f"dt is needed, since ts_type {method.name} takes fixed steps here")

    def restart(self) -> None:
        """The stages and the earlier steps that the TS has kept are stale."""
        self.ts.restartStep()
        if self.method.kind == "rosw" and "snes_lag_jacobian" not in self.options:
            set_jacobian_lag(self.ts.getSNES(), 1)

    def renew(self) -> None:
        """After an exception has passed through PETSc, any vector may be locked. The state is lost."""
        ts, tolerances = self.ts, self.ts.getTolerances()
        if self.stages and ts.getSNES().getKSP().getRhs():
            close_abandoned_solve(ts.getSNES().getKSP())
        ts.reset()
        ts.setSolution(self.system.new_vec())
        ts.setTolerances(*tolerances)
        self.equations.attach(ts)
