"""Measures a build within a memory budget, the index that it makes, and what `dvs plan` foresaw.

Prints one JSON line a step. It imports no NumPy, because a child's peak memory starts from its
parent's.
"""

import argparse
import json
import os
import shutil
import statistics
import struct
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from compare_report import at_recall

MIB = 1 << 20
RECALL = 0.95
LISTS = [10, 14, 20, 28, 40, 56, 80, 120, 200, 400]
VALUE_BYTES = {".fbin": 4, ".f16bin": 2, ".u8bin": 1, ".i8bin": 1, ".ibin": 4}


@dataclass
class Run:
    output: str
    seconds: float
    cpu_seconds: float
    peak_mib: float


def run(*command: object) -> Run:
    started = time.perf_counter()
    child = subprocess.Popen([str(word) for word in command], stdout=subprocess.PIPE, text=True)
    assert child.stdout is not None
    output = child.stdout.read()
    _, status, usage = os.wait4(child.pid, 0)
    if status != 0:
        raise SystemExit(f"failed: {command}")
    seconds, cpu_seconds = time.perf_counter() - started, usage.ru_utime + usage.ru_stime
    return Run(output, seconds, cpu_seconds, round(usage.ru_maxrss / 1024, 1))


def shape(file: Path) -> tuple[int, int]:
    with file.open("rb") as opened:
        rows, columns = struct.unpack("<II", opened.read(8))
    return rows, columns


def first_rows(file: Path, rows: int | None, work: Path) -> Path:
    """The file itself, or a copy of its first rows."""
    has, columns = shape(file)
    if rows is None or rows >= has:
        return file
    copy = work / file.name
    with file.open("rb") as source, copy.open("wb") as out:
        source.seek(8)
        out.write(struct.pack("<II", rows, columns))
        for _ in range(rows):
            out.write(source.read(columns * VALUE_BYTES[file.suffix]))
    return copy


def evict(folder: Path) -> None:
    for file in filter(Path.is_file, folder.rglob("*")):
        with file.open("rb") as opened:
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def build(dvs: Path, base: Path, index: Path, memory: str | None) -> dict[str, object]:
    shutil.rmtree(index, ignore_errors=True)
    built = run(dvs, "build", base, "--out", index, *(["--memory", memory] if memory else []))
    return {
        "memory": memory,
        "build_seconds": round(built.seconds, 1),
        "build_cpu_seconds": round(built.cpu_seconds, 1),
        "peak_mib": built.peak_mib,
    }


def serve(dvs: Path, queries: Path, index: Path) -> dict[str, object]:
    opens = []
    for _ in range(3):
        evict(index)
        opens.append(run(dvs, "info", index, "--json"))
    info = json.loads(opens[0].output)
    truth = index.with_name("truth.jsonl")
    truth.write_text(run(dvs, "search", index, queries, "--exact").output)
    swept = run(dvs, "bench", index, queries, "--truth", truth, "--json", "--lists", *LISTS)
    sweep = [json.loads(line) for line in swept.output.splitlines()]
    return {
        "points": info["points"],
        "open_seconds": round(statistics.median(opened.seconds for opened in opens), 3),
        "disk_mib": round(info["disk_bytes"] / MIB, 1),
        "bytes_per_vector": round(info["disk_bytes"] / info["points"], 1),
        "serving_mib": run(dvs, "search", index, queries, "--cache", 0).peak_mib,
        "pages_at_recall": round(at_recall({"lines": sweep}, "pages_per_query", RECALL), 1),
        "recall_by_list": {line["list"]: line["recall"] for line in sweep},
    }


def plan(dvs: Path, base: Path) -> dict[str, object]:
    points, _ = shape(base)
    flags = ["--points", points, "--sample", base, "--node-cores", len(os.sched_getaffinity(0))]
    planned = json.loads(run(dvs, "plan", *flags, "--json").output)
    return {
        "planned_disk_mib": round(planned["disk_bytes"] / MIB, 1),
        "planned_serving_mib": round(planned["ram_bytes"] / MIB, 1),
        "planned_build_seconds": round(planned["rebuild_seconds"], 1),
    }


def export(dvs: Path, base: Path, index: Path, memory: str | None) -> dict[str, object]:
    budget = ["--memory", memory] if memory else []
    copy = index.with_name(f"export{base.suffix}")
    exported, verified = (
        run(dvs, "export", index, copy, *budget),
        run(dvs, "verify", index, *budget),
    )
    run("cmp", base, copy)
    copy.unlink()
    return {
        "export_seconds": round(exported.seconds, 1),
        "export_peak_mib": exported.peak_mib,
        "verify_seconds": round(verified.seconds, 1),
        "verify_peak_mib": verified.peak_mib,
    }


def upkeep(dvs: Path, base: Path, index: Path, memory: str | None) -> dict[str, object]:
    """Replaces a twentieth of the points, merges and collects them, and rebuilds."""
    budget = ["--memory", memory] if memory else []
    (index.parent / "again").mkdir(exist_ok=True)
    again = first_rows(base, shape(base)[0] // 20, index.parent / "again")
    figures: dict[str, object] = {}
    for name, *words in [["upsert", str(again), "--first-id", "0"], ["compact"], ["rebuild"]]:
        done = run(dvs, name, index, *words, *budget)
        figures |= {f"{name}_seconds": round(done.seconds, 1), f"{name}_peak_mib": done.peak_mib}
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", type=Path, help="a folder with base.*bin and query.*bin")
    parser.add_argument("--dvs", type=Path, default=Path("target/release/dvs"))
    parser.add_argument("--work", type=Path, default=Path("target/bench/scale"))
    parser.add_argument("--memory", help="the budget, such as 256MiB [default: dvs's own]")
    parser.add_argument("--rows", type=int, help="build only the first rows")
    parser.add_argument("--queries", type=int, help="run only the first queries")
    steps = ["build", "serve", "export", "upkeep", "plan"]
    parser.add_argument("--steps", nargs="+", choices=steps, default=["build", "serve"])
    args = parser.parse_args()

    args.work.mkdir(parents=True, exist_ok=True)
    whole = next(args.dataset.glob("base.*bin"))
    base, index = first_rows(whole, args.rows, args.work), args.work / "index"
    queries = first_rows(whole.with_stem("query"), args.queries, args.work)
    for step in args.steps:
        if step == "build":
            figures = build(args.dvs, base, index, args.memory)
        elif step == "serve":
            figures = serve(args.dvs, queries, index)
        elif step == "export":
            figures = export(args.dvs, base, index, args.memory)
        elif step == "upkeep":
            figures = upkeep(args.dvs, base, index, args.memory)
        else:
            figures = plan(args.dvs, base)
        print(json.dumps({"dataset": args.dataset.name, **figures}), flush=True)


if __name__ == "__main__":
    main()
