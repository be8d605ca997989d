"""The SNES and the KSP of implicit stages, with stopping tests that treat every species alike in any units."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._operators.matrix import python_context
from .._solvers.defaults import set_default_solver
from .._solvers.stopping import RowWeights, stop_on_every_row
from .._support.options import SolverOptions
from .._support.petsc import PETSc
from .equations import Equations
from .jacobian import Jacobian
from .methods import Form, Method
from .native import KSPReason, SNESReason, reason_of, set_solve_hooks
from .probes import EPSILON, couplings
from .settings import Setting

# Newton's method on a nonlinear problem gains nothing from solves that are tighter than this.
NEWTON_STEP_TOLERANCE = 1e-5
ROUNDING = 8 * EPSILON
# A preconditioner in single precision leaves a residual that is safely below this, however exact it is otherwise.
SINGLE_PRECISION_RESIDUAL = 5e-5


class StageSolver:
    """Collective. Make it before the TS reads its options."""

    def __init__(self, snes: PETSc.SNES, equations: Equations, method: Method, options: SolverOptions) -> None:
        self._snes, self._equations = snes, equations
        self._ksp = ksp = snes.getKSP()
        linear_stages = method.form is Form.IMEX or method.kind in ("rosw", "eimex")
        options.defaults["snes_type"] = "ksponly" if linear_stages else "newtonls"
        options.defaults["snes_linesearch_type"] = "basic"
        if options.get("snes_type") == "ksponly":
            _require_exact_stages(options)
        snes.setTolerances(max_it=25)
        ksp.setTolerances(atol=1e-300, max_it=500)
        self._snes_rtol = Setting(lambda: snes.getTolerances()[0], lambda rtol: snes.setTolerances(rtol=rtol), 1e-5)
        self._ksp_rtol = Setting(lambda: ksp.getTolerances()[0], lambda rtol: ksp.setTolerances(rtol=rtol), 1e-5)
        self._chose_cg = self._is_positive() and "ksp_type" not in options
        set_default_solver(ksp, options, self._is_positive())
        system = equations.system
        stiff_rows = method.form is Form.IMPLICIT and system.has_reaction
        uneven = stiff_rows or any(RowWeights(system.nodes.comm, part.row_sizes).uneven for part in system.transports)
        if uneven:
            stop_on_every_row(ksp, options, equations.jacobian.row_weights)
        if options.get("snes_type") == "newtonls":
            snes.setConvergenceTest(NewtonTest(equations))  # type: ignore[arg-type]
        self._hooks = SolveHooks(equations, uneven)
        if system.shape[0] > 1 or method.form is Form.IMEX:
            set_solve_hooks(ksp, self._hooks.before, self._hooks.after, equations.fail)

    def _is_positive(self) -> bool:
        transports = self._equations.system.transports
        return self._equations.form is Form.IMEX and all(part.assembly.semidefinite for part in transports)

    @property
    def iterates(self) -> bool:
        return self._snes.getType() != "ksponly"

    def prepare(self, tolerance: float, linear: bool, true_products: bool) -> None:
        """Before a step: solve each stage to this relative tolerance, from a product of its own if `true_products`."""
        self._snes_rtol.offer(tolerance)
        tolerance = self._snes.getTolerances()[0] if self.iterates else tolerance
        if self.iterates:
            # Newton's test is by species, and the KSP's is on them all together.
            enough = tolerance / 2 / np.sqrt(self._equations.system.shape[0])
            tolerance = max(enough, 1e-14) if linear else max(tolerance, NEWTON_STEP_TOLERANCE)
        self._ksp_rtol.offer(tolerance)
        if self._chose_cg and not self._is_positive():
            self._chose_cg = False
            self._ksp.setType("fgmres")
        equations, imex = self._equations, self._equations.form is Form.IMEX
        # On a box, and with no reaction in the matrix, one iteration often does.
        nearly_exact = equations.system.nodes.inside is None and (imex or not equations.system.has_reaction)
        equations.jacobian.wants_double = nearly_exact and self._ksp.getTolerances()[0] < SINGLE_PRECISION_RESIDUAL
        # A Jacobian that PETSc forms by differences knows nothing of the units.
        own_matrix = python_context(self._snes.getJacobian()[0]) is equations.jacobian
        self._hooks.uses_units = own_matrix or imex
        # Only CG has its residual at hand, and Newton's method should check a true one.
        has_residual = own_matrix and imex and not self.iterates and self._ksp.getType() == "cg"
        self._hooks.gives_product = has_residual and not true_products
        if self._hooks.gives_product:
            # Each step starts from a true product, so that the recurrence's rounding does not pile up.
            equations.product.forget()


def _require_exact_stages(options: SolverOptions) -> None:
    if options.get("snes_lag_jacobian") not in (None, "1") or options.get("ksp_type") == "preonly":
        raise ValueError(
            "snes_type ksponly never checks its residual, so with snes_lag_jacobian or ksp_type preonly "
            "the steps would be wrong: drop that option"
        )


def _norms(jacobian: Jacobian, residual: Array, weighted: bool = True) -> Array:
    system = jacobian.system
    parts = (residual.ravel() * jacobian.row_weights().weights if weighted else residual).reshape(system.shape[0], -1)
    squares = np.array([part @ part for part in parts])
    system.nodes.comm.Allreduce(MPI.IN_PLACE, squares)
    return np.sqrt(squares)


def _passed_on(jacobian: Jacobian, sizes: Array) -> Array:
    """Each species' residual, or that which the others are about to give it through the reaction, if larger."""
    if jacobian.derivatives and len(sizes) > 1:
        gains = couplings(jacobian.system, jacobian.derivatives, jacobian.sigma)
        for _ in sizes[1:]:
            sizes = np.maximum(sizes, (gains * sizes).max(axis=1))
    return sizes


