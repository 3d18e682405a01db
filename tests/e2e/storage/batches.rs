//! Requests that arrive together and share their statements. Servers do that only on a database
//! server, so these tests turn it on for SQLite too.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::routing::post;
use eyrie::Settings;
use eyrie_node::{Error, Extension, Setup, User};

use crate::support::mozilla_storage::MozillaStorage;
use crate::support::*;

/// Answers with the size of the batch that the request was in, or 0 if it was left out.
struct BatchSize;

impl Extension for BatchSize {
    fn name(&self) -> &'static str {
        "batch_size"
    }

    fn start(&self, setup: &mut Setup) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        let batch =
            Arc::new(setup.batch::<(), usize>(|_, inputs| Ok(vec![Some(inputs.len()); inputs.len()])));
        let size =
            async move |user: User| Ok::<_, Error>(batch.submit(&user, ()).await?.unwrap_or(0).to_string());
        setup.route("/size", post(size));
        Ok(())
    }
}

fn batching(_: Role, settings: &mut Settings) {
    settings.database.batch_on_sqlite = true;
    settings.extensions.add(Arc::new(BatchSize));
}

fn numbers(answers: &[Answer]) -> Vec<i64> {
    answers.iter().map(|answer| answer.json["number"].as_i64().unwrap_or(-i64::from(answer.code))).collect()
}

#[tokio::test]
async fn a_batch_takes_each_user_once_and_only_those_whom_the_gate_admits() {
    let cluster = Cluster::plan(1).with("limits__move_hold", 0).adjusted(batching).launch().await;
    let users =
        [(1, 0), (2, 0), (2, 0), (3, 5), (4, 0), (5, 0)].map(|(uid, epoch)| cluster.token_for(0, uid, epoch));
    cluster.nodes[0].shard.sql("INSERT INTO gates (uid, state, epoch, reason, move_number, step, writes, last_removal) VALUES (1, 0, 0, 0, 0, 0, 0, 0), (3, 0, 5, 0, 0, 0, 0, 0), (4, 0, 1, 0, 0, 0, 0, 0), (5, 1, 0, 0, 1, 1, 0, 0)");
    let answers = send_together(
        &cluster.router(Role::Node(0)),
        users.iter().map(|user| user.request("POST", "/size", "")),
    )
    .await;
    assert_eq!(answers[..4].iter().map(|answer| &*answer.text).collect::<Vec<_>>(), ["3", "3", "0", "3"]);
    assert_eq!([answers[4].outcome(), answers[5].outcome()], [(401, "revoked-token"), (503, "moving")]);
}

#[tokio::test]
async fn batched_increments_give_what_single_ones_would() {
    let cluster = Cluster::plan(1).adjusted(batching).launch().await;
    let (users, node) =
        ([1, 2, 3, 4, 5].map(|uid| cluster.token_for(0, uid, 0)), cluster.router(Role::Node(0)));
    // The fifth has never played.
    for (user, number) in users.iter().zip([10, 20, 30, (1_i64 << 53) - 1]) {
        user.put("/game", json!({"number": number})).await.ok();
    }
    let increment = |index: usize, key: &str| {
        users[index].request("POST", "/game/increment", "").header("idempotency-key", key)
    };

    let writes = || cluster.nodes[0].shard.column("writes", "gates WHERE uid = 1")[0];
    let before = writes();
    let first =
        send_together(&node, [increment(0, "a"), increment(1, "a"), increment(1, "b"), increment(4, "a")])
            .await;
    assert_eq!(numbers(&first), [11, 21, 22, 1]);
    assert!(writes() > before, "on SQLite, only a batch changes the gate's row");

    // A repeated key gets its first answer, beside new ones.
    let second = send_together(&node, [increment(0, "a"), increment(1, "c"), increment(2, "a")]).await;
    assert_eq!(numbers(&second), [11, 23, 31]);

    // One refusal undoes the batch, and then each counts exactly once.
    let third = send_together(&node, [increment(0, "d"), increment(3, "a"), increment(2, "a")]).await;
    assert_eq!(numbers(&third), [12, -409, 31]);
    assert_eq!(cluster.nodes[0].shard.column("number", "games WHERE uid <= 3 ORDER BY uid"), [12, 23, 31]);
}

