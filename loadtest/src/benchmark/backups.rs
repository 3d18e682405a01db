//! What the backup of a large shard costs its users, and how soon one of them can be restored.

use std::cell::Cell;
use std::time::Instant;

use anyhow::ensure;

use super::device::{Device, count};
use super::figures::Figures;
use crate::Args;
use crate::cluster::Cluster;

pub(super) async fn measure(args: &Args, cluster: &Cluster, figures: &mut Figures) -> anyhow::Result<()> {
    // A record takes about 4 KiB in SQLite, and 5,000 of them hold 10 MB.
    let (users, records) = if args.small { (2, 200) } else { (100, 5000) };
    let mut writer = Device::with_records(cluster, "writer", 1).await?;
    let idle_command_mib = cluster.operate_watching_memory(&["backup", "empty"]).await?;
    let mut victim = Device::with_records(cluster, "victim", records).await?;
    for index in 1..users {
        Device::with_records(cluster, &format!("user{index}"), records).await?;
    }

    let (is_over, memory, started) = (Cell::new(false), cluster.watch_memory(), Instant::now());
    let backup = async {
        let command_mib = cluster.operate_watching_memory(&["backup", "full"]).await;
        is_over.set(true);
        command_mib
    };
    let (command_mib, mut waits) = tokio::try_join!(backup, writer.keep_writing(1, &is_over))?;
    let (taken, gigabytes) = (started.elapsed(), cluster.size_of("full")? as f64 / 1e9);
    figures.note(format!("backing up {gigabytes:.1} GB from another process"), format!("{taken:.1?}"));
    waits.sort();
    let [p99, longest] = [waits.len() * 99 / 100, waits.len().saturating_sub(1)]
        .map(|index| waits.get(index).copied().unwrap_or_default());
    let value = format!("{p99:.1?}, and at worst {longest:.1?}");
    figures.judge("a writer's 99th percentile meanwhile", value, p99.as_millis() < 50);
    let servers_growth = memory.and_then(|memory| memory.largest_growth_mib());
    if let Some(((busy, idle), servers)) = command_mib.zip(idle_command_mib).zip(servers_growth) {
        let value = format!("{:.1} and {servers:.1} MiB", busy - idle);
        figures.judge("how much the command and any server grew", value, servers.max(busy - idle) <= 64.0);
    }

    victim.call("DELETE", "/storage/history", "").await?;
    let started = Instant::now();
    cluster.operate(&["users", "restore", &victim.user.uid().to_string(), "--from", "full"]).await?;
    let taken = started.elapsed();
    ensure!(
        count(&victim.call("GET", "/storage/history", "").await?)? == records,
        "the restore lost records"
    );
    figures.judge(
        &format!("restoring a user with {records} records of 2 KiB"),
        format!("{taken:.1?}"),
        taken.as_secs() < 5,
    );
    Ok(())
}
