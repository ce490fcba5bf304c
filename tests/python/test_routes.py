"""What the differential test cannot see: collections, aliases, status codes and refusals."""

import importlib.metadata
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import httpx
import numpy as np
import pytest
from qdrant_client import QdrantClient, models
from qdrant_client.common.version_check import is_compatible
from qdrant_client.http.exceptions import UnexpectedResponse
from servers import Server, wait_until

PLANE = models.VectorParams(size=2, distance=models.Distance.EUCLID)
PLANE_JSON = {"size": 2, "distance": "Euclid"}


@pytest.fixture
def path(client: QdrantClient, name: str) -> str:
    """A collection with the points 1, 2 and 3, at that many times (3, 4)."""
    client.create_collection(name, PLANE)
    points = [models.PointStruct(id=n, vector=[3 * n, 4 * n], payload={"n": n}) for n in (1, 2, 3)]
    client.upsert(name, points)
    return f"/collections/{name}"


def result(response: httpx.Response) -> Any:
    assert response.status_code == 200, response.text
    assert response.json().keys() == {"result", "status", "time"}
    return response.json()["result"]


def refused(response: httpx.Response, status: int, words: str) -> None:
    assert response.status_code == status, response.text
    assert words in response.json()["status"]["error"]


def test_the_client_accepts_our_version(client: QdrantClient) -> None:
    assert client.info().title.startswith("dvs")
    assert is_compatible(importlib.metadata.version("qdrant-client"), client.info().version)


def test_a_collection_lives_and_dies(client: QdrantClient, name: str) -> None:
    assert not client.collection_exists(name)
    hints: dict[str, Any] = {"hnsw_config": models.HnswConfigDiff(m=4), "sparse_vectors_config": {}}
    assert client.create_collection(name, {"v": PLANE}, shard_number=2, **hints)
    with pytest.raises(UnexpectedResponse, match=r"(?s)409.*already exists!"):
        client.create_collection(name, PLANE)
    client.create_payload_index(
        name, "a.b", models.KeywordIndexParams(type=models.KeywordIndexType.KEYWORD, is_tenant=True)
    )
    info = client.get_collection(name)
    assert (info.config.params.vectors, info.config.params.shard_number) == ({"v": PLANE}, 2)
    assert (info.status, info.points_count) == ("green", 0)
    assert {key: index.data_type for key, index in info.payload_schema.items()} == {
        "a.b": "keyword"
    }
    client.delete_payload_index(name, "a.b")
    assert client.get_collection(name).payload_schema == {}
    assert name in [found.name for found in client.get_collections().collections]
    assert [client.delete_collection(name) for _ in range(2)] == [True, False]
    with pytest.raises(UnexpectedResponse, match="404"):
        client.get_collection(name)


def test_the_replication_settings_take_effect(cluster: Server, name: str) -> None:
    client = cluster.client()
    client.create_collection(name, PLANE, replication_factor=2, write_consistency_factor=2)
    client.update_collection(
        name, collection_params=models.CollectionParamsDiff(replication_factor=3)
    )
    params = client.get_collection(name).config.params
    assert (params.replication_factor, params.write_consistency_factor) == (3, 2)

    def every_node_has_it() -> bool:
        pages = (
            httpx.get(f"http://{node.address}/metrics", trust_env=False) for node in cluster.nodes
        )
        return all(f'collection="{name}"' in page.text for page in pages)

    wait_until(every_node_has_it, "there are three replicas")


def test_patching_hints_starts_no_work(client: QdrantClient, name: str, path: str) -> None:
    before = client.get_collection(name)
    for threshold in (0, 20_000):
        diff = models.OptimizersConfigDiff(indexing_threshold=threshold)
        assert client.update_collection(name, optimizers_config=diff)
        before.config.optimizer_config.indexing_threshold = threshold
        assert client.get_collection(name) == before


@pytest.mark.parametrize(
    ("datatype", "sent", "stored"),
    [
        ("float32", [0.1, -3e-39], [0.1, -3e-39]),
        ("float16", [0.1, 2], [0.099975586, 2]),
        ("uint8", [0, 255], [0, 255]),
    ],
)
def test_a_cosine_vector_comes_back_as_it_was_stored(
    http: httpx.Client, name: str, datatype: str, sent: list[float], stored: list[float]
) -> None:
    path, vectors = f"/collections/{name}", {"size": 2, "distance": "Cosine", "datatype": datatype}
    result(http.put(path, json={"vectors": vectors}))
    result(http.put(f"{path}/points", json={"points": [{"id": 1, "vector": sent}]}))
    assert result(http.get(f"{path}/points/1")) == {"id": 1, "payload": {}, "vector": stored}


