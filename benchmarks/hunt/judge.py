"""The bounds, and the trial that holds allocators to them on one load."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from comparison.allocators import Allocator
from comparison.processes import Failure

from .draw import MOST_RESIDENT_MIB
from .loads import Load, simplifications, simplified
from .runs import Figures, Machine, touch_memory

SETTLE_SECONDS = 5
COUNTS = ("peak", "settled", "faults", "calls", "copied")
MEASURES = (*COUNTS, "time")
# These don't change once the work is done.
UNMOVED_BY_SETTLING = ("peak", "faults", "copied")

MEMORY_FACTOR = 1.15
MEMORY_SLACK_MIB = 8
HUGE_PAGE_RISK_MIB = 32
LONE_RETENTION_MIB = 64
TIME_FACTOR = 1.3
# A fault or a call is a small part of a load's time, so a count may be further from glibc's.
COUNT_FACTOR = 2
# Each of these is a few hundredths of a second, and lost in the noise of a short load.
TIME_SLACK_SECONDS = 0.03
FAULT_SLACK = 10000
CALL_SLACK = 2000
COPY_SLACK_MIB = 64
# Giving back what glibc keeps is worth a call for each 64 KiB.
CALLS_PER_RETURNED_MIB = 16
# A buffer that gains a third at each move is copied four times over in all.
COPIES_OF_A_BUFFER = 4

# A time that is over its bound may be a neighbour's doing, so both sides get so many runs in all.
TIMINGS = 3
# A run is stopped at so many times glibc's time plus these seconds, far beyond its bound.
HOPELESS_FACTOR = 2
HOPELESS_SECONDS = 3
UNTIMED_SECONDS = 60
# Memory is set aside for so many times glibc's peak.
EXPECTED_PEAK = 1.5


def bounds(load: Load, glibc: Figures, ours: Figures) -> dict[str, float]:
    kept = (LONE_RETENTION_MIB if load.is_lone_and_repeats() else
            HUGE_PAGE_RISK_MIB if load.is_sparse() else 0)
    returned = max(0, glibc.settled - ours.settled)
    return {
        "peak": MEMORY_FACTOR * glibc.peak + MEMORY_SLACK_MIB + HUGE_PAGE_RISK_MIB,
        "settled": MEMORY_FACTOR * glibc.settled + MEMORY_SLACK_MIB + kept,
        "faults": COUNT_FACTOR * glibc.faults + FAULT_SLACK,
        "calls": COUNT_FACTOR * glibc.calls + CALL_SLACK + CALLS_PER_RETURNED_MIB * returned,
        "copied": COUNT_FACTOR * glibc.copied + COPY_SLACK_MIB + COPIES_OF_A_BUFFER * glibc.resized,
        "time": TIME_FACTOR * glibc.time + TIME_SLACK_SECONDS,
    }


@dataclass(frozen=True)
class Verdict:
    load: Load
    allocator: Allocator
    glibc: Figures
    figures: Figures
    broken: dict[str, float]  # the measures that are over, each with its bound

    def failures(self) -> list[str]:
        return [*self.broken, *(["run"] if self.figures.error else [])]


@dataclass(frozen=True)
class Judge:
    machine: Machine
    glibc: Allocator
    measures: Sequence[str]

    def verdict(self, load: Load, allocator: Allocator, glibc: Figures, ours: Figures) -> Verdict:
        return Verdict(load, allocator, glibc, ours, {
            name: bound for name, bound in bounds(load, glibc, ours).items()
            if name in self.measures and getattr(ours, name) > bound
            and not (name == "settled" and ours.was_stopped)})

    def trial(self, load: Load, allocators: Sequence[Allocator]) -> list[Verdict]:
        """The allocators follow glibc at once, so that all meet much the same neighbours."""
        settle = SETTLE_SECONDS if set(self.measures) - set(UNMOVED_BY_SETTLING) else 0
        everyone = [self.glibc, *allocators]
        with self.machine.free_cores:
            runs = [self.machine.work(load, self.glibc, settle, min(load.mib, MOST_RESIDENT_MIB),
                                      UNTIMED_SECONDS)]
            base = runs[0].worked
            is_timed = "time" in self.measures
            limits = (EXPECTED_PEAK * base.peak, HOPELESS_FACTOR * base.time + HOPELESS_SECONDS
                      if is_timed else UNTIMED_SECONDS)
            runs += [self.machine.work(load, each, settle, *limits) for each in allocators]
            best = [run.worked.time for run in runs]
            for _ in range(TIMINGS - 1 if is_timed else 0):
                # No second look can save one that is over another bound as well.
                doubtful = [index for index, run in enumerate(runs) if index and self.verdict(
                    load, everyone[index], replace(base, time=best[0]),
                    replace(run.worked, time=best[index], settled=0)).failures() == ["time"]]
                for index in [0, *doubtful] if doubtful else []:
                    touch_memory(limits[0])
                    again = self.machine.work(load, everyone[index], 0, *limits)
                    if not again.result().error:
                        best[index] = min(best[index], again.worked.time)

        results = [run.result() for run in runs]
        # What a heap's own threads spend while it settles counts too.
        glibc, *others = [replace(result, time=result.time - run.worked.time + least)
                          for result, run, least in zip(results, runs, best)]
        if glibc.error:
            raise Failure(f"on glibc itself, {load}: {glibc.error}")
        return [self.verdict(load, each, glibc, ours) for each, ours in zip(allocators, others)]

    def shrink(self, verdict: Verdict) -> Verdict:
        """Drops and halves traits for as long as the load fails in the first way that it did."""
        failure = verdict.failures()[0]
        judge = self if failure == "run" else replace(self, measures=[failure])
        for name, halve in simplifications():
            while (simpler := simplified(verdict.load, name, halve)) != verdict.load:
                again, = judge.trial(simpler, [verdict.allocator])
                if failure not in again.failures():
                    break
                verdict = again
        return verdict
