"""What must hold for any drawn case. A fact is a function of the case, a communicator and a shared folder.

Each tolerance is made of the documented ones below and of rounding, by the reason that stands beside it.
"""

import math
from dataclasses import replace

import numpy as np
from drawn_cases import SLOPES, Frame, Problem, plane
from mpi4py import MPI
from reference import gaussian, operator_on_gaussian
from scipy import linalg

import tfl_petsc as tfl

SOLVER_TOLERANCE = 1e-10
EXTERIOR_TOLERANCE = 1e-8
STEP_TOLERANCE = 1e-6
# In cells: at a curve, the correction reads its profile from a table with this step.
TABLE_STEP = 3e-4
# The solver and the exterior sum promise their tolerances to within an order of magnitude.
ABOUT = 10
# That of a sum of some hundred terms, or of an FFT.
ROUNDING = 32 * np.finfo(float).eps

FACTS = {}


def fact(function):
    FACTS[function.__name__] = function
    return function


def require(error, tolerance, what):
    error = np.max(np.abs(error))
    assert error <= tolerance, f"{what}: off by {error:.2e}, and {tolerance:.2e} is allowed"


class Dense:
    """The case in its own units on one rank: matrix u = source - effect, on the nodes in the domain."""

    def __init__(self, case):
        self.problem = problem = Problem(case)
        self.inside = inside = problem.inside
        # A Vec has x fastest.
        rows = np.arange(inside.size).reshape(inside.shape[::-1]).T[inside]
        self.matrix = problem.operator.to_dense().getDenseArray()[np.ix_(rows, rows)].copy()
        self.source = problem.source(*problem.nodes)[inside]
        # By rows of equal size, so that a penalty excuses nothing.
        self.row_sizes = np.abs(self.matrix).sum(axis=1)
        self.condition = np.linalg.cond(self.matrix / self.row_sizes[:, None])

    def effect(self):
        problem = self.problem
        return (problem.operator @ problem.grid.field(0.0, problem.exterior())).gather()[self.inside]

    def solution(self):
        return np.linalg.solve(self.matrix / self.row_sizes[:, None], (self.source - self.effect()) / self.row_sizes)

    def framing(self, problem, values, varies):
        """By how much the frame's rounding, and the tolerance of the exterior sum, may change these values."""
        size, level = max(np.abs(values).max(), 1), abs(problem.frame.level)
        case, distance = problem.case, problem.coordinate_rounding
        if case.domain != "box" and any(term.corrected for term in case.nonlocal_terms):
            # The share distance / step of the look-ups moves by a whole step, either way.
            distance += math.sqrt(distance * TABLE_STEP / case.cells)
        # Nothing is steeper than the whole size over the way from the last node to the boundary.
        moved = size * distance / self.problem.nearest_boundary
        # The exterior's tolerance is relative to the variation of its data, which is about 3 near the box.
        return moved + ROUNDING * self.condition * (size + level) + varies * ABOUT * EXTERIOR_TOLERANCE * 3

    def tolerance(self, problem, values, varies):
        """A relative residual gives that relative error times the condition number, in the 2-norm.

        The solver works on u less a constant exterior value, so the frame's level counts only with data that vary.
        """
        norm = np.linalg.norm(np.abs(values) + 1 + varies * abs(problem.frame.level))
        return ABOUT * SOLVER_TOLERANCE * self.condition * norm + self.framing(problem, values, varies)


def varies(case):
    return case.exterior not in ("zero", "constant")


def same_as_dense(case, frame, comm):
    dense, problem = Dense(case), Problem(case, frame, comm)
    assert problem.inside.shape == dense.inside.shape and (problem.inside == dense.inside).all(), "other nodes"
    right, values = dense.solution(), problem.values_of(problem.solution())
    # In the case's own frame both sides have the same exterior sum, so its tolerance does not enter.
    summed_anew = varies(case) and frame != Frame()
    require(values[dense.inside] - right, dense.tolerance(problem, right, summed_anew), "the solution")


@fact
def any_rank_count_matches_a_dense_solve(case, comm, folder):
    same_as_dense(case, Frame(), comm)


@fact
def a_shift_changes_nothing(case, comm, folder):
    same_as_dense(case, Frame(shift=case.frame.shift), comm)


@fact
def a_reflection_changes_nothing(case, comm, folder):
    same_as_dense(case, Frame(mirrored=(True, *case.frame.mirrored[1:])), comm)


@fact
def units_change_nothing(case, comm, folder):
    same_as_dense(case, Frame(case.frame.length, case.frame.size, case.frame.duration), comm)


@fact
def a_whole_new_frame_changes_nothing(case, comm, folder):
    same_as_dense(case, case.frame, comm)


@fact
def constants_are_reproduced(case, comm, folder):
    dense, problem = Dense(case), Problem(case, case.frame, comm)
    exterior = problem.exterior(lambda *x: 0.7 + 0 * x[0]) if varies(case) else problem.scaled(0.7)
    values = problem.values_of(problem.solution(lambda *x: 0.7 * problem.rate(*x), exterior))
    require(values - 0.7, dense.tolerance(problem, values, varies(case)), "the constant")


