"""Checkpoint files: what they hold, and how they behave on the file systems of a cluster."""

import contextlib
import errno
import fcntl
import json
import os
import resource
import shutil
import signal
import subprocess
import time
from pathlib import Path

import h5py
import launch
import numpy as np
import pytest
from reference import assert_close, grid_of_shape, on_last_rank, refused

import tfl_petsc as tfl
from tfl_petsc._output.checkpoint import reading_file
from tfl_petsc._output.files import replacing

VERSION_1 = Path(__file__).parents[1] / "data" / "checkpoint_v1.h5"


def gray_scott(comm=None, parameters=None, shape=(7, 5), alpha=1.6, feed=0.04, domain=None):
    L = tfl.TemperedLaplacian(grid_of_shape(shape, comm=comm, domain=domain), alpha, 1)
    model = tfl.GrayScott(L, (0.02, 0.01), feed, 0.06)
    return tfl.TimeStepper(model, (lambda x, y: 1 - x * y, lambda x, y: x / 2), 0.1, parameters)


def state(stepper):
    return np.array([field.gather() for field in stepper.fields])


@pytest.mark.ranks(3)
@pytest.mark.parametrize(
    ("parameters", "tolerance"),
    [({}, 1e-8), ({"ts_type": "cn"}, 1e-10), ({"ts_type": "rk"}, 1e-12), ({"ts_type": "bdf"}, 1e-4)],
)
def test_saved_on_two_ranks_and_resumed_on_one_and_three(parameters, tolerance, comm, folder):
    pair_or_single = comm.Split(comm.rank == 2)
    unbroken = gray_scott(pair_or_single, parameters)
    unbroken.advance(1)
    if comm.rank < 2:
        unbroken.save(folder / "run.h5")
    comm.barrier()
    step = unbroken.ts.getTimeStep()
    unbroken.advance(2)
    for group in (pair_or_single, comm):
        resumed = gray_scott(group, parameters)
        resumed.advance(0.3)
        resumed.load(folder / "run.h5")
        assert (resumed.time, resumed.ts.getTimeStep()) == (1, pytest.approx(step, rel=1e-3))
        resumed.advance(2)
        assert_close(state(resumed), state(unbroken), tolerance)


@pytest.mark.ranks(1, 2)
def test_the_file_describes_itself(folder):
    stepper = gray_scott()
    stepper.advance(0.5, checkpoint=folder / "new" / "run.h5")
    with h5py.File(folder / "new" / "run.h5") as file:
        assert (file.attrs["format_version"], file.attrs["time"]) == (2, 0.5)
        assert b'"feed": 0.04' in file.attrs["model"]
        assert b"alpha=1.6" in file.attrs["model"]
        assert b'"shape": [7, 5]' in file.attrs["grid"]
        assert json.loads(file["fingerprint"][...].tobytes())["kernels"][0][0][1]["alpha"] == 1.6
        assert file["fields/1"].attrs["name"] == "v"
        assert (file["fields/1"][...] == state(stepper)[1]).all()
    assert [path.name for path in (folder / "new").iterdir()] == ["run.h5"]


def test_format_version_1_opens():
    stepper, fresh = gray_scott(), gray_scott()
    stepper.load(VERSION_1)
    fresh.advance(1)
    assert stepper.time == 1
    assert_close(state(stepper), state(fresh), 1e-5)


@pytest.mark.ranks(1, 2)
def test_another_grid_or_model_is_refused(folder):
    path = folder / "run.h5"
    gray_scott().save(path)
    for change, cause in (
        ({"shape": (5, 7)}, "grid.*shape"),
        ({"domain": lambda x, y: x - y}, "grid.*domain"),
        ({"alpha": 1.5}, "model.*alpha=1.6"),
        ({"feed": 0.05}, "model.*feed"),
    ):
        refused(tfl.CheckpointError, cause, gray_scott(**change).load, path)
    gray_scott(feed=0.05).load(path, check_model=False)

    def general(rate=1, k=1, g=1):
        L = tfl.TemperedLaplacian(grid_of_shape((7, 5)), 1, 9)
        op = L + tfl.Diffusion(L.grid, lambda x, y: 1 + k * x)
        return tfl.TimeStepper(
            tfl.ReactionDiffusion(op, lambda u, x, t: rate * u, exterior=lambda x, y: g * x, names=["a/b <é>"]), 1
        )

    refused(tfl.CheckpointError, "model.*GrayScott", general().load, path, check_model=False)
    general().save(path)
    general().load(path)
    for change, cause in (("rate", "reaction"), ("k", "local terms"), ("g", "exterior data")):
        refused(tfl.CheckpointError, cause, general(**{change: 1.001}).load, path)


