"""The parts that time real programs under preload, and the check of a launcher on them."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from .allocators import Allocator
from .contest import SMOKE, Contest, announce
from .inputs import Inputs
from .processes import Failure
from .program_loads import PROGRAMS, Outcome, Trial
from .results import OURS, Case, Sample
from .rounds import sample_cases
from .standings import PROGRAM_LIMIT, allocator_means, standing

IN_MEMORY_FOLDER = "/dev/shm"  # keeps the disk out of the timing


def scratch_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(
        prefix="ebb-compare-",
        dir=IN_MEMORY_FOLDER if os.access(IN_MEMORY_FOLDER, os.W_OK) else None)


def run_program(name: str, program: str, inputs: Inputs, launcher: Sequence[str],
                settings: Mapping[str, str]) -> Outcome:
    with scratch_folder() as scratch:
        outcome = PROGRAMS[name].load(Trial(launcher, settings, program, inputs, Path(scratch)))
    if not outcome.output.strip():
        raise Failure("it gave no output")
    return outcome


class Runner:
    """Runs the programs that are installed, and holds each to its output without a preload."""

    def __init__(self, contest: Contest, flags: Sequence[str]) -> None:
        self.contest = contest
        self.flags = flags
        self.inputs = Inputs(contest.build_dir, contest.effort.scale)
        self.paths: dict[str, str] = {}
        for name in filter(contest.wants, PROGRAMS):
            if path := PROGRAMS[name].find():
                with contest.attempt(name):
                    self.prepare(name, path)
                    self.paths[name] = path
            else:
                contest.skip(f"{name}: not installed (Debian package {PROGRAMS[name].package})")

    def prepare(self, name: str, path: str) -> None:
        """Also makes the inputs and warms the page cache, before anything is timed."""
        if name not in self.contest.outputs:
            self.contest.ours.confirm_in([path, *PROGRAMS[name].check])
            self.contest.outputs[name] = run_program(name, path, self.inputs, [], {}).output

    def measure(self, case: Case, allocator: Allocator, tracer: Sequence[str] = ()) -> Sample:
        name = case["name"]
        with tempfile.NamedTemporaryFile("r") as file:
            launcher = [*tracer, self.contest.program("measure"), *self.flags, file.name,
                        str(allocator.library)]
            outcome = run_program(name, self.paths[name], self.inputs, launcher,
                                  allocator.settings())
            report = json.load(file)
        if outcome.output != self.contest.outputs[name]:
            raise Failure("the output differs from that without a preload")
        return Sample(seconds=outcome.seconds or report["ns"] / 1e9, peak_kib=report["peak_kib"],
                      faults=report["faults"])

    def sample(self, part: str) -> list[Case]:
        cases = [Case(name=name, threads=0, small=False, core=False, trap=False,
                      paced=PROGRAMS[name].slow, steps=0, timings={}) for name in self.paths]
        return sample_cases(self.contest, part, cases, self.measure, PROGRAM_LIMIT)

    def count_calls(self, case: Case, allocator: Allocator) -> None:
        what = f"the system calls of {case['name']} on {allocator.name}"
        with self.contest.attempt(what), tempfile.NamedTemporaryFile("r") as file:
            self.measure(case, allocator, ["strace", "-fc", "-U", "calls,name", "-o", file.name])
            total = re.search(r"(\d+) total", file.read())
            if total is None:
                raise Failure("strace printed no total")
            self.contest.results["calls"].setdefault(case["name"], {})[allocator.name] = int(
                total[1])


def time_programs(contest: Contest) -> None:
    runner = Runner(contest, [])
    cases = contest.results["programs"] = runner.sample("programs")
    if shutil.which("strace") is None:
        contest.skip("system calls: not installed (Debian package strace)")
        return
    # Tracing is slow, so it has runs of its own, and only on ours and on the one to beat.
    announce("programs: counting system calls")
    with ThreadPoolExecutor(contest.results["machine"]["cpus"] + 1) as pool:
        counting = []
        for case in sorted(cases, key=lambda each: not each["paced"]):
            found = standing(case)
            names = [OURS, found.rival] if found and contest.effort.name != SMOKE.name else [OURS]
            counting += [pool.submit(runner.count_calls, case, allocator)
                         for allocator in contest.allocators if allocator.name in names]
        for each in counting:
            each.result()


def time_on_small_pages(contest: Contest) -> None:
    """After the programs, only glibc and the peer with the best mean there run again."""
    means = {each.name: found[0] for each in contest.allocators[1:]
             if (found := allocator_means(contest.results["programs"], each.name))}
    if means:
        names = (OURS, "glibc", min(means, key=lambda name: means[name]))
        contest = replace(contest, builds=[each for each in contest.builds if not each.is_aside],
                          allocators=[each for each in contest.allocators if each.name in names])
    contest.results["small_pages"] = Runner(contest, ["--no-huge-pages"]).sample("small_pages")


def check_launcher(launcher: Path, build_dir: Path, wanted: re.Pattern[str]) -> int:
    """Every program must be installed, and give the same output through `launcher` as on glibc."""
    inputs, failures = Inputs(build_dir, 1), 0
    # The launcher may have to build first, and is told where as its caller was.
    settings = {name: os.environ[name] for name in ("EBB_BUILD_DIR", "HOME") if name in os.environ}
    for name in filter(wanted.search, PROGRAMS):
        try:
            path = PROGRAMS[name].find()
            if path is None:
                raise Failure(f"not installed (Debian package {PROGRAMS[name].package})")
            expected = run_program(name, path, inputs, ["env", "LD_PRELOAD=libc.so.6"], {})
            if run_program(name, path, inputs, [str(launcher)], settings).output != expected.output:
                raise Failure("the output differs from that on glibc")
            print(f"{name}: the same output")
        except Failure as failure:
            print(f"FAILED {name}: {failure}")
            failures += 1
    return 1 if failures else 0
