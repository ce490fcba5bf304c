//! Logs on standard error, as text or JSON.

use std::io::{self, IsTerminal};

use tracing_subscriber::EnvFilter;

/// What is logged, and how.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Logging")]
pub struct Logging {
    /// What to log, such as `debug` or `warn,dvs_node=trace` [default: info for servers, else warn]
    #[arg(long, env = "DVS_LOG", global = true, value_name = "FILTER", value_parser = filter)]
    log: Option<String>,
    /// How to write logs
    #[arg(long, env = "DVS_LOG_FORMAT", global = true, value_name = "FORMAT")]
    #[arg(default_value = "text")]
    log_format: Format,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

fn filter(text: &str) -> Result<String, tracing_subscriber::filter::ParseError> {
    EnvFilter::try_new(text).map(|_| text.to_owned())
}

impl Logging {
    pub fn start(self, is_server: bool) {
        let wanted = self.log.as_deref().unwrap_or(if is_server { "info" } else { "warn" });
        // tarpc opens a span for every call, which costs about as much as the call.
        let logs = tracing_subscriber::fmt()
            .with_env_filter(EnvFilter::new(format!("tarpc=off,{wanted}")))
            .with_writer(io::stderr)
            .log_internal_errors(false)
            .with_ansi(io::stderr().is_terminal());
        match self.log_format {
            Format::Json => logs.json().init(),
            Format::Text if is_server => logs.init(),
            Format::Text => logs.without_time().with_target(false).init(),
        }
    }
}
