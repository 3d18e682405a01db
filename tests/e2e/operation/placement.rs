use std::collections::HashSet;

use futures_util::future::join_all;

use crate::support::*;

#[tokio::test]
async fn placement_is_exact_across_token_server_processes() {
    let mut cluster = Cluster::plan(3).apart();
    for (node, capacity) in cluster.nodes.iter_mut().zip([1, 3, 16]) {
        node.capacity = capacity;
    }
    let cluster = cluster.launch().await;
    let servers = [cluster.token_server.clone(), cluster.replica(Role::TokenServer).await.0];
    let ask = async |turn: usize, subject: String| {
        let url = format!("{}/1.0/app/1.0", servers[turn % 2]);
        send(request("GET", &url).bearer_auth(cluster.signer.jwt(&cluster.claims(&subject)))).await
    };
    for user in 0..5 {
        let logins = join_all((0..16).map(|turn| ask(turn, format!("racer{user}")))).await;
        assert_eq!(
            logins.into_iter().map(|answer| answer.ok()["uid"].clone()).collect::<HashSet<_>>().len(),
            1
        );
    }
    assert_eq!(cluster.loads(), [1, 1, 3]);

    let crowd = join_all((0..40).map(|turn| ask(turn, format!("user{turn}")))).await;
    assert_eq!(crowd.iter().filter(|answer| answer.code == 200).count(), 15);
    crowd
        .iter()
        .filter(|answer| answer.code != 200)
        .for_each(|answer| answer.refused(503, "no-capacity", "room"));
    assert_eq!(cluster.loads(), [1, 3, 16]);
    ask(0, "racer0".into()).await.ok();
}

#[tokio::test]
async fn subjects_that_a_column_would_confuse_are_different_users() {
    let cluster = Cluster::of(1).await;
    let long = "x".repeat(300);
    let subjects = [
        "alice",
        "Alice",
        "alice ",
        "alicé",
        "%41lice",
        "🦅",
        "🦉",
        "a\0",
        "a",
        "a@acme",
        &format!("{long}1"),
        &format!("{long}2"),
    ];
    for _ in 0..2 {
        for (uid, subject) in (1..).zip(subjects) {
            assert_eq!(cluster.login(subject).await.uid, uid, "{subject}");
        }
    }
    assert_eq!(cluster.eyrie_json("users show 🦉@acme").await["uid"], 7);
}

#[tokio::test]
async fn the_very_next_request_sees_plain_sql() {
    let cluster = Cluster::of(2).await;
    let (db, [first, second]) = (&cluster.directory, [0, 1].map(|index| cluster.nodes[index].url.as_str()));
    db.sql("UPDATE nodes SET backoff = 1 WHERE id = 1");
    assert_eq!(cluster.login("bob").await.node(), second);
    db.sql("UPDATE nodes SET downed = 1 WHERE id = 2");
    assert_eq!(cluster.ask("alice", json!({})).await.code, 503);
    db.sql(&format!(
        "UPDATE nodes SET downed = 0, backoff = 0; UPDATE nodes SET node = '{}/' WHERE id = 1",
        first.to_uppercase()
    ));
    let alice = cluster.login("alice").await;
    assert_eq!((alice.node(), alice.increment().await.code), (first, 200));
    db.sql("UPDATE users SET generation = 9 WHERE email = 'bob@acme'");
    assert_eq!(cluster.ask("bob", json!({})).await.outcome(), (401, "invalid-generation"));

    // A change of node is a move that abandons the data, and the way back finds it again.
    db.sql("UPDATE users SET nodeid = 2 WHERE email = 'alice@acme'");
    let moved = cluster.login("alice").await;
    assert_eq!((moved.uid, moved.node(), moved.number().await), (alice.uid, second, 0));
    cluster.settle().await;
    assert_eq!(alice.get("/game").await.outcome(), (401, "wrong-node"));
    db.sql("UPDATE users SET nodeid = 1 WHERE email = 'alice@acme'");
    assert_eq!(cluster.login("alice").await.number().await, 1);

    // Unassigned, she stays with her data; without a node, she gets another.
    db.sql("UPDATE users SET replaced_at = 1 WHERE email = 'alice@acme'");
    assert_eq!((cluster.login("alice").await.number().await, cluster.loads()), (1, vec![1, 1]));
    db.sql("DELETE FROM nodes WHERE id = 1");
    assert_eq!(cluster.login("alice").await.endpoint, moved.endpoint);

    let columns = "service, email, generation, client_state, created_at, nodeid";
    db.sql(&format!("INSERT INTO users ({columns}) SELECT service, 'carol@acme', 0, '', 1, id FROM nodes"));
    cluster.login("carol").await.increment().await.ok();
}

#[tokio::test]
async fn a_uid_is_never_used_again_even_if_the_counter_is_reset() {
    let cluster = Cluster::of(1).await;
    for subject in ["alice", "bob"] {
        cluster.login(subject).await.increment().await.ok();
    }
    cluster.directory.sql(cluster.directory.pick(
        "DELETE FROM users; DELETE FROM sqlite_sequence",
        "TRUNCATE users",
        "TRUNCATE users RESTART IDENTITY",
    ));
    let carol = cluster.login("carol").await;
    assert_eq!((carol.uid, carol.number().await), (3, 0));
}

#[tokio::test]
async fn rows_that_plain_sql_inserts_with_their_ids_do_not_get_in_the_way() {
    let cluster = Cluster::of(1).await;
    let rows = (1..=20).map(|uid| format!("({uid}, 1, 'user{uid}@old', 0, '', 1, NULL, 2, NULL)"));
    cluster.directory.sql(&format!("INSERT INTO users VALUES {}", rows.collect::<Vec<_>>().join(", ")));
    cluster.directory.sql("INSERT INTO nodes VALUES (2, 1, 'https://old.example', 0, 20, 20, 0, 0)");
    assert_eq!(cluster.login("alice").await.uid, 21);
    cluster
        .eyrie("nodes add https://new.example --service sync-1.5 --capacity 1 --kind mozilla")
        .await
        .unwrap();
    assert_eq!(cluster.directory.column("id", "nodes ORDER BY id"), [1, 2, 3]);
}
