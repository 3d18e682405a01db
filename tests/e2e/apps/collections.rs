use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use eyrie_client::{CollectionChange, Draft};

use crate::support::*;

pub fn content(name: &str) -> Value {
    json!({"author": "Al", "name": name, "category": "TOOLS", "icon": "i", "community": false, "packages": ["a", "b", "a"], "views": 999, "installations": 9})
}

pub async fn publish(user: &Session, name: &str) -> String {
    user.call("POST", "/collections", content(name).to_string()).await.ok()["publicIdentifier"]
        .as_str()
        .unwrap()
        .to_owned()
}

#[tokio::test]
async fn added_packages_reach_each_shards_subscribers_through_the_webhook() {
    static DOWN: AtomicBool = AtomicBool::new(true);
    let webhook = StandIn::new(|_| reply(if DOWN.load(SeqCst) { 500 } else { 200 }, json!({}))).await;
    let cluster = Cluster::plan(2)
        .with("node__push_webhook_url", &webhook.url)
        .with("node__push_webhook_secret", "shh")
        .launch()
        .await;
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|subject| cluster.client(subject));
    for (user, token) in [(&alice, "push-a"), (&bob, "push-b"), (&carol, "push-c")] {
        user.register_device(Some(token)).await.unwrap();
    }
    let mut draft = Draft::new("Mine", "TOOLS");
    draft.packages = vec!["a".into(), "b".into()];
    let id = alice.publish_collection(&draft).await.unwrap();
    for user in [&bob, &bob, &carol] {
        user.subscribe(&id).await.unwrap();
    }
    assert_eq!(
        (bob.subscriptions().await.unwrap(), alice.collections().await.unwrap()[0].subscriptions),
        (vec![id.clone()], Some(2))
    );

    let mut change = CollectionChange::default();
    (change.name, change.packages) = (Some("Ours".into()), Some(vec!["b".into(), "c".into(), "d".into()]));
    assert_eq!(bob.update_collection(&id, &change).await.unwrap_err().refusal().unwrap().code, 403);
    assert_eq!(bob.delete_collection(&id).await.unwrap_err().refusal().unwrap().code, 403);
    let stats = alice.update_collection(&id, &change).await.unwrap();
    let seen = bob.collection(&id).await.unwrap().unwrap();
    assert_eq!((stats.added, stats.removed, seen.content.name.as_str(), seen.owned), (2, 1, "Ours", false));

    let queued = |filter: &str| {
        cluster.nodes.iter().map(|node| node.shard.count(&format!("pushes {filter}"))).sum::<i64>()
    };
    eventually("each shard has failed once", async || queued("WHERE failures = 1") == 2).await;
    DOWN.store(false, SeqCst);
    cluster.manual.advance(1);
    eventually("both are delivered", async || queued("") == 0).await;
    let calls = webhook.received("");
    let body = |token| json!({"deviceTokens": [token], "payloadType": "sharedCollection", "payload": {"publicIdentifier": id, "addedPackages": ["c", "d"]}});
    assert!(
        calls.len() == 4
            && ["push-b", "push-c"]
                .iter()
                .all(|token| calls[2..].iter().any(|call| call.json() == body(token))),
        "{calls:?}"
    );
    assert_eq!(calls[0].header("authorization"), "Bearer shh");

    carol.unsubscribe(&id).await.unwrap();
    carol.unsubscribe(&id).await.unwrap();
    alice.delete_collection(&id).await.unwrap();
    assert_eq!((bob.collection(&id).await.unwrap(), cluster.commons.count("subscriptions")), (None, 0));
}

