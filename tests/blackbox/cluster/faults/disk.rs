//! The controls of `disk.c`, which stands between a node and its files.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

#[derive(Clone, Copy, Debug)]
pub enum Trouble {
    Full,
    Failing,
    Hung,
}

pub struct Disk(PathBuf);

impl Disk {
    pub fn new(folder: PathBuf) -> Self {
        fs::create_dir(&folder).unwrap();
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/blackbox/cluster/faults/disk.c");
        let mut compiler = Command::new("cc");
        compiler.args(["-shared", "-fPIC", "-Wall", "-Wextra", source, "-o"]);
        assert!(compiler.arg(folder.join("disk.so")).status().unwrap().success());
        Self(folder)
    }

    pub fn attach(&self, command: &mut Command) {
        command.env("LD_PRELOAD", self.0.join("disk.so")).env("FAULTY_DISK", &self.0);
    }

    pub fn set(&self, trouble: Trouble, present: bool) {
        let flag = self.0.join(format!("{trouble:?}").to_lowercase());
        if present { fs::write(flag, "") } else { fs::remove_file(flag) }.unwrap();
    }

    /// Takes back every change that was not synced. The node must be dead.
    pub fn lose_power(&self) {
        let paths = fs::read_dir(&self.0).unwrap().map(|entry| entry.unwrap().path());
        for undo in paths.filter(|path| path.extension().is_some_and(|it| it == "undo")) {
            let link = undo.with_extension("file");
            // A sync on another thread may have removed the link as this record was made.
            if link.exists() {
                roll_back(&link, &fs::read(&undo).unwrap());
                fs::remove_file(link).unwrap();
            }
            fs::remove_file(undo).unwrap();
        }
    }
}

/// A record that is cut short was for a change that never came.
fn roll_back(path: &Path, mut undo: &[u8]) {
    let mut records = Vec::new();
    while let Some((head, rest)) = undo.split_first_chunk::<24>() {
        let [size, offset, length] = [0, 1, 2].map(|at| u64::from_ne_bytes(head.as_chunks().0[at]));
        let Some((old, rest)) = rest.split_at_checked(length as usize) else { break };
        records.push((size, offset, old));
        undo = rest;
    }
    let file = File::options().write(true).open(path).unwrap();
    for (size, offset, old) in records.into_iter().rev() {
        file.write_all_at(old, offset).unwrap();
        file.set_len(size).unwrap();
    }
}
