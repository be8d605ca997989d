import shutil
import signal
import time
from pathlib import Path

import h5py
import launch
import numpy as np
import pytest
from reference import assert_close, grid_of_shape, refused

import tfl_petsc as tfl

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
        assert (file.attrs["format_version"], file.attrs["time"]) == (1, 0.5)
        assert b'"feed": 0.04' in file.attrs["model"]
        assert b"alpha=1.6" in file.attrs["model"]
        assert b'"shape": [7, 5]' in file.attrs["grid"]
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
            file.attrs["format_version"] = 2
    comm.barrier()
    for index in range(6):
        refused(tfl.CheckpointError, "truncated, damaged", stepper.load, folder / f"{index}.h5")
    refused(tfl.CheckpointError, "not a tfl_petsc checkpoint", stepper.load, folder / "other.h5")
    refused(tfl.CheckpointError, "version 2.*upgrade", stepper.load, folder / "newer.h5")
    refused(FileNotFoundError, "missing.h5", stepper.load, folder / "missing.h5")
    refused(OSError, "cannot write", stepper.advance, 1, checkpoint=folder / "0.h5" / "run.h5")
    assert stepper.time == 0
    assert (state(stepper) == before).all()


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
    result = launch.run(
        "-c",
        program,
        cwd=folder,
        env={"PYTHONPATH": f"{launch.ROOT}:{launch.ROOT / 'tests'}:{Path(__file__).parent}"},
        check=False,
    )
    assert result.returncode == -signal.SIGKILL, result.stdout
    stepper = gray_scott()
    stepper.load(folder / "run.h5")
    assert stepper.time == 1
    stepper.save(folder / "run.h5")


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
