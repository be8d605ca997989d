"""Norms of left * A * right + added, at the cost of about one product."""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._support.petsc import PETSc
from .._transforms.layout import Box
from .assembly import Assembly
from .convolution import toeplitz_plan
from .sparse import add_to, confine, diagonal_matrix

# The entries under the local terms are evaluated in tiles of about this many offsets.
TILE = 4096


def has_row_weights(assembly: Assembly) -> bool:
    return any(part.rows is not None for _, term in assembly.nonlocal_terms for part in term.parts)


def matrix_norm(
    assembly: Assembly, kind: int, left: Array | float, right: Array | float, added: Array | float
) -> float:
    """Collective. The three parts are diagonals, as this rank's part of a Vec."""
    nodes, types = assembly.nodes, PETSc.NormType
    if kind not in (types.NORM_1, types.NORM_INFINITY, types.NORM_FROBENIUS):
        raise ValueError(
            "a tfl_petsc matrix has the 1-norm, the infinity norm and the Frobenius norm. "
            "Its 2-norm is a singular value: ask SLEPc for that"
        )
    if has_row_weights(assembly):
        raise ValueError("a nonlocal term with a coefficient has no cheap norm: take that of operator.to_dense()")
    near = diagonal_matrix(nodes, assembly.toeplitz_diagonal * nodes.in_domain(nodes.box))
    if assembly.sparse is not None:
        add_to(near, 1.0, assembly.sparse)
    # The far sums count these too, as if no local term were added to them.
    shared = _toeplitz_entries_under(near, assembly)
    near.axpy(1.0, shared)
    sides, diagonal = (nodes.work_vec(), nodes.work_vec()), nodes.work_vec()
    sides[0].array[:], sides[1].array[:], diagonal.array[:] = left, right, added
    for part in (near, shared):
        part.diagonalScale(*sides)
    near.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    if kind == types.NORM_1:
        near, shared, left, right = near.transpose(PETSc.Mat()), shared.transpose(PETSc.Mat()), right, left
    power = 2 if kind == types.NORM_FROBENIUS else 1
    sums = _row_sums(near, power) - _row_sums(shared, power)
    if assembly.nonlocal_terms:
        sums = sums + np.abs(left) ** power * _far_sums(assembly, power, np.abs(right) ** power)
    if kind == types.NORM_FROBENIUS:
        return math.sqrt(max(nodes.comm.allreduce(float(sums.sum())), 0))
    return float(nodes.comm.allreduce(float(sums.max(initial=0)), MPI.MAX))


def _row_sums(matrix: PETSc.Mat, power: int) -> Array:
    starts, _, values = matrix.getValuesCSR()
    count = len(starts) - 1
    return np.bincount(np.repeat(np.arange(count), np.diff(starts)), np.abs(values) ** power, count)


def _toeplitz_entries_under(near: PETSc.Mat, assembly: Assembly) -> PETSc.Mat:
    """In the pattern of `near`, the Toeplitz entries off the diagonal."""
    nodes = assembly.nodes
    starts, columns, _ = near.getValuesCSR()
    places, fetched = nodes.work_vec(), PETSc.Vec().createSeq(len(columns), comm=PETSc.COMM_SELF)
    wanted = PETSc.IS().createGeneral(columns, comm=PETSc.COMM_SELF)  # type: ignore[arg-type]
    scatter = PETSc.Scatter().create(places, wanted, fetched, None)
    offsets = np.empty((len(nodes.box), len(columns)), np.int32)
    for offset, indices in zip(offsets, np.ix_(*nodes.box), strict=True):
        nodes.write(places)[...] = indices
        scatter.scatter(places, fetched)
        offset[:] = np.abs(fetched.array_r - np.repeat(places.array_r, np.diff(starts)))
    values, far = np.zeros(len(columns)), offsets.any(axis=0)
    if far.any() and assembly.nonlocal_terms:
        values[far] = _entries_at(assembly, offsets[:, far])
    result = PETSc.Mat().createAIJ(near.getSizes(), csr=(starts, columns, values), comm=nodes.comm)  # type: ignore[arg-type]
    result.assemble()
    confine(nodes, result)
    return result


def _entries_at(assembly: Assembly, offsets: Array) -> Array:
    """`offsets` has a row for each axis. One box around them all could be as large as the whole grid."""
    tiles = np.ravel_multi_index(tuple(offsets // round(TILE ** (1 / len(offsets)))), assembly.nodes.layout.shape)
    values, order = np.empty(len(tiles)), np.argsort(tiles)
    for members in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1):
        own = offsets[:, members]
        box = tuple(range(axis.min(), axis.max() + 1) for axis in own)
        values[members] = assembly.entries(box)[tuple(own - own.min(axis=1, keepdims=True))]
    return values


def _far_sums(assembly: Assembly, power: int, columns: Array | float) -> Array:
    """For each row, the sum of |entry|^power times `columns`, over the entries off the diagonal."""
    nodes = assembly.nodes

    def far_entries(offsets: Box) -> Array:
        entries = np.abs(assembly.entries(offsets)) ** power
        entries[np.ix_(*(np.array(axis, int) == 0 for axis in offsets))] = 0
        return entries

    plan, inside = toeplitz_plan(nodes, (math.inf,) * len(nodes.box)), nodes.in_domain(nodes.box)
    source, sums = (inside.ravel() * columns).reshape(nodes.local_shape), np.empty(nodes.local_shape)
    plan.apply(source, sums, plan.symbol(far_entries))
    return (np.maximum(sums, 0) * inside).ravel()
