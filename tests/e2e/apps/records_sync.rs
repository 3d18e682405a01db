//! Following a bucket's changes: `since`, pages, expiry, forgotten history and waits.

use eyrie_client::{Change, Items};

use crate::storage::records::{fill, ids, version};
use crate::support::*;

const DAY: i64 = 86_400;

async fn since(user: &Session, version: i64) -> Answer {
    user.get(&format!("/records/b?since={version}")).await
}

/// All pages of a listing, and the last one's version.
async fn pages(user: &Session, query: &str) -> (Vec<String>, i64) {
    let (mut all, mut cursor) = (Vec::new(), String::new());
    loop {
        let page = user.get(&format!("/records/b?{query}&cursor={cursor}")).await.ok();
        all.extend(ids(&page));
        let Some(next) = page["next"].as_str() else { return (all, version(&page)) };
        cursor = next.to_owned();
    }
}

/// Starts a wait, and returns once the node holds it. The node must allow one wait for each user.
async fn start_waiting(user: &Session, path: &str) -> tokio::task::JoinHandle<Answer> {
    let [mut one, mut other] =
        [(); 2].map(|()| tokio::spawn(send(user.request("GET", &format!("{path}&wait=600"), ""))));
    let (refused, waiting) = tokio::select! {
        answer = &mut one => (answer, other),
        answer = &mut other => (answer, one),
    };
    refused.unwrap().refused(429, "rate-limited", "can wait at once");
    waiting
}

#[tokio::test]
async fn pages_split_one_version_and_mix_its_records_and_deletions_in_order() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    let start = fill(&alice, "b", 0..5).await;
    let write = |n: usize| {
        with(
            json!({"bucket": "b", "id": format!("{n:05}")}),
            if n % 2 == 1 { json!({"deleted": true}) } else { json!({"data": {}}) },
        )
    };
    alice.post("/records", json!({"writes": (0..4).map(write).collect::<Value>()})).await.ok();
    alice.put("/records/b/00001", json!({})).await.ok();
    let last = version(&alice.put("/records/other/x", json!({})).await.ok());
    for limit in 1..=5 {
        let (changes, end) = pages(&alice, &format!("since={start}&limit={limit}")).await;
        assert_eq!((changes.join(" ").as_str(), end), ("00000 00002 -00003 00001", last));
        assert_eq!(pages(&alice, &format!("limit={limit}")).await.0, ["00004", "00000", "00002", "00001"]);
    }
    assert_eq!(since(&alice, last).await.ok(), json!({"records": [], "version": last, "next": null}));
}

#[tokio::test]
async fn a_record_that_is_deleted_while_a_device_pages_is_not_kept_for_good() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    fill(&alice, "b", 0..3).await;
    let first = alice.get("/records/b?limit=2").await.ok();
    alice.call("DELETE", "/records/b/00000", "").await.ok();
    let last = alice.get(&format!("/records/b?cursor={}", first["next"].as_str().unwrap())).await.ok();
    assert_eq!(ids(&last), ["00002"]);
    assert_eq!(ids(&since(&alice, version(&last)).await.ok()), ["-00000"]);
}

