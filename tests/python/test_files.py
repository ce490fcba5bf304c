"""Data files as NumPy, pandas, PyArrow, Polars, DuckDB and safetensors save them."""

import datetime
import decimal
import json
import shutil
import subprocess
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb
import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather as feather
import pyarrow.parquet as pq
import pytest
import safetensors.numpy
from qdrant_client import QdrantClient, models
from servers import BINARY, ENVIRONMENT, dvs

ROWS = 10
VECTORS = np.random.default_rng(1).normal(size=(ROWS, 4)).astype("f4")
IDS = list(range(100, 100 + ROWS))
TITLES = [f'A "title" of some length, Käse {row}' for row in range(ROWS)]
PAYLOADS = [{"title": title} for title in TITLES]


@pytest.fixture(autouse=True)
def _in_folder(folder: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.chdir(folder)


@dataclass
class Built:
    ids: list[Any]
    vectors: list[list[float]]
    payloads: list[Any]
    notes: str


def attempt(*arguments: str) -> subprocess.CompletedProcess[str]:
    shutil.rmtree("c", ignore_errors=True)
    command = [str(BINARY), "build", *arguments, "--out", "c"]
    return subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=600)


def build(*arguments: str) -> Built:
    ended = attempt(*arguments)
    assert ended.returncode == 0, ended.stderr
    dvs("export", "c", "out.jsonl")
    points = [json.loads(line) for line in Path("out.jsonl").read_text().splitlines()]
    return Built(
        ids=[point["id"] for point in points],
        vectors=np.array([point["vector"] for point in points], "f4").tolist(),
        payloads=[point.get("payload") for point in points],
        notes="\n".join(line for line in ended.stderr.splitlines() if line.startswith("note: ")),
    )


def refusal(*arguments: str) -> str:
    ended = attempt(*arguments)
    assert ended.returncode == 1 and "panicked" not in ended.stderr, ended.stderr
    assert not Path("c").exists()
    return ended.stderr.splitlines()[-1]


def assert_documents(built: Built) -> None:
    assert (built.ids, built.vectors, built.payloads) == (IDS, VECTORS.tolist(), PAYLOADS)


def frame() -> pd.DataFrame:
    return pd.DataFrame({"id": IDS, "embedding": list(VECTORS), "title": TITLES})


def table() -> pa.Table:
    return pa.table({"id": IDS, "embedding": list(VECTORS), "title": TITLES})


def polars() -> pl.DataFrame:
    return pl.DataFrame({"id": IDS, "embedding": VECTORS, "title": TITLES})


def write_stream(data: pa.Table, name: str, **options: Any) -> None:
    with pa.ipc.new_stream(name, data.schema, options=pa.ipc.IpcWriteOptions(**options)) as stream:
        stream.write_table(data, max_chunksize=3)


def write_columns(data: pa.Table, name: str) -> None:
    """In several groups of rows, as Parquet or as Arrow."""
    if name.endswith(".parquet"):
        pq.write_table(data, name, row_group_size=3)
    else:
        feather.write_feather(data, name, chunksize=3)


def write_lines(name: str, compression: str) -> None:
    with pa.output_stream(name, compression=compression) as file:
        for row in table().to_pylist():
            file.write(json.dumps(row).encode() + b"\n")


def as_text() -> pd.DataFrame:
    return frame().assign(embedding=[json.dumps(row) for row in VECTORS.tolist()])


in_both_formats = pytest.mark.parametrize("file", ["v.parquet", "v.arrow"])

