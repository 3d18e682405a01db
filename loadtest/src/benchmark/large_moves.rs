//! What the move of a large user costs them and their neighbours.

use std::cell::Cell;
use std::fmt;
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

/// How much longer the waits in a large move may be than in a small one, and still count as about the same.
const SAME_WAIT: f64 = 1.5;

/// Moves a user while they, and a neighbour on each of the two nodes, keep writing.
///
/// The longer a disk is watched, the more of its stalls are seen. So in each round a small user is moved as often as
/// it takes to copy as much as the large one has, and then all write for as long again with no move.
pub(super) async fn measure(args: &Args, cluster: &Cluster, figures: &mut Figures) -> anyhow::Result<()> {
    let [few, many] = if args.small { [500, 1000] } else { [10_000, 100_000] };
    let mut bench = Bench::start(cluster).await?;
    let (mut small, mut large) = (bench.add_user(few).await?, bench.add_user(many).await?);
    let (mut small_moves, mut large_moves, mut at_rest) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..args.rounds {
        for _ in 0..many / few {
            small_moves.push(bench.watch_move(&mut small).await?);
        }
        let started = Instant::now();
        large_moves.push(bench.watch_move(&mut large).await?);
        at_rest.push(bench.watch(&mut large, tokio::time::sleep(started.elapsed())).await?.1.longest());
    }
    report_moves(few, &small_moves, figures);
    report_moves(many, &large_moves, figures);

    let longest_of = |moves: &[WatchedMove]| moves.iter().map(|moved| moved.waits.longest()).max();
    let in_small = Spread::of(small_moves.chunks(many / few).filter_map(longest_of));
    let in_large = Spread::of(large_moves.chunks(1).filter_map(longest_of));
    figures.note(format!("anyone's longest wait in {} small moves", many / few), in_small);
    let is_same = in_large.median <= in_small.median.mul_f64(SAME_WAIT);
    figures.judge("the same in one large move", in_large.to_string(), is_same);
    figures.note("the same in as long a time with no move", Spread::of(at_rest));

    let [[small_median, small], [large_median, large]] = [&small_moves, &large_moves].map(|moves| {
        let mut waits: Vec<Duration> = moves.iter().flat_map(|moved| moved.waits.all()).collect();
        waits.sort();
        [50, 99].map(|percent| waits.get(waits.len() * percent / 100).copied().unwrap_or_default())
    });
    figures.note(
        "the median wait in small and in large moves",
        format!("{small_median:.1?} and {large_median:.1?}"),
    );
    figures.judge(
        "its 99th percentile",
        format!("{small:.1?} and {large:.1?}"),
        large <= small.mul_f64(SAME_WAIT),
    );
    Ok(())
}

fn report_moves(records: usize, moves: &[WatchedMove], figures: &mut Figures) {
    let name = format!("moving a user with {records} records");
    figures.note(format!("{name} of 2 KiB"), Spread::of(moves.iter().map(|moved| moved.taken)));
    let own = Spread::of(moves.iter().map(|moved| longest(&moved.waits.own)));
    figures.judge(&format!("{name}: their longest wait"), own.to_string(), own.median.as_millis() < 250);
    let others = Spread::of(moves.iter().map(|moved| longest(&moved.waits.others)));
    figures.judge(&format!("{name}: a neighbour's"), others.to_string(), others.median.as_millis() < 100);
    if let Some(growth) = moves.iter().filter_map(|moved| moved.growth_mib).reduce(f64::max) {
        figures.judge(
            &format!("{name}: the most that a process grew"),
            format!("{growth:.1} MiB"),
            growth <= 32.0,
        );
    }
}

/// Two nodes, with a neighbour on each.
struct Bench<'a> {
    cluster: &'a Cluster,
    neighbours: [Device; 2],
    /// What the command holds when it copies next to nothing.
    idle_mover_mib: Option<f64>,
}

struct MovingUser {
    device: Device,
    records: usize,
    node: usize,
}

struct WatchedMove {
    taken: Duration,
    waits: Waits,
    /// Of the server or command that grew most.
    growth_mib: Option<f64>,
}

/// How long each write took.
struct Waits {
    own: Vec<Duration>,
    others: Vec<Duration>,
}

