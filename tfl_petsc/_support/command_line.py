"""Keeping a program's own flags apart from PETSc's options. Import it only once PETSc has started."""

import re
import sys

from petsc4py import PETSc


def accept_program_flags() -> None:
    """PETSc warns at exit of options that nobody read, and --long or one-letter ones are the program's own."""
    for word in sys.argv[1:]:
        if re.fullmatch(r"--[A-Za-z]\S*|-[A-Za-z]", word):
            PETSc.Options().hasName(word)
