"""Qdrant's two npm clients, which `scripts/prepare` installs."""

import json
import shutil
import subprocess

from servers import PATIENCE_SECONDS, ROOT, Server

RUN = """
const [front, url, name] = process.argv.slice(1);
const clients = await import("./clients.mjs");
console.log(JSON.stringify(await clients[front](url, name)));
process.exit();
"""


def test_a_client_creates_upserts_queries_and_deletes(
    server: Server, front: str, name: str
) -> None:
    packages = ROOT / "target/js"
    shutil.copy(ROOT / "tests/js/clients.mjs", packages)
    server.wait_for_grpc()
    url = server.url if front == "http" else f"http://{server.grpc_address}"
    command = ["node", "--input-type=module", "--eval", RUN, front, url, name]
    ended = subprocess.run(
        command, cwd=packages, capture_output=True, text=True, timeout=PATIENCE_SECONDS
    )
    # A client warns there of a version that it does not accept.
    assert (ended.returncode, ended.stderr) == (0, "")
    hits = [[n, n, f"tag {n}"] for n in (1, 2, 3)]
    assert json.loads(ended.stdout) == [hits[:2], hits[1:]]
