"""The preconditioners as PETSc sees them: -pc_type python -pc_python_type tfl_petsc.SinePC."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._operators.matrix import OperatorMatrix, SubMatrix, python_context
from .._operators.operator import Operator
from .._operators.scipy_adapter import linear_operator
from .._support.checks import instance
from .._support.petsc import PETSc
from .inverse import FastInverse

APPLY_EVENT = PETSc.Log.Event("TFLPCApply")
SETUP_EVENT = PETSc.Log.Event("TFLPCSetUp")
# A row or column scaled by less than this counts as scaled by this.
SMALLEST_SCALING = 1e-12


def _choice(name: str, value: str, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, got {value!r}")
    return value


def _option(pc: Any, name: str, default: str, choices: tuple[str, ...]) -> str:
    full_name = (pc.getOptionsPrefix() or "") + name
    return _choice(f"-{full_name}", PETSc.Options().getString(full_name, default), choices)


class FastPC:
    """What the two preconditioners share. PETSc calls the methods in camel case."""

    _algebra: str
    _single = False

    def to_scipy(self, operator: Operator) -> LinearOperator:
        """The preconditioner for `operator.to_scipy()`, as the M of SciPy's solvers. One rank only."""
        assembly = instance("operator", operator, Operator)._assembly
        inverse = FastInverse(assembly, self._algebra, 1.0, 0.0)

        def action(x: Any, y: Any) -> None:
            inverse.apply(assembly.nodes.read(x), assembly.nodes.write(y))

        return linear_operator(operator.grid, action, action)

    def setUp(self, pc: Any) -> None:
        """Find the operator in the Pmat, or else in the Amat, and follow its scale, shift and diagonal."""
        candidates = [(mat, python_context(mat)) for mat in reversed(pc.getOperators())]
        found = [(mat, context) for mat, context in candidates if isinstance(context, OperatorMatrix | SubMatrix)]
        if not found:
            raise TypeError(
                f"{type(self).__name__} needs a matrix from Operator.mat(), got one of type {candidates[0][0].getType()!r}"
            )
        mat, context = found[0]
        self._part, selected = None, None
        if isinstance(context, SubMatrix):
            context.require_principal(type(self).__name__)
            self._part, selected, context = context, context.selected(mat), context.parent
        self._nodes = context.base.nodes
        self._sides = [
            None
            if side is None
            else np.copysign(np.maximum(np.abs(side), SMALLEST_SCALING), side).reshape(self._nodes.local_shape)
            for side in (context.left, context.right)
        ]
        added = context.added.reshape(self._nodes.local_shape) if np.ndim(context.added) else context.added
        for side in self._sides:
            added = added if side is None else added / side
        with SETUP_EVENT:
            self._inverse = FastInverse(context.base, self._algebra, context.weight, added, selected, self._single)

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        """y = the approximate inverse, times x."""
        self._apply(x, y, *self._sides)

    def applyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        """The same as `apply`, unless the matrix's rows or columns were scaled."""
        self._apply(x, y, *reversed(self._sides))

    def _apply(self, x: Any, y: Any, before: Any, after: Any) -> None:
        def on_whole_vectors(x: Any, y: Any) -> None:
            source, target = self._nodes.read(x), self._nodes.write(y)
            self._inverse.apply(
                source if before is None else source / before, target, x.norm() if self._inverse.single else 1
            )
            if after is not None:
                target /= after

        with APPLY_EVENT:
            if self._part is None:
                on_whole_vectors(x, y)
            else:
                self._part.through(on_whole_vectors, x, y)

    def view(self, pc: Any, viewer: Any) -> None:
        """Describe the preconditioner, for -ksp_view."""
        if viewer.getType() == PETSc.Viewer.Type.ASCII and hasattr(self, "_inverse"):
            precision = "single" if self._inverse.single else "double"
            viewer.printfASCII(
                f"  {self._algebra} algebra, {len(self._inverse.parts)} band(s), {precision} precision\n"
            )


class SinePC(FastPC):
    """The operator's tau approximation, inverted by sine transforms. Iterations stay flat under refinement.

    Options:
        -pc_sine_precision double|single: single is faster, and is used only where the condition
            number allows. It is linear only to 1e-7, so keep it to CG or FGMRES.
    """

    _algebra = "sine"

    def __init__(self, precision: str = "double") -> None:
        self._single = _choice("precision", precision, ("double", "single")) == "single"

    def setFromOptions(self, pc: Any) -> None:
        """Read the options above, under the PC's prefix."""
        self._single = (
            _option(pc, "pc_sine_precision", "single" if self._single else "double", ("double", "single")) == "single"
        )


class CirculantPC(FastPC):
    """A circulant approximation of the operator, inverted by FFT. Iterations grow with the mesh for alpha > 1.

    Options:
        -pc_circulant_kind strang|chan: Strang's central entries (the default), or T. Chan's closest circulant.
    """

    def __init__(self, kind: str = "strang") -> None:
        self._algebra = _choice("kind", kind, ("strang", "chan"))

    def setFromOptions(self, pc: Any) -> None:
        """Read the options above, under the PC's prefix."""
        self._algebra = _option(pc, "pc_circulant_kind", self._algebra, ("strang", "chan"))
