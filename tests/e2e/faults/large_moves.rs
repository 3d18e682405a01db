//! Copies in pages, while their users keep writing and processes die, freeze and call late.

use std::sync::atomic::Ordering::SeqCst;

use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::support::stage::{Stage, step_of};
use crate::support::sync_device::{Device, LARGE};
use crate::support::*;

const STEPS: [&str; 9] =
    ["start", "prepare", "read", "write", "compare", "late-fence", "last-write", "open", "release"];

async fn with_alice(nodes: usize) -> (Stage, Device) {
    let stage = Stage::of(Cluster::plan(nodes).for_sync()).await;
    let alice = Device::with_records(&stage.cluster, "alice", LARGE).await;
    (stage, alice)
}

/// The pages that a node was sent.
fn pages(stage: &Stage, node: usize) -> Vec<Value> {
    stage.proxies[node].received("/copy/write").iter().map(|call| call.json()["content"].take()).collect()
}

async fn killing_at_each_step(victim: fn(usize, usize) -> Option<usize>) {
    let (mut stage, alice) = with_alice(2).await;
    let writing = alice.keep_writing(1);
    for (step, applied) in STEPS.into_iter().flat_map(|step| [(step, false), (step, true)]) {
        let from = stage.home(1);
        stage.crash_at(1, 1 - from, step, applied, victim(from, 1 - from)).await;
        stage.move_fully(1, 1 - from).await;
    }
    writing.await.check().await;
    stage.cluster.tidy().await;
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
async fn a_server_resumes_an_interrupted_copy_and_sends_no_row_twice() {
    let (stage, mut alice) = with_alice(2).await;
    let (mut mover, mut held) = stage.move_until(1, 1, "write", true).await;
    for _ in 0..3 {
        let next = stage.hold("write", true);
        drop(held);
        held = next.await.unwrap();
    }
    mover.kill().await;
    drop(held);
    stage.expire_leases();
    stage.cluster.tidy().await;
    let parts = pages(&stage, 1).into_iter().flat_map(|page| page["parts"].as_array().unwrap().clone());
    let records = parts
        .filter(|part| part["table"] == "eyrie_records")
        .map(|part| part["rows"].as_array().unwrap().len());
    assert_eq!((stage.home(1), records.sum::<usize>()), (1, LARGE));
    alice.check().await;
}

#[tokio::test]
async fn a_mover_that_is_alive_keeps_its_lease_and_its_user_keeps_working() {
    let (stage, mut alice) = with_alice(2).await;
    let (mut mover, held) = stage.move_until(1, 1, "compare", false).await;
    let lease = |column| stage.cluster.directory.column(column, "eyrie_move_leases")[0];
    let (holder, first_expiry) = (lease("holder"), lease("expires_at"));
    eventually("the first lease is long over", async || lease("expires_at") > first_expiry + 4000).await;
    assert!(lease("holder") == holder && lease("bytes_total") > 50 * LARGE as i64);
    assert_eq!(alice.session.get("/info/collections").await.code, 200);
    alice.upload("history", 0..300).await;
    drop(held);
    assert!(mover.succeeds().await, "{}", mover.log());
    assert_eq!(stage.proxies[0].received("/copy/start").len(), 1);
    let changes = |page: &Value| page["parts"][0]["changed"].as_array().map_or(0, Vec::len);
    assert_eq!(pages(&stage, 1).iter().map(changes).max(), Some(64), "her 300 changes go in short pages");
    alice.check().await;
}

#[tokio::test]
async fn what_expires_during_a_copy_is_swept_after_it_and_holds_up_no_other_sweep() {
    let (stage, mut alice) = with_alice(2).await;
    let (mut mover, held) = stage.move_until(1, 1, "read", false).await;
    alice.insist("PUT", "/storage/forms/brief", &json!({"payload": "x", "ttl": 1})).await.ok();
    let compared = stage.hold("compare", false);
    drop(held);
    let held = compared.await.unwrap();
    // The sweeps take longer than a mover waits for a call, so the copy rests without one.
    mover.kill().await;
    stage.cluster.directory.sql("UPDATE eyrie_move_leases SET holder = 1, expires_at = expires_at + 3600000");
    drop(held);

    let [old, new] = [0, 1].map(|node| &stage.cluster.nodes[node].shard);
    let is_copied = || new.count("eyrie_records WHERE expires_at > 0") == 1;
    assert!(is_copied());
    eventually("it has expired", async || alice.session.get("/storage/forms/brief").await.code == 404).await;
    // More of the user's batches have ended than one round of the sweep takes, and then a neighbour's.
    for (batch, uid) in (1..).zip([1; 20].into_iter().chain([9])) {
        old.sql(&format!("INSERT INTO eyrie_sync_batches VALUES ({uid}, {batch}, 'tabs', {batch}, 0, 0)"));
    }
    new.sql("INSERT INTO eyrie_record_stores VALUES (9, 1, 0, 0); INSERT INTO eyrie_buckets VALUES (9, 1, 'tabs', 1, 1, 0)");
    new.sql("INSERT INTO eyrie_records (uid, bucket, id, version, expires_at, size, payload) VALUES (9, 1, 'a', 1, 1, 0, '')");
    eventually("both shards have swept", async || {
        old.count("eyrie_sync_batches WHERE uid = 9") + new.count("eyrie_records WHERE uid = 9") == 0
    })
    .await;
    assert!(is_copied() && old.count("eyrie_sync_batches") == 20);

    stage.expire_leases();
    eventually("a server has finished the move", async || stage.home(1) == 1).await;
    assert_eq!(alice.insist("GET", "/storage/forms", &Value::Null).await.ok(), json!([]));
    eventually("the new shard has swept it", async || !is_copied()).await;
    alice.check().await;
}

#[tokio::test]
async fn a_mover_that_freezes_and_wakes_without_its_lease_disturbs_nobody() {
    let (stage, alice) = with_alice(2).await;
    let writing = alice.keep_writing(2);
    for step in &STEPS[..7] {
        let to = 1 - stage.home(1);
        let (mut sleeper, late_call) = stage.move_until(1, to, step, false).await;
        stage.freeze(&sleeper).await;
        let number = stage.cluster.directory.column("number", "eyrie_moves");

        // It wakes while the server that has taken over is about to finish.
        let successor = stage.hold("last-write", false);
        stage.expire_leases();
        let successor = successor.await.unwrap();
        drop(late_call);
        sleeper.signal("CONT").await;
        drop(successor);
        assert!(sleeper.succeeds().await, "{step}: {}", sleeper.log());
        assert_eq!(
            (stage.home(1), stage.cluster.directory.column("move_number", "eyrie_accounts")),
            (to, number),
            "{step}"
        );
    }
    // And when the user has long since moved there and back.
    for step in ["prepare", "write", "late-fence"] {
        let from = stage.home(1);
        let (mut sleeper, late_call) = stage.move_until(1, 1 - from, step, false).await;
        stage.freeze(&sleeper).await;
        stage.expire_leases();
        stage.move_fully(1, 1 - from).await;
        stage.move_fully(1, from).await;
        drop(late_call);
        sleeper.signal("CONT").await;
        assert!(sleeper.succeeds().await, "{step}: {}", sleeper.log());
    }
    writing.await.check().await;
    stage.cluster.tidy().await;
}

#[tokio::test]
async fn a_user_who_writes_faster_than_the_copy_still_moves() {
    let (stage, mut alice) = with_alice(2).await;
    let (mut mover, mut held) = stage.move_until(1, 1, "read", false).await;
    // For each page that is read, more than a page is written.
    while stage.cluster.nodes[0].shard.count("gates WHERE state = 0") == 1 {
        alice.upload("history", 0..400).await;
        let next = stage.hold("read", false);
        drop(held);
        held = next.await.unwrap();
    }
    assert!(
        stage.proxies[1].received("/copy/write").iter().all(|call| step_of(call) == "write"),
        "it never caught up"
    );
    drop(held);
    assert!(mover.succeeds().await, "{}", mover.log());
    alice.check().await;
    stage.cluster.tidy().await;
}

#[tokio::test]
async fn so_does_one_who_keeps_adding_records_ahead_of_the_first_pass() {
    let (stage, mut alice) = with_alice(2).await;
    let (mut mover, mut held) = stage.move_until(1, 1, "read", false).await;
    for round in 0.. {
        if stage.cluster.nodes[0].shard.count("gates WHERE state = 0") == 0 {
            break;
        }
        for part in 0..3 {
            let record = |n| json!({"id": format!("z{round:03}-{part}-{n}"), "payload": "x".repeat(1000)});
            alice.insist("POST", "/storage/added", &(0..100).map(record).collect()).await.ok();
        }
        let next = stage.hold("read", false);
        drop(held);
        held = next.await.unwrap();
    }
    assert!(pages(&stage, 1).iter().all(|page| page["to"]["stage"] == "ahead"));
    drop(held);
    assert!(mover.succeeds().await, "{}", mover.log());
    alice.check().await;
}

#[tokio::test]
async fn a_move_is_undone_if_the_old_shard_goes_back_or_keeps_refusing_the_fence() {
    let (stage, mut alice) = with_alice(2).await;
    let (mut mover, held) = stage.move_until(1, 1, "compare", false).await;
    stage.cluster.nodes[0].shard.sql("UPDATE eyrie_copies SET last_change = -1");
    drop(held);
    assert!(!mover.succeeds().await && mover.log().contains("has ended"), "{}", mover.log());
    stage.cluster.tidy().await;

    // What an import that was killed leaves behind.
    stage.cluster.nodes[0].shard.sql("INSERT INTO eyrie_sync_imports VALUES (0, '', 0, NULL, '', '')");
    eventually("the node notices", async || alice.session.get("/info/collections").await.code == 503).await;
    let mut mover = stage.mover(1, 1);
    assert!(!mover.succeeds().await && mover.log().contains("eyrie sync import"), "{}", mover.log());
    stage.cluster.nodes[0].shard.sql("DELETE FROM eyrie_sync_imports");
    stage.cluster.tidy().await;
    alice.check().await;
}

#[tokio::test]
async fn a_copy_that_is_called_off_or_differs_or_is_forgotten_leaves_nothing_behind() {
    let (mut stage, mut alice) = with_alice(2).await;
    let (mut mover, held) = stage.move_until(1, 1, "compare", false).await;
    alice.upload("history", 0..10).await;
    stage.move_fully(1, 0).await;
    drop(held);
    assert!(!mover.succeeds().await && mover.log().contains("was called off"), "{}", mover.log());
    stage.cluster.tidy().await;

    let (mut mover, held) = stage.move_until(1, 1, "compare", false).await;
    stage.cluster.nodes[1].shard.sql("UPDATE eyrie_records SET sort_index = 1 WHERE id = 'r77'");
    drop(held);
    assert!(!mover.succeeds().await && mover.log().contains("`eyrie_records` differs"), "{}", mover.log());
    stage.cluster.tidy().await;

    // A directory that is restored from a backup knows nothing of the move.
    let (mut mover, held) = stage.move_until(1, 1, "write", true).await;
    stage.cluster.kill(Role::TokenServer).await;
    mover.kill().await;
    drop(held);
    stage.cluster.directory.sql(
        "DELETE FROM eyrie_moves; DELETE FROM eyrie_move_leases; UPDATE eyrie_accounts SET move_number = 2; \
         UPDATE nodes SET current_load = 0 WHERE id = 2",
    );
    stage.cluster.eyrie("recover").await.unwrap();
    stage.cluster.start(Role::TokenServer).await;
    stage.cluster.tidy().await;
    assert_eq!((stage.home(1), stage.cluster.loads()), (0, vec![1, 0]));
    alice.check().await;
}

#[tokio::test]
async fn a_move_can_be_cancelled_at_each_step_until_it_has_ended() {
    let (stage, alice) = with_alice(2).await;
    let writing = alice.keep_writing(3);
    for step in &STEPS[..7] {
        let (mut mover, held) = stage.move_until(1, 1, step, true).await;
        stage.cluster.eyrie("users cancel-move 1").await.unwrap();
        drop(held);
        assert!(!mover.succeeds().await && mover.log().contains("was called off"), "{step}: {}", mover.log());
        assert_eq!((stage.home(1), stage.cluster.loads()), (0, vec![1, 0]), "{step}");
    }
    stage.move_fully(1, 1).await;
    assert!(stage.cluster.eyrie("users cancel-move 1").await.unwrap_err().contains("has ended already"));
    assert_eq!(stage.home(1), 1);
    writing.await.check().await;
    stage.cluster.tidy().await;
}

#[tokio::test]
async fn a_deletion_or_a_change_of_keys_during_the_copy_ends_it() {
    let (stage, _) = with_alice(2).await;
    let (mut mover, held) = stage.move_until(1, 1, "compare", true).await;
    stage.cluster.ask_sync("alice", 2).await.ok();
    drop(held);
    assert!(!mover.succeeds().await && mover.log().contains("has been replaced"), "{}", mover.log());
    stage.cluster.tidy().await;
    assert_eq!(stage.cluster.nodes[1].shard.count("eyrie_records"), 0);

    let bob = Device::with_records(&stage.cluster, "bob", LARGE).await.session.uid;
    let (mut mover, held) = stage.move_until(bob, 1 - stage.home(bob), "compare", true).await;
    stage.cluster.eyrie(&format!("users delete {bob}")).await.unwrap();
    drop(held);
    assert!(!mover.succeeds().await);
    stage.cluster.tidy().await;
    assert!(
        stage
            .cluster
            .nodes
            .iter()
            .all(|node| node.shard.count(&format!("eyrie_records WHERE uid = {bob}")) == 0)
    );
}

#[tokio::test]
async fn a_proxys_404_undoes_a_large_move_and_never_makes_it_one_dump() {
    let (stage, mut alice) = with_alice(2).await;
    stage.without_pages.store(1, SeqCst);
    let refusal = stage.cluster.eyrie(&format!("users move 1 --to {}", stage.cluster.nodes[1].url)).await;
    assert!(refusal.unwrap_err().contains("404"));
    assert!(stage.proxies[1].received("/gates").iter().all(|call| stage::step_of(call) != "load"));
    assert_eq!(stage.cluster.loads(), [1, 0]);
    alice.check().await;
    stage.cluster.tidy().await;
}

#[tokio::test]
async fn a_seeded_schedule_of_moves_races_and_crashes() {
    let seed = std::env::var("EYRIE_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (mut rng, (mut stage, alice)) = (StdRng::seed_from_u64(seed), with_alice(3).await);
    let bob = Device::with_records(&stage.cluster, "bob", LARGE).await;
    let writing = [alice.keep_writing(seed), bob.keep_writing(seed + 1)];
    for _ in 0..12 {
        let uid = rng.random_range(1..=2);
        stage.cluster.settle().await;
        let (from, action) = (stage.home(uid), rng.random_range(0..6));
        let (to, step) = ((from + rng.random_range(1..3)) % 3, STEPS[rng.random_range(0..STEPS.len())]);
        match action {
            0 => {
                for mut rival in [stage.mover(uid, to), stage.mover(uid, 3 - from - to)] {
                    assert!(rival.succeeds().await, "{}", rival.log());
                }
            }
            1 | 2 => {
                let (mut mover, held) = stage.move_until(uid, to, step, rng.random()).await;
                if action == 1 {
                    stage.cluster.eyrie(&format!("users revoke {uid}")).await.unwrap();
                } else {
                    stage.expire_leases();
                }
                drop(held);
                assert!(mover.succeeds().await, "{}", mover.log());
            }
            _ => stage.crash_at(uid, to, step, rng.random(), [None, Some(from), Some(to)][action - 3]).await,
        }
    }
    for device in writing {
        device.await.check().await;
    }
    stage.cluster.tidy().await;
}
