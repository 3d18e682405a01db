//! Entries follow their users through moves, blocks and erasures, and outlast the commons.

use crate::apps::leaderboards::{operate, players, shows, submit};
use crate::support::*;

const COMMONS_TABLES: [&str; 5] = [
    "eyrie_leaderboards",
    "eyrie_entries",
    "eyrie_entry_counts",
    "eyrie_entry_removals",
    "eyrie_publications",
];
const ALL_FOUR: &str = "1 u4 40, 2 u3 30, 3 u2 20, 4 u1 10";

/// Odd uids live on the first node, and even ones on the second.
async fn four_players(plan: Cluster) -> (Cluster, [Session; 4]) {
    let cluster = plan.launch().await;
    operate(&cluster, "add b").await.unwrap();
    let users = players(&cluster).await;
    for user in &users {
        submit(user, "b", user.uid * 10).await;
    }
    shows(&users[0], "b", ALL_FOUR).await;
    (cluster, users)
}

async fn move_user(cluster: &Cluster, uid: i64, to: usize, options: &str) -> Session {
    cluster.eyrie(&format!("users move {uid} --to {}{options}", cluster.nodes[to].url)).await.unwrap();
    cluster.login(&format!("u{uid}")).await
}

async fn all_published(cluster: &Cluster) {
    let is_done = |shard: &Store| {
        shard.count("eyrie_players WHERE pending > 0")
            + shard.count("eyrie_score_publisher WHERE recheck_after >= 0")
            == 0
    };
    eventually("all is published", async || cluster.nodes.iter().all(|node| is_done(&node.shard))).await;
}

fn back_up(store: &Store, tables: &[&str]) {
    tables.iter().for_each(|table| store.sql(&format!("CREATE TABLE old_{table} AS SELECT * FROM {table}")));
}

fn restore(store: &Store, tables: &[&str]) {
    let statements: String = tables
        .iter()
        .map(|table| format!("DELETE FROM {table}; INSERT INTO {table} SELECT * FROM old_{table};"))
        .collect();
    store.sql(&format!("{}; {statements} COMMIT", store.pick("BEGIN IMMEDIATE", "BEGIN", "BEGIN")));
}

#[tokio::test]
async fn a_score_moves_with_its_user_and_goes_with_their_data() {
    let (cluster, [_, two, three, _]) = four_players(Cluster::plan(2)).await;
    submit(&three, "b", 40).await;
    for to in [1, 0, 1] {
        assert_eq!(submit(&move_user(&cluster, 3, to, "").await, "b", 1).await, 40);
        all_published(&cluster).await;
        shows(&two, "b", "1 u4 40, 2 u3 40, 3 u2 20, 4 u1 10").await;
    }
    cluster.tidy().await;
    cluster.login("u3").await.call("DELETE", "", "").await.ok();
    cluster.eyrie("users delete 4").await.unwrap();
    assert_eq!(cluster.commons.column("uid", "eyrie_entries ORDER BY uid"), [1, 2]);
    shows(&two, "b?around=me&limit=1", "1 u2 20").await;
    assert_eq!(cluster.nodes[1].shard.column("uid", "eyrie_scores"), [2]);

    // Left behind, a score leaves the board. It is back when its user is.
    move_user(&cluster, 1, 1, " --abandon-data --force").await;
    shows(&two, "b", "1 u2 20").await;
    move_user(&cluster, 1, 0, " --abandon-data --force").await;
    shows(&two, "b", "1 u2 20, 2 u1 10").await;
}

#[tokio::test]
async fn a_blocked_player_is_off_the_board_wherever_they_move_until_they_are_unblocked() {
    let (mut cluster, [_, two, ..]) = four_players(Cluster::plan(2)).await;
    cluster.eyrie("users block 3").await.unwrap();
    shows(&two, "b", "1 u4 40, 2 u2 20, 3 u1 10").await;
    cluster.eyrie(&format!("users move 3 --to {}", cluster.nodes[1].url)).await.unwrap();
    all_published(&cluster).await;
    assert_eq!(cluster.commons.count("eyrie_entries WHERE uid = 3"), 0);
    cluster.eyrie("users unblock 3").await.unwrap();
    shows(&two, "b", ALL_FOUR).await;

    // The shard that published the entry is lost for good.
    cluster.kill(Role::Node(0)).await;
    cluster.manual.advance(1);
    let _ = cluster.eyrie(&format!("users move 1 --to {} --abandon-data", cluster.nodes[1].url)).await;
    let _ = cluster.eyrie("users block 1").await;
    shows(&two, "b", "1 u4 40, 2 u3 30, 3 u2 20").await;
}

#[tokio::test]
async fn scores_are_taken_while_the_commons_is_down_also_by_a_node_that_has_just_started() {
    let (mut cluster, [one, ..]) = four_players(Cluster::plan(2)).await;
    cluster.set("commons__url", format!("sqlite://{}/no/such/folder.db", cluster.folder().display()));
    cluster.restart(Role::Node(0)).await;
    assert_eq!(submit(&one, "b", 50).await, 50);
    assert_eq!(one.get("/leaderboards/b").await.outcome(), (503, "unavailable"));
    assert_eq!(one.post("/leaderboards/maybe-new", json!({"score": 1})).await.code, 503);
    cluster.settings.clear();
    cluster.restart(Role::Node(0)).await;
    shows(&one, "b?limit=2", "1 u1 50, 2 u4 40").await;
}

