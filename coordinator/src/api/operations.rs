//! The operations of the API, each with the key that opens it and the type of its answer.

use futures::future::BoxFuture;
use serde_json::Value;

use super::admission::Account;
use super::{
    Access, ApiResult, Call, Completed, Groups, Listing, Offsets, Page, Pairs, Points, aliases,
    cluster, collections, groups, indexes, matrix, query, reads, snapshots, writes,
};

/// What an operation does to the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Read,
    /// It changes points.
    Write,
    /// It changes a collection itself.
    Manage,
}

impl Kind {
    pub fn access(self) -> Access {
        if self == Self::Read { Access::Read } else { Access::Write }
    }

    pub fn account(self, name: &str) -> Account {
        Account {
            access: self.access(),
            name: name.into(),
            changes_collection: self == Self::Manage,
        }
    }
}

pub(crate) struct Operation<T> {
    pub kind: Kind,
    pub run: fn(Call) -> BoxFuture<'static, ApiResult<T>>,
}

macro_rules! operations {
    ($($name:ident: $kind:ident $run:path => $answer:ty;)*) => {$(
        pub(crate) const $name: &Operation<$answer> =
            &Operation { kind: Kind::$kind, run: |call| Box::pin($run(call)) };
    )*};
}

operations! {
    LIST_COLLECTIONS: Read collections::list => Value;
    DESCRIBE_COLLECTION: Read collections::describe => Value;
    COLLECTION_EXISTS: Read collections::exists => Value;
    CREATE_COLLECTION: Manage collections::create => Value;
    UPDATE_COLLECTION: Manage collections::update => Value;
    DELETE_COLLECTION: Manage collections::delete => Value;
    CREATE_INDEX: Manage indexes::create => Completed;
    DELETE_INDEX: Manage indexes::delete => Completed;
    CHANGE_ALIASES: Manage aliases::change => Value;
    LIST_ALIASES: Read aliases::list => Value;
    COLLECTION_ALIASES: Read aliases::list_of_collection => Value;

    CLUSTER: Read cluster::cluster => Value;
    COLLECTION_CLUSTER: Read cluster::collection => Value;
    TELEMETRY: Read cluster::telemetry => Value;

    CREATE_SNAPSHOT: Manage snapshots::create => Value;
    LIST_SNAPSHOTS: Read snapshots::list => Value;
    DELETE_SNAPSHOT: Manage snapshots::delete => Value;
    RECOVER_SNAPSHOT: Manage snapshots::recover => Value;

    UPSERT: Write writes::upsert => Completed;
    DELETE_POINTS: Write writes::delete => Completed;
    SET_PAYLOAD: Write writes::set_payload => Completed;
    OVERWRITE_PAYLOAD: Write writes::overwrite_payload => Completed;
    DELETE_PAYLOAD: Write writes::delete_payload => Completed;
    CLEAR_PAYLOAD: Write writes::clear_payload => Completed;
    UPDATE_VECTORS: Write writes::update_vectors => Completed;
    DELETE_VECTORS: Write writes::delete_vectors => Completed;
    UPDATE_BATCH: Write writes::batch => Vec<Completed>;

    POINT: Read reads::point => reads::Single;
    RETRIEVE: Read reads::retrieve => Listing;
    SCROLL: Read reads::scroll => Page;
    COUNT: Read reads::count => Value;
    FACET: Read groups::facet => Value;

    QUERY: Read query::query => Points;
    QUERY_BATCH: Read query::query_batch => Vec<Points>;
    QUERY_GROUPS: Read groups::query => Groups;
    SEARCH: Read query::search => Listing;
    SEARCH_BATCH: Read query::search_batch => Vec<Listing>;
    SEARCH_GROUPS: Read groups::search => Groups;
    RECOMMEND: Read query::recommend => Listing;
    RECOMMEND_BATCH: Read query::recommend_batch => Vec<Listing>;
    RECOMMEND_GROUPS: Read groups::recommend => Groups;
    DISCOVER: Read query::discover => Listing;
    DISCOVER_BATCH: Read query::discover_batch => Vec<Listing>;
    MATRIX_PAIRS: Read matrix::pairs => Pairs;
    MATRIX_OFFSETS: Read matrix::offsets => Offsets;
}
