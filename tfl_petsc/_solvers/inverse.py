"""The approximate inverse behind the preconditioners, on plain arrays."""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI

from .._grid.nodes import Array
from .._operators.assembly import Assembly
from .._transforms.pyramid import pyramid
from .bands import bands
from .extension import Extension
from .symbols import symbols_of, transform_for

# Single precision costs no iterations up to this condition number, and cannot overflow in this range.
SINGLE_PRECISION_CONDITION = 1e6
SINGLE_PRECISION_EIGENVALUES = (1e-6, 1e12)
SINGLE_PRECISION_NORMS = (1e-12, 1e12)


class FastInverse:
    """Collective. Approximates the inverse of weight * A + diag(added), on the nodes `selected`.

    It is symmetric and definite, with the sign of the matrix's high end. Nodes that their own
    diagonal dominates, those outside the domain among them, are pinned: Jacobi serves there.
    """

    def __init__(
        self,
        assembly: Assembly,
        algebra: str,
        weight: float,
        added: Array | float,
        selected: Array | None = None,
        single: bool = False,
    ) -> None:
        self.assembly, self.nodes, self.comm = assembly, assembly.nodes, assembly.nodes.comm
        self.parts: list[tuple[Array, Array | None]] = []
        self.extension: Extension | None = None
        self.jacobi: Array | None = None
        self.single = False
        diffusivity = weight * assembly.coefficients.diffusivity
        rate = weight * assembly.coefficients.rate + added
        stiffness = weight * assembly.toeplitz_diagonal + diffusivity * sum(2 / h**2 for h in self.nodes.spacing)
        self.sign = -1.0 if self._mean(2 * stiffness + rate, self.nodes.inside) < 0 else 1.0
        free = self._free_nodes(self.sign * stiffness, self.sign * rate, abs(weight), selected)
        if free is not None:
            diagonal = np.abs(weight * assembly.diagonal() + added)
            self.jacobi = self.sign * ~free / np.where(diagonal > 0, diagonal, 1)
            if not self.comm.allreduce(bool(free.any()), MPI.LOR):
                return
        self.transform = transform_for(self.nodes, algebra, np.float32 if single else np.float64)
        self.symbols = symbols_of(assembly, algebra, self.transform)
        self._set_up_spectrum(algebra, self.sign * weight, self.sign * diffusivity, self.sign * rate, free)

    def _mean(self, values: Array | float, where: Array | None) -> float:
        if not np.ndim(values):
            return float(values)
        chosen = np.asarray(values) if where is None else np.asarray(values)[where]
        total, count = self.comm.allreduce(np.array([chosen.sum(), chosen.size]))
        return float(total / count)

    def _extremes(self, values: Array | float) -> tuple[float, float]:
        both = np.array([-np.min(values, initial=np.inf), np.max(values, initial=-np.inf)])
        self.comm.Allreduce(MPI.IN_PLACE, both, MPI.MAX)
        return -float(both[0]), float(both[1])

    def _free_nodes(
        self, stiffness: Array | float, rate: Array | float, weight: float, selected: Array | None
    ) -> Array | None:
        """None if no node is pinned."""
        free = np.asarray(True)
        for mask in (self.nodes.inside, selected):
            free = free if mask is None else free & mask
        excess = weight * self.assembly.correction
        if np.ndim(rate):
            excess = excess + rate - max(0, self._extremes(np.where(free, rate, np.inf))[0])
        free = free & (np.abs(stiffness) > np.maximum(excess, 0))
        return (
            None if self.comm.allreduce(bool(free.all()), MPI.LAND) else np.broadcast_to(free, self.nodes.local_shape)
        )

    def _typical(self, values: Array | float, negligible: float, free: Array | None) -> float:
        """The geometric mean, which treats too large and too small alike."""
        if not np.ndim(values):
            return float(values)
        positive = math.exp(self._mean(np.log(np.maximum(values, 0) + negligible), free)) - negligible
        return positive + self._mean(np.minimum(values, 0), free)

    def _set_up_spectrum(
        self, algebra: str, weight: float, diffusivity: Array | float, rate: Array | float, free: Array | None
    ) -> None:
        symbols, varies = self.symbols, np.ndim(diffusivity) or np.ndim(rate)
        typical = self._typical_pair(weight, diffusivity, rate, free) if varies else (float(diffusivity), float(rate))
        eigenvalues = weight * symbols.nonlocal_part
        if typical[0]:
            eigenvalues += typical[0] * symbols.laplacian()
        eigenvalues += typical[1]
        lowest, highest = self._extremes(eigenvalues)
        if lowest <= 0:
            lowest, highest = self._make_definite(eigenvalues, typical[1])
        limits = SINGLE_PRECISION_EIGENVALUES
        if not (limits[0] < lowest and highest < min(limits[1], SINGLE_PRECISION_CONDITION * lowest)):
            self.transform = transform_for(self.nodes, algebra, np.float64)
        self.single = self.transform.dtype == np.float32
        inverse = np.divide(self.sign, eigenvalues, out=eigenvalues)
        if varies:
            where = np.ones(self.nodes.local_shape, bool) if free is None else free
            varying = np.maximum(diffusivity, 0), np.maximum(rate, 0)
            shares = bands(self.nodes, symbols, where, weight, varying, (max(typical[0], 0), max(typical[1], 0)))
            self.parts = [(self.transform.factor(share * inverse), scaling) for share, scaling in shares]
        else:
            self.parts = [(self.transform.factor(inverse), None)]
        if free is not None:
            self.extension = self._extension(abs(weight), typical, free)

    def _typical_pair(
        self, weight: float, diffusivity: Array | float, rate: Array | float, free: Array | None
    ) -> tuple[float, float]:
        ends = np.array([self.symbols.lowest_wavenumber, self.symbols.highest_wavenumber])
        low, high = abs(weight) * self.symbols.nonlocal_at(ends)
        negligible = max(high / ends[1] ** 2, 1e-3 * self._mean(np.abs(diffusivity), free), 1e-300)
        typical = self._typical(diffusivity, negligible, free)
        return typical, self._typical(rate, max(low + abs(typical) * ends[0] ** 2, 1e-300), free)

    def _make_definite(self, eigenvalues: Array, shift: float) -> tuple[float, float]:
        """Magnitudes, kept away from zero: a mode near resonance is not where the model puts it."""
        unshifted = self._extremes(np.abs(eigenvalues - shift))
        floor = max(0.1 * unshifted[0], 0.02 * abs(shift), 1e-14 * unshifted[1]) or 1.0
        np.maximum(np.abs(eigenvalues), floor, out=eigenvalues)
        return self._extremes(eigenvalues)

    def _extension(self, weight: float, typical: tuple[float, float], free: Array) -> Extension:
        """The steeper the symbol, the harder the boundary; the larger the shift, the shorter its reach."""
        levels = self.nodes.shared_plan("pyramid", lambda: pyramid(self.nodes.layout, covering=False))
        wavenumbers = 0.5 ** np.arange(len(levels) + 1) / min(self.nodes.spacing)
        stiffness = weight * self.symbols.nonlocal_at(wavenumbers) + abs(typical[0]) * wavenumbers**2
        gains = np.clip(np.log2(stiffness[:-1] / stiffness[1:]) * 1.15, 1, 2.3)
        reaches = stiffness[:-1] / (stiffness[:-1] + max(typical[1], 0) / 2)
        return Extension(levels, ~free, list(gains), list(reaches))

    def apply(self, source: Array, target: Array, norm: float = 1.0) -> None:
        """`norm` is the rough size of `source` over all ranks, which single precision needs to know."""
        if self.single and not SINGLE_PRECISION_NORMS[0] < norm < SINGLE_PRECISION_NORMS[1] and 0 < norm < math.inf:
            self.apply(source / norm, target)
            target *= norm
            return
        if self.extension is None:
            self._apply_on_the_box(source, target)
        else:
            self._apply_on_the_box(source - self.extension.apply_transpose(source), target)
            target -= self.extension.apply(target)
        if self.jacobi is not None:
            target += self.jacobi * source

    def _apply_on_the_box(self, source: Array, target: Array) -> None:
        if len(self.parts) == 1 and self.parts[0][1] is None:
            self.transform.apply(source, target, self.parts[0][0])
            return
        target[...] = 0
        work = np.empty_like(target)
        for factor, scaling in self.parts:
            self.transform.apply(source if scaling is None else np.multiply(source, scaling, out=work), work, factor)
            if scaling is not None:
                work *= scaling
            target += work
