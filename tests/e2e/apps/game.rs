use futures_util::future::join_all;

use crate::support::*;

async fn sees_highest(player: &Session, highest: i64) {
    eventually("the highest crosses shards", async || player.get("/game").await.ok()["highest"] == highest)
        .await;
}

#[tokio::test]
async fn the_highest_is_the_largest_current_number_on_any_shard() {
    let cluster = Cluster::of(2).await;
    let (alice, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    assert_ne!(alice.node(), bob.node());
    assert_eq!(alice.get("/game").await.ok(), json!({"number": 0, "highest": 0}));
    assert_eq!(alice.increment().await.ok(), json!({"number": 1, "highest": 1}));
    assert_eq!(bob.put("/game", json!({"number": 70})).await.ok(), json!({"number": 70, "highest": 70}));
    sees_highest(&alice, 70).await;
    bob.put("/game", json!({"number": 0})).await.ok();
    sees_highest(&alice, 1).await;
    sees_highest(&bob, 1).await;
}

#[tokio::test]
async fn the_leaderboard_is_the_top_ten_and_identifies_nobody() {
    let cluster = Cluster::of(3).await;
    let mut players = Vec::new();
    for number in 1..=14 {
        let player = cluster.login(&format!("subject{number}")).await;
        player.put("/game", json!({"number": number, "name": format!("<b>🦅{number}")})).await.ok();
        players.push(player);
    }
    players[13].put("/game", json!({"number": 14})).await.ok();
    assert_eq!(players[12].put("/game/name", json!({"name": null})).await.ok()["number"], 13);
    let place = |number| json!({"name": (number != 13).then(|| format!("<b>🦅{number}")), "number": number, "you": number == 12});
    let expected = json!({"leaderboard": (5..=14).rev().map(place).collect::<Vec<_>>()});
    eventually("the board fills", async || players[11].get("/game/leaderboard").await.ok() == expected).await;
}

#[tokio::test]
async fn concurrent_increments_each_count_and_a_repeated_key_counts_once_for_a_day() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    let answers = join_all((0..40).map(|_| alice.increment())).await;
    let mut numbers: Vec<i64> =
        answers.into_iter().map(|answer| answer.ok()["number"].as_i64().unwrap()).collect();
    numbers.sort();
    assert_eq!(numbers, (1..=40).collect::<Vec<_>>());

    let keyed = async |player: &Session, key| {
        send(player.request("POST", "/game/increment", "").header("idempotency-key", key)).await.ok()
    };
    let first = json!({"number": 41, "highest": 41});
    assert!(join_all((0..8).map(|_| keyed(&alice, "k"))).await.iter().all(|answer| *answer == first));
    assert_eq!(keyed(&alice, "K").await["number"], 42);
    assert_eq!(keyed(&cluster.login("bob").await, "k").await["number"], 1);
    cluster.manual.advance(86_399);
    assert_eq!(keyed(&cluster.login("alice").await, "k").await, first);
    cluster.manual.advance(1);
    assert_eq!(keyed(&cluster.login("alice").await, "k").await["number"], 43);
}

#[tokio::test]
async fn old_idempotency_keys_are_swept() {
    let mut cluster = Cluster::of(1).await;
    cluster.client("alice").increment().await.unwrap();
    cluster.manual.advance(86_400);
    cluster.client("alice").increment().await.unwrap();
    cluster.restart(Role::Node(0)).await;
    eventually("the sweep", async || cluster.nodes[0].shard.count("eyrie_answers") == 1).await;
}

#[tokio::test]
async fn a_number_is_whole_and_fits_javascript() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    let largest = (1_i64 << 53) - 1;
    alice.put("/game", json!({"number": largest})).await.ok();
    for number in
        [json!(-1), json!(1.5), json!("7"), json!(null), json!(largest + 1), json!(u64::MAX), json!([1])]
    {
        alice.put("/game", json!({"number": number})).await.refused(400, "invalid-request", "`number`");
    }
    for name in [json!(7), json!("x".repeat(65))] {
        alice.put("/game", json!({"number": 1, "name": name})).await.refused(
            400,
            "invalid-request",
            "`name`",
        );
    }
    alice.increment().await.refused(409, "number-at-limit", "2^53");
    assert_eq!(alice.number().await, largest);
    alice.put("/game", json!({"number": 1, "name": "🦅".repeat(64)})).await.ok();
}

