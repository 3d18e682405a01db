//! Making backups: by the clock, beside moves, and when a node or the disk fails.

use std::os::unix::fs::MetadataExt;

use crate::rollbacks::stores::{move_user, write};
use crate::support::stage::Stage;
use crate::support::*;

async fn states(cluster: &Cluster) -> Vec<String> {
    let listed = cluster.eyrie_json("backups list").await;
    listed.as_array().unwrap().iter().map(|backup| backup["state"].as_str().unwrap().to_owned()).collect()
}

/// Whether or not a check fails.
async fn doctor(cluster: &Cluster) -> String {
    cluster.eyrie("doctor").await.unwrap_or_else(|report| report)
}

#[tokio::test]
async fn the_schedule_keeps_the_newest_whole_ones_whatever_is_partial() {
    let mut cluster = Cluster::plan(2).with_backups().launch().await;
    for name in ["alice", "bob"] {
        write(&cluster.login(name).await, "a").await;
    }
    assert!(doctor(&cluster).await.contains("there is no whole backup yet"));
    // A second token server looks at the same clock.
    let _second = cluster.replica(Role::TokenServer).await;
    let next_day = async |cluster: &Cluster| {
        cluster.manual.advance(86_400);
        let is_made = format!("eyrie_backups WHERE kept_at = {} AND expires_at = 0", cluster.clock.millis());
        eventually("a backup is made", async || cluster.directory.count(&is_made) == 1).await;
    };
    for expected in [1, 2, 2] {
        next_day(&cluster).await;
        assert_eq!(states(&cluster).await, vec!["whole"; expected]);
    }
    let newest = cluster.eyrie_json("backups verify latest").await;
    assert_eq!(newest["created_at"], cluster.clock.millis());
    let counts: Vec<&Value> =
        newest["stores"].as_array().unwrap().iter().map(|store| &store["users"]).collect();
    assert_eq!(json!(counts), json!([1, 1, null, 2]));
    let folder = cluster.folder().join(newest["backup"].as_str().unwrap());
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).chain([folder.clone()]) {
        assert_eq!(path.metadata().unwrap().mode() & 0o077, 0, "{path:?} is private");
    }

    let manifest = std::fs::read(folder.join("manifest.json")).unwrap();
    std::fs::write(folder.join("manifest.json"), "").unwrap();
    assert!(cluster.eyrie("backups verify latest").await.unwrap_err().contains("name an older backup"));
    std::fs::write(folder.join("manifest.json"), manifest).unwrap();

    cluster.eyrie("backup backups/by-hand").await.unwrap();
    cluster.kill(Role::Node(1)).await;
    for _ in 0..3 {
        next_day(&cluster).await;
    }
    assert_eq!(states(&cluster).await, ["partial", "partial", "whole", "whole", "whole"]);
    let lack = format!("partial: it lacks the shard of {}", cluster.nodes[1].url);
    for command in ["doctor", "backups verify latest", "backup elsewhere"] {
        let said = cluster.eyrie(command).await.unwrap_err();
        assert!(said.contains(&lack), "{command}: {said}");
    }
}

#[tokio::test]
async fn a_backup_that_would_fill_the_disk_is_skipped_with_an_alert() {
    let metrics = format!("127.0.0.1:{}", free_ports(1));
    let mut cluster = Cluster::plan(1).with_backups().launch().await;
    write(&cluster.login("alice").await, "a").await;
    cluster.eyrie("backup").await.unwrap();
    let report = doctor(&cluster).await;
    assert!(report.contains("the last whole one is"), "{report}");
    assert_eq!(report.contains("is on the same disk as"), cluster.directory.dialect() == Dialect::Sqlite);

    let mut command = eyrie_command(cluster.folder(), &["backup"]);
    command.env("EYRIE_DATABASE__MIN_FREE_BYTES", (1_u64 << 60).to_string());
    assert!(finish(command).await.unwrap_err().contains("would fill the disk"));
    assert_eq!(states(&cluster).await, ["whole"]);
    assert!(cluster.eyrie("doctor").await.unwrap_err().contains("the last backup failed"));
    cluster.set("metrics__listen", &metrics);
    cluster.restart(Role::TokenServer).await;
    let scraped = get(&format!("http://{metrics}/metrics")).await.text;
    assert!(
        scraped.contains("eyrie_backup_state{state=\"failed\"} 1")
            && scraped.contains("eyrie_backup_age_seconds")
    );
}

