"""The part that times the cases of ebb-workloads."""

import json

from .allocators import Allocator
from .contest import Contest
from .processes import run
from .results import Case, Sample
from .rounds import sample_cases
from .standings import WORKLOAD_LIMIT


def list_cases(contest: Contest, *flags: str) -> list[Case]:
    listing, _ = run([contest.program("workloads"), "--cases", *flags], {})
    return [Case(name=entry["name"], threads=entry["threads"], steps=0, timings={},
                 small=bool(entry["small"]), core=bool(entry["core"]), paced=bool(entry["paced"]),
                 trap=bool(entry["trap"]))
            for entry in map(json.loads, listing.splitlines()) if contest.wants(entry["name"])]


def run_case(contest: Contest, case: Case, allocator: Allocator, *flags: str) -> tuple[Sample, str]:
    """Returns the measurement and the standard error, and notes the steps in `case`."""
    output, errors = run(
        [contest.program("workloads"), f"--benchmark_filter=^{case['name']}/", *flags,
         "--benchmark_format=json", f"--scale={contest.effort.scale}"], allocator.preload())
    report = json.loads(output)
    allocator.confirm(report["context"]["malloc"])
    (figures,) = report["benchmarks"]
    case["steps"] = int(figures["steps"])
    return Sample(seconds=figures["cpu_time" if case["paced"] else "real_time"] / 1000,
                  peak_kib=int(figures["peak_kib"]), faults=int(figures["faults"])), errors


def time_workloads(contest: Contest) -> None:
    contest.results["workloads"] = sample_cases(
        contest, "workloads", list_cases(contest),
        lambda case, allocator: run_case(contest, case, allocator)[0], WORKLOAD_LIMIT)
