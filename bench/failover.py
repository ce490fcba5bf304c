"""How long writes wait after the node of their primary gets SIGKILL."""

import argparse
import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from local_cluster import Cluster, call


def upsert(point: int) -> None:
    call("PUT", "c/points", {"points": [{"id": point, "vector": [point, 1.0]}]})


def seconds_to_next_write(cluster: Cluster, first_id: int) -> float:
    """Kills the primary straight after a series of writes, and times the next."""
    replicas = cluster.settled()["collections"][0]["shards"][0]["replicas"]
    (name,) = (replica["node"] for replica in replicas if replica["primary"])
    for point in range(first_id, first_id + 99):
        upsert(point)
    killed_at = time.monotonic()
    cluster.kill_node(name)
    upsert(first_id + 99)
    waited = time.monotonic() - killed_at
    cluster.start_node(name)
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
            folder = stack.enter_context(tempfile.TemporaryDirectory(dir=args.work))
            cluster = Cluster(stack, args.dvs.resolve(), Path(folder))
            cluster.settled()
            vectors = {"size": 2, "distance": "Euclid"}
            call("PUT", "c", {"vectors": vectors, "replication_factor": replicas})
            waits = [seconds_to_next_write(cluster, run * 100) for run in range(args.runs)]
            print(f"| {replicas} | {statistics.median(waits):.2f} | {max(waits):.2f} |", flush=True)


if __name__ == "__main__":
    main()
