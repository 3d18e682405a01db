//! What a release stored opens, whole, in every later one. The fixtures are never edited: a release
//! that changes a schema adds a folder.

use eyrie_migrations::Store as Kind;
use eyrie_shared::db::Database;

use crate::support::*;

async fn import(kind: Kind, sqlite_dump: &str, target: &Store) {
    let folder = tempfile::tempdir().unwrap();
    let source = Store::sqlite(folder.path(), "old");
    source.sql(sqlite_dump);
    let histories = eyrie::Settings::default().extensions.histories(eyrie_shared::Service::App);
    let [source, target] =
        [&source, target].map(|store| Database::new(store.url.parse().unwrap(), Default::default()));
    kind.migrate_with(&histories, &source).await.unwrap();
    kind.import(source.url(), &histories, &target).await.unwrap();
}

#[tokio::test]
async fn the_stores_of_each_release_open_whole() {
    let releases = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures")).unwrap();
    let releases: Vec<_> = releases.map(|release| release.unwrap().path()).collect();
    assert!(!releases.is_empty());
    for release in releases {
        let mut cluster = Cluster::plan(1);
        let dialect = cluster.directory.pick("sqlite", "mysql", "postgres");
        // A release from before PostgreSQL reaches it by way of `eyrie import`.
        let is_imported = !release.join(format!("shard.{dialect}.sql")).exists();
        let dialect = if is_imported { "sqlite" } else { dialect };
        let read = |name: &str| {
            std::fs::read_to_string(
                release.join(format!("{name}.{dialect}.{}", if name == "export" { "json" } else { "sql" })),
            )
            .unwrap()
        };
        for (kind, store) in [
            (Kind::Directory, &cluster.directory),
            (Kind::Commons, &cluster.commons),
            (Kind::Shard, &cluster.nodes[0].shard),
        ] {
            let dump = read(&kind.to_string()).replace("http://127.0.0.1:8010", &cluster.nodes[0].url);
            if is_imported {
                import(kind, &dump, store).await;
            } else {
                store.sql(&dump);
            }
        }
        cluster.start(Role::Node(0)).await;
        cluster.revive(Role::TokenServer).await;

        let alice = cluster.login("alice").await;
        let (export, expected) =
            (alice.get("/export").await.ok(), serde_json::from_str::<Value>(&read("export")).unwrap());
        expected.as_object().unwrap().iter().for_each(|(part, stored)| assert_eq!(&export[part], stored));
        assert_eq!(alice.increment().await.ok()["number"], 43);
        assert_eq!(cluster.ask("bob", json!({})).await.outcome(), (403, "blocked"));
        assert_eq!(cluster.eyrie_json("apps list").await[0]["name"], "shop");
        assert_eq!(cluster.login("carol").await.uid, 3);
    }
}

#[tokio::test]
#[ignore = "needs a database server"]
async fn the_directory_and_the_commons_grow_out_of_sqlite() {
    let mut cluster = Cluster::plan(1).apart();
    (cluster.directory, cluster.commons) =
        (Store::sqlite(cluster.folder(), "d"), Store::sqlite(cluster.folder(), "c"));
    let mut cluster = cluster.launch().await;
    let (alice, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    crate::moves::furnish(&alice).await;
    let draft = json!({
        "author": "🦅 '); --\\", "name": "n", "description": "", "category": "TOOLS", "icon": "i", "community": true, "packages": ["p"],
    });
    alice.call("POST", "/collections", &draft.to_string()).await.ok();
    let export = alice.get("/export").await.ok();
    cluster.eyrie(&format!("users delete {}", bob.uid)).await.unwrap();
    // More rows than one statement takes.
    cluster.commons.sql(
        "WITH RECURSIVE n(i) AS (SELECT 100 UNION ALL SELECT i + 1 FROM n WHERE i < 200000) INSERT INTO members SELECT i, i FROM n",
    );
    let members = cluster.commons.column("SUM(writes)", "members")[0];
    assert!(cluster.eyrie("import directory d.db").await.unwrap_err().contains("mysql://"));

    (cluster.directory, cluster.commons) = (Store::on_server(), Store::on_server());
    let settings =
        format!("[directory]\nurl = '{}'\n[commons]\nurl = '{}'", cluster.directory.url, cluster.commons.url);
    std::fs::write(cluster.folder().join("new.toml"), settings).unwrap();
    let import =
        async |cluster: &Cluster, what| cluster.eyrie(&format!("import {what} --config new.toml")).await;
    assert!(import(&cluster, "directory d.db").await.unwrap_err().contains("in use"));
    let roles = [Role::Node(0), Role::TokenServer];
    for role in roles {
        cluster.kill(role).await;
    }
    assert!(import(&cluster, "directory c.db").await.unwrap_err().contains("holds no directory"));
    for what in ["directory d.db", "commons c.db"] {
        import(&cluster, what).await.unwrap();
        assert!(import(&cluster, what).await.unwrap_err().contains("has rows already"));
    }
    assert_eq!(
        cluster.commons.column(&cluster.commons.dialect().as_integer("SUM(writes)"), "members"),
        [members]
    );

    for role in roles {
        cluster.start(role).await;
    }
    assert_eq!(cluster.login("alice").await.get("/export").await.ok(), export);
    assert!(cluster.login("carol").await.uid > bob.uid);
    cluster.eyrie("doctor").await.unwrap();
}
