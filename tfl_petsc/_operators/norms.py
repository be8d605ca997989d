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

# The most nodes apart that an added Mat may couple.
WIDEST_LOCAL_TERM = 3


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
    near, width = _near_part(assembly)
    sides, diagonal = (nodes.new_vec(), nodes.new_vec()), nodes.new_vec()
    sides[0].array[:], sides[1].array[:], diagonal.array[:] = left, right, added
    near.diagonalScale(*sides)
    near.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    if kind == types.NORM_1:
        near, left, right = near.transpose(PETSc.Mat()), right, left
    power = 2 if kind == types.NORM_FROBENIUS else 1
    starts, _, values = near.getValuesCSR()
    sums = np.bincount(np.repeat(np.arange(nodes.sizes[0]), np.diff(starts)), np.abs(values) ** power, nodes.sizes[0])
    if assembly.nonlocal_terms:
        sums = sums + np.abs(left) ** power * _far_sums(assembly, width, power, np.abs(right) ** power)
    if kind == types.NORM_FROBENIUS:
        return math.sqrt(nodes.comm.allreduce(float(sums.sum())))
    return float(nodes.comm.allreduce(float(sums.max(initial=0)), MPI.MAX))


def _near_part(assembly: Assembly) -> tuple[PETSc.Mat, int]:
    """The narrowest near field beyond which there are only Toeplitz entries, and its width."""
    nodes = assembly.nodes
    for width in range(bool(assembly.local_terms), WIDEST_LOCAL_TERM + 1):
        near = assembly.near_field(width)
        pairs = math.prod(sum(max(n - abs(step), 0) for step in range(-width, width + 1)) for n in nodes.layout.shape)
        if not assembly.nonlocal_terms or nodes.comm.allreduce(int(near.getValuesCSR()[0][-1])) == pairs:
            return near, width
    raise ValueError(
        f"there is no cheap norm with an added Mat that couples nodes over {WIDEST_LOCAL_TERM} apart: "
        "take that of operator.to_dense()"
    )


def _far_sums(assembly: Assembly, width: int, power: int, columns: Array | float) -> Array:
    """For each row, the sum of |entry|^power times `columns`, over the entries beyond the near field."""
    nodes = assembly.nodes

    def far_entries(offsets: Box) -> Array:
        entries = np.abs(assembly.entries(offsets)) ** power
        entries[np.ix_(*(np.array(axis, int) <= width for axis in offsets))] = 0
        return entries

    plan, inside = toeplitz_plan(nodes, (math.inf,) * len(nodes.box)), nodes.in_domain(nodes.box)
    source, sums = (inside.ravel() * columns).reshape(nodes.local_shape), np.empty(nodes.local_shape)
    plan.apply(source, sums, plan.symbol(far_entries))
    return (np.maximum(sums, 0) * inside).ravel()
