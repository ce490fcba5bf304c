"""The same random operations go to either front of dvs, and to qdrant-client's own local mode."""

from collections import Counter
from typing import Any

import numpy as np
import pytest
from qdrant_client import QdrantClient, models
from random_requests import DIMENSION, KEYS, SCHEMAS, Requests
from servers import Server, dvs

ROUNDS = 6
WRITES = 8
READS = 7


class Pair:
    def __init__(self, server: Server, front: str, name: str, seed: int, distance: str) -> None:
        self.ours, self.oracle = server.client(front), QdrantClient(":memory:")
        self.front = front
        self.name, self.distance, self.random = name, distance, Requests(seed)
        self.using = "text" if seed % 2 else None
        self.seen: Counter[str] = Counter()

    def both(self, method: str, **arguments: Any) -> tuple[Any, Any]:
        print(method, {key: value for key, value in arguments.items() if key != "points"})
        ours, theirs = (
            getattr(client, method)(self.name, **arguments) for client in (self.ours, self.oracle)
        )
        return ours, theirs

    def named(self, value: Any) -> Any:
        return {self.using: value} if self.using else value

    def live_ids(self, most: int) -> list[Any]:
        everything, _ = self.oracle.scroll(self.name, limit=10_000, with_payload=False)
        return [point.id for point in self.random.sample(everything, self.random.randint(1, most))]

    def new_points(self, count: int, unique: bool = False) -> Any:
        random = self.random
        rows = [(random.point_id(), random.vector(), random.payload()) for _ in range(count)]
        # The oracle tests a condition anew for each row, so for it no id may come twice.
        rows = list({row[0]: row for row in rows}.values()) if unique else rows
        points: Any = [
            models.PointStruct(id=id_, vector=self.named(vector), payload=payload)
            for id_, vector, payload in rows
        ]
        if random.random() < 0.5:
            ids, vectors, payloads = map(list, zip(*rows, strict=True))
            points = models.Batch(ids=ids, vectors=self.named(vectors), payloads=payloads)
        return points

    def upsert(self, count: int) -> None:
        self.both("upsert", points=self.new_points(count))

    def conditional_upsert(self) -> dict[str, Any]:
        mode, condition = self.random.choice([None, *models.UpdateMode]), self.random.maybe_filter()
        return {
            "points": self.new_points(40, True),
            "update_mode": mode,
            "update_filter": condition,
        }

    def conditional_vectors(self) -> dict[str, Any]:
        rows = [(id_, self.named(self.random.vector())) for id_ in self.live_ids(30)]
        points = [models.PointVectors(id=id_, vector=vector) for id_, vector in rows]
        return {"points": points, "update_filter": self.random.filter()}

    def write_conditionally(self) -> None:
        random = self.random
        self.both("upsert", **self.conditional_upsert())
        self.both("update_vectors", **self.conditional_vectors())
        upsert = self.conditional_upsert()
        if isinstance(upsert["points"], models.Batch):
            upsert["batch"] = upsert.pop("points")
        some = [{"filter": {"must": [{"has_id": random.point_ids(30)}]}} for _ in range(5)]
        operations = [
            {"upsert": upsert},
            {"set_payload": {"payload": random.payload(), **some[0]}},
            {"overwrite_payload": {"payload": random.payload(), **some[1]}},
            {"delete_payload": {"keys": random.sample(KEYS, 2), **some[2]}},
            {"clear_payload": some[3]},
            {"delete": some[4]},
        ]
        random.shuffle(operations)
        operations.insert(0, {"update_vectors": self.conditional_vectors()})
        batch = models.UpdateOperations(operations=operations).operations
        ours, _ = self.both("batch_update_points", update_operations=batch)
        assert [result.status for result in ours] == ["completed"] * len(batch)

    def write(self) -> None:
        random = self.random
        some = models.HasIdCondition(has_id=random.point_ids(60))
        chosen = random.choice([self.live_ids(20), models.Filter(must=[random.filter(), some])])
        match random.randrange(8):
            case 0:
                self.both("delete", points_selector=chosen)
            case 1:
                key = random.choice([None, None, "about", "parts[]", "any.deep"])
                self.both("set_payload", payload=random.payload(), points=chosen, key=key)
            case 2:
                self.both("overwrite_payload", payload=random.payload(), points=chosen)
            case 3:
                self.both("delete_payload", keys=random.sample(KEYS, 2), points=chosen)
            case 4:
                self.both("clear_payload", points_selector=chosen)
            case 5:
                self.both("delete", points_selector=random.point_ids(20))
            case _:
                self.upsert(40)

    def change_indexes(self) -> None:
        """An index must change no answer, so the oracle needs none."""
        for key in self.random.sample(KEYS, 3):
            self.ours.create_payload_index(self.name, key, self.random.choice(SCHEMAS))
        self.ours.delete_payload_index(self.name, self.random.choice(KEYS))

    def same_points(self, kind: str, ours: list[Any], theirs: list[Any]) -> None:
        assert [point.id for point in ours] == [point.id for point in theirs]
        self.seen[kind] += len(ours)
        for our, their in zip(ours, theirs, strict=True):
            # A message cannot tell an empty payload from one that was not asked for.
            is_empty = self.front == "grpc" and not our.payload and not their.payload
            assert is_empty or our.payload == their.payload
            score = getattr(their, "score", 0)
            assert getattr(our, "score", 0) == pytest.approx(score, abs=1e-4)
            if their.vector is None:
                assert our.vector is None
                continue
            vector, expected = (
                p.vector[self.using] if self.using else p.vector for p in (our, their)
            )
            # The oracle normalises what it stores.
            length = np.linalg.norm(vector) if self.distance == "Cosine" else 1
            np.testing.assert_allclose(np.divide(vector, length), expected, atol=1e-6)

    def query(self) -> dict[str, Any]:
        random = self.random
        mmr = models.Mmr(diversity=random.random(), candidates_limit=20)
        targets = [random.vector(), random.vector(), self.live_ids(1)[0], None]
        targets += [models.NearestQuery(nearest=random.vector(), mmr=m) for m in (mmr, None)]
        query = random.choice(targets)
        threshold = {"Euclid": 3.0, "Cosine": 0.5, "Dot": 2.0}[self.distance]
        return {
            "query": query,
            "using": self.using,
            "limit": random.choice([1, 10, 30]),
            "offset": random.choice([0, 0, 3]),
            "score_threshold": random.choice([None, None, threshold]) if query else None,
            "with_payload": random.with_payload(),
        }

    def read(self) -> None:
        random = self.random
        view = {"with_payload": random.with_payload(), "with_vectors": random.random() < 0.3}
        ours, theirs = self.both("count", count_filter=random.filter())
        assert ours.count == theirs.count
        self.seen["count"] += ours.count

        self.same_points("retrieve", *self.both("retrieve", ids=random.point_ids(10), **view))

        page = {"offset": random.choice([None, random.point_id()]), "limit": random.randint(1, 25)}
        ours, theirs = self.both("scroll", scroll_filter=random.maybe_filter(), **page, **view)
        self.same_points("scroll", ours[0], theirs[0])
        assert ours[1] == theirs[1]

        # A list as long as the collection makes the approximate search exact too.
        params = random.choice([models.SearchParams(exact=True), models.SearchParams(hnsw_ef=1000)])
        options = {"query_filter": random.maybe_filter(), "search_params": params}
        ours, theirs = self.both("query_points", **{**view, **self.query(), **options})
        self.same_points("query", ours.points, theirs.points)

        shared = {"params": params, "filter": random.maybe_filter()}
        batch = [models.QueryRequest(**self.query(), **shared) for _ in range(3)]
        for our, their in zip(*self.both("query_batch_points", requests=batch), strict=True):
            self.same_points("batch", our.points, their.points)


