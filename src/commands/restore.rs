//! `restore`, `users restore`, and what `nodes drain --from-backup` adds to a drain.

use eyrie_backups::{Backups, DrainSource, Location, Part, Progress, RestoreOptions, State};
use eyrie_node_assignment::Source;
use eyrie_shared::{BaseUrl, Clock, Service, Uid};

use super::moving::{drawing, of_files, of_moves};
use crate::{Settings, output};

#[derive(clap::Args)]
pub struct Args {
    /// A folder, an s3:// URL, a name from `eyrie backups list`, or latest
    backup: String,
    /// Replace databases that exist; what each holds is kept in a file
    #[arg(long)]
    force: bool,
    /// Restore only this store: directory, commons, or a node's public URL; may be repeated
    #[arg(long, value_name = "STORE")]
    only: Vec<Part>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(Args { backup, force, only, json }: Args, settings: &Settings) -> anyhow::Result<()> {
    let (backups, progress) = (settings.backups(None, Clock::system())?, Progress::default());
    let report =
        drawing(|| of_files(&progress), backups.restore(&backup, &RestoreOptions { force, only }, &progress))
            .await??;
    if json {
        return output::json(&report);
    }
    eprintln!("From {}.", describe(&report.backup, report.created_at, report.state));
    for restored in &report.restored {
        output::line(format_args!("{}: restored {}", restored.store, restored.to))?;
    }
    let kept =
        report.restored.iter().filter_map(|restored| Some((&restored.store, restored.replaced.as_ref()?)));
    let remarks = (report.problem.iter().map(|problem| format!("The backup is partial: {problem}.")))
        .chain(
            report
                .left_alone
                .iter()
                .map(|store| format!("The {store} is no part of the backup, and is left as it is.")),
        )
        .chain(
            report
                .not_restored
                .iter()
                .map(|store| format!("The backup also has the {store}, which was not restored here.")),
        )
        .chain(kept.map(|(store, file)| format!("What the {store} held is kept in {}.", file.display())))
        .chain(report.warnings.iter().cloned());
    remarks.for_each(|remark| eprintln!("{}", output::tame(&remark)));
    if settings.directory.is_some() {
        output::line(format_args!(
            "Repeated {} block(s) and {} deletion(s) from after the backup.",
            report.blocks, report.deletions
        ))?;
    }
    if settings.all_nodes().any(|node| node.service == Service::Sync) {
        output::line(
            "Each Firefox will merge its data with the server's. Sync the most recently used device first, or an older password may replace a newer one.",
        )?;
    }
    output::line(match settings.directory {
        Some(_) => {
            "At its next start, the token server makes the directory and the shards agree before it issues a token."
        }
        None => "Start the node. The token server notices that its shard has gone back, and mends it.",
    })
}

pub async fn user(backups: &Backups, uid: Uid, from: &str, json: bool) -> anyhow::Result<()> {
    let (reading, moving) = (Progress::default(), eyrie_node_assignment::Progress::default());
    let picture = || if moving.report().total == 0 { of_files(&reading) } else { of_moves(&moving) };
    let report = drawing(picture, backups.restore_user(uid, from, &reading, &moving)).await??;
    if json {
        return output::json(&report);
    }
    output::line(format_args!(
        "Restored uid {uid} from {}.",
        describe(&report.backup, report.created_at, report.state)
    ))?;
    report.replaced.map_or(Ok(()), |replaced| {
        output::line(format_args!(
            "Until the next backup, `eyrie users restore {uid} --from {replaced}` undoes this."
        ))
    })
}

pub async fn drain_source(
    backups: &Backups,
    service: Service,
    url: &BaseUrl,
    from: &str,
) -> anyhow::Result<Source> {
    let progress = Progress::default();
    let DrainSource { source, backup, newcomers } =
        drawing(|| of_files(&progress), backups.drain_source(service, url, from, &progress)).await??;
    eprintln!("From {}.", describe(&backup.location, backup.manifest.created_at, backup.manifest.state));
    if newcomers > 0 {
        eprintln!(
            "{newcomers} user(s) came after it, and start empty; their devices put back what they have."
        );
    }
    Ok(source)
}

fn describe(backup: &Location, created_at: i64, state: State) -> String {
    let (time, kind) = (
        output::iso_time(created_at).unwrap_or_default(),
        if state == State::Partial { "a partial backup " } else { "" },
    );
    output::tame(&format!("{backup}, {kind}of {time}"))
}
