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
from .sparse import add_to, assemble, confine, diagonal_and_radius, diagonal_matrix, difference_matrix
from .terms import Coefficients, DifferenceTerm, LocalTerm, NonlocalTerm

Terms = Sequence[tuple[float, NonlocalTerm | LocalTerm]]
PRODUCT_EVENT = PETSc.Log.Event("TFLProduct")
SETUP_EVENT = PETSc.Log.Event("TFLSetUp")


class Assembly:
    """Collective. The matrix of a sum, for fields that are zero outside the domain.

    A node outside the domain is coupled to nothing, and has a diagonal from the middle of the spectrum.

    Attributes:
        nonlocal_terms, local_terms: with their weights, and without the boundary correction.
        coupling: the local terms that join nodes, as a matrix; or None.
        pointwise: the diagonal that is in no convolution and not in `coupling`. It needs no matrix.
        sparse_sizes: the sum of magnitudes in each row of those two.
        corrected: whether any term asks for the boundary correction, which then serves them all.
        correction: what that adds to the diagonal.
        layer: the nonlocal terms' part of that. It is in `pointwise`, and slightly negative at some nodes.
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
        self._exterior_sums = [ExteriorSum(nodes, part.convolutions) for part in self._sums]

    def _assemble_sparse_part(self) -> None:
        nodes, comm = self.nodes, self.nodes.comm
        differences = [(w, term) for w, term in self.local_terms if isinstance(term, DifferenceTerm)]
        couplings = self._correction.couplings if self._correction else [(w, t.couplings) for w, t in differences]
        self.coupling = difference_matrix(nodes, couplings)
        for weight, term in self.local_terms:
            if not isinstance(term, DifferenceTerm):
                self.coupling = add_to(self.coupling, weight, term.matrix)
        self.pointwise: Array | float = sum(w * term.coefficients.rate for w, term in differences)
        diagonal, radius = (0.0, 0.0) if self.coupling is None else diagonal_and_radius(nodes, self.coupling)
        diagonal = diagonal + self.pointwise
        self.semidefinite = self.symmetric and all(w > 0 for part in self._sums for w, _ in part.convolutions)
        if self.local_terms:
            self.semidefinite &= comm.allreduce(bool(np.all(diagonal >= radius * (1 - 1e-12))), MPI.LAND)
        self.definite = self.semidefinite and bool(self._sums)
        if self._correction:
            diagonal, self.pointwise = diagonal + self.layer, self.pointwise + self.layer
        self.sparse_sizes: Array | float = np.abs(diagonal) + radius
        largest = np.max(self.sparse_sizes, initial=0)
        self.spectral_bound = sum(part.bound for part in self._sums) + comm.allreduce(float(largest), MPI.MAX)
        if self.coupling is not None:
            sizes = 2 * abs(self.toeplitz_diagonal) + self.sparse_sizes
            symmetric = all(term.symmetric for _, term in self.local_terms)
            self._sparse_product = SparseProduct(nodes, self.coupling, symmetric, sizes, radius)
        if nodes.inside is not None:
            toeplitz = self._diagonal_of_sums()
            sizes = np.abs(toeplitz) + self.sparse_sizes
            outside = outside_diagonal(nodes, toeplitz + diagonal, sizes, self.spectral_bound)
            self.pointwise = np.where(nodes.inside, self.pointwise, outside)

    @cached_property
    def sparse(self) -> PETSc.Mat | None:
        """Collective. All that is no convolution, for those who need it as one matrix."""
        if not np.ndim(self.pointwise) and not self.pointwise:
            return self.coupling
        matrix = diagonal_matrix(self.nodes, self.pointwise)
        return matrix if self.coupling is None else add_to(matrix, 1, self.coupling)

    def _diagonal_of_sums(self) -> Array | float:
        return sum((part.weighted(part.diagonal) for part in self._sums), 0.0)

    def entries(self, offsets: Box) -> Array:
        """Those of the merged Toeplitz matrix. Row weights enter by their mean, as a preconditioner needs."""
        if self._sums and self._plain:
            return self._sums[0].entries(offsets)
        return sum((part.mean_row * part.entries(offsets) for part in self._sums), np.zeros(box_shape(offsets)))

    @property
    def paths(self) -> list[str]:
        """What transforms in a product."""
        return [part.plan.path for part in self._sums]

    def forget_entries(self) -> None:
        """Those on the nodes' own box are kept from the product's set-up for the preconditioner's."""
        for part in self._sums:
            for _, convolution in part.convolutions:
                convolution.own_entries = None

    @cached_property
    def coefficients(self) -> Coefficients:
        total = Coefficients()
        for weight, term in self.local_terms:
            total.add(weight, term.coefficients)
        return total

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool = False) -> None:
        """y = A x, for distinct Vecs."""
        self._multiply_without_coupling(self.nodes.read(x), self.nodes.write(y), transpose, 0.0)
        if self.coupling is not None:
            self._sparse_product.add(x, y, transpose)

    def multiply(self, source: Array, target: Array, transpose: bool = False, shift: float = 0.0) -> None:
        """target = (A + shift) source, for distinct arrays of the nodes' shape."""
        self._multiply_without_coupling(source, target, transpose, shift)
        if self.coupling is not None:
            x, y = self._work_vecs
            self.nodes.write(x)[...] = source
            y.zeroEntries()
            self._sparse_product.add(x, y, transpose)
            target += self.nodes.read(y)

    @cached_property
    def _work_vecs(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self.nodes.work_vec(), self.nodes.work_vec()

    def _multiply_without_coupling(self, source: Array, target: Array, transpose: bool, shift: float) -> None:
        diagonal, inside = self.pointwise + shift if shift else self.pointwise, self.nodes.inside
        if not self._sums:
            np.multiply(source, diagonal, out=target)
        for index, part in enumerate(self._sums):
            rows = inside if part.rows is None else part.rows
            before, after = (rows, inside) if transpose else (inside, rows)
            with PRODUCT_EVENT:
                part.plan.apply(source, target, part.symbol, part.factor, before, after, index > 0, diagonal)
            diagonal = 0.0

    def diagonal(self) -> Array:
        nodes = self.nodes
        result = self._diagonal_of_sums() * nodes.in_domain(nodes.box).astype(float)
        result += self.pointwise
        return result if self.coupling is None else result + nodes.read(self.coupling.getDiagonal())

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
