"""The boundary correction's errors on sums and on smooth solutions, and how they depend on its constants."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from measure import row, table
from scipy import special

import tfl_petsc as tfl
from tfl_petsc._grid import crossings
from tfl_petsc._operators import boundary_layer
from tfl_petsc._stencils import half_space

LINE, SQUARE = [(-1, 1)], [(-1, 1), (-1, 1)]
Make = Callable[[tfl.Grid, bool], tfl.Operator]


def disc(x: Any, y: Any) -> Any:
    return (x - 0.03) ** 2 + y**2 - 0.77


def tempered(alpha: float, lam: float = 1.0, k: Any = None, b: Any = None) -> Make:
    def make(grid: tfl.Grid, on: bool) -> tfl.Operator:
        op: tfl.Operator = tfl.TemperedLaplacian(grid, alpha, lam, boundary_correction=on)
        op = op if k is None else op + tfl.Diffusion(grid, k)
        return op if b is None else op + tfl.Advection(grid, b)

    return make


def solution(make: Make, bounds: Any, domain: Any, cells: int, on: bool = True) -> Any:
    return tfl.solve(make(tfl.Grid(bounds, cells, domain=domain), on), 1.0).gather()


def error(coarse: Any, fine: Any) -> float:
    """The root mean square at the coarse nodes, relative to the largest value."""
    step = (len(fine) + 1) // (len(coarse) + 1)
    return math.sqrt(np.mean((coarse - fine[(slice(step - 1, None, step),) * fine.ndim]) ** 2)) / fine.max()


def print_sums() -> None:
    sums: dict[str, Make] = {
        "Diffusion(1)": lambda grid, on: tfl.Diffusion(grid, boundary_correction=on),
        "L(1.5) + Diffusion(1)": tempered(1.5, k=1),
        "L(0.8) + Diffusion(0.01)": tempered(0.8, k=0.01),
        "L(1) + Diffusion(0.2 + 0.1 x) + Advection": tempered(1, k=lambda x, y: 0.2 + 0.1 * x, b=(1, -0.5)),
        "L(1.5) + Advection": tempered(1.5, b=(1, -0.5)),
        "L(1.5) + 3 L(0.7)": lambda grid, on: tempered(1.5)(grid, on) + 3 * tempered(0.7)(grid, on),
    }
    table("Sum", "Plain", "Corrected", "Order, 16 to 128")
    for name, make in sums.items():
        coarse, middle, fine = (solution(make, SQUARE, disc, cells) for cells in (16, 128, 512))
        errors = error(solution(make, SQUARE, disc, 128, False), fine), error(middle, fine)
        row(name, *(f"{e:.1e}" for e in errors), f"{math.log2(error(coarse, fine) / errors[1]) / 3:.2f}")


def print_profiles() -> None:
    """What the layer's diagonal should be in a sum with diffusion."""
    whole = boundary_layer.layer_diagonal
    choices: dict[str, Callable[..., Any]] = {
        "None": lambda boundary, *rest: np.zeros(boundary.nodes.local_shape),
        "For L alone": lambda boundary, convolutions, *rest: whole(boundary, convolutions),
        "For the sum": whole,
    }
    table("α", "k", *choices)
    for alpha, k in ((0.5, 1e-4), (0.5, 1), (1, 0.01), (1.5, 0.01), (1.5, 1)):
        make, errors = tempered(alpha, k=k), []
        fine = solution(make, LINE, None, 16384)
        for choice in choices.values():
            with patch("tfl_petsc._operators.correction.layer_diagonal", choice):
                errors.append(f"{error(solution(make, LINE, None, 512), fine):.1e}")
        row(alpha, k, *errors)


