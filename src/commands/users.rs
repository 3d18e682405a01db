use std::collections::BTreeSet;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use eyrie_migrations::StoreKind;
use eyrie_node_assignment::{Delivery, Directory, PurgeOptions, Service, UserFilter, UserInfo};
use eyrie_shared::{BaseUrl, Clock, Uid, stop_signal};
use indicatif::HumanBytes;
use serde_json::json;

use super::moving::{RateLimit, drawing, of_moves, undoing};
use crate::Settings;
use crate::output::{self, iso_time};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the users, with the size of their records
    List {
        /// Only uids above this
        #[arg(long, value_name = "UID", value_parser = uid)]
        after: Option<Uid>,
        /// At most this many
        #[arg(long, value_name = "N", default_value_t = 100)]
        limit: u16,
        /// Only those who live on this node
        #[arg(long, value_name = "URL")]
        node: Option<BaseUrl>,
        /// Only those who are blocked
        #[arg(long)]
        blocked: bool,
        /// Only those with this in their account's name
        #[arg(long, value_name = "TEXT")]
        search: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show a user
    Show {
        /// A uid, or a whole account as `eyrie users list` shows it (SUBJECT@PROVIDER)
        #[arg(value_name = "UID")]
        user: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show a user's buckets, or the records in one; this goes in the audit log
    Records(super::records::Args),
    /// Move a user to another node, with their data and their uid
    Move {
        /// The user's number, from `eyrie users list`
        #[arg(value_parser = uid)]
        uid: Uid,
        /// The new node's public URL
        #[arg(long, value_name = "URL")]
        to: BaseUrl,
        /// Their node is lost, or their data is missing there: move them without it
        #[arg(long)]
        abandon_data: bool,
        /// Abandon data on a node that answers, or replace data that they left on the new node
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        limit: RateLimit,
    },
    /// Put a user's data back as it was in a backup; the servers keep running
    Restore {
        /// The user's number, from `eyrie users list`
        #[arg(value_parser = uid)]
        uid: Uid,
        /// A folder, an s3:// URL, a name from `eyrie backups list`, or latest
        #[arg(long, value_name = "BACKUP")]
        from: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Undo a move that is under way; the user stays where they are
    CancelMove {
        /// The user's number, from `eyrie users list`
        #[arg(value_parser = uid)]
        uid: Uid,
    },
    /// End a user's tokens; they may fetch new ones
    Revoke {
        /// The user's number, from `eyrie users list`
        #[arg(value_parser = uid)]
        uid: Uid,
    },
    /// End a user's tokens, and refuse new ones
    Block {
        /// The user's number, from `eyrie users list`
        #[arg(value_parser = uid)]
        uid: Uid,
    },
    /// Let a blocked user back in
    Unblock {
        /// The user's number, from `eyrie users list`
        #[arg(value_parser = uid)]
        uid: Uid,
    },
    /// Delete a user, and erase their data
    Delete {
        /// The user's number, from `eyrie users list`
        #[arg(value_parser = uid)]
        uid: Uid,
        /// Do not ask, on a terminal
        #[arg(long, short)]
        yes: bool,
    },
    /// Count the users
    Count(Count),
    /// Erase the data under Sync users' old uids, or app-1.0 users whose provider deleted their account
    Purge(Purge),
    /// Let in a Firefox account that `allow_new_users` has turned away; without one, list them
    Admit {
        /// As the list shows it, or its first characters
        account: Option<String>,
    },
    /// Register a Sync account before it first syncs, or give it a new, empty uid on a given node
    Allocate {
        /// The account's id and domain, such as 6f1d…@api.accounts.firefox.com; not its email address
        email: String,
        /// The node's public URL [default: the node that a new user would get]
        node: Option<BaseUrl>,
        /// Only sync-1.5 is possible
        #[arg(long, default_value_t = Service::Sync)]
        service: Service,
        /// Although the node that has their data answers
        #[arg(long)]
        force: bool,
    },
}

#[derive(clap::Args)]
pub struct Count {
    /// Only those of this service: app-1.0 or sync-1.5
    #[arg(long)]
    service: Option<Service>,
    /// Only those created by then, in Unix milliseconds
    #[arg(short, long, value_name = "MS")]
    timestamp: Option<i64>,
    /// Append the JSON line to this file
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Print a line of JSON, as Mozilla's count_users does
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct Purge {
    /// app-1.0, or sync-1.5 for Firefox [default: app-1.0 if the settings have `master_secrets`]
    #[arg(long)]
    service: Option<Service>,
    /// Spare what was replaced or deleted within this many seconds
    #[arg(long, value_name = "SECONDS", default_value_t = PurgeOptions::default().grace_period)]
    grace_period: u32,
    /// Stop after this many uids; 0 for no limit
    #[arg(long, value_name = "N", default_value_t = 0)]
    max_records: usize,
    /// Only uids above this
    #[arg(long, alias = "range_start", value_name = "UID")]
    range_start: Option<Uid>,
    /// Only uids below this
    #[arg(long, alias = "range_end", value_name = "UID")]
    range_end: Option<Uid>,
    /// Count, and change nothing
    #[arg(long, alias = "dryrun")]
    dry_run: bool,
    /// Purge on nodes that are marked --downed too
    #[arg(long)]
    force: bool,
    /// With --force: send a downed node's DELETE requests to this node instead
    #[arg(long, alias = "override_node", value_name = "URL", requires = "force")]
    override_node: Option<BaseUrl>,
    /// Seconds to wait for a node to answer each DELETE request
    #[arg(long, value_name = "SECONDS", default_value_t = PurgeOptions::default().request_timeout)]
    request_timeout: u32,
    /// Taken for the sake of Mozilla's script; a purge is always one pass
    #[arg(long, hide = true)]
    oneshot: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn uid(text: &str) -> Result<Uid, &'static str> {
    text.trim().parse().map_err(|_| "expected a uid; `eyrie users show SUBJECT@PROVIDER` finds it")
}

pub async fn run(command: Command, settings: &Settings) -> anyhow::Result<()> {
    if matches!(
        command,
        Command::List { .. }
            | Command::Show { .. }
            | Command::Count(_)
            | Command::Admit { account: None }
            | Command::Purge(Purge { dry_run: true, .. })
    ) {
        settings.check_current(StoreKind::Directory).await?;
    }
    let directory = settings.open_directory(Clock::system()).await?;
    match command {
        Command::List { after, limit, node, blocked, search, json } => {
            let filter = UserFilter { node, blocked: blocked.then_some(true), text: search };
            let users = directory.users.list(after.unwrap_or(Uid::MIN), limit, filter).await?;
            if let Some(last) = users.last().filter(|_| users.len() == usize::from(limit)) {
                eprintln!("There may be more: add --after {}", last.uid);
            }
            if json { output::json(&users) } else { list(users) }
        }
        Command::Show { user, json } => {
            let found = directory.users.find(&user).await?.into_iter().next();
            show(
                &found
                    .with_context(|| format!("there is no user {user:?}; give a uid, or SUBJECT@PROVIDER"))?,
                json,
            )
        }
        Command::Records(args) => super::records::run(args, &directory).await,
        Command::Move { uid, to, abandon_data, force, limit } => {
            if !force {
                directory.moves.check_harmless(uid, &to, abandon_data).await?;
            }
            let progress = eyrie_node_assignment::Progress::default();
            let moving = directory.moves.move_user(uid, &to, abandon_data, limit.rate, &progress);
            let moving = undoing(moving, stop_signal()?, directory.moves.cancel(uid, None));
            report(drawing(|| of_moves(&progress), moving).await??, &format!("uid {uid} lives on {to}"))
        }
        Command::Restore { uid, from, json } => {
            super::restore::user(&settings.backups(Some(&directory), Clock::system())?, uid, &from, json)
                .await
        }
        Command::CancelMove { uid } => {
            report(directory.moves.cancel(uid, None).await?, &format!("Cancelled the move of uid {uid}"))
        }
        Command::Revoke { uid } => {
            report(directory.users.revoke(uid).await?, &format!("Revoked the tokens of uid {uid}"))
        }
        Command::Block { uid } => {
            report(directory.users.set_blocked(uid, true).await?, &format!("Blocked uid {uid}"))
        }
        Command::Unblock { uid } => {
            report(directory.users.set_blocked(uid, false).await?, &format!("Unblocked uid {uid}"))
        }
        Command::Delete { uid, yes } => delete(&directory, uid, yes).await,
        Command::Count(count) => count.run(&directory).await,
        Command::Purge(purge) => purge.run(&directory, settings).await,
        Command::Admit { account } => admit(&directory, account.as_deref().map(str::trim)).await,
        Command::Allocate { email, node, service, force } => {
            ensure!(
                service == Service::Sync,
                "app-1.0 users are placed when they sign in; move one with `eyrie users move`"
            );
            if node.is_some() && !force {
                directory.sync.check_data_lost(&email).await?;
            }
            show(&directory.users.get(directory.sync.allocate(email, node).await?.uid).await?, false)
        }
    }
}

async fn delete(directory: &Directory, uid: Uid, is_confirmed: bool) -> anyhow::Result<()> {
    // A deletion that was begun earlier has left no user to describe.
    let user = directory.users.get(uid).await.ok();
    if let Some(user) = user.as_ref().filter(|_| !is_confirmed) {
        let size = user.stored_bytes.map(|bytes| format!(" ({})", HumanBytes(bytes))).unwrap_or_default();
        let what = match user.replaced_at {
            Some(_) if user.service == Service::Sync.name() => "the data under this replaced uid",
            _ => "the account, and all of its data",
        };
        output::confirm(format_args!("uid {uid} is {}. This erases {what}{size}, for good.", user.email))?;
    }
    report(directory.delete_user(uid).await?, &format!("Deleted uid {uid}"))?;
    if let Some(user) = user.filter(|user| user.blocked)
        && let Some(kept) = directory.users.find(&user.email).await?.first()
    {
        eprintln!("They stay blocked, until `eyrie users unblock {}`.", kept.uid);
    }
    Ok(())
}

async fn admit(directory: &Directory, wanted: Option<&str>) -> anyhow::Result<()> {
    let refusals = directory.sync.refusals().await?;
    let waiting = refusals
        .into_iter()
        .filter_map(|refusal| Some([refusal.account?, iso_time(refusal.at)?, refusal.client]));
    let Some(wanted) = wanted else {
        eprintln!("Sync the device once, find it here by its time, and run `eyrie users admit ACCOUNT`.");
        return output::table(["ACCOUNT", "LAST TRIED", "CLIENT"], waiting);
    };
    let matching: BTreeSet<String> = waiting
        .map(|[account, ..]| account)
        .filter(|account| !wanted.is_empty() && account.starts_with(wanted))
        .collect();
    let account = match (matching.len(), matching.into_iter().next()) {
        (1, Some(account)) => account,
        (0, _) => {
            bail!("no account like {wanted:?} has been turned away lately; `eyrie users admit` lists them")
        }
        _ => bail!("several accounts start with {wanted:?}; give more of it"),
    };
    directory.sync.allocate(account.clone(), None).await?;
    output::line(format_args!("Admitted {account}. It gets in at its next sync."))
}

fn report(delivery: Delivery, done: &str) -> anyhow::Result<()> {
    for why in &delivery.pending {
        eprintln!("Recorded, but not yet confirmed: {why}");
    }
    output::line(format_args!("{done}."))
}

fn list(users: Vec<UserInfo>) -> anyhow::Result<()> {
    let row = |user: UserInfo| {
        let stored = user.stored_bytes.map(|bytes| HumanBytes(bytes).to_string()).unwrap_or_default();
        let state = if user.blocked { "blocked" } else { "" };
        [
            user.uid.to_string(),
            user.email,
            user.node.unwrap_or_default(),
            iso_time(user.created_at).unwrap_or_default(),
            stored,
            state.to_owned(),
        ]
    };
    output::table(["UID", "ACCOUNT", "NODE", "SINCE", "STORED", ""], users.into_iter().map(row))
}

fn show(user: &UserInfo, json: bool) -> anyhow::Result<()> {
    if json {
        return output::json(user);
    }
    let rows = [
        ("service", Some(user.service.clone())),
        ("email", Some(user.email.clone())),
        ("node", Some(user.node.clone().unwrap_or_else(|| "none".to_owned()))),
        ("moving to", user.moving_to.clone()),
        ("created", iso_time(user.created_at)),
        ("replaced", user.replaced_at.and_then(iso_time)),
        ("generation", Some(user.generation.to_string())),
        ("epoch", Some(user.epoch.to_string())),
        ("blocked", Some(if user.blocked { "yes" } else { "no" }.to_owned())),
        ("device", user.device.clone()),
        ("stored", user.stored_bytes.map(|bytes| HumanBytes(bytes).to_string())),
        ("data left on", Some(user.data_left_on.join(", ")).filter(|urls| !urls.is_empty())),
        ("data missing", user.data_missing.then(|| "yes".to_owned())),
        ("pending calls", (user.pending_calls > 0).then(|| user.pending_calls.to_string())),
    ];
    output::table(
        ["uid", &user.uid.to_string()],
        rows.into_iter().filter_map(|(name, value)| Some([name.to_owned(), value?])),
    )
}

impl Count {
    async fn run(self, directory: &Directory) -> anyhow::Result<()> {
        let total = directory.users.count(self.service, self.timestamp.unwrap_or(i64::MAX)).await?;
        let record = json!({
            "hostname": gethostname::gethostname().to_string_lossy(),
            "pid": std::process::id(),
            "op": "sync_count_users",
            "total_users": total,
            "time": iso_time(self.timestamp.unwrap_or_else(|| Clock::system().millis())),
            "v": 0,
        });
        match self.output {
            Some(path) => (std::fs::File::options().create(true).append(true).open(&path))
                .and_then(|mut file| writeln!(file, "{record}"))
                .with_context(|| format!("cannot append to {}", path.display())),
            None if self.json => output::line(record),
            None => output::line(total),
        }
    }
}

impl Purge {
    async fn run(self, directory: &Directory, settings: &Settings) -> anyhow::Result<()> {
        let Self {
            service,
            grace_period,
            max_records,
            range_start,
            range_end,
            dry_run,
            force,
            override_node,
            request_timeout,
            ..
        } = self;
        let service = settings.service(service);
        let options = PurgeOptions {
            service,
            grace_period,
            max_records,
            range_start,
            range_end,
            dry_run,
            force,
            override_node,
            request_timeout,
        };
        let report = directory.sync.purge(&options).await?;
        if self.json {
            output::json(&report)?;
        } else {
            let verb = if dry_run { "Would purge" } else { "Purged" };
            output::line(format_args!(
                "{verb} {} {service} row(s); {} skipped, {} failed.",
                report.purged, report.skipped, report.failed
            ))?;
        }
        match report.first_failure {
            Some(failure) => bail!("{failure}; failed rows are tried again after another grace period"),
            None => Ok(()),
        }
    }
}
