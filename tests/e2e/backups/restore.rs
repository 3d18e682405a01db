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
    std::fs::create_dir(cluster.folder().join("damaged")).unwrap();
    std::fs::write(cluster.folder().join("damaged/commons.db"), "no database at all").unwrap();
    assert!(
        cluster.eyrie("restore damaged --config machine.toml --force").await.unwrap_err().contains("damaged")
    );
    let [named, misnamed] =
        ["copy/shard-node0.db", "copy/shard-x.db"].map(|name| cluster.folder().join(name));
    std::fs::rename(&named, &misnamed).unwrap();
    assert!(
        cluster.eyrie("restore copy --config machine.toml --force").await.unwrap_err().contains("rename it")
    );
    std::fs::rename(&misnamed, &named).unwrap();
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
