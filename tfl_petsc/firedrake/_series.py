"""Time series for ParaView."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape, quoteattr

import firedrake as fd
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from pyadjoint import stop_annotating

from .._grid.field import Field
from .._grid.grid import Grid
from .._grid.nodes import require_same_grid
from .._stepping.stepper import TimeStepper
from .._support.checks import instance, real_number
from .._support.collective import failing_together, require_agreement
from ._bridge import to_function
from ._mesh import attached_to

# Firedrake puts the file's name into XML as it is, in ASCII.
UNSAFE_IN_FILE_NAME = re.compile(r'[^ -~]|["&<>]')
# What Firedrake calls a Function that was given no name. It differs from run to run.
UNNAMED = re.compile(r"function_\d+")
# Relative. A restarted run may reach the same time with another rounding.
SAME_TIME = 1e-13


class VTKSeries:
    """Writes Fields and Functions as a VTK time series on one mesh. Writing is collective.

    It is also a callback for `TimeStepper.advance`, which writes every species at the stepper's time.

    Args:
        path: the .pvd file. The frames go into a folder of the same name beside it. Missing
            folders are created.
        names: one for each field. By default a model's or the Functions' own, or else u, or u0, u1, ...
            A mixed Function counts as its parts.
        append: continue the series at `path`, if there is one. Its frames at or after the first
            time written are dropped, since the restarted run replaces them.
        V: the space that Fields are put into, as for `to_function`. By default `function_space(grid)`,
            which for a covering grid is on the user's mesh.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        names: Sequence[str] | None = None,
        append: bool = False,
        *,
        V: WithGeometry | None = None,
    ) -> None:
        self._path = Path(path).absolute()
        if self._path.suffix != ".pvd":
            raise ValueError(f"path must end in .pvd, got {str(path)!r}")
        if UNSAFE_IN_FILE_NAME.search(self._path.name):
            raise ValueError(f"the file's name must be ASCII, without \", &, < or >, got {self._path.name!r}")
        self._names = None if names is None else _checked_names(names)
        self._append = bool(append)
        self._space = None if V is None else instance("V", V, WithGeometry)
        self._grid: Grid | None = None
        self._layout: list[tuple[object, object]] = []
        self._file: fd.VTKFile = None
        self._time = 0.0

    def __call__(self, stepper: TimeStepper) -> None:
        """Write a TimeStepper's fields at its time."""
        self._names = self._names or _checked_names(stepper.model.names)
        self.write(*stepper.fields, time=stepper.time)

    def write(self, *fields: Field | fd.Function, time: float | None = None) -> None:
        """Add a frame. Times must not decrease, and the same time again replaces its frame.

        Without `time`, the first frame is at 0 and each other is 1 after the one before.
        """
        with stop_annotating():
            grid, functions = self._functions(fields)
            spaces = [(function.function_space().mesh(), function.ufl_element()) for function in functions]
            count, comm = len(functions), spaces[0][0].comm
            names = self._names or _default_names(functions)
            built = None if grid is None else attached_to(grid).mesh
            with failing_together(comm):
                if any(mesh is not spaces[0][0] for mesh, _ in spaces):
                    raise ValueError("a series is on one mesh: pass V= to put Fields on the mesh of the Functions")
                if count != len(names):
                    raise ValueError(f"the series has {len(names)} name(s), {names}, but got {count} field(s)")
                # VTKFile keeps the cells of its first frame. A grid's mesh has the same ones if it is built again.
                layout = [(grid if built and built.mesh is mesh else mesh, element) for mesh, element in spaces]
                if layout != (self._layout or layout):
                    raise ValueError("each frame of a series must be on the mesh and in the spaces of the first")
                time = None if time is None else real_number("time", time)
            require_agreement(comm, path=self._path, names=names, append=self._append, time=time)
            time = self._start_frame(comm, time)
            named = [
                fd.Function(function.function_space(), val=function.dat, name=_as_xml(name))
                for function, name in zip(functions, names, strict=True)
            ]
            # Firedrake is done communicating before it opens a file, so no rank is left waiting.
            with failing_together(comm):
                self._file.write(*named, time=time)
        self._grid, self._layout, self._names, self._time = grid, layout, names, time

    def _functions(self, fields: Sequence[Field | fd.Function]) -> tuple[Grid | None, list[fd.Function]]:
        if not fields:
            raise TypeError("write needs at least one Field or Function")
        grid, functions = self._grid, []
        for field in fields:
            if isinstance(field, fd.Function):
                functions += field.subfunctions
                continue
            grid = grid or instance("each field", field, Field).grid
            with failing_together(grid.comm):
                require_same_grid(grid, instance("each field", field, Field).grid, "a field")
            # An equal grid has a mesh of its own.
            functions.append(to_function(Field(grid, field.vec, field.exterior), self._space))
        return grid, functions

    def _start_frame(self, comm: MPI.Intracomm, time: float | None) -> float:
        if self._file is None:
            return self._open(comm, time, keep=self._append)
        if time is None:
            return self._time + 1
        if _before(time, self._time):
            raise ValueError(f"time must not decrease, got {time} after {self._time}")
        return time if _before(self._time, time) else self._open(comm, time, keep=True)

    def _open(self, comm: MPI.Intracomm, time: float | None, keep: bool) -> float:
        """Everything that can fail is done here first: in VTKFile, rank 0 would fail alone."""
        with failing_together(comm):
            if comm.rank == 0:
                time = self._prepare_files(time, keep)
        self._file = fd.VTKFile(str(self._path), comm=comm, mode="a")
        return comm.bcast(time)

    def _prepare_files(self, time: float | None, keep: bool) -> float:
        frames = _frames_in(self._path) if keep and self._path.exists() else []
        if time is None:
            time = frames[-1][0] + 1 if frames else 0.0
        # VTKFile numbers new frames from the count of the old, so only a leading run can stay.
        count = next((i for i, (old, _) in enumerate(frames) if not _before(old, time)), len(frames))
        lines = "".join(f'<DataSet timestep="{old!r}" file={quoteattr(file)} />\n' for old, file in frames[:count])
        folder, draft = self._path.with_suffix(""), self._path.with_suffix(".pvd.part")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            draft.write_bytes(fd.VTKFile._header + lines.encode() + fd.VTKFile._footer)
            draft.replace(self._path)
        except OSError as error:
            raise type(error)(f"cannot write the VTK series {self._path}: {error}") from None
        return time


