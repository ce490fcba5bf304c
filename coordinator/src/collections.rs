//! Changes to the catalog that touch no point: settings, aliases and dropping.

use std::collections::BTreeMap;

use dvs_cluster::{ClusterMap, Liveness, Planner};
use dvs_shared::{
    AliasChange, CollectionConfig, ConfigChange, Error, PayloadIndex, PayloadType, Result,
    TextOptions, VectorKind, check_name,
};
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::{Map, Value};

use crate::reports::Reports;
use crate::routing::{Route, Router};

/// The most aliases in one cluster. They share one record.
const MAX_ALIASES: usize = 2048;

/// Each step puts two conditions on the transaction, and etcd takes 128.
const MAX_STEPS: usize = 60;

/// Drops the collection of this name, and waits for live nodes to let go of it.
pub(crate) async fn remove(router: &Router, name: &str) -> Result<bool> {
    check_name(name)?;
    let removed = router.catalog.update(|map, changes| {
        let found = map.collections.get(name);
        if found.is_some() {
            changes.set_collection(map, name, None);
            changes.rely_on_aliases(map);
            let mut aliases = map.aliases.record.clone();
            aliases.retain(|_, collection| collection != name);
            if aliases.len() < map.aliases.len() {
                changes.set_aliases(map, &aliases);
            }
        }
        Ok(found.cloned())
    });
    let Some(collection) = removed.await? else { return Ok(false) };
    Reports::after(router, &router.catalog.map(), &collection).await;
    Ok(true)
}

pub(crate) async fn configure(route: Route<'_>, change: ConfigChange) -> Result<()> {
    let changed = route.router.catalog.update(|map, changes| {
        let old = route.collection_in(map)?;
        let mut new = old.clone();
        apply(&mut new.config, &change)?;
        map.require(new.config.version(), "an index of this type")?;
        crate::api::check_version(map, &new.config)?;
        map.check_fits(&new)?;
        if new.config.replicas > old.config.replicas {
            let mut random = StdRng::from_os_rng();
            Planner::new(map, &Liveness::default(), &mut random).check_room(&new.config)?;
        }
        if new != *old {
            changes.set_collection(map, &route.name, Some(&new));
        }
        Ok(())
    });
    changed.await?;
    Reports::after(route.router, &route.router.catalog.map(), &route.collection).await;
    Ok(())
}

fn apply(config: &mut CollectionConfig, change: &ConfigChange) -> Result<()> {
    match change {
        ConfigChange::AddPayloadIndex(index) => {
            config.text_options.retain(|(field, _)| *field != index.field);
            match config.payload_indexes.iter_mut().find(|old| old.field == index.field) {
                Some(old) => *old = index.clone(),
                None => config.payload_indexes.push(index.clone()),
            }
        }
        ConfigChange::AddTextIndex(field, options) => {
            let index = PayloadIndex { field: field.clone(), kind: PayloadType::Text };
            apply(config, &ConfigChange::AddPayloadIndex(index))?;
            if *options != TextOptions::default() {
                config.text_options.push((field.clone(), options.clone()));
            }
        }
        ConfigChange::DropPayloadIndex(field) => {
            config.text_options.retain(|it| it.0 != *field);
            config.payload_indexes.retain(|it| it.field != *field)
        }
        ConfigChange::SetIdf(name, idf) => {
            let named = config.listed_vectors.iter_mut().flatten().find(|it| it.name == *name);
            let Some(VectorKind::Sparse(sparse)) = named.map(|vector| &mut vector.kind) else {
                return Err(Error::invalid(format_args!(
                    "there is no sparse vector named {name:?}"
                )));
            };
            sparse.idf = *idf;
        }
        ConfigChange::PatchHints(patch) => {
            let parse = |text| serde_json::from_str::<Map<_, _>>(text).map_err(Error::invalid);
            let mut hints = parse(config.hints.as_deref().unwrap_or("{}"))?;
            hints.extend(parse(patch)?);
            hints.retain(|_, value| !value.is_null());
            config.hints = (!hints.is_empty()).then(|| Value::Object(hints).to_string());
        }
        ConfigChange::Replication { replicas, min_in_sync } => {
            config.replicas = replicas.unwrap_or(config.replicas);
            config.min_in_sync = min_in_sync.unwrap_or(config.min_in_sync);
        }
        _ => return Err(Error::invalid("this version cannot make that change")),
    }
    config.check()
}

pub(crate) async fn change_aliases(router: &Router, steps: &[AliasChange]) -> Result<()> {
    if steps.len() > MAX_STEPS {
        return Err(Error::invalid(format_args!("at most {MAX_STEPS} aliases can change at once")));
    }
    let changed = router.catalog.update(|map, changes| {
        let mut aliases = map.aliases.record.clone();
        for step in steps {
            if let Some((alias, collection)) = take_step(map, &mut aliases, step)? {
                changes.rely_on_collection(map, alias);
                changes.rely_on_collection(map, &collection);
                aliases.insert(alias.into(), collection);
            }
        }
        if aliases.len() > MAX_ALIASES {
            return Err(Error::invalid(format_args!(
                "the limit of {MAX_ALIASES} aliases is reached"
            )));
        }
        changes.set_aliases(map, &aliases);
        Ok(())
    });
    changed.await
}

/// Removes what a step removes, and answers the alias that it sets, with its collection.
fn take_step<'s>(
    map: &ClusterMap,
    aliases: &mut BTreeMap<String, String>,
    step: &'s AliasChange,
) -> Result<Option<(&'s str, String)>> {
    let mut take = |alias: &str| {
        let missing = || Error::not_found(format_args!("alias {alias:?} does not exist"));
        aliases.remove(alias).ok_or_else(missing)
    };
    let (alias, collection) = match step {
        AliasChange::Set { alias, collection } => (alias, collection.clone()),
        AliasChange::Rename { from, to } => (to, take(from)?),
        AliasChange::Remove(alias) => return take(alias).map(|_| None),
        _ => return Err(Error::invalid("this version cannot make that change")),
    };
    check_name(alias)?;
    map.check_readable(alias)?;
    if map.collections.contains_key(alias) {
        return Err(Error::conflict(format_args!("a collection {alias:?} already exists")));
    }
    if map.collections.get(&collection).is_none_or(|found| found.loading) {
        return Err(Error::not_found(format_args!("collection {collection:?} does not exist")));
    }
    Ok(Some((alias, collection)))
}
