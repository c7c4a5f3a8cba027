"""The tables of the parts that have a probe of their own, and of the real servers."""

import statistics

from .intervals import mean_of_samples
from .markdown import ABSENT, by_allocator, mib, paragraphs, table
from .results import OURS, Results, ServerMemory
from .standings import best_by_halves, paired

WARM_UP_WAVES = 2
# A server should need no more than glibc's memory times this factor, plus the slack. At its peak it
# may also have what is at risk on huge pages.
SERVER_FACTOR = 1.15
SERVER_SLACK_KIB = 8 * 1024
RISK_KIB = 32 * 1024
LOCK_ROWS = 6
TRIED_LOCKS = ("pass", "reclaim")
APART_LIMIT = 1.25  # for two threads over one, unless no peer does better


def latency(results: Results) -> str:
    return table(
        ["Allocator", "p50, ns", "p99, ns", "p99.9, ns", "Max, µs", "Given back meanwhile, MiB"],
        ([name, f"{each['p50_ns']:.0f}", f"{each['p99_ns']:.0f}", f"{each['p999_ns']:.0f}",
          f"{each['max_ns'] / 1000:,.0f}", mib(each["returned_kib"])]
         for name, each in results["latency"].items()))


def memory(results: Results) -> str:
    scenarios = results["memory"]
    return by_allocator(
        results, "Scenario", scenarios,
        lambda each: f"{mib(each['trace_kib'][-1])} ({mib(each['peak_kib'])})",
        {"Our floor": lambda name: (mib(scenarios[name][OURS]["floor_kib"])
                                    if OURS in scenarios[name] else ABSENT)})


def server_verdict(found: dict[str, ServerMemory]) -> str:
    if OURS not in found or "glibc" not in found:
        return ABSENT
    ours, glibc = found[OURS], found["glibc"]
    excesses = {"at the peak": ours["peak_kib"] - glibc["peak_kib"] * SERVER_FACTOR - RISK_KIB}
    if ours["settled_kib"]:
        excesses["after 5 s"] = ours["settled_kib"][0] - glibc["settled_kib"][0] * SERVER_FACTOR
    return ", ".join(f"{mib(kib - SERVER_SLACK_KIB)} MiB above it {when}"
                     for when, kib in excesses.items() if kib > SERVER_SLACK_KIB) or "met"


def server_cell(found: ServerMemory) -> str:
    settled = " → ".join(f"{kib / 1024:.0f}" for kib in found["settled_kib"])
    return f"{settled or ABSENT} ({found['peak_kib'] / 1024:.0f})"


def servers(results: Results) -> str:
    return by_allocator(results, "Server", results["servers"], server_cell,
                        {"Our target": lambda name: server_verdict(results["servers"][name])})


def waves(results: Results) -> str:
    if not results["waves"]:
        return ""
    default, baseline = (statistics.median(results["waves"][setting]["seconds"][WARM_UP_WAVES:])
                         for setting in ("default", "decay=off"))
    rows = [[setting, *(f"{seconds * 1000:.0f} ({count:,})"
                        for seconds, count in zip(each["seconds"], each["faults"]))]
            for setting, each in results["waves"].items()]
    return (table(["Wave", *map(str, range(1, len(rows[0])))], rows)
            + f"\n\nFrom wave {WARM_UP_WAVES + 1} on, the median wave takes "
              f"{default / baseline:.2f} times as long as with `decay=off`.")


def scaling(results: Results) -> str:
    smallest: dict[str, float | None] = {}
    rows = []
    for each in results["scaling"]:
        call_ns = each["call_ns"]
        base = smallest.setdefault(each["shape"], call_ns)
        rows.append([each["shape"], f"{each['heap_mib']:,}", f"{each['holes']:,}",
                     f"{call_ns:.1f}" if call_ns else ABSENT,
                     f"{call_ns / base:.2f}" if call_ns and base else ABSENT,
                     f"{each['clean_share']:.0%}"])
    return table(["Shape", "Heap, MiB", "Free holes", "ns a call", "Over the smallest heap",
                  "Slices without a fault"], rows)


