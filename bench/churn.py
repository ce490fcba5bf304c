"""Replaces half of a collection in ten rounds while it is searched at a steady rate.

This is experiment 5 of the DecoupleVS paper. The collection starts with 60% of the dataset. Each
round inserts 5% as many new points, and deletes as many at random. Upkeep starts by itself.
"""

import argparse
import json
import re
import shutil
import sys
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path
from threading import Event
from typing import Any

import http_load
import numpy as np
from churn_plot import plot
from datasets import HOME
from numpy.typing import NDArray
from paced_load import PacedLoad
from payload_collections import Dataset, Server, Site, write_matrix

NAME = "churn"
ROUNDS = 10
K = 10
QUIET_SECONDS = 5
JOB_ENDED = re.compile(
    r"^(\S+) .* a (merge|garbage collection|build) has ended took_ms=(\d+)", re.M
)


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

    def rows(self, first: int, count: int) -> Path:
        path = self.site.work / f"rows{self.workload.queries.suffix}"
        return write_matrix(path, self.workload.base[first : first + count])

    def prepare_round(self, server: Server, number: int) -> list[list[object]]:
        """Gives the commands of a round, and notes their effect."""
        work, target, ids = self.workload, f"{server.rpc}/{NAME}", self.site.work / "ids.txt"
        count, first = int(work.live.sum()) // 20, work.inserted
        doomed = np.random.default_rng(number).choice(np.flatnonzero(work.live), count, False)
        ids.write_text("".join(f"{id}\n" for id in doomed))
        work.live[doomed], work.live[first : first + count] = False, True
        work.inserted += count
        upsert = ["upsert", target, self.rows(first, count), "--first-id", first, "--batch", 1000]
        return [upsert, ["delete", target, "--ids", ids]]

    def play(self, server: Server, commands: list[list[object]], done: Event) -> list[float]:
        """Searches alone, then writes, then upkeep. Gives the times at which the writes ran."""
        try:
            time.sleep(QUIET_SECONDS)
            log = self.site.work / "serve.log"
            started, logged = time.time(), log.stat().st_size
            for command in commands:
                self.site.run(*command)
            ended = time.time()
            # Asking delays the searching thread, so that waits until the log shows the merge's end.
            while log.stat().st_size == logged or status(server) != "green":
                time.sleep(0.2)
            return [started, ended]
        finally:
            done.set()


def status(server: Server) -> str:
    with urllib.request.urlopen(f"http://127.0.0.1:{server.http[1]}/collections/{NAME}") as answer:
        return str(json.load(answer)["result"]["status"])


def jobs(log: Path) -> list[tuple[str, float, float]]:
    """The kind, start and end of each merge, GC and build in a server's log."""
    found = JOB_ENDED.findall(log.read_text())
    ended = [(kind, datetime.fromisoformat(at).timestamp(), int(ms)) for at, kind, ms in found]
    return [(kind, end - took_ms / 1e3, end) for kind, end, took_ms in ended]


def measure(run: Run, dataset: Dataset) -> dict[str, Any]:
    site, workload = run.site, run.workload
    site.run("build", run.rows(0, workload.inserted), "--out", site.work / "data" / NAME)
    start, params = workload.inserted, {"hnsw_ef": run.list_size}
    bodies = ({"query": row, "params": params} for row in dataset.matrix("query").tolist())
    requests = [http_load.request(f"/collections/{NAME}/points/query", body) for body in bodies]
    with site.serve() as server, ThreadPoolExecutor(1) as writer:
        checkpoints, writes = [run.checkpoint(server)], []
        peak_qps = max(
            5 * len(requests) / http_load.send(server.http, 5 * requests, n)[1] for n in (16, 64)
        )
        load = PacedLoad(server.http, requests, peak_qps / 4)
        for number in range(ROUNDS):
            done = Event()
            playing = writer.submit(run.play, server, run.prepare_round(server, number), done)
            load.run_until(done)
            writes.append(playing.result())
            checkpoints.append(run.checkpoint(server))
            print(f"round {number + 1}: {checkpoints[-1]}", file=sys.stderr)
        upkeep, ended = run.info(server)["upkeep"], jobs(site.work / "serve.log")
        site.run("rebuild", f"{server.rpc}/{NAME}")
        fresh = run.checkpoint(server)
    return {
        "peak_qps": peak_qps,
        "inserted": workload.inserted - start,
        "due": load.due,
        "latency_ms": load.latency_ms,
        "writes": writes,
        "jobs": ended,
        "upkeep": upkeep,
        "checkpoints": [asdict(checkpoint) for checkpoint in checkpoints],
        "fresh": asdict(fresh),
    }


def report(result: dict[str, Any]) -> None:
    due, latency_ms = np.array(result["due"]), np.array(result["latency_ms"])
    spans = [("writes", *span) for span in result["writes"]] + result["jobs"]
    during = {kind: np.zeros(len(due), bool) for kind, _, _ in spans}
    for kind, start, end in spans:
        during[kind] |= (start <= due) & (due <= end)
    during["nothing"] = ~np.any(list(during.values()), axis=0)
    print(f"peak {result['peak_qps']:,.0f} QPS; searched at {result['peak_qps'] / 4:,.0f}")
    print("| during | queries | p50 ms | p99 ms |")
    for kind, chosen in during.items():
        p50, p99 = np.percentile(latency_ms[chosen], [50, 99])
        print(f"| {kind} | {chosen.sum():,} | {p50:.2f} | {p99:.2f} |")

    print("| state | recall | pages a query | disk MiB | RAM MiB |")
    states = [*enumerate(result["checkpoints"]), ("fresh build", result["fresh"])]
    for name, state in states:
        sizes = f"{state['disk_bytes'] / 2**20:.1f} | {state['ram_bytes'] / 2**20:.1f}"
        print(f"| {name} | {state['recall']:.4f} | {state['pages_per_query']:.1f} | {sizes} |")

    upkeep = result["upkeep"]
    written = {part: upkeep[f"{part}_bytes"] for part in ("log", "merge", "gc")}
    print(f"{upkeep['merges']} merges and {upkeep['collections']} GCs; for each replaced vector:")
    for part, size in written.items():
        print(
            f"| {part} | {size / result['inserted']:,.0f} B | {size / sum(written.values()):.0%} |"
        )


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--dvs", type=Path, default=Path("target/release/dvs"))
    flags.add_argument("--work", type=Path, default=Path("target/bench/churn"))
    flags.add_argument("--list", type=int, default=35, help="the list size of every search")
    flags.add_argument("--plot", type=Path, default=Path("docs/images/churn.svg"))
    flags.add_argument("dataset", nargs="?", default="sift-1m")
    options = flags.parse_args()
    site, dataset = Site(options.dvs, options.work), Dataset(HOME / options.dataset)
    shutil.rmtree(site.work / "data" / NAME, ignore_errors=True)
    (site.work / "data").mkdir(parents=True, exist_ok=True)
    result = measure(Run(site, Workload.of(dataset), options.list), dataset)
    (site.work / "result.json").write_text(json.dumps(result))
    report(result)
    plot(result, options.plot)


if __name__ == "__main__":
    main()
