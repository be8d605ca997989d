"""Exterior data in a form. They are operands of the term, so that UFL and the tape see them change."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import Block, get_working_tape, stop_annotating
from ufl.corealg.traversal import traverse_unique_terminals

from .._arrays import Array
from .._grid.exterior import Exterior
from .._grid.exterior_probe import ExteriorProbe
from .._grid.functions import as_written
from .._grid.nodes import nodes_of
from .._operators.operator import assembly_of
from .._support.collective import failing_together
from .._support.warning import warn
from ._expressions import is_parameter, is_uniform, leaves_of, value_of

if TYPE_CHECKING:
    from ._action import Action

# How many values of the data keep their effect: enough for the stages of a Runge-Kutta step.
KEPT = 8
# The numbers that a Python function reads are looked for this many references deep, and among this many at each.
DEPTH, BREADTH = 4, 100
LIBRARIES = {"firedrake", "numpy", "pyop2", "scipy", "tfl_petsc", "ufl"}


class NewValues(Block):
    """Values that come from nothing on the tape. A checkpointing schedule drops any that no block can make again."""

    def __init__(self, function: fd.Function) -> None:
        super().__init__()
        with stop_annotating():
            self._values = function.copy(deepcopy=True)

    def recompute_component(self, inputs: Any, block_variable: Any, idx: int, prepared: Any) -> fd.Function:
        return self._values.copy(deepcopy=True)


class Live(fd.Function):
    """A Function that follows something which the tape cannot see. The tape's copies of it stay as they were."""

    source: Callable[[], Array] | None = None
    caveat: str | None = None
    _is_taped = True

    def refresh(self) -> None:
        """Collective."""
        if self.source is not None:
            values = self.source()
            if self.comm.allreduce(not np.array_equal(values, self.dat.data_ro), MPI.LOR):
                self.dat.data[...] = values
                self._is_taped = False

    def _ad_will_add_as_dependency(self) -> None:
        if self.caveat:
            warn(self.caveat)
        self.refresh()
        if not self._is_taped:
            block = NewValues(self)
            get_working_tape().add_block(block)
            block.add_output(self.create_block_variable())
            self._is_taped = True
        super()._ad_will_add_as_dependency()

    def __deepcopy__(self, memo: Any) -> fd.Function:
        return self.copy(deepcopy=True)


def following(space: Any, source: Callable[[], Array]) -> Live:
    with stop_annotating():
        function = Live(space)
    function.source = source
    return function


def current(function: fd.Function) -> Array:
    if isinstance(function, Live):
        function.refresh()
    return function.dat.data_ro


class ExpressionData:
    """A `scalar` UFL expression.

    The operands are it; the coordinates, or UFL would take the effect of a number to be uniform; and a copy of each
    of its Constants, which the tape does not record.
    """

    def __init__(self, action: Action, expression: Any, options: Exterior | None) -> None:
        self._action, self._options = action, options
        self._constants = leaves_of(expression, fd.Constant)
        mesh = action.space.mesh()
        copies = (following(fd.FunctionSpace(mesh, "R", 0), partial(_entry, leaf)) for leaf in self._constants)
        self.operands = expression, ufl.SpatialCoordinate(mesh), *copies
        self._effects: dict[Any, tuple[Array, ...]] = {}

    def effect(self, expression: Any, coordinates: Any, *copies: fd.Function) -> tuple[Array, ...]:
        """Collective. `Action.effect` of the data as these operands give them."""
        values = {leaf: value_of(leaf) for leaf in leaves_of(expression, fd.Constant | fd.Function)}
        values |= {leaf: float(current(copy)[0]) for leaf, copy in zip(self._constants, copies, strict=True)}
        key, comm = (expression, *values.values()), self._action.space.comm
        if comm.allreduce(key not in self._effects, MPI.LOR):
            self._effects[key] = self._action.effect(self._frozen(expression, values))
        self._effects[key] = self._effects.pop(key)
        if len(self._effects) > KEPT:
            del self._effects[next(iter(self._effects))]
        return self._effects[key]

    def _frozen(self, expression: Any, values: dict[Any, float]) -> float | Exterior:
        with stop_annotating():
            frozen = ufl.replace(expression, {leaf: fd.Constant(value) for leaf, value in values.items()})
        if self._options is None and is_uniform(frozen):
            return float(value_of(frozen))

        def function(*coordinates: Array) -> Array:
            return value_of(frozen, coordinates)

        return Exterior(function) if self._options is None else replace(self._options, function=function)

    def changed(self, differentiate: Callable[[Any], Any], expression: Any, *others: Any) -> tuple[Any, ...]:
        """The operands of the data's derivative."""
        return differentiate(expression), *others


