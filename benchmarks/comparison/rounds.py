"""Times the cases of a part on every allocator, and records them."""

import random
import time
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

from .contest import SMOKE, Contest, Progress
from .measure import Figures, Job, measure
from .results import OURS, Case, Sample, summarise

PACED_STAGGER_SECONDS = 0.15  # longer than a phase, so that each works while the others sleep

Runs = dict[str, list[Figures]]  # by allocator


def run_case(contest: Contest, part: str, case: Case, job: Job, flags: Sequence[str]) -> Runs:
    everyone, rounds = contest.timed(), contest.effort.rounds[part]
    if not case["paced"]:
        return measure(contest, case["name"], job, everyone, rounds, ["--turns", *flags])

    # A case that sleeps can't take turns. It is mostly asleep, so all run side by side.
    def play(place: int) -> Runs:
        time.sleep(place * PACED_STAGGER_SECONDS * contest.effort.scale)
        return measure(contest, case["name"], job, [everyone[place]], rounds,
                       ["--no-warm-up", *flags])

    random.shuffle(everyone)
    with ThreadPoolExecutor(len(everyone)) as pool:
        return {name: found for runs in pool.map(play, range(len(everyone)))
                for name, found in runs.items()}


def with_right_output(contest: Contest, name: str, runs: Runs) -> Runs:
    """Leaves out those whose output is not glibc's, or without glibc, ours."""
    judge = next((each for each in ("glibc", OURS, *runs) if each in runs), "")
    right = {}
    for allocator, found in runs.items():
        if not all(each["output_bytes"] for each in found):
            contest.fail(f"{name} on {allocator}", "it gave no output")
        elif {each["output_digest"] for each in found} != {runs[judge][0]["output_digest"]}:
            contest.fail(f"{name} on {allocator}", f"the output differs from that on {judge}")
        else:
            right[allocator] = found
    return right


def record(contest: Contest, part: str, measured: Sequence[tuple[Case, Runs]]) -> list[Case]:
    """Returns the cases beside the peers, and records them beside each other build."""
    def beside(rivals: Collection[str]) -> list[Case]:
        cases = [case.copy() for case, _ in measured]
        for case, (_, runs) in zip(cases, measured):
            case["timings"] = {name: summarise([
                Sample(seconds=each["cpu_seconds" if case["paced"] else "seconds"],
                       peak_kib=int(each["peak_kib"]), faults=int(each["faults"]))
                for each in found]) for name, found in runs.items() if name in (OURS, *rivals)}
        return cases

    for build in contest.timed()[len(contest.allocators):]:
        contest.results["builds"][f"{build.name}, {part}"] = beside([build.name])
    return beside([each.name for each in contest.allocators])


def time_cases(contest: Contest, part: str, cases: Sequence[Case], jobs: Mapping[str, Job],
               flags: Sequence[str] = (), same_output: bool = False) -> list[Case]:
    progress = Progress(part, len(cases))
    # Nobody reads the times of a smoke run.
    is_smoke = contest.effort.name == SMOKE.name

    def play(case: Case) -> Runs:
        name = case["name"]
        progress.step(name)
        with contest.attempt(name):
            runs = run_case(contest, part, case, jobs[name],
                            [*flags, *(["--no-warm-up"] if is_smoke else [])])
            return with_right_output(contest, name, runs) if same_output else runs
        return {}

    with ThreadPoolExecutor(contest.results["machine"]["cpus"]) as pool:
        measured = list(pool.map(play, cases) if is_smoke else map(play, cases))
    return record(contest, part, list(zip(cases, measured)))
