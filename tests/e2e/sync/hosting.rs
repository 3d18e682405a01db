//! Firefox Sync in one process, as a self-hoster sets it up.

use std::path::Path;

use crate::support::mozilla::{Mozilla, SECRET, handmade_token, token_request};
use crate::support::*;
use crate::sync::storage::records;

/// Runs `eyrie init --sync`, with keys in place of Mozilla's account servers. Gives what it printed.
async fn init(folder: &Path, public_url: &str, port: u16) -> String {
    let printed = eyrie(
        folder,
        &["init", "--sync", "--public-url", public_url, "--listen", &format!("127.0.0.1:{port}")],
    )
    .await
    .unwrap();
    std::fs::write(folder.join("keys.json"), Signer::rsa(0).jwk().to_string()).unwrap();
    edit(
        folder,
        "kind = \"mozilla\"",
        "kind = 'mozilla'\njwks_file = 'keys.json'\noauth_server_url = 'http://127.0.0.1:1'",
    );
    printed
}

fn edit(folder: &Path, old: &str, new: &str) {
    let file = folder.join("eyrie.toml");
    std::fs::write(&file, std::fs::read_to_string(&file).unwrap().replace(old, new)).unwrap();
}

async fn serve(folder: &Path, port: u16) -> Process {
    Process::spawn(eyrie_command(folder, &["serve"]), folder).serving(&local(port)).await
}

async fn login(token_url: &str, subject: &str) -> Session {
    Session::new(&send(token_request(token_url, subject, 1)).await.ok(), Clock::system())
}

#[tokio::test]
async fn init_and_serve_are_all_that_it_takes_and_the_operator_chooses_who_gets_in() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_ports(1));
    let (folder, url) = (folder.path(), local(port));
    let (printed, token_url) = (init(folder, &url, port).await, format!("{url}/1.0/sync/1.5"));
    assert!(printed.contains(&token_url) && !printed.contains("HTTPS"), "{printed}");
    let mut server = serve(folder, port).await;
    for path in ["/1.0/sync/1.5", "/1.0/sync/1.5/", "/token/1.0/sync/1.5", "/token/1.0/sync/1.5/"] {
        login(&format!("{url}{path}"), "alice")
            .await
            .put("/storage/tabs/a", json!({"payload": "123"}))
            .await
            .ok();
    }
    let heartbeat = get(&format!("{url}/__heartbeat__")).await.ok();
    assert_eq!(
        [&heartbeat["status"], &heartbeat["quota"]],
        [&json!("Ok"), &json!({"enabled": true, "size": 2_097_152_000})]
    );
    assert!(eyrie(folder, &["users", "list"]).await.unwrap().contains("3 B"));
    let report = eyrie(folder, &["doctor"]).await.unwrap();
    assert!(report.lines().all(|line| !line.contains("warning") || line.contains("backups")), "{report}");
    assert!(report.contains("is on the same disk as the directory"), "{report}");

    server.kill().await;
    edit(folder, "allow_new_users = true", "allow_new_users = false");
    let _server = serve(folder, port).await;
    assert_eq!(login(&token_url, "alice").await.get("/storage/tabs").await.ok(), json!(["a"]));
    let phone = token_request(&token_url, "b0b123", 1)
        .header("user-agent", "Firefox-iOS-Sync/133.0b1 (iPhone; iPhone OS 18.1) (Firefox)");
    assert_eq!(send(phone).await.code, 403);
    eventually("the refusal is listed", async || {
        eyrie(folder, &["users", "admit"]).await.unwrap().contains("b0b123@")
    })
    .await;
    let report = eyrie(folder, &["doctor"]).await.unwrap();
    assert!(
        report
            .contains("Firefox for iOS got 403 for GET /1.0/sync/1.5 (1 time(s)): `allow_new_users` is off"),
        "{report}"
    );
    assert!(eyrie(folder, &["users", "admit", "c"]).await.unwrap_err().contains("no account like"));
    eyrie(folder, &["users", "admit", "b0b"]).await.unwrap();
    login(&token_url, "b0b123").await.put("/storage/tabs/a", json!({})).await.ok();
    assert!(!eyrie(folder, &["users", "admit"]).await.unwrap().contains("b0b123@"));
}

