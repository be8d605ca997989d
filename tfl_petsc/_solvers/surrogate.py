"""Local terms that no transform approximates: strong advection, and diffusivities that jump.

A sparse solver takes the local terms as they are, with the nonlocal part replaced by a diffusion and
a reaction that match it where the two parts meet. A filter then corrects the other wavenumbers.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._grid.nodes import widened
from .._operators.sparse import add_to, assemble, diagonal_matrix, shifted, unit_offset
from .._support.petsc import PETSc
from .._transforms.diagonalisation import Diagonalisation
from .._transforms.layout import box_slices
from .._transforms.redistribution import redistributed
from .summary import OperatorSummary
from .symbols import Symbols

# Advection is strong if at some wavenumber it is this many times the rest.
STRONG_ADVECTION = 2.5
# A diffusivity jumps if the operator's diagonal changes by this factor between neighbours.
JUMP = 2.0
# By dimension, the most unknowns on a rank that are factorised exactly.
LARGEST_EXACT = {1: 1e7, 2: 1.1e6, 3: 4e4}
OVERLAP = 8
MUMPS_PIVOT_THRESHOLD_INDEX = 1


def _wavenumbers(symbols: Symbols) -> Array:
    return np.geomspace(symbols.lowest_wavenumber, symbols.highest_wavenumber, 48)


def _advection_ratios(summary: OperatorSummary, symbols: Symbols, typical: tuple[float, float]) -> Array:
    wavenumbers = _wavenumbers(symbols)
    rest = abs(summary.weight) * symbols.nonlocal_at(wavenumbers) + abs(typical[0]) * wavenumbers**2 + abs(typical[1])
    return summary.speed * wavenumbers / np.maximum(rest, 1e-30 * summary.speed)


def advection_is_strong(summary: OperatorSummary, symbols: Symbols, typical: tuple[float, float]) -> bool:
    return bool(summary.speed and _advection_ratios(summary, symbols, typical).max() > STRONG_ADVECTION)


def diffusivity_jumps(summary: OperatorSummary, typical: tuple[float, float]) -> bool:
    nodes = summary.nodes
    if not np.ndim(summary.diffusivity) or summary.speed or summary.weight < 0 or summary.extremes(summary.rate)[0] < 0:
        return False
    diagonal = np.asarray(summary.diffusivity) * sum(2 / h**2 for h in nodes.spacing)
    diagonal += summary.weight * summary.assembly.toeplitz_diagonal + typical[1]
    halo = widened(nodes.box)
    around, excess = redistributed(nodes.comm, diagonal, nodes.box, halo), np.zeros(nodes.local_shape, bool)
    for axis in range(len(halo)):
        for step in (-1, 1):
            neighbours = around[box_slices(shifted(nodes.box, unit_offset(len(halo), axis, step)), halo)]
            excess |= neighbours > JUMP * diagonal
    return summary.mean(excess) > 0


class SparseSurrogate:
    """Collective. `prefix` is that of the options of the sparse solver, a PETSc PC."""

    def __init__(
        self,
        summary: OperatorSummary,
        symbols: Symbols,
        typical: tuple[float, float],
        transform: Diagonalisation,
        prefix: str,
    ) -> None:
        self.summary, self.transform, nodes = summary, transform, summary.nodes
        self.symmetric = not summary.speed
        exact = nodes.sizes[1] / nodes.comm.size <= LARGEST_EXACT[len(nodes.box)]
        diffusivity, rate = self._stand_in(symbols, typical)
        if not exact:
            # An incomplete factorisation of central differences is unstable without it.
            diffusivity = max(diffusivity, summary.speed * min(nodes.spacing) / 4 - typical[0])
        laplacian = symbols.laplacian()
        local = abs(typical[0]) * laplacian + abs(typical[1]) + summary.speed * np.sqrt(laplacian) / 2
        ratio = (diffusivity * laplacian + rate + local) / (np.abs(summary.weight * symbols.nonlocal_part) + local)
        self.filter = transform.factor(np.sqrt(ratio) if self.symmetric else ratio)
        self.pc = PETSc.PC().create(nodes.comm)
        self.pc.setOptionsPrefix(prefix)
        self.pc.setOperators(self._matrix(diffusivity, rate))
        self._choose_solver(exact)
        self.source, self.target = nodes.new_vec(), nodes.new_vec()

    def _stand_in(self, symbols: Symbols, typical: tuple[float, float]) -> tuple[float, float]:
        summary, wavenumbers = self.summary, _wavenumbers(symbols)
        sizes = abs(summary.weight) * symbols.nonlocal_at(wavenumbers)
        if self.symmetric:
            lowest = summary.extremes(
                np.where(summary.free, summary.diffusivity, np.inf) if summary.free is not None else summary.diffusivity
            )[0]
            meeting = np.flatnonzero(np.append(True, sizes[1:] > lowest * wavenumbers[1:] ** 2))[-1]
            return sizes[meeting] / wavenumbers[meeting] ** 2 / 2, sizes[meeting] / 2
        meeting = np.flatnonzero(_advection_ratios(summary, symbols, typical) > 1)[-1]
        return sizes[meeting] / wavenumbers[meeting] ** 2, sizes[0]

    def _matrix(self, diffusivity: float, rate: float) -> object:
        summary, nodes = self.summary, self.summary.nodes
        dim = len(nodes.box)
        couplings = {
            unit_offset(dim, axis, step): -diffusivity / h**2
            for axis, h in enumerate(nodes.spacing)
            for step in (-1, 1)
        }
        matrix = assemble(nodes, {**couplings, (0,) * dim: rate + summary.added - sum(couplings.values())})
        add_to(matrix, summary.weight, summary.assembly.sparse)
        if summary.free is not None:
            mask = nodes.new_vec()
            nodes.write(mask)[...] = summary.free
            matrix.diagonalScale(mask, mask)
            add_to(matrix, 1, diagonal_matrix(nodes, ~summary.free))
        return matrix

    def _choose_solver(self, exact: bool) -> None:
        pc, nodes = self.pc, self.summary.nodes
        dim = len(nodes.box)
        if self.symmetric and dim > 1:
            pc.setType("gamg")
        elif nodes.sizes[1] <= LARGEST_EXACT[dim] and PETSc.Sys.hasExternalPackage("mumps"):
            # MUMPS keeps some global arrays, so it gets only problems of bounded size.
            pc.setType("lu")
            pc.setFactorSolverType("mumps")
            pc.setFactorSetUpSolverType()
            # Pivoting on central differences would overrun its workspace, and a preconditioner can do without.
            pc.getFactorMatrix().setMumpsCntl(MUMPS_PIVOT_THRESHOLD_INDEX, 0.0)
        else:
            pc.setType("asm")
            pc.setASMOverlap(OVERLAP)
            pc.setASMType(PETSc.PC.ASMType.BASIC if self.symmetric else PETSc.PC.ASMType.RESTRICT)
        pc.setFromOptions()
        pc.setUp()
        if pc.getType() == "asm":
            for ksp in pc.getASMSubKSP():
                ksp.getPC().setType("lu" if exact else "ilu")
                ksp.getPC().setFactorLevels(1)
                ksp.setFromOptions()
            pc.setUpOnBlocks()

    def apply(self, source: Array, target: Array, transpose: bool) -> None:
        nodes, free = self.summary.nodes, True if self.summary.free is None else self.summary.free
        work = np.multiply(source, free, out=nodes.write(self.source))
        if self.symmetric or transpose:
            self.transform.apply(work, work, self.filter)
            work *= free
        del work
        (self.pc.applyTranspose if transpose and not self.symmetric else self.pc.apply)(self.source, self.target)
        np.multiply(nodes.read(self.target), self.summary.sign, out=target)
        if self.symmetric or not transpose:
            self.transform.apply(target, target, self.filter)
            target *= free
