//! Eyrie's own Sync nodes, as the directory and the operator deal with them.

use crate::support::mozilla::handmade_token;
use crate::support::*;

async fn with_a_tab(cluster: &Cluster, subject: &str) -> Session {
    let user = cluster.sync_login(subject).await;
    user.put("/storage/tabs/a", json!({"payload": "12345"})).await.ok();
    user
}

#[tokio::test]
async fn a_node_takes_only_tokens_that_were_signed_for_it_and_for_its_service() {
    let mut cluster = Cluster::plan(2).for_sync().launch().await;
    let (alice, url) = (with_a_tab(&cluster, "alice").await, cluster.nodes[0].url.clone());
    let secret = cluster.eyrie(&format!("nodes secret {url} --service sync-1.5")).await.unwrap();
    assert_eq!(
        (secret.trim(), &cluster.eyrie_json("nodes list").await[0]["kind"]),
        (&*cluster.node_secret(0, MASTER), &json!("eyrie"))
    );
    let elsewhere = Session { endpoint: format!("{}/1.5/1", cluster.nodes[1].url), ..alice.clone() };
    let app_secret =
        eyrie_shared::keys::node_secret(&eyrie_shared::Secret::new(MASTER), &url.parse().unwrap());
    let shared = handmade_token(MASTER, &url, 77, cluster.clock.clone());
    for stranger in
        [&elsewhere, &shared, &handmade_token(app_secret.expose(), &url, 1, cluster.clock.clone())]
    {
        let answer = stranger.get("/storage/meta/global").await;
        assert_eq!((answer.code, answer.text.as_str()), (401, "0"));
    }
    assert_eq!(Session { endpoint: format!("{url}/app/1.0/users/1"), ..alice }.get("/game").await.code, 404);

    cluster.set("node__sync_secret", MASTER);
    cluster.restart(Role::Node(0)).await;
    assert_eq!(shared.get("/info/collections").await.ok(), json!({}));
}

#[tokio::test]
async fn revoking_blocking_and_deleting_reach_the_node() {
    let cluster = Cluster::plan(1).for_sync().launch().await;
    let (alice, bob) = (with_a_tab(&cluster, "alice").await, with_a_tab(&cluster, "bob").await);
    let listed = cluster.eyrie_json("users list").await;
    assert_eq!([&listed[0]["email"], &listed[1]["stored_bytes"]], [&json!("alice@fxa"), &json!(5)]);

    cluster.eyrie("users revoke 1").await.unwrap();
    let again = cluster.sync_login("alice").await;
    assert_eq!(
        (alice.get("/info/collections").await.code, again.get("/storage/tabs/a").await.code),
        (401, 200)
    );
    cluster.eyrie("users block 1").await.unwrap();
    assert_eq!(
        (again.get("/storage/tabs/a").await.code, cluster.ask_sync("alice", 1).await.code),
        (401, 403)
    );
    cluster.eyrie("users delete 1").await.unwrap();
    assert_eq!(cluster.nodes[0].shard.column("uid", "eyrie_records"), [bob.uid]);
    assert_eq!(again.put("/storage/tabs/a", json!({})).await.code, 401);
    cluster.eyrie("users unblock 3").await.unwrap();
    assert_eq!(cluster.sync_login("alice").await.get("/info/collections").await.ok(), json!({}));
}

#[tokio::test]
async fn the_data_under_a_replaced_uid_is_purged_after_the_grace_period() {
    let mut cluster = Cluster::plan(1).for_sync().launch().await;
    with_a_tab(&cluster, "alice").await;
    cluster.session(cluster.ask_sync("alice", 2).await).put("/storage/tabs/a", json!({})).await.ok();
    cluster.manual.advance(6 * 86_400);
    with_a_tab(&cluster, "bob").await;
    cluster.ask_sync("bob", 2).await.ok();
    cluster.manual.advance(86_401);
    cluster.restart(Role::TokenServer).await;
    eventually("the purge", async || {
        cluster.nodes[0].shard.column("uid", "eyrie_records ORDER BY uid") == [2, 3]
    })
    .await;
    assert_eq!(cluster.directory.column("uid", "users ORDER BY uid"), [2, 3, 4]);
}

