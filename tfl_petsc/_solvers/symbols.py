"""An operator's parts as functions of wavenumber, in the basis of a fast transform."""

from __future__ import annotations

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


def transform_for(nodes: Nodes, algebra: str, dtype: DTypeLike) -> Diagonalisation:
    sine = algebra == "sine"
    return nodes.shared_plan((sine, np.dtype(dtype)), lambda: diagonalisation(nodes.layout, sine, dtype))


class Symbols:
    """Collective. This rank's block of the eigenvalues of the Toeplitz part, and of the differences."""

    def __init__(self, assembly: Assembly, algebra: str, transform: Diagonalisation) -> None:
        self.nodes = nodes = assembly.nodes
        self.angles = transform.angles
        self.nonlocal_part: Array = np.zeros([len(axis) for axis in self.angles])
        if assembly.nonlocal_terms:
            self.nonlocal_part = transform.eigenvalues(assembly.entries(nodes.box), TAPERS[algebra])
        sides = np.multiply(nodes.spacing, np.add(nodes.layout.shape, 1))
        self.lowest_wavenumber = float(
            np.linalg.norm(2 / np.array(nodes.spacing) * np.sin(np.pi / 2 * np.divide(nodes.spacing, sides)))
        )
        self.highest_wavenumber = float(np.linalg.norm(2 / np.array(nodes.spacing)))

    def laplacian(self) -> Array:
        """A circulant's constant mode is lifted to the lowest mode of the box."""
        by_axis = [
            (2 / h * np.sin(angles / 2)) ** 2 for angles, h in zip(self.angles, self.nodes.spacing[::-1], strict=True)
        ]
        return np.maximum(reduce(np.add.outer, by_axis), self.lowest_wavenumber**2)

    @cached_property
    def _profile(self) -> tuple[Array, Array]:
        """Collective. The logarithms of the wavenumber and of the Toeplitz part, averaged by octave."""
        log_wavenumber = np.log2(self.laplacian()).ravel() / 2
        octave = (log_wavenumber - np.log2(self.lowest_wavenumber)).astype(int)
        columns = (None, log_wavenumber, np.abs(self.nonlocal_part).ravel())
        sums = np.array([np.bincount(octave, column, OCTAVES) for column in columns], float)
        self.nodes.comm.Allreduce(MPI.IN_PLACE, sums)
        count, wavenumbers, values = sums[:, sums[0] > 0]
        return wavenumbers / count, np.log2(np.maximum(values / count, 1e-300))

    def nonlocal_at(self, wavenumbers: Array) -> Array:
        """Collective. The typical size of the Toeplitz part at these wavenumbers."""
        return np.exp2(np.interp(np.log2(wavenumbers), *self._profile))


def symbols_of(assembly: Assembly, algebra: str, transform: Diagonalisation) -> Symbols:
    if algebra not in assembly.spectra:
        assembly.spectra[algebra] = Symbols(assembly, algebra, transform)
    return assembly.spectra[algebra]
