"""The nodes that stand for an operator in a UFL expression, and their derivatives."""

from __future__ import annotations

import inspect
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import stop_annotating
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.analysis import has_type
from ufl.algorithms.apply_derivatives import GateauxDerivativeRuleset, GradRuleset, VariableRuleset

from .._arrays import Array
from ._action import Action
from ._assembler import NO_ENTRIES, take_over
from ._expressions import is_zero, leaves_of, scalar
from ._nodal import Combination, Component, Interpolant, at_nodes


class Term(fd.AbstractExternalOperator):
    """A scalar. UFL rebuilds instances, so all state is in the operands and in `operator_data`, an Action.

    An operand may hold a trial or test function. The term is then a matrix inside an integrand, with
    no value of its own, and the form around it applies it.
    """

    _last: tuple[Array, Array, Array] | None = None

    @classmethod
    def of(cls, action: Action, *operands: Any, **slots: Any) -> Any:
        """The simplest expression for this term."""
        operand, *data = operands
        if is_zero(simplified := scalar(operand)):
            return simplified
        # A variable is a mark that others look for, as Irksome does for `lag`.
        operand = operand if has_type(operand, ufl.classes.Variable) else simplified
        return cls(operand, *data, function_space=action.space, operator_data=action, **slots)

    def _ufl_expr_reconstruct_(self, *operands: Any, derivatives: Any = None, argument_slots: Any = None) -> Any:
        slots = {
            "derivatives": derivatives or self.derivatives,
            "argument_slots": argument_slots or self._argument_slots,
        }
        return self.of(self.operator_data, *operands, **slots)

    @cached_property
    def operand(self) -> Any:
        """What the operator is applied to."""
        return scalar(self.ufl_operands[0])

    @cached_property
    def argument(self) -> Any:
        """The test or trial function that the term is linear in, or None."""
        return next(iter(extract_arguments(self.ufl_operands[0])), None)

    def holds_test_function(self) -> bool:
        return self.argument is not None and self.argument.number() == 0

    def factor(self, ones: fd.Function) -> Any:
        """What multiplies the argument in the operand."""
        return ufl.replace(self.operand, dict.fromkeys(leaves_of(self.operand, ufl.Argument), ones))

    @cached_property
    def nodal(self) -> Combination | Interpolant:
        space = self.function_space()
        for leaf in leaves_of(self.operand, ufl.Argument | fd.Function):
            if not (part := Component.of(leaf)).is_real and part.mesh is not space.mesh():
                raise ValueError("a form with a UFLOperator cannot be moved to another mesh, as multigrid does")
        return at_nodes(self.operand, space)

    def result(self) -> Array:
        """Collective. The value, before `Action.as_function`."""
        return self._applied(self.nodal.values(), 0.0)

    def _applied(self, values: Array, load: Array | float) -> Array:
        """The same array as last time if nothing has changed, as for a Jacobian's weights in a Krylov method."""
        same = self._last is not None and all(map(np.array_equal, (values, load), self._last))
        if not self.function_space().comm.allreduce(same, MPI.LAND) or self._last is None:
            self._last = np.array(values), np.array(load), self.operator_data.apply(values) + load
        return self._last[2]

    def add_transposed(self, weights: Array, result: fd.Cofunction) -> None:
        """Collective. Add v -> weights · (the term's `result` for the test function v)."""
        self.nodal.add_transposed(self.operator_data.transpose(weights), result)

    def require_match(self, others: list[Term]) -> None:
        """Collective. Raises ValueError if the term does not go with the others of its form."""

    def changed(self, differentiate: Any) -> Any:
        """The derivative, given that of any expression."""
        return Variation.of(self.operator_data, differentiate(self.ufl_operands[0]))

    def as_function(self) -> fd.Function:
        """Collective."""
        if self.argument is not None:
            raise ValueError(NO_ENTRIES)
        with stop_annotating():
            function = fd.Function(self.function_space())
            function.dat.data[:] = self.operator_data.as_function(self.result())
        return function

    def assemble(self, assembly_opts: Any = None) -> Any:
        """Firedrake calls this just before it comes to the form around the term."""
        if assembly_opts is not None and take_over(inspect.currentframe(), self):
            return self
        if len(self.arguments()) != 1 or sum(self.derivatives) > 1:
            raise ValueError(NO_ENTRIES)
        with stop_annotating():
            return self._derivative_action() if any(self.derivatives) else self.as_function()

    def _derivative_action(self) -> Any:
        """The action of derivative(L(u), u), or of its adjoint, outside a form."""
        (weights, direction), varied = self.argument_slots(), self.ufl_operands[self.derivatives.index(1)]
        change = self.changed(lambda operand: direction if operand is varied else ufl.zero())
        if not isinstance(weights, fd.Cofunction):
            return fd.Function(self.function_space()) if is_zero(change) else change.as_function()
        result = fd.Cofunction(self.arguments()[0].function_space().dual())
        if not is_zero(change):
            change.add_transposed(self.operator_data.as_function(weights.dat.data_ro.copy()), result)
        return result


