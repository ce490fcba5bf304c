"""What the scripts that run other engines have in common."""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

VALUE_TYPES = {".u8bin": np.uint8, ".fbin": np.float32, ".ibin": np.uint32}

Job = Callable[[argparse.Namespace], list[dict[str, float]]]


class Parser(argparse.ArgumentParser):
    """The commands and arguments of every engine. A script adds its own to either command."""

    def __init__(self, description: str | None, build: Job, search: Job) -> None:
        super().__init__(description=description)
        jobs = self.add_subparsers(required=True, parser_class=argparse.ArgumentParser)
        self.building = jobs.add_parser("build")
        self.building.add_argument("base", type=Path)
        self.building.add_argument("index", type=Path)
        self.building.set_defaults(job=build)
        self.searching = jobs.add_parser("search")
        self.searching.add_argument("index", type=Path)
        self.searching.add_argument("queries", type=Path)
        self.searching.add_argument("--truth", type=Path, required=True)
        self.searching.add_argument("--lists", type=int, nargs="+", required=True)
        self.searching.add_argument("-k", type=int, default=10)
        self.searching.set_defaults(job=search)


def matrix(file: Path) -> NDArray[Any]:
    rows, columns = np.fromfile(file, "<u4", count=2).tolist()
    values = np.fromfile(file, VALUE_TYPES[file.suffix], count=rows * columns, offset=8)
    return values.reshape(rows, columns)


def recall(answers: Iterable[ArrayLike], truth: NDArray[Any]) -> float:
    right = sum(np.isin(true, found).sum() for true, found in zip(truth, answers, strict=True))
    return float(right / truth.size)
