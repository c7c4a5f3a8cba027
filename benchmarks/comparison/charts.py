"""Draws the charts as SVG. Importing this needs matplotlib."""

from pathlib import Path

import matplotlib  # type: ignore[import]
from matplotlib.axes import Axes  # type: ignore[import]
from matplotlib.figure import Figure  # type: ignore[import]

from .results import OURS, TIDY_JEMALLOC, Case, Results
from .standings import allocator_means, over_ours

OUR_COLOUR = "#c1272d"
PEER_COLOURS = ("#555555", "#0072b2", "#e69f00", "#009e73", "#9467bd", "#56b4e9", "#8c564b",
                "#cc79a7")
PLAIN_COLOUR = "#9aa0a6"
PEER_MARKERS = "sD^vPX*p"
PANEL_COLUMNS = 4
HEADROOM = 1.05
LEAST_POINTS = 3  # thread counts that make a curve worth drawing
BURST_SCENARIOS = {"idle": "Workers asleep", "trickle": "Workers serve a trickle of requests"}
# Text stays text, and ids are stable, which keeps the files small and their diffs quiet.
STYLE = {"svg.fonttype": "none", "svg.hashsalt": OURS, "font.size": 9, "axes.grid": True,
         "grid.alpha": 0.25, "axes.spines.top": False, "axes.spines.right": False}


def pen(results: Results, name: str) -> dict[str, object]:
    """An allocator looks the same in every chart."""
    if name == OURS:
        return {"label": name, "color": OUR_COLOUR, "marker": "o", "linewidth": 2.2, "zorder": 3}
    place = (list(results["allocators"]).index(name) - 1) % len(PEER_COLOURS)
    return {"label": name, "color": PEER_COLOURS[place], "marker": PEER_MARKERS[place],
            "linewidth": 1.1}


def add_legend(figure: Figure, beside: Axes) -> None:
    handles = {line.get_label(): line for axes in figure.axes for line in axes.lines
               if not line.get_label().startswith("_")}
    beside.legend(handles.values(), handles.keys(), loc="upper left", bbox_to_anchor=(1.02, 1),
                  frameon=False)


def draw_ranking(axes: Axes, figures: dict[str, float], form: str) -> None:
    names = sorted(figures, key=lambda name: figures[name])
    bars = axes.barh(names, [figures[name] for name in names],
                     color=[OUR_COLOUR if name == OURS else PLAIN_COLOUR for name in names])
    axes.bar_label(bars, [form.format(figures[name]) for name in names], padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.12)
    axes.grid(False)


def overview(results: Results) -> Figure | None:
    names = [OURS, *results["peers"]]
    times = {name: means[0] for name in names
             if (means := allocator_means(results["programs"], name))}
    servers = [found for found in results["servers"].values()
               if all(name in found and found[name]["settled_kib"] for name in names)]
    if all(TIDY_JEMALLOC in found for found in servers):
        names.append(TIDY_JEMALLOC)
    if not times or not servers:
        return None
    figure = Figure(figsize=(9, 3.1), layout="constrained")
    speed, memory = figure.subplots(1, 2)
    draw_ranking(speed, times, "{:.2f}")
    speed.set(title=f"Time of {len(results['programs'])} real programs",
              xlabel="Mean, over the fastest peer for each; less is better")
    draw_ranking(memory, {name: sum(found[name]["settled_kib"][-1] for found in servers) / 1024
                          for name in names}, "{:,.0f}")
    memory.set(title=f"Memory that {len(servers)} real servers keep 15 s after a load",
               xlabel="MiB in all; less is better")
    return figure


def draw_throughput(axes: Axes, results: Results, kind: str, cases: list[Case]) -> None:
    rates = {name: {case["threads"]: case["steps"] / case["timings"][OURS]["seconds"]
                    / over_ours(case, name)
                    for case in cases if {OURS, name} <= set(case["timings"])}
             for name in results["allocators"] if any(name in case["timings"] for case in cases)}
    highest = max((rate for curve in rates.values() for rate in curve.values()), default=0)
    unit, word = (1e6, "million") if highest >= 1e6 else (1e3, "thousand")
    for name, curve in rates.items():
        axes.plot(list(curve), [rate / unit for rate in curve.values()], markersize=4,
                  **pen(results, name))
    threads = [case["threads"] for case in cases]
    axes.set_xscale("log", base=2)
    axes.set_xticks(threads, [str(count) for count in threads])
    axes.set(title=kind, xlabel="threads", ylabel=f"{word} steps/s", ylim=(0, None))


