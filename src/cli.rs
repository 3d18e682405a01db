//! The command line's first level.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use eyrie_node::{Extension, Extensions};
use eyrie_node_assignment::Deed;

use crate::commands::{
    apps, audit, backup, call, dev, doctor, import, init, jobs, join, leaderboards, migrate, nodes,
    providers, recover, restore, serve, sync, users,
};
use crate::{Settings, logging, output};

/// A token server whose users are spread over storage nodes, and a Firefox Sync server.
#[derive(Parser)]
#[command(
    name = "eyrie",
    version,
    after_help = "To try it, run `eyrie dev`. To install it, `eyrie init` and then `eyrie serve`.\n\
                  To host Firefox Sync, `eyrie init --sync` and then `eyrie serve`.\n\n\
                  Terms:\n  \
                  node       A server that holds some users' data\n  \
                  service    What a node offers: app-1.0 for your own apps, or sync-1.5 for Firefox Sync\n  \
                  uid        A user's number, as `eyrie users list` shows it\n  \
                  store      A database: the directory, a shard or the commons\n  \
                  directory  The store of who lives on which node\n  \
                  shard      One node's store, with its users' data\n  \
                  commons    The store that app-1.0 nodes share, for leaderboards and collections"
)]
struct Cli {
    /// The settings file [default: eyrie.toml, if it exists]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a whole cluster on this machine, where anyone can sign in under any name
    Dev(dev::Args),
    /// Write a settings file with fresh secrets, for one machine
    Init(init::Args),
    /// Make this machine a node of a cluster, with a code from `eyrie nodes invite`
    Join(join::Args),
    #[command(flatten)]
    Configured(Configured),
    /// Send one signed request to a user's node, and print the reply's body
    Call(call::Args),
    /// Run a bounded load test, and check its results
    Loadtest(eyrie_loadtest::Args),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write a man page for each command into a folder
    #[command(hide = true)]
    ManPages { folder: PathBuf },
}

// The commands that read the settings.
#[derive(Subcommand)]
enum Configured {
    /// Run the servers that the settings describe: token server, nodes, dashboard and site
    Serve,
    /// Register, inspect, drain and remove nodes
    #[command(subcommand)]
    Nodes(nodes::Command),
    /// List and stop drains and rebalances
    #[command(subcommand)]
    Jobs(jobs::Command),
    /// Inspect, move, lock out and delete users
    #[command(subcommand)]
    Users(users::Command),
    /// Register the applications that use single sign-on
    #[command(subcommand)]
    Apps(apps::Command),
    /// Confirm a change to an identity provider that has users
    #[command(subcommand)]
    Providers(providers::Command),
    /// Define leaderboards, and look at their entries
    #[command(subcommand)]
    Leaderboards(leaderboards::Command),
    /// Show who changed what, and who fetched a secret, the newest first
    Audit(audit::Args),
    /// Copy Firefox Sync users from or to Mozilla's storage server
    #[command(subcommand)]
    Sync(sync::Command),
    /// Bring the databases' schemas up to date (servers also do this as they start)
    Migrate,
    /// Copy one of Eyrie's databases into a new one that the settings name, as from SQLite to MySQL
    Import(import::Args),
    /// Check the settings, the databases, the identity providers and each node
    Doctor(doctor::Args),
    /// Back up the whole cluster now; the servers may keep running
    Backup(backup::Args),
    /// List and check backups
    #[command(subcommand)]
    Backups(backup::Command),
    /// Put this process's databases back from a backup; stop its server first
    Restore(restore::Args),
    /// Make the nodes follow this directory, and rebuild what it has lost from their shards
    Recover(recover::Args),
}

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    main_with(Vec::new())
}

