"""The diagonal that makes a scheme exact on the boundary profile V of the distance.

Next to a flat boundary L V = 0, so the diagonal is -L_h V / V. V is split into a blurred part and
what remains, the charges, which live within a few cells of the boundary. L_h takes the charges where
the true boundary puts them. It takes the blurred part as flat: by a short lattice sum inside a
smooth window, and by an integral outside it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._arrays import Array
from .kernel import Kernel, Stencil, sphere_area, squared_distances
from .profile import Profile
from .quadrature import gauss
from .spline import Spline

PROFILE_STEPS = 2**15
CHUNK_POINTS = 2**14
# The window's radius in cells. On a curve it must stay small enough for the boundary to look flat.
WALL_WINDOW = 16
CURVE_WINDOW = {1: 6, 2: 6, 3: 5}
# The window is 1 out to this fraction of its radius.
FLAT_FRACTION = 0.15
# In cells: the blur that makes V smooth to the lattice, and the depths at which that changes V.
BLUR = 0.6
CHARGED = (-3.0, 5.0)
# The correction is capped at this many diagonals, which pins such a node to the exterior value.
LARGEST = 1e6


def _window(fraction: Array) -> Array:
    """Falls smoothly from 1 near the origin to 0 at 1."""
    x = np.clip((1 - fraction) / (1 - FLAT_FRACTION), 0, 1)
    return x**4 * (35 + x * (-84 + x * (70 - 20 * x)))


def _panels(edges: Array) -> tuple[Array, Array]:
    nodes, weights = gauss(6)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


def _over_both_signs(values: Array) -> Array:
    """The sum along the last axis, of an even array given for non-negative offsets."""
    return 2 * values.sum(axis=-1) - values[..., 0]


def diffusion_defect(
    profile: Profile, spacing: Sequence[float], distances: Array, normals: Array
) -> tuple[Array, Array]:
    """For -Laplacian with its differences cut at a flat boundary: minus its action on V over V, and its diagonal.

    It takes the distance itself to zero, so only V's departure from that counts.
    """
    distances = np.maximum(distances, profile.nearest)
    defect, diagonal, own = np.zeros(len(distances)), np.zeros(len(distances)), profile(distances)
    for h, component in zip(spacing, np.abs(normals).T, strict=True):
        for heights in (distances - h * component, distances + h * component):
            defect += np.where(heights > 0, profile(heights) / own - heights / distances, 0) / h**2
        diagonal += (1 + np.maximum(1, h * component / distances)) / h**2
    return defect, diagonal


class HalfSpace:
    """The pieces of the correction, for a window of `cells` cells. Distances are physical."""

    def __init__(
        self, kernel: Kernel, stencil: Stencil, spacing: Sequence[float], cells: float, profile: Profile
    ) -> None:
        self.kernel, self.stencil, self.spacing, self.profile = kernel, stencil, tuple(spacing), profile
        self.cell = max(spacing)
        self.radius = cells * self.cell
        self.offsets = [range(math.ceil(self.radius / h)) for h in spacing]
        entries = stencil.entries(self.offsets)
        self.largest = LARGEST * float(entries.flat[0])
        self.near_couplings = -entries * self._window_on(self.offsets)
        self.near_couplings.flat[0] = 0

    def _window_on(self, offsets: Sequence[range]) -> Array:
        coordinates = [h * np.array(axis, float) for h, axis in zip(self.spacing, offsets, strict=True)]
        return _window(np.sqrt(squared_distances(coordinates)) / self.radius)

    def charges(self, depths: Array) -> Array:
        """V less its blur, at signed distances from the boundary."""
        lowest, highest = np.multiply(CHARGED, self.cell)
        rough = np.where(depths > 0, self.profile(depths), 0)
        return np.where((lowest < depths) & (depths < highest), rough - self._blurred_profile(depths), 0)

    def for_wall(self, axis: int, cells: Array, nearest: float) -> Array:
        """The whole correction at so many `cells` from a wall normal to an axis, whose first node is at `nearest`."""
        h = self.spacing[axis]
        distances = h * cells
        planes = np.moveaxis(self.near_couplings, axis, 0)
        while planes.ndim > 1:
            planes = _over_both_signs(planes)
        steps = np.arange(1 - len(planes), len(planes))
        charged = np.arange(math.floor(CHARGED[0] * self.cell / h) - 1, CHARGED[1] * self.cell / h)
        # Nodes and charges are whole cells apart, so their sum is a convolution.
        planes_in = np.rint(cells - nearest).astype(int)
        first, last = (planes_in.min(), planes_in.max()) if len(cells) else (0, 0)
        marginal = self.marginal(h * np.arange(first - charged[-1], last - charged[0] + 1))
        defect = np.convolve(marginal, h * self.charges(h * (nearest + charged)), "valid")[planes_in - first]
        near = distances < self.radius
        heights = h * (cells[near, None] + steps)
        lattice = np.where(heights > 0, self.profile(heights), 0) @ planes[np.abs(steps)]
        defect[near] += lattice + self._rest_of_defect(distances[near])
        return self.diagonal(defect, distances)

    def defect(self, distances: Array, normals: Array) -> Array:
        """-L_h V without the charges, for distances within the window and one inward normal for each."""
        steps = np.indices([2 * len(axis) - 1 for axis in self.offsets]).reshape(len(self.spacing), -1)
        steps -= np.array(self.near_couplings.shape)[:, None] - 1
        couplings = self.near_couplings[tuple(np.abs(steps))]
        steps, couplings = steps[:, couplings != 0], couplings[couplings != 0]
        heights, width = np.linspace(-self.radius, 2 * self.radius, PROFILE_STEPS, retstep=True)
        lowest, highest = np.searchsorted(heights, np.multiply(CHARGED, self.cell))
        blurred = np.r_[
            np.zeros(lowest), self._blurred_profile(heights[lowest:highest]), self.profile(heights[highest:])
        ]
        # One matrix product gives each neighbour's place in that table.
        lines = np.column_stack([normals, distances + self.radius + width / 2]) / width
        neighbours = np.vstack([np.array(self.spacing)[:, None] * steps, np.ones(len(couplings))])
        lattice = np.empty(len(distances))
        rows = max(1, CHUNK_POINTS // len(couplings))
        for start in range(0, len(distances), rows):
            lattice[start : start + rows] = (
                blurred.take((lines[start : start + rows] @ neighbours).astype(np.intp), mode="clip") @ couplings
            )
        return lattice + self._rest_of_defect(distances)

    def diagonal(self, defect: Array, distances: Array) -> Array:
        return np.minimum(defect / self.profile(distances), self.largest)

    def _rest_of_defect(self, distances: Array) -> Array:
        """The integral outside the window, and the node's own term."""
        far_integral, far_mass = self._far_part
        near_mass = self.near_couplings
        while near_mass.ndim:
            near_mass = _over_both_signs(near_mass)
        return far_integral(distances) - (near_mass + far_mass) * self.profile(distances)

    @cached_property
    def _blurred_profile(self) -> Spline:
        """The blur has no second moment, so it leaves the smooth part of V alone."""
        heights, weights = _panels(np.concatenate([[0], 4.0 ** np.arange(-12, 0), np.arange(0.5, 10, 0.5)]))
        depths = np.linspace(*CHARGED, 161)
        squares = ((depths[:, None] - heights) / BLUR) ** 2
        blur = (3 - squares) * np.exp(-squares / 2) / (2 * BLUR * math.sqrt(2 * math.pi))
        return Spline(self.cell * depths, blur @ (weights * self.profile(self.cell * heights)))

    @cached_property
    def _far_part(self) -> tuple[Spline, float]:
        """The far kernel's integral against V, as a function of d, and its whole mass."""
        edges = self.radius * np.concatenate(
            [[0], 4.0 ** np.arange(-12, -1), np.arange(1, 20) / 8, 2.5 * 2.0 ** np.arange(40)]
        )
        heights, weights = _panels(edges)
        distances = np.linspace(0, self.radius, 65)
        beyond = float(self.marginal(edges[-1])) * edges[-1] / self.kernel.alpha
        integrals = self.marginal(heights - distances[:, None]) @ (weights * self.profile(heights))
        integrals += 2 * beyond * self.profile(edges[-1:])
        return Spline(distances, integrals), 2 * (float(self.marginal(heights) @ weights) + beyond)

    def marginal(self, heights: Array) -> Array:
        """The kernel outside the window, integrated over planes at these heights."""
        ratios, power = np.abs(heights) / self.radius, -1 - self.kernel.alpha
        return self._envelope(np.arcsinh(ratios)) * (1 + ratios**2) ** (power / 2) * self.radius**power

    @cached_property
    def _envelope(self) -> Spline:
        """The marginal without its power law, against a height that turns logarithmic."""
        dim, radius = self.kernel.dim, self.radius
        stretched = np.concatenate([np.linspace(0, 1.2, 60, endpoint=False), np.linspace(1.2, 30, 240)])
        heights = radius * np.sinh(stretched)
        if dim == 1:
            values = self._far_kernel(heights)
        else:
            along, weights = _panels(np.concatenate([np.arange(8) / 6, 1.5 * 4.0 ** np.arange(0, 12, 0.5)]))
            scale = np.hypot(heights, radius / 2)[:, None]
            planes = self._far_kernel(scale * np.sqrt((heights[:, None] / scale) ** 2 + along**2))
            values = sphere_area(dim - 1) * scale[:, 0] ** (dim - 1) * (planes @ (weights * along ** (dim - 2)))
        return Spline(stretched, values * np.hypot(heights, radius) ** (1 + self.kernel.alpha))

    def _far_kernel(self, distances: Array) -> Array:
        kernel, distances = self.kernel, np.maximum(distances, FLAT_FRACTION * self.radius)
        values = kernel.constant * distances ** (-kernel.dim - kernel.alpha) * self.stencil.far_field(distances)
        within = distances < self.radius
        values[within] *= 1 - _window(distances[within] / self.radius)
        return values
