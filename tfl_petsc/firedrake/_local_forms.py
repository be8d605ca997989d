"""The sparse matrices and boundary data of a scalar space, which do not depend on the operator."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import stop_annotating

from .._arrays import Array
from .._support.petsc import PETSc
from ._spaces import boundary_nodes, degree_of


def _assembled(form: Any, **options: Any) -> Any:
    with stop_annotating():
        return fd.assemble(form, **options)


class LocalForms:
    """Collective, as is every member. `boundary` lists this rank's nodes on the boundary."""

    def __init__(self, space: WithGeometry) -> None:
        self.space, self.mesh, self.boundary = space, space.mesh(), boundary_nodes(space)
        self._u, self._v, self._normal = fd.TrialFunction(space), fd.TestFunction(space), fd.FacetNormal(self.mesh)
        degree, dim = degree_of(space), self.mesh.geometric_dimension
        # UFL's own estimate is far too high on quadrilaterals and hexahedra.
        options = {"domain": self.mesh, "degree": 2 * degree + int(not self.mesh.is_piecewise_linear_simplex_domain())}
        self._dx = fd.dx(**options)
        self._ds = fd.ds_v(**options) + fd.ds_t(**options) + fd.ds_b(**options) if space.extruded else fd.ds(**options)
        # Twice the constant of the trace inequality for a gradient.
        self._trace_constant = (
            2 * degree * ((degree + dim - 1) / dim if self.mesh.ufl_cell().is_simplex else degree + 1)
        )

    @cached_property
    def mass(self) -> PETSc.Mat:
        return _assembled(self._u * self._v * fd.dx, mat_type="aij").petscmat

    @cached_property
    def laplacian(self) -> PETSc.Mat:
        """Minus the Laplacian of a function that is zero outside the mesh. Nitsche's terms take its jump there."""
        u, v = self._u, self._v
        form = fd.inner(fd.grad(u), fd.grad(v)) * self._dx + (self._jump(u) - self._flux(u) * v) * self._ds
        return _assembled(form, mat_type="aij").petscmat

    def jump_load(self, values: Array) -> Array:
        """What these values outside the `boundary` nodes take from the product with `laplacian`."""
        data, form = self._jump_form
        data.dat.data[self.boundary] = values
        return _assembled(form).dat.data_ro

    @cached_property
    def _jump_form(self) -> tuple[fd.Function, Any]:
        with stop_annotating():
            data = fd.Function(self.space)
        return data, self._jump(data) * self._ds

    def _flux(self, u: Any) -> Any:
        return fd.dot(fd.grad(u), self._normal)

    def _jump(self, u: Any) -> Any:
        return u * (self._penalty * self._v - self._flux(self._v))

    @cached_property
    def _penalty(self) -> fd.Function:
        """From each cell's area on the boundary and its volume, which UFL does not have for every cell."""
        constants = fd.FunctionSpace(self.mesh, "DG", 0)
        areas, volumes = (_assembled(fd.TestFunction(constants) * d).dat.data_ro for d in (self._ds, self._dx))
        with stop_annotating():
            penalty = fd.Function(constants)
        penalty.dat.data[:] = self._trace_constant * areas / volumes
        return penalty

    @cached_property
    def points(self) -> Array:
        """The nodes' positions, as [axis, node]."""
        return self._at_nodes(self.mesh.coordinates)

    @cached_property
    def outward(self) -> Array:
        """For each of the `boundary` nodes, a unit step out of the mesh, as [axis, node]."""
        linear = fd.VectorFunctionSpace(self.mesh, "CG", 1)
        areas = _assembled(fd.inner(self._normal, fd.TestFunction(linear)) * self._ds)
        with stop_annotating():
            steps = self._at_nodes(areas.riesz_representation("l2"))[:, self.boundary]
        lengths = np.linalg.norm(steps, axis=0)
        return steps / np.where(lengths > 0, lengths, 1)

    def _at_nodes(self, vectors: fd.Function) -> Array:
        with stop_annotating():
            values = fd.Function(fd.VectorFunctionSpace(self.mesh, self.space.ufl_element())).interpolate(vectors)
        return values.dat.data_ro.reshape(-1, self.mesh.geometric_dimension).T
