"""Formulas and distance matrices, against qdrant-client's own local mode."""

from typing import Any

import pytest
from qdrant_client import QdrantClient, models
from random_requests import DIMENSION, Requests
from refusals import refused
from servers import Server

DEFAULTS = {
    "count": 2,
    "price": 0.5,
    "when": "2024-02-01",
    "spot": {"lat": 1, "lon": 2},
    "$score[1]": -1,
}


class Formulas(Requests):
    def expression(self, depth: int) -> Any:
        """One whose value is always finite and small."""
        if depth == 0:
            condition = self.choice([self.condition(2), {"has_vector": "words"}])
            return self.choice(
                ["$score", "$score[1]", "count", "price", self.randint(0, 9) / 4, condition]
            )
        a, b = self.expression(depth - 1), self.expression(self.randrange(depth))
        positive = {"sum": [{"abs": a}, 1.5]}
        decay = {"x": a, "target": self.choice([None, b]), "scale": 2, "midpoint": 0.25}
        day = {"x": {"datetime_key": "when"}, "target": {"datetime": "2024-02-28"}, "scale": 86400}
        way = {"x": {"geo_distance": {"origin": self.place(), "to": "spot"}}, "scale": 5e6}
        return self.choice(
            [{name: [a, b]} for name in ("sum", "mult", "max", "min")]
            + [{name: positive} for name in ("sqrt", "ln", "log10", "acosh")]
            + [
                {f"{name}_decay": self.choice([decay, day, way])}
                for name in ("lin", "exp", "gauss")
            ]
            + [{"exp": {"neg": positive}}, {"pow": {"base": positive, "exponent": 0.25}}]
            + [{"div": {"left": b, "right": "count", "by_zero_default": 3}}]
        )


def fill(clients: list[QdrantClient], name: str, random: Requests, distance: str) -> None:
    points = []
    for id_ in {random.point_id(): 0 for _ in range(150)}:
        vectors: dict[str, Any] = {"": random.vector()}
        payload = random.payload()
        if random.random() < 0.7:
            vectors["words"] = {
                "indices": random.sample(range(9), 2),
                "values": random.vector()[:2],
            }
            payload |= {"when": random.moment(), "spot": random.place()}
        points.append(models.PointStruct(id=id_, vector=vectors, payload=payload))
    dense = models.VectorParams(size=DIMENSION, distance=distance)
    for client in clients:
        client.create_collection(
            name, dense, {"words": models.SparseVectorParams()}, shard_number=2
        )
        client.upsert(name, points)


def test_formulas_equal_the_oracles(server: Server, front: str, name: str) -> None:
    ours, oracle, random = server.client(front), QdrantClient(":memory:"), Formulas(1)
    fill([ours, oracle], name, random, "Dot")
    for _ in range(80):
        query = models.FormulaQuery(
            formula=random.expression(random.randint(1, 3)), defaults=DEFAULTS
        )
        print(query)
        prefetch = [
            models.Prefetch(query=random.vector(), limit=20, params={"exact": True})
            for _ in range(2)
        ]
        found, expected = (
            {
                it.id: it.score
                for it in client.query_points(name, query, prefetch=prefetch, limit=40).points
            }
            for client in (ours, oracle)
        )
        assert found == pytest.approx(expected, rel=1e-4, abs=1e-4)
        assert list(found.values()) == sorted(found.values(), reverse=True)

    by_count = models.FormulaQuery(formula="count", defaults=DEFAULTS)
    hits = ours.query_points(name, by_count, prefetch=prefetch, score_threshold=4, limit=40).points
    assert {hit.score for hit in hits} == {4, 5}
    with refused(400, "`count` must be one number, but has no value"):
        ours.query_points(name, models.FormulaQuery(formula="count"), prefetch=prefetch)
    with refused(400, "needs prefetches"):
        ours.query_points(name, by_count)


@pytest.mark.parametrize(
    ("using", "distance"), [(None, "Euclid"), (None, "Cosine"), ("words", "Dot")]
)
def test_matrices_equal_the_oracles(
    server: Server, front: str, name: str, using: str | None, distance: str
) -> None:
    ours, oracle = server.client(front), QdrantClient(":memory:")
    fill([ours, oracle], name, Requests(2), distance)
    # A sample of all that match leaves nothing to chance.
    some = models.Filter(must=[models.FieldCondition(key="count", range=models.Range(gte=1))])
    request = {"query_filter": some, "sample": 200, "limit": 3, "using": using}
    found, expected = (client.search_matrix_offsets(name, **request) for client in (ours, oracle))

    def cells(matrix: Any) -> dict[Any, float]:
        places = zip(matrix.offsets_row, matrix.offsets_col, matrix.scores, strict=True)
        return {(matrix.ids[row], matrix.ids[column]): score for row, column, score in places}

    assert len(cells(found)) > 60
    assert cells(found) == pytest.approx(cells(expected), abs=1e-4)
    assert {
        (it.a, it.b): it.score for it in ours.search_matrix_pairs(name, **request).pairs
    } == cells(found)
    assert len(ours.search_matrix_offsets(name, sample=7, using=using).ids) == 7
    with refused(422, "sample"):
        ours.search_matrix_pairs(name, sample=1)
    with refused(422, "limit of 100000 pairs"):
        ours.search_matrix_pairs(name, sample=4000, limit=30)
