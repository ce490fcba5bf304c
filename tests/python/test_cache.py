"""A server's page cache: its default, its one budget, and sizes that were given by mistake."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from servers import Scrape, Server, dvs, one_process, wait_until

MACHINE_BYTES = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


@pytest.fixture(scope="module")
def data(folders: Path) -> Path:
    """A collection of about a megabyte, with queries and their true neighbours."""
    folder, random = folders / "cache", np.random.default_rng(1)
    folder.mkdir()
    for stem, rows in {"base": 4000, "queries": 100, "warm": 1000}.items():
        np.save(folder / f"{stem}.npy", random.normal(size=(rows, 64)).astype(np.float32))
    dvs("build", folder / "base.npy", "--out", folder / "c")
    truth = dvs("search", folder / "c", folder / "queries.npy", "--exact")
    (folder / "truth.jsonl").write_text(truth)
    return folder


@contextmanager
def serving(data: Path, folder: Path, *flags: str) -> Iterator[Server]:
    with one_process(folder, *flags) as server:
        for name in "ab":
            dvs("restore", data / "c", server.target(name))
        yield server


def pages_read(server: Server, name: str, data: Path, stem: str = "queries") -> float:
    before = Scrape(server.process.address).total("pages_read_total", role="node")
    dvs("search", server.target(name), data / f"{stem}.npy")
    return Scrape(server.process.address).total("pages_read_total", role="node") - before


def warm_pages_a_query(target: str | Path, data: Path, *flags: str) -> float:
    files = [data / "queries.npy", "--truth", data / "truth.jsonl", "--warm", data / "warm.npy"]
    line = json.loads(dvs("bench", target, *map(str, files), "--json", "--lists=40", *flags))
    return float(line["pages_per_query"])


def gauge(server: Server, name: str) -> float:
    return Scrape(server.process.address).total(name)


def test_by_default_a_collection_that_fits_is_read_only_once(data: Path, folder: Path) -> None:
    with serving(data, folder) as server:
        assert pages_read(server, "a", data) > 0
        assert pages_read(server, "a", data) == 0
        assert gauge(server, "cache_limit_bytes") < MACHINE_BYTES / 2


def test_collections_share_one_budget_and_a_benchmark_gives_its_part_back(
    data: Path, folder: Path
) -> None:
    budget_bytes = 1536 << 10
    with serving(data, folder, f"--cache={budget_bytes}") as server:
        assert warm_pages_a_query(server.target("b"), data, "--cache=1TiB") == 0
        assert pages_read(server, "a", data) > 0
        assert pages_read(server, "a", data) == 0
        # These queries want nearly every page, and the two collections do not both fit.
        reads = [pages_read(server, name, data, "warm") for name in "abab"]
        assert sum(reads[2:]) > 0
        wait_until(lambda: gauge(server, "cache_bytes") > 0.99 * budget_bytes, "it is full")
        assert gauge(server, "cache_bytes") <= gauge(server, "cache_limit_bytes") == budget_bytes


@pytest.mark.parametrize(
    ("size", "warning"), [("900TiB", "more than the memory that is free"), ("8", "give a unit")]
)
def test_an_unlikely_size_is_survived_and_logged(
    data: Path, folder: Path, size: str, warning: str
) -> None:
    with serving(data, folder, f"--cache={size}") as server:
        wait_until(lambda: warning in server.process.log.read_text(), "it warns")
        assert gauge(server, "cache_limit_bytes") < MACHINE_BYTES
        assert pages_read(server, "a", data) > 0


def test_a_folder_is_measured_from_disk_unless_the_cache_is_given_room(data: Path) -> None:
    assert warm_pages_a_query(data / "c", data) > 1
    assert warm_pages_a_query(data / "c", data, "--cache=900TiB") == 0
