use crate::support::*;

/// Gives a user some of every kind of data.
pub async fn furnish(user: &Session) -> Value {
    user.put("/game", json!({"number": 6, "name": "🦅"})).await.ok();
    send(user.request("POST", "/game/increment", "").header("idempotency-key", "k")).await.ok();
    for name in ["ui", "UI", "%00%F0%9F%A6%85"] {
        user.call("PUT", &format!("/preferences/{name}"), r#"{"big": 123456789012345678901234567890}"#)
            .await
            .ok();
    }
    user.get("/export").await.ok()
}

pub async fn there_and_back(cluster: &Cluster) {
    let mut before = cluster.login("alice").await;
    let (export, sets) = (furnish(&before).await, before.get("/preferences").await.ok());
    for (from, to, loads) in [(0, 1, [0, 1]), (1, 0, [1, 0])] {
        for _ in 0..2 {
            cluster.eyrie(&format!("users move 1 --to {}/", cluster.nodes[to].url)).await.unwrap();
        }
        assert_eq!(before.increment().await.outcome(), (401, "wrong-node"));
        let after = cluster.login("alice").await;
        assert_eq!((after.uid, after.node(), cluster.loads()), (1, &*cluster.nodes[to].url, loads.to_vec()));
        assert_eq!(
            send(after.request("POST", "/game/increment", "").header("idempotency-key", "k")).await.ok()["number"],
            7
        );
        assert_eq!(
            (after.get("/export").await.ok(), after.get("/preferences").await.ok()),
            (export.clone(), sets.clone())
        );
        assert!(eyrie_node::user_tables().iter().all(|table| cluster.nodes[from].shard.count(table) == 0));
        assert_eq!(after.get("/game/leaderboard").await.ok()["leaderboard"].as_array().unwrap().len(), 1);
        before = after;
    }
}

#[tokio::test]
async fn a_user_moves_with_their_uid_and_all_their_data() {
    there_and_back(&Cluster::of(2).await).await;
}

#[tokio::test]
#[ignore = "needs a database server"]
async fn a_user_moves_between_sqlite_and_a_server() {
    let mut cluster = Cluster::plan(2);
    cluster.nodes[0].shard = Store::sqlite(cluster.folder(), "small");
    cluster.nodes[1].shard = Store::on_server();
    there_and_back(&cluster.launch().await).await;
}

#[tokio::test]
async fn a_move_that_cannot_work_is_refused_and_leaves_the_user_playing() {
    let mut cluster = Cluster::plan(4);
    cluster.nodes[1].capacity = 0;
    cluster.nodes[2].shard.url = cluster.nodes[0].shard.url.clone();
    let mut cluster = cluster.launch().await;
    let alice = cluster.login("alice").await;
    alice.put("/preferences/ui", json!({})).await.ok();
    let refused = async |cluster: &Cluster, to: &str, cause: &str| {
        let error = cluster.eyrie(&format!("users move 1 --to {to}")).await.unwrap_err();
        assert!(error.contains(cause), "{error}");
        alice.increment().await.ok();
        assert_eq!(cluster.loads(), [1, 0, 0, 0]);
    };
    refused(&cluster, "http://127.0.0.1:1", "not a registered").await;
    refused(&cluster, &cluster.nodes[1].url, "full").await;
    refused(&cluster, &cluster.nodes[2].url, "same shard").await;
    // The copy itself fails, after the fence.
    cluster.nodes[3].shard.sql("ALTER TABLE preferences RENAME TO away");
    refused(&cluster, &cluster.nodes[3].url, "503").await;
    cluster.kill(Role::Node(3)).await;
    refused(&cluster, &cluster.nodes[3].url, "does not answer").await;
    assert_eq!(alice.number().await, 5);
}

#[tokio::test]
async fn a_drain_empties_a_node_and_a_rebalance_fills_it_again() {
    let mut cluster = Cluster::plan(3);
    for (node, capacity) in cluster.nodes.iter_mut().zip([20, 10, 10]) {
        node.capacity = capacity;
    }
    let cluster = cluster.launch().await;
    for number in 0..20 {
        cluster.client(&format!("user{number}")).save_game(number, None).await.unwrap();
    }
    let [first, second, _] = [0, 1, 2].map(|index| &cluster.nodes[index].url);
    assert!(cluster.eyrie(&format!("nodes remove {first}")).await.unwrap_err().contains("10 user(s)"));
    assert!(
        cluster.eyrie(&format!("nodes drain {first} --dry-run")).await.unwrap().contains("Would move 10")
    );
    assert_eq!((cluster.loads(), cluster.directory.count("nodes WHERE backoff = 1")), (vec![10, 5, 5], 0));

    cluster.eyrie(&format!("nodes drain {first} --concurrency 3")).await.unwrap();
    assert_eq!((cluster.loads(), cluster.directory.count("eyrie_outbox")), (vec![0, 10, 10], 0));
    assert_eq!(cluster.ask("new", json!({})).await.code, 503, "a drained node takes nobody");
    assert!(
        cluster
            .eyrie(&format!("nodes drain {second} --dry-run"))
            .await
            .unwrap_err()
            .contains("lack room for 10")
    );

    cluster.eyrie(&format!("nodes set {first} --backoff false --capacity 80")).await.unwrap();
    assert_eq!(cluster.eyrie_json("nodes rebalance --dry-run").await["transfers"][0]["users"], 8);
    assert_eq!(cluster.eyrie_json("nodes rebalance").await["moved"], 16);
    assert_eq!(
        (cluster.loads(), cluster.eyrie_json("nodes rebalance").await["moved"].clone()),
        (vec![16, 2, 2], json!(0))
    );
    cluster.eyrie(&format!("nodes drain {second}")).await.unwrap();
    cluster.eyrie(&format!("nodes remove {second}")).await.unwrap();
    for number in 0..20 {
        assert_eq!(cluster.client(&format!("user{number}")).game().await.unwrap().number, number);
    }
}

#[tokio::test]
async fn a_lost_node_is_abandoned_and_keeps_its_data_until_the_user_is_deleted() {
    let mut cluster = Cluster::of(2).await;
    let (alice, client, bob) =
        (cluster.login("alice").await, cluster.client("alice"), cluster.login("bob").await);
    client.save_game(50, None).await.unwrap();
    eventually("bob sees it", async || bob.get("/game").await.ok()["highest"] == 50).await;
    cluster.kill(Role::Node(0)).await;
    let (lost, other) = (cluster.nodes[0].url.clone(), cluster.nodes[1].url.clone());
    assert!(
        cluster.eyrie(&format!("users move 1 --to {other}")).await.unwrap_err().contains("--abandon-data")
    );
    cluster.eyrie(&format!("nodes drain {lost} --abandon-data")).await.unwrap();
    cluster.eyrie(&format!("nodes remove {lost}")).await.unwrap();
    assert_eq!(client.increment().await.unwrap().number, 1);
    eventually("the lost number leaves the board", async || bob.get("/game").await.ok()["highest"] == 1)
        .await;

    cluster.revive(Role::Node(0)).await;
    cluster.settle().await;
    assert_eq!(alice.get("/game").await.outcome(), (401, "wrong-node"));
    assert_eq!(cluster.nodes[0].shard.column("number", "games"), [50]);
    assert_eq!(cluster.eyrie_json("users show 1").await["data_left_on"], json!([lost]));
    cluster.eyrie("users delete 1").await.unwrap();
    assert_eq!(cluster.nodes[0].shard.count("games") + cluster.nodes[1].shard.count("games"), 0);
}

#[tokio::test]
async fn moving_back_finds_abandoned_data_unless_the_user_has_erased_theirs() {
    let cluster = Cluster::of(2).await;
    cluster.client("alice").save_game(77, None).await.unwrap();
    for (erase, number) in [(false, 77), (true, 0)] {
        cluster
            .eyrie(&format!("users move 1 --to {} --abandon-data --force", cluster.nodes[1].url))
            .await
            .unwrap();
        if erase {
            cluster.client("alice").erase().await.unwrap();
        }
        cluster.eyrie(&format!("users move 1 --to {} --force", cluster.nodes[0].url)).await.unwrap();
        assert_eq!(cluster.login("alice").await.number().await, number);
    }
}

#[tokio::test]
async fn leaving_a_dead_nodes_board_does_not_cost_a_player_their_abandoned_data() {
    let mut cluster = Cluster::of(2).await;
    cluster.client("alice").save_game(77, None).await.unwrap();
    eventually("she is on the board", async || cluster.commons.count("eyrie_entries") == 1).await;
    cluster.kill(Role::Node(0)).await;
    cluster.eyrie(&format!("users move 1 --to {} --abandon-data", cluster.nodes[1].url)).await.unwrap();
    eventually("she is off the board", async || cluster.commons.count("eyrie_entries") == 0).await;
    cluster.revive(Role::Node(0)).await;
    cluster.settle().await;
    cluster.eyrie(&format!("users move 1 --to {} --force", cluster.nodes[0].url)).await.unwrap();
    assert_eq!(cluster.login("alice").await.number().await, 77);
    eventually("she is back on it", async || cluster.commons.count("eyrie_entries") == 1).await;
}

#[tokio::test]
async fn a_node_on_the_wrong_shard_is_not_drained_and_a_dead_ones_user_leaves_the_board() {
    let mut cluster = Cluster::of(2).await;
    cluster.client("alice").save_game(5, Some("Alice")).await.unwrap();
    eventually("she is on the board", async || cluster.commons.count("eyrie_entries") == 1).await;
    cluster.eyrie("doctor").await.unwrap();
    cluster.nodes[0].shard = Store::new(cluster.folder(), "empty");
    cluster.restart(Role::Node(0)).await;
    for command in ["doctor".to_owned(), format!("users move 1 --to {}", cluster.nodes[1].url)] {
        assert!(cluster.eyrie(&command).await.unwrap_err().contains("another shard"));
    }
    cluster.kill(Role::Node(0)).await;
    cluster.eyrie("users delete 1").await.unwrap();
    assert_eq!(cluster.commons.count("eyrie_entries"), 0);
}
