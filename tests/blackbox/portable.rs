//! A folder that one machine wrote, on another: see [`Build::Other`].

use crate::binary::{Build, Scratch};
use crate::vectors::{encode, random};

const BUILT: usize = 2000;

/// Values of both signs, which are fractions unless `extension` is that of bytes.
fn signed(extension: &str, rows: usize, seed: u64) -> Vec<Vec<f32>> {
    let mut rows = random(rows, 40, seed);
    let scale = if extension == "i8bin" { 1.0 } else { -0.013 };
    rows.iter_mut().flatten().for_each(|value| *value = (*value - 50.0) * scale);
    // Rounding and the sign of zero are where CPUs are most likely to differ.
    rows[1].iter_mut().for_each(|value| *value *= 1e-40);
    rows[2].fill(-0.0);
    rows
}

fn moves_both_ways(extension: &str, flags: &str) {
    let rows = signed(extension, BUILT + 100, 1);
    for (writer, reader) in [(Build::Other, Build::Current), (Build::Current, Build::Other)] {
        let mut dir = Scratch::new();
        dir.write(&format!("base.{extension}"), encode(extension, &rows[..BUILT]));
        dir.write(&format!("new.{extension}"), encode(extension, &rows[BUILT..]));
        dir.write("q.fbin", encode("fbin", &signed(extension, 20, 2)));
        // A short list misses some neighbours, so the answers also depend on the search's path.
        let answers = |dir: &Scratch| {
            assert!(dir.ok("verify c").stdout.contains("2,100 points"));
            dir.ok(&format!("export c out.{extension}"));
            assert!(dir.read(&format!("out.{extension}")) == encode(extension, &rows));
            ["--list 10", "--exact"].map(|how| dir.ok(&format!("search c q.fbin {how}")).stdout)
        };

        dir.using(writer).ok(&format!("build base.{extension} --out c --code-bytes 8 {flags}"));
        dir.ok(&format!("upsert c new.{extension} --first-id {BUILT}"));
        let expected = answers(&dir);
        assert_eq!(expected[0].lines().count(), 20);
        assert_eq!(answers(dir.using(reader)), expected);

        dir.ok("compact c");
        let compacted = answers(&dir);
        assert_eq!(compacted[1], expected[1]);
        assert_eq!(answers(dir.using(writer)), compacted);
    }
}

#[test]
fn floats_under_cosine_give_the_same_answers_on_another_machine() {
    moves_both_ways("fbin", "--metric cosine");
}

#[test]
fn half_floats_under_dot_give_the_same_answers_on_another_machine() {
    moves_both_ways("f16bin", "--metric dot");
}

#[test]
fn signed_bytes_in_the_codecs_of_the_paper_give_the_same_answers_on_another_machine() {
    moves_both_ways("i8bin", "--metric l2 --codecs paper");
}
