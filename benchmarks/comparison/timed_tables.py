"""The tables of the workloads and the real programs."""

from collections.abc import Callable, Mapping, Sequence

from .markdown import ABSENT, by_allocator, mib, paragraphs, table
from .results import OURS, Case, Results, Timing
from .standings import (PEAK_FACTOR, PEAK_SLACK_KIB, PROGRAM_LIMIT, WORKLOAD_LIMIT, Standing,
                        allocator_means, mean_over_peer, mean_ratios, peaks, standing, standings)

MEAN_DIGITS = 3
CROWDS = (2, 8, 64)  # threads


def mean_cells(found: Sequence[Standing]) -> list[str]:
    return [str(len(found)), *(mean.show(MEAN_DIGITS) for mean in mean_ratios(found))]


def named(found: Sequence[Standing], test: Callable[[Standing], bool]) -> str:
    return ", ".join(each.case for each in found if test(each)) or "none"


def groups(results: Results) -> dict[str, list[Case]]:
    workloads = [case for case in results["workloads"] if "trap" not in case["tags"]]
    return {"real programs": results["programs"],
            "real programs without huge pages": results["small_pages"],
            "workloads": workloads,
            "core workloads": [case for case in workloads if "core" in case["tags"]],
            "workloads that free across threads":
                [case for case in workloads if "handed" in case["tags"]],
            **{f"workloads with {threads} threads":
               [case for case in workloads if case["threads"] == threads] for threads in CROWDS},
            "traps": [case for case in results["workloads"] if "trap" in case["tags"]]}


def means(results: Results, which: int) -> str:
    """`which` is 0 for time and 1 for peak memory."""
    rows = {f"{label} ({len(cases)})": {
        name: found[which] for name in results["allocators"]
        if (found := allocator_means(cases, name))}
        for label, cases in groups(results).items() if standings(cases)}
    return by_allocator(results, "Mean over", rows, "{:.2f}".format)


def mean_times(results: Results) -> str:
    return means(results, 0)


def mean_peaks(results: Results) -> str:
    return means(results, 1)


def over_each_peer(results: Results) -> str:
    rows = {f"{label} ({len(cases)})": {name: found for name in results["peers"]
                                        if (found := mean_over_peer(cases, name))}
            for label, cases in groups(results).items() if standings(cases)}
    return by_allocator(results, "Our time over", rows, lambda ratio: ratio.show())


def summary(results: Results) -> str:
    workloads, programs = standings(results["workloads"]), standings(results["programs"])
    if not workloads + programs + standings(results["small_pages"]):
        return ""

    def losses(what: str, found: list[Standing], limit: float) -> list[str]:
        def likely(each: Standing) -> bool:
            return each.time.value > limit and not each.time.above(limit)

        return [f"- {what} whose interval lies wholly above {limit:.2f}: "
                f"{named(found, lambda each: each.time.above(limit))}. "
                f"Measured above it, but less surely: {named(found, likely)}."] if found else []

    return paragraphs(
        table(["Group", "Cases", "Time over the fastest peer's", "Peak over the leanest peer's"],
              ([label, *mean_cells(found)] for label, cases in groups(results).items()
               if (found := standings(cases)))),
        "\n".join([*losses("Workloads", workloads, WORKLOAD_LIMIT),
                   *losses("Real programs", programs, PROGRAM_LIMIT),
                   f"- Peaks above {PEAK_FACTOR} times the leanest peer's plus "
                   f"{PEAK_SLACK_KIB // 1024} MiB: "
                   f"{named(workloads + programs, lambda each: each.too_heavy)}."]))


def verdicts(results: Results, part: str, cases: Sequence[Case],
             calls: Mapping[str, Mapping[str, int]]) -> str:
    """A row for each case. Where two figures share a cell, ours comes first."""
    others = {name: {case["name"]: case for case in found} for name in results["allocators"]
              if (found := results["builds"].get(f"{name}, {part}"))}
    if any("glibc" in case["timings"] for case in cases):
        others = {"glibc": {case["name"]: case for case in cases}, **others}

    def over(name: str, case: Case | None) -> str:
        found = mean_over_peer([case], name) if case else None
        return f"{found.value:.2f}" if found else ABSENT

    def row(case: Case) -> list[str]:
        name, ours, found = case["name"], case["timings"][OURS], standing(case)
        pair = [OURS, found.rival] if found else [OURS]
        sizes = peaks(case)
        counted = [f"{calls[name][each]:,}" for each in (OURS, "glibc")
                   if each in calls.get(name, {})]
        # Two rounds give an interval too wide to say anything.
        ratio = ABSENT if not found else (found.time.show() if len(ours["samples"]) > 2
                                          else f"{found.time.value:.2f}")
        return [name, f"{ours['seconds'] * 1000:.0f}", ratio,
                found.rival if found else ABSENT,
                *(over(other, theirs.get(name)) for other, theirs in others.items()),
                " / ".join(f"{sizes[each].value / 1024:.0f}" for each in (OURS, "glibc")
                           if each in sizes),
                " / ".join(f"{case['timings'][each]['faults']:,.0f}" for each in pair),
                *([" / ".join(counted) or ABSENT] if calls else [])]

    return table(["Case", "ms", "Over the fastest", "Fastest", *map("Over {}".format, others),
                  "Peak MiB / glibc's", "Faults / fastest's",
                  *(["Calls / glibc's"] if calls else [])],
                 (row(case) for case in cases if OURS in case["timings"]))


def case_verdicts(results: Results) -> str:
    return verdicts(results, "workloads", results["workloads"], {})


def program_verdicts(results: Results) -> str:
    return verdicts(results, "programs", results["programs"], results["calls"])


def small_page_verdicts(results: Results) -> str:
    return verdicts(results, "small_pages", results["small_pages"], {})


def builds(results: Results) -> str:
    def containing_one(found: list[Standing]) -> str:
        judged = [each.time for each in found if each.time.freedom]
        return f"{sum(each.may_be(1) for each in judged)} of {len(judged)}" if judged else ABSENT

    return table(["Against", "Cases", "Time ratio", "Peak ratio", "Intervals that contain 1"],
                 ([label, *mean_cells(found), containing_one(found)]
                  for label, cases in results["builds"].items() if (found := standings(cases))))


def timings(results: Results, cell: Callable[[Timing], str]) -> str:
    return by_allocator(results, "Case", {case["name"]: case["timings"] for case
                                          in results["workloads"] + results["programs"]}, cell)


def all_times(results: Results) -> str:
    return timings(results, lambda each: f"{each['seconds'] * 1000:.1f} ({len(each['samples'])})")


def all_peaks(results: Results) -> str:
    return timings(results, lambda each: mib(each["peak_kib"]))


def all_faults(results: Results) -> str:
    return timings(results, lambda each: f"{each['faults']:,.0f}")
