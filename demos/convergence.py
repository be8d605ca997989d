"""Print the paper's Tables 1-3 beside ours, and plot its truncation errors and the effect of gamma."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import paper
from common import WORLD, arguments, make_parser, say
from matplotlib.figure import Figure
from numpy.typing import NDArray


def print_tables(meshes: Sequence[int], fine: int) -> None:
    gaps = []
    for table in (1, 2, 3):
        say(f"\nTable {table}\nalpha  cells   max: paper   ours        L2: paper   ours        units apart")
        for alpha in paper.table_alphas(table):
            for cells, *errors in paper.table_rows(table, alpha, meshes, fine):
                printed = paper.printed_row(table, alpha, cells)
                gaps.append(max(map(paper.units_apart, errors, printed)))
                columns = "".join(f"{theirs:>12}   {ours:.3E}" for theirs, ours in zip(printed, errors, strict=True))
                say(f"{alpha:5g} {cells:6d} {columns} {gaps[-1]:6d}")
    say(f"\n{sum(gap <= 1 for gap in gaps)} of {len(gaps)} rows agree within one unit of the last digit")


def truncation_errors(
    reference: NDArray, meshes: Sequence[int], alpha: float, power: float, gamma: float = 2
) -> NDArray:
    """[mesh, norm], for the maximum norm and L2."""
    errors = []
    for cells in meshes:
        L = paper.laplacian(reference.ndim, cells, alpha, gamma)
        error = L @ paper.product_of_bumps(L.grid, power) - L.grid.field(paper.coarsened(reference, cells))
        errors.append((error.norm("max"), error.norm(2)))
    return np.array(errors)


def order(errors: NDArray) -> NDArray:
    return np.log2(errors[-2] / errors[-1])


def curve(panel: Any, meshes: Sequence[int], errors: NDArray, label: str, title: str) -> None:
    panel.loglog(2 / np.array(meshes), errors, "o-", label=f"{label}, order {order(errors):.2f}")
    panel.set(xlabel="h", title=title)
    panel.set_xticks(2 / np.array(meshes), [f"1/{cells // 2}" for cells in meshes])
    panel.set_xticks([], minor=True)
    panel.legend(fontsize="small")


def plot_truncation(meshes: Sequence[int], fine: int) -> Figure:
    figure = Figure(figsize=(19, 7.5), layout="constrained")
    panels = figure.subplots(2, 5).T
    for alpha in (0.2, 0.5, 0.8, 1, 1.5, 1.8):
        shifts = np.linspace(-alpha, 1 - alpha, 5) if alpha < 1 else []
        powers = [1 if alpha < 1 else 2, 2.05 + alpha, *(1 + alpha + shift for shift in shifts)]
        references = paper.reference_products(2, max(meshes), alpha, powers, fine)
        rough, smooth, *between = (
            truncation_errors(r, meshes, alpha, p) for r, p in zip(references, powers, strict=True)
        )
        for norm, name in enumerate(("max", "L2")):
            first = 0 if alpha < 1 else 3
            curve(panels[first][norm], meshes, rough[:, norm], f"alpha = {alpha}", f"{name} error, p = {powers[0]}")
            curve(
                panels[first + 1][norm], meshes, smooth[:, norm], f"alpha = {alpha}", f"{name} error, p = 2.05 + alpha"
            )
            if between:
                panels[2][norm].plot(
                    shifts, [order(errors)[norm] for errors in between], "o-", label=f"alpha = {alpha}"
                )
                panels[2][norm].set(xlabel="delta", title=f"{name} order, p = 1 + alpha + delta")
                panels[2][norm].legend(fontsize="small")
    figure.suptitle("Truncation error on u = ((1 - x^2)(1 - y^2))^p")
    return figure


def plot_gamma(meshes: Sequence[int], fine: int) -> Figure:
    figure = Figure(figsize=(10, 8), layout="constrained")
    for dim, row in zip((1, 2), figure.subplots(2, 2), strict=True):
        for alpha, panel in zip((0.6, 1.5), row, strict=True):
            (reference,) = paper.reference_products(dim, max(meshes), alpha, [4], fine)
            for gamma in (alpha + 0.1, 1 + alpha / 2, 1.9, 2):
                errors = truncation_errors(reference, meshes, alpha, 4, gamma)[:, 0]
                curve(panel, meshes, errors, f"gamma = {gamma:g}", f"max error in {dim}D, alpha = {alpha}")
    return figure


parser = make_parser(__doc__, cells=1024, alpha=None, lam=None)
parser.add_argument("--reference-cells", type=int, default=paper.REFERENCE_CELLS, help="the mesh that stands for exact")

with arguments(parser) as args:
    meshes = [cells for cells in (32, 64, 128, 256, 512, 1024) if cells <= args.cells]
    if len(meshes) < 2 or args.reference_cells < 2 * meshes[-1] or args.reference_cells % meshes[-1]:
        raise ValueError("--cells must be 64 or more, and --reference-cells a larger multiple of the finest mesh")
    print_tables(meshes, args.reference_cells)
    for name, plot in (("truncation", plot_truncation), ("gamma", plot_gamma)):
        figure = plot(meshes[:4], min(args.reference_cells, 4096))
        if WORLD.rank == 0:
            figure.savefig(args.output / f"{name}.png", dpi=90)
        say(f"wrote {args.output / name}.png")