#[tokio::test]
async fn a_commons_that_is_restored_or_lost_catches_up_by_itself() {
    let (cluster, [one, two, three, four]) = four_players(Cluster::plan(2)).await;
    operate(&cluster, "add removed").await.unwrap();
    back_up(&cluster.commons, &COMMONS_TABLES);
    operate(&cluster, "remove removed").await.unwrap();
    operate(&cluster, "add newer").await.unwrap();
    submit(&one, "newer", 7).await;
    submit(&one, "b", 50).await;
    three.call("DELETE", "/leaderboards/b", "").await.ok();
    // The second node does nothing but erase.
    four.call("DELETE", "", "").await.ok();
    all_published(&cluster).await;

    for is_lost in [false, true] {
        if is_lost {
            COMMONS_TABLES[..4]
                .iter()
                .for_each(|table| cluster.commons.sql(&format!("DELETE FROM old_{table}")));
            cluster.commons.sql("DELETE FROM old_eyrie_publications WHERE shard <> ''");
        }
        restore(&cluster.commons, &COMMONS_TABLES);
        shows(&two, "b", "1 u1 50, 2 u2 20").await;
        shows(&two, "b?around=me&limit=1", "2 u2 20").await;
        shows(&two, "newer", "1 u1 7").await;
        assert_eq!(two.get("/leaderboards/removed").await.code, 404);
        all_published(&cluster).await;
    }
}

#[tokio::test]
async fn shards_that_are_restored_to_before_a_move_take_their_entries_back() {
    let (cluster, _) = four_players(Cluster::plan(2)).await;
    cluster.settle().await;
    let stores = [&cluster.nodes[0].shard, &cluster.nodes[1].shard, &cluster.directory];
    let copies = stores.map(Store::snapshot);
    submit(&move_user(&cluster, 1, 1, "").await, "b", 99).await;
    cluster.tidy().await;
    all_published(&cluster).await;

    stores.iter().zip(&copies).for_each(|(store, copy)| store.go_back_to(copy));
    cluster.manual.advance(1);
    cluster.eyrie("recover --force").await.unwrap();
    all_published(&cluster).await;
    shows(&cluster.login("u2").await, "b", ALL_FOUR).await;
}

#[tokio::test]
async fn a_starting_node_finds_entries_whose_scores_went_unannounced() {
    let (mut cluster, [_, two, ..]) = four_players(Cluster::plan(2)).await;
    // An erasure that nothing reports.
    cluster.nodes[0]
        .shard
        .sql("DELETE FROM eyrie_scores WHERE uid = 3; DELETE FROM eyrie_players WHERE uid = 3");
    cluster.restart(Role::Node(0)).await;
    shows(&two, "b", "1 u4 40, 2 u2 20, 3 u1 10").await;
}

#[tokio::test]
async fn a_removed_entry_stays_off_and_its_player_starts_afresh() {
    let (mut cluster, [_, two, three, _]) = four_players(Cluster::plan(2)).await;
    cluster.kill(Role::Node(0)).await;
    assert!(
        operate(&cluster, "show b")
            .await
            .unwrap()
            .lines()
            .nth(2)
            .unwrap()
            .split_whitespace()
            .eq(["2", "30", "3", "u3"])
    );
    operate(&cluster, "remove-entry b 3").await.unwrap();
    assert!(operate(&cluster, "remove-entry b 3").await.unwrap_err().contains("uid 3 has no entry"));
    shows(&two, "b", "1 u4 40, 2 u2 20, 3 u1 10").await;
    cluster.revive(Role::Node(0)).await;
    eventually("the shard hears of it", async || cluster.commons.count("eyrie_entry_removals") == 0).await;
    assert_eq!(submit(&three, "b", 5).await, 5);
    shows(&two, "b", "1 u4 40, 2 u2 20, 3 u1 10, 4 u3 5").await;
}

#[tokio::test]
async fn replicas_that_publish_at_once_end_with_the_last_scores() {
    let (cluster, users) = four_players(Cluster::plan(2)).await;
    let _replicas = [
        cluster.replica(Role::Node(0)).await,
        cluster.replica(Role::Node(0)).await,
        cluster.replica(Role::Node(1)).await,
    ];
    let published = || cluster.commons.column("MAX(publications)", "eyrie_publications WHERE shard <> ''")[0];
    let (enough, mut score) = (published() + 20, 100);
    while published() < enough {
        score += 10;
        for user in &users {
            submit(user, "b", score + user.uid).await;
        }
        users[2].call("DELETE", "/leaderboards/b", "").await.ok();
    }
    all_published(&cluster).await;
    shows(&users[0], "b", &format!("1 u4 {}, 2 u2 {}, 3 u1 {}", score + 4, score + 2, score + 1)).await;
    assert_eq!(cluster.commons.column("entries", "eyrie_entry_counts"), [3, 3, 3]);
}
