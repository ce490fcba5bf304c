//! Runs the `dvs` binary in a folder of its own.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::{env, fs};

use serde_json::Value;
use tempfile::TempDir;

/// Which `dvs` to run.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "etcd"), allow(dead_code))]
pub enum Build {
    Current,
    /// This version as another machine runs it: the program that `TEST_OTHER_DVS` names, or else the
    /// current one with the scalar kernels.
    Other,
    /// The last release, which the first use builds from the git history.
    Released,
}

static RELEASED: LazyLock<PathBuf> = LazyLock::new(|| {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/released");
    let Outcome { code, stdout, stderr } = Outcome::of(&mut Command::new(script));
    assert_eq!(code, Some(0), "scripts/released failed:\n{stderr}");
    stdout.trim_end().into()
});

/// The program under test. `TEST_DVS` names another, such as a script that starts an emulator.
pub fn program() -> PathBuf {
    env::var_os("TEST_DVS").map_or(env!("CARGO_BIN_EXE_dvs").into(), Into::into)
}

/// The binary, without the `DVS_*` settings of whoever runs the tests.
fn dvs(build: Build) -> Command {
    let other = env::var_os("TEST_OTHER_DVS");
    let mut command = match build {
        Build::Current => Command::new(program()),
        Build::Other => Command::new(other.as_ref().map_or_else(program, Into::into)),
        Build::Released => Command::new(&*RELEASED),
    };
    for (name, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"DVS_"))
    {
        command.env_remove(name);
    }
    if matches!(build, Build::Other) && other.is_none() {
        command.env("DVS_SIMD", "scalar");
    }
    command.stdin(Stdio::null());
    command
}

/// A working directory that goes when the test ends.
pub struct Scratch {
    folder: TempDir,
    build: Build,
}

impl Scratch {
    /// It is under `target/`, because `/tmp` may be in memory and refuse direct I/O.
    pub fn new() -> Self {
        Self {
            folder: TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap(),
            build: Build::Current,
        }
    }

    /// Runs this build from now on.
    pub fn using(&mut self, build: Build) -> &Self {
        self.build = build;
        self
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// The names in the folder, hidden ones too, in order.
    pub fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(self.folder.path()).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// `dvs` in this folder, with the words of `line` as its arguments.
    pub fn command(&self, line: &str) -> Command {
        let mut command = dvs(self.build);
        command.current_dir(self.folder.path()).args(line.split_whitespace());
        command
    }

    pub fn run(&self, line: &str) -> Outcome {
        Outcome::of(&mut self.command(line))
    }

    /// Runs a command that must succeed.
    #[track_caller]
    pub fn ok(&self, line: &str) -> Outcome {
        let outcome = self.run(line);
        assert_eq!(outcome.code, Some(0), "dvs {line}\n{}", outcome.stderr);
        outcome
    }

    /// Runs a command that must fail with one line of error that has all the `words`.
    #[track_caller]
    pub fn fails(&self, line: &str, words: &[&str]) {
        let Outcome { code, stderr, .. } = self.run(line);
        assert_eq!(code, Some(1), "dvs {line}\n{stderr}");
        let last = stderr.lines().last().unwrap_or_default();
        assert!(
            last.starts_with("error: ") && !stderr.contains("panicked"),
            "dvs {line}\n{stderr}"
        );
        for word in words {
            assert!(last.contains(word), "dvs {line}: no {word:?} in {last:?}");
        }
    }
}

/// How a command ended.
#[derive(Debug)]
pub struct Outcome {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        Self {
            code: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }

    /// Standard output as one JSON value.
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }

    /// Standard output as one JSON value a line.
    pub fn json_lines(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
