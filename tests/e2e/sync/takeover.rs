//! Taking Mozilla's storage tables over in place.

use eyrie_shared::Clock;

use crate::support::mozilla::{Mozilla, SECRET, handmade_token};
use crate::support::mozilla_storage::{MozillaStorage, View};
use crate::support::*;

/// The variables of a syncstorage-rs that has both its token and its storage tables in one database.
pub async fn with_storage() -> Mozilla {
    let plan = Mozilla::plan().await;
    let (url, database) = (plan.url.clone(), plan.db.url.clone());
    plan.with("SYNCSTORAGE__ENABLED", true)
        .with("SYNCSTORAGE__DATABASE_URL", database)
        .with("TOKENSERVER__INIT_NODE_URL", url)
}

/// A real process on `port`. The tokens name the first replica, whichever is called.
pub async fn serve(mozilla: &Mozilla, port: u16) -> Process {
    let mut command = eyrie_command(mozilla.folder.path(), &["serve"]);
    command.envs(mozilla.environment.clone()).env("SYNC_PORT", port.to_string());
    Process::spawn(command, mozilla.folder.path()).serving(&local(port)).await
}

fn finished(db: &Store) -> i64 {
    db.count("eyrie_sync_imports WHERE own_version IS NOT NULL")
}

#[tokio::test]
async fn what_mozillas_server_stored_is_served_with_its_times_to_its_tokens() {
    for is_wide in [false, true] {
        let plan = with_storage().await;
        let now = plan.manual.clock().millis();
        let views = {
            let theirs = MozillaStorage::create(&plan.db, is_wide, now);
            [(1, 700), (2, 0), (3, 10)].map(|(uid, history)| theirs.add_user(uid, history))
        };
        let mozilla = plan.launch().await;
        let theirs = MozillaStorage::open(&mozilla.db);
        let (before, user) =
            (theirs.fingerprint(), |uid| handmade_token(SECRET, &mozilla.url, uid, mozilla.manual.clock()));
        assert_eq!(get(&format!("{}/1.5/1/info/collections", mozilla.url)).await.code, 401);
        assert!(mozilla.eyrie("doctor").await.unwrap_or_else(|report| report).contains("3 of the 3 user(s)"));
        assert_eq!(mozilla.db.count("eyrie_sync_imports"), 0, "nothing is copied before the first request");

        views[0].assert_served_to(&user(1)).await;
        eventually("the others are copied", async || finished(&mozilla.db) == 3).await;
        for (uid, view) in (1..).zip(&views) {
            view.assert_served_to(&user(uid)).await;
        }
        assert_eq!(user(4).get("/info/collections").await.ok(), json!({}));
        let written = user(2).put("/storage/tabs/new", json!({})).await.ok();
        assert!(written.as_f64() > views[1].last_modified.parse().ok());

        // In July 2036 only the record with a real lifetime is gone.
        mozilla.manual.advance((2_100_000_000_000 - now) / 1000 + 60);
        assert_eq!(user(3).get("/storage/forms").await.ok(), json!([]));
        assert_eq!(user(3).get("/storage/bookmarks/after-a-batch").await.code, 200);
        assert_eq!(theirs.fingerprint(), before, "Mozilla's tables are only read");
    }
}

#[tokio::test]
async fn nobody_sees_part_of_a_store_though_replicas_race_and_die() {
    let mozilla = with_storage().await;
    let theirs = MozillaStorage::create(&mozilla.db, false, Clock::system().millis());
    let views: Vec<View> = (1..=3).map(|uid| theirs.add_user(uid, 6000)).collect();
    let ports = [reqwest::Url::parse(&mozilla.url).unwrap().port().unwrap(), free_ports(1)];
    let user = |uid, port| Session {
        endpoint: format!("{}/1.5/{uid}", local(port)),
        ..handmade_token(SECRET, &mozilla.url, uid, Clock::system())
    };

    let mut server = serve(&mozilla, ports[0]).await;
    let request = tokio::spawn(user(2, ports[0]).request("GET", "/info/collections", "").send());
    eventually("a copy is under way", async || {
        mozilla.db.count("eyrie_sync_imports WHERE own_version IS NULL") > 0
    })
    .await;
    server.kill().await;
    request.abort();
    assert!(finished(&mozilla.db) < 3);

    let _replicas = [serve(&mozilla, ports[0]).await, serve(&mozilla, ports[1]).await];
    let checks = (1..).zip(&views).flat_map(|(uid, view)| ports.map(|port| (user(uid, port), view)));
    futures_util::future::join_all(checks.map(async |(user, view)| view.assert_served_to(&user).await)).await;
}