def local_terms_on(problem, u, gradient, laplacian, *x):
    """For coefficients that are constant or planes."""
    total = problem.rate(*x) * u
    for term in problem.case.local_terms:
        if term.kind == "diffusion":
            slope = problem.coefficient(term, 0.5) - problem.coefficient(term, 0.0)
            across = sum(slope * s * g for s, g in zip(SLOPES, gradient, strict=False))
            total = total - problem.coefficient(term, *x) * laplacian - across
        elif term.kind != "reaction":
            total = total + sum(problem.velocity(term, axis, *x) * g for axis, g in enumerate(gradient))
    return total


def with_profiles(case, **profiles):
    terms = [replace(term, profile=profiles.get(term.kind, term.profile)) for term in case.local_terms]
    return replace(case, local_terms=tuple(terms))


@fact
def planes_are_reproduced(case, comm, folder):
    case = with_profiles(case, diffusion="constant")
    if not case.allows_planes:
        case = replace(case, nonlocal_terms=tuple(replace(term, lam=term.lam or 1.0) for term in case.nonlocal_terms))
    dense, problem = Dense(case), Problem(case, replace(case.frame, level=0.0), comm)
    u = problem.solution(
        lambda *x: local_terms_on(problem, plane(*x), SLOPES[: case.dim], 0, *x), problem.exterior(plane)
    )
    right = plane(*dense.problem.nodes)
    tolerance = dense.tolerance(problem, right, True)
    require(problem.values_of(u) - right, tolerance, "the plane")


def error_for_a_gaussian(case, comm, refinement):
    """With the source from the continuous operator."""
    sharpness, centre = 4.0, (0.4, 0.3, 0.35)
    problem, exact = Problem(case, comm=comm, refinement=refinement), gaussian(sharpness, centre)
    x, u = problem.nodes, exact(*problem.nodes)
    gradient = [-2 * sharpness * (axis - c) * u for axis, c in zip(x, centre, strict=False)]
    source = local_terms_on(problem, u, gradient, sum(g**2 / u - 2 * sharpness * u for g in gradient), *x)
    for term, L in zip(case.nonlocal_terms, problem.laplacians, strict=True):
        source = source + term.weight * operator_on_gaussian(L, sharpness, centre)(*x)
    return np.sqrt(np.mean((tfl.solve(problem.operator, source, exact) - u) ** 2))


@fact
def the_error_falls_under_refinement(case, comm, folder):
    """Coarse grids must show half the scheme's order."""
    # With gamma below 2 the scheme is not consistent until a cell resolves the tempering.
    terms = [replace(term, gamma=2.0) if term.lam > case.cells else term for term in case.nonlocal_terms]
    case = with_profiles(case, diffusion="smooth", reaction="smooth")
    case = replace(case, nonlocal_terms=tuple(terms), values_as="function")
    orders = [2 if term.gamma == 2 else 2 - term.alpha for term in terms]
    gain = 2 ** (min(orders + [1 for term in case.local_terms if term.kind == "upwind"]) / 2)
    errors = [error_for_a_gaussian(case, comm, refinement) for refinement in (1, 2)]
    # Errors of two orders and opposite signs may cancel on the coarser grids, so finer ones get their turn.
    for refinement in (4, 8, 16)[: 4 - case.dim]:
        allowed = max(errors[-2] / gain**2, errors[-1] / gain, ABOUT * EXTERIOR_TOLERANCE)
        errors.append(error_for_a_gaussian(case, comm, refinement))
        if errors[-1] <= allowed:
            break
    require(errors[-1], allowed, f"of the errors {np.array(errors)}, the last")


@fact
def fields_combine_as_their_values_do(case, comm, folder):
    problem = Problem(case, replace(case.frame, level=0.0), comm)
    grid, op, size = problem.grid, problem.operator, case.frame.size
    exterior = problem.exterior()
    u = grid.field(problem.given(lambda *x: size * np.sin(3 * plane(*x))), exterior)

    def formula(u):
        return np.maximum(size * np.tanh(u / size) ** 2, u / 2 - 0.1 * size) - u / 3

    if isinstance(exterior, tfl.Exterior):
        by_hand = replace(exterior, function=lambda *x: formula(exterior.function(*x)), beyond=formula(exterior.beyond))
    else:
        by_hand = (lambda *x: formula(exterior(*x))) if callable(exterior) else formula(exterior)
    result, right = formula(u), grid.field(formula(u.gather()), by_hand)
    require(result.gather() - right.gather(), ROUNDING * 3 * size, "the values")
    # The two exterior sums may stop at different places. Each row is measured by its diagonal.
    diagonal = grid.field(op.mat().getDiagonal(), 1.0)
    change = np.asarray((op @ result - op @ right) / diagonal)
    require(change, 3 * size * (ROUNDING + varies(case) * ABOUT * EXTERIOR_TOLERANCE), "the product")
    values = result.gather()[np.flip(problem.inside, problem.mirrored)]
    require([result.mean() - values.mean(), result.max() - values.max()], ROUNDING * 3 * size, "the reductions")


