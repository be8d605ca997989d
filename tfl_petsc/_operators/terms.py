"""The summands of an operator. Each acts on a field that is zero outside the domain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from .._arrays import Array
from .._grid.boundary import Boundary
from .._grid.crossings import Fractions
from .._grid.exterior import Exterior, ExteriorData, exterior_values, far_value
from .._grid.nodes import Nodes
from .._stencils.kernel import Kernel, Stencil
from .._support.petsc import PETSc
from .convolution import Convolution
from .sparse import Couplings, shifted


@dataclass
class Coefficients:
    """A local operator as the preconditioners see it: -div(diffusivity grad u) + velocity . grad u + rate u."""

    diffusivity: Array | float = 0.0
    rate: Array | float = 0.0
    velocity: dict[int, Array] = field(default_factory=dict)

    def add(self, weight: float, other: Coefficients) -> None:
        self.diffusivity = self.diffusivity + weight * other.diffusivity
        self.rate = self.rate + weight * other.rate
        for axis, component in other.velocity.items():
            self.velocity[axis] = self.velocity.get(axis, 0) + weight * component


class Term:
    """`boundary` is set if the term asks for the boundary correction."""

    description: str
    boundary: Boundary | None = None

    @property
    def corrected(self) -> bool:
        return self.boundary is not None


@dataclass(frozen=True, eq=False)
class Part:
    """weight * diag(rows) * convolution. `rows` has a value for each of this rank's nodes, or is None for ones."""

    convolution: Convolution
    rows: Array | None = None
    weight: float = 1.0


class NonlocalTerm(Term):
    """A sum of parts, plus a sparse matrix. Parts with the same array of row weights cost one product.

    Checkpoints know the term by `settings` and by the `kernel` and `stencil` of its first part.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        description: str,
        settings: dict[str, float],
        sparse: LocalTerm | None = None,
        corrected: bool = False,
    ) -> None:
        self.parts, self.sparse, self.description, self.settings = parts, sparse, description, settings
        if corrected:
            self.boundary = Boundary(parts[0].convolution.nodes)
            # Found at once: the user's level set may give other values by the time a sum is assembled.
            _ = self.boundary.surfaces

    @property
    def kernel(self) -> Kernel:
        return self.parts[0].convolution.kernel

    @property
    def stencil(self) -> Stencil:
        return self.parts[0].convolution.stencil


class LocalTerm(Term):
    """A sparse matrix, for which the boundary is a staircase of nodes. It has a `matrix`, or is a DifferenceTerm."""

    matrix: PETSc.Mat

    def __init__(self, nodes: Nodes, coefficients: Coefficients, symmetric: bool, description: str) -> None:
        self.nodes, self.coefficients = nodes, coefficients
        self.symmetric, self.description = symmetric, description

    def exterior_effect(self, exterior: ExteriorData) -> Array | float:
        """Collective. The term applied to the exterior data, continued into the domain by its far value."""
        raise NotImplementedError


class DifferenceTerm(LocalTerm):
    """The sum of coupling * (u[neighbour] - u) over the nearest neighbours, plus rate * u.

    Checkpoints know the term by `given`, its coefficients at the nodes, and by the user's `arguments`.
    """

    # Central differences are cut only as far as a diffusion makes the solution linear at the boundary.
    central = False

    def __init__(
        self,
        nodes: Nodes,
        couplings: Couplings,
        coefficients: Coefficients,
        symmetric: bool,
        description: str,
        given: dict[str, Array | float],
        arguments: dict[str, Any],
    ) -> None:
        self.given, self.arguments = given, arguments
        super().__init__(nodes, coefficients, symmetric, description)
        self.couplings = couplings

    def cut_couplings(self, fractions: Fractions) -> Couplings:
        """The couplings when the true boundary takes the place of each neighbour that is no unknown."""
        raise NotImplementedError

    def exterior_effect(self, exterior: ExteriorData) -> Array | float:
        nodes, far = self.nodes, far_value(exterior)
        effect = self.coefficients.rate * far
        if isinstance(exterior, Exterior):
            for offset, coupling in self.couplings.items():
                neighbours = shifted(nodes.box, offset)
                crossing = nodes.in_domain(nodes.box) & ~nodes.in_domain(neighbours)
                values = exterior_values(nodes, exterior, neighbours, crossing)
                effect = effect + coupling * crossing * (values - far)
        return effect
