"""Draws what churn.py measured: latency, recall, disk and RAM over time."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

SHADES = {"consolidation": "#f6d9a8", "garbage collection": "#bfe0c4", "build": "#e5c1dd"}
OTHER_SHADE = "#cfd8e6"
INK, FAINT = "#1f5fa8", "#777777"


def plot(result: dict[str, Any], path: Path) -> None:
    origin = min(result["due"])
    figure = Figure(figsize=(8, 6.5), layout="constrained")
    latency, recall, size = figure.subplots(3, sharex=True, height_ratios=[2, 1, 1])

    seconds, latency_ms = np.array(result["due"]) - origin, np.array(result["latency_ms"])
    steps = np.unique(seconds.astype(int))
    for percent, colour in ((99, INK), (50, FAINT)):
        values = [np.percentile(latency_ms[seconds.astype(int) == at], percent) for at in steps]
        latency.plot(steps + 0.5, values, color=colour, label=f"p{percent} of each second")
    for kind, start, end in result["jobs"]:
        shade = SHADES.get(kind, OTHER_SHADE)
        latency.axvspan(start - origin, end - origin, color=shade, linewidth=0, label=kind)
    labelled = dict(zip(*reversed(latency.get_legend_handles_labels()), strict=True))
    latency.legend(labelled.values(), labelled, ncols=4, frameon=False, loc=(0, 1.02))
    latency.set(ylabel="latency, ms", yscale="log")

    times = [max(0, state["at"] - origin) for state in result["checkpoints"]]
    for axes, key, unit, label in (
        (recall, "recall", 1, "after each round"),
        (size, "disk_bytes", 2**20, "disk"),
        (size, "ram_bytes", 2**20, "RAM"),
    ):
        colour = FAINT if key == "ram_bytes" else INK
        values = [state[key] / unit for state in result["checkpoints"]]
        axes.plot(times, values, "o-", color=colour, markersize=3, label=label)
        fresh = None if key == "ram_bytes" else "fresh build of the final points"
        axes.axhline(result["fresh"][key] / unit, color=colour, linestyle=":", label=fresh)
        axes.legend(ncols=3, frameon=False, loc=(0, 1.0))
    recall.set(
        ylabel="recall@10",
        ylim=(result["fresh"]["recall"] - 0.02, result["fresh"]["recall"] + 0.02),
    )
    size.set(ylabel="MiB", xlabel="seconds", ylim=(0, None))
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "churn"}):
        figure.savefig(path, metadata={"Date": None})
