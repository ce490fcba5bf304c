//! How a command line names points: by their ids, or by a filter.

use std::path::PathBuf;

use anyhow::Result;
use dvs_files::read_ids;
use dvs_shared::{Filter, PointId};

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
    /// The ids: integers or UUIDs
    #[arg(value_name = "ID", value_delimiter = ',', group = "which")]
    inline: Vec<PointId>,
    /// A file with one id a line, `-` for standard input, or ids between commas
    #[arg(long, env = "DVS_IDS", value_name = "FILE", group = "which")]
    ids: Option<PathBuf>,
}

impl IdFlags {
    pub fn read(self) -> Result<Vec<PointId>> {
        let Some(path) = self.ids else { return Ok(self.inline) };
        let text = path.to_str().filter(|_| !path.exists());
        let listed =
            text.and_then(|text| text.split(',').map(|id| id.trim().parse().ok()).collect());
        listed.map_or_else(|| read_ids(&path), Ok)
    }
}
