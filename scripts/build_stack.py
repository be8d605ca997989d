"""Fill the running venv: build each missing wheel into the cache, then install it.

Called by scripts/run. A finished wheel is never built again, so an interrupted set-up resumes.
"""

from __future__ import annotations

import hashlib
import os
import platform
import re
import shutil
import subprocess
import sys
import sysconfig
import time
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from pathlib import Path
from threading import Lock

from recipes import Recipe, recipes

ROOT = Path(__file__).resolve().parent.parent
CONSTRAINTS = ROOT / "scripts" / "constraints.txt"
PINS = dict(line.split("==") for line in CONSTRAINTS.read_text().splitlines() if "==" in line)
SITE = Path(sysconfig.get_paths()["platlib"])
BUILD_TOOLS = ["pip", "wheel", "setuptools>=77", "patchelf", "cython", "numpy", "mpi4py", "pkgconfig"]
FIREDRAKE_TOOLS = ["pybind11", "petsctools", "rtree", "firedrake-rtree"]
LINKED_PACKAGES = ["libopenmpi-dev", "libhdf5-openmpi-dev", "libmumps-dev", "libptscotch-dev"]


class Stack:
    """The cache of wheels, and their installation into this venv."""

    def __init__(self, cache: Path) -> None:
        self.cache = cache
        self.started = time.monotonic()
        self.running: set[str] = set()
        self.keys: dict[str, str] = {}
        self.one_install_at_a_time = Lock()
        (cache / "logs").mkdir(parents=True, exist_ok=True)
        versions = subprocess.check_output(["dpkg-query", "-W", *LINKED_PACKAGES], text=True)
        self.system = (platform.machine(), sys.implementation.cache_tag, versions)

    def say(self, text: str) -> None:
        minutes, seconds = divmod(int(time.monotonic() - self.started), 60)
        print(f"[{minutes:2d}:{seconds:02d}] {text}", flush=True)

    def pip(self, step: str, *arguments: str, environment: dict[str, str] | None = None) -> None:
        log = self.cache / "logs" / f"{step}.log"
        self.running.add(step)
        with log.open("w") as stream:
            status = subprocess.call(
                [sys.executable, "-m", "pip", *arguments, "-c", str(CONSTRAINTS)],
                env={**os.environ, **(environment or {})},
                stdout=stream,
                stderr=subprocess.STDOUT,
                cwd=self.cache,
            )
        self.running.discard(step)
        if status:
            tail = "\n".join(log.read_text(errors="replace").splitlines()[-25:])
            self.say(f"{step} failed:\n{tail}\nThe whole log is {log}. Run again to resume.")
            raise SystemExit(1)

    def key(self, recipe: Recipe) -> str:
        """Name a wheel by everything that its binary depends on."""
        built_against = ["numpy", "mpi4py"]
        if recipe.name in ("firedrake", "libsupermesh"):
            built_against += ["rtree", "firedrake-rtree"]
        inputs = (
            self.system,
            sorted(recipe.environment.items()),
            [PINS[name] for name in built_against],
            [self.keys[name] for name in recipe.after],
        )
        digest = hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]
        return f"{recipe.name}-{PINS[recipe.name]}-{digest}"

    def provide(self, recipe: Recipe, needs: list[Future[None]]) -> None:
        for need in needs:
            need.result()
        key = self.keys[recipe.name]
        installed = Path(sys.prefix) / f"installed-{recipe.name}"
        if installed.exists() and installed.read_text() == key:
            return
        folder = self.cache / "wheels" / key
        if not folder.exists():
            self.build(recipe, folder)
        (wheel,) = folder.glob("*.whl")
        with self.one_install_at_a_time:
            self.pip(f"install-{recipe.name}", "install", "--no-deps", "--force-reinstall", str(wheel))
            relocate(SITE / recipe.name)
        installed.write_text(key)
        self.say(f"{recipe.name} is installed")

    def build(self, recipe: Recipe, folder: Path) -> None:
        self.say(f"building {recipe.name} {PINS[recipe.name]}")
        partial = folder.with_name(folder.name + ".partial")
        shutil.rmtree(partial, ignore_errors=True)
        options = ["-v", "--no-deps", "--no-cache-dir", "--no-binary", recipe.name, "-w", str(partial)]
        if not recipe.isolated:
            options.append("--no-build-isolation")
        self.pip(recipe.name, "wheel", *options, recipe.name, environment=recipe.environment)
        partial.rename(folder)

    def provide_all(self, wanted: list[Recipe]) -> None:
        """Overlap the builds, since most of them use one core."""
        with ThreadPoolExecutor(len(wanted)) as pool:
            jobs: dict[str, Future[None]] = {}
            for recipe in wanted:
                self.keys[recipe.name] = self.key(recipe)
                jobs[recipe.name] = pool.submit(self.provide, recipe, [jobs[n] for n in recipe.after])
            while wait(jobs.values(), timeout=30, return_when=FIRST_EXCEPTION).not_done:
                if any(job.done() and job.exception() for job in jobs.values()):
                    self.say("letting the other builds finish, so that they are kept")
                    break
                self.say("still working on " + ", ".join(sorted(self.running)))
        for job in jobs.values():
            job.result()


def relocate(package: Path) -> None:
    """Point a cached wheel at this venv: it records the one that it was built in."""
    other_site = re.compile(r"(?<![^=:\s,])(-[IL])?/[^:=\n,]*?/\.venv/lib/python[\d.]+/site-packages")

    def moved(text: str) -> str:
        return other_site.sub(lambda match: (match[1] or "") + str(SITE), text)

    for settings in package.glob("lib/*.cfg"):
        settings.write_text(moved(settings.read_text()))
    for library in package.rglob("*.so*"):
        query = subprocess.run(["patchelf", "--print-rpath", library], capture_output=True, text=True)
        search_path = query.stdout.strip()
        if moved(search_path) != search_path:
            subprocess.check_call(["patchelf", "--set-rpath", moved(search_path), library])


def main(level: str, cache: str) -> None:
    full = level == "full"
    stack = Stack(Path(cache).resolve())
    stack.say(f"setting up the {level} stack; logs are in {stack.cache / 'logs'}")
    stack.pip("build-tools", "install", "--upgrade", *BUILD_TOOLS, *(FIREDRAKE_TOOLS if full else []))
    stack.provide_all([recipe for recipe in recipes() if full or recipe.core])
    stack.say("installing tfl_petsc and its Python dependencies")
    extras = "fast,plot,checkpoint,demos,test" + (",firedrake,slepc,dev" if full else "")
    stack.pip("tfl_petsc", "install", "-e", f"{ROOT}[{extras}]")
    stack.say("ready")


if __name__ == "__main__":
    main(*sys.argv[1:])
