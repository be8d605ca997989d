"""The preconditioners as PETSc sees them: -pc_type python -pc_python_type tfl_petsc.SinePC."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Array
from .._operators.matrix import BlockMatrix, OperatorMatrix, SubMatrix, python_context, view_paths
from .._operators.operator import Operator, assembly_of
from .._operators.scipy_adapter import linear_operator
from .._support.checks import instance
from .._support.garbage import outlive
from .._support.petsc import PETSc, norm_of
from .inverse import FastInverse

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

APPLY_EVENT = PETSc.Log.Event("TFLPCApply")
SETUP_EVENT = PETSc.Log.Event("TFLPCSetUp")
# A row or column scaled by less than this counts as scaled by this.
SMALLEST_SCALING = 1e-12


def _choice(name: str, value: str, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, got {value!r}")
    return value


def _option(pc: PETSc.PC, name: str, default: str, choices: tuple[str, ...]) -> str:
    full_name = (pc.getOptionsPrefix() or "") + name
    return _choice(f"-{full_name}", PETSc.Options().getString(full_name, default), choices)


def _floored(scaling: Array) -> Array:
    return np.copysign(np.maximum(np.abs(scaling), SMALLEST_SCALING), scaling)


def _find_operator(pc: PETSc.PC, name: str) -> tuple[PETSc.Mat, OperatorMatrix | SubMatrix | BlockMatrix]:
    operator, preferred = pc.getOperators()
    for mat in (preferred, operator):
        context = python_context(mat)
        if isinstance(context, OperatorMatrix | SubMatrix | BlockMatrix):
            return mat, context
    raise TypeError(f"{name} needs a matrix from Operator.mat(), got one of type {preferred.getType()!r}")


class FastPC:
    """What the two preconditioners share. PETSc calls the methods in camel case."""

    def __init__(self, algebra: str, single: bool) -> None:
        self._algebra, self._single = algebra, single
        # Whether the precision is the library's choice, and not the user's.
        self.by_default = False
        self._inverses: list[FastInverse] = []
        self._sides: list[Array | None] = [None, None]
        self._part: SubMatrix | None = None

    def to_scipy(self, operator: Operator) -> LinearOperator:
        """The preconditioner for `operator.to_scipy()`, as the M of SciPy's solvers. One rank only."""
        assembly = assembly_of(instance("operator", operator, Operator))
        inverse = FastInverse(assembly, self._algebra, 1.0, 0.0)

        def action(x: PETSc.Vec, y: PETSc.Vec, transpose: bool = False) -> None:
            inverse.apply(assembly.nodes.read(x), assembly.nodes.write(y), transpose=transpose)

        return linear_operator(operator.grid, action, partial(action, transpose=True))

    def setUp(self, pc: PETSc.PC) -> None:
        """Find the operator in the Pmat, or else in the Amat, and follow its scale, shift and diagonal."""
        mat, context = _find_operator(pc, type(self).__name__)
        outlive(pc, self)
        invert = partial(FastInverse, algebra=self._algebra, single=self._single, prefix=pc.getOptionsPrefix() or "")
        self._part, self._sides, selected = None, [None, None], None
        with SETUP_EVENT:
            if isinstance(context, BlockMatrix):
                self._set_up_blocks(context, invert)
                return
            if isinstance(context, SubMatrix):
                context.require_principal(type(self).__name__)
                self._part, selected, context = context, context.selected(mat), context.parent
            shape = context.base.nodes.local_shape
            added = np.reshape(context.added, shape) if np.ndim(context.added) else context.added
            for index, side in enumerate((context.left, context.right)):
                if side is not None:
                    self._sides[index] = floored = _floored(side).reshape(shape)
                    added = added / floored
            self._inverses = [invert(context.base, weight=context.weight, added=added, selected=selected)]

    def _set_up_blocks(self, context: BlockMatrix, invert: Callable[..., FastInverse]) -> None:
        """A time stepper changes its shift a little at every step, which is seldom worth a whole set-up."""
        previous, self._inverses = self._inverses, []
        single = self._single and not (self.by_default and context.wants_double)
        for index, (assembly, added) in enumerate(context.diagonal_blocks()):
            kept = previous[index] if index < len(previous) else None
            if kept is None or not kept.follow(assembly, self._algebra, added, single):
                kept = invert(assembly, weight=1.0, added=added, single=single)
            self._inverses.append(kept)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = the approximate inverse, times x."""
        self._apply(x, y, transpose=False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = the transpose of the approximate inverse, times x."""
        self._apply(x, y, transpose=True)

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        before, after = reversed(self._sides) if transpose else self._sides

        def on_whole_vectors(x: PETSc.Vec, y: PETSc.Vec) -> None:
            shape = (len(self._inverses), *self._inverses[0].nodes.local_shape)
            norm = norm_of(x) if any(inverse.single for inverse in self._inverses) else 1.0
            for inverse, source, target in zip(
                self._inverses, x.array_r.reshape(shape), y.array.reshape(shape), strict=True
            ):
                inverse.apply(source if before is None else source / before, target, norm, transpose)
                if after is not None:
                    target /= after

        with APPLY_EVENT:
            if self._part is None:
                on_whole_vectors(x, y)
            else:
                self._part.through(on_whole_vectors, x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the preconditioner, for -ksp_view."""
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        view_paths(viewer, (inverse.transform.path for inverse in self._inverses if inverse.parts))
        for inverse in self._inverses:
            if inverse.surrogate:
                viewer.printfASCII(f"  sparse surrogate, {len(inverse.surrogate.solvers)} stand-in(s); the first:\n")
                inverse.surrogate.solvers[0].view(viewer)
                continue
            precision = "single" if inverse.single else "double"
            viewer.printfASCII(f"  {self._algebra} algebra, {len(inverse.parts)} band(s), {precision} precision\n")


class SinePC(FastPC):
    """The operator's tau approximation, inverted by sine transforms. Iterations stay flat under refinement.

    Options:
        -pc_sine_precision double|single: single is faster, and is used only where the condition
            number allows. It is linear only to 1e-7, so keep it to CG or FGMRES.
    """

    def __init__(self, precision: str = "double") -> None:
        super().__init__("sine", _choice("precision", precision, ("double", "single")) == "single")

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Read the options above, under the PC's prefix."""
        self.by_default &= not PETSc.Options(pc.getOptionsPrefix()).hasName("pc_sine_precision")
        self._single = (
            _option(pc, "pc_sine_precision", "single" if self._single else "double", ("double", "single")) == "single"
        )


class CirculantPC(FastPC):
    """A circulant approximation of the operator, inverted by FFT. Iterations grow with the mesh for alpha > 1.

    Options:
        -pc_circulant_kind strang|chan: Strang's central entries (the default), or T. Chan's closest circulant.
    """

    def __init__(self, kind: str = "strang") -> None:
        super().__init__(_choice("kind", kind, ("strang", "chan")), single=False)

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Read the options above, under the PC's prefix."""
        self._algebra = _option(pc, "pc_circulant_kind", self._algebra, ("strang", "chan"))
