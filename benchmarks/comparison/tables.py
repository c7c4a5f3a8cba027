"""Turns results into Markdown, one section at a time. A section with no data is empty."""

from collections.abc import Callable

from . import probe_tables, timed_tables
from .markdown import paragraphs, table
from .results import Results


def setup(results: Results) -> str:
    machine = results["machine"]
    options = f"`EBB_OPTIONS={results['options']}`" if results["options"] else "default settings"
    return paragraphs(
        f"{machine['processor']}, {machine['cpus']} CPUs, {machine['memory_gib']} GiB.\n"
        f"{machine['system']}, transparent huge pages `{machine['huge_pages']}`.\n"
        f"ebbmalloc has {options}.",
        table(["Allocator", "Version"], results["allocators"].items()),
        table(["Part", "Date", "Rounds", "Scale of the work"],
              ([name, part["date"], str(part["rounds"]), f"{part['scale']:g}"]
               for name, part in results["parts"].items())))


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
    "servers": ("Real servers: MiB after 5 s → 15 s (at the peak)", probe_tables.servers),
    "waves": ("Waves in ms (page faults)", probe_tables.waves),
    "scaling": ("Scaling with the heap", probe_tables.scaling),
    "apart": ("Two threads over one: ours (interval); the best peer's", probe_tables.apart),
    "stalls": ("Slowest calls in ms while memory goes back", probe_tables.stalls),
    "pressure": ("Below and above the soft limit", probe_tables.pressure),
    "trim": ("A trim among 64 busy threads", probe_tables.trim),
    "counts": ("Sharing per 1,000 operations, 64 threads on 64 shards", probe_tables.counts),
    "locks": ("Locks common to all shards, and a model of their saturation", probe_tables.locks),
    "cases": ("Workloads", timed_tables.case_verdicts),
    "programs": ("Real programs", timed_tables.program_verdicts),
    "small-pages": ("Real programs without huge pages", timed_tables.small_page_verdicts),
    "means": ("Each allocator's mean time over the fastest peer's", timed_tables.mean_times),
    "peers": ("Our mean time over each peer's", timed_tables.over_each_peer),
    "mean-peaks": ("Each allocator's mean peak over the leanest peer's", timed_tables.mean_peaks),
    "summary": ("Summary", timed_tables.summary),
    "builds": ("Means over another build's", timed_tables.builds),
    "gaps": ("Not measured", gaps),
}
NOT_IN_BRIEF = ("setup", "times", "peaks", "faults")


def report(results: Results, brief: bool = False) -> str:
    return "\n".join(f"## {title}\n\n{text}\n" for key, (title, render) in SECTIONS.items()
                     if not (brief and key in NOT_IN_BRIEF) and (text := render(results)))
