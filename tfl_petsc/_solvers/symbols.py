"""An operator's parts as functions of wavenumber, in the basis of a fast transform."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from .._arrays import Array
from .._grid.nodes import Nodes
from .._operators.assembly import Assembly
from .._transforms.diagonalisation import Diagonalisation, chan_taper, diagonalisation, strang_taper

TAPERS = {"sine": None, "strang": strang_taper, "chan": chan_taper}
OCTAVES = 40
SAMPLES_AN_OCTAVE = 16


def transform_for(nodes: Nodes, algebra: str, dtype: DTypeLike) -> Diagonalisation:
    sine = algebra == "sine"
    return nodes.shared_plan((sine, np.dtype(dtype)), lambda: diagonalisation(nodes.layout, sine, dtype))


class Symbols:
    """Collective. This rank's block of the eigenvalues of the Toeplitz part, and of the differences."""

    def __init__(self, assembly: Assembly, algebra: str, transform: Diagonalisation) -> None:
        self.nodes = nodes = assembly.nodes
        self.angles = transform.angles
        if assembly.nonlocal_terms:
            self.nonlocal_part = transform.eigenvalues(assembly.entries(nodes.box), TAPERS[algebra])
            assembly.forget_entries()
        else:
            self.nonlocal_part = np.zeros([len(axis) for axis in self.angles])
        sides = np.multiply(nodes.spacing, np.add(nodes.layout.shape, 1))
        self.lowest_wavenumber = float(
            np.linalg.norm(2 / np.array(nodes.spacing) * np.sin(np.pi / 2 * np.divide(nodes.spacing, sides)))
        )
        self.highest_wavenumber = float(np.linalg.norm(2 / np.array(nodes.spacing)))

    def laplacian(self, angles: Sequence[Array] | None = None) -> Array:
        """A circulant's constant mode is lifted to the lowest mode of the box."""
        axes = zip(angles or self.angles, self.nodes.spacing[::-1], strict=True)
        values = reduce(np.add.outer, [(2 / h * np.sin(along / 2)) ** 2 for along, h in axes])
        return np.maximum(values, self.lowest_wavenumber**2, out=values)

    @cached_property
    def _profile(self) -> tuple[Array, Array]:
        """Collective. The logarithms of the wavenumber and of the Toeplitz part, averaged by octave."""
        chosen, weights = zip(*map(self._sample, self.angles), strict=True)
        angles = [along[index] for along, index in zip(self.angles, chosen, strict=True)]
        log_wavenumber, weight = np.log2(self.laplacian(angles)).ravel() / 2, reduce(np.multiply.outer, weights).ravel()
        octave = (log_wavenumber - np.log2(self.lowest_wavenumber)).astype(int)
        columns = (1, log_wavenumber, np.abs(self.nonlocal_part[np.ix_(*chosen)]).ravel())
        sums = np.array([np.bincount(octave, weight * column, OCTAVES) for column in columns], float)
        self.nodes.comm.Allreduce(MPI.IN_PLACE, sums)
        count, wavenumbers, values = sums[:, sums[0] > 0]
        return wavenumbers / count, np.log2(np.maximum(values / count, 1e-300))

    def _sample(self, angles: Array) -> tuple[Array, Array]:
        """Collective. A few modes in each octave of an axis, whatever the partition, and how many each stands for."""
        lowest = self.nodes.comm.allreduce(np.min(angles, where=angles > 0, initial=np.pi), MPI.MIN)
        modes = np.rint(angles / lowest).astype(int)
        steps = 2 ** np.maximum(np.frexp(modes // SAMPLES_AN_OCTAVE)[1] - 1, 0)
        chosen = np.flatnonzero(modes % steps == steps // 2)
        return chosen, steps[chosen].astype(float)

    def nonlocal_at(self, wavenumbers: Array) -> Array:
        """Collective. The typical size of the Toeplitz part at these wavenumbers."""
        return np.exp2(np.interp(np.log2(wavenumbers), *self._profile))


def symbols_of(assembly: Assembly, algebra: str, transform: Diagonalisation) -> Symbols:
    if algebra not in assembly.spectra:
        assembly.spectra[algebra] = Symbols(assembly, algebra, transform)
    return assembly.spectra[algebra]
