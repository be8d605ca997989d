"""Solving operator u = f with a KSP."""

from __future__ import annotations

from functools import partial
from typing import cast

import numpy as np

from .._grid.exterior import ExteriorLike, as_exterior, far_value
from .._grid.field import Field, filled_outside
from .._grid.nodes import nodes_of
from .._grid.values import Value, values_on
from .._operators.matrix import OperatorMatrix
from .._operators.operator import Operator, assembly_of
from .._support.checks import instance
from .._support.collective import failing_together
from .._support.errors import ConvergenceError
from .._support.options import Parameters, SolverOptions
from .._support.petsc import PETSc, norm_of, reason_name
from .._support.recording import recordable
from .defaults import needs_entries, set_default_solver
from .oscillation import REMEDY, exposed_nodes, warn_of_oscillation
from .stopping import RowWeights, row_sizes, row_sums, stop_on_every_row

RELATIVE_TOLERANCE = 1e-10
MOST_ITERATIONS = 2000
# The fraction of the source that may be left unbalanced: if rounding is as large as the source, or just visible.
FINE_IMBALANCE = 1e-7
GROSS_IMBALANCE = 1e-2
# Rows that differ in size by this much are named as a likely cause of a failure.
SUSPECT_SPREAD = 1e10
# The eigenvalues would save a later solver a little of its set-up, but past this many their memory counts for more.
MOST_SPECTRUM_KEPT = 2**18
# Options whose names hold these may hand a solve's Vecs to a viewer, or to the user's code.
SHOWING = ("ksp_view_", "ksp_monitor", "python_type")
CONTRAST_REMEDY = "If a diffusivity is far larger in a part of the domain, lower its contrast."


