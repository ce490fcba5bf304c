//! `dvs build`, `export`, `info`, `verify`, `plan` and `demo`.

use std::fs;
use std::process::Stdio;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::binary::{Outcome, Scratch};
use crate::vectors::{encode, random};

#[test]
fn an_export_is_the_input_byte_for_byte() {
    let dir = Scratch::new();
    for (extension, shards) in [
        ("fbin", 4),
        ("f16bin", 1),
        ("u8bin", 1),
        ("i8bin", 2),
        ("fvecs", 1),
        ("bvecs", 1),
        ("ivecs", 1),
    ] {
        let file = encode(extension, &random(600, 9, 1));
        dir.write(&format!("in.{extension}"), &file);
        dir.ok(&format!("build in.{extension} --out {extension} --shards {shards}"));
        dir.ok(&format!("export {extension} out.{extension}"));
        assert!(dir.read(&format!("out.{extension}")) == file, "{extension}");
    }
}

#[test]
fn info_accounts_for_the_folder_and_verify_finds_a_flipped_bit() {
    let dir = Scratch::new();
    dir.write("base.u8bin", encode("u8bin", &random(5000, 32, 2)));
    dir.ok("build base.u8bin --out c --metric cosine --degree 16 --code-bytes 8 --codecs paper");
    let info = dir.ok("info c --json").json();
    assert_eq!((&info["points"], &info["dimension"]), (&5000.into(), &32.into()));
    assert_eq!((&info["metric"], &info["raw_bytes"]), (&"cosine".into(), &160_000.into()));
    assert!(dir.ok("info c").stdout.contains("raw vectors"));
    assert!(dir.ok("verify c").stdout.contains("5,000 points"));

    let mut files = vec![dir.path("c")];
    while let Some(at) = files.iter().position(|path| path.is_dir()) {
        let entries = fs::read_dir(files.remove(at)).unwrap();
        files.extend(entries.map(|entry| entry.unwrap().path()));
    }
    let size = |path: &std::path::PathBuf| path.metadata().unwrap().len();
    let on_disk: u64 = files.iter().map(size).sum();
    assert!(on_disk.abs_diff(info["disk_bytes"].as_u64().unwrap()) < 4096, "{on_disk} {info}");

    let largest = files.into_iter().max_by_key(size).unwrap();
    let mut bytes = fs::read(&largest).unwrap();
    bytes[10_000] ^= 4;
    fs::write(&largest, bytes).unwrap();
    dir.fails("verify c", &[largest.file_name().unwrap().to_str().unwrap(), "damaged"]);
}

#[test]
fn a_bad_file_is_refused_by_name_and_row_and_leaves_nothing() {
    let dir = Scratch::new();
    let mut rows = random(20_000, 16, 3);
    dir.write("cut.fbin", &encode("fbin", &rows)[..8 + 64 * 70 + 5]);
    dir.write("cut.fvecs", &encode("fvecs", &rows)[..68 * 3 + 9]);
    dir.write("floats.u8bin", encode("fbin", &rows[..10]));
    dir.write("promise.fbin", [u32::MAX, 4096].map(u32::to_le_bytes).concat());
    dir.write("empty.fbin", []);
    rows[19_999][5] = f32::NAN;
    dir.write("nan.fbin", encode("fbin", &rows));
    rows[7].push(1.0);
    dir.write("ragged.fvecs", encode("fvecs", &rows[..20]));
    dir.write("base.xyz", "?");
    let before = dir.names();
    let faults = [
        ("cut.fbin", "cut off in row 70"),
        ("cut.fvecs", "row 3 is cut off"),
        ("floats.u8bin", "another element type"),
        ("promise.fbin", "promises 4294967295 rows"),
        ("empty.fbin", "empty"),
        ("nan.fbin", "row 19999: column 5 is NaN"),
        ("ragged.fvecs", "row 7: it has dimension 17"),
        ("base.xyz", "--format"),
        ("absent.fbin", "No such file"),
    ];
    for (file, cause) in faults {
        dir.fails(&format!("build {file} --out c --shards 2"), &[file, cause]);
        assert_eq!(dir.names(), before, "{file}");
    }
}

#[test]
fn an_existing_target_is_left_as_it_is() {
    let dir = Scratch::new();
    dir.write("a.fbin", encode("fbin", &random(3, 2, 4)));
    dir.write("b.fbin", encode("fbin", &random(5, 2, 5)));
    dir.ok("build a.fbin --out first");
    dir.fails("build b.fbin --out first", &["first", "exists"]);
    dir.fails("build b.fbin --out a.fbin", &["a.fbin"]);
    dir.fails("info absent", &["absent"]);
    assert_eq!(dir.ok("info first --json").json()["points"], 3);
    assert_eq!(dir.names(), ["a.fbin", "b.fbin", "first"]);
}

#[test]
fn a_failed_export_keeps_the_old_file() {
    let dir = Scratch::new();
    dir.write("base.fbin", encode("fbin", &[vec![1.0, 2.0], vec![3.0, 0.1]]));
    dir.ok("build base.fbin --out c");
    for file in ["out.u8bin", "out.f16bin", "out.ivecs"] {
        dir.write(file, "old");
        dir.fails(&format!("export c {file}"), &[file, "point 1: column 1 is 0.1"]);
        assert_eq!(dir.read(file), b"old");
    }
    assert_eq!(dir.names(), ["base.fbin", "c", "out.f16bin", "out.ivecs", "out.u8bin"]);
}

