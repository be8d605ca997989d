"""How each compiled dependency is built. Versions are in constraints.txt."""

from __future__ import annotations

import subprocess
from dataclasses import dataclass, field

# Generated glue code gains little from optimisation, and compiles far sooner without it.
GLUE = {"CFLAGS": "-O0 -g0"}


@dataclass(frozen=True)
class Recipe:
    """One wheel: what must be installed before it, and the environment of its build."""

    name: str
    core: bool
    after: tuple[str, ...] = ()
    environment: dict[str, str] = field(default_factory=dict)
    isolated: bool = False


def petsc_options() -> str:
    """Configure PETSc against the distribution's libraries, so that nothing is downloaded."""
    lib = "/usr/lib/" + subprocess.check_output(["gcc", "-print-multiarch"], text=True).strip()
    scotch = ("ptesmumps", "ptscotch", "ptscotcherr", "esmumps", "scotch", "scotcherr")
    return " ".join(
        [
            "--with-fortran-bindings=0 --with-x=0 --with-mumps=1",
            # By default make drops to one job while another wheel is being built.
            "--with-make-load=1000",
            "--COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2",
            f"--with-scalapack-lib={lib}/libscalapack-openmpi.so",
            "--with-hdf5-include=/usr/include/hdf5/openmpi",
            f"--with-hdf5-lib=[{lib}/hdf5/openmpi/libhdf5_hl.so,{lib}/hdf5/openmpi/libhdf5.so]",
            "--with-ptscotch-include=/usr/include/scotch",
            "--with-ptscotch-lib=[" + ",".join(f"{lib}/lib{name}.so" for name in scotch) + "]",
        ]
    )


def recipes() -> list[Recipe]:
    """Every wheel, each after those that it needs."""
    parallel_hdf5 = {"CC": "mpicc", "HDF5_MPI": "ON", "HDF5_PKGCONFIG_NAME": "hdf5-openmpi"}
    return [
        Recipe("petsc", True, environment={"PETSC_CONFIGURE_OPTIONS": petsc_options()}),
        Recipe("h5py", True, environment={**GLUE, **parallel_hdf5}),
        Recipe("petsc4py", True, ("petsc",), GLUE),
        Recipe("libsupermesh", False, isolated=True),
        Recipe("slepc", False, ("petsc",)),
        Recipe("slepc4py", False, ("slepc", "petsc4py"), GLUE),
        Recipe("firedrake", False, ("petsc4py", "h5py", "libsupermesh"), {"CFLAGS": "-O1 -g0"}),
    ]
