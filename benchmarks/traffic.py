"""Runs products for Open MPI to count, and prints a formula's count of one: traffic.py DIM CELLS PRODUCTS."""

import json
import sys

import numpy as np

import tfl_petsc as tfl

COMPLEX_BYTES = 16


def share(length: int, parts: int, part: int) -> int:
    return len(np.array_split(np.arange(length), parts)[part])


def expected_traffic(grid: tfl.Grid) -> tuple[int, int]:
    """The (bytes, messages) that this rank sends, when the cells are a good FFT length."""
    ranks, rank = grid.comm.size, grid.comm.rank
    (_, ny, nz), (_, own_y, own_z) = (*grid.shape, 1)[:3], [*(part.stop - part.start for part in grid.owned), 1][:3]
    _, py, pz = (*grid.dm.getProcSizes(), 1)[:3]
    modes_x, modes_y = grid.shape[0] + 2, 2 * (ny + 1)
    if pz == 1 or 4 * ranks <= modes_x:
        own_x = share(modes_x, ranks, rank)
        sent = (modes_x - own_x) * own_y * own_z + own_x * (ny * nz - own_y * own_z)
        return COMPLEX_BYTES * sent, 2 * (ranks - 1)
    own_x, own_ky = share(modes_x, py, rank % py), share(modes_y, pz, rank // py)
    first = own_z * ((modes_x - own_x) * own_y + own_x * (ny - own_y))
    second = own_x * ((modes_y - own_ky) * own_z + own_ky * (nz - own_z))
    return COMPLEX_BYTES * (first + second), 2 * (py - 1) + 2 * (pz - 1)


dim, cells, products = map(int, sys.argv[1:4])
grid = tfl.Grid([(-1, 1)] * dim, cells)
mat = tfl.TemperedLaplacian(grid, 1.5, 0.5).mat()
x, y = mat.createVecs()
for _ in range(products):
    mat.mult(x, y)
counts = grid.comm.gather(expected_traffic(grid))
if counts:
    print(json.dumps(counts))
