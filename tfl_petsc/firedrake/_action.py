"""An operator as a map between arrays of nodal values, which is all that forms know of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from firedrake.functionspaceimpl import WithGeometry

from .._arrays import Array
from .._grid.exterior import ExteriorData
from .._operators.operator import Operator
from .._support.petsc import PETSc


class Action(ABC):
    """op u = as_function(apply(u) + effect(data)[0]), on a scalar space. Every method is collective.

    Attributes:
        exterior: that of `apply`. It is 0.0 if data are given, and None if it is u's constant on the boundary.
        data: what evaluates the exterior data of the terms; None unless there are some other than zero.
        is_weak: whether `apply` and `effect` give integrals against the basis, and not values at the nodes.
    """

    is_weak = False

    def __init__(self, operator: Operator, space: WithGeometry, has_data: bool) -> None:
        self.operator, self.space, self.exterior = operator, space, 0.0 if has_data else None
        self.data: Any = None

    def __repr__(self) -> str:
        return f"{self.operator!r} at {id(self):#x}"

    @abstractmethod
    def apply(self, u: Array) -> Array:
        """The linear part."""

    @abstractmethod
    def transpose(self, weights: Array) -> Array:
        """The transpose of `apply`."""

    @abstractmethod
    def effect(self, exterior: ExteriorData) -> tuple[Array, ...]:
        """What the data add to `apply`, and then whatever `check` needs of them."""

    def as_function(self, result: Array) -> Array:
        """The nodal values of the function that a result stands for. This map is its own transpose."""
        return result

    @abstractmethod
    def check(self, u: Array, effect: tuple[Array, ...] | None) -> None:
        """Raises ValueError if u does not go with the exterior data, or with the mesh as it is now."""

    @abstractmethod
    def diagonal(self, weights: PETSc.Mat) -> Array:
        """The diagonal of u -> weights as_function(apply(u)), or an estimate."""
