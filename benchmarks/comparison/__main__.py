"""Compares ebbmalloc with glibc, jemalloc, tcmalloc, mimalloc and any other allocator."""

import argparse
import datetime
import os
import re
import shutil
import signal
import sys
import time
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

from . import contention, counts, measure, probes, programs, servers, workloads
from .allocators import (SYSTEM_PEERS, Allocator, describe_versions, find_system_peer,
                         given_library, package_version)
from .build import ROOT, build, project_version
from .contest import FULL, QUICK, SMOKE, Contest, Effort, announce
from .machine import describe_machine
from .processes import Failure, run
from .publish import merge, read_results, save_results, update_docs, write_results
from .results import OURS, TIDY_JEMALLOC, Part, no_results

# What each part runs, and the meson targets that it needs.
PARTS: dict[str, tuple[Callable[[Contest], None], list[str]]] = {
    "latency": (probes.measure_latency, ["ebb-latency"]),
    "memory": (probes.measure_memory, ["ebb-footprint"]),
    "servers": (servers.measure_servers, [measure.TARGET]),
    "waves": (probes.measure_waves, ["ebb-waves"]),
    "scaling": (probes.measure_scaling, ["ebb-scaling"]),
    "apart": (contention.measure_apart, ["ebb-apart"]),
    "stalls": (contention.measure_stalls, ["ebb-stalls"]),
    "pressure": (contention.measure_pressure, ["ebb-pressure"]),
    "trim": (contention.measure_trim, ["ebb-trim"]),
    "counts": (counts.count_sharing, ["ebb-workloads", "ebbcounting"]),
    "locks": (counts.time_locks, ["ebb-workloads", "ebb-apart", "ebbcounting"]),
    "programs": (programs.time_programs, [measure.TARGET]),
    "small_pages": (programs.time_on_small_pages, [measure.TARGET]),
    "workloads": (workloads.time_workloads, ["ebb-workloads", measure.TARGET]),
    "calls": (programs.count_calls, []),
}
# The first read no clock, so they can run beforehand on a busy machine.
UNTIMED = ["memory", "servers", "counts", "calls"]
TIMED = [part for part in PARTS if part not in UNTIMED]
GROUPS = {"untimed": UNTIMED, "timed": TIMED,
          "probes": [part for part in TIMED if measure.TARGET not in PARTS[part][1]]}
MANY_SHARDS = "shards=64"  # what a host with 64 cores gets
SELF = "self"


