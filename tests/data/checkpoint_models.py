"""The models of the checkpoints in this folder. `python checkpoint_models.py v1` writes v1/NAME.h5 for each.

v1/ was written by release 0.1.0 (commit ee279eb), and v2/ by the first code of that format. Never write them again.
A model's keywords are the numbers that tests change, one at a time, to get another model.
"""

import sys
from pathlib import Path

import numpy as np

import tfl_petsc as tfl

END = 0.02
EAST, NORTH = 512345.6, 5412345.1


def square(cells=10, domain=None):
    return tfl.Grid([(-1, 1)] * 2, cells, domain=domain)


def disc_through_nodes():
    """Several of its nodes lie on the circle, and round to the inside."""
    return square(20, lambda x, y: x * x + y * y - 0.25)


def laplacian(grid, alpha=1.5, lam=4.0, **options):
    return tfl.TemperedLaplacian(grid, alpha, lam, **options)


def user_matrix(grid, scale):
    matrix = tfl.Advection(grid, (1.0, lambda x, y: x)).near_field()
    matrix.shift(2.0)
    matrix.scale(scale)
    return matrix


def allen_cahn(epsilon=0.3, alpha=1.5, outside=-1.0):
    grid = square(domain=lambda x, y: np.hypot(x, y) - 0.77)
    return tfl.AllenCahn(laplacian(grid, alpha, boundary_correction=True), epsilon, outside)


def local_terms(k=1.0, b=1.0, c=1.0, rate=1.0, g=1.0):
    grid = square()
    x, y = np.ix_(*grid.axes)
    op = 0.5 * laplacian(grid) + tfl.Diffusion(grid, lambda x, y: 1 + k * x * x) + tfl.Diffusion(grid, 1 + x * y / 2)
    op = op + tfl.Advection(grid, lambda x, y: (b * y, -x), upwind=True) + tfl.Reaction(grid, c * (2 + x + y))
    return tfl.ReactionDiffusion(op, lambda u, x, t: rate * u * (1 - u) + x[0], exterior=lambda x, y: g * x + y)


def through_nodes(k=1.0, c=1.0, rate=1.0, g=1.0):
    grid = disc_through_nodes()
    x, y = np.ix_(*grid.axes)
    op = laplacian(grid) + tfl.Diffusion(grid, lambda x, y: 1 + k * x) + tfl.Reaction(grid, c * (9 + x + y))
    op = op + tfl.Advection(grid, (lambda x, y: y, 1.0)) + user_matrix(square(20), 1.0)
    return tfl.ReactionDiffusion(
        op, lambda u, x, t: -rate * u * u, exterior=lambda x, y, t: g * (1 + t) * np.cos(x + y)
    )


def through_nodes_with_fields(k=1.0, source=1.0):
    grid = disc_through_nodes()
    op = laplacian(grid, boundary_correction=True) + tfl.Diffusion(grid, grid.field(lambda x, y: k * (1 + x)))
    heat = grid.field(lambda x, y: source * (2 + y))
    return tfl.ReactionDiffusion(op, lambda u, x, t: heat.local - u, exterior=0.5)


def corrected_through_nodes(g=1.0, rate=1.0):
    grid = disc_through_nodes()
    op = laplacian(grid, boundary_correction=True) + tfl.Diffusion(grid, 0.1)
    return tfl.ReactionDiffusion(op, lambda u, x, t: -rate * u, exterior=lambda x, y: g * (1 + x * y))


def corrected_disc(g=1.0, beyond=1.0, radius=0.77):
    L = laplacian(square(domain=lambda x, y: np.hypot(x, y) - radius), 0.8, 0.0, boundary_correction=True)
    return tfl.ReactionDiffusion(L, exterior=tfl.Exterior(lambda x, y, t: g * np.sin(x + t), collar=0.5, beyond=beyond))


def short_side(g=1.0, k=1.0):
    grid = tfl.Grid([(0, 1), (0, 0.53)], 10)
    op = laplacian(grid, 0.6, boundary_correction=True) + tfl.Diffusion(grid, 0.01 * k)
    return tfl.ReactionDiffusion(op, exterior=lambda x, y: g * np.exp(x - y))


def map_box(k=1.0, rate=1.0, g=1.0):
    """Release 0.1.0 gave its short side one more row, on the wall to rounding."""
    grid = tfl.Grid([(EAST, EAST + 1.2), (NORTH, NORTH + 0.7)], 12)
    op = laplacian(grid) + tfl.Diffusion(grid, lambda x, y: k * (1 + y - NORTH)) + tfl.Reaction(grid, 2.0)
    exterior = tfl.Exterior(lambda x, y: g * (x - EAST), collar=0.3)
    return tfl.ReactionDiffusion(op, lambda u, x, t: rate * (x[1] - NORTH) - u, exterior=exterior)


def masked_map_box(rate=1.0):
    bounds = [(EAST, EAST + 1.2), (NORTH, NORTH + 0.7)]
    grid = tfl.Grid(bounds, 12, domain=lambda x, y: (x - EAST) + (y - NORTH) < 1.25)
    return tfl.ReactionDiffusion(laplacian(grid), lambda u, x, t: -rate * u)


def masked_system(scale=1.0, rate=1.0, outside=2.0, g=1.0):
    grid = square(domain=lambda x, y: (x < 0.1) | (y < 0.1))

    def reaction(u, x, t):
        return rate * u[0] * (1 - u[1]), u[0] - u[2], np.sin(t) - u[2]

    operators = [laplacian(grid, order=4) + user_matrix(square(), scale), None, tfl.Diffusion(grid, 0.1)]
    return tfl.ReactionDiffusion(
        operators, reaction, exterior=(outside, 0.0, lambda x, y: g * y), names=("a", "b", "c")
    )


def line(g=1.0, weight=0.3, lam=1.0):
    grid = tfl.Grid([(0, 3)], 16)
    op = weight * laplacian(grid, 0.5, lam, gamma=1.5) + laplacian(grid, 1.8, 2.0, boundary_correction=True)
    return tfl.ReactionDiffusion(op, exterior=tfl.Exterior(lambda x: g * np.exp(x / 2), tolerance=1e-5))


def cube(g=1.0, b=1.0):
    grid = tfl.Grid([(0, 1), (0, 0.8), (0, 0.6)], (5, 5, 4))
    op = laplacian(grid, order=2) + tfl.Advection(grid, (1.0, 2.0, lambda x, y, z: b * x))
    return tfl.ReactionDiffusion(op, exterior=tfl.Exterior(lambda x, y, z: g * x * z, collar=0.4, beyond=0.5))


MODELS = [
    allen_cahn,
    local_terms,
    through_nodes,
    through_nodes_with_fields,
    corrected_through_nodes,
    corrected_disc,
    short_side,
    map_box,
    masked_map_box,
    masked_system,
    line,
    cube,
]

if __name__ == "__main__":
    for make in MODELS:
        if make.__name__ in sys.argv[2:] or not sys.argv[2:]:
            model = make()
            stepper = tfl.TimeStepper(model, (0.5,) * len(model.names), END / 4, {"ts_type": "beuler"})
            stepper.advance(END, checkpoint=Path(sys.argv[1], f"{make.__name__}.h5"))