#[tokio::test]
async fn a_backup_and_a_move_wait_for_each_other() {
    let stage = Stage::of(Cluster::plan(2).with_backups()).await;
    let (cluster, folder) = (&stage.cluster, stage.cluster.folder());
    let alice = cluster.login("alice").await;
    write(&alice, "a").await;

    let (mut mover, moving) = stage.move_until(alice.uid, 1, "load", true).await;
    let mut backup = Process::spawn(eyrie_command(folder, &["backup"]), folder);
    eventually("it has the lease", async || {
        cluster.directory.count("eyrie_backups WHERE expires_at > 0") == 1
    })
    .await;
    assert_eq!(stage.proxies[0].received("/snapshot").len(), 0);
    let copying = stage.hold("snapshot", true);
    drop(moving);
    assert!(mover.succeeds().await);

    // Her old shard is copied, without her. Moving back now would leave her in neither copy.
    let copying = copying.await.unwrap();
    let statuses = stage.proxies[0].received("/status").len();
    let mut mover = stage.mover(alice.uid, 0);
    eventually("the mover is at work", async || stage.proxies[0].received("/status").len() > statuses).await;
    cluster.eyrie("nodes list").await.unwrap();
    assert_eq!((stage.home(alice.uid), cluster.directory.count("eyrie_moves")), (1, 0));
    drop(copying);
    assert!(backup.succeeds().await && mover.succeeds().await, "{}{}", backup.log(), mover.log());
    let stores = cluster.eyrie_json("backups verify latest").await["stores"].take();
    assert_eq!([&stores[0]["users"], &stores[1]["users"]], [0, 1]);
}

#[tokio::test]
async fn an_interrupted_backup_is_no_backup_and_holds_up_no_move() {
    let stage = Stage::of(Cluster::plan(2).with_backups()).await;
    let (cluster, folder) = (&stage.cluster, stage.cluster.folder());
    let alice = cluster.login("alice").await;
    for (signal, left) in [("INT", vec![]), ("KILL", vec!["unfinished"])] {
        let copying = stage.hold("snapshot", true);
        let mut backup = Process::spawn(eyrie_command(folder, &["backup"]), folder);
        let _copying = copying.await.unwrap();
        backup.signal(signal).await;
        assert!(!backup.succeeds().await);
        assert_eq!(states(cluster).await, left);
        assert_eq!(cluster.directory.count("eyrie_backups WHERE expires_at = 0"), i64::from(signal == "INT"));
    }
    assert!(cluster.eyrie("restore latest --force").await.unwrap_err().contains("there is no backup"));
    // Saves waiting for the lease to run out.
    cluster.directory.sql("UPDATE eyrie_backups SET expires_at = expires_at - 10000");
    move_user(cluster, &alice, 1, "").await;
    cluster.eyrie("backup").await.unwrap();
    assert_eq!(states(cluster).await, ["whole"]);
}

#[tokio::test]
async fn a_snapshot_that_was_changed_on_its_way_is_not_kept() {
    let mut cluster = Cluster::plan(1).with_backups();
    let inside = cluster.nodes[0].url.clone();
    let proxy = StandIn::waiting(move |call| {
        let inside = inside.clone();
        async move {
            let (parts, body) = call.forward(&inside).await.into_parts();
            let mut body = axum::body::to_bytes(body, usize::MAX).await.unwrap().to_vec();
            if call.json() == "shard" {
                *body.last_mut().unwrap() ^= 1;
            }
            axum::response::Response::from_parts(parts, body.into())
        }
    });
    let proxy = proxy.await;
    cluster.nodes[0].url.clone_from(&proxy.url);
    let cluster = cluster.launch().await;
    assert!(cluster.eyrie("backup").await.unwrap_err().contains("another file than it had signed"));
}

#[tokio::test]
async fn a_server_on_empty_stores_pushes_out_no_backup_and_latest_does_not_guess() {
    let mut old = Cluster::machine(1).on_sqlite().with_backups();
    old.start(Role::Machine).await;
    write(&old.login("alice").await, "a").await;
    let saved = old.eyrie_json("backup --config machine.toml").await["backup"].take();
    old.kill(Role::Machine).await;
    for entry in old.folder().read_dir().unwrap().map(Result::unwrap) {
        if entry.file_name().to_string_lossy().contains(".db") {
            std::fs::remove_file(entry.path()).unwrap();
        }
    }
    old.start(Role::Machine).await;
    for _ in 0..3 {
        old.eyrie("backup --config machine.toml").await.unwrap();
    }
    old.kill(Role::Machine).await;
    assert_eq!(states(&old).await.len(), 3);
    let error = old.eyrie("restore latest --force --config machine.toml").await.unwrap_err();
    assert!(error.contains("more than one directory"), "{error}");
    old.eyrie(&format!("restore {} --force --config machine.toml", saved.as_str().unwrap())).await.unwrap();
    assert_eq!(old.nodes[0].shard.count("eyrie_records"), 1);
}

