//! Settings that name a new, empty database or another address, in place of the ones in use.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use eyrie::{Mode, Servers, Settings};
use tokio::sync::Notify;

use crate::support::*;

/// Starts the token server and a node on `port` in one process, as `eyrie init` sets them up.
async fn one_machine(cluster: &Cluster, port: u16) -> Result<Servers, String> {
    let shard = &cluster.nodes[0].shard;
    cluster.write_settings(Role::TokenServer);
    let text = format!(
        "{}\n[commons]\nurl = '{}'\n[node]\nlisten = '127.0.0.1:{port}'\npublic_url = '{}'\ndatabase_url = '{}'\ncapacity = 10",
        std::fs::read_to_string(cluster.folder().join("eyrie.toml")).unwrap(),
        cluster.commons.url,
        local(port),
        shard.url,
    );
    let file = cluster.folder().join("all.toml");
    std::fs::write(&file, text).unwrap();
    let settings = Settings::read(Some(&file), &[]).unwrap();
    // The clock must run: a recovery waits for the second in which a node starts to serve.
    let started = Servers::start(&settings, Mode::Serve, Clock::system()).await;
    started.map_err(|error| format!("{error:#}"))
}

/// A stopped one-machine install, on which alice has a number of 1.
async fn used_once() -> (Cluster, u16) {
    let (cluster, port) = (Cluster::plan(1).apart(), free_ports(1));
    let servers = one_machine(&cluster, port).await.unwrap();
    cluster.login("alice").await.increment().await.ok();
    cluster.settle().await;
    servers.stop().await;
    (cluster, port)
}

async fn assert_alice_alone_has_her_data(cluster: &Cluster) {
    let stranger = cluster.login("stranger").await;
    assert!(stranger.uid > 1);
    assert_eq!((stranger.number().await, cluster.login("alice").await.number().await), (0, 1));
}

#[tokio::test]
async fn one_machine_does_not_start_on_an_empty_directory_unless_told_to() {
    let (mut cluster, port) = used_once().await;
    cluster.directory = Store::new(cluster.folder(), "empty");
    assert!(one_machine(&cluster, port).await.err().unwrap().contains("eyrie import"));
    assert_eq!(cluster.directory.count("nodes"), 0);

    cluster.eyrie("recover --at-next-start").await.unwrap();
    let _servers = one_machine(&cluster, port).await.unwrap();
    assert_alice_alone_has_her_data(&cluster).await;
}

#[tokio::test]
async fn one_machine_does_not_start_on_an_empty_shard_unless_told_to() {
    let (mut cluster, port) = used_once().await;
    let empty = Store::new(cluster.folder(), "empty");
    let used = std::mem::replace(&mut cluster.nodes[0].shard, empty);
    assert!(one_machine(&cluster, port).await.err().unwrap().contains("check its `database_url`"));

    let empty = std::mem::replace(&mut cluster.nodes[0].shard, used);
    let servers = one_machine(&cluster, port).await.unwrap();
    assert_eq!(cluster.login("alice").await.number().await, 1);
    servers.stop().await;

    cluster.nodes[0].shard = empty;
    cluster.eyrie("recover --at-next-start").await.unwrap();
    assert!(one_machine(&cluster, port).await.err().unwrap().contains("--accept-empty"));
    cluster.eyrie(&format!("recover --accept-empty {}", local(port))).await.unwrap();
    let _servers = one_machine(&cluster, port).await.unwrap();
    assert_eq!(cluster.login("alice").await.number().await, 0);
}

#[tokio::test]
async fn a_used_node_that_joins_an_empty_directory_brings_its_users() {
    let mut cluster = Cluster::of(1).await;
    cluster.login("alice").await.increment().await.ok();
    cluster.settle().await;
    let add = format!("nodes add {} --capacity 5", cluster.nodes[0].url);
    for (name, is_up) in [("second", true), ("third", false)] {
        cluster.kill(Role::TokenServer).await;
        cluster.directory = Store::new(cluster.folder(), name);
        cluster.start(Role::TokenServer).await;
        if is_up {
            cluster.eyrie(&add).await.unwrap();
        } else {
            cluster.kill(Role::Node(0)).await;
            cluster.eyrie(&add).await.unwrap();
            cluster.revive(Role::Node(0)).await;
        }
        eventually("the node has answered", async || cluster.directory.count("eyrie_outages") == 0).await;
        cluster.until_standing(0, "unrecognised").await;
        assert_eq!(cluster.ask("stranger", json!({})).await.outcome(), (503, "recovering"));
        cluster.manual.advance(31);
        cluster.until_recovered().await;
        assert_alice_alone_has_her_data(&cluster).await;
    }
}

#[tokio::test]
async fn a_node_keeps_its_users_through_a_change_of_address() {
    let ((cluster, old), new) = (used_once().await, free_ports(1));
    let rename = format!("nodes rename {} {}", local(old), local(new));
    assert!(one_machine(&cluster, new).await.err().unwrap().contains(&rename));

    // As after restoring a backup from before the change.
    cluster.eyrie("recover --at-next-start").await.unwrap();
    assert!(one_machine(&cluster, new).await.err().unwrap().contains(&rename));

    cluster.eyrie(&rename).await.unwrap();
    assert!(cluster.eyrie(&rename).await.unwrap_err().contains("not a registered"));
    let _servers = one_machine(&cluster, new).await.unwrap();
    let alice = cluster.login("alice").await;
    assert!(alice.endpoint.starts_with(&local(new)));
    assert_eq!((alice.number().await, cluster.loads()), (1, vec![1]));

    cluster.eyrie(&format!("nodes add {} --capacity 1", local(old))).await.unwrap();
    assert!(cluster.eyrie(&rename).await.unwrap_err().contains("already a node"));
}

