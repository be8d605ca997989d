"""The model check for files of format version 1. Frozen: it repeats the arithmetic of the release that wrote them.

Those files hold checksums of discrete terms, on nodes that may include some on the boundary to rounding.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array
from .._grid.exterior import Exterior, ExteriorData, at_time
from .._grid.nodes import Nodes, evaluated, widened
from .._operators.assembly import Terms
from .._operators.operator import terms_of
from .._operators.sparse import Offset, shifted, unit_offset
from .._operators.terms import DifferenceTerm, NonlocalTerm
from .._operators.user_matrix import MatrixTerm
from .._operators.widened import WidenedProduct
from .._stencils.kernel import Kernel, off_diagonal
from .._transforms.layout import Box, Layout, box_slices
from .._transforms.redistribution import redistributed
from .identity import Record, model_record
from .identity_grid import attempted
from .identity_v1_correction import correction_effect
from .system import System

# Far from the origin, a short side could end in a row of nodes that lay on its wall to rounding.
SPARE_ROWS = 1
TOLERANCE = 1e-7
NUMBER = re.compile(r"(-?\d[\d.]*(?:e[-+]\d+)?)")


def nodes_of_file(grid: Record, nodes: Nodes) -> Nodes | None:
    """Collective. The file's nodes, in this run's partition; None if its domain is another."""
    cuts = tuple((*own[:-1], length) for own, length in zip(nodes.layout.cuts, grid["shape"][::-1], strict=True))
    earlier = Nodes(Layout(nodes.comm, cuts), nodes.bounds, grid["spacing"][::-1], None)
    if nodes.inside is None or grid["domain"] == "the whole box":
        return earlier if nodes.inside is None and grid["domain"] == "the whole box" else None
    # An array has no value on a spare row. It may have been empty there, or the same as on the row before.
    halo = widened(earlier.box)
    around = redistributed(nodes.comm, nodes.inside.view(np.uint8), nodes.box, halo).view(bool)
    before = [
        np.minimum(np.arange(a.start, a.stop), n - 1) - a.start + 1
        for a, n in zip(earlier.box, nodes.layout.shape, strict=True)
    ]
    masks: list[Array | None] = [around[box_slices(earlier.box, halo)], around[np.ix_(*before)]]
    if (function := nodes.domain_function) is not None:

        def marked() -> Array:
            values = evaluated("domain", function, earlier.mesh()).T
            return values if values.dtype == bool else values < 0

        masks.insert(0, attempted(nodes.comm, marked))
    for mask in masks:
        if mask is not None and grid["domain"] == f"checksum {_digest(earlier, mask)}":
            earlier.inside, earlier.level_set = np.ascontiguousarray(mask), nodes.level_set
            flags = earlier.inside.view(np.uint8)
            earlier.inside_with_halo = redistributed(nodes.comm, flags, earlier.box, halo).view(bool)
            return earlier
    return None


def _numbers(nodes: Nodes, box: Box) -> Array:
    return np.ravel_multi_index(np.ix_(*(np.arange(a.start, a.stop) for a in box)), nodes.layout.shape, mode="clip")


def _digest(nodes: Nodes, inside: Array) -> int:
    scrambled = _numbers(nodes, nodes.box)[inside].astype(np.uint64) + np.uint64(1)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
        scrambled *= np.uint64(multiplier)
        scrambled ^= scrambled >> np.uint64(29)
    return int(nodes.comm.allreduce(int(scrambled.sum()))) % 2**63


def model_difference(stored: Record, checksums: Record, system: System, earlier: Nodes, time: float) -> str | None:
    """Collective. How the model differs from that of a file, which has this model record and these checksums."""
    for name, value in model_record(system.model).items():
        if not _same_record(stored[name], value):
            return f"it has {name} {stored[name]}, and this run has {value}"
    redo = _Checksums(system, earlier)
    if not redo.reaction_matches(checksums["reaction"], time):
        return "its reaction and this run's give different values"
    for species, (op, exterior) in enumerate(zip(system.model.operators, system.model.exterior, strict=True)):
        terms = [] if op is None else [pair for pair in terms_of(op) if pair[0]]
        if not redo.local_terms_match(checksums["local terms"][species], terms, species):
            return "its local terms and this run's give different values"
        if not redo.exterior_matches(
            checksums["exterior data"][species], terms, at_time(exterior, len(earlier.box), time)
        ):
            return "its exterior data and this run's give different values"
    return None


def _same_record(stored: Any, own: Any) -> bool:
    """Numbers may differ by rounding, also within text, and the terms of a sum may come in any order."""
    if isinstance(stored, dict):
        stored, own = sorted(stored.items()), sorted(own.items())
    if isinstance(stored, list | tuple):
        return len(stored) == len(own) and all(map(_same_record, stored, own))
    if isinstance(stored, str) and isinstance(own, str):
        return stored == own or _same_record(_parsed(stored), _parsed(own))
    if isinstance(stored, float) and isinstance(own, float):
        return math.isclose(stored, own, rel_tol=1e-12)
    return bool(stored == own)


def _parsed(text: str) -> list[tuple[bytes, list[float]]]:
    terms = (NUMBER.split(term if " * " in term else f"1 * {term}") for term in text.split(" + "))
    return sorted(("".join(parts[::2]).encode(), list(map(float, parts[1::2]))) for parts in terms)


class _Checksums:
    """Collective, as is every method. What the terms do to a fixed state, on the file's nodes."""

    def __init__(self, system: System, earlier: Nodes) -> None:
        self.system, self.own, self.nodes, self.comm = system, system.nodes, earlier, earlier.comm
        self.inside = earlier.in_domain(earlier.box)
        self.kept = self._moved(self.own.in_domain(self.own.box)) > 0
        self.lost = self.comm.allreduce(int(np.sum(self.inside & ~self.kept)))
        self.weights = self._probe(len(system.model.names), earlier.box)
        self.tolerance = TOLERANCE

    def _probe(self, index: int, box: Box) -> Array:
        return 0.5 + 0.4 * np.sin((1 + 0.37 * index) * _numbers(self.nodes, box) + index)

    def _moved(self, values: Array | float, box: Box | None = None) -> Array:
        whole = np.array(np.broadcast_to(values, self.own.local_shape), float)
        return redistributed(self.comm, whole, self.own.box, box or self.nodes.box)

    def _checksum(self, values: Array | float) -> float:
        finite = np.nan_to_num(np.where(self.inside, values, 0.0), nan=0, posinf=0, neginf=0)
        return math.sqrt(self.comm.allreduce(float(np.sum(self.weights * (np.abs(finite) + finite / 2) ** 2))))

    def _allow_for_lost_nodes(self) -> None:
        self.tolerance = max(TOLERANCE, 2 * self.lost / self.comm.allreduce(int(self.inside.sum())))

    def reaction_matches(self, stored: list[float], time: float) -> bool:
        """The file holds no checksum if the reaction failed on the fixed state."""
        state = np.array([self._probe(index, self.nodes.box) for index in range(len(self.system.model.names))])
        mesh = self.nodes.mesh()
        rates = self._rates(state, mesh, time)
        if self.lost:
            # What varies at one state and one point is an array or a Field, which has no values at the lost nodes.
            point = tuple(np.full_like(x, np.mean(ends)) for x, ends in zip(mesh, self.nodes.bounds[::-1], strict=True))
            flat = self._rates(np.full_like(state, 0.5), point, time)
            if flat is None or self.comm.allreduce(any(len(np.unique(part)) > 1 for part in flat)):
                self._allow_for_lost_nodes()
                own = np.array([redistributed(self.comm, part, self.nodes.box, self.own.box) for part in state])
                rates = self._rates(own, self.own.mesh(), time)
                rates = None if rates is None else np.array([self._moved(part) for part in rates])
        found = [] if rates is None else [self._checksum(part) for part in rates]
        return len(found) == len(stored) and np.allclose(stored, found, self.tolerance, 0)

    def _rates(self, state: Array, mesh: tuple[Array, ...], time: float) -> Array | None:
        function, is_system = self.system.definition.reaction, self.system.definition.is_system

        def rates() -> Array:
            if function is None or not state.size:
                return np.zeros(state.shape)
            result = function(tuple(part.T for part in state) if is_system else state[0].T, mesh, time)
            parts = [np.broadcast_to(part, state.shape[:0:-1]).T for part in (result if is_system else [result])]
            return np.nan_to_num(np.array(parts, float).reshape(state.shape), nan=0, posinf=0, neginf=0)

        return attempted(self.comm, rates)

    def local_terms_match(self, stored: float, terms: Terms, species: int) -> bool:
        self.tolerance = TOLERANCE
        total = self._local_effect(terms, lambda box: self._probe(species, box) * self.nodes.in_domain(box))
        return math.isclose(stored, self._checksum(total), rel_tol=self.tolerance)

    def exterior_matches(self, stored: float, terms: Terms, exterior: ExteriorData) -> bool:
        far = float(exterior.beyond) if isinstance(exterior, Exterior) else exterior

        def continued(box: Box) -> Array:
            values = np.full(self.nodes.local_shape, far)
            if isinstance(exterior, Exterior):
                needed = ~self.nodes.in_domain(box) & (self.inside | (box == self.nodes.box))
                values = np.where(needed, self.nodes.sampled("exterior", exterior.function, box, needed), far)
            return values

        total, noise = self._local_effect(terms, continued), 0.0
        kernels = [(weight, term) for weight, term in terms if isinstance(term, NonlocalTerm)]
        if isinstance(exterior, Exterior) and kernels:
            if exterior.collar is None and not all(term.kernel.lam for _, term in kernels):
                return False
            effect, noise = self._collar_effect(kernels, exterior)
            total = total + effect
            for weight, term in kernels:
                if term.corrected:
                    total = total + weight * correction_effect(self.nodes, term, exterior)
        return math.isclose(stored, self._checksum(total), rel_tol=self.tolerance, abs_tol=noise)

    def _local_effect(self, terms: Terms, values_on: Callable[[Box], Array]) -> Array:
        """The local terms on a field, which `values_on` gives on this rank's nodes or on their neighbours."""
        box, total = self.nodes.box, np.zeros(self.nodes.local_shape)
        for weight, term in terms:
            if isinstance(term, MatrixTerm):
                if self.nodes.shape != self.own.shape:
                    self._allow_for_lost_nodes()
                source, result = self.own.new_vec(), self.own.new_vec()
                self.own.write(source)[...] = redistributed(self.comm, values_on(box), box, self.own.box)
                term.original.mult(source, result)
                total += weight * self._moved(self.own.read(result))
            elif isinstance(term, DifferenceTerm):
                centre = values_on(box)
                if "c" in term.arguments:
                    total += weight * self._coefficient(term.arguments["c"], term.given["rate"]) * centre
                for offset, coupling in self._couplings(term).items():
                    total += weight * coupling * (values_on(shifted(box, offset)) - centre)
        return total

    def _couplings(self, term: DifferenceTerm) -> dict[Offset, Array]:
        nodes, arguments, dim, couplings = self.nodes, term.arguments, len(self.nodes.box), {}
        for (axis, h), step in itertools.product(enumerate(nodes.spacing), (-1, 1)):
            offset = unit_offset(dim, axis, step)
            if "b" in arguments:
                speed = self._coefficient(arguments["b"][-1 - axis], term.given[f"velocity along {'zyx'[axis - dim]}"])
                couplings[offset] = (step * speed - arguments["upwind"] * np.abs(speed)) / (2 * h)
            elif callable(arguments.get("k")):
                midpoints = [np.arange(a.start, a.stop) + move / 2 for a, move in zip(nodes.box, offset, strict=True)]
                couplings[offset] = nodes.sampled("k", arguments["k"], midpoints, nodes.inside) / -(h**2)
            elif "k" in arguments:
                own, beside = self._coefficient(arguments["k"], term.given["diffusivity"]), shifted(nodes.box, offset)
                other = np.where(nodes.in_domain(beside), redistributed(self.comm, own, nodes.box, beside), own)
                couplings[offset] = 2 * own * other / np.where(own + other > 0, own + other, 1) / -(h**2)
        return couplings

    def _coefficient(self, argument: Any, given: Array | float) -> Array:
        """On the file's nodes. At those that this run lacks, a Field or a Vec is guessed from their neighbours."""
        if not np.ndim(given):
            return np.full(self.nodes.local_shape, given)
        if not self.lost:
            return self._moved(given)
        if callable(argument):
            lacking = self.nodes.sampled("a coefficient", argument, needed=self.inside & ~self.kept)
        elif isinstance(argument, np.ndarray | list | tuple) and np.shape(argument) == self.nodes.shape:
            lacking = np.transpose(argument)[box_slices(self.nodes.box)]
        else:
            from scipy import ndimage

            self._allow_for_lost_nodes()
            halo, known = widened(self.nodes.box), self.own.in_domain(self.own.box)
            sums, counts = (ndimage.uniform_filter(self._moved(a * known, halo), 3) for a in (given, 1.0))
            lacking = (sums / np.maximum(counts, 1e-3))[box_slices(self.nodes.box, halo)]
        return np.where(self.kept, self._moved(given), np.where(self.inside, lacking, 0.0))

    def _collar_effect(self, terms: list[tuple[float, NonlocalTerm]], exterior: Exterior) -> tuple[Array, float]:
        """The nonlocal terms on the data within the collar, and what one FFT's rounding may add to their checksum."""
        nodes, width = self.nodes, exterior.collar
        if width is None:
            side = max(upper - lower for lower, upper in nodes.bounds)
            width = max(_collar_width(term.kernel, side, exterior.tolerance) for _, term in terms)
        reach = np.max([term.stencil.reach for _, term in terms], axis=0)
        margins = [1 + math.floor(min(width / h + 1e-9, far)) for h, far in zip(nodes.spacing, reach, strict=True)]
        product = WidenedProduct(
            nodes,
            margins,
            lambda box: off_diagonal(np.sum([w * t.stencil.entries(box) for w, t in terms], axis=0), box),
        )
        outside = redistributed(self.comm, self.inside.astype(np.uint8), nodes.box, product.box) == 0
        values = nodes.sampled("exterior", exterior.function, product.box, outside)
        values = np.ascontiguousarray(np.where(outside, values - exterior.beyond, 0), float)
        largest = max(self.comm.allgather(np.abs(values).max(initial=0)))
        diagonal = sum(abs(w) * term.stencil.entries([range(1)] * len(margins)).item() for w, term in terms)
        noise = 1e-15 * largest * diagonal * self._checksum(1.0)
        return product.apply(values), noise


def _collar_width(kernel: Kernel, side: float, tolerance: float) -> float:
    from scipy import optimize

    jump = min(side, 1 / kernel.lam)
    allowed = tolerance * kernel.mass_beyond(jump) * (jump / side) ** 2
    farthest = (1 - math.log(tolerance * (jump / side) ** 2)) / kernel.lam + jump

    def excess(log_width: float) -> float:
        return kernel.mass_beyond(math.exp(log_width)) - allowed

    return math.exp(optimize.brentq(excess, math.log(jump), math.log(farthest), xtol=1e-3))