/// Like [`main`], with `extensions` on every node beside the built-in apps.
pub fn main_with(extensions: Vec<Box<dyn Extension>>) -> ExitCode {
    let matches = Cli::command().get_matches_from(complete_bare_flags(std::env::args_os().collect()));
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let (deed, mut added) = (audit::deed(&Cli::command(), &matches), Extensions::default());
    extensions.into_iter().for_each(|extension| added.add(extension.into()));
    let outcome = tokio::runtime::Runtime::new().map_err(anyhow::Error::from).and_then(|runtime| {
        let outcome = runtime.block_on(run(cli, deed, added));
        // A thread may be stuck on a database that has stalled.
        runtime.shutdown_timeout(Duration::from_secs(2));
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if output::reader_has_gone(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {}", output::tame(&output::explain(&error)));
            ExitCode::FAILURE
        }
    }
}

/// A flag such as `--downed` may be followed by `true` or `false`, and clap would take any word after
/// it for that value. So where another word follows, this writes the flag as `--downed=true`.
fn complete_bare_flags(mut words: Vec<OsString>) -> Vec<OsString> {
    let (mut commands, mut flags) = (vec![Cli::command()], Vec::new());
    while let Some(command) = commands.pop() {
        let is_optional = |flag: &&clap::Arg| {
            flag.get_num_args().is_some_and(|count| count.min_values() == 0 && count.takes_values())
        };
        flags.extend(
            command
                .get_arguments()
                .filter(is_optional)
                .filter_map(|flag| Some(OsString::from(format!("--{}", flag.get_long()?)))),
        );
        commands.extend(command.get_subcommands().cloned());
    }
    for next in 1..words.len() {
        if flags.contains(&words[next - 1]) && words[next] != "true" && words[next] != "false" {
            words[next - 1].push("=true");
        }
    }
    words
}

async fn run(Cli { config, command }: Cli, deed: Option<Deed>, extensions: Extensions) -> anyhow::Result<()> {
    extensions.check()?;
    match command {
        Command::Dev(_) if config.is_some() => {
            anyhow::bail!("`dev` keeps its settings in --data-dir, and takes no --config; `eyrie serve` does")
        }
        Command::Dev(args) => dev::run(args, extensions).await,
        Command::Init(args) => init::run(&args, config.as_deref()),
        Command::Join(args) => join::run(&args, config.as_deref()).await,
        Command::Call(args) => call::run(args, config.as_deref()).await,
        Command::Loadtest(args) => {
            // It has a runtime of its own, with as many threads as it was told.
            let outcome = tokio::task::spawn_blocking(move || eyrie_loadtest::loadtest(&args)).await??;
            output::line(outcome.text)?;
            anyhow::ensure!(outcome.failures.is_empty(), "{}", outcome.failures.join("; "));
            Ok(())
        }
        Command::ManPages { folder } => Ok(clap_mangen::generate_to(Cli::command(), folder)?),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "eyrie", &mut script);
            output::line(String::from_utf8_lossy(&script))
        }
        Command::Configured(command) => {
            let settings = Settings { extensions, ..Settings::load(config.as_deref())? };
            logging::start(&settings, if matches!(command, Configured::Serve) { "info" } else { "warn" })?;
            audit::logging(deed, &settings, Box::pin(run_with(command, &settings))).await
        }
    }
}

async fn run_with(command: Configured, settings: &Settings) -> anyhow::Result<()> {
    match command {
        Configured::Serve => serve::run(settings).await,
        Configured::Nodes(command) => nodes::run(command, settings).await,
        Configured::Jobs(command) => jobs::run(command, settings).await,
        Configured::Users(command) => users::run(command, settings).await,
        Configured::Apps(command) => apps::run(command, settings).await,
        Configured::Providers(command) => providers::run(command, settings).await,
        Configured::Leaderboards(command) => leaderboards::run(command, settings).await,
        Configured::Audit(args) => audit::run(args, settings).await,
        Configured::Sync(command) => sync::run(command, settings).await,
        Configured::Migrate => migrate::run(settings).await,
        Configured::Import(args) => import::run(&args, settings).await,
        Configured::Doctor(args) => doctor::run(&args, settings).await,
        Configured::Backup(args) => backup::make(args, settings).await,
        Configured::Backups(command) => backup::run(command, settings).await,
        Configured::Restore(args) => restore::run(args, settings).await,
        Configured::Recover(args) => recover::run(args, settings).await,
    }
}
