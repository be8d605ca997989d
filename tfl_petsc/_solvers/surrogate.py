"""Local terms that no transform approximates: strong advection, and diffusivities that jump.

Sparse solvers take the local terms as they are, each with one stand-in for the nonlocal part, and
their results are added up.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._grid.nodes import widened
from .._operators.sparse import add_to, assemble, diagonal_matrix, shifted, unit_offset
from .._support.petsc import PETSc
from .._transforms.layout import box_slices
from .._transforms.redistribution import redistributed
from .oscillation import exposed_nodes
from .sparse_solver import SparseMethod, method_for, sparse_solver
from .stand_ins import StandIn, fitted_stand_ins
from .summary import OperatorSummary
from .symbols import Symbols

# Advection is strong if it is this many times the rest: on the longest waves, and on those much shorter.
STRONG_ON_LONG_WAVES = 2.5
STRONG_ON_SHORT_WAVES = 0.9
MUCH_SHORTER = 4.0
# A diffusivity jumps if the operator's diagonal changes by these factors: between neighbours, or over the grid.
JUMP = 2.0
CONTRAST = 300.0
SAMPLED_WAVENUMBERS = 24
# Rounding could otherwise make the level of a region of large diffusivity a negative mode.
DIAGONAL_MARGIN = 1e-15


def _spectrum(summary: OperatorSummary, symbols: Symbols) -> tuple[Array, Array, Array]:
    """Wavenumbers, the nonlocal part at them, and the least that diffusion and reaction add to it anywhere."""
    wavenumbers = np.geomspace(symbols.lowest_wavenumber, symbols.highest_wavenumber, SAMPLED_WAVENUMBERS)
    diffusivity, rate = (max(summary.free_extremes(part)[0], 0) for part in (summary.diffusivity, summary.rate))
    return wavenumbers, abs(summary.weight) * symbols.nonlocal_at(wavenumbers), diffusivity * wavenumbers**2 + rate


def _advection_ratios(summary: OperatorSummary, symbols: Symbols) -> tuple[Array, Array]:
    """Wavenumbers, and at each the most that advection can be of the rest."""
    wavenumbers, nonlocal_part, local_part = _spectrum(summary, symbols)
    advection = summary.top_speed * wavenumbers
    return wavenumbers, advection / np.maximum(nonlocal_part + local_part, 1e-30 * advection + 1e-300)


def advection_is_strong(summary: OperatorSummary, symbols: Symbols) -> bool:
    if not summary.speed:
        return False
    wavenumbers, ratios = _advection_ratios(summary, symbols)
    long = wavenumbers < MUCH_SHORTER * wavenumbers[0]
    return bool((ratios > np.where(long, STRONG_ON_LONG_WAVES, STRONG_ON_SHORT_WAVES)).any())


def diffusivity_jumps(summary: OperatorSummary, typical_rate: float) -> bool:
    nodes = summary.nodes
    if not np.ndim(summary.diffusivity) or summary.free_extremes(summary.diffusivity)[0] < 0:
        return False
    diagonal = np.asarray(summary.diffusivity) * sum(2 / h**2 for h in nodes.spacing)
    diagonal += abs(summary.weight * summary.assembly.toeplitz_diagonal) + abs(typical_rate)
    least, most = summary.free_extremes(diagonal)
    if most > CONTRAST * least:
        return True
    halo = widened(nodes.box)
    around, excess = redistributed(nodes.comm, diagonal, nodes.box, halo), np.zeros(nodes.local_shape, bool)
    for axis in range(len(halo)):
        for step in (-1, 1):
            neighbours = around[box_slices(shifted(nodes.box, unit_offset(len(halo), axis, step)), halo)]
            excess |= neighbours > JUMP * diagonal
    return summary.mean(excess) > 0


class SparseSurrogate:
    """Collective. `prefix` is that of the options of the sparse solvers, which are PETSc PCs."""

    def __init__(self, summary: OperatorSummary, symbols: Symbols, prefix: str) -> None:
        self.summary, nodes = summary, summary.nodes
        self.symmetric = not summary.speed
        self.stand_ins = self._stand_ins(symbols)
        advection = float(_advection_ratios(summary, symbols)[1].max())
        method = method_for(nodes, advection, exposed_nodes(summary.assembly) is not None)
        # PETSc's thresholds for pivots are absolute, so the matrices are given entries of about 1.
        self.unit = summary.mean(summary.stiffness + np.abs(summary.rate)) or 1.0
        # One exact solver can follow the modes that a negative rate turns over. Others would break down.
        definite = method is not SparseMethod.LU or len(self.stand_ins) > 1
        self.solvers = [
            sparse_solver(self._matrix(stand_in, definite), method, self.symmetric, prefix)
            for stand_in in self.stand_ins
        ]
        self.source, self.target = nodes.work_vec(), nodes.work_vec()

    def _stand_ins(self, symbols: Symbols) -> list[StandIn]:
        summary = self.summary
        if not (summary.weight and summary.assembly.nonlocal_terms):
            return [StandIn(1.0, 0.0, 0.0)]
        wavenumbers, symbol, least_local = _spectrum(summary, symbols)
        directions = [1.0] if self.symmetric else [1.0, 1j]
        # A flow that crosses the box acts on every wave at least as it does on the longest.
        least_local = least_local + 1j * summary.drift * wavenumbers[0] / 2
        fitted = fitted_stand_ins(wavenumbers, symbol, least_local, np.array(directions))
        # Ranks on unlike processors may round differently.
        return summary.comm.bcast(fitted)

    def _matrix(self, stand_in: StandIn, definite: bool) -> PETSc.Mat:
        summary, nodes = self.summary, self.summary.nodes
        dim = len(nodes.box)
        couplings = {
            unit_offset(dim, axis, step): -stand_in.diffusivity / h**2
            for axis, h in enumerate(nodes.spacing)
            for step in (-1, 1)
        }
        centre = stand_in.rate + summary.added - sum(couplings.values()) - definite * np.minimum(summary.rate, 0)
        # The boundary correction lowers some diagonals, by more than a stand-in's own may be.
        centre = centre - np.minimum(summary.weight * summary.assembly.layer, 0)
        matrix = assemble(nodes, {**couplings, (0,) * dim: centre})
        if summary.assembly.sparse is not None:
            add_to(matrix, summary.weight, summary.assembly.sparse)
        matrix.scale(1 / self.unit)
        diagonal = matrix.getDiagonal()
        diagonal.scale(1 + DIAGONAL_MARGIN)
        matrix.setDiagonal(diagonal)
        if summary.free is not None:
            mask = nodes.work_vec()
            nodes.write(mask)[...] = summary.free
            matrix.diagonalScale(mask, mask)
            add_to(matrix, 1, diagonal_matrix(nodes, ~summary.free))
        return matrix

    def apply(self, source: Array, target: Array, transpose: bool) -> None:
        nodes, free = self.summary.nodes, True if self.summary.free is None else self.summary.free
        np.multiply(source, free, out=nodes.write(self.source))
        target[...] = 0
        for stand_in, pc in zip(self.stand_ins, self.solvers, strict=True):
            (pc.applyTranspose if transpose and not self.symmetric else pc.apply)(self.source, self.target)
            target += self.summary.sign * stand_in.share / self.unit * nodes.read(self.target)
        target *= free
