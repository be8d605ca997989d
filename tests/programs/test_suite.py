"""The suite's own machinery, on a small suite in which things go wrong."""

import re
import shutil
import signal

import launch
import pytest

SAMPLE = """
import atexit, os, signal, subprocess, sys
import pytest

@pytest.mark.ranks(1, 2)
def test_size(comm, ranks):
    assert comm.size == ranks

@pytest.mark.ranks(1, 2)
def test_one_rank_fails(comm):
    assert comm.rank < comm.size - 1, "the last rank's message"
    comm.barrier()

@pytest.mark.ranks(2)
def test_crash(comm):
    os._exit(3) if comm.rank else comm.barrier()

@pytest.mark.ranks(2)
def test_skip():
    pytest.skip("not today")

def test_children_hear_ctrl_c():
    program = "import signal; assert signal.getsignal(signal.SIGINT) != signal.SIG_IGN"
    subprocess.run([sys.executable, "-c", program], check=True)

@pytest.mark.ranks(2)
def test_failure_at_exit():
    atexit.register(os._exit, 4)
"""


@pytest.mark.parametrize("lanes", [1, 2])
def test_every_outcome_is_reported_from_a_background_job_in_another_folder(lanes, folder):
    shutil.copy(launch.ROOT / "pyproject.toml", folder)
    tests = shutil.copytree(launch.ROOT / "tests", folder / "tests", ignore=shutil.ignore_patterns("test_*", "__*"))
    (tests / "test_sample.py").write_text(SAMPLE)
    (elsewhere := folder / "elsewhere").mkdir()
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        environment = {"TFL_PETSC_TEST_JOBS": str(lanes), "PYTEST_ADDOPTS": ""}
        process = launch.start("-m", "pytest", "-qrA", "--tb=short", tests, cwd=elsewhere, env=environment)
    finally:
        signal.signal(signal.SIGINT, previous)
    result = launch.finish(process, 240)
    assert sorted(re.findall(r"^([A-Z]+) \S+::test_(\S+)", result.stdout, re.MULTILINE)) == [
        ("ERROR", "failure_at_exit[ranks=2]"),
        ("FAILED", "crash[ranks=2]"),
        ("FAILED", "one_rank_fails[ranks=1]"),
        ("FAILED", "one_rank_fails[ranks=2]"),
        ("PASSED", "children_hear_ctrl_c"),
        ("PASSED", "failure_at_exit[ranks=2]"),
        ("PASSED", "size[ranks=1]"),
        ("PASSED", "size[ranks=2]"),
    ], result.stdout
    assert result.returncode == 1
    assert all(text in result.stdout for text in ("on rank 1 of 2", "the last rank's message", "not today"))
    assert "Option left" not in result.stdout
