"""Walks the request models of qdrant-client: each field is read, is a hint, or is refused by name.

A field is sent once with a fitting value, and once with nonsense. One that takes effect accepts the
first and refuses the second. What its effect is, the other tests check.
"""

import enum
import types
import typing
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import httpx
from pydantic import BaseModel
from qdrant_client import models
from servers import FRONTS, Server, one_process

Wrap = Callable[[Any], Any]
Model = type[BaseModel]

NONSENSE = [[{"nonsense": None}], 7]
PLANE = {"size": 2, "distance": "Dot"}
PLACE = {"lat": 1, "lon": 1}

# Each entry is a field's name, or `Model.field`.
REFUSED = {
    *("shard_key", "relevance_feedback", "TextQuery.text", "scoring"),
    *(f"{kind}IndexParams.nested" for kind in ("Keyword", "Integer", "Float", "Geo", "Text")),
    *(f"{kind}IndexParams.nested" for kind in ("Bool", "Datetime", "Uuid")),
    "SnapshotRecover.location",
}
HINTS = {
    *("hnsw_config", "optimizers_config", "quantization_config", "wal_config", "id_tracker"),
    *("on_disk", "on_disk_payload", "memory", "read_fan_out_factor", "read_fan_out_delay_ms"),
    *("CreateCollection.payload", "CollectionParamsDiff.payload", "SparseVectorParams.index"),
    *("is_tenant", "is_principal", "lookup", "enable_hnsw"),
    *("IntegerIndexParams.range", "KeywordIndexParams.prefix"),
    *("acorn", "indexed_only", "quantization"),
}
# These are refused for the model that they name, and none of their other fields is looked at.
INFERENCE = {"Image", "InferenceObject"}

# Values that fit better than those which a field's type suggests.
SAMPLES: dict[str, Any] = {
    "CreateCollection.vectors": PLANE,
    "UpdateCollection.vectors": {"": {}},
    "UpdateCollection.sparse_vectors": {"words": {}},
    "PointStruct.vector": [1, 1],
    "PointVectors.vector": [1, 1],
    "Batch.vectors": [[1, 1]],
    "DeleteVectors.vector": ["other"],
    "GeoLineString.points": [PLACE] * 4,
    "Slice.index": 0,
    "Prefetch.query": [1, 1],
    "Rrf.weights": [1],
    "AcoshExpression.acosh": 2,
    "FormulaQuery.defaults": {"a": 1},
    "Bm25Config.language": "english",
    "StopwordsSet.languages": ["english"],
    "CreateAlias.collection_name": "c",
    "DeleteAlias.alias_name": "alias",
    "RenameAlias.old_alias_name": "alias",
    "GeoDistanceParams.to": "place",
    "datetime": "2024-01-01",
    "datetime_key": "day",
    "model": "qdrant/bm25",
    "Document.options": {},
    "collection": "c",
    "with_lookup": "c",
    "using": "",
    "LookupLocation.vector": "",
    "replication_factor": 1,
    "write_consistency_factor": 1,
    "field_schema": "keyword",
    "query": [1, 1],
    **dict.fromkeys(["nearest", "target"], 2),
    **dict.fromkeys(["ContextPair.positive", "ContextPair.negative"], 2),
    **{key: [2] for key in ["RecommendInput.positive", "RecommendInput.negative"]},
}
# What a model needs beside its required fields. A field that is sent replaces its alternatives.
BASES: dict[str, dict[str, Any]] = {
    "CreateCollection": {"vectors": PLANE},
    "CreateFieldIndex": {"field_schema": "keyword"},
    "RecommendInput": {"positive": [2]},
    "QueryRequest": {"query": [1, 1], "prefetch": {}},
    "Prefetch": {"query": [1, 1], "prefetch": {}},
    "QueryGroupsRequest": {"query": [1, 1]},
}
ALTERNATIVES = {
    "FieldCondition": ({"is_null": True}, lambda key: key == "key"),
    **{
        name: ({"points": [2]}, lambda key: key != "filter")
        for name in ("SetPayload", "DeletePayload", "DeleteVectors")
    },
}


def is_model(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, BaseModel)


def choices(kind: Any) -> list[Any]:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Annotated:
        return choices(arguments[0])
    if origin in (typing.Union, types.UnionType):
        return [one for inner in arguments for one in choices(inner)]
    return [] if kind is type(None) else [kind]


