"""The contexts of the shell matrices. PETSc finds their methods by name."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._support.garbage import outlive
from .._support.petsc import PETSc, release_dropped
from .assembly import Assembly
from .norms import matrix_norm
from .symmetry import declare, symmetry_of

# This rank's, and all ranks'.
Sizes = tuple[int, int]
VecMap = Callable[[PETSc.Vec, PETSc.Vec], None]


def shell(context: object, row_sizes: Sizes, column_sizes: Sizes, comm: MPI.Intracomm) -> PETSc.Mat:
    release_dropped(comm)
    mat = PETSc.Mat().createPython((row_sizes, column_sizes), context, comm=comm)  # type: ignore[arg-type]
    outlive(mat, context)
    mat.setUp()
    mat.assemble()
    return mat


def python_context(mat: PETSc.Mat) -> object:
    return mat.getPythonContext() if mat and mat.getType() == "python" else None


def view_paths(viewer: PETSc.Viewer, paths: Iterable[str]) -> None:
    for path in sorted(set(paths)):
        viewer.printfASCII(f"  transforms: {path}\n")


class OperatorMatrix:
    """weight * diag(left) A diag(right) + diag(added).

    A is shared and never changed. The other parts are this matrix's own, and are replaced rather
    than changed in place, so a shallow copy is an independent matrix.
    """

    def __init__(self, assembly: Assembly, description: str) -> None:
        self.base, self.description = assembly, description
        self.new_vec = assembly.nodes.new_vec
        self.weight = 1.0
        self.added: Array | float = 0.0
        self.left: Array | None = None
        self.right: Array | None = None

    def as_mat(self) -> PETSc.Mat:
        nodes = self.base.nodes
        mat = shell(self, nodes.sizes, nodes.sizes, nodes.comm)
        self.declare_properties(mat)
        return mat

    def _symmetry(self) -> bool | None:
        """Collective. None where it is unknown."""
        if not self.weight:
            return True
        if self.left is None and self.right is None:
            return symmetry_of(self.base)
        alike = self.left is not None and self.right is not None and np.array_equal(self.left, self.right)
        return (self.base.nodes.comm.allreduce(alike, MPI.LAND) and symmetry_of(self.base)) or None

    def _is_definite(self) -> bool:
        unscaled = self.left is None and self.right is None
        return bool(self.base.definite and unscaled and self.weight > 0 and not np.ndim(self.added) and self.added >= 0)

    def declare_properties(self, mat: PETSc.Mat) -> None:
        declare(mat, self._symmetry(), self._is_definite())

    def declare_principal_part(self, mat: PETSc.Mat) -> None:
        """A part of a matrix that is not symmetric may be."""
        declare(mat, self._symmetry() or None, self._is_definite())
        # With no flag at all, PETSc would copy those of the whole matrix.
        mat.setOption(PETSc.Mat.Option.STRUCTURALLY_SYMMETRIC, True)  # type: ignore[arg-type]

    def norm(self, mat: PETSc.Mat, kind: int, rows: Array | float = 1.0, columns: Array | float = 1.0) -> float:
        """`rows` and `columns` are 1 for those that count, and 0 for the rest."""
        left, right = (1.0 if side is None else side for side in (self.left, self.right))
        return matrix_norm(self.base, kind, self.weight * left * rows, right * columns, self.added * rows * columns)

    def createVecs(self, mat: PETSc.Mat) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self.new_vec(), self.new_vec()

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, self.right, self.left, transpose=False)

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, self.left, self.right, transpose=True)

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec, before: Array | None, after: Array | None, transpose: bool) -> None:
        source = x
        if before is not None:
            source = self.base.nodes.work_vec()
            np.multiply(x.array_r, before, out=source.array)
        if self.weight:
            self.base.apply(source, y, transpose)
        else:
            y.zeroEntries()
        if after is not None:
            y.array *= after
        if isinstance(self.added, np.ndarray):
            y.scale(self.weight)
            y.array += self.added * x.array_r  # type: ignore[arg-type]
        else:
            y.axpby(self.added, self.weight, x)

    def _diagonal_of_operator(self) -> Array:
        diagonal = self.weight * self.base.diagonal().ravel()
        for side in (self.left, self.right):
            diagonal = diagonal if side is None else diagonal * side
        return diagonal

    def getDiagonal(self, mat: PETSc.Mat, result: PETSc.Vec) -> None:
        result.array[:] = self._diagonal_of_operator() + self.added

    def setDiagonal(self, mat: PETSc.Mat, values: PETSc.Vec, adding: bool) -> None:
        self.added = values.array_r + (self.added if adding else -self._diagonal_of_operator())
        self.declare_properties(mat)

    def shift(self, mat: PETSc.Mat, amount: float) -> None:
        self.added = self.added + amount
        self.declare_properties(mat)

    def scale(self, mat: PETSc.Mat, factor: float) -> None:
        self.weight, self.added = self.weight * factor, self.added * factor
        self.declare_properties(mat)

    def diagonalScale(self, mat: PETSc.Mat, left: PETSc.Vec | None, right: PETSc.Vec | None) -> None:
        if left:
            self.left = left.array_r * (1 if self.left is None else self.left)
            self.added = self.added * left.array_r
        if right:
            self.right = right.array_r * (1 if self.right is None else self.right)
            self.added = self.added * right.array_r
        # After unequal factors PETSc turns "symmetric" into "not symmetric", without looking.
        declare(mat, self._symmetry() if left and right and left.equal(right) else None)

    def zeroEntries(self, mat: PETSc.Mat) -> None:
        self.weight, self.added, self.left, self.right = 0.0, 0.0, None, None
        self.declare_properties(mat)

    def duplicate(self, mat: PETSc.Mat, option: int) -> PETSc.Mat:
        twin = copy.copy(self).as_mat()
        if option != PETSc.Mat.DuplicateOption.COPY_VALUES:
            twin.zeroEntries()
        return twin

    def copy(self, mat: PETSc.Mat, target: PETSc.Mat, structure: int) -> None:
        context = python_context(target)
        if not isinstance(context, OperatorMatrix):
            raise TypeError(
                "a tfl_petsc matrix can be copied only to another: use convert('dense', out) for its entries"
            )
        vars(context).update(vars(self))
        context.declare_properties(target)

    def createSubMatrix(self, mat: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, reused: PETSc.Mat | None) -> PETSc.Mat:
        nodes = self.base.nodes
        own = np.arange(*mat.getOwnershipRange())
        whole = nodes.comm.allreduce(not all(np.array_equal(own, part.getIndices()) for part in (rows, columns))) == 0
        context = copy.copy(self) if whole else SubMatrix(copy.copy(self), rows, columns)
        if reused:
            reused.setPythonContext(context)
            outlive(reused, context)
            reused.setUp()
            reused.assemble()
        result = reused or shell(context, rows.getSizes(), columns.getSizes(), nodes.comm)
        context.declare_properties(result)
        return result

    def view(self, mat: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            raise TypeError("this matrix has no stored entries to write: view operator.to_dense() instead")
        shift = "a diagonal" if np.ndim(self.added) else f"{self.added:g}"
        viewer.printfASCII(f"  {self.description}\n  scale {self.weight:g}, shift {shift}\n")
        view_paths(viewer, self.base.paths)


class SubMatrix:
    """Some rows and columns of an OperatorMatrix, as active-set methods ask for."""

    def __init__(self, parent: OperatorMatrix, rows: PETSc.IS, columns: PETSc.IS) -> None:
        nodes = parent.base.nodes
        self.parent = parent
        self.full_in, self.full_out = nodes.work_vec(), nodes.work_vec()
        self.rows, self.columns = (self._selection(part) for part in (rows, columns))
        self.principal = nodes.comm.allreduce(not np.array_equal(rows.getIndices(), columns.getIndices())) == 0

    def _selection(self, indices: PETSc.IS) -> PETSc.Scatter:
        part = PETSc.Vec().createMPI(indices.getSizes(), comm=self.full_in.getComm())
        return PETSc.Scatter().create(self.full_in, indices, part, None)

    def through(self, action: VecMap, x: PETSc.Vec, y: PETSc.Vec, transpose: bool = False) -> None:
        """Apply a map of whole vectors to the selected entries."""
        source, target = (self.rows, self.columns) if transpose else (self.columns, self.rows)
        self.full_in.zeroEntries()
        source.scatter(x, self.full_in, PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
        action(self.full_in, self.full_out)
        target.scatter(self.full_out, y)

    def selected(self, mat: PETSc.Mat, rows: bool = False) -> Array:
        """Which of this rank's nodes are among the columns, or the rows."""
        ones, scatter = (mat.createVecLeft(), self.rows) if rows else (mat.createVecRight(), self.columns)
        ones.set(1)
        self.full_in.zeroEntries()
        scatter.scatter(ones, self.full_in, PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
        return self.parent.base.nodes.read(self.full_in) > 0

    def declare_properties(self, mat: PETSc.Mat) -> None:
        if self.principal:
            self.parent.declare_principal_part(mat)
        else:
            declare(mat, None)

    def norm(self, mat: PETSc.Mat, kind: int) -> float:
        return self.parent.norm(mat, kind, self.selected(mat, rows=True).ravel(), self.selected(mat).ravel())

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.through(lambda a, b: self.parent.mult(mat, a, b), x, y)

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.through(lambda a, b: self.parent.multTranspose(mat, a, b), x, y, transpose=True)

    def require_principal(self, purpose: str) -> None:
        if not self.principal:
            raise ValueError(f"{purpose} needs a submatrix with the same rows and columns")

    def getDiagonal(self, mat: PETSc.Mat, result: PETSc.Vec) -> None:
        self.require_principal("the diagonal")
        self.parent.getDiagonal(mat, self.full_out)
        self.rows.scatter(self.full_out, result)

    def shift(self, mat: PETSc.Mat, amount: float) -> None:
        self.require_principal("a shift")
        self.parent.added = self.parent.added + amount
        self.declare_properties(mat)

    def scale(self, mat: PETSc.Mat, factor: float) -> None:
        self.parent.weight, self.parent.added = self.parent.weight * factor, self.parent.added * factor
        self.declare_properties(mat)


class BlockMatrix:
    """A matrix on several fields, stored one after another on each rank, for the PCs to take block by block."""

    # Whether single precision's rounding in the default preconditioner would cost the solves an iteration.
    wants_double = False

    def diagonal_blocks(self) -> list[tuple[Assembly, Array | float]]:
        """Collective. Each block is about an operator plus a diagonal."""
        raise NotImplementedError

    def view(self, mat: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            view_paths(viewer, (path for assembly, _ in self.diagonal_blocks() for path in assembly.paths))

    def norm(self, mat: PETSc.Mat, kind: int) -> float:
        raise ValueError("the Jacobian of a time stepper has no cheap norm: take that of each operator's mat()")
