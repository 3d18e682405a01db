use futures_util::future::join_all;

use crate::support::*;

#[tokio::test]
async fn a_set_comes_back_with_the_same_values() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    let text = r#"{"z":123456789012345678901234567890,"a":[0.1,1e400,-0,null],"s":"🦅\u0000'; --\ud800"}"#;
    assert_eq!(alice.call("PUT", "/preferences/ui", format!("\u{feff} {text}\r\n")).await.text, text);
    let read = alice.get("/preferences/ui").await;
    assert_eq!((read.text.as_str(), read.header("content-type")), (text, "application/json"));
    let patched = alice.call("PATCH", "/preferences/ui", r#"{"a":null,"n":{"x":1}}"#).await;
    assert_eq!(patched.text, r#"{"z":123456789012345678901234567890,"s":"🦅\u0000'; --\ud800","n":{"x":1}}"#);
    assert_eq!(
        alice.get("/preferences").await.ok(),
        json!({"sets": [{"name": "ui", "etag": patched.header("etag")}]})
    );
    assert_eq!(cluster.login("bob").await.get("/preferences").await.ok(), json!({"sets": []}));

    assert_eq!(alice.call("DELETE", "/preferences/ui", "").await.code, 204);
    for (method, body) in [("GET", ""), ("PATCH", "{}"), ("DELETE", "")] {
        alice.call(method, "/preferences/ui", body).await.refused(404, "not-found", "set");
    }
}

#[tokio::test]
async fn names_are_any_text_and_no_database_folds_them() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.client("alice");
    let mut names = [
        "ui",
        "UI",
        "ui ",
        "üi",
        "ui\0",
        "ui\0x",
        "a/b?c#d%",
        "🦅",
        "🦉",
        "'; DROP TABLE--",
        &"é".repeat(64),
    ]
    .map(String::from);
    for name in &names {
        alice.put_preferences(name, &json!({"name": name}), None).await.unwrap();
    }
    for name in &names {
        assert_eq!(alice.preferences::<Value>(name).await.unwrap().unwrap().value, json!({"name": name}));
    }
    names.sort();
    assert_eq!(
        alice.preference_sets().await.unwrap().into_iter().map(|set| set.name).collect::<Vec<_>>(),
        names
    );

    let alice = cluster.login("alice").await;
    alice.put(&format!("/preferences/{}", "x".repeat(129)), json!({})).await.refused(
        400,
        "invalid-request",
        "128 bytes",
    );
    alice.put("/preferences/%FF", json!({})).await.refused(400, "invalid-request", "UTF-8");
}

#[tokio::test]
async fn conditions_hold_under_a_race() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    let call = |method, body: String, name, tags: &str| {
        send(alice.request(method, "/preferences/ui", body).header(name, tags))
    };
    assert_eq!(call("PUT", "{}".into(), "if-match", "*").await.code, 412);
    let etag = call("PUT", "{}".into(), "if-none-match", "*").await.header("etag").to_owned();
    call("PUT", "{}".into(), "if-none-match", "*").await.refused(412, "precondition-failed", "If-None-Match");
    for tags in [etag.clone(), format!("\"other\", W/{etag}"), "*".to_owned()] {
        let unchanged = call("GET", String::new(), "if-none-match", &tags).await;
        assert_eq!(
            (unchanged.code, unchanged.header("etag"), unchanged.text.as_str()),
            (304, etag.as_str(), "")
        );
    }

    let race =
        join_all((0..10).map(|writer| call("PUT", json!({"by": writer}).to_string(), "if-match", &etag)))
            .await;
    let (winners, losers): (Vec<_>, Vec<_>) = race.into_iter().partition(|answer| answer.code == 200);
    assert!(winners.len() == 1 && losers.iter().all(|answer| answer.code == 412));
    for (method, body) in [("PATCH", "{}"), ("DELETE", "")] {
        assert_eq!(call(method, body.into(), "if-match", &etag).await.code, 412);
    }
    assert_eq!(call("GET", String::new(), "if-none-match", &etag).await.ok(), winners[0].json);

    join_all(
        (0..10).map(|key| alice.call("PATCH", "/preferences/ui", json!({key.to_string(): true}).to_string())),
    )
    .await;
    assert_eq!(alice.get("/preferences/ui").await.ok().as_object().unwrap().len(), 11);
}

#[tokio::test]
async fn quotas_are_exact_and_a_refusal_changes_nothing() {
    let cluster =
        Cluster::plan(1).with("limits__preference_sets", 3).with("limits__user_bytes", 100).launch().await;
    let alice = cluster.login("alice").await;
    let race =
        join_all((0..8).map(async |name| alice.put(&format!("/preferences/{name}"), json!({})).await)).await;
    race.iter()
        .filter(|answer| answer.code != 200)
        .for_each(|answer| answer.refused(413, "over-quota", "3 sets"));
    let sets = alice.get("/preferences").await.ok()["sets"].as_array().unwrap().clone();
    assert_eq!(sets.len(), 3);

    let path = format!("/preferences/{}", sets[0]["name"].as_str().unwrap());
    let full = json!({"a": "x".repeat(88)});
    alice.put(&path, full.clone()).await.ok();
    alice.put(&path, json!({"a": "x".repeat(89)})).await.refused(413, "over-quota", "100 bytes");
    alice.call("PATCH", &path, r#"{"b":1}"#).await.refused(413, "over-quota", "100 bytes");
    assert_eq!(alice.get(&path).await.ok(), full);
}
