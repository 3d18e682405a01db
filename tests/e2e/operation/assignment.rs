use crate::support::*;

#[tokio::test]
async fn the_api_does_what_the_commands_do() {
    let cluster = Cluster::plan(2).with_assignment().await;
    let call = |method, path, body| cluster.api(method, path, body);
    let (alice, first, second) = (cluster.login("alice").await, &cluster.nodes[0].url, &cluster.nodes[1].url);
    alice.increment().await.ok();
    eventually("both list the same nodes", async || {
        cluster.api_get("/nodes").await == cluster.eyrie_json("nodes list").await
    })
    .await;
    assert_eq!(
        call("GET", "/users?q=alice@acme", Value::Null).await.ok()[0],
        call("GET", "/users/1", Value::Null).await.ok()
    );
    assert_eq!(call("GET", "/users/count", Value::Null).await.ok()["total_users"], 1);
    assert_eq!(
        call("POST", "/nodes/secret", json!({"url": first})).await.ok()["secrets"],
        json!([cluster.node_secret(0, MASTER)])
    );

    let spare = json!({"url": "https://spare.example", "service": "sync-1.5", "capacity": 5});
    assert_eq!(call("POST", "/nodes", spare.clone()).await.code, 201);
    call("POST", "/nodes", spare.clone()).await.refused(409, "conflict", "already");
    call("PATCH", "/nodes", with(spare.clone(), json!({"capacty": 6}))).await.refused(
        400,
        "invalid-request",
        "capacty",
    );
    call("PATCH", "/nodes", with(spare.clone(), json!({"capacity": -1}))).await.refused(
        400,
        "invalid-request",
        "negative",
    );
    assert_eq!(call("PATCH", "/nodes", with(spare, json!({"backoff": true}))).await.ok()["backoff"], true);
    assert_eq!(
        call("DELETE", "/nodes?url=https://spare.example&service=sync-1.5", Value::Null).await.code,
        204
    );

    call("POST", "/users/1/move", json!({"to": second})).await.ok();
    assert_eq!(
        call("POST", "/nodes/drain", json!({"url": second, "dry_run": true})).await.ok()["transfers"][0]["to"],
        *first
    );
    assert_eq!(call("POST", "/nodes/drain", json!({"url": second})).await.code, 202);
    eventually("the drain ends", async || call("GET", "/jobs", Value::Null).await.ok()[0]["state"] == "done")
        .await;
    assert_eq!((alice.number().await, cluster.loads()), (1, vec![1, 0]));

    call("POST", "/users/1/revoke", Value::Null).await.ok();
    assert_eq!(alice.get("/game").await.code, 401);
    for (path, code) in [("/users/1/block", 403), ("/users/1/unblock", 200)] {
        call("POST", path, Value::Null).await.ok();
        assert_eq!(cluster.ask("alice", json!({})).await.code, code);
    }
    assert_eq!(call("DELETE", "/users/1", Value::Null).await.ok(), json!({"pending": []}));
    call("GET", "/users/1", Value::Null).await.refused(404, "not-found", "uid 1");
    assert_eq!(call("GET", "/users/x", Value::Null).await.code, 400);
}

#[tokio::test]
async fn probes_keep_new_users_off_a_failing_node_and_leave_the_operators_flags() {
    let mut cluster = Cluster::plan(2).with("assignment__probe_failures", 2).with_assignment().await;
    let first_is = async |cluster: &Cluster, healthy: bool| {
        eventually("the probes notice", async || {
            cluster.api("GET", "/nodes", Value::Null).await.ok()[0]["healthy"] == healthy
        })
        .await;
    };
    cluster.kill(Role::Node(0)).await;
    first_is(&cluster, false).await;
    for subject in ["a", "b"] {
        assert_eq!(cluster.login(subject).await.node(), cluster.nodes[1].url);
    }
    cluster.directory.sql("UPDATE nodes SET downed = 1 WHERE id = 1");
    cluster.revive(Role::Node(0)).await;
    first_is(&cluster, true).await;
    assert_eq!(cluster.login("c").await.node(), cluster.nodes[1].url);
    cluster.directory.sql("UPDATE nodes SET downed = 0");
    assert_eq!(cluster.login("d").await.node(), cluster.nodes[0].url);
}