def test_uuids_need_no_hyphens_and_payloads_keep_their_text(http: httpx.Client, path: str) -> None:
    payload = '{"big":123456789012345678901234567890,"text":"a\\n\\"é"}'
    point = f'{{"id":"{"12" * 16}","vector":[0,0],"payload":{payload}}}'
    result(http.put(f"{path}/points", content=f'{{"points":[{point}],"shard_key":null}}'))
    found = http.get(f"{path}/points/{'12' * 16}")
    assert result(found)["id"] == "12121212-1212-1212-1212-121212121212"
    assert payload in found.text
    refused(http.get(f"{path}/points/9"), 404, "id 9")


def test_defaults_and_the_older_search_routes(http: httpx.Client, path: str) -> None:
    nearest = [{"id": 1, "version": 0, "score": 5.0}, {"id": 2, "version": 0, "score": 10.0}]
    search = {"vector": [0, 0], "limit": 3, "score_threshold": 15}
    assert result(http.post(f"{path}/points/search", json=search)) == nearest
    assert (
        result(http.post(f"{path}/points/search/batch", json={"searches": [search] * 2}))
        == [nearest] * 2
    )
    assert result(http.post(f"{path}/points/query", json={"query": [0, 0], "limit": 2})) == {
        "points": nearest
    }
    assert result(http.post(f"{path}/points", json={"ids": [3]})) == [
        {"id": 3, "payload": {"n": 3}}
    ]
    page = {"points": [{"id": 1, "payload": {"n": 1}}], "next_page_offset": 2}
    assert result(http.post(f"{path}/points/scroll", json={"limit": 1})) == page


def test_a_missing_id_does_not_stop_a_payload_edit(http: httpx.Client, path: str) -> None:
    edit = {"payload": {"seen": True}, "points": [1, 77]}
    refused(http.post(f"{path}/points/payload", json=edit), 404, "id 77")
    assert result(http.get(f"{path}/points/1"))["payload"] == {"n": 1, "seen": True}


def test_the_uploader_fills_a_collection(client: QdrantClient, name: str) -> None:
    client.create_collection(name, PLANE)
    client.upload_collection(name, np.arange(600.0).reshape(300, 2), wait=True)
    assert client.count(name).count == 300


def test_an_alias_swaps_atomically(server: Server, client: QdrantClient, name: str) -> None:
    def point_to(collection: str) -> None:
        drop = models.DeleteAliasOperation(delete_alias=models.DeleteAlias(alias_name=name))
        client.update_collection_aliases([drop, create(collection)])

    def create(collection: str) -> models.CreateAliasOperation:
        alias = models.CreateAlias(alias_name=name, collection_name=collection)
        return models.CreateAliasOperation(create_alias=alias)

    for number in (0, 1):
        client.create_collection(f"{name}-{number}", PLANE)
        client.upsert(f"{name}-{number}", [models.PointStruct(id=number, vector=[0, 0])])
    client.update_collection_aliases([create(f"{name}-0")])
    seen: set[Any] = set()
    done = threading.Event()

    def read() -> None:
        reader = server.client()
        while not done.is_set():
            (only,) = reader.query_points(name, [0.0, 0.0]).points
            seen.add(only.id)

    with ThreadPoolExecutor() as pool:
        reading = pool.submit(read)
        try:
            for swap in range(20):
                seen.clear()
                point_to(f"{name}-{swap % 2}")
                wait_until(lambda: swap % 2 in seen or reading.done(), "the reader sees the swap")  # noqa: B023
        finally:
            done.set()
        reading.result()

    with pytest.raises(UnexpectedResponse, match="404"):
        point_to("missing")
    (alias,) = client.get_collection_aliases(f"{name}-1").aliases
    assert alias in client.get_aliases().aliases
    renamed = models.RenameAlias(old_alias_name=name, new_alias_name=f"{name}-new")
    client.update_collection_aliases([models.RenameAliasOperation(rename_alias=renamed)])
    assert [client.collection_exists(alias) for alias in (name, f"{name}-new")] == [False, True]


