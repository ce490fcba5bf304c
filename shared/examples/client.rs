//! Makes a collection on a server, writes to it, searches it and drops it.
//!
//! ```sh
//! dvs serve --data data --listen 127.0.0.1:7000 &
//! cargo run -p dvs-shared --example client -- 127.0.0.1:7000
//! ```

use std::env;

use dvs_shared::{
    Client, CollectionConfig, Element, Fields, Filter, Metric, Point, Result, SearchParams,
    SearchRequest, Security, Selection, Space,
};

const NAME: &str = "client-example";

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let address = env::args().nth(1).unwrap_or_else(|| "127.0.0.1:7000".into());
    let security = Security::default().with_key(&env::var("DVS_API_KEY").unwrap_or_default());
    for line in tour(&Client::connect(&address, security).await?).await? {
        println!("{line}");
    }
    Ok(())
}

/// Answers one line for each hit.
pub async fn tour(client: &Client) -> Result<Vec<String>> {
    let space = Space { dimension: 2, element: Element::F32, metric: Metric::L2 };
    let mut config = CollectionConfig::new(space);
    config.shards = 2;
    client.create(NAME, config).await?;

    let mut points = Vec::new();
    for id in 0..100_u64 {
        let vector = space.element.narrow(&[id as f32, 0.0])?;
        let payload = format!(r#"{{"even":{}}}"#, id % 2 == 0);
        points.push(Point { id: id.into(), vector, payload: Some(payload.into_bytes()) });
    }
    client.upsert(NAME, points).await?;
    client.delete(NAME, Selection::Ids(vec![42.into()])).await?;

    let mut search = SearchRequest::new(vec![vec![41.5, 0.0]], SearchParams::top(2));
    search.filter = Some(Filter::from_json(r#"{"must":[{"key":"even","match":{"value":true}}]}"#)?);
    search.fields = Fields { vector: false, payload: true };
    let found = client.search(NAME, search).await?;
    client.drop_collection(NAME).await?;

    let lines = found.hits[0].iter().map(|hit| {
        let payload = found.point(hit.id).and_then(|point| point.payload.as_deref());
        let payload = String::from_utf8_lossy(payload.unwrap_or_default());
        format!("id {} at distance {}: {payload}", hit.id, hit.distance)
    });
    Ok(lines.collect())
}