def fields(model: Model) -> dict[str, Any]:
    return {field.alias or name: field for name, field in model.model_fields.items()}


def sample_of(kind: Any) -> Any:
    kind = choices(kind)[0]
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is list:
        return [sample_of(arguments[0])]
    if origin is dict:
        return {"a": sample_of(arguments[1])}
    if is_model(kind):
        return least(kind)
    if isinstance(kind, enum.EnumType):
        return next(iter(kind)).value
    return {bool: True, int: 2, float: 0.5, datetime: "2024-01-01"}.get(kind, "a")


def sample(model: Model, key: str) -> Any:
    for name in (f"{model.__name__}.{key}", key):
        if name in SAMPLES:
            return SAMPLES[name]
    return sample_of(fields(model)[key].annotation)


def least(model: Model, beside: str = "key") -> dict[str, Any]:
    required = [key for key, field in fields(model).items() if field.is_required()]
    default, is_needed = ALTERNATIVES.get(model.__name__, ({}, bool))
    base = BASES.get(model.__name__, {}) | (default if is_needed(beside) else {})
    return {key: sample(model, key) for key in required} | base


def inner_models(kind: Any, wrap: Wrap, name: str) -> Iterator[tuple[Model, Wrap]]:
    for one in choices(kind):
        origin, arguments = typing.get_origin(one), typing.get_args(one)
        if origin is list:
            yield from inner_models(arguments[0], lambda it: wrap([it]), name)
        elif origin is dict:
            yield from inner_models(arguments[1], lambda it: wrap({name: it}), name)
        elif is_model(one):
            yield one, wrap


def listed(names: set[str], model: Model, key: str) -> bool:
    return bool({key, f"{model.__name__}.{key}"} & names)


def walk(root: Model, wrap: Wrap, seen: set[Model]) -> Iterator[tuple[Model, str, Wrap]]:
    """Each field of each model that is new, with what puts a value for it into a request.

    Breadth first, so that no expression of a formula becomes the operand of another.
    """
    queue = [(root, wrap)]
    for model, wrap in queue:
        if model in seen or model.__name__ in INFERENCE:
            continue
        seen.add(model)
        for key, field in fields(model).items():
            if model is models.SnapshotRecover and key != "location":
                continue

            def place(value: Any, model: Model = model, key: str = key, wrap: Wrap = wrap) -> Any:
                return wrap(least(model, key) | {key: value})

            yield model, key, place
            if not listed(REFUSED | HINTS, model, key):
                name = "other" if key == "vectors" else "words"
                queue.extend(inner_models(field.annotation, place, name))


def in_query(**keys: Any) -> Wrap:
    return lambda it: {"query": it, **keys}


ROUTES: list[tuple[str, Model, Wrap]] = [
    ("POST C/points/query", models.SparseVector, in_query(using="words")),
    ("POST C/points/query", models.Document, in_query(using="words")),
    ("POST C/points/count", models.CountRequest, dict),
    ("POST C/points/query", models.QueryRequest, dict),
    ("POST C/points/query/batch", models.QueryRequestBatch, dict),
    ("POST C/points/query/groups", models.QueryGroupsRequest, dict),
    ("POST C/points/search/matrix/pairs", models.SearchMatrixRequest, dict),
    ("POST C/points/scroll", models.ScrollRequest, dict),
    ("POST C/points", models.PointRequest, dict),
    ("POST C/facet", models.FacetRequest, dict),
    ("POST C/points/batch", models.UpdateOperations, dict),
    ("PUT C/index", models.CreateFieldIndex, dict),
    ("PUT C-new", models.CreateCollection, dict),
    ("PATCH C", models.UpdateCollection, dict),
    ("POST /collections/aliases", models.ChangeAliasesOperation, dict),
    ("PUT C/snapshots/recover", models.SnapshotRecover, dict),
]