def deep_filter(levels: int) -> dict[str, Any]:
    return {"must": [deep_filter(levels - 1)]} if levels else {}


def one_point(**changes: Any) -> dict[str, Any]:
    return {"points": [{"id": 8, "vector": [0, 0]}, {"id": 9, "vector": [0, 0], **changes}]}


REFUSALS: list[tuple[str, Any, int, str]] = [
    ("PUT -new", {"vectors": {**PLANE_JSON, "multivector_config": {}}}, 400, "multivector_config"),
    ("PUT -new", {"vectors": {**PLANE_JSON, "size": 0}}, 422, "size"),
    ("PUT -new", {"vectors": PLANE_JSON, "sharding_method": "custom"}, 400, "sharding_method"),
    ("PUT /index", {"field_name": "a", "field_schema": "shape"}, 400, "shape"),
    ("PUT /points", one_point(vector=[1, 2, 3]), 400, "row 1: vector: the vector has dimension 3"),
    ("PUT /points", one_point(vector=[1, None]), 400, "row 1: vector: column 1"),
    ("PUT /points", one_point(vector=[1, 1e39]), 400, "row 1: vector: column 1"),
    ("PUT /points", one_point(vector=[[1, 2]]), 400, "found a multivector"),
    ("PUT /points", one_point(vector={"other": [1, 2]}), 400, "other"),
    ("PUT /points", one_point(id=-1), 400, "row 1: id"),
    ("PUT /points", one_point(id="12"), 400, "row 1: id"),
    ("PUT /points", one_point(payload=[1]), 400, "no JSON object"),
    ("PUT /points", one_point(payload={"a": "x" * 2**20}), 400, "limit is 1048576"),
    ("PUT /points", {**one_point(), "update_mode": "merge"}, 400, "update_mode"),
    ("PUT /points", {"batch": {"ids": [8, 9], "vectors": [[0, 0]]}}, 400, "differ"),
    ("POST /points/delete", {"points": [1] * 100_001}, 422, "limit of 100000"),
    ("POST /points/delete", {}, 400, "either"),
    ("POST /points/delete", {"filter": {"mast": []}}, 400, "mast"),
    ("POST /points/query", {"query": [0, 0], "limit": 0}, 422, "limit"),
    ("POST /points/query", {"query": [0, 0], "offset": 2**70}, 422, "offset"),
    ("POST /points/query", {"query": [0, 0], "params": {"recall": 95}}, 400, "0.5 to 0.999"),
    ("POST /points/query", {"query": [0, 0], "params": {"recall": 0.9, "hnsw_ef": 9}}, 400, "both"),
    ("POST /points/query", {"query": 77}, 404, "id 77"),
    ("POST /points/query", {"query": {"recommend": {}}}, 400, "a positive example"),
    ("POST /points/query", {"query": {"nearest": {"indices": [1], "values": [1]}}}, 400, "sparse"),
    ("POST /points/query", {"filter": deep_filter(17)}, 400, "limit of 16 levels"),
    ("POST /points/query", {"filter": {"must": {"key": "a", "geo_radius": {}}}}, 400, "geo_radius"),
    ("POST /points/query/batch", {"searches": [{}] * 1025}, 422, "limit of 1024"),
    ("POST /points/query/groups", {}, 400, "group_by"),
    ("POST -missing/points/count", {}, 404, "-missing"),
]


def test_bad_requests_are_refused_by_name_and_change_nothing(http: httpx.Client, path: str) -> None:
    for route, body, status, words in REFUSALS:
        method, rest = route.split()
        refused(http.request(method, path + rest, json=body), status, words)
    for text in (b"{", b"[]", b"\xff", b'{"a":1,"a":2}', b'{"filter":' + b"[" * 100_000):
        refused(http.post(f"{path}/points/count", content=text), 400, "JSON")
    assert result(http.post(f"{path}/points/count")) == {"count": 3}
    assert result(http.get(f"{path}-new/exists")) == {"exists": False}


def test_an_oversized_body_is_refused_with_or_without_a_length(
    http: httpx.Client, path: str
) -> None:
    megabytes = [b" " * 2**20] * 33
    for content in (b"".join(megabytes), iter(megabytes)):
        refused(http.put(f"{path}/points", content=content), 413, "33554432 bytes")
