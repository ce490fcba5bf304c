"""Replaces half of a collection in ten rounds while it is searched at a steady rate.

This is experiment 5 of the DecoupleVS paper. The collection starts with 60% of the dataset. Each
round inserts 5% as many new points, and deletes as many at random. Upkeep starts by itself.
For a shorter run: --rows 500000 --quiet 1
"""

import argparse
import json
import os
import subprocess
import sys
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import http_load
import numpy as np
import upkeep
from churn_plot import plot
from numpy.typing import NDArray
from paced_load import PacedLoad
from payload_collections import Dataset, Server, Site, write_matrix
from upkeep import NAME

K = 10
# More would need points that the dataset does not have.
MAX_ROUNDS = 13


@dataclass
class Workload:
    """The dataset in a seeded random order. A point's id is its row in that order."""

    base: NDArray[Any]
    queries: Path
    neighbours: NDArray[Any]
    live: NDArray[np.bool_]
    inserted: int

    @classmethod
    def of(cls, dataset: Dataset) -> "Workload":
        base = dataset.matrix("base")
        order = np.random.default_rng(0).permutation(len(base))
        (queries,) = dataset.folder.glob("query.*bin")
        start = len(base) * 6 // 10
        live = np.arange(len(base)) < start
        return cls(base[order], queries, np.argsort(order)[dataset.matrix("gt")], live, start)

    def truth(self) -> NDArray[Any]:
        """The nearest live points, which are the first live ones of the dataset's own truth."""
        rows = [row[self.live[row]][:K] for row in self.neighbours]
        assert all(len(row) == K for row in rows), "the ground truth is too shallow"
        return np.array(rows, "<u4")


@dataclass
class Checkpoint:
    """The collection at rest, after a round."""

    at: float
    recall: float
    disk_bytes: int
    ram_bytes: int
    pages_per_query: float


@dataclass
class Run:
    site: Site
    workload: Workload
    list_size: int

    def checkpoint(self, server: Server) -> Checkpoint:
        truth = write_matrix(self.site.work / "truth.ibin", self.workload.truth())
        flags = ["--truth", truth, "--lists", self.list_size, "--json"]
        (line,) = self.site.run("bench", f"{server.rpc}/{NAME}", self.workload.queries, *flags)
        info = self.info(server)
        sizes = info["disk_bytes"], info["ram_bytes"]
        return Checkpoint(time.time(), line["recall"], *sizes, line["pages_per_query"])

    def info(self, server: Server) -> Any:
        return self.site.run("info", f"{server.rpc}/{NAME}", "--json")[0]

    def prepare_round(self, server: Server, number: int) -> list[list[object]]:
        """Gives the commands of a round, and notes their effect."""
        work, target, ids = self.workload, f"{server.rpc}/{NAME}", self.site.work / "ids.txt"
        count, first = int(work.live.sum()) // 20, work.inserted
        doomed = np.random.default_rng(number).choice(np.flatnonzero(work.live), count, False)
        ids.write_text("".join(f"{id}\n" for id in doomed))
        work.live[doomed], work.live[first : first + count] = False, True
        work.inserted += count
        rows = upkeep.rows_file(self.site, work.base[first : first + count])
        # These files must not reach the device during the round.
        os.sync()
        upsert = ["upsert", target, rows, "--first-id", first, "--batch", 1000]
        return [upsert, ["delete", target, "--ids", ids]]

    def write(self, commands: list[list[object]]) -> tuple[float, float]:
        """Gives the start and the end. The client yields its core, as a remote one would."""
        started = time.time()
        for command in commands:
            words = [str(word) for word in ("nice", "-n", 19, self.site.dvs, *command)]
            subprocess.run(words, check=True, stdout=subprocess.DEVNULL)
        return started, time.time()


def peak_qps(server: Server, requests: list[bytes]) -> float:
    return max(
        5 * len(requests) / http_load.send(server.http, 5 * requests, n)[1] for n in (16, 64)
    )


def measure(run: Run, dataset: Dataset, options: argparse.Namespace) -> dict[str, Any]:
    site, workload = run.site, run.workload
    start, params = workload.inserted, {"hnsw_ef": run.list_size}
    upkeep.start_from(
        site, options.indexes, f"{dataset.folder.name}-shuffled", workload.base[:start]
    )
    bodies = ({"query": row, "params": params} for row in dataset.matrix("query").tolist())
    requests = [http_load.request(f"/collections/{NAME}/points/query", body) for body in bodies]
    with site.serve() as server:
        checkpoints, writes = [run.checkpoint(server)], []
        load = PacedLoad(server.http, requests, options.rate or peak_qps(server, requests) / 4)
        for number in range(options.rounds):
            commands = run.prepare_round(server, number)
            with load.running():
                time.sleep(options.quiet)
                writes.append(run.write(commands))
                upkeep.settle(server)
            checkpoints.append(run.checkpoint(server))
            print(f"round {number + 1}: {checkpoints[-1]}", file=sys.stderr)
        totals, jobs = run.info(server)["upkeep"], upkeep.jobs(server)
        # A job that is missing here would count as time without upkeep.
        if len(jobs) < totals["merges"] + totals["collections"]:
            print(f"warning: {server.log} shows only {len(jobs)} jobs of {totals}", file=sys.stderr)
        site.run("rebuild", f"{server.rpc}/{NAME}")
        fresh = run.checkpoint(server)
    due, sent, answered = np.concatenate(load.times).T
    return {
        "rate": load.rate,
        "inserted": workload.inserted - start,
        "due": due.tolist(),
        "latency_ms": ((answered - due) * 1e3).tolist(),
        "late_ms": ((sent - due) * 1e3).tolist(),
        "writes": writes,
        "jobs": jobs,
        "upkeep": totals,
        "checkpoints": [asdict(checkpoint) for checkpoint in checkpoints],
        "fresh": asdict(fresh),
    }


