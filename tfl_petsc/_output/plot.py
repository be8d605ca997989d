"""Drawing a sample of values with Matplotlib, on rank 0."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._support.checks import optional_module
from .._support.collective import failing_together
from .files import replacing


@dataclass(frozen=True)
class Panel:
    """Values on a lattice, x first; NaN is left blank. In 3D it has one node along `fixed_axis`."""

    axes: Sequence[Array]
    values: Array
    fixed_axis: int | None


@dataclass(frozen=True)
class Picture:
    """A curve, or images with one colour bar. `bounds` and `spacing` are the grid's, x first."""

    panels: Sequence[Panel]
    bounds: Sequence[tuple[float, float]]
    spacing: Sequence[float]
    title: str | None
    limits: tuple[float, float] | None


def drawn(comm: MPI.Intracomm, picture: Picture | None, path: Path | None) -> Any:
    """Collective. Rank 0 alone has the picture, and gets the figure. It is saved if there is a `path`."""
    figure = None
    with failing_together(comm):
        if picture is not None:
            figure = _figure(picture)
            figure._repr_png_ = lambda: _as_png(figure)
    if path is not None:
        with replacing(comm, path) as draft, failing_together(comm):
            if figure is not None:
                figure.savefig(draft, format=path.suffix[1:] or "png", dpi=130)
    return figure


def _figure(picture: Picture) -> Any:
    figures = optional_module("matplotlib.figure", "plotting", "matplotlib")
    figure = figures.Figure(figsize=(4.2 * len(picture.panels) + 1.4, 4.4), layout="compressed")
    figure.get_layout_engine().set(w_pad=0.12, h_pad=0.12)
    frames = figure.subplots(1, len(picture.panels), squeeze=False)[0]
    if picture.title:
        figure.suptitle(picture.title, parse_math=False)
    if len(picture.bounds) == 1:
        (curve,) = picture.panels
        frames[0].plot(curve.axes[0], curve.values, marker="." if len(curve.values) < 50 else None)
        frames[0].set(xlabel="x", xlim=picture.bounds[0], ylim=picture.limits)
        return figure
    finite = np.concatenate([panel.values[np.isfinite(panel.values)] for panel in picture.panels])
    lowest, highest = picture.limits or ((finite.min(), finite.max()) if finite.size else (0, 1))
    for frame, panel in zip(frames, picture.panels, strict=True):
        axes, fixed = panel.axes, panel.fixed_axis
        shown = [axis for axis in range(len(axes)) if axis != fixed]
        extent = [axes[a][end] + side * picture.spacing[a] / 2 for a in shown for end, side in ((0, -1), (-1, 1))]
        values = panel.values.reshape([len(axes[a]) for a in shown])
        image = frame.imshow(values.T, origin="lower", extent=extent, vmin=lowest, vmax=highest)
        frame.set(xlabel="xyz"[shown[0]], ylabel="xyz"[shown[1]])
        if fixed is not None:
            frame.set_title(f"{'xyz'[fixed]} = {axes[fixed][0]:.3g}")
    figure.colorbar(image, ax=frames, shrink=0.9)
    return figure


def _as_png(figure: Any) -> bytes:
    """For notebooks, which show a figure made without pyplot only through this."""
    stream = io.BytesIO()
    figure.savefig(stream, format="png")
    return stream.getvalue()
