"""Filtered search keeps its recall and its count, with and without payload indexes."""

import json
from pathlib import Path

import numpy as np
import pytest
from qdrant_client import QdrantClient, models
from servers import Server, dvs, one_process

POINTS = 20_000
DIMENSION = 16
RANDOM = np.random.default_rng(1)
CENTRES = RANDOM.normal(size=(40, DIMENSION)) * 2
VECTORS = (
    CENTRES[RANDOM.integers(40, size=POINTS)] + RANDOM.normal(size=(POINTS, DIMENSION))
).astype("f4")
QUERIES = (CENTRES[0] + RANDOM.normal(size=(20, DIMENSION))).astype("f4")
NEAR = np.linalg.norm(VECTORS - CENTRES[0], axis=1).argsort().argsort()
# Each field ranks the points, so that a range on it takes any share of them.
RANKS = {"near": NEAR, "far": POINTS - 1 - NEAR, "anywhere": RANDOM.permutation(POINTS)}
EUCLID = models.VectorParams(size=DIMENSION, distance=models.Distance.EUCLID)


def below(field: str, count: int) -> models.Filter:
    return models.Filter(must=[models.FieldCondition(key=field, range=models.Range(lt=count))])


@pytest.fixture(scope="module")
def ranked(server: Server, client: QdrantClient) -> str:
    """Has each field twice: under `indexed` with an index, and under `plain` without."""
    client.create_collection("ranked", EUCLID)
    for field in RANKS:
        client.create_payload_index("ranked", f"indexed.{field}", models.PayloadSchemaType.INTEGER)
    rows = ({field: int(ranks[row]) for field, ranks in RANKS.items()} for row in range(POINTS))
    payloads = [{"indexed": row, "plain": row} for row in rows]
    batch = {"ids": list(range(POINTS)), "vectors": VECTORS.tolist(), "payloads": payloads}
    server.http().put("/collections/ranked/points", json={"batch": batch}).raise_for_status()
    dvs("compact", server.target("ranked"))
    assert client.get_collection("ranked").indexed_vectors_count == POINTS
    return "ranked"


@pytest.mark.parametrize("kind", ["indexed", "plain"])
def test_a_limit_above_the_matches_gives_them_all(
    client: QdrantClient, ranked: str, kind: str
) -> None:
    only = below(f"{kind}.anywhere", 300)
    found = client.query_points(ranked, QUERIES[0].tolist(), query_filter=only, limit=600).points
    assert (
        sorted(int(point.id) for point in found) == np.flatnonzero(RANKS["anywhere"] < 300).tolist()
    )


@pytest.mark.parametrize("kind", ["indexed", "plain"])
@pytest.mark.parametrize("field", RANKS)
@pytest.mark.parametrize("share", [0.5, 0.1, 0.01, 0.001])
def test_recall_holds_at_every_selectivity(
    client: QdrantClient, ranked: str, kind: str, field: str, share: float
) -> None:
    count = round(share * POINTS)
    allowed = np.flatnonzero(RANKS[field] < count)
    only = below(f"{kind}.{field}", count)
    requests = [models.QueryRequest(query=query.tolist(), filter=only) for query in QUERIES]
    hits = 0
    for query, answer in zip(QUERIES, client.query_batch_points(ranked, requests), strict=True):
        found = {point.id for point in answer.points}
        assert len(found) == 10
        assert found <= set(allowed.tolist())
        truth = allowed[np.linalg.norm(VECTORS[allowed] - query, axis=1).argsort()[:10]]
        hits += len(found & set(truth.tolist()))
    assert hits / (10 * len(QUERIES)) >= 0.95


def test_the_command_line_takes_the_same_filters(server: Server, ranked: str, folder: Path) -> None:
    queries = folder / "queries.fbin"
    queries.write_bytes(np.array([1, DIMENSION], "<u4").tobytes() + QUERIES[0].tobytes())
    only = below("indexed.far", 4).model_dump_json()
    answer = json.loads(dvs("search", server.target(ranked), queries, "--filter", only))
    assert sorted(answer["ids"]) == np.flatnonzero(RANKS["far"] < 4).tolist()


@pytest.mark.parametrize("merged", [False, True])
def test_a_delete_by_filter_is_not_replayed_on_later_points(folder: Path, merged: bool) -> None:
    def point(number: int, rank: int) -> models.PointStruct:
        return models.PointStruct(
            id=number, vector=VECTORS[number].tolist(), payload={"rank": rank}
        )

    with one_process(folder) as server:
        client = server.client()
        client.create_collection("c", EUCLID)
        client.upsert("c", [point(number, number) for number in range(10)])
        if merged:
            dvs("compact", server.target("c"))
        client.delete("c", below("rank", 5))
        client.upsert("c", [point(100, 0)])
        server.crash_and_restart()
        client = server.client()
        assert [found.id for found in client.scroll("c")[0]] == [5, 6, 7, 8, 9, 100]
        matching = client.query_points("c", QUERIES[0].tolist(), query_filter=below("rank", 5))
        assert [found.id for found in matching.points] == [100]


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize("indexed", [False, True])
def test_text_is_found_without_spaces_and_across_normal_forms(
    server: Server, client: QdrantClient, indexed: bool, merged: bool
) -> None:
    name = f"scripts-{indexed}-{merged}"
    texts = {
        "北京": "我住在北京市",
        "Python": "用Python写代码",
        "東京駅": "東京駅で会う",
        "ง่าย": "ภาษาไทยง่ายมาก",
        "caf\u00e9": "cafe\u0301 noir",
    }
    client.create_collection(name, EUCLID)
    if indexed:
        client.create_payload_index(name, "t", models.PayloadSchemaType.TEXT)
    payloads = [{"t": text} for text in texts.values()] * 20
    client.upsert(
        name, models.Batch(ids=list(range(100)), vectors=VECTORS[:100].tolist(), payloads=payloads)
    )
    if merged:
        dvs("compact", server.target(name))
    for first, word in enumerate(texts):
        only = models.Filter(must=models.FieldCondition(key="t", match=models.MatchText(text=word)))
        found, _ = client.scroll(name, only, limit=100)
        assert [point.id for point in found] == list(range(first, 100, len(texts)))


def test_hundreds_of_files_are_deleted_by_their_path_segments(client: QdrantClient) -> None:
    def segments(file: int) -> dict[str, str]:
        names = ["src", "app", f"part{file % 7}", "lib", f"folder{file % 30}", f"file{file}.ts"]
        return {str(at): name for at, name in enumerate(names)}

    def is_file(file: int) -> models.Filter:
        return models.Filter(
            must=[
                models.FieldCondition(key=f"path.{at}", match=models.MatchValue(value=name))
                for at, name in segments(file).items()
            ]
        )

    client.create_collection("files", EUCLID)
    for at in range(5):
        client.create_payload_index("files", f"path.{at}", models.PayloadSchemaType.KEYWORD)
    payloads = [{"path": segments(file)} for file in range(1000)]
    client.upsert(
        "files",
        models.Batch(ids=list(range(1000)), vectors=VECTORS[:1000].tolist(), payloads=payloads),
    )
    client.delete("files", models.Filter(should=[is_file(file) for file in range(800)]))
    assert [point.id for point in client.scroll("files", limit=1000)[0]] == list(range(800, 1000))