def counts(results: Results) -> str:
    rows = []
    for name, each in results["counts"].items():
        events = (each["locks"], each["atomics"], each["locks"] + each["atomics"],
                  each["global_locks"], each["system_calls"])
        rows.append([name, *(f"{1000 * count / each['operations']:.2f}" for count in events),
                     f"{each['busiest_lock'] / each['locks']:.1%}" if each["locks"] else ABSENT])
    return table(["Case", "Locks", "Atomics", "Both", "Global locks", "System calls",
                  "Busiest lock's share"], rows)


def locks(results: Results) -> str:
    """A lock that takes a share of every core's time is always held at one over that many cores."""
    def longest(tried: bool) -> list[tuple[float, str, str]]:
        worst: dict[str, tuple[float, str, str]] = {}
        for case, times in results["locks"].items():
            # One row stands for all sizes of a way to allocate.
            row = case.rpartition("-")[0] if case.startswith("apart-") else case
            for lock, held_ns in times["held_ns"].items():
                if (lock in TRIED_LOCKS) == tried:
                    worst[row] = max(worst.get(row, (0, "", "")),
                                     (held_ns / times["cpu_ns"], case, lock))
        return sorted(worst.values(), reverse=True)[:LOCK_ROWS]

    def cores(share: float) -> str:
        return f"{1 / share:,.0f}" if share else ABSENT

    heads = ["Case", "Longest-held lock", "Share of processor time", "Cores, by the model"]
    titles = {False: f"The highest shares among {len(results['locks'])} cases, of the locks that "
                     "`malloc` and `free` may wait for:",
              True: "And of those that they only try:"}
    return paragraphs(*(
        part for tried, title in titles.items() if (ranked := longest(tried))
        for part in (title, table(heads, ([case, lock, f"{share:.3%}", cores(share)]
                                          for share, case, lock in ranked)))))


def apart(results: Results) -> str:
    rows: dict[str, dict[str, str]] = {}
    misses = []
    for case, found in results["apart"].items():
        if OURS not in found:
            continue
        ours = mean_of_samples(found[OURS])
        cell, limit = ours.show(), APART_LIMIT
        if peers := {name: ratios for name, ratios in found.items() if name != OURS}:
            best = statistics.geometric_mean(best_by_halves(peers)[0])
            cell, limit = f"{cell}; {best:.2f}", max(limit, best)
        _, way, size = case.split("-")
        rows.setdefault(size, {})[way] = cell
        if ours.above(limit):
            misses.append(f"{way} {size}")
    if not rows:
        return ""
    ways = list(dict.fromkeys(way for row in rows.values() for way in row))
    return paragraphs(
        table(["Size", *ways],
              ([size, *(row.get(way, ABSENT) for way in ways)] for size, row in rows.items())),
        f"Intervals wholly above both {APART_LIMIT} and the best peer's ratio: "
        f"{', '.join(misses) or 'none'}.")


def span(nanoseconds: list[int]) -> str:
    return "–".join(f"{each / 1e6:.2f}" for each in sorted({min(nanoseconds), max(nanoseconds)}))


def stalls(results: Results) -> str:
    return table(
        ["Process", "`malloc`", "`free`", "`mallinfo2`", "No call", "Given back, MiB"],
        ([name, span([run["malloc_ns"] for run in runs]), span([run["free_ns"] for run in runs]),
          span([run["statistics_ns"] for run in runs]), span([run["empty_ns"] for run in runs]),
          mib(min(run["returned_kib"] for run in runs))]
         for name, runs in results["stalls"].items()))


def pressure(results: Results) -> str:
    times = {name: [run["step_ns"] for run in runs] for name, runs in results["pressure"].items()}
    return table(
        ["Live data, largest buffer", "Live MiB", "Soft limit", "Resident", "µs a buffer",
         "Faults a buffer", "Time over that below"],
        ([name, mib(runs[0]["live_kib"]), mib(runs[0]["limit_kib"]),
          mib(max(run["resident_kib"] for run in runs)),
          f"{statistics.geometric_mean(times[name]) / 1000:.1f}",
          f"{statistics.fmean(run['step_faults'] for run in runs):.2f}",
          paired(times[name], times[name.replace("above", "below")]).show()
          if name.startswith("above") else ABSENT]
         for name, runs in results["pressure"].items()))


def trim(results: Results) -> str:
    return table(["Allocator", "Slowest trim, ms"],
                 ([name, span(runs)] for name, runs in results["trim"].items()))
