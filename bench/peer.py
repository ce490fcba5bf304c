"""What the scripts that run other engines have in common."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

VALUE_TYPES = {".u8bin": np.uint8, ".fbin": np.float32, ".ibin": np.uint32}


def matrix(file: Path) -> NDArray[Any]:
    rows, columns = np.fromfile(file, "<u4", count=2).tolist()
    values = np.fromfile(file, VALUE_TYPES[file.suffix], count=rows * columns, offset=8)
    return values.reshape(rows, columns)


def recall(answers: Iterable[ArrayLike], truth: NDArray[Any]) -> float:
    right = sum(np.isin(true, found).sum() for true, found in zip(truth, answers, strict=True))
    return float(right / truth.size)
