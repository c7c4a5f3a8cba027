"""ebb-compare on commands that end by themselves."""

import itertools
import math
import os
import re
import shutil
import signal
import statistics
import sys
import unittest

from comparing import LIBRARY, SPINNER, STATIC_SPINNER, TWO, Case

MARKS = ("--env=glibc:MARK=g", "--env=ebbmalloc:MARK=e")


class Measuring(Case):
    def test_by_default_there_is_a_table_with_glibc_and_ours_and_progress(self) -> None:
        output, errors = self.compare("-r2", SPINNER, "1")
        self.assertRegex(output, r"\nglibc +0\.\d+ +1\.000 +0\.\d+ +\d+\.\d +\d+\n"
                                 r"ebbmalloc +[\d.]+ +[\d.]+ \([\d.]+-[\d.]+\)")
        self.assertIn("Means of 2 rounds, taking turns.", output)
        self.assertIn("round 2 of 2", errors)
        self.assertEqual(self.compare("--quiet", "-r1", TWO, "true")[1], "")

    def test_each_copy_runs_on_its_own_allocator(self) -> None:
        shutil.copy(LIBRARY, self.folder / "libother.so")
        self.environment["LD_PRELOAD"] = LIBRARY
        self.compare("-r1", "--no-warm-up", "--with=libother.so", "--only=glibc,ebbmalloc,other",
                     "--scratch", "--check", f"cp maps {self.folder}/$EBB_COMPARE_ALLOCATOR",
                     "cat /proc/self/maps >maps")
        for name, expected in (("glibc", []), ("ebbmalloc", ["ebbmalloc"]), ("other", ["other"])):
            mapped = re.findall(r"/lib(ebbmalloc|other)\.so", (self.folder / name).read_text())
            self.assertEqual(sorted(set(mapped)), expected)

    def test_a_library_is_given_a_name_that_is_free(self) -> None:
        shutil.copy(LIBRARY, self.folder / "libebbmalloc.so")
        report = self.report("-r1", "--with=./libebbmalloc.so", f"--with=mine={LIBRARY}", "true")
        names = [each["name"] for each in report["allocators"]]
        self.assertEqual(names[:2] + names[-2:], ["glibc", "ebbmalloc", "ebbmalloc#2", "mine"])

    def test_copies_alternate_only_when_they_take_turns(self) -> None:
        def stretches(method: str) -> int:
            self.compare(method, "-r1", "--no-warm-up", TWO, *MARKS, SPINNER, "150", method)
            marks = (self.folder / method).read_text()
            self.assertEqual((marks.count("g"), marks.count("e")), (150, 150))
            return len(list(itertools.groupby(marks)))

        self.assertGreater(stretches("--turns"), 3)
        self.assertEqual(stretches("--serial"), 2)

    def test_figures_take_in_the_children(self) -> None:
        fill = f"{sys.executable} -S -c 'bytes(range(256)) * (256 << 10)'"
        report = self.report("--turns", "-r1", "--no-warm-up", "--no-huge-pages", TWO,
                             f"{SPINNER} 50; {fill}; true")
        for each in report["allocators"]:
            self.assertGreaterEqual(each["mean"]["cpu_seconds"], 0.05)
            self.assertTrue(64 << 10 < each["mean"]["peak_kib"] < 128 << 10, each)
            self.assertGreater(each["mean"]["faults"], (64 << 20) / os.sysconf("SC_PAGESIZE"))

    def test_the_interval_is_students_on_the_rounds_ratios(self) -> None:
        for rounds, quantile in ((3, 4.303), (13, 2.179)):
            base, ours = self.report(f"-r{rounds}", TWO, "true")["allocators"]
            logs = [math.log(mine["seconds"] / theirs["seconds"])
                    for mine, theirs in zip(ours["samples"], base["samples"])]
            reach = quantile * statistics.stdev(logs) / math.sqrt(rounds)
            for key, steps in (("low", -1), ("value", 0), ("high", 1)):
                self.assertAlmostEqual(math.log(ours["time_ratio"][key]),
                                       statistics.fmean(logs) + steps * reach, delta=reach / 200)

    def test_commands_that_cannot_take_turns_run_one_after_another(self) -> None:
        for command, reason in (("sleep 0.3", "sleeps"), ("echo a >file", "writes"),
                                (f"setsid {SPINNER} 200; true", "process groups")):
            report = self.report("-r1", "--only=glibc", command)
            self.assertEqual(report["method"], "serial")
            self.assertIn(reason, report["reason"])

    def test_output_and_files_in_scratch_folders_do_not_prevent_turns(self) -> None:
        self.assertEqual(self.report("-r1", TWO, "echo a; echo b >&2")["method"], "turns")
        report = self.report("-r2", TWO, "--scratch", "--prepare=mkdir mine",
                             "--check=test -s mine/file", "echo a >mine/file")
        self.assertEqual(report["method"], "turns")

    def test_every_run_gets_the_whole_input(self) -> None:
        (self.folder / "input").write_bytes(b"x" * 3_000_000)
        report = self.report("-r2", TWO, "--input=input", "cat")
        self.assertEqual({sample["output_bytes"] for each in report["allocators"]
                          for sample in each["samples"]}, {3_000_000})
        with (self.folder / "input").open() as file:
            self.compare("-r2", TWO, "grep", "-q", "x", stdin=file.fileno())

    def test_a_change_of_output_is_pointed_out(self) -> None:
        self.assertIn("output on ebbmalloc differs", self.compare("-r2", TWO, *MARKS,
                                                                  "echo $MARK")[0])
        self.assertNotIn("differs", self.compare("-r2", TWO, "echo same")[0])

    def test_json_holds_any_text(self) -> None:
        odd = 'q"\\ \n\x1b%s é😀'
        report = self.report("-r1", "--no-warm-up", f'--with=é"\\={LIBRARY}', '--only=é"\\',
                             "sh", "-c", 'printf %s "$0$1" >&2; exit 1', odd, b"\xff\xc3(",
                             status=1)
        self.assertEqual(report["command"][3:], [odd, "\ufffd\ufffd("])
        self.assertEqual(report["allocators"][0]["name"], 'é"\\')
        self.assertTrue(report["allocators"][0]["failure"].endswith(odd + "\ufffd\ufffd("))


