//! Notices: the decisions about a file that its user may want to know of.

use std::fmt::Display;
use std::sync::OnceLock;

static HANDLER: OnceLock<fn(&str)> = OnceLock::new();

/// Sends the notices of the whole process to `handler`; until then they are dropped. Only the
/// first call counts. A notice may be repeated for every row, and comes on the thread that reads.
pub fn set_notice_handler(handler: fn(&str)) {
    HANDLER.get_or_init(|| handler);
}

pub fn notice(message: impl Display) {
    if let Some(handler) = HANDLER.get() {
        handler(&message.to_string());
    }
}