#[tokio::test]
async fn a_spare_deletes_none_of_the_live_backups_and_is_not_taken_for_the_latest() {
    let mut live = Cluster::machine(1).on_sqlite().with_backups();
    live.start(Role::Machine).await;
    let alice = live.login("alice").await;
    live.eyrie("backup --config machine.toml").await.unwrap();
    let mut spare = Cluster::machine(1).on_sqlite();
    spare.nodes[0].url.clone_from(&live.nodes[0].url);
    spare.more_settings = format!("[backup]\nto = '{}/backups'\nkeep = 1", live.folder().display());
    spare.write_settings(Role::Machine);
    spare.eyrie("restore latest --config machine.toml").await.unwrap();
    spare.eyrie("backup --config machine.toml").await.unwrap();
    // So far it may as well be the cluster's successor.
    spare.eyrie("restore latest --force --config machine.toml").await.unwrap();

    alice.increment().await.ok();
    live.eyrie("backup --config machine.toml").await.unwrap();
    spare.eyrie("backup --config machine.toml").await.unwrap();
    assert_eq!(states(&live).await.len(), 4);
    alice.increment().await.ok();
    live.eyrie(&format!("users restore {} --from latest --config machine.toml", alice.uid)).await.unwrap();
    assert_eq!(alice.number().await, 1);
    assert!(
        spare
            .eyrie("restore latest --force --config machine.toml")
            .await
            .unwrap_err()
            .contains("more than one")
    );
}

#[tokio::test]
async fn a_partial_backup_is_soon_tried_again() {
    let mut cluster = Cluster::plan(1).with_backups().launch().await;
    cluster.login("alice").await;
    for (seconds, expected) in
        [(60, &["whole"][..]), (86_400, &["partial", "whole"]), (900, &["whole", "partial", "whole"])]
    {
        cluster.manual.advance(seconds);
        let is_made =
            format!("eyrie_backups WHERE kept_at >= {} AND expires_at = 0", cluster.clock.millis() - 1000);
        eventually("a backup is made", async || cluster.directory.count(&is_made) == 1).await;
        assert_eq!(states(&cluster).await, expected);
        match expected.len() {
            1 => cluster.kill(Role::Node(0)).await,
            2 => cluster.revive(Role::Node(0)).await,
            _ => {}
        }
    }
}

#[tokio::test]
async fn of_two_backups_to_one_place_the_loser_leaves_the_other_alone() {
    let cluster = Cluster::plan(1).with_backups().launch().await;
    // Both find the place empty, and then wait for the lease.
    cluster
        .directory
        .sql(&format!("UPDATE eyrie_backups SET expires_at = {}", Clock::system().millis() + 2000));
    let (one, other) = tokio::join!(cluster.eyrie("backup same"), cluster.eyrie("backup same"));
    assert!(one.is_ok() != other.is_ok() && one.and(other).unwrap_err().contains("is not empty"));
    cluster.eyrie("backups verify same").await.unwrap();

    for (typed, cause) in [("s3:/bucket/x", "s3://BUCKET"), ("~/x", "whole path"), ("latest", "another name")]
    {
        assert!(cluster.eyrie(&format!("backup {typed}")).await.unwrap_err().contains(cause));
    }
    cluster.eyrie("backup ./backups/").await.unwrap();
    assert_eq!(states(&cluster).await, ["whole"]);
}

#[tokio::test]
async fn retention_counts_no_damaged_backup_and_deletes_only_its_own_files() {
    let cluster = Cluster::plan(1).with_backups().launch().await;
    let make = async || cluster.folder().join(cluster.eyrie_json("backup").await["backup"].as_str().unwrap());
    let (first, second) = (make().await, make().await);
    std::fs::write(first.join("eyrie.toml"), "the operator's").unwrap();
    std::fs::write(second.join("commons.db"), "").unwrap();
    assert!(doctor(&cluster).await.contains("commons.db is missing, or has another size"));
    make().await;
    assert_eq!(states(&cluster).await, ["whole", "whole", "damaged"]);
    make().await;
    let left: Vec<_> = first.read_dir().unwrap().map(|entry| entry.unwrap().file_name()).collect();
    assert_eq!(left, ["eyrie.toml"]);
}
