"""Random collections, writes and query trees go to dvs and to qdrant-client's own local mode."""

import itertools
import math
from collections import Counter
from typing import Any

import numpy as np
import pytest
from qdrant_client import QdrantClient, models
from random_requests import KEYS, SCHEMAS
from random_trees import Trees
from servers import Server, dvs

ROUNDS = 4
WRITES = 6
READS = 30


def close(ours: float, theirs: float) -> bool:
    return math.isclose(ours, theirs, rel_tol=2e-4, abs_tol=2e-4)


def rank_key(point: Any) -> float:
    return point.score if point.order_value is None else point.order_value


class Pair:
    def __init__(self, server: Server, front: str, name: str, random: Trees) -> None:
        self.ours, self.oracle = server.client(front), QdrantClient(":memory:")
        self.front = front
        self.name, self.random = name, random
        self.seen: Counter[str] = Counter()

    def both(self, method: str, name: str | None = None, **arguments: Any) -> tuple[Any, Any]:
        print(method, {key: value for key, value in arguments.items() if key != "points"})
        ours, theirs = (
            getattr(client, method)(name or self.name, **arguments)
            for client in (self.ours, self.oracle)
        )
        return ours, theirs

    def upsert(self, count: int, name: str | None = None) -> None:
        random = self.random
        rows = {random.point_id(): (random.vectors(), random.payload()) for _ in range(count)}
        points = [
            models.PointStruct(id=id_, vector=vectors, payload=payload)
            for id_, (vectors, payload) in rows.items()
        ]
        self.both("upsert", name, points=points)

    def look(self) -> None:
        """Tells the generator which points can be examples."""
        self.random.stored = {
            name: self.oracle.scroll(name, limit=1000, with_vectors=True)[0]
            for name in (self.name, self.random.lookup)
        }

    def write(self) -> None:
        random = self.random
        self.look()
        ids = [point.id for point in random.sample(random.stored[self.name], 25)]
        some = models.HasIdCondition(has_id=random.point_ids(90))
        chosen = random.choice([ids, models.Filter(must=[random.filter(), some])])
        match random.randrange(6):
            case 0:
                self.both("delete", points_selector=chosen)
            case 1:
                self.both("set_payload", payload=random.payload(), points=chosen)
            case 2:
                self.both("delete_vectors", vectors=[random.choice(random.names)], points=chosen)
            case 3:
                rows = [(id_, random.vectors()) for id_ in ids]
                points = [models.PointVectors(id=id_, vector=new) for id_, new in rows if new]
                self.both("update_vectors", points=points)
            case _:
                self.upsert(40)

    def same_record(self, ours: Any, theirs: Any) -> None:
        # A message cannot tell an empty payload from one that was not asked for.
        is_empty = self.front == "grpc" and not ours.payload and not theirs.payload
        assert ours.id == theirs.id
        assert is_empty or ours.payload == theirs.payload
        assert (ours.vector is None) == (theirs.vector is None)
        found, expected = (self.random.by_name(point.vector) for point in (ours, theirs))
        assert found.keys() == expected.keys()
        for name, vector in found.items():
            if isinstance(vector, models.SparseVector):
                assert vector.indices == expected[name].indices
                np.testing.assert_allclose(vector.values, expected[name].values, rtol=1e-6)
                continue
            # The oracle normalises what it stores.
            is_cosine = self.random.dense[name].distance == "Cosine"
            length = np.linalg.norm(vector, axis=-1, keepdims=True) if is_cosine else 1
            np.testing.assert_allclose(np.divide(vector, length), expected[name], atol=1e-6)

    def same_hits(self, kind: str, ours: list[Any], theirs: list[Any], is_cut: bool) -> None:
        """Equal points may come in any order, and those at a cut end may be others."""
        assert len(ours) == len(theirs)
        self.seen[kind] += len(ours)
        for our, their in zip(ours, theirs, strict=True):
            assert close(rank_key(our), rank_key(their))
            tied = [it for it in theirs if close(rank_key(it), rank_key(their))]
            if same := [it for it in tied if it.id == our.id]:
                self.same_record(our, same[0])
            else:
                assert is_cut
                assert theirs[0] in tied or theirs[-1] in tied

    def has_one_meaning(self, node: dict[str, Any], filters: list[Any]) -> bool:
        """Whether no prefetch has ties, which the oracle breaks in no stated way."""
        filters = [*filters, *filter(None, [node.get("filter")])]
        for prefetch in node.get("prefetch", []):
            if not self.has_one_meaning(prefetch, filters):
                return False
            own = [*filters, *filter(None, [prefetch.get("filter")])]
            longer = {**prefetch, "limit": prefetch["limit"] + 1, "filter": {"must": own}}
            [hits] = self.oracle.query_batch_points(self.name, [models.QueryRequest(**longer)])
            scores = [rank_key(point) for point in hits.points]
            if any(
                math.isclose(*pair, rel_tol=2e-6, abs_tol=2e-7)
                for pair in itertools.pairwise(scores)
            ):
                return False
        return True

    def query(self) -> None:
        random = self.random
        kind, node = random.tree(self.name)
        if not self.has_one_meaning(node, []):
            return
        view = {"with_payload": random.with_payload(), "with_vector": random.with_vectors()}
        request = models.QueryRequest(**node, **view, offset=random.choice([0, 0, 3]))
        [ours], [theirs] = self.both("query_batch_points", requests=[request])
        self.same_hits(kind, ours.points, theirs.points, is_cut=True)

    def groups(self) -> None:
        random = self.random
        using = random.choice(random.names)
        arguments = {
            "query": random.vector_for(using),
            "using": using,
            "query_filter": random.maybe_filter(),
            "group_by": random.choice(["tag", "count", "owner", "parts[].count"]),
            "limit": random.choice([2, 20]),
            "group_size": random.choice([1, 4]),
            "search_params": models.SearchParams(exact=True),
            "with_lookup": random.choice([None, random.lookup]),
        }
        ours, theirs = (it.groups for it in self.both("query_points_groups", **arguments))
        assert len(ours) == len(theirs)
        for our, their in zip(ours, theirs, strict=True):
            # Groups that share their best hit may come in any order.
            assert close(our.hits[0].score, their.hits[0].score)
            for same in (it for it in theirs if it.id == our.id):
                self.same_hits("groups", our.hits, same.hits, is_cut=True)
                assert (our.lookup is None) == (same.lookup is None)
                assert not our.lookup or (our.lookup.payload or {}) == same.lookup.payload

    def other_reads(self) -> None:
        random, condition = self.random, self.random.maybe_filter()
        ours, theirs = self.both("count", count_filter=condition)
        assert ours.count == theirs.count
        matching = {it.id for it in self.oracle.scroll(self.name, condition, limit=1000)[0]}
        sample = models.SampleQuery(sample=models.Sample.RANDOM)
        drawn = self.ours.query_points(self.name, sample, query_filter=condition, limit=20).points
        assert len(matching & {it.id for it in drawn}) == len(drawn) == min(20, len(matching))

        facet = {"key": random.choice(KEYS), "facet_filter": condition, "limit": 100}
        counts = [
            Counter({repr(it.value): it.count for it in side.hits})
            for side in self.both("facet", **facet)
        ]
        assert counts[0] == counts[1] or len(counts[0]) == 100
        self.seen["facet"] += len(counts[0])

        page = {"scroll_filter": condition, "limit": 15, "with_vectors": random.with_vectors()}
        (ours, our_next), (theirs, their_next) = self.both("scroll", **page)
        assert our_next == their_next
        for our, their in zip(ours, theirs, strict=True):
            self.same_record(our, their)
        (ours, _), (theirs, _) = self.both("scroll", **page, order_by=random.order())
        self.same_hits("ordered scroll", ours, theirs, is_cut=True)