@fact
def points_get_the_values_of_a_plane(case, comm, folder):
    problem = Problem(case, case.frame, comm)
    u = problem.grid.field(problem.given(lambda *x: problem.scaled(plane(*x))), problem.exterior(plane))
    x = np.random.default_rng(0).uniform(-0.1, 1.1, (case.dim, 200))
    # Errors at the nodes grow by at most 2^8 in an extrapolation from 8 of them, and the plane reaches 4.
    rounding = 4 * problem.coordinate_rounding + ROUNDING * (4 + abs(case.frame.level))
    require(problem.unscaled(u.at(*problem.placed(*x))) - plane(*x), 2**8 * rounding, "the plane")
    assert (u.at(*np.ix_(*problem.grid.axes)) == u.gather()).all(), "the nodes have other values"


class Run:
    """du/dt = source - operator u, with exterior data that may grow like 1 + t / end, and its dense answer."""

    STEPS = 16

    def __init__(self, case, comm):
        # A rough coefficient makes the dense exponential lose more digits than the stepper.
        self.case = case = with_profiles(case, diffusion="smooth", reaction="smooth")
        self.dense, self.problem = Dense(case), Problem(case, case.frame, comm)
        rates = np.abs(np.linalg.eigvals(self.dense.matrix))
        # Long enough for the slowest mode to change, but an explicit method must follow the fastest.
        self.end = min(1 / rates.min(), 50 / rates.max() if case.integrator == "rk" else math.inf)
        self.unsteady = case.unsteady_exterior and varies(case)
        self.initial = np.cos(2 * plane(*self.dense.problem.nodes))[self.dense.inside]
        # The state, then 1 and t / end.
        size, effect = len(self.initial), self.dense.effect()
        self.system = np.zeros((size + 2, size + 2))
        self.system[:size] = np.column_stack([-self.dense.matrix, self.dense.source - effect, -effect * self.unsteady])
        self.system[-1, -2] = 1 / self.end

    def stepper(self, problem):
        frame, fixed = problem.frame, self.case.integrator in ("cn", "beuler")
        source = problem.source_in_frame(problem.source)
        model = tfl.ReactionDiffusion(
            problem.operator,
            lambda u, x, t: source(*problem.unplaced(*x)),
            exterior=problem.exterior(in_time=(lambda t: 1 + t / self.end) if self.unsteady else None),
        )
        return tfl.TimeStepper(
            model,
            problem.given(lambda *x: problem.scaled(np.cos(2 * plane(*x)))),
            dt=frame.duration * self.end / self.STEPS if fixed else None,
            solver_parameters={"ts_type": self.case.integrator} if self.case.integrator else None,
        )

    def half_way(self, values, start):
        """From the fraction `start` of the run. A fixed step has its own dense recurrence."""
        step, unit = self.system * self.end / self.STEPS, np.eye(len(self.system))
        theta = {"cn": 0.5, "beuler": 1.0}.get(self.case.integrator)
        one = linalg.expm(step) if theta is None else np.linalg.solve(unit - theta * step, unit + (1 - theta) * step)
        return (np.linalg.matrix_power(one, self.STEPS // 2) @ [*values, 1, start])[:-2]

    def advance(self, stepper, fraction):
        return stepper.advance(fraction * self.end * self.case.frame.duration)[0]

    def require(self, stepper, right, what):
        """Each step may add its tolerance, relative to the largest value, and the equation damps what was added."""
        size = max(np.abs(right).max(), 1) + abs(self.case.frame.level)
        tolerance = stepper.ts.getStepNumber() * STEP_TOLERANCE * size
        tolerance += self.dense.framing(self.problem, right, varies(self.case))
        require(self.problem.values_of(stepper.fields[0])[self.dense.inside] - right, tolerance, what)


@fact
def stepping_matches_a_dense_exponential(case, comm, folder):
    run = Run(case, comm)
    stepper = run.stepper(run.problem)
    u, right = run.advance(stepper, 0.5), run.half_way(run.initial, 0)
    run.require(stepper, right, "the first half")
    stepper.set_fields(run.problem.scaled(np.minimum(run.problem.unscaled(u), 0.2) ** 2 / 2))
    run.advance(stepper, 1)
    run.require(stepper, run.half_way(np.minimum(right, 0.2) ** 2 / 2, 0.5), "the half after set_fields")


@fact
def a_checkpoint_resumes_on_any_rank_count(case, comm, folder):
    run = Run(case, comm)
    first = run.stepper(run.problem)
    saved = run.advance(first, 0.5).gather()
    first.save(folder / "run.h5")
    second = run.stepper(Problem(run.case, case.frame, MPI.COMM_SELF))
    second.load(folder / "run.h5")
    assert second.time == first.time and (second.fields[0].gather() == saved).all(), "the state has changed"
    run.advance(second, 1)
    run.require(second, run.half_way(run.half_way(run.initial, 0), 0.5), "the resumed run")
