//! SIGTERM and Ctrl-C: the first asks a server to stop, and the second ends it at once.

use std::io;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

#[derive(Clone)]
pub struct Stop(watch::Receiver<bool>);

impl Stop {
    pub fn on_signals() -> io::Result<Self> {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let (asking, asked) = watch::channel(false);
        tokio::spawn(async move {
            loop {
                tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
                if asking.send_replace(true) {
                    // Every acknowledged write is on disk already.
                    std::process::exit(1);
                }
                tracing::info!("stopping");
            }
        });
        Ok(Self(asked))
    }

    /// Is ready once a signal has come.
    pub fn asked(&self) -> impl Future<Output = ()> + use<> {
        let mut asked = self.0.clone();
        async move { drop(asked.wait_for(|asked| *asked).await) }
    }

    /// The outcome of `work`, unless a signal comes first.
    pub async fn or<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            done = work => Some(done),
            () = self.asked() => None,
        }
    }
}
