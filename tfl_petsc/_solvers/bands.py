"""Coefficients that vary in space, for a transform that diagonalises only constant ones.

The spectrum is cut into overlapping bands. Each band is scaled, node by node, by what the operator
is at that wavenumber, with the coefficients averaged over a wavelength.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._transforms.pyramid import Coarsening, pyramid
from .summary import OperatorSummary
from .symbols import Symbols

BAND_RATIO = 5.0
# A band whose local operator varies less than this is left unscaled.
TOLERATED_VARIATION = 2.0


def _averaged(levels: Sequence[Coarsening], total: Array, count: Array, depth: int, fallback: float) -> Array:
    """total / count, averaged over 2^depth nodes, and filled in from further away where count is 0."""
    mean: Array | float = fallback
    if levels:
        level = levels[0]
        coarse = _averaged(levels[1:], level.restrict(total), level.restrict(count), depth - 1, fallback)
        mean = level.prolong(coarse) / level.prolong(np.ones_like(coarse))
        if depth > 0:
            return np.asarray(mean)
    return np.divide(total, count, out=np.broadcast_to(mean, total.shape).copy(), where=count > 0)


def bands(
    summary: OperatorSummary, symbols: Symbols, typical: tuple[float, float]
) -> Iterator[tuple[Array, Array | None]]:
    """Collective. Yields each band's share of the spectrum, and its scaling in space or None."""
    nodes, weight = summary.nodes, summary.weight
    free = np.ones(nodes.local_shape, bool) if summary.free is None else summary.free
    varying = np.maximum(summary.diffusivity, 0), np.maximum(summary.rate, 0)
    typical = max(typical[0], 0.0), max(typical[1], 0.0)
    lowest, highest = symbols.lowest_wavenumber, symbols.highest_wavenumber
    centres = np.geomspace(lowest, highest, 1 + math.ceil(math.log(highest / lowest, BAND_RATIO)))
    levels = nodes.shared_plan("covering pyramid", lambda: pyramid(nodes.layout, covering=True))
    position = np.log(symbols.laplacian()) / 2
    unscaled = np.zeros(len(centres))
    for share, centre, nonlocal_part in zip(
        np.eye(len(centres)), centres, abs(weight) * symbols.nonlocal_at(centres), strict=True
    ):
        depth = round(math.log2(highest / centre) - 1.5)
        diffusivity, rate = (
            _averaged(levels, free * value, free.astype(float), depth, mean) if np.ndim(value) else value
            for value, mean in zip(varying, typical, strict=True)
        )
        reference = nonlocal_part + typical[0] * centre**2 + typical[1]
        ratio = np.maximum((nonlocal_part + diffusivity * centre**2 + rate) / reference, 1e-8)
        spread = np.abs(np.log(ratio)).max(initial=0)
        if nodes.comm.allreduce(spread, MPI.MAX) < math.log(TOLERATED_VARIATION) / 2:
            unscaled += share
        else:
            yield np.interp(position, np.log(centres), share), ratio**-0.5
    if unscaled.any():
        yield np.interp(position, np.log(centres), unscaled), None
