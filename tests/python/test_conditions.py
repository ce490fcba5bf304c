"""Conditional writes under contention, and batches that fail."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

from qdrant_client import models
from refusals import refused
from servers import FRONTS, Server

PLANE = models.VectorParams(size=2, distance=models.Distance.EUCLID)


def test_of_writers_that_race_for_a_version_only_one_wins(cluster: Server, name: str) -> None:
    """A winner adds itself to the list that it read, so a second winner would drop the first."""
    cluster.client().create_collection(name, PLANE, shard_number=2, replication_factor=2)

    def write(writer: int) -> list[str]:
        client, won = cluster.client(FRONTS[writer % 2]), []
        first = models.PointStruct(id=1, vector=[0, 0], payload={"version": 0, "log": []})
        client.upsert(name, [first], update_mode=models.UpdateMode.INSERT_ONLY)
        log: list[str] = []
        for attempt in range(15):
            mark = f"{writer}.{attempt}"
            payload = {"version": len(log) + 1, "log": [*log, mark]}
            same = models.Filter(must=[{"key": "version", "match": {"value": len(log)}}])
            client.upsert(name, [first.model_copy(update={"payload": payload})], update_filter=same)
            now = client.retrieve(name, [1])[0].payload["log"]
            assert now[: len(log)] == log
            log = now
            won += [mark] * (mark in log)
        return won

    with ThreadPoolExecutor(6) as pool:
        won = [mark for marks in pool.map(write, range(6)) for mark in marks]
    assert 14 <= len(won) < 6 * 15
    assert sorted(cluster.client().retrieve(name, [1])[0].payload["log"]) == sorted(won)


def test_a_batch_is_checked_whole_and_stops_at_its_first_failure(
    server: Server, front: str, name: str
) -> None:
    client = server.client(front)
    client.create_collection(name, PLANE)

    def run(*operations: Any) -> None:
        client.batch_update_points(name, models.UpdateOperations(operations=operations).operations)

    def upsert(id_: int, *vector: float) -> Any:
        return {"upsert": {"points": [{"id": id_, "vector": vector}]}}

    with refused(400, "operations: row 1: upsert: points: row 0"):
        run(upsert(1, 0, 0), upsert(2, 0))
    with refused(404, "after 1 operations: No point with id 9"):
        run(upsert(3, 0, 0), {"set_payload": {"payload": {"a": 1}, "points": [9]}}, upsert(4, 0, 0))
    run({"delete_vectors": {"vector": [""], "points": [3]}})
    assert [(it.id, it.vector) for it in client.scroll(name, with_vectors=True)[0]] == [(3, {})]
