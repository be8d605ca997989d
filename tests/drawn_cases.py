"""A problem drawn from a seed, and the same problem in other units, places and communicators.

A case is stated in a box whose longest side is (0, 1), with data of size 1. To add a feature, give `Case` a
member, draw it in `drawn`, and use it in `Problem`. Each has a generator of its own, so the others stay as they were.
"""

import math
import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

import tfl_petsc as tfl

CELLS = {1: (6, 48), 2: (6, 16), 3: (5, 8)}
# The step in a coefficient lies this far into a cell, away from nodes and midpoints.
STEP_IN_CELL = 0.27


class Dice:
    def __init__(self, seed, feature):
        self.generator = np.random.default_rng([seed, zlib.crc32(feature.encode())])

    def pick(self, *choices):
        return choices[self.generator.integers(len(choices))]

    def between(self, lower, upper):
        return round(float(self.generator.uniform(lower, upper)), 4)

    def magnitude(self, lower, upper):
        return float(f"{lower * (upper / lower) ** self.generator.uniform():.3g}")


@dataclass(frozen=True)
class Nonlocal:
    weight: float
    alpha: float
    lam: float
    gamma: float
    order: int | None
    corrected: bool


@dataclass(frozen=True)
class Local:
    kind: str
    weight: float
    profile: str


@dataclass(frozen=True)
class Frame:
    """X = length (shift + x), or its mirror image in the box; U = size (level + u); T = duration t."""

    length: float = 1.0
    size: float = 1.0
    duration: float = 1.0
    shift: tuple = (0.0, 0.0, 0.0)
    level: float = 0.0
    mirrored: tuple = (False, False, False)


@dataclass(frozen=True)
class Case:
    sides: tuple
    cells: int
    # By axis, where the spacings differ.
    counts: tuple | None
    domain: str
    domain_as: str
    centre: tuple
    radius: float
    nonlocal_terms: tuple
    local_terms: tuple
    exterior: str
    values_as: str
    integrator: str | None
    unsteady_exterior: bool
    frame: Frame

    @property
    def dim(self):
        return len(self.sides)

    @property
    def allows_planes(self):
        return all(term.lam > 0 or term.alpha > 1 for term in self.nonlocal_terms)


