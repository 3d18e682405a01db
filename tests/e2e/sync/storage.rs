//! What Sync storage promises beyond single requests: crashes, restarts, time, size and memory.

use crate::support::*;

/// `count` records from the id `first` on.
pub fn records(first: usize, count: usize, payload: &str) -> Value {
    (first..first + count).map(|number| json!({"id": format!("r{number:06}"), "payload": payload})).collect()
}

/// Stages hundreds of records, and gives the path that commits them.
pub async fn stage(user: &Session, collection: &str, hundreds: usize, payload: &str) -> String {
    let mut batch = "true".to_owned();
    for page in 0..hundreds {
        let staged = user
            .post(&format!("/storage/{collection}?batch={batch}"), records(page * 100, 100, payload))
            .await;
        batch = staged.ok()["batch"].as_str().unwrap().to_owned();
    }
    format!("/storage/{collection}?batch={batch}&commit=true")
}

async fn count(user: &Session, collection: &str) -> u64 {
    user.get("/info/collection_counts").await.ok()[collection].as_u64().unwrap_or(0)
}

#[tokio::test]
async fn kill_9_during_a_commit_leaves_all_of_the_batch_or_none() {
    let mut cluster = Cluster::plan(1).for_sync().apart().launch().await;
    let (alice, mut cut_short) = (cluster.sync_login("alice").await, 0);
    for (round, delay) in [5, 20, 60, 200].into_iter().enumerate() {
        let collection = format!("c{round}");
        let commit = stage(&alice, &collection, 30, &"x".repeat(500)).await;
        let committing = tokio::spawn(alice.request("POST", &commit, "[]").send());
        // The delays only spread the kills over the commit; any of them must leave a whole state.
        tokio::time::sleep(std::time::Duration::from_millis(delay)).await;
        cluster.restart(Role::Node(0)).await;
        let acknowledged = committing.await.unwrap().is_ok_and(|reply| reply.status() == 200);
        let stored = alice.get(&format!("/storage/{collection}")).await.ok().as_array().unwrap().len() as u64;
        assert!(stored == 3000 || (stored == 0 && !acknowledged), "{stored}");
        assert_eq!(count(&alice, &collection).await, stored);
        cut_short += usize::from(stored == 0);
        assert_eq!(alice.post(&commit, json!([])).await.code, if stored == 0 { 200 } else { 400 });
        assert_eq!(count(&alice, &collection).await, 3000);
    }
    assert!(cut_short > 0, "no kill came before a commit had ended");
}

#[tokio::test]
async fn a_request_cannot_be_repeated_while_its_token_lives_even_after_kill_9() {
    let mut cluster = Cluster::plan(1).for_sync().apart().launch().await;
    let alice = cluster.sync_login("alice").await;
    let signed = [("GET", "/info/collections"), ("PUT", "/storage/tabs/a")].map(|(method, path)| {
        let url = format!("{}{path}", alice.endpoint);
        // A clock that is a year off, and no payload hash.
        let signed =
            request(method, &url).header("authorization", alice.sign(method, &url, None, -365 * 86_400));
        if method == "PUT" { signed.json(&json!({"payload": "x"})) } else { signed }
    });
    let codes = async || {
        [send(signed[0].try_clone().unwrap()).await.code, send(signed[1].try_clone().unwrap()).await.code]
    };
    assert_eq!((codes().await, codes().await), ([200, 200], [401, 401]));
    eventually("the read's nonce is stored too", async || cluster.nodes[0].shard.count("eyrie_nonces") > 0)
        .await;
    cluster.restart(Role::Node(0)).await;
    assert_eq!((codes().await, alice.get("/storage/tabs/a").await.code), ([401, 401], 200));
}

#[tokio::test]
async fn writes_from_many_devices_and_two_replicas_all_succeed_each_with_a_time_of_its_own() {
    let cluster = Cluster::plan(1).for_sync().launch().await;
    let (alice, (replica, _running)) =
        (cluster.sync_login("alice").await, cluster.replica(Role::Node(0)).await);
    let put = async |turn: usize| {
        let path = format!("/1.5/1/storage/tabs/r{}", turn % 7);
        let signature = alice.sign("PUT", &format!("{}{path}", alice.node()), None, 0);
        let server = [alice.node(), &replica][turn % 2];
        let answer = send(
            request("PUT", &format!("{server}{path}"))
                .header("authorization", signature)
                .json(&json!({"payload": "xy"})),
        )
        .await;
        assert_eq!(answer.code, 200, "{answer:?}");
        answer.text
    };
    let times: std::collections::BTreeSet<String> =
        futures_util::future::join_all((0..100).map(put)).await.into_iter().collect();
    assert_eq!((times.len(), count(&alice, "tabs").await), (100, 7));
    cluster.manual.advance(-600);
    assert!(put(0).await > *times.last().unwrap(), "the clock went back");
}

