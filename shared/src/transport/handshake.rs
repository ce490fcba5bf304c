//! The first bytes of a connection: both ends agree on a version, and check the role and the key.
//!
//! ```text
//! server  greeting: "DVS\0" | version u16 | role u8 | has key u8 | nonce [32]
//! client  greeting, with the role that it wants | HMAC-SHA256(key, "client" | both greetings)
//! server  accepted u8 | HMAC-SHA256(key, "server" | both greetings), or zeros if it refuses
//!
//! nonce   "VERSIONS" | oldest u16 | newest u16 | random [20]
//! ```
//!
//! A client of version 1 accepts no other number, and the server speaks first. So a server always
//! greets with 1, and offers its range in the nonce, which the HMAC covers. The nonce of a server
//! that knows only version 1 is all random. The client greets with the highest common version,
//! which is then that of the connection.

use std::ops::RangeInclusive;
use std::time::Duration;

use ring::hmac;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{ConnectError, Stream};
use crate::{Error, Version};

type Result<T> = std::result::Result<T, ConnectError>;

/// The time that each end allows for connecting, TLS and the handshake.
pub(super) const HANDSHAKE_TIME: Duration = Duration::from_secs(5);

const MAGIC: [u8; 4] = *b"DVS\0";
const RANGE_MARKER: [u8; 8] = *b"VERSIONS";
const SUPPORTED: RangeInclusive<Version> = Version::OLDEST..=Version::NEWEST;
const GREETING_BYTES: usize = 40;
const PROOF_BYTES: usize = 32;

/// Which service a port offers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The one that clients call.
    Coordinator = 1,
    /// The one that coordinators and other nodes call.
    Node = 2,
}

struct Greeting([u8; GREETING_BYTES]);

impl Greeting {
    fn new(version: Version, role: Role, key: Option<&str>) -> Self {
        let mut bytes: [u8; GREETING_BYTES] = rand::random();
        bytes[..4].copy_from_slice(&MAGIC);
        bytes[4..6].copy_from_slice(&version.0.to_le_bytes());
        bytes[6] = role as u8;
        bytes[7] = key.is_some().into();
        bytes[8..16].copy_from_slice(&RANGE_MARKER);
        bytes[16..18].copy_from_slice(&SUPPORTED.start().0.to_le_bytes());
        bytes[18..20].copy_from_slice(&SUPPORTED.end().0.to_le_bytes());
        Self(bytes)
    }

    /// Only the first six bytes are sure to mean the same in a version that is not `accepted`.
    async fn read(
        stream: &mut dyn Stream,
        role: Role,
        accepted: RangeInclusive<Version>,
    ) -> Result<Self> {
        let mut greeting = Self([0; GREETING_BYTES]);
        stream.read_exact(&mut greeting.0[..6]).await.map_err(cut_off)?;
        if greeting.0[..4] != MAGIC {
            return invalid("the other end does not speak the RPC protocol of dvs");
        }
        let version = greeting.version();
        if !accepted.contains(&version) {
            return no_common_version(&(version..=version));
        }
        stream.read_exact(&mut greeting.0[6..]).await.map_err(cut_off)?;
        match role {
            _ if greeting.0[6] == role as u8 => Ok(greeting),
            Role::Coordinator => invalid("this is a node's port, not a coordinator's"),
            Role::Node => invalid("this is a coordinator's port, not a node's"),
        }
    }

    fn version(&self) -> Version {
        self.version_at(4)
    }

    fn offered(&self) -> RangeInclusive<Version> {
        if self.0[8..16] == RANGE_MARKER {
            self.version_at(16)..=self.version_at(18)
        } else {
            Version::V1..=Version::V1
        }
    }

    fn version_at(&self, offset: usize) -> Version {
        Version(u16::from_le_bytes([self.0[offset], self.0[offset + 1]]))
    }

    fn has_key(&self) -> bool {
        self.0[7] != 0
    }
}

