"""Firedrake's assembler, for the forms that hold the operator.

Firedrake evaluates an external operator and then integrates. That cannot give an adjoint or the derivative of
an energy, where the operator holds the test function and must come last, and no hook shows a term its form. So
a term gives the one assembler that calls it this subclass. Nothing changes for any other object or form.
"""

from __future__ import annotations

from importlib import metadata
from types import FrameType
from typing import Any

from firedrake.assemble import BaseFormAssembler, TwoFormAssembler
from firedrake.matrix import ImplicitMatrix
from pyadjoint import stop_annotating

from ._forms import SplitForm, is_term, terms_in
from ._patch import TESTED_WITH

NO_ENTRIES = (
    "a form with a UFLOperator is a dense matrix, whose entries are never assembled: solve with "
    'solver_parameters=tfl_petsc.firedrake.solver_parameters(), or with others that have "mat_type": "matfree". '
    "A preconditioner that needs entries can take them from a form without the operator, given as Jp"
)
NOT_BILINEAR = (
    "with exterior data the operator is not linear in the trial function: "
    "write the equation as one form F, and solve lhs(F) == rhs(F)"
)
SETTINGS = "_form", "_form_compiler_params", "_diagonal", "_mat_type", "_options_prefix", "_appctx", "_weight"


class NonlocalAssembler(BaseFormAssembler):
    def leaves_to_form(self, term: Any) -> bool:
        """Whether the term is evaluated only by what it is a part of."""
        return not is_term(self._form) and len(term.argument_slots()) == 1 and len(term.arguments()) == 1

    def base_form_assembly_visitor(self, expr: Any, tensor: Any, bcs: Any, *operands: Any) -> Any:
        if is_term(expr) and self.leaves_to_form(expr):
            return expr
        if terms_in(expr):
            split = SplitForm.of(expr)
            if len(split.arguments) < 2 or self._diagonal:
                with stop_annotating():
                    method = split.assemble if len(split.arguments) < 2 else split.diagonal
                    return method(tensor, self._form_compiler_params)
            if split.weighted:
                return self._matrix_free(expr, split, tensor, bcs)
        values = [operand.as_function() if is_term(operand) else operand for operand in operands]
        return super().base_form_assembly_visitor(expr, tensor, bcs, *values)

    def _matrix_free(self, form: Any, split: SplitForm, tensor: Any, bcs: Any) -> Any:
        """Also where no type is asked for, since LinearEigensolver cannot ask."""
        if split.is_affine:
            raise ValueError(NOT_BILINEAR)
        if form is not self._form or self._mat_type not in (None, "matfree"):
            raise ValueError(NO_ENTRIES)
        if not isinstance(tensor, ImplicitMatrix | None):
            raise ValueError(NO_ENTRIES)
        if self._weight != 1 and bcs and not all(part.boundary_set for part in split.arguments[0].function_space()):
            raise ValueError("a matrix-free form has 1 on the diagonal of its boundary rows: use restrict=True")
        options = {"options_prefix": self._options_prefix, "appctx": self._appctx, "mat_type": "matfree"}
        assembler = TwoFormAssembler(form, bcs=bcs, form_compiler_parameters=self._form_compiler_params, **options)
        return assembler.assemble(tensor=tensor)


def take_over(frame: FrameType | None, term: Any) -> bool:
    """Make the assembler that called `frame` a NonlocalAssembler, and say whether it will evaluate the term later."""
    assembler: Any = frame.f_back.f_locals.get("self") if frame and frame.f_back else None
    if type(assembler) not in (BaseFormAssembler, NonlocalAssembler) or not set(SETTINGS) <= set(vars(assembler)):
        raise RuntimeError(
            f"Firedrake {metadata.version('firedrake')} does not assemble external operators as UFLOperator expects. "
            f"It is tested with Firedrake {TESTED_WITH}: install that."
        )
    assembler.__class__ = NonlocalAssembler
    return assembler.leaves_to_form(term)
