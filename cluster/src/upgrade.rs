//! Raises the cluster's version, which is the format of its `cluster` record.
//!
//! A process cannot start without reading that record, so once it is raised the older releases
//! refuse to start by themselves.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use dvs_shared::{Error, Result, Version};
use tokio::time::sleep;

use crate::catalog::Catalog;
use crate::format::decode_envelope;
use crate::record::{self, CoordinatorRecord};
use crate::store::Operation;

/// A standby coordinator tries for the `controller` key once a second, so this gives it three tries.
const SURVEY_TIME: Duration = Duration::from_millis(3500);

const SURVEY_INTERVAL: Duration = Duration::from_millis(10);

/// Raises the cluster to the newest version, and answers the versions before and after. It is a
/// conflict while a process runs that cannot follow. Nodes that are down do not count.
pub async fn upgrade(catalog: &Catalog) -> Result<(Version, Version)> {
    let (map, newest) = (catalog.fresh().await?, Version::NEWEST);
    map.check_key(record::CLUSTER)?;
    if map.version == newest {
        return Ok((newest, newest));
    }
    let candidates = survey_candidates(catalog).await?;
    let raised = catalog.update(|map, changes| {
        // A record that cannot be read may be that of an older process.
        map.unreadable.keys().try_for_each(|key| map.check_key(key))?;
        let nodes = map.releases.iter().map(|(name, release)| ("node", name, release));
        let coordinators = candidates.iter().chain(map.coordinators.values());
        let older: BTreeSet<_> = nodes
            .chain(coordinators.map(|it| ("coordinator", &it.address, &it.release)))
            .filter(|(.., release)| release.newest < newest)
            .map(|(role, name, release)| format!("{role} {name} (release {})", release.name))
            .collect();
        if !older.is_empty() {
            return Err(Error::conflict(format_args!(
                "the cluster stays at version {} until these are upgraded or stopped: {}",
                map.version,
                Vec::from_iter(older).join(", ")
            )));
        }
        if map.version < newest {
            changes.set_version(map, newest)?;
        }
        Ok((map.version, newest))
    });
    raised.await
}

/// Finds the coordinators that stand for election. A standby of release 0.1.0 has no key of its
/// own, and shows itself only by taking the `controller` key. So that key is freed whenever someone
/// holds it. This is safe, because each step of a controller depends on the key's revision.
///
/// Later releases leave the key alone meanwhile. All try for it at the same interval, so one that
/// came just before an old one would win every time, and hide it.
async fn survey_candidates(catalog: &Catalog) -> Result<Vec<CoordinatorRecord>> {
    let store = catalog.store();
    let lease = store.grant(2 * SURVEY_TIME).await?;
    let notice = Operation { lease: Some(lease), ..Operation::put(record::SURVEY, Vec::new()) };
    store.transact(Vec::new(), vec![notice]).await?;
    let candidates = unseat_controllers(catalog).await;
    // If this fails, the lease ends by itself.
    let _ = store.revoke(lease).await;
    candidates
}

