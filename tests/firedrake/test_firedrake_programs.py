"""Importing the package, and its demos, each in a process of its own."""

import re
from xml.etree import ElementTree

import launch
import pytest
from test_package import assert_documented

SOLVES = """
import firedrake as fd, tfl_petsc as tfl, tfl_petsc.firedrake as tfd
grid = tfl.Grid([(-1, 1), (-1, 1)], 8)
op = tfl.TemperedLaplacian(grid, 1.5)
tfl.solve(op, 1.0, options_prefix="ours")
V = tfd.function_space(grid)
u, f, v = fd.Function(V), tfd.to_function(grid.field(1.0)), fd.TestFunction(V)
F = tfd.UFLOperator(op)(u) * v * fd.dx - f * v * fd.dx
fd.solve(F == 0, u, tfd.dirichlet_bc(grid), solver_parameters=tfd.solver_parameters(), options_prefix="theirs")
"""


@pytest.mark.parametrize("first", ["firedrake", "tfl_petsc", "tfl_petsc.firedrake"])
def test_any_import_order_keeps_the_command_line(first):
    options = ["-ours_ksp_converged_reason", "-theirs_ksp_converged_reason", "-theirs_ksp_rtol", "1e-12"]
    output = launch.run("-c", f"import {first}\n{SOLVES}", *options, cwd=launch.ROOT).stdout
    # One Newton step shows that the command line overrode the parameters' ksp_rtol.
    assert re.findall(r"Linear (\w+) solve converged", output) == ["ours_", "theirs_"]
    assert "warning" not in output.lower()


@pytest.mark.parametrize("first", ["firedrake", "tfl_petsc"])
def test_only_a_misspelt_option_is_reported_by_a_solver_with_no_prefix(first):
    program = f"import {first}\n" + SOLVES.replace('"theirs"', '""')
    flags = ["--cells", 16, "--dry-run", "--alpha=1.5", "--title=a b", "-n", 3, "--shift", -1, "--snes_rtoll", 1]
    output = launch.run("-c", program, *flags, "-ksp_rtoll", 1, "-snes_rtoll", 1, cwd=launch.ROOT).stdout
    assert re.findall(r"Option left: name:(\S+)", output) == ["-ksp_rtoll", "-snes_rtoll"]


def test_without_firedrake_only_this_part_is_missing():
    program = (
        "import sys; sys.modules['firedrake'] = None; import tfl_petsc as tfl\n"
        "print('nodes', tfl.solve(tfl.TemperedLaplacian(tfl.Grid([(0, 1)], 8), 1.5), 1.0).vec.size)\n"
        "try: import tfl_petsc.firedrake\n"
        "except ImportError as error: print(error)"
    )
    output = launch.run("-c", program, cwd=launch.ROOT).stdout
    assert "nodes 7" in output and "firedrakeproject.org/install" in output


@pytest.mark.parametrize("demo, largest_error", [("firedrake_mixed", 0.03), ("firedrake_adjoint", 0.15)])
def test_the_demos_on_one_and_two_ranks(demo, largest_error, folder):
    errors = []
    for ranks in (1, 2):
        arguments = ["--cells", 16, "--output", folder / f"new{ranks}", "-snes_converged_reason"]
        output = launch.run(launch.ROOT / "demos" / f"{demo}.py", *arguments, ranks=ranks).stdout
        assert "Nonlinear solve converged" in output and "warning" not in output.lower()
        assert (folder / f"new{ranks}" / f"{demo}.png").read_bytes().startswith(b"\x89PNG")
        errors.append(float(re.search(r"error: (\S+)", output)[1]))
    assert errors[0] < largest_error and errors[1] == pytest.approx(errors[0], rel=0.02)


def test_every_public_name_is_documented():
    import tfl_petsc.firedrake

    assert_documented(tfl_petsc.firedrake)


@pytest.mark.parametrize("demo", ["poisson", "allen_cahn", "gray_scott"])
def test_the_demos_write_for_paraview(demo, folder):
    arguments = ["--cells", 8, "--vtk", *([] if demo == "poisson" else ["--time", 0.01, "--frames", 2])]
    launch.run(launch.ROOT / "demos" / f"{demo}.py", *arguments, ranks=2 if demo == "poisson" else 1, cwd=folder)
    (series,) = folder.glob("output/*.pvd")
    frames = list(ElementTree.parse(series).iter("DataSet"))
    assert float(frames[-1].get("timestep")) == (0 if demo == "poisson" else 0.01)
    assert b'Name="u"' in (series.parent / frames[-1].get("file")).read_bytes()
