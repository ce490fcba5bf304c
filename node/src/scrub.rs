//! Reads every replica through now and then, to find damage before a query does.

use std::sync::Arc;

use tokio::time::sleep;

use crate::reconciler::Reconciler;

/// Checks one replica at a time, spread evenly over the interval.
pub(crate) async fn scrub(reconciler: Arc<Reconciler>) {
    let Some(interval) = reconciler.context.settings.scrub_interval else { return };
    loop {
        let ids: Vec<_> = reconciler.replicas().iter().map(|replica| replica.id).collect();
        if ids.is_empty() {
            sleep(interval).await;
        }
        for &id in &ids {
            sleep(interval / ids.len() as u32).await;
            if let Ok(replica) = reconciler.replica(id) {
                // Damage is acted on where it is found, and anything else is for the next round.
                let _ = replica.verify().await;
            }
        }
    }
}
