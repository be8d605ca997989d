"""Models: du/dt = -operator u + reaction, for each species, in the physical variables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._grid.exterior import ExteriorData, ExteriorLike, as_exterior, far_value
from .._grid.field import Field
from .._grid.grid import Grid
from .._grid.nodes import require_same_grid
from .._operators.operator import Operator, terms_of
from .._support.checks import instance, non_negative_number, positive_number
from .._support.collective import failing_together, require_agreement

Pointwise = Callable[[Any, tuple[Any, ...], float], Any]


def for_each_species(name: str, value: Any, count: int) -> tuple[Any, ...]:
    if not isinstance(value, list | tuple):
        return (value,) * count
    if len(value) != count:
        raise ValueError(f"{name} must have one entry for each of the {count} species, got {len(value)}")
    return tuple(value)


class ReactionDiffusion:
    """du_s/dt = -operators[s] u_s + reaction(u, x, t)[s], for any number of species. Collective.

    Args:
        operators: one Operator, or a sequence with one for each species; None for one that does not move.
        reaction: pointwise `reaction(u, x, t)`. x is a tuple of broadcasting coordinates. With one
            Operator, u is an array and so is the result; with a sequence, each has one array a species.
        jacobian: `jacobian(u, x, t)`, the reaction's derivative: an array, or nested so that [s][r] is
            that of reaction s by species r. Finite differences by default.
        exterior: the value outside the domain, or one for each species: a number, an `Exterior`, or a
            function of the coordinates and perhaps t.
        names: the names of the species, for output.
        grid: needed only if no species has an operator.

    Attributes:
        grid, operators, exterior, names: as given, with one entry for each species.
        parameters: numbers by name, which checkpoints record and compare. A function that reads
            them from here follows their changes, as the built-in models do.
    """

    def __init__(
        self,
        operators: Operator | Sequence[Operator | None],
        reaction: Pointwise | None = None,
        jacobian: Pointwise | None = None,
        exterior: ExteriorLike | Sequence[ExteriorLike] = 0.0,
        names: Sequence[str] | None = None,
        grid: Grid | None = None,
    ) -> None:
        self._is_system = isinstance(operators, Sequence)
        self.operators = tuple(operators) if isinstance(operators, Sequence) else (operators,)
        moving = [instance("operators", op, Operator) for op in self.operators if op is not None]
        if not self.operators or (grid is None and not moving):
            raise ValueError("operators needs one species at least, and one Operator unless grid is given")
        self.grid = moving[0].grid if grid is None else instance("grid", grid, Grid)
        count = len(self.operators)
        with failing_together(self.grid.comm):
            for op in moving:
                require_same_grid(self.grid, op.grid, "one of the operators")
            for name, function in (("reaction", reaction), ("jacobian", jacobian)):
                if function is not None and not callable(function):
                    raise TypeError(f"{name} must be a function of (u, x, t), got {function!r}")
            self.exterior = _exterior_data(exterior, count)
            default_names = ["u"] if count == 1 else [f"u{index}" for index in range(count)]
            self.names = for_each_species("names", default_names if names is None else names, count)
            if len({instance("names", name, str) for name in self.names} - {""}) < count:
                raise ValueError(f"names must differ and not be empty, got {self.names}")
        self.parameters = {}
        self._reaction, self._jacobian = reaction, jacobian

    @property
    def parameters(self) -> dict[str, float]:
        """Numbers by name. A change counts from the next step."""
        return self._parameters

    @parameters.setter
    def parameters(self, values: dict[str, float]) -> None:
        self._first_parameters = {**values, **getattr(self, "_first_parameters", {})}
        self._parameters = values

    def _follow_parameters(self) -> None:
        """Collective. Check the parameters as they now stand, and derive what depends on them."""


@dataclass(frozen=True)
class Definition:
    """A model as it stands.

    Attributes:
        is_system: whether its functions take and return one array for each species.
        built_in: whether they are the package's own, and so pointwise, free of noise and with an exact Jacobian.
    """

    operators: tuple[Operator | None, ...]
    exterior: tuple[ExteriorData, ...]
    reaction: Pointwise | None
    jacobian: Pointwise | None
    is_system: bool
    built_in: bool


def definition_of(model: ReactionDiffusion) -> Definition:
    """Collective. Users may have changed the model's attributes, so they are checked again."""
    model._follow_parameters()
    count = len(model.names)
    with failing_together(model.grid.comm):
        model.exterior = _exterior_data(model.exterior, count)
        model.operators = for_each_species("operators", model.operators, count)
        for op in model.operators:
            if op is not None:
                require_same_grid(model.grid, instance("operators", op, Operator).grid, "one of the operators")
    require_agreement(model.grid.comm, exterior=[far_value(data) for data in model.exterior])
    built_in = isinstance(model, AllenCahn | GrayScott)
    return Definition(model.operators, model.exterior, model._reaction, model._jacobian, model._is_system, built_in)


