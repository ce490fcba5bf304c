//! Ctrl-C and SIGTERM, for servers and for the commands that have something to take back.

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

/// Once one exists, the first signal no longer ends the process. The second does.
#[derive(Clone)]
pub struct Interrupt(watch::Receiver<bool>);

impl Interrupt {
    pub fn watch() -> Result<Self> {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let (sender, receiver) = watch::channel(false);
        tokio::spawn(async move {
            loop {
                tokio::select! {
                    _ = interrupt.recv() => {}
                    _ = terminate.recv() => {}
                }
                if sender.send_replace(true) {
                    // Every acknowledged write is on disk already.
                    std::process::exit(1);
                }
                tracing::info!("stopping");
            }
        });
        Ok(Self(receiver))
    }

    pub fn is_signalled(&self) -> bool {
        *self.0.borrow()
    }

    /// Is ready once a signal has come.
    pub fn wait(&self) -> impl Future<Output = ()> + use<> {
        let mut signalled = self.0.clone();
        async move { drop(signalled.wait_for(|signalled| *signalled).await) }
    }

    /// The outcome of `work`, unless a signal comes first and it is dropped.
    pub async fn cancel_on_signal<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.wait() => None,
            outcome = work => Some(outcome),
        }
    }

    /// As [`Interrupt::cancel_on_signal`], where a signal is a failure.
    pub async fn or<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.cancel_on_signal(work).await.context("interrupted")?
    }
}
