//! Nodes that reach the commons through the token server.

use eyrie_shared::Secret;
use eyrie_shared::commons::Call;

use super::collections::{content, publish};
use super::leaderboards::{players, shows, submit};
use crate::support::*;

/// Two nodes, with the odd uids on the first, and the board `top`.
async fn with_board(plan: Cluster) -> Cluster {
    let cluster = plan.joined().launch().await;
    cluster.eyrie("leaderboards add top").await.unwrap();
    cluster
}

fn shard_id(cluster: &Cluster, node: usize) -> String {
    eyrie_migrations::shard::stored_id(&mut cluster.nodes[node].shard.connect()).unwrap().unwrap()
}

/// A call in the name of `node`, with the secret of `thief`.
async fn call_as(
    cluster: &Cluster,
    [node, thief]: [usize; 2],
    shard: &str,
    operation: &str,
    body: Value,
) -> Answer {
    let (call, body, url) =
        (Call { shard, operation }, body.to_string(), cluster.nodes[node].url.parse().unwrap());
    let signature = call.sign(
        &url,
        &Secret::new(cluster.node_secret(thief, MASTER)),
        body.as_bytes(),
        cluster.clock.seconds(),
    );
    send(
        request("POST", &format!("{}{}", cluster.token_server, call.path()))
            .header("authorization", signature)
            .body(body),
    )
    .await
}

#[tokio::test]
async fn leaderboards_the_game_and_collections_cross_joined_nodes() {
    let webhook = StandIn::new(|_| reply(200, json!({}))).await;
    let cluster = with_board(Cluster::plan(2).with("node__push_webhook_url", &webhook.url)).await;
    let [one, two] = players(&cluster).await;
    assert_ne!(one.node(), two.node());
    submit(&one, "top", 5).await;
    submit(&two, "top", 7).await;
    shows(&one, "top", "1 u2 7, 2 u1 5").await;
    one.get("/leaderboards/none").await.refused(404, "not-found", "no leaderboard");
    two.increment().await.ok();
    eventually("the highest crosses", async || one.get("/game").await.ok()["highest"] == 1).await;

    let id = publish(&one, "Mine").await;
    let path = format!("/collections/{id}");
    cluster.client("u2").register_device(Some("push-2")).await.unwrap();
    two.call("PUT", &format!("/collections/subscriptions/{id}"), "").await.ok();
    two.put(&path, json!({"description": "x"})).await.refused(403, "not-the-author", "author");
    for _ in 0..2 {
        send(two.request("POST", &format!("{path}/views"), "").header("idempotency-key", "k")).await.ok();
    }
    assert_eq!(two.get(&path).await.ok()["views"], 1);
    one.put(&path, json!({"packages": ["new"]})).await.ok();
    eventually("the subscriber's node pushes", async || !webhook.received("").is_empty()).await;
    assert_eq!(two.get("/export").await.ok()["subscriptions"], json!([id]));

    cluster.eyrie(&format!("users move 1 --to {}", two.node())).await.unwrap();
    let one = cluster.login("u1").await;
    submit(&one, "top", 9).await;
    shows(&two, "top", "1 u1 9, 2 u2 7").await;
    cluster.eyrie("leaderboards remove-entry top 1").await.unwrap();
    eventually("the node deletes the score", async || cluster.commons.count("eyrie_entry_removals") == 0)
        .await;
    assert_eq!(submit(&one, "top", 2).await, 2);
    two.call("DELETE", "", "").await.ok();
    shows(&one, "top", "1 u1 2").await;
    cluster.eyrie("users delete 1").await.unwrap();
    cluster.settle().await;
    assert_eq!(
        ["collections", "subscriptions", "eyrie_entries"].map(|table| cluster.commons.count(table)),
        [0; 3]
    );
}

