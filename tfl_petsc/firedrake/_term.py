"""An operator as a UFL external operator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import stop_annotating
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import has_type
from ufl.algorithms.apply_derivatives import GateauxDerivativeRuleset
from ufl.core.base_form_operator import BaseFormOperator
from ufl.domain import extract_domains

from .._arrays import Array
from .._grid.exterior import Exterior, ExteriorLike, as_exterior
from .._operators.operator import Operator
from .._support.checks import instance
from .._support.collective import failing_together, require_agreement
from ._action import NodalAction
from ._bridge import require_compatible
from ._mesh import grid_mesh


class UFLOperator:
    """An operator for UFL forms: with `L = UFLOperator(op)`, write `inner(L(u), v) * dx`. Collective.

    L(u) is the function of the grid's own space that equals `op @ u` at the unknowns, and is
    extrapolated linearly to the fixed nodes next to them. Solve with `solver_parameters()`.

    Args:
        op: a `TemperedLaplacian`, or any other `Operator`.
        exterior: u outside the domain. By default the constant that u has on "on_boundary". Data
            that varies must be given here and to `dirichlet_bc`. A mismatch raises ValueError.
    """

    def __init__(self, op: Operator, exterior: ExteriorLike | None = None) -> None:
        grid = instance("op", op, Operator).grid
        with failing_together(grid.comm):
            data = None if exterior is None else as_exterior(exterior)
        require_agreement(grid.comm, exterior="a function" if isinstance(data, Exterior) else data)
        self._action = NodalAction(op, grid_mesh(grid), data)

    def __repr__(self) -> str:
        return f"UFLOperator({self._action.operator!r})"

    def __call__(self, u: Any) -> Any:
        """The UFL term, for a Function or trial function of the grid's own space, or a pointwise expression."""
        grid, mesh = self._action.operator.grid, self._action.mesh
        with failing_together(grid.comm):
            if not isinstance(u, ufl.core.expr.Expr):
                raise TypeError(f"u must be a Firedrake Function, got {type(u).__name__}: see to_function")
            if has_type(u, ufl.classes.Derivative) or has_type(u, BaseFormOperator):
                raise TypeError("u must not hold a derivative or another operator: interpolate it first")
            arguments = extract_arguments(u)
            if arguments and self._action.exterior not in (None, 0):
                raise TypeError("with exterior data the operator is not linear: write F == 0, with a Function for u")
            if isinstance(u, fd.Function):
                require_compatible("u", u.function_space(), grid)
            if u.ufl_shape != ():
                raise ValueError(f"u must be scalar, but has shape {u.ufl_shape}")
            parts = [*arguments, *extract_coefficients(u)]
            spaces = [part.function_space() for part in parts if part.ufl_element().family() != "Real"]
            if tuple(extract_domains(u)) != (mesh.mesh,) or not all(map(mesh.carries, spaces)):
                raise ValueError("u must be in the grid's own space, function_space(op.grid)")
        return UFLTerm(u, function_space=mesh.space, operator_data=self._action)


class UFLTerm(fd.AbstractExternalOperator):
    """op u. UFL rebuilds instances, so all state is in `operator_data`, a NodalAction.

    The operand may hold a trial or test function. The term is then a matrix inside an integrand,
    and `_forms` deals with it.
    """

    @property
    def operand(self) -> Any:
        return self.ufl_operands[0]

    def holds_test_function(self) -> bool:
        return any(argument.number() == 0 for argument in extract_arguments(self.operand))

    def factor(self, ones: fd.Function) -> Any:
        """What multiplies the argument in the operand."""
        return ufl.replace(self.operand, dict.fromkeys(extract_arguments(self.operand), ones))

    def _map(self) -> Callable[[Array, Array], None]:
        return self.operator_data.value

    def _through(self, method: Callable[[Array, Array], None], given: Any, dual: bool = False) -> Any:
        mesh = self.operator_data.mesh
        with stop_annotating():
            if isinstance(given, fd.Function) and not mesh.carries(given.function_space()):
                raise ValueError("the operator works only on the grid's own space, and so not with restrict=True")
            if not isinstance(given, fd.Function | fd.Cofunction):
                given = fd.Function(mesh.space).interpolate(given)
            result = fd.Function(mesh.space.dual() if dual else mesh.space)
        method(given.dat.data_ro, result.dat.data)
        return result

    def transposed(self, weights: fd.Cofunction, direction: Any) -> Any:
        """The Cofunction v -> weights(op direction(v)), where `direction` is linear in a test function."""
        result = self._through(self.operator_data.transpose, weights, dual=True)
        if isinstance(direction, ufl.Argument):
            return result
        with stop_annotating():
            return fd.assemble(fd.interpolate(direction, result))

    @fd.assemble_method(0, (0,))
    def _value(self, **_: Any) -> Any:
        return self._through(self._map(), self.operand)

    # These two serve derivative(L(u), u) outside a form.
    @fd.assemble_method(1, (0, None))
    def _jacobian_action(self, **_: Any) -> Any:
        return self._through(self.operator_data.derivative, self.argument_slots()[1])

    @fd.assemble_method(1, (None, 0))
    def _adjoint_action(self, **_: Any) -> Any:
        return self.transposed(*self.argument_slots())


class Variation(UFLTerm):
    """The change in op u when u changes by the operand."""

    def _map(self) -> Callable[[Array, Array], None]:
        return self.operator_data.derivative


@GateauxDerivativeRuleset.process.register(UFLTerm)
def _differentiate(ruleset: Any, term: UFLTerm) -> Any:
    """Keeps a Jacobian one Form. UFL's own rule makes a sum of products, whose adjoint Firedrake cannot apply."""
    change = ruleset(term.operand)
    if isinstance(change, ufl.classes.Zero):
        return change
    return Variation(change, function_space=term.function_space(), operator_data=term.operator_data)
