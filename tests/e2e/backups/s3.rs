//! Backups in a real S3 server on loopback.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::process::Command;

use crate::rollbacks::stores::{ids, write};
use crate::support::*;

const KEY: &str = "example-secret-key";

/// SeaweedFS, with the bucket `eyrie`.
async fn start_s3(folder: &std::path::Path) -> (String, Process) {
    let (first, mut command) = (free_ports(8), Command::new("weed"));
    command.args(["server", "-s3", "-ip=127.0.0.1", "-s3.port.iceberg=0", "-master.telemetry=false"]);
    command.args(["-master.volumeSizeLimitMB=64", "-volume.max=30", "-volume.minFreeSpace=0"]);
    let ports = ["s3.port", "filer.port", "volume.port", "master.port"]
        .into_iter()
        .flat_map(|flag| [flag.to_owned(), format!("{flag}.grpc")]);
    command.args(ports.zip(first..).map(|(flag, port)| format!("-{flag}={port}")));
    command.arg(format!("-dir={}", folder.display())).current_dir(folder);
    command.envs([("AWS_ACCESS_KEY_ID", "operator"), ("AWS_SECRET_ACCESS_KEY", KEY)]);
    let server = Process::spawn(command, folder).listening(first).await;
    let bucket = format!("{}/buckets/eyrie/", local(first + 2));
    eventually("the bucket is made", async || {
        request("POST", &bucket).send().await.is_ok_and(|reply| reply.status().is_success())
    })
    .await;
    (local(first), server)
}

#[tokio::test]
#[ignore = "needs SeaweedFS"]
async fn a_bucket_keeps_backups_and_one_that_fails_halfway_leaves_none() {
    let folder = tempfile::tempdir().unwrap();
    let (s3, mut server) = start_s3(folder.path()).await;
    // How many more requests reach the server.
    let allowance = Arc::new(AtomicUsize::new(usize::MAX));
    let left = Arc::clone(&allowance);
    let proxy = StandIn::waiting(move |call| {
        let (s3, passes) =
            (s3.clone(), left.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_ok());
        async move { if passes { call.forward(&s3).await } else { reply(500, json!({})) } }
    });
    let proxy = proxy.await;

    let mut cluster = Cluster::machine(1).with_backups();
    cluster.start(Role::Machine).await;
    let home = cluster.folder().to_owned();
    let with_key = async |key: &str, words: &str| {
        let mut command = eyrie_command(
            &home,
            &[&words.split(' ').collect::<Vec<_>>()[..], &["--config", "machine.toml"]].concat(),
        );
        command.envs([
            ("AWS_ENDPOINT_URL", &*proxy.url),
            ("AWS_ACCESS_KEY_ID", "operator"),
            ("AWS_SECRET_ACCESS_KEY", key),
        ]);
        command.env("EYRIE_BACKUP__TO", "s3://eyrie/cluster/");
        finish(command).await
    };
    let run = async |words: &str| with_key(KEY, words).await;
    let states = async || {
        let listed: Vec<Value> = serde_json::from_str(&run("backups list --json").await.unwrap()).unwrap();
        listed.iter().map(|backup| backup["state"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
    };
    let (alice, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    write(&alice, "a").await;
    // So that the shard goes up in more than one part.
    for id in 0..45 {
        bob.put(&format!("/records/large/{id}"), json!({"text": "x".repeat(200_000)})).await.ok();
    }
    let error = with_key("a-wrong-key", "backup").await.unwrap_err();
    assert!(error.contains("403") && !error.contains("a-wrong-key"), "{error}");
    for _ in 0..3 {
        run("backup").await.unwrap();
    }
    assert_eq!(states().await, ["whole"; 2]);

    // The server fails between two parts of the shard, and stays away.
    let before = proxy.received("").len();
    run("backup").await.unwrap();
    let is_second_part =
        |call: &Received| call.uri.query().is_some_and(|query| query.contains("partNumber=2"));
    allowance.store(proxy.received("")[before..].iter().position(is_second_part).unwrap(), SeqCst);
    assert!(run("backup").await.unwrap_err().contains("cannot upload"));
    allowance.store(usize::MAX, SeqCst);
    assert_eq!(states().await, ["whole", "whole", "unfinished"]);
    assert!(run("doctor").await.unwrap_err().contains("the last backup failed"));
    run("backups verify latest").await.unwrap();

    write(&alice, "b").await;
    run(&format!("users restore {} --from latest", alice.uid)).await.unwrap();
    assert_eq!(ids(&alice).await, ["a"]);
    run("backup").await.unwrap();
    assert_eq!(states().await, ["whole"; 2]);

    write(&alice, "c").await;
    cluster.kill(Role::Machine).await;
    run("restore latest --force").await.unwrap();
    cluster.start(Role::Machine).await;
    assert_eq!(ids(&cluster.login("alice").await).await, ["a"]);
    assert_eq!(cluster.nodes[0].shard.count("eyrie_records"), 46);
    server.kill().await;
}