@pytest.mark.ranks(1, 2)
def test_damaged_files_are_refused_and_change_nothing(folder, comm):
    stepper, whole = gray_scott(), VERSION_1.read_bytes()
    before = state(stepper)
    with h5py.File(VERSION_1) as file:
        values = file["fields/0"].id.get_chunk_info(0).byte_offset
    flipped = [
        whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for place in (values + 9, whole.index(b"time") + 40)
    ]
    if comm.rank == 0:
        for index, content in enumerate([b"", b"text", whole[:300], whole[:-1], *flipped]):
            (folder / f"{index}.h5").write_bytes(content)
        h5py.File(folder / "other.h5", "w").close()
        with h5py.File(shutil.copy(VERSION_1, folder / "newer.h5"), "r+") as file:
            file.attrs["format_version"] = 3
    comm.barrier()
    for index in range(6):
        refused(tfl.CheckpointError, "truncated, damaged", stepper.load, folder / f"{index}.h5")
    refused(tfl.CheckpointError, "not a tfl_petsc checkpoint", stepper.load, folder / "other.h5")
    refused(tfl.CheckpointError, "version 3.*upgrade", stepper.load, folder / "newer.h5")
    refused(FileNotFoundError, "missing.h5", stepper.load, folder / "missing.h5")
    refused(OSError, "cannot write", stepper.advance, 1, checkpoint=folder / "0.h5" / "run.h5")
    assert stepper.time == 0
    assert (state(stepper) == before).all()


def test_no_flipped_bit_passes_unnoticed(folder):
    """A flip is reported as damage, unless it hits a byte that nothing reads."""
    path, stepper = folder / "run.h5", gray_scott(domain=lambda x, y: x - y - 0.3)
    stepper.advance(0.5, checkpoint=path)
    whole, saved, causes = path.read_bytes(), state(stepper), []
    for place in np.random.default_rng(0).integers(len(whole), size=60):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            stepper.load(path)
        except tfl.CheckpointError as error:
            causes.append(str(error))
        assert stepper.time == 0.5
        assert (state(stepper) == saved).all()
    assert len(causes) > 30
    assert all("truncated, damaged" in cause for cause in causes)


def run_with_the_tests(program, folder, check=True, **variables):
    paths = f"{launch.ROOT}:{launch.ROOT / 'tests'}:{Path(__file__).parent}"
    return launch.run("-c", program, cwd=folder, env={"PYTHONPATH": paths, **variables}, check=check)


def test_a_kill_during_a_write_leaves_the_earlier_checkpoint(folder):
    program = """
import os, signal, h5py, test_checkpoints
stepper = test_checkpoints.gray_scott()
stepper.advance(1, checkpoint="run.h5")
stepper.advance(2)
write = h5py.Dataset.__setitem__
h5py.Dataset.__setitem__ = lambda *arguments: (write(*arguments), os.kill(os.getpid(), signal.SIGKILL))
stepper.save("run.h5")
"""
    result = run_with_the_tests(program, folder, check=False)
    assert result.returncode == -signal.SIGKILL, result.stdout
    assert len(list(folder.glob("run.h5.*.partial"))) == 1
    stepper = gray_scott()
    stepper.load(folder / "run.h5")
    assert stepper.time == 1
    stepper.save(folder / "run.h5")
    assert os.listdir(folder) == ["run.h5"]


def test_drafts_have_new_names_and_only_abandoned_ones_are_removed(folder, comm):
    kept = {f"a[1].h5.{os.getppid()}-0123abcd.partial", "a[1].h5.old.partial", "b.h5.partial"}
    for name in (*kept, "a[1].h5.partial"):
        (folder / name).touch()
    names = set()
    for _ in range(3):
        with replacing(comm, folder / "a[1].h5") as draft:
            names.add(draft.name)
    assert len(names) == 3
    assert set(os.listdir(folder)) == {*kept, "a[1].h5"}


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_file_system_without_locks(folder):
    source = f"#include <errno.h>\nint flock(int file, int how) {{ errno = {errno.ENOLCK}; return -1; }}"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-xc", "-", "-o", folder / "nolock.so"], input=source.encode(), check=True
    )
    program = """
import h5py, pytest, test_checkpoints
pytest.raises(OSError, h5py.File, "plain.h5", "w").match("lock")
test_checkpoints.gray_scott().advance(1, checkpoint="run.h5")
resumed = test_checkpoints.gray_scott()
resumed.load("run.h5")
print("resumed at", resumed.time)
"""
    variables = {"LD_PRELOAD": str(folder / "nolock.so"), "HDF5_USE_FILE_LOCKING": "TRUE"}
    assert "resumed at 1.0" in run_with_the_tests(program, folder, **variables).stdout


@pytest.mark.ranks(1, 2)
def test_readers_and_locks_do_not_get_in_the_way(folder, comm):
    path, stepper, resumed = folder / "run.h5", gray_scott(), gray_scott()
    stepper.save(path)
    with h5py.File(path) as reader:
        resumed.load(path)
        stepper.advance(1, checkpoint=path)
        resumed.load(path)
        assert (reader.attrs["time"], resumed.time) == (0, 1)
    with path.open("r+b") as holder:
        if on_last_rank():
            fcntl.flock(holder, fcntl.LOCK_EX)
        comm.barrier()
        resumed.load(path)
        stepper.advance(2, checkpoint=path)
    resumed.load(path)
    assert resumed.time == 2