class SolveHooks:
    """What is done before and after each linear solve.

    Attributes:
        uses_units: whether the solve measures each species by its own right-hand side, so that none hides another.
            That is a similarity, so it keeps the symmetry of uncoupled blocks, and a PC by blocks needs no change.
        gives_product: whether the solve's residual is to give the operators' product with the stage that it found.
    """

    def __init__(self, equations: Equations, weighted: bool) -> None:
        self._equations, self._weighted = equations, weighted
        self.uses_units, self.gives_product = True, False

    def before(self, ksp: PETSc.KSP) -> None:
        jacobian, rhs = self._equations.jacobian, ksp.getRhs()
        if not self.uses_units or jacobian.system.shape[0] == 1:
            return
        sizes = _passed_on(jacobian, _norms(jacobian, rhs.array_r, self._weighted))
        if 0 < (largest := sizes.max()) < np.inf:
            # The largest keeps its size, which the user's ksp_atol and monitors refer to.
            jacobian.units = np.where(sizes > 0, np.maximum(sizes / largest, 1e-150), 1)
            _multiply(1 / jacobian.units, rhs, *([ksp.getSolution()] if ksp.getInitialGuessNonzero() else []))

    def after(self, ksp: PETSc.KSP) -> None:
        equations, jacobian = self._equations, self._equations.jacobian
        units, jacobian.units = jacobian.units, None
        vectors = [ksp.getRhs(), ksp.getSolution()]
        solved = reason_of(ksp) in (KSPReason.CONVERGED_RTOL, KSPReason.CONVERGED_ATOL)
        gives_product = self.gives_product and solved and equations.attempt is not None
        if gives_product:
            vectors.append(ksp.buildResidual(equations.product.spare))
        if units is not None:
            _multiply(units, *vectors)
        if gives_product:
            equations.product.follow_solve(jacobian.sigma, *vectors)


def _multiply(factors: Array, *vectors: PETSc.Vec) -> None:
    for vector in vectors:
        for part, factor in zip(vector.array.reshape(len(factors), -1), factors.tolist(), strict=True):
            if factor != 1:
                part *= factor


class NewtonTest:
    """PETSc's tests on snes_rtol, snes_atol and snes_stol, which each species must pass by itself.

    A species also passes if its residual is down to the rounding in its terms.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._first = self._first_residual = np.zeros(0)

    def __call__(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        equations, system = self._equations, self._equations.system
        rtol, atol, stol, most = snes.getTolerances()
        if (equations.attempt and equations.attempt.failed) or not np.isfinite(norms[2]):
            return SNESReason.DIVERGED_FUNCTION_DOMAIN
        if norms[2] == 0 or (atol > 1e-50 and norms[2] < atol):
            return SNESReason.CONVERGED_FNORM_ABS
        residual = system.read(snes.getFunction()[0])
        if iteration == 0:
            # Its weights are those of a Jacobian that is yet to come.
            self._first_residual = residual.copy()
            return SNESReason.CONVERGED_ITERATING
        jacobian = equations.jacobian
        sizes = _norms(jacobian, residual)
        if iteration == 1:
            self._first = _passed_on(jacobian, _norms(jacobian, self._first_residual))
        self._first = np.maximum(self._first, sizes)
        passed = sizes <= rtol * self._first
        if passed.all():
            return SNESReason.CONVERGED_FNORM_RELATIVE
        lowest, highest = system.extremes(system.read(snes.getSolution()))
        magnitudes = np.maximum(highest, -lowest)
        passed |= system.largest(system.read(snes.getSolutionUpdate())) <= stol * (highest - lowest)
        if passed.all() or (passed | self._at_rounding(residual, magnitudes)).all():
            return SNESReason.CONVERGED_SNORM_RELATIVE
        return SNESReason.DIVERGED_MAX_IT if iteration >= most else SNESReason.CONVERGED_ITERATING

    def _at_rounding(self, residual: Array, magnitudes: Array) -> Array:
        system, jacobian = self._equations.system, self._equations.jacobian
        excess = []
        for species, transport in enumerate(system.transports):
            size = max(magnitudes[species], abs(transport.far) * transport.moves)
            terms = (abs(jacobian.sigma) + 2 * transport.row_sizes) * size
            for other, slope in enumerate(jacobian.derivatives[species] if jacobian.derivatives else ()):
                terms = terms + np.abs(slope) * magnitudes[other]
            excess.append(np.maximum(np.abs(residual[species]) - ROUNDING * jacobian.factor * terms, 0))
        return system.largest(excess) == 0
