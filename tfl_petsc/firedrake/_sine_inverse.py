"""SinePC for a Jacobian on the grid's own space, whose local part is symmetric."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating

from .._arrays import Array
from .._operators.local import Diffusion, Reaction
from .._operators.operator import Operator
from .._operators.sparse import assemble, shifted, unit_offset
from .._solvers.preconditioners import SinePC
from .._support.petsc import PETSc
from ._forms import SplitForm
from ._lattice import extremes

# A coefficient that varies by less than this, relatively, is taken as constant, which is cheaper.
NEARLY_CONSTANT = 1e-6
# Relative to its mean: a weight on the operator that is smaller counts as this.
SMALLEST_WEIGHT = 1e-2
# This much sharpening undoes a consistent mass matrix exactly at both ends of its spectrum.
FULL_SHARPENING = 0.5


class SineInverse:
    """Collective, as is every method.

    It reads off the form the weight of each operator, and the diffusion and reaction that have the
    local part's diagonal and row sums.
    """

    def __init__(self, split: SplitForm, parameters: Any) -> None:
        action = split.weighted[0][0].operator_data
        self._grid, self._mesh, self._free = action.operator.grid, action.mesh, action.free
        self._nodes, self._selection = action.nodes, action.selection
        self._volume = float(np.prod(self._nodes.spacing))
        self._split, self._parameters = split, parameters
        self._work = self._nodes.new_vec(), self._nodes.new_vec()
        with stop_annotating():
            self._sum_forms = _sum_forms(split, fd.Function(self._mesh.space).assign(1.0))

    def update(self, mat: PETSc.Mat) -> None:
        approximation = self._approximation().mat()
        self._sharpeners = self._sharpening(mat, approximation)
        self._inner = PETSc.PC().create(self._nodes.comm)
        self._inner.setOperators(approximation)
        self._inner.setType("python")
        self._inner.setPythonContext(SinePC())
        self._inner.setUp()

    def _on_grid(self, form: Any, diagonal: bool = False) -> Array:
        """The assembled form at the grid's nodes, for each unit of volume."""
        if form.empty():
            return np.zeros(self._nodes.local_shape)
        with stop_annotating():
            values = fd.assemble(form, diagonal=diagonal, form_compiler_parameters=self._parameters)
        self._selection.push(values.dat.data_ro, self._work[0])
        return self._nodes.read(self._work[0]) / self._volume

    def _mean(self, values: Array) -> float:
        total, count = self._nodes.comm.allreduce(np.array([values[self._free].sum(), self._free.sum()]))
        return float(total / count)

    def _approximation(self) -> Operator:
        """Also sets `_rows`: the Jacobian is close to diag(_rows) times the approximation."""
        dim, split = self._grid.dim, self._split
        rate, *weights = (self._on_grid(form) for form in self._sum_forms)
        # The diagonals of the bilinear element's mass and stiffness matrices.
        mass, stiffness = (2 / 3) ** dim, (2 / 3) ** (dim - 1) * sum(2 / h**2 for h in self._nodes.spacing)
        diagonal = self._on_grid(split.local, diagonal=True)
        diffusivity = (diagonal - mass * rate) / stiffness
        actions = [term.operator_data for term, _ in split.weighted]
        strength = sum(weight * action.strength for weight, action in zip(weights, actions, strict=True))
        sign = -1.0 if self._mean(strength + diagonal) < 0 else 1.0
        profile = np.abs(strength) / (self._mean(np.abs(strength)) or 1.0)
        self._rows = sign * np.maximum(profile, SMALLEST_WEIGHT)
        approximation: Operator = Reaction(self._grid, self._coefficient(rate / self._rows))
        approximation += Diffusion(self._grid, self._coefficient(np.maximum(diffusivity / self._rows, 0)))
        for weight, action in zip(weights, actions, strict=True):
            approximation += self._mean(weight / self._rows) * action.operator
        return approximation

    def _coefficient(self, values: Array) -> float | PETSc.Vec:
        least, greatest = extremes(self._nodes.comm, values[self._free])
        if greatest - least <= NEARLY_CONSTANT * abs(greatest):
            return greatest
        vec = self._nodes.new_vec()
        self._nodes.write(vec)[...] = values
        return vec

    def _sharpening(self, mat: PETSc.Mat, approximation: PETSc.Mat) -> list[PETSc.Mat]:
        """One three-point filter for each axis, to undo the smoothing of the form's mass matrices.

        Its strength makes the approximation agree with the Jacobian on the roughest mode, whatever the quadrature.
        """
        nodes, dim, (rough, image) = self._nodes, self._grid.dim, self._work
        signs = (-1.0) ** sum(np.ix_(*(np.arange(axis.start, axis.stop) for axis in nodes.box))) * self._free
        nodes.write(rough)[...] = signs
        approximation.mult(rough, image)
        expected = np.abs(nodes.read(image) * self._rows)
        x, y = mat.createVecRight(), mat.createVecLeft()
        self._selection.pull(rough, x.array)
        mat.mult(x, y)
        self._selection.push(y.array_r.copy(), image)
        ratio = self._mean(np.minimum(np.abs(nodes.read(image)) / np.where(expected > 0, expected, np.inf), 1))
        amount = (max(ratio, 1e-3) ** (-1 / dim) - 1) / 4
        filters = []
        for axis in range(dim):
            offsets = [unit_offset(dim, axis, step) for step in (-1, 1)]
            # Next to a fixed node, the extrapolation has already undone the mass matrix.
            between = np.logical_and.reduce([self._free, *(nodes.in_domain(shifted(nodes.box, o)) for o in offsets)])
            side = -min(amount, FULL_SHARPENING) * between
            filters.append(assemble(nodes, {offsets[0]: side, offsets[1]: side, (0,) * dim: 1 - 2 * side}))
        return filters

    def apply(self, values: Array, transpose: bool) -> None:
        """In place."""
        nodes, (first, second) = self._nodes, self._work
        transpose = transpose != self._split.weighted[0][0].holds_test_function()
        self._selection.push(values, first)
        if transpose:
            self._inner.applyTranspose(first, second)
            first, second = second, first
            for sharpener in reversed(self._sharpeners):
                sharpener.multTranspose(first, second)
                first, second = second, first
        nodes.write(first)[...] /= self._rows * self._volume
        if not transpose:
            for sharpener in self._sharpeners:
                sharpener.mult(first, second)
                first, second = second, first
            self._inner.apply(first, second)
            first = second
        self._selection.pull(first, values)

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("  SinePC on a finite-difference approximation of the form:\n")
        self._inner.view(viewer)


def _sum_forms(split: SplitForm, ones: fd.Function) -> list[Any]:
    """The row sums of the local part, and then the weight of each operator, as linear forms."""
    forms = [split.local if split.local.empty() else fd.action(split.local, ones)]
    for term, weights in split.weighted:
        # Whatever multiplies the argument inside the operator counts as a weight too.
        test, trial = weights.arguments()
        held, other = (test, trial) if term.holds_test_function() else (trial, test)
        forms.append(ufl.replace(weights, {held: term.factor(ones), other: test}))
    return forms
