"""Runs random loads on glibc and on other allocators, and reports those that cost too much.

The exit status is 1 if any load is out of bounds, and 2 if the hunt can't run. See docs/hunt.md.
"""

import argparse
import json
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from comparison.allocators import SYSTEM_PEERS, Allocator, given_library
from comparison.build import ROOT, build
from comparison.processes import Failure

from . import summary
from .draw import draw
from .judge import COUNTS, MEASURES, SETTLE_SECONDS, Judge, Verdict
from .loads import RANGES, Load, parse
from .runs import Machine, command

MOST_SEEDS = 100000
# Loads under way for each core. Most of them are asleep, settling.
LOADS_PER_CORE = 16
# More would need more memory and more descriptors than a user can be presumed to have.
MOST_DEFAULT_JOBS = 4
MIB_PER_JOB = 2048


def seeds(text: str) -> list[int]:
    found: list[int] = []
    for part in text.split(","):
        ends = re.fullmatch(r"([0-9]{1,10})(?:-([0-9]{1,10}))?", part)
        span = range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else range(0)
        if not span or span[-1] > RANGES["seed"][1]:
            raise argparse.ArgumentTypeError(f"{part!r} is no 32-bit seed, or range such as 1-100")
        if len(found) + len(span) > MOST_SEEDS:
            raise argparse.ArgumentTypeError(f"that is more than {MOST_SEEDS} seeds")
        found += span
    return found


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be 1 or more")
    return int(text)


def read_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="tools/hunt", description=__doc__,
        epilog=Path(__file__).with_name("traits.txt").read_text(),
        formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    which = parser.add_mutually_exclusive_group().add_argument
    which("--seeds", type=seeds, default="1-100", help="such as 7,20-29 (default: 1-100)")
    which("--load", action="append", metavar="LINE", help="run this load; may be repeated")
    add("--library", action="append", metavar="FILE",
        help="an allocator's file, or one of ebbmalloc (the default, built from this tree), "
        f"{', '.join(SYSTEM_PEERS)}; may be repeated")
    add("--options", default="", help="EBB_OPTIONS, such as shards=64")
    add("--counts", action="store_true", help="judge everything but processor time")
    add("--shrink", action="store_true", help="make each of the first library's failures small")
    add("--json", type=Path, metavar="FILE", help="write every figure there too")
    add("--progress", action="store_true", help="name each load's result on standard error")
    add("--list", action="store_true", help="only print the loads' lines")
    add("--command", action="store_true", help="only print their commands, for perf or gdb")
    add("--jobs", type=positive, default=min(len(os.sched_getaffinity(0)), MOST_DEFAULT_JOBS),
        help="loads at work at once (default: one for each core, "
        f"up to {MOST_DEFAULT_JOBS})")
    add("--memory", type=positive, metavar="MIB",
        help=f"for all runs together (default: {MIB_PER_JOB} for each job); "
        "a run is stopped above one job's part")
    add("--program", type=Path, metavar="FILE", help="an ebb-hunt that is already built")
    return parser.parse_args()


def built(target: str, file: str) -> Path:
    folder = Path(os.environ.get("EBB_BUILD_DIR", ROOT / "build")).resolve() / "hunt"
    build(folder, [target])
    return folder / file


def find_allocator(name: str, program: Path, options: str) -> Allocator:
    """The dynamic linker only warns of a library that it can't preload, so the program is asked."""
    if name == "ebbmalloc":
        library = built("./lib/ebbmalloc:shared_library", "lib/libebbmalloc.so")
    else:
        library = Path(SYSTEM_PEERS[name][0]) if name in SYSTEM_PEERS else given_library(name)
    asked = subprocess.run([program], env=Allocator(name, library, options).preload(),
                           capture_output=True, text=True, check=False)
    if asked.returncode != 0 or asked.stderr:
        raise Failure(f"{name} doesn't start cleanly: {asked.stderr.strip() or asked.returncode}")
    provider = asked.stdout.strip()
    allocator = Allocator(name, Path(provider) if name in SYSTEM_PEERS else library, options)
    allocator.confirm(provider)
    return allocator


def hunt(arguments: argparse.Namespace, loads: Sequence[Load], program: Path) -> bool:
    allocators = [find_allocator(name, program, arguments.options)
                  for name in arguments.library or ["ebbmalloc"]]
    machine = Machine(program, arguments.jobs, arguments.memory or MIB_PER_JOB * arguments.jobs)
    judge = Judge(machine, find_allocator("glibc", program, ""),
                  COUNTS if arguments.counts else MEASURES)
    rows: list[list[Verdict]] = []
    with ThreadPoolExecutor(LOADS_PER_CORE * arguments.jobs) as pool:
        try:
            for row in pool.map(lambda load: judge.trial(load, allocators), loads):
                rows.append(row)
                if arguments.progress:
                    results = " | ".join(",".join(each.failures()) or "ok" for each in row)
                    print(f"{len(rows)}/{len(loads)} {results}: {row[0].load}", file=sys.stderr)
            failed = [row[0] for row in rows if row[0].failures() and arguments.shrink]
            small = {each.load: less for each, less in zip(failed, pool.map(judge.shrink, failed))}
        finally:
            machine.close()

    columns = [(column, {} if index else small) for index, column in enumerate(zip(*rows))]
    lines = [line for column in columns for line in summary.text(*column)]
    print(*lines, "", *(line for each, _ in columns for line in summary.score(each)), sep="\n")
    if arguments.json:
        documents = [summary.document(*column) for column in columns]
        arguments.json.write_text(json.dumps(documents, indent=1) + "\n")
    return not any(each.failures() for row in rows for each in row)


def main() -> int:
    arguments = read_arguments()
    try:
        loads = list(map(parse, arguments.load) if arguments.load else map(draw, arguments.seeds))
        if arguments.list:
            print(*loads, sep="\n")
            return 0
        program = (arguments.program or built("ebb-hunt", "benchmarks/hunt/ebb-hunt")).resolve()
        if arguments.command:
            print(*(shlex.join(command(program, load, SETTLE_SECONDS)) for load in loads), sep="\n")
            return 0
        if arguments.json:
            # A path that can't be written should fail now, and not after minutes.
            arguments.json.touch()
        return 0 if hunt(arguments, loads, program) else 1
    except (Failure, OSError) as failure:
        print(f"tools/hunt: {failure}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
