"""The collections with payloads that filters.py and http_front.py measure, and their server."""

import argparse
import json
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from datasets import HOME
from numpy.typing import NDArray

# Each point has a seeded random `rank` below this, so `rank < n` matches n in a thousand.
RANKS = 1000


def parser(description: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--dvs", type=Path, default=Path("target/release/dvs"))
    flags.add_argument("--work", type=Path, default=Path("target/bench/payloads"))
    flags.add_argument("--runs", type=int, default=3, help="each figure is the median of so many")
    flags.add_argument("datasets", nargs="+", type=lambda name: Dataset(HOME / name))
    return flags


def write_matrix(path: Path, rows: NDArray[Any]) -> Path:
    path.write_bytes(np.array(rows.shape, "<u4").tobytes() + rows.tobytes())
    return path


@dataclass
class Dataset:
    folder: Path

    def matrix(self, name: str) -> NDArray[Any]:
        (path,) = self.folder.glob(f"{name}.*bin")
        element = {".u8bin": "u1", ".fbin": "<f4", ".ibin": "<u4"}[path.suffix]
        rows, columns = map(int, np.fromfile(path, "<u4", 2))
        return np.fromfile(path, element, rows * columns, offset=8).reshape(rows, columns)

    def fields(self) -> dict[str, NDArray[Any]]:
        rows = len(self.matrix("base"))
        fields = {"rank": np.random.default_rng(1).permutation(rows) % RANKS}
        if (labels := self.folder / "base.labels.txt").exists():
            fields["label"] = np.loadtxt(labels, int)
        return fields


@dataclass
class Site:
    """A binary, and the folder in which it keeps its collections between runs."""

    dvs: Path
    work: Path

    def run(self, *arguments: object) -> list[Any]:
        command = [str(part) for part in (self.dvs, *arguments)]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        return [json.loads(line) for line in output.splitlines()] if "--json" in command else []

    def build(self, name: str, dataset: Dataset, fields: dict[str, Any], *flags: str) -> Path:
        collection = self.work / "data" / name
        if not collection.exists():
            collection.parent.mkdir(parents=True, exist_ok=True)
            base, source = dataset.matrix("base"), self.work / "source.parquet"
            vectors = pa.FixedSizeListArray.from_arrays(base.ravel(), base.shape[1])
            table = pa.table({"vector": vectors, **fields})
            pq.write_table(table, source, compression="none", row_group_size=20_000)
            self.run("build", source, "--out", collection, *flags)
            source.unlink()
        return collection

    def build_with_indexes(self, dataset: Dataset) -> str:
        fields = dataset.fields()
        flags = (f"--payload-index={field}:integer" for field in fields)
        return self.build(dataset.folder.name, dataset, fields, *flags).name

    @contextmanager
    def serve(self) -> Iterator["Server"]:
        with (
            socket.create_server(("127.0.0.1", 0)) as a,
            socket.create_server(("127.0.0.1", 0)) as b,
        ):
            http, rpc = a.getsockname(), b.getsockname()
        ports = [f"--http=127.0.0.1:{http[1]}", f"--listen=127.0.0.1:{rpc[1]}"]
        command = [str(self.dvs), "serve", f"--data={self.work / 'data'}", *ports]
        with (self.work / "serve.log").open("w") as log:
            child = subprocess.Popen(command, stderr=log)
        try:
            while "serving HTTP" not in Path(log.name).read_text():
                assert child.poll() is None, Path(log.name).read_text()
                time.sleep(0.02)
            yield Server(child.pid, http, f"dvs://127.0.0.1:{rpc[1]}")
        finally:
            child.terminate()
            child.wait()


@dataclass
class Server:
    pid: int
    http: tuple[str, int]
    rpc: str

    def peak_memory_bytes(self) -> int:
        return int(Path(f"/proc/{self.pid}/status").read_text().split("VmHWM:")[1].split()[0]) << 10