def test_each_field_takes_effect_is_a_hint_or_is_refused_by_name(folder: Path) -> None:
    with one_process(folder) as server:
        http, seen, faults = server.http(), set(), []
        config = {"vectors": {"": PLANE, "other": PLANE}, "sparse_vectors": {"words": {}}}
        http.put("/collections/c", json=config).raise_for_status()
        payload = {"a": 1, "day": "2024-01-02", "place": PLACE}
        points = [{"id": n, "vector": [1, n], "payload": payload} for n in (1, 2)]
        alias = {"create_alias": {"alias_name": "alias", "collection_name": "c"}}
        undo = {
            "POST C/points/batch": ("PUT C/points", {"points": points}),
            "PUT C-new": ("DELETE C-new", None),
            "POST /collections/aliases": ("POST /collections/aliases", {"actions": [alias]}),
        }

        def send(route: str, body: Any) -> httpx.Response:
            method, path = route.replace(" C", " /collections/c").split()
            return http.request(method, path, json=body)

        for request in undo.values():
            send(*request).raise_for_status()
        for route, root, wrap in ROUTES:
            for model, key, place in walk(root, wrap, seen):
                answers = []
                for value in (sample(model, key), NONSENSE):
                    answers.append(send(route, place(value)))
                    if route in undo and answers[-1].is_success:
                        send(*undo[route]).raise_for_status()
                fitting, nonsense = answers
                if listed(REFUSED, model, key):
                    holds = fitting.status_code == 400 and key in fitting.text
                elif listed(HINTS, model, key):
                    holds = fitting.is_success
                else:
                    holds = fitting.is_success and nonsense.status_code in (400, 422)
                if not holds:
                    faults.append(
                        f"{model.__name__}.{key}: {fitting.text:.200} {nonsense.status_code}"
                    )
        assert not faults, "\n".join(faults)
        assert len(seen) > 120


def fullest(kind: Any, turn: int) -> Any:
    """A value with every field that is not refused. Each turn takes other choices."""
    kinds = choices(kind)
    kind = kinds[turn % len(kinds)]
    if is_model(kind):
        keys = {key: it for key, it in fields(kind).items() if not listed(REFUSED, kind, key)}
        return {key: fullest(it.annotation, turn + 1) for key, it in keys.items()}
    if isinstance(kind, enum.EnumType):
        return list(kind)[turn % len(kind)].value
    return sample_of(kind)


def holds(shown: Any, given: Any) -> bool:
    if isinstance(given, dict):
        return all(holds(shown[key], value) for key, value in given.items())
    # The word asks for the default, which is shown by leaving the key out.
    return shown == given or (given == "auto" and shown is None)


def test_every_hint_is_shown_again_by_both_fronts(server: Server, front: str, name: str) -> None:
    client, readers = server.client(front), [server.client(it) for it in FRONTS]

    def hints(model: Model, turn: int) -> dict[str, Any]:
        keys = {key: it for key, it in fields(model).items() if listed(HINTS, model, key)}
        return {key: fullest(it.annotation, turn) for key, it in keys.items()}

    kinds = [it for it in choices(models.PayloadSchemaParams) if is_model(it)]
    for turn, kind in enumerate(kinds):
        dense, sparse = hints(models.VectorParams, turn), hints(models.SparseVectorParams, turn)
        request = models.CreateCollection(
            **hints(models.CreateCollection, turn),
            vectors=PLANE | dense,
            sparse_vectors={"words": sparse},
        )
        given = {key: getattr(request, key) for key in hints(models.CreateCollection, turn)}
        client.delete_collection(name)
        client.create_collection(name, request.vectors, request.sparse_vectors, **given)
        index = least(kind) | hints(kind, turn)
        if kind is models.TextIndexParams:
            index |= {
                "tokenizer": "whitespace",
                "stopwords": {"languages": ["german"], "custom": ["a"]},
            }
            index |= {"stemmer": {"type": "snowball", "language": "german"}}
        client.create_payload_index(name, "a", kind(**index))

        config = hints(models.CreateCollection, turn)
        params = {key: config.pop(key) for key in ("on_disk_payload", "payload", "id_tracker")}
        config["optimizer_config"] = config.pop("optimizers_config")
        config["params"] = params | {"vectors": dense, "sparse_vectors": {"words": sparse}}
        for reader in readers:
            shown = reader.get_collection(name).model_dump(mode="json")
            assert holds(shown["config"], config), (shown["config"], config)
            assert holds(shown["payload_schema"]["a"]["params"], index), (
                shown["payload_schema"],
                index,
            )
