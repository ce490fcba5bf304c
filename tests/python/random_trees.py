"""Seeded collections with several vectors, their points, and query trees."""

from typing import Any

from qdrant_client import models
from random_requests import Requests

DISTANCES = list(models.Distance)


class Trees(Requests):
    dense: dict[str, models.VectorParams]
    sparse: dict[str, models.SparseVectorParams]
    names: list[str]
    # A second collection with the same vectors, and the points of both as they are now.
    lookup: str
    stored: dict[str, list[Any]]

    def draw_collection(self, dense: int, sparse: int, multi: int, lookup: str) -> None:
        first = self.randrange(len(DISTANCES))
        max_sim = models.MultiVectorConfig(comparator=models.MultiVectorComparator.MAX_SIM)
        self.dense = {
            f"vector {at}" if at else "": models.VectorParams(
                size=self.randint(3, 12),
                distance=DISTANCES[(first + at) % len(DISTANCES)],
                multivector_config=max_sim if at >= dense else None,
            )
            for at in range(dense + multi)
        }
        self.sparse = {
            f"words {at}": models.SparseVectorParams(modifier=None if at else models.Modifier.IDF)
            for at in range(sparse)
        }
        self.names, self.lookup = [*self.dense, *self.sparse], lookup

    def vector_for(self, name: str) -> Any:
        if name in self.sparse:
            indices = {int(self.paretovariate(0.6) * 7919) // 7919 % 2**32 for _ in range(6)}
            values = [self.uniform(-0.3, 2) for _ in indices]
            return models.SparseVector(indices=list(indices), values=values)
        size, rows = self.dense[name].size, self.randint(1, 4)
        matrix = [[self.gauss(0, 1) for _ in range(size)] for _ in range(rows)]
        return matrix if self.dense[name].multivector_config else matrix[0]

    def vectors(self) -> dict[str, Any]:
        share = self.choice([0, 0.6, 1, 1])
        return {name: self.vector_for(name) for name in self.names if self.random() < share}

    @staticmethod
    def by_name(vectors: Any) -> dict[str, Any]:
        return {"": vectors} if isinstance(vectors, list) else vectors or {}

    def with_vectors(self) -> Any:
        return self.choice([False, False, True, [self.choice(self.names)]])

    def condition(self, depth: int) -> Any:
        if self.random() < 0.15:
            return models.HasVectorCondition(has_vector=self.choice([*self.names, "unknown"]))
        return super().condition(depth)

    def order(self) -> models.OrderBy:
        key = self.choice(["count", "price", "day", "parts[].count"])
        start = self.choice([None, "2024-02-27T12:00:00Z" if key == "day" else 2])
        direction = self.choice(list(models.Direction))
        return models.OrderBy(key=key, direction=direction, start_from=start)

    def by_vector(self, collection: str, is_root: bool) -> tuple[str, dict[str, Any]]:
        using = self.choice(self.names)
        source = self.choice([collection, collection, self.lookup])
        ids = [point.id for point in self.stored[source] if using in self.by_name(point.vector)]

        def example() -> Any:
            # Leaving a point out of a prefetch would change its ties, which are checked apart.
            by_id = (is_root or source == self.lookup) and self.random() < 0.4
            return self.choice(ids) if by_id else self.vector_for(using)

        def examples(least: int) -> list[Any]:
            return [example() for _ in range(self.randint(least, 3))]

        pairs = [{"positive": example(), "negative": example()} for _ in range(2)]
        strategy = self.choice(list(models.RecommendStrategy))
        sides = {"positive": examples(1), "negative": examples(0), "strategy": strategy}
        mmr = {"diversity": self.random(), "candidates_limit": 20}
        kinds = [("nearest", {"nearest": example()})] * 4 + [
            ("recommend", {"recommend": sides})
        ] * 3
        if is_root:
            kinds += [
                ("mmr", {"nearest": self.vector_for(using), "mmr": mmr}),
                ("discover", {"discover": {"target": example(), "context": pairs}}),
                ("context", {"context": pairs}),
            ]
        kind, query = self.choice(kinds)
        # A list as long as the collection makes the approximate search exact too.
        params = self.choice([{"exact": True}, {"hnsw_ef": 1000}])
        if using in self.sparse and self.sparse[using].modifier and self.random() < 0.3:
            params["idf"] = {"corpus": self.filter()}
        node = {"query": query, "using": using, "params": params}
        if source != collection:
            node["lookup_from"] = {"collection": source}
        if kind == "nearest" and self.random() < 0.2:
            node["score_threshold"] = self.choice([0.5, 4.0])
        return kind, node

    def tree(self, collection: str, depth: int = 0) -> tuple[str, dict[str, Any]]:
        inner = ["rescore", "rrf", "dbsf"] if depth < 2 else []
        kind = self.choice(["leaf"] * (3 + 6 * depth) + inner + ["order"] * (depth == 0))
        node: dict[str, Any] = {}
        if kind == "leaf":
            kind, node = self.by_vector(collection, depth == 0)
        elif kind == "rescore":
            node = self.by_vector(collection, is_root=False)[1]
        if kind in inner or (kind == "order" and self.random() < 0.3):
            count = self.randint(1, 3)
            node["prefetch"] = [self.tree(collection, depth + 1)[1] for _ in range(count)]
            weights = [self.uniform(0.2, 3) for _ in range(count)]
            weighted = {"rrf": {"k": self.randint(1, 60), "weights": weights}}
            fusions = {
                "rrf": self.choice([{"fusion": "rrf"}, weighted]),
                "dbsf": {"fusion": "dbsf"},
            }
            node.setdefault("query", fusions.get(kind))
        if kind == "order":
            node["query"] = {"order_by": self.order()}
        if self.random() < 0.4:
            # The oracle would join the `should` clauses of a node and its prefetch into one.
            node["filter"] = models.Filter(must=[self.filter()])
        return kind, {**node, "limit": self.choice([3, 10, 25])}
