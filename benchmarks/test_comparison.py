"""The statistics of tools/compare, on simulated allocators whose true speeds are known."""

import contextlib
import io
import json
import random
import re
import tempfile
import unittest
from collections.abc import Sequence
from pathlib import Path

from comparison import probe_tables, timed_tables
from comparison.allocators import Allocator
from comparison.contest import FULL, Contest
from comparison.intervals import mean_of_samples
from comparison.machine import describe_machine
from comparison.processes import Failure
from comparison.publish import merge, read_results, update_docs
from comparison.results import OURS, Case, LockTimes, Results, no_results
from comparison.rounds import record, with_right_output
from comparison.standings import WORKLOAD_LIMIT, mean_ratios, standings

ROUNDS = 6


def empty_results(version: str = "1") -> Results:
    return no_results("full", "", describe_machine(), {OURS: version})


def contest_of(names: Sequence[str]) -> Contest:
    """An allocator named `build` is another build, and the others beside ours are peers."""
    everyone = [Allocator(name, Path(name)) for name in names]
    results = empty_results()
    results["allocators"] = dict.fromkeys(names, "1")
    results["peers"] = [name for name in names if name not in (OURS, "build")]
    return Contest(FULL, [each for each in everyone if each.name != "build"],
                   [each for each in everyone if each.name == "build"], Path(), re.compile(""),
                   results)


def simulate(speeds: dict[str, float], noise: float, count: int, *tags: str) -> Results:
    chance, contest = random.Random(1), contest_of(list(speeds))
    contest.results["workloads"] = record(contest, "workloads", [
        (Case(name=f"case/{number}", threads=1, tags=list(tags), paced=False, steps=1, timings={}),
         {name: [{"seconds": speed * chance.lognormvariate(0, noise), "peak_kib": 1000, "faults": 0}
                 for _ in range(ROUNDS)] for name, speed in speeds.items()})
        for number in range(count)])
    return contest.results


def on_one_line(table: str) -> str:
    return " ".join(table.split())


class Verdicts(unittest.TestCase):
    def test_an_interval_is_students_on_logarithms(self) -> None:
        self.assertEqual(mean_of_samples([1, 2, 4]).show(), "2.00 (0.36–11.19)")

    def test_equals_come_out_level_however_many_they_are(self) -> None:
        results = simulate({OURS: 1, "a": 1, "b": 1, "c": 1, "build": 1}, 0.08, 200)
        for cases in (results["workloads"], results["builds"]["build, workloads"]):
            found = standings(cases)
            self.assertAlmostEqual(mean_ratios(found)[0].value, 1, delta=0.01)
            self.assertTrue(180 <= sum(each.time.may_be(1) for each in found) < 200)

    def test_a_clear_loss_is_found(self) -> None:
        results = simulate({OURS: 1.3, "fast": 1, "slow": 2, "build": 0.5}, 0.02, 1)
        (found,) = standings(results["workloads"])
        self.assertEqual(found.fastest, "fast")
        self.assertTrue(found.time.above(WORKLOAD_LIMIT))

    def test_handed_blocks_have_a_mean_over_each_single_peer(self) -> None:
        results = simulate({OURS: 1, "fast": 2, "slow": 4}, 0, 2, "handed")
        results["workloads"] += simulate({OURS: 1, "fast": 1, "slow": 1}, 0, 3)["workloads"]
        self.assertIn("across threads (2) | 0.50 (0.50–0.50) | 0.25 (0.25–0.25) |",
                      on_one_line(timed_tables.over_each_peer(results)))

    def test_a_wrong_or_missing_output_is_a_failure(self) -> None:
        outputs = {OURS: ["a", "b"], "glibc": ["a", "a"], "right": ["a", "a"], "mute": ["", ""]}
        contest = contest_of(list(outputs))
        with contextlib.redirect_stderr(io.StringIO()):
            kept = with_right_output(contest, "sort", {
                name: [{"output_digest": text, "output_bytes": len(text)} for text in texts]
                for name, texts in outputs.items()})
        self.assertEqual(list(kept), ["glibc", "right"])
        self.assertEqual(contest.failed, {f"sort on {OURS}", "sort on mute"})

    def test_publishing_one_part_keeps_the_others_and_says_so(self) -> None:
        results = empty_results()
        results["trim"][OURS] = [7_000_000]
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
            page = Path(folder, "README.md")
            page.write_text("".join(f"<!-- results: {key} -->\nold {key}\n<!-- end -->\n"
                                    for key in ("trim", "waves", "setup")))
            Path(folder, "docs").mkdir()
            Path(folder, "docs/benchmarks.md").touch()
            update_docs(results, Path(folder))
            text = on_one_line(page.read_text())
        self.assertEqual(re.findall(r"old \w+", text), ["old waves"])
        self.assertIn(f"{OURS} | 7.00 |", text)
        self.assertIn("from an earlier run: waves.", text)

    def test_a_run_without_peers_adds_its_builds_and_replaces_no_case(self) -> None:
        first = simulate({OURS: 1, "peer": 1}, 0, 1)
        whole = merge([first, simulate({OURS: 1, "build": 1}, 0, 1)])
        self.assertEqual(whole["workloads"], first["workloads"])
        self.assertEqual(list(whole["builds"]), ["build, workloads"])

    def test_runs_of_different_versions_are_not_published_together(self) -> None:
        with self.assertRaisesRegex(Failure, "version of ebbmalloc"):
            merge([empty_results("1"), empty_results("2")])

    def test_each_peer_has_a_mean_that_no_trap_enters(self) -> None:
        speeds: dict[str, float] = {OURS: 1.1, "fast": 1, "slow": 2}
        results = simulate(speeds, 0, 2)
        (trap,) = simulate({OURS: 1, "fast": 50, "slow": 1}, 0, 1, "trap")["workloads"]
        results["workloads"].append(trap)
        table = on_one_line(timed_tables.mean_times(results))
        self.assertIn("workloads (2) | 1.10 | 1.00 | 2.00 |", table)
        self.assertIn("traps (1) | 1.00 | 50.00 | 1.00 |", table)

    def test_only_the_failures_of_peers_may_be_published(self) -> None:
        results = empty_results()
        results["peers"] = ["peer"]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "results.json"
            results["failures"].append("sort on peer: it crashed")
            path.write_text(json.dumps(results))
            self.assertEqual(read_results(path)["failures"], results["failures"])
            results["failures"].append(f"sort on {OURS}: the output differs from that on peer")
            path.write_text(json.dumps(results))
            with self.assertRaisesRegex(Failure, OURS):
                read_results(path)

    def test_the_longest_held_lock_sets_the_cores(self) -> None:
        results = empty_results()
        results["locks"]["case/2"] = LockTimes(cpu_ns=1000, held_ns={"short": 1, "long": 4})
        self.assertRegex(probe_tables.locks(results), r"long \| +0\.400% \| +250 \|")


if __name__ == "__main__":
    unittest.main()
