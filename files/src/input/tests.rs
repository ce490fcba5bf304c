//! Text files as people save them, and damaged files of every format.

use std::fs;
use std::io::Read;
use std::path::Path;

use allocation_counter::measure;
use dvs_shared::{CollectionConfig, Point, Space};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::scalar::widen;

/// The options that the flags after a file's name stand for, so that a test reads as a command.
fn options(line: &str) -> ReadOptions {
    let (mut options, mut words) = (ReadOptions::default(), line.split(' ').skip(1));
    while let Some(flag) = words.next() {
        let mut value = || words.next().unwrap();
        match flag {
            "--vector-column" => options.vector_column = Some(value().into()),
            "--id-column" => options.id_column = Some(value().into()),
            "--no-ids" => options.no_ids = true,
            "--header" => options.header = Some(value() == "yes"),
            "--delimiter" => options.delimiter = Some(parse_delimiter(value()).unwrap()),
            "--decimal" if value() == "comma" => options.decimal = Some(DecimalMark::Comma),
            "--decimal" => options.decimal = Some(DecimalMark::Point),
            "--skip-lines" => options.skip_lines = value().parse().unwrap(),
            "--encoding" => options.encoding = Some(parse_encoding(value()).unwrap()),
            _ => panic!("{flag} is no flag"),
        }
    }
    options
}

fn first_space(survey: &Survey) -> Space {
    CollectionConfig::of_vectors(survey.vectors.clone()).space
}

/// The points of a file, one `id vector payload` each. `line` is its name and any flags.
fn read(line: &str, contents: impl AsRef<[u8]>) -> Result<Vec<String>, String> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join(line.split(' ').next().unwrap());
    fs::write(&path, contents).unwrap();
    let points = || -> Result<Vec<Point>> {
        let input = Input::new(&[path], &options(line), Purpose::Points)?;
        let dimension = first_space(&input.survey()?).dimension;
        let space = Space { dimension, element: Element::F32, metric: Metric::L2 };
        let (mut reader, mut points) =
            (Reader::new(input, CollectionConfig::new(space).schema(), None), Vec::new());
        while let Some(batch) = reader.next_batch()? {
            points.extend(batch.points);
        }
        Ok(points)
    };
    let show = |Point { id, vector, payload }| {
        let payload = String::from_utf8(payload.unwrap_or_default()).unwrap();
        format!("{id} {:?} {payload}", widen(Element::F32, &vector)).trim_end().to_owned()
    };
    points().map(|all| all.into_iter().map(show).collect()).map_err(|error| format!("{error:#}"))
}

#[track_caller]
fn assert_reads(line: &str, contents: impl AsRef<[u8]>, expected: &[&str]) {
    let shown = String::from_utf8_lossy(contents.as_ref()).into_owned();
    assert_eq!(
        read(line, contents),
        Ok(expected.iter().map(|it| it.to_string()).collect()),
        "{shown:?}"
    );
}

#[track_caller]
fn assert_refuses(line: &str, contents: impl AsRef<[u8]>, words: &[&str]) {
    let error = read(line, contents).unwrap_err();
    assert!(words.iter().all(|word| error.contains(word)), "{error}");
}

fn fixture(name: &str) -> Vec<u8> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures/files").join(name))
        .unwrap()
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn bare_numbers_read_the_same_however_they_were_saved() {
    let expected = ["0 [0.5, -1.0, 2.25]", "1 [3.0, 4.5, 0.125]"];
    let files = [
        "0.5,-1,2.25\n3,4.5,0.125\n",
        "\u{feff}0.5,-1,2.25\r\n3,4.5,0.125",
        "0.5,-1,2.25\r3,4.5,0.125\r",
        "0,5;-1;2,25\n3;4,5;0,125\n",
        "0,5\t−1\t2,25\n3\t4,5\t1,25E-01\n",
        "\"0,5\",\"-1\",\"2,25\"\n\"3\",\"4,5\",\"0,125\"\n",
        "  5.0e-01  -1.0e+00  2.25\n  3  4.5  .125\n",
        "# x y z\n0.5 -1 2.25\n3 4.5 0.125\n",
        "0.5, -1, 2.25,\n\n,,,\n 3 , 4.5 , 0.125 ,\n \n",
        "```csv\n0.5,-1,2.25\n3,4.5,0.125\n```\n",
        "x,y,z\n0.5,-1,2.25\n3,4.5,0.125\n",
        "My vectors, 2024\n\nx,y,z\n0.5,-1,2.25\n3,4.5,0.125\n",
        "My vectors;;\n0,5;-1;2,25\n3;4,5;0,125\n",
        "sep=|\nd2|d0|d1\n2.25|0.5|-1\n0.125|3|4.5\n",
        "0,1,2\n0.5,-1,2.25\n3,4.5,0.125\n",
        ",0,1,2\n0,0.5,-1,2.25\n1,3,4.5,0.125\n",
        "[0.5, -1, 2.25]\n[3, 4.5, 0.125]\n",
        ",vector\n0,\"[ 0.5 -1.\n 2.25]\"\n1,[3. 4.5 0.125]\n",
    ];
    for file in files {
        assert_reads("V.CSV", file, &expected);
        assert_reads(
            "v.tsv",
            utf16(&format!("\u{feff}{}", file.trim_start_matches('\u{feff}')), u16::to_le_bytes),
            &expected,
        );
    }
    assert_reads("v.txt", utf16(files[0], u16::to_be_bytes), &expected);
}

