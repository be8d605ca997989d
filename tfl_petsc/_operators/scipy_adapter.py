"""Maps of PETSc vectors, as SciPy's solvers want them."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Array
from .._grid.grid import Grid
from .._grid.nodes import nodes_of
from .matrix import VecMap

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


def linear_operator(grid: Grid, action: VecMap, transpose: VecMap) -> LinearOperator:
    from scipy.sparse.linalg import LinearOperator

    if grid.comm.size > 1:
        raise ValueError("SciPy's solvers run on one rank: make the grid with comm=PETSc.COMM_SELF")
    nodes = nodes_of(grid)
    source, target = nodes.work_vec(), nodes.work_vec()

    def apply(vec_map: VecMap, vector: Array) -> Array:
        if np.iscomplexobj(vector):
            return apply(vec_map, vector.real) + 1j * apply(vec_map, vector.imag)
        nodes.write(source).T[...] = np.asarray(vector).reshape(grid.shape)
        vec_map(source, target)
        return nodes.read(target).T.flatten()

    shape = (nodes.sizes[1],) * 2
    return LinearOperator(shape, matvec=partial(apply, action), rmatvec=partial(apply, transpose), dtype=float)
