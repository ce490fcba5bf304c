//! Ctrl-C and SIGTERM, for the commands that have something to take back.

use anyhow::{Result, anyhow};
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
                    std::process::exit(1);
                }
            }
        });
        Ok(Self(receiver))
    }

    pub fn has_come(&self) -> bool {
        *self.0.borrow()
    }

    /// The outcome of `work`, unless a signal comes first and it is dropped.
    pub async fn or<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut signalled = self.0.clone();
        tokio::select! {
            biased;
            Ok(_) = signalled.wait_for(|signalled| *signalled) => Err(anyhow!("interrupted")),
            outcome = work => outcome,
        }
    }
}
