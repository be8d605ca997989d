"""A form that holds the operator, as local forms and the products that go between them."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from pyadjoint import stop_annotating
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_base_form_operators, has_type

from .._arrays import Array
from ._action import Action
from ._expressions import is_zero, linear_parts, scalar
from ._nodal import Combination, Interpolant

CACHE_KEY = "tfl_petsc"


def is_term(node: Any) -> bool:
    return isinstance(node, fd.AbstractExternalOperator) and isinstance(node.operator_data, Action)


def terms_in(form: Any) -> list[Any]:
    return list(filter(is_term, form.base_form_operators())) if isinstance(form, ufl.Form) else []


class SplitForm:
    """A form in which a Function stands in for each term.

    Attributes:
        values: each term without arguments, and the Function that stands for it in the forms below.
        local: the form without the terms that hold an argument.
        weighted: each term that holds an argument, and the form that weights it, with a plain
            argument of the same number in its place.
    """

    def __init__(self, form: Any) -> None:
        if has_type(form, ufl.classes.CoordinateDerivative):
            raise NotImplementedError("a form with a UFLOperator has no shape derivative: its grid does not move")
        self.arguments, self.expanded = form.arguments(), expand_derivatives(form)
        for integral in self.expanded.integrals() if terms_in(self.expanded) else ():
            _require_integrable(integral)
        with stop_annotating():
            self._stand_ins = {term: fd.Function(term.function_space()) for term in terms_in(self.expanded)}
        self.values = {term: function for term, function in self._stand_ins.items() if term.argument is None}
        self._held = {term: function for term, function in self._stand_ins.items() if term.argument is not None}
        self._form = ufl.replace(self.expanded, self._stand_ins)
        self._shown: dict[Any, Array] = {}

    @classmethod
    def of(cls, form: Any) -> SplitForm:
        """Kept on the form, so that each product of a Krylov method does no symbolic work."""
        if CACHE_KEY not in form._cache:
            form._cache[CACHE_KEY] = cls(form)
        return form._cache[CACHE_KEY]

    def _without_held(self, form: Any) -> Any:
        return ufl.replace(form, dict.fromkeys(self._held.values(), ufl.zero()))

    def _weights(self, form: Any, term: Any, substitute: Any = None) -> Any:
        """The part of the form that holds the term, with the substitute or a plain argument in its place."""
        argument = term.argument
        substitute = fd.Argument(term.function_space(), argument.number()) if substitute is None else substitute
        dropped = dict.fromkeys(self._held.values(), ufl.zero()) | {argument: ufl.zero(argument.ufl_shape)}
        return ufl.replace(form, dropped | {self._held[term]: substitute})

    @cached_property
    def local(self) -> Any:
        return self._without_held(self._form)

    @cached_property
    def weighted(self) -> list[tuple[Any, Any]]:
        return [(term, self._weights(self._form, term)) for term in self._held]

    @cached_property
    def without_operators(self) -> list[tuple[Action, Any]]:
        """Each action, and the form that it would give if it were the identity."""
        forms: dict[Action, Any] = {}
        for term in self._held:
            forms[term.operator_data] = self._weights(self._form, term, term.operand) + forms.get(term.operator_data, 0)
        return [(action, form) for action, form in forms.items() if not form.empty()]

    def update_values(self) -> None:
        """Collective."""
        with stop_annotating():
            for term in self.values:
                self._show(term, term.result())

    def _show(self, term: Any, result: Array) -> None:
        if self._shown.get(term) is not result:
            self.values[term].dat.data[:], self._shown[term] = term.operator_data.as_function(result), result

    @cached_property
    def is_affine(self) -> bool:
        """Whether a form with a trial function has exterior data in a part without it."""
        loads = {function for term, function in self.values.items() if is_zero(term.operand)}
        if not loads:
            return False
        trial = self.arguments[1]
        rest = expand_derivatives(ufl.replace(self.local, {trial: ufl.zero(trial.ufl_shape)}))
        return not loads.isdisjoint(rest.coefficients())

    @cached_property
    def _plan(self) -> tuple[list[tuple[Any, Combination]], Any, list[tuple[Any, Any]], set[Any]]:
        """Pairings; the local form and the weights that remain; and the stand-ins that any of them reads."""
        pairings, integrals = [], []
        for integral in self._form.integrals():
            found, integrand = self._paired(integral)
            pairings += found
            integrals += [] if is_zero(integrand) else [integral.reconstruct(integrand)]
        rest = ufl.Form(integrals)
        weighted = [(term, weights) for term in self._held if not (weights := self._weights(rest, term)).empty()]
        needed = {*rest.coefficients(), *(function for _, weight in pairings for function in weight.functions)}
        return pairings, self._without_held(rest), weighted, needed

    def _paired(self, integral: Any) -> tuple[list[tuple[Any, Combination]], Any]:
        """The terms that multiply a member of their own space, each with that member; and the rest of the integrand.

        The integral of such a product is what a weak action gives. It needs no projection and no quadrature.
        """
        integrand, pairings = integral.integrand(), []
        if (integral.integral_type(), integral.subdomain_id()) != ("cell", "everywhere"):
            return [], integrand
        if integral.subdomain_data() is not None or extract_base_form_operators(integrand):
            return [], integrand
        present, mesh, rest = set(extract_coefficients(integrand)), integral.ufl_domain(), None
        for group in (self._held, self.values):
            terms = {
                function: term
                for term, function in group.items()
                if function in present and term.operator_data.is_weak and term.function_space().mesh() is mesh
            }
            if terms:
                factors, rest = linear_parts(scalar(integrand) if rest is None else rest, list(terms))
                for function, factor in factors.items():
                    # A factor that holds a test function inside another term is for that term to apply.
                    holds = set(extract_coefficients(factor)) & set(self._held.values())
                    if weight := None if holds else Combination.of(factor, function.function_space()):
                        pairings.append((terms[function], weight))
                    else:
                        rest += factor * function
        return pairings, rest if pairings else integrand

    def assemble(self, tensor: Any, parameters: Any) -> Any:
        """Collective. For a form with no argument, or with one."""

        def integrated(form: Any, into: Any = None) -> Any:
            return get_assembler(form, form_compiler_parameters=parameters).assemble(tensor=into)

        if not self._stand_ins or not isinstance(self._form, ufl.Form):
            return integrated(self.expanded, tensor) if not self.expanded.empty() else self._zero(tensor)
        pairings, local, weighted, needed = self._plan
        results = {term: term.result() for term in self.values}
        for term, function in self.values.items():
            term.require_match(list(self.values))
            if function in needed:
                self._show(term, results[term])
        if not self.arguments:
            total = 0.0 if local.empty() else integrated(local)
            for term, weight in pairings:
                total += term.function_space().comm.allreduce(float(weight.values() @ results[term]))
            return total if tensor is None else tensor.assign(total)
        result = self._zero(tensor) if local.empty() else integrated(local, tensor)
        weights: dict[Any, Array] = {
            term: term.operator_data.as_function(integrated(form).dat.data) for term, form in weighted
        }
        for term, weight in pairings:
            if term in results:
                weight.add_transposed(results[term], result)
            else:
                weights[term] = weight.values() + weights.get(term, 0.0)
        for term, values in weights.items():
            term.add_transposed(values, result)
        return result

    def _zero(self, tensor: Any) -> Any:
        if tensor is not None:
            return tensor.zero()
        return fd.Cofunction(self.arguments[0].function_space().dual()) if self.arguments else 0.0

    def diagonal(self, tensor: Any, parameters: Any) -> Any:
        """Collective. Firedrake's default solver for a matrix-free form is Jacobi, as in its tangent linear models."""
        self.update_values()
        result = self._zero(tensor)
        if not self.local.empty():
            fd.assemble(self.local, diagonal=True, tensor=result, form_compiler_parameters=parameters)
        for term, weights in self.weighted:
            space = term.function_space()
            other = self.arguments[1 - term.argument.number()]
            for index, part, factor in Interpolant(term.operand, space).factors:
                block = ufl.replace(weights, {other: _in_component(index, other, space)})
                if part.is_in(space) and not (block := expand_derivatives(block)).empty():
                    block = fd.adjoint(block) if term.holds_test_function() else block
                    mat = fd.assemble(block, mat_type="aij", form_compiler_parameters=parameters).petscmat
                    part.add(result, term.operator_data.diagonal(mat) * factor.values())
        return result


def parts_of(form: Any) -> tuple[Any, list[tuple[Action, Any]]]:
    """Collective. A bilinear form's local part; and each action, with its part as if it were the identity."""
    split = SplitForm.of(form)
    split.update_values()
    return split.local, split.without_operators


def _in_component(index: int, argument: Any, space: Any) -> Any:
    """Of the argument's shape: an argument of the scalar space at the flat index, and zero elsewhere."""
    plain = fd.Argument(space, argument.number())
    unit = np.eye(math.prod(argument.ufl_shape), dtype=int)[index].reshape(argument.ufl_shape)
    return plain * ufl.as_tensor(unit.tolist()) if argument.ufl_shape else plain


def _require_integrable(integral: Any) -> None:
    weak = [term for term in extract_base_form_operators(integral.integrand()) if is_term(term)]
    if integral.integral_type().startswith("exterior_facet") and any(term.operator_data.is_weak for term in weak):
        raise ValueError("the operator is unbounded at the boundary of a mesh, so it has no integral over ds")
