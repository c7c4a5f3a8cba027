"""The hunt fails each kind of faulty allocator, for the right reason, and passes a sound one."""

import json
import os
import subprocess
import tempfile
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from comparison.allocators import Allocator
from hunt.draw import draw
from hunt.judge import COUNTS, MEASURES, Judge
from hunt.loads import CHOICES, PLAIN, parse
from hunt.runs import Figures, Machine

HUNT = Path(__file__).resolve().parents[2] / "tools" / "hunt"
PROGRAM = os.environ["EBB_HUNT_PROGRAM"]
FAULTY = os.environ["EBB_HUNT_FAULTY"]

# A fault of faulty.c, a load, and the ways in which it must fail.
CASES: list[tuple[str, str, list[str]]] = [
    ("none", "mib=48 size=300 spread=700 call=calloc order=random churn=200 keep=5 heaps=2", []),
    ("none", "mib=48 size=4M resize=append steps=500 abreast=4 own=100", []),
    ("waste", "mib=32 size=64K", ["peak"]),
    ("waste-in-heaps", "mib=32 size=64K", []),
    ("waste-in-heaps", "mib=32 size=64K heaps=2", ["peak"]),
    ("waste-in-heaps", "mib=32 size=64K heaps=2 ending=destroy", ["peak", "settled"]),
    ("hoard", "mib=32 size=1M", ["settled"]),
    ("purge", "mib=4 size=1M churn=30000", ["faults"]),
    ("pester", "mib=8 size=1K", ["calls"]),
    ("copy", "mib=1 size=96K resize=append steps=500", ["copied"]),
]
DAMAGE = [
    ("damage", "mib=8 size=1K", "a live block was overwritten"),
    ("dirty", "mib=8 size=1K call=calloc churn=100", "a zeroed block holds something else"),
    ("forget", "mib=8 size=1K resize=double", "realloc lost a block's contents"),
    ("crash", "mib=8 size=1K", "Aborted"),
]
# For each of the four blocks, glibc maps, remaps twice and unmaps.
REMAPPING = ("none", "mib=512 size=128M resize=append steps=3 abreast=4 touch=start")


def hunt(*words: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run([str(HUNT), "--program", PROGRAM, *words], capture_output=True, text=True,
                          check=False)


def judged(fault: str, line: str, *more: str) -> Any:
    with tempfile.NamedTemporaryFile("r") as file:
        done = hunt("--library", FAULTY, "--options", fault, "--load", line, "--json", file.name,
                    "--counts", *more)
        assert done.returncode in (0, 1) and not done.stderr, done.stderr
        result = json.load(file)[0]["loads"][0]
    assert done.returncode == bool(result["failures"]) and result["load"] in done.stdout, done
    return result


class Judging(unittest.TestCase):
    results: dict[tuple[str, str], Any]

    @classmethod
    def setUpClass(cls) -> None:
        """All at once, since each sleeps for five seconds."""
        trials = [case[:2] for case in CASES] + [case[:2] for case in DAMAGE] + [REMAPPING]
        with ThreadPoolExecutor(len(trials)) as pool:
            cls.results = dict(zip(trials, pool.map(judged, *zip(*trials))))

    def test_each_cost_is_named(self) -> None:
        for fault, line, failures in CASES:
            result = self.results[fault, line]
            with self.subTest(fault=fault, load=line):
                self.assertLessEqual(set(failures), set(result["failures"]), result)
                self.assertEqual(bool(failures), bool(result["failures"]), result)

    def test_damage_is_named(self) -> None:
        for fault, line, words in DAMAGE:
            result = self.results[fault, line]
            self.assertEqual(result["failures"], ["run"])
            self.assertIn(words, result["figures"]["error"])

    def test_a_runaway_is_stopped_and_fails(self) -> None:
        result = judged("hoard", "mib=4 size=64K churn=100000", "--jobs=1", "--memory=100")
        self.assertIn("stopped above 100 MiB", result["figures"]["error"])
        self.assertIn("peak", result["failures"])

    def test_glibcs_own_calls_are_counted_and_its_remaps_are_no_copies(self) -> None:
        figures = self.results[REMAPPING]["glibc"]
        self.assertGreaterEqual(figures["calls"], 4 * 4)
        self.assertLess(figures["copied"], 1)

    def test_time_is_judged_unless_only_counts_are(self) -> None:
        machine, glibc = Machine(Path(PROGRAM), 1, 100), Allocator("glibc", Path("libc.so.6"))
        for measures, seconds, failures in ((MEASURES, 1.3, []), (MEASURES, 1.4, ["time"]),
                                            (COUNTS, 9, [])):
            verdict = Judge(machine, glibc, measures).verdict(
                parse(""), glibc, Figures(time=1), Figures(time=seconds))
            self.assertEqual(verdict.failures(), failures)

    def test_shrinking_leaves_the_traits_that_matter(self) -> None:
        result = judged("waste-in-heaps", "mib=64 size=64K spread=25 order=random heaps=2",
                        "--shrink")
        self.assertEqual(result["shrunk"]["load"], "seed=0 mib=32 size=64K heaps=2")


class Loads(unittest.TestCase):
    def test_a_loads_line_repeats_it_and_every_trait_is_drawn(self) -> None:
        loads = [draw(seed) for seed in range(1000)]
        for load in loads:
            self.assertEqual(parse(str(load)), load)
        self.assertEqual({name for load in loads for name in load.traits()}, set(PLAIN))
        for name, choices in CHOICES.items():
            self.assertEqual({getattr(load, name) for load in loads}, set(choices))

    def test_bad_input_is_refused_with_its_cause(self) -> None:
        for words, cause in [
            (["--load", "sise=4"], "'sise' is no trait"),
            (["--load", "size=4"], "size must be from 16"),
            (["--load", "size=big"], "size must be a whole number"),
            (["--load", "order=any"], "order must be one of"),
            (["--load", "align=48"], "power of two"),
            (["--load", "mib=1M size=16"], "more than"),
            (["--seeds", "9-1"], "'9-1' is no"),
            (["--library", "absent.so"], "no such library"),
            (["--library", __file__], "doesn't start cleanly"),
        ]:
            done = hunt(*words)
            self.assertEqual(done.returncode, 2, words)
            self.assertIn(cause, done.stderr)


if __name__ == "__main__":
    unittest.main()
