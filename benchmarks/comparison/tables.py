"""Turns results into Markdown, one section at a time. A section with no data is empty."""

from collections.abc import Callable

from . import probe_tables, timed_tables
from .markdown import mib, paragraphs, table
from .results import OURS, Results
from .standings import mean_ratios, standings


def setup(results: Results) -> str:
    machine = results["machine"]
    options = f"`EBB_OPTIONS={results['options']}`" if results["options"] else "default settings"
    return (f"A {results['mode']} run of {results['date']} with {options}.\n"
            f"{machine['processor']}, {machine['cpus']} CPUs, {machine['memory_gib']} GiB.\n"
            f"{machine['system']}, transparent huge pages `{machine['huge_pages']}`.\n\n"
            + table(["Allocator", "Version"], results["allocators"].items()))


def headline(results: Results) -> str:
    """The figures that the README quotes."""
    rows = []
    for what, cases in (("workloads", results["workloads"]),
                        ("real programs", results["programs"])):
        if found := standings(cases):
            time, peak = mean_ratios(found)
            worst = max(found, key=lambda each: each.time.value)
            rows += [[f"Time over the fastest peer's, mean of {len(found)} {what}", time.show()],
                     [f"The same for the worst of them, {worst.case}", worst.time.show()],
                     [f"Peak memory over the leanest peer's, mean of the {what}", peak.show()]]
    kept = {name: each["trace_kib"][-1] for name, each in results["memory"].get("idle", {}).items()}
    if OURS in kept and len(kept) > 1:
        ours = kept.pop(OURS)
        rows.append(["Resident after 16 threads free a burst and sleep",
                     f"{mib(ours)} MiB; the peers keep {mib(min(kept.values()))} to "
                     f"{mib(max(kept.values()))}"])
    servers = [[server, *(probe_tables.server_cell(found[name]) for name in (OURS, "glibc"))]
               for server, found in results["servers"].items() if {OURS, "glibc"} <= set(found)]
    return paragraphs(table(["Measure", "Result (95% interval)"], rows),
                      table(["MiB when settled (at the peak)", OURS, "glibc"], servers))


def gaps(results: Results) -> str:
    return "\n".join([*(f"- Failed: {line}" for line in results["failures"]),
                      *(f"- Skipped: {line}" for line in results["skipped"])])


# The keys name the marked places in the docs. Summaries come late, where a terminal shows them.
SECTIONS: dict[str, tuple[str, Callable[[Results], str]]] = {
    "setup": ("Set-up", setup),
    "times": ("Time in ms (rounds)", timed_tables.all_times),
    "peaks": ("Peak memory in MiB", timed_tables.all_peaks),
    "faults": ("Page faults", timed_tables.all_faults),
    "latency": ("Latency of single calls", probe_tables.latency),
    "memory": ("Resident MiB when settled (at the peak)", probe_tables.memory),
    "servers": ("Real servers: proportional MiB when settled (at the peak)", probe_tables.servers),
    "waves": ("Waves in ms (page faults)", probe_tables.waves),
    "scaling": ("Scaling with the heap", probe_tables.scaling),
    "apart": ("Two threads over one: ours (interval); the best peer's", probe_tables.apart),
    "stalls": ("Slowest calls in ms while memory goes back", probe_tables.stalls),
    "pressure": ("Below and above the soft limit", probe_tables.pressure),
    "counts": ("Sharing per 1,000 operations, 64 threads on 64 shards", probe_tables.counts),
    "locks": ("Locks common to all shards, and a model of their saturation", probe_tables.locks),
    "cases": ("Workloads", timed_tables.case_verdicts),
    "programs": ("Real programs", timed_tables.program_verdicts),
    "small-pages": ("Real programs without huge pages", timed_tables.small_page_verdicts),
    "summary": ("Summary", timed_tables.summary),
    "builds": ("Means over another build's", timed_tables.builds),
    "headline": ("For the README", headline),
    "gaps": ("Not measured", gaps),
}
NOT_IN_BRIEF = ("setup", "times", "peaks", "faults", "headline")


def report(results: Results, brief: bool = False) -> str:
    return "\n".join(f"## {title}\n\n{text}\n" for key, (title, render) in SECTIONS.items()
                     if not (brief and key in NOT_IN_BRIEF) and (text := render(results)))