def drawn(seed):
    dice = Dice(seed, "box")
    dim = dice.pick(1, 1, 2, 2, 2, 3)
    cells = dice.pick(*range(CELLS[dim][0], CELLS[dim][1] + 1))
    whole = [cells] + [dice.pick(cells, dice.pick(*range(max(4, cells // 2), cells + 1))) for _ in range(dim - 1)]
    sides = [1.0] + [(count - dice.pick(0, 0, dice.between(0.01, 0.99))) / cells for count in whole[1:]]
    counts = (cells, *(count + 2 for count in whole[1:])) if dim > 1 and dice.pick(*[False] * 6, True) else None

    dice = Dice(seed, "domain")
    domain = dice.pick("box", "box", "ball", "ball", "hole", "half")
    domain_as = dice.pick("function", "function", "function", "array", "booleans", "ones")
    centre = tuple(side * dice.between(0.45, 0.55) for side in sides)
    radius = min(sides) * (dice.between(0.15, 0.25) if domain == "hole" else dice.between(0.35, 0.6))
    correctable = domain == "box" or domain_as in ("function", "array")

    def nonlocal_term(dice):
        alpha = dice.pick(1.0, dice.between(0.05, 1.95), dice.between(0.05, 1.95), dice.between(1, 1.95))
        lam = cells * dice.pick(0, dice.magnitude(1e-3, 1), dice.magnitude(1e-3, 1), dice.magnitude(1, 100))
        order = dice.pick(2, 4, 6, 8) if counts or dice.pick(False, False, True) else None
        gamma = 2.0 if order or dice.pick(True, True, True, False) else round(1 + alpha / 2, 4)
        return Nonlocal(dice.magnitude(0.1, 10), alpha, lam, gamma, order, correctable and dice.pick(False, True))

    def local_term(kind, dice):
        rough = {"diffusion": ("jump", "partial"), "reaction": ("penalty",)}.get(kind, ())
        term = Local(kind, dice.magnitude(1e-3, 10), dice.pick("constant", "smooth", *rough))
        return [term] * dice.pick(0, 0, 0 if kind in ("upwind", "central") else 1, 1)

    nonlocal_terms = [nonlocal_term(Dice(seed, f"term {n}")) for n in range(Dice(seed, "sum").pick(1, 1, 2))]
    kinds = ("diffusion", "upwind", "central", "reaction")
    local_terms = [term for kind in kinds for term in local_term(kind, Dice(seed, kind))]

    dice = Dice(seed, "frame")
    offsets = [dice.pick(-1, 1) * dice.magnitude(1e-9, 1e9) for _ in range(4)]
    # A short side's nodes count from its lower end, so they have no mirror image.
    mirrored = [bool(counts or abs(side * cells % 1 - 0.5) > 0.499) and dice.pick(True, True, False) for side in sides]
    scales = [dice.magnitude(1e-9, 1e9) for _ in range(3)]
    frame = Frame(*scales, tuple(offsets[:dim]), offsets[3], tuple(mirrored))

    return Case(
        *(tuple(sides), cells, counts, domain, domain_as, centre, radius, tuple(nonlocal_terms), tuple(local_terms)),
        exterior=Dice(seed, "exterior").pick("zero", "constant", "bump", "bump", "growing", "collar", "step"),
        values_as=Dice(seed, "values").pick("function", "function", "plain numbers", "array", "field"),
        integrator=Dice(seed, "integrator").pick(None, None, "arkimex", "rosw", "bdf", "cn", "beuler", "rk"),
        # Each stage then sums the exterior anew, which on these small grids is most of the cost.
        unsteady_exterior=Dice(seed, "unsteady").between(0, 1) < {1: 0.5, 2: 0.1, 3: 0.03}[dim],
        frame=frame,
    )


def plane(*x):
    return 1 + sum(slope * axis for slope, axis in zip(SLOPES, x, strict=False))


SLOPES = (2.0, -1.0, 0.5)


class Problem:
    """A case in a frame. Its methods take and give the case's own coordinates and values."""

    def __init__(self, case, frame=Frame(), comm=MPI.COMM_SELF, refinement=1):
        self.case, self.frame, self.comm = case, frame, comm
        self.mirrored = [axis for axis in range(case.dim) if frame.mirrored[axis]]
        shifts = frame.shift[: case.dim]
        self.bounds = [
            (frame.length * s, frame.length * (s + side)) for s, side in zip(shifts, case.sides, strict=True)
        ]
        cells = [refinement * count for count in case.counts] if case.counts else refinement * case.cells
        self.grid = tfl.Grid(self.bounds, cells, comm)
        if case.domain != "box":
            self.grid = tfl.Grid(self.bounds, cells, comm, self._domain())

    def placed(self, *x):
        """The frame's coordinates of the case's."""
        return [
            upper - self.frame.length * axis if a in self.mirrored else lower + self.frame.length * axis
            for a, (axis, (lower, upper)) in enumerate(zip(x, self.bounds, strict=True))
        ]

    def unplaced(self, *x):
        return [
            (upper - axis if a in self.mirrored else axis - lower) / self.frame.length
            for a, (axis, (lower, upper)) in enumerate(zip(x, self.bounds, strict=True))
        ]

    def scaled(self, u):
        return self.frame.size * (self.frame.level + u)

    def unscaled(self, u):
        return u / self.frame.size - self.frame.level

    def values_of(self, field):
        return self.unscaled(np.flip(field.gather(), self.mirrored))

    @cached_property
    def nodes(self):
        return np.broadcast_arrays(*(np.flip(x, self.mirrored) for x in self.unplaced(*np.ix_(*self.grid.axes))))

    @cached_property
    def inside(self):
        return np.flip(self.grid.field(1.0).gather(), self.mirrored) == 1

    def level_set(self, *x):
        """The signed distance to the boundary."""
        case = self.case
        if case.domain == "half":
            return sum(n * (a - c) for n, a, c in zip((0.8, 0.48, 0.36), x, case.centre, strict=False)) - 0.1
        distance = np.sqrt(sum((axis - c) ** 2 for axis, c in zip(x, case.centre, strict=True)))
        return case.radius - distance if case.domain == "hole" else distance - case.radius

    def _domain(self):
        def level_set(*x):
            return self.frame.length * self.level_set(*self.unplaced(*x))

        values = level_set(*np.ix_(*self.grid.axes))
        forms = {"function": level_set, "array": values, "booleans": values < 0, "ones": (values < 0).astype("u1")}
        return forms[self.case.domain_as]

    def given(self, function):
        """A function of the case's coordinates, in the form in which this case hands over its values."""

        def in_frame(*x):
            return function(*self.unplaced(*x))

        if self.case.values_as == "function":
            return in_frame
        if self.case.values_as == "plain numbers":
            return lambda *x: float(in_frame(*map(float, x)))
        array = np.broadcast_to(in_frame(*np.ix_(*self.grid.axes)), self.grid.shape)
        return array if self.case.values_as == "array" else self.grid.field(array)

    def coefficient(self, term, *x):
        if term.profile in ("constant", "smooth"):
            return term.weight * (1 + 0.3 * plane(*x) * (term.profile == "smooth"))
        past_the_step = x[0] > (self.case.cells // 2 + STEP_IN_CELL) / self.case.cells
        low, high = {"jump": (1e-4, 1e4), "partial": (0, 1), "penalty": (0, 1e12)}[term.profile]
        return term.weight * np.where(past_the_step, high, low)

    def velocity(self, term, axis, *x):
        return (1.0, -0.6, 0.3)[axis] * self.coefficient(term, *x)

    def rate(self, *x):
        return sum(self.coefficient(term, *x) for term in self.case.local_terms if term.kind == "reaction")

    @cached_property
    def laplacians(self):
        """The constant keeps the lowest eigenvalue near the weight, for any tempering."""
        length, duration = self.frame.length, self.frame.duration
        return [
            tfl.TemperedLaplacian(
                *(self.grid, t.alpha, t.lam / length, t.gamma),
                (2 - t.alpha) * t.alpha / 4 * (1 + t.lam) ** (2 - t.alpha) * length**t.alpha / duration,
                *(t.order, t.corrected),
            )
            for t in self.case.nonlocal_terms
        ]

    @cached_property
    def operator(self):
        total = sum(term.weight * L for term, L in zip(self.case.nonlocal_terms, self.laplacians, strict=True))
        for term in self.case.local_terms:
            total = total + self._local(term)
        return total

    def _local(self, term):
        def in_units(power, function):
            factor = self.frame.length**power / self.frame.duration
            if term.profile == "constant":
                return factor * function(*self.case.centre)
            return self.given(lambda *x: factor * function(*x))

        if term.kind == "diffusion":
            return tfl.Diffusion(self.grid, in_units(2, lambda *x: self.coefficient(term, *x)))
        if term.kind == "reaction":
            return tfl.Reaction(self.grid, in_units(0, lambda *x: self.coefficient(term, *x)))
        velocity = [
            in_units(1, lambda *x, a=a: (-1) ** (a in self.mirrored) * self.velocity(term, a, *x))
            for a in range(self.case.dim)
        ]
        return tfl.Advection(self.grid, velocity, upwind=term.kind == "upwind")

    def source(self, *x):
        """It asks for u = 1/2 under a penalty."""
        return 3 + np.sin(3 * plane(*x)) + self.rate(*x) / 2

    def source_in_frame(self, source):
        return lambda *x: self.frame.size * (source(*x) + self.frame.level * self.rate(*x)) / self.frame.duration

    def data(self, *x):
        """The exterior data, where they vary."""
        if self.case.exterior == "step":
            return 1.0 * (x[0] > 1 + STEP_IN_CELL / self.case.cells) + 0 * sum(x)
        if self.case.exterior == "growing":
            power = min(1.0 if term.lam else term.alpha / 2 for term in self.case.nonlocal_terms)
            return (1 + sum((axis - 0.2) ** 2 for axis in x)) ** (power / 2)
        return 2 / (1 + sum((axis - 1.1) ** 2 for axis in x))

    def exterior(self, data=None, in_time=None):
        """The case's own unless `data` is given. `in_time(t)` is a factor on it."""
        kind = self.case.exterior if data is None else "function"
        if kind in ("zero", "constant"):
            return self.scaled(0.7 * (kind == "constant"))

        def steady(*x):
            return self.scaled((data or self.data)(*self.unplaced(*x)))

        def unsteady(*x):
            return self.scaled(in_time(x[-1] / self.frame.duration) * self.data(*self.unplaced(*x[:-1])))

        with_time = (
            lambda x, t: unsteady(x, t),
            lambda x, y, t: unsteady(x, y, t),
            lambda x, y, z, t: unsteady(x, y, z, t),
        )
        function = steady if in_time is None else with_time[self.case.dim - 1]
        if kind != "collar":
            return function
        return tfl.Exterior(function, collar=0.4321 * self.frame.length, beyond=self.scaled(0.0))

    def solution(self, source=None, exterior=None):
        source = self.given(self.source_in_frame(source or self.source))
        return tfl.solve(self.operator, source, self.exterior() if exterior is None else exterior)

    @cached_property
    def nearest_boundary(self):
        """The least distance from a node in the domain to the boundary."""
        walls = [np.minimum(x, side - x) for x, side in zip(self.nodes, self.case.sides, strict=True)]
        curve = [] if self.case.domain == "box" else [np.abs(self.level_set(*self.nodes))]
        return min(distances[self.inside].min() for distances in walls + curve)

    @property
    def coordinate_rounding(self):
        """Of a coordinate, in the case's units: a few last places."""
        return 4 * math.ulp(np.abs(self.bounds).max()) / self.frame.length
