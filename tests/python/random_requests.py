"""Seeded ids, vectors, payloads and filters. Values come from small sets, so that filters hit."""

import random
import uuid
from collections.abc import Callable
from typing import Any

from qdrant_client import models

DIMENSION = 8
WORDS = ["red", "green", "blue", "Grün", "two words"]
KEYS = ["tag", "count", "price", "flag", "any", "about.tag", "about.any", "parts[].count", "any[0]"]
KEYS += ["note", "day", "place", "owner"]
SCHEMAS = list(models.PayloadSchemaType)
OWNERS = [str(uuid.UUID(int=2**127 + 0xABC * number)) for number in range(4)]


class Requests(random.Random):
    def point_id(self) -> int | str:
        number = self.randrange(700)
        if number % 3 == 0:
            return str(uuid.UUID(int=random.Random(number).getrandbits(128)))
        return number if number % 50 else 2**64 - number

    def point_ids(self, most: int) -> list[Any]:
        return list(dict.fromkeys(self.point_id() for _ in range(self.randint(1, most))))

    def vector(self) -> list[float]:
        return [self.gauss(0, 1) for _ in range(DIMENSION)]

    def scalar(self) -> Any:
        return self.choice([self.choice(WORDS), self.randint(-2, 5), self.random() < 0.5])

    def sentence(self, most: int) -> str:
        words = self.choices([*WORDS, "RED", "word", "7"], k=self.randint(0, most))
        return self.choice([" ", ", ", "-"]).join(words)

    def moment(self) -> str:
        day = f"2024-02-{self.randint(26, 29)}"
        times = ["", " 12:00", "T12:00:00", "T23:30:00.25Z", "T01:00:00+02:00", " 07:00:00-05"]
        return day + self.choice(times)

    def place(self) -> dict[str, float]:
        """On a grid, so that some lie on the edges of areas, and across the antimeridian."""
        return {"lat": self.randint(-4, 8) * 10, "lon": self.randint(-6, 6) * 30}

    def ring(self) -> dict[str, Any]:
        points = [self.place() for _ in range(self.randint(3, 5))]
        return {"points": [*points, points[0]]}

    def one_or_more(self, draw: Callable[[], Any]) -> Any:
        return self.choice([draw(), draw(), [draw() for _ in range(self.randrange(4))]])

    def value(self) -> Any:
        few = range(self.randrange(4))
        return self.choice(
            [self.scalar(), self.randint(0, 8) / 2, None, [self.scalar() for _ in few], [None], {}]
        )

    def payload(self) -> dict[str, Any]:
        whole = {
            "tag": self.choice([self.choice(WORDS), self.sample(WORDS, 2)]),
            "count": self.randint(-2, 5),
            "price": self.randint(0, 20) / 4,
            "flag": self.random() < 0.5,
            "any": self.value(),
            "about": {"tag": self.choice(WORDS), "any": self.value()},
            "parts": [{"count": self.randint(0, 3), "tag": self.choice(WORDS)} for _ in range(2)],
            "note": self.one_or_more(lambda: self.sentence(6)),
            "day": self.one_or_more(self.moment),
            "place": self.one_or_more(self.place),
            "owner": self.choice(OWNERS),
        }
        share = self.choice([0, 0.5, 0.9, 0.9])
        return {key: value for key, value in whole.items() if self.random() < share}

    def typed_tests(self) -> dict[str, list[dict[str, Any]]]:
        """The tests that suit each of the fields with a type of its own."""
        moments = {
            name: f"2024-02-{self.randint(26, 29)}T{self.choice(['00', '12'])}:00:00Z"
            for name in self.sample(["gt", "gte", "lt", "lte"], self.randint(1, 2))
        }
        holes = [self.ring() for _ in range(self.randrange(3))]
        return {
            "note": [
                {"match": {kind: self.sentence(2)}}
                for kind in ("text", "text_any", "phrase", "prefix", "substring")
            ],
            "day": [{"range": moments}],
            "place": [
                {"geo_radius": {"center": self.place(), "radius": self.uniform(0, 1e7)}},
                {"geo_bounding_box": {"top_left": self.place(), "bottom_right": self.place()}},
                {"geo_polygon": {"exterior": self.ring(), "interiors": holes}},
            ],
            "owner": [{"match": {"any": self.sample(OWNERS, 2)}}],
        }

    def field_condition(self, key: str) -> models.FieldCondition:
        values = self.choice([self.sample(WORDS, 2), self.sample(range(-2, 6), 3)])
        bounds = {
            name: self.randint(-2, 10) / 2 for name in self.sample(["gt", "gte", "lt", "lte"], 2)
        }
        test: Any = self.choice(
            [
                {"match": {"value": self.scalar()}},
                {"match": {"value": self.choice(WORDS)}},
                {"match": {"any": values}},
                {"match": {"except": values}},
                {"match": {"text": self.choice(["RED", "grün", "words two", "word"])}},
                {"range": bounds},
                {"range": {"gte": self.randint(0, 3)}},
                {"is_empty": self.random() < 0.5},
                {"values_count": {name: self.randint(0, 3) for name in bounds}},
            ]
        )
        typed = self.typed_tests()
        if self.random() < (0.8 if key in typed else 0.1):
            test = self.choice(typed.get(key) or self.choice(list(typed.values())))
        return models.FieldCondition.model_validate({"key": key, **test})

    def condition(self, depth: int) -> Any:
        key = self.choice(KEYS)
        match self.randrange(13):
            case 0:
                return models.HasIdCondition(has_id=self.point_ids(200))
            case 1:
                return models.IsEmptyCondition(is_empty=models.PayloadField(key=key))
            case 2:
                return models.IsNullCondition(is_null=models.PayloadField(key=key))
            case 3:
                inner = models.Filter(must=[self.field_condition(k) for k in ("count", "tag")])
                return models.NestedCondition(nested=models.Nested(key="parts", filter=inner))
            case 4 | 5 if depth < 3:
                return self.filter(depth + 1)
            case 6:
                return models.SliceCondition(slice=models.Slice(index=self.randrange(3), total=3))
            case _:
                return self.field_condition(key)

    def filter(self, depth: int = 0) -> models.Filter:
        def conditions(most: int) -> list[Any]:
            return [self.condition(depth) for _ in range(self.randint(1, most))]

        clauses: dict[str, Any] = {}
        for clause in self.sample(["must", "should", "must_not", "min_should"], self.randint(1, 2)):
            clauses[clause] = conditions(1 if clause == "must" else 4)
        if "min_should" in clauses:
            count = self.randint(1, 2)
            clauses["min_should"] = models.MinShould(conditions=conditions(5), min_count=count)
        return models.Filter(**clauses)

    def maybe_filter(self) -> models.Filter | None:
        return self.filter() if self.random() < 0.8 else None

    def with_payload(self) -> Any:
        keys = self.sample(KEYS, 3)
        return self.choice([True, True, False, keys, models.PayloadSelectorExclude(exclude=keys)])