#[tokio::test]
async fn listings_are_stable_and_nobody_chooses_their_counts() {
    let cluster = Cluster::plan(1).with("limits__collections", 4).launch().await;
    let (alice, mut ids) = (cluster.login("alice").await, Vec::new());
    for name in ["0", "1", "2"] {
        ids.push(publish(&alice, name).await);
    }
    let keyed = async || {
        send(alice.request("POST", "/collections", content("3").to_string()).header("idempotency-key", "k"))
            .await
            .ok()
    };
    assert_eq!((keyed().await, keyed().await["packagesStats"].clone()), (keyed().await, json!({"added": 2})));
    alice.call("POST", "/collections", content("4").to_string()).await.refused(
        413,
        "over-quota",
        "4 collections",
    );
    alice.call("POST", "/collections", content(&"x".repeat(101)).to_string()).await.refused(
        400,
        "invalid-request",
        "`name`",
    );
    for counter in ["views", "views", "installations"] {
        alice.call("POST", &format!("/collections/{}/{counter}", ids[1]), "").await.ok();
    }
    let read = alice.get(&format!("/collections/{}", ids[1])).await.ok();
    assert_eq!(
        [&read["views"], &read["installations"], &read["packages"]],
        [&json!(2), &json!(1), &json!(["a", "b"])]
    );
    assert!(read["publishedOn"].as_str().is_some_and(|time| time.len() == 28 && time.ends_with("+0000")));
    for (path, names) in [
        ("latest/TOOLS/0/9999", "3210"),
        ("top/TOOLS/0/9", "1320"),
        ("top/TOOLS/1/2", "32"),
        ("top/tools/0/9", ""),
    ] {
        let page = alice.get(&format!("/collections/{path}")).await.ok();
        assert_eq!(
            page["collections"]
                .as_array()
                .unwrap()
                .iter()
                .map(|one| one["name"].as_str().unwrap())
                .collect::<String>(),
            names
        );
    }
    for path in ["top/TOOLS/-1/9", "top/TOOLS/10001/9", "latest/TOOLS/0/x"] {
        assert_eq!(alice.get(&format!("/collections/{path}")).await.code, 400);
    }
    for (method, path) in
        [("GET", "none"), ("POST", "none/views"), ("PUT", "subscriptions/none"), ("DELETE", "none")]
    {
        alice.call(method, &format!("/collections/{path}"), "").await.refused(404, "not-found", "collection");
    }
}

#[tokio::test]
async fn they_survive_a_move_are_exported_and_go_with_their_user() {
    let cluster = Cluster::of(2).await;
    let (alice, bob) = (cluster.login_on("alice", "phone").await, cluster.login("bob").await);
    let ids = [publish(&alice, "hers").await, publish(&bob, "his").await];
    alice.put("/installations", json!({"deviceToken": "t"})).await.ok();
    for (user, id) in [(&alice, &ids[1]), (&bob, &ids[0])] {
        user.call("PUT", &format!("/collections/subscriptions/{id}"), "").await.ok();
    }
    cluster.eyrie(&format!("users move 1 --to {}", bob.node())).await.unwrap();
    assert_eq!(
        alice.call("POST", "/collections", content("late").to_string()).await.outcome(),
        (401, "wrong-node")
    );
    let alice = cluster.login("alice").await;
    let export = alice.get("/export").await.ok();
    let exported = [&export["installations"], &export["collections"][0]["name"], &export["subscriptions"]];
    assert_eq!(
        exported,
        [&json!([{"androidId": "phone", "deviceToken": "t"}]), &json!("hers"), &json!([ids[1]])]
    );

    alice.call("DELETE", "", "").await.ok();
    let left = || {
        [
            cluster.commons.count("collections"),
            cluster.commons.count("subscriptions"),
            cluster.nodes[1].shard.count("installations"),
        ]
    };
    assert_eq!(left(), [1, 0, 0]);
    cluster.eyrie("users delete 2").await.unwrap();
    assert_eq!(left(), [0, 0, 0]);
}

