"""What the demos share: their command line, and a run in time with its files."""

import argparse
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tfl_petsc as tfl

# isort: split
import numpy as np
from mpi4py import MPI

WORLD = MPI.COMM_WORLD


def say(*words: object) -> None:
    if WORLD.rank == 0:
        print(*words, flush=True)


class _Help(argparse.ArgumentDefaultsHelpFormatter, argparse.RawDescriptionHelpFormatter):
    """Shows the defaults, and keeps the equations in a description on their own lines."""


def make_parser(
    description: str | None, cells: int | None, alpha: float | None, lam: float | None
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description,
        epilog="Options with one dash go to PETSc, as in: -ksp_monitor -log_view",
        formatter_class=_Help,
        allow_abbrev=False,
        add_help=False,
    )
    parser.add_argument("--help", action="help", help="show this message")
    parser.add_argument("--output", type=Path, default=Path("output"), help="the folder for results")
    parser.add_argument("--cells", type=int, default=cells, help="cells on the longest side")
    if alpha is not None:
        parser.add_argument("--alpha", type=float, default=alpha, help="the order, in (0, 2)")
    if lam is not None:
        parser.add_argument("--lam", type=float, default=lam, help="the tempering rate")
    return parser


@contextmanager
def arguments(parser: argparse.ArgumentParser) -> Iterator[argparse.Namespace]:
    """Parse, check the output folder before any work, and end with one plain message on an error."""
    if WORLD.rank:
        parser._print_message = lambda *_: None
    args, rest = parser.parse_known_args()
    if unknown := [word for word in rest if word.startswith("--")]:
        parser.error(f"unrecognised arguments: {' '.join(unknown)}")
    try:
        _require_writable(args.output)
        yield args
    except (ValueError, OSError, ImportError, tfl.ConvergenceError) as error:
        # Every rank has the same error, but the first to exit would take the others' message with it.
        say(f"{parser.prog}: error: {error}")
        WORLD.barrier()
        sys.exit(1)


def _require_writable(folder: Path) -> None:
    problem = None
    if WORLD.rank == 0:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder):
                pass
        except OSError as error:
            problem = f"cannot write to --output {folder}: {error.strerror}"
    if problem := WORLD.bcast(problem):
        raise OSError(problem)


def add_run_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--time", type=float, help="the final time; by default, one that suits the case")
    parser.add_argument("--paper", action="store_true", help="the paper's mesh, step size and Crank-Nicolson")
    parser.add_argument("--animate", action="store_true", help="also write a GIF")
    parser.add_argument("--vtk", action="store_true", help="also write a series for ParaView (needs Firedrake)")
    parser.add_argument("--frames", type=int, default=37, help="how many, for --animate and --vtk")
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint in the output folder")
    parser.add_argument("--checkpoint-interval", type=float, default=60, help="seconds between checkpoints")


def evolve(
    stepper: tfl.TimeStepper,
    end: float,
    args: argparse.Namespace,
    name: str,
    draw: Callable[[tfl.TimeStepper, Path], Any],
) -> None:
    """Run to `end` with checkpoints. Frames are kept as files, so that a resumed run has them all."""
    checkpoint, frames = args.output / f"{name}.h5", args.output / f"{name}_frames"
    if args.resume:
        stepper.load(checkpoint)
        say(f"resuming from t = {stepper.time:g}")
    times = np.linspace(0, end, max(args.frames, 2) if args.animate or args.vtk else 4)
    series = None
    if args.vtk:
        from tfl_petsc.firedrake import VTKSeries

        series = VTKSeries(args.output / f"{name}.pvd", append=args.resume)

    def frame(time: float) -> Path:
        return frames / f"t={time:.6g}.png"

    def report(stepper: tfl.TimeStepper) -> None:
        draw(stepper, frame(stepper.time))
        if series:
            series(stepper)

    started = MPI.Wtime()
    stepper.advance(end, report, times, checkpoint, args.checkpoint_interval)
    steps, method = stepper.ts.getStepNumber(), stepper.ts.getType()
    say(f"reached t = {stepper.time:g} in {steps} steps of {method}, {MPI.Wtime() - started:.1f} s")
    if WORLD.rank == 0:
        _assemble([frame(time) for time in times if frame(time).exists()], args.output / name, args.animate)


def _assemble(frames: Sequence[Path], stem: Path, animate: bool) -> None:
    from PIL import Image

    images = [Image.open(path).convert("RGB") for path in frames]
    if not images:
        return
    chosen = [images[index] for index in sorted({round(place) for place in np.linspace(0, len(images) - 1, 4)})]
    Image.fromarray(np.hstack(chosen)).save(stem.with_suffix(".png"))
    say(f"wrote {stem.with_suffix('.png')}")
    if animate:
        images[0].save(stem.with_suffix(".gif"), save_all=True, append_images=images[1:], duration=120, loop=0)
        say(f"wrote {stem.with_suffix('.gif')}")


def show(field: tfl.Field, path: Path, title: str) -> None:
    field.plot(path, title)
    say(f"wrote {path}")
