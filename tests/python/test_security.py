"""Keys, TLS, and names that try to be paths."""

import ssl
import subprocess
from pathlib import Path
from urllib.parse import quote

import grpc
import httpx
import pytest
from qdrant_client import QdrantClient
from servers import BINARY, ENVIRONMENT, Server, one_process

CONFIG = {"vectors": {"size": 2, "distance": "Dot"}}
READS = ["GET /", "GET /metrics", "GET /collections", "GET /aliases", "GET C", "GET C/exists"]
READS += ["GET C/aliases", "GET C/points/1", "POST C/points", "POST C/points/scroll"]
READS += [f"POST C/points/{rest}" for rest in ("count", "query", "query/batch", "search")]
READS += ["GET C/snapshots", "GET C/snapshots/a", "POST C/points/search/matrix/pairs"]
READS += ["POST C/points/recommend", "POST C/points/discover"]
WRITES = ["PUT C", "PATCH C", "DELETE C", "PUT C/index", "DELETE C/index/a", "PUT C/points"]
WRITES += ["POST /collections/aliases", "POST C/points/delete", "PUT C/points/payload"]
WRITES += [f"POST C/points/payload{rest}" for rest in ("", "/delete", "/clear")]
WRITES += ["POST C/points/batch", "POST C/snapshots", "DELETE C/snapshots/a"]
WRITES += ["POST C/snapshots/upload", "PUT C/snapshots/recover"]


def test_each_key_opens_its_routes_only(folder: Path) -> None:
    with one_process(folder, "--api-key=secret", "--read-only-key=look") as server:
        http = server.http()

        def status(route: str, headers: dict[str, str]) -> int:
            method, path = route.replace(" C", " /collections/c").split()
            return http.request(method, path, headers=headers, json={}).status_code

        assert http.put("/collections/c", json=CONFIG, headers={"api-key": "secret"}).is_success
        for route in READS + WRITES:
            for wrong in ({}, {"api-key": ""}, {"api-key": "secre"}, {"authorization": "secret"}):
                assert status(route, wrong) == 401, (route, wrong)
            read_only = status(route, {"api-key": "look"})
            assert (read_only == 403) if route in WRITES else (read_only in (200, 400, 404)), route
        for route in READS + WRITES:
            assert status(route, {"authorization": "Bearer secret"}) not in (401, 403), route
        assert [status(f"GET /{probe}z", {}) for probe in ("health", "live", "ready")] == [200] * 3
        assert "secret" not in server.process.log.read_text()


def test_a_read_only_key_alone_is_refused(folder: Path) -> None:
    flags = ["--http=127.0.0.1:0", "--listen=127.0.0.1:0", "--read-only-key=look"]
    command = [str(BINARY), "serve", f"--data={folder}", *flags]
    ended = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=60)
    assert ended.returncode == 1
    assert "DVS_API_KEY" in ended.stderr


def test_the_client_speaks_tls(folder: Path) -> None:
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=dvs"
    names = ["-addext", "subjectAltName=IP:127.0.0.1"]
    files = ["-out", str(certificate), "-keyout", str(key)]
    subprocess.run([*request.split(), *names, *files], check=True, capture_output=True)
    with one_process(folder, "--tls-cert", certificate, "--tls-key", key, "--api-key=k") as server:
        url = f"https://{server.process.address}"
        trust = ssl.create_default_context(cafile=certificate)
        client = QdrantClient(url=url, api_key="k", verify=trust, check_compatibility=False)
        assert client.get_collections().collections == []
        roots = {"root_certificates": certificate.read_bytes()}
        over_grpc = server.client("grpc", url=url, api_key="k", grpc_options=roots)
        assert over_grpc.get_collections().collections == []
        with pytest.raises(grpc.RpcError, match="UNAVAILABLE"):
            server.channel().unary_unary("/grpc.health.v1.Health/Check")(b"")
        with pytest.raises(httpx.ConnectError, match="CERTIFICATE_VERIFY_FAILED"):
            httpx.get(f"{url}/healthz", trust_env=False)
        with pytest.raises(httpx.TransportError):
            server.http().get("/healthz")


def test_a_name_never_becomes_a_path(folder: Path) -> None:
    with one_process(folder) as server:
        http = server.http()
        before = set(folder.rglob("*"))
        for name in (
            "..",
            ".",
            "../out",
            str(folder / "out"),
            "a/b",
            "a\\b",
            "a\0",
            "a\n",
            "x" * 256,
        ):
            path = "/collections/" + quote(name, safe="").replace(".", "%2E")
            assert http.put(path, json=CONFIG).status_code == 422, name
            assert http.delete(path).status_code == 422, name
            alias = {"create_alias": {"alias_name": name, "collection_name": "c"}}
            assert http.post("/collections/aliases", json={"actions": [alias]}).status_code == 422
        assert set(folder.rglob("*")) == before


@pytest.mark.parametrize("deployment", ["server", "cluster"])
def test_odd_names_stay_apart(request: pytest.FixtureRequest, deployment: str) -> None:
    server: Server = request.getfixturevalue(deployment)
    http = server.http()
    names = ["aliases", "odd", "odd one", "odd.0", "odd%2F", "ödd #1", "o" * 255]
    paths = [f"/collections/{quote(name)}" for name in names]
    for number, path in enumerate(paths):
        http.put(path, json=CONFIG).raise_for_status()
        http.put(f"{path}/points", json={"points": [{"id": number, "vector": [1, 1]}]})
    for number, path in enumerate(paths):
        points = http.post(f"{path}/points/scroll").json()["result"]["points"]
        assert [point["id"] for point in points] == [number]
        assert http.delete(path).json()["result"] is True
