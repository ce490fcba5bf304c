"""What many small collections cost `dvs serve` while nothing calls it, beside an empty server."""

import argparse
import http.client
import json
import os
import random
import tempfile
import time
from pathlib import Path

from payload_collections import Site

DIMENSION = 64
# Longer than a shard waits before it merges what the last writes left in its buffer.
SETTLING_SECONDS = 5


def put(connection: http.client.HTTPConnection, path: str, body: object) -> None:
    connection.request("PUT", path, json.dumps(body))
    response = connection.getresponse()
    answer = response.read()
    assert response.status == 200, answer


def fill(address: tuple[str, int], collections: int, points: int) -> list[float]:
    """Gives the seconds that each collection took to make and to fill."""
    connection, generator, seconds = http.client.HTTPConnection(*address), random.Random(1), []
    for number in range(collections):
        vectors = [[generator.randrange(1000) for _ in range(DIMENSION)] for _ in range(points)]
        path, started = f"/collections/c{number}", time.perf_counter()
        put(connection, path, {"vectors": {"size": DIMENSION, "distance": "Euclid"}})
        put(connection, f"{path}/points", {"batch": {"ids": [*range(points)], "vectors": vectors}})
        seconds.append(time.perf_counter() - started)
    connection.close()
    return seconds


def status(folder: Path, key: str) -> int:
    return int((folder / "status").read_text().split(f"\n{key}:")[1].split()[0])


def cpu_seconds(process: Path) -> float:
    user, system = (process / "stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def sleeps(process: Path) -> dict[str, int]:
    """How often each thread has gone to sleep, and so has been woken."""
    counts = {}
    for thread in (process / "task").iterdir():
        try:
            counts[thread.name] = status(thread, "voluntary_ctxt_switches")
        except OSError:
            continue  # The thread has just ended.
    return counts


def measure(title: str, pid: int, seconds: float) -> None:
    process = Path(f"/proc/{pid}")
    time.sleep(SETTLING_SECONDS)
    cpu_before, before = cpu_seconds(process), sleeps(process)
    time.sleep(seconds)
    cpu, after = cpu_seconds(process) - cpu_before, sleeps(process)
    wakes = sum(count - before.get(thread, 0) for thread, count in after.items())
    rates = f"{cpu / seconds * 1e3:.0f} | {wakes / seconds:.0f}"
    files = len(list((process / "fd").iterdir()))
    sizes = f"{len(after)} | {status(process, 'VmRSS') / 1024:.0f} | {files:,}"
    print(f"| {title} | {rates} | {sizes} |", flush=True)


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--dvs", type=Path, default=Path("target/release/dvs"))
    flags.add_argument("--work", type=Path, default=Path("target/bench"))
    flags.add_argument("--collections", type=int, default=1000)
    flags.add_argument("--points", type=int, default=100, help="in each collection")
    flags.add_argument("--seconds", type=float, default=10, help="how long each row is measured")
    options = flags.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    print("| server | CPU ms a second | wake-ups a second | threads | resident MiB | open files |")
    with tempfile.TemporaryDirectory(dir=options.work) as work:
        site = Site(options.dvs, Path(work))
        with site.serve() as server:
            measure("empty", server.pid, options.seconds)
            seconds = fill(server.http, options.collections, options.points)
            measure(f"{options.collections:,} collections", server.pid, options.seconds)
        started = time.perf_counter()
        with site.serve() as server:
            start_seconds = time.perf_counter() - started
            measure("the same, restarted", server.pid, options.seconds)
    tenth = max(1, len(seconds) // 10)
    first, last = (sum(part) / tenth * 1e3 for part in (seconds[:tenth], seconds[-tenth:]))
    print(f"\nA collection took {first:.0f} ms in the first tenth, and {last:.0f} ms in the last.")
    print(f"The restart took {start_seconds:.2f} s.")


if __name__ == "__main__":
    main()