def _entry(leaf: Any) -> Array:
    return np.array([value_of(leaf)])


def require_known_everywhere(expression: Any) -> None:
    """Local."""
    allowed = ufl.classes.ConstantValue | ufl.classes.MultiIndex | ufl.SpatialCoordinate
    for terminal in traverse_unique_terminals(expression):
        if not (isinstance(terminal, allowed) or is_parameter(terminal)):
            raise TypeError(
                f"exterior data are needed beyond the mesh, where a {type(terminal).__name__} has no value: write them "
                "with SpatialCoordinate, Constants and Functions in the Real space, or as a Python function"
            )


class FunctionData:
    """A Python function. The operands hold its effect, which is summed again when the function has changed."""

    def __init__(self, action: Action, exterior: Exterior) -> None:
        self._action, self._exterior, self._nodes = action, exterior, nodes_of(action.operator.grid)
        terms = assembly_of(action.operator).nonlocal_terms
        self._probe = ExteriorProbe(self._nodes, max((term.kernel.decay_length() for _, term in terms), default=0.0))
        self._effect, self._seen = action.effect(exterior), self._fingerprint()
        self.operands = tuple(following(action.space, partial(self._part, index)) for index in range(len(self._effect)))
        reads_function = any(isinstance(item, fd.Function) for item in _readable(as_written(exterior.function), DEPTH))
        if self._nodes.comm.allreduce(reads_function, MPI.LOR):
            self.operands[0].caveat = (
                "the exterior data are a Python function that reads a Real Function. The tape keeps their values, but "
                "cannot vary them or differentiate them by it: write them as a UFL expression"
            )

    def _fingerprint(self) -> Array:
        """The sample is thin far from the box, so the numbers that the function can read are added to it."""
        with failing_together(self._nodes.comm):
            sample = self._probe.sample(self._exterior)
        found = _readable(as_written(self._exterior.function), DEPTH)
        values = (np.array(item.dat.data_ro if is_parameter(item) else item, float).ravel() for item in found)
        return np.concatenate([sample, *values])

    def _part(self, index: int) -> Array:
        if self._nodes.comm.allreduce(not np.array_equal(self._fingerprint(), self._seen, equal_nan=True), MPI.LOR):
            self._effect, self._seen = self._action.effect(self._exterior), self._fingerprint()
        return self._effect[index]

    def effect(self, *operands: fd.Function) -> tuple[Array, ...]:
        """Collective. `Action.effect` of the data as these operands give them."""
        return tuple(map(current, operands))

    def changed(self, differentiate: Callable[[Any], Any], *operands: Any) -> tuple[Any, ...]:
        """The operands of the data's derivative."""
        return (ufl.zero(),)


def _readable(item: Any, depth: int) -> Iterator[Any]:
    """The numbers and parameters that a function refers to."""
    is_short_array = isinstance(item, np.ndarray) and item.size <= BREADTH and item.dtype.kind in "biuf"
    if is_parameter(item) or is_short_array or isinstance(item, numbers.Real):
        yield item
        return
    if str(getattr(item, "__module__", "")).partition(".")[0] in LIBRARIES:
        return
    inside: list[Any] = []
    if inspect.isfunction(item):
        # A variable that is not yet assigned cannot be read.
        with suppress(ValueError):
            variables = inspect.getclosurevars(item)
            inside = [*variables.nonlocals.values(), *variables.globals.values(), *(item.__defaults__ or ())]
    elif inspect.ismethod(item):
        inside = [item.__func__, item.__self__]
    elif isinstance(item, partial):
        inside = [item.func, *item.args, *item.keywords.values()]
    elif isinstance(item, dict | list | tuple):
        inside = list(item.values() if isinstance(item, dict) else item)
    elif not (inspect.ismodule(item) or inspect.isclass(item)):
        inside = list(getattr(item, "__dict__", {}).values())
    for part in inside[:BREADTH] if depth else ():
        yield from _readable(part, depth - 1)
