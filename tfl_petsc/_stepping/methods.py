"""Which of PETSc's TS types can step a model, in which form, and what each can do."""

from __future__ import annotations

from enum import Enum
from functools import cached_property

import numpy as np

from .._support.options import SolverOptions
from .._support.petsc import PETSc
from .native import adaptor_type


class Form(Enum):
    """What the method takes implicitly."""

    EXPLICIT = "nothing"
    IMEX = "the operators"
    IMPLICIT = "everything"


FORMS = {
    **dict.fromkeys(("rk", "euler", "ssp"), Form.EXPLICIT),
    "arkimex": Form.IMEX,
    **dict.fromkeys(("rosw", "bdf", "dirk", "cn", "beuler", "theta", "alpha", "eimex", "python"), Form.IMPLICIT),
}
REFUSED = {
    "alpha2": "it is for equations of second order in time",
    "basicsymplectic": "it is for Hamiltonian systems",
    "discgrad": "it is for gradient flows that come with their energy",
    "glee": "it keeps an estimate of the global error beside the state, which a restart would lose",
    "glle": "it runs its own loop, which misses both its tolerance and the final time",
    "irk": "it needs an assembled Jacobian, and this one is dense",
    "mimex": "it is for finite elements on a DMPlex",
    "mprk": "it needs the unknowns split into slow and fast ones",
    "pseudo": "it seeks a steady state, and is not accurate in time",
}
# PETSc overwrites the Jacobian in an explicit stage of these, and then reuses it in the implicit ones.
BROKEN_ROSW = ("ark3", "lassp3p4s2c", "llssp3p4s2c")
# PETSc's ROSW leaves out the derivative by t, which only these tableaux can do without.
ROSW_FOR_UNSTEADY_DATA = ("ra34pw2", "ra3pw", "r34prw", "assp3p3s1c", "2m", "2p", "theta1")
# These estimate their error from the steps before, so the first step after a restart goes unchecked.
BACKWARD_ESTIMATES = ("cn", "beuler", "theta", "alpha")
# The options that shape a method, as far as the questions below depend on them.
SHAPING = (
    "ts_rk_type",
    "ts_arkimex_type",
    "ts_dirk_type",
    "ts_rosw_type",
    "ts_ssp_type",
    "ts_ssp_nstages",
    "ts_ssp_num_stages",
    "ts_python_type",
)