#[tokio::test]
async fn batched_logins_give_each_person_one_uid_and_fill_the_nodes_exactly() {
    let mut cluster = Cluster::plan(2).adjusted(batching);
    (cluster.nodes[0].capacity, cluster.nodes[1].capacity) = (2, 3);
    let cluster = cluster.launch().await;
    let log_in = async |subjects: &[&str]| {
        let requests = subjects
            .iter()
            .map(|subject| cluster.token_request(&cluster.signer.jwt(&cluster.claims(subject))));
        let answers = send_together(&cluster.router(Role::TokenServer), requests).await;
        answers
            .iter()
            .map(|answer| answer.json["uid"].as_i64().unwrap_or(-i64::from(answer.code)))
            .collect::<Vec<_>>()
    };
    assert_eq!(log_in(&["a", "b", "B"]).await, [1, 2, 3]);

    assert_eq!(log_in(&["b", "c", "c", "a", "d", "e"]).await, [2, 4, 4, 1, 5, -503]);
    assert_eq!((cluster.loads(), cluster.directory.count("eyrie_accounts")), (vec![2, 3], 5));
}

#[tokio::test]
async fn new_users_who_come_together_share_their_commits() {
    let cluster = Cluster::plan(1).adjusted(batching).launch().await;
    let commits = || cluster.directory.column("value", "eyrie_counters WHERE name = 'writes'")[0];
    let requests = (0..100)
        .map(|subject| cluster.token_request(&cluster.signer.jwt(&cluster.claims(&subject.to_string()))));
    let before = commits();
    assert!(
        send_together(&cluster.router(Role::TokenServer), requests)
            .await
            .iter()
            .all(|answer| answer.code == 200)
    );
    // Their gates and the shard's mark take a few too.
    assert!(commits() < before + 50);
}

#[tokio::test]
async fn a_batch_of_new_users_takes_no_uid_that_had_an_account() {
    let cluster = Cluster::plan(1).adjusted(batching).launch().await;
    // As after a restore of the `users` table alone.
    cluster.directory.sql(
        "INSERT INTO eyrie_accounts (uid, epoch, reason, move_number, home, device, blocked, deleted) VALUES (2, 0, 0, 0, NULL, NULL, FALSE, FALSE), (9, 0, 0, 0, NULL, NULL, FALSE, FALSE)",
    );
    let requests =
        ["a", "b", "c"].map(|subject| cluster.token_request(&cluster.signer.jwt(&cluster.claims(subject))));
    let answers = send_together(&cluster.router(Role::TokenServer), requests).await;
    let uids: BTreeSet<i64> =
        answers.into_iter().map(|answer| answer.ok()["uid"].as_i64().unwrap()).collect();
    assert!(uids.len() == 3 && !uids.contains(&2) && !uids.contains(&9), "{uids:?}");
    assert_eq!(cluster.loads(), [3]);
}

#[tokio::test]
async fn batched_records_give_what_single_ones_would() {
    let cluster = Cluster::plan(1).with("limits__records", 3).adjusted(batching).launch().await;
    let (users, node) =
        ([1, 2, 3, 4, 5].map(|uid| cluster.token_for(0, uid, 0)), cluster.router(Role::Node(0)));
    // The first replaces a record, the second adds one, the third has deleted it, the fourth is at
    // their quota, and the fifth has nothing.
    for (user, ids) in users.iter().zip(["a", "b", "ab", "bcd"]) {
        for id in ids.chars() {
            user.put(&format!("/records/saves/{id}"), json!({"old": true})).await.ok();
        }
    }
    assert_eq!(users[2].call("DELETE", "/records/saves/a", "").await.code, 204);
    let put = |user: &Session| user.request("PUT", "/records/saves/a", json!({"n": user.uid}).to_string());
    let written = send_together(&node, users.iter().map(put)).await;
    assert_eq!(written.iter().map(|answer| answer.code).collect::<Vec<_>>(), [200, 200, 200, 413, 200]);

    let read =
        send_together(&node, users.iter().map(|user| user.request("GET", "/records/saves/a", ""))).await;
    assert_eq!(read[3].code, 404);
    for (index, count, bytes) in [(0, 1, 7), (1, 2, 19), (2, 2, 19), (4, 1, 7)] {
        let (user, record) = (&users[index], &written[index].json);
        assert_eq!((&read[index].json, &record["data"]["n"]), (record, &json!(user.uid)));
        let bucket = json!({"name": "saves", "version": record["version"], "count": count, "bytes": bytes});
        assert_eq!(
            user.get("/records").await.ok(),
            json!({"version": record["version"], "buckets": [bucket]})
        );
        let changes = user.get("/records/saves?since=0").await.ok()["records"].as_array().unwrap().clone();
        assert_eq!((changes.len(), changes.last()), (count, Some(record)));
    }
}

