//! Moves while players keep playing, and while processes die and calls come late.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::support::stage::Stage;
use crate::support::*;

const STEPS: [&str; 4] = ["fence", "load", "open", "release"];

/// At rest, each user's data is on their node and nowhere else.
async fn check(stage: &Stage, players: Players) {
    stage.cluster.settle().await;
    players.check().await;
    let loads = stage.cluster.loads();
    assert_eq!(stage.cluster.nodes.iter().map(|node| node.shard.count("games")).collect::<Vec<_>>(), loads);
}

async fn killing_at_each_step(victim: fn(usize, usize) -> Option<usize>) {
    let mut stage = Stage::new(2).await;
    let players = Players::start(&stage.cluster, 1).await;
    for (step, applied) in STEPS.into_iter().flat_map(|step| [(step, false), (step, true)]) {
        let from = stage.home(1);
        stage.crash_at(1, 1 - from, step, applied, victim(from, 1 - from)).await;
        stage.move_fully(1, 1 - from).await;
        // Lets the player write on the new node, so that the next move has something to lose.
        let number = || stage.cluster.nodes[1 - from].shard.column("number", "games");
        let arrived = number();
        eventually("the player follows", async || number() > arrived).await;
    }
    check(&stage, players).await;
}

#[tokio::test]
async fn the_mover_is_killed_at_each_step() {
    killing_at_each_step(|_, _| None).await;
}

#[tokio::test]
async fn the_old_node_is_killed_at_each_step() {
    killing_at_each_step(|from, _| Some(from)).await;
}

#[tokio::test]
async fn the_new_node_is_killed_at_each_step() {
    killing_at_each_step(|_, to| Some(to)).await;
}

#[tokio::test]
async fn a_server_finishes_a_move_that_nobody_runs_again() {
    let mut stage = Stage::new(2).await;
    let alice = stage.cluster.login("alice").await;
    alice.increment().await.ok();
    stage.crash_at(1, 1, "fence", true, None).await;
    stage.cluster.settle().await;
    assert_eq!((stage.home(1), stage.cluster.login("alice").await.number().await), (1, 1));

    // The copy is all there is, if the old node dies too.
    let (mut mover, held) = stage.move_until(1, 0, "load", true).await;
    stage.cluster.kill(Role::Node(1)).await;
    mover.kill().await;
    drop(held);
    stage
        .cluster
        .eyrie(&format!("users move 1 --to {} --abandon-data", stage.cluster.nodes[0].url))
        .await
        .unwrap();
    assert_eq!(stage.cluster.login("alice").await.number().await, 1);
}

#[tokio::test]
async fn a_call_that_comes_after_later_moves_changes_nothing() {
    let stage = Stage::new(2).await;
    let players = Players::start(&stage.cluster, 1).await;
    for step in STEPS {
        let (mut slow_mover, held) = stage.move_until(1, 1, step, false).await;
        stage.freeze(&slow_mover).await;
        stage.expire_leases();
        stage.move_fully(1, 1).await;
        stage.move_fully(1, 0).await;
        drop(held);
        slow_mover.signal("CONT").await;
        slow_mover.succeeds().await;
        stage.move_fully(1, 0).await;
    }
    // And every call so far once more, the newest first, freshly signed.
    for (index, proxy) in stage.proxies.iter().enumerate() {
        let directory = stage.cluster.as_directory(index);
        for call in proxy.received("/gates").iter().rev().filter(|call| call.method == "POST") {
            let replies = directory.call("POST", "/__internal__/1/gates?data=if-small", &call.body).await;
            assert_eq!(replies.ok()[0]["data"], Value::Null);
        }
    }
    check(&stage, players).await;
}

#[tokio::test]
async fn a_revocation_or_a_deletion_during_a_move_is_not_lost() {
    let stage = Stage::new(2).await;
    let cluster = &stage.cluster;
    for step in STEPS {
        // A token for the new node, from an earlier stay there.
        let at_first = cluster.login(step).await;
        let (uid, first) = (at_first.uid, stage.home(at_first.uid));
        at_first.increment().await.ok();
        stage.move_fully(uid, 1 - first).await;
        let (mut mover, held) = stage.move_until(uid, first, step, false).await;
        cluster.eyrie(&format!("users revoke {uid}")).await.unwrap();
        drop(held);
        assert!(mover.succeeds().await);
        assert_eq!(at_first.get("/game").await.outcome(), (401, "revoked-token"), "{step}");
        assert_eq!(cluster.login(step).await.number().await, 1);

        let (mut mover, held) = stage.move_until(uid, 1 - first, step, false).await;
        cluster.eyrie(&format!("users delete {uid}")).await.unwrap();
        drop(held);
        mover.succeeds().await;
        cluster.settle().await;
        assert_eq!(
            (cluster.nodes[0].shard.count("games") + cluster.nodes[1].shard.count("games"), cluster.loads()),
            (0, vec![0, 0])
        );
    }
}

#[tokio::test]
async fn a_seeded_schedule_of_moves_races_and_crashes() {
    let seed = std::env::var("EYRIE_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (mut rng, mut stage) = (StdRng::seed_from_u64(seed), Stage::new(3).await);
    let players = Players::start(&stage.cluster, 4).await;
    for _ in 0..24 {
        let uid = rng.random_range(1..=4);
        stage.cluster.settle().await;
        let (from, action) = (stage.home(uid), rng.random_range(0..6));
        let to = (from + rng.random_range(1..3)) % 3;
        match action {
            0 => {
                let mut rivals =
                    [stage.mover(uid, to), stage.mover(uid, 3 - from - to), stage.mover(uid, to)];
                for rival in &mut rivals {
                    assert!(rival.succeeds().await, "{}", rival.log());
                }
            }
            1 => drop(stage.cluster.eyrie(&format!("users revoke {uid}")).await.unwrap()),
            2 => {
                let url = &stage.cluster.nodes[from].url;
                for command in [
                    format!("nodes drain {url}"),
                    format!("nodes set {url} --backoff false"),
                    "nodes rebalance".to_owned(),
                ] {
                    stage.cluster.eyrie(&command).await.unwrap();
                }
            }
            _ => {
                stage
                    .crash_at(
                        uid,
                        to,
                        STEPS[rng.random_range(0..4)],
                        rng.random(),
                        [None, Some(from), Some(to)][action - 3],
                    )
                    .await
            }
        }
    }
    check(&stage, players).await;
}