class Method:
    """The method that the options name. It is refused here, by name, if it cannot give the right answer."""

    def __init__(self, options: SolverOptions) -> None:
        if "ts_type" not in options:
            options.defaults.update(ts_type="arkimex", ts_arkimex_type="4")
        self.kind = kind = options.get("ts_type") or ""
        if kind in REFUSED or (kind == "python" and "ts_python_type" not in options):
            reason = REFUSED.get(kind, "it needs ts_python_type")
            raise ValueError(f"ts_type {kind} cannot step these models: {reason}. {_usable()}")
        shaping = (name for name in SHAPING if name.startswith(f"ts_{kind}_"))
        self._shape = {name: value for name in shaping if (value := _peeked(options, name)) is not None}
        if self._shape.get("ts_rosw_type") in BROKEN_ROSW:
            raise ValueError(f"ts_type {self.name} gives wrong steps in PETSc: choose another ts_rosw_type")
        self._has_estimate = adaptor_type(self._scratch()) != "none"
        if kind not in FORMS:
            raise ValueError(f"ts_type {kind} has not been tried on these models. {_usable()}")
        self.form = FORMS[kind]
        if kind == "arkimex":
            with options.inserted():
                if PETSc.Options().getBool(options.prefix + "ts_arkimex_fully_implicit", False):
                    self.form = Form.IMPLICIT
        first_order_bdf = kind == "bdf" and _peeked(options, "ts_bdf_order") == "1"
        self.checks_first_step = kind not in BACKWARD_ESTIMATES and not first_order_bdf

    @property
    def name(self) -> str:
        return " ".join([self.kind, *self._shape.values()])

    @property
    def estimates_error(self) -> bool:
        return self._has_estimate or self.kind in BACKWARD_ESTIMATES

    def loss_of_order(self, has_reaction: bool, unsteady: bool) -> str | None:
        """Why the method is only first order on such a model, if it is."""
        if self.name == "arkimex bpr3" and self.form is Form.IMEX and has_reaction:
            return "PETSc's tableau loses its order when the reaction is explicit. Choose ts_arkimex_type ars443 or 3"
        if unsteady and self._shape.get("ts_rosw_type", "ra34pw2") not in ROSW_FOR_UNSTEADY_DATA:
            return "it needs the model's derivative by t, which PETSc leaves out. Choose ts_rosw_type ra34pw2"
        return None

    def follow(self, ts: PETSc.TS) -> None:
        """The user may have chosen another tableau by a call."""
        if getter := {"rk": ts.getRKType, "arkimex": ts.getARKIMEXType}.get(self.kind):
            shape = {f"ts_{self.kind}_type": getter()}
            if shape != self._shape:
                self._shape = shape
                self._has_estimate = adaptor_type(self._scratch()) != "none"
                vars(self).pop("stability_limit", None)

    def _scratch(self) -> PETSc.TS:
        """A TS of the same method on this rank alone, which no monitor or other option of the user's reaches."""
        options = SolverOptions({"ts_type": self.kind, **self._shape}, "tfl_scratch")
        ts = PETSc.TS().create(PETSc.COMM_SELF)
        ts.setOptionsPrefix(options.prefix)
        try:
            with options.inserted():
                ts.setFromOptions()
        except ValueError as error:
            raise ValueError(str(error).replace(options.prefix, "")) from None
        return ts

    @cached_property
    def stability_limit(self) -> float:
        """The largest step times decay rate at which the explicit part is stable, from one step of u' = -z u."""
        rates = np.geomspace(0.5, 500, 2000)
        ts, state = self._scratch(), PETSc.Vec().createSeq(len(rates), comm=PETSc.COMM_SELF)
        state.set(1)
        ts.setRHSFunction(lambda ts, time, u, f: np.copyto(f.array, -rates * u.array_r), state.duplicate())
        if self.form is Form.IMEX:
            _take_nothing_implicitly(ts, state)
        options = SolverOptions({"ts_adapt_type": "none", "snes_type": "ksponly", "pc_type": "none"}, "tfl_scratch")
        with options.inserted():
            ts.setFromOptions()
        ts.setTimeStep(1)
        ts.setMaxSteps(1)
        ts.solve(state)
        unstable = np.abs(state.array_r) > 1 + 1e-6
        return float(rates[np.argmax(unstable)]) if unstable.any() else np.inf


def _take_nothing_implicitly(ts: PETSc.TS, ones: PETSc.Vec) -> None:
    def residual(ts: PETSc.TS, time: float, state: PETSc.Vec, rate: PETSc.Vec, result: PETSc.Vec) -> None:
        rate.copy(result)

    def jacobian(
        ts: PETSc.TS, time: float, state: PETSc.Vec, rate: PETSc.Vec, sigma: float, mat: PETSc.Mat, pmat: PETSc.Mat
    ) -> None:
        mat.zeroEntries()
        mat.shift(sigma)

    identity = PETSc.Mat().createAIJ(ones.getSize(), nnz=1, comm=PETSc.COMM_SELF)
    identity.setDiagonal(ones)
    ts.setIFunction(residual, ones.duplicate())
    ts.setIJacobian(jacobian, identity)


def _peeked(options: SolverOptions, name: str) -> str | None:
    """Reading a parameter through PETSc would count as using it, and a misplaced one would go unreported."""
    if PETSc.Options().hasName(options.prefix + name):
        return PETSc.Options().getString(options.prefix + name)
    value = {**options.defaults, **options.parameters}.get(name)
    return None if value is None else str(value)


def _usable() -> str:
    return f"Choose one of {', '.join(name for name in FORMS if name != 'python')}."