def threads_against_throughput(results: Results) -> Figure | None:
    kinds: dict[str, list[Case]] = {}
    for case in results["workloads"]:
        kinds.setdefault(case["name"].partition("/")[0], []).append(case)
    curves = {kind: cases for kind, cases in kinds.items() if len(cases) >= LEAST_POINTS}
    if not curves:
        return None
    columns = min(PANEL_COLUMNS, len(curves))
    rows = -(-len(curves) // columns)
    figure = Figure(figsize=(2.5 * columns + 1.3, 2.3 * rows + 0.3), layout="constrained")
    figure.suptitle(f"Throughput on {results['machine']['cpus']} CPUs; higher is better")
    for place, (kind, cases) in enumerate(curves.items()):
        draw_throughput(figure.add_subplot(rows, columns, place + 1), results, kind, cases)
    add_legend(figure, figure.axes[columns - 1])
    return figure


def memory_over_time(results: Results) -> Figure | None:
    scenarios = [name for name in BURST_SCENARIOS if name in results["memory"]]
    if not scenarios:
        return None
    figure = Figure(figsize=(4 * len(scenarios) + 1.3, 3.6), layout="constrained")
    figure.suptitle("Resident memory after a burst has been freed")
    (panels,) = figure.subplots(1, len(scenarios), sharey=True, squeeze=False)
    for axes, scenario in zip(panels, scenarios):
        for place, (name, footprint) in enumerate(results["memory"][scenario].items()):
            trace = footprint["trace_kib"]
            interval = footprint["settle_seconds"] / (len(trace) - 1)
            # Staggered markers tell apart lines that lie on each other.
            axes.plot([interval * sample for sample in range(len(trace))],
                      [kib / 1024 for kib in trace], markersize=4,
                      markevery=(place, len(results["allocators"])), **pen(results, name))
        axes.set(title=BURST_SCENARIOS[scenario], xlabel="seconds after the burst")
    panels[0].set(ylabel="MiB", ylim=(0, panels[0].get_ylim()[1] * HEADROOM))
    add_legend(figure, panels[-1])
    return figure


def server_memory(results: Results) -> Figure | None:
    servers = results["servers"]
    if not servers:
        return None
    columns = min(PANEL_COLUMNS, len(servers))
    rows = -(-len(servers) // columns)
    figure = Figure(figsize=(2.8 * max(columns, 2), 2 * rows + 0.4), layout="constrained")
    figure.suptitle("Proportional memory 15 s after the load (dark) and at the peak (pale)")
    for place, (server, found) in enumerate(servers.items()):
        axes = figure.add_subplot(rows, columns, place + 1)
        colours = [pen(results, name)["color"] for name in found]
        axes.barh(list(found), [each["peak_kib"] / 1024 for each in found.values()],
                  color=colours, alpha=0.3)
        axes.barh(list(found), [sum(each["settled_kib"][-1:]) / 1024 for each in found.values()],
                  color=colours)
        axes.invert_yaxis()
        axes.grid(False, axis="y")
        axes.set(title=server, xlabel="MiB")
    return figure


def draw_charts(results: Results, folder: Path) -> list[Path]:
    """Draws those that the results have data for, and returns their files."""
    drawn = []
    with matplotlib.rc_context(STYLE):
        for name, draw in (("overview", overview),
                           ("threads-throughput", threads_against_throughput),
                           ("memory-over-time", memory_over_time),
                           ("servers", server_memory)):
            if (figure := draw(results)) is not None:
                drawn.append(folder / f"{name}.svg")
                figure.savefig(drawn[-1], metadata={"Date": None})
    return drawn
