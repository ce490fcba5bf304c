//! SIGKILL of a server that is writing, merging, collecting garbage and rebuilding.

use std::collections::BTreeMap;
use std::time::Duration;

use dvs_shared::{
    Client, CollectionConfig, Element, Fields, Metric, Point, PointId, ScrollRequest, Security,
    Selection, Space,
};

use crate::binary::Scratch;
use crate::process::{Process, eventually, own_loopback};

const NAME: &str = "points";
const IDS: u64 = 1500;
const KILLS: u64 = 8;

type Points = BTreeMap<PointId, Point>;

/// Write number `step`: every third deletes, and the others store vectors that hold the number.
fn write(step: u64) -> (Vec<PointId>, Vec<Point>) {
    let ids = (0..40).map(|at| (step * 7919 + at * 31) % IDS);
    if step % 3 == 2 {
        return (ids.map(PointId::Number).collect(), Vec::new());
    }
    let point = |id: u64| Point {
        id: id.into(),
        vector: [(step as u32).to_le_bytes(), (id as u32).to_le_bytes()].concat(),
        payload: Some(format!(r#"{{"step":{step}}}"#).into_bytes()),
    };
    (Vec::new(), ids.map(point).collect())
}

fn after(steps: u64) -> Points {
    let mut points = Points::new();
    for (deleted, stored) in (0..steps).map(write) {
        deleted.iter().for_each(|id| drop(points.remove(id)));
        points.extend(stored.into_iter().map(|point| (point.id, point)));
    }
    points
}

async fn send(client: &Client, step: u64) {
    match write(step) {
        (deleted, _) if !deleted.is_empty() => client.delete(NAME, Selection::Ids(deleted)).await,
        (_, stored) => client.upsert(NAME, stored).await,
    }
    .unwrap();
}

async fn start(dir: &Scratch) -> (Process, Client) {
    let host = own_loopback();
    let address = format!("{host}:7000");
    let line = format!("serve --data data --listen {address} --http {host}:7001 --buffer 100KiB");
    let process = Process::spawn(&mut dir.command(&line), dir.path("serve.log"));
    let process = process.listening_on(&address).await;
    (process, Client::connect(&address, Security::default()).await.unwrap())
}

#[tokio::test]
async fn acknowledged_writes_and_deletes_outlive_sigkill() {
    let dir = Scratch::new();
    let (mut process, mut client) = start(&dir).await;
    let space = Space { dimension: 8, element: Element::U8, metric: Metric::L2 };
    client.create(NAME, CollectionConfig::new(space)).await.unwrap();
    dir.fails(&format!("info data/{NAME}"), &["in use"]);

    let mut acknowledged = 0;
    for kill in 0..KILLS {
        let (progress, mut watched) = tokio::sync::watch::channel(acknowledged);
        let writing = async {
            for step in acknowledged.. {
                send(&client, step).await;
                progress.send_replace(step + 1);
            }
        };
        let upkeep = async {
            loop {
                match kill % 2 {
                    0 => client.compact(NAME).await.unwrap(),
                    _ => client.rebuild(NAME, 1, |_| ()).await.unwrap(),
                }
            }
        };
        let moment = async {
            watched.wait_for(|&steps| steps >= acknowledged + 20 + kill).await.unwrap();
            tokio::time::sleep(Duration::from_millis(kill * kill)).await;
            process.kill();
        };
        tokio::select! {
            () = moment => {}
            _ = async { tokio::join!(writing, upkeep) } => unreachable!(),
        }
        acknowledged = *progress.borrow();

        (process, client) = start(&dir).await;
        let all = ScrollRequest::new(IDS as usize, Fields::ALL);
        let page = eventually("it serves", async || client.scroll(NAME, all.clone()).await.ok());
        let found: Points = page.await.points.into_iter().map(|point| (point.id, point)).collect();
        // The write that was in flight may have been stored, but only whole.
        assert!(found == after(acknowledged) || found == after(acknowledged + 1), "kill {kill}");
        assert_eq!(client.verify(NAME).await.unwrap().points, found.len() as u64);
    }
    let upkeep = client.info(NAME).await.unwrap().shards[0].upkeep;
    assert!(upkeep.merges >= KILLS && upkeep.builds > 0, "{upkeep:?}");
}