def print_vanishing() -> None:
    """Diffusivities that are zero at a wall."""
    table("α", "k", "Plain", "Corrected", "Order, 32 to 512")
    for alpha in (0.5, 1):
        for power in (2, 1):
            make = tempered(alpha, k=lambda x, power=power: 0.3 * (1 + x) ** power)
            fine = solution(make, LINE, None, 16384)
            plain, coarse, middle = (
                error(solution(make, LINE, None, cells, on), fine)
                for cells, on in ((512, False), (32, True), (512, True))
            )
            name = "0.3 (1 + x)" + "²" * (power - 1)
            row(alpha, name, f"{plain:.1e}", f"{middle:.1e}", f"{math.log2(coarse / middle) / 4:.2f}")


def print_data() -> None:
    """Corrected error over plain error on 256 cells, for Gaussian data, with a layer and without."""

    def ratios(alpha: float, sharpness: float, centre: float, defined: bool) -> str:
        def bell(x: Any) -> Any:
            return np.exp(-sharpness * (x - centre) ** 2)

        def source(x: Any, s: float = alpha / 2) -> Any:
            size = (4 * sharpness) ** s * math.gamma(s + 0.5) / math.sqrt(math.pi)
            return size * special.hyp1f1(s + 0.5, 0.5, -sharpness * (x - centre) ** 2)

        def solved(f: Any, cells: int, on: bool) -> Any:
            L = tfl.TemperedLaplacian(tfl.Grid(LINE, cells), alpha, boundary_correction=on)
            data = tfl.Exterior(lambda x: np.where(defined | (np.abs(x) >= 1), bell(x), np.nan), 4)
            return tfl.solve(L, f, data).gather()

        problems = (source, bell(tfl.Grid(LINE, 256).axes[0])), (0, solved(0, 16384, True))
        return " / ".join(
            f"{error(solved(f, 256, True), exact) / error(solved(f, 256, False), exact):.2f}" for f, exact in problems
        )

    table("g", "α = 0.5", "α = 1", "α = 1.5")
    for name, *data in (
        ("exp(-3(x - 0.9)²)", 3, 0.9, True),
        ("the same, but NaN inside", 3, 0.9, False),
        ("exp(-3x²)", 3, 0, True),
        ("exp(-6x²)", 6, 0, True),
    ):
        row(name, *(ratios(alpha, *data) for alpha in (0.5, 1, 1.5)))  # type: ignore[arg-type]


def print_sensitivity() -> None:
    problems = {
        "Disc, α = 0.5": partial(solution, tempered(0.5), SQUARE, disc),
        "Disc, α = 1.5": partial(solution, tempered(1.5), SQUARE, disc),
        "Square, α = 1": partial(solution, tempered(1), SQUARE, None),
        "Disc, α = 1, k = 100^(x - 1)": partial(solution, tempered(1, k=lambda x, y: 10 ** (2 * x - 2)), SQUARE, disc),
    }
    changes = [
        *((boundary_layer, "WALL_WINDOW", cells) for cells in (8, 32)),
        *((half_space, "CURVE_WINDOW", cells) for cells in (4, 9)),
        *((half_space, "BLUR", cells) for cells in (0.45, 0.75)),
        *((half_space, "FLAT_FRACTION", fraction) for fraction in (0.05, 0.4)),
        *((boundary_layer, "SHARE_STEP", step) for step in (0.1, 1)),
        *((crossings, "NEAREST_CUT", cells) for cells in (0.01, 1)),
    ]
    fine = [solve(512) for solve in problems.values()]

    def errors() -> Any:
        return np.array(
            [error(solve(128), reference) for solve, reference in zip(problems.values(), fine, strict=True)]
        )

    table("Constant", *problems)
    unchanged = errors()
    for module, name, value in changes:
        with (
            patch.dict(half_space.CURVE_WINDOW, {2: value})
            if name == "CURVE_WINDOW"
            else patch.object(module, name, value)
        ):
            row(f"`{name}` = {value}", *(f"{ratio:.2f}" for ratio in errors() / unchanged))


print_sums()
print_profiles()
print_vanishing()
print_data()
print_sensitivity()
