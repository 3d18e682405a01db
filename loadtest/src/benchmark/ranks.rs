//! What a rank in the middle of a large leaderboard costs.

use std::time::{Duration, Instant};

use anyhow::ensure;
use diesel::RunQueryDsl;
use diesel::dsl::sql;
use diesel::sql_types::BigInt;

use super::caller::{call, one_user};
use super::figures::Figures;
use super::{median, seed};
use crate::Args;
use crate::cluster::Cluster;

const PUBLISHING_PATIENCE: Duration = Duration::from_secs(1800);

pub(super) async fn measure(args: &Args, cluster: &Cluster, figures: &mut Figures) -> anyhow::Result<()> {
    let (sizes, requests) = if args.small { ([100, 1000], 10) } else { ([100_000, 1_000_000], 500) };
    let mut caller = one_user(args, cluster, "caller").await?;
    for size in sizes {
        cluster.add_leaderboard(&size.to_string(), "best").await?;
        call(
            &mut caller,
            ["POST", &format!("/leaderboards/{size}"), &format!(r#"{{"score":{}}}"#, size / 2)],
        )
        .await?;
    }
    // The scores go into the shard, and the node publishes them as it does any others.
    let started = Instant::now();
    tokio::task::block_in_place(|| seed::scores(cluster, sizes))?;
    let mut shard = cluster.connect("node1")?;
    while sql::<BigInt>("SELECT MAX(pending) FROM eyrie_players").get_result::<i64>(&mut shard)? > 0 {
        ensure!(started.elapsed() < PUBLISHING_PATIENCE, "the scores were not published");
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    figures.note(
        format!("storing and publishing {} scores", sizes[0] + sizes[1]),
        format!("{:.0?}", started.elapsed()),
    );

    // The two boards take turns, since a machine's speed drifts.
    let mut seconds = [const { Vec::new() }; 2];
    for _ in 0..requests {
        for (size, seconds) in sizes.into_iter().zip(&mut seconds) {
            let started = Instant::now();
            let page = call(&mut caller, ["GET", &format!("/leaderboards/{size}?around=me"), ""]).await?;
            seconds.push(started.elapsed().as_secs_f64());
            let own = &page["entries"][50];
            ensure!(
                own["you"] == true && own["rank"] == size / 2 + 1,
                "among {size}, the caller's entry is {own}"
            );
        }
    }
    let [few, many] = seconds.map(|seconds| Duration::from_secs_f64(median(seconds)));
    figures.judge(
        &format!("`around=me` in the middle of {} and {} entries", sizes[0], sizes[1]),
        format!("{few:.2?} and {many:.2?}"),
        many < Duration::from_millis(5) && many <= few * 2,
    );
    Ok(())
}