#[tokio::test]
async fn what_has_expired_or_was_dropped_is_swept() {
    let mut cluster = Cluster::plan(1).for_sync().launch().await;
    let alice = cluster.sync_login("alice").await;
    alice.post(&stage(&alice, "large", 11, "x").await, json!([])).await.ok();
    let abandoned = stage(&alice, "tabs", 2, "x").await;
    alice
        .post(
            "/storage/tabs",
            json!([{"id": "brief", "payload": "x", "ttl": 60}, {"id": "kept", "payload": "yy"}]),
        )
        .await
        .ok();
    alice.call("DELETE", "/storage/large", "").await.ok();
    alice.put("/storage/large/r000001", json!({"sortindex": 1})).await.ok();
    assert_eq!(
        alice.get("/storage/large?full").await.ok()[0]["payload"],
        "",
        "nothing of the dropped collection returns"
    );

    cluster.manual.advance(7200);
    let alice = cluster.sync_login("alice").await;
    assert_eq!(alice.post(&abandoned, json!([])).await.code, 400);
    let before = (alice.get("/info/collections").await.ok(), alice.get("/info/quota").await.ok());
    cluster.restart(Role::Node(0)).await;
    let shard = &cluster.nodes[0].shard;
    let left = || {
        ["records", "dropped_buckets", "sync_batches", "sync_staged"]
            .map(|table| shard.count(&format!("eyrie_{table}")))
    };
    eventually("the sweeps", async || left() == [2, 0, 0, 0] && shard.count("eyrie_nonces") < 5).await;
    assert_eq!((alice.get("/info/collections").await.ok(), alice.get("/info/quota").await.ok()), before);
    assert_eq!(shard.column("bytes", "eyrie_buckets ORDER BY name"), [0, 2]);
}

#[tokio::test]
async fn a_large_batch_commits_and_a_large_listing_comes_whole_from_one_moment() {
    let cluster = Cluster::plan(1).for_sync().launch().await;
    let (alice, payload) = (cluster.sync_login("alice").await, "x".repeat(15_000));
    alice.post(&stage(&alice, "history", 12, &payload).await, json!([])).await.ok();
    let download = alice.request("GET", "/storage/history?full&sort=oldest", "").send().await.unwrap();
    assert_eq!(download.headers()["x-weave-records"], "1200");
    alice.call("DELETE", "/storage/history?ids=r001199", "").await.ok();
    let all: Vec<Value> = download.json().await.unwrap();
    assert!(
        all.len() == 1200
            && all
                .iter()
                .enumerate()
                .all(|(number, bso)| bso["id"] == format!("r{number:06}") && bso["payload"] == *payload)
    );

    let page = send(
        alice
            .request("GET", "/storage/history?full&sort=index&limit=1100", "")
            .header("accept", "application/newlines"),
    )
    .await;
    let rest = alice
        .get(&format!("/storage/history?sort=index&offset={}", page.header("x-weave-next-offset")))
        .await;
    assert_eq!((page.text.lines().count(), rest.header("x-weave-records")), (1100, "99"));
}

#[tokio::test]
async fn the_quota_is_on_by_default_and_counts_open_batches_but_nothing_expired() {
    let cluster = Cluster::plan(1).for_sync().with("sync__max_quota_limit", 1000).launch().await;
    let (alice, over) = (cluster.sync_login("alice").await, |answer: Answer| {
        (answer.code, answer.text) == (403, "14".into())
    });
    let commit = stage(&alice, "tabs", 1, "123456").await;
    alice.put("/storage/forms/a", json!({"payload": "x".repeat(400), "ttl": 60})).await.ok();
    assert!(over(alice.put("/storage/forms/b", json!({"payload": "x"})).await));
    assert!(over(alice.post("/storage/forms?batch=true", records(0, 1, "x")).await));
    cluster.manual.advance(60);
    alice.put("/storage/forms/b", json!({"payload": "x"})).await.ok();
    alice.post(&commit, json!([])).await.ok();
}

#[tokio::test]
async fn a_request_may_name_a_hundred_of_the_longest_ids() {
    let cluster = Cluster::plan(1).for_sync().launch().await;
    let ids = vec!["%7B".repeat(64); 100].join("%2C");
    assert_eq!(
        cluster.sync_login("alice").await.get(&format!("/storage/tabs?ids={ids}")).await.ok(),
        json!([])
    );
}
