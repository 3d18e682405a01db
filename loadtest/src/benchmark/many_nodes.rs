//! What nodes cost the commons and a database server, and what going through the token server costs them.

use std::time::{Duration, Instant};

use anyhow::ensure;
use eyrie_shared::Service;

use super::caller::{call, one_user};
use super::figures::Figures;
use super::{median, running};
use crate::Args;
use crate::cluster::Cluster;
use crate::database_server::DatabaseServer;
use crate::identity::Strength;
use crate::options::Scenario;
use crate::run;

const PAGE: usize = 100;
const IDLE_QUERIES: f64 = 10.0;
/// MariaDB's default `max_connections`.
const CONNECTIONS: f64 = 151.0;

pub(super) async fn measure(
    args: &Args,
    server: Option<&DatabaseServer>,
    figures: &mut Figures,
) -> anyhow::Result<()> {
    page_through_the_token_server(args, server, figures).await?;
    // Only that server counts its statements.
    let Some(server) = server.filter(|server| server.name == "MariaDB") else { return Ok(()) };
    let (many, dozen) = if args.small { (3, 2) } else { (40, 12) };
    for (store, nodes, name) in [
        ("node1", 1, "an idle joined node's queries".to_owned()),
        ("commons", many, format!("the commons' queries beside {many} idle joined nodes")),
    ] {
        let cluster = Cluster::without_nodes(Service::App, args, Some(server), Some(store)).await?;
        for _ in 0..nodes {
            cluster.add_joined_node().await?;
        }
        cluster.add_leaderboard("top", "best").await?;
        call(&mut one_user(args, &cluster, "player").await?, ["POST", "/leaderboards/top", r#"{"score":1}"#])
            .await?;
        let rate = idle_queries(args, server).await?;
        figures.judge(&name, format!("{rate:.1} a second"), rate < IDLE_QUERIES);
    }

    let mut connected = server.counter("Threads_connected")?;
    let (before, cluster) = (connected()?, Cluster::start(args, Some(server), dozen).await?);
    for scenario in [Scenario::Mix, Scenario::Records] {
        run::run(&running(args, scenario), &cluster.target(Strength::Ed), Some(&cluster)).await?;
    }
    // A process keeps each connection that it has opened.
    let connections = connected()? - before;
    figures.judge(
        &format!("connections of {dozen} nodes and a token server, after load"),
        connections.to_string(),
        connections < CONNECTIONS,
    );
    Ok(())
}

async fn idle_queries(args: &Args, server: &DatabaseServer) -> anyhow::Result<f64> {
    let span = Duration::from_secs(if args.small { 1 } else { 30 });
    let mut questions = server.counter("Questions")?;
    tokio::time::sleep(span / 5).await;
    let before = questions()?;
    tokio::time::sleep(span).await;
    Ok((questions()? - before) / span.as_secs_f64())
}

async fn page_through_the_token_server(
    args: &Args,
    server: Option<&DatabaseServer>,
    figures: &mut Figures,
) -> anyhow::Result<()> {
    let cluster = Cluster::start(args, server, 1).await?;
    cluster.add_joined_node().await?;
    cluster.add_leaderboard("top", "best").await?;
    // New users take turns between the two nodes.
    let mut players = Vec::new();
    for score in 0..PAGE {
        let mut player = one_user(args, &cluster, &format!("player{score}")).await?;
        let submission = format!(r#"{{"score":{score},"name":"Player {score}"}}"#);
        call(&mut player, ["POST", "/leaderboards/top", &submission]).await?;
        players.push(player);
    }
    let (read, started) = (["GET", "/leaderboards/top", ""], Instant::now());
    while call(&mut players[1], read).await?["entries"].get(PAGE - 1).is_none() {
        ensure!(started.elapsed() < Duration::from_secs(60), "the scores were not published");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let mut seconds = [const { Vec::new() }; 2];
    for _ in 0..if args.small { 10 } else { 500 } {
        for (player, seconds) in players.iter_mut().zip(&mut seconds) {
            let started = Instant::now();
            call(player, read).await?;
            seconds.push(started.elapsed().as_secs_f64());
        }
    }
    let [direct, joined] = seconds.map(|seconds| Duration::from_secs_f64(median(seconds)));
    figures.judge(
        &format!("a page of {PAGE} entries, directly and through the token server"),
        format!("{direct:.2?} and {joined:.2?}"),
        joined < direct + Duration::from_millis(2),
    );
    Ok(())
}