async fn unseat_controllers(catalog: &Catalog) -> Result<Vec<CoordinatorRecord>> {
    let (store, key, mut candidates) = (catalog.store(), record::CONTROLLER, Vec::new());
    let end = Instant::now() + SURVEY_TIME;
    while Instant::now() < end {
        if let Some(held) = store.get(key).await? {
            let holder = decode_envelope(key, &held.bytes)?;
            candidates.push(CoordinatorRecord { address: holder.record, release: holder.release });
            let removal = Operation { key: key.into(), value: None, lease: None };
            store.transact(vec![(key.into(), held.revision)], vec![removal]).await?;
        }
        sleep(SURVEY_INTERVAL).await;
    }
    Ok(candidates)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::{LeasedKey, Store};

    const OLD_NODE: &str =
        r#"{"format":1,"record":{"address":"a","zone":null,"folder_id":1,"stopping":false}}"#;
    const OLD_CONTROLLER: &str = r#"{"format":1,"record":"old:1"}"#;

    async fn catalog_with(records: &[(&str, &str)]) -> Catalog {
        let store = Store::in_memory();
        let puts = records.iter().map(|(key, text)| Operation::put(key, text.as_bytes().into()));
        store.clone().into_backend().transact(Vec::new(), puts.collect()).await.unwrap();
        Catalog::open(store).await.unwrap()
    }

    async fn written_aliases(catalog: &Catalog) -> String {
        let written = catalog.update(|map, changes| {
            changes.set_aliases(map, &BTreeMap::new());
            Ok(())
        });
        written.await.unwrap();
        let value = catalog.store().get(record::ALIASES).await.unwrap().unwrap();
        String::from_utf8(value.bytes).unwrap()
    }

    #[tokio::test]
    async fn a_new_cluster_has_the_newest_version() {
        let catalog = catalog_with(&[]).await;
        assert_eq!(upgrade(&catalog).await, Ok((Version::NEWEST, Version::NEWEST)));
    }

    #[tokio::test]
    async fn records_keep_format_1_and_new_features_are_refused_until_the_upgrade() {
        let catalog = catalog_with(&[("cluster", r#"{"format":1,"record":7}"#)]).await;
        assert_eq!(written_aliases(&catalog).await, r#"{"format":1,"record":{}}"#);
        let refusal = catalog.map().require(Version::V2, "this").unwrap_err();
        assert!(refusal.to_string().contains("`dvs cluster upgrade`"), "{refusal}");

        assert_eq!(upgrade(&catalog).await, Ok((Version::V1, Version::V2)));
        assert_eq!(written_aliases(&catalog).await, r#"{"format":2,"record":{}}"#);
        assert_eq!(catalog.map().require(Version::V2, "this"), Ok(()));
        assert_eq!(catalog.map().cluster_id, Some(7));
    }

    #[tokio::test]
    async fn the_refusal_names_every_older_process() {
        let cluster = ("cluster", r#"{"format":1,"record":7}"#);
        let older = [("nodes/a", OLD_NODE), ("nodes/b", OLD_NODE), ("controller", OLD_CONTROLLER)];
        let catalog = catalog_with(&[&[cluster], &older[..]].concat()).await;
        let _current = LeasedKey::of_controller(&catalog, "new:1");
        let expected = "the cluster stays at version 1 until these are upgraded or stopped: \
            coordinator old:1 (release 0.1.0), node a (release 0.1.0), node b (release 0.1.0)";
        assert_eq!(upgrade(&catalog).await, Err(Error::conflict(expected)));
    }

    #[tokio::test]
    async fn a_current_coordinator_stands_aside_during_the_survey_and_returns_after_it() {
        let catalog = catalog_with(&[("cluster", r#"{"format":1,"record":7}"#)]).await;
        let current = LeasedKey::of_controller(&catalog, "new:1");
        current.term().wait_for(Option::is_some).await.unwrap();
        assert_eq!(survey_candidates(&catalog).await.unwrap().len(), 1);
        current.term().wait_for(Option::is_some).await.unwrap();
        assert_eq!(catalog.fresh().await.unwrap().controller.as_deref(), Some("new:1"));
    }

    #[tokio::test]
    async fn an_older_process_that_missed_the_upgrade_neither_controls_nor_gets_replicas() {
        let catalog = catalog_with(&[("nodes/a", OLD_NODE), ("controller", OLD_CONTROLLER)]).await;
        assert!(catalog.map().nodes.contains_key("a") && !catalog.map().is_staying("a"));
        let current = LeasedKey::of_controller(&catalog, "new:1");
        current.term().wait_for(Option::is_some).await.unwrap();
        assert_eq!(catalog.fresh().await.unwrap().controller.as_deref(), Some("new:1"));
    }
}
