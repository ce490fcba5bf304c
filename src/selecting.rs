//! How a command line names points: by their ids, or by a filter.

use std::path::PathBuf;

use anyhow::Result;
use dvs_files::{IdStyle, read_ids};
use dvs_shared::{Filter, PointId};

use crate::ids;
use crate::target::Session;

const FILTER_EXAMPLE: &str =
    r#"{"must":[{"key":"lang","match":{"value":"de"}},{"key":"year","range":{"gte":2020}}]}"#;

/// For clap. Other stores take filters as SQL or as plain objects, so an error shows the form.
pub fn parse_filter(json: &str) -> Result<Filter, String> {
    Filter::from_json(json)
        .map_err(|error| format!("{error}; a filter looks like '{FILTER_EXAMPLE}'"))
}

/// The command declares the group `which`, of which one argument must be given.
#[derive(Debug, clap::Args)]
pub struct IdFlags {
    /// The ids: integers, UUIDs or strings
    #[arg(value_name = "ID", value_delimiter = ',', group = "which")]
    inline: Vec<String>,
    /// A file with one id a line, `-` for standard input, or ids between commas
    #[arg(long, env = "DVS_IDS", value_name = "FILE", group = "which")]
    ids: Option<PathBuf>,
}

impl IdFlags {
    /// `each_string` is told of each string id.
    pub async fn read(
        self,
        session: &Session,
        mut each_string: impl FnMut(PointId, &str),
    ) -> Result<Vec<PointId>> {
        let mut style = ids::style_of(&session.client.describe(&session.name).await?.config);
        // Where no point can have a string id, a word is a mistake, such as the name of a file.
        if style == IdStyle::Mixed && !ids::has_uuids(session).await? {
            style = IdStyle::Plain;
        }
        let listed = self.ids.as_ref().filter(|path| !path.exists()).and_then(|path| path.to_str());
        let listed =
            listed.map(|text| text.split(',').map(|id| id.trim().to_owned()).collect::<Vec<_>>());
        // Any name of a missing file could pass for a string id.
        let listed = listed.filter(|all| all.iter().all(|id| id.parse::<PointId>().is_ok()));
        if let (Some(path), None) = (&self.ids, &listed) {
            return read_ids(path, style, each_string);
        }
        let parse = |text: &String| {
            let (id, is_string) = style.parse(text)?;
            if is_string {
                each_string(id, text);
            }
            Ok(id)
        };
        listed.unwrap_or(self.inline).iter().map(parse).collect()
    }
}
