"""The one hook for automatic differentiation: a recorder that sees the calls of marked functions."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
# Called with the marked function, the function inside it, and the arguments and options. It returns the result.
Recorder = Callable[[Callable[..., Any], Callable[..., Any], tuple[Any, ...], dict[str, Any]], Any]

_recorder: Recorder | None = None


def set_recorder(recorder: Recorder) -> None:
    global _recorder
    _recorder = recorder


def recordable(function: Function) -> Function:
    @wraps(function)
    def marked(*arguments: Any, **options: Any) -> Any:
        if _recorder is None:
            return function(*arguments, **options)
        return _recorder(marked, function, arguments, options)

    return cast(Function, marked)
