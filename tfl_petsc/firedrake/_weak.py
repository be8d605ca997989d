"""An operator's bilinear form on a user's own space, through a grid that covers the mesh."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import stop_annotating

from .._arrays import Array
from .._grid.domain import rounding_distance
from .._grid.exterior import Exterior, ExteriorData, far_value
from .._grid.functions import evaluated
from .._operators.operator import Operator, assembly_of, terms_of
from .._support.checks import require_finite
from .._support.collective import failing_together
from .._support.petsc import PETSc
from ._covering import covering_of
from ._lattice import extremes, rounding_of
from ._local_share import Differences, constant_diffusivity, diffusivity_of_kernels
from ._spaces import degree_of
from ._spaces import scalar_space as scalar_space
from ._symbol import mean_over_domain, relative_to_mean, second_difference, symbol_axis, symbol_of
from ._transfer import interpolated, sample_shifts

# Of a function's range: values on the boundary this close together count as one constant.
NEARLY_CONSTANT = 1e-3
# In spacings: how far outside the boundary the exterior data are taken, in case they jump on it.
NUDGE = 1e-5
# The wavenumber of a linear element's roughest function along an axis, times its length.
ROUGHEST = 3.0


class WeakOperator:
    """K = h^d I^T (A - κ D) I + κ S. Making one is collective, as is every method.

    I is the `Transfer`, A the grid's matrix and κ a diffusivity that it holds; D and S are minus the
    Laplacian on the grid and on the mesh. Vecs have the layout of `space`. With `exterior` None, the
    exterior value is the mean over the boundary's nodes, whose columns of K then hold its effect.
    """

    def __init__(self, operator: Operator, space: WithGeometry, exterior: ExteriorData | None) -> None:
        if any(term.corrected for _, term in terms_of(operator)):
            raise ValueError(
                "boundary_correction=True is for the grid's own unknowns. On a mesh the elements carry the boundary, "
                "so leave it out."
            )
        with stop_annotating():
            self.operator, self.space, self.exterior = operator, scalar_space(space), exterior
            self._covering = covering_of(operator.grid, self.space.mesh())
            self._transfer, self._forms = self._covering.transfer(self.space), self._covering.local_forms(self.space)
        self.nodes, self._assembly = self._covering.nodes, assembly_of(operator)
        self._differences, self._laplacian = Differences(self.nodes), self._forms.laplacian
        self._source, self._result, self._work = self.nodes.new_vec(), self.nodes.new_vec(), self._new_vec()
        self._of_kernels = diffusivity_of_kernels(self._assembly)
        self._on_grid = self._of_kernels + constant_diffusivity(self._assembly)
        self._on_mesh = self.at_nodes(self._on_grid)
        self._boundary_count = self.nodes.comm.allreduce(len(self._forms.boundary))

    @property
    def mass(self) -> PETSc.Mat:
        return self._forms.mass

    def _new_vec(self) -> PETSc.Vec:
        return self._laplacian.createVecLeft()

    def at_nodes(self, values: Array | float) -> Array | float:
        """Values at the grid's unknowns, interpolated to the nodes of the space."""
        return interpolated(self.nodes, np.asarray(values), self._forms.points) if np.ndim(values) else values

    def mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, transpose=False)
        if self.exterior is None:
            total = self.nodes.comm.allreduce(float(x.array_r[self._forms.boundary].sum()))
            if total:
                y.axpy(total / self._boundary_count, self._unit_load)

    def mult_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, transpose=True)
        if self.exterior is None:
            y.array[self._forms.boundary] += x.dot(self._unit_load) / self._boundary_count

    def value(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.check(x)
        self.mult(x, y)
        y.axpy(1.0, self.load)

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        self._transfer.to_grid(x, self._source)
        self._on_the_grid(transpose)
        self._transfer.to_mesh(self._result, y)
        if transpose:
            np.multiply(x.array_r, self._on_mesh, out=self._work.array)
            self._laplacian.multAdd(self._work, y, y)
        else:
            self._laplacian.mult(x, self._work)
            self._work.array[:] *= self._on_mesh
            y.axpy(1.0, self._work)

    def _on_the_grid(self, transpose: bool = False) -> None:
        """result = (A - κ D) source, among the grid's unknowns."""
        nodes = self.nodes
        if nodes.inside is not None:
            nodes.write(self._source)[...] *= nodes.inside
        self._assembly.apply(self._source, self._result, transpose)
        source, result = nodes.read(self._source), nodes.write(self._result)
        if transpose:
            result -= self._differences.of(self._confined(self._on_grid * source))
        else:
            result -= self._on_grid * self._differences.of(source)
        self._confined(result)

    def _confined(self, values: Array) -> Array:
        if self.nodes.inside is not None:
            values[~self.nodes.inside] = 0
        return values

    @cached_property
    def load(self) -> PETSc.Vec:
        return self.load_of(self.exterior or 0.0)

    @cached_property
    def _unit_load(self) -> PETSc.Vec:
        """That of the exterior value 1: the operator on a constant, less K on it."""
        ones, image, load = self._new_vec(), self._new_vec(), self._new_vec()
        ones.set(1.0)
        self._apply(ones, image, transpose=False)
        self.nodes.write(self._result)[...] = self._assembly.exterior_effect(1.0)
        self._transfer.to_mesh(self._result, load)
        load.axpy(-1.0, image)
        return load

    def load_of(self, exterior: ExteriorData) -> PETSc.Vec:
        """A new Vec: what these exterior data add to K u, where K is that of zero data."""
        nodes, load, far = self.nodes, self._new_vec(), far_value(exterior)
        load.zeroEntries()
        if isinstance(exterior, Exterior):
            nodes.write(self._source)[...] = self._uncovered_means(exterior)
            self._on_the_grid()
            effect = self._assembly.exterior_effect(exterior) - self._assembly.exterior_effect(far)
            effect = effect - self._on_grid * self._differences.of_exterior(exterior)
            nodes.write(self._result)[...] += self._confined(effect)
            self._transfer.to_mesh(self._result, load)
            load.array -= self._on_mesh * self._forms.jump_load(self._outside_the_boundary(exterior) - far)
        if far:
            load.axpy(far, self._unit_load)
        return load

    def _data_at(self, exterior: Exterior, points: Array) -> Array:
        with failing_together(self.nodes.comm):
            values = np.array(evaluated("exterior", exterior.function, list(points)), float)
            require_finite("exterior, just outside the mesh,", values)
        return values

    def _uncovered_means(self, exterior: Exterior) -> Array:
        """What the samples that miss the mesh add to the pixels of the grid's unknowns."""
        nodes, shifts = self.nodes, sample_shifts(len(self.nodes.box))
        samples, *places = np.nonzero(~self._transfer.covered & nodes.in_domain(nodes.box))
        by_axis = enumerate(zip(nodes.box, places, shifts[samples].T[::-1], strict=True))
        points = np.array([nodes.positions(axis, own.start + place + shift) for axis, (own, place, shift) in by_axis])
        means = np.zeros(nodes.local_shape)
        np.add.at(means, tuple(places), (self._data_at(exterior, points[::-1]) - far_value(exterior)) / len(shifts))
        return means

    def _outside_the_boundary(self, exterior: Exterior) -> Array:
        """The data's limit from outside, at the boundary's nodes."""
        points = self._forms.points[:, self._forms.boundary]
        step = max(NUDGE * min(self.nodes.spacing), rounding_distance(self.nodes)) * self._forms.outward
        near, further = (self._data_at(exterior, points + count * step) for count in (1, 2))
        return 2 * near - further

    def check(self, x: PETSc.Vec) -> None:
        self._covering.require_unmoved()
        if self.exterior is not None:
            return
        comm = self.nodes.comm
        (least, greatest), (lowest, highest) = (extremes(comm, x.array_r[part]) for part in (self._forms.boundary, ...))
        if greatest - least > NEARLY_CONSTANT * (highest - lowest) + rounding_of(comm, x.array_r):
            sides = ' and on "top" and "bottom"' if self.space.extruded else ""
            raise ValueError(
                f"the operator takes its exterior value from u on the boundary, but u ranges from {least:g} to "
                f'{greatest:g} there. Impose one constant on "on_boundary"{sides}, or give the data outside the mesh '
                "as UFLOperator(op, exterior=)."
            )

    def symbol(self, wavenumbers: Array) -> Array:
        """About what the nonlocal terms multiply a wave by, with their mean row weights.

        The grid does not see waves much shorter than its pixels, which get only the diffusion.
        """
        h = self.nodes.spacing[symbol_axis(self.nodes)]
        resolved, diffusivity = np.minimum(wavenumbers, np.pi / h), mean_over_domain(self.nodes, self._of_kernels)
        rest = symbol_of(self._assembly, resolved) - diffusivity * second_difference(resolved, h)
        return rest / (1 + (wavenumbers * h) ** 2 / 12) + diffusivity * wavenumbers**2

    @cached_property
    def highest_wavenumber(self) -> float:
        """About that of the space's roughest function."""
        return (
            ROUGHEST
            * self._covering.geometry.cells.dim**0.5
            * degree_of(self.space)
            / self._covering.geometry.shortest_edge
        )

    @cached_property
    def jump_cost(self) -> float:
        """About what a jump of 1 on the boundary adds to the form, for each unit of area."""
        h = min(self.nodes.spacing)
        return h * float(self.symbol(np.array([1 / h]))[0])

    def diagonal(self) -> PETSc.Vec:
        """A new Vec near the diagonal of K: each basis function is taken as a wave."""
        result, mass = self._laplacian.getDiagonal(), self.mass.getDiagonal().array_r.copy()
        wavenumbers = np.sqrt(result.array_r / mass)
        samples = np.geomspace(*extremes(self.nodes.comm, wavenumbers), 16)
        kernels = np.interp(wavenumbers, samples, self.symbol(samples))
        kernels *= self.at_nodes(relative_to_mean(self.nodes, self._of_kernels))
        local = self._assembly.coefficients
        result.array = mass * (kernels + self.at_nodes(local.diffusivity) * wavenumbers**2 + self.at_nodes(local.rate))
        return result
