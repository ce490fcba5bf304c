"""A large collection on three nodes: loaded, searched, written to, left by a node, and resharded.

Each step adds its figures to WORK/figures.json, and one that has figures there is not run again.
The cluster's data stays in WORK, so a run that is stopped goes on with the step that it was in.
"""

import argparse
import json
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from compare_report import at_recall
from grow_traffic import NAME, K, Traffic
from local_cluster import NODES, URL, Cluster
from payload_collections import Dataset, Site, write_matrix

TARGET = f"{URL}/{NAME}"
REPLICAS = 2
LISTS = [14, 20, 28, 40, 56, 80, 120, 200, 400]
RECALLS = [0.95, 0.99]
BLOCK_ROWS = 20_000
DAY_SECONDS = 86_400
MIB = 1 << 20

Figures = dict[str, Any]


def process_figure(pid: int, name: str) -> int:
    """A size in /proc/PID/status, in bytes."""
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{name}:")[1].split()[0]) << 10


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def disk_bytes(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            try:
                total += (Path(parent) / name).stat().st_size
            except FileNotFoundError:
                continue
    return total


class Run:
    def __init__(self, options: argparse.Namespace, stack: ExitStack) -> None:
        self.options, self.site = options, Site(options.dvs.resolve(), options.work)
        self.base = options.dataset.mapped("base")
        self.queries = options.dataset.matrix("query")[: options.queries]
        self.query_file = write_matrix(options.work / "query.u8bin", self.queries)
        self.truth_file = options.work / "truth.ibin"
        flags = f"--cache {options.cache} --memory {options.memory} --max-disk {options.max_disk}"
        self.cluster = Cluster(stack, self.site.dvs, options.work, flags)

    @contextmanager
    def measured(self) -> Iterator[Figures]:
        """Adds the time, and the CPU time, peak memory and peak disk of the nodes."""
        figures: Figures = {}
        began, stop = time.monotonic(), threading.Event()
        first = {node.pid: cpu_seconds(node.pid) for node in self.cluster.nodes.values()}
        last, peaks = dict(first), {"peak_node_mib": 0, "peak_disk_mib": 0}

        def sample() -> None:
            for node in list(self.cluster.nodes.values()):
                try:
                    last[node.pid], size = cpu_seconds(node.pid), process_figure(node.pid, "VmRSS")
                except (OSError, IndexError):
                    continue
                peaks["peak_node_mib"] = max(peaks["peak_node_mib"], size // MIB)
            used = sum(disk_bytes(self.options.work / node) for node in NODES)
            peaks["peak_disk_mib"] = max(peaks["peak_disk_mib"], used // MIB)

        def watch() -> None:
            while not stop.wait(1):
                sample()

        watcher = threading.Thread(target=watch)
        watcher.start()
        try:
            yield figures
        finally:
            stop.set()
            watcher.join()
        sample()
        used_seconds = sum(seconds - first.get(pid, 0) for pid, seconds in last.items())
        figures |= {"seconds": round(time.monotonic() - began), "cpu_seconds": round(used_seconds)}
        figures |= peaks

    @contextmanager
    def traffic(self, figures: Figures) -> Iterator[None]:
        truth = Dataset(self.options.work).matrix("truth")
        with Traffic(self.base, self.queries, truth).running(self.options.write_rate, figures):
            yield

    def truth(self) -> Figures:
        """Brute force. Sums of products of 128 bytes are exact in single precision."""
        queries = self.queries.astype(np.float32)
        ids = np.zeros((len(queries), K), np.int64)
        distances = np.full(ids.shape, np.inf, np.float32)
        for first in range(0, len(self.base), BLOCK_ROWS):
            block = self.base[first : first + BLOCK_ROWS].astype(np.float32)
            new = (-2 * queries) @ block.T
            new += np.einsum("rd,rd->r", block, block)
            for query in np.flatnonzero(new.min(axis=1) < distances[:, -1]):
                rows = np.flatnonzero(new[query] < distances[query, -1])
                both = (
                    np.append(ids[query], first + rows),
                    np.append(distances[query], new[query, rows]),
                )
                best = np.lexsort(both)[:K]
                ids[query], distances[query] = both[0][best], both[1][best]
        write_matrix(self.truth_file, ids.astype("<u4"))
        return {"points": len(self.base), "queries": len(queries)}

    def load(self) -> Figures:
        (base,) = self.options.dataset.folder.glob("base.*bin")
        # A load that was cut short is given up by the nodes, but may have been published.
        if self.cluster.settled(DAY_SECONDS)["collections"]:
            self.site.run("drop", TARGET)
        with self.measured() as figures:
            shape = ["--shards", self.options.shards[0], "--replicas", REPLICAS]
            self.site.run("build", base, "--out", TARGET, *shape)
            self.cluster.settled(DAY_SECONDS)
        return figures

    def search(self) -> Figures:
        """On nodes that were just started, so that their memory holds nothing of a build."""
        for node in NODES:
            self.cluster.kill_node(node)
        began = time.monotonic()
        for node in NODES:
            self.cluster.start_node(node)
        self.cluster.settled(DAY_SECONDS)
        figures: Figures = {"start_seconds": round(time.monotonic() - began, 1)}
        bench = ["bench", TARGET, self.query_file, "--truth", self.truth_file, "--json"]
        self.site.run(*bench, "--cache", 0, "--lists", LISTS[0])
        resident = sum(process_figure(node.pid, "VmRSS") for node in self.cluster.nodes.values())
        (info,) = self.site.run("info", TARGET, "--json")
        figures |= {key: info[key] for key in ("shards", "disk_bytes", "ram_bytes", "recall")}
        figures["resident_bytes_a_copy"] = resident // REPLICAS
        figures["bytes_a_point"] = round(info["disk_bytes"] / info["points"], 1)
        sweep = {"lines": self.site.run(*bench, "--lists", *LISTS)}
        figures["recall_by_list"] = {line["list"]: line["recall"] for line in sweep["lines"]}
        for recall in RECALLS:
            if recall <= sweep["lines"][-1]["recall"]:
                keys = ("pages_per_query", "qps")
                figures[f"at_{recall}"] = {
                    key: round(at_recall(sweep, key, recall), 1) for key in keys
                }
        return figures

    def plan(self) -> Figures:
        (base,) = self.options.dataset.folder.glob("base.*bin")
        flags = ["--points", len(self.base), "--shards", self.options.shards[0], "--sample", base]
        (plan,) = self.site.run("plan", *flags, "--node-cores", 1, "--json")
        return {key: plan[key] for key in ("disk_bytes", "ram_bytes", "rebuild_seconds")}

    def write(self) -> Figures:
        """A fiftieth of the points again, as fast as they are taken, and the upkeep after them."""
        rows = np.array(self.base[: len(self.base) // 50])
        again = write_matrix(self.options.work / "again.u8bin", rows)
        with self.measured() as figures:
            began = time.monotonic()
            self.site.run("upsert", TARGET, again, "--first-id", 0)
            figures["points_a_second"] = round(len(rows) / (time.monotonic() - began))
            while self.site.run("info", TARGET, "--json")[0]["busy"]:
                time.sleep(1)
        again.unlink()
        return figures | {"points": len(rows)}

    def kill(self) -> Figures:
        """A node stays away until the others have copied its replicas, and then comes back."""
        shards = self.cluster.settled(DAY_SECONDS)["collections"][0]["shards"]
        (node,) = (replica["node"] for replica in shards[0]["replicas"] if replica["primary"])
        with self.measured() as figures, self.traffic(figures):
            time.sleep(10)
            self.cluster.kill_node(node)
            began = time.monotonic()
            self.cluster.until(lambda status: not status["healthy"])
            self.cluster.until(lambda status: bool(status["healthy"]), DAY_SECONDS)
            figures["healthy_seconds"] = round(time.monotonic() - began)
            self.cluster.start_node(node)
            began = time.monotonic()
            self.cluster.settled(DAY_SECONDS)
            figures["balanced_seconds"] = round(time.monotonic() - began)
        return figures

    def reshard(self) -> Figures:
        """After a stop, the new shards that were built are kept, and the times are of the rest."""
        status = self.cluster.until(lambda status: bool(status["healthy"]), DAY_SECONDS)
        with self.measured() as figures, self.traffic(figures):
            figures["is_resumed"] = status["collections"][0]["reshard"] is not None
            self.site.run("reshard", TARGET, "--shards", self.options.shards[1])
            time.sleep(10)
        return figures

    def verify(self) -> Figures:
        with self.measured() as figures:
            self.site.run("verify", TARGET)
        return figures


STEPS: dict[str, Callable[[Run], Figures]] = {
    "truth": Run.truth,
    "plan": Run.plan,
    "load": Run.load,
    "search": Run.search,
    "write": Run.write,
    "kill": Run.kill,
    "reshard": Run.reshard,
    "search_again": Run.search,
    "verify": Run.verify,
}


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("dataset", type=lambda it: Dataset(Path(it)), help="made by `enlarge`")
    flags.add_argument("--dvs", type=Path, default=Path("target/release/dvs"), help="with etcd")
    flags.add_argument("--work", type=Path, default=Path("target/bench/grow"))
    flags.add_argument("--shards", type=int, nargs=2, default=[3, 4], help="before and after")
    flags.add_argument("--queries", type=int, default=1000)
    flags.add_argument("--write-rate", type=float, default=1000, help="points a second")
    flags.add_argument("--cache", default="256MiB", help="of each node, as are the next two")
    flags.add_argument("--memory", default="3GiB")
    flags.add_argument("--max-disk", default="100GiB")
    flags.add_argument("--until", choices=STEPS, default="verify", help="the last step to run")
    options = flags.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    saved = options.work / "figures.json"
    done: Figures = json.loads(saved.read_text()) if saved.exists() else {}
    with ExitStack() as stack:
        run = Run(options, stack)
        for name, step in STEPS.items():
            if name not in done:
                done[name] = step(run)
                unfinished = saved.with_suffix(".new")
                unfinished.write_text(json.dumps(done, indent=1))
                unfinished.replace(saved)
            print(name, json.dumps(done[name]), flush=True)
            if name == options.until:
                break


if __name__ == "__main__":
    main()
