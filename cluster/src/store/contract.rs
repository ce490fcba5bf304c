//! What both kinds of store promise, tested on each.

use std::time::Duration;

use tokio::time::sleep;

use super::{Backend, Event, Operation, Revision, Store, Watch};

fn put(key: &str, text: &str) -> Operation {
    Operation::put(key, text.into())
}

fn remove(key: &str) -> Operation {
    Operation { value: None, ..put(key, "") }
}

async fn write(store: &dyn Backend, operations: Vec<Operation>) -> Revision {
    store.transact(Vec::new(), operations).await.unwrap().unwrap()
}

async fn events(watch: &mut dyn Watch, count: usize) -> Vec<(Revision, String, bool)> {
    let mut seen = Vec::new();
    while seen.len() < count {
        let brief = |event: Event| (event.revision, event.key, event.value.is_some());
        seen.extend(watch.next().await.unwrap().into_iter().map(brief));
    }
    seen
}

async fn a_transaction_is_all_or_nothing(store: &dyn Backend) {
    let both = |text| vec![put("a", text), put("b", text)];
    let first = store.transact(vec![("a".into(), 0)], both("1")).await.unwrap().unwrap();
    for stale in [vec![("a".into(), 0)], vec![("a".into(), first), ("b".into(), first + 1)]] {
        assert_eq!(store.transact(stale, both("2")).await, Ok(None));
    }
    let (revision, values) = store.list().await.unwrap();
    assert!(revision >= first);
    let listed: Vec<_> = values.iter().map(|(k, v)| (&**k, &*v.bytes, v.revision)).collect();
    assert_eq!(listed, [("a", &b"1"[..], first), ("b", b"1", first)]);
    let removed = store.transact(vec![("b".into(), first)], vec![remove("a")]).await.unwrap();
    assert!(removed > Some(first));
    assert_eq!(store.get("a").await, Ok(None));
}

async fn one_of_many_racing_swaps_wins(store: &dyn Backend) {
    let swaps = (0..8).map(|_| store.transact(vec![("race".into(), 0)], vec![put("race", "won")]));
    let outcomes = futures::future::try_join_all(swaps).await.unwrap();
    assert_eq!(outcomes.iter().flatten().count(), 1);
}

async fn a_watch_misses_nothing_since_its_revision(store: &dyn Backend) {
    let start = write(store, vec![put("w", "0")]).await;
    let earlier = write(store, vec![put("w", "1"), put("x", "1")]).await;
    let mut watch = store.watch(start).await.unwrap();
    let later = write(store, vec![remove("w")]).await;
    let expected =
        [(earlier, "w".into(), true), (earlier, "x".into(), true), (later, "w".into(), false)];
    assert_eq!(events(&mut *watch, 3).await, expected);
}

async fn a_key_goes_with_its_lease(store: &dyn Backend) {
    let leased = async |key, seconds| {
        let lease = store.grant(Duration::from_secs(seconds)).await.unwrap();
        (lease, write(store, vec![Operation { lease: Some(lease), ..put(key, "") }]).await)
    };
    let ((kept, _), (left, revision)) = (leased("kept", 4).await, leased("left", 5).await);
    let mut watch = store.watch(revision).await.unwrap();
    let renew = async {
        while store.keep_alive(kept).await != Ok(false) {
            sleep(Duration::from_millis(200)).await;
        }
    };
    tokio::select! {
        seen = events(&mut *watch, 1) => assert_eq!((&*seen[0].1, seen[0].2), ("left", false)),
        () = renew => panic!("a lease ended although it was renewed"),
    }
    assert_eq!(store.keep_alive(left).await, Ok(false));
    assert_eq!(store.get("kept").await.unwrap().unwrap().lease, Some(kept));
    store.revoke(kept).await.unwrap();
    assert_eq!(store.get("kept").await, Ok(None));
}

async fn keeps_the_contract(store: &dyn Backend) {
    a_transaction_is_all_or_nothing(store).await;
    one_of_many_racing_swaps_wins(store).await;
    a_watch_misses_nothing_since_its_revision(store).await;
    a_key_goes_with_its_lease(store).await;
}

async fn a_watch_from_a_forgotten_revision_fails(store: &dyn Backend) {
    let watched = async { store.watch(1).await?.next().await };
    assert!(watched.await.is_err());
}

#[tokio::test]
async fn the_embedded_store_keeps_the_contract() {
    let store = Store::in_memory().into_backend();
    keeps_the_contract(&*store).await;
    for _ in 0..100 {
        write(&*store, vec![put("churn", "")]).await;
    }
    a_watch_from_a_forgotten_revision_fails(&*store).await;
}

#[cfg(feature = "etcd")]
async fn the_largest_changes_fit_and_larger_ones_are_invalid(store: &dyn Backend) {
    use dvs_shared::{ErrorKind, Version};

    use crate::format::encode;
    use crate::record::{ALIASES, collection_key};
    use crate::stored::tests::{long_name, worst_collection};

    let key = |number| collection_key(&long_name(number));
    let record = encode(&worst_collection(), Version::NEWEST).unwrap();
    write(store, vec![Operation::put(&key(0), record)]).await;

    // 2,048 aliases, and 60 steps that each depend on two names.
    let aliases = (0..2048).map(|number| (long_name(number), long_name(0)));
    let aliases = encode(&std::collections::BTreeMap::from_iter(aliases), Version::V1).unwrap();
    let checks = (1..=120).map(key).chain([ALIASES.into()]).map(|key| (key, 0)).collect();
    let changed = store.transact(checks, vec![Operation::put(ALIASES, aliases)]).await;
    assert!(changed.unwrap().is_some());

    let of_size = |bytes| vec![Operation::put("large", vec![0; bytes])];
    let many = (0..129).map(|number| put(&key(number), "")).collect();
    for operations in [of_size(super::MAX_REQUEST_BYTES), of_size(3 << 20), many] {
        let error = store.transact(Vec::new(), operations).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid, "{error}");
        assert!(error.to_string().contains("too large for etcd"), "{error}");
    }
}

#[cfg(feature = "etcd")]
#[tokio::test]
async fn etcd_keeps_the_contract() {
    let free = [(); 3].map(|()| std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let [client, peer, dead] = free.map(|port| format!("http://{}", port.local_addr().unwrap()));
    let data = tempfile::tempdir().unwrap();
    let _etcd = tokio::process::Command::new("etcd")
        .args(["--listen-client-urls", &client, "--advertise-client-urls", &client])
        .args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer])
        .args(["--initial-cluster", &format!("default={peer}"), "--data-dir"])
        .arg(data.path())
        .stderr(std::process::Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .expect("etcd must be installed: scripts/test does that");
    let connect = async |prefix: &str| {
        let (endpoints, prefix) = (vec![dead.clone(), client.clone()], prefix.into());
        let settings = super::EtcdSettings { endpoints, prefix, ..Default::default() };
        let store = Store::etcd(&settings).await.unwrap().into_backend();
        let ready = async {
            while store.list().await.is_err() {
                sleep(Duration::from_millis(100)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(60), ready).await.expect("etcd did not start");
        store
    };
    write(&*connect("/dvs2").await, vec![put("a", "another cluster's")]).await;
    let store = connect("/dvs").await;
    keeps_the_contract(&*store).await;
    the_largest_changes_fit_and_larger_ones_are_invalid(&*store).await;

    let mut admin = etcd_client::Client::connect([&client], None).await.unwrap();
    admin.compact(store.list().await.unwrap().0, None).await.unwrap();
    a_watch_from_a_forgotten_revision_fails(&*store).await;
}
