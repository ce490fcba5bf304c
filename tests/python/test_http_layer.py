"""What lies around the API: paths, encodings, web pages, versions and the cluster's routes."""

import gzip
import json
from pathlib import Path

import httpx
import pytest
from qdrant_client import QdrantClient, models
from qdrant_client.common.version_check import is_compatible
from servers import one_process, three_nodes, wait_until

CONFIG = {"vectors": {"size": 2, "distance": "Dot"}}
POINTS = {"points": [{"id": 1, "vector": [1, 2]}]}
GZIP = {"content-encoding": "gzip"}
PREFLIGHT = {
    "access-control-request-method": "PUT",
    "access-control-request-headers": "api-key,content-type",
}
BODY_LIMIT = 32 << 20


@pytest.fixture
def path(http: httpx.Client, name: str) -> str:
    """The path of a collection with one point."""
    http.put(f"/collections/{name}", json=CONFIG).raise_for_status()
    http.put(f"/collections/{name}/points", json=POINTS).raise_for_status()
    return f"/collections/{name}"


def test_a_trailing_slash_changes_nothing(http: httpx.Client, path: str) -> None:
    for route in ("/collections", f"{path}/exists", f"{path}/points/1"):
        assert http.get(f"{route}/").json()["result"] == http.get(route).json()["result"]
    assert http.post(f"{path}/points/count/?timeout=9", json={}).json()["result"]["count"] == 1
    assert http.post(f"{path}/points/count/?timeout=0", json={}).status_code == 400
    assert http.get("/").status_code == http.get("/readyz/").status_code == 200


def test_a_gzip_body_is_read(http: httpx.Client, path: str) -> None:
    text = json.dumps({"points": [{"id": 2, "vector": [3, 4]}]}).encode()
    members = gzip.compress(text[:9]) + gzip.compress(text[9:])
    for content in (gzip.compress(text), members, iter([members[:5], members[5:]])):
        http.post(f"{path}/points/delete", json={"points": [2]}).raise_for_status()
        http.put(f"{path}/points", content=content, headers=GZIP).raise_for_status()
        assert http.get(f"{path}/points/2").json()["result"]["vector"] == [3, 4]
    assert http.get(path, headers=GZIP).status_code == 200


def test_a_bad_encoding_is_named(http: httpx.Client, path: str) -> None:
    packed = gzip.compress(b"{}")
    for content in (b"{}", packed[:-3], packed[:-8] + bytes(8)):
        answer = http.post(f"{path}/points/count", content=content, headers=GZIP)
        assert (answer.status_code, "not gzip" in answer.text) == (400, True)
    answer = http.post(f"{path}/points/count", json={}, headers={"content-encoding": "br"})
    assert (answer.status_code, "br" in answer.text) == (415, True)


def test_the_limit_on_a_body_counts_its_inflated_size(folder: Path) -> None:
    with one_process(folder) as server, server.http() as http:
        http.put("/collections/c", json=CONFIG).raise_for_status()

        def status(content: bytes) -> int:
            answer = http.post("/collections/c/points/count", content=content, headers=GZIP)
            return answer.status_code

        full = gzip.compress(b"{}".ljust(BODY_LIMIT))
        assert status(full) == 200
        assert status(full + gzip.compress(b" ")) == 413
        before = server.process.peak_memory_bytes()
        assert status(full * 100) == 413
        assert server.process.peak_memory_bytes() - before < 4 * BODY_LIMIT


@pytest.mark.parametrize(
    "origin",
    ["http://localhost:3000", "https://app.localhost", "http://127.0.0.1", "http://[::1]:8"],
)
def test_a_page_of_this_machine_needs_no_key(http: httpx.Client, origin: str) -> None:
    allowed = http.options("/collections/c", headers={"origin": origin, **PREFLIGHT})
    assert allowed.status_code == 200
    assert allowed.headers["access-control-allow-origin"] == origin
    assert allowed.headers["access-control-allow-methods"] == "PUT"
    assert allowed.headers["access-control-allow-headers"] == "api-key,content-type"
    answer = http.get("/collections", headers={"origin": origin})
    assert (answer.status_code, answer.headers["access-control-allow-origin"]) == (200, origin)