#[tokio::test]
async fn a_server_that_cannot_reach_its_public_address_restores_and_says_that_phones_need_https() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_ports(1));
    let (folder, public_url) = (folder.path(), "http://sync.invalid/firefox");
    assert!(init(folder, public_url, port).await.contains("Phones need HTTPS"));
    let mut server = serve(folder, port).await;
    // As through a proxy that keeps the prefix, or strips it.
    let global = async |method: &str, prefix: &str| {
        let alice = login(&format!("{}{prefix}/1.0/sync/1.5", local(port)), "alice").await;
        let signature = alice.sign(method, &format!("{}/storage/meta/global", alice.endpoint), None, 0);
        let signed =
            request(method, &format!("{}{prefix}/1.5/{}/storage/meta/global", local(port), alice.uid))
                .header("authorization", signature);
        send(signed.json(&json!({"payload": r#"{"syncID":"old"}"#}))).await.ok()
    };
    global("PUT", "/firefox").await;
    assert!(eyrie(folder, &["doctor"]).await.unwrap().contains("Phones need HTTPS"));
    eyrie(folder, &["backup", "copy"]).await.unwrap();
    assert!(global("GET", "").await.to_string().contains("old"));
    server.kill().await;
    assert!(
        eyrie(folder, &["restore", "copy", "--force"]).await.unwrap().contains("most recently used device")
    );
    let _server = serve(folder, port).await;
    let renewed = global("GET", "").await.to_string();
    assert!(renewed.contains("syncID") && !renewed.contains("old"), "{renewed}");
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn the_sample_nginx_settings_admit_the_largest_request() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_ports(2));
    let (folder, url) = (folder.path(), local(port + 1));
    init(folder, &url, port).await;
    let _server = serve(folder, port).await;
    let sample = include_str!("../../../deploy/nginx-sync.conf")
        .replace("127.0.0.1:8000", &format!("127.0.0.1:{port}"));
    let sample = sample.replace("listen 443 ssl;", &format!("listen 127.0.0.1:{};", port + 1));
    let sample: Vec<&str> = sample.lines().filter(|line| !line.contains("ssl")).collect();
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"))
        .concat();
    let settings = format!(
        "daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {temporary}\n{}\n}}",
        sample.join("\n")
    );
    std::fs::write(folder.join("nginx.conf"), settings).unwrap();
    let mut nginx = tokio::process::Command::new("nginx");
    nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder);
    let _nginx = Process::spawn(nginx, folder).listening(port + 1).await;

    let alice = login(&format!("{url}/1.0/sync/1.5"), "alice").await;
    let limit = get(&format!("{}/info/configuration", alice.endpoint)).await.ok()["max_request_bytes"]
        .as_u64()
        .unwrap() as usize;
    let body = records(0, 1, &"x".repeat(2_621_440)).to_string();
    let padded = format!("{body}{}", " ".repeat(limit - body.len()));
    assert_eq!(alice.call("POST", "/storage/tabs", padded).await.ok()["success"], json!(["r000000"]));
    alice.get(&format!("/storage/tabs?ids={}", vec!["%7B".repeat(64); 100].join(","))).await.ok();
}

#[tokio::test]
async fn mozillas_variables_serve_tokens_and_storage_from_one_database() {
    let plan = Mozilla::plan().await;
    let (url, database) = (plan.url.clone(), plan.db.url.clone());
    let plan = plan
        .with("SYNCSTORAGE__ENABLED", true)
        .with("SYNCSTORAGE__DATABASE_URL", database)
        .with("TOKENSERVER__INIT_NODE_URL", &url);
    let mozilla = plan.with("SYNCSTORAGE__LIMITS__MAX_TOTAL_RECORDS", 1664).launch().await;
    let alice = Session::new(&mozilla.ask("alice", 1, 1, "aaaa").await.ok(), mozilla.manual.clock());
    alice.put("/storage/tabs/a", json!({"payload": "123"})).await.ok();
    assert_eq!(
        handmade_token(SECRET, &url, alice.uid, mozilla.manual.clock()).get("/storage/tabs").await.ok(),
        json!(["a"])
    );
    assert_eq!(alice.get("/info/configuration").await.ok()["max_total_records"], 1664);
    assert_eq!(get(&format!("{url}/__heartbeat__")).await.ok()["quota"]["enabled"], false);
    assert!(mozilla.eyrie("users list").await.unwrap().contains("3 B"));

    mozilla.uid("alice", 2, 2, "bbbb").await;
    mozilla.db.sql("UPDATE users SET replaced_at = 1 WHERE replaced_at IS NOT NULL");
    mozilla.eyrie("users purge").await.unwrap();
    assert_eq!(mozilla.db.count("eyrie_records"), 0);
}

#[tokio::test]
async fn with_the_flag_unset_the_storage_database_is_left_alone_until_a_storage_request() {
    let unset = async || {
        let mut plan = Mozilla::plan().await;
        plan.environment.retain(|(name, _)| name != "SYNC_SYNCSTORAGE__ENABLED");
        plan
    };
    for url in ["spanner://projects/p", "postgres://u@127.0.0.1:1/sync", "mysql://u@127.0.0.1:1/sync"] {
        let mozilla = unset().await.with("SYNCSTORAGE__DATABASE_URL", url).launch().await;
        mozilla.uid("alice", 1, 1, "aaaa").await;
        let is_ours = url.parse::<eyrie_shared::db::DatabaseUrl>().is_ok();
        assert_eq!(
            get(&format!("{}/__heartbeat__", mozilla.url)).await.code,
            if is_ours { 503 } else { 200 }
        );
        mozilla.eyrie("migrate").await.unwrap();
    }
    let plan = unset().await;
    let storage = Store::new(plan.folder.path(), "storage");
    let mozilla = plan.with("SYNCSTORAGE__DATABASE_URL", &storage.url).launch().await;
    mozilla.uid("alice", 1, 1, "aaaa").await;
    assert!(storage.connect().columns_of("eyrie_migrations").unwrap().is_empty());
    handmade_token(SECRET, &mozilla.url, 1, mozilla.manual.clock())
        .put("/storage/tabs/a", json!({}))
        .await
        .ok();
    assert_eq!(storage.count("eyrie_records"), 1);
}

#[tokio::test]
async fn a_local_toml_may_turn_on_storage_alone() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_ports(1));
    let settings = format!(
        "master_secret = 'short'\nport = {port}\nsyncstorage.database_url = 'sqlite://sync.db'\nsyncstorage.enable_quota = 1\n\
         syncstorage.enforce_quota = 1\nsyncstorage.limits.max_quota_limit = 3\ntokenserver.enabled = false"
    );
    std::fs::write(folder.path().join("eyrie.toml"), settings).unwrap();
    let _server = serve(folder.path(), port).await;
    let (user, record) =
        (handmade_token("short", &local(port), 5, Clock::system()), json!({"payload": "123"}));
    assert_eq!(
        (
            user.put("/storage/tabs/a", record.clone()).await.code,
            user.put("/storage/tabs/b", record).await.code
        ),
        (200, 403)
    );
}

