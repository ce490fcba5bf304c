"""What the benchmarks of writes share: their flags, their first index, and the jobs of a server."""

import argparse
import hashlib
import os
import re
import shutil
import time
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from datasets import HOME
from numpy.typing import NDArray
from payload_collections import Dataset, Server, Site, write_matrix

NAME = "points"
# Longer than the pause in the writes after which a server empties its buffer.
QUIET_SECONDS = 3.0
MAX_SETTLE_SECONDS = 3600
JOB_ENDED = re.compile(r"^(\S+) .* an? ([a-z ]+) has ended .*?took_ms=(\d+)", re.M)


def parse(flags: argparse.ArgumentParser, script: str, dataset: str) -> argparse.Namespace:
    """Adds the common flags to a script's own, and leaves an empty data folder under --work."""
    flags.add_argument("--dvs", type=Path, default=Path("target/release/dvs"))
    flags.add_argument("--work", type=Path, default=Path("target/bench", script))
    flags.add_argument("--out", type=Path, help="the JSON file [default: result.json in --work]")
    flags.add_argument(
        "--indexes", type=Path, help="keeps built indexes [default: a folder for each binary]"
    )
    flags.add_argument("dataset", nargs="?", default=dataset)
    options = flags.parse_args()
    if not options.dvs.is_file():
        flags.error(f"{options.dvs} is missing: run `cargo build --release`, or give --dvs")
    options.dataset = Dataset(HOME / options.dataset)
    if not options.dataset.folder.is_dir():
        flags.error(f"{options.dataset.folder} is missing: see `bench/run datasets --help`")
    digest = hashlib.sha256(options.dvs.read_bytes()).hexdigest()
    options.indexes = options.indexes or HOME / ".indexes" / digest[:12]
    options.out = options.out or options.work / "result.json"
    shutil.rmtree(options.work / "data" / NAME, ignore_errors=True)
    for folder in (options.work / "data", options.out.parent):
        folder.mkdir(parents=True, exist_ok=True)
    return options


def copy(source: Path, target: Path) -> None:
    shutil.rmtree(target, ignore_errors=True)
    shutil.copytree(source, target)
    # The copy must not reach the device during a measurement.
    os.sync()


def rows_file(site: Site, rows: NDArray[Any]) -> Path:
    return write_matrix(site.work / ("rows.u8bin" if rows.dtype == "u1" else "rows.fbin"), rows)


def start_from(site: Site, indexes: Path, label: str, rows: NDArray[Any]) -> Path:
    """Makes the collection an index of `rows`, which is built once for each label and size."""
    built, collection = indexes / f"{label}-{len(rows)}", site.work / "data" / NAME
    if not built.exists():
        unfinished, source = indexes / "unfinished" / built.name, rows_file(site, rows)
        shutil.rmtree(unfinished, ignore_errors=True)
        unfinished.parent.mkdir(parents=True, exist_ok=True)
        site.run("build", source, "--out", unfinished)
        unfinished.rename(built)
        source.unlink()
    copy(built, collection)
    return collection


def status(server: Server) -> str:
    return str(server.call("GET", f"/collections/{NAME}")["status"])


def settle(server: Server, quiet_seconds: float = QUIET_SECONDS) -> float:
    """Waits until the collection has been green, and the log silent, for so long.

    Gives the time at which that began.
    """
    started = since = time.time()
    logged = server.log.stat().st_size
    while True:
        colour, size, now = status(server), server.log.stat().st_size, time.time()
        if colour == "red" or now - started > MAX_SETTLE_SECONDS:
            raise SystemExit(f"the collection is still {colour}: see {server.log}")
        if colour != "green" or size != logged:
            since, logged = now, size
        elif now - since >= quiet_seconds:
            return since
        time.sleep(0.1)


def jobs(server: Server) -> list[tuple[str, float, float]]:
    """The kind, start and end of each job of upkeep in a server's log."""
    found = JOB_ENDED.findall(server.log.read_text())
    ended = [(kind, datetime.fromisoformat(at).timestamp(), int(ms)) for at, kind, ms in found]
    return [(kind, end - took_ms / 1e3, end) for kind, end, took_ms in ended]


@dataclass
class Pending:
    """The points that the graph does not link yet."""

    runs: int
    run_points: int
    buffered_points: int

    @classmethod
    def of(cls, site: Site, target: object) -> "Pending":
        # Only the text of `dvs info` describes the runs.
        found = re.search(r", ([\d,]+) runs? of ([\d,]+) points?", site.output("info", target))
        runs, points = (int(n.replace(",", "")) for n in found.groups()) if found else (0, 0)
        return cls(runs, points, site.run("info", target, "--json")[0]["buffered_points"])

    def __str__(self) -> str:
        return f"{self.runs} runs of {self.run_points:,} points, {self.buffered_points:,} buffered"
