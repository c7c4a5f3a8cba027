"""The part that times the cases of ebb-workloads."""

import json

from .contest import Contest
from .measure import Job
from .processes import run
from .results import Case
from .rounds import time_cases


def list_cases(contest: Contest, scale: float, *flags: str) -> list[Case]:
    listing, _ = run([contest.program("workloads"), "--cases", f"--scale={scale}", *flags], {})
    return [Case(name=entry["name"], threads=entry["threads"], steps=entry["steps"],
                 tags=entry["tags"].split(), paced="paced" in entry["tags"], timings={})
            for entry in map(json.loads, listing.splitlines()) if contest.wants(entry["name"])]


def command_for(contest: Contest, case: Case, scale: float) -> list[str]:
    return [contest.program("workloads"), f"--benchmark_filter=^{case['name']}/",
            "--benchmark_format=json", f"--scale={scale}"]


def time_workloads(contest: Contest) -> None:
    scale = contest.effort.work["workloads"]
    cases = list_cases(contest, scale)
    contest.results["workloads"] = time_cases(contest, "workloads", cases, {
        case["name"]: Job(command_for(contest, case, scale)) for case in cases})
