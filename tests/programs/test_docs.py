"""A page's Python examples run in order as one program, and check their own results."""

import contextlib
import itertools
import re

import launch
import pytest

PAGES = [launch.ROOT / "README.md", *sorted((launch.ROOT / "docs").glob("*.md"))]
NEED_THE_FULL_STACK = ("firedrake", "slepc4py")


def examples_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def is_core(example):
    return not any(name in example for name in NEED_THE_FULL_STACK)


def case(page):
    return pytest.param(page, id=page.stem, marks=[] if is_core(examples_of(page)[0]) else [pytest.mark.newer_petsc])


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("page", [case(page) for page in PAGES if examples_of(page)])
def test_the_examples(page, folder, comm):
    """Without the full stack, a page runs as far as its first example that needs it."""
    examples = examples_of(page)
    program = "\n".join(examples if launch.FULL_STACK else itertools.takewhile(is_core, examples))
    with contextlib.chdir(folder):
        exec(compile(program, page.name, "exec"), {"__name__": "__main__"})
    comm.barrier()
    assert "assert" in program or list(folder.iterdir())
    # A folder of pictures that is named after a page holds what its examples draw.
    if (pictures := launch.ROOT / "docs" / "images" / page.stem).is_dir():
        assert {path.name for path in pictures.iterdir()} == {path.name for path in folder.glob("*.png")}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_commands_name_what_exists(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        assert (page.parent / target).exists(), target
        headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.M) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w\- ]", "", name.lower()).replace(" ", "-") for name in headings]
    for script, rest in re.findall(r"((?:demos|benchmarks)/\w+\.py)([^`\n]*)", text):
        source = (launch.ROOT / script).read_text() + (launch.ROOT / "demos" / "common.py").read_text()
        assert all(f'"{flag}"' in source for flag in re.findall(r"--[\w-]+", rest)), (script, rest)