#[tokio::test]
async fn a_nodes_secret_changes_no_other_nodes_entries_or_collections() {
    let mut cluster = with_board(Cluster::plan(2)).await;
    let [victim, own] = players(&cluster).await;
    submit(&victim, "top", 5).await;
    submit(&own, "top", 1).await;
    let id = publish(&victim, "Mine").await;
    victim.call("PUT", &format!("/collections/subscriptions/{id}"), "").await.ok();
    shows(&own, "top", "1 u1 5, 2 u2 1").await;
    let (theirs, ours) = (shard_id(&cluster, 0), shard_id(&cluster, 1));
    let steal = async |operation: &str, body: Value| call_as(&cluster, [1, 1], &ours, operation, body).await;

    let erase = json!({"uid": 1, "is_trial": false});
    call_as(&cluster, [0, 1], &theirs, "erase", erase.clone()).await.refused(
        401,
        "invalid-credentials",
        "secret",
    );
    call_as(&cluster, [1, 1], &theirs, "erase", erase.clone()).await.refused(
        503,
        "unavailable",
        "out of step",
    );
    let request = json!({"kind": "k", "digest": null, "body_digest": "", "now": 0, "limit": 1});
    let change = |uid: i64, action: Value| json!({"uid": uid, "id": id, "action": action});
    for (operation, body) in [
        ("erase", erase),
        ("export", json!({"uid": 1})),
        ("list-subscriptions", json!(1)),
        ("end-removal", json!({"uid": 1, "score_id": "0"})),
        (
            "publish-collection",
            json!({"uid": 1, "content": content("Forged"), "request": request, "quotas": {}}),
        ),
        ("change-collection", change(1, json!("Delete"))),
        ("change-collection", change(1, json!("Unsubscribe"))),
        ("change-collection", change(1, json!({"Update": [{"description": "x"}, {}]}))),
    ] {
        steal(operation, body).await.refused(503, "unavailable", "uid 1 does not live on");
    }
    assert_eq!(
        steal("change-collection", change(2, json!("Delete"))).await.ok()["Err"]["status"],
        "not-the-author"
    );

    let mut board = steal("read-boards", Value::Null).await.ok()["Ok"][0].take();
    let score = |uid: i64| json!({"uid": uid, "board": board["id"], "period_start": 0, "place": "0".repeat(48), "score": 99});
    let player = |uid: i64| json!({"uid": uid, "is_blocked": 0, "pending": 0, "tenure": i64::MAX});
    for users in [
        json!({"1": {"residence": "Here", "player": player(1), "scores": [score(1)]}}),
        json!({"1": {"residence": "Deleted", "scores": []}}),
        json!({"1": {"residence": "Left", "scores": []}}),
        json!({"2": {"residence": "Here", "player": player(2), "scores": [score(1)]}}),
        json!({"2": {"residence": "Here", "player": player(2), "scores": [score(2)]}}),
    ] {
        eventually("the commons takes the publication", async || {
            let expected = steal("count-publications", Value::Null).await.ok()["Ok"].take();
            steal("publish", json!({"expected": expected, "users": users, "oldest_periods": {}})).await.ok()["Ok"].is_array()
        })
        .await;
    }
    let done = json!({"Ok": null});
    assert_eq!(
        steal("remove-strays", json!({"board": board["id"], "stale": [[1, theirs]]})).await.ok(),
        done
    );
    assert_eq!(steal("forget-collections", json!(1)).await.ok(), done);
    let newer = with(board.clone(), json!({"id": 1, "created_at": i64::MAX}));
    board["is_removed"] = 1.into();
    let forged = json!([board, newer]);
    assert_eq!(steal("put-back-boards", forged.clone()).await.ok()["Ok"], forged);

    // Only the thief's own user is affected, and only until they live elsewhere.
    shows(&victim, "top", "1 - 99, 2 u1 5").await;
    cluster.kill(Role::Node(1)).await;
    cluster.manual.advance(1);
    cluster
        .open_directory()
        .await
        .moves
        .move_user(
            eyrie_shared::Uid::new(2),
            &victim.node().parse().unwrap(),
            true,
            None,
            &Default::default(),
        )
        .await
        .unwrap();
    submit(&cluster.login("u2").await, "top", 2).await;
    shows(&victim, "top", "1 u1 5, 2 u2 2").await;
    let kept = victim.get("/collections").await.ok()["collections"].take();
    assert_eq!(
        (kept.as_array().unwrap().len(), &kept[0]["description"], &kept[0]["subscriptions"]),
        (1, &json!(""), &json!(1))
    );
}

