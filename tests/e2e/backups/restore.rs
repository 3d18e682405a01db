use crate::support::*;

#[tokio::test]
async fn a_live_backup_restores_whole_and_no_uid_comes_round_again() {
    let mut cluster = Cluster::machine(2).on_sqlite();
    cluster.start(Role::Machine).await;
    let export = crate::storage::moves::furnish(&cluster.login("alice").await).await;
    cluster.eyrie("backup copy --config machine.toml").await.unwrap();
    assert!(cluster.eyrie("backup copy --config machine.toml").await.unwrap_err().contains("not empty"));
    let (alice, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    alice.increment().await.ok();

    assert!(cluster.eyrie("restore copy --config machine.toml").await.unwrap_err().contains("--force"));
    assert!(
        cluster.eyrie("restore copy --config machine.toml --force").await.unwrap_err().contains("in use")
    );

    cluster.kill(Role::Machine).await;
    cluster.eyrie("restore copy --config machine.toml --force").await.unwrap();
    cluster.start(Role::Machine).await;
    assert_eq!(bob.increment().await.code, 401);
    assert_eq!(cluster.login("alice").await.get("/export").await.ok(), export);
    let carol = cluster.login("carol").await;
    assert!(carol.uid > bob.uid, "bob's token must not open carol's data");

    // Nor when the same backup is restored once more.
    cluster.kill(Role::Machine).await;
    cluster.eyrie("restore copy --config machine.toml --force").await.unwrap();
    cluster.start(Role::Machine).await;
    assert!(cluster.login("dave").await.uid > carol.uid);
}

#[tokio::test]
async fn a_backup_with_any_flaw_is_refused_and_nothing_changes() {
    let mut cluster = Cluster::machine(2).on_sqlite();
    cluster.start(Role::Machine).await;
    let alice = cluster.login("alice").await;
    cluster.login("bob").await.increment().await.ok();
    cluster.eyrie("backup copy --config machine.toml").await.unwrap();
    alice.increment().await.ok();
    cluster.kill(Role::Machine).await;

    let file = |name: &str| cluster.folder().join("copy").join(name);
    let read = |name: &str| std::fs::read(file(name)).unwrap();
    let (mut flipped, mut shortened) =
        (read("shard-node1.db"), serde_json::from_slice::<Value>(&read("manifest.json")).unwrap());
    flipped[100_000] ^= 1;
    shortened["stores"].as_array_mut().unwrap().remove(1);
    for (name, content, cause) in [
        ("shard-node1.db", None, "is missing"),
        ("shard-node1.db", Some(Vec::new()), "it has 0 bytes"),
        ("shard-node1.db", Some(flipped), "checksum"),
        ("shard-node1.db", Some(read("shard-node0.db")), "is damaged"),
        ("commons.db", Some(b"no database at all".into()), "is damaged"),
        ("manifest.json", Some(b"{\"format\": 1".into()), "cannot read the manifest"),
        ("manifest.json", Some(shortened.to_string().into()), "which the manifest does not list"),
        ("manifest.json", None, "it has no manifest.json"),
        ("unfinished", Some(Vec::new()), "was not finished"),
    ] {
        let (path, before) = (file(name), std::fs::read(file(name)).ok());
        let set = |content: Option<Vec<u8>>| match content {
            Some(content) => std::fs::write(&path, content).unwrap(),
            None => std::fs::remove_file(&path).unwrap(),
        };
        set(content);
        for command in ["backups verify copy", "restore copy --force"] {
            let error = cluster.eyrie(&format!("{command} --config machine.toml")).await.unwrap_err();
            assert!(error.contains(cause), "{name}: {error}");
        }
        set(before);
    }
    let names = cluster.folder().read_dir().unwrap().map(|entry| entry.unwrap().file_name());
    let left: Vec<_> = names
        .filter(|name| ["restore", "scratch"].iter().any(|word| name.to_string_lossy().contains(word)))
        .collect();
    assert!(left.is_empty(), "{left:?}");
    assert_eq!(cluster.eyrie_json("backups verify copy --config machine.toml").await["state"], "whole");
    cluster.start(Role::Machine).await;
    assert_eq!(alice.number().await, 1);
}

#[tokio::test]
async fn each_process_takes_its_own_stores_from_the_clusters_backup() {
    let mut cluster = Cluster::machine(2).with_backups().launch().await;
    let mut exports = Vec::new();
    for name in ["alice", "bob"] {
        exports.push((name, crate::storage::moves::furnish(&cluster.login(name).await).await));
    }
    let backup = cluster.eyrie_json("backup").await["backup"].as_str().unwrap().to_owned();
    let blocked = cluster.login("blocked").await;
    cluster.eyrie(&format!("users block {}", blocked.uid)).await.unwrap();
    cluster.login("alice").await.call("DELETE", "", "").await.ok();
    for role in crate::rollbacks::stores::EVERYTHING {
        cluster.kill(role).await;
    }

    let report = cluster.eyrie_json("restore latest --force").await;
    assert_eq!(
        (&report["blocks"], report["not_restored"].as_array().unwrap().len()),
        (&json!(1), 3),
        "{report}"
    );
    cluster.eyrie(&format!("restore {backup} --force --config node0.toml")).await.unwrap();
    let only = format!("restore {backup} --force --config node1.toml --only {}", cluster.nodes[1].url);
    assert_eq!(cluster.eyrie_json(&only).await["restored"].as_array().unwrap().len(), 1);
    for role in crate::rollbacks::stores::EVERYTHING {
        cluster.start(role).await;
    }
    cluster.until_recovered().await;
    for (name, export) in exports {
        assert_eq!(cluster.login(name).await.get("/export").await.ok(), export);
    }
    assert_eq!(cluster.ask("blocked", json!({})).await.outcome(), (403, "blocked"));
}

#[tokio::test]
async fn one_nodes_own_backup_fits_no_other_node() {
    let mut cluster = Cluster::machine(2).on_sqlite().launch().await;
    for name in ["alice", "bob"] {
        cluster.login(name).await.increment().await.ok();
    }
    cluster.eyrie("backup own --config node0.toml").await.unwrap();
    for node in [0, 1] {
        cluster.kill(Role::Node(node)).await;
    }
    let error = cluster.eyrie("restore own --force --config node1.toml").await.unwrap_err();
    assert!(error.contains(&format!("lacks the shard of {}", cluster.nodes[1].url)), "{error}");
    cluster.eyrie("restore own --force --config node0.toml").await.unwrap();
}

#[tokio::test]
async fn a_restored_store_is_where_and_as_the_service_had_it() {
    use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
    let mut cluster = Cluster::machine(1).on_sqlite();
    let [link, volume, commons] =
        ["node0.db", "volume", "commons.db"].map(|name| cluster.folder().join(name));
    std::fs::create_dir(&volume).unwrap();
    std::fs::write(volume.join("shard.db"), "").unwrap();
    symlink("volume/shard.db", &link).unwrap();
    cluster.start(Role::Machine).await;
    cluster.login("alice").await.increment().await.ok();
    cluster.eyrie("backup copy --config machine.toml").await.unwrap();
    cluster.kill(Role::Machine).await;

    // Only root can give files away, and only root's restore could leave them unreadable.
    let own = volume.metadata().unwrap().uid();
    let service = if own == 0 { 4242 } else { own };
    for path in [&volume, &commons] {
        chown(path, Some(service), None).unwrap();
    }
    std::fs::set_permissions(&commons, PermissionsExt::from_mode(0o660)).unwrap();
    std::fs::remove_file(volume.join("shard.db")).unwrap();
    cluster.eyrie("restore copy --force --config machine.toml").await.unwrap();
    let access =
        |path: &std::path::Path| path.metadata().map(|file| (file.uid(), file.mode() & 0o777)).unwrap();
    assert_eq!(
        (link.is_symlink(), access(&link), access(&commons)),
        (true, (service, 0o600), (service, 0o660))
    );
    cluster.start(Role::Machine).await;
    assert_eq!(cluster.login("alice").await.number().await, 1);
}

#[tokio::test]
async fn storage_that_is_opened_on_demand_is_restored_on_a_new_machine() {
    let machine = async |url: Option<&str>| {
        let mut plan = mozilla::Mozilla::plan().await;
        plan.environment.retain(|(name, _)| name != "SYNC_SYNCSTORAGE__ENABLED");
        let (storage, url) =
            (Store::new(plan.folder.path(), "storage"), url.map_or(plan.url.clone(), str::to_owned));
        (
            plan.with("SYNCSTORAGE__DATABASE_URL", &storage.url).with("TOKENSERVER__INIT_NODE_URL", url),
            storage,
        )
    };
    let (old, _storage) = machine(None).await;
    let old = old.launch().await;
    let alice = Session::new(&old.ask("alice", 1, 1, "aaaa").await.ok(), old.manual.clock());
    alice.put("/storage/tabs/a", json!({"payload": "123"})).await.ok();
    old.eyrie("backup copy").await.unwrap();
    let one_user = old.eyrie(&format!("users restore {} --from copy", alice.uid)).await;
    assert!(one_user.unwrap_err().contains("--kind eyrie"));

    let (new, storage) = machine(Some(&old.url)).await;
    new.eyrie(&format!("restore {}/copy", old.folder.path().display())).await.unwrap();
    assert_eq!((new.db.count("users"), storage.count("eyrie_records")), (1, 1));
}

#[tokio::test]
async fn a_server_whose_files_were_deleted_or_restored_under_it_acknowledges_no_write() {
    let mut cluster = Cluster::machine(1).on_sqlite();
    cluster.start(Role::Machine).await;
    let alice = cluster.login("alice").await;
    alice.increment().await.ok();
    cluster.eyrie("backup copy --config machine.toml").await.unwrap();
    for name in ["directory", "commons", "node0"] {
        for part in ["db", "db-wal", "db-shm"] {
            std::fs::remove_file(cluster.folder().join(format!("{name}.{part}"))).unwrap();
        }
    }
    assert_eq!(alice.increment().await.code, 503);
    cluster.eyrie("restore copy --config machine.toml").await.unwrap();
    assert_eq!(alice.increment().await.code, 503);
    let is_ill = async || get(&format!("{}/__heartbeat__", alice.node())).await.code == 503;
    eventually("the heartbeat tells", is_ill).await;
    cluster.restart(Role::Machine).await;
    assert_eq!(cluster.login("alice").await.increment().await.ok()["number"], 2);
}

#[tokio::test]
async fn a_restore_repeats_the_blocks_and_deletions_that_it_would_undo() {
    let mut cluster = Cluster::machine(1).on_sqlite();
    cluster.start(Role::Machine).await;
    let (blocked, deleted, pardoned) =
        (cluster.login("blocked").await, cluster.login("deleted").await, cluster.login("pardoned").await);
    deleted.put("/records/notes/a", json!({"text": "forget me"})).await.ok();
    cluster.eyrie(&format!("users block {}", pardoned.uid)).await.unwrap();
    cluster.eyrie("backup copy --config machine.toml").await.unwrap();
    let latecomer = cluster.login("latecomer").await;
    for (command, user) in
        [("block", &blocked), ("delete", &deleted), ("block", &latecomer), ("unblock", &pardoned)]
    {
        cluster.eyrie(&format!("users {command} {}", user.uid)).await.unwrap();
    }

    // The second time, only the shard's seals are left to tell.
    for loses_directory in [false, true] {
        cluster.kill(Role::Machine).await;
        for part in ["", "-wal", "-shm"].iter().filter(|_| loses_directory) {
            let _ = std::fs::remove_file(cluster.folder().join(format!("directory.db{part}")));
        }
        let said = cluster.eyrie("restore copy --force --config machine.toml").await.unwrap();
        assert!(said.contains("2 block(s) and 1 deletion(s)"), "{said}");
        cluster.start(Role::Machine).await;
        for subject in ["blocked", "latecomer"] {
            assert_eq!(cluster.ask(subject, json!({})).await.outcome(), (403, "blocked"));
        }
        assert_eq!((blocked.get("/game").await.code, deleted.get("/game").await.code), (401, 401));
        assert_eq!(cluster.login("pardoned").await.uid, pardoned.uid);
        assert_eq!(cluster.nodes[0].shard.count("eyrie_records"), 0);
        assert_eq!(cluster.previous_account("deleted", deleted.uid).await, "deleted");
    }
}

#[tokio::test]
async fn a_rehearsal_on_a_spare_machine_leaves_the_live_one_alone() {
    let mut live = Cluster::machine(1).on_sqlite();
    live.start(Role::Machine).await;
    let alice = live.login("alice").await;
    alice.increment().await.ok();
    live.settle().await;
    live.eyrie("backup copy --config machine.toml").await.unwrap();

    // The saved settings name the live node. Only the ports differ, since both run on this machine.
    let mut spare = Cluster::machine(1).on_sqlite();
    spare.nodes[0].url.clone_from(&live.nodes[0].url);
    spare.write_settings(Role::Machine);
    spare.eyrie(&format!("restore {}/copy --config machine.toml", live.folder().display())).await.unwrap();
    let delete = format!("users delete {} --config machine.toml", alice.uid);
    spare.start(Role::Machine).await;
    assert_eq!(spare.nodes[0].shard.column("number", "games"), [1]);
    spare.eyrie(&delete).await.unwrap();
    spare.settle().await;

    assert_eq!(spare.nodes[0].shard.count("games"), 0);
    assert_eq!((alice.number().await, live.login("alice").await.number().await), (1, 1));
    live.eyrie("doctor").await.unwrap();
}

#[tokio::test]
async fn a_copy_of_the_folder_cannot_act_on_the_live_machine() {
    let mut live = Cluster::machine(1).on_sqlite();
    live.start(Role::Machine).await;
    let alice = live.login("alice").await;
    alice.increment().await.ok();
    live.settle().await;

    // Nothing happens on the live machine, so its mark stays that of the copy.
    let mut copy = Cluster::machine(0).on_sqlite();
    for part in ["directory.db", "directory.db-wal"] {
        std::fs::copy(live.folder().join(part), copy.folder().join(part)).unwrap();
    }
    copy.start(Role::TokenServer).await;
    copy.ask("alice", json!({})).await.refused(503, "recovering", "of which this is a copy");
    assert_eq!(copy.ask("bob", json!({})).await.outcome(), (503, "recovering"));
    copy.eyrie(&format!("users delete {}", alice.uid)).await.unwrap();
    assert!(copy.eyrie("recover --force").await.unwrap_err().contains("another directory"));
    assert_eq!((alice.number().await, live.login("alice").await.number().await), (1, 1));
}

#[tokio::test]
async fn backup_and_doctor_neither_create_nor_migrate_a_directory() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, store) = (folder.path(), Store::sqlite(folder.path(), "old"));
    let settings = format!("[directory]\nurl = '{}'\nmaster_secrets = ['{MASTER}']", store.url);
    write_private(&folder.join("eyrie.toml"), &settings);
    assert!(eyrie(folder, &["doctor"]).await.unwrap().contains("does not exist yet"));
    let _ = eyrie(folder, &["backup", "nothing"]).await;
    assert!(!folder.join("old.db").exists());

    eyrie(folder, &["migrate"]).await.unwrap();
    store.sql("DELETE FROM eyrie_migrations WHERE version > 1");
    assert!(eyrie(folder, &["doctor"]).await.unwrap().contains("`eyrie migrate` brings it up to date"));
    eyrie(folder, &["backup", "copy"]).await.unwrap();
    assert_eq!(store.column("MAX(version)", "eyrie_migrations"), [1]);
}
