"""Writes results out: as files in a folder, or into the marked places of the docs."""

import importlib.util
import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

from .contest import announce
from .processes import Failure
from .results import OURS, Results, no_results
from .tables import SECTIONS, report

MARKED = re.compile(r"(<!-- results: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)
PAGES = ("docs/benchmarks.md", "README.md")
HEADING = ("mode", "date", "rounds", "options", "machine", "allocators")
SAME = ("mode", "options", "machine")  # in runs that are published together
CHART_TITLES = {
    "overview": "Time of real programs, and memory that real servers keep after a load",
    "threads-throughput": "Threads against throughput",
    "memory-over-time": "Resident memory after a burst",
    "servers": "Memory of real servers",
}


def write_charts(results: Results, folder: Path) -> list[Path]:
    if importlib.util.find_spec("matplotlib") is None:
        announce("skipped the charts: matplotlib is not installed "
                 "(Debian package python3-matplotlib)")
        return []
    from .charts import draw_charts
    folder.mkdir(parents=True, exist_ok=True)
    return draw_charts(results, folder)


def write_results(results: Results, folder: Path) -> None:
    (folder / "results.json").write_text(json.dumps(results, indent=1) + "\n")
    text = report(results)
    (folder / "results.md").write_text(text, encoding="utf-8")
    for title in CHART_TITLES:
        (folder / f"{title}.svg").unlink(missing_ok=True)
    charts = write_charts(results, folder)
    print(report(results, brief=True))
    announce(f"wrote results.json, results.md and {len(charts)} charts in {folder}")


def read_results(path: Path) -> Results:
    try:
        loaded = json.loads(path.read_text())
    except (OSError, ValueError) as error:
        raise Failure(f"cannot read {path}: {error}") from error
    try:
        # A file from before a part existed lacks that part.
        empty = no_results(*(loaded[key] for key in HEADING))
    except (KeyError, TypeError) as error:
        raise Failure(f"{path} is not a results.json of tools/compare") from error
    results = cast(Results, {**empty, **loaded})
    if results["mode"] == "smoke":
        raise Failure(f"{path}: the figures of a smoke run mean nothing")
    # A peer's failure is published as such.
    for failure in results["failures"]:
        if failure.partition(": ")[0].rpartition(" on ")[2] not in results["peers"]:
            raise Failure(f"{path}: the run had failures, one being {failure}")
    return results


def merge(runs: Sequence[Results]) -> Results:
    """Joins parts that were run separately. A later run of a case replaces an earlier one."""
    whole: dict[str, Any] = dict(runs[0])
    for run in (cast(dict[str, Any], each) for each in runs[1:]):
        versions = [(f"version of {name}", whole["allocators"].get(name, version), version)
                    for name, version in run["allocators"].items()]
        for what, first, second in [*((key, whole[key], run[key]) for key in SAME), *versions]:
            if first != second:
                raise Failure(f"the runs differ in their {what}: {first} and {second}")
        for key, found in run.items():
            if key in ("workloads", "programs", "small_pages"):
                # A run without peers has nothing to say about them.
                judged = [case for case in found if set(case["timings"]) - {OURS}]
                whole[key] = list({case["name"]: case for case in whole[key] + judged}.values())
            elif key in ("skipped", "failures", "peers"):
                whole[key] = list(dict.fromkeys(whole[key] + found))
            elif isinstance(found, dict):
                whole[key] = {**whole[key], **found}
            else:
                whole[key] = found or whole[key]
    return cast(Results, whole)


def update_docs(results: Results, root: Path) -> None:
    """Rewrites every marked place, so that no page mixes old figures with new ones."""
    charts = write_charts(results, root / "docs" / "charts")
    for page in (root / name for name in PAGES):
        sections = {key: render(results) for key, (_, render) in SECTIONS.items()}
        sections.update(dict.fromkeys(map("chart-{}".format, CHART_TITLES), ""))
        for chart in charts:
            link = os.path.relpath(chart, page.parent)
            sections[f"chart-{chart.stem}"] = f"![{CHART_TITLES[chart.stem]}]({link})"

        def fill(place: re.Match[str]) -> str:
            if place[2] not in sections:
                raise Failure(f"{page} marks an unknown section, {place[2]}")
            return f"{place[1]}\n{sections[place[2]] or 'None in this run.'}\n\n{place[3]}"

        page.write_text(MARKED.sub(fill, page.read_text(encoding="utf-8")), encoding="utf-8")
    announce(f"rewrote the tables of {' and '.join(PAGES)}, and {len(charts)} charts")
