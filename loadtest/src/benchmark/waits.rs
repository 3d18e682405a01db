//! What waiting requests cost a node, and how soon a write reaches one.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use tokio::task::JoinSet;

use super::caller::{call, one_user};
use super::figures::Figures;
use super::running;
use crate::Args;
use crate::cluster::Cluster;
use crate::identity::Strength;
use crate::options::Scenario;
use crate::run::{self, Worker};

/// Seconds. It is below the generator's patience with a reply.
const WAIT: u32 = 13;

/// The writes are timed while a crowd of other users waits, each on a connection of their own.
pub(super) async fn measure(args: &Args, cluster: &Cluster, figures: &mut Figures) -> anyhow::Result<()> {
    let (count, writes) = if args.small { (50, 3) } else { (5000, 30) };
    let replica = cluster.add_replica().await?;
    let users = NonZeroUsize::new(count).unwrap_or(args.users);
    let crowd = Args { users, connections: users, ..running(args, Scenario::Records) };
    let mut crowd =
        run::prepare(&crowd, &cluster.target(Strength::Ed), |index| format!("waiter{index}")).await?;
    let mut waiting = JoinSet::new();
    for mut worker in crowd.drain(..) {
        let version = write(&mut worker).await?;
        // Only the connection to the node stays open.
        worker.connections = Default::default();
        waiting.spawn(async move {
            while changes(&mut worker, version).await? == 0 {}
            Err::<(), _>(anyhow!("a waiting request was given a change that nobody made"))
        });
    }

    let (mut writer, mut reader) =
        (one_user(args, cluster, "timed").await?, one_user(args, cluster, "timed").await?);
    let mut version = write(&mut writer).await?;
    for (through, replica, target) in
        [("the same process", None, 10), ("another replica", Some(replica), 250)]
    {
        writer.users[0].replica = replica;
        let mut times = Vec::new();
        for _ in 0..writes {
            let arrival = async { changes(&mut reader, version).await.map(|count| (count, Instant::now())) };
            let writing = async {
                // The reader is waiting by then, and the node's polls fall anywhere.
                tokio::time::sleep(Duration::from_millis(rand::random_range(30..200))).await;
                anyhow::Ok((Instant::now(), write(&mut writer).await?))
            };
            let ((count, arrived), (started, written)) = tokio::try_join!(arrival, writing)?;
            ensure!(count == 1, "a waiting request missed a write");
            version = written;
            times.push(arrived - started);
        }
        times.sort();
        let [middle, high, worst] = [50, 90, 100].map(|percent| times[(times.len() - 1) * percent / 100]);
        figures.judge(
            &format!("a write through {through} reaching a waiting device"),
            format!("{middle:.1?}, p90 {high:.1?}, and at worst {worst:.1?}"),
            high < Duration::from_millis(target),
        );
    }
    if let Some(ended) = waiting.try_join_next() {
        ended??;
    }
    if let Some(resident) = cluster.node_mib() {
        figures.judge(
            &format!("the node with {count} waiting requests"),
            format!("{resident:.1} MiB"),
            resident < 100.0,
        );
    }
    Ok(())
}

/// Gives the record's version.
async fn write(worker: &mut Worker) -> anyhow::Result<u64> {
    call(worker, ["PUT", "/records/notes/one", "{}"]).await?["version"]
        .as_u64()
        .ok_or_else(|| anyhow!("a write's reply has no version"))
}

/// Waits, and gives the number of changes.
async fn changes(worker: &mut Worker, since: u64) -> anyhow::Result<usize> {
    let page = call(worker, ["GET", &format!("/records/notes?since={since}&wait={WAIT}"), ""]).await?;
    page["records"].as_array().map(Vec::len).ok_or_else(|| anyhow!("a listing has no records"))
}