#[tokio::test]
async fn a_node_that_fails_its_probes_gets_no_users_and_one_on_an_empty_shard_never_says_404() {
    let mut cluster = Cluster::plan(2).for_sync().with("assignment__probe_failures", 1).launch().await;
    let alice = with_a_tab(&cluster, "alice").await;
    cluster.nodes[0].shard = Store::new(cluster.folder(), "empty");
    cluster.restart(Role::Node(0)).await;
    assert_eq!(alice.get("/storage/meta/global").await.code, 503);
    cluster.start(Role::Assignment).await;
    eventually("the probe fails", async || cluster.directory.count("eyrie_outages") == 1).await;
    for subject in ["bob", "carol"] {
        assert_eq!(cluster.sync_login(subject).await.node(), cluster.nodes[1].url);
    }
    let report = cluster.eyrie("doctor").await.unwrap_err();
    assert!(report.contains("another shard"), "{report}");
}

#[tokio::test]
async fn a_mozilla_node_becomes_one_of_eyries_with_its_users() {
    let cluster = Cluster::plan(1).for_sync().with("node__sync_secret", MASTER).launch().await;
    let set_kind = async |kind| {
        cluster.eyrie(&format!("nodes set {} --kind {kind}", cluster.nodes[0].url)).await.unwrap()
    };
    set_kind("mozilla").await;
    let before = with_a_tab(&cluster, "alice").await;
    assert!(
        mozilla::payload(&before.id)["epoch"].is_null() && cluster.eyrie("users revoke 1").await.is_err()
    );
    set_kind("eyrie").await;
    let after = cluster.sync_login("alice").await;
    assert_eq!(
        (&mozilla::payload(&after.id)["epoch"], after.get("/storage/tabs/a").await.code),
        (&json!(0), 200)
    );
    cluster.eyrie("users revoke 1").await.unwrap();
    assert_eq!(
        (before.get("/storage/tabs/a").await.code, after.get("/storage/tabs/a").await.code),
        (401, 401)
    );
}

#[tokio::test]
async fn a_recovery_after_a_restore_gives_meta_global_new_ids_and_leaves_the_rest() {
    let mut cluster = Cluster::plan(1).for_sync().apart().launch().await;
    let alice = with_a_tab(&cluster, "alice").await;
    let global = json!({"syncID": "old", "storageVersion": 5, "engines": {"tabs": {"version": 1, "syncID": "old"}}, "declined": []});
    let written = alice.put("/storage/meta/global", json!({"payload": global.to_string()})).await.ok();
    let tab = alice.get("/storage/tabs/a").await.ok();
    cluster.kill(Role::TokenServer).await;
    cluster.eyrie("recover").await.unwrap();
    assert_eq!(alice.get("/storage/meta/global").await.ok()["modified"], written);
    cluster.eyrie("recover --restored").await.unwrap();
    cluster.start(Role::TokenServer).await;

    let alice = cluster.sync_login("alice").await;
    let record = alice.get("/storage/meta/global").await.ok();
    let renewed: Value = serde_json::from_str(record["payload"].as_str().unwrap()).unwrap();
    assert!(
        !renewed.to_string().contains("old") && record["modified"].as_f64() > written.as_f64(),
        "{record}"
    );
    assert_eq!([&renewed["storageVersion"], &renewed["engines"]["tabs"]["version"]], [5, 1]);
    assert_eq!(alice.get("/storage/tabs/a").await.ok(), tab);
}

#[tokio::test]
async fn a_small_node_takes_users_again_once_its_capacity_is_raised() {
    let cluster = Cluster::plan(1).for_sync().launch().await;
    let set = format!("nodes set {} --service sync-1.5", cluster.nodes[0].url);
    cluster.eyrie(&format!("{set} --capacity 1 --available 1")).await.unwrap();
    assert_eq!([cluster.ask_sync("alice", 1).await.code, cluster.ask_sync("bob", 1).await.code], [200, 503]);
    cluster.eyrie(&format!("{set} --capacity 2")).await.unwrap();
    assert_eq!([cluster.ask_sync("bob", 1).await.code, cluster.ask_sync("carol", 1).await.code], [200, 503]);
}

#[tokio::test]
async fn a_rename_names_the_command_that_prints_a_sync_nodes_secret() {
    let cluster = Cluster::plan(1).for_sync().launch().await;
    let new_url = local(free_ports(1));
    let printed = cluster.eyrie(&format!("nodes rename {} {new_url}", cluster.nodes[0].url)).await.unwrap();
    assert!(printed.contains(&format!("`eyrie nodes secret {new_url} --service sync-1.5`")), "{printed}");
}
