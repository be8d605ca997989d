"""The share of an operator that is a plain diffusion at the scale of the grid.

Differences of a function that has kinks between the nodes are poor, and the nearer α is to 2, or
the shorter the kernel, the more of the operator they are. So a diffusion is taken from the grid's
matrix, as much as leaves the rest positive, and is integrated by the finite elements instead.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._grid.exterior import Exterior, exterior_values, far_value
from .._grid.nodes import Nodes, widened
from .._operators.assembly import Assembly
from .._operators.convolution import Convolution
from .._operators.sparse import shifted, unit_offset
from .._transforms.layout import box_slices
from .._transforms.redistribution import Redistribution
from ._symbol import second_difference

# The entries this many nodes out give the symbol at short waves.
WINDOW = 12
ANGLES = np.array([0, np.pi / 2, np.pi])
# The power of the ratio's variation by which the share falls; chosen by trial on the disc.
SOFTENING = 2.0


def _diffusivity_in(convolution: Convolution) -> float:
    """The least that the symbol is of the differences' on short waves; less, the more that ratio varies.

    A far-reaching kernel has a boundary layer that the elements make too stiff and the differences too soft.
    """
    spacing = convolution.nodes.spacing
    offsets = np.arange(WINDOW)
    waves = np.cos(np.outer(offsets, ANGLES)) * np.where(offsets, 2, 1)[:, None]
    symbol, differences = convolution.entries((range(WINDOW),) * len(spacing)), np.zeros(())
    for h in spacing:
        symbol = np.tensordot(symbol, waves, axes=(0, 0))
        differences = np.add.outer(differences, second_difference(ANGLES / h, h))
    ratios = symbol.ravel()[1:] / differences.ravel()[1:]
    return float(ratios.min() * (ratios.min() / ratios.max()) ** SOFTENING)


def diffusivity_of_kernels(assembly: Assembly) -> Array | float:
    """One number, or one for each of this rank's nodes if there are row weights. It is linear in the terms."""
    total: Array | float = 0.0
    for weight, term in assembly.nonlocal_terms:
        for part in term.parts:
            rows = 1.0 if part.rows is None else part.rows
            total = total + weight * part.weight * _diffusivity_in(part.convolution) * rows
    return total


def constant_diffusivity(assembly: Assembly) -> float:
    """That of the local terms that have one, which the elements take over whole."""
    diffusivities = ((weight, term.coefficients.diffusivity) for weight, term in assembly.local_terms)
    return float(sum(weight * value for weight, value in diffusivities if not np.ndim(value)))


class Differences:
    """Minus the Laplacian on the grid, by second differences. Making one is collective, as is every method."""

    def __init__(self, nodes: Nodes) -> None:
        self.nodes, self.halo = nodes, widened(nodes.box)
        self._exchange = Redistribution(nodes.comm, nodes.box, self.halo, float)
        self._around = np.zeros([len(axis) for axis in self.halo])

    def of(self, values: Array) -> Array:
        """For values that are zero outside the domain."""
        self._exchange.forward(np.ascontiguousarray(values), self._around)
        return self._differences(self._around)

    def of_exterior(self, exterior: Exterior) -> Array:
        """For the data less their far value, and zero in the domain."""
        nodes, needed = self.nodes, np.zeros(self._around.shape, bool)
        for sides in self._neighbours():
            for side in sides:
                needed[side] |= nodes.in_domain(nodes.box)
        needed &= ~nodes.in_domain(self.halo)
        return self._differences(exterior_values(nodes, exterior, self.halo, needed) - far_value(exterior) * needed)

    def _neighbours(self) -> list[list[tuple[slice, ...]]]:
        box, dim = self.nodes.box, len(self.halo)
        return [[box_slices(shifted(box, unit_offset(dim, a, s)), self.halo) for s in (-1, 1)] for a in range(dim)]

    def _differences(self, around: Array) -> Array:
        spacing = self.nodes.spacing
        result = sum(2 / h**2 for h in spacing) * around[box_slices(self.nodes.box, self.halo)]
        pair = np.empty_like(result)
        for (before, after), h in zip(self._neighbours(), spacing, strict=True):
            np.add(around[before], around[after], out=pair)
            pair /= h**2
            result -= pair
        return result
