"""The time of a query straight after a load over HTTP, against its time once upkeep has settled.

The points go into a new collection with a payload index, one batch at a time. Single queries
follow, in turn plain and with a filter that has not been used before.
"""

import argparse
import itertools
import json
import time
from dataclasses import dataclass
from typing import Any

import http_load
import numpy as np
import upkeep
from numpy.typing import NDArray
from payload_collections import Dataset, Server, Site
from upkeep import NAME

K = 10
COLLECTION = f"/collections/{NAME}"
KINDS = ("plain", "new filter")
MOMENTS = ("fresh", "settled")


@dataclass
class Points:
    """A point's id is its row. The ranks are the same numbers in a seeded random order."""

    vectors: NDArray[Any]
    ranks: NDArray[Any]
    text: str

    @classmethod
    def of(cls, dataset: Dataset, count: int) -> "Points":
        # Short decimals halve the time that writing the JSON takes.
        vectors = dataset.mapped("base")[:count].astype(float).round(6)
        text = (dataset.folder / "base.txt").read_text(encoding="utf-8").replace("\n", " ")
        return cls(vectors, np.random.default_rng(0).permutation(count), text)

    def upserts(self, batch: int, payload_bytes: int) -> list[bytes]:
        starts = np.random.default_rng(1).integers(
            len(self.text) - payload_bytes, size=len(self.ranks)
        )
        points = (
            {
                "id": id,
                "vector": self.vectors[id].tolist(),
                "payload": {"rank": rank, "text": self.text[start : start + payload_bytes]},
            }
            for id, (rank, start) in enumerate(zip(self.ranks.tolist(), starts, strict=True))
        )
        batches = iter(lambda: list(itertools.islice(points, batch)), [])
        path = f"{COLLECTION}/points?wait=true"
        return [http_load.request(path, {"points": some}, "PUT") for some in batches]

    def nearest(self, queries: list["Query"]) -> list[NDArray[Any]]:
        # The vectors have unit length, so the largest products are the nearest.
        products = np.array([query.vector for query in queries]) @ self.vectors.T
        by_rank = np.argsort(self.ranks)
        matches = (by_rank[query.ranks.start : query.ranks.stop] for query in queries)
        return [ids[np.argsort(-row[ids])[:K]] for ids, row in zip(matches, products, strict=True)]


@dataclass
class Query:
    kind: str
    vector: NDArray[Any]
    ranks: range

    def request(self, with_payload: bool) -> bytes:
        body = {"query": self.vector.tolist(), "limit": K, "with_payload": with_payload}
        if self.kind != "plain":
            bounds = {"gte": self.ranks.start, "lt": self.ranks.stop}
            body["filter"] = {"must": [{"key": "rank", "range": bounds}]}
        return http_load.request(f"{COLLECTION}/points/query", body)


def plan(options: argparse.Namespace) -> dict[str, list[Query]]:
    """The same vectors at both moments. The filters differ by a rank, so none is cached."""
    vectors = options.dataset.matrix("query")[: options.queries]
    width = int(options.points * options.matching)
    step = (options.points - width) // len(vectors)
    if width < K or step < len(MOMENTS):
        raise SystemExit("there are too few points for so many different filters of this width")
    queries: dict[str, list[Query]] = {moment: [] for moment in MOMENTS}
    for shift, moment in enumerate(MOMENTS):
        for number, vector in enumerate(vectors):
            low = number * step + shift
            queries[moment].append(Query("plain", vector, range(options.points)))
            queries[moment].append(Query("new filter", vector, range(low, low + width)))
    return queries


def create(server: Server, dimension: int) -> None:
    server.call("PUT", COLLECTION, {"vectors": {"size": dimension, "distance": "Cosine"}})
    server.call("PUT", f"{COLLECTION}/index", {"field_name": "rank", "field_schema": "integer"})


