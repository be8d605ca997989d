"""The summands of an operator. Each acts on a field that is zero outside the domain."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from .._arrays import Array
from .._grid.exterior import Exterior, ExteriorData, exterior_values, far_value
from .._grid.nodes import Nodes
from .._stencils.kernel import Kernel, Stencil
from .._transforms.layout import Box
from .._transforms.toeplitz import ToeplitzPlan, embedding_periods
from .boundary import BoundaryCorrection
from .sparse import Couplings, assemble, confine, shifted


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


def toeplitz_plan(nodes: Nodes, reach: tuple[float, ...]) -> ToeplitzPlan:
    periods = embedding_periods(nodes.layout.shape, reach)
    return nodes.shared_plan(("toeplitz", periods), lambda: ToeplitzPlan(nodes.layout, periods))


class NonlocalTerm:
    """A Toeplitz matrix, and perhaps a correction of its diagonal near the boundary."""

    def __init__(
        self,
        nodes: Nodes,
        kernel: Kernel,
        stencil: Stencil,
        corrected: bool,
        description: str,
        settings: dict[str, float],
    ) -> None:
        self.settings = settings
        self.nodes, self.kernel, self.stencil, self.description = nodes, kernel, stencil, description
        self.correction = BoundaryCorrection(nodes, kernel, stencil) if corrected else None

    @cached_property
    def own_entries(self) -> Array:
        return self.stencil.entries(self.nodes.box)

    def entries(self, offsets: Box) -> Array:
        return self.own_entries if offsets == self.nodes.box else self.stencil.entries(offsets)

    @cached_property
    def diagonal(self) -> float:
        return float(self.stencil.entries([range(1)] * self.kernel.dim).item())

    @cached_property
    def product(self) -> tuple[ToeplitzPlan, Array]:
        """Collective. The plan and the symbol, shared by every matrix that has only this term."""
        plan = toeplitz_plan(self.nodes, self.stencil.reach)
        return plan, plan.symbol(self.entries)


class LocalTerm:
    """An assembled matrix."""

    def __init__(
        self, nodes: Nodes, matrix: Any, coefficients: Coefficients, symmetric: bool, description: str
    ) -> None:
        self.nodes, self.matrix, self.coefficients = nodes, matrix, coefficients
        self.symmetric, self.description = symmetric, description

    def exterior_effect(self, exterior: ExteriorData) -> Array | float:
        """Collective. The term applied to the exterior data, continued into the domain by its far value."""
        raise NotImplementedError


class DifferenceTerm(LocalTerm):
    """The sum of coupling * (u[neighbour] - u) over the nearest neighbours, plus rate * u.

    Checkpoints know the term by `given`, its coefficients at the nodes, and by the user's `arguments`.
    """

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
        centre = coefficients.rate - sum(couplings.values())
        matrix = assemble(nodes, {**couplings, (0,) * len(nodes.box): centre})
        confine(nodes, matrix)
        super().__init__(nodes, matrix, coefficients, symmetric, description)
        self.couplings = couplings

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