#[tokio::test]
async fn export_gives_everything_and_erase_takes_it_from_the_commons_too() {
    let cluster = Cluster::of(2).await;
    let (alice, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    let empty = alice.get("/export").await.ok();
    alice.put("/game", json!({"number": 9, "name": "Alice"})).await.ok();
    alice.put("/preferences/ui", json!({"size": 2})).await.ok();
    let export = alice.get("/export").await.ok();
    assert_eq!(
        (&export["game"], &export["preferences"]),
        (&json!({"number": 9, "name": "Alice"}), &json!({"ui": {"size": 2}}))
    );
    sees_highest(&bob, 9).await;

    assert_eq!(alice.call("DELETE", "", "").await.code, 204);
    assert_eq!(cluster.commons.count("eyrie_entries"), 0);
    assert_eq!(alice.get("/export").await.ok(), empty);
    sees_highest(&bob, 0).await;
    assert_eq!(cluster.login("alice").await.uid, alice.uid);
}

#[tokio::test]
async fn with_the_commons_down_play_goes_on_with_the_last_known_highest() {
    let cluster = Cluster::of(2).await;
    let (alice, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    bob.put("/game", json!({"number": 50})).await.ok();
    sees_highest(&alice, 50).await;
    cluster.commons.sql("ALTER TABLE eyrie_entries RENAME TO away");
    bob.put("/game", json!({"number": 60})).await.ok();
    assert_eq!(alice.increment().await.ok(), json!({"number": 1, "highest": 50}));
    alice.get("/game/leaderboard").await.ok();
    alice.call("DELETE", "", "").await.refused(503, "unavailable", "database");
    assert_eq!(alice.number().await, 1, "an erasure is whole or not at all");
    cluster.commons.sql("ALTER TABLE away RENAME TO eyrie_entries");
    sees_highest(&alice, 60).await;
}

#[tokio::test]
async fn a_node_starts_without_the_commons_and_finds_it_later() {
    let mut cluster = Cluster::plan(1);
    let later = cluster.folder().join("later");
    cluster.commons = Store::sqlite(&later, "commons");
    let cluster = cluster.launch().await;
    let heartbeat = format!("{}/__heartbeat__", cluster.nodes[0].url);
    cluster.login("alice").await.increment().await.ok();
    let sick = get(&heartbeat).await;
    assert_eq!(
        (sick.code, &sick.json["database"], &sick.json["commons"]),
        (503, &json!("Ok"), &json!("Unknown"))
    );
    std::fs::create_dir(later).unwrap();
    eventually("the commons is used", async || {
        get(&heartbeat).await.code == 200 && cluster.commons.count("eyrie_entries") == 1
    })
    .await;
}

#[tokio::test]
async fn a_players_idempotency_keys_are_bounded_and_the_newest_stay() {
    let plan = Cluster::plan(1).with("limits__idempotency_keys", 8);
    let cluster = plan.adjusted(|_, settings| settings.database.batch_on_sqlite = true).launch().await;
    let alice = cluster.login("alice").await;
    let increment = async |key: usize| {
        send(alice.request("POST", "/game/increment", "").header("idempotency-key", key)).await.ok()["number"]
            .clone()
    };
    for key in 1..=40 {
        if key > 20 {
            alice.put("/game", json!({"number": 0})).await.ok();
        }
        cluster.manual.advance(1);
        increment(key).await;
        assert!(cluster.nodes[0].shard.count("eyrie_answers") <= 8);
        if key == 20 {
            assert_eq!((increment(15).await, alice.number().await), (json!(15), 20));
        }
    }
}