/// What each end signs, and the key that it signs with.
struct Transcript {
    key: hmac::Key,
    greetings: Vec<u8>,
}

impl Transcript {
    fn new(key: Option<&str>, server: &Greeting, client: &Greeting) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, key.unwrap_or_default().as_bytes());
        Self { key, greetings: [server.0, client.0].concat() }
    }

    fn prove(&self, side: &[u8]) -> hmac::Tag {
        hmac::sign(&self.key, &[side, &self.greetings].concat())
    }

    /// Compares in constant time.
    fn accepts(&self, side: &[u8], proof: &[u8]) -> bool {
        hmac::verify(&self.key, &[side, &self.greetings].concat(), proof).is_ok()
    }
}

/// Answers the version that the client chose.
pub(super) async fn as_server(
    stream: &mut dyn Stream,
    role: Role,
    key: Option<&str>,
) -> Result<Version> {
    let ours = Greeting::new(Version::V1, role, key);
    send(stream, &[&ours.0]).await?;
    let theirs = Greeting::read(stream, role, SUPPORTED).await?;
    let transcript = Transcript::new(key, &ours, &theirs);
    let mut proof = [0; PROOF_BYTES];
    stream.read_exact(&mut proof).await.map_err(cut_off)?;
    if !transcript.accepts(b"client", &proof) {
        send(stream, &[&[0; 1 + PROOF_BYTES]]).await?;
        return invalid("the key is wrong");
    }
    send(stream, &[&[1], transcript.prove(b"server").as_ref()]).await?;
    Ok(theirs.version())
}

/// Answers the highest version that both ends speak.
pub(super) async fn as_client(
    stream: &mut dyn Stream,
    role: Role,
    key: Option<&str>,
) -> Result<Version> {
    let theirs = Greeting::read(stream, role, Version::V1..=Version::V1).await?;
    let offered = theirs.offered();
    let version = *offered.end().min(SUPPORTED.end());
    if !offered.contains(&version) || !SUPPORTED.contains(&version) {
        return no_common_version(&offered);
    }
    match (theirs.has_key(), key.is_some()) {
        (true, false) => return invalid("the server wants a key: set DVS_API_KEY"),
        (false, true) => return invalid("a key was given, but the server has none to match it"),
        _ => {}
    }
    let ours = Greeting::new(version, role, key);
    let transcript = Transcript::new(key, &theirs, &ours);
    send(stream, &[&ours.0, transcript.prove(b"client").as_ref()]).await?;
    let mut reply = [0; 1 + PROOF_BYTES];
    stream.read_exact(&mut reply).await.map_err(cut_off)?;
    if reply[0] == 1 && transcript.accepts(b"server", &reply[1..]) {
        return Ok(version);
    }
    invalid("the key is not the server's")
}

async fn send(stream: &mut dyn Stream, parts: &[&[u8]]) -> Result<()> {
    stream.write_all(&parts.concat()).await.map_err(cut_off)?;
    stream.flush().await.map_err(cut_off)
}

fn invalid<T>(message: &str) -> Result<T> {
    Err(Error::invalid(message).into())
}

fn no_common_version<T>(theirs: &RangeInclusive<Version>) -> Result<T> {
    let describe = |range: &RangeInclusive<Version>| match (range.start(), range.end()) {
        (oldest, newest) if oldest == newest => format!("version {oldest}"),
        (oldest, newest) => format!("versions {oldest} to {newest}"),
    };
    invalid(&format!(
        "the other end speaks protocol {}, and this end {}: upgrade the older one",
        describe(theirs),
        describe(&SUPPORTED)
    ))
}

fn cut_off(cause: std::io::Error) -> ConnectError {
    let message = format!("the handshake was cut off ({cause}); {NO_GREETING_HINT}");
    ConnectError::io(&cause, Error::unavailable(message))
}

/// A TLS port and an HTTP port both wait for the client to speak first.
pub(super) const NO_GREETING_HINT: &str =
    "is it a running RPC port, and do both ends agree on TLS?";
