"""Solving operator u = f with a KSP."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._grid.exterior import ExteriorLike, as_exterior, far_value
from .._grid.field import Field, filled_outside
from .._grid.nodes import nodes_of
from .._grid.values import Value, values_on
from .._operators.operator import Operator, assembly_of
from .._support.checks import instance
from .._support.collective import failing_together
from .._support.errors import ConvergenceError
from .._support.options import Parameters, SolverOptions
from .._support.petsc import PETSc, reason_name
from .defaults import needs_entries, set_default_solver

RELATIVE_TOLERANCE = 1e-10
MOST_ITERATIONS = 2000


class LinearSolver:
    """Solves `op u = f` for many right-hand sides, set up once. Collective.

    The default is CG where the operator is certainly symmetric and positive, and FGMRES otherwise,
    with `SinePC`, to a relative residual of 1e-10. A PC that needs entries gets `op.near_field()`.

    Args:
        op: the operator.
        exterior: u outside the domain: a number, a function or an `Exterior`.
        solver_parameters: PETSc options without their dash. The command line overrides them.
        options_prefix: the prefix of this solver's options on the command line.

    Attributes:
        ksp: the PETSc KSP.
    """

    def __init__(
        self,
        op: Operator,
        exterior: ExteriorLike = 0.0,
        solver_parameters: Parameters | None = None,
        options_prefix: str | None = None,
    ) -> None:
        self._grid = instance("op", op, Operator).grid
        with failing_together(self._grid.comm):
            self._exterior = as_exterior(exterior)
            self._options = options = SolverOptions(solver_parameters, options_prefix)
        self._assembly = assembly_of(op)
        self._exterior_effect = self._assembly.exterior_effect(self._exterior)
        self._mat = op.mat()
        self.ksp = PETSc.KSP().create(self._grid.comm)
        self.ksp.setOptionsPrefix(options.prefix)
        self.ksp.setOperators(self._mat, op.near_field() if needs_entries(options) else None)
        self.ksp.setTolerances(rtol=RELATIVE_TOLERANCE, atol=1e-300, max_it=MOST_ITERATIONS)
        set_default_solver(self.ksp, options, self._assembly.semidefinite)
        with options.inserted():
            self.ksp.setFromOptions()
            self.ksp.setUp()

    def solve(self, f: Value) -> Field:
        """The solution, for f a number, a function, a Field, a Vec or an array.

        Raises:
            ConvergenceError: if the solver does not reach its tolerance.
        """
        nodes = nodes_of(self._grid)
        values = values_on(self._grid, "f", f)
        rhs, solution = nodes.new_vec(), self._grid.field(0.0)
        np.subtract(values, self._exterior_effect, out=nodes.write(rhs))
        with self._options.inserted():
            self.ksp.solve(rhs, solution.vec)
        self._options.warn_of_unread()
        self._require_convergence(rhs, solution.vec)
        solution.exterior = self._exterior
        solution.vec.shift(far_value(self._exterior))
        return filled_outside(solution)

    def _require_convergence(self, rhs: Any, solution: Any) -> None:
        ksp, reasons = self.ksp, PETSc.KSP.ConvergedReason
        reason, size = ksp.getConvergedReason(), rhs.norm()
        problem = reason_name(reasons, reason) if reason < 0 else None
        residual = ksp.getResidualNorm()
        if size == 0 and rhs.norm(PETSc.NormType.INFINITY) > 0:
            problem = "underflow: rescale f"
        elif problem or reason == reasons.CONVERGED_ITS or ksp.getType() not in ("cg", "fcg"):
            # A method may report success without having looked at the residual, or from a drifted estimate.
            difference = rhs.duplicate()
            self._mat.mult(solution, difference)
            difference.axpy(-1, rhs)
            residual = difference.norm()
            rtol, atol, _, _ = ksp.getTolerances()
            rounding = 1e-14 * self._assembly.spectral_bound * solution.norm()
            slack = 1e4 if ksp.getNormType() in (PETSc.KSP.NormType.PRECONDITIONED, PETSc.KSP.NormType.NATURAL) else 10
            if not residual <= min(slack * max(rtol * size, atol) + rounding, max(size / 2, atol)):
                problem = problem or "a true residual far above the tolerance"
        if problem:
            raise ConvergenceError(
                f"the linear solve did not converge: KSP {ksp.getType()} stopped with {problem} after "
                f"{ksp.getIterationNumber()} iterations, at a relative residual of {residual / (size or 1):.2e}. "
                "Raise ksp_max_it, or choose another ksp_type or pc_type; -ksp_monitor shows the progress."
            )


def solve(
    op: Operator,
    f: Value,
    exterior: ExteriorLike = 0.0,
    solver_parameters: Parameters | None = None,
    options_prefix: str | None = None,
) -> Field:
    """Solve `op u = f` in the domain, with u = `exterior` outside. Collective.

    f is a number, a function of the coordinates, a Field, a Vec or an array. See `LinearSolver` for
    the other arguments and the default solver.

    Raises:
        ConvergenceError: if the solver does not reach its tolerance.
    """
    return LinearSolver(op, exterior, solver_parameters, options_prefix).solve(f)
