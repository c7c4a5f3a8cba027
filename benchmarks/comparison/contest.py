"""The state that all parts of a comparison share, and the interleaving of their runs."""

import json
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from .allocators import Allocator
from .machine import memory_gib
from .processes import Failure, run
from .results import Results

Measured = TypeVar("Measured")

LOG_PERIOD_SECONDS = 10  # between progress lines when they can't overwrite each other
LOADS_AT_ONCE = 2
MOST_SETTLING = 16
LOAD_GIB = 1.25  # room for the hungriest allocator under the largest load


@dataclass(frozen=True)
class Effort:
    name: str
    rounds: Mapping[str, int]  # by part, for those that have rounds
    work: Mapping[str, float]  # the scale of the programs, and of the workloads
    scale: float  # of the bursts in the other parts
    latency_seconds: float
    settle_seconds: float
    waves: int
    wave_gap_seconds: float
    heaps_mib: tuple[int, ...]
    apart_bytes: tuple[int, ...]


# The timed parts are sized to need a quiet machine for no more than about twelve minutes.
FULL = Effort("full", rounds={"programs": 3, "small_pages": 2, "workloads": 2, "latency": 1,
                              "scaling": 1, "apart": 3, "stalls": 1, "pressure": 3, "trim": 1},
              work={"programs": 0.5, "workloads": 0.75}, scale=1, latency_seconds=3,
              settle_seconds=5, waves=7, wave_gap_seconds=2, heaps_mib=(100, 1024, 10240),
              apart_bytes=(16, 256, 4 << 10, 64 << 10, 512 << 10, 4 << 20, 32 << 20))
QUICK = Effort("quick", rounds={part: min(2, count) for part, count in FULL.rounds.items()},
               work=dict.fromkeys(FULL.work, 0.25), scale=0.25, latency_seconds=2.5,
               settle_seconds=5, waves=4, wave_gap_seconds=2, heaps_mib=(100, 1024),
               apart_bytes=FULL.apart_bytes)
SMOKE = Effort("smoke", rounds=dict.fromkeys(FULL.rounds, 1), work=dict.fromkeys(FULL.work, 0.005),
               scale=0.005, latency_seconds=0.02, settle_seconds=0.02, waves=3,
               wave_gap_seconds=0.02, heaps_mib=(10, 20), apart_bytes=(64 << 10,))


class Progress:
    def __init__(self, part: str, total: int) -> None:
        self.part = part
        self.total = total
        self.done = 0
        self.start = time.monotonic()
        self.next_log = self.start

    def step(self, doing: str) -> None:
        self.done += 1
        now = time.monotonic()
        line = f"{self.part} {self.done}/{self.total}, {now - self.start:.0f} s: {doing}"
        if sys.stderr.isatty():
            print(f"\r\033[K{line}", end="\n" if self.done == self.total else "", file=sys.stderr)
        elif now >= self.next_log or self.done == self.total:
            print(line, file=sys.stderr)
            self.next_log = now + LOG_PERIOD_SECONDS


def announce(line: str) -> None:
    print(("\r\033[K" if sys.stderr.isatty() else "") + line, file=sys.stderr)


@dataclass
class Contest:
    effort: Effort
    allocators: list[Allocator]  # ours first, then the peers
    builds: list[Allocator]  # are measured too, but never count as a peer
    build_dir: Path
    name_filter: re.Pattern[str]
    results: Results
    failed: set[str] = field(default_factory=set)

    @property
    def ours(self) -> Allocator:
        return self.allocators[0]

    def timed(self) -> list[Allocator]:
        return self.allocators + [each for each in self.builds if not each.is_aside]

    def program(self, name: str) -> str:
        return str(self.build_dir / "benchmarks" / f"ebb-{name}")

    def probe(self, name: str, allocator: Allocator,
              *arguments: object) -> tuple[dict[str, Any], str]:
        """Runs a probe, and returns its report and its standard error."""
        output, errors = run([self.program(name), *map(str, arguments)], allocator.preload())
        report: dict[str, Any] = json.loads(output)
        allocator.confirm(report.pop("malloc"))
        return report, errors

    def wants(self, name: str) -> bool:
        return self.name_filter.search(name) is not None

    def skip(self, why: str) -> None:
        if why not in self.results["skipped"]:
            self.results["skipped"].append(why)
            announce(f"skipped {why}")

    def fail(self, what: str, why: str) -> None:
        self.failed.add(what)
        self.results["failures"].append(f"{what}: {why}")
        announce(f"FAILED {what}: {why}")

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """Records a failure and carries on: one crash should not cost the whole run."""
        try:
            yield
        except Failure as failure:
            self.fail(what, str(failure))

    def interleave(self, part: str, names: Sequence[str], rounds: int,
                   measure: Callable[[str, Allocator], Measured],
                   only: list[Allocator] | None = None) -> dict[str, dict[str, list[Measured]]]:
        """Measures each name on each allocator, `rounds` times; one that fails is left out.

        The allocators of a case run back to back, so they meet the same noise. A case's rounds lie
        far apart, so they meet different noise. The order rotates, so nobody is always first.
        """
        allocators = self.allocators if only is None else only
        measured: dict[str, dict[str, list[Measured]]] = {
            name: {each.name: [] for each in allocators} for name in names}
        progress = Progress(part, rounds * len(names) * len(allocators))
        for round_number in range(rounds):
            for place, name in enumerate(names):
                first = (round_number + place) % max(1, len(allocators))
                for allocator in allocators[first:] + allocators[:first]:
                    what = f"{name} on {allocator.name}"
                    progress.step(what)
                    if what not in self.failed:
                        with self.attempt(what):
                            measured[name][allocator.name].append(measure(name, allocator))
                    if what in self.failed:
                        measured[name].pop(allocator.name, None)
        return measured

    def settle_side_by_side(
            self, part: str, names: Sequence[str],
            measure: Callable[[str, Allocator, AbstractContextManager[None]], Measured | None],
    ) -> dict[str, dict[str, Measured]]:
        """For memory: nothing is timed, so processes settle while the next loads run.

        `measure` runs its load inside the context that it is given, and waits outside it.
        """
        everyone = self.allocators + self.builds
        progress = Progress(part, len(names) * len(everyone))
        progress_lock = threading.Lock()
        loading = threading.Semaphore(min(LOADS_AT_ONCE, self.results["machine"]["cpus"]))

        @contextmanager
        def turn(what: str) -> Iterator[None]:
            with loading:
                with progress_lock:
                    progress.step(what)
                yield

        def attempt(name: str, allocator: Allocator) -> Measured | None:
            what = f"{name} on {allocator.name}"
            with self.attempt(what):
                return measure(name, allocator, turn(what))
            return None

        measured: dict[str, dict[str, Measured]] = {}
        room = int(memory_gib("MemAvailable") / (LOAD_GIB * self.effort.scale))
        pool = ThreadPoolExecutor(max(1, min(MOST_SETTLING, room)))
        try:
            pending = {(name, allocator.name): pool.submit(attempt, name, allocator)
                       for name in names for allocator in everyone}
            for (name, who), future in pending.items():
                if (found := future.result()) is not None:
                    measured.setdefault(name, {})[who] = found
        finally:
            pool.shutdown(cancel_futures=True)
        return measured
