"""The product with the sparse part, whose very large rows are applied to differences between neighbours.

A diagonal entry is rounded, and so is each term of a row's sum. That acts like a reaction of 1e-16 times the
row, which decides the level of a region of large diffusivity. Differences of a constant are exactly zero.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._grid.nodes import Nodes
from .._support.petsc import PETSc

# Couplings of this many times the smallest row are applied to differences.
LARGE_COUPLINGS = 1e4
# A row's sum is known from its entries to this fraction of their magnitudes.
ROUNDING = 2e-15


class SparseProduct:
    """Collective. The rows of `matrix` have these `radii`, and are part of rows of these `sizes`."""

    def __init__(self, nodes: Nodes, matrix: PETSc.Mat, symmetric: bool, sizes: Array, radii: Array | float) -> None:
        self._matrix, self._symmetric = matrix, symmetric
        self._parts: tuple[PETSc.Mat, PETSc.Mat, PETSc.Mat, PETSc.Vec] | None = None
        smallest = np.min(sizes, where=nodes.in_domain(nodes.box) & (sizes > 0), initial=np.inf)
        large = np.asarray(radii > LARGE_COUPLINGS * nodes.comm.allreduce(smallest, MPI.MIN))
        if nodes.comm.allreduce(bool(large.any()), MPI.LOR):
            self._split(nodes, large.ravel(), sizes.ravel())

    def _split(self, nodes: Nodes, large: Array, sizes: Array) -> None:
        """matrix = rest + couplings * differences. The rows' sums are zero, but for boundaries and a user's Mat."""
        starts, columns, values = self._matrix.getValuesCSR()
        count, first_row = nodes.sizes[0], self._matrix.getOwnershipRange()[0]
        rows = np.repeat(np.arange(count), np.diff(starts))
        sums = np.bincount(rows, values, count)
        sums[np.abs(sums) <= ROUNDING * sizes] = 0
        own = columns == rows + first_row
        edges = large[rows] & ~own
        fluxes = PETSc.Vec().createMPI((int(edges.sum()), PETSc.DECIDE), comm=nodes.comm)  # type: ignore[arg-type]
        numbers = np.arange(fluxes.getLocalSize())

        def sparse(shape: tuple[object, object], height: int, rows: Array, columns: Array, values: Array) -> PETSc.Mat:
            order = np.lexsort((columns, rows))
            starts = np.searchsorted(rows[order], np.arange(height + 1))
            csr = starts.astype(PETSc.IntType), columns[order].astype(PETSc.IntType), values[order]
            result = PETSc.Mat().createAIJ(shape, csr=csr, comm=nodes.comm)  # type: ignore[arg-type]
            result.assemble()
            return result

        small, summed = ~large[rows], np.flatnonzero(large)
        rest = sparse(
            (nodes.sizes, nodes.sizes),
            count,
            np.r_[rows[small], summed],
            np.r_[columns[small], summed + first_row],
            np.r_[values[small], sums[summed]],
        )
        couplings = sparse(
            (nodes.sizes, fluxes.getSizes()), count, rows[edges], numbers + fluxes.getOwnershipRange()[0], values[edges]
        )
        differences = sparse(
            (fluxes.getSizes(), nodes.sizes),
            len(numbers),
            np.tile(numbers, 2),
            np.r_[columns[edges], rows[edges] + first_row],
            np.repeat([1.0, -1.0], len(numbers)),
        )
        self._parts = rest, couplings, differences, fluxes

    def add(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        """y += matrix x."""
        if self._parts is None or (transpose and not self._symmetric):
            (self._matrix.multTransposeAdd if transpose else self._matrix.multAdd)(x, y, y)
            return
        rest, couplings, differences, fluxes = self._parts
        rest.multAdd(x, y, y)
        differences.mult(x, fluxes)
        couplings.multAdd(fluxes, y, y)
