"""The context of the stages' matrix-free Jacobian, and its near field for PCs that need entries."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Array
from .._operators.assembly import Assembly
from .._operators.matrix import BlockMatrix
from .._solvers.stopping import RowWeights
from .._support.petsc import PETSc
from .system import System

if TYPE_CHECKING:
    from scipy import sparse


class Jacobian(BlockMatrix):
    """factor * (sigma + operators - the reaction's derivatives). The IMEX form has no derivatives.

    While `units` is set, vectors hold each species in its own unit. Only the couplings notice that.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.sigma = self.factor = 1.0
        self.derivatives: list[list[Array]] = []
        self.units: Array | None = None
        self._row_weights: RowWeights | None = None

    def changed(self) -> None:
        self._row_weights = None

    def row_weights(self) -> RowWeights:
        """Collective. What brings the rows of each species to a like size."""
        if self._row_weights is None:
            system = self.system
            sizes = np.empty(system.shape)
            for species, transport in enumerate(system.transports):
                own = np.abs(self.derivatives[species][species]) if self.derivatives else 0
                sizes[species] = transport.row_sizes + abs(self.sigma) + own
            # Rows are compared within a species alone, since each is solved in its own unit.
            smallest = 1 / system.largest(1 / sizes).reshape(-1, *[1] * len(system.nodes.box))
            self._row_weights = RowWeights(system.nodes.comm, sizes * self.factor, 1 / smallest)
        return self._row_weights

    def scale(self, mat: PETSc.Mat, factor: float) -> None:
        self.factor *= factor

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec, transpose: bool = False) -> None:
        source, target = self.system.read(x), self.system.write(y)
        for row, transport in enumerate(self.system.transports):
            transport.assembly.multiply(source[row], target[row], transpose, self.sigma)
            for column in range(len(self.derivatives)):
                of, by = (column, row) if transpose else (row, column)
                change = self.derivatives[of][by] * source[column]
                if self.units is not None and of != by:
                    change *= self.units[by] / self.units[of]
                target[row] -= change
        if self.factor != 1:
            target *= self.factor

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.mult(mat, x, y, transpose=True)

    def added(self, species: int) -> Array | float:
        """The diagonal, but for the operator's."""
        return self.sigma - self.derivatives[species][species] if self.derivatives else self.sigma

    def getDiagonal(self, mat: PETSc.Mat, result: PETSc.Vec) -> None:
        for species, transport in enumerate(self.system.transports):
            self.system.write(result)[species] = transport.assembly.diagonal() + self.added(species)
        result.scale(self.factor)

    def diagonal_blocks(self) -> list[tuple[Assembly, Array | float]]:
        """A species that moves gets the mean of its diagonal, so that one transform serves."""
        nodes, blocks = self.system.nodes, []
        for species, transport in enumerate(self.system.transports):
            added = self.added(species)
            if self.derivatives:
                total = nodes.comm.allreduce(float(np.sum(added)))
                if not math.isfinite(total):
                    added = self.sigma
                elif transport.moves:
                    added = total / nodes.sizes[1]
            blocks.append((transport.assembly, added))
        return blocks


class NearField:
    """Collective. `mat` is an AIJ matrix of the Jacobian's diagonal blocks, cut off past the nearest nodes."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._assemblies: list[Assembly] = []
        self.mat = PETSc.Mat().createAIJ((system.sizes, system.sizes), nnz=1, comm=system.nodes.comm)  # type: ignore[arg-type]

    def follow(self, jacobian: Jacobian) -> None:
        from scipy import sparse

        system = self.system
        if self._assemblies != (assemblies := [transport.assembly for transport in system.transports]):
            self._assemblies = assemblies
            rows = sparse.vstack([self._rows(species, assembly) for species, assembly in enumerate(assemblies)], "csr")
            index = PETSc.IntType
            self.mat.setPreallocationCSR((rows.indptr.astype(index), rows.indices.astype(index), rows.data))
            self.mat.assemble()
            self._operators = self.mat.copy()
        self._operators.copy(self.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)  # type: ignore[arg-type]
        added = system.new_vec()
        for species, part in enumerate(system.write(added)):
            part[...] = np.nan_to_num(jacobian.added(species), nan=jacobian.sigma)
        self.mat.setDiagonal(added, PETSc.InsertMode.ADD_VALUES)

    def _rows(self, species: int, assembly: Assembly) -> sparse.csr_matrix:
        """This rank's rows of one block. In a state, each rank's nodes come once for each species."""
        from scipy import sparse

        block, count = assembly.near_field(1), len(self.system.transports)
        starts, columns, values = block.getValuesCSR()
        ranges = np.asarray(block.getOwnershipRanges(), np.int64)
        owners = np.searchsorted(ranges, columns, "right") - 1
        columns = columns + (count - 1) * ranges[owners] + species * np.diff(ranges)[owners]
        return sparse.csr_matrix((values, columns, starts), (len(starts) - 1, self.system.sizes[1]))
