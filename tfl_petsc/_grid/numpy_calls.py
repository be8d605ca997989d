"""What NumPy's functions do with a Field.

Pointwise ones give a Field, and reductions and statistics go over the domain. Any other sees the gathered array.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._support.recording import recordable
from .nodal import FieldBase, as_array, blank_like, gathered, is_mask, is_operand, operand_on, pointwise, stored
from .nodes import nodes_of
from .reductions import NEUTRAL, Reduction

Function = Callable[..., Any]
Options = dict[str, Any]

# As on NumPy's booleans. A mask's 0 and 1 are stored as floats.
ON_MASKS: dict[np.ufunc, np.ufunc] = {
    **dict.fromkeys((np.add, np.maximum), np.logical_or),
    **dict.fromkeys((np.multiply, np.minimum), np.logical_and),
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}
# Functions go by name, since NumPy's releases differ in which they have. Here, with their count of operands.
POINTWISE = {
    **dict.fromkeys(("angle", "around", "fix", "i0", "imag", "interp", "iscomplex", "isneginf", "isposinf"), 1),
    **dict.fromkeys(("isreal", "nan_to_num", "real", "round", "round_", "sinc"), 1),
    "isclose": 2,
}
REDUCING_UFUNCS: dict[str, np.ufunc] = {
    **dict.fromkeys(("max", "amax"), np.maximum),
    **dict.fromkeys(("min", "amin"), np.minimum),
    **dict.fromkeys(("prod", "product"), np.multiply),
    **dict.fromkeys(("any", "sometrue"), np.logical_or),
    **dict.fromkeys(("all", "alltrue"), np.logical_and),
    "sum": np.add,
}
REDUCTIONS = {*REDUCING_UFUNCS, "mean", "var", "std", "ptp", "argmax", "argmin", "count_nonzero"}
STATISTICS = {"average", "median", "percentile", "quantile", "histogram", "histogram_bin_edges"}
OF_SHAPE_AND_TYPE = {"shape", "ndim", "size", "iscomplexobj", "isrealobj", "result_type", "can_cast", "common_type"}
FILLED_WITH = {"zeros_like": (0.0,), "empty_like": (0.0,), "ones_like": (1.0,), "full_like": ()}


@recordable
def ufunc_call(ufunc: Any, method: str, inputs: Sequence[Any], options: Options) -> Any:
    outs = options.get("out", ())
    if not all(map(is_operand, inputs)):
        return NotImplemented
    if method == "at" and isinstance(inputs[0], FieldBase):
        raise TypeError(f"{ufunc.__name__}.at cannot write to a Field: use field.local")
    if method == "reduce" and ufunc in NEUTRAL and isinstance(inputs[0], FieldBase):
        name = next(name for name, known in REDUCING_UFUNCS.items() if known is ufunc)
        return _reduction(name, inputs[0], **{"axis": 0, **options, "out": outs[0] if outs else None})
    if method != "__call__" or ufunc.signature or any(isinstance(out, np.ndarray) for out in outs):
        return _on_arrays(getattr(ufunc, method), inputs, options)
    if all(map(_is_boolean, inputs)) and options.get("dtype") is None:
        ufunc = ON_MASKS.get(ufunc, ufunc)
    where = options.get("where", True)
    rest = {key: value for key, value in options.items() if key not in ("out", "where")}
    operation = partial(ufunc, **rest) if rest else ufunc
    if ufunc.nout == 1:
        return _into(operation, inputs, outs[0] if outs else None, where)
    # All are found before any is written, since an output may be an input.
    parts = [pointwise(partial(_one_output, operation, index), inputs) for index in range(ufunc.nout)]
    return tuple(_into(np.positive, [p], out, where) for p, out in zip(parts, outs or [None] * len(parts), strict=True))


def _is_boolean(value: Any) -> bool:
    return is_mask(value) if isinstance(value, FieldBase) else np.asarray(value).dtype == bool


def _typed_like(result: Any, *sources: Any) -> Any:
    """A mask, if the values that it was chosen from are booleans."""
    return pointwise(np.not_equal, [result, 0]) if all(map(_is_boolean, sources)) else result


def _one_output(operation: Function, index: int, *values: Any) -> Any:
    return operation(*values)[index]


def _into(operation: Function, operands: Sequence[Any], out: Any, where: Any = True) -> Any:
    if where is True:
        return pointwise(operation, operands, out)
    if out is None:
        raise TypeError("where= needs a Field as out=, to give the values at the other nodes")
    return pointwise(np.where, [where, pointwise(operation, operands, blank_like(out)), out], out)


@recordable
def function_call(function: Function, arguments: Sequence[Any], options: Options) -> Any:
    name = function.__name__
    if function is np.linalg.norm:
        return _norm(*arguments, **options)
    if getattr(np, name, None) is not function:
        return _on_arrays(function, arguments, options)
    if name in OF_SHAPE_AND_TYPE:
        return _on_arrays(function, arguments, options, _stand_in)
    if name in ("shares_memory", "may_share_memory"):
        return _on_arrays(function, arguments, options, lambda field: field.local)
    if name == "where" and len(arguments) == 3:
        return _typed_like(pointwise(np.where, arguments), *arguments[1:])
    if name == "copyto" and arguments and isinstance(arguments[0], FieldBase):
        return _copy_to(*arguments, **options)
    if name in FILLED_WITH and not options and len(arguments) + len(FILLED_WITH[name]) == 2:
        filled = pointwise(_as_real, [*arguments[1:], *FILLED_WITH[name]], blank_like(arguments[0]))
        return _typed_like(filled, arguments[0])
    plain = name.removeprefix("nan")
    if plain in REDUCTIONS | STATISTICS or name in (*POINTWISE, "clip", "copy", "allclose"):
        # NumPy marks an argument that was left out with _NoValue.
        given = inspect.signature(function).bind(*arguments, **options).arguments
        given = {key: value for key, value in given.items() if value is not np._NoValue}
        result = _by_name(function, _for_clip(given) if name == "clip" else given)
        if result is not NotImplemented:
            return result
    return _on_arrays(function, arguments, options)


def _by_name(function: Function, given: Options) -> Any:
    name, values = function.__name__, list(given.values())
    if name == "allclose":
        return bool(np.all(np.isclose(**given)))
    if name in POINTWISE or name in ("clip", "copy"):
        count, out = POINTWISE.get(name, 3 if name == "clip" else 1), given.get("out")
        if isinstance(out, np.ndarray) or not any(isinstance(value, FieldBase) for value in (*values[:count], out)):
            return NotImplemented
        if name == "nan_to_num" and not given.get("copy", True):
            out = values[0]
        rest = {key: given[key] for key in list(given)[count:] if key not in ("out", "copy")}
        result = pointwise(partial(function, **rest) if rest else function, values[:count], out)
        return _typed_like(result, values[0]) if name == "copy" else result
    if not isinstance(values[0], FieldBase):
        return NotImplemented
    if given.pop("overwrite_input", False):
        # It is only a permission, and the gathered copy is locked.
        return function(**given)
    if name.removeprefix("nan") in REDUCTIONS:
        return _reduction(name, given.pop("a"), **given)
    if name == "average" and given.get("weights") is None and not given.get("returned"):
        return _reduction("mean", values[0], given.get("axis"), given.get("keepdims", False))
    return _statistic(function, given)


def _for_clip(given: Options) -> Options:
    """Its three operands first, under any of their names."""
    lower, upper = (given.get(f"a_{side}", given.get(side)) for side in ("min", "max"))
    limits = {"a_min": -np.inf if lower is None else lower, "a_max": np.inf if upper is None else upper}
    return {"a": given["a"], **limits, "out": given.get("out"), **given.get("kwargs", {})}


def _as_real(values: Any) -> Any:
    return np.multiply(values, 1.0)


def _copy_to(dst: FieldBase, src: Any, casting: str = "same_kind", where: Any = True) -> None:
    _into(np.positive if isinstance(src, FieldBase) else _as_real, [src], dst, where)


def _reduction(
    name: str,
    field: FieldBase,
    axis: Any = None,
    keepdims: bool = False,
    *,
    where: Any = True,
    initial: Any = None,
    ddof: float = 0,
    correction: float | None = None,
    dtype: Any = None,
    out: Any = None,
) -> Any:
    counts = name == "sum" and is_mask(field)
    if dtype is not None and np.dtype(dtype) not in ((float, int) if counts else (float,)):
        raise TypeError(f"a Field is reduced in double precision, not as {np.dtype(dtype)}: use np.asarray(field)")
    if isinstance(out, FieldBase):
        raise TypeError("the result of a reduction does not fit a Field as out=")
    plain, values = name.removeprefix("nan"), stored(field)
    counted = np.not_equal(operand_on(field.grid, where)[0], 0)
    over = Reduction(
        nodes_of(field.grid), values, counted & ~np.isnan(values) if plain != name else counted, axis, keepdims
    )
    if plain in REDUCING_UFUNCS:
        result = over.by(REDUCING_UFUNCS[plain], initial)
    elif plain in ("var", "std"):
        result = over.variance(ddof if correction is None else correction) ** (1 if plain == "var" else 0.5)
    elif plain in ("argmax", "argmin"):
        result = over.place_of(REDUCING_UFUNCS[plain[3:]])
    elif plain == "ptp":
        result = over.by(np.maximum) - over.by(np.minimum)
    else:
        result = over.mean() if plain == "mean" else over.count_nonzero()
    if plain == "sum" and is_mask(field) and np.all(result % 1 == 0):
        result = result.astype(dtype or int)
    if out is not None:
        out[...] = result
    return result if out is None else out


def _statistic(function: Function, given: Options) -> Any:
    """One that needs all the values at once."""
    field = next(iter(given.values()))
    nodes = nodes_of(field.grid)
    if nodes.inside is None:
        return NotImplemented
    if given.get("axis") is not None or given.get("keepdims"):
        raise TypeError(
            f"{function.__name__} of a Field with a domain takes no axis: np.asarray(field) has the nodes outside too"
        )
    inside = gathered(nodes, nodes.inside)
    for key in ("a", "weights"):
        if given.get(key) is not None:
            given[key] = np.asarray(given[key])[inside]
    return _on_arrays(function, (), given)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    """NumPy's, with no cell volume, of the values in the domain."""
    nodes = nodes_of(x.grid)
    values = stored(x) if nodes.inside is None else np.where(nodes.inside, stored(x), 0.0)
    if ord is None:
        with np.errstate(all="ignore"):
            return np.sqrt(Reduction(nodes, values**2, True, axis, keepdims).by(np.add))
    return np.linalg.norm(gathered(nodes, values), ord, axis, keepdims)


def _stand_in(field: FieldBase) -> Any:
    return np.broadcast_to(False if is_mask(field) else 0.0, nodes_of(field.grid).shape)


def _locked(field: FieldBase) -> Any:
    """What a function wrote to the gathered copy would be lost."""
    array = as_array(field)
    array.flags.writeable = False
    return array


def _on_arrays(function: Function, arguments: Sequence[Any], options: Options, convert: Function = _locked) -> Any:
    def converted(value: Any) -> Any:
        if isinstance(value, FieldBase):
            return convert(value)
        if isinstance(value, Sequence) and not isinstance(value, str | bytes | range):
            items = [converted(item) for item in value]
            if any(new is not old for new, old in zip(items, value, strict=True)):
                return tuple(items) if isinstance(value, tuple) else items
        return value

    outs = options.get("out")
    if any(isinstance(out, FieldBase) for out in (outs if isinstance(outs, tuple) else (outs,))):
        raise TypeError(f"{function.__name__} is not pointwise, so it cannot take a Field as out=")
    # Not through NumPy's dispatch again: it may have found a Field where `converted` does not look.
    call = getattr(function, "_implementation", function)
    return call(*map(converted, arguments), **{key: converted(value) for key, value in options.items()})
