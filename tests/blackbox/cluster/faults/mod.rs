//! A seeded run of faults against a cluster under load, with a check of all that its clients saw.
//!
//! `FAULTS` and `FAULT_SEED` in the environment choose another length and seed. The seed fixes the
//! faults and each client's choices, though not how they interleave.

mod disk;
mod fault;
mod history;
mod nemesis;
mod operator;
mod proxy;
mod workload;

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use dvs_shared::{Client, CollectionConfig, Source};
use futures::future::join_all;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use tokio::time::{sleep, timeout};

use self::fault::{Fault, MAX_SHARDS, NODES};
use self::history::{NEVER, Registers};
use self::nemesis::{Nemesis, name};
use self::operator::{Operator, all_are_alive, reshard, save_etcd};
use self::workload::{COLLECTION, FIRST_ID, SPACE, Workload, point};

use crate::process::eventually;

const CLIENTS: u64 = 12;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

#[tokio::test]
async fn every_id_is_a_linearizable_register_under_faults() {
    let (faults, seed) = (setting("FAULTS", 24), setting("FAULT_SEED", 1));
    let random = |stream: u64| StdRng::seed_from_u64(seed << 8 | stream);
    let mut nemesis = Nemesis::start().await;
    let clients = nemesis.clients.clone();
    fill(&clients[0], random(0)).await;
    assert!(save_etcd(&nemesis));

    let workload = Workload::new();
    let users = join_all((0..CLIENTS).map(|number| workload.run(&clients, random(3 + number))));
    tokio::join!(users, async {
        tokio::select! {
            () = torment(&mut nemesis, &workload, faults, random(1)) => {}
            () = keep_up(&clients, random(2)) => {}
        }
        workload.stopped.store(true, Relaxed);
    });

    // With every fault healed, the cluster must mend itself, and its replicas must agree.
    let client = &clients[0];
    nemesis.until("every node is back", all_are_alive).await;
    for node in (0..NODES).map(name) {
        eventually("it takes replicas", async || client.set_draining(&node, false).await.ok())
            .await;
    }
    nemesis.until("the cluster has settled", |status| status.settled).await;
    for id in workload.ids() {
        workload.read(client, id).await.unwrap();
    }
    workload.search(client, workload.ids()).await.unwrap();
    workload.scroll(client).await.unwrap();
    check(&workload.registers.into_inner().unwrap());
    let verified = client.verify(COLLECTION).await.unwrap();
    assert_eq!(verified.replicas, 2 * verified.shards);
    println!("cutovers: {}", workload.layouts.into_inner().unwrap().len().saturating_sub(1));
    for work in ["flush", "join of runs", "consolidation", "build"] {
        println!("{work}: {}", nemesis.logged(&format!("a {work} has ended")));
    }
    assert!(nemesis.logged("a flush has ended") > 0);
}

async fn fill(client: &Client, mut random: StdRng) {
    let mut config = CollectionConfig::new(SPACE);
    (config.shards, config.replicas) = (3, 2);
    let source = Source::Points { memory_bytes: None };
    let mut load = client.load(COLLECTION, config, source).await.unwrap();
    load.push((0..FIRST_ID).map(|id| point(id, 0, &mut random)).collect()).await.unwrap();
    load.finish(|_| ()).await.unwrap();
}

/// Up to three faults overlap.
async fn torment(nemesis: &mut Nemesis, workload: &Workload, faults: u64, mut random: StdRng) {
    let (mut coming, mut active) = (Vec::new(), VecDeque::<Fault>::new());
    // How many choices an operation makes depends on timing, which must not change the faults.
    let (mut operator, mut choices) = (Operator::default(), StdRng::from_rng(&mut random));
    let heal = async |nemesis: &mut Nemesis, operator: &mut Operator, fault| {
        match fault {
            Fault::Operator(operation) => operator.end(nemesis, operation).await,
            _ => nemesis.heal(fault),
        }
        println!("{:8.2?} healed {fault:?}", workload.now());
    };
    for number in 1..=faults {
        if coming.is_empty() {
            coming = Fault::one_of_each(&mut random);
            coming.shuffle(&mut random);
        }
        let fault = coming.pop().unwrap();
        let staying = random.random_range(0..3);
        while active.len() > staying || active.iter().any(|old| old.shares_a_victim_with(fault)) {
            heal(nemesis, &mut operator, active.pop_front().unwrap()).await;
        }
        sleep(Duration::from_millis(random.random_range(0..1000))).await;
        println!("{:8.2?} fault {number}: {fault:?}", workload.now());
        match fault {
            Fault::Operator(operation) => operator.begin(nemesis, operation, &mut choices).await,
            _ => nemesis.inflict(fault),
        }
        active.push_back(fault);
        sleep(Duration::from_millis(random.random_range(fault.length_ms()))).await;
        if random.random_ratio(1, 8) && active.iter().all(|fault| fault.spares_etcd()) {
            save_etcd(nemesis);
        }
    }
    for fault in active {
        heal(nemesis, &mut operator, fault).await;
    }
}

/// Keeps merges, garbage collections, rebuilds, reshardings and moves under way. Faults may make any call fail.
async fn keep_up(clients: &[Client], mut random: StdRng) {
    loop {
        let client = &clients[random.random_range(0..clients.len())];
        let node = name(random.random_range(0..NODES));
        let task = async {
            match random.random_range(0..9) {
                0 => client.start_rebuild(COLLECTION, 1).await.map(drop),
                1 => client.set_draining(&node, true).await.map(drop),
                2..5 => client.set_draining(&node, false).await.map(drop),
                5 => match random.random_range(0..=MAX_SHARDS as u32) {
                    0 => client.cancel_reshard(COLLECTION).await.map(drop),
                    shards => reshard(client, shards).await,
                },
                _ => client.compact(COLLECTION).await,
            }
        };
        let _ = tokio::join!(timeout(Duration::from_secs(3), task), sleep(Duration::from_secs(1)));
    }
}

fn check(registers: &Registers) {
    let operations = || registers.values().flat_map(|register| &register.operations);
    let (all, unknown) =
        (operations().count(), operations().filter(|it| it.0.end == NEVER).count());
    let searched: usize = registers.values().map(|register| register.searches.len()).sum();
    println!("{all} reads and writes, {unknown} of unknown outcome; {searched} ids searched for");
    assert!(all - unknown > 2 * registers.len(), "too few calls succeeded to show anything");
    for (id, register) in registers {
        let mut history = register.operations.clone();
        history.sort_by_key(|(span, _)| span.start);
        assert!(register.is_linearizable(), "id {id} is not linearizable: {history:#?}");
        assert_eq!(register.stale_search(), None, "a search for id {id} was stale: {history:#?}");
    }
}