@pytest.mark.ranks(2)
def test_a_folder_that_a_rank_cannot_see(folder, comm):
    own, stepper = folder / f"disk{comm.rank}", gray_scott()
    own.mkdir()
    alone = gray_scott(comm.Split(comm.rank))
    with contextlib.chdir(own):
        refused(OSError, "rank 1 cannot open.*all ranks share", stepper.advance, 1, checkpoint="out/run.h5")
        refused(OSError, "rank 1 cannot open.*all ranks share", stepper.save, "run.h5")
        assert stepper.time == 0
        assert not list(own.rglob("run.h5*"))
        if comm.rank == 0:
            alone.save("run.h5")
        refused(FileNotFoundError, "run.h5 on rank 1, though other ranks can", stepper.load, "run.h5")
        alone.save("run.h5")
        refused(OSError, "the ranks see different files", stepper.load, "run.h5")


def test_a_good_file_is_never_called_damaged(folder, comm):
    path, stepper = folder / "run.h5", gray_scott()
    stepper.save(path)
    refused(IsADirectoryError, "cannot read", stepper.load, folder)
    refused(NotADirectoryError, "cannot read", stepper.load, path / "run.h5")
    refused(TypeError, "path must be", stepper.load, None)
    with h5py.File(path, "r+") as file:
        file.create_dataset("vast", (2**25, 2**25), float, chunks=(1024, 1024))
        file.flush()
        # Some releases of HDF5 read a file that a writer has open, and others refuse to.
        try:
            stepper.load(path)
        except OSError as error:
            assert "open for writing" in str(error)
    with reading_file(comm, path) as file:
        refused(MemoryError, "run.h5.*out of memory", file.array, "vast", (2**25, 2**25), np.s_[:, :])
    with limited(resource.RLIMIT_NOFILE, 0):
        refused(OSError, "cannot read.*Too many open files", stepper.load, path)
    if os.geteuid():
        path.chmod(0)
        refused(PermissionError, "cannot read", stepper.load, path)


@contextlib.contextmanager
def limited(kind, limit):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (limit, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


@pytest.mark.ranks(1, 2)
def test_a_full_disk_is_named_and_leaves_the_earlier_file(folder):
    path, stepper = folder / "run.h5", gray_scott()
    stepper.save(path)
    stepper.advance(1)
    for size in (100, 3000):
        with limited(resource.RLIMIT_FSIZE, size) if on_last_rank() else contextlib.nullcontext():
            refused(OSError, "cannot write.*run.h5: File too large", stepper.save, path)
    stepper.load(path)
    assert stepper.time == 0
    assert os.listdir(folder) == ["run.h5"]


def test_paths_as_users_give_them(folder):
    stepper = gray_scott()
    for name in ("my run (2).h5", "größe α.h5", "no_suffix", "é" * 120 + ".h5", "a%d[0]*.h5", "new/../up.h5"):
        stepper.save(str(folder / name))
        stepper.load(os.path.normpath(folder / name))
    (folder / "latest.h5").symlink_to("scratch/run.h5")
    stepper.save(folder / "latest.h5")
    (folder / "scratch" / "run.h5").chmod(0o600)
    stepper.advance(1, checkpoint=folder / "latest.h5")
    assert (folder / "latest.h5").is_symlink()
    assert (folder / "scratch" / "run.h5").stat().st_mode & 0o777 == 0o600
    os.mkfifo(folder / "pipe")
    refused(OSError, "not a regular file", stepper.save, folder / "pipe")
    refused(IsADirectoryError, "it is a folder", stepper.advance, 2, checkpoint=folder)
    assert stepper.time == 1


@pytest.mark.parametrize("count", [1, 2])
def test_a_demo_saves_on_sigterm_and_resumes(count, folder):
    demo = [launch.ROOT / "demos" / "gray_scott.py", "--cells", 16, "-ts_type", "euler"]
    process = launch.start(*demo, "--time", 1e8, ranks=count, cwd=folder)
    deadline = time.monotonic() + 60
    while not list(folder.glob("output/*/*.png")) and time.monotonic() < deadline:
        time.sleep(0.1)
    time.sleep(0.5)
    process.terminate()
    assert launch.finish(process, 30).returncode not in (0, 124)
    with h5py.File(folder / "output" / "gray_scott_2d.h5") as file:
        stopped = file.attrs["time"]
    assert stopped > 0
    output = launch.run(*demo, "--time", stopped + 5, "--resume", cwd=folder).stdout
    assert f"resuming from t = {stopped:g}" in output
    assert f"reached t = {stopped + 5:g}" in output
