"""The pytest plugin inside a launch: all ranks run the tests that rank 0 claims from the board."""

import os

import pytest
from board import Board
from dispatch import BOARD, OWNER
from mpi4py import MPI

WORLD = MPI.COMM_WORLD


class Worker:
    def __init__(self):
        self.board, self.owner = Board(os.environ[BOARD]), os.environ[OWNER]

    def claim(self):
        return WORLD.bcast(self.board.claim(self.owner) if WORLD.rank == 0 else None)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session):
        self.config = session.config
        by_name = {item.nodeid: item for item in session.items}
        items = [by_name[name] for name in self.board.names]
        # One ahead, since pytest must know which fixtures the next test keeps.
        following = self.claim()
        while following is not None:
            self.place, following, self.reports, self.warnings = following, self.claim(), [], []
            item, nextitem = items[self.place], None if following is None else items[following]
            item.ihook.pytest_runtest_protocol(item=item, nextitem=nextitem)
            WORLD.barrier()
            if WORLD.rank == 0:
                self.post()
            WORLD.barrier()
        # The failures are on the board. The exit status is kept for the launch's own.
        session.testsfailed = 0
        return True

    def post(self):
        self.board.post(self.place, {"reports": self.reports, "warnings": self.warnings})

    def pytest_warning_recorded(self, warning_message, when):
        if when == "runtest":
            text = f"{warning_message.category.__name__}: {warning_message.message}"
            self.warnings.append([text, warning_message.filename, warning_message.lineno])

    def pytest_runtest_logreport(self, report):
        # An expected failure on one rank strands the others just as a real one does.
        stranded = WORLD.size > 1 and (report.failed or (report.skipped and hasattr(report, "wasxfail")))
        if stranded:
            report.sections.append(("where", f"on rank {WORLD.rank} of {WORLD.size}"))
        self.reports.append(self.config.hook.pytest_report_to_serializable(config=self.config, report=report))
        if stranded:
            self.board.post(self.place, {"reports": self.reports, "warnings": self.warnings, "aborted": True})
            WORLD.Abort(1)
