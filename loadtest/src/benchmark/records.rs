//! What a Firefox Sync user with many records costs a node.

use std::cell::Cell;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use diesel::RunQueryDsl;
use diesel::dsl::sql;
use diesel::sql_types::BigInt;
use serde_json::{Value, json};

use super::figures::Figures;
use super::median;
use crate::Args;
use crate::cluster::Cluster;
use crate::connection::Connections;
use crate::identity::Strength;
use crate::user::User;

/// 100,000 records of this size make 200 MiB.
const PAYLOAD_BYTES: usize = 2098;
const RECORDS_IN_A_POST: usize = 100;
const WRITE_PAUSE: Duration = Duration::from_millis(10);
/// How much slower `newer` may be in the large collection and still count as the same.
const SAME_COST: f64 = 1.25;
/// The same for the 99th percentile of the waits during a large move. The longest waits cannot be compared, since
/// a longer move meets more of the disk's stalls.
const SAME_WAIT: f64 = 1.5;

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

/// Moves a user while they, and a neighbour on each of the two nodes, keep writing.
pub(super) async fn large_moves(args: &Args, cluster: &Cluster, figures: &mut Figures) -> anyhow::Result<()> {
    let move_to = async |device: &Device, node: usize, rate: &[&str]| {
        let arguments = ["users", "move", &device.user.uid().to_string(), "--to", &cluster.node_url(node)];
        cluster.operate_watching_memory(&[&arguments[..], rate].concat()).await
    };
    let mut neighbours =
        [Device::with_records(cluster, "left", 1).await?, Device::with_records(cluster, "right", 1).await?];
    // The rate keeps the command alive for long enough to see what it holds when it copies next to nothing.
    let mut idle_mover = None;
    for node in [1, 0] {
        idle_mover = move_to(&neighbours[0], node, &["--rate", "10kB"]).await?;
    }
    move_to(&neighbours[1], 1, &[]).await?;

    let mut usual_waits = Vec::new();
    for records in if args.small { [200, 1000] } else { [10_000, 100_000] } {
        let mut user = Device::with_records(cluster, &format!("with{records}"), 0).await?;
        move_to(&user, 0, &[]).await?;
        user.fill(records).await?;
        let mut rounds = Vec::new();
        for round in 0..usize::from(args.rounds) {
            rounds.push(watch_move(cluster, &mut user, records, &mut neighbours, (round + 1) % 2).await?);
        }
        let name = format!("moving a user with {records} records");
        let spread = |figure: fn(&WatchedMove) -> Duration| {
            let middle =
                Duration::from_secs_f64(median(rounds.iter().map(|round| figure(round).as_secs_f64())));
            let worst = rounds.iter().map(figure).max().unwrap_or_default();
            (middle.as_millis(), format!("{middle:.1?}, and at worst {worst:.1?}"))
        };
        figures.note(format!("{name} of 2 KiB"), spread(|round| round.taken).1);
        let (own, text) = spread(|round| round.own_wait);
        figures.judge(&format!("{name}: their longest wait"), text, own < 250);
        let (others, text) = spread(|round| round.others_wait);
        figures.judge(&format!("{name}: a neighbour's"), text, others < 100);
        let mut waits: Vec<Duration> = rounds.iter().flat_map(|round| round.waits.iter().copied()).collect();
        waits.sort();
        usual_waits.push(
            [50, 99].map(|percent| waits.get(waits.len() * percent / 100).copied().unwrap_or_default()),
        );
        let growth = |round: &WatchedMove| Some(round.servers_growth?.max(round.mover_mib? - idle_mover?));
        if let Some(growth) = rounds.iter().filter_map(growth).reduce(f64::max) {
            figures.judge(
                &format!("{name}: the most that a process grew"),
                format!("{growth:.1} MiB"),
                growth <= 32.0,
            );
        }
    }
    if let [[small_median, small], [large_median, large]] = usual_waits[..] {
        figures.note(
            "the median wait during those two moves",
            format!("{small_median:.1?} and {large_median:.1?}"),
        );
        let text = format!("{small:.1?} and {large:.1?}");
        figures.judge("their 99th percentile", text, large <= small.mul_f64(SAME_WAIT));
    }
    Ok(())
}

struct WatchedMove {
    taken: Duration,
    own_wait: Duration,
    others_wait: Duration,
    /// Of each write, by the user or a neighbour.
    waits: Vec<Duration>,
    servers_growth: Option<f64>,
    mover_mib: Option<f64>,
}