class Variation(Term):
    """The change in op u when u changes by the operand."""

    def __init__(self, *operands: Any, **options: Any) -> None:
        super().__init__(*operands, **options)
        if self.argument is not None:
            # lhs and rhs look inside only the operators that they know, by type code, to be linear. A compiler
            # that is handed this one by mistake refuses it in any cell integral.
            self._ufl_typecode_ = ufl.classes.FacetAvg._ufl_typecode_


class UFLTerm(Variation):
    """op u, checked against its exterior data. Any further operands are those data."""

    @classmethod
    def of(cls, action: Action, *operands: Any, **slots: Any) -> Any:
        """With a trial function in it, it is a linear term and a load, which lhs and rhs can part."""
        operand, *data = operands
        simplified = scalar(operand)
        unknowns = leaves_of(simplified, ufl.Argument)
        if data and (unknowns or is_zero(simplified)):
            return cls.of(action, operand) + Load.of(action, *data)
        if unknowns and action.data and not is_zero(ufl.replace(simplified, dict.fromkeys(unknowns, 0))):
            # Neither of the parts that lhs and rhs make of such an operand has the data's boundary values.
            return Variation.of(action, operand)
        return super().of(action, operand, *data, **slots)

    def result(self) -> Array:
        action, values, data = self.operator_data, self.nodal.values(), self.ufl_operands[1:]
        if data:
            effect = action.data.effect(*data)
            action.check(values, effect)
            return self._applied(values, effect[0])
        action.check(values, None if action.data else (np.zeros_like(values),) * 2)
        return self._applied(values, 0.0)

    def require_match(self, others: list[Term]) -> None:
        """Collective. The check that `result` cannot make once the data are in a term of their own."""
        action = self.operator_data
        loads = [term for term in others if type(term) is Load and term.operator_data is action]
        if len(self.ufl_operands) == 1 and len(loads) == 1:
            action.check(self.nodal.values(), action.data.effect(*loads[0].ufl_operands))

    def changed(self, differentiate: Any) -> Any:
        action, data = self.operator_data, self.ufl_operands[1:]
        change = super().changed(differentiate)
        return change + LoadVariation.of(action, *action.data.changed(differentiate, *data)) if data else change


class Load(Term):
    """op u where u is zero in the domain. The operands are the exterior data."""

    @cached_property
    def operand(self) -> Any:
        return ufl.zero()

    def result(self) -> Array:
        return self.operator_data.data.effect(*self.ufl_operands)[0]

    def add_transposed(self, weights: Array, result: fd.Cofunction) -> None:
        """The test function is then one number: a parameter of the data."""
        expression, *others = self.ufl_operands
        load = self.operator_data.data.effect(ufl.replace(expression, {self.argument: 1}), *others)[0]
        result.dat.data[...] += result.comm.allreduce(float(weights @ load))

    def changed(self, differentiate: Any) -> Any:
        return LoadVariation.of(self.operator_data, *self.operator_data.data.changed(differentiate, *self.ufl_operands))


class LoadVariation(Load):
    """The change in op u when the exterior data change by the first operand."""


class TermGradient(ufl.classes.Grad):
    """UFL would take the derivative of a plain gradient of a term to be zero."""

    __slots__ = ()

    def _ufl_compute_hash_(self) -> int:
        return hash((TermGradient, self.ufl_operands))


@GradRuleset.process.register(Term)
def _gradient(ruleset: Any, term: Term) -> Any:
    return TermGradient(term)


@GateauxDerivativeRuleset.process.register(Term)
def _differentiate(ruleset: Any, term: Term) -> Any:
    """Keeps a Jacobian one Form. UFL's own rule makes a sum of products, which cannot be matrix-free."""
    by_itself = ruleset._process_coefficient(term)
    return term.changed(ruleset) if is_zero(by_itself) else by_itself


@VariableRuleset.process.register(Term)
def _differentiate_pointwise(ruleset: Any, term: Term) -> Any:
    if not all(is_zero(ruleset(operand)) for operand in term.ufl_operands):
        raise ValueError("the operator is not pointwise, so diff cannot pass through it: use derivative")
    return ruleset.independent_operator(term)


@GateauxDerivativeRuleset.process.register(TermGradient)
def _differentiate_gradient(ruleset: Any, gradient: TermGradient) -> Any:
    change = ruleset(gradient.ufl_operands[0])
    return ufl.zero(*gradient.ufl_shape) if is_zero(change) else expand_derivatives(ufl.grad(change))
