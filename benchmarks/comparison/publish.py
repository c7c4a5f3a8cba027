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
from .results import OURS, Results
from .tables import SECTIONS, report

MARKED = re.compile(r"(<!-- results: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)
PAGES = ("docs/benchmarks.md", "README.md")
SAME = ("options", "machine")  # in runs that are published together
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


def save_results(results: Results, folder: Path) -> None:
    (folder / "results.json").write_text(json.dumps(results, indent=1) + "\n")


def write_results(results: Results, folder: Path) -> None:
    save_results(results, folder)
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
    if not isinstance(loaded, dict) or set(loaded) != set(Results.__annotations__):
        raise Failure(f"{path} is not a results.json of this release's tools/compare")
    results = cast(Results, loaded)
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
    """A place that the results have nothing for stays as it is, and the set-up says so."""
    charts = write_charts(results, root / "docs" / "charts")
    sections = {key: render(results) for key, (_, render) in SECTIONS.items()}
    sections["gaps"] = sections["gaps"] or "Nothing."
    sections.update(dict.fromkeys(map("chart-{}".format, CHART_TITLES), ""))
    pages = {root / name: (root / name).read_text(encoding="utf-8") for name in PAGES}
    marked = {place[2] for text in pages.values() for place in MARKED.finditer(text)}
    if unknown := marked - set(sections):
        raise Failure(f"the docs mark an unknown section, {min(unknown)}")
    drawn = {f"chart-{chart.stem}" for chart in charts}
    if kept := ", ".join(sorted(key for key in marked - drawn if not sections[key])):
        sections["setup"] += f"\n\nThese are from an earlier run: {kept}."
        announce(f"left as they were: {kept}")
    for page, text in pages.items():
        for chart in charts:
            link = os.path.relpath(chart, page.parent)
            sections[f"chart-{chart.stem}"] = f"![{CHART_TITLES[chart.stem]}]({link})"

        def fill(place: re.Match[str]) -> str:
            found = sections[place[2]]
            return f"{place[1]}\n{found}\n\n{place[3]}" if found else place[0]

        page.write_text(MARKED.sub(fill, text), encoding="utf-8")
    announce(f"rewrote the tables of {' and '.join(PAGES)}, and {len(charts)} charts")
