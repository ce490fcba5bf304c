"""Recall and QPS of filtered search at four selectivities, and the bytes that payloads take."""

import itertools
import json
import statistics
import zlib
from dataclasses import dataclass
from typing import Any

import http_load
import numpy as np
from numpy.typing import NDArray
from payload_collections import RANKS, Dataset, Server, Site, parser, write_matrix

K = 10
LISTS = [10, 14, 20, 28, 40, 56, 80, 112, 160]
LABELS = 10
# Each selectivity as a number of labels, and of ranks within them.
BY_LABEL = {"50%": (5, RANKS), "10%": (1, RANKS), "1%": (1, RANKS // 10), "0.1%": (1, RANKS // 100)}


@dataclass
class Group:
    """Queries that share a filter, and the points that it matches."""

    queries: NDArray[Any]
    conditions: list[Any]
    matches: NDArray[np.bool_]


def rank_below(ranks: float) -> Any:
    return {"key": "rank", "range": {"lt": ranks}}


def cases(dataset: Dataset) -> dict[str, list[Group]]:
    """A case without a filter is the yardstick for those after it."""
    queries, fields = dataset.matrix("query"), dataset.fields()
    rank = fields["rank"]
    found = {"none": [Group(queries, [], rank >= 0)]}
    for ranks in (500, 100, 10, 1):
        found[f"random {ranks / RANKS:.1%}".replace(".0", "")] = [
            Group(queries, [rank_below(ranks)], rank < ranks)
        ]
    if "label" not in fields:
        return found
    # A query's label is that of its nearest neighbour.
    label = fields["label"]
    alike = [queries[label[dataset.matrix("gt")[:, 0]] == own] for own in range(LABELS)]
    found["none, label by label"] = [Group(some, [], rank >= 0) for some in alike]
    for side, shift in (("own label", 0), ("other labels", LABELS // 2)):
        for share, (labels, ranks) in BY_LABEL.items():
            groups = found.setdefault(f"{side} {share}", [])
            for own, some in enumerate(alike):
                chosen = [(own + shift + step) % LABELS for step in range(labels)]
                conditions = [{"key": "label", "match": {"any": chosen}}, rank_below(ranks)]
                groups.append(Group(some, conditions, np.isin(label, chosen) & (rank < ranks)))
    return found


def nearest(base: NDArray[Any], group: Group) -> NDArray[np.uint32]:
    ids = np.flatnonzero(group.matches)
    points = base[ids].astype("f4")
    halves = np.einsum("ij,ij->i", points, points) / 2
    blocks = np.array_split(group.queries.astype("f4"), len(group.queries) // 100 + 1)
    rows = [np.argpartition(halves - block @ points.T, K)[:, :K].copy() for block in blocks]
    return ids[np.concatenate(rows)].astype("<u4")


def prepare(site: Site, dataset: Dataset) -> dict[str, list[tuple[int, list[object]]]]:
    """For each group of each case: its number of queries, and its arguments for `dvs bench`."""
    base, prepared = dataset.matrix("base"), {}
    for case, groups in cases(dataset).items():
        runs: list[tuple[int, list[object]]] = []
        for number, group in enumerate(groups):
            stem = f"{dataset.folder.name} {case} {number}"
            suffix = ".u8bin" if base.dtype == np.uint8 else ".fbin"
            queries, truth = site.work / (stem + suffix), site.work / f"{stem}.ibin"
            if not truth.exists():
                write_matrix(queries, group.queries)
                write_matrix(
                    truth, dataset.matrix("gt") if case == "none" else nearest(base, group)
                )
            only = ["--filter", json.dumps({"must": group.conditions})] if group.conditions else []
            runs.append((len(group.queries), [queries, "--truth", truth, *only]))
        prepared[case] = runs
    return prepared


def sweep(
    site: Site, target: str, groups: list[tuple[int, list[object]]], runs: int
) -> tuple[int, float, float]:
    """The smallest list that reaches recall 0.95, or else the largest, with its recall and QPS."""
    sizes = [size for size, _ in groups]

    def measure(size: int) -> tuple[float, float]:
        lines = [
            site.run("bench", target, *flags, "--lists", size, "--json")[0] for _, flags in groups
        ]
        recall = np.average([line["recall"] for line in lines], weights=sizes)
        return float(recall), float(
            1 / np.average([1 / line["qps"] for line in lines], weights=sizes)
        )

    size = next((size for size in LISTS if measure(size)[0] >= 0.95), LISTS[-1])
    recalls, rates = zip(*(measure(size) for _ in range(runs)), strict=True)
    return size, statistics.median(recalls), statistics.median(rates)


def first_uses(server: Server, name: str, dataset: Dataset) -> None:
    """What the sweeps leave out: a filter's first query, which makes its bitmap."""
    vectors = itertools.cycle(dataset.matrix("query").tolist())

    def milliseconds(*conditions: Any) -> float:
        path = f"/collections/{name}/points/query"
        bodies = [{"query": next(vectors), "filter": {"must": one}} for one in conditions]
        exchanges, _ = http_load.send(
            server.http, [http_load.request(path, body) for body in bodies], 1
        )
        assert all(len(exchange.result()["points"]) == K for exchange in exchanges)
        return statistics.median(exchange.seconds for exchange in exchanges) * 1e3

    print(f"\n{name}: first after a start {milliseconds(rank_below(RANKS)):.0f} ms", end="; ")
    print(f"no index {milliseconds({'is_empty': {'key': 'other'}}):.0f} ms", end="; ")
    for ranks in (500, 100, 10, 1):
        new = milliseconds(*(rank_below(ranks - step / 100) for step in range(1, 51)))
        print(f"new filter of {ranks / RANKS:.1%} {new:.2f} ms", end="; ")
    print()


def payload_bytes(site: Site, dataset: Dataset) -> None:
    texts = (dataset.folder / "base.txt").read_text().split("\n")[:-1]
    collection = site.build(f"{dataset.folder.name}-passages", dataset, {"text": texts})
    stored = site.run("info", collection, "--json")[0]["components"]["payloads"]
    rows = [
        json.dumps({"text": text}, separators=(",", ":"), ensure_ascii=False).encode()
        for text in texts
    ]
    sizes = {
        "JSON": sum(map(len, rows)),
        "stored": stored,
        "one zlib stream": len(zlib.compress(b"".join(rows))),
    }
    print(
        "payload bytes a point:", {what: round(size / len(rows), 1) for what, size in sizes.items()}
    )


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--prepare", action="store_true", help="build and find the truth only")
    options = flags.parse_args()
    site = Site(options.dvs, options.work)
    for dataset in options.datasets:
        if (dataset.folder / "base.txt").exists():
            payload_bytes(site, dataset)
        name = site.build_with_indexes(dataset)
        prepared = prepare(site, dataset)
        if options.prepare:
            continue
        with site.serve() as server:
            first_uses(server, name, dataset)
            print("| filter | list | recall@10 | QPS | of unfiltered |")
            for case, groups in prepared.items():
                size, recall, qps = sweep(site, f"{server.rpc}/{name}", groups, options.runs)
                if case.startswith("none"):
                    unfiltered = qps
                print(f"| {case} | {size} | {recall:.3f} | {qps:,.0f} | {qps / unfiltered:.2f} |")


if __name__ == "__main__":
    main()