class LinearSolver:
    """Solves `op u = f` for many right-hand sides, set up once. Collective.

    The default is CG where the operator is certainly symmetric and positive, and FGMRES otherwise,
    with `SinePC`, to a relative residual of 1e-10. Where rows differ much in size, the residual must
    also fall that far with the rows brought to a like size. A PC that needs entries gets `op.near_field()`.

    Args:
        op: the operator.
        exterior: u outside the domain: a number, a function or an `Exterior`.
        solver_parameters: PETSc options without their dash. The command line overrides them.
        options_prefix: the prefix of this solver's options on the command line.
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
        matrix = OperatorMatrix(self._assembly, repr(op))
        self._mat = matrix.as_mat()
        self._ksp = PETSc.KSP().create(self._grid.comm)  # type: ignore[arg-type]
        self._ksp.setOptionsPrefix(options.prefix)
        self._ksp.setOperators(self._mat, op.near_field() if needs_entries(options) else None)
        self._ksp.setTolerances(rtol=RELATIVE_TOLERANCE, atol=1e-300, max_it=MOST_ITERATIONS)
        set_default_solver(self._ksp, options, self._assembly.semidefinite)
        rows = RowWeights(self._grid.comm, row_sizes(self._assembly), sums=partial(row_sums, self._assembly))
        self._uneven_rows = rows if rows.uneven else None
        if rows.uneven:
            stop_on_every_row(self._ksp, options, lambda: rows)
        nodes = nodes_of(self._grid)
        shown = any(word in name for name in (*options.parameters, *PETSc.Options().getAll()) for word in SHOWING)
        self._new_vec = matrix.new_vec = nodes.new_vec if shown else nodes.work_vec
        with options.inserted():
            self._ksp.setFromOptions()
            # First, so that its temporaries are gone before the KSP makes its Vecs.
            self._ksp.getPC().setUp()
            if nodes.sizes[1] > MOST_SPECTRUM_KEPT:
                self._assembly.spectra.clear()
            self._ksp.setUp()
        matrix.new_vec = nodes.new_vec

    @property
    def ksp(self) -> PETSc.KSP:
        """The PETSc KSP."""
        # Through it the user may see the Vecs of later solves.
        self._new_vec = nodes_of(self._grid).new_vec
        return self._ksp

    @ksp.setter
    def ksp(self, ksp: PETSc.KSP) -> None:
        self._ksp, self._new_vec = ksp, nodes_of(self._grid).new_vec

    @recordable
    def solve(self, f: Value) -> Field:
        """The solution, for f a number, a function, a Field, a Vec or an array.

        Raises:
            ConvergenceError: if the solver does not reach its tolerance.
        """
        nodes = nodes_of(self._grid)
        values = values_on(self._grid, "f", f)
        rhs, solution = self._new_vec(), self._new_vec()
        np.subtract(values, self._exterior_effect, out=nodes.write(rhs))
        # They may be a whole array, which need not be there at the solve's peak.
        del values
        self._solve(rhs, solution)
        warn_of_oscillation(self._assembly, nodes.read(solution))
        solution.shift(far_value(self._exterior))
        return filled_outside(Field(self._grid, solution, self._exterior))

    def _solve(self, rhs: PETSc.Vec, solution: PETSc.Vec, transpose: bool = False) -> None:
        ksp = self._ksp
        run = ksp.solveTranspose if transpose else ksp.solve
        with self._options.inserted():
            run(rhs, solution)
        self._options.warn_of_unread()
        failure = self._failure(rhs, solution, transpose)
        if failure and self._uneven_rows and ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL:
            # With uneven rows a method's own residual drifts from the true one, which a restart takes up again.
            from_guess = ksp.getInitialGuessNonzero()
            ksp.setInitialGuessNonzero(True)
            try:
                with self._options.inserted():
                    run(rhs, solution)
            finally:
                ksp.setInitialGuessNonzero(from_guess)
            failure = self._failure(rhs, solution, transpose)
        if failure:
            raise ConvergenceError(failure)

    def _failure(self, rhs: PETSc.Vec, solution: PETSc.Vec, transpose: bool) -> str | None:
        ksp, reasons = self._ksp, PETSc.KSP.ConvergedReason
        reason, size = cast(int, ksp.getConvergedReason()), norm_of(rhs)
        problem = reason_name(reasons, reason) if reason < 0 else None
        relative = ksp.getResidualNorm() / (size or 1)
        if size == 0 and norm_of(rhs, PETSc.NormType.INFINITY) > 0:
            problem = "underflow: rescale f"
        elif problem or self._uneven_rows or reason == reasons.CONVERGED_ITS or ksp.getType() not in ("cg", "fcg"):
            # A method may report success without having looked at the residual, or from a drifted estimate.
            difference = rhs.duplicate()
            (self._mat.multTranspose if transpose else self._mat.mult)(solution, difference)
            difference.axpy(-1, rhs)
            relative, acceptable = self._judge(difference, rhs, solution)
            if not acceptable:
                problem = problem or "a true residual far above the tolerance"
        if problem:
            advice = "Raise ksp_max_it, or choose another ksp_type or pc_type; -ksp_monitor shows the progress."
            if exposed_nodes(self._assembly) is not None:
                advice += f" The cells are too large for central differences of this advection. {REMEDY}"
            if self._uneven_rows and self._uneven_rows.spread > SUSPECT_SPREAD:
                advice += f" The rows differ so much in size that rounding may be the cause. {CONTRAST_REMEDY}"
            return (
                f"the linear solve did not converge: KSP {ksp.getType()} stopped with {problem} after "
                f"{ksp.getIterationNumber()} iterations, at a relative residual of {relative:.2e}. {advice}"
            )
        return None

    def _judge(self, difference: PETSc.Vec, rhs: PETSc.Vec, solution: PETSc.Vec) -> tuple[float, bool]:
        """The true residual's relative size, and whether the tolerance and rounding explain it."""
        rtol, atol, _, _ = self._ksp.getTolerances()
        indirect = self._ksp.getNormType() in (PETSc.KSP.NormType.PRECONDITIONED, PETSc.KSP.NormType.NATURAL)
        slack = 1e4 if indirect else 10
        measures = [(norm_of(difference), norm_of(rhs), 1e-14 * self._assembly.spectral_bound * norm_of(solution))]
        if rows := self._uneven_rows:
            measures.append((rows.norm(difference.array_r), rows.norm(rhs.array_r), slack * rows.rounding(solution)))
        excess = [(residual - slack * max(rtol * size, atol), rounding) for residual, size, rounding in measures]
        acceptable = all(over <= rounding for over, rounding in excess)
        # Rounding excuses anything if the matrix is singular. But large couplings also magnify the last digits.
        if acceptable and any(residual > max(size / 2, atol) for residual, size, _ in measures):
            converged = self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL
            tolerance = max(FINE_IMBALANCE, slack * rtol)
            acceptable = rows is not None and converged and rows.balances(difference, rhs, solution, tolerance)
        elif acceptable and rows and any(over > 0 for over, _ in excess):
            acceptable = rows.balances(difference, rhs, solution, max(GROSS_IMBALANCE, slack * rtol))
        return max(residual / (size or 1) for residual, size, _ in measures), acceptable


def apply_inverse(solver: LinearSolver, rhs: PETSc.Vec, solution: PETSc.Vec, transpose: bool) -> None:
    """Collective. A checked solve with the solver's matrix or its transpose, and no exterior data."""
    solver._solve(rhs, solution, transpose and not solver._assembly.symmetric)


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
