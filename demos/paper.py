"""The accuracy studies of Duo and Zhang (2019), on (-1, 1)^d with lam = 0.5."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

import tfl_petsc as tfl

LAM = 0.5
REFERENCE_CELLS = 8192
with (Path(__file__).parent / "paper_tables.csv").open() as stream:
    TABLES = list(csv.DictReader(stream))


def bump(x: NDArray, power: float) -> NDArray:
    return np.maximum(1 - x**2, 0) ** power


def laplacian(dim: int, cells: int, alpha: float, gamma: float = 2) -> tfl.TemperedLaplacian:
    return tfl.TemperedLaplacian(tfl.Grid([(-1, 1)] * dim, cells), alpha, LAM, gamma)


def product_of_bumps(grid: tfl.Grid, power: float) -> tfl.Field:
    return grid.field(lambda *x: bump(x[0], power) * (bump(x[1], power) if grid.dim == 2 else 1))


def reference_products(
    dim: int, cells: int, alpha: float, powers: Sequence[float], fine: int = REFERENCE_CELLS
) -> list[NDArray]:
    """The scheme on `fine` cells, applied to each product of bumps, at the nodes of `cells` cells.

    The function is separable, so this takes two small matrix products and no fine field.
    """
    strip = tfl.Grid([(-1, 1), (0, 4 / fine)][:dim], fine, comm=MPI.COMM_SELF)
    L = tfl.TemperedLaplacian(strip, alpha, LAM)
    x, offsets = np.linspace(-1, 1, cells + 1)[1:-1, None], np.arange(fine) * 2 / fine
    pairs = [(bump(x + offsets, power) + bump(x - offsets, power)) * np.where(offsets, 1, 0.5) for power in powers]
    if dim == 1:
        return [pair @ L.entries(range(fine)) for pair in pairs]
    results = np.zeros((len(powers), cells - 1, cells - 1))
    for start in range(0, fine, 512):
        entries = L.entries(range(fine), range(start, min(start + 512, fine)))
        for result, pair in zip(results, pairs, strict=True):
            result += (pair @ entries) @ pair[:, start : start + 512].T
    return list(results)


def coarsened(values: NDArray, cells: int) -> NDArray:
    stride = (len(values) + 1) // cells
    return values[(slice(stride - 1, None, stride),) * values.ndim]


def table_rows(
    table: int, alpha: float, meshes: Sequence[int], fine: int = REFERENCE_CELLS
) -> Iterator[tuple[int, float, float]]:
    """(cells, max error, L2 error). Table 3's error is the difference from twice as many cells."""
    power = {1: 2, 2: 1}.get(table)
    source = reference_products(2, max(meshes), alpha, [power], fine)[0] if power else None
    for cells in meshes:
        L = laplacian(2, cells, alpha)
        if power:
            error = tfl.solve(L, coarsened(source, cells), solver_parameters={"ksp_rtol": 1e-12}) - product_of_bumps(
                L.grid, power
            )
        else:
            error = tfl.solve(L, 1) - L.grid.field(
                coarsened(tfl.solve(laplacian(2, 2 * cells, alpha), 1).gather(), cells)
            )
        yield cells, error.norm("max"), error.norm(2)


def printed_row(table: int, alpha: float, cells: int) -> tuple[str, str]:
    (row,) = (r for r in TABLES if (int(r["table"]), float(r["alpha"]), int(r["cells"])) == (table, alpha, cells))
    return row["max_error"], row["l2_error"]


def units_apart(value: float, printed: str) -> int:
    """In units of the last printed digit."""
    digits, exponent = printed.split("E")
    return abs(round(value / 10 ** (int(exponent) - 3)) - round(float(digits) * 1000))


def table_alphas(table: int) -> list[float]:
    return sorted({float(row["alpha"]) for row in TABLES if int(row["table"]) == table})
