"""Measures dvs beside DiskANN, prints the tables of docs/benchmarks.md and draws its two charts.

It makes the datasets and builds dvs if it has to. Each finished measurement is kept in the work
folder, so a run that was stopped goes on where it was; remove the folder to measure again.
It imports no NumPy until the end, because a child's peak memory starts from its parent's.
"""

import argparse
import json
import os
import shutil
import struct
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import compare_report
from scale import first_rows

BENCH = Path(__file__).resolve().parent
CODE_BYTES = {"sift-1m": 32, "text-200k": 64, "fashion-60k": 64}
LISTS = {
    "dvs": [10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320, 450, 640, 900],
    "DiskANN": [10, 15, 20, 30, 40, 60, 80, 100, 140, 200, 280, 400, 560, 800],
}
LATENCY_QUERIES = 500
# The rounds for k = 100 and for the table of techniques.
SIDE_ROUNDS = 3

# Each is the codecs of an index, flags for `dvs bench`, and the instruction set.
TECHNIQUES = {
    "The paper's codecs, walk and re-ranking": ("paper", "--no-scan --rerank paper", None),
    "+ vectors coded given their codes, coded gaps": ("auto", "--no-scan --rerank paper", None),
    "+ reading only the pages likely to count": ("auto", "--no-scan", None),
    "+ scanning the nearest cells (the default)": ("auto", "", None),
    "The default without a cache": ("auto", "--cache 0", None),
    "The default with one query a thread": ("auto", f"--concurrency {os.cpu_count()}", None),
    "The default with AVX2 kernels": ("auto", "", "avx2"),
    "The default with scalar kernels": ("auto", "", "scalar"),
}

Measured = dict[str, Any]


@dataclass
class Bench:
    dvs: Path
    data: Path
    work: Path

    def measure(self, name: str, *command: object, simd: str | None = None) -> Measured:
        """A command's JSON lines, time and peak memory."""
        record = self.work / f"{name}.json"
        if not record.exists():
            print(f"{self.data.name}: {name}", file=sys.stderr)
            environment = os.environ | ({"DVS_SIMD": simd} if simd else {})
            with (self.work / "log").open("a") as log:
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
            record.write_text(json.dumps(figures))
        return dict(json.loads(record.read_text()))

    def file(self, stem: str) -> Path:
        return next(self.data.glob(f"{stem}.*bin"))

    def build(self, index: str) -> Measured:
        """The index is "DiskANN", or the codecs of one that dvs builds with default settings."""
        base, folder = self.file("base"), self.work / index
        if not (self.work / f"build-{index}.json").exists():
            shutil.rmtree(folder, ignore_errors=True)
        if index == "DiskANN":
            peer = [sys.executable, BENCH / "peer.py", "build", base, folder]
            built = self.measure("build-DiskANN", *peer, "--code-bytes", CODE_BYTES[self.data.name])
            size = built["lines"][0]["disk_bytes"]
        else:
            command = [self.dvs, "build", base, "--out", folder, "--codecs", index]
            built = self.measure(f"build-{index}", *command)
            size = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
        with base.open("rb") as opened:
            (points,) = struct.unpack("<I", opened.read(4))
        return built | {"bytes": size / points, "raw_bytes": (base.stat().st_size - 8) / points}

    def sweep(
        self, name: str, index: str, lists: list[int], flags: str = "", simd: str | None = None
    ) -> Measured:
        queries, truth = self.file("query"), self.file("gt")
        if name.startswith("latency"):
            queries = first_rows(queries, LATENCY_QUERIES, self.work)
            truth = first_rows(truth, LATENCY_QUERIES, self.work)
        peer = [sys.executable, BENCH / "peer.py", "search"]
        program = peer if index == "DiskANN" else [self.dvs, "bench", "--json"]
        words = [self.work / index, queries, "--truth", truth, *flags.split(), "--lists", *lists]
        return self.measure(f"{name}-{index}", *program, *words, simd=simd)

    def recalls(self, name: str, index: str, k: int, top: float, flags: str) -> dict[int, float]:
        """The recall at each list size, until it has passed `top`."""
        found: dict[int, float] = {}
        for size in LISTS["DiskANN" if index == "DiskANN" else "dvs"]:
            if size >= k and max(found.values(), default=0) < top:
                size = size if found else k
                swept = self.sweep(f"recall-{name}-{size}", index, [size], f"-k {k} {flags}")
                found[size] = swept["lines"][0]["recall"]
        return found

    def against_peer(self, rounds: int) -> Measured:
        """Each round runs the two in turn."""
        figures: Measured = {}
        for name, k, top in (("k10", 10, 0.99), ("k100", 100, 0.95)):
            recalls = {at: self.recalls(name, at, k, top, "") for at in ("auto", "DiskANN")}
            runs = {name: {"auto": f"-k {k}", "DiskANN": f"-k {k}"}}
            if k == 10:
                runs["latency"] = {"auto": "--concurrency 1", "DiskANN": "--threads 1"}
            for run, flags in runs.items():
                figures[run] = {index: [] for index in recalls}
                for turn in range(rounds if k == 10 else min(rounds, SIDE_ROUNDS)):
                    for index, recall in recalls.items():
                        lists = list(recall) if run == "k10" else around(recall)
                        swept = self.sweep(f"{run}-{turn}", index, lists, flags[index])
                        for line in swept["lines"]:
                            line["recall"] = recall[line["list"]]
                        figures[run][index].append(swept)
        return figures

    def techniques(self, rounds: int) -> Measured:
        figures: Measured = {name: [] for name in TECHNIQUES}
        for turn in range(rounds):
            for row, (name, (index, flags, simd)) in enumerate(TECHNIQUES.items()):
                lists = around(self.recalls(f"row{row}", index, 10, 0.95, flags))
                swept = self.sweep(f"row{row}-{turn}", index, lists, flags, simd)
                figures[name].append(swept | {"index": index})
        return figures


def around(recalls: dict[int, float]) -> list[int]:
    """The list sizes on either side of recall 0.95."""
    below = [size for size, recall in recalls.items() if recall < 0.95]
    return below[-1:] + [size for size in recalls if size not in below][:1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", nargs="+", choices=CODE_BYTES, default=list(CODE_BYTES))
    parser.add_argument("--dvs", type=Path, help="the binary (default: a release build)")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--work", type=Path, default=BENCH.parent / "target" / "compare")
    parser.add_argument("--charts", type=Path, default=BENCH.parent / "docs" / "images")
    args = parser.parse_args()
    if args.dvs is None:
        subprocess.run(["cargo", "build", "--release"], cwd=BENCH.parent, check=True)
        args.dvs = BENCH.parent / "target" / "release" / "dvs"

    results = {}
    for name in args.datasets:
        folder = subprocess.check_output([sys.executable, BENCH / "datasets.py", name], text=True)
        bench = Bench(args.dvs, Path(folder.strip()), args.work / name)
        bench.work.mkdir(parents=True, exist_ok=True)
        results[name] = {"builds": {at: bench.build(at) for at in ("auto", "DiskANN", "paper")}}
        results[name] |= bench.against_peer(args.rounds)
        if name == "sift-1m":
            results[name]["techniques"] = bench.techniques(min(args.rounds, SIDE_ROUNDS))
    compare_report.print_tables(results)
    compare_report.draw_charts(results, args.charts)


if __name__ == "__main__":
    main()
