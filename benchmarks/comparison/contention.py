"""The parts that look for cliffs: a second thread, giving memory back, and the soft limit."""

import statistics

from .allocators import Allocator
from .contest import Contest
from .results import Pressure, Stalls

WAYS = ("plain", "aligned", "zeroed", "grown")
APART_ROUNDS = 2  # in each process; they share its luck, and so make one sample
APART_WINDOW_SECONDS = 0.015

SOFT_LIMIT_KIB = 200 * 1024
LEAST_SOFT_LIMIT_KIB = 1024
LIVE_SHARES = {"below": 0.8, "above": 1.05}  # of the soft limit
LARGEST_BUFFERS_KIB = (300, 2000)
PRESSURE_SECONDS = 0.4

TRIM_THREADS = 64
TRIM_SECONDS = 5


def size_name(size: int) -> str:
    for unit, letter in ((1 << 20, "m"), (1 << 10, "k")):
        if size >= unit:
            return f"{size // unit}{letter}"
    return f"{size}b"


def apart_cases(contest: Contest) -> dict[str, tuple[str, int]]:
    return {name: (way, size) for size in contest.effort.apart_bytes for way in WAYS
            if contest.wants(name := f"apart-{way}-{size_name(size)}")}


def run_apart(contest: Contest, way: str, size: int, allocator: Allocator) -> tuple[float, str]:
    """Returns the time of two threads over that of one, and the standard error stream."""
    report, errors = contest.probe("apart", allocator, way, size, APART_ROUNDS,
                                   APART_WINDOW_SECONDS * contest.effort.scale)
    return statistics.geometric_mean(each["together_ns"] / each["alone_ns"]
                                     for each in report["rounds"]), errors


def measure_apart(contest: Contest) -> None:
    if contest.results["machine"]["cpus"] < 2:
        contest.skip("apart: it needs two CPUs")
        return
    cases = apart_cases(contest)
    found = contest.results["apart"] = {name: {} for name in cases}
    # The peers only show what the machine allows, so they get fewer rounds.
    most = contest.effort.rounds["apart"]
    for allocators, rounds in (([contest.ours], most), (contest.allocators[1:], min(2, most))):
        for name, ratios in contest.interleave(
                "apart", list(cases), rounds,
                lambda name, allocator: run_apart(contest, *cases[name], allocator)[0],
                allocators).items():
            found[name].update(ratios)


def measure_stalls(contest: Contest) -> None:
    """On ours alone: an allocator that keeps the memory has nothing to stall for."""
    effort = contest.effort

    def measure(name: str, allocator: Allocator) -> Stalls:
        report, _ = contest.probe("stalls", allocator, name.removeprefix("stalls-"),
                                  effort.settle_seconds, effort.scale)
        return Stalls(malloc_ns=report["malloc_ns"], free_ns=report["free_ns"],
                      statistics_ns=report["statistics_ns"], empty_ns=report["empty_ns"],
                      returned_kib=report["returned_kib"])

    names = list(filter(contest.wants, ("stalls-lone", "stalls-threaded")))
    measured = contest.interleave("stalls", names, effort.rounds["stalls"], measure, [contest.ours])
    contest.results["stalls"] = {name.removeprefix("stalls-"): runs
                                 for name, found in measured.items() for runs in found.values()}


def measure_pressure(contest: Contest) -> None:
    if not contest.wants("pressure"):
        return
    scale = contest.effort.scale
    limit_kib = max(LEAST_SOFT_LIMIT_KIB, int(SOFT_LIMIT_KIB * scale))

    cases = {f"{side}, {largest} KiB": (int(limit_kib * share), largest)
             for largest in LARGEST_BUFFERS_KIB for side, share in LIVE_SHARES.items()}

    def measure(name: str, allocator: Allocator) -> Pressure:
        live_kib, largest = cases[name]
        report, _ = contest.probe("pressure", allocator, live_kib, largest,
                                  PRESSURE_SECONDS * scale)
        return Pressure(limit_kib=limit_kib, live_kib=live_kib, step_ns=report["step_ns"],
                        step_faults=report["step_faults"], resident_kib=report["resident_kib"])

    measured = contest.interleave("pressure", list(cases), contest.effort.rounds["pressure"],
                                  measure, [contest.ours.with_options(f"soft_limit={limit_kib}K")])
    if all(measured.values()):
        contest.results["pressure"] = {side: runs for side, found in measured.items()
                                       for runs in found.values()}


def measure_trim(contest: Contest) -> None:
    """Of the peers, only glibc is sure to answer malloc_trim."""
    if not contest.wants("trim"):
        return
    trimmers = [contest.ours, *(each for each in contest.builds if not each.malloc_conf),
                *(each for each in contest.allocators if each.name == "glibc")]

    def measure(_: str, allocator: Allocator) -> int:
        return int(contest.probe("trim", allocator, TRIM_THREADS,
                                 TRIM_SECONDS * contest.effort.scale)[0]["trim_ns"])

    contest.results["trim"] = contest.interleave("trim", ["trim"], contest.effort.rounds["trim"],
                                                 measure, trimmers)["trim"]
