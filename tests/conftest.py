"""Runs tests marked `ranks(1, 3)` on those numbers of ranks.

Starting MPI takes longer than most tests, so one launch runs all of a file's tests for one count.
A rank that fails aborts its launch, since the others may be waiting for it; the rest then start anew.
"""

import json
import os
import shutil
import tempfile
from pathlib import Path

import launch
import pytest

# isort: split
import tfl_petsc  # noqa: F401

# isort: split
from mpi4py import MPI

RESULTS = os.environ.get("TFL_PETSC_TEST_RESULTS")
outcomes = {}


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


def pytest_generate_tests(metafunc):
    marker = metafunc.definition.get_closest_marker("ranks")
    if marker:
        metafunc.parametrize("ranks", marker.args, indirect=True, ids="ranks={}".format)


def ranks_of(item):
    return item.callspec.params.get("ranks", 1) if hasattr(item, "callspec") else 1


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    count = ranks_of(pyfuncitem)
    if RESULTS or count == 1:
        return None
    if pyfuncitem.nodeid not in outcomes:
        items = pyfuncitem.session.items
        later = items[items.index(pyfuncitem) :]
        run_together([item.nodeid for item in later if item.path == pyfuncitem.path and ranks_of(item) == count], count)
    outcome, text = outcomes[pyfuncitem.nodeid]
    if outcome != "passed":
        pytest.fail(text, pytrace=False)
    return True


def run_together(names, count):
    with tempfile.TemporaryDirectory() as results:
        arguments = ["-m", "pytest", "-q", "-p", "no:cacheprovider", "--basetemp", f"{results}/tmp", *names]
        environment = {"TFL_PETSC_TEST_RESULTS": results, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        child = launch.run(*arguments, ranks=count, cwd=launch.ROOT, env=environment, timeout=420, check=False)
        reports = [json.loads(line) for log in Path(results).glob("*.log") for line in log.read_text().splitlines()]
    for name in names:
        own = [(outcome, text) for reported, outcome, text in reports if reported == name]
        failures = [report for report in own if report[0] != "passed"]
        if failures or len(own) < count:
            outcomes[name] = failures[0] if failures else ("failed", child.stdout)
            return
        outcomes[name] = own[0]
    if child.returncode:
        outcomes[names[-1]] = ("failed", f"the launch failed after its last test:\n{child.stdout}")


def pytest_runtest_logreport(report):
    if not RESULTS or (report.passed and report.when != "call"):
        return
    world = MPI.COMM_WORLD
    with open(Path(RESULTS, f"{world.rank}.log"), "a") as log:
        print(json.dumps([report.nodeid, report.outcome, f"on rank {world.rank}:\n{report.longreprtext}"]), file=log)
    if not report.passed:
        world.Abort(1)
    world.barrier()
