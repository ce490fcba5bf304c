//! The `dvs` command.

mod commands;
mod logging;
mod server;
mod standalone;
mod target;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

/// Distributed vector search over losslessly compressed disk indexes.
///
/// A TARGET is a collection: a folder, or dvs://HOST:PORT/NAME for one behind a server.
/// Run `dvs demo` to see the whole job done on generated vectors.
#[derive(Debug, Parser)]
#[command(name = "dvs", version)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
    #[command(flatten)]
    logging: logging::Logging,
}

fn main() -> ExitCode {
    let Cli { command, logging } = Cli::parse();
    logging.start(command.is_server());
    match run(command) {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever read the results, `head` for example, has all that it wants.
        Err(error) if is_broken_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {}", one_line(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

fn run(command: commands::Command) -> anyhow::Result<()> {
    // A client only hands work to threads of its own, so one thread saves it wake-ups.
    let mut builder = if command.is_server() {
        tokio::runtime::Builder::new_multi_thread()
    } else {
        tokio::runtime::Builder::new_current_thread()
    };
    let runtime = builder.enable_all().build()?;
    let outcome = runtime.block_on(command.run());
    runtime.shutdown_background();
    outcome
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|io| io.kind() == io::ErrorKind::BrokenPipe)
}

/// Messages quote file names and cells, which may hold line breaks and terminal escapes.
fn one_line(message: &str) -> String {
    let shown = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    message.chars().map(shown).collect()
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn the_flags_of_every_command_are_consistent() {
        Cli::command().debug_assert();
    }

    #[test]
    fn control_characters_in_a_message_are_escaped() {
        assert_eq!(one_line("a\nb\u{1b}[0m é"), "a\\nb\\u{1b}[0m é");
    }
}
