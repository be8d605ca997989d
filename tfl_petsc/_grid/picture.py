"""Bringing a sample of a field, of bounded size, to rank 0 for a picture."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._output.plot import Panel, Picture
from .nodes import Nodes

# By the dimension of what is drawn, the most points along an axis.
MOST_POINTS = {1: 8192, 2: 1024}


def picture_of(nodes: Nodes, values: Array, title: str | None, limits: tuple[float, float] | None) -> Picture | None:
    """Collective. `values` are this rank's, in storage order. None on the other ranks."""
    panels = [_panel(nodes, values, axis) for axis in ([0, 1, 2] if len(nodes.shape) == 3 else [None])]
    if nodes.comm.rank:
        return None
    return Picture([panel for panel in panels if panel], nodes.bounds[::-1], nodes.spacing[::-1], title, limits)


def _panel(nodes: Nodes, values: Array, fixed_axis: int | None) -> Panel | None:
    """Every few nodes, in the middle of `fixed_axis`."""
    most, owned = MOST_POINTS[min(len(nodes.shape), 2)], nodes.box[::-1]
    picks = [
        np.array([length // 2])
        if axis == fixed_axis
        else np.linspace(0, length - 1, min(length, most)).round().astype(int)
        for axis, length in enumerate(nodes.shape)
    ]
    places = [np.flatnonzero((own.start <= pick) & (pick < own.stop)) for pick, own in zip(picks, owned, strict=True)]
    index = np.ix_(*[pick[place] - own.start for pick, place, own in zip(picks, places, owned, strict=True)])
    sample = values.T[index] if nodes.inside is None else np.where(nodes.inside.T[index], values.T[index], np.nan)
    parts = nodes.comm.gather((places, sample))
    if parts is None:
        return None
    whole = np.empty([len(pick) for pick in picks])
    for places, sample in parts:
        whole[np.ix_(*places)] = sample
    return Panel([axis.ravel() for axis in nodes.mesh(picks[::-1])], whole, fixed_axis)
