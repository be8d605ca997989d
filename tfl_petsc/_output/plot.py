"""Pictures of fields. Rank 0 draws them, from a sample of bounded size."""

from __future__ import annotations

import io
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Array
from .._grid.field import Field
from .._grid.nodes import nodes_of
from .._support.checks import optional_module
from .._support.collective import failing_together
from .files import replacing

# By the dimension of what is drawn, the most points along an axis.
MOST_POINTS = {1: 8192, 2: 1024}


def _sample(field: Field, fixed_axis: int | None) -> tuple[list[Array], Array] | None:
    """Collective. On rank 0: coordinates and values of every few nodes, in the middle of `fixed_axis`."""
    grid, nodes = field.grid, nodes_of(field.grid)
    most = MOST_POINTS[min(grid.dim, 2)]
    picks = [
        np.array([length // 2])
        if axis == fixed_axis
        else np.linspace(0, length - 1, min(length, most)).round().astype(int)
        for axis, length in enumerate(grid.shape)
    ]
    places = [
        np.flatnonzero((own.start <= pick) & (pick < own.stop)) for pick, own in zip(picks, grid.owned, strict=True)
    ]
    index = np.ix_(*[pick[place] - own.start for pick, place, own in zip(picks, places, grid.owned, strict=True)])
    values = nodes.read(field.vec).T[index]
    parts = grid.comm.gather(
        (places, values if nodes.inside is None else np.where(nodes.inside.T[index], values, np.nan))
    )
    if parts is None:
        return None
    whole = np.empty([len(pick) for pick in picks])
    for places, values in parts:
        whole[np.ix_(*places)] = values
    return [axis.ravel() for axis in nodes.mesh(picks[::-1])], whole


def _draw(field: Field, samples: list[Any], title: str | None, limits: tuple[float, float] | None) -> Any:
    figures = optional_module("matplotlib.figure", "plotting", "matplotlib")
    figure = figures.Figure(figsize=(4.2 * len(samples) + 1.4, 4.4), layout="constrained")
    panels = figure.subplots(1, len(samples), squeeze=False)[0]
    if title:
        figure.suptitle(title, parse_math=False)
    if field.grid.dim == 1:
        (((x,), values),) = samples
        panels[0].plot(x, values, marker="." if len(x) < 50 else None)
        panels[0].set(xlabel="x", xlim=field.grid.bounds[0], ylim=limits)
        return figure
    finite = np.concatenate([values[np.isfinite(values)] for _, values in samples])
    lowest, highest = limits or ((finite.min(), finite.max()) if finite.size else (0, 1))
    for fixed, (panel, (axes, values)) in enumerate(zip(panels, samples, strict=True)):
        shown = [axis for axis in range(field.grid.dim) if field.grid.dim == 2 or axis != fixed]
        extent = [
            axes[axis][end] + side * field.grid.spacing[axis] / 2 for axis in shown for end, side in ((0, -1), (-1, 1))
        ]
        image = panel.imshow(
            values.reshape([len(axes[a]) for a in shown]).T, origin="lower", extent=extent, vmin=lowest, vmax=highest
        )
        panel.set(xlabel="xyz"[shown[0]], ylabel="xyz"[shown[1]])
        if field.grid.dim == 3:
            panel.set_title(f"{'xyz'[fixed]} = {axes[fixed][0]:.3g}")
    figure.colorbar(image, ax=panels, shrink=0.9)
    return figure


def plot_field(
    field: Field, path: str | os.PathLike[str] | None, title: str | None, limits: tuple[float, float] | None
) -> Any:
    comm, figure = field.grid.comm, None
    samples = [_sample(field, axis) for axis in (range(3) if field.grid.dim == 3 else [None])]
    with failing_together(comm):
        if comm.rank == 0:
            figure = _draw(field, samples, title, limits)
            figure._repr_png_ = lambda: _as_png(figure)
    if path is not None:
        with replacing(comm, Path(path)) as draft, failing_together(comm):
            if figure is not None:
                figure.savefig(draft, format=Path(path).suffix[1:] or "png", dpi=130)
    return figure


def _as_png(figure: Any) -> bytes:
    """For notebooks, which show a figure made without pyplot only through this."""
    stream = io.BytesIO()
    figure.savefig(stream, format="png")
    return stream.getvalue()
