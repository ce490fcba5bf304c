//! The first bytes of a connection: both ends check the version, the role and the key.
//!
//! ```text
//! server  greeting: "DVS\0" | version u16 | role u8 | has key u8 | nonce [32]
//! client  greeting, with the role that it wants | HMAC-SHA256(key, "client" | both greetings)
//! server  accepted u8 | HMAC-SHA256(key, "server" | both greetings), or zeros if it refuses
//! ```
//!
//! Every later version must keep the first six bytes.

use std::time::Duration;

use ring::hmac;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Stream;
use crate::service::PROTOCOL_VERSION;
use crate::{Error, Result};

/// The time that each end allows for connecting, TLS and the handshake.
pub(super) const HANDSHAKE_TIME: Duration = Duration::from_secs(5);

const MAGIC: [u8; 4] = *b"DVS\0";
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
    fn new(role: Role, key: Option<&str>) -> Self {
        let mut bytes: [u8; GREETING_BYTES] = rand::random();
        bytes[..4].copy_from_slice(&MAGIC);
        bytes[4..6].copy_from_slice(&PROTOCOL_VERSION.to_le_bytes());
        bytes[6] = role as u8;
        bytes[7] = key.is_some().into();
        Self(bytes)
    }

    async fn read(stream: &mut dyn Stream, role: Role) -> Result<Self> {
        let mut bytes = [0; GREETING_BYTES];
        stream.read_exact(&mut bytes[..6]).await.map_err(cut_off)?;
        if bytes[..4] != MAGIC {
            return Err(Error::invalid("the other end does not speak the RPC protocol of dvs"));
        }
        let version = u16::from_le_bytes([bytes[4], bytes[5]]);
        if version != PROTOCOL_VERSION {
            return Err(Error::invalid(format_args!(
                "the other end speaks protocol version {version}, and this end {PROTOCOL_VERSION}"
            )));
        }
        stream.read_exact(&mut bytes[6..]).await.map_err(cut_off)?;
        match role {
            _ if bytes[6] == role as u8 => Ok(Self(bytes)),
            Role::Coordinator => Err(Error::invalid("this is a node's port, not a coordinator's")),
            Role::Node => Err(Error::invalid("this is a coordinator's port, not a node's")),
        }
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

pub(super) async fn as_server(
    stream: &mut dyn Stream,
    role: Role,
    key: Option<&str>,
) -> Result<()> {
    let ours = Greeting::new(role, key);
    send(stream, &[&ours.0]).await?;
    let transcript = Transcript::new(key, &ours, &Greeting::read(stream, role).await?);
    let mut proof = [0; PROOF_BYTES];
    stream.read_exact(&mut proof).await.map_err(cut_off)?;
    if transcript.accepts(b"client", &proof) {
        return send(stream, &[&[1], transcript.prove(b"server").as_ref()]).await;
    }
    send(stream, &[&[0; 1 + PROOF_BYTES]]).await?;
    Err(Error::invalid("the key is wrong"))
}

pub(super) async fn as_client(
    stream: &mut dyn Stream,
    role: Role,
    key: Option<&str>,
) -> Result<()> {
    let theirs = Greeting::read(stream, role).await?;
    match (theirs.has_key(), key.is_some()) {
        (true, false) => return Err(Error::invalid("the server wants a key: set DVS_API_KEY")),
        (false, true) => {
            return Err(Error::invalid("a key was given, but the server has none to match it"));
        }
        _ => {}
    }
    let ours = Greeting::new(role, key);
    let transcript = Transcript::new(key, &theirs, &ours);
    send(stream, &[&ours.0, transcript.prove(b"client").as_ref()]).await?;
    let mut verdict = [0; 1 + PROOF_BYTES];
    stream.read_exact(&mut verdict).await.map_err(cut_off)?;
    if verdict[0] == 1 && transcript.accepts(b"server", &verdict[1..]) {
        return Ok(());
    }
    Err(Error::invalid("the key is not the server's"))
}

async fn send(stream: &mut dyn Stream, parts: &[&[u8]]) -> Result<()> {
    stream.write_all(&parts.concat()).await.map_err(cut_off)?;
    stream.flush().await.map_err(cut_off)
}

fn cut_off(cause: std::io::Error) -> Error {
    Error::unavailable(format_args!("the handshake was cut off ({cause}); {SILENCE_HINT}"))
}

/// A TLS port and an HTTP port both wait for the client to speak first.
pub(super) const SILENCE_HINT: &str = "is it a running RPC port, and do both ends agree on TLS?";
