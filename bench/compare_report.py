"""Turns the measurements of compare.py into Markdown tables and SVG charts."""

import itertools
import math
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

Measured = dict[str, Any]

LABELS = {"auto": "dvs", "paper": "dvs, the paper's codecs", "DiskANN": "DiskANN"}
COLOURS = {"auto": "#0b6e99", "paper": "#8fbcd0", "DiskANN": "#d9730d", "raw": "#999999"}


def at_recall(sweep: Measured, key: str, recall: float) -> float:
    """Interpolates on logarithmic scales of the figure and of the share that is missed.

    A sweep that starts above the recall gives its first figure, and one that ends below it NaN.
    """
    lines = sweep["lines"]
    if lines[0]["recall"] >= recall:
        return float(lines[0][key])
    for low, high in itertools.pairwise(lines):
        if high["recall"] >= recall:
            missed = [math.log(max(1 - it, 1e-6)) for it in (low["recall"], recall, high["recall"])]
            share = (missed[1] - missed[0]) / (missed[2] - missed[0])
            return float(low[key] ** (1 - share) * high[key] ** share)
    return math.nan


def versus(ours: list[float], theirs: list[float], digits: int) -> str:
    """Both medians, and the median of the rounds' ratios with their range."""
    ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
    spread = f" ({min(ratios):.2f}–{max(ratios):.2f})" if max(ratios) - min(ratios) > 0.01 else ""
    both = f"{median(ours):,.{digits}f} / {median(theirs):,.{digits}f}"
    return f"{both} = **{median(ratios):.2f}**{spread}"


def searched(run: str, key: str, recall: float, digits: int) -> Callable[[Measured], str]:
    def cell(result: Measured) -> str:
        ours, theirs = ([at_recall(it, key, recall) for it in of] for of in result[run].values())
        return versus(ours, theirs, digits)

    return cell


def built(key: str, digits: int, index: str = "auto") -> Callable[[Measured], str]:
    return lambda of: versus([of["builds"][index][key]], [of["builds"]["DiskANN"][key]], digits)


def serving_memory(result: Measured) -> str:
    ours, theirs = ([sweep["peak_mib"] for sweep in of] for of in result["k10"].values())
    return versus([median(ours)], [median(theirs)], 0)


ROWS: dict[str, Callable[[Measured], str]] = {
    "raw bytes a vector": lambda result: f"{result['builds']['auto']['raw_bytes']:,.0f}",
    "bytes a vector": built("bytes", 0),
    "bytes a vector, `--codecs paper`": built("bytes", 0, "paper"),
    "QPS at recall@10 0.95": searched("k10", "qps", 0.95, 0),
    "QPS at recall@10 0.99": searched("k10", "qps", 0.99, 0),
    "QPS at recall@100 0.95": searched("k100", "qps", 0.95, 0),
    "pages a query at recall@10 0.95": searched("k10", "pages_per_query", 0.95, 1),
    "pages a query at recall@10 0.99": searched("k10", "pages_per_query", 0.99, 1),
    "pages a query at recall@100 0.95": searched("k100", "pages_per_query", 0.95, 1),
    "mean ms, one query at a time, at 0.95": searched("latency", "mean_ms", 0.95, 2),
    "build seconds": built("seconds", 0),
    "peak MiB building": built("peak_mib", 0),
    "peak MiB searching": serving_memory,
}


def print_table(rows: list[list[str]]) -> None:
    for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]]:
        print(f"| {' | '.join(row)} |")
    print()


def print_tables(results: Measured) -> None:
    rows = [[name, *map(cell, results.values())] for name, cell in ROWS.items()]
    print_table([["dvs / DiskANN", *results], *rows])
    for name, result in results.items():
        rows = [[f"{name} at recall@10 0.95", "bytes a vector", "pages a query", "QPS"]]
        for technique, sweeps in result.get("techniques", {}).items():
            size = result["builds"][sweeps[0]["index"]]["bytes"]
            pages = median(at_recall(sweep, "pages_per_query", 0.95) for sweep in sweeps)
            qps = median(at_recall(sweep, "qps", 0.95) for sweep in sweeps)
            rows.append([technique, f"{size:.0f}", f"{pages:.1f}", f"{qps:,.0f}"])
        if len(rows) > 1:
            print_table(rows)


def draw_charts(results: Measured, folder: Path) -> None:
    from matplotlib import pyplot

    pyplot.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "dvs", "font.size": 9}
    pyplot.rcParams |= {"axes.spines.top": False, "axes.spines.right": False}
    folder.mkdir(parents=True, exist_ok=True)
    for name, height, draw in (("recall-qps", 3.0, draw_speed), ("size", 1.9, draw_size)):
        figure, panels = pyplot.subplots(
            1, len(results), figsize=(9.5, height), layout="constrained", squeeze=False
        )
        for panel, (dataset, result) in zip(panels[0], results.items(), strict=True):
            panel.set_title(dataset)
            draw(panel, result, panel is panels[0][0])
        figure.savefig(folder / f"{name}.svg", metadata={"Date": None, "Creator": None})


def draw_speed(panel: Any, result: Measured, is_first: bool) -> None:
    for index, sweeps in result["k10"].items():
        by_list = list(zip(*(sweep["lines"] for sweep in sweeps), strict=True))
        recalls = [lines[0]["recall"] for lines in by_list]
        qps = [median(line["qps"] for line in lines) for lines in by_list]
        panel.plot(recalls, qps, "o-", markersize=3, color=COLOURS[index], label=LABELS[index])
    panel.set(xlabel="recall@10", xlim=(0.85, 1), ylim=(0, None))
    panel.grid(alpha=0.25)
    if is_first:
        panel.set_ylabel("queries a second")
        panel.legend(frameon=False)


def draw_size(panel: Any, result: Measured, is_first: bool) -> None:
    sizes = {index: result["builds"][index]["bytes"] for index in reversed(LABELS)}
    sizes["raw"] = result["builds"]["auto"]["raw_bytes"]
    names = [LABELS.get(index, "the raw vectors") for index in sizes]
    bars = panel.barh(names, list(sizes.values()), color=[COLOURS[index] for index in sizes])
    panel.bar_label(bars, fmt="%.0f", padding=3)
    panel.set(xlabel="bytes a vector", xlim=(0, 1.18 * max(sizes.values())))
    panel.tick_params(labelleft=is_first, left=False)
