//! What the operator sees of users and nodes, and what follows from their sizes.

use crate::apps::leaderboards::{players, shows, submit};
use crate::support::*;

fn each(list: &Value, member: &str) -> Vec<Value> {
    list.as_array().unwrap().iter().map(|item| item[member].clone()).collect()
}

#[tokio::test]
async fn the_operator_sees_a_users_size_buckets_and_records_and_a_nodes_last_hour() {
    let cluster = Cluster::plan(1).with_assignment().await;
    let alice = cluster.login("alice").await;
    let write = |id| json!({"bucket": "notes", "id": format!("{id:03}"), "data": {"n": 1}});
    alice.post("/records", json!({"writes": Vec::from_iter((0..101).map(write))})).await.ok();
    let buckets = cluster.api_get("/users/1/records").await["buckets"].take();
    assert_eq!((each(&buckets, "name"), &buckets[0]["records"]), (vec![json!("notes")], &json!(101)));
    assert_eq!(cluster.api_get("/users/1").await["stored_bytes"], buckets[0]["bytes"]);
    let first = cluster.api_get("/users/1/records?bucket=notes").await;
    assert_eq!((&first["records"][0]["data"], &first["next"]), (&json!(r#"{"n":1}"#), &json!("099")));
    let last = cluster.eyrie_json("users records 1 notes --after 099").await;
    assert_eq!((each(&last["records"], "id"), &last["next"]), (vec![json!("100")], &Value::Null));
    eventually("the node is measured", async || {
        cluster.api_get("/nodes").await[0]["stored_bytes"].as_i64() > Some(0)
    })
    .await;

    let requests = async || each(&cluster.api_get("/nodes/traffic").await[0]["minutes"], "requests");
    cluster.manual.advance(60);
    for _ in 0..2 {
        alice.number().await;
    }
    assert_eq!(requests().await, [1, 2]);
    cluster.manual.advance(59 * 60);
    assert_eq!(requests().await, [2]);
}

#[tokio::test]
async fn users_are_listed_by_node_by_block_and_by_a_part_of_their_name() {
    let cluster = Cluster::plan(2).with_assignment().await;
    for subject in ["Zoë Smith", "bob_1", "bobby@mail.example", "100%"] {
        cluster.login(subject).await;
    }
    cluster.eyrie("users block 3").await.unwrap();
    let first = format!("node={}", cluster.nodes[0].url);
    for (query, uids) in [
        (&*first, vec![1, 3]),
        ("blocked=true", vec![3]),
        (&format!("blocked=false&{first}"), vec![1]),
        ("q=BOB", vec![2, 3]),
        ("q=bob&after=2", vec![3]),
        ("q=b_", vec![2]),
        ("q=smith", vec![1]),
        ("q=zoë sm", vec![1]),
        ("q=y@mail", vec![3]),
        ("q=1@acme", vec![2]),
        ("q=nobody", vec![]),
    ] {
        assert_eq!(each(&cluster.api_get(&format!("/users/list?{query}")).await, "uid"), uids, "{query}");
    }
    assert_eq!(each(&cluster.eyrie_json("users list --blocked --search bob").await, "uid"), [3]);
}

#[tokio::test]
async fn new_users_go_to_the_node_with_more_of_its_disk_left() {
    let cluster = Cluster::of(2).await;
    cluster
        .directory
        .sql("DELETE FROM eyrie_node_sizes; INSERT INTO eyrie_node_sizes VALUES (1, 80, 20), (2, 10, 90)");
    for subject in ["a", "b", "c"] {
        assert_eq!(cluster.login(subject).await.node(), cluster.nodes[1].url);
    }
}

#[tokio::test]
async fn a_request_that_names_no_service_means_the_one_that_is_on() {
    let cluster = Cluster::plan(1).for_sync().with_assignment().await;
    let url = &cluster.nodes[0].url;
    assert_eq!(cluster.api_get("/overview").await["services"], json!(["sync-1.5"]));
    assert_eq!(cluster.api("PATCH", "/nodes", json!({"url": url, "capacity": 7})).await.ok()["capacity"], 7);
    assert_eq!(
        cluster.api("POST", "/nodes/secret", json!({"url": url})).await.ok()["secrets"][0],
        cluster.node_secret(0, MASTER)
    );
    cluster.api("DELETE", &format!("/nodes?url={url}"), Value::Null).await.ok();
    assert_eq!(
        cluster.api("POST", "/nodes", json!({"url": url, "capacity": 7})).await.ok()["service"],
        "sync-1.5"
    );
}

#[tokio::test]
async fn a_blocked_players_score_is_removed_for_good_and_a_removal_keeps_to_its_period() {
    let mut plan = Cluster::plan(1).joined().with("tokenserver__token_duration", 4 * 86_400);
    plan.adjust = |role, settings| {
        if role == Role::Assignment {
            settings.commons =
                eyrie::Settings::read(Some(&settings.folder.join("eyrie.toml")), &[]).unwrap().commons;
        }
    };
    let cluster = plan.with_assignment().await;
    eyrie(cluster.folder(), &["leaderboards", "add", "top", "--reset", "0 0 * * *"]).await.unwrap();
    let [cheat, honest] = players(&cluster).await;
    submit(&cheat, "top", 999).await;
    submit(&honest, "top", 5).await;
    shows(&honest, "top", "1 u1 999, 2 u2 5").await;
    cluster.api("POST", "/users/1/block", Value::Null).await.ok();
    shows(&honest, "top", "1 u2 5").await;
    cluster.api("DELETE", "/leaderboards/top/entries/1", Value::Null).await.ok();
    cluster.api("POST", "/users/1/unblock", Value::Null).await.ok();
    eventually("the score is deleted", async || cluster.commons.count("eyrie_entry_removals") == 0).await;
    assert_eq!(submit(&cluster.login("u1").await, "top", 1).await, 1);
    shows(&honest, "top", "1 u2 5, 2 u1 1").await;

    let shown = cluster.api_get("/leaderboards/top").await["period_start"].take();
    cluster.manual.advance(86_400);
    submit(&honest, "top", 3).await;
    shows(&honest, "top", "1 u2 3").await;
    cluster.api("DELETE", &format!("/leaderboards/top/entries/2?period={shown}"), Value::Null).await.ok();
    shows(&honest, "top?period=previous", "1 u1 1").await;
    shows(&honest, "top", "1 u2 3").await;
}
