"""scripts/run, as far as it goes without installing anything. .ci/packages runs it to the end."""

import os
import shlex
import shutil
import subprocess
import sys

import launch
import pytest

CLONED = ["scripts", "setup.cfg", "setup.py", "tfl_petsc"]


@pytest.fixture
def clone(folder):
    (folder / "a clone").mkdir()
    for name in CLONED:
        if name == "scripts":
            shutil.copytree(launch.ROOT / name, folder / "a clone" / name)
        else:
            (folder / "a clone" / name).symlink_to(launch.ROOT / name)
    return folder / "a clone"


def run_script(clone, *arguments, **variables):
    inherited = {name: value for name, value in launch.ENVIRONMENT.items() if name != "TFL_PETSC_PYTHON"}
    environment = {**inherited, "TFL_PETSC_CACHE": str(clone / "cache"), **variables}
    command = ["scripts/run", *arguments]
    return subprocess.run(command, cwd=clone, env=environment, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("flags", [[], ["--core", "--build"]])
def test_an_old_python_is_named_before_anything_is_made(named, flags, clone, folder):
    (folder / "python3").write_text("#!/bin/sh\necho 3.9\n")
    (folder / "python3").chmod(0o755)
    (folder / "python3.11").symlink_to(sys.executable)
    variables = {"PATH": f"{folder}:{os.environ['PATH']}"} | ({"TFL_PETSC_PYTHON": "python3"} if named else {})
    result = run_script(clone, *flags, "python", "my program.py", **variables)
    assert result.returncode == 1 and "python3 is 3.9" in result.stderr
    assert sorted(path.name for path in clone.iterdir()) == CLONED
    setting, *command = shlex.split(result.stderr.splitlines()[-1])
    assert command == ["scripts/run", *flags, "python", "my program.py"]
    advised = setting.removeprefix("TFL_PETSC_PYTHON=")
    subprocess.run([advised, "-c", "import sys; assert sys.version_info >= (3, 11)"], check=True)


@pytest.mark.parametrize(
    ("arguments", "variables", "status", "message"),
    [
        (["--core", "--help"], {}, 0, "--build"),
        (["--cor"], {}, 2, "unknown option --cor"),
        (["--core"], {"TFL_PETSC_PYTHON": "python9"}, 1, "python9 is not found"),
    ],
)
def test_help_and_mistakes_make_nothing(arguments, variables, status, message, clone):
    result = run_script(clone, *arguments, **variables)
    assert result.returncode == status and message in result.stdout + result.stderr
    assert sorted(path.name for path in clone.iterdir()) == CLONED
