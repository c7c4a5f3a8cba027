"""The parts with a probe of their own: latency, resident memory, waves and scaling."""

import json
import statistics
import time
from contextlib import AbstractContextManager, ExitStack
from typing import Any

from .allocators import Allocator
from .contest import Contest, Progress
from .machine import memory_gib
from .processes import run, started
from .results import Footprint, Latency, Scaling, Waves, lower_quartile

SCALING_RESIDENT_SHARE = 0.3  # of the heap, with room to spare
WAVE_SETTINGS = {"default": "", "decay=off": "decay=off"}


def measure_latency(contest: Contest) -> None:
    def measure(_: str, allocator: Allocator) -> dict[str, float]:
        return contest.probe("latency", allocator, contest.effort.latency_seconds,
                             contest.effort.scale)[0]

    if not contest.wants("latency"):
        return
    measured = contest.interleave("latency", ["latency"], contest.effort.rounds["latency"],
                                  measure)
    for name, reports in measured["latency"].items():
        p50, p99, p999, slowest = (lower_quartile([report[key] for report in reports])
                                   for key in ("p50_ns", "p99_ns", "p999_ns", "max_ns"))
        contest.results["latency"][name] = Latency(
            p50_ns=p50, p99_ns=p99, p999_ns=p999, max_ns=slowest,
            returned_kib=statistics.median(report["returned_kib"] for report in reports))


def measure_memory(contest: Contest) -> None:
    effort = contest.effort
    program = contest.program("footprint")

    def measure(scenario: str, allocator: Allocator,
                turn: AbstractContextManager[None]) -> Footprint:
        with ExitStack() as stack:
            with turn:
                child = stack.enter_context(started(
                    [program, scenario, str(effort.settle_seconds), str(effort.scale)],
                    allocator.preload()))
                child.read_line()
            report = json.loads(child.read_line())
            child.finish()
        allocator.confirm(report["malloc"])
        return Footprint(peak_kib=report["peak_kib"], floor_kib=report["floor_kib"],
                         settle_seconds=effort.settle_seconds, trace_kib=report["trace_kib"])

    scenarios = list(filter(contest.wants, run([program], {})[0].split()))
    contest.results["memory"] = contest.settle_side_by_side("memory", scenarios, measure)


def measure_waves(contest: Contest) -> None:
    """Two processes take turns, each with its own pause between waves."""
    if not contest.wants("waves"):
        return
    effort = contest.effort
    waves = {setting: Waves(seconds=[], faults=[]) for setting in WAVE_SETTINGS}
    due = dict.fromkeys(WAVE_SETTINGS, time.monotonic())
    progress = Progress("waves", effort.waves * len(WAVE_SETTINGS))
    with contest.attempt("waves"), ExitStack() as stack:
        children = {
            setting: stack.enter_context(started([contest.program("waves"), str(effort.scale)],
                                                 contest.ours.with_options(options).preload()))
            for setting, options in WAVE_SETTINGS.items()}
        for _ in range(effort.waves):
            for setting, child in children.items():
                progress.step(setting)
                time.sleep(max(0.0, due[setting] - time.monotonic()))
                child.write_line()
                report = json.loads(child.read_line())
                due[setting] = time.monotonic() + effort.wave_gap_seconds
                contest.ours.confirm(report["malloc"])
                waves[setting]["seconds"].append(report["ns"] / 1e9)
                waves[setting]["faults"].append(report["faults"])
        for child in children.values():
            child.finish()
        contest.results["waves"] = waves


def measure_scaling(contest: Contest) -> None:
    heaps: dict[str, tuple[str, int]] = {}
    for shape in ("blocks", "runs", "growth"):
        for heap_mib in contest.effort.heaps_mib if contest.wants(f"scaling-{shape}") else ():
            name = f"scaling-{shape} at {heap_mib} MiB"
            if heap_mib / 1024 * SCALING_RESIDENT_SHARE > memory_gib("MemAvailable"):
                contest.skip(f"{name}: too little memory is available")
            else:
                heaps[name] = shape, heap_mib

    def measure(name: str, allocator: Allocator) -> dict[str, Any]:
        return contest.probe("scaling", allocator, *heaps[name])[0]

    # Pages that went back would fault when they are used again.
    ours = contest.ours.with_options("decay=off")
    measured = contest.interleave("scaling", list(heaps), contest.effort.rounds["scaling"], measure,
                                  [ours])
    for name, (shape, heap_mib) in heaps.items():
        for rounds in measured[name].values():
            clean = [ns for report in rounds for ns in report["clean_slice_ns"]]
            contest.results["scaling"].append(Scaling(
                shape=shape, heap_mib=heap_mib, holes=rounds[0]["holes"],
                clean_share=len(clean) / sum(report["slices"] for report in rounds),
                call_ns=lower_quartile(clean) / rounds[0]["calls_in_slice"] if clean else None))