@pytest.mark.filterwarnings("ignore:Local mode performs exact")
@pytest.mark.parametrize(
    ("front", "deployment", "shards", "replicas", "dense", "sparse", "multi", "seed"),
    [
        ("http", "server", 1, 1, 1, 0, 0, 1),
        ("http", "server", 1, 1, 3, 2, 1, 2),
        ("http", "server", 3, 1, 0, 1, 1, 3),
        ("http", "server", 3, 1, 1, 1, 1, 4),
        ("http", "cluster", 3, 2, 2, 1, 1, 5),
        ("grpc", "server", 1, 1, 3, 2, 1, 2),
        ("grpc", "cluster", 3, 2, 2, 1, 1, 5),
    ],
)
def test_answers_equal_the_oracles(
    request: pytest.FixtureRequest,
    front: str,
    name: str,
    deployment: str,
    shards: int,
    replicas: int,
    dense: int,
    sparse: int,
    multi: int,
    seed: int,
) -> None:
    server = request.getfixturevalue(deployment)
    random = Trees(seed)
    random.draw_collection(dense, sparse, multi, lookup=f"{name}-lookup")
    pair = Pair(server, front, name, random)
    vectors = {"vectors_config": random.dense, "sparse_vectors_config": random.sparse}
    pair.both("create_collection", **vectors, shard_number=shards, replication_factor=replicas)
    pair.both("create_collection", random.lookup, **vectors)
    pair.upsert(500)
    pair.upsert(60, random.lookup)
    for number in range(ROUNDS):
        for key in random.sample(KEYS, 4):
            pair.ours.create_payload_index(name, key, random.choice(SCHEMAS))
        for _ in range(WRITES):
            pair.write()
        pair.look()
        for read in range(READS):
            pair.query()
            if read % 6 == 0:
                pair.groups()
                pair.other_reads()
        # Later rounds find their points in the buffer, in merged segments and in a rebuilt index.
        dvs("rebuild" if number == 2 else "compact", server.target(name))
    dvs("verify", server.target(name))
    kinds = {"nearest", "recommend", "rescore", "rrf", "dbsf", "order", "groups", "facet"}
    assert all(pair.seen[kind] > 5 for kind in kinds), f"too few were compared: {pair.seen}"
