"""Runs the programs that meson built for these tests, each test in an empty folder."""

from __future__ import annotations

import os
import shlex
import subprocess
import sys
import tempfile
import unittest
from collections.abc import Sequence
from pathlib import Path

PATIENCE = 120  # seconds; only a hang takes this long
BUILT = {path.name.split(".")[0]: path for path in (Path(word).absolute() for word in sys.argv[1:])}
EMULATOR = shlex.split(os.environ.get("MESON_EXE_WRAPPER", ""))
# A sanitizer or an emulator has much memory of its own in the process.
INSTRUMENTED = bool(EMULATOR or os.environ.get("EBB_TEST_SANITIZED"))
ON_MUSL = bool(os.environ.get("EBB_TEST_MUSL"))
MIB = 1 << 20


class Case(unittest.TestCase):
    def setUp(self) -> None:
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.folder = Path(folder.name).resolve()

    def built(self, name: str) -> Path:
        if name not in BUILT:
            self.skipTest(f"this build has no {name}")
        return BUILT[name]

    def start(self, command: Sequence[str | Path], options: str,
              preload: bool = False) -> "subprocess.Popen[str]":
        settings = {"EBB_OPTIONS": options}
        if preload:
            settings["LD_PRELOAD"] = str(self.built("libebbmalloc"))
        process = subprocess.Popen(
            [*EMULATOR, *command], env=os.environ | {"MALLOC_PERTURB_": ""} | settings,
            cwd=self.folder, text=True,
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        self.addCleanup(process.__exit__, None, None, None)
        self.addCleanup(process.kill)
        return process

    def finish(self, process: "subprocess.Popen[str]", error_lines: int | None = 0,
               ) -> tuple[str, str]:
        output, errors = process.communicate(timeout=PATIENCE)
        self.assertEqual(process.returncode, 0, errors)
        if error_lines is not None:
            self.assertEqual(len(errors.splitlines()), error_lines, errors)
        return output, errors

    def scenario(self, name: str, options: str = "", error_lines: int | None = 0,
                 ) -> tuple[str, str]:
        return self.finish(self.start([self.built("subject"), name], options), error_lines)

    def files(self) -> list[str]:
        return sorted(path.name for path in self.folder.iterdir())

    def assert_near(self, found: float, wanted: float, share: float) -> None:
        self.assertAlmostEqual(found, wanted, delta=wanted * share)


def main() -> None:
    unittest.main(argv=sys.argv[:1], verbosity=2)