#[tokio::test]
async fn a_wiped_store_stays_empty_and_a_later_write_at_mozillas_server_is_fetched() {
    let mozilla = with_storage().await;
    let now = Clock::system().millis() / 10 * 10;
    let theirs = MozillaStorage::create(&mozilla.db, false, now);
    (1..=3).for_each(|uid| drop(theirs.add_user(uid, 0)));
    let port = reqwest::Url::parse(&mozilla.url).unwrap().port().unwrap();
    let user = |uid| handmade_token(SECRET, &mozilla.url, uid, Clock::system());
    let mut server = serve(&mozilla, port).await;
    user(1).call("DELETE", "/storage", "").await.ok();
    user(2).get("/info/collections").await.ok();
    user(3).put("/storage/tabs/ours", json!({})).await.ok();
    server.kill().await;

    // The operator goes back to Mozilla's server for a while.
    [2, 3].into_iter().for_each(|uid| theirs.write_tab(uid, now + 60_000));
    let server = serve(&mozilla, port).await;
    assert_eq!(user(1).get("/info/collections").await.ok(), json!({}));
    assert_eq!(user(2).get("/storage/tabs").await.ok(), json!([format!("at{}", now + 60_000)]));
    assert_eq!(user(3).get("/storage/tabs").await.ok(), json!(["ours"]));
    assert!(server.log().contains("has also written to Mozilla's server"));
}

#[tokio::test]
async fn a_user_moves_only_once_they_have_been_copied() {
    let cluster = Cluster::plan(2).for_sync();
    let view = MozillaStorage::create(&cluster.nodes[0].shard, false, cluster.clock.millis()).add_user(1, 10);
    let cluster = cluster.launch().await;
    assert_eq!(cluster.sync_login("alice").await.node(), cluster.nodes[0].url);
    let command = format!("users move 1 --to {}", cluster.nodes[1].url);
    assert!(cluster.eyrie(&command).await.unwrap_err().contains("has not been copied from Mozilla's tables"));
    eventually("the copy", async || finished(&cluster.nodes[0].shard) == 1).await;
    cluster.eyrie(&command).await.unwrap();
    view.assert_served_to(&cluster.sync_login("alice").await).await;
    cluster.tidy().await;
}

#[tokio::test]
async fn an_export_removes_from_mozillas_tables_the_users_who_were_deleted_here() {
    let cluster = Cluster::plan(1).for_sync();
    let theirs = MozillaStorage::create(&cluster.nodes[0].shard, false, cluster.clock.millis());
    (1..=2).for_each(|uid| drop(theirs.add_user(uid, 0)));
    let cluster = cluster.launch().await;
    for name in ["alice", "bob"] {
        cluster.sync_login(name).await.get("/info/collections").await.ok();
    }
    cluster.eyrie("users delete 1").await.unwrap();
    let shard = &cluster.nodes[0].shard;
    let export = format!("sync export {} --config node0.toml", shard.url);
    let foreseen = cluster.eyrie(&format!("{export} --dry-run")).await.unwrap();
    assert!(foreseen.contains("Would remove 1 deleted user(s)"), "{foreseen}");
    assert!(cluster.eyrie(&export).await.unwrap().contains("Removed 1 deleted user(s)"));
    for table in [shard.pick("bso", "bso", "bsos"), "user_collections"] {
        assert_eq!(
            shard.column(shard.pick("DISTINCT userid", "DISTINCT userid", "DISTINCT user_id"), table),
            [2]
        );
    }
}

#[tokio::test]
async fn after_a_restore_a_user_who_is_copied_anew_gets_new_sync_ids() {
    let mut cluster = Cluster::plan(1).for_sync();
    MozillaStorage::create(&cluster.nodes[0].shard, false, cluster.clock.millis()).add_user(1, 3);
    cluster = cluster.launch().await;
    cluster.sync_login("alice").await;
    // As a backup from before the first request has it: nobody is copied yet.
    cluster.eyrie("recover --restored").await.unwrap();
    assert_eq!(cluster.nodes[0].shard.count("eyrie_records"), 0);
    let user = cluster.sync_login("alice").await;
    let global = user.get("/storage/meta/global").await.ok();
    let ids: Value = serde_json::from_str(global["payload"].as_str().unwrap()).unwrap();
    assert_eq!(ids["syncID"].as_str().map(str::len), Some(12), "{ids}");
    assert_eq!(user.get("/info/collection_counts").await.ok()["history"], 3);
}
