//! Marks a node as being emptied. The controller does the moving.

use dvs_cluster::ClusterMap;
use dvs_shared::{Error, Result};

use crate::routing::Router;
use crate::status::nodes;

/// Marks a node, given by name or address, as being emptied or as not. Answers its name.
pub(crate) async fn set_draining(router: &Router, node: &str, draining: bool) -> Result<String> {
    let marked = router.catalog.update(|map, changes| {
        let known = nodes(map)
            .into_iter()
            .find(|it| it.name == node || it.address.as_deref() == Some(node));
        let name = known.map(|it| it.name).or_else(|| map.draining.get(node).cloned());
        let name =
            name.ok_or_else(|| Error::not_found(format_args!("there is no node {node:?}")))?;
        if draining {
            check_drainable(map, &name)?;
        }
        changes.set_draining(map, &name, draining);
        Ok(name)
    });
    marked.await
}

/// Refuses a drain that could never finish.
fn check_drainable(map: &ClusterMap, node: &str) -> Result<()> {
    let others = map.nodes.keys().filter(|it| *it != node && !map.draining.contains(*it)).count();
    for (name, collection) in &map.collections {
        let wanted = collection.config.replicas as usize;
        if others < wanted && collection.replicas().any(|replica| replica.node == node) {
            return Err(Error::conflict(format_args!(
                "collection {name:?} needs {wanted} nodes, and without {node} there would be \
                 {others}: add a node first"
            )));
        }
    }
    Ok(())
}
