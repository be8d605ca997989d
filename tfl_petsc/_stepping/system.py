"""A model as a system of ODEs. A state is an array [species, z, y, x] of this rank's nodes."""

from __future__ import annotations

from typing import Any

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._grid.exterior import ExteriorData, at_time, depends_on_time, far_value
from .._grid.nodes import nodes_of
from .._operators.assembly import Assembly
from .._operators.operator import assembly_of
from .._support.checks import real_array
from .._support.collective import failing_together
from .models import Pointwise, ReactionDiffusion

DIFFERENCE_STEP = 6e-6


class Transport:
    """One species' operator, with its exterior data. Outside the domain the state holds the far value."""

    def __init__(self, assembly: Assembly, exterior: ExteriorData) -> None:
        self.assembly, self.exterior, self.nodes = assembly, exterior, assembly.nodes
        self.far = far_value(exterior)
        self._unsteady = depends_on_time(exterior, len(self.nodes.box))
        self._effect: tuple[float, Array | float] | None = None
        self._source, self._result = self.nodes.new_vec(), self.nodes.new_vec()
        self._spare, self._spare_result = self.nodes.new_vec(), self.nodes.new_vec()

    def exterior_at(self, time: float) -> ExteriorData:
        return at_time(self.exterior, len(self.nodes.box), time)

    def exterior_effect(self, time: float) -> Array | float:
        if self._effect is None or (self._unsteady and self._effect[0] != time):
            self._effect = time, self.assembly.exterior_effect(self.exterior_at(time))
        return self._effect[1]

    def evaluate(self, time: float, values: Array, result: Array) -> None:
        """Integrators often ask again for the state that they ended on, so the last product is kept."""
        nodes = self.nodes
        shifted = np.subtract(values, self.far, out=nodes.write(self._spare))
        if nodes.comm.allreduce(not np.array_equal(shifted, nodes.read(self._source)), MPI.LOR):
            self._source, self._spare = self._spare, self._source
            self.assembly.apply(self._source, self._result)
        np.add(nodes.read(self._result), self.exterior_effect(time), out=result)

    def multiply(self, values: Array, transpose: bool = False) -> Array:
        """The linear part alone. The result is valid until the next call."""
        self.nodes.write(self._spare)[...] = values
        self.assembly.apply(self._spare, self._spare_result, transpose)
        return self.nodes.read(self._spare_result)


class System:
    """Collective, as is every method."""

    def __init__(self, model: ReactionDiffusion) -> None:
        self.model, self.nodes = model, nodes_of(model.grid)
        self.transports = [
            Transport(Assembly(self.nodes, []) if op is None else assembly_of(op), exterior)
            for op, exterior in zip(model.operators, model.exterior, strict=True)
        ]
        self.shape = (len(self.transports), *self.nodes.local_shape)
        self.sizes = tuple(len(self.transports) * size for size in self.nodes.sizes)
        self._coordinates = self.nodes.mesh()
        for axis in self._coordinates:
            axis.flags.writeable = False

    def read(self, vec: Any) -> Array:
        return vec.array_r.reshape(self.shape)

    def write(self, vec: Any) -> Array:
        return vec.array.reshape(self.shape)

    def transport(self, time: float, state: Array, result: Array) -> None:
        for transport, values, part in zip(self.transports, state, result, strict=True):
            transport.evaluate(time, values, part)

    def reaction(self, time: float, state: Array) -> list[Array]:
        if self.model._reaction is None:
            return [np.zeros(())] * len(state)
        with failing_together(self.nodes.comm):
            return self._per_species("reaction", self._call(self.model._reaction, time, state))

    def reaction_jacobian(self, time: float, state: Array) -> list[list[Array]]:
        if self.model._jacobian is None:
            columns = [self._differences(time, state, species) for species in range(len(state))]
            return [list(row) for row in zip(*columns, strict=True)]
        with failing_together(self.nodes.comm):
            rows = self._call(self.model._jacobian, time, state)
            # Copied, since a result may be a view of the state.
            return [
                [entry.copy() for entry in self._per_species("jacobian", row)] for row in self._listed("jacobian", rows)
            ]

    def _differences(self, time: float, state: Array, species: int) -> list[Array]:
        """Central differences, or one-sided ones where the reaction is undefined on the other side."""
        size = self.nodes.comm.allreduce(float(np.abs(state[species]).max(initial=0)), MPI.MAX) or 1.0
        step = DIFFERENCE_STEP * (np.abs(state[species]) + 1e-2 * size)
        above, below = state.copy(), state.copy()
        above[species] += step
        below[species] -= step
        upper, lower = self.reaction(time, above), self.reaction(time, below)
        slopes = [(high - low) / (2 * step) for high, low in zip(upper, lower, strict=True)]
        if self.nodes.comm.allreduce(not all(np.isfinite(slope).all() for slope in slopes), MPI.LOR):
            for slope, high, middle, low in zip(slopes, upper, self.reaction(time, state), lower, strict=True):
                np.copyto(
                    slope, np.where(np.isfinite(high), high - middle, middle - low) / step, where=~np.isfinite(slope)
                )
        return slopes

    def _call(self, function: Pointwise, time: float, state: Array) -> Any:
        species = tuple(values.T for values in state)
        if not self.nodes.sizes[0]:
            return None
        return function(species if self.model._is_system else species[0], self._coordinates, time)

    def _listed(self, name: str, result: Any) -> list[Any]:
        count = len(self.transports)
        if not self.nodes.sizes[0]:
            return [0.0] * count
        if not self.model._is_system:
            return [result]
        stacked = isinstance(result, np.ndarray) and result.ndim > len(self.nodes.box)
        if not (isinstance(result, list | tuple) or stacked) or len(result) != count:
            raise ValueError(f"{name} must return one entry for each of the {count} species")
        return list(result)

    def _per_species(self, name: str, result: Any) -> list[Array]:
        nodes, arrays = self.nodes, []
        for entry in self._listed(name, result):
            values = real_array(f"the result of {name}", entry)
            try:
                values = np.broadcast_to(values, nodes.local_shape[::-1]).T
            except ValueError:
                raise ValueError(
                    f"{name} returned shape {values.shape} for u of shape {nodes.local_shape[::-1]}"
                ) from None
            arrays.append(values if nodes.inside is None else np.where(nodes.inside, values, 0.0))
        return arrays
