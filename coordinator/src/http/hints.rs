//! The settings that tune Qdrant's own storage. They change no answer, and are only shown again.
//!
//! A collection keeps each under its place in the answer to `GET /collections/{name}`, written as a
//! JSON pointer. An unnamed vector counts as one with the empty name.

use dvs_shared::CollectionConfig;
use serde_json::{Map, Value};

use super::json::{Json, Object};
use super::reply::ApiResult;

/// Those that a request changes key by key, with the names that they are shown under.
const SECTIONS: [(&str, &str); 7] = [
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
            let Some(value) = body.optional(key, Json::value)? else { continue };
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

    pub fn set(&mut self, place: &[&str], value: Value) {
        let escaped =
            place.iter().map(|key| format!("/{}", key.replace('~', "~0").replace('/', "~1")));
        // These words ask for the default, which is shown by leaving the key out.
        let is_default = matches!(value.as_str(), Some("Disabled" | "auto"));
        self.0.insert(escaped.collect(), if is_default { Value::Null } else { value });
    }

    pub fn is_true(&self, pointer: &str) -> bool {
        self.0.get(pointer) == Some(&Value::Bool(true))
    }

    /// What changes those of `config`, if anything does.
    pub fn changes(mut self, config: &CollectionConfig) -> Option<String> {
        let stored = stored(config);
        self.0.retain(|place, value| stored.get(place).unwrap_or(&Value::Null) != value);
        (!self.0.is_empty()).then(|| Value::Object(self.0).to_string())
    }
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