#[tokio::test]
async fn an_app_node_can_share_the_token_servers_port_too() {
    let mut cluster = Cluster::plan(0);
    let (url, listen) = (&cluster.token_server, cluster.token_server.trim_start_matches("http://"));
    cluster.more_settings = format!(
        "[commons]\nurl = '{}'\n[node]\nlisten = '{listen}'\npublic_url = '{url}'\ndatabase_url = 'sqlite://node.db'\ncapacity = 5",
        cluster.commons.url
    );
    let cluster = cluster.launch().await;
    assert_eq!(cluster.login("alice").await.increment().await.ok()["number"], 1);
    assert_eq!(get(&format!("{}/__heartbeat__", cluster.token_server)).await.ok()["commons"], "Ok");
}

#[tokio::test]
async fn the_address_may_end_in_a_word_that_a_route_starts_with() {
    for prefix in ["token", "docs", "storage"] {
        let (folder, port) = (tempfile::tempdir().unwrap(), free_ports(1));
        let url = format!("{}/{prefix}", local(port));
        init(folder.path(), &url, port).await;
        let _server = serve(folder.path(), port).await;
        for path in ["/1.0/sync/1.5", "/1.0/sync/1.5/"] {
            login(&format!("{url}{path}"), "alice").await.put("/storage/tabs/a", json!({})).await.ok();
        }
    }
}