#[tokio::test]
async fn an_expiry_and_a_deleted_bucket_reach_other_devices_as_deletions() {
    let mut cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    for id in ["expires", "patched", "replaced"] {
        alice.put(&format!("/records/b/{id}?ttl=10"), json!({})).await.ok();
    }
    alice.call("PATCH", "/records/b/patched", r#"{"a":1}"#).await.ok();
    let seen = version(&alice.put("/records/b/replaced", json!({})).await.ok());
    cluster.manual.advance(10);
    assert_eq!(
        (
            alice.get("/records/b/expires").await.code,
            &alice.get("/records").await.ok()["buckets"][0]["count"]
        ),
        (404, &json!(1))
    );
    assert_eq!(ids(&since(&alice, seen).await.ok()), ["-expires", "-patched"]);

    // Without a listing, the sweep does it.
    alice.put("/records/c/swept?ttl=1", json!({})).await.ok();
    cluster.manual.advance(1);
    cluster.restart(Role::Node(0)).await;
    eventually("the sweep", async || cluster.nodes[0].shard.count("eyrie_record_deletions") == 3).await;

    fill(&alice, "b", 0..1000).await;
    let seen = fill(&alice, "b", 1000..1500).await;
    assert_eq!(alice.call("DELETE", "/records/b", "").await.code, 204);
    let (changes, _) = pages(&alice, &format!("since={seen}&limit=1000")).await;
    assert!(changes.len() == 1501 && changes.iter().all(|id| id.starts_with('-')));
    assert_eq!(
        (&alice.get("/records").await.ok()["buckets"], cluster.nodes[0].shard.count("eyrie_records")),
        (&json!([]), 0)
    );
}

#[tokio::test]
async fn history_is_gone_once_a_deletion_is_too_old_or_one_too_many() {
    let mut cluster = Cluster::plan(1).with("limits__records", 3).launch().await;
    let alice = cluster.login("alice").await;
    let before = fill(&alice, "b", 0..2).await;
    alice.call("DELETE", "/records/b/00000", "").await.ok();
    let after = version(&since(&alice, before).await.ok());
    cluster.manual.advance(89 * DAY);
    cluster.restart(Role::Node(0)).await;
    assert_eq!(ids(&since(&cluster.login("alice").await, before).await.ok()), ["-00000"]);
    cluster.manual.advance(2 * DAY);
    cluster.restart(Role::Node(0)).await;
    let alice = cluster.login("alice").await;
    eventually("the sweep", async || since(&alice, before).await.code != 200).await;
    since(&alice, before).await.refused(410, "history-gone", "list afresh");
    assert!(ids(&since(&alice, after).await.ok()).is_empty());

    let mut changes = cluster
        .client("alice")
        .bucket("b")
        .changes::<Value>(Some(before as u64))
        .into_vec()
        .await
        .unwrap()
        .into_iter();
    assert_eq!(changes.next(), Some(Change::Reset));
    assert!(matches!(changes.next(), Some(Change::Put(record)) if record.id == "00001"));
    assert_eq!(changes.collect::<Vec<_>>(), [Change::UpToDate(after as u64)]);

    for n in 10..14 {
        assert_eq!(since(&alice, after).await.code, 200);
        fill(&alice, "b", n..n + 1).await;
        alice.call("DELETE", &format!("/records/b/{n:05}"), "").await.ok();
    }
    assert_eq!(
        (since(&alice, after).await.code, cluster.nodes[0].shard.count("eyrie_record_deletions")),
        (410, 3)
    );
}

#[tokio::test]
async fn versions_rise_and_devices_list_afresh_after_an_erasure() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    let first = fill(&alice, "b", 0..1).await;
    cluster.manual.advance(-30);
    let erased = fill(&alice, "b", 1..2).await;
    assert!(erased > first, "whatever the clock does");
    cluster.manual.advance(31);
    alice.call("DELETE", "", "").await.ok();
    assert_eq!(since(&alice, erased).await.code, 410);
    let anew = fill(&alice, "b", 2..3).await;
    assert!(anew > erased);
    assert_eq!(
        (since(&alice, erased).await.code, ids(&since(&alice, 0).await.ok())),
        (410, vec!["00002".to_owned()])
    );

    assert_eq!(since(&alice, erased).await.json.get("lost_after"), None, "it was given up, and not lost");
}

#[tokio::test]
async fn a_device_that_lists_during_a_large_erasure_keeps_nothing() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    for first in (0..9000).step_by(1000) {
        fill(&alice, "b", first..first + 1000).await;
    }
    let erasing = tokio::spawn(send(alice.request("DELETE", "", "")));
    let mut versions_with_records = std::collections::BTreeSet::new();
    while !erasing.is_finished() {
        let page = alice.get("/records/b?limit=1").await.ok();
        versions_with_records.extend((!ids(&page).is_empty()).then(|| version(&page)));
    }
    assert_eq!(erasing.await.unwrap().code, 204);
    for version in versions_with_records {
        assert_eq!(since(&alice, version).await.code, 410, "{version}");
    }
}

