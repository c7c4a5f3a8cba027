"""What a comparison measures, in the shape of its JSON file, and the statistics taken from it."""

import statistics
from collections.abc import Sequence
from typing import TypedDict

from scipy.stats import scoreatpercentile  # type: ignore[import]

OURS = "ebbmalloc"
TIDY_JEMALLOC = "jemalloc-bg"  # with the thread that gives its memory back


class Machine(TypedDict):
    processor: str
    cpus: int
    memory_gib: float
    system: str
    huge_pages: str


class Sample(TypedDict):
    seconds: float
    peak_kib: int
    faults: int


class Timing(TypedDict):
    seconds: float  # median
    peak_kib: float  # median
    faults: float  # median
    samples: list[Sample]  # one for each round


class Case(TypedDict):
    name: str
    threads: int  # 0 for a real program
    tags: list[str]  # as in workloads/workloads.h
    paced: bool  # mostly asleep; its seconds are those of its work
    steps: int  # 0 for a real program
    timings: dict[str, Timing]  # by allocator; one that failed is absent


class Latency(TypedDict):
    p50_ns: float
    p99_ns: float
    p999_ns: float
    max_ns: float
    returned_kib: float


class Footprint(TypedDict):
    peak_kib: int
    floor_kib: int
    settle_seconds: float
    trace_kib: list[int]  # evenly spaced, from the end of the load to `settle_seconds` after it


class ServerMemory(TypedDict):
    peak_kib: float
    settled_kib: list[float]  # early and late; empty for a program that ends with its load


class Scaling(TypedDict):
    shape: str
    heap_mib: int
    holes: int
    clean_share: float  # of the slices, those without a page fault
    call_ns: float | None  # None if no slice was clean


class Waves(TypedDict):
    seconds: list[float]
    faults: list[int]


class Counts(TypedDict):
    operations: int
    locks: int
    global_locks: int
    busiest_lock: int
    atomics: int
    system_calls: int


class LockTimes(TypedDict):
    cpu_ns: int
    held_ns: dict[str, int]  # by lock


class Stalls(TypedDict):
    """The slowest calls of one run."""
    malloc_ns: int
    free_ns: int
    statistics_ns: int
    empty_ns: int
    returned_kib: int


class Pressure(TypedDict):
    limit_kib: int
    live_kib: int
    step_ns: float
    step_faults: float
    resident_kib: int


class Part(TypedDict):
    date: str
    rounds: int
    scale: float


class Results(TypedDict):
    mode: str
    parts: dict[str, Part]  # those that were run
    options: str
    machine: Machine
    allocators: dict[str, str]  # name to version, ours first
    peers: list[str]  # the others are other builds, or have other settings
    workloads: list[Case]
    programs: list[Case]
    small_pages: list[Case]  # the programs again, in processes that get no huge pages
    calls: dict[str, dict[str, int]]  # system calls, by program, then by allocator
    builds: dict[str, list[Case]]  # by build and part; these cases have ours and that build
    latency: dict[str, Latency]
    memory: dict[str, dict[str, Footprint]]  # by scenario, then by allocator
    servers: dict[str, dict[str, ServerMemory]]  # by server, then by allocator
    waves: dict[str, Waves]  # by setting
    scaling: list[Scaling]
    apart: dict[str, dict[str, list[float]]]  # two threads over one, by case, allocator and round
    stalls: dict[str, list[Stalls]]  # by kind of process
    pressure: dict[str, list[Pressure]]  # by side of the limit and size of the buffers
    trim: dict[str, list[int]]  # the slowest trim's nanoseconds, by allocator and round
    counts: dict[str, Counts]  # by case
    locks: dict[str, LockTimes]  # by case
    skipped: list[str]
    failures: list[str]


def no_results(mode: str, options: str, machine: Machine, allocators: dict[str, str]) -> Results:
    return Results(mode=mode, parts={}, options=options, machine=machine,
                   allocators=allocators, workloads=[], programs=[], builds={}, latency={},
                   memory={}, servers={}, waves={}, scaling=[], apart={}, stalls={}, pressure={},
                   counts={}, locks={}, small_pages=[], calls={}, trim={}, peers=[],
                   skipped=[], failures=[])


def lower_quartile(values: Sequence[float]) -> float:
    """Noise only ever adds time, so this is steadier than the median and less lucky than min."""
    return float(scoreatpercentile(values, 25))


def summarise(samples: list[Sample]) -> Timing:
    return Timing(seconds=statistics.median(sample["seconds"] for sample in samples),
                  peak_kib=statistics.median(sample["peak_kib"] for sample in samples),
                  faults=statistics.median(sample["faults"] for sample in samples),
                  samples=samples)
