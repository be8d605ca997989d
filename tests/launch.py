"""Starting Python programs on a number of ranks, always with a time-out."""

import atexit
import os
import signal
import subprocess
import sys
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FULL_STACK = any(metadata.distributions(name="firedrake"))
# Copied before MPI starts: a child that inherits its variables takes itself for part of this job.
ENVIRONMENT = {**os.environ, "MPLBACKEND": "Agg", "OMP_NUM_THREADS": "1"}
ENVIRONMENT["OMPI_MCA_rmaps_base_oversubscribe"] = ENVIRONMENT["OMPI_MCA_mpi_yield_when_idle"] = "1"
ENVIRONMENT["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"
ENVIRONMENT["OMPI_MCA_hwloc_base_binding_policy"] = "none"
# Otherwise each of the many launches would compile the package and the tests again.
ENVIRONMENT.pop("PYTHONDONTWRITEBYTECODE", None)
# A child that runs pytest is not part of this launch.
ENVIRONMENT.pop("TFL_PETSC_TEST_BOARD", None)
if os.geteuid() == 0:
    ENVIRONMENT["OMPI_ALLOW_RUN_AS_ROOT"] = ENVIRONMENT["OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"] = "1"
# A child in another folder must find the package that is being tested, even if it is not installed.
if Path(find_spec("tfl_petsc").origin).resolve().is_relative_to(ROOT / "tfl_petsc"):
    ENVIRONMENT["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
_started = []


@atexit.register
def _leave_nothing_running():
    """Children have sessions of their own, so Ctrl-C does not reach them."""
    for process in _started:
        if process.poll() is None:
            stop(process, "left running")


def start(*arguments, ranks=1, cwd=None, env=None):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    process = subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={**ENVIRONMENT, **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )
    _started.append(process)
    return process


def stop(process, reason):
    process.terminate()
    try:
        output, _ = process.communicate(timeout=10)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        output = ""
    return subprocess.CompletedProcess(process.args, 124, f"{output}\n{reason}")


def finish(process, timeout):
    try:
        output, _ = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        return stop(process, f"timed out after {timeout} s")
    return subprocess.CompletedProcess(process.args, process.returncode, output)


def run_on_one_and_two_ranks(*arguments, cwd):
    """Both at once, with the results in the folders new/1 and new/2. Returns what each printed."""
    processes = [start(*arguments, "--output", f"new/{count}", ranks=count, cwd=cwd) for count in (1, 2)]
    results = [finish(process, 240) for process in processes]
    assert not any(result.returncode for result in results), [result.stdout for result in results]
    return [result.stdout for result in results]


def run(*arguments, ranks=1, cwd=None, env=None, timeout=240, check=True):
    """Run `python arguments`. The result's stdout holds stderr too."""
    result = finish(start(*arguments, ranks=ranks, cwd=cwd, env=env), timeout)
    assert not check or result.returncode == 0, result.stdout
    return result
