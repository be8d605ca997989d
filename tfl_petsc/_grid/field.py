"""A function on a grid."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from .._arrays import Array
from .._output.plot import drawn
from .._support.checks import is_number, real_number
from .._support.petsc import PETSc
from .._support.recording import recordable
from .exterior import Exterior, ExteriorData, exterior_values
from .interpolation import values_at
from .nodal import FieldBase, as_array, is_operand, pointwise
from .nodes import WorkVec, nodes_of
from .numpy_calls import function_call, ufunc_call
from .picture import picture_of

if TYPE_CHECKING:
    from .grid import Grid


def _operator(ufunc: np.ufunc, reflected: bool = False, number: str | None = None) -> Callable[[Field, Any], Field]:
    """`number` names an operand that must be finite if it is a number."""

    def method(self: Field, other: Any) -> Any:
        if not is_operand(other):
            return NotImplemented
        if number and is_number(other):
            divides = ufunc is np.divide and not reflected
            # A good float stays the object that it is, which a recorder may know.
            if not (isinstance(other, float) and math.isfinite(other) and (other or not divides)):
                other = real_number(number, other, *(("finite and not zero", bool) if divides else ()))
        return ufunc_call(ufunc, "__call__", (other, self) if reflected else (self, other), {})

    return method


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: Field, *arguments: Any, **options: Any) -> Any:
        return function(self, *arguments, **options)

    method.__doc__ = f"np.{function.__name__} over the nodes in the domain, with nothing gathered. Collective."
    return method


class Field(FieldBase):
    """Values at the interior nodes of a grid, and the exterior data around them.

    Make one with `Grid.field`. Arithmetic, comparisons and NumPy's pointwise functions give Fields, their
    exterior data included. Reductions go over the domain, and `np.asarray` gathers. All are collective.
    `u += v` makes a new Field, as `u = u + v` does; `np.add(u, v, out=u)` writes to u.

    Attributes:
        grid: the grid.
        exterior: a number or an `Exterior`. Nodes outside the domain hold its values.
    """

    grid: Grid

    def __init__(self, grid: Grid, vec: PETSc.Vec, exterior: ExteriorData = 0.0) -> None:
        self.grid, self.exterior = grid, exterior
        if isinstance(vec, WorkVec):
            self._work_vec = vec
        else:
            self.vec = vec

    @cached_property
    def vec(self) -> PETSc.Vec:
        """The PETSc Vec, on `grid.dm`."""
        vec = nodes_of(self.grid).new_vec()
        vars(self).pop("_work_vec").copy(vec)
        return vec

    def __repr__(self) -> str:
        return f"Field({self.grid!r}, exterior={self.exterior!r})"

    @property
    def local(self) -> Array:
        """A writable view of this rank's values, indexed [i, j, k]; see `Grid.owned`."""
        return nodes_of(self.grid).write(self.vec).T

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the grid, and of the gathered array."""
        return self.grid.shape

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return self.grid.dim

    @property
    def size(self) -> int:
        """The number of nodes on all ranks, those outside the domain included."""
        return math.prod(self.shape)

    def gather(self) -> Array:
        """The whole array, indexed [i, j, k], on every rank. Collective."""
        return as_array(self)

    def at(self, *coordinates: ArrayLike) -> Any:
        """The values at points x[, y[, z]]: numbers, or arrays that broadcast. Collective.

        Smooth data are interpolated to order 8, and a jump by a straight line. Outside the domain the
        value is that of the exterior data. Each rank gets the values at the points that it passes.
        """
        return values_at(nodes_of(self.grid), self._stored(), self.exterior, coordinates)

    @recordable
    def norm(self, kind: float | str = 2) -> float:
        """The L^p norm over the domain, weighted by the cell volume. Collective.

        `kind` is p >= 1, or infinity, "inf" or "max" for the largest magnitude.
        """
        power = (
            math.inf if kind in ("inf", "max", math.inf) else real_number("kind", kind, "at least 1", lambda p: p >= 1)
        )
        magnitudes = np.abs(self._values_in_domain())
        largest = float(np.max(self.grid.comm.allgather(magnitudes.max(initial=0))))
        if power == math.inf or not 0 < largest < math.inf:
            return largest
        total = self.grid.comm.allreduce(float(np.sum((magnitudes / largest) ** power)), MPI.SUM)
        return float(largest * (math.prod(self.grid.spacing) * total) ** (1 / power))

    @recordable
    def integral(self) -> float:
        """The sum over the domain, times the cell volume. Collective."""
        return math.prod(self.grid.spacing) * self.grid.comm.allreduce(float(self._values_in_domain().sum()))

    sum, mean, std, var = (_reduction(function) for function in (np.sum, np.mean, np.std, np.var))
    min, max, argmin, argmax = (_reduction(function) for function in (np.min, np.max, np.argmin, np.argmax))
    any, all = _reduction(np.any), _reduction(np.all)

    @recordable
    def copy(self) -> Field:
        """A field with the same values in a Vec of its own. Collective."""
        return self._sibling(self._stored(), self.exterior)

    def __copy__(self) -> Field:
        return self.copy()

    def __deepcopy__(self, memo: dict[int, Any]) -> Field:
        return self.copy()

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Field is spread over the ranks and cannot be pickled: store field.gather()")

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        title: str | None = None,
        limits: tuple[float, float] | None = None,
    ) -> Any:
        """Draw a curve, an image, or in 3D three slices; save it if `path` is given. Collective.

        `limits` fixes the range of values shown. Returns the Matplotlib figure on rank 0, and None on the others.
        """
        nodes = nodes_of(self.grid)
        picture = picture_of(nodes, self._stored(), title, limits)
        return drawn(nodes.comm, picture, None if path is None else Path(path))

    __add__, __radd__ = (_operator(np.add, side, "the number") for side in (False, True))
    __sub__, __rsub__ = (_operator(np.subtract, side, "the number") for side in (False, True))
    __mul__, __rmul__ = (_operator(np.multiply, side, "the factor") for side in (False, True))
    __truediv__, __rtruediv__ = _operator(np.divide, False, "the divisor"), _operator(np.divide, True, "the number")
    __floordiv__, __rfloordiv__ = (_operator(np.floor_divide, side) for side in (False, True))
    __mod__, __rmod__ = (_operator(np.remainder, side) for side in (False, True))
    __divmod__, __rdivmod__ = (_operator(np.divmod, side) for side in (False, True))
    __pow__, __rpow__ = (_operator(np.power, side) for side in (False, True))
    __and__ = __rand__ = _operator(np.bitwise_and)
    __or__ = __ror__ = _operator(np.bitwise_or)
    __xor__ = __rxor__ = _operator(np.bitwise_xor)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)

    def __neg__(self) -> Field:
        return ufunc_call(np.negative, "__call__", [self], {})

    def __pos__(self) -> Field:
        return self.copy()

    def __abs__(self) -> Field:
        return ufunc_call(np.absolute, "__call__", [self], {})

    def __invert__(self) -> Field:
        return ufunc_call(np.invert, "__call__", [self], {})

    def __eq__(self, other: object) -> Any:
        return self._compared(np.equal, other, self is other)

    def __ne__(self, other: object) -> Any:
        return self._compared(np.not_equal, other, self is not other)

    __hash__ = object.__hash__

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("the array of a Field is gathered, so it is a copy: field.local is a view")
        return np.asarray(self.gather(), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return ufunc_call(ufunc, method, inputs, options)

    def __array_function__(self, function: Callable[..., Any], types: Any, arguments: Any, options: Any) -> Any:
        return function_call(function, arguments, options)

    def _compared(self, ufunc: np.ufunc, other: object, truth: bool) -> Any:
        """Lists and dictionaries compare their members with ==, and they mean identity."""
        try:
            mask = pointwise(ufunc, [self, other]) if is_operand(other) else NotImplemented
        except (TypeError, ValueError):
            return NotImplemented
        if mask is not NotImplemented:
            mask.truth = truth
        return mask

    def _stored(self) -> Array:
        return nodes_of(self.grid).read(_storage(self))

    def _sibling(self, values: Array, exterior: ExteriorData) -> Field:
        if values.dtype == bool:
            return Mask(self.grid, values, exterior)
        nodes = nodes_of(self.grid)
        vec = nodes.work_vec()
        nodes.write(vec)[...] = values
        return Field(self.grid, vec, exterior)

    def _values_in_domain(self) -> Array:
        inside = nodes_of(self.grid).inside
        return self._stored() if inside is None else self._stored()[inside]


class Mask(Field):
    """The Field of 0 and 1 that a comparison gives. It gets its Vec on demand, so `u in fields` is not collective."""

    _is_mask = True
    truth: bool | None = None

    def __init__(self, grid: Grid, values: Array, exterior: ExteriorData) -> None:
        self.grid, self.exterior = grid, exterior
        self._values = np.array(np.broadcast_to(values, nodes_of(grid).local_shape), float, order="C")

    @cached_property
    def vec(self) -> PETSc.Vec:
        nodes = nodes_of(self.grid)
        vec = nodes.new_vec()
        nodes.write(vec)[...] = self._values
        return vec

    @property
    def local(self) -> Array:
        return super().local if "vec" in vars(self) else self._values.T

    def copy(self) -> Field:
        return Mask(self.grid, self._stored(), self.exterior)

    def __bool__(self) -> bool:
        if self.truth is None:
            raise ValueError("the truth value of a comparison of Fields is ambiguous: use any() or all()")
        return self.truth

    def _stored(self) -> Array:
        return super()._stored() if "vec" in vars(self) else self._values


def _storage(field: Field) -> PETSc.Vec:
    """The Vec that holds the values, without the cost of a DMDA if nobody has asked for one."""
    own = vars(field)
    return own["_work_vec"] if "_work_vec" in own and "vec" not in own else field.vec


def filled_outside(field: Field) -> Field:
    """Collective. Give the nodes outside the domain their exterior values."""
    nodes, exterior = nodes_of(field.grid), field.exterior
    if nodes.inside is not None:
        outside = ~nodes.inside
        values = exterior_values(nodes, exterior, nodes.box, outside) if isinstance(exterior, Exterior) else exterior
        np.copyto(nodes.write(_storage(field)), values, where=outside)
    return field
