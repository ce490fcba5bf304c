"""Constant upserts and searches on a cluster, with a check of what they were answered.

An upsert stores a random row's own vector again, with a new number as its payload. So the true
neighbours stay the same, and a write that is lost still shows.
"""

import itertools
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from local_cluster import call
from numpy.typing import NDArray

NAME = "c"
K = 10
BATCH_POINTS = 200
SEARCHES_A_SECOND = 20
CHECKED_POINTS = 200_000


@dataclass
class Calls:
    seconds: list[float] = field(default_factory=list)
    errors: Counter[str] = field(default_factory=Counter)

    def repeat(self, one: Callable[[], None], rate: float, stop: threading.Event) -> None:
        """One call at a time. Those that a stall has held back are not made up for."""
        while not stop.is_set():
            began = time.monotonic()
            try:
                one()
            except OSError as error:
                self.errors[str(error)[:200]] += 1
            self.seconds.append(time.monotonic() - began)
            stop.wait(1 / rate - self.seconds[-1])

    def figures(self) -> dict[str, Any]:
        p50, p99, longest = (
            round(it * 1e3, 1) for it in np.percentile(self.seconds, [50, 99, 100])
        )
        times = {"p50_ms": p50, "p99_ms": p99, "longest_ms": longest}
        return {"calls": len(self.seconds), **times, "errors": dict(self.errors)}


class Traffic:
    def __init__(self, base: NDArray[Any], queries: NDArray[Any], truth: NDArray[Any]) -> None:
        self.base, self.asked = base, itertools.cycle(zip(queries, truth, strict=True))
        self.random = np.random.default_rng()
        # Each point's last acknowledged number. They rise from run to run too.
        self.written: dict[int, int] = {}
        self.written_points = 0
        self.recalls: list[float] = []
        self.writes, self.searches = Calls(), Calls()

    def write(self) -> None:
        ids, number = self.random.integers(len(self.base), size=BATCH_POINTS), time.time_ns() >> 20
        vectors, payloads = self.base[ids].tolist(), [{"write": number}] * BATCH_POINTS
        batch = {"ids": ids.tolist(), "vectors": vectors, "payloads": payloads}
        call("PUT", f"{NAME}/points", {"batch": batch})
        self.written.update(dict.fromkeys(ids.tolist(), number))
        self.written_points += BATCH_POINTS

    def search(self) -> None:
        query, truth = next(self.asked)
        hits = call("POST", f"{NAME}/points/query", {"query": query.tolist(), "limit": K})["points"]
        ids = {hit["id"] for hit in hits}
        if len(ids) != K:
            raise OSError(f"a search found {len(ids)} different points")
        self.recalls.append(len(ids & set(truth[:K].tolist())) / K)

    def lost_writes(self) -> tuple[int, int]:
        """How many of the written points were read back, and how many of them were too old."""
        ids, lost = self.random.permutation(list(self.written))[:CHECKED_POINTS].tolist(), 0
        for some in (ids[first : first + 5000] for first in range(0, len(ids), 5000)):
            points = call("POST", f"{NAME}/points", {"ids": some, "with_payload": True})
            found = {point["id"]: (point["payload"] or {}).get("write", 0) for point in points}
            lost += sum(found.get(point, 0) < self.written[point] for point in some)
        return len(ids), lost

    @contextmanager
    def running(self, points_a_second: float, figures: dict[str, Any]) -> Iterator[None]:
        stop, began = threading.Event(), time.monotonic()
        threads = [
            threading.Thread(target=calls.repeat, args=(one, rate, stop))
            for calls, one, rate in [
                (self.writes, self.write, points_a_second / BATCH_POINTS),
                (self.searches, self.search, SEARCHES_A_SECOND),
            ]
        ]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            stop.set()
            for thread in threads:
                thread.join()
        figures["points_a_second"] = round(self.written_points / (time.monotonic() - began))
        figures["recall"] = round(float(np.mean(self.recalls)), 4)
        figures |= {"writes": self.writes.figures(), "searches": self.searches.figures()}
        figures["checked_points"], figures["lost_writes"] = self.lost_writes()
        counted = call("POST", f"{NAME}/points/count", {"exact": True})["count"]
        figures["missing_points"] = len(self.base) - counted
