"""Starts the real `dvs` binary and a real etcd on loopback."""

import json
import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import grpc
import httpx
from prometheus_client.openmetrics.parser import text_string_to_metric_families
from qdrant_client import QdrantClient

ROOT = Path(__file__).resolve().parents[2]
TARGET = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
BINARY = Path(os.environ.get("TEST_DVS", TARGET / "debug" / "dvs"))
PATIENCE_SECONDS = 120
FRONTS = ("http", "grpc")
NODE_NAMES = ("a", "b", "c")
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("DVS_")}


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def wait_until(holds: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)


def dvs(*arguments: str | Path) -> str:
    """Runs a command that must succeed, and gives its output."""
    ended = subprocess.run(
        [BINARY, *arguments], env=ENVIRONMENT, capture_output=True, text=True, timeout=600
    )
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


class Process:
    """A server that counts as started once `address` takes connections."""

    def __init__(self, command: list[str | Path], address: str, log: Path) -> None:
        self.command, self.address, self.log = command, address, log
        self.start()

    def start(self) -> None:
        with self.log.open("ab") as log:
            self.child = subprocess.Popen(self.command, env=ENVIRONMENT, stdout=log, stderr=log)
        try:
            wait_until(self.listens, f"{self.address} listens")
        except BaseException:
            self.kill()
            raise

    def listens(self) -> bool:
        assert self.child.poll() is None, self.log.read_text()
        host, port = self.address.split(":")
        with socket.socket() as probe:
            return probe.connect_ex((host, int(port))) == 0

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()

    def peak_memory_bytes(self) -> int:
        status = Path(f"/proc/{self.child.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024

    def __enter__(self) -> "Process":
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        assert "panicked" not in self.log.read_text(), self.log.read_text()


class Scrape:
    def __init__(self, address: str) -> None:
        text = httpx.get(f"http://{address}/metrics", trust_env=False, timeout=60).text
        families = text_string_to_metric_families(text)  # type: ignore[no-untyped-call]
        self.samples = [sample for family in families for sample in family.samples]

    def values(self, name: str, **labels: str) -> list[float]:
        named = (sample for sample in self.samples if sample.name == f"dvs_{name}")
        return [sample.value for sample in named if labels.items() <= sample.labels.items()]

    def total(self, name: str, **labels: str) -> float:
        return sum(self.values(name, **labels))


@dataclass
class Server:
    """One process, or the coordinator of a cluster."""

    process: Process
    rpc: str
    grpc_address: str
    nodes: list[Process] = field(default_factory=list)

    @property
    def url(self) -> str:
        return f"http://{self.process.address}"

    def client(self, front: str = "http", **options: Any) -> QdrantClient:
        if front == "grpc":
            self.wait_for_grpc()
            options |= {"prefer_grpc": True, "grpc_port": int(self.grpc_address.split(":")[1])}
            options["grpc_options"] = {
                "grpc.enable_http_proxy": 0,
                **options.get("grpc_options", {}),
            }
        options.setdefault("url", self.url)
        return QdrantClient(timeout=PATIENCE_SECONDS, check_compatibility=False, **options)

    def channel(self, *options: tuple[str, Any]) -> grpc.Channel:
        self.wait_for_grpc()
        return grpc.insecure_channel(self.grpc_address, [("grpc.enable_http_proxy", 0), *options])

    def wait_for_grpc(self) -> None:
        """Its port is bound after the one that the process counts as started by."""
        wait_until(lambda: "serving gRPC" in self.process.log.read_text(), "gRPC is served")

    def http(self) -> httpx.Client:
        return httpx.Client(base_url=self.url, timeout=PATIENCE_SECONDS, trust_env=False)

    def target(self, collection: str) -> str:
        return f"dvs://{self.rpc}/{collection}"

    def crash_and_restart(self) -> None:
        self.process.kill()
        self.process.start()


@contextmanager
def one_process(folder: Path, *flags: str | Path) -> Iterator[Server]:
    http, rpc, grpc_address = free_address(), free_address(), free_address()
    serve: list[str | Path] = [BINARY, "serve", "--data", folder / "data", "--grpc", grpc_address]
    with Process(
        [*serve, "--http", http, "--listen", rpc, *flags], http, folder / "log"
    ) as process:
        yield Server(process, rpc, grpc_address)


@contextmanager
def three_nodes(folder: Path, *coordinator_flags: str) -> Iterator[Server]:
    with ExitStack() as stack:

        def start(name: str, address: str, *command: str | Path) -> Process:
            return stack.enter_context(Process([*command], address, folder / f"{name}.log"))

        address = free_address()
        etcd, peer = f"http://{address}", f"http://{free_address()}"
        flags = [f"--{flag}-client-urls={etcd}" for flag in ("listen", "advertise")]
        flags += [f"--{flag}-peer-urls={peer}" for flag in ("listen", "initial-advertise")]
        flags += [f"--initial-cluster=default={peer}", f"--data-dir={folder / 'etcd'}"]
        start("etcd", address, "etcd", *flags)

        nodes = []
        for name in NODE_NAMES:
            http = free_address()
            flags = [f"--etcd={etcd}", f"--listen={free_address()}", f"--http={http}"]
            flags += [f"--name={name}", f"--data={folder / name}"]
            nodes.append(start(name, http, BINARY, "node", *flags))
        http, rpc, grpc_address = free_address(), free_address(), free_address()
        flags = [f"--etcd={etcd}", f"--listen={rpc}", f"--http={http}", *coordinator_flags]
        flags += [f"--grpc={grpc_address}", f"--snapshots={folder / 'snapshots'}"]
        coordinator = start("coordinator", http, BINARY, "coordinator", *flags)

        def status() -> Any:
            return json.loads(dvs("cluster", "status", f"dvs://{rpc}", "--json"))

        wait_until(lambda: len(status()["nodes"]) == len(nodes), "every node has joined")
        yield Server(coordinator, rpc, grpc_address, nodes)
