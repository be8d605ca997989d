"""Every demo at a small size. Those on the grid's own Firedrake space are in test_firedrake_programs.py."""

import re
import signal
import time

import launch
import pytest
from PIL import Image, ImageOps

DEMOS = launch.ROOT / "demos"
NOT_PROGRAMS = {"common", "paper"}
# The command line, and a pattern for a result that must not depend on the number of ranks.
RUNS = [
    ("poisson --cells 16", r"max u = \S{8}"),
    ("poisson --dim 3 --cells 8 --boundary-correction -ksp_type gmres", r"max u = \S{8}"),
    ("convergence --cells 64 --reference-cells 128", r"\d+ of 18 rows"),
    ("allen_cahn --cells 16 --time 0.002", r"0.0020: energy \S{6}"),
    ("gray_scott --dim 3 --cells 8 --time 2", r"reached t = 2 in \d+ steps"),
    ("advection_diffusion --cells 16 --upwind", r"total mass \S+"),
    ("obstacle --cells 16", r"area of contact \S+"),
    ("exit_time --cells 16", r"longest.*"),
    pytest.param("eigenproblem --cells 64", r"eigenvalue 1: 1.15\d+", marks=pytest.mark.newer_petsc),
    pytest.param("firedrake_gmsh --cells 16", r"error: \S+e-0[3-9] in u.*", marks=pytest.mark.newer_petsc),
]


def run_demo(command, folder, **options):
    name, *arguments = command.split()
    return launch.run(DEMOS / f"{name}.py", *arguments, cwd=folder, **options)


def test_no_demo_is_left_out():
    tested = {getattr(run, "values", run)[0].split()[0] for run in RUNS} | {"firedrake_mixed", "firedrake_adjoint"}
    assert tested == {path.stem for path in DEMOS.glob("*.py")} - NOT_PROGRAMS


@pytest.mark.parametrize(("command", "result"), RUNS)
def test_one_and_two_ranks_agree(command, result, folder):
    name, *arguments = command.split()
    outputs = launch.run_on_one_and_two_ranks(DEMOS / f"{name}.py", *arguments, cwd=folder)
    (serial,), (parallel,) = (re.findall(result, output) for output in outputs)
    assert serial == parallel
    assert "warning" not in "".join(outputs).lower()
    assert all(list(folder.glob(f"new/{count}/*.png")) for count in (1, 2))


def test_an_animation_and_a_strip_with_even_margins(folder):
    run_demo("allen_cahn --cells 8 --time 0.01 --animate --frames 5", folder)
    with Image.open(folder / "output" / "allen_cahn.gif") as animation:
        assert animation.n_frames == 5
    with Image.open(folder / "output" / "allen_cahn.png") as strip:
        left, _, right, _ = ImageOps.invert(strip.convert("L")).getbbox()
        assert left >= 15 and strip.width - right == pytest.approx(left, abs=10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--help", "Options with one dash go to PETSc"),
        ("--cell 8", "unrecognised arguments: --cell"),
        ("--alpha 2", "alpha must be between 0 and 2"),
        ("--cells 8 -ksp_type gc", "does not know a type"),
        ("--output file/folder", "cannot write to --output"),
    ],
)
def test_help_and_mistakes_get_one_plain_message(arguments, message, folder):
    (folder / "file").touch()
    result = run_demo(f"poisson {arguments}", folder, ranks=2, check=False)
    assert (result.returncode == 0) == (arguments == "--help")
    assert result.stdout.count(message) == 1
    assert "Traceback" not in result.stdout


@pytest.mark.newer_petsc
def test_a_misspelt_petsc_option_is_reported(folder):
    assert "-ksp_rtoll" in run_demo("poisson --cells 8 -ksp_rtoll 1e-3", folder).stdout


def test_ctrl_c_ends_a_parallel_run(folder):
    process = launch.start(
        DEMOS / "gray_scott.py", "--cells", 16, "--time", 1e8, "-ts_type", "euler", ranks=2, cwd=folder
    )
    deadline = time.monotonic() + 60
    while not list(folder.glob("output/*/*.png")) and time.monotonic() < deadline:
        time.sleep(0.1)
    process.send_signal(signal.SIGINT)
    assert launch.finish(process, 30).returncode not in (0, 124)
    assert (folder / "output" / "gray_scott_2d.h5").exists()
