"""Makes the benchmarks' datasets from public packages and models, and prints their folders.

A folder holds base.*bin, query.*bin (2,000 vectors that are not in the base) and gt.ibin (the 100
nearest of each by squared L2). Folders are under $ANN_DATA, by default ~/.cache/ann-data.
"""

import argparse
import gzip
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[Any]

HOME = Path(os.environ.get("ANN_DATA", Path.home() / ".cache" / "ann-data"))
QUERY_COUNT = 2000
TRUTH_K = 100
SENTENCE_TRANSFORMERS = "sentence-transformers==6.2.0"
PICTURE_PACKAGES = (
    "plasma-workspace-wallpapers",
    "mate-backgrounds",
    "ukui-wallpapers",
    "lomiri-wallpapers-16.04",
    "lomiri-wallpapers-20.04",
)


def unpacked(package: str) -> Path:
    """The files of a Debian package, which is not installed."""
    target = HOME / ".debs" / package
    if not target.is_dir():
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent) as work:
            if subprocess.run(["apt-get", "download", "-qq", package], cwd=work).returncode:
                raise SystemExit(f"cannot download {package}: run `apt-get update` first")
            (archive,) = Path(work).glob("*.deb")
            subprocess.run(["dpkg-deb", "--extract", archive, "files"], cwd=work, check=True)
            (Path(work) / "files").rename(target)
    return target


def store(folder: Path, base: Matrix, queries: Matrix) -> None:
    def write(name: str, *parts: Matrix) -> None:
        shape = np.array(parts[0].shape, "<u4")
        (folder / name).write_bytes(b"".join(part.tobytes() for part in (shape, *parts)))

    extension = "u8bin" if base.dtype == np.uint8 else "fbin"
    write(f"base.{extension}", base)
    write(f"query.{extension}", queries)

    # Single precision picks twice as many as are wanted, and double precision orders those.
    floats = base.astype(np.float32)
    squares = np.einsum("rd,rd->r", floats, floats)
    ids, distances = [], []
    for block in np.array_split(queries.astype(np.float32), 20):
        shortlists = np.argpartition(squares - 2 * block @ floats.T, 2 * TRUTH_K)
        for query, rows in zip(block, shortlists[:, : 2 * TRUTH_K], strict=True):
            exact = np.square(floats[rows].astype(np.float64) - query).sum(axis=1)
            order = np.lexsort((rows, exact))[:TRUTH_K]
            ids.append(rows[order])
            distances.append(exact[order])
    write("gt.ibin", np.array(ids, "<u4"), np.array(distances, "<f4"))


