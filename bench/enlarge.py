"""Makes a synthetic dataset: several copies of a u8 dataset, each with its own seeded noise."""

import argparse
import shutil
from pathlib import Path

import numpy as np

BLOCK_ROWS = 50_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", type=Path, help="a folder with base.u8bin and query.u8bin")
    parser.add_argument("out", type=Path, help="the new dataset's folder")
    parser.add_argument("--copies", type=int, default=10)
    parser.add_argument("--noise", type=float, default=10.0, help="its standard deviation")
    args = parser.parse_args()

    source = args.dataset / "base.u8bin"
    rows, columns = (int(count) for count in np.fromfile(source, "<u4", 2))
    base = np.memmap(source, np.uint8, "r", offset=8, shape=(rows, columns))
    random = np.random.default_rng(1)
    args.out.mkdir(parents=True, exist_ok=True)
    shutil.copy(args.dataset / "query.u8bin", args.out)
    with (args.out / "base.u8bin").open("wb") as out:
        out.write(np.array([rows * args.copies, columns], "<u4").tobytes())
        for _ in range(args.copies):
            for first in range(0, rows, BLOCK_ROWS):
                block = base[first : first + BLOCK_ROWS]
                noise = random.standard_normal(block.shape, np.float32) * args.noise
                out.write(np.rint(block + noise).clip(0, 255).astype(np.uint8).tobytes())


if __name__ == "__main__":
    main()
