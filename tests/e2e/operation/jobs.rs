//! Drains and rebalances that are stopped, interrupted or cannot finish.

use eyrie_node_assignment::{DEFAULT_CONCURRENCY, Goal, Runner};

use crate::support::stage::Stage;
use crate::support::sync_device::{Device, LARGE};
use crate::support::*;

/// One large user on the first of two nodes, and an assignment server.
async fn with_alice() -> (Stage, Device) {
    let mut stage = Stage::of(Cluster::plan(2).for_sync()).await;
    stage.cluster.start(Role::Assignment).await;
    let alice = Device::with_records(&stage.cluster, "alice", LARGE).await;
    stage.cluster.settle().await;
    (stage, alice)
}

async fn drain(cluster: &Cluster) {
    assert_eq!(cluster.api("POST", "/nodes/drain", json!({"url": cluster.nodes[0].url})).await.code, 202);
}

async fn ended(cluster: &Cluster) -> Value {
    eventually("the job ends", async || cluster.api_get("/jobs").await[0]["state"] != "running").await;
    cluster.api_get("/jobs").await[0].take()
}

#[tokio::test]
async fn a_stopped_drain_undoes_its_moves_and_only_then_can_the_node_take_users_again() {
    let (stage, mut alice) = with_alice().await;
    let (cluster, held) = (&stage.cluster, stage.hold("write", true));
    drain(cluster).await;
    let held = held.await.unwrap();
    let resume = json!({"url": cluster.nodes[0].url, "backoff": false});
    assert_eq!(cluster.api_get("/nodes").await[0]["draining"], true);
    cluster.api("PATCH", "/nodes", resume.clone()).await.refused(409, "conflict", "being drained");

    assert_eq!(cluster.api("POST", "/jobs/1/stop", Value::Null).await.ok()["state"], "stopped");
    assert_eq!(cluster.directory.count("eyrie_moves"), 0);
    drop(held);
    assert_eq!(cluster.api("PATCH", "/nodes", resume).await.ok()["draining"], false);
    cluster.tidy().await;
    assert_eq!((stage.home(1), ended(cluster).await["moved"].as_i64()), (0, Some(0)));
    cluster.api("POST", "/jobs/1/stop", Value::Null).await.refused(409, "conflict", "ended");
    alice.check().await;
}

#[tokio::test]
async fn a_move_that_is_cancelled_is_not_begun_again() {
    let (stage, _) = with_alice().await;
    let (cluster, held) = (&stage.cluster, stage.hold("write", true));
    drain(cluster).await;
    let held = held.await.unwrap();
    cluster.api("DELETE", "/users/1/move", Value::Null).await.ok();
    drop(held);
    let job = ended(cluster).await;
    assert!(job["state"] == "failed" && job["error"].as_str().unwrap().contains("uid 1 stays"), "{job}");
    assert_eq!((stage.home(1), cluster.directory.column("move_number", "eyrie_accounts")), (0, vec![1]));
}

#[tokio::test]
async fn ctrl_c_undoes_what_a_command_is_moving() {
    let (stage, mut alice) = with_alice().await;
    let (cluster, [first, second]) =
        (&stage.cluster, [0, 1].map(|node| stage.cluster.nodes[node].url.as_str()));
    for arguments in [&["nodes", "drain", first][..], &["users", "move", "1", "--to", second]] {
        let held = stage.hold("write", true);
        let mut command = Process::spawn(eyrie_command(cluster.folder(), arguments), cluster.folder());
        let held = held.await.unwrap();
        command.signal("INT").await;
        assert!(!command.succeeds().await && command.log().contains("were undone"), "{}", command.log());
        assert_eq!(cluster.directory.count("eyrie_moves"), 0);
        drop(held);
        cluster.tidy().await;
    }
    assert_eq!((stage.home(1), &cluster.eyrie_json("jobs list").await[0]["state"]), (0, &json!("stopped")));
    alice.check().await;
}

