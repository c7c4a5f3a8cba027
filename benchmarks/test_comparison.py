"""The statistics of tools/compare, on simulated allocators whose true speeds are known."""

import contextlib
import io
import json
import math
import random
import re
import tempfile
import unittest
from dataclasses import replace
from pathlib import Path

from comparison import probe_tables, timed_tables
from comparison.allocators import Allocator
from comparison.contest import FULL, Contest
from comparison.intervals import t_quantile
from comparison.machine import describe_machine
from comparison.processes import Failure
from comparison.publish import merge, read_results
from comparison.results import OURS, Case, LockTimes, Results, Sample, no_results
from comparison.rounds import FIRST_ROUNDS, sample_cases
from comparison.standings import WORKLOAD_LIMIT, mean_ratios, standings

EFFORT = replace(FULL, most_rounds=10)


def empty_results(version: str = "1") -> Results:
    return no_results("full", "today", 1, "", describe_machine(), {OURS: version})


def simulate(speeds: dict[str, float], noise: float, count: int,
             deadline: float = math.inf) -> Results:
    """An allocator named `build` is another build, and the others beside ours are peers."""
    random.seed(1)
    everyone = [Allocator(name, Path(name)) for name in speeds]
    contest = Contest(EFFORT, [each for each in everyone if each.name != "build"],
                      [each for each in everyone if each.name == "build"], Path(), re.compile(""),
                      empty_results(), deadline)
    cases = [Case(name=f"case/{number}", threads=1, small=False, core=False, paced=False, steps=1,
                  trap=False, timings={}) for number in range(count)]

    def measure(_: Case, allocator: Allocator) -> Sample:
        return Sample(seconds=speeds[allocator.name] * random.lognormvariate(0, noise),
                      peak_kib=1000, faults=0)

    with contextlib.redirect_stderr(io.StringIO()):
        contest.results["workloads"] = sample_cases(contest, "workloads", cases, measure,
                                                    WORKLOAD_LIMIT)
    return contest.results


def rounds_of(results: Results) -> dict[str, int]:
    return {name: len(each["samples"]) for name, each in results["workloads"][0]["timings"].items()}


class Verdicts(unittest.TestCase):
    def test_quantiles_agree_with_the_tables(self) -> None:
        for freedom, quantile in ((1, 12.706), (4, 2.776), (5, 2.571), (30, 2.042)):
            self.assertAlmostEqual(t_quantile(freedom), quantile, delta=0.005)

    def test_equals_come_out_level_however_many_they_are(self) -> None:
        results = simulate({OURS: 1, "a": 1, "b": 1, "c": 1, "build": 1}, 0.08, 200)
        for cases in (results["workloads"], results["builds"]["build, workloads"]):
            found = standings(cases)
            self.assertAlmostEqual(mean_ratios(found)[0].value, 1, delta=0.01)
            self.assertTrue(180 <= sum(each.time.may_be(1) for each in found) < 200)

    def test_a_clear_loss_is_found_early_and_a_slow_peer_is_dropped(self) -> None:
        results = simulate({OURS: 1.3, "fast": 1, "slow": 2, "build": 0.5}, 0.02, 1)
        (found,) = standings(results["workloads"])
        self.assertEqual(found.fastest, "fast")
        self.assertTrue(found.time.above(WORKLOAD_LIMIT))
        self.assertEqual(rounds_of(results), {OURS: EFFORT.least_rounds,
                                              "fast": EFFORT.least_rounds, "slow": FIRST_ROUNDS})

    def test_an_open_verdict_is_sampled_until_the_budget_ends(self) -> None:
        speeds = {OURS: WORKLOAD_LIMIT, "peer": 1}
        self.assertEqual(rounds_of(simulate(speeds, 0.1, 1))[OURS], EFFORT.most_rounds)
        self.assertEqual(rounds_of(simulate(speeds, 0.1, 1, deadline=0))[OURS], FIRST_ROUNDS)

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
        results["allocators"] = dict.fromkeys(speeds, "1")
        (trap,) = simulate({OURS: 1, "fast": 50, "slow": 1}, 0, 1)["workloads"]
        trap["trap"] = True
        results["workloads"].append(trap)
        table = " ".join(timed_tables.mean_times(results).split())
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