def _before(first: float, second: float) -> bool:
    return first < second - SAME_TIME * abs(second)


def _frames_in(path: Path) -> list[tuple[float, str]]:
    try:
        root = ElementTree.parse(path).getroot()
        if root.get("type") != "Collection":
            raise ValueError("it is not a collection")
        return [(float(frame.attrib["timestep"]), frame.attrib["file"]) for frame in root.iter("DataSet")]
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        raise ValueError(f"cannot append to {path}, which is damaged or is no VTK series: {error}") from None


def _default_names(functions: Sequence[fd.Function]) -> tuple[str, ...]:
    own = tuple(function.name() for function in functions)
    if len(set(own)) == len(own) and not any(map(UNNAMED.match, own)):
        return _checked_names(own)
    return ("u",) if len(own) == 1 else tuple(f"u{i}" for i in range(len(own)))


def _checked_names(names: Sequence[str]) -> tuple[str, ...]:
    result = (names,) if isinstance(names, str) else tuple(names)
    if not result or not all(isinstance(name, str) and name.strip() and name.isprintable() for name in result):
        raise ValueError(f"names must be printable strings that are not blank, got {names!r}")
    if len(set(result)) < len(result):
        raise ValueError(f"names must all differ, got {names!r}")
    return result


def _as_xml(name: str) -> str:
    """Firedrake writes a Function's name into an attribute as it is, in ASCII."""
    return escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
