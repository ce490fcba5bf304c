//! The settings that tune Qdrant's own storage. They change no answer, and are only shown again.
//! The metadata and the settings of strict mode are kept among them.
//!
//! A collection keeps each under its place in the answer to `GET /collections/{name}`, written as a
//! JSON pointer. An unnamed vector counts as one with the empty name.

use dvs_cluster::ClusterMap;
use dvs_shared::{CollectionConfig, Version};
use serde_json::{Map, Value};

use super::error::{ApiError, ApiResult};
use super::input::{Input, Object};
use super::strict::StrictMode;

const METADATA: &str = "/config/metadata/";
const STRICT_MODE: &str = "/config/strict_mode_config/";

/// Those that a request changes key by key, with the names that they are shown under.
const SECTIONS: [(&str, &str); 8] = [
    ("metadata", "metadata"),
    ("hnsw_config", "hnsw_config"),
    ("optimizers_config", "optimizer_config"),
    ("wal_config", "wal_config"),
    ("strict_mode_config", "strict_mode_config"),
    ("index", "index"),
    ("id_tracker", "id_tracker"),
    ("payload", "payload"),
];

/// The hints of one request. A null removes one.
#[derive(Default)]
pub(super) struct Hints(Map<String, Value>);

impl Hints {
    /// Takes `keys` from `body`, to be shown inside `place`.
    pub fn take(&mut self, body: &mut Object<'_>, place: &[&str], keys: &[&str]) -> ApiResult<()> {
        for &key in keys {
            let Some(value) = body.optional(key, Input::value)? else { continue };
            match (SECTIONS.iter().find(|section| section.0 == key), value) {
                (Some((_, shown)), Value::Object(section)) => {
                    let given = section.into_iter().filter(|(_, value)| !value.is_null());
                    given.for_each(|(key, value)| {
                        self.set(&[place, &[shown, &key]].concat(), value)
                    });
                }
                (Some(_), _) => {}
                (None, value) => self.set(&[place, &[key]].concat(), value),
            }
        }
        Ok(())
    }

    /// Its keys replace those that the collection has, and a null removes one.
    pub fn take_metadata(&mut self, body: &mut Object<'_>) -> ApiResult<()> {
        for (key, value) in body.optional("metadata", object)?.unwrap_or_default() {
            self.0.insert(pointer(&["config", "metadata", &key]), value);
        }
        Ok(())
    }

    pub fn take_strict_mode(&mut self, body: &mut Object<'_>) -> ApiResult<()> {
        let checked =
            |given| object(given).and_then(|it| StrictMode::parse(it.clone()).map(|_| it));
        let keys = body.optional("strict_mode_config", checked)?.unwrap_or_default();
        for (key, value) in keys.into_iter().filter(|(_, value)| !value.is_null()) {
            self.0.insert(format!("{STRICT_MODE}{key}"), value);
        }
        Ok(())
    }

    pub fn set(&mut self, place: &[&str], value: Value) {
        // These words ask for the default, which is shown by leaving the key out.
        let is_default = matches!(value.as_str(), Some("Disabled" | "auto"));
        self.0.insert(pointer(place), if is_default { Value::Null } else { value });
    }

    /// What changes those of `config`, if anything does.
    pub fn changes(mut self, config: &CollectionConfig) -> Option<String> {
        let stored = stored(config);
        self.0.retain(|place, value| stored.get(place).unwrap_or(&Value::Null) != value);
        (!self.0.is_empty()).then(|| Value::Object(self.0).to_string())
    }
}

fn pointer(place: &[&str]) -> String {
    place.iter().map(|key| format!("/{}", key.replace('~', "~0").replace('/', "~1"))).collect()
}

fn object(given: Input<'_>) -> ApiResult<Map<String, Value>> {
    match given.value()? {
        Value::Object(entries) => Ok(entries),
        _ => Err(ApiError::bad_request("expected an object")),
    }
}

/// The settings of a collection's strict mode, if that is enabled.
pub(super) fn strict_mode(config: &CollectionConfig) -> Option<Map<String, Value>> {
    // Every request asks, so the hints are parsed only if they may say so.
    config.hints.as_ref().filter(|text| text.contains(r#"enabled":true"#))?;
    let own = |(place, value): (String, _)| Some((place.strip_prefix(STRICT_MODE)?.into(), value));
    let keys: Map<_, _> = stored(config).into_iter().filter_map(own).collect();
    (keys.get("enabled") == Some(&Value::Bool(true))).then_some(keys)
}

/// A cluster at version 1 keeps no hints. Only for those that change nothing is that no loss.
pub(crate) fn check_version(map: &ClusterMap, config: &CollectionConfig) -> dvs_shared::Result<()> {
    if strict_mode(config).is_some() {
        map.require(Version::V2, "strict mode")?;
    }
    if stored(config).keys().any(|place| place.starts_with(METADATA)) {
        map.require(Version::V2, "a collection's metadata")?;
    }
    Ok(())
}

fn stored(config: &CollectionConfig) -> Map<String, Value> {
    config.hints.as_ref().and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default()
}

/// Puts a collection's hints into its description. One whose vector or index is gone has no place.
pub(super) fn show(config: &CollectionConfig, described: &mut Value) {
    for (place, value) in stored(config) {
        let Some((parent, key)) = place.rsplit_once('/') else { continue };
        if let Some((owner, section)) = parent.rsplit_once('/')
            && SECTIONS.iter().any(|known| known.1 == section)
            && let Some(Value::Object(owner)) =
                described.pointer_mut(owner).filter(|_| owner.starts_with("/config"))
        {
            owner.entry(section).or_insert_with(|| Map::new().into());
        }
        if let Some(Value::Object(parent)) = described.pointer_mut(parent) {
            parent.insert(key.replace("~1", "/").replace("~0", "~"), value);
        }
    }
}
