//! The one error type, grouped by what the caller should do.

use std::fmt::Display;
use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};

/// The result of anything in dvs that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What the caller should do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Fix the request: it fails the same way every time.
    Invalid,
    /// The collection, point or file does not exist.
    NotFound,
    /// It exists already, or someone else holds it.
    Conflict,
    /// Retry later. A write that fails this way may have been applied.
    Unavailable,
    /// Make room on the disk, then retry.
    OutOfSpace,
    /// Stored data fails its checks: restore it from a replica or a backup.
    Damaged,
    /// Slow down, and retry: the server works, but has more than it can take. A write that fails
    /// this way may have been applied in part.
    Overloaded,
}

/// A failure, with one line that names its file, row or field.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub(crate) kind: ErrorKind,
    pub(crate) message: String,
}

impl Error {
    /// An error of any kind.
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    /// See [`ErrorKind::Invalid`].
    #[doc(hidden)]
    pub fn invalid(message: impl Display) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    /// See [`ErrorKind::NotFound`].
    #[doc(hidden)]
    pub fn not_found(message: impl Display) -> Self {
        Self::new(ErrorKind::NotFound, message)
    }

    /// See [`ErrorKind::Conflict`].
    #[doc(hidden)]
    pub fn conflict(message: impl Display) -> Self {
        Self::new(ErrorKind::Conflict, message)
    }

    /// See [`ErrorKind::Unavailable`].
    #[doc(hidden)]
    pub fn unavailable(message: impl Display) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }

    /// See [`ErrorKind::Overloaded`].
    #[doc(hidden)]
    pub fn overloaded(message: impl Display) -> Self {
        Self::new(ErrorKind::Overloaded, message)
    }

    /// The stored file at `path` fails its checks.
    #[doc(hidden)]
    pub fn damaged(path: &Path, cause: impl Display) -> Self {
        Self::new(ErrorKind::Damaged, format_args!("{} is damaged: {cause}", path.display()))
    }

    /// The operating system refused an operation on `path`.
    #[doc(hidden)]
    pub fn io(path: &Path, cause: io::Error) -> Self {
        use io::ErrorKind as Io;
        let kind = match cause.kind() {
            Io::NotFound => ErrorKind::NotFound,
            Io::AlreadyExists | Io::DirectoryNotEmpty => ErrorKind::Conflict,
            Io::StorageFull | Io::QuotaExceeded => ErrorKind::OutOfSpace,
            Io::PermissionDenied | Io::IsADirectory | Io::NotADirectory => ErrorKind::Invalid,
            Io::UnexpectedEof => return Self::damaged(path, "it ends too early"),
            _ => ErrorKind::Unavailable,
        };
        Self::new(kind, format_args!("{}: {cause}", path.display()))
    }

    /// What the caller should do.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The same error, with `place` (a row, a shard, a field) in front of its message.
    #[must_use]
    #[doc(hidden)]
    pub fn at(self, place: impl Display) -> Self {
        Self::new(self.kind, format_args!("{place}: {}", self.message))
    }
}
