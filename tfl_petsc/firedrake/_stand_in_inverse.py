"""An approximate inverse of any Jacobian: a sum of sparse solves, each with stand-ins for the operators."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._operators.sparse import add_to
from .._solvers.sparse_solver import SparseMethod, sparse_solver
from .._support.options import SolverOptions
from .._support.petsc import PETSc
from ._forms import SplitForm, parts_of
from ._spaces import degree_of
from ._stand_in_fit import fitted
from ._stand_in_forms import StandInForms, matrix_of

# By dimension: up to so many unknowns a factorisation is quicker than multigrid; and it is affordable.
QUICKER_EXACT = {1: 1e7, 2: 1.5e4, 3: 3e3}
LARGEST_EXACT = {1: 1e7, 2: 1.1e6, 3: 2e5}
LARGEST_REDUNDANT = 1.5e4
# Relative to its size: a matrix with a larger skew part is not symmetric.
SKEW = 1e-12
# Multigrid does well up to this.
MODERATE_SKEW = 0.6
# Above degree 1 a row has many weak entries, and aggregates that follow them are too large. In 3D all are weaker.
HIGH_DEGREE_THRESHOLD = 0.08
# Of the symbol's largest value: what it is taken to be at least, where terms cancel.
LEAST_SYMBOL = 1e-14
# Of its diagonal entry: a row of the mass matrix with a smaller sum says nothing of a rate.
TELLING = 0.1
# Relative. A smaller change in the Jacobian costs fewer iterations than new solvers are worth.
TOLERATED_CHANGE = 0.3


def _row_sizes(matrix: PETSc.Mat) -> Array:
    starts, _, values = matrix.getValuesCSR()
    return np.bincount(np.repeat(np.arange(len(starts) - 1), np.diff(starts)), np.abs(values), len(starts) - 1)


class StandInInverse:
    """Collective, as is every method. `prefix` is that of the options of the sparse solvers, which are PETSc PCs."""

    def __init__(self, form: Any, parameters: Any, prefix: str) -> None:
        self._parameters, self._prefix = parameters, prefix
        self._space = form.arguments()[0].function_space()
        self._comm = self._space.comm
        local, parts = parts_of(form)
        terms = [term for term, _ in SplitForm.of(form).weighted]
        self._operators = [
            StandInForms([term for term in terms if term.operator_data is action], part, parameters)
            for action, part in parts
        ]
        forms = [part for part in (local, *(own.local for own in self._operators)) if part and not part.empty()]
        self._local = sum(forms) if forms else None
        self._assembled: list[PETSc.Mat] = []
        self._solvers: list[tuple[PETSc.PC, float]] = []
        self._fits: dict[bool, tuple[Array, Array]] = {}

    def update(self, constrained: Array) -> None:
        """The solvers are kept for as long as the Jacobian stays near the one that they were made for."""
        masses = [forms.mass() for forms in self._operators]
        assembled = masses if self._local is None else [*masses, matrix_of(self._local, self._parameters)]
        if self._assembled and self._is_near(assembled):
            return
        self._assembled, self._solvers = assembled, []
        self._constrained = constrained
        self._source, self._target = masses[0].createVecRight(), masses[0].createVecLeft()
        stiffnesses = [forms.stiffness(mass) for forms, mass in zip(self._operators, masses, strict=True)]
        symbols = [forms.symbol() for forms in self._operators]
        self._leeways = self._leeways_of(masses, symbols)
        signs = [np.sign(values[-1]) for _, values in symbols]
        local = add_to(None, 0.0, masses[0]) if self._local is None else assembled[-1].copy()
        for forms in self._operators:
            if forms.boundary is not None:
                add_to(local, 1.0, matrix_of(forms.boundary, self._parameters))
        self._symmetric = all(self._skew(matrix) <= SKEW for matrix in (local, *masses, *stiffnesses))
        self._shares, coefficients = self._fit(symbols)
        if len(self._space) == 1:
            top = sum(values[-1] * mass.getDiagonal().sum() for mass, (_, values) in zip(masses, symbols, strict=True))
            self._drop_negative_rates(local, masses[0], (top + local.getDiagonal().sum()).real)
        for stand_in in range(len(self._shares)):
            matrix = local.copy()
            for sign, mass, stiffness, own in zip(signs, masses, stiffnesses, coefficients, strict=True):
                add_to(add_to(matrix, sign * own[0, stand_in], stiffness), sign * own[1, stand_in], mass)
            self._solvers.append(self._solver(matrix))

    def _leeways_of(self, masses: list[PETSc.Mat], symbols: list[tuple[Array, Array]]) -> list[Array]:
        """How much each row of each matrix may change. The local part's must be small even on the longest wave."""
        sizes = list(map(_row_sizes, masses))
        if self._local is not None:
            longest = sum(np.abs(values).min() * size for size, (_, values) in zip(sizes, symbols, strict=True))
            sizes.append(longest + np.abs(self._assembled[-1].getRowSum().array))
        return [TOLERATED_CHANGE * size for size in sizes]

    def _is_near(self, assembled: list[PETSc.Mat]) -> bool:
        pairs = zip(assembled, self._assembled, strict=True)
        changes = [_row_sizes(add_to(new.copy(), -1.0, old)) for new, old in pairs]
        near = all((change <= leeway).all() for change, leeway in zip(changes, self._leeways, strict=True))
        return self._comm.allreduce(near, MPI.LAND)

    def _fit(self, symbols: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        if self._symmetric not in self._fits:
            sizes = [
                (k, np.maximum(np.abs(v), LEAST_SYMBOL * np.abs(v).max()) if v.any() else k**2) for k, v in symbols
            ]
            # Ranks on unlike processors may round differently.
            self._fits[self._symmetric] = self._comm.bcast(fitted(sizes, self._symmetric))
        return self._fits[self._symmetric]

    def _skew(self, matrix: PETSc.Mat) -> float:
        """The size of A - A^T over that of A, on a rough function: about the cell Péclet number, and at most 2."""
        probe, image, mirrored = self._source, self._target, self._target.duplicate()
        probe.array[:] = np.random.default_rng(self._comm.rank).uniform(-1, 1, probe.getLocalSize())
        probe.array[self._constrained] = 0
        matrix.mult(probe, image)
        matrix.multTranspose(probe, mirrored)
        mirrored.axpy(-1.0, image)
        mirrored.array[self._constrained] = 0
        return math.sqrt(mirrored.dot(mirrored).real / (image.dot(image).real or 1.0))

    def _drop_negative_rates(self, local: PETSc.Mat, mass: PETSc.Mat, sign: float) -> None:
        """A stand-in is smaller than its operator, and would turn singular where the Jacobian is still definite."""
        sums, added = mass.getRowSum().array_r.copy(), local.getRowSum()
        # The vertex functions of a quadratic element have no positive integral.
        telling = sums * np.sign(diagonal := mass.getDiagonal().array_r.copy()) > TELLING * np.abs(diagonal)
        added.array[:] *= -1.0 * (telling & (np.sign(sign) * added.array_r < 0))
        local.setDiagonal(added, PETSc.InsertMode.ADD_VALUES)

    def _solver(self, matrix: PETSc.Mat) -> tuple[PETSc.PC, float]:
        """The PC of the matrix over a unit, and that unit: PETSc's thresholds for pivots are absolute."""
        diagonal = matrix.getDiagonal()
        size = self._comm.allreduce(np.abs(diagonal.array_r).sum()) / diagonal.getSize()
        unit = math.copysign(size, diagonal.sum().real) or 1.0
        matrix.scale(1 / unit)
        matrix.zeroRowsColumns((self._constrained + matrix.getOwnershipRange()[0]).tolist())
        if len(self._space) > 1:
            return self._pivoting_solver(matrix), unit
        options = SolverOptions(None, self._prefix)
        if self._is_small():
            options.defaults.update(pc_type="redundant", redundant_pc_factor_zeropivot=1e-300)
        elif self._space.mesh().geometric_dimension == 2 and degree_of(self._space) > 1:
            options.defaults["pc_gamg_threshold"] = HIGH_DEGREE_THRESHOLD
        with options.inserted():
            return sparse_solver(matrix, self._method(matrix), self._symmetric, self._prefix), unit

    def _is_small(self) -> bool:
        """Whether each rank may as well factorise the whole matrix, and spare the messages of a parallel solve."""
        most = min(QUICKER_EXACT[self._space.mesh().geometric_dimension], LARGEST_REDUNDANT)
        return self._comm.size > 1 and self._source.getSize() <= most

    def _method(self, matrix: PETSc.Mat) -> SparseMethod:
        dim, unknowns = self._space.mesh().geometric_dimension, self._source.getSize()
        if self._is_small() or (self._comm.size == 1 and unknowns <= QUICKER_EXACT[dim]):
            # One block, or a copy for each rank. On small matrices PETSc's own LU is quicker than that of MUMPS.
            return SparseMethod.SCHWARZ
        limits = QUICKER_EXACT if self._symmetric or self._skew(matrix) < MODERATE_SKEW else LARGEST_EXACT
        if unknowns <= limits[dim] and PETSc.Sys.hasExternalPackage("mumps"):
            return SparseMethod.LU
        if dim == 1:
            return SparseMethod.SCHWARZ
        return SparseMethod.MULTIGRID if self._symmetric else SparseMethod.UPWIND_MULTIGRID

    def _pivoting_solver(self, matrix: PETSc.Mat) -> PETSc.PC:
        """A mixed space may have blocks that are zero."""
        pc, options = PETSc.PC().create(matrix.getComm()), SolverOptions(None, self._prefix)
        pc.setOptionsPrefix(self._prefix)
        pc.setOperators(matrix)
        options.defaults.update(pc_type="lu", pc_factor_mat_solver_type="mumps", mat_mumps_icntl_14=200)
        with options.inserted():
            pc.setFromOptions()
            pc.setUp()
        return pc

    def apply(self, values: Array, transpose: bool) -> None:
        """In place."""
        self._source.array[:] = values
        values[:] = 0
        for share, (pc, unit) in zip(self._shares, self._solvers, strict=True):
            (pc.applyTranspose if transpose and not self._symmetric else pc.apply)(self._source, self._target)
            values += share / unit * self._target.array_r

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  {len(self._solvers)} sparse stand-in(s) for the form; the first:\n")
        self._solvers[0][0].view(viewer)
