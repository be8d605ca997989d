"""Imports Firedrake, or says how to get it."""

import warnings

try:
    with warnings.catch_warnings():
        # Untrue here: tfl_petsc started PETSc with the command line, and Firedrake reads it from there.
        warnings.filterwarnings("ignore", "Calling petsctools.init but PETSc has already been initialised")
        import firedrake  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "firedrake":
        raise
    raise ModuleNotFoundError(
        "tfl_petsc.firedrake needs Firedrake, built on the same PETSc as petsc4py. In a checkout of tfl_petsc, "
        "scripts/run builds both; or follow https://www.firedrakeproject.org/install.html and then "
        "pip install 'tfl_petsc[firedrake]'. The rest of tfl_petsc works without it.",
        name="firedrake",
    ) from error
