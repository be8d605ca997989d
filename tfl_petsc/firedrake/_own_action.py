"""An operator acting on the nodal values of the grid's own space."""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.sparse import csr_matrix

from .._arrays import Array
from .._grid.exterior import ExteriorData, far_value
from .._grid.nodes import widened
from .._operators.operator import Operator, assembly_of
from .._support.petsc import PETSc
from ._action import Action
from ._lattice import Selection, extremes, rounding_of
from ._mesh import GridMesh

# Relative to the range of u: how far it may miss its exterior data on the boundary, as the tail of a Gaussian does.
SLACK = 1e-3


class Extrapolation:
    """Collective. Continues values from the free nodes to the fixed nodes that share a cell with one.

    A mass matrix mixes those nodes into their neighbours' equations, where a zero would be an error
    of order one. Each takes the mean of the linear extrapolations along its shortest ways in.
    """

    def __init__(self, mesh: GridMesh) -> None:
        nodes, dim = mesh.nodes, len(mesh.indices)
        self.stages: list[tuple[Array, csr_matrix, Selection]] = []
        # The same map as (degree of freedom, grid node, weight).
        self.entries: list[tuple[Array, Array, Array]] = []
        waiting = mesh.selection.boundary
        if nodes.inside is not None:
            near = maximum_filter(nodes.in_domain(widened(nodes.box)), size=3)[(slice(1, -1),) * dim]
            waiting = np.union1d(waiting, np.flatnonzero(mesh.selection.flags(near & ~nodes.inside)))
        steps = np.array(list(itertools.product((-1, 0, 1), repeat=dim)))
        for length in range(1, dim + 1):
            ways = steps[np.abs(steps).sum(axis=1) == length].T
            # Indexed [axis, node, way, first or second neighbour].
            lines = mesh.indices[:, waiting, None, None] + ways[:, None, :, None] * np.array([1, 2])
            free = Selection(nodes, lines.reshape(dim, -1)).flags(nodes.in_domain(nodes.box)).reshape(lines.shape[1:])
            first, both = free[..., 0], free.all(axis=-1)
            count = first.sum(axis=1)
            weights = np.stack([1.0 * first + both, -1.0 * both], axis=-1) / np.maximum(count, 1)[:, None, None]
            used = weights != 0
            rows = used.nonzero()[0]
            matrix = csr_matrix((weights[used], (rows, np.arange(len(rows)))), shape=(len(waiting), len(rows)))
            self.stages.append((waiting[count > 0], matrix[count > 0], Selection(nodes, lines[:, used])))
            self.entries.append((waiting[rows], nodes.layout.numbering(list(lines[:, used])), weights[used]))
            waiting = waiting[count == 0]

    def apply(self, vec: PETSc.Vec, out: Array) -> None:
        for targets, matrix, sources in self.stages:
            out[targets] = matrix @ sources.pull(vec)

    def add_transpose(self, values: Array, vec: PETSc.Vec) -> None:
        for targets, matrix, sources in self.stages:
            sources.push(matrix.T @ values[targets], vec, add=True)