#[tokio::test]
async fn a_wait_ends_with_a_write_through_any_replica_and_holds_no_connection() {
    let cluster = Cluster::plan(1).with("limits__waits", 1).with("database__pool_size", 1).launch().await;
    let (replica, _servers) = cluster.replica(Role::Node(0)).await;
    cluster.manual.advance(1);
    let alice = cluster.login("alice").await;
    let waiting = start_waiting(&alice, "/records/b?since=0").await;
    alice.put("/records/another/bucket", json!({})).await.ok();
    let seen = version(&alice.put("/records/b/here", json!({})).await.ok());
    assert_eq!(ids(&waiting.await.unwrap().ok()), ["here"]);

    let waiting = start_waiting(&alice, &format!("/records?since={seen}")).await;
    let url = format!("{}/records/b/here", alice.endpoint);
    send(
        request("DELETE", &url.replace(alice.node(), &replica))
            .header("authorization", alice.sign("DELETE", &url, None, 0)),
    )
    .await
    .ok();
    let overview = waiting.await.unwrap().ok();
    assert!(version(&overview) > seen && overview["buckets"].as_array().unwrap().len() == 1);

    // A client that goes away gives its place back, and a wait with no news ends empty.
    let path = format!("/records/b?since={}", version(&overview));
    start_waiting(&alice, &path).await.abort();
    eventually("the place is free", async || {
        alice.get(&format!("{path}&wait=1")).await.json["records"] == json!([])
    })
    .await;
}

