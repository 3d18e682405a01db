use crate::support::*;

/// The token server's and both nodes' stores in one settings file, for `backup` and `restore`.
fn whole_machine(cluster: &Cluster) {
    let nodes = cluster
        .nodes
        .iter()
        .map(|node| format!("[[nodes]]\npublic_url = '{}'\ndatabase_url = '{}'\n", node.url, node.shard.url));
    let directory = std::fs::read_to_string(cluster.folder().join("eyrie.toml")).unwrap();
    let text =
        format!("{directory}\n[commons]\nurl = '{}'\n{}", cluster.commons.url, nodes.collect::<String>());
    std::fs::write(cluster.folder().join("all.toml"), text).unwrap();
}

#[tokio::test]
async fn a_live_backup_restores_whole_and_no_uid_comes_round_again() {
    let mut cluster = Cluster::plan(2).apart();
    (cluster.directory, cluster.commons) =
        (Store::sqlite(cluster.folder(), "d"), Store::sqlite(cluster.folder(), "c"));
    for index in 0..2 {
        cluster.nodes[index].shard = Store::sqlite(cluster.folder(), &format!("s{index}"));
    }
    let mut cluster = cluster.launch().await;
    whole_machine(&cluster);
    let export = crate::moves::furnish(&cluster.login("alice").await).await;
    cluster.eyrie("backup copy --config all.toml").await.unwrap();
    assert!(cluster.eyrie("backup copy --config all.toml").await.unwrap_err().contains("not empty"));
    let (alice, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    alice.increment().await.ok();

    assert!(cluster.eyrie("restore copy --config all.toml").await.unwrap_err().contains("--force"));
    assert!(cluster.eyrie("restore copy --config all.toml --force").await.unwrap_err().contains("in use"));
    let roles = [Role::Node(0), Role::Node(1), Role::TokenServer];
    for role in roles {
        cluster.kill(role).await;
    }
    std::fs::create_dir(cluster.folder().join("damaged")).unwrap();
    std::fs::write(cluster.folder().join("damaged/commons.db"), "no database at all").unwrap();
    assert!(
        cluster.eyrie("restore damaged --config all.toml --force").await.unwrap_err().contains("damaged")
    );
    let [named, misnamed] = ["copy/shard-s0.db", "copy/shard-x.db"].map(|name| cluster.folder().join(name));
    std::fs::rename(&named, &misnamed).unwrap();
    assert!(cluster.eyrie("restore copy --config all.toml --force").await.unwrap_err().contains("rename it"));
    std::fs::rename(&misnamed, &named).unwrap();
    cluster.eyrie("restore copy --config all.toml --force").await.unwrap();
    for role in roles {
        cluster.start(role).await;
    }
    assert_eq!(alice.get("/game").await.outcome(), (401, "revoked-token"));
    assert_eq!(cluster.login("alice").await.get("/export").await.ok(), export);
    let carol = cluster.login("carol").await;
    assert!(carol.uid > bob.uid, "bob's token must not open carol's data");

    // Nor when the same backup is restored once more.
    for role in roles {
        cluster.kill(role).await;
    }
    cluster.eyrie("restore copy --config all.toml --force").await.unwrap();
    for role in roles {
        cluster.start(role).await;
    }
    assert!(cluster.login("dave").await.uid > carol.uid);
}

#[tokio::test]
async fn a_directory_that_was_turned_back_catches_up_with_the_shards() {
    let mut cluster = Cluster::of(2).await;
    for subject in ["mover", "deleted", "revoked"] {
        cluster.login(subject).await.increment().await.ok();
    }
    let (db, tables) = (&cluster.directory, ["users", "nodes", "eyrie_accounts"]);
    tables.iter().for_each(|table| db.sql(&format!("CREATE TABLE old_{table} AS SELECT * FROM {table}")));

    cluster.login("forgotten").await.increment().await.ok();
    for command in [
        &format!("users move 1 --to {}", cluster.nodes[1].url),
        "users delete 2",
        "users revoke 3",
        "users revoke 3",
    ] {
        cluster.eyrie(command).await.unwrap();
    }
    cluster.login("mover").await.increment().await.ok();
    let stolen = cluster.login("revoked").await;
    tables.iter().for_each(|table| {
        db.sql(&format!("DELETE FROM {table}; INSERT INTO {table} SELECT * FROM old_{table}"))
    });
    db.sql(db.pick(
        "DELETE FROM sqlite_sequence WHERE name = 'users'",
        "ALTER TABLE users AUTO_INCREMENT = 1",
        "ALTER TABLE users ALTER uid RESTART",
    ));
    cluster.kill(Role::TokenServer).await;

    cluster.kill(Role::Node(1)).await;
    assert!(cluster.eyrie("recover").await.unwrap_err().contains("start it"));
    cluster.revive(Role::Node(1)).await;
    assert_eq!(
        cluster.eyrie_json("recover").await,
        json!({"users": 2, "found_elsewhere": 1, "deleted": 1, "orphans": [4], "not_found": [], "revoked_since": [3]})
    );
    cluster.start(Role::TokenServer).await;

    assert_eq!((cluster.login("mover").await.number().await, cluster.loads()), (2, vec![1, 1]));
    assert_eq!((stolen.get("/game").await.code, cluster.login("revoked").await.number().await), (401, 1));
    for subject in ["deleted", "new"] {
        let user = cluster.login(subject).await;
        assert!(user.uid > 4 && user.number().await == 0);
    }
    cluster.eyrie(&format!("users move 1 --to {}", cluster.nodes[0].url)).await.unwrap();
    assert_eq!(cluster.login("mover").await.number().await, 2);
    cluster.eyrie("users delete 4").await.unwrap();
    assert_eq!(cluster.nodes[1].shard.count("games"), 0);
}

#[tokio::test]
async fn a_user_whose_node_was_not_asked_is_found_by_a_later_recovery() {
    let cluster = Cluster::of(2).await;
    cluster.login("alice").await.increment().await.ok();
    cluster.eyrie(&format!("users move 1 --to {}", cluster.nodes[1].url)).await.unwrap();
    let turned_back = format!(
        "UPDATE users SET nodeid = 1; UPDATE eyrie_accounts SET move_number = 0, home = '{}'",
        cluster.nodes[0].url
    );
    cluster.directory.sql(&format!("{turned_back}; UPDATE nodes SET downed = 1 WHERE id = 2"));
    for _ in 0..2 {
        assert_eq!(cluster.eyrie_json("recover").await["not_found"], json!([1]));
    }
    cluster.directory.sql("UPDATE nodes SET downed = 0");
    cluster.eyrie("recover").await.unwrap();
    assert_eq!(cluster.login("alice").await.number().await, 1);
}

#[tokio::test]
async fn backup_and_doctor_neither_create_nor_migrate_a_directory() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, store) = (folder.path(), Store::sqlite(folder.path(), "old"));
    let settings = format!("[directory]\nurl = '{}'\nmaster_secrets = ['{MASTER}']", store.url);
    std::fs::write(folder.join("eyrie.toml"), settings).unwrap();
    assert!(eyrie(folder, &["doctor"]).await.unwrap().contains("does not exist yet"));
    let _ = eyrie(folder, &["backup", "nothing"]).await;
    assert!(!folder.join("old.db").exists());

    eyrie(folder, &["migrate"]).await.unwrap();
    store.sql("DELETE FROM eyrie_migrations WHERE version > 1");
    assert!(eyrie(folder, &["doctor"]).await.unwrap().contains("`eyrie migrate` brings it up to date"));
    eyrie(folder, &["backup", "copy"]).await.unwrap();
    assert_eq!(store.column("MAX(version)", "eyrie_migrations"), [1]);
}
