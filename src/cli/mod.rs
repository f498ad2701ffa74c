//! The command line: arguments and output, a file per command.

mod adapt;
mod advise;
mod allocator;
mod args;
mod ask;
mod assumptions;
mod cache;
mod demo;
mod destination;
mod directory;
mod files;
mod generate;
mod groups;
mod output;
mod plot;
mod policies;
mod process;
mod progress;
mod replay;
mod run;
mod serve;
mod sidecar;
mod simulate;
mod state_dir;
mod store_id;
mod train;
mod undo;
mod units;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use process::block_on;

/// evictd decides what caches keep.
#[derive(Parser)]
#[command(
    name = "evictd",
    version,
    after_help = "On a proxy's host, start with `evictd advise` or `evictd run`. Elsewhere, try `evictd demo`."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start the service, stream a built-in workload to it, and show the results
    Demo(demo::Args),
    /// Say why a cache misses, and what each change would save, from its log
    Advise(advise::Args),
    /// Observe or steer the proxy on this host or a directory, with the service in the same process
    Run(Box<run::Args>),
    /// Take back the changes that `evictd run` has made to the proxy
    Undo(undo::Args),
    /// Run the service, for adapters and other clients
    Serve(Box<serve::Args>),
    /// Stream logs to a running service
    Replay(replay::Args),
    /// Compare policies and capacities on logs, offline
    Simulate(simulate::Args),
    /// Manage and query the caches of a running service
    Cache(cache::Args),
    /// List the policies and their parameters
    Policies(policies::Args),
    /// Train and score a revisit classifier on logs
    Train(train::Args),
    /// Write a synthetic workload as CSV
    Generate(generate::Args),
    /// Make a stock Squid, nginx, Varnish or Apache, or any directory, obey the service
    Adapt(adapt::Args),
    /// Copy this program, and a script that keeps an adapter running, into a pod's volume
    Sidecar(sidecar::Args),
    /// Be Squid's store_id_program, for the changes to keys that `advise` proposes
    StoreId(store_id::Args),
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
}

/// Runs the `evictd` command with this process's arguments.
pub fn run() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Demo(args) => block_on(demo::run(args)),
        Command::Run(args) => run::run(*args),
        Command::Undo(args) => undo::run(args),
        Command::Serve(args) => block_on(serve::run(*args)),
        Command::Replay(args) => block_on(replay::run(args)),
        Command::Simulate(args) => simulate::run(args),
        Command::Cache(args) => block_on(cache::run(args)),
        Command::Policies(args) => policies::run(args),
        Command::Train(args) => train::run(args),
        Command::Generate(args) => generate::run(args),
        Command::Adapt(args) => block_on(adapt::run(args)),
        Command::Advise(args) => advise::run(args),
        Command::StoreId(args) => store_id::run(args),
        Command::Sidecar(args) => sidecar::run(args),
        Command::Completions { shell } => completions(shell),
    };
    match result {
        Err(error) if !is_broken_pipe(&error) => {
            progress::note(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "evictd", &mut script);
    Ok(output::say(String::from_utf8_lossy(&script).trim_end())?)
}

/// A reader such as `head` has seen enough, which is no failure.
fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
}
