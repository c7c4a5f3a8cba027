"""Compares ebbmalloc with musl's own malloc, in the same programs, built with musl-gcc."""

import argparse
import json
import re
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

from .allocators import Allocator, given_library
from .machine import describe_machine
from .markdown import mib, paragraphs, table
from .processes import Failure, run

BENCHMARKS = Path(__file__).resolve().parents[1]
PAGE = BENCHMARKS.parent / "docs" / "benchmarks.md"
MARKED = re.compile(r"(?<=<!-- musl -->\n).*?(?=<!-- end -->)", re.DOTALL)

# One of each family of workloads. Threads wait for musl's lock, so all get a tenth of their work.
CASES = ["pairs/1", "random/1", "random/2", "random/8", "mixed-50k/1", "bulk/1", "bulk/2",
         "producers/2", "exchange/8", "inherit/8", "connections/8", "sessions/8", "buffers-1m/2",
         "realloc-4k/1"]
SCALE = 0.1
ROUNDS = 3
SCENARIOS = ["tiny", "idle", "handoff", "orphans", "survivors", "crowd"]
SETTLING_SECONDS = 5

Figures = dict[str, Any]


def build(program: Path, *patterns: str) -> str:
    sources = [str(path) for pattern in ("harness/*.c", *patterns)
               for path in sorted(BENCHMARKS.glob(pattern))]
    run(["musl-gcc", "-O2", "-D_GNU_SOURCE", "-fno-builtin", f"-I{BENCHMARKS}", *sources,
         "-o", str(program)], {})
    return str(program)


def measure(allocator: Allocator, *command: object) -> Figures:
    figures: Figures = json.loads(run([str(word) for word in command], allocator.preload())[0])
    allocator.confirm(figures["malloc"])
    return figures


def time_rows(program: str, allocators: Sequence[Allocator]) -> Iterator[list[str]]:
    ratios = []
    for case in CASES:
        rounds = [[measure(each, program, *case.split("/"), SCALE) for each in allocators]
                  for _ in range(ROUNDS)]
        times, peaks = ([median(sample[figure] for sample in samples) for samples in zip(*rounds)]
                        for figure in ("ns", "peak_kib"))
        ratios.append(times[0] / times[1])
        yield [case, *(f"{time / 1e6:.1f}" for time in times), f"{ratios[-1]:.1f}",
               *map(mib, peaks)]
    yield ["geometric mean", "", "", f"{geometric_mean(ratios):.1f}", "", ""]


def memory_rows(program: str, allocators: Sequence[Allocator]) -> Iterator[list[str]]:
    """No time is measured here, so the two settle side by side."""
    with ThreadPoolExecutor(len(allocators)) as pool:
        for name in SCENARIOS:
            runs = [pool.submit(measure, each, program, name, SETTLING_SECONDS, 1)
                    for each in allocators]
            yield [name, *(f"{mib(figures['trace_kib'][-1])} ({mib(figures['peak_kib'])})"
                           for figures in (each.result() for each in runs))]


def compare(library: Path, folder: Path) -> str:
    cases = build(folder / "ebb-case", "musl/case.c", "workloads/*.c")
    footprint = build(folder / "ebb-footprint", "probes/footprint.c", "probes/scenarios.c")
    libc = json.loads(run([cases, "pairs", "1", "0"], {})[0])["malloc"]
    allocators = [Allocator("musl", Path(libc)), Allocator("ebbmalloc", library)]
    machine = describe_machine()
    return paragraphs(
        table(["Workload/threads", "musl, ms", "ebbmalloc, ms", "Times as fast",
               "musl's peak, MiB", "ebbmalloc's peak, MiB"], time_rows(cases, allocators)),
        f"MiB resident {SETTLING_SECONDS} s after a burst, with the peak in brackets:",
        table(["Scenario", "musl", "ebbmalloc"], memory_rows(footprint, allocators)),
        f"Times are medians of {ROUNDS} rounds on {machine['cpus']} cores of "
        f"{machine['processor']}, with {machine['system']}.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/compare-musl", description=__doc__)
    parser.add_argument("--library", required=True, help="a libebbmalloc.so built for musl")
    parser.add_argument("--update-docs", action="store_true",
                        help="also write the tables into docs/benchmarks.md")
    arguments = parser.parse_args()
    if arguments.update_docs and not MARKED.search(PAGE.read_text()):
        raise Failure(f"{PAGE} has no place that is marked <!-- musl -->")
    with tempfile.TemporaryDirectory() as folder:
        text = compare(given_library(arguments.library), Path(folder))
    print(text)
    if arguments.update_docs:
        # After an empty place, a second match would reach to the next section's end.
        PAGE.write_text(MARKED.sub(lambda _: f"\n{text}\n\n", PAGE.read_text(), count=1))


if __name__ == "__main__":
    try:
        main()
    except Failure as failure:
        sys.exit(f"tools/compare-musl: {failure}")
