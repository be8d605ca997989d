"""Fixtures, and the markers `ranks` and `newer_petsc`. dispatch.py runs each test on its number of ranks."""

import shutil
import signal
import sys
import tempfile
from pathlib import Path

import dispatch
import pytest
from launch import FULL_STACK

# The command line is pytest's, so neither PETSc nor Firedrake may see it. PETSC_OPTIONS still applies.
del sys.argv[1:]
# A shell's background job ignores SIGINT, and its children would inherit that.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

import tfl_petsc  # noqa: E402, F401

# isort: split
import worker  # noqa: E402
from mpi4py import MPI  # noqa: E402

collect_ignore = [] if FULL_STACK else ["firedrake"]


def pytest_configure(config):
    config.pluginmanager.register(worker.Worker() if dispatch.in_a_launch() else dispatch.Dispatcher())


def pytest_report_header():
    return [] if FULL_STACK else ["Firedrake is absent: tests/firedrake is left out"]


def pytest_generate_tests(metafunc):
    marker = metafunc.definition.get_closest_marker("ranks")
    if marker:
        metafunc.parametrize("ranks", marker.args, indirect=True, ids="ranks={}".format)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("newer_petsc") and not FULL_STACK:
            item.add_marker(pytest.mark.skip(reason="needs the full stack: use scripts/run without --core"))


@pytest.fixture(autouse=True)
def ranks(request):
    return getattr(request, "param", 1)


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def folder(comm):
    """An empty folder that all ranks share."""
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)
