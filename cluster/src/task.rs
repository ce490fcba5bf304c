//! A background task that ends with its owner.

use tokio::task::JoinHandle;

/// Runs a future until it ends or this is dropped.
#[must_use = "dropping a task stops it"]
pub struct Task(JoinHandle<()>);

impl Task {
    /// Starts `work` on the current runtime.
    pub fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(tokio::spawn(work))
    }

    /// Stops the work, and waits until it has let go of everything.
    pub async fn stop(mut self) {
        self.0.abort();
        let _ = (&mut self.0).await;
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}