@pytest.mark.filterwarnings("ignore:Local mode performs exact")
@pytest.mark.parametrize(
    ("deployment", "shards", "replicas", "distance", "seed"),
    [
        ("server", 1, 1, "Euclid", 1),
        ("server", 1, 1, "Cosine", 2),
        ("server", 3, 1, "Dot", 3),
        ("cluster", 4, 2, "Cosine", 5),
    ],
)
def test_answers_equal_the_oracles(
    request: pytest.FixtureRequest,
    front: str,
    name: str,
    deployment: str,
    shards: int,
    replicas: int,
    distance: str,
    seed: int,
) -> None:
    server = request.getfixturevalue(deployment)
    pair = Pair(server, front, name, seed, distance)
    vectors = models.VectorParams(size=DIMENSION, distance=models.Distance(distance))
    layout = {"shard_number": shards, "replication_factor": replicas}
    pair.both("create_collection", vectors_config=pair.named(vectors), **layout)
    pair.upsert(700)
    for number in range(ROUNDS):
        pair.change_indexes()
        for _ in range(WRITES):
            pair.write()
        pair.write_conditionally()
        for _ in range(READS):
            pair.read()
        # Later rounds find their points in the buffer, in merged segments and in a rebuilt index.
        dvs("rebuild" if number == 3 else "compact", server.target(name))
    pair.same_points(
        "all", *(page[0] for page in pair.both("scroll", limit=1000, with_vectors=True))
    )
    assert len(pair.seen) == 6
    assert min(pair.seen.values()) > 50, f"too few points were compared: {pair.seen}"
