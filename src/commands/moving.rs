//! What the commands that move users or copy stores share: `--rate`, Ctrl-C, and the progress bar.

use std::num::NonZeroU64;
use std::time::Duration;

use anyhow::{Context, bail};
use bytesize::ByteSize;
use eyrie_node_assignment::{DirectoryError, Progress, ProgressReport};
use indicatif::{HumanDuration, ProgressBar, ProgressStyle};

const DRAWING_PAUSE: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct RateLimit {
    /// Copy at most this many bytes a second, such as 20MB or 512KiB [default: no limit]
    #[arg(long, value_name = "BYTES", value_parser = bytes_a_second)]
    pub rate: Option<NonZeroU64>,
}

fn bytes_a_second(text: &str) -> Result<NonZeroU64, String> {
    let size = text.trim().trim_end_matches("/s").parse::<ByteSize>().ok();
    size.and_then(|size| NonZeroU64::new(size.as_u64()))
        .ok_or_else(|| "expected a size above 0, such as 20MB or 512KiB".into())
}

/// What a bar shows: how much is done, of how much, and some words.
type Picture = (u64, u64, String);

/// Runs `work`, and shows its progress if standard error is a terminal.
pub async fn drawing<T>(picture: impl Fn() -> Picture, work: impl Future<Output = T>) -> anyhow::Result<T> {
    let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template("{wide_bar} {msg}")?);
    let draw = async {
        loop {
            tokio::time::sleep(DRAWING_PAUSE).await;
            let (done, all, words) = picture();
            bar.set_length(all);
            bar.set_position(done);
            bar.set_message(words);
        }
    };
    let outcome = tokio::select! {
        outcome = work => outcome,
        never = draw => never,
    };
    bar.finish_and_clear();
    Ok(outcome)
}

/// Runs `work`. At an `interrupt` it runs `undo` instead, since a server would otherwise finish the moves under way.
pub async fn undoing<T, U>(
    work: impl Future<Output = Result<T, DirectoryError>>,
    interrupt: impl Future<Output = ()>,
    undo: impl Future<Output = Result<U, DirectoryError>>,
) -> anyhow::Result<T> {
    tokio::select! {
        outcome = work => return Ok(outcome?),
        () = interrupt => {}
    }
    undo.await.context("interrupted")?;
    bail!("interrupted; the moves under way were undone")
}

pub fn of_moves(progress: &Progress) -> Picture {
    let report = progress.report();
    let words =
        if progress.awaits_backup() { "waiting for a backup to end".to_owned() } else { describe(&report) };
    match report.bytes_total {
        0 => (report.moved, report.total, words),
        total => (report.bytes_copied, total, words),
    }
}

pub fn of_files(progress: &eyrie_backups::Progress) -> Picture {
    let report = progress.report();
    let written = report.written.map(|bytes| format!(", {}", ByteSize(bytes))).unwrap_or_default();
    (report.done, report.total, crate::output::tame(&report.doing) + &written)
}

fn describe(report: &ProgressReport) -> String {
    let users = (report.total > 1).then(|| format!("{}/{} users", report.moved, report.total));
    let bytes = format!("{} of about {}", ByteSize(report.bytes_copied), ByteSize(report.bytes_total));
    let left =
        report.seconds_left.map(|seconds| format!("{} left", HumanDuration(Duration::from_secs(seconds))));
    users.into_iter().chain([bytes]).chain(left).collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_is_read_as_people_write_it() {
        for (text, bytes) in
            [("1500", 1500), ("20MB", 20_000_000), ("1.5 mib/s", 3 << 19), (" 512k ", 512_000)]
        {
            assert_eq!(bytes_a_second(text).map(NonZeroU64::get), Ok(bytes), "{text}");
        }
        assert!(["", "0", "-1", "fast", "5 Mbit"].iter().all(|text| bytes_a_second(text).is_err()));
    }

    #[test]
    fn the_bar_shows_bytes_and_time_left() {
        let report = ProgressReport {
            moved: 1,
            total: 3,
            bytes_copied: 1 << 20,
            bytes_total: 3 << 20,
            seconds_left: Some(120),
        };
        assert_eq!(describe(&report), "1/3 users, 1.0 MiB of about 3.0 MiB, 2 minutes left");
    }
}