#[test]
fn ctrl_c_leaves_nothing() {
    let dir = Scratch::new();
    // A hole reads as zeros: far more rows than can be built before the signal comes.
    dir.write("base.u8bin", [3_000_000u32, 64].map(u32::to_le_bytes).concat());
    let file = fs::File::options().write(true).open(dir.path("base.u8bin")).unwrap();
    file.set_len(8 + 3_000_000 * 64).unwrap();
    let build = dir.command("build base.u8bin --out c").stderr(Stdio::piped()).spawn().unwrap();
    let deadline = Instant::now() + Duration::from_secs(60);
    while dir.names().len() == 1 && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(5));
    }
    kill_process(Pid::from_child(&build), Signal::INT).unwrap();
    let output = build.wait_with_output().unwrap();
    assert!(
        String::from_utf8_lossy(&output.stderr).ends_with("error: interrupted\n"),
        "{output:?}"
    );
    assert_eq!(dir.names(), ["base.u8bin"]);
}

/// Runs a command, and answers its peak resident memory as the kernel last showed it.
fn peak_bytes(dir: &Scratch, line: &str) -> u64 {
    let (mut child, mut peak_kib) = (dir.command(line).stdout(Stdio::null()).spawn().unwrap(), 0);
    while child.try_wait().unwrap().is_none() {
        let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
        let field = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        peak_kib = field.map_or(peak_kib, |kib| kib.trim_end_matches("kB").trim().parse().unwrap());
        std::thread::sleep(Duration::from_millis(2));
    }
    assert!(child.wait().unwrap().success() && peak_kib > 0, "dvs {line}");
    peak_kib * 1024
}

#[test]
fn data_four_times_the_least_budget_builds_and_exports_within_it() {
    const ROWS: usize = 244_000;
    let dir = Scratch::new();
    // Every row is a different stretch of one long random row, which is quick to make.
    let long = encode("fbin", &random(1, ROWS + 512, 6)).split_off(8);
    let mut file = [ROWS as u32, 512].map(u32::to_le_bytes).concat();
    (0..ROWS).for_each(|row| file.extend_from_slice(&long[4 * row..][..2048]));
    dir.write("base.fbin", &file);

    let build = "build base.fbin --out c --code-bytes 16 --degree 8 --memory";
    let Outcome { code, stderr, .. } = dir.run(&format!("{build} 1MiB"));
    assert_eq!((code, dir.names()), (Some(1), vec!["base.fbin".to_owned()]), "{stderr}");
    let least = stderr.split_whitespace().last().unwrap();
    let budget = least.strip_suffix("MiB").unwrap().parse::<u64>().unwrap() << 20;
    assert!(file.len() as u64 >= 4 * budget, "{stderr}");

    for command in [build, "export c out.fbin --memory", "verify c --memory"] {
        let peak = peak_bytes(&dir, &format!("{command} {least}"));
        assert!(peak <= budget, "dvs {command} {least} took {} MiB", peak >> 20);
    }
    assert!(dir.read("out.fbin") == file);
}

#[test]
fn a_plan_from_a_sample_predicts_a_larger_build() {
    let dir = Scratch::new();
    let rows = random(20_000, 32, 7);
    dir.write("sample.u8bin", encode("u8bin", &rows[..5000]));
    dir.write("base.u8bin", encode("u8bin", &rows));
    dir.ok("build base.u8bin --out c");
    let built = dir.ok("info c --json").json()["disk_bytes"].as_f64().unwrap();
    let plan = dir.ok("plan --points 20k --sample sample.u8bin --json").json();
    let ratio = plan["disk_bytes"].as_f64().unwrap() / built;
    assert!((0.85..1.15).contains(&ratio), "{plan} for {built}");
    dir.fails("plan --points 20k --sample sample.u8bin --dimension 9", &["dimension 32"]);
}

#[test]
fn a_plan_needs_no_sample_and_refuses_nodes_that_are_too_small() {
    let dir = Scratch::new();
    let plan = dir.ok("plan --points 100000000000 --dimension 768 --replicas 2 --json").json();
    assert_eq!(plan["raw_bytes"], 307_200_000_000_000u64);
    assert!(plan["nodes"].as_u64().unwrap() >= 2 * 307_200_000_000_000 / (2 << 40), "{plan}");
    assert!(dir.ok("plan --points 1e9 --dimension 128").stdout.contains("1,000,000,000 points"));
    dir.fails("plan --points 1e11 --dimension 768 --node-memory 1GiB", &["--node-memory"]);
}

#[test]
fn the_demo_runs_and_cleans_up() {
    let dir = Scratch::new();
    let shown = dir.ok("demo --points 5000").stdout;
    let last_list = shown.lines().find(|line| line.trim_start().starts_with("100 ")).unwrap();
    let recall: f64 = last_list.split_whitespace().nth(1).unwrap().parse().unwrap();
    assert!(recall >= 0.98 && shown.contains("5,000 points sound"), "{shown}");
    assert!(dir.names().is_empty());
}
