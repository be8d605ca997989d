"""Solver parameters, which stand in PETSc's options database only while a solver uses them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from .petsc import PETSc
from .warning import warn

UNKNOWN_TYPE = 86
Parameters = Mapping[str, Any]
_OPTION_NAME = re.compile(r"[A-Za-z][\w.\-]*")


def _flattened(parameters: Parameters, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in parameters.items():
        name = prefix + key.lstrip("-") if isinstance(key, str) else ""
        if not _OPTION_NAME.fullmatch(name):
            raise ValueError(f"solver_parameters has the key {key!r}, which is not the name of a PETSc option")
        if isinstance(value, Mapping):
            yield from _flattened(value, name.rstrip("_") + "_")
        else:
            yield name, value


class SolverOptions:
    """The command line overrides the user's parameters, which override the defaults."""

    def __init__(self, parameters: Parameters | None, prefix: str | None) -> None:
        if parameters is not None and not isinstance(parameters, Mapping):
            raise TypeError(f"solver_parameters must be a dictionary, got {type(parameters).__name__}")
        if prefix is not None and not (isinstance(prefix, str) and (not prefix or _OPTION_NAME.fullmatch(prefix))):
            raise ValueError(f"options_prefix must be a word that starts with a letter, got {prefix!r}")
        self.prefix = prefix.rstrip("_") + "_" if prefix else ""
        self.parameters = dict(_flattened(parameters or {}))
        self.defaults: dict[str, Any] = {}
        self._unread = set(self.parameters)

    def __contains__(self, name: str) -> bool:
        """Whether the user has set this option."""
        return name in self.parameters or PETSc.Options().hasName(self.prefix + name)

    def get(self, name: str) -> str | None:
        with self.inserted():
            return PETSc.Options().getString(self.prefix + name) if name in self or name in self.defaults else None

    @contextmanager
    def inserted(self) -> Iterator[None]:
        database = PETSc.Options()
        everything = {**self.defaults, **self.parameters}
        added = [name for name in everything if not database.hasName(self.prefix + name)]
        self._unread.intersection_update(added)
        earlier = set(database.getAll())
        for name in added:
            database[self.prefix + name] = everything[name]
        try:
            yield
        except PETSc.Error as error:
            if error.__cause__ is not None:
                # Raised in a Python callback, which says more than PETSc's wrapping of it.
                raise error.__cause__ from None
            if error.ierr != UNKNOWN_TYPE:  # type: ignore[attr-defined]
                raise
            given = {
                name: value
                for name, value in database.getAll().items()
                if name.startswith(self.prefix) and name.endswith("_type")
            }
            suspects = {name: value for name, value in given.items() if value in str(error).split()} or given
            raise ValueError(
                f"PETSc does not know a type in these options: {suspects}. Run with -help for its list."
            ) from error
        finally:
            added = self._follow_renaming(added, earlier)
            # Older releases of petsc4py cannot tell which options were read.
            was_read = getattr(database, "used", lambda name: True)
            self._unread = {name for name in self._unread if not was_read(self.prefix + name)}
            for name in added:
                database.delValue(self.prefix + name)

    def _follow_renaming(self, added: list[str], earlier: set[str]) -> list[str]:
        """PETSc replaces an outdated option by its new name, which must leave the database in its place."""
        now = PETSc.Options().getAll()
        renamed = [name for name in added if name in self.parameters and self.prefix + name not in now]
        if not renamed:
            return added
        own = {self.prefix + name for name in added}
        new = [name[len(self.prefix) :] for name in now.keys() - earlier - own if name.startswith(self.prefix)]
        self.parameters = {name: value for name, value in self.parameters.items() if name not in renamed}
        self.parameters.update({name: now[self.prefix + name] for name in new})
        self._unread -= set(renamed)
        return added + new

    def warn_of_unread(self) -> None:
        """Call after a solve, since inner solvers read their options late."""
        names, self._unread = sorted(self._unread), set()
        if names:
            warn(
                f"PETSc did not use these solver_parameters: {', '.join(names)}. "
                "Each is misspelt, or does not apply to this solver."
            )
