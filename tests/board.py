"""The folder through which launches share out the tests of one rank count, and hand back their reports."""

import json
import os
from pathlib import Path


class Board:
    """A test is known by its place in `names`. Whoever makes its claim file runs it."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.names = json.loads((self.folder / "names").read_text())

    @classmethod
    def create(cls, folder, names):
        folder.mkdir()
        (folder / "names").write_text(json.dumps(names))
        return cls(folder)

    def unclaimed(self):
        files = set(os.listdir(self.folder))
        return [place for place in range(len(self.names)) if f"{place}.claim" not in files]

    def claim(self, owner):
        """The first test that nobody has, or None."""
        for place in self.unclaimed():
            try:
                os.symlink(owner, self.folder / f"{place}.claim")
                return place
            except FileExistsError:
                continue
        return None

    def claimed_by(self, owner):
        places = []
        for path in self.folder.glob("*.claim"):
            try:
                places += [int(path.stem)] * (os.readlink(path) == owner)
            except FileNotFoundError:  # Another launch has just released it.
                continue
        return sorted(places)

    def release(self, place):
        (self.folder / f"{place}.claim").unlink()

    def post(self, place, result):
        draft = self.folder / f"{place}.{os.getpid()}.draft"
        draft.write_text(json.dumps(result, default=repr))
        draft.replace(self.folder / f"{place}.result")

    def result(self, place):
        path = self.folder / f"{place}.result"
        return json.loads(path.read_text()) if path.exists() else None
