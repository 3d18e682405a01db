//! The audit log, and the token that only reads.

use crate::support::*;

const VIEWER_TOKEN: &str = "0f1e2d3c4b5a69788796a5b4c3d2e1f0";

/// The entries as `via action target outcome`, the oldest first.
fn summary(log: &Value) -> Vec<String> {
    let line = |entry: &Value| {
        ["via", "action", "target", "outcome"].map(|name| entry[name].as_str().unwrap()).join(" ")
    };
    log.as_array().unwrap().iter().rev().map(line).collect()
}

#[tokio::test]
async fn changes_secrets_and_looks_at_records_are_logged_and_nothing_else() {
    let cluster = Cluster::plan(1).joined().with_assignment().await;
    let (node, _) = (&cluster.nodes[0].url, cluster.login("alice").await);
    let mut block = eyrie_command(cluster.folder(), &["users", "block", "1"]);
    block.env("USER", "root").env("SUDO_USER", "ops");
    finish(block).await.unwrap();
    let secret = cluster.eyrie(&format!("nodes secret {node}/")).await.unwrap();
    cluster
        .eyrie("apps add shop --url https://shop.example --notify-url https://shop.example/out/hush")
        .await
        .unwrap();
    for command in [
        "leaderboards add top",
        "users records 1",
        "users list",
        "nodes list",
        "users admit",
        "nodes rebalance --dry-run",
    ] {
        cluster.eyrie(command).await.unwrap();
    }
    cluster.eyrie("users revoke 9").await.unwrap_err();
    cluster.api("POST", "/users/1/unblock", json!({"dry_run": true, "uid": 7})).await.ok();
    cluster.api("PATCH", "/nodes", json!({"url": node, "capacity": 5})).await.ok();
    cluster.api("POST", "/nodes/secret", json!({"url": node})).await.ok();
    cluster.api("POST", "/nodes/rebalance", json!({"dry_run": true})).await.ok();
    cluster
        .api("DELETE", &format!("/nodes?url={node}"), json!({"url": "http://other.example"}))
        .await
        .refused(409, "conflict", "drain it");
    for path in ["/users/1/records?bucket=notes", "/users/1", "/overview"] {
        cluster.api_get(path).await;
    }
    assert_eq!(send(request("DELETE", &format!("{}/api/users/1", cluster.assignment))).await.code, 401);

    let log = cluster.eyrie_json("audit").await;
    let expected = [
        "command users block 1 done",
        "command nodes secret NODE done",
        "command apps add shop done",
        "command leaderboards add top done",
        "command users records 1 done",
        "command users revoke 9 failed",
        "api users unblock 1 done",
        "api nodes set NODE done",
        "api nodes secret NODE done",
        "api nodes remove NODE failed",
        "api users records 1 done",
    ];
    assert_eq!(summary(&log), expected.map(|line| line.replace("NODE", node)));
    assert_eq!(
        (&log[0]["actor"], &log[0]["detail"]),
        (&json!("admin_token from 127.0.0.1"), &json!("bucket=notes"))
    );
    assert!(log[10]["actor"].as_str().unwrap().starts_with("ops@"));
    assert!(!log.to_string().contains(secret.trim()) && !log.to_string().contains("hush"), "{log}");
    assert_eq!(cluster.api_get("/audit").await, log);
    assert_eq!(
        summary(&cluster.api_get("/audit?target=1&before=11&limit=1").await),
        ["api users unblock 1 done"]
    );
}

#[tokio::test]
async fn a_viewer_reads_and_gets_no_secret_and_no_records() {
    let cluster = Cluster::plan(1).with("assignment__viewer_token", VIEWER_TOKEN).with_assignment().await;
    cluster.login("alice").await;
    let ask = async |method: &str, path: &str| {
        let call = request(method, &format!("{}/api{path}", cluster.assignment)).bearer_auth(VIEWER_TOKEN);
        send(call.json(&json!({"url": cluster.nodes[0].url}))).await
    };
    assert_eq!(ask("GET", "/overview").await.ok()["read_only"], true);
    for path in ["/nodes", "/nodes/traffic", "/jobs", "/users/1", "/users/list", "/audit", "/backups/status"]
    {
        assert!(!ask("GET", path).await.ok().to_string().contains(&cluster.node_secret(0, MASTER)));
    }
    for call in [
        "GET /users/1/records",
        "POST /nodes/secret",
        "POST /nodes/invite",
        "POST /nodes/drain",
        "PATCH /nodes",
        "POST /jobs/1/stop",
        "DELETE /users/1",
        "POST /users/1/restore",
        "POST /backups",
        "DELETE /leaderboards/top/entries/1",
    ] {
        let (method, path) = call.split_once(' ').unwrap();
        ask(method, path).await.refused(403, "read-only", "admin_token");
    }
    assert_eq!(cluster.directory.count("eyrie_audit"), 0);
}

#[tokio::test]
async fn a_refusal_in_the_log_names_the_uid_and_the_address_and_sighup_stops_nothing() {
    let mut cluster = Cluster::plan(1).apart().launch().await;
    let alice = cluster.login("alice").await;
    cluster.eyrie("users block 1").await.unwrap();
    for role in [Role::TokenServer, Role::Node(0)] {
        cluster.process(role).signal("HUP").await;
    }
    assert_eq!([alice.get("/game").await.code, cluster.ask("alice", json!({})).await.code], [401, 403]);
    for role in [Role::TokenServer, Role::Node(0)] {
        let log = cluster.process(role).log();
        assert!(
            log.lines()
                .any(|line| line.contains("request refused") && line.contains("uid=1 address=127.0.0.1")),
            "{log}"
        );
    }
}