#[tokio::test]
async fn a_batched_read_gives_each_user_the_live_record_that_they_named() {
    let cluster = Cluster::plan(1).adjusted(batching).launch().await;
    let (users, node) = ([1, 2, 3, 4].map(|uid| cluster.token_for(0, uid, 0)), cluster.router(Role::Node(0)));
    // Their buckets have different numbers, and each has what the others ask for.
    for (user, buckets) in users.iter().zip(["ab", "ba", "ab", "ab"]) {
        for (bucket, id) in buckets.chars().flat_map(|bucket| [(bucket, "x"), (bucket, "X")]) {
            let data = json!({"key": format!("{}{bucket}{id}", user.uid)});
            user.put(&format!("/records/{bucket}/{id}"), data).await.ok();
        }
    }
    let large = "x".repeat(20_000);
    users[2].put("/records/a/x", json!({"key": large})).await.ok();
    users[3].put("/records/a/x?ttl=1", json!({})).await.ok();
    cluster.nodes[0].shard.sql("UPDATE eyrie_records SET expires_at = 1 WHERE expires_at IS NOT NULL");

    let paths = users.iter().zip(["b/x", "a/X", "a/x", "a/x"]);
    let read =
        send_together(&node, paths.map(|(user, path)| user.request("GET", &format!("/records/{path}"), "")))
            .await;
    let keys: Vec<_> = read.iter().map(|answer| answer.json["data"]["key"].as_str()).collect();
    assert_eq!((keys, read[3].code), (vec![Some("1bx"), Some("2aX"), Some(&large), None], 404));
}

#[tokio::test]
async fn batched_sync_requests_give_what_single_ones_would_and_cannot_be_replayed() {
    let mut cluster = Cluster::plan(1)
        .for_sync()
        .adjusted(|_, settings| settings.database.batch_on_sqlite = true)
        .launch()
        .await;
    let mut users = Vec::new();
    for name in ["alice", "bob", "carol", "dave"] {
        users.push(cluster.sync_login(name).await);
    }
    // The last has no such collection, and the one before has not seen its latest write.
    for user in &users[..3] {
        user.put("/storage/tabs/a", json!({"payload": "old", "sortindex": 7})).await.ok();
    }
    let body = json!([{"id": "a", "payload": "newer"}, {"id": "b", "payload": "b"}]).to_string();
    let posts: Vec<_> = (users.iter().zip(["9999999999", "9999999999", "1", "0"]))
        .map(|(user, since)| {
            user.request("POST", "/storage/tabs", body.clone()).header("x-if-unmodified-since", since)
        })
        .collect();
    let (replay, node) = (posts[0].try_clone().unwrap(), cluster.router(Role::Node(0)));
    let posted = send_together(&node, posts).await;
    assert_eq!(posted.iter().map(|answer| answer.code).collect::<Vec<_>>(), [200, 200, 412, 200]);

    let times =
        send_together(&node, users.iter().map(|user| user.request("GET", "/info/collections", ""))).await;
    for (index, sortindex) in [(0, json!(7)), (1, json!(7)), (3, Value::Null)] {
        let (user, modified) = (&users[index], &posted[index].json["modified"]);
        assert_eq!(times[index].json, json!({"tabs": modified}));
        let record = json!({"id": "a", "modified": modified, "payload": "newer"});
        assert_eq!(user.get("/storage/tabs/a").await.ok(), with(record, json!({"sortindex": sortindex})));
        assert_eq!(user.get("/info/collection_counts").await.ok(), json!({"tabs": 2}));
        assert_eq!(user.get("/info/collection_usage").await.ok(), json!({"tabs": 6.0 / 1024.0}));
    }
    cluster.restart(Role::Node(0)).await;
    assert_eq!(send(replay).await.code, 401);
}

#[tokio::test]
async fn a_batched_sync_write_is_not_lost_to_a_copy_that_another_process_has_just_begun() {
    let mut cluster =
        Cluster::plan(1).for_sync().adjusted(|_, settings| settings.database.batch_on_sqlite = true);
    cluster.nodes[0].shard = Store::sqlite(cluster.folder(), "own");
    MozillaStorage::create(&cluster.nodes[0].shard, false, cluster.clock.millis()).add_user(1, 3);
    let cluster = cluster.launch().await;
    let (user, shard) = (cluster.sync_login("alice").await, &cluster.nodes[0].shard);
    user.get("/storage/meta/global").await.ok();

    // A batch changes the gate's row, which is after the check in front of the routes.
    shard.sql(
        "CREATE TRIGGER intruder AFTER UPDATE ON gates \
         BEGIN UPDATE eyrie_sync_imports SET their_version = 1, own_version = NULL; END",
    );
    let written = user.put("/storage/meta/new", json!({"payload": "ours"})).await.code;
    shard.sql("DROP TRIGGER intruder");
    let read = user.get("/storage/meta/new").await.code;
    // It is accepted only if the new copy was finished in the background first.
    assert!(matches!((written, read), (503, 404) | (200, 200)), "{written}, then {read}");
}
