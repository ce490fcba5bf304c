"""Builds or searches an index of Qdrant's engine: HNSW over 8-bit scalar codes, all in RAM.

A search prints one JSON line a list size, with the keys of `dvs bench --json`. The binding holds
Python's lock while it searches, so each core gets a process and a share of the queries.
"""

import argparse
import json
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import qdrant_edge as qdrant
from numpy.typing import NDArray
from peer import Parser, matrix, recall

CORES = len(os.sched_getaffinity(0))
POINTS_AN_UPSERT = 10_000
# Qdrant's defaults.
DEGREE = 16
BUILD_LIST = 100


def build(args: argparse.Namespace) -> list[dict[str, float]]:
    base = matrix(args.base)
    datatype = "Uint8" if base.dtype == np.uint8 else "Float32"
    vectors = qdrant.EdgeVectorParams(
        size=base.shape[1],
        distance=qdrant.Distance.Euclid,
        datatype=getattr(qdrant.VectorStorageDatatype, datatype),
        memory=qdrant.Memory.Cached,
    )
    codes = qdrant.ScalarQuantizationConfig(qdrant.ScalarType.Int8, memory=qdrant.Memory.Pinned)
    graph = qdrant.HnswIndexConfig(
        DEGREE, BUILD_LIST, full_scan_threshold=10, max_indexing_threads=CORES
    )
    # A query searches every segment, so a single one is the fastest.
    one_segment = qdrant.EdgeOptimizersConfig(
        default_segment_number=1, max_segment_size=1 << 30, indexing_threshold=1
    )
    config = qdrant.EdgeConfig(
        vectors,
        hnsw_config=graph,
        quantization_config=codes,
        optimizers=one_segment,
        max_search_threads=1,
        wal_enabled=False,
    )
    args.index.mkdir(parents=True)
    shard = qdrant.EdgeShard.create(str(args.index), config)
    for first in range(0, len(base), POINTS_AN_UPSERT):
        rows = enumerate(base[first : first + POINTS_AN_UPSERT].astype(float).tolist(), first)
        shard.update(qdrant.UpdateOperation.upsert_points([qdrant.Point(*row) for row in rows]))
    shard.optimize()
    shard.flush()
    if (missing := len(base) - shard.info().indexed_vectors_count) != 0:
        raise SystemExit(f"Qdrant left {missing} vectors out of its graph")
    shard.close()
    # Its files are sparse, so their blocks are counted.
    blocks = sum(file.stat().st_blocks for file in args.index.rglob("*") if file.is_file())
    return [{"disk_bytes": 512 * blocks}]


@cache
def opened(index: Path) -> Any:
    return qdrant.EdgeShard.load(str(index))


def answer(
    args: argparse.Namespace, queries: NDArray[Any], size: int
) -> tuple[list[list[int]], float]:
    """The ids found, and the CPU seconds of the engine alone: Python's share is left out."""
    rescoring = qdrant.QuantizationSearchParams(
        rescore=args.oversampling is not None, oversampling=args.oversampling
    )
    params = qdrant.SearchParams(hnsw_ef=size, quantization=rescoring)
    targets = map(qdrant.Query.Nearest, queries.astype(float).tolist())
    requests = [qdrant.QueryRequest(args.k, query=target, params=params) for target in targets]
    shard, batch = opened(args.index), qdrant.QueryBatchRequest(requests)
    started = time.process_time()
    answers = shard.query_batch(batch)
    seconds = time.process_time() - started
    return [[hit.id for hit in hits] for hits in answers], seconds


def search(args: argparse.Namespace) -> list[dict[str, float]]:
    queries, truth = matrix(args.queries), matrix(args.truth)[:, : args.k]
    warm = matrix(args.warm) if args.warm else queries[:1]
    workers = [ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) for _ in range(CORES)]
    # Opening can write to the folder, so the processes take turns.
    for worker in workers:
        worker.submit(answer, args, warm[:1], args.k).result()
    for warming in [worker.submit(answer, args, warm, args.lists[0]) for worker in workers]:
        warming.result()
    lines = []
    for size in args.lists:
        shares = zip(workers, np.array_split(queries, CORES), strict=True)
        calls = [worker.submit(answer, args, share, size) for worker, share in shares]
        found, seconds = zip(*(call.result() for call in calls), strict=True)
        lines.append(
            {
                "list": size,
                "recall": recall([ids for share in found for ids in share], truth),
                "cpu_ms_per_query": 1000 * sum(seconds) / len(queries),
            }
        )
    for worker in workers:
        worker.shutdown()
    return lines


def main() -> None:
    parser = Parser(__doc__, build, search)
    parser.searching.add_argument("--warm", type=Path, help="queries to run first, untimed")
    parser.searching.add_argument("--oversampling", type=float, help="rescore this many times k")
    args = parser.parse_args()
    for line in args.job(args):
        print(json.dumps(line))


if __name__ == "__main__":
    main()