#[tokio::test]
async fn a_publication_that_a_deletion_overtakes_undoes_itself() {
    // With the shard and the commons in one database, a trigger can delete the user at the exact
    // moment: after the publication has passed the gate, and before it looks at the gate again.
    let mut cluster = Cluster::plan(1);
    cluster.commons.url = cluster.nodes[0].shard.url.clone();
    let cluster = cluster.launch().await;
    let alice = cluster.login("alice").await;
    publish(&alice, "first").await;
    alice.increment().await.ok();
    let (trigger, delete) = (
        "CREATE TRIGGER overtake AFTER INSERT ON collections FOR EACH ROW",
        "UPDATE gates SET state = 2, step = 7",
    );
    cluster.commons.sql(&match cluster.commons.dialect() {
        Dialect::Sqlite | Dialect::Mysql => format!("{trigger} BEGIN {delete}; END"),
        Dialect::Postgres => format!("CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN {delete}; RETURN NULL; END'; {trigger} EXECUTE FUNCTION f()"),
    });
    let late = alice.call("POST", "/collections", content("late").to_string()).await;
    assert_eq!(cluster.nodes[0].shard.column("step", "gates"), [7], "the publication was stored");
    assert_eq!((late.outcome(), cluster.commons.count("collections")), ((401, "wrong-node"), 0));
}

#[tokio::test]
async fn a_repeated_view_or_installation_counts_once_and_few_are_remembered() {
    let cluster = Cluster::plan(1).with("limits__idempotency_keys", 3).launch().await;
    let (alice, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    let id = publish(&alice, "Mine").await;
    for (user, counter, key) in [
        (&alice, "views", "a"),
        (&alice, "installations", "a"),
        (&alice, "views", "b"),
        (&alice, "views", "c"),
        (&bob, "views", "a"),
    ] {
        cluster.manual.advance(1);
        let count = || {
            send(
                user.request("POST", &format!("/collections/{id}/{counter}"), "")
                    .header("idempotency-key", key),
            )
        };
        let (first, second) = tokio::join!(count(), count());
        assert_eq!(first.ok(), second.ok());
    }
    assert_eq!(
        [
            cluster.commons.column("views", "collections"),
            cluster.commons.column("installations", "collections")
        ],
        [[4], [1]]
    );
    assert_eq!(cluster.commons.count("eyrie_commons_answers WHERE uid = 1"), 3);
    bob.call("DELETE", "", "").await.ok();
    assert_eq!(cluster.commons.count("eyrie_commons_answers"), 3);
}

#[tokio::test]
async fn a_subscriber_who_leaves_a_shard_that_is_behind_for_one_that_is_ahead_gets_the_push() {
    static DOWN: AtomicBool = AtomicBool::new(true);
    let webhook = StandIn::new(|_| reply(if DOWN.load(SeqCst) { 500 } else { 200 }, json!({}))).await;
    let cluster = Cluster::plan(2).with("node__push_webhook_url", &webhook.url).launch().await;
    let (alice, [old, new]) = (cluster.client("alice"), [0, 1].map(|index| &cluster.nodes[index].shard));
    alice.register_device(Some("push-a")).await.unwrap();
    let id = alice.publish_collection(&Draft::new("Mine", "TOOLS")).await.unwrap();
    alice.subscribe(&id).await.unwrap();
    let mut change = CollectionChange::default();
    change.packages = Some(vec!["a".into()]);
    alice.update_collection(&id, &change).await.unwrap();
    eventually("only the old shard owes the push", async || {
        old.count("pushes WHERE failures = 1") == 1
            && new.count("shard WHERE changes_seen = 1") == 1
            && new.count("pushes") == 0
    })
    .await;

    cluster.eyrie(&format!("users move 1 --to {}", cluster.nodes[1].url)).await.unwrap();
    DOWN.store(false, SeqCst);
    cluster.manual.advance(1);
    eventually("nothing is owed", async || old.count("pushes") + new.count("eyrie_missed_pushes") == 0).await;
    let calls = webhook.received("");
    assert!(calls.len() == 2 && calls[0].json() == calls[1].json(), "{calls:?}");
}
