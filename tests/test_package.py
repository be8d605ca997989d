"""The shape of the package: its layers, its public names and its self-check."""

import ast
import configparser
import inspect
from importlib.util import resolve_name
from pathlib import Path

import launch
import pytest

import tfl_petsc as tfl

PACKAGE = Path(tfl.__file__).parent
LAYERS = [
    "_support",
    "_stencils",
    "_transforms",
    "_output",
    "_grid",
    "_operators",
    "_solvers",
    "_stepping",
    "firedrake",
]


def imported_by(path):
    """Each module's name, wherever in the file it is imported."""
    tree, package = ast.parse(path.read_text()), f"tfl_petsc.{path.parent.name}"
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield resolve_name("." * node.level + (node.module or ""), package)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    forbidden = [f"tfl_petsc.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]]
    forbidden += ["firedrake", "ufl", "pyadjoint"] if layer != "firedrake" else []
    if layer in ("_stencils", "_transforms"):
        forbidden += ["petsc4py", "tfl_petsc._support", "mpi4py" if layer == "_stencils" else "tfl_petsc._stencils"]
    for path in (PACKAGE / layer).glob("*.py"):
        for name in imported_by(path):
            assert not (name == "tfl_petsc" or name.startswith(tuple(forbidden))), (path, name)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == set(LAYERS)


def assert_documented(module):
    manual = (launch.ROOT / "docs" / "interface.md").read_text()
    assert {name for name in vars(module) if not name.startswith("_")} - {"firedrake"} == set(module.__all__)
    for name in module.__all__:
        item = getattr(module, name)
        assert item.__doc__ and f"`{name}" in manual, name
        for member_name, member in inspect.getmembers(item) if inspect.isclass(item) else []:
            if not member_name.startswith("_") and (inspect.isfunction(member) or isinstance(member, property)):
                assert member.__doc__, (name, member_name)


def test_every_public_name_is_documented():
    assert_documented(tfl)


def test_the_version_is_that_of_the_metadata():
    metadata = configparser.ConfigParser()
    metadata.read(launch.ROOT / "setup.cfg")
    assert metadata["metadata"]["version"] == tfl.__version__


@pytest.mark.parametrize("count", [1, 2])
def test_the_self_check(count, folder):
    output = launch.run("-m", "tfl_petsc", ranks=count, cwd=folder).stdout
    assert f"FFT back end: fftw; {count} rank(s)" in output
    assert output.count("exactly 0.63662: OK") == 1
