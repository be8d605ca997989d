"""Keeping a program's own flags apart from PETSc's options. Import it only once PETSc has started."""

import atexit
import re
import sys

from petsc4py import PETSc


def accept_program_flags() -> None:
    """PETSc warns at exit of options that nobody read, and --long or one-letter ones are the program's own."""
    words = sys.argv[1:]
    flags = [word for word in words if re.match(r"--[A-Za-z]|-[A-Za-z]$", word)]
    # A Firedrake solver with no prefix copies each --flag into the database as -flag, up to its first space.
    copies = {flag.split()[0][1:] for flag in flags if flag.startswith("--")} - set(words)
    _mark_as_read(flags)
    atexit.register(_mark_as_read, [*flags, *copies])


def _mark_as_read(names: list[str]) -> None:
    if names and not PETSc.Sys.isFinalized():
        database = PETSc.Options()
        for name in names:
            database.hasName(name)
