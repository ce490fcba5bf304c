"""What only gRPC has: its older messages, its status codes, and its share of the limits."""

from collections import Counter
from pathlib import Path
from typing import Any

import grpc
import pytest
from qdrant_client import grpc as pb
from qdrant_client import models
from qdrant_client.conversions.conversion import GrpcToRest, RestToGrpc
from refusals import refused
from servers import Scrape, Server, one_process, three_nodes, wait_until

MEBIBYTE = 2**20
PLANE = models.VectorParams(size=2, distance=models.Distance.EUCLID)
MAX_SIM = models.MultiVectorConfig(comparator=models.MultiVectorComparator.MAX_SIM)


def field(number: int, content: bytes) -> bytes:
    """One field that has a length, as it is on the wire."""
    head, size = bytearray([number << 3 | 2]), len(content)
    while size >= 128:
        head.append(size & 127 | 128)
        size >>= 7
    return bytes([*head, size]) + content


def fill(server: Server, name: str) -> None:
    client = server.client("grpc")
    client.create_collection(name, PLANE)
    rows = [{"id": n, "vector": [n, n * n / 8], "payload": {"kind": n % 3}} for n in range(12)]
    client.upsert(name, [models.PointStruct(**row) for row in rows])


def test_older_clients_write_and_read_vectors_in_the_older_fields(
    server: Server, name: str
) -> None:
    dense = {"dense": PLANE, "multi": PLANE.model_copy(update={"multivector_config": MAX_SIM})}
    server.client().create_collection(name, dense, {"sparse": models.SparseVectorParams()})
    older = {
        "dense": {"data": [1, 2]},
        "multi": {"data": [1, 2, 3, 4], "vectors_count": 2},
        "sparse": {"data": [0.5], "indices": {"data": [7]}},
    }

    def stub(agent: str) -> Any:
        return pb.PointsStub(server.channel(("grpc.primary_user_agent", agent)))

    def upsert(vectors: Any) -> None:
        point = {"id": {"num": 1}, "vectors": {"vectors": {"vectors": vectors}}}
        stub("any").Upsert(pb.UpsertPoints(collection_name=name, points=[point]))

    upsert(older)
    get = pb.GetPoints(collection_name=name, ids=[{"num": 1}], with_vectors={"enable": True})
    for agent in ("java-client/1.13.0", "go-client/v1.16.2", "unknown", "python-client/1.20.0"):
        found = stub(agent).Get(get).result[0].vectors.vectors.vectors
        assert found["dense"].dense.data == [1, 2]
        assert [row.data for row in found["multi"].multi_dense.vectors] == [[1, 2], [3, 4]]
        assert (found["sparse"].sparse.indices, found["sparse"].sparse.values) == ([7], [0.5])
        for key, vector in found.items():
            vector.ClearField("vector")
            assert vector == pb.VectorOutput(**({} if "1.20" in agent else older[key]))
    search = {"vector": [2], "sparse_indices": {"data": [7]}, "vector_name": "sparse", "limit": 1}
    assert stub("any").Search(pb.SearchPoints(collection_name=name, **search)).result[0].score == 1
    for count in (0, 3):
        with refused(400, f"4 values are not {count} vectors"):
            upsert({"multi": {"data": [1, 2, 3, 4], "vectors_count": count}})


def test_the_older_searches_equal_the_queries_that_succeed_them(server: Server, name: str) -> None:
    fill(server, name)
    http, stub = server.http(), pb.PointsStub(server.channel())
    pair = {"positive": 9, "negative": [0, 0]}
    pairs = [{"positive": {"id": {"num": 9}}, "negative": {"vector": {"data": [0, 0]}}}]
    sides = {"positive": [4, [6, 6]], "negative": [1], "strategy": "best_score"}
    examples = {"positive": [{"num": 4}], "positive_vectors": [{"data": [6, 6]}]}
    examples |= {"negative": [{"num": 1}], "strategy": "BestScore"}
    cases: list[tuple[str, Any, Any, Any]] = [
        ("Search", [3.1, 1], {"vector": [3.1, 1]}, {"vector": [3.1, 1]}),
        ("Recommend", {"recommend": sides}, sides, examples),
        ("Discover", {"context": [pair]}, {"context": [pair]}, {"context": pairs}),
        (
            "Discover",
            {"discover": {"target": 2, "context": [pair]}},
            {"target": 2, "context": [pair]},
            {"target": {"single": {"id": {"num": 2}}}, "context": pairs},
        ),
    ]
    condition = models.Filter(must_not=[models.HasIdCondition(has_id=[5])])
    common = {"limit": 3, "filter": condition.model_dump(exclude_none=True)}
    in_message = {
        "collection_name": name,
        "limit": 3,
        "filter": RestToGrpc.convert_filter(condition),
    }

    def post(route: str, body: Any) -> Any:
        return (
            http.post(f"/collections/{name}/points/{route}", json=body)
            .raise_for_status()
            .json()["result"]
        )

    def hits(points: Any) -> list[Any]:
        return [(it.id.num, pytest.approx(it.score)) for it in points]

    for kind, query, body, fields in cases:
        route, body, fields = kind.lower(), body | common, fields | in_message
        expected = post("query", {"query": query, "offset": 1, **common})["points"]
        assert len(expected) == 3
        assert post(route, body | {"offset": 1}) == expected
        assert post(f"{route}/batch", {"searches": [body | {"offset": 1}] * 2}) == [expected] * 2
        request = getattr(pb, f"{kind}Points")(**fields, offset=1)
        batch = getattr(pb, f"{kind}BatchPoints")(
            collection_name=name, **{f"{route}_points": [request]}
        )
        for found in (getattr(stub, kind)(request), getattr(stub, f"{kind}Batch")(batch).result[0]):
            assert hits(found.result) == [(it["id"], it["score"]) for it in expected]
        if kind != "Discover":
            by_kind = {"group_by": "kind", "group_size": 2}
            groups = post("query/groups", {"query": query, **common, **by_kind})
            assert post(f"{route}/groups", body | by_kind) == groups
            found = getattr(stub, f"{kind}Groups")(
                getattr(pb, f"{kind}PointGroups")(**fields, **by_kind)
            )
            assert [(it.id.unsigned_value, hits(it.hits)) for it in found.result.groups] == [
                (it["id"], [(hit["id"], hit["score"]) for hit in it["hits"]])
                for it in groups["groups"]
            ]


