"""Models: du/dt = -operator u + reaction, for each species, in the physical variables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._grid.exterior import ExteriorLike, as_exterior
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
        parameters: numbers by name, which checkpoints record and compare.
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
            self.exterior = tuple(map(as_exterior, for_each_species("exterior", exterior, count)))
            default_names = ["u"] if count == 1 else [f"u{index}" for index in range(count)]
            self.names = for_each_species("names", default_names if names is None else names, count)
            if len({instance("names", name, str) for name in self.names} - {""}) < count:
                raise ValueError(f"names must differ and not be empty, got {self.names}")
        self.parameters: dict[str, float] = {}
        self._reaction, self._jacobian = reaction, jacobian


class AllenCahn(ReactionDiffusion):
    """du/dt = -L u - u (u^2 - 1) / epsilon^alpha, with u = `exterior` outside. Collective.

    alpha is L's own. Give it when L is a sum or a multiple that has no single order.
    """

    def __init__(self, L: Operator, epsilon: float, exterior: ExteriorLike = -1.0, alpha: float | None = None) -> None:
        with failing_together(instance("L", L, Operator).grid.comm):
            epsilon = positive_number("epsilon", epsilon)
            orders = {term.kernel.alpha for _, term in terms_of(L) if hasattr(term, "kernel")}
            if alpha is None and len(orders) != 1:
                raise ValueError("L has no single order, so give the alpha in epsilon^alpha")
            alpha = orders.pop() if alpha is None else positive_number("alpha", alpha)
        require_agreement(L.grid.comm, epsilon=epsilon, alpha=alpha)
        self._rate = rate = epsilon**-alpha
        super().__init__(L, lambda u, x, t: rate * u * (1 - u * u), lambda u, x, t: rate * (1 - 3 * u * u), exterior)
        self.parameters = {"epsilon": epsilon, "alpha": alpha}

    def energy(self, u: Field) -> float:
        """The free energy, which falls in time if L is symmetric and the exterior is constant. Collective."""
        (operator,), (exterior,) = self.operators, self.exterior
        assert operator is not None
        if not isinstance(exterior, float):
            raise ValueError("the energy needs a constant exterior value")
        field = self.grid.field(u, exterior)
        pull = (operator @ field) + (operator @ self.grid.field(exterior, exterior))
        values = field.local
        pull.local[...] = (values - exterior) * pull.local / 2 + self._rate * (values**2 - 1) ** 2 / 4
        return pull.integral()


class GrayScott(ReactionDiffusion):
    """du/dt = -k1 L u - u v^2 + feed (1 - u), dv/dt = -k2 L v + u v^2 - (feed + depletion) v. Collective.

    Outside, (u, v) = (1, 0). The defaults are the paper's.
    """

    def __init__(
        self, L: Operator, kappa: Sequence[float] = (2e-5, 1e-5), feed: float = 0.04, depletion: float = 0.065
    ) -> None:
        with failing_together(instance("L", L, Operator).grid.comm):
            k1, k2 = (
                non_negative_number("kappa", k)
                for k in for_each_species("kappa", list(kappa) if np.ndim(kappa) else kappa, 2)
            )
            feed, depletion = non_negative_number("feed", feed), non_negative_number("depletion", depletion)
        require_agreement(L.grid.comm, feed=feed, depletion=depletion)
        loss = feed + depletion

        def reaction(species: Any, x: Any, t: float) -> Any:
            u, v = species
            conversion = u * v * v
            return feed * (1 - u) - conversion, conversion - loss * v

        def jacobian(species: Any, x: Any, t: float) -> Any:
            u, v = species
            by_u, by_v = v * v, 2 * u * v
            return (-by_u - feed, -by_v), (by_u, by_v - loss)

        super().__init__((k1 * L, k2 * L), reaction, jacobian, exterior=(1.0, 0.0), names=("u", "v"))
        self.parameters = {"kappa1": k1, "kappa2": k2, "feed": feed, "depletion": depletion}
