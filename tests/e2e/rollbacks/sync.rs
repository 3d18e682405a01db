//! When a Sync user gets new sync ids, which make each Firefox merge, and when not.

use crate::support::*;

async fn with_sync_ids(cluster: &Cluster, subject: &str) -> Session {
    let user = cluster.sync_login(subject).await;
    user.put("/storage/meta/global", json!({"payload": r#"{"syncID":"first"}"#})).await.ok();
    user
}

async fn sync_id(user: &Session) -> String {
    let record = user.get("/storage/meta/global").await.ok();
    serde_json::from_str::<Value>(record["payload"].as_str().unwrap()).unwrap()["syncID"]
        .as_str()
        .unwrap()
        .to_owned()
}

async fn upload(user: &Session) -> String {
    user.put("/storage/tabs/a", json!({"payload": "x"})).await.text
}

async fn restart_after(cluster: &mut Cluster, seconds: i64, copies: Option<&[Snapshot; 2]>) {
    cluster.kill(Role::Machine).await;
    if let Some([directory, shard]) = copies {
        cluster.directory.go_back_to(directory);
        cluster.nodes[0].shard.go_back_to(shard);
    }
    cluster.manual.advance(seconds);
    cluster.revive(Role::Machine).await;
}

async fn copy_all(cluster: &Cluster) -> [Snapshot; 2] {
    cluster.settle().await;
    [cluster.directory.snapshot(), cluster.nodes[0].shard.snapshot()]
}

#[tokio::test]
async fn a_timestamp_from_a_lost_stretch_renews_its_users_ids_once() {
    let mut cluster = Cluster::plan(1).for_sync();
    cluster.start(Role::Machine).await;
    let (alice, bob) = (with_sync_ids(&cluster, "alice").await, with_sync_ids(&cluster, "bob").await);
    let kept = upload(&alice).await;
    cluster.manual.advance(10);
    let read_at = alice.get("/info/collections").await.header("x-weave-timestamp").to_owned();
    restart_after(&mut cluster, 60, None).await;
    for time in [&kept, &read_at] {
        alice.get(&format!("/storage/tabs?newer={time}")).await.ok();
    }
    assert_eq!(sync_id(&alice).await, "first", "a restart is no rollback");

    let copies = copy_all(&cluster).await;
    cluster.manual.advance(10);
    let lost = upload(&alice).await;
    restart_after(&mut cluster, 10, Some(&copies)).await;
    upload(&alice).await;
    assert_eq!(sync_id(&alice).await, "first", "nothing has shown it yet");
    alice.get(&format!("/storage/tabs?newer={lost}")).await.ok();
    let renewed = sync_id(&alice).await;
    send(alice.request("GET", "/storage/tabs", "").header("x-if-modified-since", &lost)).await.ok();
    assert_ne!(renewed, "first");
    assert_eq!((sync_id(&alice).await, sync_id(&bob).await), (renewed, "first".to_owned()));
}

#[tokio::test]
async fn a_token_from_a_lost_stretch_renews_everybodys_ids_once() {
    let mut cluster = Cluster::plan(1).for_sync().with("directory__small_uids", false);
    cluster.start(Role::Machine).await;
    let (alice, bob) = (with_sync_ids(&cluster, "alice").await, with_sync_ids(&cluster, "bob").await);
    assert_eq!(alice.uid.to_string().len(), 10, "Mozilla's storage server takes no more");
    let copies = copy_all(&cluster).await;
    restart_after(&mut cluster, 10, None).await;
    let lost_token = cluster.sync_login("alice").await;
    restart_after(&mut cluster, 10, Some(&copies)).await;

    let renewed = sync_id(&lost_token).await;
    assert!(renewed != "first" && sync_id(&bob).await != "first");
    assert_eq!(sync_id(&lost_token).await, renewed);
}

#[tokio::test]
async fn a_shard_that_went_back_renews_ids_and_a_directory_that_did_does_not() {
    let mut cluster = Cluster::plan(1).for_sync();
    cluster.start(Role::Machine).await;
    let alice = with_sync_ids(&cluster, "alice").await;
    let [directory, shard] = copy_all(&cluster).await;
    let new_key = cluster.session(cluster.ask_sync("bob", 2).await);
    upload(&new_key).await;

    let only_directory = [directory, copy_all(&cluster).await[1].clone()];
    restart_after(&mut cluster, 10, Some(&only_directory)).await;
    assert_eq!(sync_id(&alice).await, "first");
    assert_eq!(cluster.ask_sync("bob", 1).await.code, 401, "their older key stays refused");
    assert_eq!(cluster.ask_sync("bob", 2).await.ok()["uid"], new_key.uid);

    let only_shard = [copy_all(&cluster).await[0].clone(), shard];
    restart_after(&mut cluster, 10, Some(&only_shard)).await;
    assert_ne!(sync_id(&alice).await, "first");
}

#[tokio::test]
async fn a_timestamp_from_another_node_shows_no_rollback() {
    let mut cluster = Cluster::plan(2).for_sync().launch().await;
    let (alice, _) = (with_sync_ids(&cluster, "alice").await, with_sync_ids(&cluster, "bob").await);
    cluster.kill(Role::Node(1)).await;
    cluster.manual.advance(10);
    let while_down = upload(&alice).await;
    cluster.manual.advance(10);
    upload(&alice).await;
    cluster.revive(Role::Node(1)).await;
    let directory = cluster.open_directory().await;
    let (uid, to) = (eyrie_shared::Uid::new(alice.uid), cluster.nodes[1].url.parse().unwrap());
    directory.moves.move_user(uid, &to, false, None, &Default::default()).await.unwrap();

    let alice = cluster.sync_login("alice").await;
    alice.get(&format!("/storage/tabs?newer={while_down}")).await.ok();
    assert_eq!(sync_id(&alice).await, "first");
}

#[tokio::test]
async fn a_running_node_notices_that_both_stores_went_back_even_if_it_is_greeted_first() {
    let cluster = Cluster::plan(1).for_sync().launch().await;
    let (alice, directory) = (with_sync_ids(&cluster, "alice").await, cluster.open_directory().await);
    let [old_directory, old_shard] = copy_all(&cluster).await;
    cluster.sync_login("bob").await;
    cluster.settle().await;
    cluster.nodes[0].shard.go_back_to(&old_shard);
    cluster.directory.go_back_to(&old_directory);
    directory.nodes.standing(&cluster.nodes[0].url).await.unwrap();
    cluster.eyrie("recover --force").await.unwrap();
    cluster.until_recovered().await;
    assert_ne!(sync_id(&alice).await, "first");
}
