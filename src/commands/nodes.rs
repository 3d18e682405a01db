use std::num::NonZeroU8;
use std::time::Instant;

use anyhow::{Context, ensure};
use eyrie_migrations::StoreKind;
use eyrie_node_assignment::{
    DEFAULT_CONCURRENCY, Directory, Goal, Guest, Kind, NodeChange, NodeInfo, Progress, Runner, Service,
    Source,
};
use eyrie_shared::{BaseUrl, Clock, stop_signal};

use super::moving::{RateLimit, drawing, of_moves, undoing};
use crate::{Settings, output};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the command with which another machine joins as a node; it works once, for an hour
    Invite {
        /// The public URL that the new node will have
        url: BaseUrl,
        /// How many users it may hold
        #[arg(long, value_name = "N", required_unless_present = "again", conflicts_with = "again")]
        capacity: Option<i32>,
        /// It is a node already, and needs new settings: they are lost, or its URL or the master secret has changed
        #[arg(long)]
        again: bool,
        /// app-1.0, or sync-1.5 for Firefox [default: app-1.0 if the settings have `master_secrets`]
        #[arg(long)]
        service: Option<Service>,
        /// Where the new machine reaches the token server [default: `tokenserver.public_url`]
        #[arg(long, value_name = "URL")]
        tokenserver_url: Option<BaseUrl>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Register a node that you have set up by hand, so that new users are placed on it
    #[command(mut_arg("capacity", |capacity| capacity.required(true)))]
    Add(Change),
    /// Print the `secrets` for a node's settings, the current one first; it need not be registered
    Secret {
        /// The node's public URL
        url: BaseUrl,
        /// app-1.0, or sync-1.5 for Firefox [default: app-1.0 if the settings have `master_secrets`]
        #[arg(long)]
        service: Option<Service>,
    },
    /// List the nodes
    List {
        /// Only those of this service: app-1.0 or sync-1.5
        #[arg(long)]
        service: Option<Service>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Change a node's capacity, counts or flags
    Set(Change),
    /// Give a node a new URL; its users and their data stay
    Rename {
        /// The public URL that it is registered with
        url: BaseUrl,
        /// The `public_url` that its settings will have
        new_url: BaseUrl,
    },
    /// Stop placing users on a node, and move its users to the others
    Drain {
        /// The node's public URL
        url: BaseUrl,
        /// The node is lost: move its users without their data
        #[arg(long, group = "lost")]
        abandon_data: bool,
        /// The node is lost: take its users' data from a folder, an s3:// URL, a name from `eyrie backups list`, or latest
        #[arg(long, value_name = "BACKUP", group = "lost")]
        from_backup: Option<String>,
        /// With --abandon-data or --from-backup: although the node answers
        #[arg(long, requires = "lost")]
        force: bool,
        #[command(flatten)]
        bulk: Bulk,
    },
    /// Move users until the nodes are equally full, in users or in bytes
    Rebalance(Bulk),
    /// Remove a node that nobody lives on
    Remove {
        /// The node's public URL
        url: BaseUrl,
        /// app-1.0, or sync-1.5 for Firefox [default: app-1.0 if the settings have `master_secrets`]
        #[arg(long)]
        service: Option<Service>,
        /// It will never return: stop trying to tell it who was moved, revoked or deleted
        #[arg(long)]
        forget: bool,
    },
    /// Release a sync-1.5 node's users, who get a new uid and upload their data again
    Unassign {
        /// The node's public URL
        url: BaseUrl,
        /// Only sync-1.5 is possible
        #[arg(long, default_value_t = Service::Sync)]
        service: Service,
        /// Although the node answers
        #[arg(long)]
        force: bool,
    },
}

#[derive(clap::Args)]
pub struct Change {
    /// The node's public URL
    url: BaseUrl,
    /// app-1.0, or sync-1.5 for Firefox [default: app-1.0 if the settings have `master_secrets`]
    #[arg(long)]
    service: Option<Service>,
    /// For sync-1.5, what runs there: eyrie, or mozilla for syncstorage-rs [default: a new node is asked]
    #[arg(long)]
    kind: Option<Kind>,
    /// How many users it may hold
    #[arg(long, value_name = "N")]
    capacity: Option<i32>,
    /// For sync-1.5: the places that are open now; the rest of its capacity opens in steps
    #[arg(long, value_name = "N")]
    available: Option<i32>,
    /// Overwrite its recorded number of users; `eyrie doctor --fix` counts them instead
    #[arg(long, value_name = "N")]
    current_load: Option<i32>,
    /// No user is placed on it or moved to it; those who live there stay
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    downed: Option<bool>,
    /// No new user is placed on it, but `eyrie users move` may still move one there
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    backoff: Option<bool>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct Bulk {
    /// Print the plan, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// How many users are moved at once; of large users, at most four
    #[arg(long, value_name = "N", default_value_t = DEFAULT_CONCURRENCY)]
    concurrency: NonZeroU8,
    #[command(flatten)]
    limit: RateLimit,
    /// app-1.0 or sync-1.5 [default: a drained node's own, or app-1.0 if the settings have `master_secrets`]
    #[arg(long)]
    service: Option<Service>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(command: Command, settings: &Settings) -> anyhow::Result<()> {
    if matches!(
        command,
        Command::List { .. }
            | Command::Drain { bulk: Bulk { dry_run: true, .. }, .. }
            | Command::Rebalance(Bulk { dry_run: true, .. })
    ) {
        settings.check_current(StoreKind::Directory).await?;
    }
    let open = || settings.open_directory(Clock::system());
    match command {
        Command::Secret { url, service } => {
            let service = settings.service(service);
            let (secrets, source) = (
                settings.directory()?.node_secrets(service, &url),
                if service == Service::App { "master_secrets" } else { "sync_secret" },
            );
            ensure!(
                !secrets.is_empty(),
                "[directory] has no `{source}`, which node secrets are derived from"
            );
            secrets.iter().try_for_each(|secret| output::line(secret.expose()))
        }
        Command::Invite { url, capacity, again, service, tokenserver_url, json } => {
            let (directory, own) =
                (open().await?, settings.tokenserver.as_ref().map(|server| server.url()).transpose()?);
            let token_server = tokenserver_url
                .or(own)
                .context("these settings have no [tokenserver]; add --tokenserver-url")?;
            let guest = Guest {
                service: directory.nodes.service_meant(service, Some(&url)).await?,
                url,
                capacity,
                again,
            };
            let invitation = directory.nodes.invite(&guest, &token_server).await?;
            if !token_server.is_https() && guest.url.host() != token_server.host() {
                eprintln!(
                    "warning: only this machine reaches {token_server}; for another, give the token server an https address"
                );
            }
            if json {
                return output::json(&invitation);
            }
            eprintln!("Within an hour, run this on the new machine, and then `eyrie serve`:");
            output::line(invitation.command)
        }
        Command::Add(change) => {
            let (directory, service, url) = (open().await?, settings.service(change.service), &change.url);
            let node = directory.nodes.meet_and_add(service, url, change.columns()).await?;
            change.show(node.clone())?;
            if node.kind == Kind::Mozilla && change.kind.is_none() {
                eprintln!(
                    "\nIt is taken for Mozilla's storage server. If Eyrie runs there, add `--kind eyrie` with \
                     `eyrie nodes set`, or the node will refuse every token."
                );
            }
            if let Some(error) = node.problem {
                eprintln!(
                    "\nwarning: {error}\nIt gets no users until it answers. Start it with the `secrets` that `{}` prints.",
                    secret_command(service, url)
                );
            }
            Ok(())
        }
        Command::Rename { url, new_url } => {
            let directory = open().await?;
            directory.nodes.rename(url.as_str(), &new_url).await?;
            let is_sync =
                |node: &NodeInfo| node.url == new_url.as_str() && node.service == Service::Sync.name();
            let service =
                if directory.nodes.list().await?.iter().any(is_sync) { Service::Sync } else { Service::App };
            output::line(format_args!(
                "Renamed. Start the node with that `public_url`, and any `secrets` from `{}`.",
                secret_command(service, &new_url)
            ))
        }
        Command::Set(change) => {
            let nodes = open().await?.nodes;
            let service = nodes.service_meant(change.service, Some(&change.url)).await?;
            change.show(nodes.set(service, &change.url, change.columns()).await?)
        }
        Command::List { service, json } => {
            let mut nodes = open().await?.nodes.list().await?;
            nodes.retain(|node| service.is_none_or(|service| node.service == service.name()));
            if json { output::json(&nodes) } else { table(nodes) }
        }
        Command::Drain { url, abandon_data, from_backup, force, bulk } => {
            let directory = open().await?;
            if (abandon_data || from_backup.is_some()) && !force {
                directory.nodes.check_lost(url.as_str()).await?;
            }
            let service = directory.nodes.service_meant(bulk.service, Some(&url)).await?;
            let source = match from_backup {
                Some(name) => {
                    let backups = settings.backups(Some(&directory), Clock::system())?;
                    super::restore::drain_source(&backups, service, &url, &name).await?
                }
                None => Source::unless_abandoned(abandon_data),
            };
            bulk.run(&directory, &Goal::Drain { service, url, source }).await
        }
        Command::Rebalance(bulk) => {
            let directory = open().await?;
            let service = settings.service(bulk.service);
            for node in directory.nodes.list().await?.iter().filter(|node| node.service == service.name()) {
                if node.downed || node.backoff || !node.healthy {
                    eprintln!("{} gets no users: it is {}; see `eyrie nodes set`", node.url, state(node));
                }
            }
            bulk.run(&directory, &Goal::Rebalance(service)).await
        }
        Command::Remove { url, service, forget } => {
            let nodes = open().await?.nodes;
            nodes.remove(nodes.service_meant(service, Some(&url)).await?, &url, forget).await?;
            output::line(format_args!("Removed {url}."))
        }
        Command::Unassign { url, service, force } => {
            ensure!(
                service == Service::Sync,
                "app-1.0 users keep their data: move them with `eyrie nodes drain`"
            );
            let directory = open().await?;
            if !force {
                directory.nodes.check_lost(url.as_str()).await?;
            }
            output::line(format_args!("Unassigned {} row(s).", directory.sync.unassign_node(&url).await?))
        }
    }
}

/// The command that prints a node's secrets.
pub fn secret_command(service: Service, url: &BaseUrl) -> String {
    format!("eyrie nodes secret {url}{}", if service == Service::Sync { " --service sync-1.5" } else { "" })
}

impl Change {
    fn columns(&self) -> NodeChange {
        let Self { capacity, available, current_load, downed, backoff, kind, .. } = *self;
        NodeChange { capacity, available, current_load, downed, backoff, kind }
    }

    fn show(&self, node: NodeInfo) -> anyhow::Result<()> {
        if self.json { output::json(&node) } else { table(vec![node]) }
    }
}

impl Bulk {
    async fn run(&self, directory: &Directory, goal: &Goal) -> anyhow::Result<()> {
        if self.dry_run {
            let plan = directory.moves.plan(goal).await?;
            if self.json {
                output::json(&plan)?;
            } else {
                let rows = plan
                    .transfers
                    .iter()
                    .map(|transfer| [transfer.from.clone(), transfer.to.clone(), transfer.users.to_string()]);
                output::table(["FROM", "TO", "USERS"], rows)?;
                output::line(format_args!("Would move {} user(s).", plan.users()))?;
            }
            return Ok(plan.check_room()?);
        }
        let (progress, started, interrupt) = (Progress::default(), Instant::now(), stop_signal()?);
        let job = directory.moves.begin_job(goal, self.concurrency, self.limit.rate, Runner::Command).await?;
        let running = undoing(
            directory.moves.run_job(&job, goal, &progress),
            interrupt,
            directory.moves.stop_job(job.info.id),
        );
        let outcome = drawing(|| of_moves(&progress), running).await?;
        let report = progress.report();
        outcome.map_err(|error| anyhow::anyhow!("stopped after {} user(s): {error}", report.moved))?;
        if self.json {
            output::json(&report)
        } else {
            let bytes = bytesize::ByteSize(report.bytes_copied);
            output::line(format_args!(
                "Moved {} user(s) in {:.1?}, with {bytes}.",
                report.moved,
                started.elapsed()
            ))
        }
    }
}

fn table(nodes: Vec<NodeInfo>) -> anyhow::Result<()> {
    let size = |bytes: Option<i64>| {
        bytes.map_or("-".to_owned(), |bytes| indicatif::HumanBytes(bytes.unsigned_abs()).to_string())
    };
    let row = |node: NodeInfo| {
        let state = state(&node);
        let service =
            if node.kind == Kind::Mozilla { format!("{} (mozilla)", node.service) } else { node.service };
        [
            node.url,
            service,
            node.users.to_string(),
            node.capacity.to_string(),
            size(node.stored_bytes),
            size(node.free_bytes),
            state,
        ]
    };
    output::table(
        ["URL", "SERVICE", "USERS", "CAPACITY", "STORED", "FREE", "STATE"],
        nodes.into_iter().map(row),
    )
}

fn state(node: &NodeInfo) -> String {
    let flags = [
        (node.downed, "downed"),
        (node.draining, "draining"),
        (node.backoff, "backoff"),
        (!node.healthy, "failing"),
        (node.users >= node.capacity, "full"),
    ];
    let flags: Vec<&str> = flags.into_iter().filter(|(set, _)| *set).map(|(_, name)| name).collect();
    if flags.is_empty() { "open".to_owned() } else { flags.join(", ") }
}
