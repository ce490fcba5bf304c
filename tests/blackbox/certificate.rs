//! A certificate for a test's servers.

use std::net::Ipv4Addr;
use std::process::Command;

use crate::binary::{Outcome, Scratch};

/// Writes `NAME.pem`, which is signed by itself and valid for `host`, and `NAME.key`.
pub fn write_certificate(dir: &Scratch, name: &str, host: Ipv4Addr) {
    let line = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
         -addext subjectAltName=IP:{host} -addext basicConstraints=CA:FALSE \
         -out {name}.pem -keyout {name}.key"
    );
    let mut openssl = Command::new("openssl");
    let made = Outcome::of(openssl.current_dir(dir.path(".")).args(line.split_whitespace()));
    assert_eq!(made.code, Some(0), "{}", made.stderr);
}
