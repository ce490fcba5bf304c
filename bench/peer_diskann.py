"""Builds or searches a disk index of Microsoft's DiskANN (its Rust implementation).

A search prints one JSON line a list size, with the keys of `dvs bench --json`.
"""

import argparse
import json
import os
import re
import time
from pathlib import Path

import diskannpy
import numpy as np
from peer import VALUE_TYPES, Parser, matrix, recall

DEGREE = 64
BUILD_LIST = 100
BEAM_WIDTH = 4
INDEX_FILES = ("ann_disk.index", "ann_pq_compressed.bin", "ann_pq_pivots.bin")


def device_pages() -> float:
    counted = re.search(r"^read_bytes: (\d+)", Path("/proc/self/io").read_text(), re.MULTILINE)
    assert counted is not None
    return int(counted[1]) / 4096


def build(args: argparse.Namespace) -> list[dict[str, float]]:
    args.index.mkdir(parents=True)
    diskannpy.build_disk_index(
        str(args.base),
        "l2",
        str(args.index),
        complexity=BUILD_LIST,
        graph_degree=DEGREE,
        num_of_pq_chunks=args.code_bytes,
        build_memory_maximum=16.0,
        num_threads=os.cpu_count(),
        vector_dtype=VALUE_TYPES[args.base.suffix],
    )
    return [{"disk_bytes": sum((args.index / name).stat().st_size for name in INDEX_FILES)}]


def search(args: argparse.Namespace) -> list[dict[str, float]]:
    queries, truth = matrix(args.queries), matrix(args.truth)[:, : args.k]
    points = int(np.fromfile(args.index / INDEX_FILES[1], "<u4", count=1)[0])
    index = diskannpy.StaticDiskIndex(
        str(args.index),
        args.threads,
        beam_width=BEAM_WIDTH,
        num_nodes_to_cache=points // 100,
        distance_metric="l2",
        vector_dtype=queries.dtype.type,
        dimensions=queries.shape[1],
    )
    lines = []
    for size in args.lists:
        pages_before, started = device_pages(), time.perf_counter()
        answers = index.batch_search(queries, args.k, size, args.threads).identifiers
        seconds, pages = time.perf_counter() - started, device_pages() - pages_before
        lines.append(
            {
                "list": size,
                "recall": recall(answers, truth),
                "qps": len(queries) / seconds,
                "pages_per_query": pages / len(queries),
                "mean_ms": 1000 * args.threads * seconds / len(queries),
            }
        )
    return lines


def main() -> None:
    parser = Parser(__doc__, build, search)
    parser.building.add_argument("--code-bytes", type=int, required=True)
    parser.searching.add_argument("--threads", type=int, default=16)
    args = parser.parse_args()

    # The library writes its log to standard output.
    with os.fdopen(os.dup(1), "w") as results:
        os.dup2(2, 1)
        results.writelines(f"{json.dumps(line)}\n" for line in args.job(args))


if __name__ == "__main__":
    main()
