"""QPS over HTTP beside QPS over RPC, and a server that is offered four times what it can take."""

import itertools
import statistics
from collections import Counter

import http_load
import numpy as np
from payload_collections import Dataset, Site, parser

# Calls in flight, and queries in each: the shapes that `dvs bench --concurrency` makes.
SHAPES = [(1, 1), (8, 1), (8, 16)]
OVERLOAD_SECONDS = 5


def requests(name: str, dataset: Dataset, batch: int, size: int) -> list[bytes]:
    path = f"/collections/{name}/points/query"
    bodies = [
        {"query": row, "params": {"hnsw_ef": size}} for row in dataset.matrix("query").tolist()
    ]
    if batch == 1:
        return [http_load.request(path, body) for body in bodies]
    batches = (bodies[first : first + batch] for first in range(0, len(bodies), batch))
    return [http_load.request(f"{path}/batch", {"searches": some}) for some in batches]


def compare(site: Site, name: str, dataset: Dataset, size: int, runs: int) -> None:
    (queries,) = dataset.folder.glob("query.*bin")
    truth = dataset.matrix("gt")[:, :10].tolist()
    flags = [queries, "--truth", dataset.folder / "gt.ibin", "--lists", size, "--json"]
    print(f"\n{name}\n| calls × queries | RPC QPS | HTTP QPS | ratio | RPC recall | HTTP recall |")
    for calls, batch in SHAPES:
        prepared, rpc, http = requests(name, dataset, batch, size), [], []
        for _ in range(runs):
            # A new server, so that no cache has seen the queries. `dvs bench` resets it by itself.
            with site.serve() as server:
                http_load.send(
                    server.http, [http_load.request(f"/collections/{name}/points/count", {})], 1
                )
                exchanges, seconds = http_load.send(server.http, prepared, calls)
                (line,) = site.run(
                    "bench", f"{server.rpc}/{name}", *flags, "--concurrency", calls * batch
                )
            http.append(len(truth) / seconds)
            rpc.append(line["qps"])
        results = [exchange.result() for exchange in exchanges]
        answers = results if batch == 1 else itertools.chain(*results)
        pairs = zip(answers, truth, strict=True)
        recall = np.mean([point["id"] in true for one, true in pairs for point in one["points"]])
        ours, theirs = statistics.median(http), statistics.median(rpc)
        rates = f"{theirs:,.0f} | {ours:,.0f} | {ours / theirs:.2f}"
        print(f"| {calls} × {batch} | {rates} | {line['recall']:.3f} | {recall:.3f} |")


def overload(site: Site, name: str, dataset: Dataset) -> None:
    """Heavy requests, so that this script can offer four times the capacity from the same cores."""
    prepared = requests(name, dataset, 16, 200)
    print("\n| phase | offered/s | answered/s | statuses | p99 ms | p99 ms of 429 | peak MiB |")
    with site.serve() as server:

        def phase(title: str, count: int, connections: int, rate: float | None) -> float:
            offered = list(itertools.islice(itertools.cycle(prepared), count))
            exchanges, seconds = http_load.send(server.http, offered, connections, rate)
            statuses = Counter(exchange.status for exchange in exchanges)
            times = (
                [one.seconds for one in exchanges if one.status == status] for status in (200, 429)
            )
            good, refused = (np.percentile(some or [0], 99) * 1e3 for some in times)
            sent = count / (exchanges[-1].sent - exchanges[0].sent)
            figures = f"{sent:.0f} | {statuses[200] / seconds:.0f} | {dict(statuses)}"
            peak = server.peak_memory_bytes() >> 20
            print(f"| {title} | {figures} | {good:.0f} | {refused:.0f} | {peak} |")
            return statuses[200] / seconds

        capacity = phase("before", 2 * len(prepared), 8, None)
        for title in ("four times", "four times, again"):
            phase(title, round(4 * capacity * OVERLOAD_SECONDS), 600, 4 * capacity)
        phase("after", 2 * len(prepared), 8, None)


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--list", type=int, default=35, help="the list size for both fronts")
    options = flags.parse_args()
    site, datasets = Site(options.dvs, options.work), options.datasets
    names = [site.build_with_indexes(dataset) for dataset in datasets]
    for name, dataset in zip(names, datasets, strict=True):
        compare(site, name, dataset, options.list, options.runs)
    overload(site, names[0], datasets[0])


if __name__ == "__main__":
    main()
