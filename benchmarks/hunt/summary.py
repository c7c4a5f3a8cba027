"""Puts verdicts into words, and into JSON."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict

from .judge import Verdict
from .loads import Load

FORMATS = {"peak": "{:.0f} MiB", "settled": "{:.0f} MiB", "faults": "{:.0f}", "calls": "{:.0f}",
           "copied": "{:.0f} MiB", "time": "{:.2f} s"}
# Beside a ratio, so that a few MiB on a tiny load don't make the worst case.
PEAK_SLACK_MIB = 40
# In a container, a peak beyond this ratio is likely to be a kill.
DANGEROUS_PEAK = 1.5
MOST_FEATURES = 8


def figure(verdict: Verdict, name: str) -> str:
    show = FORMATS[name].format
    bound = f", over {show(verdict.broken[name])}" if name in verdict.broken else ""
    return (f"{name} {show(getattr(verdict.figures, name))}{bound} "
            f"(glibc {show(getattr(verdict.glibc, name))})")


def describe(verdict: Verdict, in_full: bool = False) -> Iterator[str]:
    yield str(verdict.load)
    if verdict.figures.error:
        yield f"    {verdict.figures.error}"
    for name in FORMATS:
        if name in verdict.broken or (in_full and verdict.figures.peak):
            yield f"    {figure(verdict, name)}"


def peak_ratio(verdict: Verdict) -> float:
    return (verdict.figures.peak - PEAK_SLACK_MIB) / max(verdict.glibc.peak, 1)


def shared_features(verdicts: Sequence[Verdict]) -> list[tuple[str, int, int]]:
    """Features with their failures and their loads, by how little chance explains the failures."""
    failed = [each for each in verdicts if each.failures()]
    loads = Counter(name for each in verdicts for name in each.load.features())
    failures = Counter(name for each in failed for name in each.load.features())

    def surprise(name: str) -> float:
        return (failures[name] - loads[name] * len(failed) / len(verdicts)) / math.sqrt(loads[name])

    names = sorted((name for name in sorted(failures) if failures[name] > 1 and surprise(name) > 0),
                   key=surprise, reverse=True)
    return [(name, failures[name], loads[name]) for name in names[:MOST_FEATURES]]


def score(verdicts: Sequence[Verdict]) -> Iterator[str]:
    name = verdicts[0].allocator.name
    passed = sum(not each.failures() for each in verdicts)
    yield f"{name}: {passed} of {len(verdicts)} loads within the bounds"
    worst = max(verdicts, key=peak_ratio)
    yield (f"    worst peak: {max(0, peak_ratio(worst)):.2f} times glibc's plus {PEAK_SLACK_MIB} "
           f"MiB; {figure(worst, 'peak')} with seed {worst.load.seed}")
    dangerous = sum(peak_ratio(each) > DANGEROUS_PEAK for each in verdicts)
    yield f"    peaks above {DANGEROUS_PEAK} times glibc's plus {PEAK_SLACK_MIB} MiB: {dangerous}"
    kinds = Counter(kind for each in verdicts for kind in each.failures())
    if kinds:
        yield "    failed by: " + ", ".join(f"{kind} {n}" for kind, n in kinds.most_common())
    for feature, failures, loads in shared_features(verdicts):
        yield f"    {feature}: {failures} of {loads} failed"


def text(verdicts: Sequence[Verdict], shrunk: Mapping[Load, Verdict]) -> Iterator[str]:
    """One allocator's failures, or all the figures if there is only one load."""
    shown = [each for each in verdicts if each.failures() or len(verdicts) == 1]
    if shown:
        yield f"== {verdicts[0].allocator.name}"
    for verdict in shown:
        yield from describe(verdict, len(verdicts) == 1)
        if verdict.load in shrunk:
            line, *figures = describe(shrunk[verdict.load])
            yield f"  shrunk to: {line}"
            yield from figures


def record(verdict: Verdict, shrunk: Verdict | None = None) -> dict[str, object]:
    return {"load": str(verdict.load), "failures": verdict.failures(), "broken": verdict.broken,
            "figures": asdict(verdict.figures), "glibc": asdict(verdict.glibc),
            "shrunk": shrunk and record(shrunk)}


def document(verdicts: Sequence[Verdict], shrunk: Mapping[Load, Verdict]) -> dict[str, object]:
    return {
        "allocator": verdicts[0].allocator.name,
        "passed": sum(not each.failures() for each in verdicts),
        "worst_peak": max(map(peak_ratio, verdicts)),
        "shared_traits": shared_features(verdicts),
        "loads": [record(each, shrunk.get(each.load)) for each in verdicts],
    }
