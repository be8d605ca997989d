"""Wrapping a function of Firedrake's, where it offers no hook."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from importlib import metadata
from typing import Any

TESTED_WITH = "2026.10.0"
# On a wrapper: the replacement that it calls.
REPLACEMENT = "_tfl_petsc_replacement"


def unexpected_firedrake(finding: str) -> RuntimeError:
    return RuntimeError(
        f"the grid's own space relies on Firedrake's internals, and in Firedrake {metadata.version('firedrake')} "
        f"{finding}. It is tested with Firedrake {TESTED_WITH}: install that, or use a mesh of your own with "
        "covering_grid, which does not use this."
    )


def patch(owner: Any, name: str, parameters: Sequence[str], replacement: Callable[..., Any]) -> None:
    """Make `owner.name(...)` call `replacement(original, ...)`. A second call changes nothing.

    Raises:
        RuntimeError: if there is no such function, or if it has other `parameters`. Nothing is changed then.
    """
    original, title = getattr(owner, name, None), f"{owner.__name__}.{name}"
    if not callable(original):
        raise unexpected_firedrake(f"there is no {title}")
    # Another package may have wrapped the wrapper since.
    layer: Any = original
    while layer is not None:
        if getattr(layer, REPLACEMENT, None) is replacement:
            return
        layer = getattr(layer, "__wrapped__", None)
    found = list(inspect.signature(original).parameters)
    if found != list(parameters):
        raise unexpected_firedrake(f"{title} takes ({', '.join(found)}) and not ({', '.join(parameters)})")

    @wraps(original)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        return replacement(original, *arguments, **options)

    setattr(wrapper, REPLACEMENT, replacement)
    setattr(owner, name, wrapper)