#[tokio::test]
async fn a_token_server_can_leave_placement_to_the_assignment_server() {
    let mut plan = Cluster::plan(1);
    plan.nodes[0].capacity = 2;
    let url = plan.assignment.clone();
    let mut cluster = plan.with("tokenserver__assignment_url", url).with_assignment().await;
    cluster.login("alice").await.increment().await.ok();
    cluster.kill(Role::Assignment).await;
    cluster.ask("bob", json!({})).await.refused(503, "unavailable", "placed");
    cluster.ask("alice", json!({"generation": 2})).await.ok();
    cluster.start(Role::Assignment).await;
    cluster.login("bob").await;
    cluster.ask("carol", json!({})).await.refused(503, "no-capacity", "room");
}

#[tokio::test]
async fn metrics_have_a_port_of_their_own() {
    let mut cluster = Cluster::of(1).await;
    // A node that restarts slowly takes no new user for a moment.
    cluster.login("alice").await;
    let mut scrapes = Vec::new();
    for role in [Role::TokenServer, Role::Node(0)] {
        let port = free_ports(1);
        cluster.set("metrics__listen", format!("127.0.0.1:{port}"));
        cluster.restart(role).await;
        scrapes.push(format!("{}/metrics", local(port)));
    }
    let alice = cluster.login("alice").await;
    Session { key: "wrong".into(), ..alice.clone() }.get("/game").await;
    let (token_server, node) = (get(&scrapes[0]).await.text, get(&scrapes[1]).await.text);
    assert!(
        token_server
            .contains(&format!("eyrie_node_users{{node=\"{}\",service=\"app-1.0\"}} 1", alice.node())),
        "{token_server}"
    );
    assert!(
        node.lines().any(|line| line.starts_with("eyrie_http_requests_total{role=\"node\"")
            && line.ends_with("code=\"401\",status=\"invalid-credentials\"} 1")),
        "{node}"
    );
    for (scrape, line) in [
        (&token_server, format!("eyrie_build_info{{version=\"{}\",protocol=", env!("CARGO_PKG_VERSION"))),
        (&token_server, "eyrie_provider_up{provider=\"acme\"} 1".to_owned()),
        (&token_server, "eyrie_failed_commits_total{node=\"\",store=\"directory\"} 0".to_owned()),
        (&node, format!("eyrie_store_bytes{{node=\"{}\",store=\"database\"}}", alice.node())),
    ] {
        assert!(scrape.contains(&line), "{line} in {scrape}");
    }
    assert_eq!(node.contains("eyrie_disk_free_bytes{"), database_server().is_none());
    for public in [&cluster.token_server, alice.node()] {
        assert_eq!(get(&format!("{public}/metrics")).await.code, 404);
    }
}

#[tokio::test]
async fn the_doctor_names_each_fault_and_its_cure() {
    let mut cluster = Cluster::plan(2).apart().launch().await;
    cluster.login("alice").await;
    eventually("all is well", async || {
        cluster
            .eyrie_json("doctor")
            .await
            .as_array()
            .unwrap()
            .iter()
            .all(|finding| finding["level"] == "ok" || finding["subject"] == "backups")
    })
    .await;

    cluster.set("node__secrets", cluster.node_secret(1, MASTER));
    cluster.restart(Role::Node(0)).await;
    cluster.kill(Role::Node(1)).await;
    cluster.directory.sql("UPDATE nodes SET current_load = 7 WHERE id = 1");
    std::fs::write(cluster.folder().join("acme.json"), "{}").unwrap();
    let report = cluster.eyrie("doctor").await.unwrap_err();
    let says = |subject: &str, cure: &str| {
        report.lines().any(|line| line.starts_with("ERROR") && line.contains(subject) && line.contains(cure))
    };
    assert!(
        says(&cluster.nodes[0].url, "eyrie nodes secret") && says(&cluster.nodes[1].url, "does not answer"),
        "{report}"
    );
    assert!(says("load of 7", "--fix") && says("acme.json", "signing key"), "{report}");
    let _ = cluster.eyrie("doctor --fix").await;
    assert_eq!(cluster.loads(), [1, 0]);

    let skewed = Cluster::of(1).await;
    skewed.manual.advance(600);
    assert!(skewed.eyrie("doctor").await.unwrap_err().contains("NTP"));
}
