//! What a Firefox Sync user with many records costs a node.

use std::time::{Duration, Instant};

use anyhow::ensure;

use super::device::{Device, count};
use super::figures::Figures;
use super::median;
use crate::Args;
use crate::cluster::Cluster;

/// How much slower `newer` may be in the large collection and still count as the same.
const SAME_COST: f64 = 1.25;

pub(super) async fn large_collections(
    args: &Args,
    cluster: &Cluster,
    figures: &mut Figures,
) -> anyhow::Result<()> {
    let (few, many, requests) = if args.small { (100, 1000, 10) } else { (1000, 100_000, 500) };
    let mut devices = [
        Device::with_records(cluster, "few", few).await?,
        Device::with_records(cluster, "many", many).await?,
    ];

    let watch = cluster.watch_memory();
    let started = Instant::now();
    let everything = devices[1].call("GET", "/storage/history?full=1", "").await?;
    let taken = started.elapsed();
    ensure!(count(&everything)? == many, "the download lacks records");
    if let Some(growth) = watch.and_then(|watch| watch.largest_growth_mib()) {
        let name = format!("downloading {many} records: the node's growth, and the time");
        figures.judge(&name, format!("{growth:.1} MiB, {taken:.1?}"), growth < 20.0);
    }

    let mut paths = Vec::new();
    for device in &mut devices {
        let since = device.upload(0..1).await?;
        device.upload(50..60).await?;
        paths.push(format!("/storage/history?full=1&newer={since}"));
    }
    // The two users take turns, since a machine's speed drifts.
    let mut seconds = [const { Vec::new() }; 2];
    for _ in 0..requests {
        for ((device, path), seconds) in devices.iter_mut().zip(&paths).zip(&mut seconds) {
            let started = Instant::now();
            let changes = device.call("GET", path, "").await?;
            seconds.push(started.elapsed().as_secs_f64());
            ensure!(count(&changes)? == 10, "`newer` did not give the ten changes");
        }
    }
    let [small, large] = seconds.map(|seconds| Duration::from_secs_f64(median(seconds)));
    figures.judge(
        &format!("`newer` with ten changes, among {few} and {many} records"),
        format!("{small:.2?} and {large:.2?}"),
        large <= small.mul_f64(SAME_COST),
    );
    Ok(())
}
