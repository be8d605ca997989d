"""A model as a system of ODEs. A state is an array [species, z, y, x] of this rank's nodes."""

from __future__ import annotations

import dis
import inspect
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._grid.exterior import Exterior, ExteriorData, at_time, depends_on_time, far_value
from .._grid.exterior_probe import ExteriorProbe
from .._grid.nodes import nodes_of
from .._operators.assembly import Assembly
from .._operators.operator import assembly_of
from .._solvers.stopping import row_sizes
from .._support.checks import real_array
from .._support.collective import failing_together, raise_on_all
from .._support.petsc import PETSc
from .models import Pointwise, ReactionDiffusion, definition_of

# Past this many values, reading them twice is faster than making an array of their magnitudes.
FEW_VALUES = 2**13
# A state, or a list with an array for each species.
Species = Array | list[Array]


class Transport:
    """One species' operator, with its exterior data. Outside the domain the state holds the far value."""

    def __init__(self, assembly: Assembly, exterior: ExteriorData) -> None:
        self.assembly, self.nodes = assembly, assembly.nodes
        self.moves = bool(assembly.nonlocal_terms or assembly.local_terms)
        self.set_exterior(exterior)

    def set_exterior(self, exterior: ExteriorData) -> None:
        self.exterior, self.far = exterior, far_value(exterior)
        self.unsteady = self.moves and depends_on_time(exterior, len(self.nodes.box))
        # The boundary ties such a species to its far value.
        self.anchored = self.moves and not isinstance(exterior, Exterior)
        self._effect: tuple[float, Array | float] | None = None

    def exterior_at(self, time: float) -> ExteriorData:
        return at_time(self.exterior, len(self.nodes.box), time)

    def exterior_effect(self, time: float) -> Array | float:
        if self._effect is None or (self.unsteady and self._effect[0] != time):
            self._effect = time, self.assembly.exterior_effect(self.exterior_at(time))
        return self._effect[1]

    @cached_property
    def row_sizes(self) -> Array | float:
        return row_sizes(self.assembly)

    @cached_property
    def _probe(self) -> ExteriorProbe:
        reach = max((term.kernel.decay_length() for _, term in self.assembly.nonlocal_terms), default=0.0)
        return ExteriorProbe(self.nodes, reach)

    def probe(self, time: float) -> Array:
        """A sample of exterior data that vary, far cheaper than their effect."""
        exterior = self.exterior_at(time)
        assert isinstance(exterior, Exterior)
        with failing_together(self.nodes.comm):
            values = self._probe.sample(exterior)
        return values


