"""The progress bar of a run."""

from __future__ import annotations

import contextlib
import os
import sys
from pathlib import Path

LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun", "srun")
SECONDS_BEFORE_THE_BAR = 2.0


def _on_a_terminal() -> bool:
    """A launcher stands between its ranks and the terminal, so it is the launcher's stream that counts."""
    process = Path("/proc", str(os.getppid()))
    with contextlib.suppress(OSError):
        if (process / "comm").read_text().startswith(LAUNCHERS):
            return os.readlink(process / "fd" / "2").startswith(("/dev/pts/", "/dev/tty"))
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class ProgressBar:
    """`wanted` is None to show it only for a long run on a terminal."""

    def __init__(self, start: float, end: float, wanted: bool | None) -> None:
        self._start, self._bar = start, None
        if end > start and (_on_a_terminal() if wanted is None else wanted):
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
            self._bar = tqdm(
                total=end - start, bar_format=layout, delay=0 if wanted else SECONDS_BEFORE_THE_BAR, leave=False
            )

    def show(self, time: float) -> None:
        if self._bar is not None:
            self._bar.set_description_str(f"t = {time:.4g}", refresh=False)
            self._bar.update(min(max(time - self._start, 0), self._bar.total) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
