"""What a cluster costs: a network hop against the embedded path, and many shards against one."""

import argparse
import json
import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from compare_report import at_recall

LISTS = [10, 14, 17, 20, 24, 28, 35, 45, 60, 80, 100, 140, 200]
RECALLS = [0.95, 0.99]
WANTED_RECALLS = [0.9, 0.95, 0.98]
SHARDS = [1, 4, 16]
# Queries in flight. `dvs bench` sends them in eight calls.
CONCURRENCIES = [1, 8, 128, 1024]
HOST = "127.0.0.77"

Line = dict[str, float]


@dataclass(frozen=True)
class Bench:
    binary: Path
    dataset: Path
    work: Path
    runs: int

    def dvs(self, *words: object) -> str:
        command = [str(self.binary), *map(str, words)]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    def folder(self, shards: int) -> Path:
        folder = self.work / f"{self.dataset.name}-{shards}"
        if not (folder / "collection.json").exists():
            (base,) = self.dataset.glob("base.*bin")
            self.dvs("build", base, "--out", folder, "--shards", shards)
        return folder

    def sweep(self, target: object, lists: Sequence[int], *flags: object) -> list[Line]:
        return self.measure(target, *flags, "--lists", *lists)

    def measure(self, target: object, *flags: object) -> list[Line]:
        (queries,) = self.dataset.glob("query.*bin")
        truth = self.dataset / "gt.ibin"
        words = ["bench", target, queries, "--truth", truth, "--json", *flags]
        return [json.loads(line) for line in self.dvs(*words).splitlines()]

    def around(self, folder: Path, recall: float, *flags: object) -> tuple[Line, Line]:
        """The last list size that falls short of `recall`, and the first that reaches it."""
        below = None
        for size in LISTS:
            line = measured_once(self, folder, size, *flags)
            if line["recall"] >= recall:
                return below or line, line
            below = line
        raise SystemExit(f"{folder} does not reach recall {recall}")

    @contextmanager
    def cluster(self) -> Iterator[str]:
        """etcd, one node and one coordinator. Gives the coordinator's URL."""
        etcd, peer, url = f"http://{HOST}:7200", f"http://{HOST}:7300", f"dvs://{HOST}:7000"
        with ExitStack() as stack:
            data = stack.enter_context(tempfile.TemporaryDirectory(dir=self.work))
            for program, flags in [
                (
                    "etcd",
                    f"--listen-client-urls {etcd} --advertise-client-urls {etcd} "
                    f"--listen-peer-urls {peer} --initial-advertise-peer-urls {peer} "
                    f"--initial-cluster default={peer}",
                ),
                (self.binary, f"node --etcd {etcd} --data node --listen {HOST}:7100"),
                (self.binary, f"coordinator --etcd {etcd} --listen {HOST}:7000"),
            ]:
                command = [str(program), *flags.split()]
                server = subprocess.Popen(command, cwd=data, stderr=subprocess.DEVNULL)
                stack.enter_context(server)
                stack.callback(server.terminate)
            status = [str(self.binary), "cluster", "status", url, "--json"]
            for _ in range(300):
                answer = subprocess.run(status, check=False, capture_output=True, text=True)
                if answer.returncode == 0 and json.loads(answer.stdout)["nodes"]:
                    yield url
                    return
                time.sleep(0.1)
            raise SystemExit("the cluster did not start")


@cache
def measured_once(bench: Bench, folder: Path, size: int, *flags: object) -> Line:
    return bench.sweep(folder, [size], *flags)[0]


def costs_at(bench: Bench, folder: Path, recall: float) -> Line:
    """One run's figures. The latency is that of one query at a time."""

    def sweep(*flags: object) -> list[Line]:
        sizes = [int(end["list"]) for end in bench.around(folder, recall, *flags)]
        return bench.sweep(folder, sizes, *flags)

    busy, alone = sweep(), sweep("--concurrency", 1)
    keys = ("list", "pages_per_query", "cpu_ms_per_query")
    costs = {key: at_recall({"lines": busy}, key, recall) for key in keys}
    return costs | {
        "alone_pages": at_recall({"lines": alone}, "pages_per_query", recall),
        "alone_ms": at_recall({"lines": alone}, "p50_ms", recall),
    }


def fan_out(bench: Bench, shard_counts: list[int], recalls: list[float]) -> None:
    """The shard counts run in turn, and the ratios are to the first."""
    folders = [bench.folder(shards) for shards in shard_counts]
    print("\n| recall@10 | shards | list | pages | ratio | CPU µs | ratio | alone: pages | ms |")
    for recall in recalls:
        rounds = [[costs_at(bench, it, recall) for it in folders] for _ in range(bench.runs)]
        medians = [
            {key: statistics.median(run[key] for run in runs) for key in runs[0]}
            for runs in zip(*rounds, strict=True)
        ]
        for shards, line in zip(shard_counts, medians, strict=True):
            pages, cpu = line["pages_per_query"], line["cpu_ms_per_query"]
            cells = [
                f"{recall} | {shards} | {line['list']:.0f}",
                f"{pages:.1f} | {pages / medians[0]['pages_per_query']:.2f}",
                f"{1000 * cpu:.0f} | {cpu / medians[0]['cpu_ms_per_query']:.2f}",
                f"{line['alone_pages']:.1f} | {line['alone_ms']:.2f}",
            ]
            print(f"| {' | '.join(cells)} |", flush=True)
    print(f"\n| shards | recall@10 (pages) with --recall {WANTED_RECALLS} |")
    for shards, folder in zip(shard_counts, folders, strict=True):
        lines = bench.measure(folder, "--recall", *WANTED_RECALLS)
        cells = [f"{line['recall']:.3f} ({line['pages_per_query']:.1f})" for line in lines]
        print(f"| {shards} | {' | '.join(cells)} |", flush=True)


def network_hop(bench: Bench) -> None:
    folder = bench.folder(1)
    line = bench.around(folder, RECALLS[0])[1]
    size = int(line["list"])
    print(f"\nlist {size}, recall@10 {line['recall']:.3f}")
    print("| queries in flight | embedded QPS | cluster QPS | ratio |")
    with bench.cluster() as url:
        bench.dvs("restore", folder, f"{url}/c")
        for concurrency in CONCURRENCIES:
            rounds = [
                [
                    bench.sweep(target, [size], "--concurrency", concurrency)[0]["qps"]
                    for target in (folder, f"{url}/c")
                ]
                for _ in range(bench.runs)
            ]
            local, remote = map(statistics.median, zip(*rounds, strict=True))
            rates = f"{local:,.0f} | {remote:,.0f} | {remote / local:.2f}"
            print(f"| {concurrency} | {rates} |", flush=True)


def main() -> None:
    data = Path(os.environ.get("ANN_DATA", Path.home() / ".cache/ann-data"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dvs", type=Path, default=Path("target/release/dvs"), help="with etcd")
    parser.add_argument("--dataset", type=Path, default=data / "sift-1m")
    parser.add_argument("--work", type=Path, default=Path("target/bench"), help="keeps indexes")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--shards", type=int, nargs="+", default=SHARDS)
    parser.add_argument("--recalls", type=float, nargs="+", default=RECALLS)
    parser.add_argument("--only", choices=["hop", "shards"])
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    bench = Bench(args.dvs.resolve(), args.dataset, args.work, args.runs)
    if args.only != "shards":
        network_hop(bench)
    if args.only != "hop":
        fan_out(bench, args.shards, args.recalls)


if __name__ == "__main__":
    main()