WRITERS: dict[str, Callable[[str], object]] = {
    "pandas.feather": lambda name: frame().to_feather(name),
    "zstd.feather": lambda name: feather.write_feather(table(), name, compression="zstd"),
    "plain.arrow": lambda name: feather.write_feather(table(), name, "uncompressed", chunksize=4),
    "stream.arrow": lambda name: write_stream(table(), name),
    "legacy.arrows": lambda name: write_stream(table(), name, use_legacy_format=True),
    "polars.ipc": lambda name: polars().write_ipc(name),
    "polars-lz4.ipc": lambda name: polars().write_ipc(name, compression="lz4"),
    "polars.arrows": lambda name: polars().write_ipc_stream(name, compression="zstd"),
    "polars.parquet": lambda name: polars().write_parquet(name),
    "polars.ndjson": lambda name: polars().write_ndjson(name),
    "text.parquet": lambda name: as_text().to_parquet(name),
    "text.feather": lambda name: as_text().to_feather(name),
    "pandas.csv.gz": lambda name: as_text().to_csv(name, index=False),
    "pandas.tsv.zst": lambda name: as_text().to_csv(name, index=False, sep="\t"),
    "python.jsonl.gz": lambda name: write_lines(name, "gzip"),
    "python.jsonl.zst": lambda name: write_lines(name, "zstd"),
}


@pytest.mark.parametrize("file", WRITERS)
def test_every_writer_gives_the_same_points(file: str) -> None:
    WRITERS[file](file)
    assert_documents(build(file))


