"""Fills an empty collection by upserts of 1,000 points, and compares it with `dvs build`."""

import argparse
import json
import shutil
import statistics
import time
import urllib.request
from pathlib import Path

import numpy as np
from compare_report import at_recall
from datasets import HOME
from payload_collections import Dataset, Site

DATATYPES = {".u8bin": "uint8", ".fbin": "float32"}
LISTS = (10, 15, 20, 30, 40, 60, 100)
RECALLS = (0.95, 0.99)


def create_empty(site: Site, name: str, base: Path) -> None:
    dimension = int(np.fromfile(base, "<u4", 2)[1])
    vectors = {"size": dimension, "distance": "Euclid", "datatype": DATATYPES[base.suffix]}
    with site.serve() as server:
        url = f"http://127.0.0.1:{server.http[1]}/collections/{name}"
        body = json.dumps({"vectors": vectors}).encode()
        urllib.request.urlopen(urllib.request.Request(url, body, method="PUT")).close()


def timed(site: Site, *arguments: object) -> float:
    started = time.perf_counter()
    site.run(*arguments)
    return time.perf_counter() - started


def qps_at_recalls(site: Site, collection: Path, dataset: Dataset) -> list[float]:
    (queries,) = dataset.folder.glob("query.*bin")
    flags = ["--truth", dataset.folder / "gt.ibin", "--json", "--lists", *LISTS]
    lines = site.run("bench", collection, queries, *flags)
    return [at_recall({"lines": lines}, "qps", recall) for recall in RECALLS]


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--dvs", type=Path, default=Path("target/release/dvs"))
    flags.add_argument("--work", type=Path, default=Path("target/bench/fill"))
    flags.add_argument("--runs", type=int, default=5, help="each QPS is the median of so many")
    flags.add_argument("dataset", nargs="?", default="sift-1m")
    options = flags.parse_args()
    site, dataset = Site(options.dvs, options.work), Dataset(HOME / options.dataset)
    (base,) = dataset.folder.glob("base.*bin")
    built, filled = (site.work / "data" / name for name in ("built", "filled"))
    for collection in (built, filled):
        shutil.rmtree(collection, ignore_errors=True)
    built.parent.mkdir(parents=True, exist_ok=True)

    create_empty(site, filled.name, base)
    seconds = {
        built: timed(site, "build", base, "--out", built),
        filled: timed(site, "upsert", filled, base, "--batch", 1000),
    }
    # In turns, so that a drift of the machine touches both alike.
    runs = [
        {one: qps_at_recalls(site, one, dataset) for one in seconds} for _ in range(options.runs)
    ]
    print("| collection | seconds | bytes a vector | QPS at 0.95 | QPS at 0.99 | merges |")
    for one, took in seconds.items():
        (info,) = site.run("info", one, "--json")
        medians = (statistics.median(run[one][at] for run in runs) for at in range(len(RECALLS)))
        qps = " | ".join(f"{median:,.0f}" for median in medians)
        size, merges = info["disk_bytes"] / info["points"], info["upkeep"]["merges"]
        print(f"| {one.name} | {took:.1f} | {size:.1f} | {qps} | {merges} |")


if __name__ == "__main__":
    main()
