//! Text files as people save them, and damaged files of every format.

use std::fs;
use std::path::Path;

use dvs_shared::{Point, Space};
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

/// The points of a file, one `id vector payload` each. `line` is its name and any flags.
fn read(line: &str, contents: impl AsRef<[u8]>) -> Result<Vec<String>, String> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join(line.split(' ').next().unwrap());
    fs::write(&path, contents).unwrap();
    let points = || -> Result<Vec<Point>> {
        let input = Input::new(&[path], &options(line), Purpose::Points)?;
        let dimension = input.shape()?.dimension;
        let space = Space { dimension, element: Element::F32, metric: Metric::L2 };
        let (mut reader, mut points) = (Reader::new(input, space, None), Vec::new());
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
        (b"id,x,y\ndoc-1,1,2\n", "--no-ids", r#"0 [1.0, 2.0] {"id":"doc-1"}"#),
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
    assert_refuses("v.NPZ", "PK", &["unpack"]);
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

#[test]
fn a_damaged_file_gives_rows_or_an_error_that_names_it() {
    let binary = [
        "f32-fortran.npy",
        "documents.parquet",
        "angular.hdf5",
        "floats_disk.index",
        "bytes.u8bin",
    ];
    let text = [
        ("v.csv", "T\nid;t;v\n1;\"é\";[1,5; 2]\n2;b;[3; 4]\n"),
        ("v.jsonl", "{\"id\":1,\"v\":[1,2]}\n[3,4]"),
    ];
    let files = binary.map(|name| (name, fixture(name)));
    let mut random = StdRng::seed_from_u64(1);
    for (name, sound) in files.into_iter().chain(text.map(|(name, text)| (name, text.into()))) {
        for round in 0..100 {
            let (mut bytes, at) = (sound.clone(), random.random_range(0..sound.len()));
            match round % 4 {
                0 => bytes.truncate(at),
                1 => bytes[at % 128] = random.random(),
                _ => bytes[at] = random.random(),
            }
            if let Err(error) = read(name, bytes) {
                let is_foreign = name.ends_with("parquet") || name.ends_with("hdf5");
                assert!(error.contains(name), "{error}");
                assert!(is_foreign || !error.contains(panics::PANICKED), "{error}");
            }
        }
    }
}