#[tokio::test]
async fn a_node_without_users_changes_its_address_by_itself() {
    let (cluster, new) = (Cluster::plan(1).apart(), free_ports(1));
    one_machine(&cluster, free_ports(1)).await.unwrap().stop().await;
    let _servers = one_machine(&cluster, new).await.unwrap();
    assert!(cluster.login("alice").await.endpoint.starts_with(&local(new)));
    assert_eq!(cluster.loads(), [1]);
}

#[tokio::test]
async fn a_replica_with_another_address_is_no_second_node() {
    let (mut cluster, old) = used_once().await;
    let _first = one_machine(&cluster, old).await.unwrap();
    cluster.token_server = local(free_ports(1));
    let _second = one_machine(&cluster, free_ports(1)).await.unwrap();
    assert!(cluster.login("bob").await.endpoint.starts_with(&local(old)));
    assert_eq!(cluster.loads(), [2]);
}

#[tokio::test]
async fn a_move_ends_at_the_new_address_of_a_node_that_was_renamed_meanwhile() {
    let mut cluster = Cluster::plan(2).apart();
    let (inside, (arrived, resume)) =
        (local(cluster.nodes[1].port), (Arc::new(Notify::new()), Arc::new(Notify::new())));
    let signals = (Arc::clone(&arrived), Arc::clone(&resume), Arc::new(AtomicBool::new(true)));
    let slow = StandIn::waiting(move |call| {
        let (inside, (arrived, resume, first)) = (inside.clone(), signals.clone());
        async move {
            if call.method == "POST" && call.uri.path().ends_with("/gates") && first.swap(false, SeqCst) {
                arrived.notify_one();
                resume.notified().await;
            }
            call.forward(&inside).await
        }
    })
    .await;
    cluster.nodes[1].url = slow.url.clone();
    let mut cluster = cluster.launch().await;
    cluster.login("alice").await.increment().await.ok();
    // So that nobody else ends the move.
    cluster.kill(Role::TokenServer).await;

    let (directory, target) = (cluster.open_directory().await, slow.url.parse().unwrap());
    let mover = tokio::spawn(async move {
        directory.moves.move_user(eyrie_shared::Uid::new(1), &target, false, None, &Default::default()).await
    });
    arrived.notified().await;
    cluster.kill(Role::Node(0)).await;
    let (old, port) = (cluster.nodes[0].url.clone(), free_ports(1));
    cluster.eyrie(&format!("nodes rename {old} {}", local(port))).await.unwrap();
    (cluster.nodes[0].url, cluster.nodes[0].port) = (local(port), port);
    cluster.start(Role::Node(0)).await;
    resume.notify_one();
    let _ = mover.await.unwrap();

    cluster.start(Role::TokenServer).await;
    cluster.settle().await;
    assert_eq!(cluster.login("alice").await.number().await, 1);
    assert_eq!(cluster.nodes.iter().map(|node| node.shard.count("games")).sum::<i64>(), 1);
}

#[tokio::test]
async fn a_separate_node_on_an_empty_shard_answers_503_until_it_is_put_right_or_accepted() {
    let mut cluster = Cluster::of(1).await;
    let (alice, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    alice.increment().await.ok();
    cluster.settle().await;
    let empty = Store::new(cluster.folder(), "empty");
    let used = std::mem::replace(&mut cluster.nodes[0].shard, empty);
    cluster.restart(Role::Node(0)).await;
    // The last is a token that was made by hand, which names no shard.
    for session in [&alice, &cluster.login("alice").await, &cluster.token_for(0, 1, 0)] {
        session.get("/game").await.refused(503, "wrong-shard", "`database_url`");
        assert_eq!(session.increment().await.code, 503);
    }
    assert_eq!(get(&format!("{}/__heartbeat__", alice.node())).await.code, 503);
    cluster.eyrie("users revoke 2").await.unwrap();
    assert_eq!((cluster.directory.count("eyrie_outbox"), cluster.nodes[0].shard.count("gates")), (1, 0));

    let empty = std::mem::replace(&mut cluster.nodes[0].shard, used);
    cluster.restart(Role::Node(0)).await;
    cluster.settle().await;
    assert_eq!((alice.number().await, bob.get("/game").await.outcome()), (1, (401, "revoked-token")));

    cluster.nodes[0].shard = empty;
    cluster.restart(Role::Node(0)).await;
    cluster.kill(Role::TokenServer).await;
    assert!(cluster.eyrie("recover --force").await.unwrap_err().contains("another shard"));
    cluster.eyrie(&format!("recover --accept-empty {}", cluster.nodes[0].url)).await.unwrap();
    cluster.start(Role::TokenServer).await;
    assert_eq!((alice.get("/game").await.code, cluster.login("alice").await.number().await), (401, 0));
}