impl<'a> Bench<'a> {
    async fn start(cluster: &'a Cluster) -> anyhow::Result<Self> {
        let neighbours = [
            Device::with_records(cluster, "left", 1).await?,
            Device::with_records(cluster, "right", 1).await?,
        ];
        let [left, right] = neighbours.each_ref().map(|neighbour| neighbour.user.uid());
        // The rate keeps the command alive for long enough to see what it holds.
        let mut idle_mover_mib = None;
        for node in [1, 0] {
            idle_mover_mib = move_to(cluster, left, node, &["--rate", "10kB"]).await?;
        }
        move_to(cluster, right, 1, &[]).await?;
        Ok(Self { cluster, neighbours, idle_mover_mib })
    }

    async fn add_user(&self, records: usize) -> anyhow::Result<MovingUser> {
        let mut device = Device::with_records(self.cluster, &format!("with{records}"), 0).await?;
        move_to(self.cluster, device.user.uid(), 0, &[]).await?;
        device.fill(records).await?;
        Ok(MovingUser { device, records, node: 0 })
    }

    /// Moves the user to the other node.
    async fn watch_move(&mut self, user: &mut MovingUser) -> anyhow::Result<WatchedMove> {
        let (cluster, uid, to) = (self.cluster, user.device.user.uid(), 1 - user.node);
        let mut old_shard = cluster.connect(&format!("node{}", user.node + 1))?;
        let (memory, started) = (cluster.watch_memory(), Instant::now());
        let moving = async {
            let mover_mib = move_to(cluster, uid, to, &[]).await?;
            let taken = started.elapsed();
            // The neighbours must not notice the old copy being dropped either.
            while sql::<BigInt>("SELECT COUNT(*) FROM eyrie_copies").get_result::<i64>(&mut old_shard)? > 0 {
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
            anyhow::Ok((mover_mib, taken))
        };
        let (moved, waits) = self.watch(user, moving).await?;
        let (mover_mib, taken) = moved?;
        user.node = to;
        let mover_growth = mover_mib.zip(self.idle_mover_mib).map(|(busy, idle)| busy - idle);
        let servers_growth = memory.and_then(|memory| memory.largest_growth_mib());
        let growth_mib = mover_growth.zip(servers_growth).map(|(mover, servers)| mover.max(servers));
        let listing = user.device.call("GET", "/storage/history", "").await?;
        ensure!(count(&listing)? == user.records, "the move lost records");
        Ok(WatchedMove { taken, waits, growth_mib })
    }

    /// Has the user and both neighbours write until `work` has ended.
    async fn watch<T>(
        &mut self,
        user: &mut MovingUser,
        work: impl Future<Output = T>,
    ) -> anyhow::Result<(T, Waits)> {
        let (is_over, [left, right]) = (Cell::new(false), &mut self.neighbours);
        let work = async {
            let outcome = work.await;
            is_over.set(true);
            Ok(outcome)
        };
        let (outcome, own, left, right) = tokio::try_join!(
            work,
            user.device.keep_writing(user.records, &is_over),
            left.keep_writing(1, &is_over),
            right.keep_writing(1, &is_over)
        )?;
        Ok((outcome, Waits { own, others: [left, right].concat() }))
    }
}

/// Gives the most MiB that the command held.
async fn move_to(cluster: &Cluster, uid: i64, node: usize, options: &[&str]) -> anyhow::Result<Option<f64>> {
    let arguments = ["users", "move", &uid.to_string(), "--to", &cluster.node_url(node)];
    cluster.operate_watching_memory(&[&arguments[..], options].concat()).await
}

impl Waits {
    fn all(&self) -> impl Iterator<Item = Duration> {
        self.own.iter().chain(&self.others).copied()
    }

    fn longest(&self) -> Duration {
        self.all().max().unwrap_or_default()
    }
}

fn longest(times: &[Duration]) -> Duration {
    times.iter().copied().max().unwrap_or_default()
}

/// One figure of several runs.
#[derive(Clone, Copy)]
struct Spread {
    median: Duration,
    worst: Duration,
}

impl Spread {
    fn of(times: impl IntoIterator<Item = Duration>) -> Self {
        let times = Vec::from_iter(times);
        let median = Duration::from_secs_f64(median(times.iter().map(Duration::as_secs_f64)));
        Self { median, worst: longest(&times) }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.1?}, and at worst {:.1?}", self.median, self.worst)
    }
}
