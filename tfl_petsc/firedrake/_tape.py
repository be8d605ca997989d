"""Fields on pyadjoint's tape, and the one kind of block that holds their steps.

A step works on plain arrays: a Field's local values, a Function's owned ones, or a number.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
from mpi4py import MPI
from pyadjoint import AdjFloat, Block, OverloadedType, annotate_tape, get_working_tape
from pyadjoint.block_variable import BlockVariable

from .._arrays import Array
from .._grid.field import Field
from .._grid.nodal import stored
from .._grid.nodes import Nodes
from .._support.petsc import PETSc
from .._support.warning import warn

ON_PURPOSE = "If that is meant, do it inside `with firedrake.adjoint.stop_annotating():`."


class Step:
    """A function of arrays, with its derivatives. Every method is collective, and leaves its arguments alone."""

    def value(self, inputs: Sequence[Any]) -> Any:
        raise NotImplementedError

    def tangent(self, inputs: Sequence[Any], changes: Sequence[Any]) -> Any:
        raise NotImplementedError

    def adjoint(self, inputs: Sequence[Any], weights: Any, index: int) -> Any:
        """The derivative of weights . value by one input. For a number, it is still to be summed over the nodes."""
        raise NotImplementedError

    def curvature(self, inputs: Sequence[Any], changes: Sequence[Any], weights: Any, index: int) -> Any:
        """The tangent of `adjoint`, at fixed weights."""
        return 0.0


class Affine(Step):
    """x -> linear(x) + offset. The offset is kept, since exterior data may give other values by the next replay."""

    def __init__(self, linear: Callable[[Any], Any], transposed: Callable[[Any], Any], offset: Any = 0.0) -> None:
        self._linear, self._transposed, self._offset = linear, transposed, offset

    def value(self, inputs: Sequence[Any]) -> Any:
        return self._linear(inputs[0]) + self._offset

    def tangent(self, inputs: Sequence[Any], changes: Sequence[Any]) -> Any:
        return self._linear(changes[0])

    def adjoint(self, inputs: Sequence[Any], weights: Any, index: int) -> Any:
        return self._transposed(weights)


class Held(NamedTuple):
    """Something that a step depends on, and that the tape holds fixed. That matters only if it follows a control."""

    variable: BlockVariable
    warning: str


class Values(OverloadedType):
    """A Field's local values on the tape. They never change, so they are their own checkpoint."""

    def __init__(self, array: Array) -> None:
        super().__init__()
        self.array = array

    def __str__(self) -> str:
        return "Field"

    def _ad_create_checkpoint(self) -> Values:
        return self

    def _ad_restore_at_checkpoint(self, checkpoint: Values) -> Values:
        return checkpoint


class TapedField(Field):
    """A Field that came from the tape. Steps that are taped get its `plain` twin, so any other reader is warned.

    Attributes:
        recorded: the values that the tape knows.
        behind_exterior: what its exterior data were worked out from.
        tape_id: tells its tape from others, without keeping it alive.
    """

    def __init__(self, field: Field, recorded: Values, behind_exterior: frozenset[Held]) -> None:
        self.grid, self.exterior, self._vec = field.grid, field.exterior, field.vec
        self.recorded, self.behind_exterior, self.tape_id = recorded, behind_exterior, id(get_working_tape())

    @property
    def vec(self) -> PETSc.Vec:
        if annotate_tape():
            warn(
                "this use of a Field that came from a taped Function is not taped, so the gradient through it is "
                "dropped. Taped are solves, @, arithmetic, norm, integral and to_function; for the rest, "
                f"work on to_function(u). {ON_PURPOSE}"
            )
        return self._vec

    def plain(self) -> Field:
        return Field(self.grid, self._vec, self.exterior)

    def plot(self, *arguments: Any, **options: Any) -> Any:
        return self.plain().plot(*arguments, **options)


def untaped(value: Any) -> Any:
    """A taped Field or number as a plain one."""
    if isinstance(value, TapedField):
        return value.plain()
    return float(value) if isinstance(value, AdjFloat) else value


def on_tape(value: Any) -> OverloadedType | None:
    """Collective. What stands for a Field or a number on the tape, if anything does and the tape is running."""
    if not (isinstance(value, TapedField | AdjFloat) and annotate_tape()):
        return None
    if isinstance(value, AdjFloat):
        return value
    if value.tape_id != id(get_working_tape()) and value.recorded.block_variable.saved_output is not value.recorded:
        # Its own tape has been replayed at another control, and this one must not take those values.
        value.recorded.clear_block_variable()
    unchanged = np.array_equal(stored(value.plain()), value.recorded.array, equal_nan=True)
    if value.grid.comm.allreduce(unchanged, MPI.LAND):
        return value.recorded
    warn(
        "this Field has been written to since it was taped, so the gradient through it is dropped. Make a new "
        "Field with arithmetic instead; or, if it is meant to be a constant, copy it inside stop_annotating()."
    )
    return None


def behind_exterior(value: Any) -> frozenset[Held]:
    return value.behind_exterior if isinstance(value, TapedField) else frozenset()