def test_aliases_and_shards_look_the_same_from_both_fronts(cluster: Server, name: str) -> None:
    http, client = cluster.client(), cluster.client("grpc")
    client.create_collection(name, PLANE, shard_number=2, replication_factor=2)
    alias = models.CreateAlias(collection_name=name, alias_name=f"{name}-alias")
    client.update_collection_aliases([models.CreateAliasOperation(create_alias=alias)])
    assert client.collection_exists(alias.alias_name)
    assert len(client.get_collection_aliases(name).aliases) == 1
    assert (client.get_aliases(), client.get_collections()) == (
        http.get_aliases(),
        http.get_collections(),
    )
    assert client.info() == http.info()
    shards = client.collection_cluster_info(name)
    assert (shards.shard_count, len(shards.remote_shards)) == (2, 4)
    assert shards.remote_shards == http.collection_cluster_info(name).remote_shards
    assert [client.delete_collection(name) for _ in range(2)] == [True, False]


def test_a_bad_request_gets_qdrants_code_and_changes_nothing(server: Server, name: str) -> None:
    fill(server, name)
    channel, client = server.channel(), server.client("grpc")
    stub = pb.PointsStub(channel)

    def upsert(**changes: Any) -> None:
        good = {"id": {"num": 50}, "vectors": {"vector": {"dense": {"data": [0, 0]}}}}
        stub.Upsert(pb.UpsertPoints(collection_name=name, points=[good, good | changes]))

    for changes, words in [
        ({"id": {}}, "row 1: id: it is empty"),
        ({"id": {"uuid": "é\n"}}, "row 1: id.*é"),
        ({"vectors": {"vector": {"data": [1, 2, 3]}}}, "row 1: vector.*dimension 3"),
        ({"vectors": {"vector": {"data": [1, float("nan")]}}}, "row 1: vector: column 1"),
        ({"vectors": {"vector": {"image": {"model": "m"}}}}, "inference"),
        ({"payload": {"a": {"double_value": float("inf")}}}, "a: inf is not a finite"),
        ({"payload": {"a": {"string_value": "x" * MEBIBYTE}}}, "limit is 1048576"),
    ]:
        with refused(400, words):
            upsert(**changes)
    with refused(400, "must: row 0: it is empty, or of a kind"):
        stub.Delete(pb.DeletePoints(collection_name=name, points={"filter": {"must": [{}]}}))
    with refused(400, "either"):
        stub.Delete(pb.DeletePoints(collection_name=name))
    with refused(400, "shard_key"):
        client.count(name, shard_key_selector="a")
    with refused(400, "the value 9"):
        stub.Upsert(pb.UpsertPoints(collection_name=name, update_mode=9))
    with refused(400, "not allowed"):
        client.count("../up")
    with refused(400, "decode"):
        channel.unary_unary("/qdrant.Points/Count")(b"\xff")
    with refused(404, "missing"):
        client.count("missing")
    with refused(404, "No point with id 77"):
        client.query_points(name, 77)
    with refused(409, "already exists!"):
        client.create_collection(name, PLANE)
    with refused(501, "CreateShardKey is not supported"):
        client.create_shard_key(name, "a")
    assert client.count(name).count == 12


