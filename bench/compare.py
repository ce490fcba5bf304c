"""Measures dvs beside DiskANN and Qdrant, and makes the tables and charts of docs/benchmarks.md.

It builds dvs unless given a binary, and makes the datasets that $ANN_DATA lacks. Each finished
measurement is kept in the work folder, so a run that was stopped goes on where it was; remove the
folder to measure again. The peers' indexes, build times and recalls do not depend on dvs, and are
kept apart for all runs.
It imports no NumPy until the end, because a child's peak memory starts from its parent's.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import compare_report
from scale import first_rows, shape

BENCH = Path(__file__).resolve().parent
CODE_BYTES = {"sift-1m": 32, "text-200k": 64, "fashion-60k": 64, "mpnet-50k": 96}
IN_RAM_DATASETS = ("sift-1m", "mpnet-50k")
PEERS = {"DiskANN": BENCH / "peer_diskann.py", "Qdrant": BENCH / "peer_qdrant.py"}
LISTS = [10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320, 450, 640, 900]
LATENCY_QUERIES = 500
# So many of the stored vectors are searched for, to bring an index into RAM.
WARM_QUERIES = 20_000
# The rounds for k = 100 and for the table of techniques.
SIDE_ROUNDS = 3

# Each is k, the recalls to measure at, and further flags for dvs and for DiskANN.
FROM_DISK = {
    "k10": (10, [0.9, 0.95, 0.99], "", ""),
    "k100": (100, [0.95], "", ""),
    "latency": (10, [0.95], "--concurrency 1", "--threads 1"),
}
PARTS = [*FROM_DISK, "in-ram", "techniques"]

# Qdrant is measured with each of these flags, and the faster counts.
QDRANT_SETTINGS = {"codes": "", "rescored": "--oversampling 2"}

# The flags that dvs builds each index with. A walk without the cell scan needs a full graph.
BUILD_FLAGS = {"auto": "", "full": "--degree 32", "paper": "--degree 32 --codecs paper"}

# Each is an index, flags for `dvs bench`, and the instruction set.
TECHNIQUES = {
    "The paper's codecs, walk and re-ranking": ("paper", "--no-scan --rerank paper", None),
    "+ vectors coded given their codes, coded gaps": ("full", "--no-scan --rerank paper", None),
    "+ reading only the pages likely to count": ("full", "--no-scan", None),
    "+ scanning the nearest cells": ("full", "", None),
    "+ a degree that suits the data (the default)": ("auto", "", None),
    "The default without a cache": ("auto", "--cache 0", None),
    "The default with one query a thread": ("auto", f"--concurrency {os.cpu_count()}", None),
    "The default with AVX2 kernels": ("auto", "", "avx2"),
    "The default with scalar kernels": ("auto", "", "scalar"),
}

Measured = dict[str, Any]


@dataclass
class Bench:
    """An index is named by its peer, or by its key in BUILD_FLAGS."""

    dvs: Path
    data: Path
    work: Path
    peers: Path

    def home(self, index: str) -> Path:
        """The folder that holds an index, and the records of its build and its recalls."""
        return self.peers if index in PEERS else self.work

    def measure(
        self, folder: Path, name: str, *command: object, simd: str | None = None
    ) -> Measured:
        """A command's JSON lines, wall and CPU time, and peak memory."""
        record = folder / f"{name}.json"
        if not record.exists():
            print(f"{self.data.name}: {name}", file=sys.stderr)
            environment = os.environ | ({"DVS_SIMD": simd} if simd else {})
            with (folder / "log").open("a") as log:
                started = time.perf_counter()
                words = [str(word) for word in command]
                child = subprocess.Popen(words, stdout=subprocess.PIPE, stderr=log, env=environment)
                assert child.stdout is not None
                lines = [json.loads(line) for line in child.stdout if line.startswith(b"{")]
                _, status, usage = os.wait4(child.pid, 0)
                seconds = time.perf_counter() - started
            if status != 0:
                raise SystemExit(f"{' '.join(words)} failed: see {log.name}")
            # What it wrote must not reach the device during the next measurement.
            os.sync()
            figures = {"lines": lines, "seconds": seconds, "peak_mib": usage.ru_maxrss / 1024}
            figures["cpu_seconds"] = usage.ru_utime + usage.ru_stime
            record.write_text(json.dumps(figures))
        return dict(json.loads(record.read_text()))

    def file(self, stem: str) -> Path:
        return next(self.data.glob(f"{stem}.*bin"))

    def build(self, index: str) -> Measured:
        base, home = self.file("base"), self.home(index)
        name, folder = f"build-{index}", home / index
        if not (home / f"{name}.json").exists():
            shutil.rmtree(folder, ignore_errors=True)
        codes = [] if index == "Qdrant" else ["--code-bytes", CODE_BYTES[self.data.name]]
        if index in PEERS:
            peer = [sys.executable, PEERS[index], "build"]
            built = self.measure(home, name, *peer, base, folder, *codes)
            size = built["lines"][0]["disk_bytes"]
        else:
            command = [self.dvs, "build", base, "--out", folder, *BUILD_FLAGS[index].split()]
            built = self.measure(home, name, *command, *codes)
            size = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
        points, _ = shape(base)
        return built | {"bytes": size / points, "raw_bytes": (base.stat().st_size - 8) / points}

    def search(self, index: str, flags: str, query_count: int | None = None) -> list[object]:
        """The command that searches an index, up to its list sizes."""
        queries = first_rows(self.file("query"), query_count, self.work)
        truth = first_rows(self.file("gt"), query_count, self.work)
        ours = [self.dvs, "bench", "--json"]
        program = [sys.executable, PEERS[index], "search"] if index in PEERS else ours
        return [*program, self.home(index) / index, queries, "--truth", truth, *flags.split()]

    def bracket(
        self, index: str, k: int, targets: list[float], flags: str = ""
    ) -> dict[int, float]:
        """The list sizes on either side of each of the target recalls, with their own."""
        found: dict[int, float] = {}
        for size in [k, *(size for size in LISTS if size > k)]:
            if max(found.values(), default=0) >= max(targets):
                break
            name = "-".join(["recall", index, f"k{k}", *flags.replace("-", " ").split(), str(size)])
            command = self.search(index, f"-k {k} {flags} --lists {size}")
            found[size] = self.measure(self.home(index), name, *command)["lines"][0]["recall"]
        sizes = set()
        for target in targets:
            below = [size for size, recall in found.items() if recall < target]
            sizes |= {*below[-1:], *[size for size in found if size not in below][:1]}
        return {size: found[size] for size in sorted(sizes)}

    def sweep(
        self, name: str, command: list[object], recalls: dict[int, float], simd: str | None = None
    ) -> Measured:
        """Times a search at some list sizes. Their recalls are those of all the queries."""
        swept = self.measure(self.work, name, *command, "--lists", *recalls, simd=simd)
        for line in swept["lines"]:
            line["recall"] = recalls[line["list"]]
        return swept

    def from_disk(self, part: str, rounds: int) -> Measured:
        """Each round runs dvs and DiskANN in turn."""
        k, targets, our_flags, their_flags = FROM_DISK[part]
        query_count = LATENCY_QUERIES if part == "latency" else None
        figures: Measured = {"auto": [], "DiskANN": []}
        for turn in range(rounds if k == 10 else min(rounds, SIDE_ROUNDS)):
            for index, flags in zip(figures, (our_flags, their_flags), strict=True):
                recalls = self.bracket(index, k, targets)
                command = self.search(index, f"-k {k} {flags}", query_count)
                figures[index].append(self.sweep(f"{part}-{turn}-{index}", command, recalls))
        return figures

    def in_ram(self, rounds: int) -> Measured:
        """Each round runs dvs, with a cache that holds its index, and Qdrant in turn."""
        warm = first_rows(self.file("base"), WARM_QUERIES, self.work)
        cache_bytes = 4 * self.file("base").stat().st_size
        runs = {"auto": ("auto", f"--cache {cache_bytes}", self.bracket("auto", 10, [0.95]))}
        for name, flags in QDRANT_SETTINGS.items():
            runs[name] = ("Qdrant", flags, self.bracket("Qdrant", 10, [0.95], flags))
        figures: Measured = {}
        for turn in range(rounds):
            for name, (index, flags, recalls) in runs.items():
                if index == "auto" or max(recalls.values()) >= 0.95:
                    command = [*self.search(index, flags), "--warm", warm]
                    swept = self.sweep(f"in-ram-{turn}-{name}", command, recalls)
                    figures.setdefault(name, []).append(swept)
        return figures

    def techniques(self, rounds: int) -> Measured:
        figures: Measured = {name: [] for name in TECHNIQUES}
        for turn in range(rounds):
            for row, (name, (index, flags, simd)) in enumerate(TECHNIQUES.items()):
                # Only the rows that name a rule of the search have recalls of their own.
                recalls = self.bracket(index, 10, [0.95], flags if "--no-scan" in flags else "")
                swept = self.sweep(f"row{row}-{turn}", self.search(index, flags), recalls, simd)
                figures[name].append(swept | {"index": index})
        return figures

    def prepare(self, peers: list[str]) -> None:
        """Does all that needs no dvs: the peers' builds, and the search for their list sizes."""
        if "DiskANN" in peers:
            self.build("DiskANN")
            for k, targets, _, _ in FROM_DISK.values():
                self.bracket("DiskANN", k, targets)
        if "Qdrant" in peers and self.data.name in IN_RAM_DATASETS:
            self.build("Qdrant")
            for flags in QDRANT_SETTINGS.values():
                self.bracket("Qdrant", 10, [0.95], flags)

    def compare(self, parts: list[str], rounds: int) -> Measured:
        has_in_ram = "in-ram" in parts and self.data.name in IN_RAM_DATASETS
        has_techniques = "techniques" in parts and self.data.name == "sift-1m"
        indexes = ["auto", "DiskANN"]
        indexes += ["Qdrant"] * has_in_ram + ["full", "paper"] * has_techniques
        result: Measured = {"builds": {index: self.build(index) for index in indexes}}
        result |= {part: self.from_disk(part, rounds) for part in FROM_DISK if part in parts}
        if has_in_ram:
            result["in-ram"] = self.in_ram(rounds)
        if has_techniques:
            result["techniques"] = self.techniques(min(rounds, SIDE_ROUNDS))
        return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", nargs="+", choices=CODE_BYTES, default=list(CODE_BYTES))
    parser.add_argument(
        "--parts", nargs="*", choices=PARTS, default=PARTS, help="besides sizes and build times"
    )
    parser.add_argument("--rounds", type=int, choices=range(1, 100), metavar="N", default=5)
    parser.add_argument("--prepare", nargs="+", choices=PEERS, help="only set up these peers")
    parser.add_argument("--dvs", type=Path, help="the binary (default: a release build)")
    parser.add_argument("--work", type=Path, default=BENCH.parent / "target" / "compare")
    parser.add_argument("--peers", type=Path, help="the peers' folder (default: $ANN_DATA/.peers)")
    parser.add_argument("--charts", type=Path, default=BENCH.parent / "docs" / "images")
    args = parser.parse_args()
    if args.dvs is None and not args.prepare:
        subprocess.run(["cargo", "build", "--release"], cwd=BENCH.parent, check=True)
        args.dvs = BENCH.parent / "target" / "release" / "dvs"

    results = {}
    for name in args.datasets:
        made = subprocess.check_output([sys.executable, BENCH / "datasets.py", name], text=True)
        data = Path(made.strip())
        peers = args.peers or data.parent / ".peers"
        bench = Bench(args.dvs, data, args.work / name, peers / name)
        bench.peers.mkdir(parents=True, exist_ok=True)
        if args.prepare:
            bench.prepare(args.prepare)
        else:
            bench.work.mkdir(parents=True, exist_ok=True)
            results[name] = bench.compare(args.parts, args.rounds)
    if results:
        compare_report.print_tables(results)
        compare_report.draw_charts(results, args.charts)


if __name__ == "__main__":
    main()
