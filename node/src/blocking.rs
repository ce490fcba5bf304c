//! Calls the engine and the file system, which block, from async code.

use std::any::Any;

use dvs_shared::{Error, Result};
use tokio::task::JoinError;

/// Runs `work` on a blocking thread, inside the current span.
pub(crate) async fn spawn<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, JoinError> {
    let span = tracing::Span::current();
    tokio::task::spawn_blocking(move || span.in_scope(work)).await
}

/// As [`spawn`], and a panic becomes an error.
pub(crate) async fn run<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    spawn(work).await.unwrap_or_else(|cause| Err(interrupted(cause)))
}

pub(crate) fn interrupted(cause: JoinError) -> Error {
    match cause.try_into_panic() {
        Ok(panic) => Error::unavailable(format_args!("internal error: {}", message(&*panic))),
        Err(_) => Error::unavailable("the node is stopping"),
    }
}

fn message(panic: &(dyn Any + Send)) -> &str {
    let owned = panic.downcast_ref::<String>().map(String::as_str);
    owned.or_else(|| panic.downcast_ref::<&str>().copied()).unwrap_or("a panic")
}
