"""What boundary_correction=True does to a sum: every term sees the same true boundary."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .._grid.boundary import Boundary
from .._grid.continuation import BoundaryData
from .._grid.crossings import Fractions
from .._grid.exterior import Exterior, ExteriorData, far_value
from .boundary_layer import comparable_diffusivity, layer_diagonal
from .convolution import SYMBOL_BOUND, Convolution, ConvolutionSum
from .sparse import Couplings, unit_offset
from .terms import DifferenceTerm, LocalTerm


class BoundaryCorrection:
    """Collective. The local terms with their differences cut at the boundary, and the nonlocal terms' diagonal.

    Attributes:
        couplings: those of the differences, with their weights.
        layer: the diagonal for the boundary layer.
        stiffening: how much larger the sum's diagonal is than without the correction.
    """

    def __init__(
        self, boundary: Boundary, sums: Sequence[ConvolutionSum], local_terms: Sequence[tuple[float, LocalTerm]]
    ) -> None:
        self.boundary, nodes = boundary, boundary.nodes
        self.couplings: list[tuple[float, Couplings]] = []
        self.stiffening: Array | float = 0.0
        self._uncut: list[tuple[float, LocalTerm]] = []
        self._rate: Array | float = 0.0
        # For each term and way: the couplings of the cut's nodes to the boundary, and their distances.
        self._to_boundary: list[tuple[tuple[int, int], Array, Array]] = []
        self._diffusivity: Array | float = 0.0
        self._diffusion_diagonal: Array | float = 0.0
        differences = []
        for weight, term in local_terms:
            if isinstance(term, DifferenceTerm) and term.couplings:
                differences.append((weight, term))
            else:
                self._uncut.append((weight, term))
        for weight, term in sorted(differences, key=lambda pair: pair[1].central):
            fractions = boundary.crossings.fractions()
            if term.central and sums:
                # On a fractional layer the errors of uncut differences cancel, since their matrix is skew.
                comparable = comparable_diffusivity(nodes, sum(part.bound for part in sums) / SYMBOL_BOUND)
                share = np.abs(self._diffusivity) / (np.abs(self._diffusivity) + comparable)
                fractions = {way: 1 + share * (lengths - 1) for way, lengths in fractions.items()}
            self._add_differences(weight, term, fractions)
        self.layer, self._has_layer = np.zeros(nodes.local_shape), bool(sums)
        for part in sums:
            self.layer += self._layer_of(part)
        self.stiffening = self.stiffening + self.layer if differences else self.layer

    def _add_differences(self, weight: float, term: DifferenceTerm, fractions: Fractions) -> None:
        nodes, crossings = self.boundary.nodes, self.boundary.crossings
        dim, couplings = len(nodes.box), term.cut_couplings(fractions)
        centre = -sum(couplings.values())
        self.couplings.append((weight, couplings))
        self.stiffening += weight * (centre + sum(term.couplings.values()))
        self._rate = self._rate + weight * term.coefficients.rate
        for way, cut in crossings.cuts.items():
            coupling = np.broadcast_to(couplings.get(unit_offset(dim, *way), 0.0), nodes.local_shape)
            self._to_boundary.append((way, weight * coupling[cut.index], fractions[way][cut.index]))
        if term.symmetric:
            self._diffusivity = self._diffusivity + weight * term.coefficients.diffusivity
            self._diffusion_diagonal = self._diffusion_diagonal + weight * centre

    def _layer_of(self, part: ConvolutionSum) -> Array | float:
        """A sum has a profile of its own only if its terms have one sign, and the same weights in all rows."""
        signs = {float(np.sign(weight)) for weight, _ in part.convolutions}
        alone = len(part.convolutions) == 1 and not np.ndim(self._diffusivity) and not self._diffusivity
        if alone or len(signs) > 1 or part.rows is not None:
            return part.weighted(sum(weight * self._alone(one) for weight, one in part.convolutions))
        (sign,) = signs
        diffusion = (np.maximum(sign * values, 0) for values in (self._diffusivity, self._diffusion_diagonal))
        return sign * layer_diagonal(self.boundary, [(abs(w), one) for w, one in part.convolutions], *diffusion)

    def _alone(self, convolution: Convolution) -> Array:
        if convolution.layer is None:
            convolution.layer = layer_diagonal(self.boundary, [(1.0, convolution)])
        return convolution.layer

    def exterior_effect(self, exterior: ExteriorData) -> Array | float:
        """Collective. That of the local terms and of the layer, which is one of u less the continued data."""
        effect = sum((w * term.exterior_effect(exterior) for w, term in self._uncut), self._rate * far_value(exterior))
        if not isinstance(exterior, Exterior):
            return effect
        data = BoundaryData(self.boundary.crossings, exterior)
        total: Array = effect - self.layer * (data.continued() if self._has_layer else 0.0)
        for way, couplings, fractions in self._to_boundary:
            total[self.boundary.crossings.cuts[way].index] += couplings * data.at_cut(*way, fractions)
        return total
