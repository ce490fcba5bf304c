"""`/metrics` on one process, on a coordinator and on nodes."""

import numpy as np
import pytest
from qdrant_client import models
from servers import Scrape, Server, dvs


@pytest.mark.parametrize("deployment", ["server", "cluster"])
def test_metrics_follow_the_work(
    request: pytest.FixtureRequest, name: str, deployment: str
) -> None:
    server: Server = request.getfixturevalue(deployment)
    client, copies = server.client(), 2 if server.nodes else 1
    config = models.VectorParams(size=16, distance=models.Distance.EUCLID)
    client.create_collection(name, config, replication_factor=copies)
    vectors = np.random.default_rng(1).normal(size=(2000, 16)).tolist()
    client.upsert(name, models.Batch(ids=list(range(2000)), vectors=vectors))
    before = Scrape(server.process.address)
    assert before.total("call_seconds_count", call="CoordinatorService.upsert") >= 1
    assert max(before.values("buffer_points", collection=name)) == 2000
    assert max(before.values("buffer_bytes", collection=name)) >= 2000 * 64

    dvs("compact", server.target(name))
    for vector in vectors[:5]:
        client.query_points(name, vector)
    after = Scrape(server.process.address)

    def growth(metric: str, **labels: str) -> float:
        return after.total(metric, **labels) - before.total(metric, **labels)

    route = "POST /collections/{name}/points/query"
    assert growth("http_request_seconds_count", route=route) == 5
    assert growth("http_responses_total", route=route, status="200") == 5
    assert growth("call_seconds_count", call="CoordinatorService.search") == 5
    assert growth("query_pages_count", role="coordinator") == 5
    # The index's measurement of its recall may have left all its pages in the cache.
    pages = ("query_pages_sum", "cache_hits_total")
    assert sum(growth(metric, role="coordinator") for metric in pages) >= 5
    assert after.values("cache_hits_total", role="coordinator")

    nodes = [Scrape(node.address) for node in server.nodes] or [after]
    assert sum(node.total("query_pages_count", role="node") for node in nodes) >= 5
    assert sum(node.total("call_seconds_count", call="NodeService.search") for node in nodes) >= 5
    for node in nodes:
        assert 0 <= node.total("cache_bytes", role="node") <= node.total("cache_limit_bytes")
        assert len(node.values("cache_limit_bytes", role="node")) == 1
    for scrapes in (nodes, [after]):
        lags = [lag for s in scrapes for lag in s.values("replica_lag_entries", collection=name)]
        assert lags == [0] * copies
        assert sum(s.total("points", collection=name) for s in scrapes) == 2000 * copies
        assert sum(s.total("buffer_points", collection=name) for s in scrapes) == 0
        assert sum(s.total("merges_total", collection=name) for s in scrapes) == copies
        for component, used in (("vectors", True), ("graph", True), ("payloads", False)):
            sizes = (s.total("disk_bytes", collection=name, component=component) for s in scrapes)
            assert (sum(sizes) > 0) == used, component
