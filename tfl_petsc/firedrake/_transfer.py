"""The matrix I from a finite-element space to a grid: the mean of a function over each node's pixel.

A node's pixel is the box of one spacing around it. The mean is taken at a few samples, and those
that miss the mesh count as zero. One value at the node would do for I, but not for its transpose,
which is a quadrature of the basis functions: its error does not fall as mesh and grid are refined together.
"""

from __future__ import annotations

import math

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from scipy.sparse import csr_matrix

from .._arrays import Array
from .._grid.nodes import Nodes
from .._support.petsc import PETSc
from ._cells import Basis, Cells, Located, cell_nodes
from ._symbol import mean_over_domain

# By dimension, a rank-1 lattice rule: its size and its generator. No two samples line up along an axis or a diagonal.
RULES = {1: (9, (1,)), 2: (5, (1, 2)), 3: (7, (1, 2, 3))}
# In spacings: a sample this close to a cell is in it.
SLACK = 1e-9


def sample_shifts(dim: int) -> Array:
    """[sample, axis], in spacings from the node. They come in opposite pairs, so the mean of a plane is exact."""
    count, generator = RULES[dim]
    return (np.outer(np.arange(count), generator) + count // 2) % count / count - count // 2 / count


class Transfer:
    """Collective, as is every method.

    Attributes:
        covered: [sample, this rank's nodes]: whether the sample lies in the mesh.
        volume: that of a pixel.
    """

    def __init__(self, nodes: Nodes, space: WithGeometry, cells: Cells) -> None:
        self.nodes, self.volume = nodes, math.prod(nodes.spacing)
        self._basis, self._count = Basis(space), RULES[cells.dim][0]
        self._columns = space.dof_dset.lgmap.indices[cell_nodes(space)]
        self._sizes = space.dof_dset.size, space.dim()
        # A pixel gets a row from each batch of cells that meets it, and the scatter adds them up.
        self._rows: list[tuple[Array, Array, csr_matrix]] = []
        self._add_shared(self._add_unshared(cells))
        numbers, flags, blocks = zip(*self._rows, strict=True)
        del self._rows, self._columns
        self._matrix = self._stacked(blocks)
        self._scatter, self._as_rows = _scatter_to(nodes, np.concatenate(numbers))
        self._as_rows.array[:] = np.concatenate(flags)
        marks = nodes.new_vec()
        self._add_rows(marks)
        bits = np.rint(nodes.read(marks)).astype(np.uint16)
        self.covered = np.array([bits >> sample & 1 for sample in range(self._count)], bool)

    def _add_unshared(self, cells: Cells) -> list[tuple[Located, Array, Array]]:
        """Returns the rest: the samples on facets, with their nodes' numbers and their places in the rule."""
        nodes, shifts = self.nodes, sample_shifts(cells.dim)
        bounds, spacing, shape = np.array(nodes.bounds[::-1]), np.array(nodes.spacing[::-1]), np.array(nodes.shape)
        slack = SLACK + 8 * float(np.spacing(np.abs(bounds).max()) / spacing.min())
        rest = []
        for batch in cells.batches(bounds[:, 0] + spacing, spacing, slack):
            parts = [batch.locate(shift) for shift in shifts]
            samples = np.repeat(np.arange(len(shifts)), [len(part.cells) for part in parts])
            found = Located(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))
            in_grid = ((found.indices >= 0) & (found.indices < shape[:, None])).all(axis=0)
            for shared in (False, True):
                chosen = np.flatnonzero(in_grid & (found.shared == shared))
                part = Located(*(array[..., chosen] for array in found))
                numbers = nodes.layout.numbering(list(part.indices[::-1]))
                if shared:
                    rest.append((part, numbers, samples[chosen]))
                else:
                    self._add(part, numbers, samples[chosen], np.ones(len(chosen)))
        return rest

    def _add_shared(self, parts: list[tuple[Located, Array, Array]]) -> None:
        """The cells that share a sample, on whatever ranks, each give an equal part of it."""
        none, no_points = np.zeros(0, np.int64), np.zeros((len(self.nodes.shape), 0))
        located, *rest = zip((Located(none, no_points, no_points, none), none, none), *parts, strict=True)
        found = Located(*(np.concatenate(arrays, axis=-1) for arrays in zip(*located, strict=True)))
        numbers, samples = map(np.concatenate, rest)
        scatter, local = _scatter_to(self.nodes, numbers)
        counts, shares = self.nodes.new_vec(), np.ones(len(numbers))
        for sample in range(self._count):
            local.array[:] = samples == sample
            counts.zeroEntries()
            scatter.scatter(local, counts, PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
            scatter.scatter(counts, local)
            shares[samples == sample] /= local.array_r[samples == sample]
        self._add(found, numbers, samples, shares)

    def _add(self, found: Located, numbers: Array, samples: Array, shares: Array) -> None:
        distinct, rows = np.unique(numbers, return_inverse=True)
        values = self._basis.values(found.reference) * (shares / self._count)[:, None]
        places = np.repeat(rows.astype(PETSc.IntType), values.shape[1]), self._columns[found.cells].ravel()
        block = csr_matrix((values.ravel(), places), shape=(len(distinct), self._sizes[1]))
        # Each sample sets one bit of its pixel's flags. The copy drops the room that repeated entries took.
        self._rows.append((distinct, np.bincount(rows, shares * 2.0**samples, len(distinct)), block.copy()))

    def _stacked(self, blocks: tuple[csr_matrix, ...]) -> PETSc.Mat:
        lengths = np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)])
        columns = np.concatenate([block.indices for block in blocks], dtype=PETSc.IntType)
        csr = np.cumsum(lengths, dtype=PETSc.IntType), columns, np.concatenate([block.data for block in blocks])
        sizes = (len(lengths) - 1, PETSc.DECIDE), self._sizes
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.nodes.comm)  # type: ignore[arg-type]

    def _add_rows(self, target: PETSc.Vec) -> None:
        target.zeroEntries()
        self._scatter.scatter(self._as_rows, target, PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)

    def to_grid(self, x: PETSc.Vec, target: PETSc.Vec) -> None:
        """target = I x."""
        self._matrix.mult(x, self._as_rows)
        self._add_rows(target)

    def to_mesh(self, source: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = the integrals of the basis functions against the pixels' values: volume * I^T source."""
        self._scatter.scatter(source, self._as_rows)
        self._matrix.multTranspose(self._as_rows, y)
        y.scale(self.volume)


def interpolated(nodes: Nodes, values: Array, points: Array) -> Array:
    """Collective. Multilinear between the unknowns around each point, given as [axis, point]; else their mean."""
    lower, spacing, shape = (
        np.array(a)[:, None] for a in (np.array(nodes.bounds)[:, 0], nodes.spacing, nodes.shape[::-1])
    )
    places = np.clip((points[::-1] - lower) / spacing - 1, 0, shape - 1)
    steps = np.indices((2,) * len(places)).reshape(len(places), -1, 1)
    corners = np.floor(places).astype(np.int64)[:, None] + steps
    weights = (1 - np.abs(corners - places[:, None])).prod(axis=0)
    scatter, listed = _scatter_to(nodes, nodes.layout.numbering(list(np.minimum(corners, shape[:, None] - 1))).ravel())
    inside, vec, sums = nodes.in_domain(nodes.box), nodes.new_vec(), []
    for known in (np.where(inside, values, 0.0), inside):
        nodes.write(vec)[...] = known
        scatter.scatter(vec, listed)
        sums.append((weights * listed.array_r.reshape(weights.shape)).sum(axis=0))
    return np.divide(
        sums[0], sums[1], out=np.full(places.shape[1], mean_over_domain(nodes, values)), where=sums[1] > 1e-6
    )


def _scatter_to(nodes: Nodes, numbers: Array) -> tuple[PETSc.Scatter, PETSc.Vec]:
    """From the grid's Vecs to each rank's list of its nodes, which may repeat; and a Vec for those lists."""
    listed = PETSc.Vec().createMPI((len(numbers), PETSc.DECIDE), comm=nodes.comm)  # type: ignore[arg-type]
    sources = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=nodes.comm)  # type: ignore[arg-type]
    return PETSc.Scatter().create(nodes.new_vec(), sources, listed, None), listed
