//! Moving Firefox's users between Eyrie's own nodes.

use eyrie_node_assignment::{NodeChange, Service};

use crate::support::sync_device::{Device, LARGE};
use crate::support::*;

async fn move_to(cluster: &Cluster, uid: i64, node: usize) -> Result<String, String> {
    cluster.eyrie(&format!("users move {uid} --to {}", cluster.nodes[node].url)).await
}

/// All that a client can see of a store.
async fn view(user: &Session) -> Vec<(String, String)> {
    let mut view = Vec::new();
    for path in [
        "/info/collections",
        "/info/collection_usage",
        "/storage/history?full=1",
        "/storage/forms?full=1",
        "/storage/empty",
    ] {
        let answer = user.get(path).await;
        view.push((answer.header("x-last-modified").to_owned(), answer.ok().to_string()));
    }
    view
}

async fn a_user_keeps_their_uid_their_times_and_their_open_batch(cluster: Cluster) {
    let cluster = cluster.for_sync().launch().await;
    for records in [3, LARGE] {
        let subject = format!("with{records}");
        let before = Device::with_records(&cluster, &subject, records).await.session;
        before
            .put("/storage/forms/Huge", json!({"payload": "é".repeat(records * 400), "sortindex": -7}))
            .await
            .ok();
        before.put("/storage/forms/huge", json!({"payload": "\0", "ttl": 100})).await.ok();
        before.post("/storage/empty", json!([])).await.ok();
        before.put("/storage/gone/a", json!({})).await.ok();
        let batch =
            before.post("/storage/tabs?batch=true", json!([{"id": "a", "payload": "staged"}])).await.json;
        let last_write = before.call("DELETE", "/storage/gone", "").await.ok();
        let seen = view(&before).await;

        let other = usize::from(before.node() == cluster.nodes[0].url);
        move_to(&cluster, before.uid, other).await.unwrap();
        let after = cluster.sync_login(&subject).await;
        assert_eq!((after.uid, after.node()), (before.uid, &*cluster.nodes[other].url));
        assert!(view(&after).await == seen);
        let commit = format!("/storage/tabs?batch={}&commit=true", batch["batch"].as_str().unwrap());
        assert!(after.post(&commit, json!([])).await.ok()["modified"].as_f64() > last_write.as_f64());
        assert_eq!(after.get("/storage/tabs/a").await.ok()["payload"], "staged");

        // Firefox sends a refreshed token to the old address, and wipes the account on a 404.
        for user in [&before, &Session { endpoint: before.endpoint.clone(), ..after.clone() }] {
            for (method, path) in [
                ("GET", "/info/collections"),
                ("GET", "/storage/meta/global"),
                ("GET", "/storage/crypto/keys"),
                ("GET", "/storage/history"),
                ("DELETE", "/storage/history/absent"),
                ("DELETE", ""),
            ] {
                assert_eq!(user.call(method, path, "").await.code, 401, "{method} {path}");
            }
        }
        cluster.tidy().await;
    }
    cluster.manual.advance(101);
    assert_eq!(cluster.sync_login("with3").await.get("/storage/forms").await.ok(), json!(["Huge"]));
}

#[tokio::test]
async fn a_small_user_and_a_large_one_move_unnoticed() {
    a_user_keeps_their_uid_their_times_and_their_open_batch(Cluster::plan(2)).await;
}

#[tokio::test]
#[ignore = "needs a database server"]
async fn they_move_between_sqlite_and_a_server_too() {
    for sqlite in [0, 1] {
        let mut cluster = Cluster::plan(2);
        cluster.nodes[sqlite].shard = Store::sqlite(cluster.folder(), "small");
        cluster.nodes[1 - sqlite].shard = Store::on_server();
        a_user_keeps_their_uid_their_times_and_their_open_batch(cluster).await;
    }
}

