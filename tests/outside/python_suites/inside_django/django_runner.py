"""Runs Django's tests in databases that exist already, and writes each one's outcome as JSON."""

import json
import os
from pathlib import Path
from unittest import TestCase, TestSuite, TextTestResult

from django.db import connections  # type: ignore[import-not-found]
from django.test.runner import DiscoverRunner  # type: ignore[import-not-found]


class Recorder(TextTestResult):
    """unittest keeps every outcome but a success."""

    def startTestRun(self) -> None:
        super().startTestRun()
        self.started: list[str] = []

    def startTest(self, test: TestCase) -> None:
        super().startTest(test)
        self.started.append(test.id())

    def outcomes(self) -> dict[str, tuple[str, str]]:
        found = dict.fromkeys(self.started, ("passed", ""))
        found |= {test.id(): ("skipped", reason) for test, reason in self.skipped}
        found |= {test.id(): ("skipped", "Expected to fail.") for test, _ in self.expectedFailures}
        found |= {test.id(): ("failed", "Expected to fail.") for test in self.unexpectedSuccesses}
        for test, traceback in self.failures + self.errors:
            whole_test = getattr(test, "test_case", test)  # if it is a subtest
            found[whole_test.id()] = "failed", "\n".join(traceback.splitlines()[-12:])
        return found


class Runner(DiscoverRunner):  # type: ignore[misc]
    def setup_databases(self, **options: object) -> object:
        # Even with --keepdb, Django would look for each from the database `postgres`.
        for connection in connections.all():
            connection.creation._create_test_db = lambda *_: None
        return super().setup_databases(**options)

    def get_resultclass(self) -> type[Recorder]:
        return Recorder

    def run_suite(self, suite: TestSuite, **options: object) -> Recorder:
        result: Recorder = super().run_suite(suite, **options)
        Path(os.environ["JUDGE_REPORT"]).write_text(json.dumps(result.outcomes()))
        return result
