//! Machines that refuse io_uring or direct I/O, or that lack an instruction set.

use std::collections::BTreeMap;

use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

use crate::binary::{Outcome, Scratch};
use crate::vectors::{encode, random};

/// Runs `lines` where the kernel answers `errno` to a system call that meets the `rules`.
fn refusing(
    dir: &Scratch,
    (call, rules): (i64, Vec<SeccompRule>),
    errno: i32,
    lines: [&str; 2],
) -> [Outcome; 2] {
    let (calls, refusal) = (BTreeMap::from([(call, rules)]), SeccompAction::Errno(errno as u32));
    let machine = std::env::consts::ARCH.try_into().unwrap();
    let filter = SeccompFilter::new(calls, SeccompAction::Allow, refusal, machine).unwrap();
    // A filter binds its thread for good, and the processes that the thread starts.
    let confined = || {
        seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
        lines.map(|line| dir.ok(line))
    };
    std::thread::scope(|scope| scope.spawn(confined).join().unwrap())
}

#[test]
fn every_fallback_gives_the_same_answers_and_warns_once() {
    let dir = Scratch::new();
    // The vectors pass a MiB, from where an export reads ahead.
    let base = encode("u8bin", &random(12_000, 120, 1));
    dir.write("base.u8bin", &base);
    dir.write("q.u8bin", encode("u8bin", &random(40, 120, 2)));
    dir.ok("build base.u8bin --out c --code-bytes 16 --degree 8");
    let search = "search c q.u8bin --list 14";
    let usual = dir.ok(search).stdout;
    assert_eq!(usual.lines().count(), 40);

    let direct = SeccompCmpOp::MaskedEq(libc::O_DIRECT as u64);
    let direct = SeccompCondition::new(2, SeccompCmpArgLen::Dword, direct, libc::O_DIRECT as u64);
    let direct = SeccompRule::new(vec![direct.unwrap()]).unwrap();
    let refusals = [
        ("io_uring", (libc::SYS_io_uring_setup, Vec::new()), libc::EPERM),
        ("O_DIRECT", (libc::SYS_openat, vec![direct]), libc::EINVAL),
    ];
    for (name, call, errno) in refusals {
        let [found, _] = refusing(&dir, call, errno, [search, &format!("export c {name}.u8bin")]);
        assert_eq!(found.stdout, usual, "without {name}");
        assert_eq!(
            found.stderr.matches(&format!("{name} is refused")).count(),
            1,
            "{}",
            found.stderr
        );
        assert!(dir.read(&format!("{name}.u8bin")) == base, "the export without {name} differs");
    }
    dir.ok("export c usual.u8bin");
    assert!(dir.read("usual.u8bin") == base, "the export differs");
    assert_eq!(Outcome::of(dir.command(search).env("DVS_SIMD", "scalar")).stdout, usual);
}
