//! What one greedy user costs the others on their node.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::{Value, json};
use tokio::task::JoinSet;

use super::caller::{call, one_user};
use super::device::Device;
use super::figures::Figures;
use crate::Args;
use crate::cluster::Cluster;

const WRITE_PAUSE: Duration = Duration::from_millis(10);

pub(super) async fn beside_patches(
    args: &Args,
    cluster: &Cluster,
    figures: &mut Figures,
) -> anyhow::Result<()> {
    let (connections, writes) = if args.small { (4, 5) } else { (100, 300) };
    let (mut neighbour, mut greedy) = (one_user(args, cluster, "neighbour").await?, JoinSet::new());
    let mut owner = one_user(args, cluster, "greedy").await?;
    for part in 0..4 {
        let members: serde_json::Map<_, _> =
            (0..10_000).map(|n| (format!("m{part}-{n:08}"), json!(100))).collect();
        call(
            &mut owner,
            [if part == 0 { "PUT" } else { "PATCH" }, "/records/big/one", &json!(members).to_string()],
        )
        .await?;
    }
    for _ in 0..connections {
        let mut worker = one_user(args, cluster, "greedy").await?;
        // Refusals are this user's due.
        greedy.spawn(async move {
            for count in 0_u64.. {
                let body = json!({"count": count}).to_string();
                let _ = worker.users[0]
                    .call(&mut worker.connections, ["PATCH", "/records/big/one", &body], "")
                    .await;
            }
        });
    }
    let mut longest = Duration::ZERO;
    for _ in 0..writes {
        tokio::time::sleep(WRITE_PAUSE).await;
        let started = Instant::now();
        call(&mut neighbour, ["PUT", "/records/notes/one", "{}"]).await?;
        longest = longest.max(started.elapsed());
    }
    let name = format!(
        "a neighbour's longest write, beside {connections} connections that patch a record of 720 KB"
    );
    figures.judge(&name, format!("{longest:.0?}"), longest.as_millis() < 100);
    Ok(())
}

pub(super) async fn beside_uploads(
    args: &Args,
    cluster: &Cluster,
    figures: &mut Figures,
) -> anyhow::Result<()> {
    let (posts, batch_posts) = if args.small { (3, 3) } else { (300, 96) };
    let body = |post: usize| {
        let record = |n| json!({"id": format!("{post}-{n}"), "payload": "x".repeat(26_000)});
        (0..100).map(record).collect::<Value>().to_string()
    };
    let (before, watch, same_body) = (cluster.node_mib(), cluster.watch_memory(), body(0));
    let mut devices = Vec::new();
    for _ in 0..posts {
        devices.push(Device::with_records(cluster, "greedy", 0).await?);
    }
    let uploads = devices.iter_mut().map(|device| device.call("POST", "/storage/history", &same_body));
    let taken = futures_util::future::join_all(uploads).await.iter().flatten().count();
    ensure!(taken > 0, "no upload was taken");
    if let Some((before, growth)) = before.zip(watch.and_then(|watch| watch.largest_growth_mib())) {
        let name = format!("the node's peak under {posts} uploads of 2.6 MB at once");
        figures.judge(
            &name,
            format!("{:.0} MiB; {taken} were taken", before + growth),
            before + growth < 256.0,
        );
    }

    let mut greedy = Device::with_records(cluster, "batch", 0).await?;
    let mut batch = "true".to_owned();
    for post in 0..batch_posts {
        let reply = greedy.stage(&batch, &body(post)).await?;
        batch = serde_json::from_slice::<Value>(&reply)?["batch"]
            .as_str()
            .context("a reply names no batch")?
            .to_owned();
    }
    let (mut neighbour, is_over) = (Device::with_records(cluster, "neighbour", 1).await?, Cell::new(false));
    let commit = async {
        let outcome = greedy.call("POST", &format!("/storage/history?batch={batch}&commit=true"), "[]").await;
        is_over.set(true);
        outcome
    };
    let (waits, _) = tokio::try_join!(neighbour.keep_writing(1, &is_over), commit)?;
    let longest = waits.into_iter().max().unwrap_or_default();
    let name = format!("a neighbour's longest write, while a batch of {} MB commits", batch_posts * 26 / 10);
    figures.judge(&name, format!("{longest:.0?}"), longest.as_millis() < 250);
    Ok(())
}
