"""The bytes written and the CPU time for each point added, in indexes of several sizes.

It counts a running server's work from the first upsert until upkeep has settled. For large sizes:

    bench/run enlarge $data/sift-1m $data/sift-12m --copies 12
    bench/run write_cost sift-12m --sizes 1000000 10000000 --buffer default
"""

import argparse
import json
import os
import time
from dataclasses import asdict
from fractions import Fraction
from pathlib import Path
from typing import Any

import upkeep
from payload_collections import Server, Site
from upkeep import NAME, Pending

PARTS = ("log_bytes", "merge_bytes", "gc_bytes", "build_bytes")
# The figures that are compared between sizes, each for one added point.
COLUMNS = {"bytes": "bytes", "wchar": "wchar", "write_bytes": "write_bytes", "cpu_us": "CPU µs"}


def counters(site: Site, server: Server) -> dict[str, float]:
    """The engine's totals, and the kernel's for the process.

    `wchar` is what was passed to write calls, and `write_bytes` what was sent on to the device.
    """
    engine = site.run("info", f"{server.rpc}/{NAME}", "--json")[0]["upkeep"]
    process = Path("/proc", str(server.pid))
    io = dict(line.split(": ") for line in (process / "io").read_text().splitlines())
    user, system = (process / "stat").read_text().rpartition(")")[2].split()[11:13]
    return {
        **engine,
        "bytes": sum(engine[part] for part in PARTS),
        "wchar": int(io["wchar"]),
        "write_bytes": int(io["write_bytes"]),
        "cpu_us": (int(user) + int(system)) / os.sysconf("SC_CLK_TCK") * 1e6,
    }


def measure(site: Site, options: argparse.Namespace, size: int, added: int) -> dict[str, Any]:
    base = options.dataset.mapped("base")
    upkeep.start_from(site, options.indexes, options.dataset.folder.name, base[:size])
    rows = upkeep.rows_file(site, base[size : size + added])
    with site.serve(
        *([] if options.buffer == "default" else ["--buffer", options.buffer])
    ) as server:
        target = f"{server.rpc}/{NAME}"
        server.call("POST", f"/collections/{NAME}/points/query", {"query": base[0].tolist()})
        upkeep.settle(server, 0.3)
        before, started = counters(site, server), time.time()
        site.run("upsert", target, rows, "--first-id", size, "--batch", options.batch)
        if options.compact:
            site.run("compact", target)
        seconds = upkeep.settle(server) - started
        spent = {key: value - before[key] for key, value in counters(site, server).items()}
        assert site.run("info", target, "--json")[0]["points"] == size + added
        return {
            "points": size,
            "added": added,
            "seconds": seconds,
            "total": spent,
            "per_point": {key: spent[key] / added for key in (*COLUMNS, *PARTS)},
            "pending": asdict(Pending.of(site, target)),
            "jobs": upkeep.jobs(server),
        }


def report(results: list[dict[str, Any]]) -> None:
    print("For each added point; in brackets, against the first size:")
    costs = " | ".join(COLUMNS.values())
    print(f"| points | added | {costs} | log + merges + GC + builds | merges | seconds | left |")
    for result in results:
        each, ratios = result["per_point"], result["ratios"]
        cells = [
            f"{result['points']:,}",
            f"{result['added']:,}",
            *(f"{each[key]:,.0f} ({ratios[key] or 0:.2f}×)" for key in COLUMNS),
            " + ".join(f"{each[part]:,.0f}" for part in PARTS),
            f"{result['total']['merges']}",
            f"{result['seconds']:.1f}",
            str(Pending(**result["pending"])),
        ]
        print(f"| {' | '.join(cells)} |")


def main() -> None:
    flags = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("--sizes", type=int, nargs="+", default=[100_000, 800_000])
    flags.add_argument("--share", type=Fraction, default="1/8", help="how much is added")
    flags.add_argument("--buffer", default="4MiB", help="a size, or `default` for the server's")
    flags.add_argument("--batch", type=int, default=1000, help="points in one write")
    flags.add_argument("--compact", action="store_true", help="count a final `dvs compact` too")
    options = upkeep.parse(flags, "write_cost", "sift-1m")
    steps = [(size, int(size * options.share)) for size in options.sizes]
    has = len(options.dataset.mapped("base"))
    for size, added in steps:
        if added < 1 or size + added > has:
            flags.error(f"cannot add {added:,} points to {size:,} from a dataset of {has:,}")

    results = [measure(Site(options.dvs, options.work), options, *step) for step in steps]
    for result in results:
        each, first = result["per_point"], results[0]["per_point"]
        result["ratios"] = {key: each[key] / first[key] if first[key] else None for key in COLUMNS}
    options.out.write_text(json.dumps(results))
    report(results)


if __name__ == "__main__":
    main()
