//! Keeps a collection's record within what etcd takes in one request.

use dvs_shared::service::ReplicaId;
use dvs_shared::{Epoch, Error, Position, Result, Seq, Version};

use crate::format::encode;
use crate::store::MAX_REQUEST_BYTES;
use crate::stored::{MAX_FAULTS_BYTES, SOME_FAULT};
use crate::{ClusterMap, CollectionRecord, ReplicaRecord};

/// What a record leaves of a request for its counters to grow, for payload indexes, for a rebuild's
/// error, and for the rest of the transaction.
const SPARE_BYTES: usize = 192 << 10;

impl ClusterMap {
    /// Refuses a collection whose record could outgrow a request to etcd, once it has all the
    /// replicas that it wants, one more in each shard, and faults.
    pub fn check_fits(&self, collection: &CollectionRecord) -> Result<()> {
        let longest = self.nodes.keys().max_by_key(|name| name.len()).map_or("", String::as_str);
        let (mut grown, config) = (collection.clone(), &collection.config);
        let (sources, mut faults_bytes) = (grown.shards.len(), MAX_FAULTS_BYTES);
        let mut targets = Vec::new();
        if let Some(reshard) = grown.reshard.as_mut().filter(|it| !it.targets.is_empty()) {
            let far = Position { epoch: Epoch(u32::MAX.into()), seq: Seq(1 << 48) };
            (reshard.ends, faults_bytes) = (vec![Some(far); sources], 2 * MAX_FAULTS_BYTES);
            for (index, target) in reshard.targets.iter_mut().enumerate() {
                target.cursors = vec![far; collection.sources_of(index).len()];
                targets.push(&mut target.shard);
            }
        }
        for shard in grown.shards.iter_mut().chain(targets) {
            let count = shard.replicas.len().max(config.replicas as usize + 1);
            shard.replicas.resize(count, ReplicaRecord::new(ReplicaId(u64::MAX), longest, 0));
            shard.replicas.iter_mut().for_each(|it| it.fault = Some(SOME_FAULT.into()));
        }
        let fits = |format| -> Result<bool> {
            Ok(encode(&grown, format)?.len() + faults_bytes + SPARE_BYTES <= MAX_REQUEST_BYTES)
        };
        if fits(self.version)? {
            return Ok(());
        }
        let what = format!(
            "a collection of {} shards with {} replicas, on nodes with names this long,",
            collection.all_shards().count(),
            config.replicas
        );
        if fits(Version::V2)? {
            self.require(Version::V2, &what)?;
        }
        Err(Error::invalid(format_args!("{what} is too large for a record in etcd")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::NodeRecord;
    use crate::stored::tests::{long_name, widest_collection};

    #[test]
    fn a_collection_that_could_outgrow_a_request_is_refused_with_the_way_out() {
        let check = |version, nodes| {
            let nodes_by_name = [(long_name(0), NodeRecord::default())].into();
            let map = ClusterMap { version, nodes: nodes_by_name, ..ClusterMap::default() };
            map.check_fits(&widest_collection(nodes)).map_err(|error| error.to_string())
        };
        assert!(check(Version::V1, 7).unwrap_err().contains("`dvs cluster upgrade`"));
        assert_eq!(check(Version::V2, 2048), Ok(()));
        assert!(check(Version::V2, 7168).unwrap_err().contains("too large"));
    }
}