@pytest.mark.parametrize(
    "origin", ["https://a.example", "null", "http://localhost.example", "http://127.0.0.1.example"]
)
def test_no_other_page_reaches_a_server_without_a_key(
    http: httpx.Client, path: str, origin: str
) -> None:
    page = {"origin": origin}
    for answer in (
        http.options(path, headers=page | PREFLIGHT),
        # A browser sends this one without a preflight.
        http.post(f"{path}/points/delete", content='{"points": [1]}', headers=page),
    ):
        assert (answer.status_code, "DVS_API_KEY" in answer.text) == (403, True)
        assert "access-control-allow-origin" not in answer.headers
    # A browser sends or shows these only if a proxy in front has allowed it.
    for answer in (
        http.get(f"{path}/points/1", headers=page),
        http.post(f"{path}/points/count", json={}, headers=page),
    ):
        assert answer.status_code == 200
        assert "access-control-allow-origin" not in answer.headers


def test_only_a_browser_is_refused_under_another_name(http: httpx.Client) -> None:
    def status(headers: dict[str, str]) -> int:
        return http.get("/collections", headers={"host": "a.example:6333"} | headers).status_code

    assert status({"accept-language": "en"}) == 403
    assert status({"origin": "http://a.example:6333"}) == 403
    program, node = {"accept": "*/*"}, {"accept-language": "*", "sec-fetch-mode": "cors"}
    behind_tls_proxy = {"origin": "https://a.example", "sec-fetch-site": "same-origin"}
    assert status(program) == status(node) == status(behind_tls_proxy) == 200


def test_with_a_key_any_page_may_call_and_needs_the_key(folder: Path) -> None:
    with one_process(folder, "--api-key=secret", "--read-only-key=look") as server:
        http, page = server.http(), {"origin": "https://a.example"}
        assert http.options("/collections/c", headers=page | PREFLIGHT).status_code == 200
        for route in ("/collections", "/cluster", "/telemetry"):
            for key, status in (("", 401), ("look", 200)):
                answer = http.get(route, headers=page | {"api-key": key})
                assert answer.status_code == status
                assert answer.headers["access-control-allow-origin"] == page["origin"]
                assert "access-control-allow-credentials" not in answer.headers


def test_older_clients_hear_a_version_that_they_accept(http: httpx.Client) -> None:
    def version(agent: str) -> str:
        return str(http.get("/", headers={"user-agent": agent}).json()["version"])

    for client in ("1.13.2", "1.18.0", "1.20.0", "1.21.0"):
        assert is_compatible(client, version(f"qdrant-js/{client}"))
        assert is_compatible(client, version(f"python-client/{client} python/3.11.7"))
    assert (
        version("curl/8.1") == version("qdrant-js/1.99.0") == version("qdrant-js/1.x") == "1.20.0"
    )


def test_one_process_is_no_cluster(client: QdrantClient, path: str, name: str) -> None:
    assert client.cluster_status().status == "disabled"
    alias = models.CreateAlias(collection_name=name, alias_name=f"{name}-alias")
    client.update_collection_aliases([models.CreateAliasOperation(create_alias=alias)])
    info = client.collection_cluster_info(alias.alias_name)
    active = models.LocalShardInfo(shard_id=0, points_count=1, state=models.ReplicaState.ACTIVE)
    assert (info.shard_count, info.local_shards, info.remote_shards) == (1, [active], [])
    telemetry = client.http.service_api.telemetry().result
    assert telemetry and telemetry.app and telemetry.cluster
    assert (telemetry.app.name, telemetry.cluster.enabled) == ("dvs", False)
    assert telemetry.collections.number_of_collections == len(client.get_collections().collections)
    client.delete_collection(name)


def test_a_cluster_shows_its_peers_and_the_state_of_each_replica(folder: Path) -> None:
    with three_nodes(folder) as cluster:
        client, http = cluster.client(), cluster.http()
        assert http.get("/collections/c/cluster").status_code == 404
        copies = {"shard_number": 3, "replication_factor": 2}
        http.put("/collections/c", json=CONFIG | copies).raise_for_status()
        status = client.cluster_status()
        assert status.status == "enabled"
        assert status.peers[str(status.peer_id)].uri == f"dvs://{cluster.rpc}"
        assert (len(status.peers), status.raft_info.leader) == (4, status.peer_id)

        def states() -> list[str]:
            replicas = client.collection_cluster_info("c").remote_shards
            assert {str(replica.peer_id) for replica in replicas} < status.peers.keys()
            return sorted(replica.state.value for replica in replicas)

        wait_until(lambda: states() == ["Active"] * 6, "every replica is active")
        cluster.nodes[0].kill()
        wait_until(lambda: states() == ["Active"] * 4 + ["Dead"] * 2, "two replicas are dead")
