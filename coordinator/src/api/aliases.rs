//! The operations for aliases.

use dvs_shared::{AliasChange, check_name};
use serde_json::{Value, json};

use super::call::Call;
use super::error::{ApiError, ApiResult};
use super::input::{Input, Object};

/// The most actions in one request.
const MAX_ACTIONS: usize = 1024;

pub(super) async fn change(mut call: Call) -> ApiResult<Value> {
    let actions = |list: Input<'_>| list.list(MAX_ACTIONS, |one| one.object(action));
    let changes = call.read(move |body| body.required("actions", actions)).await?;
    call.client.change_aliases(changes).await?;
    Ok(true.into())
}

fn action(keys: &mut Object<'_>) -> ApiResult<AliasChange> {
    let kind = keys.keys().next().unwrap_or_default().to_owned();
    let read: fn(&mut Object<'_>) -> ApiResult<AliasChange> = match kind.as_str() {
        "create_alias" => |keys| {
            let alias = keys.required("alias_name", name)?;
            Ok(AliasChange::Set { alias, collection: keys.required("collection_name", name)? })
        },
        "delete_alias" => |keys| Ok(AliasChange::Remove(keys.required("alias_name", name)?)),
        "rename_alias" => |keys| {
            let from = keys.required("old_alias_name", name)?;
            Ok(AliasChange::Rename { from, to: keys.required("new_alias_name", name)? })
        },
        _ => {
            return Err(ApiError::bad_request(
                "expected create_alias, delete_alias or rename_alias",
            ));
        }
    };
    keys.required(&kind, |details| details.object(read))
}

fn name(name: Input<'_>) -> ApiResult<String> {
    let name = name.string()?;
    check_name(&name).map_err(ApiError::over_limit)?;
    Ok(name)
}

pub(super) async fn list(call: Call) -> ApiResult<Value> {
    listing(call.client.aliases().await?)
}

pub(super) async fn list_of_collection(call: Call) -> ApiResult<Value> {
    let name = call.client.describe(&call.name).await?.name;
    listing(call.client.aliases().await?.into_iter().filter(|(_, collection)| *collection == name))
}

fn listing(aliases: impl IntoIterator<Item = (String, String)>) -> ApiResult<Value> {
    let entry = |(alias, collection)| json!({"alias_name": alias, "collection_name": collection});
    Ok(json!({"aliases": aliases.into_iter().map(entry).collect::<Vec<_>>()}))
}
