"""Pointwise expressions at the nodes of a scalar space, whatever spaces their functions are in."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.functionspaceimpl import WithGeometry

from .._arrays import Array
from ._expressions import is_parameter, is_uniform, is_zero, leaves_of, linear_parts, terminal_of, value_of


class Component:
    """One scalar component of a vector, mixed or restricted space. Values are in the order of `space`."""

    def __init__(self, whole: WithGeometry, index: int) -> None:
        for self._field, self._part in enumerate(whole):
            if index < self._part.value_size:
                break
            index -= self._part.value_size
        element, self.mesh = self._part.ufl_element(), self._part.mesh()
        stacked = isinstance(element, fd.VectorElement | fd.TensorElement)
        self.element = element.sub_elements[0] if stacked else element
        # A symmetric tensor stores fewer entries than it has.
        self._entry = element.flattened_sub_element_mapping()[index] if isinstance(element, fd.TensorElement) else index

    @classmethod
    def of(cls, leaf: Any) -> Component:
        terminal, index = terminal_of(leaf)
        return cls(terminal.ufl_function_space(), index)

    @property
    def is_real(self) -> bool:
        return self.element.family() == "Real"

    @cached_property
    def space(self) -> WithGeometry:
        """Collective. The plain scalar space."""
        return fd.FunctionSpace(self.mesh, self.element)

    def is_in(self, space: WithGeometry) -> bool:
        return self.mesh is space.mesh() and self.element == space.ufl_element()

    @cached_property
    def _rows(self) -> Array | slice:
        """Collective. Where the nodes of `space` are stored: a restricted space has an order of its own."""
        if not self._part.boundary_set:
            return slice(None)
        plain = fd.Function(fd.FunctionSpace(self.mesh, self._part.ufl_element()))
        self._table(plain.dat.data)[...] = np.arange(len(plain.dat.data_ro))[:, None]
        # Not assign, which is wrong between such spaces on an extruded mesh.
        return np.argsort(self._table(fd.Function(self._part.collapse()).interpolate(plain).dat.data_ro)[:, 0])

    def _table(self, data: Array) -> Array:
        return data.reshape(-1, self._part.block_size)

    def read(self, function: Any) -> Array:
        """Collective."""
        return self._table(function.dat[self._field].data_ro)[self._rows, self._entry]

    def add(self, function: Any, values: Array) -> None:
        """Collective."""
        self._table(function.dat[self._field].data)[self._rows, self._entry] += values


class Combination:
    """A sum of components in one scalar space, each times a uniform factor. It needs no compiled kernel."""

    def __init__(self, parts: dict[Any, Any]) -> None:
        self._parts = [(terminal_of(leaf)[0], Component.of(leaf), factor) for leaf, factor in parts.items()]
        self.functions = [function for function, _, _ in self._parts]

    @classmethod
    def of(cls, expression: Any, space: WithGeometry) -> Combination | None:
        """None if the `scalar` expression is anything else."""
        functions = [leaf for leaf in leaves_of(expression, fd.Function) if not is_parameter(terminal_of(leaf)[0])]
        parts, rest = linear_parts(expression, leaves_of(expression, ufl.Argument) or functions)
        fits = all(is_uniform(factor) and Component.of(leaf).is_in(space) for leaf, factor in parts.items())
        return cls(parts) if parts and fits and is_zero(rest) else None

    def values(self) -> Array:
        return np.asarray(sum(value_of(factor) * part.read(function) for function, part, factor in self._parts))

    def add_transposed(self, weights: Array, result: fd.Cofunction) -> None:
        for _, part, factor in self._parts:
            part.add(result, value_of(factor) * weights)


class Interpolant:
    """Any `scalar` expression that is pointwise. Its methods are collective."""

    def __init__(self, expression: Any, space: WithGeometry) -> None:
        self._expression, self._space = expression, space

    @cached_property
    def _assemble(self) -> Callable[..., Any]:
        return get_assembler(fd.interpolate(self._expression, self._space)).assemble

    def values(self) -> Array:
        """For an expression with no test or trial function."""
        if is_uniform(self._expression):
            return np.full(self._space.node_set.size, value_of(self._expression))
        return self._assemble().dat.data_ro

    @cached_property
    def factors(self) -> list[tuple[int, Component, Interpolant]]:
        """For each component of the test or trial function: its flat index, itself, and what multiplies it."""
        leaves = leaves_of(self._expression, ufl.Argument)
        factors = (ufl.replace(self._expression, {other: int(other is leaf) for other in leaves}) for leaf in leaves)
        return [
            (terminal_of(leaf)[1], Component.of(leaf), Interpolant(factor, self._space))
            for leaf, factor in zip(leaves, factors, strict=True)
        ]

    def add_transposed(self, weights: Array, result: fd.Cofunction) -> None:
        """Add v -> weights · expression(v), for an expression that is linear in a test function v."""
        for _, part, factor in self.factors:
            values = weights * factor.values()
            if part.is_real:
                values = np.array(self._space.comm.allreduce(float(values.sum())))
            elif not part.is_in(self._space):
                given = fd.Cofunction(self._space.dual())
                given.dat.data[:] = values
                values = fd.assemble(fd.interpolate(fd.TestFunction(part.space), given)).dat.data_ro
            part.add(result, values)


def at_nodes(expression: Any, space: WithGeometry) -> Combination | Interpolant:
    return Combination.of(expression, space) or Interpolant(expression, space)
