"""The approximate inverse behind the preconditioners, on plain arrays."""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array
from .._operators.assembly import Assembly
from .._transforms.pyramid import pyramid
from .._transforms.weights import Weights
from .bands import bands
from .extension import Extension
from .summary import OperatorSummary
from .surrogate import SparseSurrogate, advection_is_strong, diffusivity_jumps
from .symbols import Symbols, symbols_of, transform_for

# Single precision costs no iterations up to this condition number, and cannot overflow in this range.
SINGLE_PRECISION_CONDITION = 1e6
SINGLE_PRECISION_EIGENVALUES = (1e-6, 1e12)
SINGLE_PRECISION_NORMS = (1e-12, 1e12)
CHUNK_POINTS = 2**15


class FastInverse:
    """Collective. Approximates the inverse of weight * A + diag(added), on the nodes `selected`.

    Unless advection is strong, it is symmetric and definite, with the sign of the matrix's high end.
    """

    def __init__(
        self,
        assembly: Assembly,
        algebra: str,
        weight: float,
        added: Array | float,
        selected: Array | None = None,
        single: bool = False,
        prefix: str = "",
    ) -> None:
        self.summary = summary = OperatorSummary(assembly, weight, added, selected)
        self.nodes, self.algebra, self.added = assembly.nodes, algebra, added
        self.parts: list[tuple[Array, Array | None]] = []
        self.extension: Extension | None = None
        self.surrogate: SparseSurrogate | None = None
        self.jacobi: Array | None = None
        self.single, self._dtype = False, np.float32 if single else np.float64
        self._unshifted_ends: tuple[float, ...] = ()
        if summary.held is not None:
            diagonal = np.abs(weight * assembly.diagonal() + added)
            self.jacobi = summary.sign * summary.held / np.where(diagonal > 0, diagonal, 1)
        if summary.all_held:
            return
        self.transform = transform_for(self.nodes, algebra, self._dtype)
        typical = summary.typical(self.symbols)
        if advection_is_strong(summary, self.symbols) or diffusivity_jumps(summary, typical[1]):
            self.surrogate = SparseSurrogate(summary, self.symbols, f"{prefix}pc_local_")
            self.jacobi = None if summary.free is None else self.jacobi * ~summary.free
            return
        self._set_up_spectrum(typical)
        if summary.held is not None:
            self.extension = self._extension(summary.held, typical)

    @property
    def symbols(self) -> Symbols:
        """Collective. They are the assembly's, which may let go of them."""
        return symbols_of(self.summary.assembly, self.algebra, self.transform)

    def follow(self, assembly: Assembly, algebra: str, added: Array | float, single: bool = False) -> bool:
        """Take another shift with the same weight, unless that needs a new set-up. Says whether it did."""
        alike = assembly is self.summary.assembly and algebra == self.algebra and single == (self._dtype is np.float32)
        if not alike or np.ndim(added) or np.ndim(self.added):
            return False
        if added == self.added:
            return True
        if self.surrogate or self.summary.varies:
            return math.isclose(added, self.added, rel_tol=0.25)
        if self.jacobi is not None:
            return math.isclose(added, self.added, rel_tol=0.01)
        # On a plain box the inverse is all but exact, so even a slightly stale shift would cost an iteration.
        rate = self.summary.rate - self.summary.added + self.summary.sign * added
        if self._unshifted_ends[0] + rate <= 0:
            return False
        self.added = added
        self._set_up_spectrum((float(self.summary.diffusivity), float(rate)))
        return True

    def _unshifted(self, diffusivity: float) -> Array:
        """The eigenvalues without the rate. They may be the symbols' own array."""
        weight, symbols = self.summary.weight, self.symbols
        eigenvalues = symbols.nonlocal_part if weight == 1 else weight * symbols.nonlocal_part
        return eigenvalues + diffusivity * symbols.laplacian() if diffusivity else eigenvalues

    def _set_up_spectrum(self, typical: tuple[float, float]) -> None:
        summary, unshifted = self.summary, self._unshifted(typical[0])
        self._unshifted_ends = self._unshifted_ends or summary.extremes(unshifted)
        lowest, highest = (end + typical[1] for end in self._unshifted_ends)
        eigenvalues = unshifted + typical[1] if typical[1] or lowest <= 0 else unshifted
        if lowest <= 0:
            lowest, highest = self._make_definite(eigenvalues, typical[1])
        limits = SINGLE_PRECISION_EIGENVALUES
        allowed = limits[0] < lowest and highest < min(limits[1], SINGLE_PRECISION_CONDITION * lowest)
        self.transform = transform_for(self.nodes, self.algebra, self._dtype if allowed else np.float64)
        self.single = self.transform.dtype == np.float32
        inverse = np.divide(summary.sign, eigenvalues, dtype=self.transform.dtype)
        if summary.varies:
            shares = bands(summary, self.symbols, typical)
            self.parts = [(self.transform.factor(share * inverse), scaling) for share, scaling in shares]
        else:
            self.parts = [(self.transform.factor(inverse), None)]

    def _make_definite(self, eigenvalues: Array, shift: float) -> tuple[float, float]:
        """Magnitudes, kept away from zero: a mode near resonance is not where the transform puts it."""
        unshifted = self.summary.extremes(np.abs(eigenvalues - shift))
        floor = max(0.1 * unshifted[0], 0.02 * abs(shift), 1e-14 * unshifted[1]) or 1.0
        np.maximum(np.abs(eigenvalues), floor, out=eigenvalues)
        return self.summary.extremes(eigenvalues)

    def _extension(self, held: Array, typical: tuple[float, float]) -> Extension:
        """The steeper the symbol, the harder the boundary; the larger the shift, the less it carries."""
        dtype = self.transform.dtype
        levels = self.nodes.shared_plan(("pyramid", dtype), lambda: pyramid(self.nodes.layout, False, dtype))
        wavenumbers = 0.5 ** np.arange(len(levels) + 1) / min(self.nodes.spacing)
        stiffness = abs(self.summary.weight) * self.symbols.nonlocal_at(wavenumbers) + abs(typical[0]) * wavenumbers**2
        stiffness = np.maximum(stiffness, 1e-300)
        gains = np.clip(np.log2(stiffness[:-1] / stiffness[1:]) * 1.15, 1, 2.3)
        carries = stiffness[:-1] / (stiffness[:-1] + max(typical[1], 0) / 2)
        return Extension(levels, np.ascontiguousarray(held, dtype), list(gains), list(carries))

    def apply(self, source: Array, target: Array, norm: float = 1.0, transpose: bool = False) -> None:
        """`norm` is the rough size of `source` over all ranks, which single precision needs to know."""
        if self.single and not SINGLE_PRECISION_NORMS[0] < norm < SINGLE_PRECISION_NORMS[1] and 0 < norm < math.inf:
            self.apply(source / norm, target)
            target *= norm
            return
        if self.surrogate:
            self.surrogate.apply(source, target, transpose)
        elif self.extension:
            confined = target if len(self.parts) == 1 else np.empty_like(target)
            self.extension.confine_transpose(source, confined)
            self._apply_on_the_box(confined, target)
            self.extension.confine(target)
        elif self.parts:
            self._apply_on_the_box(source, target)
        else:
            target[...] = 0
        if self.jacobi is not None:
            # In pieces, so that the temporary stays in cache.
            pieces = (np.array_split(a, 1 + target.size // CHUNK_POINTS) for a in (target, self.jacobi, source))
            for piece, jacobi, values in zip(*pieces, strict=True):
                piece += jacobi * values

    def _apply_on_the_box(self, source: Array, target: Array) -> None:
        for index, (factor, scaling) in enumerate(self.parts):
            self.transform.apply(source, target, factor, Weights(before=scaling, after=scaling, add=index > 0))
