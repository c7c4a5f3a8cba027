"""The parts that run the counting build: what threads share, and how long common locks are held."""

import json
import re
from typing import Any, cast

from .allocators import Allocator
from .contention import apart_cases, run_apart
from .contest import Contest, Progress
from .processes import Failure, run
from .results import Case, Counts, LockTimes
from .workloads import command_for, list_cases

MANY_CORES = 64
COUNTING_LIBRARY = "benchmarks/libebbcounting.so"


def counting_build(contest: Contest) -> Allocator:
    return Allocator("the counting build", contest.build_dir / COUNTING_LIBRARY,
                     contest.ours.options)


def run_case(contest: Contest, case: Case, counting: Allocator, *flags: str) -> str:
    """Returns the standard error stream."""
    return run([*command_for(contest, case, contest.effort.scale), *flags], counting.preload())[1]


def parse_counts(errors: str) -> dict[str, Any]:
    line = re.search(r"^ebbmalloc counts: (\{.*\})$", errors, re.MULTILINE)
    if line is None:
        raise Failure("the counting build printed no counts")
    counts: dict[str, Any] = json.loads(line[1])
    if counts["operations"] == 0:
        raise Failure("the counting build counted no operations")
    return counts


def count_sharing(contest: Contest) -> None:
    counting = counting_build(contest).with_options(f"shards={MANY_CORES}")
    cases = [case for case in list_cases(contest, contest.effort.scale)
             if "small" in case["tags"] and case["threads"] == MANY_CORES]
    progress = Progress("counts", len(cases))
    for case in cases:
        progress.step(case["name"])
        with contest.attempt(f"{case['name']} on {counting.name}"):
            errors = run_case(contest, case, counting)
            contest.results["counts"][case["name"]] = cast(Counts, parse_counts(errors))


def time_locks(contest: Contest) -> None:
    """With no more threads than CPUs, since a holder that is descheduled still holds its lock."""
    counting = counting_build(contest)
    threads = min(MANY_CORES, contest.results["machine"]["cpus"]) // 2 * 2
    if threads == 0:
        contest.skip("locks: they need two CPUs")
        return
    flag = f"--threads={threads}"
    workloads = {case["name"]: case for case in list_cases(contest, contest.effort.scale, flag)}
    apart = apart_cases(contest)
    progress = Progress("locks", len(workloads) + len(apart))
    for name in [*workloads, *apart]:
        progress.step(name)
        with contest.attempt(f"{name} on {counting.name}"):
            counts = parse_counts(run_apart(contest, *apart[name], counting)[1] if name in apart
                                  else run_case(contest, workloads[name], counting, flag))
            if not counts.get("held_ns") or not counts.get("cpu_ns"):
                contest.skip("locks: the counting build does not time them")
                return
            contest.results["locks"][name] = LockTimes(cpu_ns=counts["cpu_ns"],
                                                       held_ns=counts["held_ns"])
