//! The `dvs` command.

mod budget;
mod commands;
mod ids;
mod input;
mod interrupt;
mod logging;
mod querying;
mod scrolling;
mod selecting;
mod server;
mod sizing;
mod sorting;
mod standalone;
mod target;
mod terminal;
mod vectors;

use std::io;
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
    dvs_files::set_notice_handler(|message| terminal::notice(message));
    match run(command) {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever read the results, `head` for example, has all that it wants.
        Err(error) if is_broken_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            terminal::say(format_args!("error: {error:#}"));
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

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn the_flags_of_every_command_are_consistent() {
        Cli::command().debug_assert();
    }
}
