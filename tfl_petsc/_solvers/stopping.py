"""A KSP's convergence test for rows of very different sizes, where the large ones would hide the rest."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._operators.assembly import Assembly
from .._support.garbage import outlive
from .._support.options import SolverOptions
from .._support.petsc import PETSc, norm_of

# Rows up to this many times the smallest count in full.
EVEN_SPREAD = 10.0
# What a product's rounding leaves in a row, as a fraction of the row's size times the solution.
ROUNDING = 2e-15
# The same for rows that count in full, however large their couplings. It leaves room for GMRES's own rounding.
FLOATING_ROUNDING = 1e-13
REFINEMENT = f"ksp_{'gmres' if PETSc.Sys.getVersion() < (3, 26) else 'orthogonalization'}_cgs_refinement_type"
Reason = PETSc.KSP.ConvergedReason


def row_sizes(assembly: Assembly) -> Array | float:
    """Collective. About the sum of magnitudes in each of this rank's rows. Those outside the domain get 0."""
    sizes, inside = 2 * abs(assembly.toeplitz_diagonal) + assembly.sparse_sizes, assembly.nodes.inside
    return sizes if inside is None else sizes * inside


def row_sums(assembly: Assembly) -> Array | float:
    """Collective. As `row_sizes`, but the local terms count by what they do to a constant."""
    nodes, total, diagonal = assembly.nodes, assembly.pointwise, assembly.pointwise
    if assembly.coupling is not None:
        total = total + nodes.read(assembly.coupling.getRowSum())
        diagonal = diagonal + nodes.read(assembly.coupling.getDiagonal())
    return 2 * abs(assembly.toeplitz_diagonal) + np.maximum(np.abs(total) - 2 * ROUNDING * np.abs(diagonal), 0)


class RowWeights:
    """Collective. Weights of at most 1 that bring the rows to a like size. Rows of size 0 are left out.

    `sizes` is laid out as this rank's part of the Vec. `units`, which broadcasts against it, is the
    size of the unknowns, for a system whose fields have different units. With `sums`, which
    calls `row_sums`, the level of a region of large diffusivity is checked too.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        sizes: Array | float,
        units: Array | float = 1.0,
        sums: Callable[[], Array | float] | None = None,
    ) -> None:
        scaled = np.asarray(sizes * units)
        ends = np.array([-np.min(scaled, where=scaled > 0, initial=np.inf), np.max(scaled, initial=0)])
        comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        self.comm, self.sizes, full = comm, np.broadcast_to(sizes, scaled.shape).ravel(), -EVEN_SPREAD * ends[0]
        self.uneven = bool(ends[1] > full)
        self.spread = float(ends[1] / full) if self.uneven else 1.0
        self.weights = (full / np.maximum(scaled, full)).ravel() if self.uneven else 1.0
        self._by_sums = np.ravel(full / np.maximum(sums() * units, full)) if self.uneven and sums else None

    def norm(self, values: Array, weights: Array | None = None) -> float:
        weighted = values * (self.weights if weights is None else weights)
        largest = self.comm.allreduce(float(np.abs(weighted).max(initial=0)), MPI.MAX)
        if not 0 < largest < math.inf:
            return largest
        weighted /= largest
        return largest * math.sqrt(self.comm.allreduce(float(weighted @ weighted)))

    def rounding(self, solution: PETSc.Vec) -> float:
        """The norm below which no solver can bring the true residual."""
        return ROUNDING * self.norm(self.sizes * solution.array_r)

    def balances(self, residual: PETSc.Vec, rhs: PETSc.Vec, solution: PETSc.Vec, tolerance: float) -> bool:
        """The residual of a solution's last digits is orthogonal to it. That along a null vector is not."""
        weighted = solution.array_r * (self.weights if self._by_sums is None else self._by_sums)
        left, source = self.comm.allreduce(
            np.array([weighted @ residual.array_r, np.abs(weighted * rhs.array_r).sum()])
        )
        return bool(abs(left) <= tolerance * source)

    def levels_agree(self, residual: Array, rhs: PETSc.Vec, solution: PETSc.Vec, rtol: float, rounding: float) -> bool:
        """Large couplings do not hold a region to any level, so a small weight would hide that its level is wrong."""
        if self._by_sums is None:
            return True
        vectors = residual, rhs.array_r, self.sizes * solution.array_r
        left, size, terms = (self.norm(values, self._by_sums) for values in vectors)
        return left <= rtol * size + rounding * terms


class EveryRowTest:
    """PETSc's default test, and then the same relative tolerance on the weighted residual."""

    def __init__(self, weights: Callable[[], RowWeights]) -> None:
        self._weights = weights

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        if ksp.getNormType() == PETSc.KSP.NormType.NONE:
            return Reason.CONVERGED_ITS if iteration >= ksp.getTolerances()[3] else Reason.ITERATING
        if iteration == 0:
            self._start(ksp, norm)
        rtol, atol, dtol, _ = ksp.getTolerances()
        if not math.isfinite(norm):
            return Reason.DIVERGED_NANORINF
        if norm <= atol:
            return Reason.CONVERGED_ATOL
        if norm <= rtol * self.reference and self._small_rows_agree(ksp, norm, rtol):
            return Reason.CONVERGED_RTOL
        # An error that is small, but lies in the large rows, makes a residual that is large by their spread.
        return Reason.DIVERGED_DTOL if norm > dtol * self.rows.spread * self.reference > 0 else Reason.ITERATING

    def _start(self, ksp: PETSc.KSP, norm: float) -> None:
        self.rows, rhs = self._weights(), ksp.getRhs()
        self.plain = ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
        self.reference = norm
        if ksp.getInitialGuessNonzero():
            image = rhs
            if not self.plain:
                image = rhs.duplicate()
                ksp.getPC().apply(rhs, image)
            natural = ksp.getNormType() == PETSc.KSP.NormType.NATURAL
            self.reference = (math.sqrt(abs(rhs.dot(image))) if natural else norm_of(image)) or norm
        self.weighted_reference = self.rows.norm(rhs.array_r) if self.rows.uneven else 0.0

    def _small_rows_agree(self, ksp: PETSc.KSP, norm: float, rtol: float) -> bool:
        rows, rhs, target = self.rows, ksp.getRhs(), rtol * self.weighted_reference
        # No weight is above 1, so the plain norm bounds the weighted one.
        if not self.weighted_reference or (self.plain and norm <= target):
            return True
        residual, solution = rhs.duplicate(), rhs.duplicate()
        ksp.buildResidual(residual)
        ksp.buildSolution(solution)
        small = rows.norm(residual.array_r) <= target + rows.rounding(solution)
        # CG's residual comes from a recurrence, and falls past the rounding of a product.
        rounding = 0.0 if ksp.getType() == "cg" else FLOATING_ROUNDING
        return small and rows.levels_agree(residual.array_r, rhs, solution, rtol, rounding)


def stop_on_every_row(ksp: PETSc.KSP, options: SolverOptions, weights: Callable[[], RowWeights]) -> None:
    """Call after `set_default_solver` and before setFromOptions. `weights` is called as each solve starts."""
    test = EveryRowTest(weights)
    ksp.setConvergenceTest(test)  # type: ignore[arg-type]
    outlive(ksp, test, "test")
    if options.get("ksp_type") in ("gmres", "fgmres", "lgmres"):
        # Without it, the residual stalls at the rounding of the large rows.
        options.defaults[REFINEMENT] = "refine_always"
