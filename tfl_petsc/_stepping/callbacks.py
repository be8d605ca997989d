"""The system in the three forms that TS types expect, and its matrix-free Jacobian."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from typing import Any

import numpy as np

from .._arrays import Array
from .._operators.assembly import Assembly
from .._operators.matrix import BlockMatrix, shell
from .system import System

# Stands in for an explicit rate of NaN, which PETSc's error estimate would turn into a fatal error.
ENORMOUS = 1e120


class Form(Enum):
    """What the integrator takes implicitly."""

    EXPLICIT = "nothing"
    IMEX = "the operators"
    IMPLICIT = "everything"


class Jacobian(BlockMatrix):
    """factor * (sigma + operators - the reaction's derivatives). The IMEX form has no derivatives."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.sigma = self.factor = 1.0
        self.derivatives: list[list[Array]] = []

    def scale(self, mat: Any, factor: float) -> None:
        self.factor *= factor

    def mult(self, mat: Any, x: Any, y: Any, transpose: bool = False) -> None:
        source, target = self.system.read(x), self.system.write(y)
        np.multiply(source, self.sigma, out=target)
        for row, transport in enumerate(self.system.transports):
            target[row] += transport.multiply(source[row], transpose)
            for column in range(len(self.derivatives)):
                derivative = self.derivatives[column][row] if transpose else self.derivatives[row][column]
                target[row] -= derivative * source[column]
        y.scale(self.factor)

    def multTranspose(self, mat: Any, x: Any, y: Any) -> None:
        self.mult(mat, x, y, transpose=True)

    def _added(self, species: int) -> Array | float:
        return self.sigma - self.derivatives[species][species] if self.derivatives else self.sigma

    def getDiagonal(self, mat: Any, result: Any) -> None:
        for species, transport in enumerate(self.system.transports):
            self.system.write(result)[species] = transport.assembly.diagonal() + self._added(species)
        result.scale(self.factor)

    def diagonal_blocks(self) -> list[tuple[Assembly, Array | float]]:
        """A species that moves gets the mean of its diagonal, so that one transform serves."""
        nodes, blocks = self.system.nodes, []
        for species, transport in enumerate(self.system.transports):
            added = self._added(species)
            if np.ndim(added) and transport.assembly.spectral_bound:
                added = nodes.comm.allreduce(float(np.sum(added))) / nodes.sizes[1]
            if not np.isfinite(nodes.comm.allreduce(float(np.sum(added)))):
                added = self.sigma
            blocks.append((transport.assembly, added))
        return blocks


class Callbacks:
    """Gives a TS its functions. It holds no reference to the TS, so that dropping one frees both.

    An exception that passed through PETSc would leave its vectors locked. So it is kept in `error`,
    and a useless result makes the step fail in the ordinary way.
    """

    def __init__(self, system: System, form: Form, ts: Any, state: Any) -> None:
        self.system, self.form = system, form
        self.error: Exception | None = None
        self.met_nan = False
        # Since the last good step.
        self.largest_result = 0.0
        if form is not Form.IMPLICIT:
            ts.setRHSFunction(self._guarded(self._right_hand_side, ENORMOUS), state.duplicate())
        if form is not Form.EXPLICIT:
            self.jacobian = Jacobian(system)
            ts.setIFunction(self._guarded(self._residual, np.nan), state.duplicate())
            ts.setIJacobian(self._update_jacobian, shell(self.jacobian, system.sizes, system.sizes, system.nodes.comm))

    def _guarded(self, function: Callable[..., None], on_failure: float) -> Callable[..., None]:
        def callback(ts: Any, time: float, *vecs: Any) -> None:
            *inputs, output = vecs
            if self.error is None:
                try:
                    with np.errstate(all="ignore"):
                        function(time, *map(self.system.read, inputs), self.system.write(output))
                    size = output.norm()
                    self.largest_result = max(self.largest_result, size if size < ENORMOUS else ENORMOUS)
                    if size < ENORMOUS:
                        return
                    self.met_nan = True
                except Exception as error:
                    self.error = error
            output.set(on_failure)

        return callback

    def _right_hand_side(self, time: float, state: Array, result: Array) -> None:
        if self.form is Form.EXPLICIT:
            self.system.transport(time, state, result)
        for part, reaction in zip(result, self.system.reaction(time, state), strict=True):
            np.subtract(reaction, part if self.form is Form.EXPLICIT else 0, out=part)

    def _residual(self, time: float, state: Array, rate: Array, result: Array) -> None:
        self.system.transport(time, state, result)
        result += rate
        if self.form is Form.IMPLICIT:
            for part, reaction in zip(result, self.system.reaction(time, state), strict=True):
                part -= reaction

    def _update_jacobian(self, ts: Any, time: float, state: Any, rate: Any, sigma: float, mat: Any, pmat: Any) -> None:
        self.jacobian.sigma, self.jacobian.factor = sigma, 1.0
        if self.form is Form.IMPLICIT and self.error is None:
            try:
                with np.errstate(all="ignore"):
                    self.jacobian.derivatives = self.system.reaction_jacobian(time, self.system.read(state))
            except Exception as error:
                self.error = error
        pmat.assemble()
        if mat != pmat:
            mat.assemble()
