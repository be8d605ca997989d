"""Ways to transpose a distributed array there and back: mpiexec -n 2 redistribution.py CELLS."""

import sys
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
from measure import duration, interleaved, require_same, row, table

from tfl_petsc._support.petsc import MPI, PETSc
from tfl_petsc._transforms.layout import even_share
from tfl_petsc._transforms.redistribution import Redistribution

comm, size = MPI.COMM_WORLD, int(sys.argv[1])
own, whole = even_share(size, comm.size, comm.rank), range(size)
numbers = np.add.outer(size * np.arange(size), np.arange(size))
rows, columns = numbers[own.start : own.stop].astype(float), np.zeros((size, len(own)))
Moves = tuple[Callable[[], None], Callable[[], None]]


def alltoallw() -> Moves:
    plan = Redistribution(comm, (own, whole), (whole, own), float)
    return lambda: plan.forward(rows, columns), lambda: plan.backward(columns, rows)


def petsc_scatter() -> Moves:
    source, target = (PETSc.Vec().createWithArray(array, comm=comm) for array in (rows, columns))
    wanted = PETSc.IS().createGeneral(numbers[:, own.start : own.stop].astype(PETSc.IntType), comm=comm)
    plan = PETSc.Scatter().create(source, wanted, target, None)
    return lambda: plan.scatter(source, target), lambda: plan.scatter(target, source, mode="reverse")


def mpi4py_fft() -> Moves:
    from mpi4py_fft.pencil import Pencil, Subcomm

    pencil = Pencil(Subcomm(comm, [0, 1]), (size, size), axis=1)
    plan = pencil.transfer(pencil.pencil(0), float)
    return lambda: plan.forward(rows, columns), lambda: plan.backward(columns, rows)


ways = {"`MPI_Alltoallw`, own share copied directly": alltoallw(), "PETSc's `VecScatter`": petsc_scatter()}
if find_spec("mpi4py_fft"):
    ways["mpi4py-fft"] = mpi4py_fft()
for there, _ in ways.values():
    columns[...] = 0
    there()
    require_same(columns, numbers[:, own.start : own.stop], 0)
times = interleaved(*(lambda moves=moves: [move() for move in moves] for moves in ways.values()), rounds=40)
if comm.rank == 0:
    table(f"{size}² doubles, there and back, {comm.size} ranks", "Time")
    for name, time in zip(ways, times, strict=True):
        row(name, duration(time))
