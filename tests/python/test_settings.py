"""A collection's metadata, its strict mode, and its move from another Qdrant."""

from typing import Any

import numpy as np
import pytest
from qdrant_client import QdrantClient, models
from qdrant_client.common.client_exceptions import ResourceExhaustedResponse
from random_trees import Trees
from refusals import refused
from servers import ROOT, Server

PLANE = models.VectorParams(size=2, distance=models.Distance.EUCLID)
MAX_SIM = models.MultiVectorConfig(comparator=models.MultiVectorComparator.MAX_SIM)


def test_metadata_is_merged_key_by_key_and_outlives_a_crash(
    server: Server, front: str, name: str
) -> None:
    client = server.client(front)
    metadata = {"model": "auto", "a/b~": {"deep": [1, 2.5, None]}, "old": 1}
    client.create_collection(name, PLANE, metadata=metadata)
    assert client.get_collection(name).config.metadata == metadata
    client.update_collection(name, metadata={"old": None, "new": True})
    with refused(400, "from 0 to 65536"):
        client.update_collection(name, metadata={"huge": "x" * 70_000})
    server.crash_and_restart()
    del metadata["old"]
    assert server.client().get_collection(name).config.metadata == metadata | {"new": True}


def test_each_limit_of_strict_mode_holds_until_it_is_disabled(
    server: Server, front: str, name: str
) -> None:
    client = server.client(front)
    dense = {"": PLANE, "rows": PLANE.model_copy(update={"multivector_config": MAX_SIM})}

    def upsert(count: int = 1, **vectors: Any) -> None:
        vectors = {"": [0, 0], **vectors}
        client.upsert(
            name,
            [models.PointStruct(id=n, vector=vectors, payload={"a": "text"}) for n in range(count)],
        )

    def query(**params: Any) -> None:
        client.query_points(name, [0.0, 0.0], search_params=models.SearchParams(**params))

    def on(key: str, values: int = 1, times: int = 1) -> models.Filter:
        return models.Filter(must=[{"key": key, "match": {"any": list(range(values))}}] * times)

    def nested(key: str) -> models.Filter:
        return models.Filter(must=[{"nested": {"key": "parts", "filter": on(key)}}])

    def sparse(size: int) -> models.SparseVector:
        return models.SparseVector(indices=range(size), values=[1] * size)

    # Each has its value, and a call that is within it for 2 and beyond it for 3.
    cases: list[tuple[str, Any, Any]] = [
        ("max_query_limit", 2, lambda n: client.scroll(name, limit=n)),
        (
            "max_query_limit",
            2,
            lambda n: client.query_points(
                name, [0.0, 0.0], prefetch=models.Prefetch(limit=n), limit=1
            ),
        ),
        ("max_timeout", 200, lambda n: client.count(name, timeout=100 * n)),
        ("unindexed_filtering_retrieve", False, lambda n: client.count(name, nested(f"k{n}"))),
        ("unindexed_filtering_update", False, lambda n: client.delete(name, on(f"parts[].k{n}"))),
        ("search_max_hnsw_ef", 20, lambda n: query(hnsw_ef=10 * n)),
        ("search_allow_exact", False, lambda n: query(exact=n > 2)),
        ("search_max_oversampling", 2, lambda n: query(quantization={"oversampling": n})),
        ("upsert_max_batchsize", 2, upsert),
        (
            "search_max_batchsize",
            2,
            lambda n: client.query_batch_points(name, [models.QueryRequest()] * n),
        ),
        ("filter_max_conditions", 2, lambda n: client.count(name, on("a", times=n))),
        ("condition_max_size", 2, lambda n: client.count(name, on("a", values=n))),
        ("multivector_config", {"rows": {"max_vectors": 2}}, lambda n: upsert(rows=[[1, 1]] * n)),
        ("sparse_config", {"words": {"max_length": 2}}, lambda n: upsert(words=sparse(n))),
        (
            "max_payload_index_count",
            2,
            lambda n: client.create_payload_index(name, f"k{n}", "bool"),
        ),
        ("max_points_count", 2, upsert),
        ("max_collection_vector_size_bytes", 16, upsert),
        ("max_collection_payload_size_bytes", 10, upsert),
    ]
    for key, value, call in cases:
        client.delete_collection(name)
        mode = models.StrictModeConfig(enabled=True, **{key: value})
        client.create_collection(
            name, dense, {"words": models.SparseVectorParams()}, strict_mode_config=mode
        )
        shown = client.get_collection(name).config.strict_mode_config
        assert shown.model_dump(exclude_none=True) == {"enabled": True, key: value}
        client.create_payload_index(name, "parts[].k2", "integer")
        call(2)
        with refused(400, "strict mode" if isinstance(value, dict) else key):
            call(3)
        client.update_collection(name, strict_mode_config=models.StrictModeConfig(enabled=False))
        call(3)
    with refused(422, "max_query_limit"):
        client.update_collection(
            name, strict_mode_config=models.StrictModeConfig(max_query_limit=0)
        )


def test_a_rate_limit_says_how_long_to_wait(server: Server, front: str, name: str) -> None:
    client, mode = server.client(front), models.StrictModeConfig(enabled=True, read_rate_limit=1)
    client.create_collection(name, PLANE, strict_mode_config=mode)
    client.count(name)
    with pytest.raises(ResourceExhaustedResponse, match="1 reads a minute") as refusal:
        client.count(name)
    assert refusal.value.retry_after_s > 1
    client.delete(name, [1])
    client.update_collection(name, strict_mode_config=models.StrictModeConfig(write_rate_limit=1))
    client.delete(name, [1])
    with pytest.raises(ResourceExhaustedResponse, match="1 writes a minute"):
        client.delete(name, [1])


def test_the_documented_migration_moves_a_collection_whole(
    server: Server, front: str, name: str
) -> None:
    source, random = QdrantClient(":memory:"), Trees(3)
    random.draw_collection(dense=2, sparse=1, multi=1, lookup="")
    source.create_collection(name, random.dense, random.sparse, metadata={"model": "small"})
    rows = {random.point_id(): (random.vectors(), random.payload()) for _ in range(300)}
    source.upsert(
        name, [models.PointStruct(id=k, vector=v, payload=p) for k, (v, p) in rows.items()]
    )

    page = (ROOT / "docs/migrating.md").read_text()
    [call] = [line for line in page.splitlines() if line.startswith("qdrant.migrate(")]
    exec(call.replace("books", name), {"qdrant": source, "dvs": server.client(front)})

    def contents(client: QdrantClient) -> Any:
        config = client.get_collection(name).config
        points = client.scroll(name, limit=1000, with_vectors=True)[0]
        vectors = [random.by_name(point.model_dump()["vector"]) for point in points]
        return (
            config.params.vectors,
            config.metadata,
            [(it.id, it.payload) for it in points],
            rounded(vectors),
        )

    assert contents(server.client()) == contents(source)


def rounded(value: Any) -> Any:
    """With its numbers as the 32 bits that are stored."""
    if isinstance(value, dict):
        return {key: rounded(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [rounded(inner) for inner in value]
    return np.float32(value)
