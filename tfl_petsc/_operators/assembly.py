"""A sum of terms, merged into one Toeplitz product and one sparse matrix."""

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
from .._transforms.layout import Box
from .._transforms.toeplitz import ToeplitzPlan
from .exterior_sum import ExteriorSum
from .sparse import add_to, assemble, confine, diagonal_and_radius, diagonal_matrix
from .terms import Coefficients, LocalTerm, NonlocalTerm, toeplitz_plan

Terms = Sequence[tuple[float, NonlocalTerm | LocalTerm]]
# In diagonals: 2 bounds the symbol of the paper's scheme, and the higher orders reach 2.3.
SYMBOL_BOUND = 2.5
PRODUCT_EVENT = PETSc.Log.Event("TFLProduct")
SETUP_EVENT = PETSc.Log.Event("TFLSetUp")


class Assembly:
    """Collective. The matrix of a sum, for fields that are zero outside the domain.

    A node outside the domain is coupled to nothing. Its diagonal bounds the whole spectrum, so it
    adds no low eigenvalue.
    """

    def __init__(self, nodes: Nodes, terms: Terms) -> None:
        self.nodes = nodes
        self.nonlocal_terms = [(w, term) for w, term in terms if w and isinstance(term, NonlocalTerm)]
        self.local_terms = [(w, term) for w, term in terms if w and isinstance(term, LocalTerm)]
        self.symmetric = all(term.symmetric for _, term in self.local_terms)
        self.toeplitz_diagonal = sum(weight * term.diagonal for weight, term in self.nonlocal_terms)
        self.correction = sum(w * term.correction.diagonal for w, term in self.nonlocal_terms if term.correction)
        self.sparse: Any = None
        # For the preconditioners, which share what they derive from the entries.
        self.spectra: dict[str, Any] = {}
        self._exterior_sum = ExteriorSum(nodes, self.nonlocal_terms)
        with SETUP_EVENT:
            self._product = self._merged_product()
            self._assemble_sparse_part()
        if nodes.inside is not None:
            self._confined = np.zeros(nodes.local_shape)

    def _merged_product(self) -> tuple[ToeplitzPlan, Array, float] | None:
        if not self.nonlocal_terms:
            return None
        if len(self.nonlocal_terms) == 1:
            ((weight, term),) = self.nonlocal_terms
            return *term.product, weight
        reach = np.max([term.stencil.reach for _, term in self.nonlocal_terms], axis=0)
        plan = toeplitz_plan(self.nodes, tuple(reach))
        return plan, plan.symbol(self.entries), 1.0

    def _assemble_sparse_part(self) -> None:
        nodes = self.nodes
        self.spectral_bound = sum(abs(weight) * SYMBOL_BOUND * term.diagonal for weight, term in self.nonlocal_terms)
        self.semidefinite = self.symmetric and all(weight > 0 for weight, _ in self.nonlocal_terms)
        for weight, term in self.local_terms:
            self.sparse = add_to(self.sparse, weight, term.matrix)
        if self.sparse is not None:
            diagonal, radius = diagonal_and_radius(nodes, self.sparse)
            self.semidefinite &= nodes.comm.allreduce(bool((diagonal >= radius * (1 - 1e-12)).all()), MPI.LAND)
            self.spectral_bound += nodes.comm.allreduce(float((np.abs(diagonal) + radius).max(initial=0)), MPI.MAX)
        self.definite = self.semidefinite and bool(self.nonlocal_terms)
        self.outside_diagonal = self.spectral_bound or 1.0
        extra = self.correction
        if nodes.inside is not None:
            extra = extra + self.outside_diagonal * ~nodes.inside
        if np.ndim(extra):
            self.spectral_bound += nodes.comm.allreduce(float(np.abs(self.correction).max(initial=0)), MPI.MAX)
            diagonal = diagonal_matrix(nodes, extra)
            self.sparse = diagonal if self.sparse is None else add_to(self.sparse, 1, diagonal)

    def entries(self, offsets: Box) -> Array:
        """Those of the merged Toeplitz matrix."""
        if len(self.nonlocal_terms) == 1 and self.nonlocal_terms[0][0] == 1:
            return self.nonlocal_terms[0][1].entries(offsets)
        return sum((w * term.entries(offsets) for w, term in self.nonlocal_terms), np.zeros([len(a) for a in offsets]))

    @cached_property
    def coefficients(self) -> Coefficients:
        total = Coefficients()
        for weight, term in self.local_terms:
            total.add(weight, term.coefficients)
        return total

    def apply(self, x: Any, y: Any, transpose: bool = False) -> None:
        """y = A x, for distinct Vecs."""
        nodes = self.nodes
        if self._product:
            plan, symbol, weight = self._product
            source, target = nodes.read(x), nodes.write(y)
            with PRODUCT_EVENT:
                if nodes.inside is None:
                    plan.apply(source, target, symbol)
                else:
                    plan.apply(np.multiply(source, nodes.inside, out=self._confined), target, symbol)
                    target *= nodes.inside
            y.scale(weight)
        else:
            y.zeroEntries()
        if self.sparse is not None:
            (self.sparse.multTransposeAdd if transpose else self.sparse.multAdd)(x, y, y)

    def diagonal(self) -> Array:
        nodes = self.nodes
        result = self.toeplitz_diagonal * nodes.in_domain(nodes.box).astype(float)
        return result if self.sparse is None else result + nodes.read(self.sparse.getDiagonal())

    def near_field(self, width: int) -> Any:
        nodes, dim = self.nodes, len(self.nodes.box)
        widths = [min(width, length - 1) for length in nodes.layout.shape]
        count = math.prod(2 * w + 1 for w in widths)
        require_memory(
            nodes.comm, 40.0 * count * nodes.sizes[1], f"a near field of width {width}", "Use a smaller width."
        )
        entries = self.entries(tuple(range(w + 1) for w in widths))
        offsets = itertools.product(*(range(-w, w + 1) for w in widths)) if self.nonlocal_terms else [(0,) * dim]
        matrix = assemble(nodes, {offset: entries[tuple(map(abs, offset))] for offset in offsets})
        confine(nodes, matrix)
        return matrix if self.sparse is None else add_to(matrix, 1, self.sparse)

    def exterior_effect(self, exterior: ExteriorData) -> Array | float:
        """Collective. The b in A u = matrix (u - far value) + b, zero outside the domain."""
        if exterior == 0:
            return 0.0
        effect = sum((weight * term.exterior_effect(exterior) for weight, term in self.local_terms), 0.0)
        if isinstance(exterior, Exterior) and self.nonlocal_terms:
            effect = effect + self._exterior_sum.effect(exterior)
            for weight, term in self.nonlocal_terms:
                if term.correction:
                    effect = effect + weight * term.correction.exterior_effect(exterior)
        return effect if self.nodes.inside is None else effect * self.nodes.inside