async fn watch_move(
    cluster: &Cluster,
    user: &mut Device,
    records: usize,
    [left, right]: &mut [Device; 2],
    to: usize,
) -> anyhow::Result<WatchedMove> {
    let mut old_shard = cluster.connect(if to == 1 { "node1" } else { "node2" })?;
    let (watch, started, is_over) = (cluster.watch_memory(), Instant::now(), Cell::new(false));
    let arguments = ["users", "move", &user.user.uid().to_string(), "--to", &cluster.node_url(to)];
    let moving = async {
        let mover = cluster.operate_watching_memory(&arguments).await?;
        let taken = started.elapsed();
        // The neighbours must not notice the old copy being dropped either.
        while sql::<BigInt>("SELECT COUNT(*) FROM eyrie_copies").get_result::<i64>(&mut old_shard)? > 0 {
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        is_over.set(true);
        anyhow::Ok((mover, taken))
    };
    let ((mover_mib, taken), own_waits, left_waits, right_waits) = tokio::try_join!(
        moving,
        user.keep_writing(records, &is_over),
        left.keep_writing(1, &is_over),
        right.keep_writing(1, &is_over)
    )?;
    let servers_growth = watch.and_then(|watch| watch.largest_growth_mib());
    ensure!(count(&user.call("GET", "/storage/history", "").await?)? == records, "the move lost records");
    let own_wait = own_waits.iter().copied().max().unwrap_or_default();
    let others_wait = left_waits.iter().chain(&right_waits).copied().max().unwrap_or_default();
    let waits = [own_waits, left_waits, right_waits].concat();
    Ok(WatchedMove { taken, own_wait, others_wait, waits, servers_growth, mover_mib })
}

fn count(listing: &[u8]) -> anyhow::Result<usize> {
    Ok(serde_json::from_slice::<Vec<serde::de::IgnoredAny>>(listing)?.len())
}

/// A Sync client that is signed in.
struct Device {
    user: User,
    connections: Connections,
}

impl Device {
    async fn with_records(cluster: &Cluster, subject: &str, records: usize) -> anyhow::Result<Self> {
        let (target, mut connections) = (cluster.target(Strength::Rsa), Connections::default());
        let assertion = target.assertion(subject, true, &mut connections).await?;
        let mut user = User::new(&target.server, &assertion, true);
        user.sign_in(&mut connections).await.map_err(anyhow::Error::msg)?;
        let mut device = Self { user, connections };
        device.fill(records).await?;
        Ok(device)
    }

    async fn fill(&mut self, records: usize) -> anyhow::Result<()> {
        for first in (0..records).step_by(RECORDS_IN_A_POST) {
            self.upload(first..records.min(first + RECORDS_IN_A_POST)).await?;
        }
        Ok(())
    }

    /// Rewrites one of its `records` after another, and gives how long each write took. That
    /// covers a fence, and fetching a new token too.
    async fn keep_writing(&mut self, records: usize, is_over: &Cell<bool>) -> anyhow::Result<Vec<Duration>> {
        let mut waits = Vec::new();
        while !is_over.get() {
            let (number, started) = (rand::random_range(0..records), Instant::now());
            self.upload(number..number + 1).await?;
            waits.push(started.elapsed());
            tokio::time::sleep(WRITE_PAUSE).await;
        }
        Ok(waits)
    }

    /// Writes the records with these numbers, and gives the time of the write.
    async fn upload(&mut self, numbers: Range<usize>) -> anyhow::Result<f64> {
        let payload = "x".repeat(PAYLOAD_BYTES);
        // Firefox's ids are random, so their order is not the order of writing.
        let id =
            |number: usize| format!("{:012x}", (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 16);
        let records: Value = numbers.map(|number| json!({"id": id(number), "payload": payload})).collect();
        let reply: Value =
            serde_json::from_slice(&self.call("POST", "/storage/history", &records.to_string()).await?)?;
        ensure!(reply["failed"] == json!({}), "an upload failed: {}", reply["failed"]);
        reply["modified"].as_f64().context("an upload's reply has no time")
    }

    async fn call(&mut self, method: &str, path: &str, body: &str) -> anyhow::Result<Vec<u8>> {
        self.user.call(&mut self.connections, [method, path, body], "").await.map_err(anyhow::Error::msg)
    }
}
