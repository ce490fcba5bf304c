//! The readers of points, queries, ids and ground truth, in every format.
#![no_main]

use std::path::Path;
use std::sync::LazyLock;
use std::{fs, panic};

use dvs_engine::fuzzing::Choices;
use dvs_files::{Format, IdStyle, Input, Purpose, ReadOptions, Reader, VectorNeed};
use dvs_shared::{Element, Schema};
use tempfile::TempDir;

/// A small file may hold a great many compressed rows, and reading them all would be no fault.
const MOST_BATCHES: usize = 4;

const TEXTS: [(&str, &str); 9] = [
    ("csv", "id,x,y,name\r\n1,0.5,-2e3,\"a, \"\"b\"\"\"\r\n2,1,2,c\r\n"),
    ("csv", "\u{feff}sep=;\nid;x;y\n1;0,5;1.000,25\n2;3,5;4\n"),
    ("csv", "id,vector,tag\n550e8400-e29b-41d4-a716-446655440000,\"[1, 2.5]\",true\n"),
    ("tsv", "# a comment\n1\t2\t3\n4\t5\t6\n"),
    ("txt", "the 0.1 0.2\nof 0.3 0.4\n"),
    ("txt", "id\n7\n8.0\n"),
    (
        "jsonl",
        "{\"id\":1,\"vector\":[1,2.5],\"payload\":{\"a\":[null]}}\n{\"id\":2,\"vector\":[3,4]}\n",
    ),
    ("jsonl", "{\"ids\":[1,2]}\n{\"ids\":[3]}\n"),
    ("json", "[[1, 2],\n [3, 4]]"),
];

fn fixtures() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../fixtures/files"))
}

/// Each file's extension and contents.
fn seeds() -> Vec<(String, Vec<u8>)> {
    let entries = fs::read_dir(fixtures()).expect("the fixtures are in the checkout");
    let mut paths: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
    paths.retain(|path| Format::of(path).is_ok());
    paths.sort();
    let read = |path: &Path| Some((path.extension()?.to_str()?.into(), fs::read(path).ok()?));
    let words =
        |words: &[u32]| -> Vec<u8> { words.iter().flat_map(|it| it.to_le_bytes()).collect() };
    let made = [
        ("fvecs", words(&[2, 0, 1 << 30, 2, 1 << 30, 0])),
        ("ivecs", words(&[2, 5, 6, 2, 7, u32::MAX])),
        ("bvecs", words(&[4, 0x0102_0304, 4, 0])),
        ("ibin", words(&[2, 2, 5, 6, 7, 8])),
        ("i8bin", words(&[2, 4, u32::MAX, 1])),
        ("f16bin", words(&[2, 2, 0x3c00_4000, 0])),
        ("csv", "\u{feff}x,y\n1,2\n".encode_utf16().flat_map(u16::to_le_bytes).collect()),
    ];
    let made = made.into_iter().chain(TEXTS.map(|(extension, text)| (extension, text.into())));
    let made = made.map(|(extension, bytes)| (extension.to_owned(), bytes));
    made.chain(paths.iter().filter_map(|path| read(path))).collect()
}

fn options(choices: &mut Choices) -> ReadOptions {
    let columns = [None, Some("vector"), Some("x,y"), Some("2..3"), Some("test")];
    ReadOptions {
        vector_column: choices.pick(&columns).map(String::from),
        id_column: choices.pick(&[None, None, Some("name"), Some("1")]).map(String::from),
        header: *choices.pick(&[None, Some(true), Some(false)]),
        delimiter: *choices.pick(&[None, None, Some(b';'), Some(b' ')]),
        encoding: *choices.pick(&[None, dvs_files::parse_encoding("windows-1252").ok()]),
        vector: *choices.pick(&[VectorNeed::Required, VectorNeed::Optional, VectorNeed::Absent]),
        ..ReadOptions::default()
    }
}

fn read_rows(path: &Path, choices: &mut Choices) -> anyhow::Result<()> {
    let purpose = *choices.pick(&[Purpose::Points, Purpose::Queries]);
    let element = *choices.pick(&[None, Some(Element::U8), Some(Element::F32)]);
    let input = Input::new(&[path.into()], &options(choices), purpose)?.with_element(element);
    let schema = Schema::new(input.survey()?.vectors);
    schema.check()?;
    let mut reader = Reader::new(input, schema.clone(), None);
    for batch in std::iter::from_fn(|| reader.next_batch().transpose()).take(MOST_BATCHES) {
        for point in batch?.points {
            assert_eq!(schema.check_point(&point), Ok(()));
        }
    }
    Ok(())
}

/// The readers turn a panic into an error, for the sake of the Parquet and HDF5 libraries. One in
/// our own code is a finding all the same. Only its paths, and the standard library's, are relative.
fn abort_on_our_panics() {
    // The first read installs the readers' hook, which this one must precede.
    read_rows(&fixtures().join("f32.npy"), &mut Choices(&[])).expect("the fixture is valid");
    let theirs = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        let is_ours = |file: &Path| file.is_relative() && !file.starts_with("library");
        if panic.location().is_some_and(|place| is_ours(place.file().as_ref())) {
            eprintln!("{panic}");
            std::process::abort();
        }
        theirs(panic);
    }));
}

fn init() {
    // With a handler, the text of each notice is made too.
    dvs_files::set_notice_handler(|_| {});
    abort_on_our_panics();
}

libfuzzer_sys::fuzz_target!(init: init(), |bytes: &[u8]| {
    static SEEDS: LazyLock<Vec<(String, Vec<u8>)>> = LazyLock::new(seeds);
    let choices = &mut Choices(bytes);
    let (extension, mut contents) = choices.pick(&SEEDS).clone();
    choices.edit(&mut contents);
    let folder = TempDir::new().expect("there is a temporary folder");
    let path = folder.path().join("data").with_extension(extension);
    fs::write(&path, contents).expect("the temporary folder has room");
    let outcome = match choices.byte() % 8 {
        6 => dvs_files::read_ids(&path, IdStyle::Mixed, |_, _| {}).map(drop),
        7 => dvs_files::read_truth(&path, 2, IdStyle::Mixed).map(drop),
        _ => read_rows(&path, choices),
    };
    std::hint::black_box(outcome.map_err(|error| format!("{error:#}"))).ok();
});
