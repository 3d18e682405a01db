//! `audit`, and what the other commands write to the audit log.

use clap::parser::ValueSource;
use clap::{ArgMatches, Command};
use eyrie_migrations::StoreKind;
use eyrie_node_assignment::{AuditEntry, Deed};
use eyrie_shared::Clock;

use crate::{Settings, output};

/// Of these groups, each command is logged but for the [`READERS`]. So none that is added can be forgotten.
const GROUPS: [&str; 7] = ["nodes", "jobs", "users", "apps", "providers", "leaderboards", "recover"];
const READERS: [&str; 3] = ["list", "show", "count"];
/// Such a URL often holds a key.
const SECRET_OPTIONS: [&str; 1] = ["notify_url"];

#[derive(clap::Args)]
pub struct Args {
    /// Only what was done to this node, uid or name
    target: Option<String>,
    /// Only entries below this id
    #[arg(long, value_name = "ID")]
    before: Option<i64>,
    /// At most this many
    #[arg(long, value_name = "N", default_value_t = 100)]
    limit: u16,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(Args { target, before, limit, json }: Args, settings: &Settings) -> anyhow::Result<()> {
    settings.check_current(StoreKind::Directory).await?;
    let entries =
        settings.open_directory(Clock::system()).await?.store.audit_log(before, limit, target).await?;
    if let Some(last) = entries.last().filter(|last| entries.len() == usize::from(limit) && last.id > 1) {
        eprintln!("There may be more: add --before {}", last.id);
    }
    if json {
        return output::json(&entries);
    }
    let row = |AuditEntry { id, at, deed: Deed { actor, action, target, detail, .. }, outcome }| {
        [
            id.to_string(),
            output::iso_time(at).unwrap_or_default(),
            actor,
            action,
            target,
            outcome.unwrap_or_default(),
            detail,
        ]
    };
    output::table(
        ["ID", "TIME", "WHO", "ACTION", "TARGET", "OUTCOME", "DETAIL"],
        entries.into_iter().map(row),
    )
}

/// What to log of this command line, if it changes something or shows a secret or a user's records.
pub fn deed(mut command: &Command, mut matches: &ArgMatches) -> Option<Deed> {
    let mut words = Vec::new();
    while let Some((word, below)) = matches.subcommand() {
        (command, matches) = (command.find_subcommand(word)?, below);
        words.push(word);
    }
    let given = command.get_arguments().filter(|argument| {
        matches.value_source(argument.get_id().as_str()) == Some(ValueSource::CommandLine)
    });
    let (mut target, mut detail) = (None, Vec::new());
    for argument in given {
        let name = argument.get_id().as_str();
        let value = Vec::from_iter(matches.get_raw(name)?.map(|value| value.to_string_lossy())).join(",");
        match name {
            "dry_run" => return None,
            "json" | "yes" | "config" => {}
            _ if SECRET_OPTIONS.contains(&name) => detail.push(format!("{name}=…")),
            _ if argument.is_positional() && target.is_none() => target = Some(value),
            _ => detail.push(format!("{name}={value}")),
        }
    }
    let only_reads = READERS.contains(words.last()?) || (words == ["users", "admit"] && target.is_none());
    (GROUPS.contains(words.first()?) && !only_reads).then(|| Deed {
        actor: actor(),
        via: "command".to_owned(),
        action: words.join(" "),
        target: target.unwrap_or_default(),
        detail: detail.join(" "),
    })
}

fn actor() -> String {
    let user =
        ["SUDO_USER", "USER", "LOGNAME", "USERNAME"].into_iter().find_map(|name| std::env::var(name).ok());
    format!("{}@{}", user.as_deref().unwrap_or("someone"), gethostname::gethostname().to_string_lossy())
}

/// Runs a command, and logs it if the settings have a directory.
pub async fn logging(
    deed: Option<Deed>,
    settings: &Settings,
    work: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<()> {
    let Some(deed) = deed.filter(|_| settings.directory.is_some()) else { return work.await };
    let is_done = |outcome: &anyhow::Result<()>| outcome.as_ref().err().is_none_or(output::reader_has_gone);
    settings.open_directory(Clock::system()).await?.store.audited(deed, work, is_done).await?
}
