"""Turns the measurements of compare.py into Markdown tables and SVG charts."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

Measured = dict[str, Any]
Cell = Callable[[Measured], str]

LABELS = {
    "auto": "dvs",
    "DiskANN": "DiskANN",
    "Qdrant": "Qdrant",
}
COLOURS = {
    "auto": "#0b6e99",
    "DiskANN": "#d9730d",
    "Qdrant": "#b0306a",
    "raw": "#999999",
}
NOT_MEASURED = "–"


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


def searched(run: str, key: str, recall: float, digits: int) -> Cell:
    def cell(result: Measured) -> str:
        if run not in result:
            return NOT_MEASURED
        ours, theirs = ([at_recall(it, key, recall) for it in of] for of in result[run].values())
        return versus(ours, theirs, digits)

    return cell


def built(key: str, digits: int, peer: str = "DiskANN") -> Cell:
    def cell(result: Measured) -> str:
        return versus([result["builds"]["auto"][key]], [result["builds"][peer][key]], digits)

    return cell


def serving_memory(result: Measured) -> str:
    if "k10" not in result:
        return NOT_MEASURED
    ours, theirs = ([sweep["peak_mib"] for sweep in of] for of in result["k10"].values())
    return versus([median(ours)], [median(theirs)], 0)


def queries_a_cpu_second(result: Measured) -> tuple[list[float], list[float]]:
    """The rounds of dvs in RAM, and those of Qdrant with its best setting, at recall 0.95."""
    rates = {
        name: [1000 / at_recall(sweep, "cpu_ms_per_query", 0.95) for sweep in sweeps]
        for name, sweeps in result["in-ram"].items()
    }
    ours = rates.pop("auto")
    return ours, max(rates.values(), key=median, default=[math.nan] * len(ours))


def pages_in_ram(result: Measured) -> str:
    sweeps = result["in-ram"]["auto"]
    return f"{max(line['pages_per_query'] for sweep in sweeps for line in sweep['lines']):.2f}"


DISKANN_ROWS: dict[str, Cell] = {
    "raw bytes a vector": lambda result: f"{result['builds']['auto']['raw_bytes']:,.0f}",
    "bytes a vector": built("bytes", 0),
    "QPS at recall@10 0.95": searched("k10", "qps", 0.95, 0),
    "QPS at recall@10 0.99": searched("k10", "qps", 0.99, 0),
    "QPS at recall@100 0.95": searched("k100", "qps", 0.95, 0),
    "pages a query at recall@10 0.95": searched("k10", "pages_per_query", 0.95, 1),
    "pages a query at recall@10 0.99": searched("k10", "pages_per_query", 0.99, 1),
    "pages a query at recall@100 0.95": searched("k100", "pages_per_query", 0.95, 1),
    "mean ms, one query at a time, at 0.95": searched("latency", "mean_ms", 0.95, 2),
    "build seconds": built("seconds", 0),
    "build CPU seconds": built("cpu_seconds", 0),
    "peak MiB building": built("peak_mib", 0),
    "peak MiB searching": serving_memory,
}

QDRANT_ROWS: dict[str, Cell] = {
    "queries a CPU-second at recall@10 0.95": lambda of: versus(*queries_a_cpu_second(of), 0),
    "bytes a vector": built("bytes", 0, peer="Qdrant"),
    "pages a query that dvs still read": pages_in_ram,
}


def print_table(rows: list[list[str]]) -> None:
    for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]]:
        print(f"| {' | '.join(row)} |")
    print()


def having(part: str, results: Measured) -> Measured:
    return {dataset: result for dataset, result in results.items() if part in result}


def print_comparison(title: str, cells: dict[str, Cell], results: Measured) -> None:
    rows = [[name, *map(cell, results.values())] for name, cell in cells.items()]
    if results:
        print_table([[title, *results], *(row for row in rows if set(row[1:]) != {NOT_MEASURED})])


def print_tables(results: Measured) -> None:
    print_comparison("dvs / DiskANN", DISKANN_ROWS, results)
    print_comparison("dvs / Qdrant, in RAM", QDRANT_ROWS, having("in-ram", results))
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

    def save(figure: Any, name: str) -> None:
        figure.savefig(folder / f"{name}.svg", metadata={"Date": None, "Creator": None})

    from_disk, in_ram = having("k10", results), having("in-ram", results)
    if from_disk:
        heights = [3.0, 1.2] if in_ram else [3.0]
        figure = pyplot.figure(figsize=(10.5, sum(heights)), layout="constrained")
        rows = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
        draw_panels(rows[0], from_disk, draw_speed)
        if in_ram:
            draw_panels(rows[1], in_ram, draw_speed_in_ram)
        save(figure, "recall-qps")
    figure = pyplot.figure(figsize=(10.5, 2.1), layout="constrained")
    built_anywhere = {index for result in results.values() for index in result["builds"]}
    indexes = [index for index in reversed(LABELS) if index in built_anywhere]
    draw_panels(figure, results, partial(draw_size, indexes))
    save(figure, "size")


def draw_panels(
    figure: Any, results: Measured, draw: Callable[[Any, Measured, bool], None]
) -> None:
    for number, (dataset, result) in enumerate(results.items(), 1):
        draw(figure.add_subplot(1, len(results), number, title=dataset), result, number == 1)


def draw_speed(panel: Any, result: Measured, is_first: bool) -> None:
    for index, sweeps in result["k10"].items():
        by_list = list(zip(*(sweep["lines"] for sweep in sweeps), strict=True))
        recalls = [lines[0]["recall"] for lines in by_list]
        qps = [median(line["qps"] for line in lines) for lines in by_list]
        panel.plot(recalls, qps, "o-", markersize=3, color=COLOURS[index], label=LABELS[index])
    panel.set(xlabel="recall@10", xlim=(0.85, 1), ylim=(0, None))
    panel.grid(alpha=0.25)
    if is_first:
        panel.set_ylabel("queries a second, from disk")
        panel.legend(frameon=False)


def draw_speed_in_ram(panel: Any, result: Measured, is_first: bool) -> None:
    ours, theirs = map(median, queries_a_cpu_second(result))
    draw_bars(panel, {"Qdrant": theirs, "auto": ours}, is_first)
    panel.set_xlabel("queries a CPU-second, in RAM, at recall@10 0.95")


def draw_size(indexes: list[str], panel: Any, result: Measured, is_first: bool) -> None:
    sizes = {index: result["builds"].get(index, {"bytes": 0})["bytes"] for index in indexes}
    draw_bars(panel, sizes | {"raw": result["builds"]["auto"]["raw_bytes"]}, is_first)
    panel.set_xlabel("bytes a vector")


def draw_bars(panel: Any, values: dict[str, float], is_first: bool) -> None:
    names = [LABELS.get(index, "the raw vectors") for index in values]
    bars = panel.barh(names, list(values.values()), color=[COLOURS[index] for index in values])
    labels = [f"{value:,.0f}" if value > 0 else NOT_MEASURED for value in values.values()]
    panel.bar_label(bars, labels, padding=3)
    panel.set_xlim(0, 1.25 * max(value for value in values.values() if value > 0))
    panel.tick_params(labelleft=is_first, left=False)
