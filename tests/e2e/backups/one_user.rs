//! `users restore`.

use crate::rollbacks::stores::{ids, move_user, since, write};
use crate::support::stage::Stage;
use crate::support::sync_device::{Device, LARGE};
use crate::support::*;

async fn restore(cluster: &Cluster, uid: i64, from: &str) -> Result<Value, String> {
    let said = cluster.eyrie(&format!("users restore {uid} --from {from} --json")).await?;
    Ok(serde_json::from_str(&said).unwrap())
}

#[tokio::test]
async fn one_user_goes_back_and_can_be_brought_forward_again_until_the_next_backup() {
    let cluster = Cluster::machine(2).with_backups().launch().await;
    let (alice, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    let kept = write(&alice, "kept").await;
    let export = crate::storage::moves::furnish(&alice).await;
    cluster.eyrie("backup").await.unwrap();
    move_user(&cluster, &alice, 1, "").await;
    let alice = cluster.login("alice").await;
    alice.call("DELETE", "/records/notes", "").await.ok();
    alice.increment().await.ok();
    let (later, bobs) = (write(&alice, "later").await, write(&bob, "bobs").await);

    let report = restore(&cluster, alice.uid, "latest").await.unwrap();
    assert_eq!(alice.get("/export").await.ok(), export, "her token still works, on her new node");
    for version in [kept, later] {
        assert_eq!(since(&alice, version).await, (410, None), "her devices must put nothing back");
    }
    let fresh = alice.get("/records/notes").await.ok()["version"].as_i64().unwrap();
    assert!(fresh > later && write(&alice, "next").await > fresh);
    assert_eq!((since(&alice, fresh).await.0, since(&bob, bobs).await.0), (200, 200));
    assert_eq!((ids(&bob).await, cluster.loads()), (vec!["bobs".to_owned()], vec![0, 2]));

    let replaced = report["replaced"].as_str().unwrap();
    assert!(restore(&cluster, bob.uid, replaced).await.unwrap_err().contains("holds uid"));
    assert!(cluster.eyrie(&format!("restore {replaced} --force")).await.unwrap_err().contains("alone"));
    restore(&cluster, alice.uid, replaced).await.unwrap();
    assert_eq!((ids(&alice).await, alice.number().await), (vec!["later".to_owned()], 8));
    cluster.eyrie("backup").await.unwrap();
    assert_eq!(cluster.eyrie_json("backups list").await.as_array().unwrap().len(), 2);
    cluster.tidy().await;
}

#[tokio::test]
async fn a_restore_brings_back_no_deleted_user_no_stranger_and_nothing_that_was_ended() {
    let cluster = Cluster::plan(1).apart().with_backups().launch().await;
    cluster.eyrie("leaderboards add laps --config node0.toml").await.unwrap();
    let (alice, deleted) = (cluster.login_on("alice", "phone").await, cluster.login("deleted").await);
    write(&deleted, "a").await;
    alice.put("/installations", json!({"deviceToken": "t"})).await.ok();
    cluster.eyrie("backup").await.unwrap();
    let (laptop, late) = (cluster.login_on("alice", "laptop").await, cluster.login("late").await);
    laptop.call("DELETE", "/installations/phone", "").await.ok();
    eventually("the node knows the board", async || {
        laptop.post("/leaderboards/laps", json!({"score": 9})).await.code == 200
    })
    .await;
    let entries = async || late.get("/leaderboards/laps").await.ok()["entries"].as_array().unwrap().len();
    eventually("she is ranked", async || entries().await == 1).await;
    cluster.eyrie(&format!("users delete {}", deleted.uid)).await.unwrap();

    assert!(restore(&cluster, deleted.uid, "latest").await.unwrap_err().contains("no user"));
    assert!(restore(&cluster, late.uid, "latest").await.unwrap_err().contains("came after it"));
    restore(&cluster, alice.uid, "latest").await.unwrap();
    assert_eq!((alice.get("/game").await.code, laptop.get("/game").await.code), (401, 200));
    eventually("a score that the backup lacks is off the board", async || entries().await == 0).await;
    cluster.eyrie(&format!("users block {}", alice.uid)).await.unwrap();
    restore(&cluster, alice.uid, "latest").await.unwrap();
    assert_eq!(cluster.ask("alice", json!({})).await.outcome(), (403, "blocked"));

    // It has the same uid, and the same name for it.
    let other = Cluster::of(1).await;
    write(&other.login("alice").await, "hers").await;
    let theirs = format!("{}/backups", cluster.folder().display());
    let theirs = std::fs::read_dir(theirs).unwrap().map(|entry| entry.unwrap().path()).min().unwrap();
    assert!(
        restore(&other, alice.uid, theirs.to_str().unwrap()).await.unwrap_err().contains("another cluster's")
    );
}

#[tokio::test]
async fn a_user_whose_data_is_missing_gets_it_back_and_their_devices_hear_of_the_loss() {
    let mut cluster = Cluster::machine(2).with_backups().launch().await;
    let alice = cluster.login("alice").await;
    let kept = write(&alice, "kept").await;
    cluster.eyrie("backup").await.unwrap();
    let old = cluster.nodes[1].shard.snapshot();
    move_user(&cluster, &alice, 1, "").await;
    let alice = cluster.login("alice").await;
    let lost = write(&alice, "lost").await;
    cluster.settle().await;
    cluster.kill(Role::Node(1)).await;
    cluster.nodes[1].shard.go_back_to(&old);
    cluster.start(Role::Node(1)).await;
    cluster.until_recovered().await;
    assert_eq!(alice.get("/game").await.outcome(), (503, "data-missing"));

    assert_eq!(restore(&cluster, alice.uid, "latest").await.unwrap()["replaced"], Value::Null);
    assert_eq!((ids(&alice).await, since(&alice, lost).await), (vec!["kept".to_owned()], (410, Some(kept))));
    cluster.eyrie("doctor").await.unwrap();
}

#[tokio::test]
async fn a_restore_that_is_killed_never_serves_a_part_and_can_be_run_again() {
    let stage = Stage::of(Cluster::plan(1).for_sync().with_backups()).await;
    let (cluster, folder) = (&stage.cluster, stage.cluster.folder());
    let mut device = Device::with_records(cluster, "alice", LARGE).await;
    device.session.put("/storage/meta/global", json!({"payload": r#"{"syncID":"first"}"#})).await.ok();
    cluster.eyrie("backup").await.unwrap();
    let (session, uid) = (device.session.clone(), device.session.uid);
    session.call("DELETE", "/storage/history", "").await.ok();

    // The count of her records afterwards, unless she gets 503.
    for (step, expected) in [("snapshot", Some(0)), ("write", None), ("last-write", Some(LARGE))] {
        let held = stage.hold(step, true);
        let arguments = ["users", "restore", &uid.to_string(), "--from", "latest"];
        let mut restoring = Process::spawn(eyrie_command(folder, &arguments), folder);
        let _held = held.await.unwrap();
        assert_eq!(cluster.sync_login("alice").await.get("/storage/history").await.code, 503, "{step}");
        restoring.kill().await;
        stage.expire_leases();
        cluster.settle().await;
        let listing = session.get("/storage/history").await;
        assert_eq!(
            (listing.code, listing.json.as_array().map(Vec::len)),
            (expected.map_or(503, |_| 200), expected),
            "{step}"
        );
    }
    device.check().await;
    let global = session.get("/storage/meta/global").await.text;
    assert!(global.contains("syncID") && !global.contains("first"), "each Firefox must merge: {global}");
    cluster.tidy().await;
}

#[tokio::test]
async fn an_interrupted_restore_costs_no_backup_and_means_the_same_when_run_again() {
    let stage = Stage::of(Cluster::plan(1).with_backups()).await;
    let (cluster, folder) = (&stage.cluster, stage.cluster.folder());
    let alice = cluster.login("alice").await;
    write(&alice, "kept").await;
    cluster.eyrie("backup").await.unwrap();
    let mistake = write(&alice, "mistake").await;
    let held = stage.hold("prepare", true);
    let mut restoring =
        Process::spawn(eyrie_command(folder, &["users", "restore", "1", "--from", "latest"]), folder);
    let _held = held.await.unwrap();
    assert!(cluster.eyrie("users cancel-move 1").await.unwrap_err().contains("is being restored"));
    restoring.kill().await;
    stage.expire_leases();
    cluster.settle().await;

    for _ in 0..3 {
        assert!(cluster.eyrie("backup").await.unwrap_err().contains("lacks the data of 1 user(s)"));
    }
    let listed = cluster.eyrie_json("backups list").await;
    let states: Vec<&Value> = listed.as_array().unwrap().iter().map(|backup| &backup["state"]).collect();
    assert_eq!(states, ["partial", "partial", "replaced", "whole"]);
    restore(cluster, alice.uid, "latest").await.unwrap();
    assert_eq!((ids(&alice).await, since(&alice, mistake).await), (vec!["kept".to_owned()], (410, None)));
}

#[tokio::test]
async fn a_large_write_that_the_backup_caught_halfway_is_finished() {
    let mut cluster = Cluster::machine(1).on_sqlite().with_backups();
    cluster.start(Role::Machine).await;
    let alice = cluster.login("alice").await;
    write(&alice, "erased").await;
    cluster.kill(Role::Machine).await;
    let erasing = format!(
        "UPDATE gates SET is_busy = TRUE; INSERT INTO eyrie_unfinished_writes VALUES ({}, 1, 'erasure', 'null')",
        alice.uid
    );
    cluster.nodes[0].shard.sql(&erasing);
    cluster.eyrie("backup --config machine.toml").await.unwrap();
    cluster.start(Role::Machine).await;
    eventually("the erasure ends", async || alice.get("/game").await.code == 200).await;

    restore(&cluster, alice.uid, "latest").await.unwrap();
    assert_eq!(ids(&cluster.login("alice").await).await, [""; 0]);
}
