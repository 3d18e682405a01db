//! A second token server, on a copy of the directory.

use super::stores::{forget_when_greeted, ids, write};
use crate::support::*;

#[tokio::test]
async fn a_copy_of_the_directory_serves_nobody_and_is_not_obeyed() {
    let mut live = Cluster::plan(2).apart().launch().await;
    let alice = live.login("alice").await;
    write(&alice, "a").await;
    live.settle().await;

    let mut copy = Cluster::plan(0).apart();
    copy.open_directory().await;
    copy.directory.go_back_to(&live.directory.snapshot());
    let bob = live.login("bob").await;
    write(&bob, "b").await;
    live.settle().await;
    copy.start(Role::TokenServer).await;
    eventually("the copy has met its rival", async || {
        copy.ask("alice", json!({})).await.text.contains("follows another running directory")
    })
    .await;
    assert_eq!(copy.ask("carol", json!({})).await.outcome(), (503, "recovering"));
    copy.eyrie("users delete 1").await.unwrap();
    assert!(copy.eyrie("doctor").await.unwrap_err().contains("of which this is a copy"));
    assert!(copy.eyrie("recover").await.unwrap_err().contains("--force"));
    assert_eq!((ids(&alice).await.len(), live.login("carol").await.uid), (1, 3));
    live.settle().await;

    // It stays out when the other has gone, until the operator says otherwise.
    live.kill(Role::TokenServer).await;
    for node in 0..2 {
        forget_when_greeted(&mut live, node).await;
    }
    assert_eq!(copy.ask("bob", json!({})).await.code, 503);
    copy.eyrie("recover").await.unwrap();
    eventually("the copy serves", async || copy.ask("bob", json!({})).await.code == 200).await;
    assert_eq!(ids(&copy.login("bob").await).await, ["b"]);
}

#[tokio::test]
async fn a_copy_of_the_directory_that_signs_someone_up_at_once_does_not_take_the_node() {
    let live = Cluster::plan(1).apart().launch().await;
    write(&live.login("alice").await, "a").await;
    let mut copy = Cluster::plan(0).apart();
    copy.open_directory().await;
    live.settle().await;
    copy.directory.go_back_to(&live.directory.snapshot());
    copy.start(Role::TokenServer).await;
    copy.ask("newcomer", json!({})).await;
    eventually("the copy has met its rival", async || {
        copy.ask("alice", json!({})).await.text.contains("follows another running directory")
    })
    .await;
    assert_eq!(ids(&live.login("alice").await).await, ["a"]);
}