class System:
    """Collective, as is every method."""

    def __init__(self, model: ReactionDiffusion) -> None:
        self.model, self.nodes = model, nodes_of(model.grid)
        self.shape = (len(model.names), *self.nodes.local_shape)
        self.sizes = (self.shape[0] * self.nodes.sizes[0], self.shape[0] * self.nodes.sizes[1])
        self._parallel = self.nodes.comm.size > 1
        self._coordinates = self.nodes.mesh()
        for axis in self._coordinates:
            axis.flags.writeable = False
        self._no_operator = Assembly(self.nodes, [])
        _keep_freed_memory(8 * self.sizes[0])
        self._distance = np.empty(self.nodes.local_shape)
        self.transports: list[Transport] = []
        self.refresh()
        self.has_reaction = self.definition.reaction is not None
        self.reaction_reads_time = self.definition.reaction is not None and _reads_time(self.definition.reaction)

    def refresh(self) -> None:
        """Take the model as it now stands, and forget whatever its functions gave before."""
        self.definition = definition = definition_of(self.model)
        kept = dict(enumerate(self.transports))
        transports = []
        for species, (op, exterior) in enumerate(zip(definition.operators, definition.exterior, strict=True)):
            assembly = self._no_operator if op is None else assembly_of(op)
            if species in kept and kept[species].assembly is assembly:
                kept[species].set_exterior(exterior)
                transports.append(kept[species])
            else:
                transports.append(Transport(assembly, exterior))
        self.transports = transports

    @property
    def linear_parts(self) -> list[tuple[Assembly, float]]:
        """All that `multiply` depends on."""
        return [(transport.assembly, transport.far) for transport in self.transports]

    @property
    def stiffness(self) -> float:
        """A bound on the operators' eigenvalues."""
        return max(transport.assembly.spectral_bound for transport in self.transports)

    @property
    def unsteady(self) -> bool:
        """Whether any of the model's functions may depend on t."""
        return self.reaction_reads_time or any(transport.unsteady for transport in self.transports)

    def new_vec(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI(self.sizes, comm=self.nodes.comm)  # type: ignore[arg-type]

    def read(self, vec: PETSc.Vec) -> Array:
        return vec.array_r.reshape(self.shape)

    def write(self, vec: PETSc.Vec) -> Array:
        return vec.array.reshape(self.shape)

    def fill(self, vec: PETSc.Vec, species: Iterable[Array]) -> None:
        inside = self.nodes.inside
        for part, values, transport in zip(self.write(vec), species, self.transports, strict=True):
            part[...] = values if inside is None else np.where(inside, values, transport.far)

    def largest(self, parts: Iterable[Array | float]) -> Array:
        """The largest magnitude in each part, over all ranks. NaN counts as infinite."""
        if isinstance(parts, np.ndarray):
            sizes = _magnitude(parts, tuple(range(1, parts.ndim)))
        else:
            sizes = np.array([_magnitude(part, None) for part in parts], float)
        return self._most(sizes)

    def extremes(self, state: Array) -> tuple[Array, Array]:
        """The lowest and the highest value of each species in the domain. NaN counts as infinite."""
        parts = state.reshape(len(state), -1)
        if self.nodes.inside is not None:
            parts = parts.compress(self.nodes.inside.ravel(), axis=1)
        both = self._most(np.array([-parts.min(axis=1, initial=np.inf), parts.max(axis=1, initial=-np.inf)]))
        return -both[0], both[1]

    def _most(self, values: Array) -> Array:
        """Over the ranks, with infinity for NaN."""
        values = np.fmin(values, np.inf)
        if self._parallel:
            self.nodes.comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
        return values

    def multiply(self, state: Array, result: Array) -> None:
        """The operators times the state's distance from the far values."""
        for transport, values, part in zip(self.transports, state, result, strict=True):
            distance = np.subtract(values, transport.far, out=self._distance) if transport.far else values
            transport.assembly.multiply(distance, part)

    def add_exterior_effect(self, time: float, result: Array) -> None:
        for transport, part in zip(self.transports, result, strict=True):
            effect = transport.exterior_effect(time)
            if isinstance(effect, np.ndarray) or effect:
                part += effect

    def reaction(self, time: float, state: Species) -> list[Array]:
        """A result may be a view of the state, or of an array that the user's function fills again."""
        if self.definition.reaction is None:
            return [np.zeros(())] * len(state)
        return self._evaluated(self.definition.reaction, time, state, "reaction")

    def given_jacobian(self, time: float, state: Array) -> list[list[Array]] | None:
        if self.definition.jacobian is None:
            return None
        rows = self._evaluated(self.definition.jacobian, time, state, "jacobian")
        return [[entry.copy() for entry in row] for row in rows]

    def forcing(self, time: float, state: Array) -> Array:
        """All of the rate but the operators' linear part: what users can change behind the stepper's back."""
        result = np.empty(self.shape)
        for part, reaction, transport in zip(result, self.reaction(time, state), self.transports, strict=True):
            np.subtract(reaction, transport.exterior_effect(time), out=part)
        return result

    def _evaluated(self, function: Pointwise, time: float, state: Species, name: str) -> Any:
        """An interrupt inside the function, too, is raised on all ranks."""
        error, result = None, None
        try:
            species = tuple([values.T for values in state])
            for values in species:
                values.setflags(write=False)
            if self.nodes.sizes[0]:
                with np.errstate(all="ignore"):
                    result = function(species if self.definition.is_system else species[0], self._coordinates, time)
            if name == "jacobian":
                result = [self._per_species(name, row) for row in self._listed(name, result)]
            else:
                result = self._per_species(name, result)
        except BaseException as caught:
            error = caught
        if self._parallel or error is not None:
            raise_on_all(self.nodes.comm, error)
        return result

    def _listed(self, name: str, result: Any) -> list[Any]:
        count = len(self.transports)
        if not self.nodes.sizes[0]:
            return [0.0] * count
        if not self.definition.is_system:
            return [result]
        stacked = isinstance(result, np.ndarray) and result.ndim > len(self.nodes.box)
        if not (isinstance(result, list | tuple) or stacked) or len(result) != count:
            raise ValueError(f"{name} must return one entry for each of the {count} species")
        return list(result)

    def _per_species(self, name: str, result: Any) -> list[Array]:
        nodes, arrays = self.nodes, []
        shape = nodes.local_shape[::-1]
        for entry in self._listed(name, result):
            if type(entry) is not np.ndarray or entry.dtype != float:
                entry = real_array(f"the result of {name}", entry).astype(float, copy=False)
            try:
                values = (entry if entry.shape == shape else np.broadcast_to(entry, shape)).T
            except ValueError:
                raise ValueError(f"{name} returned shape {entry.shape} for u of shape {shape}") from None
            arrays.append(values if nodes.inside is None else np.where(nodes.inside, values, 0.0))
        return arrays


def _keep_freed_memory(state_bytes: int) -> None:
    """Spare a reaction's temporary arrays a page fault for every page, at every call.

    glibc hands free memory back to the system, but for twice the largest block under 32 MiB that it has seen freed.
    """
    np.empty(min(8 * state_bytes, 31 * 2**20), np.uint8)


def _magnitude(values: Array | float, axes: tuple[int, ...] | None) -> Array:
    if isinstance(values, np.ndarray) and values.size > FEW_VALUES:
        return np.abs(np.maximum(values.max(axes), -values.min(axes)))
    return np.maximum.reduce(np.abs(values), axes, initial=0.0)


def _reads_time(reaction: Pointwise) -> bool:
    """False only where the function's code certainly never touches its third argument."""
    place = 3 if inspect.ismethod(reaction) else 2
    function = getattr(reaction, "__func__", reaction)
    if not inspect.isfunction(function) or function.__code__.co_argcount <= place:
        return True
    telling = {function.__code__.co_varnames[place], "locals", "vars", "eval", "exec"}
    for instruction in dis.get_instructions(function):
        names = instruction.argval if isinstance(instruction.argval, tuple) else (instruction.argval,)
        if any(isinstance(name, str) and name in telling for name in names):
            return True
    return False
