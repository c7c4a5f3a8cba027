"""The tools that operators use accept our output."""

import re
import shutil
import subprocess

from subjects import PATIENCE, Case, main


class Tools(Case):
    def tool(self, *command: str, text: str = "") -> str:
        if not shutil.which(command[0]):
            self.skipTest(f"{command[0]} is not installed")
        result = subprocess.run(command, input=text, cwd=self.folder, text=True,
                                capture_output=True, timeout=PATIENCE, check=False)
        self.assertEqual(result.returncode, 0, result.stdout + result.stderr)
        return result.stdout + result.stderr

    def top(self, *flags: str) -> dict[str, float]:
        """Each function's cumulative MiB."""
        table = self.tool("go", "tool", "pprof", "-top", "-unit=MB", *flags, "heap.pb.gz")
        rows = re.findall(r" ([\d.]+)(?:MB)? +\S+% +(\w+)$", table, re.M)
        return {name: float(size) for size, name in rows}

    def test_promtool_finds_no_fault(self) -> None:
        metrics = self.scenario("little", "stats=prometheus", None)[1]
        self.assertIn("ebbmalloc_live_bytes", metrics)
        self.assertEqual(self.tool("promtool", "check", "metrics", text=metrics).strip(), "")

    def test_pprof_finds_the_leaks_of_an_unmodified_program(self) -> None:
        for name in ("leaky", "leaky-fixed"):
            # At the default rate, 25% of the smaller leak is under three standard errors, which
            # would fail one run in 200. At this rate it is over five.
            self.finish(self.start([self.built(name)], "profile=heap.pb.gz,profile_rate=128K",
                                   preload=True))
            # With -symbolize=force the names come from the mappings and the program's DWARF.
            for live in (self.top(), self.top("-symbolize=force")):
                self.assert_near(live["leak_buffers"], 256, 0.25)
                self.assert_near(live["leak_records"], 64, 0.25)
                self.assertEqual(live.get("churn", 0), 0)
            self.assert_near(self.top("-sample_index=alloc_space")["churn"], 512, 0.25)

    def test_pprof_reads_the_labels(self) -> None:
        self.scenario("heaps", "profile=heap.pb.gz,profile_rate=1")
        traces = self.tool("go", "tool", "pprof", "-traces", "-tagfocus=heap=orders", "heap.pb.gz")
        self.assertRegex(traces, r"heap: +orders\n +thread: +clerk\n")

    def test_pprof_needs_no_binary(self) -> None:
        program = shutil.copy(self.built("subject"), self.folder)
        self.finish(self.start([program, "sizes"], "profile=heap.pb.gz"))
        (self.folder / "subject").unlink()
        self.assert_near(self.top()["keep"], 96, 0.4)


if __name__ == "__main__":
    main()
