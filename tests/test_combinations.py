"""Drawn combinations of features, each held to a fact that needs no reference.

A seed fixes a case (drawn_cases.py) and a fact (drawn_facts.py). The suite runs a fixed list, shared among 1, 2
and 3 ranks. As a program this runs any seeds on the ranks that it is started on, and goes on past failures:

    python tests/test_combinations.py --seeds 17
    mpiexec -n 3 python tests/test_combinations.py --seeds 1000: --minutes 20
"""

import argparse
import pprint
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import pytest
from drawn_cases import Dice, drawn
from drawn_facts import FACTS
from mpi4py import MPI

# Each of these takes as long as twenty others, so they are left to the program.
COSTLY = {40, 54, 87, 98}
SEEDS = {
    ranks: [seed for seed in seeds if seed not in COSTLY]
    for ranks, seeds in {1: range(70), 2: range(70, 85), 3: range(85, 100)}.items()
}


def fact_of(seed):
    """By lot among the names, so that a new fact takes few seeds from the others."""
    return max(FACTS, key=lambda name: Dice(seed, name).generator.random())


def check(seed, comm, folder, fact=None):
    case, fact = drawn(seed), fact or fact_of(seed)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            warnings.simplefilter("error", RuntimeWarning)
            # Central advection that oscillates still solves its own equations.
            warnings.filterwarnings("ignore", "(?s).*upwind")
            # So does a gamma below 2 on coarse cells.
            warnings.filterwarnings("ignore", "gamma = .* needs cells")
            FACTS[fact](case, comm, folder)
    except Exception as error:
        command = f"mpiexec -n {comm.size} python tests/test_combinations.py --seeds {seed} --fact {fact}"
        error.add_note(f"{pprint.pformat(case, width=120)}\nTo replay it: {command}")
        raise


@pytest.mark.parametrize("seed", SEEDS[1])
def test_on_one_rank(seed, comm, folder):
    check(seed, comm, folder)


@pytest.mark.ranks(2)
@pytest.mark.parametrize("seed", SEEDS[2])
def test_on_two_ranks(seed, comm, folder):
    check(seed, comm, folder)


@pytest.mark.ranks(3)
@pytest.mark.parametrize("seed", SEEDS[3])
def test_on_three_ranks(seed, comm, folder):
    check(seed, comm, folder)


def test_the_suite_holds_every_fact():
    assert {fact_of(seed) for seed in SEEDS[1]} == set(FACTS)


def seed_range(text):
    first, colon, last = text.partition(":")
    return range(int(first or 0), int(last or 2**31) if colon else int(first) + 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=seed_range, nargs="+", default=[seed_range(":")], help="17, 100:200 or 100:")
    parser.add_argument("--minutes", type=float, default=20, help="start no seed after this long")
    parser.add_argument("--fact", choices=FACTS, help="hold every case to this fact, not to the drawn one")
    arguments, comm = parser.parse_args(), MPI.COMM_WORLD
    deadline, count, failed = time.monotonic() + 60 * arguments.minutes, 0, []
    with tempfile.TemporaryDirectory() as own:
        folder = Path(comm.bcast(own))
        for seed in (seed for seeds in arguments.seeds for seed in seeds):
            if comm.bcast(time.monotonic() > deadline):
                break
            report, count = None, count + 1
            try:
                check(seed, comm, folder, arguments.fact)
            except Exception:
                report = traceback.format_exc(limit=-2)
            report = next(filter(None, comm.allgather(report)), None)
            failed += [seed] * bool(report)
            if report and comm.rank == 0:
                print(f"Seed {seed} fails.\n{report}", flush=True)
    if comm.rank == 0:
        print(f"{count} seeds on {comm.size} rank(s); {len(failed)} failed:", *failed)
    return bool(failed)


if __name__ == "__main__":
    raise SystemExit(main())
