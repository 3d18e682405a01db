//! Whatever keeps a store from being read or written shows everywhere.

use crate::support::mozilla::Mozilla;
use crate::support::*;

async fn heartbeat(url: &str) -> u16 {
    get(&format!("{url}/__heartbeat__")).await.code
}

#[tokio::test]
async fn a_full_node_says_so_gets_no_users_and_can_be_drained() {
    let mut cluster = Cluster::plan(2).on_sqlite().launch().await;
    cluster.login("alice").await.increment().await.ok();
    let metrics = free_ports(1);
    cluster.set("database__min_free_bytes", i64::MAX);
    cluster.set("metrics__listen", format!("127.0.0.1:{metrics}"));
    cluster.restart(Role::Node(0)).await;
    cluster.settings.clear();

    let (full, alice) = (&cluster.nodes[0].url, cluster.login("alice").await);
    alice.increment().await.refused(503, "unavailable", "disk is full");
    assert_eq!((alice.number().await, heartbeat(full).await), (1, 503));
    let gauge = format!("eyrie_store_up{{node=\"{full}\",store=\"database\"}} 0");
    assert!(get(&format!("{}/metrics", local(metrics))).await.text.contains(&gauge));
    assert!(cluster.eyrie("doctor").await.unwrap_err().contains("nearly full"));
    eventually("the probes notice", async || cluster.directory.count("eyrie_outages") == 1).await;
    for name in ["bob", "carol"] {
        assert_eq!(cluster.login(name).await.node(), cluster.nodes[1].url);
    }
    cluster.eyrie(&format!("nodes drain {full}")).await.unwrap();
    assert_eq!(cluster.login("alice").await.increment().await.ok()["number"], 2);
}

#[tokio::test]
async fn a_shard_that_reads_and_takes_no_writes_fails_its_heartbeat() {
    let cluster = Cluster::plan(1).with("database__timeout", 1).launch().await;
    let (url, shard) = (&cluster.nodes[0].url, &cluster.nodes[0].shard);
    let block = "BEGIN; LOCK TABLE eyrie_migrations IN SHARE MODE";
    let mut lock = shard.connect();
    let statement = shard.pick("BEGIN IMMEDIATE", "LOCK TABLES eyrie_migrations READ", block);
    diesel::connection::SimpleConnection::batch_execute(&mut lock, statement).unwrap();
    eventually("the heartbeat fails", async || heartbeat(url).await == 503).await;
    drop(lock);
    eventually("it passes again", async || heartbeat(url).await == 200).await;
}

#[tokio::test]
async fn under_mozillas_variables_a_wrong_storage_url_shows() {
    for name in ["SYNCSTORAGE__DATABASE_URL", "DATABASE_URL"] {
        let mut plan = Mozilla::plan().await;
        plan.environment.retain(|(name, _)| name != "SYNC_SYNCSTORAGE__ENABLED");
        let missing = format!("sqlite://{}/no/such.db", plan.folder.path().display());
        let server = plan.with(name, missing).launch().await;
        assert_eq!(heartbeat(&server.url).await, 503);
        let error = server.with(name, "mysq://db/storage").eyrie("doctor").await.unwrap_err();
        assert!(error.contains("a database URL starts with"), "{error}");
    }
}
