"""The shape of the package: its layers, its public names and its self-check."""

import ast
import configparser
import graphlib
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


def package_of(path):
    return ".".join(path.parent.relative_to(PACKAGE.parent).parts)


def imported_by(path):
    """Each module's name, wherever in the file it is imported."""
    tree, package = ast.parse(path.read_text()), package_of(path)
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
    for path in (PACKAGE / layer).rglob("*.py"):
        for name in imported_by(path):
            assert not (name == "tfl_petsc" or name.startswith(tuple(forbidden))), (path, name)


def test_no_imports_form_a_circle():
    def at_run_time(path):
        for node in ast.parse(path.read_text()).body:
            for_types = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
            for part in () if for_types else ast.walk(node):
                if isinstance(part, ast.ImportFrom) and part.level:
                    yield resolve_name("." * part.level + (part.module or ""), package_of(path))

    graph = {f"{package_of(path)}.{path.stem}": set(at_run_time(path)) for path in PACKAGE.glob("*/**/*.py")}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def private_names_defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self" and isinstance(node.ctx, ast.Store):
            yield node.attr


def test_no_module_reads_the_private_parts_of_another():
    trees = {path: ast.parse(path.read_text()) for path in PACKAGE.glob("*/**/*.py")}
    own = {path: {name for name in private_names_defined(tree) if name[0] == "_"} for path, tree in trees.items()}
    for path, tree in trees.items():
        others = {name for name in set().union(*own.values()) - own[path] if not name.startswith("__")}
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
                assert node.attr not in others, (path, node.lineno)
            elif isinstance(node, ast.ImportFrom) and node.level and node.module:
                assert not [alias for alias in node.names if alias.name[0] == "_"], (path, node.lineno)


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


def test_slow_imports_wait_until_they_are_needed(folder):
    program = """
import sys
from tfl_petsc import *
def loaded(): return sorted({"scipy", "tqdm", "h5py", "matplotlib", "pyfftw", "firedrake"} & set(sys.modules))
print("on import:", loaded())
disc = Grid([(-1, 1)] * 2, 16, domain=lambda x, y: x**2 + y**2 - 1)
solve(TemperedLaplacian(disc, 1.5, 0.5) + Diffusion(disc), 1.0)
print("after a solve:", loaded())
"""
    output = launch.run("-c", program, cwd=folder).stdout
    assert "on import: []" in output and "after a solve: []" in output


@pytest.mark.parametrize("count", [1, 2])
def test_the_self_check(count, folder):
    output = launch.run("-m", "tfl_petsc", ranks=count, cwd=folder).stdout
    assert "FFT back end: compiled, " in output and f"; {count} rank(s)" in output
    assert output.count("exactly 0.63662: OK") == 1
