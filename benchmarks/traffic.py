"""Runs products for Open MPI to count, and prints a formula's count of one: traffic.py DIM CELLS PRODUCTS."""

import json
import math
import os
import sys

import numpy as np

import tfl_petsc as tfl
from tfl_petsc._transforms.compiled.library import VECTOR_BYTES, usable_builds
from tfl_petsc._transforms.lengths import fast_length

# As between machines.
os.environ["TFL_PETSC_SHARED_MEMORY"] = "0"
VECTOR = VECTOR_BYTES[usable_builds()[0]]
LANES = VECTOR // 8


def share(length: int, parts: int, part: int) -> int:
    return len(np.array_split(np.arange(length), parts)[part])


def expected_traffic(grid: tfl.Grid) -> tuple[int, int]:
    """The (bytes, messages) that this rank sends, on a square or a cube."""
    comm, (_, py, pz) = grid.comm, (*grid.dm.getProcSizes(), 1)[:3]
    _, own_y, own_z = [*(part.stop - part.start for part in grid.owned), 1][:3]
    modes = fast_length(grid.shape[0])
    blocks = math.ceil(modes / LANES)
    rows = comm.allgather(math.ceil(own_y * own_z / (2 * LANES)) * 2 * LANES + 64 // VECTOR)
    layers = [count | 1 for count in comm.allgather(own_z)[::py]]

    def there_and_back(total: int, lines: list[int], place: int) -> list[int]:
        """The vectors in each message, where `total` modes of two parts are shared out."""
        others = [other for other in range(len(lines)) if other != place]
        pairs = [(other, place) for other in others] + [(place, other) for other in others]
        return [2 * share(total, len(lines), modes_of) * lines[lines_of] for modes_of, lines_of in pairs]

    if pz == 1 or math.ceil(blocks / comm.size) * comm.size <= 1.34 * blocks:
        messages = there_and_back(blocks, rows, comm.rank)
    else:
        layer, column = divmod(comm.rank, py)
        messages = there_and_back(blocks, rows[layer * py :][:py], column)
        messages += [2 * share(blocks, py, column) * size for size in there_and_back(modes, layers, layer)]
    return VECTOR * sum(messages), int(np.count_nonzero(messages))


dim, cells, products = map(int, sys.argv[1:4])
grid = tfl.Grid([(-1, 1)] * dim, cells)
mat = tfl.TemperedLaplacian(grid, 1.5, 0.5).mat()
x, y = mat.createVecs()
for _ in range(products):
    mat.mult(x, y)
counts = grid.comm.gather(expected_traffic(grid))
if counts:
    print(json.dumps(counts))