def vec_of(nodes: Nodes, values: Array | float) -> PETSc.Vec:
    vec = nodes.new_vec()
    nodes.write(vec)[...] = values
    return vec


def taped_field(
    result: Field,
    step: Step,
    sources: Sequence[OverloadedType],
    held: frozenset[Held] = frozenset(),
    behind_exterior: frozenset[Held] = frozenset(),
) -> TapedField:
    values = Values(stored(result).copy())
    record(values, step, sources, result.grid.comm, held)
    return TapedField(result, values, behind_exterior)


def record(
    result: OverloadedType,
    step: Step,
    sources: Sequence[OverloadedType],
    comm: MPI.Intracomm,
    held: frozenset[Held] = frozenset(),
) -> None:
    block = StepBlock(step, comm, held)
    for source in sources:
        block.add_dependency(source)
    get_working_tape().add_block(block)
    block.add_output(result.create_block_variable())


class StepBlock(Block):
    """It turns what pyadjoint passes into arrays, and back. All results are new, since pyadjoint adds to them."""

    def __init__(self, step: Step, comm: MPI.Intracomm, held: frozenset[Held]) -> None:
        super().__init__()
        self._step, self._comm, self._held = step, comm, held
        self._replayed: list[Any] | None = None

    def __str__(self) -> str:
        return f"tfl_petsc: {type(self._step).__name__}"

    def recompute_component(self, inputs: Any, block_variable: BlockVariable, idx: int, prepared: Any) -> Any:
        output, arrays = block_variable.output, self._arrays(inputs)
        self._replayed = None if isinstance(self._step, Affine) else arrays
        result = _as_kind_of(output, self._step.value(arrays))
        if isinstance(output, Values):
            return Values(result)
        return maybe_disk_checkpoint(result) if isinstance(output, fd.Function) else result

    def evaluate_tlm_component(
        self, inputs: Any, tlm_inputs: Any, block_variable: BlockVariable, idx: int, prepared: Any = None
    ) -> Any:
        return _as_kind_of(block_variable.output, self._step.tangent(self._point(inputs), self._arrays(tlm_inputs)))

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: BlockVariable, idx: int, prepared: Any = None
    ) -> Any:
        return self._dual(block_variable, self._step.adjoint(self._point(inputs), self._weights(adj_inputs), idx))

    def evaluate_hessian_component(
        self,
        inputs: Any,
        hessian_inputs: Any,
        adj_inputs: Any,
        block_variable: BlockVariable,
        idx: int,
        relevant_dependencies: Any,
        prepared: Any = None,
    ) -> Any:
        arrays, changes = self._point(inputs), self._arrays([source.tlm_value for source in self.get_dependencies()])
        first = self._step.adjoint(arrays, self._weights(hessian_inputs), idx)
        return self._dual(block_variable, first + self._step.curvature(arrays, changes, self._weights(adj_inputs), idx))

    def evaluate_adj(self, markings: bool = False) -> None:
        if self.get_outputs()[0].is_functional_dependency:
            self._warn_of_held()
        super().evaluate_adj(markings)

    def evaluate_tlm(self, markings: bool = False) -> None:
        self._warn_of_held()
        super().evaluate_tlm(markings)

    def _warn_of_held(self) -> None:
        for message in sorted({held.warning for held in self._held if held.variable.is_control_dependent}):
            warn(message)

    def _arrays(self, values: Sequence[Any]) -> list[Any]:
        return [_array(source.output, value) for source, value in zip(self.get_dependencies(), values, strict=True)]

    def _point(self, inputs: Sequence[Any]) -> list[Any]:
        """Where to differentiate. A checkpointing schedule drops a time step's inputs, and passes those first taped."""
        dropped = any(source.checkpoint is None for source in self.get_dependencies())
        return self._replayed if dropped and self._replayed else self._arrays(inputs)

    def _weights(self, values: Sequence[Any]) -> Any:
        return _array(self.get_outputs()[0].output, values[0])

    def _dual(self, variable: BlockVariable, values: Any) -> Any:
        if isinstance(variable.output, AdjFloat):
            return self._comm.allreduce(float(np.sum(values)))
        return _as_kind_of(variable.output, values, dual=True)


def _array(kind: OverloadedType, value: Any) -> Any:
    """A value of a variable, or of one of its derivatives. None is zero."""
    value = 0.0 if value is None else value.array if isinstance(value, Values) else value
    if isinstance(kind, AdjFloat):
        return float(value)
    if isinstance(kind, Values):
        return np.broadcast_to(value, kind.array.shape)
    space = kind.function_space()
    if not isinstance(value, fd.Function | fd.Cofunction) or value.ufl_element() != space.ufl_element():
        # Firedrake's assign passes on a number or a Real function as it is.
        value = fd.Function(space).assign(value)
    return value.dat.data_ro


def _as_kind_of(kind: OverloadedType, values: Any, dual: bool = False) -> Any:
    if isinstance(kind, AdjFloat):
        return AdjFloat(values)
    if isinstance(kind, Values):
        return np.array(np.broadcast_to(values, kind.array.shape), float)
    space = kind.function_space()
    result = fd.Cofunction(space.dual()) if dual else fd.Function(space)
    result.dat.data_wo[...] = values
    return result
