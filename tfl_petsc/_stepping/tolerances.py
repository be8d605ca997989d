"""Error control with no units: PETSc's tolerances, set before each step from the size of each species."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import Array
from .._support.options import SolverOptions
from .._support.petsc import PETSc
from .native import adaptor_type, scalar_atol
from .probes import EPSILON, couplings
from .rounding import rounding_in_reaction
from .scales import Scales
from .settings import Setting, marked
from .system import System

TOLERANCE = 1e-6
# No tolerance can be finer than the rounding of the values themselves.
ROUNDING = 16 * EPSILON
# A product's rounding reaches a step as at most this many times that of the values: the solves damp the rest.
MOST_FFT_NOISE = 1e3
# The share of one species' tolerance that may reach another as noise.
NOISE_SHARE = 0.1
TIGHTEST_SOLVE = 1e-12
# A tolerance is this many times what the reaction's rounding adds in a step, once that has been measured.
ROUNDING_MARGIN = 300
# The setbacks before it is first measured.
FIRST_PATIENCE = 8


class Tolerances:
    """Collective. Make it before the TS reads its options. Whatever the user gives is left as PETSc means it."""

    def __init__(self, ts: PETSc.TS, system: System, options: SolverOptions) -> None:
        self._ts, self._system, self._options = ts, system, options
        ts.setTolerances(atol=marked(TOLERANCE))
        self._rtol = Setting(lambda: ts.getTolerances()[0], lambda rtol: ts.setTolerances(rtol=rtol), TOLERANCE)
        self._atol: PETSc.Vec | None = None
        self._norm = "2"
        self.forget()
        self.follow_scales, self._given = True, False
        # By species, the tightest absolute tolerance in force.
        self.least = np.zeros(system.shape[0])

    def prepare(self, scales: Scales, state: Array, coming: Array) -> float:
        """Before a step. No scale is set below `coming`. Returns the relative tolerance for the stages' solves."""
        ts, system = self._ts, self._system
        atol: Any = ts.getTolerances()[1]
        own_vec = isinstance(atol, PETSc.Vec) and self._atol is not None and atol.handle == self._atol.handle
        atol_given = scalar_atol(ts) != marked(TOLERANCE) or (isinstance(atol, PETSc.Vec) and not own_vec)
        # The adaptor of GLEE holds the error to rtol alone as well, so that cannot be at the level of rounding.
        given = atol_given or self._rtol.given or adaptor_type(ts) == "glee"
        self.follow_scales, self._given = not atol_given, given
        self._rtol.offer(TOLERANCE if given else ROUNDING)
        self._use_norm("2" if given else "infinity")
        rtol = _smallest(ts.getTolerances()[0]) if given else TOLERANCE
        if atol_given:
            if own_vec:
                atol.set(scalar_atol(ts))
            self.least[:] = _smallest(atol)
            with np.errstate(all="ignore"):
                relative = 10 * self.least[0] / scales.sizes.max()
            return _for_solves(min(rtol or np.inf, relative or np.inf), scales)
        if not own_vec:
            self._atol = atol = system.new_vec()
            ts.setTolerances(atol=atol)
        tolerance = min(rtol, TOLERANCE) or TOLERANCE
        self.least = tolerance * np.maximum(scales.largest(guessing=False) * scales.finest, coming)
        step = ts.getTimeStep()
        self.least = np.maximum(self.least, self.rounding * step / (1 + step * self._damping))
        floors = np.maximum(np.maximum(self.least, self._spread_by_fft(scales)), self._inherited)
        for species, (part, scale) in enumerate(zip(system.write(atol), scales.largest(), strict=True)):
            part[...] = np.maximum(tolerance * scale * scales.shares(state, species), floors[species])
        return _for_solves(rtol or TOLERANCE, scales)

    def _spread_by_fft(self, scales: Scales) -> Array:
        return EPSILON * scales.sizes * min(self._ts.getTimeStep() * self._system.stiffness, MOST_FFT_NOISE)

    def feel_rounding(self, scales: Scales) -> bool:
        """Whether the user's own absolute tolerance is too fine to overlook the products' rounding."""
        return not self.follow_scales and bool(
            (self.least < ROUNDING * scales.sizes + self._spread_by_fft(scales)).any()
        )

    @property
    def averaged(self) -> bool:
        """Whether the error is averaged over the nodes, as it is for tolerances that the user gives."""
        return self._given and "ts_adapt_wnormtype" not in self._options

    def forget(self) -> None:
        """The state or the model is another."""
        self._inherited: Array | float = 0.0
        # By species, a rate that is safely above the rounding in its reaction, and how fast that is damped.
        self.rounding, self._damping = np.zeros((2, self._system.shape[0]))
        self._setbacks, self._patience = 0, FIRST_PATIENCE

    def suspects_rounding(self, setbacks: int) -> bool:
        """Given a step's rejections and jumps. Many may mean that a species is all rounding."""
        self._setbacks += setbacks
        return self._setbacks >= self._patience and self._system.has_reaction

    def allow_for_rounding(self, scales: Scales, time: float, step: float, state: Array) -> None:
        """It is costly to measure, so each time that it does not help, the next wait is twice as long."""
        before = self.rounding
        if self.follow_scales:
            found, damping = rounding_in_reaction(self._system, time, step, state, scales.largest(guessing=False))
            self.rounding = np.maximum(before, ROUNDING_MARGIN * found)
            self._damping = np.where(self.rounding > before, damping, self._damping)
        helps = np.any((self.rounding - 2 * before) * step > self.least)
        self._setbacks, self._patience = 0, FIRST_PATIENCE if helps else 2 * self._patience

    def allow_for_coupling(self, scales: Scales) -> None:
        """A species can be no more accurate than those that drive it. One that is all rounding would stall the run."""
        if len(scales.sizes) > 1:
            gains = couplings(self._system, scales.instability.slopes, 1 / self._ts.getTimeStep())
            self._inherited = NOISE_SHARE * gains @ (self.least + ROUNDING * scales.magnitudes)

    def _use_norm(self, norm: str) -> None:
        """PETSc takes it only as an option, so that is given under a prefix that has no others."""
        if norm != self._norm and "ts_adapt_wnormtype" not in self._options:
            self._norm, alone = norm, SolverOptions({"ts_adapt_wnormtype": norm}, "tfl_norm")
            prefix = self._ts.getOptionsPrefix()
            self._ts.setOptionsPrefix(alone.prefix)
            with alone.inserted():
                self._ts.setFromOptions()
            self._ts.setOptionsPrefix(prefix)


def _for_solves(tolerance: float, scales: Scales) -> float:
    """It is relative to a stage's change, which is a small part of the state."""
    return float(min(max(10 * tolerance * scales.solver_share, TIGHTEST_SOLVE), 1e-3))


def _smallest(tolerance: float | PETSc.Vec) -> float:
    return tolerance.min()[1] if isinstance(tolerance, PETSc.Vec) else tolerance
