//! `sync import` and `sync export`: between a node's shard and the database of Mozilla's storage server.

use anyhow::{Context, anyhow, ensure};
use bytesize::ByteSize;
use eyrie_migrations::StoreKind;
use eyrie_shared::db::{Connection, Database, DatabaseUrl};
use eyrie_shared::{BaseUrl, Clock, Service};
use eyrie_sync::mozilla::{BulkCopy, CopyProgress, CopyReport, Phase};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::{Settings, output};

const SHOWN_PROBLEMS: usize = 20;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Copy every user from the database of Mozilla's storage server into this node's database
    Import {
        #[command(flatten)]
        args: Args,
        /// Go on with an unfinished import although it began with another URL
        #[arg(long)]
        force: bool,
    },
    /// Copy every user from this node's database into that of Mozilla's storage server
    Export(Args),
}

#[derive(clap::Args)]
pub struct Args {
    // Text, since clap would repeat a value that it cannot parse, with its password.
    /// Mozilla's storage database, such as mysql://USER:PASSWORD@HOST/syncstorage or postgres://…
    url: String,
    /// The node's public URL, if the settings have several sync-1.5 nodes
    #[arg(long, value_name = "URL")]
    node: Option<BaseUrl>,
    /// Print what would be copied, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(command: Command, settings: &Settings) -> anyhow::Result<()> {
    let (imports, args, is_forced) = match command {
        Command::Import { args, force } => (true, args, force),
        Command::Export(args) => (false, args, false),
    };
    let theirs: DatabaseUrl = args.url.parse().map_err(anyhow::Error::msg)?;
    ensure!(exists(&theirs), "there is no database at {theirs}");
    let own = &settings.one_node(Some(Service::Sync), args.node.as_ref())?.database_url;
    let histories = settings.extensions.histories(Service::Sync);
    let is_migrated = |conn: &mut Connection| {
        histories.iter().all(|history| {
            history
                .stored_version(StoreKind::Shard, conn)
                .is_ok_and(|found| found == history.version(StoreKind::Shard))
        })
    };
    let is_ready = exists(own) && is_migrated(&mut Connection::open(own)?);
    ensure!(
        imports || is_ready,
        "{own} holds no sync-1.5 shard of this version; check the settings, or run `eyrie migrate`"
    );
    if imports {
        BulkCopy::check_source(&mut Connection::open(&theirs)?).map_err(|error| anyhow!("{error}"))?;
    }
    // A dry run must not set the shard up, so an empty one stands in for it.
    let scratch = tempfile::tempdir()?;
    let shard = if args.dry_run && !is_ready {
        DatabaseUrl::Sqlite(scratch.path().join("empty.db"))
    } else {
        own.clone()
    };
    StoreKind::Shard.migrate_with(&histories, &Database::new(shard.clone(), settings.database)).await?;

    let mut copy = BulkCopy {
        shard: Connection::open(&shard)?,
        theirs: Connection::open(&theirs)?,
        source: BulkCopy::source_of(own, &theirs),
        is_forced,
        is_dry_run: args.dry_run,
        clock: Clock::system(),
        lock_gate: eyrie_node::wiring::lock_gate,
        on_progress: progress_bar()?,
    };
    let report =
        tokio::task::spawn_blocking(move || if imports { copy.import() } else { copy.export() }).await?;
    let report = report.map_err(|error| anyhow!("{error}")).context(if imports {
        "the import has stopped"
    } else {
        "the export has stopped"
    })?;
    if args.json { output::json(&report) } else { print(&report, args.dry_run) }?;
    ensure!(report.problems.is_empty(), "{} problem(s)", report.problems.len());
    Ok(())
}

/// Opening a SQLite file would create it.
fn exists(url: &DatabaseUrl) -> bool {
    !matches!(url, DatabaseUrl::Sqlite(path) if !path.is_file())
}

fn progress_bar() -> anyhow::Result<Box<dyn FnMut(CopyProgress) + Send>> {
    let style = ProgressStyle::with_template("{prefix} {wide_bar} {pos}/{len} users, {msg}{eta} left")?;
    let bar = ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear);
    Ok(Box::new(move |CopyProgress { phase, users_done, users, bytes }| {
        if users_done == 1 {
            bar.reset();
            bar.set_length(users);
            bar.set_prefix(if phase == Phase::Copying { "Copying" } else { "Comparing" });
        }
        bar.set_message(if phase == Phase::Copying {
            format!("{}, ", ByteSize(bytes))
        } else {
            String::new()
        });
        bar.set_position(users_done);
    }))
}

fn print(report: &CopyReport, is_dry_run: bool) -> anyhow::Result<()> {
    let CopyReport {
        users,
        copied_users,
        copied_records,
        copied_bytes,
        same,
        changed_since,
        removed_users,
        problems,
    } = report;
    let (verb, bytes) = (if is_dry_run { "Would copy" } else { "Copied" }, ByteSize(*copied_bytes));
    output::line(format_args!(
        "{verb} {copied_users} of {users} user(s), with {copied_records} record(s) and {bytes}."
    ))?;
    if *removed_users > 0 {
        let verb = if is_dry_run { "Would remove" } else { "Removed" };
        output::line(format_args!("{verb} {removed_users} deleted user(s) from Mozilla's tables."))?;
    }
    if !is_dry_run {
        output::line(format_args!("Compared: {same} user(s) are the same on both sides."))?;
    }
    if *changed_since > 0 {
        output::line(format_args!(
            "{changed_since} user(s) have written here, moved or been deleted since their import."
        ))?;
    }
    problems.iter().take(SHOWN_PROBLEMS).try_for_each(output::line)?;
    if problems.len() > SHOWN_PROBLEMS {
        output::line(format_args!("And {} more, which --json lists.", problems.len() - SHOWN_PROBLEMS))?;
    }
    Ok(())
}
