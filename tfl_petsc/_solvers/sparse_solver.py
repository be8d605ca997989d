"""The PETSc PC that inverts one sparse matrix of the surrogate: multigrid, or a factorisation."""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from .._grid.nodes import Nodes
from .._support.options import SolverOptions
from .._support.petsc import PETSc

# Multigrid is as good as a factorisation, and cheaper, until advection is this many times the rest.
MODERATE_ADVECTION = 5.0
# By dimension, the most unknowns that one factorisation gets.
LARGEST_EXACT = {1: 1e7, 2: 1.1e6, 3: 4e4}
MUMPS_PIVOT_THRESHOLD_INDEX = 1
SCHWARZ = {"pc_asm_overlap": 8, "sub_pc_type": "lu"}
ONE_SWEEP = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1}
# The threshold keeps aggregates from crossing a jump. SOR needs no estimate of the spectrum, which jumps spoil.
AGGREGATION = {**ONE_SWEEP, "pc_gamg_threshold": 0.02, "mg_levels_pc_type": "sor"}
INCOMPLETE_SMOOTHING = {**ONE_SWEEP, "mg_levels_pc_type": "bjacobi", "mg_levels_sub_pc_factor_levels": 1}
# PETSc's least pivot is absolute, and the rows outside a region of large diffusivity may lie below it.
ANY_PIVOT = {
    f"{part}pc_factor_zeropivot": 1e-300
    for part in ("", "sub_", "mg_levels_sub_", "mg_coarse_", "mg_coarse_redundant_", "mg_coarse_sub_")
}
# An incomplete factorisation of central differences is unstable with less of the diffusion of upwinding.
FINEST_UPWINDING = 0.5


class SparseMethod(Enum):
    MULTIGRID = auto()
    UPWIND_MULTIGRID = auto()
    LU = auto()
    SCHWARZ = auto()


def method_for(nodes: Nodes, advection: float, oscillatory: bool) -> SparseMethod:
    """`advection` is its largest ratio to the rest. `oscillatory` central differences defeat multigrid."""
    dim, unknowns, ranks = len(nodes.box), nodes.sizes[1], nodes.comm.size
    if dim > 1 and advection <= MODERATE_ADVECTION:
        return SparseMethod.UPWIND_MULTIGRID if advection else SparseMethod.MULTIGRID
    # MUMPS keeps some global arrays, so it gets only problems of bounded size.
    if unknowns <= LARGEST_EXACT[dim] and PETSc.Sys.hasExternalPackage("mumps"):
        return SparseMethod.LU
    if dim == 1 or (unknowns <= ranks * LARGEST_EXACT[dim] and (oscillatory or ranks == 1)):
        return SparseMethod.SCHWARZ
    return SparseMethod.UPWIND_MULTIGRID


def sparse_solver(matrix: PETSc.Mat, method: SparseMethod, symmetric: bool, prefix: str) -> PETSc.PC:
    """Collective. The user's options under `prefix` override the method."""
    pc, options = PETSc.PC().create(matrix.getComm()), SolverOptions(None, prefix)
    pc.setOptionsPrefix(prefix)
    pc.setOperators(matrix)
    options.defaults.update(ANY_PIVOT)
    if method is SparseMethod.MULTIGRID:
        pc.setType("gamg")
        options.defaults.update(AGGREGATION)
    elif method is SparseMethod.UPWIND_MULTIGRID:
        pc.setOperators(_upwinded(matrix, FINEST_UPWINDING))
        if options.get("pc_type") in (None, "mg"):
            _set_upwinded_levels(pc, matrix, prefix)
            options.defaults.update(INCOMPLETE_SMOOTHING)
        options.defaults["sub_pc_factor_levels"] = 1
    elif method is SparseMethod.LU and options.get("pc_type") in (None, "lu"):
        pc.setType("lu")
        # On a tridiagonal matrix PETSc's own solves are many times faster.
        if matrix.getComm().size > 1 or matrix.getInfo()["nz_used"] > 3 * matrix.getSize()[0]:
            pc.setFactorSolverType("mumps")
            pc.setFactorSetUpSolverType()
            # Pivoting on central differences would overrun its workspace, and a preconditioner can do without.
            pc.getFactorMatrix().setMumpsCntl(MUMPS_PIVOT_THRESHOLD_INDEX, 0.0)
    else:
        pc.setType("asm")
        options.defaults.update(SCHWARZ, pc_asm_type="basic" if symmetric else "restrict")
    with options.inserted():
        pc.setFromOptions()
        pc.setUp()
        pc.setUpOnBlocks()
    return pc


def _set_upwinded_levels(pc: PETSc.PC, matrix: PETSc.Mat, prefix: str) -> None:
    """Aggregates of the symmetric part, and Galerkin matrices. Each needs upwinding, as its cells are larger."""
    even = _upwinded(matrix, 1.0)
    even.axpy(1.0, even.transpose(PETSc.Mat()))
    aggregation = sparse_solver(even, SparseMethod.MULTIGRID, True, f"{prefix}aggregation_")
    count, level_matrix = aggregation.getMGLevels(), pc.getOperators()[1]
    pc.setType("mg")
    pc.setMGLevels(count)
    for level in reversed(range(1, count)):
        interpolation = aggregation.getMGInterpolation(level)
        pc.setMGInterpolation(level, interpolation)
        level_matrix = _upwinded(level_matrix.ptap(interpolation), 1.0)
        pc.getMGSmoother(level - 1).setOperators(level_matrix)


def _upwinded(matrix: PETSc.Mat, fraction: float) -> PETSc.Mat:
    """Adds diffusion between two nodes until it is `fraction` of the advection between them."""
    matrix, transposed = matrix.copy(), matrix.transpose(PETSc.Mat())
    # Both get the union of their patterns, so that their entries line up.
    matrix.axpy(0.0, transposed, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)  # type: ignore[arg-type]
    transposed.axpy(0.0, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)  # type: ignore[arg-type]
    starts, columns, values = matrix.getValuesCSR()
    mirrored = transposed.getValuesCSR()[2]
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    added = np.maximum(fraction * np.abs(values - mirrored) + np.minimum(values + mirrored, 0), 0) / 2
    on_diagonal = columns == rows + matrix.getOwnershipRange()[0]
    values = values - added
    values[on_diagonal] += np.bincount(rows, added)[rows[on_diagonal]]
    result = PETSc.Mat().createAIJ(matrix.getSizes(), csr=(starts, columns, values), comm=matrix.getComm())  # type: ignore[arg-type]
    result.assemble()
    return result
