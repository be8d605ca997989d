"""The pytest plugin that runs each test on its number of ranks, and keeps several cores busy.

Starting MPI takes longer than most tests, so one launch serves all the tests of one rank count. A rank that fails
aborts its launch, since the others may be waiting for it, and a new launch takes the rest.

Launches run side by side in lanes, which share out the tests through a Board. A lane keeps its ranks on its own cores:
a rank that waits then yields to the one that it waits for, and takes no time from another lane.
"""

import os
import queue
import signal
import subprocess
import tempfile
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import launch
import pytest
from board import Board

BOARD, OWNER = "TFL_PETSC_TEST_BOARD", "TFL_PETSC_TEST_OWNER"
# Fewer tests than this do not repay the start of more processes.
WORTH_SHARING = 60
MOST_LANES = 4
SECONDS_FOR_A_TEST = 420
# Each look reads the whole board, on a core that the tests need.
SECONDS_BETWEEN_LOOKS = 2


def in_a_launch():
    return BOARD in os.environ


def ranks_of(item):
    return item.callspec.params.get("ranks", 1) if hasattr(item, "callspec") else 1


def usable_cores():
    return sorted(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))


def lane_count(session):
    options, setting = session.config.option, os.environ.get("TFL_PETSC_TEST_JOBS")
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise pytest.UsageError(f"TFL_PETSC_TEST_JOBS must be a positive integer, got {setting!r}")
        return int(setting)
    watched = options.capture == "no" or options.usepdb or options.trace
    return 1 if watched or len(session.items) < WORTH_SHARING else min(len(usable_cores()), MOST_LANES)


def stop_if_asked(session):
    if session.shouldfail:
        raise session.Failed(session.shouldfail)
    if session.shouldstop:
        raise session.Interrupted(session.shouldstop)


class Dispatcher:
    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session):
        options = session.config.option
        if options.collectonly or (session.testsfailed and not options.continue_on_collection_errors):
            return None
        lanes = lane_count(session)
        here = [item for item in session.items if ranks_of(item) == 1 and lanes == 1]
        for item, following in zip(here, [*here[1:], None], strict=False):
            item.ihook.pytest_runtest_protocol(item=item, nextitem=following)
            stop_if_asked(session)
        groups = {}
        for item in session.items:
            if ranks_of(item) > 1 or lanes > 1:
                groups.setdefault(ranks_of(item), []).append(item)
        if lanes > 1 and (terminal := session.config.pluginmanager.get_plugin("terminalreporter")):
            terminal.showfspath = False
        with tempfile.TemporaryDirectory() as folder:
            Launches(session, groups, Path(folder)).run(lanes)
        return True


class Launches:
    """Runs groups of tests, each on its number of ranks, and reports them as if they had run here."""

    def __init__(self, session, groups, folder):
        self.session, self.config, self.groups, self.folder = session, session.config, groups, folder
        self.boards = {
            count: Board.create(folder / str(count), [item.nodeid for item in items]) for count, items in groups.items()
        }
        self.finished = queue.SimpleQueue()
        self.stopping = threading.Event()

    def run(self, lanes):
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
        with ThreadPoolExecutor(lanes) as pool:
            try:
                jobs = [pool.submit(self.run_lane, lane, lanes) for lane in range(lanes)]
                for job in jobs:
                    job.add_done_callback(self.finished.put)
                while jobs:
                    if (news := self.finished.get()) in jobs:
                        jobs.remove(news)
                        news.result()
                    else:
                        self.report(*news)
                        stop_if_asked(self.session)
            finally:
                self.stopping.set()
                signal.signal(signal.SIGTERM, previous)

    def run_lane(self, lane, lanes):
        cores = usable_cores()
        own = cores[lane % len(cores) :: lanes]
        # Lanes start from opposite ends, so that few rank counts are launched twice.
        for count in sorted(self.groups, reverse=bool(lane % 2)):
            if lanes > 1 and hasattr(os, "sched_setaffinity"):
                # For this thread and its children. One rank waits for nobody, and its tests of threads need all cores.
                os.sched_setaffinity(0, own if count > 1 else cores)
            while self.boards[count].unclaimed() and not self.stopping.is_set():
                self.run_launch(count, owner=f"{lane}-{time.monotonic_ns()}")

    def start(self, count, owner):
        options = self.config.option
        files = dict.fromkeys(item.path for item in self.groups[count])
        arguments = ["-q", "-p", "no:cacheprovider", f"--tb={options.tbstyle}", f"--basetemp={self.folder / owner}"]
        arguments += ["-c", self.config.inipath, f"--rootdir={self.config.rootpath}"]
        arguments += [f"-W{rule}" for rule in options.pythonwarnings or []] + ["--showlocals"] * options.showlocals
        environment = {BOARD: str(self.boards[count].folder), OWNER: owner}
        environment |= {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_ADDOPTS": ""}
        return launch.start("-m", "pytest", *arguments, *files, ranks=count, cwd=self.config.rootpath, env=environment)

    def run_launch(self, count, owner):
        board, items, process = self.boards[count], self.groups[count], self.start(count, owner)
        results, deadline, ended = {}, time.monotonic() + SECONDS_FOR_A_TEST, None
        while ended is None:
            try:
                process.communicate(timeout=SECONDS_BETWEEN_LOOKS)
            except subprocess.TimeoutExpired:
                if self.stopping.is_set():
                    process.send_signal(signal.SIGINT)
                    ended = launch.finish(process, 10)
                elif time.monotonic() > deadline:
                    ended = launch.stop(process, f"no test has ended for {SECONDS_FOR_A_TEST} s")
            else:
                ended = launch.finish(process, 10)
            for place in board.claimed_by(owner):
                if place not in results and (result := board.result(place)):
                    results[place], deadline = result, time.monotonic() + SECONDS_FOR_A_TEST
                    self.finished.put((items[place], result))
        self.account_for(ended, count, owner, results)

    def account_for(self, ended, count, owner, results):
        """Blame a launch that ended early on the test that it was running, and leave the others to a new one."""
        board, items = self.boards[count], self.groups[count]
        text = f"the launch on {count} rank(s) ended with status {ended.returncode}:\n{ended.stdout}"
        unfinished = [place for place in board.claimed_by(owner) if place not in results]
        if any(result.get("aborted") for result in results.values()):
            blamed = []
        elif unfinished:
            blamed = [unfinished.pop(0)]
        elif results:
            blamed = [max(results)] if ended.returncode else []
        else:
            # If it could not even start, another would do no better.
            blamed = list(iter(lambda: board.claim(owner), None))
        for place in blamed:
            self.finished.put((items[place], {"crash": text, "when": "teardown" if place in results else "call"}))
        for place in unfinished:
            board.release(place)

    def report(self, item, result):
        hook = item.ihook
        if "crash" in result:
            reports = [pytest.TestReport(item.nodeid, item.location, {}, "failed", result["crash"], result["when"])]
        else:
            reports = [
                hook.pytest_report_from_serializable(config=self.config, data=data) for data in result["reports"]
            ]
        hook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
        for report in reports:
            if isinstance(report.longrepr, list):  # The place and reason of a skip, which JSON made a list.
                report.longrepr = tuple(report.longrepr)
            hook.pytest_runtest_logreport(report=report)
        for text, file, line in result.get("warnings", []):
            warning = warnings.WarningMessage(text, Warning, file, line)
            details = {"warning_message": warning, "when": "runtest", "nodeid": item.nodeid, "location": None}
            hook.pytest_warning_recorded.call_historic(kwargs=details)
        hook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
