"""A page's Python examples run in order as one program, and check their own results."""

import contextlib
import re

import launch
import pytest

PAGES = [launch.ROOT / "README.md", *sorted((launch.ROOT / "docs").glob("*.md"))]
NEED_THE_FULL_STACK = ("firedrake", "slepc4py")


def program_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))


def case(page):
    full = any(name in program_of(page) for name in NEED_THE_FULL_STACK)
    return pytest.param(page, id=page.stem, marks=[pytest.mark.newer_petsc] * full)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("page", [case(page) for page in PAGES if program_of(page)])
def test_the_examples(page, folder, comm):
    with contextlib.chdir(folder):
        exec(compile(program_of(page), page.name, "exec"), {"__name__": "__main__"})
    comm.barrier()
    assert "assert" in program_of(page) or list(folder.iterdir())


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
