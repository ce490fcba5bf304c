//! The routes of the API, each with the key that opens it.

use super::keys::Access::{Read, Write};
use super::routes::Routes;
use super::{aliases, collections, groups, indexes, query, reads, writes};

#[rustfmt::skip]
pub(super) fn add_to(routes: Routes) -> Routes {
    routes
        .add("GET /collections", Read, collections::list)
        .add("GET /collections/{name}", Read, collections::describe)
        .add("GET /collections/{name}/exists", Read, collections::exists)
        .add("PUT /collections/{name}", Write, collections::create)
        .add("PATCH /collections/{name}", Write, collections::update)
        .add("DELETE /collections/{name}", Write, collections::delete)
        .add("PUT /collections/{name}/index", Write, indexes::create)
        .add("DELETE /collections/{name}/index/{part}", Write, indexes::delete)
        // This is `POST /collections/aliases`, written so that a collection may have that name too.
        .add("POST /collections/{name}", Write, aliases::change)
        .add("GET /aliases", Read, aliases::list)
        .add("GET /collections/{name}/aliases", Read, aliases::list_of_collection)
        .add("PUT /collections/{name}/points", Write, writes::upsert)
        .add("POST /collections/{name}/points/delete", Write, writes::delete)
        .add("POST /collections/{name}/points/payload", Write, writes::set_payload)
        .add("PUT /collections/{name}/points/payload", Write, writes::overwrite_payload)
        .add("POST /collections/{name}/points/payload/delete", Write, writes::delete_payload_keys)
        .add("POST /collections/{name}/points/payload/clear", Write, writes::clear_payload)
        .add("PUT /collections/{name}/points/vectors", Write, writes::update_vectors)
        .add("POST /collections/{name}/points/vectors/delete", Write, writes::delete_vectors)
        .add("POST /collections/{name}/points", Read, reads::retrieve)
        .add("GET /collections/{name}/points/{part}", Read, reads::point)
        .add("POST /collections/{name}/points/scroll", Read, reads::scroll)
        .add("POST /collections/{name}/points/count", Read, reads::count)
        .add("POST /collections/{name}/points/query", Read, query::query)
        .add("POST /collections/{name}/points/query/batch", Read, query::query_batch)
        .add("POST /collections/{name}/points/search", Read, query::search)
        .add("POST /collections/{name}/points/search/batch", Read, query::search_batch)
        .add("POST /collections/{name}/points/query/groups", Read, groups::query)
        .add("POST /collections/{name}/points/search/groups", Read, groups::search)
        .add("POST /collections/{name}/facet", Read, groups::facet)
}
