//! What the move of a large user costs them and their neighbours.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::ensure;
use diesel::RunQueryDsl;
use diesel::dsl::sql;
use diesel::sql_types::BigInt;

use super::device::{Device, count};
use super::figures::Figures;
use super::median;
use crate::Args;
use crate::cluster::Cluster;

/// The same for the 99th percentile of the waits during a large move. The longest waits cannot be compared, since
/// a longer move meets more of the disk's stalls.
const SAME_WAIT: f64 = 1.5;

/// Moves a user while they, and a neighbour on each of the two nodes, keep writing.
pub(super) async fn measure(args: &Args, cluster: &Cluster, figures: &mut Figures) -> anyhow::Result<()> {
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
