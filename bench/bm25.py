"""BM25 top-10 over a dataset's passages, in turn with Qdrant's engine: answers, CPU time and bytes.

dvs is a whole server, whose time includes HTTP, JSON and cutting the text into tokens. Qdrant's
engine is called in this process with finished vectors, and has one segment in RAM.
"""

import argparse
import json
import math
import os
import random
import shutil
import statistics
import time
from pathlib import Path
from typing import Any

import qdrant_edge as qdrant
import upkeep
from payload_collections import Server, Site
from upkeep import NAME

K = 10
VECTOR = "words"
POINTS_AN_UPSERT = 5000
QUERIES_A_CALL = 100
ROUTE = f"/collections/{NAME}"

Hits = list[tuple[int, float]]


def document(text: str) -> dict[str, str]:
    return {"text": text, "model": "qdrant/bm25"}


def fill_ours(site: Site, server: Server, passages: list[str]) -> None:
    server.call("PUT", ROUTE, {"sparse_vectors": {VECTOR: {"modifier": "idf"}}})
    for first in range(0, len(passages), POINTS_AN_UPSERT):
        rows = enumerate(passages[first : first + POINTS_AN_UPSERT], first)
        points = [{"id": row, "vector": {VECTOR: document(text)}} for row, text in rows]
        server.call("PUT", f"{ROUTE}/points", {"points": points})
    site.run("rebuild", f"{server.rpc}/{NAME}")
    site.run("compact", f"{server.rpc}/{NAME}")


def fill_theirs(folder: Path, passages: list[str]) -> Any:
    params = qdrant.EdgeSparseVectorParams(
        modifier=qdrant.Modifier.Idf, memory=qdrant.Memory.Pinned
    )
    one_segment = qdrant.EdgeOptimizersConfig(
        default_segment_number=1, max_segment_size=1 << 30, indexing_threshold=1
    )
    config = qdrant.EdgeConfig(
        sparse_vectors={VECTOR: params},
        optimizers=one_segment,
        max_search_threads=1,
        wal_enabled=False,
    )
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    shard, model = qdrant.EdgeShard.create(str(folder), config), qdrant.Bm25()
    for first in range(0, len(passages), POINTS_AN_UPSERT):
        rows = enumerate(passages[first : first + POINTS_AN_UPSERT], first)
        points = [qdrant.Point(row, {VECTOR: model.embed_document(text)}) for row, text in rows]
        shard.update(qdrant.UpdateOperation.upsert_points(points))
    shard.optimize()
    shard.flush()
    return shard


def ask_ours(server: Server, queries: list[str]) -> tuple[list[Hits], float]:
    def cpu_seconds() -> float:
        fields = Path(f"/proc/{server.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    started, found = cpu_seconds(), []
    for first in range(0, len(queries), QUERIES_A_CALL):
        texts = queries[first : first + QUERIES_A_CALL]
        searches = [{"query": document(text), "using": VECTOR, "limit": K} for text in texts]
        found += server.call("POST", f"{ROUTE}/points/query/batch", {"searches": searches})
    hits = [[(hit["id"], hit["score"]) for hit in answer["points"]] for answer in found]
    return hits, cpu_seconds() - started


def ask_theirs(shard: Any, queries: list[str]) -> tuple[list[Hits], float]:
    model = qdrant.Bm25()
    targets = (qdrant.Query.Nearest(model.embed_query(text), using=VECTOR) for text in queries)
    batch = qdrant.QueryBatchRequest([qdrant.QueryRequest(K, query=it) for it in targets])
    started = time.process_time()
    answers = shard.query_batch(batch)
    seconds = time.process_time() - started
    return [[(hit.id, hit.score) for hit in hits] for hits in answers], seconds


def agree(ours: Hits, theirs: Hits) -> bool:
    """The same scores, and the same points but for those that tie with the last."""

    def is_same(a: float, b: float) -> bool:
        return math.isclose(a, b, rel_tol=1e-5)

    def untied(hits: Hits) -> set[int]:
        return {id_ for id_, score in hits if len(hits) < K or not is_same(score, hits[-1][1])}

    scores = (is_same(a[1], b[1]) for a, b in zip(ours, theirs, strict=True))
    return len(ours) == len(theirs) and all(scores) and untied(ours) == untied(theirs)


def used_bytes(folder: Path, pattern: str) -> int:
    """Qdrant's files are sparse, so blocks are counted."""
    return 512 * sum(file.stat().st_blocks for file in folder.glob(pattern) if file.is_file())


def draw_queries(passages: list[str], count: int) -> dict[str, list[str]]:
    seeded = random.Random(1)

    def stretch(text: str) -> str:
        words, length = text.split(), seeded.randint(2, 6)
        first = seeded.randrange(max(1, len(words) - length))
        return " ".join(words[first : first + length])

    whole = seeded.sample(passages, count)
    return {"2 to 6 words": [stretch(text) for text in whole], "a whole passage": whole}


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--queries", type=int, default=5000, help="of each kind")
    flags.add_argument("--rounds", type=int, default=5, help="each ratio is the median of so many")
    options = upkeep.parse(flags, "bm25", "text-200k")
    passages = (options.dataset.folder / "base.txt").read_text().splitlines()
    site, theirs = Site(options.dvs, options.work), options.work / "qdrant"
    shard = fill_theirs(theirs, passages)
    result: dict[str, Any] = {}
    with site.serve() as server:
        fill_ours(site, server, passages)
        for kind, queries in draw_queries(passages, options.queries).items():
            rounds = [
                (ask_ours(server, queries), ask_theirs(shard, queries))
                for _ in range(options.rounds)
            ]
            (our_hits, _), (their_hits, _) = rounds[0]
            result[kind] = {
                "agreeing": sum(map(agree, our_hits, their_hits)) / len(queries),
                "dvs": statistics.median(len(queries) / it[0][1] for it in rounds),
                "qdrant": statistics.median(len(queries) / it[1][1] for it in rounds),
                "ratio": statistics.median(it[1][1] / it[0][1] for it in rounds),
            }
    shard.close()
    ours = options.work / "data" / NAME
    result["index bytes"] = {
        "dvs": used_bytes(ours, "**/*.postings"),
        "qdrant": used_bytes(theirs, "**/vector_index*/*"),
    }
    result["all bytes"] = {"dvs": used_bytes(ours, "**/*"), "qdrant": used_bytes(theirs, "**/*")}
    options.out.write_text(json.dumps(result))
    for name, figures in result.items():
        print(f"{name}: " + ", ".join(f"{key} {value:,.3f}" for key, value in figures.items()))


if __name__ == "__main__":
    main()
