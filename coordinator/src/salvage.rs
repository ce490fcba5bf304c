//! Reads what can be read of a damaged shard.

use dvs_shared::service::Salvage;
use dvs_shared::{Error, PointId, Result};

use crate::routing::Route;

pub(crate) async fn salvage(
    _route: Route<'_>,
    _shard: u32,
    _from: Option<PointId>,
    _limit: u32,
) -> Result<Salvage> {
    Err(Error::invalid("this server does not read around damage"))
}