def figures(points: Points, answers: list[tuple[Query, http_load.Exchange]]) -> dict[str, Any]:
    times_ms = [exchange.seconds * 1e3 for _, exchange in answers]
    found = ([point["id"] for point in exchange.result()["points"]] for _, exchange in answers)
    truth = points.nearest([query for query, _ in answers])
    recalls = [np.isin(true, ids).mean() for true, ids in zip(truth, found, strict=True)]
    return {"median_ms": np.median(times_ms), "recall": np.mean(recalls), "times_ms": times_ms}


def measure(site: Site, options: argparse.Namespace) -> dict[str, Any]:
    points, queries = Points.of(options.dataset, options.points), plan(options)
    # All requests are written beforehand, so that the server gets no pause in which to catch up.
    upserts = points.upserts(options.batch, options.payload_bytes)
    requests = {at: [one.request(options.with_payload) for one in queries[at]] for at in MOMENTS}
    with site.serve() as server:
        create(server, points.vectors.shape[1])
        written, load_seconds = http_load.send(server.http, upserts, 1)
        loaded = time.time()
        fresh, fresh_seconds = http_load.send(server.http, requests["fresh"], 1)
        for exchange in written:
            exchange.result()
        result: dict[str, Any] = {
            "load_seconds": load_seconds,
            "fresh_seconds": fresh_seconds,
            "status_after_fresh": upkeep.status(server),
            "settle_seconds": upkeep.settle(server) - loaded,
            "pending_when_settled": str(upkeep.Pending.of(site, f"{server.rpc}/{NAME}")),
            "jobs": [
                (kind, start - loaded, end - loaded) for kind, start, end in upkeep.jobs(server)
            ],
        }
        settled, _ = http_load.send(server.http, requests["settled"], 1)
    for kind in KINDS:
        result[kind] = {}
        for moment, exchanges in zip(MOMENTS, (fresh, settled), strict=True):
            answers = zip(queries[moment], exchanges, strict=True)
            result[kind][moment] = figures(points, [it for it in answers if it[0].kind == kind])
        result[kind]["ratio"] = (
            result[kind]["fresh"]["median_ms"] / result[kind]["settled"]["median_ms"]
        )
    return result


def report(result: dict[str, Any]) -> None:
    print(
        "The load took {load_seconds:.1f} s. The fresh queries took {fresh_seconds:.1f} s, and "
        "ended at {status_after_fresh}.\nUpkeep settled {settle_seconds:.1f} s after the load, "
        "with {pending_when_settled}.".format(**result)
    )
    print("| query | fresh ms | settled ms | ratio | slowest fresh ms | recall fresh | settled |")
    for kind in KINDS:
        fresh, settled, ratio = (result[kind][key] for key in (*MOMENTS, "ratio"))
        times = f"{fresh['median_ms']:.2f} | {settled['median_ms']:.2f} | {ratio:.2f}"
        recalls = f"{fresh['recall']:.3f} | {settled['recall']:.3f}"
        print(f"| {kind} | {times} | {max(fresh['times_ms']):.1f} | {recalls} |")


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--points", type=int, default=30_000)
    flags.add_argument("--batch", type=int, default=64, help="points in one request")
    flags.add_argument("--payload-bytes", type=int, default=1000, help="of text, in each point")
    flags.add_argument("--queries", type=int, default=100, help="of each kind, at each moment")
    flags.add_argument("--matching", type=float, default=0.1, help="the share that a filter keeps")
    flags.add_argument("--with-payload", action="store_true", help="queries return payloads")
    options = upkeep.parse(flags, "fresh", "mpnet-50k")
    if not (options.dataset.folder / "base.txt").exists():
        flags.error("the dataset must be one of embedded text, with its base.txt")
    if options.points > (has := len(options.dataset.mapped("base"))):
        flags.error(f"the dataset has only {has:,} points")
    result = measure(Site(options.dvs, options.work), options)
    options.out.write_text(json.dumps(result))
    report(result)


if __name__ == "__main__":
    main()
