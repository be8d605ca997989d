"""Taking pointwise UFL expressions apart, and evaluating them with NumPy."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy import special
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import traverse_unique_terminals

from .._arrays import Array

OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: np.divide,
    classes.Power: np.float_power,
    classes.Abs: np.abs,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.BesselI: special.iv,
    classes.BesselK: special.kv,
}


def scalar(expression: Any) -> Any:
    """The same scalar, written with scalar operations on the components of terminals."""
    return expand_indices(strip_variables(remove_complex_nodes(expand_derivatives(ufl.as_ufl(expression)))))


def is_zero(expression: Any) -> bool:
    return isinstance(expression, classes.Zero)


def is_parameter(terminal: Any) -> bool:
    """Whether this is a Constant or a Function in the Real space."""
    return isinstance(terminal, fd.Constant) or (
        isinstance(terminal, classes.Coefficient) and terminal.ufl_element().family() == "Real"
    )


def is_uniform(expression: Any) -> bool:
    """Whether the value is the same at every point."""
    return all(
        isinstance(terminal, classes.ConstantValue | classes.MultiIndex) or is_parameter(terminal)
        for terminal in traverse_unique_terminals(expression)
    )


def terminal_of(expression: Any) -> tuple[Any, int]:
    """What is indexed in a `scalar` expression, and the flat index. Anything else is its own entry 0."""
    if not isinstance(expression, classes.Indexed):
        return expression, 0
    whole, indices = expression.ufl_operands
    return whole, int(np.ravel_multi_index(tuple(map(int, indices)), whole.ufl_shape))


def leaves_of(expression: Any, kind: Any) -> list[Any]:
    """The components of terminals of this kind in a `scalar` expression, in the same order on every rank."""
    found, seen, waiting = [], set(), [expression]
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            if isinstance(terminal_of(node)[0], kind):
                found.append(node)
            else:
                waiting.extend(node.ufl_operands)
    return found


def linear_parts(expression: Any, leaves: list[Any]) -> tuple[dict[Any, Any], Any]:
    """A `scalar` expression as the sum of factor * leaf, plus a rest. Factors and rest may hold leaves too."""

    @cache
    def parts_of(node: Any) -> tuple[dict[Any, Any], Any]:
        if node in leaves:
            return {node: ufl.as_ufl(1)}, ufl.zero()
        if not isinstance(node, classes.Sum | classes.Product | classes.Division):
            return {}, node
        a, b = node.ufl_operands
        (in_a, rest_a), (in_b, rest_b) = parts_of(a), parts_of(b)
        if isinstance(node, classes.Sum):
            return {leaf: in_a.get(leaf, 0) + in_b.get(leaf, 0) for leaf in in_a | in_b}, rest_a + rest_b
        if in_a and not in_b:
            combine = OPERATIONS[classes.Product] if isinstance(node, classes.Product) else operator.truediv
            return {leaf: combine(factor, b) for leaf, factor in in_a.items()}, combine(rest_a, b)
        if in_b and not in_a and isinstance(node, classes.Product):
            return {leaf: a * factor for leaf, factor in in_b.items()}, a * rest_b
        return {}, node

    return parts_of(expression)


def value_of(expression: Any, coordinates: tuple[Array, ...] = ()) -> Any:
    """A `scalar` expression of parameters and of the coordinates, at any points."""
    known: dict[int, Any] = {}

    def visit(node: Any) -> Any:
        if id(node) not in known:
            terminal, index = terminal_of(node)
            if isinstance(terminal, classes.SpatialCoordinate):
                known[id(node)] = coordinates[index]
            elif is_parameter(terminal):
                known[id(node)] = float(terminal.dat.data_ro.flat[index])
            elif isinstance(node, classes.ScalarValue | classes.Zero):
                known[id(node)] = float(node)
            elif type(node) in OPERATIONS:
                known[id(node)] = OPERATIONS[type(node)](*map(visit, node.ufl_operands))
            else:
                raise TypeError(f"a UFL {type(node).__name__} has no value away from the mesh")
        return known[id(node)]

    try:
        # Both branches of a conditional are evaluated, also where they are undefined.
        with np.errstate(all="ignore"):
            return visit(expression)
    finally:
        known.clear()
