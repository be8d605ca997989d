"""Which calls of the core go on the tape, and as what steps.

A rule makes its call with plain Fields and numbers, and then records it. With no rule, a taped Field
warns as it is read, and a taped number as it is checked.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pyadjoint import AdjFloat, OverloadedType, annotate_tape

from .._arrays import Array
from .._grid.field import Field
from .._grid.grid import Grid
from .._grid.nodal import operand_on, stored
from .._grid.nodes import Nodes, nodes_of
from .._grid.numpy_calls import function_call, ufunc_call
from .._operators.operator import Operator, assembly_of
from .._solvers.linear import LinearSolver, apply_inverse
from .._support.petsc import PETSc
from .._support.recording import set_recorder
from .._support.warning import warn
from ._derivatives import PARTIALS, Norm, Pointwise
from ._tape import ON_PURPOSE, Affine, Held, Step, behind_exterior, on_tape, record, taped_field, untaped, vec_of

Call = Callable[..., Any]
NUMBER_IN_EXTERIOR = (
    "a Field's exterior value was worked out from a number that depends on the control. The tape holds exterior "
    "data fixed, so that part of the gradient is dropped: give them with grid.field(u, exterior=...)."
)
# Each solver's answer to its exterior data alone.
_offsets: WeakKeyDictionary[LinearSolver, Array] = WeakKeyDictionary()


def _in_domain(nodes: Nodes, values: Array | float) -> Array:
    return np.where(nodes.in_domain(nodes.box), values, 0.0)


def _matrix_step(nodes: Nodes, action: Callable[[PETSc.Vec, PETSc.Vec, bool], None], offset: Array | float) -> Affine:
    def apply(values: Array | float, transpose: bool) -> Array:
        result = nodes.new_vec()
        action(vec_of(nodes, _in_domain(nodes, values)), result, transpose)
        return _in_domain(nodes, nodes.read(result))

    return Affine(partial(apply, transpose=False), partial(apply, transpose=True), offset)


def _solve(call: Call, solver: LinearSolver, f: Any) -> Field:
    source, result = on_tape(f), call(solver, untaped(f))
    if source is None:
        return result
    if result.exterior != 0 and solver not in _offsets:
        _offsets[solver] = stored(call(solver, 0.0)).copy()
    step = _matrix_step(nodes_of(result.grid), partial(apply_inverse, solver), _offsets.get(solver, 0.0))
    return taped_field(result, step, [source])


def _product(call: Call, op: Operator, field: Any) -> Field:
    source, result = on_tape(field), call(op, untaped(field))
    if source is None:
        return result
    nodes = nodes_of(op.grid)
    offset = 0.0 if field.exterior == 0 else stored(call(op, Field(op.grid, vec_of(nodes, 0.0), field.exterior))).copy()
    return taped_field(result, _matrix_step(nodes, assembly_of(op).apply, offset), [source], behind_exterior(field))


def _new_field(call: Call, grid: Grid, value: Any, *arguments: Any, **options: Any) -> Field:
    source, result = on_tape(value), call(grid, untaped(value), *arguments, **options)
    if source is None:
        return result
    nodes = nodes_of(grid)
    offset = 0.0 if nodes.inside is None else np.where(nodes.inside, 0.0, stored(result))
    return taped_field(result, Affine(partial(_in_domain, nodes), partial(_in_domain, nodes), offset), [source])


def _copy(call: Call, field: Field) -> Field:
    source, result = on_tape(field), call(untaped(field))
    if source is None:
        return result
    return taped_field(result, Pointwise(np.positive, [None]), [source], behind_exterior=behind_exterior(field))


def _ufunc(call: Call, ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    if method != "__call__" or options or ufunc not in PARTIALS:
        return call(ufunc, method, inputs, options)
    sources, plain = [on_tape(value) for value in inputs], [untaped(value) for value in inputs]
    result = call(ufunc, method, plain, options)
    if result is NotImplemented or all(source is None for source in sources):
        return result
    operands = [
        np.array(operand_on(result.grid, value)[0], float) if source is None else None
        for source, value in zip(sources, plain, strict=True)
    ]
    behind = frozenset().union(*map(behind_exterior, inputs))
    if not _keeps_zero_exterior(ufunc, plain):
        behind |= {Held(value.block_variable, NUMBER_IN_EXTERIOR) for value in inputs if isinstance(value, AdjFloat)}
    taped = [source for source in sources if source is not None]
    return taped_field(result, Pointwise(ufunc, operands), taped, behind_exterior=behind)


def _keeps_zero_exterior(ufunc: np.ufunc, operands: Sequence[Any]) -> bool:
    factors = operands if ufunc is np.multiply else operands[:1] if ufunc in (np.divide, np.power) else []
    return any(isinstance(factor, Field) and factor.exterior == 0 for factor in factors)


def _number(value: float, step: Step, source: OverloadedType, grid: Grid) -> AdjFloat:
    result = AdjFloat(value)
    record(result, step, [source], grid.comm)
    return result


def _weighted_sum(field: Field, total: Callable[[Field], float], weight: Callable[[Nodes], float]) -> float:
    source, result = on_tape(field), total(untaped(field))
    if source is None:
        return result
    nodes = nodes_of(field.grid)
    factor = weight(nodes)
    step = Affine(
        lambda values: factor * nodes.comm.allreduce(float(_in_domain(nodes, values).sum())),
        lambda number: _in_domain(nodes, factor * number),
    )
    return _number(result, step, source, field.grid)


def _integral(call: Call, field: Field) -> float:
    return _weighted_sum(field, call, lambda nodes: math.prod(nodes.spacing))


def _numpy_function(call: Call, function: Call, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
    if function not in (np.sum, np.mean) or len(arguments) != 1 or options:
        return call(function, arguments, options)

    def weight(nodes: Nodes) -> float:
        return 1.0 if function is np.sum else 1 / nodes.comm.allreduce(int(nodes.in_domain(nodes.box).sum()))

    return _weighted_sum(arguments[0], lambda field: call(function, [field], {}), weight)


def _norm(call: Call, field: Field, kind: Any = 2) -> float:
    if isinstance(kind, str) or kind == math.inf:
        return call(field, kind)
    source, result = on_tape(field), call(untaped(field), kind)
    return result if source is None else _number(result, Norm(field.grid, float(kind)), source, field.grid)


RULES: dict[Call, Call] = {
    LinearSolver.solve: _solve,
    Operator.__matmul__: _product,
    Grid.field: _new_field,
    Field.copy: _copy,
    Field.integral: _integral,
    Field.norm: _norm,
    ufunc_call: _ufunc,
    function_call: _numpy_function,
}


def _recorder(marked: Call, call: Call, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if annotate_tape():
        if marked in RULES:
            return RULES[marked](call, *arguments, **options)
        if any(isinstance(argument, AdjFloat) for argument in arguments):
            # The checks of numbers and arrays, which take a name first.
            warn(f"{arguments[0]} is a taped number, but the gradient by it is dropped. {ON_PURPOSE}")
    return call(*arguments, **options)


def follow_the_tape() -> None:
    set_recorder(_recorder)
