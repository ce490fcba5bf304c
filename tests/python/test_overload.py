"""A server refuses what it cannot take or cannot place, and recovers."""

import json
import select
import socket
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from servers import NODE_NAMES, PATIENCE_SECONDS, Server, dvs, one_process, three_nodes, wait_until

MEBIBYTE = 2**20
CONFIG = {"vectors": {"size": 32, "distance": "Dot"}}


def send(server: Server, route: str, body: bytes, size_bytes: int) -> socket.socket:
    """Sends a request that declares `size_bytes`, and does not wait for its answer."""
    host, port = server.process.address.split(":")
    stream = socket.create_connection((host, int(port)), timeout=PATIENCE_SECONDS)
    head = f"{route} HTTP/1.1\r\nhost: {host}\r\ncontent-length: {size_bytes}\r\n\r\n"
    stream.sendall(head.encode() + body)
    return stream


def start_upload(server: Server, size_bytes: int) -> socket.socket:
    """Sends a count request, padded with spaces, but for its last byte."""
    body = b"{".ljust(size_bytes - 1)
    return send(server, "POST /collections/c/points/count", body, size_bytes)


def finish_upload(stream: socket.socket) -> int:
    stream.sendall(b"}")
    return int(stream.recv(4096).split()[1])


def test_bodies_beyond_the_budget_take_no_memory(folder: Path) -> None:
    with one_process(folder) as server, ExitStack() as stack:
        http = server.http()
        http.put("/collections/c", json=CONFIG).raise_for_status()
        idle_bytes = server.process.peak_memory_bytes()
        streams = [stack.enter_context(start_upload(server, 32 * MEBIBYTE)) for _ in range(16)]
        wait_until(lambda: len(select.select(streams, [], [], 0)[0]) == 12, "twelve are refused")
        assert server.process.peak_memory_bytes() - idle_bytes < 160 * MEBIBYTE
        assert http.get("/readyz").status_code == 200
        assert Counter(map(finish_upload, streams)) == {200: 4, 429: 12}
        assert finish_upload(stack.enter_context(start_upload(server, 32 * MEBIBYTE))) == 200


def test_abandoned_requests_give_their_places_back(folder: Path) -> None:
    with one_process(folder, "--max-requests=4") as server:
        http = server.http()
        http.put("/collections/c", json=CONFIG).raise_for_status()
        with ExitStack() as stack:
            streams = [stack.enter_context(start_upload(server, 10)) for _ in range(16)]
            wait_until(
                lambda: len(select.select(streams, [], [], 0)[0]) == 12, "twelve are refused"
            )
            refusal = http.get("/collections/c")
            assert (refusal.status_code, refusal.headers["retry-after"]) == (429, "1")
        wait_until(lambda: http.get("/collections/c").is_success, "the server has recovered")


def test_searches_beyond_the_limit_are_refused_and_the_rest_are_right(folder: Path) -> None:
    vectors = np.random.default_rng(1).normal(size=(3000, 32)).round(3).tolist()
    searches = [{"query": vector, "params": {"exact": True}, "limit": 1} for vector in vectors[:50]]
    with one_process(folder, "--max-requests=4") as server:
        http = server.http()
        http.put("/collections/c", json=CONFIG).raise_for_status()
        batch = {"ids": list(range(len(vectors))), "vectors": vectors}
        http.put("/collections/c/points", json={"batch": batch}).raise_for_status()
        request = http.build_request(
            "POST", "/collections/c/points/query/batch", json={"searches": searches}
        )
        expected = http.send(request).json()["result"]

        def search(_: int) -> int:
            response = http.send(request)
            assert not response.is_success or response.json()["result"] == expected
            return response.status_code

        statuses: Counter[int] = Counter()
        with ThreadPoolExecutor(16) as pool:

            def some_are_refused() -> bool:
                statuses.update(pool.map(search, range(160)))
                return statuses[429] > 0

            wait_until(some_are_refused, "the server is overloaded")
        assert statuses.keys() == {200, 429}
        assert [search(number) for number in range(5)] == [200] * 5


def test_a_shard_whose_node_is_down_gets_503_until_it_returns(folder: Path) -> None:
    write = {"points": [{"id": 1, "vector": [1] * 32}]}
    with three_nodes(folder) as cluster:
        http = cluster.http()
        http.put("/collections/c", json=CONFIG).raise_for_status()
        for node in cluster.nodes:
            node.kill()
        refusal = http.put("/collections/c/points?timeout=1", json=write)
        assert (refusal.status_code, refusal.headers["retry-after"]) == (503, "1")
        assert "shard 0" in refusal.json()["status"]["error"]
        for node in cluster.nodes:
            node.start()
        http.put("/collections/c/points", json=write).raise_for_status()


def test_requests_that_wait_for_a_dead_node_leave_room_for_other_collections(folder: Path) -> None:
    write = {"points": [{"id": 1, "vector": [1] * 32}]}
    query = {"query": [1] * 32}
    with three_nodes(folder, "--max-requests=4") as cluster, ExitStack() as stack:
        http = cluster.http()
        for name in ("stuck", "healthy"):
            http.put(f"/collections/{name}", json=CONFIG).raise_for_status()
            http.put(f"/collections/{name}/points", json=write).raise_for_status()
        status = json.loads(dvs("cluster", "status", f"dvs://{cluster.rpc}", "--json"))
        hosts = {it["name"]: it["shards"][0]["replicas"][0]["node"] for it in status["collections"]}
        assert hosts["stuck"] != hosts["healthy"]
        cluster.nodes[NODE_NAMES.index(hosts["stuck"])].kill()

        def flood(route: str, request: object) -> None:
            body = json.dumps(request).encode()
            streams = [stack.enter_context(send(cluster, route, body, len(body))) for _ in range(9)]
            wait_until(lambda: len(select.select(streams, [], [], 0)[0]) >= 5, "five are refused")

        flood("PUT /collections/stuck/points?timeout=600", write)
        flood("POST /collections/stuck/points/query?timeout=600", query)

        http.put("/collections/healthy/points", json=write).raise_for_status()
        found = http.post("/collections/healthy/points/query", json=query).raise_for_status()
        assert [point["id"] for point in found.json()["result"]["points"]] == [1]
        http.get("/readyz").raise_for_status()
        assert http.put("/collections/stuck/points", json=write).status_code == 429
        assert http.post("/collections/stuck/points/query", json=query).status_code == 429
        http.delete("/collections/stuck").raise_for_status()
