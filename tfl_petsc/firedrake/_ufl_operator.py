"""An operator as a term of UFL forms."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import stop_annotating
from ufl.algorithms.analysis import extract_type, has_type
from ufl.core.base_form_operator import BaseFormOperator
from ufl.domain import extract_domains

from .._grid.exterior import Exterior, ExteriorLike, as_exterior
from .._operators.operator import Operator
from .._support.checks import instance
from .._support.collective import failing_together, require_agreement
from ._action import Action
from ._bridge import require_compatible
from ._expressions import is_zero, leaves_of, scalar
from ._exterior import ExpressionData, FunctionData, require_known_everywhere
from ._mesh import attached_to
from ._mesh_names import belongs_to_a_grid
from ._nodal import Component
from ._own_action import NodalAction
from ._term import UFLTerm
from ._weak_action import WeakAction


class UFLOperator:
    """An operator for UFL forms: with `L = UFLOperator(op)`, write `inner(L(u), v) * dx`. Collective.

    On a mesh of your own, make `op` on `covering_grid(V)`. L(u) is then the L² projection of op u onto the
    space of u. On the grid's own space it equals `op @ u` at the unknowns, and is extrapolated linearly to
    the fixed nodes next to them. Solve with `solver_parameters()`.

    Args:
        op: a `TemperedLaplacian`, or any other `Operator`.
        exterior: u outside the domain. By default the constant that u has on "on_boundary". Otherwise a
            number, a function of the coordinates, an `Exterior`, or a UFL expression of SpatialCoordinate,
            Constants and Real Functions. It may change between solves.
    """

    def __init__(self, op: Operator, exterior: ExteriorLike | ufl.classes.Expr | None = None) -> None:
        grid = instance("op", op, Operator).grid
        self._operator = op
        self._actions: dict[tuple[WithGeometry, tuple[int, ...]], Action] = {}
        with failing_together(grid.comm):
            data = exterior if exterior is None or isinstance(exterior, ufl.classes.Expr) else as_exterior(exterior)
            self._options = data if isinstance(data, Exterior) else None
            self._data: Any = data.function if isinstance(data, Exterior) else data
            if isinstance(self._data, ufl.classes.Expr):
                _require_pointwise("exterior", self._data, derivatives=True)
                require_known_everywhere(self._data)
        require_agreement(grid.comm, exterior="a function" if callable(self._data) else self._data)

    def __repr__(self) -> str:
        return f"UFLOperator({self._operator!r})"

    def __call__(self, u: Any) -> Any:
        """The UFL term, of the shape of u: a Function, a trial or test function, or a pointwise expression of them."""
        with failing_together(self._operator.grid.comm):
            if not isinstance(u, ufl.classes.Expr):
                raise TypeError(f"u must be a Firedrake Function, got {type(u).__name__}: see to_function")
            _require_pointwise("u", u)
            if getattr(self._data, "ufl_shape", ()) not in ((), u.ufl_shape):
                raise ValueError(f"the exterior data have shape {self._data.ufl_shape}, but u has shape {u.ufl_shape}")
        return self._entries(u, ())

    def _entries(self, u: Any, index: tuple[int, ...]) -> Any:
        if len(index) < len(u.ufl_shape):
            return ufl.as_tensor([self._entries(u, (*index, i)) for i in range(u.ufl_shape[len(index)])])
        operand = scalar(u[index])
        action = self._action(self._space_of(operand, u), index if getattr(self._data, "ufl_shape", ()) else ())
        if action.data and any(leaf.number() == 0 for leaf in extract_type(operand, ufl.Argument)):
            raise TypeError("with exterior data the operator is not linear, so it cannot be applied to a test function")
        return UFLTerm.of(action, u[index], *(action.data.operands if action.data else ()))

    def _space_of(self, operand: Any, whole: Any) -> WithGeometry:
        """The largest of the spaces that the operand's functions are in."""
        grid = self._operator.grid
        parts = [Component.of(leaf) for leaf in leaves_of(operand, ufl.classes.FormArgument)]
        parts = [part for part in parts if not part.is_real]
        meshes = {mesh for domain in extract_domains(whole) for mesh in domain.meshes}
        if len(meshes) != 1:
            raise ValueError(f"u must be on one mesh, but is on {len(meshes)}: interpolate it into a Function first")
        (mesh,) = meshes
        space = max((part.space for part in parts), key=lambda space: space.dim(), default=None)
        is_a_grids = belongs_to_a_grid(mesh.topology.name)
        if is_a_grids:
            space = space or fd.FunctionSpace(mesh, "CG", 1)
        elif space is None:
            raise ValueError("u must hold a Function, whose space the result is in: interpolate it first")
        with failing_together(grid.comm):
            require_compatible("u", space, grid)
            own = attached_to(grid).mesh
            if is_a_grids and not (own and own.mesh is mesh and all(part.is_in(own.space) for part in parts)):
                raise ValueError("on the mesh of a grid, u must be in the grid's own space, function_space(op.grid)")
            geometry = {type(item) for item in extract_type(operand, ufl.classes.GeometricQuantity)}
            if not is_a_grids and (geometry - {ufl.SpatialCoordinate} or any(p.element not in ufl.H1 for p in parts)):
                raise ValueError("u must be continuous, since its values at the nodes are used: project it into CG")
        return space

    def _action(self, space: WithGeometry, index: tuple[int, ...]) -> Action:
        if (space, index) not in self._actions:
            op, data, own = self._operator, self._data, attached_to(self._operator.grid).mesh
            with stop_annotating():
                action: Action
                if own is not None and own.mesh is space.mesh():
                    action = NodalAction(op, own, data is not None)
                else:
                    action = WeakAction(op, space, data is not None)
                if isinstance(data, ufl.classes.Expr | float):
                    expression = scalar(ufl.as_ufl(data)[index])
                    action.data = None if is_zero(expression) else ExpressionData(action, expression, self._options)
                elif self._options is not None:
                    action.data = FunctionData(action, self._options)
            self._actions[space, index] = action
        return self._actions[space, index]


def _require_pointwise(name: str, expression: Any, derivatives: bool = False) -> None:
    if has_type(expression, BaseFormOperator) or (not derivatives and has_type(expression, ufl.classes.Derivative)):
        raise TypeError(f"{name} must not hold a derivative or another operator: interpolate it first")
    if any(has_type(expression, kind) for kind in (ufl.classes.Restricted, ufl.classes.CellAvg, ufl.classes.FacetAvg)):
        raise TypeError(f"{name} must have a value at each point, with no average and no side of a facet")
    if expression.ufl_free_indices:
        raise ValueError(
            f"{name} must have no free index: apply the operator to the whole vector, and index the result"
        )
