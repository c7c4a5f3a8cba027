"""The parts that run real programs under preload, and the check of a launcher on them."""

import os
import re
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from .allocators import Allocator
from .contest import Contest
from .inputs import Inputs
from .measure import Job
from .processes import Failure, started
from .program_loads import PROGRAMS, Trial, installed_jobs
from .results import OURS, Case
from .rounds import time_cases
from .standings import allocator_means


def program_jobs(contest: Contest) -> dict[str, Job]:
    return installed_jobs(contest, PROGRAMS, contest.effort.work["programs"])


def time_part(contest: Contest, part: str, *flags: str) -> list[Case]:
    jobs = program_jobs(contest)
    cases = [Case(name=name, threads=0, steps=0, tags=[], paced=PROGRAMS[name].slow, timings={})
             for name in jobs]
    return time_cases(contest, part, cases, jobs, flags, same_output=True)


def time_programs(contest: Contest) -> None:
    contest.results["programs"] = time_part(contest, "programs")


def time_on_small_pages(contest: Contest) -> None:
    """After the programs, only glibc and the peer with the best mean there run again."""
    means = {each.name: found[0] for each in contest.allocators[1:]
             if (found := allocator_means(contest.results["programs"], each.name))}
    if means:
        names = (OURS, "glibc", min(means, key=lambda name: means[name]))
        contest = replace(contest,
                          allocators=[each for each in contest.allocators if each.name in names])
    contest.results["small_pages"] = time_part(contest, "small_pages", "--no-huge-pages")


def output_through(launcher: Sequence[str], settings: Mapping[str, str], job: Job) -> str:
    """One run that is not timed."""
    with tempfile.TemporaryDirectory() as scratch:
        def step(words: Sequence[str], variables: Mapping[str, str], text: str = "") -> str:
            with started(words, variables, folder=Path(scratch)) as child:
                return child.finish(text)[0]

        step(["sh", "-c", job.prepare], {})
        output = step([*launcher, *job.words], {**settings, **job.variables},
                      job.input.read_bytes().decode() if job.input else "")
        if job.check:
            output = step(["sh", "-c", job.check], {})
    if not output.strip():
        raise Failure("it gave no output")
    return output


def count_calls(contest: Contest) -> None:
    """Tracing is slow, so it has runs of its own, and only on ours and glibc."""
    if shutil.which("strace") is None:
        contest.skip("system calls: not installed (Debian package strace)")
        return

    def count(name: str, job: Job, allocator: Allocator) -> None:
        what = f"the system calls of {name} on {allocator.name}"
        with contest.attempt(what), tempfile.NamedTemporaryFile("r") as file:
            output_through(["strace", "-fc", "-U", "calls,name", "-o", file.name,
                            "-E", f"LD_PRELOAD={allocator.library}"], allocator.settings(), job)
            total = re.search(r"(\d+) total", file.read())
            if total is None:
                raise Failure("strace printed no total")
            contest.results["calls"].setdefault(name, {})[allocator.name] = int(total[1])

    with ThreadPoolExecutor(contest.results["machine"]["cpus"] + 1) as pool:
        for counting in [pool.submit(count, name, job, allocator)
                         for name, job in program_jobs(contest).items()
                         for allocator in contest.allocators if allocator.name in (OURS, "glibc")]:
            counting.result()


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
            job = PROGRAMS[name].load(Trial(path, inputs))
            expected = output_through(["env", "LD_PRELOAD=libc.so.6"], {}, job)
            if output_through([str(launcher)], settings, job) != expected:
                raise Failure("the output differs from that on glibc")
            print(f"{name}: the same output")
        except Failure as failure:
            print(f"FAILED {name}: {failure}")
            failures += 1
    return 1 if failures else 0