#[tokio::test]
async fn a_job_outlives_a_restart_of_its_server_and_its_node() {
    let mut stage = Stage::new(2).await;
    stage.cluster.start(Role::Assignment).await;
    for subject in ["a", "b", "c", "d", "e", "f"] {
        stage.cluster.login(subject).await.increment().await.ok();
    }
    let (held, order) =
        (stage.hold("load", false), json!({"url": stage.cluster.nodes[0].url, "concurrency": 1}));
    stage.cluster.api("POST", "/nodes/drain", order).await.ok();
    let held = held.await.unwrap();
    stage.cluster.kill(Role::Assignment).await;
    stage.cluster.kill(Role::Node(0)).await;
    drop(held);
    // The node comes back only after the job has been taken over, and has failed to reach it for a while.
    let asked = |stage: &Stage| stage.proxies[0].received("/status").len();
    eventually("the job is taken over", async || {
        stage.cluster.process(Role::TokenServer).log().contains("going on with")
    })
    .await;
    let before = asked(&stage);
    eventually("it keeps trying", async || asked(&stage) > before + 20).await;
    stage.cluster.start(Role::Node(0)).await;
    stage.cluster.start(Role::Assignment).await;
    let job = ended(&stage.cluster).await;
    assert_eq!((&job["id"], &job["state"], stage.cluster.loads()), (&json!(1), &json!("done"), vec![0, 6]));
}

#[tokio::test]
async fn a_rebalance_whose_target_dies_fails_and_keeps_its_total() {
    let mut stage = Stage::new(3).await;
    stage.cluster.start(Role::Assignment).await;
    stage.cluster.directory.sql("UPDATE nodes SET backoff = 1 WHERE id = 3");
    for user in 0..12 {
        stage.cluster.login(&format!("u{user}")).await;
    }
    let (third, dry_run) = (stage.cluster.nodes[2].url.clone(), json!({"dry_run": true}));
    assert_eq!(stage.cluster.api("POST", "/nodes/rebalance", dry_run).await.ok()["left_out"], json!([third]));
    stage.cluster.directory.sql("UPDATE nodes SET backoff = 0");
    let held = stage.hold("load", false);
    stage.cluster.api("POST", "/nodes/rebalance", json!({"concurrency": 1})).await.ok();
    let held = held.await.unwrap();
    stage.cluster.kill(Role::Node(2)).await;
    drop(held);
    let job = ended(&stage.cluster).await;
    assert_eq!((&job["state"], &job["moved"], &job["total"]), (&json!("failed"), &json!(0), &json!(4)));
    assert!(job["error"].as_str().unwrap().contains(&third), "{job}");
}

#[tokio::test]
async fn a_job_moves_nobody_to_a_node_that_was_drained_meanwhile() {
    let mut stage = Stage::new(3).await;
    stage.cluster.start(Role::Assignment).await;
    for user in 0..12 {
        stage.cluster.login(&format!("u{user}")).await;
    }
    let (cluster, held) = (&stage.cluster, stage.hold("load", false));
    cluster.api("POST", "/nodes/drain", json!({"url": cluster.nodes[0].url, "concurrency": 1})).await.ok();
    let held = held.await.unwrap();
    cluster.eyrie(&format!("nodes drain {}", cluster.nodes[2].url)).await.unwrap();
    let rename = json!({"url": cluster.nodes[0].url, "to": "http://other.example"});
    cluster.api("POST", "/nodes/rename", rename).await.refused(409, "conflict", "being drained");
    drop(held);
    eventually("the first drain ends", async || cluster.api_get("/jobs").await[1]["state"] == "done").await;
    assert_eq!(cluster.loads(), [0, 12, 0]);
}

#[tokio::test]
async fn a_restore_does_not_start_the_jobs_that_its_backup_had() {
    let mut cluster = Cluster::plan(2).on_sqlite().with_backups().apart().launch().await;
    let (moves, goal) = (cluster.open_directory().await.moves, Goal::Rebalance(cluster.service));
    cluster.kill(Role::TokenServer).await;
    moves.begin_job(&goal, DEFAULT_CONCURRENCY, None, Runner::Server(0)).await.unwrap();
    drop(moves);
    cluster.eyrie("backup saved").await.unwrap();
    cluster.eyrie("restore saved --force").await.unwrap();
    assert_eq!(cluster.eyrie_json("jobs list").await[0]["state"], "stopped");
}
