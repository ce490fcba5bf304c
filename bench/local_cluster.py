"""etcd, three nodes and a coordinator as processes on this machine."""

import http.client
import json
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

HOST = "127.0.0.78"
ETCD = f"http://{HOST}:7200"
URL = f"dvs://{HOST}:7000"
NODES = ["n0", "n1", "n2"]
WAIT_SECONDS = 60

Status = dict[str, Any]


class Cluster:
    """Its processes end with `stack`. Their data and logs are in `folder`, and may be old ones."""

    def __init__(self, stack: ExitStack, binary: Path, folder: Path, node_flags: str = "") -> None:
        self.stack, self.binary, self.folder, self.node_flags = stack, binary, folder, node_flags
        peer = f"http://{HOST}:7300"
        self.spawn(
            "etcd",
            "etcd",
            f"--listen-client-urls {ETCD} --advertise-client-urls {ETCD} --listen-peer-urls {peer} "
            f"--initial-advertise-peer-urls {peer} --initial-cluster default={peer} "
            "--auto-compaction-retention 1",
        )
        flags = f"coordinator --etcd {ETCD} --listen {HOST}:7000 --http {HOST}:6333"
        self.spawn("coordinator", binary, flags)
        self.nodes: dict[str, subprocess.Popen[bytes]] = {}
        for name in NODES:
            self.start_node(name)

    def spawn(self, name: str, program: object, flags: str) -> subprocess.Popen[bytes]:
        with (self.folder / f"{name}.log").open("ab") as log:
            process = subprocess.Popen([str(program), *flags.split()], cwd=self.folder, stderr=log)
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process

    def start_node(self, name: str) -> None:
        listen = f"{HOST}:{7100 + NODES.index(name)}"
        flags = f"node --etcd {ETCD} --name {name} --data {name} --listen {listen}"
        self.nodes[name] = self.spawn(name, self.binary, f"{flags} {self.node_flags}")

    def kill_node(self, name: str) -> None:
        node = self.nodes.pop(name)
        node.kill()
        node.wait()

    def until(self, holds: Callable[[Status], bool], seconds: float = WAIT_SECONDS) -> Status:
        command = [str(self.binary), "cluster", "status", URL, "--json"]
        began = time.monotonic()
        while (waited := time.monotonic() - began) < seconds:
            ended = [name for name, node in self.nodes.items() if node.poll() is not None]
            if ended:
                raise SystemExit(f"{ended} ended: see the logs in {self.folder}")
            answer = subprocess.run(command, check=False, capture_output=True, text=True)
            if answer.returncode == 0:
                status: Status = json.loads(answer.stdout)
                if holds(status):
                    return status
            time.sleep(min(2, 0.1 + waited / 100))
        raise SystemExit(f"the cluster did not get there: see the logs in {self.folder}")

    def settled(self, seconds: float = WAIT_SECONDS) -> Status:
        def holds(status: Status) -> bool:
            alive = sum(node["alive"] for node in status["nodes"])
            return bool(status["settled"]) and alive == len(NODES)

        return self.until(holds, seconds)


def call(method: str, path: str, body: object) -> Any:
    """The result of a request about a collection. Any failure is an OSError."""
    connection = http.client.HTTPConnection(HOST, 6333, timeout=2 * WAIT_SECONDS)
    try:
        connection.request(method, f"/collections/{path}", json.dumps(body))
        answer = connection.getresponse()
        if answer.status != http.HTTPStatus.OK:
            raise OSError(f"{path}: {answer.status} {answer.read().decode()}")
        return json.load(answer)["result"]
    finally:
        connection.close()
