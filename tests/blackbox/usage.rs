//! Wrong usage, completions and manual pages.

use crate::binary::Scratch;

#[test]
fn wrong_usage_exits_with_status_2() {
    let dir = Scratch::new();
    for line in ["", "frobnicate", "completions", "completions bash --log-format xml"] {
        assert_eq!(dir.run(line).code, Some(2), "dvs {line}");
    }
}

#[test]
fn completions_and_manual_pages_know_the_flags() {
    let dir = Scratch::new();
    assert!(dir.ok("completions bash").stdout.contains("--log-format"));
    dir.ok("man pages");
    assert!(String::from_utf8(dir.read("pages/dvs.1")).unwrap().contains(r"log\-format"));
}