def named_value(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not re.fullmatch(r"[\w.+-]+", name) or not value:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, value


def other_build(text: str) -> tuple[str, str]:
    return (SELF, "") if text == SELF else named_value(text)


def comma_list(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def pattern(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text)
    except re.error as error:
        raise argparse.ArgumentTypeError(f"{text!r}: {error}") from error


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


def factor(text: str) -> float:
    if not re.fullmatch(r"\d*\.?\d+", text) or float(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above zero")
    return float(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tools/compare", description=__doc__)
    effort = parser.add_mutually_exclusive_group()
    effort.add_argument("--quick", dest="effort", action="store_const", const=QUICK, default=FULL,
                        help="a quarter of the work and fewer rounds")
    effort.add_argument("--smoke", dest="effort", action="store_const", const=SMOKE,
                        help="only check that everything runs")
    add = parser.add_argument
    add("--peer", type=named_value, action="append", default=[], metavar="NAME=LIBRARY",
        help="add an allocator, or replace the one of that name")
    add("--peer-version", type=named_value, action="append", default=[], metavar="NAME=VERSION",
        help="the version to report for an allocator")
    add("--without", type=comma_list, action="extend", default=[], metavar="NAMES",
        help="leave out these peers; 'system' means all that --peer does not give")
    add("--with", type=comma_list, action="extend", dest="chosen", metavar="NAMES",
        help="run only these peers")
    add("--against", type=other_build, action="append", default=[], metavar="NAME=LIBRARY",
        help=f"also time another build, which is no peer; '{SELF}' is a copy of this one")
    add("--options", action="append", metavar="EBB_OPTIONS",
        help=f"also measure ours with these options; for memory, the default is {MANY_SHARDS}")
    add("--only", type=comma_list, action="extend", metavar="PARTS",
        help="run only these of: " + ", ".join([*PARTS, *GROUPS]))
    add("--filter", type=pattern, default="", metavar="REGEX",
        help="run only the cases, programs and scenarios whose names match")
    add("--rounds", type=positive, metavar="N",
        help="this many runs of each timed case on each allocator")
    add("--work", type=factor, metavar="FACTOR",
        help="the scale of the programs' and workloads' work; default: "
             + ", ".join(f"{scale} for {part}" for part, scale in FULL.work.items()))
    add("--library", metavar="PATH", help="measure this libebbmalloc.so instead of building it")
    add("--build-dir", type=Path, default=ROOT / "build-compare", metavar="DIR",
        help="default: build-compare")
    add("--output", type=Path, metavar="DIR", help="default: results in the build directory")
    add("--update-docs", type=Path, nargs="+", metavar="JSON",
        help="measure nothing; rewrite the tables and charts of the docs from results")
    add("--check", type=Path, metavar="LAUNCHER",
        help="measure nothing; run the real programs through LAUNCHER, and compare with glibc")
    arguments = parser.parse_args()

    def check(option: str, given: Collection[str], allowed: Collection[str]) -> None:
        if unknown := [name for name in given if name not in allowed]:
            parser.error(f"{option}: {unknown[0]!r} is not one of {', '.join(allowed)}")

    peers = dict.fromkeys([*SYSTEM_PEERS, *dict(arguments.peer)])
    if OURS in peers:
        parser.error(f"--peer: give {OURS} itself with --library")
    builds = dict(arguments.against)
    if clash := [name for name in builds if name == OURS or name in peers]:
        parser.error(f"--against: the name {clash[0]!r} is taken")
    check("--only", arguments.only or [], [*PARTS, *GROUPS])
    if arguments.only:
        arguments.only = [part for name in arguments.only for part in GROUPS.get(name, [name])]
    check("--without", arguments.without, [*peers, "system"])
    check("--with", arguments.chosen or [], peers)
    if arguments.chosen:
        arguments.without += [name for name in peers if name not in arguments.chosen]
    check("--peer-version", dict(arguments.peer_version), [OURS, *peers, *builds])
    return arguments


def copy_of(ours: Allocator, build_dir: Path) -> Allocator:
    copy = build_dir / f"lib{OURS}-copy.so"
    copy.unlink(missing_ok=True)  # another run may have it mapped
    shutil.copy(ours.library, copy)
    return replace(ours, name=SELF, library=given_library(str(copy)))


def build_and_gather(arguments: argparse.Namespace, parts: list[str], build_dir: Path,
                     skipped: list[str]) -> tuple[list[Allocator], list[Allocator], dict[str, str]]:
    """Returns ours and the peers, the other builds, and the versions of all."""
    builds = [Allocator(name, given_library(path))
              for name, path in dict(arguments.against).items() if path]
    given = {name: Allocator(name, given_library(path)) for name, path in arguments.peer}
    library = given_library(arguments.library) if arguments.library else None
    targets = {"ebb-pair", *(target for part in parts for target in PARTS[part][1])}
    build(build_dir, sorted(targets) + ([] if library else [f"./lib/{OURS}:shared_library"]))
    versions = {} if library else {OURS: project_version(build_dir)}
    allocators = [Allocator(OURS, library or given_library(f"{build_dir}/lib/lib{OURS}.so"),
                            os.environ.get("EBB_OPTIONS", ""))]
    probe = build_dir / "benchmarks" / "ebb-pair"
    for name in dict.fromkeys([*SYSTEM_PEERS, *given]):
        if name in arguments.without or (name not in given and "system" in arguments.without):
            continue
        if name in given:
            allocators.append(given[name])
        elif found := find_system_peer(name, probe):
            allocators.append(found)
            versions[name] = package_version(name) or ""
        else:
            skipped.append(f"{name}: not installed (Debian package {SYSTEM_PEERS[name][1]})")
    versions = describe_versions(allocators + builds, {**versions, **dict(arguments.peer_version)})
    for options in arguments.options or [MANY_SHARDS]:
        builds.append(replace(allocators[0].with_options(options), name=options,
                              is_aside=not arguments.options))
        versions[options] = versions[OURS]
    for jemalloc in (each for each in allocators if each.name == "jemalloc"):
        builds.append(replace(jemalloc, name=TIDY_JEMALLOC, malloc_conf="background_thread:true",
                              is_aside=True))
        versions[TIDY_JEMALLOC] = versions[jemalloc.name]
    if dict(arguments.against).get(SELF) == "":
        builds.append(copy_of(allocators[0], build_dir))
    for allocator in allocators + builds:
        allocator.confirm(run([str(probe), "1"], allocator.preload())[0].strip())
    return allocators, builds, versions


def chosen_effort(arguments: argparse.Namespace) -> Effort:
    effort: Effort = arguments.effort
    if arguments.rounds:
        effort = replace(effort, rounds=dict.fromkeys(effort.rounds, arguments.rounds))
    if arguments.work:
        effort = replace(effort, work=dict.fromkeys(effort.work, arguments.work))
    return effort


def run_parts(contest: Contest, parts: list[str], output: Path) -> None:
    """Saves after each, so that a run that is cut short can be published as far as it came."""
    effort = contest.effort
    for part in parts:
        start = time.monotonic()
        PARTS[part][0](contest)
        loads = "programs" if part in ("small_pages", "calls") else part
        contest.results["parts"][part] = Part(date=datetime.date.today().isoformat(),
                                              rounds=effort.rounds.get(part, 1),
                                              scale=effort.work.get(loads, effort.scale))
        save_results(contest.results, output)
        announce(f"{part} took {time.monotonic() - start:.0f} s")


def compare(arguments: argparse.Namespace) -> int:
    effort = chosen_effort(arguments)
    parts = [part for part in PARTS if part in (arguments.only or PARTS)]
    skipped: list[str] = []
    if effort.name != FULL.name and not arguments.only:
        parts.remove("servers")
        parts.remove("small_pages")
    if arguments.library and not arguments.only:
        parts = [part for part in parts if "ebbcounting" not in PARTS[part][1]]
        skipped.append("counts and locks: they come from the source tree, not from --library")
    build_dir: Path = arguments.build_dir.resolve()
    allocators, builds, versions = build_and_gather(arguments, parts, build_dir, skipped)
    output: Path = arguments.output or build_dir / "results"
    output.mkdir(parents=True, exist_ok=True)

    results = no_results(effort.name, allocators[0].options, describe_machine(), versions)
    results["peers"] = [each.name for each in allocators[1:]]
    contest = Contest(effort, allocators, builds, build_dir, arguments.filter, results)
    for why in skipped:
        contest.skip(why)
    run_parts(contest, parts, output)
    if not results["failures"] and not any(results.get(part) for part in parts):
        raise Failure("nothing was measured; see --filter and --only")
    write_results(results, output)
    return 1 if results["failures"] else 0


def main() -> int:
    arguments = parse_arguments()
    # Children have sessions of their own, so they end only if this process unwinds.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if arguments.update_docs:
            update_docs(merge([read_results(path) for path in arguments.update_docs]), ROOT)
            return 0
        if arguments.check:
            return programs.check_launcher(arguments.check.resolve(), arguments.build_dir.resolve(),
                                           arguments.filter)
        return compare(arguments)
    except (Failure, OSError) as failure:
        announce(f"tools/compare: {failure}")
        return 1
    except KeyboardInterrupt:
        announce("tools/compare: interrupted")
        return 128 + signal.SIGINT


if __name__ == "__main__":
    sys.exit(main())
