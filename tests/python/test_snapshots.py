"""Snapshots: made, listed, fetched, uploaded and deleted."""

import hashlib
import io
import socket
import tarfile
from pathlib import Path
from typing import Any

import httpx
import pytest
from qdrant_client import QdrantClient, models
from random_requests import DIMENSION, Requests
from refusals import refused
from servers import Server, dvs, one_process, wait_until


def fill(server: Server, name: str, **settings: Any) -> None:
    """Half of the points are in the index, and half only in the log."""
    client, random = server.client(), Requests(1)
    dense = models.VectorParams(size=DIMENSION, distance=models.Distance.DOT)
    client.create_collection(name, dense, shard_number=2, metadata={"by": "me"}, **settings)
    client.create_payload_index(name, "tag", "keyword")
    points = [
        models.PointStruct(id=n, vector=random.vector(), payload=random.payload())
        for n in range(800)
    ]
    client.upsert(name, points[:400])
    dvs("compact", server.target(name))
    client.upsert(name, points[400:])


def contents(client: QdrantClient, name: str) -> Any:
    info = client.get_collection(name)
    return info.config, info.payload_schema, client.scroll(name, limit=1000, with_vectors=True)


def upload(server: Server, name: str, file: bytes, **parameters: str) -> httpx.Response:
    path = f"/collections/{name}/snapshots/upload"
    return server.http().post(path, params=parameters, files={"snapshot": ("../../x", file)})


def download(server: Server, name: str, snapshot: str) -> bytes:
    return server.http().get(f"/collections/{name}/snapshots/{snapshot}").raise_for_status().content


@pytest.mark.parametrize(
    ("deployment", "front", "replicas"), [("server", "grpc", 1), ("cluster", "http", 2)]
)
def test_a_snapshot_brings_a_collection_back(
    request: pytest.FixtureRequest,
    deployment: str,
    front: str,
    replicas: int,
    name: str,
    folder: Path,
) -> None:
    server: Server = request.getfixturevalue(deployment)
    client, reader = server.client(front), server.client()
    fill(server, name, replication_factor=replicas)
    alias = models.CreateAlias(collection_name=name, alias_name=f"{name}-alias")
    client.update_collection_aliases([models.CreateAliasOperation(create_alias=alias)])
    before, names = contents(reader, name), reader.get_collections()
    assert client.list_snapshots(name) == []
    made = client.create_snapshot(alias.alias_name)
    assert client.list_snapshots(name) == [made]
    assert made.creation_time == reader.list_snapshots(name)[0].creation_time
    file = download(server, name, made.name)
    checksum = hashlib.sha256(file).hexdigest()
    assert (len(file), checksum) == (made.size, reader.list_snapshots(name)[0].checksum)

    client.delete(name, list(range(700)))
    assert upload(server, name, file, priority="replica").status_code == 409
    upload(server, name, file, checksum=checksum).raise_for_status()
    assert (contents(reader, alias.alias_name), reader.get_collections()) == (before, names)
    reader.http.snapshots_api.recover_from_uploaded_snapshot(
        f"{name}-copy", snapshot=io.BytesIO(file)
    )
    assert contents(reader, f"{name}-copy") == before

    with tarfile.open(fileobj=io.BytesIO(file)) as archive:
        archive.extractall(folder / "unpacked", filter="data")
    dvs("restore", folder / "unpacked", server.target(f"{name}-restored"), f"--replicas={replicas}")
    assert contents(reader, f"{name}-restored") == before
    dvs("backup", server.target(name), folder / "backup")
    with tarfile.open(folder / "backup.tar", "w") as archive:
        archive.add(folder / "backup", "backup")
    upload(server, f"{name}-packed", (folder / "backup.tar").read_bytes()).raise_for_status()
    assert contents(reader, f"{name}-packed") == before

    client.delete_collection(name)
    assert download(server, name, made.name) == file
    client.delete_snapshot(name, made.name)
    with refused(404, "does not exist"):
        client.list_snapshots(name)


def test_a_bad_upload_changes_nothing_and_leaves_nothing(folder: Path) -> None:
    with one_process(folder) as server:
        client, http = server.client(), server.http()
        fill(server, "c")
        made = client.create_snapshot("c")
        file = download(server, "c", made.name)
        client.delete("c", [1])
        before, files = contents(client, "c"), set((folder / "data/.snapshots").rglob("*"))

        with tarfile.open(fileobj=io.BytesIO(file)) as archive:
            vectors = next(it for it in archive if it.name.endswith(".vectors"))
        flipped = bytearray(file)
        flipped[vectors.offset_data + vectors.size // 2] ^= 1
        foreign = io.BytesIO()
        with tarfile.open(fileobj=foreign, mode="w") as archive:
            for name in ("config.json", "version.info", "0/wal/open-1", "../escape"):
                archive.addfile(tarfile.TarInfo(name))
        for bad, parameters, words in [
            (foreign.getvalue(), {}, "QdrantClient.migrate"),
            (b"", {}, "no snapshot of dvs"),
            (file[: vectors.offset_data + 1], {}, "ends too early"),
            (file[: vectors.offset], {}, "damaged or incomplete"),
            (bytes(flipped), {}, "damaged"),
            (file, {"checksum": "00"}, "SHA-256"),
        ]:
            for name in ("c", "new"):
                refusal = upload(server, name, bad, **parameters)
                assert (refusal.status_code, words in refusal.text) == (400, True), refusal.text
        headers = {"content-type": "multipart/form-data; boundary=b"}
        endless = http.post(
            "/collections/c/snapshots/upload", headers=headers, content=bytes(2**24)
        )
        assert (endless.status_code, "multipart" in endless.text) == (400, True)

        host, port = server.process.address.split(":")
        with socket.create_connection((host, int(port))) as stream:
            head = f"POST /collections/c/snapshots/upload HTTP/1.1\r\nhost: {host}\r\n"
            head += f"content-type: {headers['content-type']}\r\ncontent-length: {2**40}\r\n\r\n"
            head += '--b\r\ncontent-disposition: form-data; name="snapshot"\r\n\r\n'
            # More than the sockets hold, so the upload has begun when this returns.
            stream.sendall(head.encode() + bytes(2**25))
            assert upload(server, "c", b"").status_code == 429
        wait_until(lambda: upload(server, "c", b"").status_code == 400, "the upload is given up")

        with refused(400, "fetches no URL"):
            client.recover_snapshot("c", f"file://{folder}/data/.snapshots/c/{made.name}")
        for name, status in [("..%2F..%2Fc%2Fcollection.json", 422), ("other.snapshot", 404)]:
            for method in ("GET", "DELETE"):
                assert (
                    http.request(method, f"/collections/c/snapshots/{name}").status_code == status
                )
        assert [it.name for it in client.get_collections().collections] == ["c"]
        assert (contents(client, "c"), set((folder / "data/.snapshots").rglob("*"))) == (
            before,
            files,
        )

        left = folder / "data/.snapshots/.partial-of-a-crash"
        left.write_bytes(file)
        client.create_snapshot("c")
        assert not left.exists()