def phases(result: dict[str, Any]) -> dict[str, dict[str, float]]:
    """The latencies of the queries that were due during each kind of work."""
    due, latency_ms, late_ms = (np.array(result[key]) for key in ("due", "latency_ms", "late_ms"))

    def within(spans: list[tuple[float, float]]) -> NDArray[np.bool_]:
        chosen = np.zeros(len(due), bool)
        for start, end in spans:
            chosen |= (start <= due) & (due <= end)
        return chosen

    jobs = result["jobs"]
    writes, busy = within(result["writes"]), within([job[1:] for job in jobs])
    during = {
        "nothing": ~(writes | busy),
        "upkeep": busy,
        "upkeep without writes": busy & ~writes,
        "writes": writes,
    }
    for kind in sorted({job[0] for job in jobs}):
        during[f"a {kind}"] = within([job[1:] for job in jobs if job[0] == kind])
    return {
        name: {
            "queries": int(chosen.sum()),
            "share": float(chosen.mean()),
            "p50_ms": float(np.median(latency_ms[chosen])),
            "p99_ms": float(np.percentile(latency_ms[chosen], 99)),
            "p99_from_sending_ms": float(np.percentile((latency_ms - late_ms)[chosen], 99)),
            "p99_late_ms": float(np.percentile(late_ms[chosen], 99)),
        }
        for name, chosen in during.items()
        if chosen.any()
    }


def report(result: dict[str, Any]) -> None:
    rate, calm = result["rate"], result["phases"]["nothing"]
    print(f"{rate:,.0f} queries a second; in brackets, against no writes and no upkeep:")
    print("| during | seconds | share | p50 ms | p99 ms | p99 from sending | p99 sent late |")
    for name, phase in result["phases"].items():
        tails = " | ".join(
            f"{phase[key]:.2f} ({phase[key] / calm[key]:.2f}×)"
            for key in ("p99_ms", "p99_from_sending_ms")
        )
        times = f"{phase['queries'] / rate:.1f} | {phase['share']:.0%} | {phase['p50_ms']:.2f}"
        print(f"| {name} | {times} | {tails} | {phase['p99_late_ms']:.2f} |")

    print("| state | recall | pages a query | disk MiB | RAM MiB |")
    states = [*enumerate(result["checkpoints"]), ("fresh build", result["fresh"])]
    for name, state in states:
        sizes = f"{state['disk_bytes'] / 2**20:.1f} | {state['ram_bytes'] / 2**20:.1f}"
        print(f"| {name} | {state['recall']:.4f} | {state['pages_per_query']:.1f} | {sizes} |")

    fresh, rounds = result["fresh"], result["checkpoints"][1:]
    recall = min(state["recall"] for state in rounds) - fresh["recall"]
    disk = max(state["disk_bytes"] for state in rounds) / fresh["disk_bytes"]
    print(f"The worst round against the fresh build: recall {recall:+.4f}, disk {disk:.2f}×")

    totals = result["upkeep"]
    written = {part: totals[f"{part}_bytes"] for part in ("log", "merge", "gc")}
    print(f"{totals['merges']} merges and {totals['collections']} GCs; for each replaced vector:")
    for part, size in written.items():
        print(
            f"| {part} | {size / result['inserted']:,.0f} B | {size / sum(written.values()):.0%} |"
        )


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--rows", type=int, help="use only the dataset's first rows")
    flags.add_argument("--rounds", type=int, default=10, choices=range(1, MAX_ROUNDS + 1))
    flags.add_argument("--quiet", type=float, default=5, help="seconds before a round's writes")
    flags.add_argument("--rate", type=float, help="queries a second [default: 1/4 of the peak]")
    flags.add_argument("--list", type=int, default=35, help="the list size of every search")
    flags.add_argument("--plot", type=Path, help="[default: churn.svg in --work]")
    options = upkeep.parse(flags, "churn", "sift-1m")
    site = Site(options.dvs, options.work)
    dataset = options.dataset.first(options.rows) if options.rows else options.dataset
    result = measure(Run(site, Workload.of(dataset), options.list), dataset, options)
    result["phases"] = phases(result)
    options.out.write_text(json.dumps(result))
    report(result)
    plot(result, options.plot or site.work / "churn.svg")


if __name__ == "__main__":
    main()