def first_parameters(model: ReactionDiffusion) -> dict[str, float]:
    """Each parameter as it was first set. Empty for the built-in models, which are known to follow theirs."""
    return {} if isinstance(model, AllenCahn | GrayScott) else dict(model._first_parameters)


def _exterior_data(exterior: Any, count: int) -> tuple[ExteriorData, ...]:
    return tuple(map(as_exterior, for_each_species("exterior", exterior, count)))


class AllenCahn(ReactionDiffusion):
    """du/dt = -L u - u (u^2 - 1) / epsilon^alpha, with u = `exterior` outside. Collective.

    alpha is L's own. Give it when L is a sum or a multiple that has no single order.
    """

    def __init__(self, L: Operator, epsilon: float, exterior: ExteriorLike = -1.0, alpha: float | None = None) -> None:
        orders = {term.kernel.alpha for _, term in terms_of(instance("L", L, Operator)) if hasattr(term, "kernel")}
        if alpha is None and len(orders) != 1:
            raise ValueError("L has no single order, so give the alpha in epsilon^alpha")
        self._numbers = numbers = {"epsilon": epsilon, "alpha": orders.pop() if alpha is None else alpha}

        # These hold the numbers and not the model, so that dropping the model frees it at once.
        def reaction(u: Array, x: Any, t: float) -> Array:
            # In place, since a new array for each factor would cost more than the arithmetic.
            rate = u * u
            rate -= 1
            rate *= u
            rate *= -(numbers["epsilon"] ** -numbers["alpha"])
            return rate

        def jacobian(u: Array, x: Any, t: float) -> Array:
            return numbers["epsilon"] ** -numbers["alpha"] * (1 - 3 * u * u)

        super().__init__(L, reaction, jacobian, exterior)
        self._follow_parameters()
        self.parameters = dict(numbers)

    def _follow_parameters(self) -> None:
        _update(self._numbers, self, positive_number)

    def energy(self, u: Field) -> float:
        """The free energy, which falls in time if L is symmetric and the exterior is constant. Collective."""
        definition = definition_of(self)
        (operator,), (exterior,) = definition.operators, definition.exterior
        assert operator is not None
        if not isinstance(exterior, float):
            raise ValueError("the energy needs a constant exterior value")
        field = self.grid.field(u, exterior)
        pull = (operator @ field) + (operator @ self.grid.field(exterior, exterior))
        values, rate = field.local, self._numbers["epsilon"] ** -self._numbers["alpha"]
        pull.local[...] = (values - exterior) * pull.local / 2 + rate * (values**2 - 1) ** 2 / 4
        return pull.integral()


class GrayScott(ReactionDiffusion):
    """du/dt = -k1 L u - u v^2 + feed (1 - u), dv/dt = -k2 L v + u v^2 - (feed + depletion) v. Collective.

    Outside, (u, v) = (1, 0). The defaults are the paper's.
    """

    def __init__(
        self, L: Operator, kappa: Sequence[float] = (2e-5, 1e-5), feed: float = 0.04, depletion: float = 0.065
    ) -> None:
        self._L = instance("L", L, Operator)
        k1, k2 = for_each_species("kappa", list(kappa) if np.ndim(kappa) else kappa, 2)
        self._numbers = numbers = {"kappa1": k1, "kappa2": k2, "feed": feed, "depletion": depletion}
        self._kappa: tuple[float, float] | None = None

        def reaction(species: Any, x: Any, t: float) -> Any:
            u, v = species
            conversion, of_u, of_v = u * v, 1 - u, -(numbers["feed"] + numbers["depletion"]) * v
            conversion *= v
            of_u *= numbers["feed"]
            of_u -= conversion
            of_v += conversion
            return of_u, of_v

        def jacobian(species: Any, x: Any, t: float) -> Any:
            u, v = species
            by_u, by_v, feed = v * v, 2 * u * v, numbers["feed"]
            return (-by_u - feed, -by_v), (by_u, by_v - (feed + numbers["depletion"]))

        super().__init__((L, L), reaction, jacobian, exterior=(1.0, 0.0), names=("u", "v"))
        self._follow_parameters()
        self.parameters = dict(numbers)

    def _follow_parameters(self) -> None:
        _update(self._numbers, self, non_negative_number)
        kappa = self._numbers["kappa1"], self._numbers["kappa2"]
        if kappa != self._kappa:
            self._kappa, self.operators = kappa, (kappa[0] * self._L, kappa[1] * self._L)


def _update(numbers: dict[str, float], model: ReactionDiffusion, check: Callable[[str, Any], float]) -> None:
    """Collective. Bring `numbers` up to the model's parameters, or leave them all as they were."""
    with failing_together(model.grid.comm):
        checked = {name: check(name, model.parameters.get(name, value)) for name, value in numbers.items()}
    require_agreement(model.grid.comm, **checked)
    numbers.update(checked)
