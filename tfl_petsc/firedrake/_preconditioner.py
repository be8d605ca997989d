"""The preconditioner for the Jacobian of a UFL form."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import stop_annotating

from .._arrays import Array
from .._operators.matrix import python_context
from .._support.garbage import outlive
from .._support.petsc import PETSc
from ._forms import SplitForm, parts_of, terms_in
from ._sine_inverse import SineInverse
from ._stand_in_inverse import StandInInverse

# Relative to its size: a local part with a larger skew part is not symmetric.
SKEW = 1e-12


def solver_parameters() -> dict[str, Any]:
    """A new dictionary of Firedrake solver parameters: matrix-free Newton, GMRES and `FormPC`."""
    return {
        "mat_type": "matfree",
        # For linear problems too, adjoint ones among them: they then also reach snes_rtol.
        "snes_type": "newtonls",
        "snes_linesearch_type": "bt",
        "snes_rtol": 1e-10,
        "ksp_type": "gmres",
        "ksp_pc_side": "right",
        "ksp_gmres_restart": 100,
        "ksp_rtol": 1e-6,
        "ksp_max_it": 1000,
        "pc_type": "python",
        "pc_python_type": "tfl_petsc.firedrake.FormPC",
    }


class FormPC:
    """The preconditioner for a matrix-free Jacobian that holds a `UFLOperator`, or for a block of one.

    It puts a few sums of a diffusion and a reaction in the operator's place, keeps the local terms
    as they are, and adds up the inverses. On the grid's own scalar space, with no advection, it
    applies `SinePC` instead. It is symmetric if the form is.

    Options:
        -pc_local_pc_type and all else under pc_local_: the PC for each sparse matrix. By default it
            is LU for small problems and mixed spaces, and multigrid for the rest.
    """

    _split: SplitForm | None = None
    _inverse: SineInverse | StandInInverse | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Follow the Jacobian as it is now."""
        mat = pc.getOperators()[1]
        # Firedrake's matrix-free context, which has no type stubs.
        context: Any = python_context(mat)
        form: Any = getattr(context, "a", None)
        if not terms_in(form) or not SplitForm.of(form).weighted:
            raise TypeError('FormPC needs "mat_type": "matfree", and a form that applies a UFLOperator to the unknown')
        outlive(pc, self)
        with stop_annotating():
            local, parts = parts_of(form)
            if self._split is not (split := SplitForm.of(form)):
                self._split, self._inverse = split, None
                self._probe = _SymmetryProbe(local) if _on_own_space(form, parts) else None
            space = form.arguments()[0].function_space()
            self._constrained = _constrained(space, context.row_bcs)
            _require_conditions(space, parts, self._constrained, bool(context.row_bcs))
            if self._probe and self._probe.is_symmetric(self._constrained, context.fc_params):
                if not isinstance(self._inverse, SineInverse):
                    self._inverse = SineInverse(split, context.fc_params)
                self._inverse.update(mat)
            else:
                if not isinstance(self._inverse, StandInInverse):
                    self._inverse = StandInInverse(form, context.fc_params, f"{pc.getOptionsPrefix() or ''}pc_local_")
                self._inverse.update(self._constrained)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = the approximate inverse, times x."""
        self._apply(x, y, transpose=False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The transpose of `apply`."""
        self._apply(x, y, transpose=True)

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        assert self._inverse is not None
        values = x.array_r.copy()
        given, values[self._constrained] = values[self._constrained], 0
        self._inverse.apply(values, transpose)
        values[self._constrained] = given
        y.array[:] = values

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the preconditioner, for -ksp_view."""
        if viewer.getType() == PETSc.Viewer.Type.ASCII and self._inverse is not None:
            self._inverse.view(viewer)


def _on_own_space(form: Any, parts: list[tuple[Any, Any]]) -> bool:
    spaces = [argument.function_space() for argument in form.arguments()]
    return all(not action.is_weak and all(map(action.mesh.carries, spaces)) for action, _ in parts)


def _constrained(space: Any, conditions: Any) -> Array:
    """The places in this rank's part of a Vec that the Dirichlet conditions fix."""
    marks = fd.Function(space)
    for condition in conditions:
        condition.set(marks, 1)
    with marks.dat.vec_ro as vec:
        return np.flatnonzero(vec.array_r)


def _require_conditions(space: Any, parts: list[tuple[Any, Any]], constrained: Array, any_given: bool) -> None:
    restricted = any(part.boundary_set for part in space)
    for action, _ in parts:
        if action.is_weak:
            if action.exterior is None and not (any_given or restricted):
                raise ValueError(
                    "the operator takes its exterior value from a Dirichlet condition, and there is none: "
                    'use DirichletBC(V, value, "on_boundary"), or UFLOperator(op, exterior=value)'
                )
        elif action.mesh.carries(space):
            held = bool(np.isin(action.selection.fixed, constrained).all())
            if not space.comm.allreduce(held, MPI.LAND):
                raise ValueError(
                    "a nonlocal problem needs a Dirichlet condition on the whole boundary: "
                    'use DirichletBC(V, value, "on_boundary") or dirichlet_bc(grid, exterior)'
                )


class _SymmetryProbe:
    """Tries a bilinear form on a scalar space both ways round, which needs no matrix."""

    def __init__(self, form: Any) -> None:
        self._form = form
        if not form.empty():
            self._function = fd.Function(form.arguments()[0].function_space())
            self._product = fd.action(form, self._function)

    def is_symmetric(self, constrained: Array, parameters: Any) -> bool:
        if self._form.empty():
            return True
        comm, images = self._function.function_space().comm, []
        probes = np.random.default_rng(comm.rank).uniform(-1, 1, (2, len(self._function.dat.data_ro)))
        probes[:, constrained] = 0
        for probe in probes:
            self._function.dat.data[:] = probe
            images.append(fd.assemble(self._product, form_compiler_parameters=parameters).dat.data_ro)
        products = probes[::-1] * images
        skew, size = comm.allreduce(np.array([(products[0] - products[1]).sum(), np.square(products).sum()]))
        return bool(abs(skew) <= SKEW * np.sqrt(size))