class Failing(Case):
    def test_a_command_that_fails_by_itself_is_said_to_once(self) -> None:
        output, _ = self.compare(r"printf 'bad\033[2J\nluck' >&2; exit 3", status=1)
        self.assertEqual(output, "Failed on every allocator: the command, with no preload, "
                                 "exited with status 3: bad [2J luck\n")
        self.assertRegex(self.compare("no-such-program", status=1)[0], "no-such-program: No such")

    def test_a_crash_on_one_allocator_leaves_the_others_figures(self) -> None:
        for method in ("--turns", "--serial"):
            report = self.report(method, "-r2", TWO, *MARKS, '[ "$MARK" != g ] || kill -9 $$',
                                 status=1)
            glibc, ours = report["allocators"]
            self.assertIn("signal 9", glibc["failure"])
            self.assertNotIn("mean", glibc)
            self.assertEqual((report["baseline"], len(ours["samples"])), ("ebbmalloc", 2))

    def test_a_preload_that_does_not_take_gives_no_figures(self) -> None:
        for failure in self.failures(TWO, STATIC_SPINNER, "1"):
            self.assertIn("statically linked", failure)
        for method, command in (("--turns", f"{STATIC_SPINNER} 250; true"),
                                ("--serial", f"env -u LD_PRELOAD {SPINNER} 250")):
            (failure,) = self.failures(method, "-r1", "--no-warm-up", "--only=ebbmalloc", command)
            self.assertRegex(failure, "did not take: .*spinner")

    def test_failing_helpers_and_endless_commands_are_named(self) -> None:
        for words, cause in ((["--prepare=exit 4", "true"], "--prepare exited with status 4"),
                             (["--check=exit 5", "true"], "--check exited with status 5"),
                             (["--timeout=0.05", "sleep", "600"], "ran out of time"),
                             (["--timeout=0.05", "--turns", "sleep", "600"], "ran out of time")):
            for failure in self.failures("--no-warm-up", "--scratch", TWO, *words):
                self.assertIn(cause, failure)

    def test_bad_arguments_are_refused_with_their_cause(self) -> None:
        (self.folder / "text.so").write_text("no library")
        shutil.copy(LIBRARY, self.folder / "a b.so")
        for words, cause in (
                (["--fast"], "--fast is not an option"), (["--rounds=0"], "from 1 to 1000"),
                (["--rounds=2x"], "'2x'"), (["--timeout=nan"], "--timeout takes"),
                (["--with=/no/lib.so"], "No such file"), (["--with=libno.so"], "cannot find"),
                (["--with=text.so"], "cannot find or load"), (["--with=a b.so"], "a space"),
                (["--with=libm.so.6"], "does not replace malloc"), (["--with=a="], "NAME=LIBRARY"),
                (["--with=a=glibc"] * 2, "two allocators"), (["--with=glibc"] * 33, "at most 32"),
                (["--only=glibc,other"], "'other' is neither"), (["--only="], "'' is neither"),
                (["--env=A=1"], "NAME:VARIABLE=VALUE"), (["--env=who:A=1"], "called 'who'"),
                (["--input=none"], "cannot read none"), (["--input=."], "takes a file"),
                (["--ready=true"], "needs --load"), (["--load=true", "--turns"], "only one of"),
                (["--load=true", "--settle=5,2"], "rising"), (["--load=a"] * 2, "only once")):
            with self.subTest(words):
                output, errors = self.compare(*words, "touch", "ran", status=125)
                self.assertEqual(output, "")
                self.assertIn(cause, errors)
        self.assertFalse((self.folder / "ran").exists())
        self.assertIn("no command", self.compare(status=125)[1])
        self.assertIn("--with needs a value", self.compare("--with", status=125)[1])


class Ending(Case):
    def interrupt(self, number: signal.Signals, prefix: str = "") -> None:
        """Each copy has a child and a daemon. At any time one copy is stopped."""
        process = self.start("--turns", "--no-warm-up", "--scratch", TWO, *MARKS,
                             f"{prefix} (setsid sleep 600 &); "
                             f"{SPINNER} 600000 {self.folder}/$MARK; true")
        self.wait_until(lambda: all((self.folder / mark).exists() for mark in "ge"))
        self.assertGreater(len(self.leftovers()), 6)
        os.killpg(process.pid, number)
        self.assertEqual(process.wait(), -number)

    def test_ctrl_c_leaves_nothing_behind(self) -> None:
        self.interrupt(signal.SIGINT)

    def test_nor_does_it_of_a_command_that_ignores_requests_to_end(self) -> None:
        self.interrupt(signal.SIGTERM, "trap '' TERM HUP INT;")

    def test_sigkill_leaves_nothing_behind(self) -> None:
        self.interrupt(signal.SIGKILL)
        self.wait_until(lambda: not self.leftovers())

    def test_what_a_command_leaves_running_is_ended(self) -> None:
        self.compare("-r1", TWO, "setsid sleep 600 & sleep 600 &")


if __name__ == "__main__":
    # A shell ignores this in a job that it starts in the background, and children inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    unittest.main()
