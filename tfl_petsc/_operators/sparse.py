"""Assembled matrices from couplings between nodes a few steps apart."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from .._arrays import Array
from .._grid.nodes import Nodes
from .._support.petsc import PETSc
from .._transforms.layout import Box, box_slices

Offset = tuple[int, ...]
Couplings = Mapping[Offset, Array | float]


def shifted(box: Box, offset: Offset) -> Box:
    return tuple(range(axis.start + step, axis.stop + step) for axis, step in zip(box, offset, strict=True))


def unit_offset(dim: int, axis: int, step: int) -> Offset:
    return tuple(step if other == axis else 0 for other in range(dim))


def assemble(nodes: Nodes, couplings: Couplings) -> PETSc.Mat:
    """An AIJ matrix in the grid's numbering. Couplings to nodes beyond the box are dropped."""
    offsets = sorted(couplings)
    reach = max(max(map(abs, offset)) for offset in offsets)
    halo = tuple(range(axis.start - reach, axis.stop + reach) for axis in nodes.box)
    clipped = [np.clip(np.arange(a.start, a.stop), 0, n - 1) for a, n in zip(halo, nodes.layout.shape, strict=True)]
    numbers = np.where(nodes.in_box(halo), nodes.layout.numbering(np.ix_(*clipped)), -1).astype(PETSc.IntType)
    columns = np.stack([numbers[box_slices(shifted(nodes.box, offset), halo)] for offset in offsets], axis=-1)
    values = np.stack([np.broadcast_to(couplings[offset], nodes.local_shape) for offset in offsets], axis=-1)
    present = columns >= 0
    row_starts = np.zeros(nodes.sizes[0] + 1, PETSc.IntType)
    np.cumsum(sum(np.moveaxis(present, -1, 0)), out=row_starts[1:])
    csr = row_starts, columns[present], np.asarray(values[present], float)
    matrix = PETSc.Mat().createAIJ((nodes.sizes, nodes.sizes), csr=csr, comm=nodes.comm)  # type: ignore[arg-type]
    matrix.assemble()
    return matrix


def difference_matrix(nodes: Nodes, terms: Sequence[tuple[float, Couplings]]) -> PETSc.Mat | None:
    """The weighted sum of coupling * (u[neighbour] - u), within the domain; or None if nothing is coupled."""
    merged: dict[Offset, Array | float] = {}
    for weight, couplings in terms:
        for offset, values in couplings.items():
            merged[offset] = merged.get(offset, 0.0) + weight * values
    if not merged:
        return None
    matrix = assemble(nodes, {**merged, (0,) * len(nodes.box): -sum(merged.values())})
    confine(nodes, matrix)
    return matrix


def diagonal_matrix(nodes: Nodes, values: Array | float) -> PETSc.Mat:
    return assemble(nodes, {(0,) * len(nodes.box): values})


def confine(nodes: Nodes, matrix: PETSc.Mat) -> None:
    """Zero the rows and columns of the nodes outside the domain."""
    if nodes.inside is not None:
        mask = nodes.work_vec()
        nodes.write(mask)[...] = nodes.inside
        matrix.diagonalScale(mask, mask)


def add_to(total: PETSc.Mat | None, weight: float, matrix: PETSc.Mat) -> PETSc.Mat:
    """total + weight * matrix, in place; `total` may be None."""
    if total is None:
        total = matrix.copy()
        total.scale(weight)
    else:
        total.axpy(weight, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)  # type: ignore[arg-type]
    return total


def diagonal_and_radius(nodes: Nodes, matrix: PETSc.Mat) -> tuple[Array, Array]:
    """The centre and the radius of each row's Gershgorin disc."""
    row_starts, _, values = matrix.getValuesCSR()
    magnitudes, filled = np.zeros(nodes.local_shape), row_starts[:-1] < row_starts[1:]
    magnitudes.reshape(-1)[filled] = np.add.reduceat(np.abs(values, out=values), row_starts[:-1][filled])
    diagonal = nodes.read(matrix.getDiagonal()).copy()
    return diagonal, magnitudes - np.abs(diagonal)