#[tokio::test]
async fn a_connection_that_has_waited_goes_on_as_any_other() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    let get = |path: &str, version: &str, more: &str| {
        let url = format!("{}{path}", alice.endpoint);
        let (target, signature) = (&url[alice.node().len()..], alice.sign("GET", &url, None, 0));
        format!(
            "GET {target} HTTP/{version}\r\nhost: x\r\norigin: http://page\r\nauthorization: {signature}\r\n{more}\r\n"
        )
    };
    let (wait, close) = ("/records/b?since=0&wait=1", "connection: close\r\n");
    // Requests that were sent behind a wait are answered after it, and the last one ends the connection.
    for (requests, pages) in [
        (
            vec![
                get("/game", "1.1", ""),
                get(wait, "1.1", ""),
                get(wait, "1.1", ""),
                get("/game", "1.1", close),
            ],
            2,
        ),
        (vec![get(wait, "1.1", close)], 1),
        (vec![get(wait, "1.0", "")], 1),
    ] {
        let (mut socket, mut text) = (
            tokio::net::TcpStream::connect(("127.0.0.1", cluster.nodes[0].port)).await.unwrap(),
            String::new(),
        );
        socket.write_all(requests.concat().as_bytes()).await.unwrap();
        socket.read_to_string(&mut text).await.unwrap();
        for part in
            [" 200 OK", "server-authorization: ", "access-control-allow-origin: ", "cache-control: no-store"]
        {
            assert_eq!(text.matches(part).count(), requests.len(), "{part} in {text}");
        }
        assert_eq!(text.matches(r#"{"records":[],"version":0,"next":null}"#).count(), pages, "{text}");
    }
    // A server of the embedder's own parks nothing.
    let answers = send_together(&cluster.router(Role::Node(0)), [alice.request("GET", wait, "")]).await;
    assert_eq!(answers[0].json["records"], json!([]));
}

#[tokio::test]
async fn a_wait_ends_with_a_revocation_a_move_and_a_stop() {
    let mut cluster = Cluster::plan(2).with("limits__waits", 1).launch().await;
    for (command, status) in [
        ("revoke 1".to_owned(), "revoked-token"),
        (format!("move 1 --to {}", cluster.nodes[1].url), "wrong-node"),
    ] {
        let waiting = start_waiting(&cluster.login("alice").await, "/records/b?since=0").await;
        cluster.eyrie(&format!("users {command}")).await.unwrap();
        assert_eq!(waiting.await.unwrap().outcome(), (401, status));
    }
    let waiting = start_waiting(&cluster.login("alice").await, "/records/b?since=0").await;
    cluster.kill(Role::Node(1)).await;
    let answer = waiting.await.unwrap();
    assert_eq!((answer.header("connection"), &answer.json["records"]), ("close", &json!([])));
}

#[tokio::test]
async fn a_watch_outlasts_a_new_token_a_move_and_a_lost_node() {
    let mut cluster = Cluster::plan(2).apart().launch().await;
    let impatient = cluster.client_builder("alice").patience(std::time::Duration::ZERO).build().unwrap();
    let (bucket, mut watch) =
        (cluster.client("alice").bucket("b"), impatient.bucket("b").watch::<Value>(None));
    assert_eq!(watch.next().await.unwrap(), Some(Change::UpToDate(0)));
    let (sender, mut seen) = tokio::sync::mpsc::unbounded_channel();
    let watching = tokio::spawn(async move {
        loop {
            if let Change::Put(record) = Items::next(&mut watch).await?.unwrap() {
                sender.send(record.id).unwrap();
            }
        }
        #[expect(unreachable_code, reason = "it gives the error its type")]
        Ok::<(), eyrie_client::Error>(())
    });
    for step in ["revoke", "move", "restart"] {
        match step {
            "revoke" => drop(cluster.eyrie("users revoke 1").await.unwrap()),
            "move" => {
                drop(cluster.eyrie(&format!("users move 1 --to {}", cluster.nodes[1].url)).await.unwrap())
            }
            _ => cluster.restart(Role::Node(1)).await,
        }
        bucket.put(step, &json!({}), Some(0)).await.unwrap();
        assert_eq!(seen.recv().await.unwrap(), step);
    }
    cluster.eyrie("users block 1").await.unwrap();
    assert_eq!(watching.await.unwrap().unwrap_err().refusal().unwrap().status, "blocked");
}

#[tokio::test]
async fn the_command_line_follows_pages_and_watches() {
    let cluster = Cluster::plan(1).apart().launch().await;
    let (alice, call) = (
        cluster.login("alice").await,
        format!("call --assertion {}", cluster.signer.jwt(&cluster.claims("alice"))),
    );
    fill(&alice, "b", 0..4).await;
    alice.call("PUT", "/records/b/pretty", "{\r\n}").await.ok();
    let printed = cluster.eyrie(&format!("{call} --all GET /records/b?limit=2")).await.unwrap();
    assert_eq!(
        printed.lines().map(|page| ids(&serde_json::from_str(page).unwrap()).len()).collect::<Vec<_>>(),
        [2, 2, 1]
    );
    assert!(
        cluster.eyrie(&format!("{call} --watch GET /game")).await.unwrap_err().contains("/records/BUCKET")
    );

    let watch = format!("{call} --watch GET /records/b");
    let watcher = Process::spawn(
        eyrie_command(cluster.folder(), &watch.split(' ').collect::<Vec<_>>()),
        cluster.folder(),
    );
    eventually("the records", async || watcher.log().lines().count() == 5).await;
    alice.call("DELETE", "/records/b/00000", "").await.ok();
    alice.call("PUT", "/records/b/new", "{\n}").await.ok();
    eventually("the changes", async || watcher.log().lines().count() == 7).await;
    let records: Value =
        watcher.log().lines().skip(5).map(|line| serde_json::from_str::<Value>(line).unwrap()).collect();
    assert_eq!(ids(&json!({"records": records})), ["-00000", "new"]);
    alice.call("DELETE", "", "").await.ok();
    eventually("the reset", async || watcher.log().ends_with("{\"reset\":true}\n")).await;
}