#[tokio::test]
async fn records_and_scores_are_taken_while_the_token_server_is_down_and_the_standings_catch_up() {
    let mut cluster = with_board(Cluster::plan(2).apart()).await;
    let [one, two] = players(&cluster).await;
    submit(&one, "top", 1).await;
    submit(&two, "top", 2).await;
    cluster.kill(Role::TokenServer).await;
    cluster.restart(Role::Node(0)).await;
    eventually("the node serves", async || one.put("/records/notes/a", json!({"n": 1})).await.code < 300)
        .await;
    assert_eq!([submit(&one, "top", 8).await, submit(&two, "top", 6).await], [8, 6]);
    assert_eq!(one.increment().await.ok()["number"], 1);
    one.get("/leaderboards/top").await.refused(503, "unavailable", "try again");
    assert_eq!(get(&format!("{}/__heartbeat__", one.node())).await.json["commons"], "Unknown");
    assert!(cluster.eyrie("doctor --config node0.toml").await.unwrap_err().contains("does not answer"));

    cluster.start(Role::TokenServer).await;
    shows(&two, "top", "1 u1 8, 2 u2 6").await;
    assert!(
        cluster.eyrie("doctor --config node0.toml").await.unwrap().contains("serves this node the commons")
    );
}

#[tokio::test]
async fn joined_nodes_fill_a_commons_that_went_back() {
    let cluster = Cluster::plan(2).joined().launch().await;
    let [one, two] = players(&cluster).await;
    let empty = cluster.commons.snapshot();
    cluster.eyrie("leaderboards add top").await.unwrap();
    submit(&one, "top", 1).await;
    submit(&two, "top", 2).await;
    shows(&one, "top", "1 u2 2, 2 u1 1").await;
    eventually("both have noted it", async || {
        cluster.nodes.iter().all(|node| node.shard.count("eyrie_players WHERE pending > 0") == 0)
    })
    .await;
    cluster.commons.go_back_to(&empty);
    shows(&one, "top", "1 u2 2, 2 u1 1").await;

    // They may not remove or replace a board, so there they follow the commons.
    let with_first_board = cluster.commons.snapshot();
    for command in ["leaderboards remove top", "leaderboards add top --order asc"] {
        cluster.eyrie(command).await.unwrap();
    }
    let all_know = async |filter: &str, count| {
        let knows = |shard: &Store| shard.count(&format!("eyrie_known_leaderboards {filter}")) == count;
        eventually(filter, async || cluster.nodes.iter().all(|node| knows(&node.shard))).await
    };
    all_know("WHERE id > 0", 2).await;
    cluster.commons.go_back_to(&with_first_board);
    all_know("WHERE is_removed = 1 OR sort_order = 'asc'", 0).await;
    submit(&one, "top", 7).await;
    submit(&two, "top", 6).await;
    shows(&one, "top", "1 u1 7, 2 u2 6").await;
}

#[tokio::test]
async fn an_extension_with_tables_in_the_commons_says_that_it_needs_the_database() {
    struct Guilds;
    impl eyrie_node::Extension for Guilds {
        fn name(&self) -> &'static str {
            "guilds"
        }

        fn migrations(&self) -> Vec<eyrie_node::Migration> {
            vec![eyrie_node::Migration::commons().sqlite("CREATE TABLE guilds (id BIGINT)")]
        }

        fn start(&self, _: &mut eyrie_node::Setup) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
            Ok(())
        }
    }
    let cluster = Cluster::plan(1)
        .joined()
        .adjusted(|_, settings| settings.extensions.add(std::sync::Arc::new(Guilds)));
    let refusal = cluster.try_start(Role::Node(0)).await.err().unwrap();
    assert!(refusal.contains("`guilds` has tables of its own in the commons"), "{refusal}");
}