class NodalAction(Action):
    """On the grid's own space, whose nodes are the grid's. With exterior data given, fixed nodes have no effect."""

    def __init__(self, operator: Operator, mesh: GridMesh, has_data: bool) -> None:
        super().__init__(operator, mesh.space, has_data)
        self.mesh, self.nodes, self.selection, self.assembly = mesh, mesh.nodes, mesh.selection, assembly_of(operator)
        self.free = self.nodes.in_domain(self.nodes.box)
        self.of_ones = 0.0 if has_data else self.assembly.exterior_effect(1.0)
        self.extrapolation = Extrapolation(mesh)
        self._source, self._result = self.nodes.new_vec(), self.nodes.new_vec()

    def apply(self, u: Array) -> Array:
        far = 0.0
        if self.exterior is None:
            far = self.nodes.comm.allreduce(float(u[self.selection.fixed].sum())) / self.mesh.fixed_count
        return self._applied(u, far, far * self.of_ones if far else 0.0)

    def effect(self, exterior: ExteriorData) -> tuple[Array, ...]:
        """The second array has the data at the fixed nodes."""
        expected = np.zeros(self.selection.size)
        load = self._applied(expected, far_value(exterior), self.assembly.exterior_effect(exterior))
        expected[self.selection.fixed] = self.mesh.exterior_at_fixed_nodes(exterior)
        return load, expected

    def _applied(self, u: Array, far: float, effect: Array | float) -> Array:
        self.selection.push(np.ascontiguousarray(u), self._source)
        source = self.nodes.write(self._source)
        source -= far
        source *= self.free
        self.assembly.apply(self._source, self._result)
        self.nodes.write(self._result)[...] += effect
        out = self.selection.pull(self._result)
        self.extrapolation.apply(self._result, out)
        return out

    def transpose(self, weights: Array) -> Array:
        self.selection.push(weights, self._source)
        self.nodes.write(self._source)[...] *= self.free
        self.extrapolation.add_transpose(weights, self._source)
        self.assembly.apply(self._source, self._result, transpose=True)
        out = self.selection.pull(self._result)
        if self.exterior is None:
            by_far_value = np.sum(self.nodes.read(self._source) * self.of_ones) - self.nodes.read(self._result).sum()
            out[self.selection.fixed] = self.nodes.comm.allreduce(float(by_far_value)) / self.mesh.fixed_count
        return out

    def diagonal(self, weights: PETSc.Mat) -> Array:
        diagonal = weights.matMult(self.near_field).getDiagonal().array_r.copy()
        # A fixed node acts only through its share of the exterior value.
        fixed, effect, weighted = self.selection.fixed, weights.createVecRight(), weights.createVecLeft()
        share = np.zeros(len(diagonal))
        share[fixed] = 1 / self.mesh.fixed_count
        effect.array[:] = self.apply(share)
        weights.mult(effect, weighted)
        diagonal[fixed] = weighted.array_r[fixed]
        return diagonal

    @cached_property
    def near_field(self) -> PETSc.Mat:
        """An AIJ Mat with the derivative's entries between neighbours, in the columns of the free nodes."""
        rows = np.setdiff1d(np.arange(self.selection.size), self.selection.fixed)
        copies = rows, self.nodes.layout.numbering(list(self.mesh.indices[:, rows])), np.ones(len(rows))
        # Around a staircase, a neighbour's extrapolation may start from three nodes away.
        near = self.operator.near_field(1 if self.nodes.inside is None else 3)
        extended = self._from_grid([copies, *self.extrapolation.entries])
        return extended.matMult(near).matMult(self._from_grid([copies]).transpose())

    def _from_grid(self, entries: list[tuple[Array, Array, Array]]) -> PETSc.Mat:
        rows, columns, weights = map(np.concatenate, zip(*entries, strict=True))
        local = csr_matrix((weights, (rows, columns)), shape=(self.selection.size, self.nodes.sizes[1]))
        csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
        sizes = (self.selection.size, PETSc.DECIDE), self.nodes.sizes
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.nodes.comm)  # type: ignore[arg-type]

    @cached_property
    def strength(self) -> float:
        """The mean magnitude of the operator's diagonal."""
        entries = np.abs(self.assembly.diagonal()[self.free])
        total, count = self.nodes.comm.allreduce(np.array([entries.sum(), entries.size]))
        return float(total / count)

    def check(self, u: Array, effect: tuple[Array, ...] | None) -> None:
        """Otherwise the local terms and this one would each solve for other boundary data."""
        if self.mesh.has_moved():
            raise ValueError("the grid's mesh has been moved, so the operator no longer applies to functions on it")
        comm, fixed = self.nodes.comm, u[self.selection.fixed]
        least, greatest = extremes(comm, u)
        allowed = rounding_of(comm, u) + SLACK * (greatest - least)
        if self.exterior is None:
            least, greatest = extremes(comm, fixed)
            if greatest - least > allowed:
                raise ValueError(
                    "the operator takes its exterior value from u on the boundary and outside the domain, but u "
                    f'ranges from {least:g} to {greatest:g} there. Impose one constant on "on_boundary", or give '
                    "data that varies to both UFLOperator(op, exterior=) and dirichlet_bc(grid, exterior)."
                )
        elif effect and (gap := extremes(comm, np.abs(fixed - effect[1][self.selection.fixed]))[1]) > allowed:
            raise ValueError(
                f"u differs from the operator's exterior data by up to {gap:g} on the boundary or outside the "
                "domain: impose dirichlet_bc(grid, exterior) with the same data, and make it again when they change"
            )
