//! Uses one partition as a library: `cargo run --release -p dvs-engine --example embedded`.

use dvs_engine::{
    Element, Filter, IndexOptions, Metric, Partition, Point, Search, SearchParams, Settings, Space,
};

const SPACE: Space = Space { dimension: 2, element: Element::F32, metric: Metric::L2 };

fn point(id: u64, place: [f32; 2], colour: &str) -> dvs_engine::Result<Point> {
    let payload = format!(r#"{{"colour":"{colour}"}}"#).into_bytes();
    Ok(Point { id: id.into(), vector: SPACE.element.narrow(&place)?, payload: Some(payload) })
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let partition =
        Partition::create(&folder, SPACE, IndexOptions::default(), Settings::default())?;

    // A bulk load is the fast way to fill an empty partition: here, a grid of 100 by 100.
    let mut loader = partition.load()?;
    for id in 0..10_000 {
        let colour = if id % 2 == 0 { "red" } else { "blue" };
        loader.push(&[point(id, [(id / 100) as f32, (id % 100) as f32], colour)?])?;
    }
    loader.finish()?;

    // Each write is durable and visible when it returns.
    partition.upsert(vec![point(10_000, [20.2, 30.2], "red")?])?;
    partition.delete(vec![2030.into()])?;
    drop(partition);

    let partition = Partition::open(&folder, Settings::default())?;
    let mut search = Search::new(vec![vec![20.0, 30.1]], SearchParams::top(3));
    search.filter =
        Some(Filter::from_json(r#"{"must":[{"key":"colour","match":{"value":"red"}}]}"#)?);
    for hit in &partition.search(search)?[0].hits {
        println!("point {} is at distance {:.2}", hit.id, hit.distance);
    }

    // A service calls `maintain` now and then instead, which does these when they are due.
    partition.merge()?;
    partition.collect_garbage()?;
    let info = partition.info();
    println!("{} points take {} bytes", info.points, info.bytes.total());
    Ok(())
}
