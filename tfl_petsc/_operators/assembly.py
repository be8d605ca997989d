"""A sum of terms, merged into one Toeplitz product for each set of row weights, and one sparse matrix."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._grid.exterior import Exterior, ExteriorData
from .._grid.nodes import Nodes
from .._support.memory import require_memory
from .._support.petsc import PETSc
from .._transforms.layout import Box, box_shape
from .convolution import Convolution, ConvolutionSum
from .correction import BoundaryCorrection
from .exterior_sum import ExteriorSum
from .flux import SparseProduct
from .outside import outside_diagonal
from .sparse import add_to, assemble, confine, diagonal_and_radius, diagonal_matrix
from .terms import Coefficients, LocalTerm, NonlocalTerm

Terms = Sequence[tuple[float, NonlocalTerm | LocalTerm]]
PRODUCT_EVENT = PETSc.Log.Event("TFLProduct")
SETUP_EVENT = PETSc.Log.Event("TFLSetUp")


class Assembly:
    """Collective. The matrix of a sum, for fields that are zero outside the domain.

    A node outside the domain is coupled to nothing, and has a diagonal from the middle of the spectrum.

    Attributes:
        nonlocal_terms, local_terms: with their weights, and without the boundary correction.
        sparse: all that is no convolution, as it is applied; or None.
        corrected: whether any term asks for the boundary correction, which then serves them all.
        correction: what that adds to the diagonal.
        layer: the nonlocal terms' part of that. It is in `sparse`, and slightly negative at some nodes.
        toeplitz_diagonal: that of `entries`.
        spectral_bound: no eigenvalue has a larger magnitude.
        symmetric, semidefinite, definite: true only where that is certain.
    """

    def __init__(self, nodes: Nodes, terms: Terms) -> None:
        self.nodes = nodes
        self.nonlocal_terms = [(w, term) for w, term in terms if w and isinstance(term, NonlocalTerm)]
        self.local_terms = [(w, term) for w, term in terms if w and isinstance(term, LocalTerm)]
        self.local_terms += [(w, term.sparse) for w, term in self.nonlocal_terms if term.sparse]
        # A nonlocal term's has found the surfaces already.
        boundaries = [t.boundary for _, t in sorted(terms, key=lambda t: isinstance(t[1], LocalTerm)) if t.boundary]
        self.corrected = bool(boundaries)
        # For the preconditioners, which share what they derive from the entries.
        self.spectra: dict[str, Any] = {}
        with SETUP_EVENT:
            self._sums = _merged(nodes, self.nonlocal_terms)
            self._correction = BoundaryCorrection(boundaries[0], self._sums, self.local_terms) if boundaries else None
            self.correction = self._correction.stiffening if self._correction else 0.0
            self.layer = self._correction.layer if self._correction else 0.0
            self.toeplitz_diagonal = sum(part.mean_row * part.diagonal for part in self._sums)
            self._plain = all(part.rows is None for part in self._sums)
            self.symmetric = self._plain and all(term.symmetric for _, term in self.local_terms)
            self._assemble_sparse_part()
            if self.sparse is not None:
                self._sparse_product = SparseProduct(
                    nodes, self.sparse, self.local_terms, self.layer, self.toeplitz_diagonal
                )
        self._exterior_sums = [ExteriorSum(nodes, part.convolutions) for part in self._sums]
        self._work = np.zeros(0 if nodes.inside is None and self._plain else nodes.local_shape)

    def _assemble_sparse_part(self) -> None:
        nodes, comm = self.nodes, self.nodes.comm
        self.sparse: PETSc.Mat | None = self._correction.matrix if self._correction else None
        for weight, term in [] if self._correction else self.local_terms:
            self.sparse = add_to(self.sparse, weight, term.matrix)
        self.spectral_bound = sum(part.bound for part in self._sums)
        self.semidefinite = self.symmetric and all(w > 0 for part in self._sums for w, _ in part.convolutions)
        diagonal: Array | float = 0.0
        radius: Array | float = 0.0
        if self.sparse is not None:
            diagonal, radius = diagonal_and_radius(nodes, self.sparse)
            self.semidefinite &= comm.allreduce(bool((diagonal >= radius * (1 - 1e-12)).all()), MPI.LAND)
        self.definite = self.semidefinite and bool(self._sums)
        extra = self.layer
        diagonal = diagonal + extra
        if np.ndim(diagonal):
            self.spectral_bound += comm.allreduce(float(np.max(np.abs(diagonal) + radius, initial=0)), MPI.MAX)
        if nodes.inside is not None:
            toeplitz = self._diagonal_of_sums()
            sizes = np.abs(toeplitz) + np.abs(diagonal) + radius
            extra = extra + outside_diagonal(nodes, toeplitz + diagonal, sizes, self.spectral_bound) * ~nodes.inside
        if np.ndim(extra):
            matrix = diagonal_matrix(nodes, extra)
            self.sparse = matrix if self.sparse is None else add_to(self.sparse, 1, matrix)

    def _diagonal_of_sums(self) -> Array | float:
        return sum((part.weighted(part.diagonal) for part in self._sums), 0.0)

    def entries(self, offsets: Box) -> Array:
        """Those of the merged Toeplitz matrix. Row weights enter by their mean, as a preconditioner needs."""
        if self._sums and self._plain:
            return self._sums[0].entries(offsets)
        return sum((part.mean_row * part.entries(offsets) for part in self._sums), np.zeros(box_shape(offsets)))

    @cached_property
    def coefficients(self) -> Coefficients:
        total = Coefficients()
        for weight, term in self.local_terms:
            total.add(weight, term.coefficients)
        return total

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool = False) -> None:
        """y = A x, for distinct Vecs."""
        nodes = self.nodes
        if not self._sums:
            y.zeroEntries()
        elif self._plain:
            self._convolve(self._sums[0], nodes.read(x), nodes.write(y), nodes.inside, nodes.inside)
            y.scale(self._sums[0].factor)
        else:
            y.zeroEntries()
            for part in self._sums:
                rows = nodes.inside if part.rows is None else part.rows
                before, after = (rows, nodes.inside) if transpose else (nodes.inside, rows)
                self._convolve(part, nodes.read(x), self._work, before, after)
                nodes.write(y)[...] += part.factor * self._work
        if self.sparse is not None:
            self._sparse_product.add(x, y, transpose)

    def _convolve(
        self, part: ConvolutionSum, source: Array, target: Array, before: Array | None, after: Array | None
    ) -> None:
        with PRODUCT_EVENT:
            source = source if before is None else np.multiply(source, before, out=self._work)
            part.plan.apply(source, target, part.symbol)
            if after is not None:
                target *= after

    def diagonal(self) -> Array:
        nodes = self.nodes
        result = self._diagonal_of_sums() * nodes.in_domain(nodes.box).astype(float)
        return result if self.sparse is None else result + nodes.read(self.sparse.getDiagonal())

    def near_field(self, width: int) -> PETSc.Mat:
        nodes, dim = self.nodes, len(self.nodes.box)
        widths = [min(width, length - 1) for length in nodes.layout.shape]
        count = math.prod(2 * w + 1 for w in widths)
        require_memory(
            nodes.comm, 40.0 * count * nodes.sizes[1], f"a near field of width {width}", "Use a smaller width."
        )
        entries = [(part, part.entries(tuple(range(w + 1) for w in widths))) for part in self._sums]
        offsets = itertools.product(*(range(-w, w + 1) for w in widths)) if self._sums else [(0,) * dim]
        matrix = assemble(
            nodes,
            {step: sum(part.weighted(values[tuple(map(abs, step))]) for part, values in entries) for step in offsets},
        )
        confine(nodes, matrix)
        return matrix if self.sparse is None else add_to(matrix, 1, self.sparse)

    def exterior_effect(self, exterior: ExteriorData) -> Array | float:
        """Collective. The b in A u = matrix (u - far value) + b, zero outside the domain."""
        if exterior == 0:
            return 0.0
        if self._correction:
            effect = self._correction.exterior_effect(exterior)
        else:
            effect = sum((weight * term.exterior_effect(exterior) for weight, term in self.local_terms), 0.0)
        if isinstance(exterior, Exterior):
            for part, exterior_sum in zip(self._sums, self._exterior_sums, strict=True):
                effect = effect + part.weighted(exterior_sum.effect(exterior))
        return effect if self.nodes.inside is None else effect * self.nodes.inside


def _merged(nodes: Nodes, terms: Sequence[tuple[float, NonlocalTerm]]) -> list[ConvolutionSum]:
    """Row weights count as the same only if they are one array, on which all ranks agree without asking."""
    groups: dict[int, tuple[Array | None, list[tuple[float, Convolution]]]] = {}
    for weight, term in terms:
        for part in term.parts:
            groups.setdefault(id(part.rows), (part.rows, []))[1].append((weight * part.weight, part.convolution))
    return [ConvolutionSum(nodes, rows, convolutions) for rows, convolutions in groups.values()]
