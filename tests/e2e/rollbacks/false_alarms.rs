//! What looks like a rollback and is none, and what watching for one costs.

use super::stores::{EVERYTHING, since, write};
use crate::support::*;

#[tokio::test]
async fn crashes_replicas_and_long_outages_are_not_taken_for_rollbacks() {
    let mut cluster = Cluster::of(2).await;
    let (second_server, _running) = cluster.replica(Role::TokenServer).await;
    let (alice, mut versions) = (cluster.login("alice").await, Vec::new());
    versions.push(write(&alice, "first").await);
    for (round, role) in EVERYTHING.into_iter().enumerate() {
        cluster.kill(role).await;
        cluster.manual.advance(7 * 86_400);
        let assertion = cluster.signer.jwt(&cluster.claims(&format!("new{round}")));
        let token =
            send(request("GET", &format!("{second_server}/1.0/app/1.0")).bearer_auth(assertion)).await;
        cluster.revive(role).await;
        cluster.session(token).increment().await.ok();
        cluster.settle().await;
        let alice = cluster.login("alice").await;
        versions.push(write(&alice, "more").await);
        for version in &versions {
            assert_eq!(since(&alice, *version).await, (200, None));
        }
        assert_eq!(cluster.directory.count("eyrie_marks WHERE standing <> 0 OR since <> 0"), 0);
    }
}

#[tokio::test]
async fn a_lost_reply_to_a_greeting_is_not_taken_for_a_rollback() {
    let mut cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    cluster.settle().await;
    cluster.kill(Role::TokenServer).await;
    // The directory has sent its next mark, and has not heard that the shard took it.
    cluster.directory.sql("UPDATE eyrie_marks SET known_count = known_count - 1, known_nonce = 1");
    cluster.start(Role::TokenServer).await;
    alice.increment().await.ok();
    cluster.login("bob").await.increment().await.ok();
    assert_eq!(cluster.directory.count("eyrie_marks WHERE since <> 0"), 0);
}

#[tokio::test]
async fn an_idle_machine_writes_to_none_of_its_stores() {
    let mut cluster = Cluster::plan(1);
    cluster.start(Role::Machine).await;
    cluster.login("alice").await.increment().await.ok();
    cluster.settle().await;
    let state = || {
        (
            cluster.directory.column("value", "eyrie_counters WHERE name = 'writes'"),
            cluster.nodes[0].shard.column("mark_count", "eyrie_mark"),
        )
    };
    // A greeting vouches for the gates of all tokens that are a minute old, so this one's refusal shows that one came.
    let greeting = async || {
        let lost = cluster.token_with(0, json!({"uid": 9, "account": 1}));
        cluster.manual.advance(120);
        eventually("the node is greeted", async || lost.get("/game").await.code == 401).await;
    };
    // The work of the start may still be going on until a second one has come.
    greeting().await;
    greeting().await;
    let before = state();
    greeting().await;
    assert_eq!(state(), before);
}
