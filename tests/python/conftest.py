"""The servers that the tests share, and a name of its own for each test's collection."""

import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import httpx
import pytest
from qdrant_client import QdrantClient
from servers import FRONTS, TARGET, Server, one_process, three_nodes

NUMBERS = itertools.count()


@pytest.fixture(scope="session")
def folders() -> Iterator[Path]:
    # Not in /tmp, which may be in memory and refuse direct I/O.
    (TARGET / "tmp").mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=TARGET / "tmp") as root:
        yield Path(root)


@pytest.fixture
def folder(folders: Path) -> Path:
    return Path(tempfile.mkdtemp(dir=folders))


@pytest.fixture(scope="session")
def server(folders: Path) -> Iterator[Server]:
    with one_process(Path(tempfile.mkdtemp(dir=folders))) as started:
        yield started


@pytest.fixture(scope="session")
def cluster(folders: Path) -> Iterator[Server]:
    with three_nodes(Path(tempfile.mkdtemp(dir=folders))) as started:
        yield started


@pytest.fixture(scope="session")
def client(server: Server) -> QdrantClient:
    return server.client()


@pytest.fixture(scope="session")
def http(server: Server) -> Iterator[httpx.Client]:
    with server.http() as session:
        yield session


@pytest.fixture
def name() -> str:
    return f"collection-{next(NUMBERS)}"


@pytest.fixture(params=FRONTS)
def front(request: pytest.FixtureRequest) -> str:
    return str(request.param)