def test_arrow_and_parquet_give_the_same_payloads() -> None:
    noon = datetime.datetime(2024, 2, 29, 12, 0, 0, 5000, tzinfo=datetime.UTC)
    key = uuid.UUID(int=7)
    columns = {
        "flag": (pa.bool_(), True, True),
        "small": (pa.int8(), -3, -3),
        "large": (pa.uint64(), 2**64 - 1, 2**64 - 1),
        "score": (pa.float32(), 0.1, 0.1),
        "price": (pa.decimal128(9, 2), decimal.Decimal("-12.50"), -12.5),
        "day": (pa.date32(), noon.date(), "2024-02-29"),
        "seen": (pa.timestamp("ns", "UTC"), noon, "2024-02-29T12:00:00.005Z"),
        "bytes": (pa.binary(), b"\x00\xff", "AP8="),
        "text": (pa.large_string(), "é", "é"),
        "lang": (pa.dictionary(pa.int8(), pa.string()), "de", "de"),
        "tags": (pa.list_(pa.string()), ["a", None], ["a", None]),
        "counts": (pa.map_(pa.string(), pa.int32()), [("a", 1)], {"a": 1}),
        "author": (pa.struct({"name": pa.string()}), {"name": "N"}, {"name": "N"}),
        "key": (pa.uuid(), key.bytes, str(key)),
        "extra": (pa.json_(), '{"a": [1]}', {"a": [1]}),
    }
    data = pa.table({"vector": list(VECTORS)})
    for name, (kind, value, _) in columns.items():
        data = data.append_column(name, pa.array([value, None] * (ROWS // 2), kind))
    expected = [{name: column[2] for name, column in columns.items()}, None] * (ROWS // 2)
    for file in ("v.parquet", "v.arrow"):
        write_columns(data, file)
        assert build(file).payloads == expected, file


def test_a_stream_may_change_its_dictionaries() -> None:
    schema = table().schema.set(2, pa.field("title", pa.dictionary(pa.int32(), pa.string())))
    for deltas in (False, True):
        options = pa.ipc.IpcWriteOptions(emit_dictionary_deltas=deltas)
        with pa.ipc.new_stream("v.arrow", schema, options=options) as stream:
            for row in range(ROWS):
                title = pa.DictionaryArray.from_arrays(pa.array([row], "int32"), TITLES[: row + 1])
                stream.write_table(table().slice(row, 1).set_column(2, "title", title))
        assert_documents(build("v.arrow"))


def test_a_stream_that_is_cut_off_does_not_pass_for_whole() -> None:
    write_stream(table(), "v.arrow")
    whole = Path("v.arrow").read_bytes()
    Path("v.arrow").write_bytes(whole[:-8])
    assert "no end marker" in build("v.arrow").notes
    Path("v.arrow").write_bytes(whole[:-30])
    assert "row 9: it is cut off" in refusal("v.arrow")


@in_both_formats
def test_a_null_in_a_vector_is_refused_with_its_row(file: str) -> None:
    for last in (None, [1.0, None]):
        write_columns(pa.table({"vector": [[1.0, 2.0]] * 4 + [last]}), file)
        assert "row 4" in (error := refusal(file)) and "null" in error
    write_columns(pa.table({"d0": [1.0] * 5, "d1": [1.0] * 4 + [None]}), file)
    assert 'row 4: the column "d1" is null' in refusal(file)


@in_both_formats
def test_the_vector_may_be_one_column_a_dimension(file: str) -> None:
    columns = {f"dim_{at}": VECTORS[:, at] for at in (2, 0, 3, 1)}
    write_columns(pa.table({"id": IDS, **columns, "title": TITLES}), file)
    assert_documents(built := build(file))
    assert '"dim_0"' in built.notes and "dimension 4" in built.notes

    write_columns(pa.table({"x": [0.5], "year": [2024], "y": [2]}), file)
    assert "--vector-column" in refusal(file)
    built = build(file, "--vector-column", "x,y")
    assert (built.vectors, built.payloads) == ([[0.5, 2]], [{"year": 2024}])


@in_both_formats
def test_the_vector_may_be_inside_a_struct(file: str) -> None:
    inner = pa.StructArray.from_arrays([TITLES, list(VECTORS)], ["title", "embedding"])
    write_columns(pa.table({"id": IDS, "doc": inner}), file)
    built = build(file)
    assert (built.ids, built.vectors) == (IDS, VECTORS.tolist())
    assert built.payloads == [{"doc": payload} for payload in PAYLOADS]
    assert '"doc.embedding"' in built.notes


@in_both_formats
def test_a_bounding_box_is_not_taken_for_the_vector(file: str) -> None:
    boxes = [[row, 0, 9, 9] for row in range(ROWS)]
    write_columns(pa.table({"bbox": boxes, "text_embedding": as_text().embedding}), file)
    built = build(file)
    assert (built.vectors, built.payloads[1]) == (VECTORS.tolist(), {"bbox": boxes[1]})
    assert '"text_embedding"' in built.notes

    write_columns(pa.table({"area": boxes, "text_embedding": [v.tobytes() for v in VECTORS]}), file)
    assert "--vector-column" in refusal(file)


def test_an_interval_becomes_an_iso_duration() -> None:
    row = "SELECT [0.5, 2]::FLOAT[] AS vector, INTERVAL '14 months 2 days 3.5 seconds' AS age"
    duckdb.sql(row).write_parquet("v.parquet")
    write_stream(pa.table(duckdb.sql(row)), "v.arrow")
    for file in ("v.parquet", "v.arrow"):
        assert build(file).payloads == [{"age": "P14M2DT3.5S"}]


@pytest.mark.parametrize("index", [pd.RangeIndex(100, 110, name="id"), pd.Index(IDS, name="id")])
def test_a_pandas_index_called_id_gives_the_ids(index: pd.Index) -> None:
    frame().drop(columns="id").set_axis(index).to_parquet("v.parquet")
    assert_documents(build("v.parquet"))


def test_any_other_pandas_index_is_named_in_a_note() -> None:
    rows = frame().drop(columns="id")
    rows.set_axis(pd.RangeIndex(100, 110, name="doc_id")).to_parquet("v.parquet")
    built = build("v.parquet")
    assert (built.ids[1], built.payloads[1]["doc_id"]) == (1, 101)
    assert "doc_id" in built.notes and "--id-column" in built.notes
    assert_documents(build("v.parquet", "--id-column", "doc_id"))

    rows.iloc[4::2].to_parquet("v.parquet")
    assert "--id-column __index_level_0__" in build("v.parquet").notes
    assert build("v.parquet", "--id-column", "__index_level_0__").ids == [4, 6, 8]

    rows.to_parquet("v.parquet")
    assert build("v.parquet").notes == ""


def test_an_index_that_partitioning_has_lost_is_refused() -> None:
    rows = frame().drop(columns="id").set_axis(pd.RangeIndex(100, 110, name="id"))
    rows.assign(lang=["de", "en"] * 5).to_parquet("parts", partition_cols=["lang"])
    assert "reset_index()" in refusal("parts")


def test_partition_folders_become_payload_fields() -> None:
    rows = frame().assign(lang=["a b", "c/d"] * 5, year=2024)
    rows.to_parquet("parts", partition_cols=["lang", "year"])
    built = build("parts")
    assert (built.ids, built.vectors) == (IDS, VECTORS.tolist())
    assert built.payloads == rows[["title", "lang", "year"]].to_dict("records")


def test_parts_without_an_extension_are_read_and_other_files_are_named() -> None:
    Path("parts").mkdir()
    pq.write_table(table().slice(0, 4), "parts/part-0.parquet")
    pq.write_table(table().slice(4), "parts/000001_0")
    pq.write_table(table().slice(0, 0), "parts/000002_0")
    for name in ("_SUCCESS", ".part-0.parquet.crc", "README.md"):
        Path("parts", name).write_text("x")
    assert_documents(built := build("parts"))
    assert 'skipping "README.md" (1 in all)' in built.notes


def test_a_folder_of_arrays_or_of_json_lines_is_read_in_natural_order() -> None:
    Path("parts").mkdir()
    for number, rows in ((2, slice(4)), (10, slice(4, None))):
        np.save(f"parts/{number}.npy", VECTORS[rows])
        lines = as_text()[rows]
        lines.to_json(f"parts/{number}.jsonl.gz", orient="records", lines=True)
    built = build("parts")
    assert (built.ids, built.vectors) == (list(range(ROWS)), VECTORS.tolist())
    assert "skipping" in built.notes and "10.jsonl.gz" in built.notes
    assert_documents(build("parts", "--format", "jsonl"))


def test_a_folder_whose_files_may_not_belong_together_is_refused() -> None:
    Path("parts").mkdir()
    pq.write_table(table(), "parts/train.parquet")
    np.save("parts/more.npy", VECTORS)
    assert "--format" in refusal("parts")
    pq.write_table(table(), "parts/test.parquet")
    assert "name the files" in refusal("parts", "--format", "parquet")
    Path("parts/_delta_log").mkdir()
    assert "deleted rows" in refusal("parts")


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz_gives_vectors_and_ids_and_names_what_it_leaves_out(save: Any, order: Any) -> None:
    titles = np.array(TITLES, object)
    save("v.npz", titles=titles, embeddings=np.array(VECTORS, order=order), ids=IDS)
    built = build("v.npz")
    assert (built.ids, built.vectors) == (IDS, VECTORS.tolist())
    assert 'left out: "titles"' in built.notes


def test_the_arrays_of_an_archive_are_told_apart_by_name_or_on_request() -> None:
    np.savez("v.npz", embeddings=VECTORS, queries=VECTORS[[7]])
    build("v.npz")
    assert json.loads(dvs("search", "c", "v.npz", "-k", "1"))["ids"] == [7]
    np.savez("v.npz", VECTORS[:2], VECTORS)
    assert "--vector-column" in refusal("v.npz")
    assert build("v.npz", "--vector-column", "arr_1").vectors == VECTORS.tolist()


def test_a_changed_value_in_an_archive_fails_its_checksum() -> None:
    np.savez("v.npz", VECTORS)
    file = Path("v.npz")
    file.write_bytes(file.read_bytes().replace(VECTORS[5].tobytes(), VECTORS[6].tobytes()))
    assert "checksum" in refusal("v.npz")


@pytest.mark.parametrize("dtype", [np.float32, np.float16, np.int8, ml_dtypes.bfloat16])
def test_safetensors_keep_every_bit(dtype: Any) -> None:
    values = (10 * VECTORS).astype(dtype)
    tensors = {"embeddings": values, "ids": np.array(IDS)}
    safetensors.numpy.save_file(tensors, "v.safetensors", metadata={"format": "pt"})
    built = build("v.safetensors")
    assert (built.ids, built.vectors) == (IDS, values.astype("f4").tolist())


def test_bf16_that_numpy_saved_is_widened_with_a_note() -> None:
    values = VECTORS.astype(ml_dtypes.bfloat16)
    np.save("v.npy", values)
    built = build("v.npy")
    assert built.vectors == values.astype("f4").tolist() and "bf16" in built.notes


def test_nan_in_a_payload_is_null_with_a_note() -> None:
    row = {"vector": [1.0], "score": float("nan"), "n": 1}
    Path("v.jsonl").write_text(json.dumps(row))
    pq.write_table(pa.Table.from_pylist([row]), "v.parquet")
    for file in ("v.jsonl", "v.parquet"):
        built = build(file)
        assert (built.payloads[0].get("score"), built.payloads[0]["n"]) == (None, 1)
        assert "NaN" in built.notes


def test_the_records_of_qdrants_client_are_read_as_it_dumps_them() -> None:
    client = QdrantClient(":memory:")
    client.create_collection("c", models.VectorParams(size=4, distance=models.Distance.EUCLID))
    client.upload_collection("c", VECTORS, PAYLOADS, IDS)
    records, _ = client.scroll("c", limit=ROWS, with_vectors=True)
    Path("v.jsonl").write_text("\n".join(record.model_dump_json() for record in records))
    pd.DataFrame(record.model_dump() for record in records).to_parquet("v.parquet")
    for file in ("v.jsonl", "v.parquet"):
        assert_documents(build(file))


def test_named_vectors_go_from_qdrants_client_through_pyarrow_and_back() -> None:
    client, dot = QdrantClient(":memory:"), models.Distance.DOT
    max_sim = models.MultiVectorConfig(comparator=models.MultiVectorComparator.MAX_SIM)
    dense = {
        "title": models.VectorParams(size=2, distance=dot),
        "tokens": models.VectorParams(size=2, distance=dot, multivector_config=max_sim),
    }
    client.create_collection("c", dense, {"words": models.SparseVectorParams()})
    words = {"indices": [3, 2**32 - 1], "values": [0.5, 2.0]}
    vectors: list[Any] = [
        {"title": [1.0, 2.0], "tokens": [[1.0, 0.0], [0.0, 1.0]]},
        {"words": words},
        {},
    ]
    client.upsert("c", [models.PointStruct(id=at, vector=it) for at, it in enumerate(vectors)])
    records, _ = client.scroll("c", with_vectors=True)
    Path("v.jsonl").write_text("\n".join(record.model_dump_json() for record in records))
    dvs("build", "v.jsonl", "--out", "first")
    dvs("export", "first", "v.parquet")

    saved = pq.read_table("v.parquet")
    for name in ("title", "tokens", "words"):
        assert saved[f"vector_{name}"].to_pylist() == [point.get(name) for point in vectors]
    for file in ("again.parquet", "again.feather"):
        write_columns(saved, file)
        assert attempt(file).returncode == 0
        assert [
            json.loads(line)["vector"] for line in dvs("export", "c", "-").splitlines()
        ] == vectors


@pytest.mark.parametrize("file", ["v.parquet", "v.feather"])
def test_columns_of_text_give_string_ids_and_words(file: str) -> None:
    ids = ["007", "7", "20231101.en_17_0"]
    write_columns(pa.table({"id": ids, "body": ["red fox", None, "grey wolves"]}), file)
    assert attempt(file, "--text-column", "body").returncode == 0
    assert json.loads(dvs("search", "c", "--text", "foxes"))["ids"] == ["007"]
    assert [json.loads(line)["id"] for line in dvs("get", "c", *ids).splitlines()] == ids
