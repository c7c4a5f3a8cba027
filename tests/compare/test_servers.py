"""ebb-compare on a server that listens on loopback."""

import os
import shlex
import signal
import sys
import unittest
from pathlib import Path

import server
from comparing import TWO, Case

PROGRAM = [sys.executable, "-S", str(Path(server.__file__).resolve())]
ASK = shlex.join([*PROGRAM, "ask"])
READY = f"--ready={ASK} ping"
ONCE = ("--scratch", "-r1", "--only=ebbmalloc")


class Servers(Case):
    def test_the_load_and_the_memory_are_those_of_the_whole_tree(self) -> None:
        report = self.report("--scratch", "-r1", TWO, READY, f"--load={ASK} work", "--settle=0,0.1",
                             *PROGRAM, "serve")
        self.assertEqual((report["method"], report["settle_seconds"]), ("server", [0, 0.1]))
        for mean in (each["mean"] for each in report["allocators"]):
            self.assertGreaterEqual(mean["cpu_seconds"], server.CPU_SECONDS)
            self.assertGreaterEqual(mean["peak_kib"], server.PEAK_MIB << 10)
            self.assertTrue(server.KEPT_MIB <= mean["settled_kib"][1] / 1024 < server.PEAK_MIB)

    def test_a_daemon_is_followed(self) -> None:
        output, _ = self.compare(*ONCE, READY, f"--load={ASK} ping", "--settle=0.01s",
                                 *PROGRAM, "daemon")
        self.assertRegex(output, r"Peak, MiB +After 0.01 s +Faults\nebbmalloc +\d")

    def test_without_ready_the_load_waits_for_the_server_to_fall_idle(self) -> None:
        self.compare(*ONCE, f"--load={ASK} ping", "--settle=0", *PROGRAM, "serve")

    def test_each_way_to_fail_is_named(self) -> None:
        load, serve = f"--load={ASK} ping", [*PROGRAM, "serve"]
        for words, cause in (
                ([READY, f"--load={ASK} crash", *serve], "status 1: out of luck"),
                ([READY, "--load=exit 7", *serve], "--load exited with status 7"),
                ([READY, load, "true"], "the server ended before"),
                (["--ready=false", "--timeout=0.2", load, *serve], "not ready within 0.2 s"),
                (["--ready=true", load, *serve], "before the server is started")):
            with self.subTest(cause):
                self.assertIn(cause, self.failures(*ONCE, *words)[0])

    def test_sigkill_ends_the_server_and_its_load(self) -> None:
        process = self.start(*ONCE, READY, f"--load=touch {self.folder}/loading; sleep 600",
                             *PROGRAM, "daemon")
        self.wait_until((self.folder / "loading").exists)
        os.killpg(process.pid, signal.SIGKILL)
        self.wait_until(lambda: not self.leftovers())


if __name__ == "__main__":
    unittest.main()
