"""The tempered fractional Laplacian."""

from __future__ import annotations

import math
import warnings

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._grid.grid import Grid
from .._grid.nodes import nodes_of
from .._stencils.duo_zhang import DuoZhangStencil
from .._stencils.high_order import HighOrderStencil
from .._stencils.kernel import Kernel, Stencil, duo_zhang_constant, fractional_constant
from .._support.checks import instance, non_negative_number, positive_number, real_number
from .._support.collective import failing_together, require_agreement
from .._support.memory import require_memory
from .._support.warning import warn
from .convolution import Convolution
from .operator import Operator
from .terms import NonlocalTerm, Part

ORDERS = (2, 4, 6, 8)
# Past this lam * h the whole kernel lies within a millionth of a cell.
STRONGEST_TEMPERING = 1e6
# Past this lam * h, a gamma below 2 gives the kernel a wrong second moment.
COARSEST_FOR_GAMMA = 1.0


class TemperedLaplacian(Operator):
    """L u(x) = c P.V. integral of (u(x) - u(y)) exp(-lam |x - y|) / |x - y|^(d + alpha) dy. Collective.

    Args:
        grid: the grid.
        alpha: the order, in (0, 2).
        lam: the tempering rate, 0 or more.
        gamma: the splitting parameter of the paper's scheme, in (alpha, 2]. 2 gives second order.
        normalization: the constant c. "duo-zhang", the default, is the paper's: it jumps at lam = 0
            and at alpha = 1, and warns near there unless named. "fractional" is the lam = 0 constant
            for every lam: use it to sweep or fit. Or a positive number.
        order: None for the paper's scheme, which needs equal spacings; or 2, 4, 6 or 8 for the schemes
            built from the symbol, which pay only where the solution is smooth across the boundary.
        boundary_correction: add a diagonal that resolves the dist^(alpha/2) layer at the boundary.
            In a sum it corrects every term.
    """

    def __init__(
        self,
        grid: Grid,
        alpha: float,
        lam: float = 0.0,
        gamma: float = 2.0,
        normalization: str | float | None = None,
        order: int | None = None,
        boundary_correction: bool = False,
    ) -> None:
        instance("grid", grid, Grid)
        with failing_together(grid.comm):
            alpha = real_number("alpha", alpha, "between 0 and 2, exclusive", lambda a: 0 < a < 2)
            lam = non_negative_number("lam", lam)
            real_number(
                "lam",
                lam,
                f"at most {STRONGEST_TEMPERING:g} / spacing",
                lambda v: v * max(grid.spacing) <= STRONGEST_TEMPERING,
            )
            gamma = real_number("gamma", gamma, f"above alpha = {alpha} and at most 2", lambda g: alpha < g <= 2)
            if not isinstance(boundary_correction, bool | np.bool_):
                raise TypeError(f"boundary_correction must be True or False, got {boundary_correction!r}")
            self._kernel = Kernel(grid.dim, alpha, lam, _constant(grid.dim, alpha, lam, normalization))
            self._stencil = stencil = _stencil(grid, self._kernel, gamma, order)
        require_agreement(
            grid.comm,
            alpha=alpha,
            lam=lam,
            gamma=gamma,
            normalization=self.constant,
            order=order,
            boundary_correction=boundary_correction,
        )
        if normalization is None and grid.comm.rank == 0:
            _warn_near_a_jump(grid, self._kernel)
        tempering = lam * max(grid.spacing)
        if gamma < 2 and tempering > COARSEST_FOR_GAMMA:
            warn(
                f"gamma = {gamma:g} needs cells that resolve the tempering, but lam * h = {tempering:.3g}: "
                "the operator can be wrong by 10% or by many times its size. Leave gamma at 2, or use more cells."
            )
        settings = [f"alpha={alpha!r}", f"lam={lam!r}", f"gamma={gamma!r}" if order is None else f"order={int(order)}"]
        settings += [f"normalization={self.constant:.10g}"] + ["boundary_correction=True"] * bool(boundary_correction)
        description = f"TemperedLaplacian({', '.join(settings)})"
        scheme = {"gamma": gamma} if order is None else {"order": float(order)}
        numbers = {"alpha": alpha, "lam": lam, **scheme, "boundary_correction": float(boundary_correction)}
        parts = [Part(Convolution(nodes_of(grid), self._kernel, stencil))]
        term = NonlocalTerm(parts, description, numbers, corrected=boundary_correction)
        super().__init__(grid, [(1.0, term)])

    @property
    def alpha(self) -> float:
        """The order of the operator."""
        return self._kernel.alpha

    @property
    def lam(self) -> float:
        """The tempering rate."""
        return self._kernel.lam

    @property
    def constant(self) -> float:
        """The constant c in front of the integral."""
        return self._kernel.constant

    def entries(self, *offsets: range) -> Array:
        """The Toeplitz entries between nodes that are these offsets apart: a range for each axis, x first.

        Offsets may reach past the grid. The boundary correction is not included. Not collective.
        """
        if len(offsets) != self.grid.dim or not all(
            isinstance(a, range) and a.step == 1 and a.start >= 0 for a in offsets
        ):
            raise ValueError(
                f"offsets must be {self.grid.dim} range(s) of consecutive non-negative integers, got {offsets}"
            )
        require_memory(MPI.COMM_SELF, 32.0 * math.prod(map(len, offsets)), "offsets", "Ask for fewer at a time.")
        return self._stencil.entries(offsets[::-1]).T


def _constant(dim: int, alpha: float, lam: float, normalization: str | float | None) -> float:
    if normalization is None or normalization == "duo-zhang":
        return duo_zhang_constant(dim, alpha, lam)
    if normalization == "fractional":
        return fractional_constant(dim, alpha)
    if isinstance(normalization, str):
        raise ValueError(f"normalization must be 'duo-zhang', 'fractional' or a positive number, got {normalization!r}")
    return positive_number("normalization", normalization)


def _stencil(grid: Grid, kernel: Kernel, gamma: float, order: int | None) -> Stencil:
    if order is None:
        if len(set(grid.spacing)) > 1:
            raise ValueError(
                f"grid has unequal spacings {grid.spacing}, and the paper's scheme is second order only on equal ones, "
                "where its first-cell errors cancel. Make them equal, or pass order=2."
            )
        return DuoZhangStencil(kernel, grid.spacing[0], max(grid.shape) + 1, gamma)
    if order not in ORDERS:
        raise ValueError(f"order must be 2, 4, 6, 8, or None for the paper's scheme, got {order!r}")
    if gamma != 2:
        raise ValueError("gamma belongs to the paper's scheme, and cannot be combined with order")
    return HighOrderStencil(kernel, nodes_of(grid).spacing, int(order))


def _warn_near_a_jump(grid: Grid, kernel: Kernel) -> None:
    size = max(upper - lower for lower, upper in grid.bounds)
    if kernel.lam and kernel.alpha != 1 and (kernel.lam * size < 1e-3 or abs(kernel.alpha - 1) < 0.02):
        limit = "alpha = 1" if abs(kernel.alpha - 1) < 0.02 else "lam = 0"
        warnings.warn(
            f"The paper's constant jumps at {limit}: it is {fractional_constant(kernel.dim, kernel.alpha):.3g} "
            f"there and {kernel.constant:.3g} here. Pass normalization='fractional' for a constant that is continuous, "
            "or normalization='duo-zhang' to keep the paper's without this warning.",
            stacklevel=3,
        )
