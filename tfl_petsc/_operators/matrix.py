"""The contexts of the shell matrices. PETSc finds their methods by name."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from .._arrays import Array
from .._support.petsc import PETSc, release_dropped
from .assembly import Assembly


def shell(context: Any, row_sizes: Any, column_sizes: Any, comm: Any) -> Any:
    release_dropped(comm)
    mat = PETSc.Mat().createPython((row_sizes, column_sizes), context, comm=comm)
    mat.setUp()
    mat.assemble()
    return mat


def python_context(mat: Any) -> Any:
    return mat.getPythonContext() if mat and mat.getType() == "python" else None


class OperatorMatrix:
    """weight * diag(left) A diag(right) + diag(added).

    A is shared and never changed. The other parts are this matrix's own, and are replaced rather
    than changed in place, so a shallow copy is an independent matrix.
    """

    def __init__(self, assembly: Assembly, description: str) -> None:
        self.base, self.description = assembly, description
        self.weight = 1.0
        self.added: Array | float = 0.0
        self.left: Array | None = None
        self.right: Array | None = None

    def as_mat(self) -> Any:
        nodes = self.base.nodes
        mat = shell(self, nodes.sizes, nodes.sizes, nodes.comm)
        self._declare_properties(mat)
        return mat

    def _declare_properties(self, mat: Any) -> None:
        """A flag is true only where that is certain."""
        unscaled = self.left is None and self.right is None
        definite = self.base.definite and unscaled and self.weight > 0
        mat.setOption(PETSc.Mat.Option.SPD, bool(definite and not np.ndim(self.added) and self.added >= 0))
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, self.base.symmetric and unscaled)
        mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        if hasattr(PETSc.Mat.Option, "SPD_ETERNAL"):
            mat.setOption(PETSc.Mat.Option.SPD_ETERNAL, True)

    def createVecs(self, mat: Any) -> tuple[Any, Any]:
        return self.base.nodes.new_vec(), self.base.nodes.new_vec()

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        self._apply(x, y, self.right, self.left, transpose=False)

    def multTranspose(self, mat: Any, x: Any, y: Any) -> None:
        self._apply(x, y, self.left, self.right, transpose=True)

    def _apply(self, x: Any, y: Any, before: Array | None, after: Array | None, transpose: bool) -> None:
        source = x
        if before is not None:
            source = self.base.nodes.new_vec()
            np.multiply(x.array_r, before, out=source.array)
        if self.weight:
            self.base.apply(source, y, transpose)
        else:
            y.zeroEntries()
        if after is not None:
            y.array *= after
        if np.ndim(self.added):
            y.scale(self.weight)
            y.array += self.added * x.array_r
        else:
            y.axpby(self.added, self.weight, x)

    def _diagonal_of_operator(self) -> Array:
        diagonal = self.weight * self.base.diagonal().ravel()
        for side in (self.left, self.right):
            diagonal = diagonal if side is None else diagonal * side
        return diagonal

    def getDiagonal(self, mat: Any, result: Any) -> None:
        result.array[:] = self._diagonal_of_operator() + self.added

    def setDiagonal(self, mat: Any, values: Any, adding: bool) -> None:
        self.added = values.array_r + (self.added if adding else -self._diagonal_of_operator())
        self._declare_properties(mat)

    def shift(self, mat: Any, amount: float) -> None:
        self.added = self.added + amount
        self._declare_properties(mat)

    def scale(self, mat: Any, factor: float) -> None:
        self.weight, self.added = self.weight * factor, self.added * factor
        self._declare_properties(mat)

    def diagonalScale(self, mat: Any, left: Any, right: Any) -> None:
        if left:
            self.left = left.array_r * (1 if self.left is None else self.left)
            self.added = self.added * left.array_r
        if right:
            self.right = right.array_r * (1 if self.right is None else self.right)
            self.added = self.added * right.array_r
        self._declare_properties(mat)

    def zeroEntries(self, mat: Any) -> None:
        self.weight, self.added, self.left, self.right = 0.0, 0.0, None, None
        self._declare_properties(mat)

    def duplicate(self, mat: Any, option: int) -> Any:
        twin = copy.copy(self).as_mat()
        if option != PETSc.Mat.DuplicateOption.COPY_VALUES:
            twin.zeroEntries()
        return twin

    def copy(self, mat: Any, target: Any, structure: int) -> None:
        context = python_context(target)
        if not isinstance(context, OperatorMatrix):
            raise TypeError(
                "a tfl_petsc matrix can be copied only to another: use convert('dense', out) for its entries"
            )
        vars(context).update(vars(self))
        context._declare_properties(target)

    def createSubMatrix(self, mat: Any, rows: Any, columns: Any, reused: Any) -> Any:
        nodes = self.base.nodes
        own = np.arange(*mat.getOwnershipRange())
        whole = nodes.comm.allreduce(not all(np.array_equal(own, part.getIndices()) for part in (rows, columns))) == 0
        context = copy.copy(self) if whole else SubMatrix(copy.copy(self), rows, columns)
        if reused:
            reused.setPythonContext(context)
            reused.setUp()
            reused.assemble()
        result = reused or shell(context, rows.getSizes(), columns.getSizes(), nodes.comm)
        if isinstance(context, OperatorMatrix):
            context._declare_properties(result)
        return result

    def view(self, mat: Any, viewer: Any) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            raise TypeError("this matrix has no stored entries to write: view operator.to_dense() instead")
        shift = "a diagonal" if np.ndim(self.added) else f"{self.added:g}"
        viewer.printfASCII(f"  {self.description}\n  scale {self.weight:g}, shift {shift}\n")


class SubMatrix:
    """Some rows and columns of an OperatorMatrix, as active-set methods ask for."""

    def __init__(self, parent: OperatorMatrix, rows: Any, columns: Any) -> None:
        nodes = parent.base.nodes
        self.parent = parent
        self.full_in, self.full_out = nodes.new_vec(), nodes.new_vec()
        self.rows, self.columns = (self._selection(part) for part in (rows, columns))
        self.principal = nodes.comm.allreduce(not np.array_equal(rows.getIndices(), columns.getIndices())) == 0

    def _selection(self, indices: Any) -> Any:
        part = PETSc.Vec().createMPI(indices.getSizes(), comm=self.full_in.getComm())
        return PETSc.Scatter().create(self.full_in, indices, part, None)

    def through(self, action: Any, x: Any, y: Any, transpose: bool = False) -> None:
        """Apply a map of whole vectors to the selected entries."""
        source, target = (self.rows, self.columns) if transpose else (self.columns, self.rows)
        self.full_in.zeroEntries()
        source.scatter(x, self.full_in, PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
        action(self.full_in, self.full_out)
        target.scatter(self.full_out, y)

    def selected(self, mat: Any) -> Array:
        """Which of this rank's nodes are among the columns."""
        ones = mat.createVecRight()
        ones.set(1)
        self.full_in.zeroEntries()
        self.columns.scatter(ones, self.full_in, PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
        return self.parent.base.nodes.read(self.full_in) > 0

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        self.through(lambda a, b: self.parent.mult(None, a, b), x, y)

    def multTranspose(self, mat: Any, x: Any, y: Any) -> None:
        self.through(lambda a, b: self.parent.multTranspose(None, a, b), x, y, transpose=True)

    def require_principal(self, purpose: str) -> None:
        if not self.principal:
            raise ValueError(f"{purpose} needs a submatrix with the same rows and columns")

    def getDiagonal(self, mat: Any, result: Any) -> None:
        self.require_principal("the diagonal")
        self.parent.getDiagonal(None, self.full_out)
        self.rows.scatter(self.full_out, result)

    def shift(self, mat: Any, amount: float) -> None:
        self.require_principal("a shift")
        self.parent.added = self.parent.added + amount

    def scale(self, mat: Any, factor: float) -> None:
        self.parent.weight, self.parent.added = self.parent.weight * factor, self.parent.added * factor


class BlockMatrix:
    """A matrix on several fields, stored one after another on each rank, for the PCs to take block by block."""

    def diagonal_blocks(self) -> list[tuple[Assembly, Array | float]]:
        """Collective. Each block is about an operator plus a diagonal."""
        raise NotImplementedError
