"""Imports Firedrake, or says how to get it."""

try:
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
