"""The pages of a query hold each point once, although deeper searches find other points."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from servers import Server, dvs, wait_until

POINTS = 3000
COPIES = 300
Page = Callable[..., list[dict[str, Any]]]

RANDOM = np.random.default_rng(1)
VECTORS = RANDOM.normal(size=(POINTS, 96)).astype(np.float32)
VECTORS[:COPIES] = VECTORS[0]
QUERIES = RANDOM.normal(size=(6, 96)).tolist()


@pytest.fixture(scope="module", params=[("server", 1, 1), ("cluster", 3, 2)], ids=lambda it: it[0])
def page(request: pytest.FixtureRequest, folders: Path) -> Iterator[Page]:
    deployment, shards, replicas = request.param
    server: Server = request.getfixturevalue(deployment)
    file, path = folders / "paging.npy", "/collections/paging"
    np.save(file, VECTORS)
    layout = [f"--shards={shards}", f"--replicas={replicas}", "--code-bytes=8"]
    dvs("build", file, "--out", server.target("paging"), *layout)
    with server.http() as http:

        def ask(query: object, offset: int, limit: int, **more: object) -> list[dict[str, Any]]:
            # A short list makes the search miss points.
            body = {"query": query, "offset": offset, "limit": limit, "params": {"hnsw_ef": 1}}
            response = http.post(f"{path}/points/query", json=body | more)
            assert response.status_code == 200, response.text
            return list(response.json()["result"]["points"])

        wait_until(lambda: http.get(path).json()["result"]["status"] == "green", "it is green")
        yield ask
        http.delete(path).raise_for_status()


def ids(points: list[dict[str, Any]]) -> list[int]:
    return [point["id"] for point in points]


@pytest.mark.parametrize("limit", [3, 10, 25])
def test_pages_neither_repeat_nor_skip_a_point(page: Page, limit: int) -> None:
    for query in QUERIES:
        pages = [page(query, offset, limit) for offset in range(0, 60, limit)]
        found = [point for points in pages for point in ids(points)]
        assert len(set(found)) == len(found) == limit * len(pages)
        assert set(ids(page(query, 0, 160)[:10])) <= set(found)
        for points in pages:
            assert points == sorted(points, key=lambda point: point["score"])


def test_copies_of_one_vector_come_once_each_and_in_id_order_on_a_page(page: Page) -> None:
    pages = [ids(page(0, offset, 10)) for offset in range(0, 100, 10)]
    found = {point for points in pages for point in points}
    assert len(found) == 100 and found <= set(range(1, COPIES))
    assert all(points == sorted(points) for points in pages)


def test_pages_go_through_all_that_match_and_then_end(page: Page) -> None:
    wanted = list(range(0, POINTS, 7))
    matching = {"must": [{"has_id": wanted}]}
    pages = [page(QUERIES[0], offset, 100, filter=matching) for offset in range(0, 600, 100)]
    assert [len(points) for points in pages] == [100, 100, 100, 100, 29, 0]
    assert sorted(point for points in pages for point in ids(points)) == wanted


def test_a_later_page_has_its_vectors_and_keeps_to_the_threshold(page: Page) -> None:
    points = page(QUERIES[0], 20, 10, with_vector=True)
    assert ids(points) == ids(page(QUERIES[0], 20, 10)) and len(points) == 10
    np.testing.assert_allclose([point["vector"] for point in points], VECTORS[ids(points)])
    bar = (points[3]["score"] + points[4]["score"]) / 2
    assert ids(page(QUERIES[0], 20, 10, score_threshold=bar)) == ids(points[:4])