#[tokio::test]
async fn a_drain_and_a_rebalance_move_users_of_every_size_but_no_replaced_uid() {
    let mut cluster = Cluster::plan(2).for_sync();
    cluster.nodes[1].capacity = 0;
    let cluster = cluster.launch().await;
    let (source, target) = (&cluster.nodes[0].url, &cluster.nodes[1].url);
    let mut devices = Vec::new();
    for index in 0..30 {
        devices.push(
            Device::with_records(&cluster, &format!("u{index}"), if index == 20 { LARGE } else { index })
                .await,
        );
    }
    let replaced = Device::with_records(&cluster, "rekeyed", 1).await.session.uid;
    cluster.ask_sync("rekeyed", 2).await.ok();
    cluster.eyrie(&format!("nodes set {target} --service sync-1.5 --capacity 1000")).await.unwrap();
    assert!(move_to(&cluster, replaced, 1).await.unwrap_err().contains("has been replaced"));

    let report = cluster.eyrie_json(&format!("nodes drain {source} --rate 50MB/s")).await;
    assert_eq!((&report["moved"], &report["bytes_total"]), (&json!(31), &report["bytes_copied"]));
    assert!(report["bytes_copied"].as_u64().unwrap() > 50 * LARGE as u64);
    cluster.tidy().await;
    assert_eq!(cluster.nodes[0].shard.column("uid", "eyrie_records"), [replaced]);

    cluster.eyrie(&format!("nodes set {source} --service sync-1.5 --backoff false")).await.unwrap();
    assert_eq!(cluster.eyrie_json("nodes rebalance --service sync-1.5").await["moved"], 15);
    for device in &mut devices {
        device.check().await;
    }
    cluster.tidy().await;
}

#[tokio::test]
async fn nobody_moves_to_or_from_mozillas_server() {
    let cluster = Cluster::plan(1).for_sync().launch().await;
    let (alice, theirs) = (cluster.sync_login("alice").await, local(free_ports(1)));
    let columns = NodeChange { capacity: Some(1000), ..NodeChange::default() };
    cluster.open_directory().await.nodes.add(Service::Sync, &theirs.parse().unwrap(), columns).await.unwrap();
    let bob = cluster.sync_login("bob").await;
    assert_eq!(bob.node(), theirs);
    for command in [
        format!("users move {} --to {theirs}", alice.uid),
        format!("users move {} --to {}", bob.uid, alice.node()),
        format!("nodes drain {theirs}"),
    ] {
        assert!(cluster.eyrie(&command).await.unwrap_err().contains("cannot hand data over"), "{command}");
    }
}

#[tokio::test]
async fn deleting_a_large_user_is_confirmed_only_when_nothing_is_left() {
    let cluster = Cluster::plan(1).for_sync().launch().await;
    Device::with_records(&cluster, "alice", 3 * LARGE).await;
    let mut bob = Device::with_records(&cluster, "bob", 2).await;
    cluster.eyrie("users delete 1").await.unwrap();
    assert_eq!(["eyrie_records", "eyrie_copies"].map(|table| cluster.nodes[0].shard.count(table)), [2, 0]);
    bob.check().await;
}

#[tokio::test]
async fn a_request_that_meets_a_fence_waits_for_the_outcome() {
    let plan = Cluster::plan(1).apart().for_sync().with("limits__move_hold", 60);
    let mut cluster = plan.with("log__level", "eyrie_node_core::gate=debug").launch().await;
    let (alice, directory) = (cluster.sync_login("alice").await, cluster.as_directory(0));
    let node = &*cluster.process(Role::Node(0));
    for (move_number, ending, code) in [(1, "open", 200), (2, "release", 401)] {
        let step = async |step: &str| {
            let call =
                json!({"uid": 1, "epoch": 0, "reason": "revoked", "move_number": move_number, "step": step});
            directory.post("/__internal__/1/gates", json!([call])).await.ok()
        };
        step("fence").await;
        let end_the_move = async {
            let held = || node.log().matches("holding a request").count();
            eventually("both requests are held", async || held() == 2 * move_number).await;
            step(ending).await
        };
        let (write, read, _) = tokio::join!(
            alice.put("/storage/tabs/a", json!({})),
            alice.get("/info/collections"),
            end_the_move
        );
        assert_eq!([write.code, read.code], [code; 2]);
    }
}
