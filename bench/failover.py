"""How long writes wait after the node of their primary gets SIGKILL."""

import argparse
import http.client
import json
import signal
import statistics
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

HOST = "127.0.0.78"
ETCD = f"http://{HOST}:7200"
URL = f"dvs://{HOST}:7000"
NODES = ["n0", "n1", "n2"]
WAIT_SECONDS = 60


class Cluster:
    """etcd, three nodes and a coordinator, which end with `stack`."""

    def __init__(self, stack: ExitStack, binary: Path, work: Path) -> None:
        self.stack, self.binary = stack, binary
        self.folder = stack.enter_context(tempfile.TemporaryDirectory(dir=work))
        peer = f"http://{HOST}:7300"
        self.spawn(
            "etcd",
            f"--listen-client-urls {ETCD} --advertise-client-urls {ETCD} --listen-peer-urls {peer} "
            f"--initial-advertise-peer-urls {peer} --initial-cluster default={peer}",
        )
        self.spawn(binary, f"coordinator --etcd {ETCD} --listen {HOST}:7000 --http {HOST}:6333")
        self.nodes = {name: self.start_node(name) for name in NODES}

    def spawn(self, program: object, flags: str) -> subprocess.Popen[bytes]:
        command = [str(program), *flags.split()]
        process = subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL)
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process

    def start_node(self, name: str) -> subprocess.Popen[bytes]:
        listen = f"{HOST}:{7100 + NODES.index(name)}"
        flags = f"node --etcd {ETCD} --name {name} --data {name} --listen {listen}"
        return self.spawn(self.binary, flags)

    def settled(self) -> dict[str, Any]:
        command = [str(self.binary), "cluster", "status", URL, "--json"]
        deadline = time.monotonic() + WAIT_SECONDS
        while time.monotonic() < deadline:
            answer = subprocess.run(command, check=False, capture_output=True, text=True)
            if answer.returncode == 0:
                status: dict[str, Any] = json.loads(answer.stdout)
                if status["settled"] and sum(n["alive"] for n in status["nodes"]) == len(NODES):
                    return status
            time.sleep(0.1)
        raise SystemExit("the cluster did not settle")


def put(path: str, body: object) -> None:
    connection = http.client.HTTPConnection(HOST, 6333, timeout=WAIT_SECONDS)
    connection.request("PUT", f"/collections/{path}", json.dumps(body))
    answer = connection.getresponse()
    if answer.status != http.HTTPStatus.OK:
        raise SystemExit(f"{path}: {answer.read().decode()}")
    connection.close()


def upsert(point: int) -> None:
    put("c/points", {"points": [{"id": point, "vector": [point, 1.0]}]})


def seconds_to_next_write(cluster: Cluster, first_id: int) -> float:
    """Kills the primary straight after a series of writes, and times the next."""
    replicas = cluster.settled()["collections"][0]["shards"][0]["replicas"]
    (name,) = (replica["node"] for replica in replicas if replica["primary"])
    for point in range(first_id, first_id + 99):
        upsert(point)
    killed_at = time.monotonic()
    cluster.nodes[name].send_signal(signal.SIGKILL)
    cluster.nodes[name].wait()
    upsert(first_id + 99)
    waited = time.monotonic() - killed_at
    cluster.nodes[name] = cluster.start_node(name)
    return waited


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dvs", type=Path, default=Path("target/release/dvs"), help="with etcd")
    parser.add_argument("--work", type=Path, default=Path("target/bench"))
    parser.add_argument("--runs", type=int, default=9)
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    print("| replicas | median s | longest s |")
    for replicas in (2, 3):
        with ExitStack() as stack:
            cluster = Cluster(stack, args.dvs.resolve(), args.work)
            cluster.settled()
            put("c", {"vectors": {"size": 2, "distance": "Euclid"}, "replication_factor": replicas})
            waits = [seconds_to_next_write(cluster, run * 100) for run in range(args.runs)]
            print(f"| {replicas} | {statistics.median(waits):.2f} | {max(waits):.2f} |", flush=True)


if __name__ == "__main__":
    main()
