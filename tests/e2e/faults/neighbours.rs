//! One user's load is their own. The waits and the memory are measured by `loadtest limits --only neighbours`.

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::support::*;

/// Sends the head of a request for `size` bytes, and none of them.
async fn begin_upload(user: &Session, size: usize) -> TcpStream {
    let url: reqwest::Url = format!("{}/storage/history", user.endpoint).parse().unwrap();
    let authorization = user.sign("POST", url.as_str(), None, 0);
    let head = format!(
        "POST {} HTTP/1.1\r\nhost: x\r\nauthorization: {authorization}\r\ncontent-length: {size}\r\n\r\n",
        url.path()
    );
    let mut stream = TcpStream::connect(("127.0.0.1", url.port().unwrap())).await.unwrap();
    stream.write_all(head.as_bytes()).await.unwrap();
    stream
}

#[tokio::test]
async fn a_user_who_has_used_up_their_memory_is_refused_and_nobody_else() {
    let cluster = Cluster::plan(1).for_sync().with("limits__buffer_bytes", 8 << 20).launch().await;
    let (alice, bob) = (cluster.sync_login("alice").await, cluster.sync_login("bob").await);
    let large = json!({"payload": "x".repeat(500_000)});
    for user in [&alice, &bob] {
        user.put("/storage/history/a", large.clone()).await.ok();
    }
    let upload = begin_upload(&alice, 1 << 20).await;
    eventually("her share is taken", async || alice.get("/storage/history/a").await.code == 429).await;
    bob.put("/storage/history/a", large).await.ok();
    bob.get("/storage/history/a").await.ok();
    drop(upload);
    eventually("her share is free", async || alice.get("/storage/history/a").await.code == 200).await;
}

#[tokio::test]
async fn a_large_commit_is_seen_whole_or_not_at_all_and_outlasts_a_crash() {
    let mut cluster = Cluster::plan(1).for_sync().apart().with("limits__move_hold", 0).launch().await;
    let (alice, bob) = (cluster.sync_login("alice").await, cluster.sync_login("bob").await);
    let mut batch = "true".to_owned();
    for post in 0..3 {
        let record = |n| json!({"id": format!("{post}-{n}"), "payload": "x".repeat(100_000)});
        let reply =
            alice.post(&format!("/storage/history?batch={batch}"), (0..20).map(record).collect()).await.ok();
        batch = reply["batch"].as_str().unwrap().to_owned();
    }
    // Without its table, the commit cannot get past its first transaction.
    cluster.nodes[0].shard.sql("ALTER TABLE eyrie_records RENAME TO aside");
    assert!(alice.post(&format!("/storage/history?batch={batch}&commit=true"), json!([])).await.code >= 500);
    assert_eq!(alice.get("/info/collections").await.code, 503);
    bob.get("/info/collections").await.ok();

    cluster.kill(Role::Node(0)).await;
    cluster.nodes[0].shard.sql("ALTER TABLE aside RENAME TO eyrie_records");
    cluster.start(Role::Node(0)).await;
    eventually("the commit ends", async || alice.get("/info/collections").await.code == 200).await;
    assert_eq!(alice.get("/info/collection_counts").await.ok(), json!({"history": 60}));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_low_limit_on_open_files_is_raised() {
    let cluster = Cluster::machine(1);
    let (file, url, _) = cluster.write_settings(Role::Machine);
    let mut shell = tokio::process::Command::new("sh");
    shell
        .args(["-c", r#"ulimit -Sn 100 && exec "$0" serve --config "$1""#, env!("CARGO_BIN_EXE_eyrie")])
        .arg(file);
    let _server = Process::spawn(shell, cluster.folder()).serving(&url).await;
    let mut idle = Vec::new();
    for _ in 0..120 {
        idle.push(TcpStream::connect(url.trim_start_matches("http://")).await.unwrap());
    }
    send(request("GET", &format!("{url}/__lbheartbeat__")).timeout(std::time::Duration::from_secs(20)))
        .await
        .ok();
}
