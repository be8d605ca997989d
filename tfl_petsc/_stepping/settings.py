"""Settings of PETSc's objects that the stepper adjusts as it goes, unless the user has set them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any


def marked(value: float) -> float:
    """As good as `value`, but no user would type it. So a setting that still has it was not given."""
    return math.nextafter(value, math.inf)


class Setting:
    """Make it before setFromOptions. A later change by anyone else, by option or by call, is the user's and stays."""

    def __init__(self, read: Callable[[], Any], write: Callable[[float], None], first: float) -> None:
        self._read, self._write = read, write
        write(marked(first))
        self._own = read()

    @property
    def given(self) -> bool:
        value = self._read()
        return not isinstance(value, float) or value != self._own

    def offer(self, value: float) -> None:
        if not self.given and marked(value) != self._own:
            self._write(marked(value))
            self._own = self._read()