def sift(folder: Path) -> None:
    """OpenCV's SIFT descriptors of Debian's wallpaper photographs."""
    import cv2

    # A picture ships in several sizes, and the largest file stands for it.
    sizes: dict[str, list[Path]] = {}
    for package in PICTURE_PACKAGES:
        for file in unpacked(package).rglob("*.jpg"):
            if not file.is_symlink():
                picture = re.sub(r"/contents/.*|_\d+x\d+|\.jpg", "", str(file))
                sizes.setdefault(picture, []).append(file)
    largest = (max(files, key=lambda f: (f.stat().st_size, str(f))) for files in sizes.values())

    features = cv2.SIFT_create(nfeatures=90_000, contrastThreshold=0.01)
    found = []
    for file in sorted(largest):
        grey = cv2.imread(str(file), cv2.IMREAD_GRAYSCALE)
        shrink = min(3200 / max(grey.shape), 1.0)
        grey = cv2.resize(grey, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
        _, descriptors = features.detectAndCompute(grey, None)
        if descriptors is not None:
            found.append(descriptors.astype(np.uint8))

    def mixed(pictures: list[Matrix], count: int) -> Matrix:
        distinct = np.unique(np.concatenate(pictures).view("V128")).view(np.uint8).reshape(-1, 128)
        if len(distinct) < count:
            raise SystemExit(f"the pictures have {len(distinct)} descriptors, not {count}")
        return np.random.default_rng(0).permutation(distinct)[:count]

    # Every twelfth picture is held out for the queries.
    base = mixed([rows for number, rows in enumerate(found) if number % 12 != 0], 1_000_000)
    store(folder, base, mixed([rows[:4000] for rows in found[::12]], QUERY_COUNT))


def dictionary() -> list[str]:
    """Passages of the GCIDE dictionary, in a seeded random order."""
    packed = (unpacked("dict-gcide") / "usr/share/dictd/gcide.dict.dz").read_bytes()
    plain = re.sub(r"\[[^\]]*\]|\\[^\\\n]*\\|[{}]", " ", gzip.decompress(packed).decode("latin-1"))
    paragraphs = {" ".join(part.split())[:400] for part in re.split(r"\n\s*\n", plain)}
    usable = sorted(passage for passage in paragraphs if len(passage.split()) > 4)
    return [usable[index] for index in np.random.default_rng(0).permutation(len(usable))]


def store_embedded(folder: Path, passages: list[str], vectors: Matrix) -> None:
    """The first passages are the queries. The others go into base.txt, one a line."""
    lines = (f"{passage}\n" for passage in passages[QUERY_COUNT:])
    (folder / "base.txt").write_text("".join(lines), encoding="utf-8")
    store(folder, vectors[QUERY_COUNT:], vectors[:QUERY_COUNT])


def text(folder: Path) -> None:
    """Passages of the GCIDE dictionary, embedded with WordLlama and scaled to unit length."""
    from safetensors.numpy import load_file
    from tokenizers import Tokenizer

    passages = dictionary()[: QUERY_COUNT + 200_000]
    package = Path(sysconfig.get_path("purelib"), "wordllama")
    words = Tokenizer.from_file(str(package / "tokenizers/l2_supercat_tokenizer_config.json"))
    tensors = load_file(package / "weights/l2_supercat_256.safetensors")
    weights = next(iter(tensors.values())).astype(np.float32)
    encoded = words.encode_batch(passages, add_special_tokens=False)
    vectors = np.stack([weights[passage.ids].mean(axis=0) for passage in encoded])
    vectors /= np.linalg.norm(vectors, axis=1)[:, None]
    store_embedded(folder, passages, vectors)


def mpnet(folder: Path, count: int = 50_000) -> None:
    """The dictionary's passages of up to ten words, embedded with all-mpnet-base-v2."""
    short = [passage for passage in dictionary() if len(passage.split()) <= 10]
    passages = short[: QUERY_COUNT + count]
    # PyTorch takes gigabytes and nothing else needs it, so its environment is temporary.
    with tempfile.TemporaryDirectory(dir=HOME) as work:
        venv.create(work, with_pip=True)
        python, vectors = Path(work, "bin/python"), Path(work, "vectors.npy")
        install = ["-m", "pip", "install", "--quiet", "--no-compile", SENTENCE_TRANSFORMERS]
        subprocess.run([python, *install], check=True, stdout=sys.stderr)
        # -P keeps this folder off the import path, where this file would pass for a package.
        script = Path(__file__).with_name("embed_mpnet.py")
        subprocess.run(
            [python, "-P", script, vectors], input=json.dumps(passages), text=True, check=True
        )
        store_embedded(folder, passages, np.load(vectors))


def fashion(folder: Path) -> None:
    """Zalando Research's Fashion-MNIST, with its labels."""
    files = unpacked("dataset-fashion-mnist") / "usr/share/datasets/fashion-mnist"

    def idx(name: str) -> Matrix:
        data = gzip.decompress((files / f"{name}-ubyte.gz").read_bytes())
        axes, rows = data[3], int.from_bytes(data[4:8], "big")
        return np.frombuffer(data[4 + 4 * axes :], np.uint8).reshape(rows, -1)

    np.savetxt(folder / "base.labels.txt", idx("train-labels-idx1"), fmt="%d")
    store(folder, idx("train-images-idx3"), idx("t10k-images-idx3")[:QUERY_COUNT])


MAKERS = {"sift-1m": sift, "text-200k": text, "mpnet-50k": mpnet, "fashion-60k": fashion}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=MAKERS)
    for name in parser.parse_args().names:
        if not (HOME / name).is_dir():
            unfinished = HOME / f"{name}.unfinished"
            shutil.rmtree(unfinished, ignore_errors=True)
            unfinished.mkdir(parents=True)
            MAKERS[name](unfinished)
            unfinished.rename(HOME / name)
        print(HOME / name)


if __name__ == "__main__":
    main()
