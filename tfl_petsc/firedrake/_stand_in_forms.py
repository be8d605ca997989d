"""The sparse forms from which an operator's stand-ins are made."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from .._arrays import Array
from .._grid.nodes import nodes_of
from .._operators.operator import assembly_of
from .._support.petsc import PETSc
from ._lattice import extremes
from ._local_share import diffusivity_of_kernels
from ._symbol import lowest_wavenumber, relative_to_mean, symbol_axis, symbol_of
from ._transfer import interpolated

SAMPLED_WAVENUMBERS = 24
# Shorter waves than this many to a spacing get a pure diffusion, which a stand-in follows by itself.
SHORTEST_WAVE = 30.0
# A weight that varies by less than this, relatively, may as well stand in the integral.
NEARLY_CONSTANT = 0.5


def matrix_of(form: Any, parameters: Any) -> PETSc.Mat:
    return fd.assemble(form, mat_type="aij", form_compiler_parameters=parameters).petscmat


class StandInForms:
    """Collective. For one operator, from the form that it would give if it were the identity.

    Attributes:
        local: that form for the operator's own local terms, or None.
        boundary: what a jump of u at the boundary adds, if the exterior data are given; or None.
    """

    def __init__(self, terms: list[Any], form: Any, parameters: Any) -> None:
        action, held, self._terms, self._parameters = terms[0].operator_data, terms[0].argument, terms, parameters
        self._action, self._nodes = action, nodes_of(action.operator.grid)
        self._assembly, self._mesh = assembly_of(action.operator), action.space.mesh()
        axes = range(self._mesh.geometric_dimension)
        stiffness: Any = sum(ufl.replace(form, {part: part.dx(axis) for part in form.arguments()}) for axis in axes)
        rows = relative_to_mean(self._nodes, diffusivity_of_kernels(self._assembly))
        self._mass, self._stiffness = (self._times(rows, part) if np.ndim(rows) else part for part in (form, stiffness))
        coefficients = self._assembly.coefficients
        terms = [(coefficients.rate, form), (coefficients.diffusivity, stiffness)]
        for axis, speed in coefficients.velocity.items():
            terms.append((speed, ufl.replace(form, {held: held.dx(axes[-1 - axis])})))
        present = [self._times(values, part) for values, part in terms if self._nodes.comm.allreduce(np.any(values))]
        self.local = sum(present) if present else None
        self.boundary = self._over_the_boundary(self._mass) if action.is_weak and action.exterior is not None else None

    def mass(self) -> PETSc.Mat:
        return matrix_of(self._mass, self._parameters)

    def stiffness(self, mass: PETSc.Mat) -> PETSc.Mat:
        """The form for minus the Laplacian.

        A weight that jumps must scale the rows, as it does the operator's, and one inside it the
        columns. With both, or with several terms, the weights stand in the integral as a diffusivity.
        """
        v, u = self._mass.arguments()
        if u.ufl_shape == v.ufl_shape == () and len(self._terms) == 1:
            plain = self._diagonal_of(u * v * fd.dx)
            weights = mass.getDiagonal()
            weights.array[:] /= plain
            if not self._is_constant(weights.array_r):
                factor = self._terms[0].factor(fd.Constant(1.0))
                inner = self._diagonal_of(factor * u * v * fd.dx) / plain
                is_outer = self._is_constant(inner)
                if is_outer or self._is_constant(weights.array_r[inner != 0] / inner[inner != 0]):
                    matrix = matrix_of(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, self._parameters)
                    on_rows = is_outer != self._terms[0].holds_test_function()
                    matrix.diagonalScale(*((weights, None) if on_rows else (None, weights)))
                    return matrix
        return matrix_of(self._stiffness, self._parameters)

    def _diagonal_of(self, form: Any) -> Array:
        with fd.assemble(form, diagonal=True, form_compiler_parameters=self._parameters).dat.vec_ro as vec:
            return vec.array_r.copy()

    def _is_constant(self, values: Array) -> bool:
        least, greatest = extremes(self._nodes.comm, values)
        return greatest - least <= NEARLY_CONSTANT * abs(greatest)

    def _times(self, values: Array | float, form: Any) -> Any:
        """By a number, or by values at the grid's nodes."""
        if not np.ndim(values):
            factor = fd.Constant(values)
        else:
            linear = fd.VectorFunctionSpace(self._mesh, "CG", 1)
            points = fd.Function(linear).interpolate(self._mesh.coordinates).dat.data_ro
            factor = fd.Function(fd.FunctionSpace(self._mesh, "CG", 1))
            factor.dat.data[:] = interpolated(self._nodes, np.asarray(values), points.reshape(-1, linear.value_size).T)
        return ufl.Form([integral.reconstruct(factor * integral.integrand()) for integral in form.integrals()])

    def _over_the_boundary(self, form: Any) -> Any:
        measure = fd.ds_v + fd.ds_t + fd.ds_b if self._mesh.extruded else fd.ds
        integrands = [integral.integrand() for integral in expand_derivatives(form).integrals_by_type("cell")]
        return fd.Constant(self._action.weak.jump_cost) * sum(integrands) * measure if integrands else None

    def symbol(self) -> tuple[Array, Array]:
        """Wavenumbers up to the highest that the space has, and the signed symbol of the nonlocal terms at them."""
        lowest, h = lowest_wavenumber(self._nodes), self._nodes.spacing[symbol_axis(self._nodes)]
        if self._action.is_weak:
            highest = min(self._action.weak.highest_wavenumber, SHORTEST_WAVE / h)
            wavenumbers = np.geomspace(lowest, max(highest, 2 * lowest), SAMPLED_WAVENUMBERS)
            return wavenumbers, self._action.weak.symbol(wavenumbers)
        # The wave of this angle has that ratio of a linear element's stiffness to its mass.
        wavenumbers = np.geomspace(min(lowest, 1 / h), 12**0.5 / h, SAMPLED_WAVENUMBERS)
        squares = (wavenumbers * h) ** 2
        angles = np.arccos(np.maximum((6 - 2 * squares) / (6 + squares), -1))
        return wavenumbers, symbol_of(self._assembly, angles / h)