#[test]
fn other_columns_become_the_id_and_the_payload() {
    let expected = [
        r#"7 [1.5, 2.0] {"name":"Käse; \"alt\"","zip":"01067","price":2.5}"#,
        r#"9 [3.0, 4.0] {"zip":"10115","price":3}"#,
    ];
    let files = [
        "id,name,e0,e1,zip,price\n7,\"Käse; \"\"alt\"\"\",1.5,2,01067,2.5\n9,,3,4,10115,3.0\n",
        " ID ;name;e0;e1;zip;price\n7;\"Käse; \"\"alt\"\"\";1,5;2;01067;2,5\n9;;3;4;10115;3\n",
        "id\tname\tembedding\tzip\tprice\n7\tKäse; \"alt\"\t[1.5, 2]\t01067\t2.5\n9.0\t\t[3,4]\t10115\t3\n",
        "id,name,v,zip,price\n7,Käse; \"alt\",[1.5,2],01067,2.5\n9,, \"[3, 4]\",10115,3\n",
    ];
    for file in files {
        assert_reads("v.csv", file, &expected);
    }
    assert_reads("v.csv", "d0;d1;n\n0,5;1.250;1.300\n", &[r#"0 [0.5, 1250.0] {"n":1300}"#]);
    let words = [r#"0 [0.5, 1.0] {"column_1":"\""}"#, r##"1 [2.0, 3.5] {"column_1":"#"}"##];
    assert_reads("glove.txt", "\" 0.5 1\n# 2 3.5\n", &words);
}

#[test]
fn a_long_list_does_not_lend_the_table_its_delimiter() {
    let list = |between: &str| ["0.5"; 32].join(between);
    let expected = format!(r#"7 [{}] {{"name":"a"}}"#, list(", "));
    let files = [
        format!("id\tname\tv\n7\ta\t[{}]\n", list(", ")),
        format!("v\tname\tid\n[{}]\ta\t7\n", list(", ")),
        format!("id;name;v\n7;a;\"[{}]\"\n", list(", ")),
        format!("id|name|v\n7|a|{{{}}}\n", list(",")),
        format!("id,name,v\n7,a,[{}]\n", list(" ")),
    ];
    for file in files {
        assert_reads("v.csv", file, &[&expected]);
    }
}

#[test]
fn a_list_without_brackets_never_loses_a_value_to_the_cell_beside_it() {
    for (outer, inner) in [("\t", ","), (",", " "), ("\t", " "), (",", ";"), (" ", ",")] {
        let list = ["0.5"; 32].join(inner);
        assert_refuses("v.csv", format!("a{outer}{list}\nb{outer}{list}\n"), &["brackets"]);
    }
    let list = ["0.5"; 32].join(",");
    assert_refuses("v.csv", format!("{list}\ta\n{list}\tb\n"), &["brackets"]);
    assert_reads("v.csv", "Room 5,0.5,1\n", &[r#"0 [0.5, 1.0] {"column_1":"Room 5"}"#]);
}

#[test]
fn a_control_character_can_be_the_delimiter() {
    assert_reads("v.csv --delimiter \u{1}", "0.5\u{1}2\n", &["0 [0.5, 2.0]"]);
}

#[test]
fn a_row_of_too_many_cells_is_refused() {
    assert_refuses("v.csv", "a,1,".repeat(40_000), &["line 1", "more than 65536 cells"]);
}

#[test]
fn an_ambiguous_table_is_refused_with_the_flag_that_settles_it() {
    let cases: [(&[u8], &str, &str); 8] = [
        (b"1 2\nof 0.5 1\n", "--skip-lines 1", r#"0 [0.5, 1.0] {"column_1":"of"}"#),
        (b"1,250;2,500\n", "--decimal comma", "0 [1.25, 2.5]"),
        (b"0,1,2\n5,6,7\n", "--header yes", "0 [5.0, 6.0, 7.0]"),
        (b"4,0.5\n5,0.25\n6,1.5\n", "--id-column 1", "4 [0.5]"),
        (b"x,y,label\n1,2,3\n", "--vector-column x,y", r#"0 [1.0, 2.0] {"label":3}"#),
        (b"a,b\n[1],[2]\n", "--vector-column b", r#"0 [2.0] {"a":"[1]"}"#),
        (b"id,x,y\n,1,2\n", "--no-ids", "0 [1.0, 2.0]"),
        (b"x,t\n1,K\xe4se\n", "--encoding windows-1252", r#"0 [1.0] {"t":"Käse"}"#),
    ];
    for (file, flag, first) in cases {
        assert_refuses("v.csv", file, &[flag.split(' ').next().unwrap()]);
        assert_eq!(read(&format!("v.csv {flag}"), file).unwrap()[0], first);
    }
}

#[test]
fn a_faulty_row_is_never_skipped_or_mended() {
    let cases: [(&str, &[&str]); 10] = [
        ("1,n/a,3\n4,5,6\n7,8,9\n", &["line 1", "n/a"]),
        ("n/a,2\n4,5\n7,8\n", &["line 1", "n/a"]),
        ("x,y\r\n\r\n1,2\r\n\r\n3,\r\n", &["line 5", "\"y\"", "empty"]),
        ("1,2\n3,4\n5,6,7\n", &["line 3", "3 cells"]),
        ("x,y\n1,5,2,5\n3,5,4,5\n", &["line 2", "4 cells"]),
        ("x,y\n1,2\n3,NaN\n", &["line 3", "NaN"]),
        ("x,t\n1,\"open\n2,b\n", &["line 2", "never closed"]),
        ("v\n[1 2]\n[1 2 3]\n", &["line 3", "dimension 3"]),
        ("d0,d1,d3\n1,2,3\n", &["d3", "d1"]),
        ("x,y\n", &["no rows"]),
    ];
    for (file, words) in cases {
        assert_refuses("v.csv", file, words);
    }
}

#[test]
fn json_is_read_as_lines_or_as_one_array() {
    let expected = [r#"3 [1.0, 0.5] {"t":"]}\"","tags":[1]}"#, "4 [2.0, -3.0]"];
    let first = r#"{"t": "]}\"", "embedding": [1, 0.5], "id": 3, "tags": [1]}"#;
    let second = r#"{"ID": "4", "Embedding": ["2", -3e0]}"#;
    assert_reads("v.JSONL", format!("\u{feff}{first}\r\n\r\n{second}"), &expected);
    assert_reads(
        "v.json",
        format!("[\n {first},\n {}\n]\n", second.replace(", ", ",\n")),
        &expected,
    );
    assert_reads("v.jsonl", "// two\n[1, 2]\n[3, 4]\n", &["0 [1.0, 2.0]", "1 [3.0, 4.0]"]);

    assert_refuses("v.jsonl", format!("{first}\n\n{}", &second[..20]), &["line 3", "cut off"]);
    assert_refuses("v.json", format!("[{first},"), &["cut off"]);
    assert_refuses("v.jsonl", format!("{first}\n{{\"embedding\": [1, 2]}}"), &["line 2", "no id"]);
    assert_refuses("v.jsonl", r#"{"vector": [1, null]}"#, &["line 1", "value 1", "null"]);
    assert_refuses("v.jsonl", r#"{"vector": null, "tags": [1]}"#, &["vector", "null"]);
    assert_refuses("v.jsonl", r#"{"a": [1], "b": [2]}"#, &["--vector-column"]);
    assert_refuses("v.jsonl", r#"{"vector": [1], "_dvs": {"version": 2}}"#, &["newer"]);
    let deep = format!(r#"{{"vector": [1], "a": {}{}}}"#, "[".repeat(9999), "]".repeat(9999));
    assert_refuses("v.jsonl", deep, &["line 1", "payload", "recursion"]);
}

#[test]
fn the_size_of_the_payloads_is_known_before_they_are_read() {
    let dir = tempfile::tempdir().unwrap();
    let payload_bytes = |name: &str, contents: &[u8]| {
        let path = dir.path().join(name);
        fs::write(&path, contents).unwrap();
        let input = Input::new(&[path], &ReadOptions::default(), Purpose::Points).unwrap();
        input.survey().unwrap().payload_bytes
    };
    // Each payload has 1,000 bytes.
    let row = format!("{{\"vector\":[1],\"t\":\"{}\"}}\n", "x".repeat(992));
    assert_eq!(payload_bytes("short.jsonl", row.repeat(3).as_bytes()), 3000);
    let long = payload_bytes("long.jsonl", row.repeat(5000).as_bytes());
    assert!(long.abs_diff(5_000_000) < 100_000, "{long}");
    // Its 12 payloads have about 100 bytes each, and its pages are mostly headers.
    let documents = payload_bytes("v.parquet", &fixture("documents.parquet"));
    assert!((1200..4000).contains(&documents), "{documents}");
    assert_eq!(payload_bytes("v.parquet", &fixture("uuids.parquet")), 0);
}

#[test]
fn a_name_that_tells_no_format_is_refused_with_what_to_do() {
    assert_refuses("v", "1,2", &["no extension", "--format"]);
    assert_refuses("v.ZIP", "PK", &["unpack"]);
}

#[test]
fn hdf5_rows_that_were_never_written_are_not_read_as_zeros() {
    let cases = [("empty", "1000000000000 rows"), ("half", "12 rows"), ("lump", "h5repack")];
    for (dataset, cause) in cases {
        let line = format!("v.hdf5 --vector-column {dataset}");
        assert_refuses(&line, fixture("unfinished.hdf5"), &[dataset, cause]);
    }
}

#[test]
fn parquet_counts_are_checked_before_memory_is_taken() {
    assert_refuses("v.parquet", fixture("flattened.parquet"), &["more than 1048576 values"]);

    // The first page is the dictionary. Its count of 4 becomes 2³¹ − 1, in Thrift's encoding.
    let mut bytes = fixture("null-vector.parquet");
    let at = bytes.windows(3).position(|field| field == b"\x4c\x15\x08").unwrap() + 2;
    bytes.splice(at..=at, *b"\xfe\xff\xff\xff\x0f");
    assert_refuses("v.parquet", bytes, &["claims more values"]);

    // That page's unpacked size is the second field of its header.
    let mut bytes = fixture("null-vector.parquet");
    bytes.splice(7..8, *b"\xfe\xff\xff\xff\x0f");
    assert_refuses("v.parquet", bytes, &["a page of 2147483647 bytes"]);
}

#[test]
fn an_hdf5_chunk_cannot_be_larger_than_its_file() {
    // In a B-tree node of chunks, the first key starts with its chunk's stored size.
    let mut bytes = fixture("angular.hdf5");
    let node = bytes.windows(5).position(|start| start == b"TREE\x01").unwrap();
    bytes[node + 24..][..4].copy_from_slice(&2_000_000_000u32.to_le_bytes());
    assert_refuses("v.hdf5", bytes, &["train", "cut off"]);
}

fn gzip(text: &str) -> Vec<u8> {
    let mut packed = Vec::new();
    let mut encoder = flate2::read::GzEncoder::new(text.as_bytes(), flate2::Compression::fast());
    encoder.read_to_end(&mut packed).unwrap();
    packed
}

fn zstd(text: &str) -> Vec<u8> {
    zstd::encode_all(text.as_bytes(), 1).unwrap()
}

#[test]
fn text_is_read_through_gzip_and_zstd_to_the_last_of_their_frames() {
    let expected = ["0 [0.5, 1.0]", "1 [2.0, 3.0]"];
    for (extension, pack) in [("GZ", gzip as fn(&str) -> _), ("zst", zstd)] {
        let table = [pack("x,y\r\n0.5,1\r\n"), pack("2,3\r\n")].concat();
        assert_reads(&format!("v.csv.{extension}"), table, &expected);
        assert_reads(&format!("v.jsonl.{extension}"), pack("[0.5,1]\n[2,3]"), &expected);
        assert_reads("v.jsonl", pack("[0.5,1]\n[2,3]"), &expected);
        assert_refuses(&format!("v.npy.{extension}"), pack("x"), &["unpack"]);
    }
}

#[test]
fn a_compressed_row_without_an_end_is_refused_in_bounded_memory() {
    for (name, start) in [("v.jsonl.zst", "{\"t\":\""), ("v.csv.zst", "")] {
        let bomb = [zstd(start), zstd(&"a".repeat(1 << 20)).repeat(1024)].concat();
        let taken = measure(|| assert_refuses(name, bomb, &["line 1", "8388608 bytes"]));
        assert!(taken.bytes_max < 40 << 20, "{name}: {taken:?}");
    }
}

#[test]
fn pythons_nan_is_null_in_a_payload_and_a_fault_in_a_vector() {
    assert_reads(
        "v.jsonl",
        r#"{"vector": [1], "a": NaN, "b": [-Infinity], "c": "\" NaN"}"#,
        &[r#"0 [1.0] {"a":null,"b":[null],"c":"\" NaN"}"#],
    );
    assert_refuses("v.jsonl", r#"{"vector": [1, NaN], "a": NaN}"#, &["line 1", "NaN"]);
    assert_refuses("v.jsonl", r#"{"vector": [1], "id": NaN}"#, &["line 1", "NaN"]);
}

#[test]
fn a_list_that_may_not_be_the_vector_is_not_taken_for_it() {
    let text = r#"{"bbox": [1, 2, 3], "text_embedding": "[0.5, 1]"}"#;
    assert_reads("v.jsonl", text, &[r#"0 [0.5, 1.0] {"bbox":[1, 2, 3]}"#]);
    let doubtful = [
        r#"{"bbox": [1, 2, 3]}"#,
        r#"{"position": [1, 2], "text_embedding": "AACAPw=="}"#,
        r#"{"position": [1, 2], "text_embedding": null}"#,
        r#"{"title_embedding": [1, 2], "text_embedding": [3, 4]}"#,
        r#"{"indices": [1, 7], "values": [0.5, 1]}"#,
    ];
    for row in doubtful {
        assert_refuses("v.jsonl", row, &["--vector-column"]);
    }
    let faulty = r#"{"doc": {"embedding": [null, 1]}}"#;
    assert_refuses("v.jsonl", faulty, &["doc.embedding", "value 0", "null"]);
    assert_refuses("v.csv", "bbox,d0,d1,d2\n[1 2],1,2,3\n", &["bbox", "--vector-column"]);
}

#[test]
fn the_records_of_other_stores_keep_every_field() {
    let cases = [
        // Qdrant, with a plain and with a named vector.
        ("", r#"{"id":7,"payload":{"a":1},"vector":[0.5],"shard_key":null}"#, r#"{"a":1}"#),
        ("", r#"{"id":7,"payload":{"a":1},"vector":{"text":[0.5]}}"#, r#"{"a":1}"#),
        // Pinecone, Elasticsearch and Spark ML.
        ("", r#"{"id":"7","values":[0.5],"metadata":{"a":1}}"#, r#"{"metadata":{"a":1}}"#),
        (
            " --id-column _id",
            r#"{"_id":"7","_source":{"embedding":[0.5],"a":1}}"#,
            r#"{"_source":{"a":1}}"#,
        ),
        ("", r#"{"id":7,"features":{"type":1,"values":[0.5]},"a":1}"#, r#"{"a":1}"#),
    ];
    for (flags, row, payload) in cases {
        assert_reads(&format!("v.jsonl{flags}"), row, &[&format!("7 [0.5] {payload}")]);
    }
    let sparse = r#"{"features":{"type":0,"size":9,"indices":[3],"values":[0.5]}}"#;
    assert_refuses("v.jsonl", sparse, &["features", "sparse"]);
    // Chroma's answer, and a file for Milvus's bulk import.
    for all in [r#"{"ids":["a","b"],"embeddings":[[1],[2]]}"#, r#"{"rows":[{"vector":[1]}]}"#] {
        assert_refuses("v.json", all, &["one row a line"]);
    }
}

#[test]
fn a_table_is_read_with_the_escapes_that_spark_writes() {
    let table = "t,d0,d1\n\"say \\\"a\\\", b\",1,2\n";
    assert_reads("v.csv", table, &[r#"0 [1.0, 2.0] {"t":"say \"a\", b"}"#]);
    assert_reads("v.csv", "t,d0,d1\n\"C:\\\",1,2\n", &[r#"0 [1.0, 2.0] {"t":"C:\\"}"#]);
}

/// The first batch of the files at `path`.
fn first_batch(path: &Path) -> Batch {
    let input = Input::new(&[path.into()], &ReadOptions::default(), Purpose::Points).unwrap();
    let Space { dimension, element, .. } = first_space(&input.survey().unwrap());
    let space = Space { dimension, element, metric: Metric::L2 };
    Reader::new(input, CollectionConfig::new(space).schema(), None).next_batch().unwrap().unwrap()
}

#[test]
fn small_files_share_a_batch() {
    let dir = tempfile::tempdir().unwrap();
    for part in 0..20 {
        fs::write(dir.path().join(format!("{part}.jsonl")), format!("[{part}]")).unwrap();
    }
    let batch = first_batch(dir.path());
    let values = batch.points.iter().flat_map(|point| widen(Element::F32, &point.vector));
    assert!(values.eq((0..20u8).map(f32::from)));
    assert_eq!(batch.fraction, 1.0);
}

#[test]
fn an_arrow_batch_is_not_held_in_memory() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("v.arrow");
    // Its one batch has 256 MiB of vectors.
    fs::write(&path, fixture("one-batch.arrow")).unwrap();
    let taken = measure(|| assert_eq!(first_batch(&path).points[9].vector.len(), 4096));
    assert!(taken.bytes_max < 4 << 20, "{taken:?}");
}

#[test]
fn a_file_that_is_cut_off_anywhere_is_refused() {
    let lines = "[1,2]\n[3,4]\n";
    let binary = ["documents.feather", "arrays.npz", "bf16.safetensors"];
    let text = [("v.jsonl.gz", gzip(lines)), ("v.csv.zst", zstd(lines))];
    for (name, whole) in binary.map(|name| (name, fixture(name))).into_iter().chain(text) {
        read(name, &whole).unwrap();
        for end in (0..whole.len()).rev().step_by(1 + whole.len() / 100) {
            assert_refuses(name, &whole[..end], &[name]);
        }
    }
}

#[test]
fn a_damaged_file_gives_rows_or_an_error_that_names_it_in_bounded_memory() {
    let binary = [
        "f32-fortran.npy",
        "arrays.npz",
        "bf16.safetensors",
        "documents.parquet",
        "documents.feather",
        "documents.arrows",
        "angular.hdf5",
        "floats_disk.index",
        "bytes.u8bin",
    ];
    let table = "T\nid;t;v\n1;\"é\";[1,5; 2]\n2;b;[3; 4]\n";
    let lines = "{\"id\":1,\"v\":[1,2],\"a\":{\"b\":NaN}}\n{\"id\":2,\"v\":[3,4]}";
    let text = [
        ("v.csv", table.into()),
        ("v.csv.zst", zstd(table)),
        ("v.jsonl", lines.into()),
        ("v.jsonl.gz", gzip(lines)),
    ];
    let mut random = StdRng::seed_from_u64(1);
    for (name, sound) in binary.map(|name| (name, fixture(name))).into_iter().chain(text) {
        read(name, &sound).unwrap();
        let is_foreign = name.ends_with("parquet") || name.ends_with("hdf5");
        for round in 0..200 {
            let (mut bytes, at) = (sound.clone(), random.random_range(0..sound.len()));
            match round % 4 {
                0 => bytes.truncate(at),
                1 => bytes[at % 128] = random.random(),
                // A size or a count that is huge.
                2 => bytes[at..].iter_mut().take(4).for_each(|byte| *byte = 0x7f),
                _ => bytes[at] = random.random(),
            }
            let taken = measure(|| {
                if let Err(error) = read(name, bytes) {
                    assert!(error.contains(name), "{error}");
                    assert!(is_foreign || !error.contains(panics::PANICKED), "{error}");
                }
            });
            assert!(is_foreign || taken.bytes_max < 64 << 20, "{name}, round {round}: {taken:?}");
        }
    }
}
