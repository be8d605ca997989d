"""Compiles lanes.c for each instruction set and precision. The metadata are in setup.cfg."""

import contextlib
import hashlib
import os
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

SOURCE = "tfl_petsc/_transforms/compiled/lanes.c"
FLAGS = ["-O2", "-g0", "-ftree-vectorize", "-ffp-contract=fast", "-Wno-psabi"]
# The bytes of a vector, and the flags that allow it.
BUILDS = {"baseline": (16, [])}
if sysconfig.get_platform().endswith("x86_64"):
    BUILDS["avx2"] = (32, ["-mavx2", "-mfma"])
    BUILDS["avx512"] = (64, ["-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl", "-mfma"])


def extensions() -> list[Extension]:
    digest = hashlib.sha256(Path(SOURCE).read_bytes()).hexdigest()
    return [
        Extension(
            f"tfl_petsc._transforms.compiled.lanes_{build}_{8 * size}",
            [SOURCE],
            define_macros=[("REAL", real), ("LANES", str(width // size)), ("SOURCE_DIGEST", f'"{digest}"')],
            extra_compile_args=FLAGS + flags,
            optional=True,
        )
        for build, (width, flags) in BUILDS.items()
        for real, size in (("double", 8), ("float", 4))
    ]


class BuildLibraries(build_ext):
    """They are plain shared libraries, which ctypes loads, so they need no Python headers."""

    def get_ext_filename(self, name: str) -> str:
        *package, library = name.split(".")
        return os.path.join(*package, library.replace("_", ".") + ".so")

    def get_export_symbols(self, extension: Extension) -> list[str]:
        return []

    def build_extensions(self) -> None:
        self.parallel, self.failures = self.parallel or True, []
        super().build_extensions()
        if self.failures:
            say(
                f"tfl_petsc: {len(self.failures)} of {len(self.extensions)} builds of the compiled transforms failed "
                f"({self.failures[0]}). It works without them, on FFTW or SciPy, a few times slower. For full speed, "
                "install a C compiler (gcc or clang), and then tfl_petsc again."
            )

    def build_extension(self, extension: Extension) -> None:
        # One source makes them all, so each needs its own folder for the object.
        folder, flags = os.path.join(self.build_temp, extension.name), extension.extra_compile_args
        try:
            objects = self.compiler.compile(extension.sources, folder, extension.define_macros, extra_postargs=flags)
            self.compiler.link_shared_object(objects, self.get_ext_fullpath(extension.name))
        except (BaseError, CCompilerError) as error:
            self.failures.append(error)


def say(message: str) -> None:
    """pip hides the output of a build that succeeds, so this goes to the terminal too."""
    print(message, file=sys.stderr)
    with contextlib.suppress(OSError), open("/dev/tty", "w") as terminal:
        print(f"\n{message}", file=terminal)


setup(ext_modules=extensions(), cmdclass={"build_ext": BuildLibraries})
