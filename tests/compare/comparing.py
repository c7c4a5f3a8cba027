"""What the tests of ebb-compare share."""

from __future__ import annotations

import json
import os
import subprocess
import tempfile
import time
import unittest
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

BUILD = Path(os.environ["EBB_TEST_BUILD"]).resolve()
COMPARE = str(BUILD / "commands/ebb-compare/ebb-compare")
LIBRARY = str(BUILD / "lib/libebbmalloc.so")
SPINNER = str(BUILD / "tests/compare/spinner")
STATIC_SPINNER = str(BUILD / "tests/compare/static-spinner")
TWO = "--only=glibc,ebbmalloc"
PATIENCE_SECONDS = 60


class Case(unittest.TestCase):
    """Each test has a folder, and ends with the check that nothing is left of ebb-compare's."""

    def setUp(self) -> None:
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.folder = Path(folder.name)
        self.temporary = self.folder / "temporary"
        self.temporary.mkdir()
        self.environment = {"PATH": os.environ["PATH"], "TMPDIR": str(self.temporary)}

    def tearDown(self) -> None:
        self.assertEqual(self.leftovers(), [])

    def leftovers(self) -> list[Path]:
        """Folders, and the processes that have this test's environment."""
        found = list(self.temporary.iterdir())
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if bytes(self.temporary) in (process / "environ").read_bytes():
                    found.append(process)
        return found

    def wait_until(self, condition: Callable[[], object]) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            self.assertLess(time.monotonic(), deadline)
            time.sleep(0.01)

    def start(self, *words: str | bytes,
              stdin: int = subprocess.DEVNULL) -> subprocess.Popen[bytes]:
        process = subprocess.Popen([COMPARE, *words], stdin=stdin, stdout=subprocess.PIPE,
                                   stderr=subprocess.PIPE, cwd=self.folder, env=self.environment,
                                   start_new_session=True)
        self.addCleanup(process.communicate)
        self.addCleanup(process.kill)
        return process

    def compare(self, *words: str | bytes, status: int = 0,
                stdin: int = subprocess.DEVNULL) -> tuple[str, str]:
        process = self.start(*words, stdin=stdin)
        output, errors = process.communicate(timeout=PATIENCE_SECONDS)
        self.assertEqual(process.returncode, status, (output, errors))
        return output.decode(), errors.decode()

    def report(self, *words: str | bytes, status: int = 0) -> Any:
        return json.loads(self.compare("--json", *words, status=status)[0])

    def failures(self, *words: str) -> list[Any]:
        return [each["failure"] for each in self.report(*words, status=1)["allocators"]]
