"""QPS with the most runs that can be pending, against QPS on the same points with none.

It adds just under the share of an index at which a consolidation starts, in pieces that each fill
half of a small buffer. Of the states in the last quarter, it keeps the last with the most runs.
"""

import argparse
import json
import statistics
import sys
from dataclasses import asdict
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import upkeep
from payload_collections import Site, write_matrix
from upkeep import NAME, Pending

K = 10
# One pass over the queries is too short to time, so each list size gets so many in a round.
PASSES = 3
STATES = ("pending", "compacted")


def accumulate(site: Site, options: argparse.Namespace, kept: Path) -> None:
    base = options.dataset.mapped("base")
    label, size = options.dataset.folder.name, options.points
    collection = upkeep.start_from(site, options.indexes, label, base[:size])
    piece = (int(size * options.share) - 1) // options.pieces
    buffer = options.buffer or str(2 * base[:piece].nbytes)
    firsts = [size + number * piece for number in range(options.pieces)]
    early, most = len(firsts) * 3 // 4, 0
    # The server stops after each late piece, so that the folder can be copied at rest.
    for group in [firsts[: early + 1], *([first] for first in firsts[early + 1 :])]:
        with site.serve("--buffer", buffer) as server:
            target = f"{server.rpc}/{NAME}"
            for first in group:
                rows = upkeep.rows_file(site, base[first : first + piece])
                site.run("upsert", target, rows, "--first-id", first, "--batch", piece)
                upkeep.settle(server, 0)
            pending = Pending.of(site, target)
        print(f"{group[-1] + piece - size:,} added: {pending}", file=sys.stderr)
        if pending.runs >= most:
            most = pending.runs
            upkeep.copy(collection, kept)


def truth(site: Site, options: argparse.Namespace, points: int) -> Path:
    """The nearest among the first `points` rows, picked from the truth of a larger set."""
    neighbours = options.dataset.first(2 * options.points).matrix("gt")
    rows = [row[row < points][:K] for row in neighbours]
    assert all(len(row) == K for row in rows), "the ground truth is too shallow"
    return write_matrix(site.work / "truth.ibin", np.array(rows, "<u4"))


def measure(site: Site, options: argparse.Namespace) -> dict[str, Any]:
    folders = {state: site.work / state for state in STATES}
    accumulate(site, options, folders["pending"])
    upkeep.copy(folders["pending"], folders["compacted"])
    site.run("compact", folders["compacted"])
    before = {state: Pending.of(site, folder) for state, folder in folders.items()}
    assert before["compacted"] == Pending(0, 0, 0), before
    points = site.run("info", folders["pending"], "--json")[0]["points"]
    (queries,) = options.dataset.folder.glob("query.*bin")
    flags = ["--truth", truth(site, options, points), "--json", "--lists", *options.lists * PASSES]
    # In turns, so that a drift of the machine touches both alike.
    rounds = [
        {state: site.run("bench", folder, queries, *flags) for state, folder in folders.items()}
        for _ in range(options.rounds)
    ]
    assert Pending.of(site, folders["pending"]) == before["pending"], "upkeep ran meanwhile"
    lists = [compare(rounds, size) for size in options.lists]
    return {"points": points, "pending": asdict(before["pending"]), "lists": lists}


def compare(rounds: list[dict[str, list[Any]]], size: int) -> dict[str, Any]:
    def medians(state: str, key: str) -> list[float]:
        passes = ([line[key] for line in one[state] if line["list"] == size] for one in rounds)
        return [statistics.median(values) for values in passes]

    pairs = zip(medians("pending", "qps"), medians("compacted", "qps"), strict=True)
    result: dict[str, Any] = {"list": size, "ratios": [ours / theirs for ours, theirs in pairs]}
    for key in ("qps", "recall", "pages_per_query"):
        result[key] = {state: statistics.median(medians(state, key)) for state in STATES}
    return result | {"ratio": statistics.median(result["ratios"])}


def report(result: dict[str, Any]) -> None:
    print(f"{result['points']:,} points, with {Pending(**result['pending'])}")
    if not result["pending"]["runs"]:
        print("No run was pending, so the ratios say nothing about runs.")
    print("| list | QPS | compacted | ratio | range | recall | compacted | pages | compacted |")
    for line in result["lists"]:
        qps, recall, pages = (
            " | ".join(format(line[key][state], form) for state in STATES)
            for key, form in (("qps", ",.0f"), ("recall", ".4f"), ("pages_per_query", ".1f"))
        )
        ratios = f"{line['ratio']:.2f} | {min(line['ratios']):.2f} to {max(line['ratios']):.2f}"
        print(f"| {line['list']} | {qps} | {ratios} | {recall} | {pages} |")


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--points", type=int, default=800_000, help="in the index at the start")
    flags.add_argument("--share", type=Fraction, default="1/12", help="it adds just under this")
    # Runs are joined in fours, so 63 flushes leave three runs in each of three tiers.
    flags.add_argument("--pieces", type=int, default=63)
    flags.add_argument("--buffer", help="[default: twice the vectors of a piece]")
    flags.add_argument("--lists", type=int, nargs="+", default=[20, 35, 100])
    flags.add_argument("--rounds", type=int, default=5, help="each ratio is the median of so many")
    options = upkeep.parse(flags, "runs", "sift-1m")
    added, has = int(options.points * options.share), len(options.dataset.mapped("base"))
    if not 0 < options.pieces < added or options.points + added > has:
        flags.error(f"cannot add {added:,} points in {options.pieces} pieces, from {has:,} in all")
    result = measure(Site(options.dvs, options.work), options)
    options.out.write_text(json.dumps(result))
    report(result)


if __name__ == "__main__":
    main()
