"""Assembling forms that hold the operator.

Firedrake evaluates an external operator and then integrates. That cannot give the action of an
adjoint Jacobian, where the operator holds the test function and must come last. There is no hook
for it, so one method of the assembler is wrapped; forms without the operator pass through.
"""

from __future__ import annotations

from functools import wraps
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import BaseFormAssembler, get_assembler
from pyadjoint import stop_annotating
from ufl.algorithms import expand_derivatives, extract_arguments

from ._term import UFLTerm

NO_ENTRIES = (
    "a form with a UFLOperator is a dense matrix, whose entries are never assembled: "
    "solve with solver_parameters=tfl_petsc.firedrake.solver_parameters()"
)


def terms_in(form: Any) -> list[UFLTerm]:
    return (
        [term for term in form.base_form_operators() if isinstance(term, UFLTerm)] if isinstance(form, ufl.Form) else []
    )


class SplitForm:
    """A form as purely local forms, and the operators that go between them.

    Attributes:
        values: each term without arguments, and the Function that stands for it in the forms below.
        local: the form without the terms that hold an argument.
        weighted: each term that holds an argument, and the form that weights it, with a plain
            argument of the same number in its place.
    """

    def __init__(self, form: Any) -> None:
        form = expand_derivatives(form)
        with stop_annotating():
            stand_ins = {term: fd.Function(term.function_space()) for term in terms_in(form)}
        held = {term: arguments[0] for term in stand_ins if (arguments := extract_arguments(term.operand))}
        self.values = {term: function for term, function in stand_ins.items() if term not in held}
        form = ufl.replace(form, stand_ins)
        dropped = {stand_ins[term]: ufl.zero() for term in held}
        self.local = ufl.replace(form, dropped)
        self.weighted = []
        for term, argument in held.items():
            plain = fd.Argument(term.function_space(), argument.number())
            changes = {**dropped, argument: ufl.zero(argument.ufl_shape), stand_ins[term]: plain}
            self.weighted.append((term, ufl.replace(form, changes)))

    @classmethod
    def of(cls, form: Any) -> SplitForm:
        """Kept on the form, so that each product of a Krylov method does no symbolic work."""
        if "tfl_petsc" not in form._cache:
            form._cache["tfl_petsc"] = cls(form)
        return form._cache["tfl_petsc"]

    def update_values(self, known: dict[Any, Any]) -> None:
        for term, function in self.values.items():
            function.dat.data[:] = (known[term] if term in known else term.assemble()).dat.data_ro


def _assemble(form: Any, known: dict[Any, Any], tensor: Any, parameters: Any) -> Any:
    """A form with no argument, or with one."""
    split = SplitForm.of(form)
    split.update_values(known)

    def integrated(part: Any, into: Any = None) -> Any:
        return get_assembler(part, form_compiler_parameters=parameters).assemble(tensor=into)

    if not split.local.empty():
        result = integrated(split.local, tensor)
    elif form.arguments():
        result = fd.Function(form.arguments()[0].function_space().dual()) if tensor is None else tensor.zero()
    else:
        result = 0.0 if tensor is None else tensor.assign(0.0)
    for term, weights in split.weighted:
        if not weights.empty():
            result.dat.axpy(1.0, term.transposed(integrated(weights), term.operand).dat)
    return result


def _assemble_diagonal(form: Any, known: dict[Any, Any], tensor: Any, parameters: Any) -> Any:
    """Firedrake's default solver for a matrix-free form is Jacobi, and its tangent linear models use that."""
    split = SplitForm.of(form)
    split.update_values(known)
    result = fd.Function(form.arguments()[0].function_space().dual()) if tensor is None else tensor.zero()
    if not split.local.empty():
        fd.assemble(split.local, diagonal=True, tensor=result, form_compiler_parameters=parameters)
    for term, weights in split.weighted:
        action, space = term.operator_data, term.function_space()
        mass = fd.adjoint(weights) if term.holds_test_function() else weights
        mass = fd.assemble(mass, mat_type="aij", form_compiler_parameters=parameters).petscmat
        diagonal = (mass @ action.near_field).getDiagonal().array_r.copy()
        # A fixed node acts only through its share of the exterior value.
        fixed, (effect, weighted) = action.selection.fixed, mass.createVecs()
        share = np.zeros(len(diagonal))
        share[fixed] = 1 / action.mesh.fixed_count
        action.derivative(share, effect.array)
        mass.mult(effect, weighted)
        diagonal[fixed] = weighted.array_r[fixed]
        factor = fd.Function(space).interpolate(term.factor(fd.Function(space).assign(1.0)))
        result.dat.data[:] += diagonal * factor.dat.data_ro
    return result


def _teach_assembler() -> None:
    original = BaseFormAssembler.base_form_assembly_visitor

    @wraps(original)
    def visitor(self: Any, expr: Any, tensor: Any, bcs: Any, *operands: Any) -> Any:
        if isinstance(expr, UFLTerm) and (extract_arguments(expr.operand) or len(expr.arguments()) > 1):
            if expr is self._form or len(expr.arguments()) > 1:
                raise ValueError(NO_ENTRIES)
            # It has no value of its own: the form around it applies it.
            return expr
        if terms_in(expr):
            if len(expr.arguments()) < 2 or self._diagonal:
                method = _assemble if len(expr.arguments()) < 2 else _assemble_diagonal
                known = dict(zip(self.base_form_operands(expr), operands, strict=True))
                with stop_annotating():
                    return method(expr, known, tensor, self._form_compiler_params)
            if self._mat_type != "matfree" and SplitForm.of(expr).weighted:
                raise ValueError(NO_ENTRIES)
        return original(self, expr, tensor, bcs, *operands)

    BaseFormAssembler.base_form_assembly_visitor = visitor


_teach_assembler()