def test_keys_gzip_health_and_metrics(folder: Path) -> None:
    with one_process(folder, "--api-key=secret", "--read-only-key=look") as server:
        channel = server.channel()
        create = pb.CreateCollection(
            collection_name="c", vectors_config=RestToGrpc.convert_vectors_config(PLANE)
        )
        collections, about = pb.CollectionsStub(channel), pb.QdrantStub(channel).HealthCheck
        for metadata in ([], [("api-key", "secre")]):
            with refused(401, "key"):
                collections.List(pb.ListCollectionsRequest(), metadata=metadata)
            with refused(401, "key"):
                about(pb.HealthCheckRequest(), metadata=metadata)
        with refused(403, "read-only"):
            collections.Create(create, metadata=[("api-key", "look")])
        assert collections.Create(create, metadata=[("authorization", "Bearer secret")]).result
        assert channel.unary_unary("/grpc.health.v1.Health/Check")(b"") == b"\x08\x01"

        point = models.PointStruct(id=1, vector=[1, 2], payload={"text": "long " * 1000})
        with pytest.warns(UserWarning, match="insecure"):
            writer = server.client("grpc", api_key="secret", grpc_compression=grpc.Compression.Gzip)
        writer.upsert("c", [point])
        get = pb.GetPoints(collection_name="c", ids=[{"num": 1}])
        [found] = pb.PointsStub(channel).Get(get, metadata=[("api-key", "look")]).result
        assert GrpcToRest.convert_payload(found.payload) == point.payload
        page = server.http().get("/metrics", headers={"api-key": "look"}).text
        assert 'dvs_grpc_responses_total{method="Collections/List",code="16"} 2' in page
        assert 'dvs_grpc_request_seconds_count{method="Points/Upsert"} 1' in page


def test_oversized_and_deeply_nested_messages_are_refused_in_bounded_memory(folder: Path) -> None:
    with one_process(folder) as server:
        fill(server, "c")
        channel, name = server.channel(), field(1, b"c")
        count, query, upsert = (
            channel.unary_unary(f"/qdrant.Points/{it}") for it in ("Count", "Query", "Upsert")
        )
        idle_bytes = server.process.peak_memory_bytes()
        with refused(413, "limit of 33554432 bytes"):
            count(field(15, bytes(200 * MEBIBYTE)))
        assert server.process.peak_memory_bytes() - idle_bytes < 16 * MEBIBYTE
        with refused(413, "once inflated"):
            count(field(15, bytes(200 * MEBIBYTE)), compression=grpc.Compression.Gzip)
        # Each of these is two bytes here, and hundreds once it is decoded.
        with refused(413, "once it is decoded"):
            count(name + field(2, field(2, b"") * 10_000_000))
        with refused(413, "once it is decoded"):
            upsert(name + field(3, b"") * 10_000_000)
        assert server.process.peak_memory_bytes() - idle_bytes < 128 * MEBIBYTE

        def nest(levels: int, *numbers: int) -> bytes:
            message = b""
            for number in numbers * levels:
                message = field(number, message)
            return message

        for levels, words in [
            (17, "limit of 16 levels"),
            (49, "limit of 16 levels"),
            (5000, "100 levels"),
        ]:
            with refused(400, words):
                count(name + field(2, nest(levels, 4, 2)))
        for levels, words in [
            (9, "at most 8 levels"),
            (99, "at most 8 levels"),
            (5000, "100 levels"),
        ]:
            with refused(400, words):
                query(name + field(2, nest(levels - 1, 1)))
        for levels, words in [(96, "is empty"), (5000, "100 levels")]:
            with refused(400, words):
                query(name + field(3, field(8, field(1, nest(levels, 10)))))
        with refused(400, "100 levels"):
            upsert(name + field(3, field(3, field(2, nest(5000, 1, 7)))))
        assert server.client("grpc").count("c").count == 12


def test_a_stuck_collection_gets_deadlines_and_refusals_and_shares_them_with_http(
    folder: Path,
) -> None:
    with three_nodes(folder, "--max-requests=4") as cluster:
        fill(cluster, "stuck")
        for node in cluster.nodes:
            node.kill()
        channel = cluster.channel()
        stub, count = pb.PointsStub(channel), pb.CountPoints(collection_name="stuck", timeout=600)
        with refused(408, "shard 0|time limit"):
            stub.Count(pb.CountPoints(collection_name="stuck", timeout=1))

        def responses(code: str) -> float:
            return Scrape(cluster.process.address).total(
                "grpc_responses_total", method="Points/Count", code=code
            )

        calls = [stub.Count.future(count) for _ in range(300)]
        wait_until(lambda: sum(call.done() for call in calls) >= 296, "all but four are refused")
        ended = [call for call in calls if call.done()]
        assert Counter(call.code() for call in ended) == {grpc.StatusCode.RESOURCE_EXHAUSTED: 296}
        assert ("retry-after", "1") in ended[0].trailing_metadata()
        assert responses("8") == 296
        http = cluster.http()
        assert http.post("/collections/stuck/points/count").status_code == 429
        assert not cluster.client("grpc").collection_exists("other")
        for call in calls:
            call.cancel()
        wait_until(lambda: http.get("/collections/stuck/exists").is_success, "the places are free")
