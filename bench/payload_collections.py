"""The datasets and the collections that the benchmarks measure, and their server."""

import argparse
import json
import shutil
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import http_load
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from datasets import HOME, store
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
    with path.open("wb") as out:
        out.write(np.array(rows.shape, "<u4").tobytes())
        rows.tofile(out)
    return path


@dataclass
class Dataset:
    folder: Path

    def matrix(self, name: str) -> NDArray[Any]:
        return np.array(self.mapped(name))

    def mapped(self, name: str) -> NDArray[Any]:
        (path,) = self.folder.glob(f"{name}.*bin")
        element = {".u8bin": "u1", ".fbin": "<f4", ".ibin": "<u4"}[path.suffix]
        rows, columns = map(int, np.fromfile(path, "<u4", 2))
        return np.memmap(path, element, "r", offset=8, shape=(rows, columns))

    def first(self, rows: int) -> "Dataset":
        """The first rows as a dataset with its own ground truth, which is made once."""
        if rows >= len(self.mapped("base")):
            return self
        folder = HOME / ".subsets" / f"{self.folder.name}-first-{rows}"
        if not folder.is_dir():
            unfinished = folder.with_name(f"{folder.name}.unfinished")
            shutil.rmtree(unfinished, ignore_errors=True)
            unfinished.mkdir(parents=True)
            store(unfinished, np.array(self.mapped("base")[:rows]), self.matrix("query"))
            unfinished.rename(folder)
        return Dataset(folder)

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

    def output(self, *arguments: object) -> str:
        command = [str(part) for part in (self.dvs, *arguments)]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    def run(self, *arguments: object) -> list[Any]:
        lines = self.output(*arguments).splitlines()
        return [json.loads(line) for line in lines] if "--json" in arguments else []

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
    def serve(self, *flags: str) -> Iterator["Server"]:
        with (
            socket.create_server(("127.0.0.1", 0)) as a,
            socket.create_server(("127.0.0.1", 0)) as b,
        ):
            http, rpc = a.getsockname(), b.getsockname()
        ports = [f"--http=127.0.0.1:{http[1]}", f"--listen=127.0.0.1:{rpc[1]}"]
        command = [str(self.dvs), "serve", f"--data={self.work / 'data'}", *ports, *flags]
        with (self.work / "serve.log").open("w") as log:
            child = subprocess.Popen(command, stderr=log)
        try:
            while "serving HTTP" not in Path(log.name).read_text():
                assert child.poll() is None, Path(log.name).read_text()
                time.sleep(0.02)
            yield Server(child.pid, http, f"dvs://127.0.0.1:{rpc[1]}", Path(log.name))
        finally:
            child.terminate()
            child.wait()


@dataclass
class Server:
    pid: int
    http: tuple[str, int]
    rpc: str
    log: Path

    def call(self, method: str, path: str, body: Any = None) -> Any:
        (exchange,), _ = http_load.send(self.http, [http_load.request(path, body, method)], 1)
        return exchange.result()

    def peak_memory_bytes(self) -> int:
        return int(Path(f"/proc/{self.pid}/status").read_text().split("VmHWM:")[1].split()[0]) << 10
