//! What a release stored opens, whole, in every later one. The fixtures are never edited: a release
//! that changes a schema adds a folder, which the last test here can write.

use std::path::Path;

use eyrie_migrations::StoreKind as Kind;
use eyrie_shared::Service;
use eyrie_shared::db::Database;

use crate::support::*;

/// The address of the node in every fixture.
pub const NODE_URL: &str = "http://127.0.0.1:8010";

async fn import(kind: Kind, sqlite_dump: &str, target: &Store) {
    let folder = tempfile::tempdir().unwrap();
    let source = Store::sqlite(folder.path(), "old");
    source.sql(sqlite_dump);
    let histories = eyrie::Settings::default().extensions.histories(Service::App);
    let [source, target] =
        [&source, target].map(|store| Database::new(store.url.parse().unwrap(), Default::default()));
    kind.migrate_with(&histories, &source).await.unwrap();
    kind.import(source.url(), &histories, &target, eyrie_migrations::Existing::Refuse).await.unwrap();
}

#[tokio::test]
async fn the_stores_of_each_release_open_whole() {
    let releases = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures")).unwrap();
    let releases: Vec<_> = releases.map(|release| release.unwrap().path()).collect();
    assert!(releases.len() >= 2);
    for release in releases {
        if release.ends_with("0.1") {
            open_first_release(&release).await
        } else {
            open_data_set(&release).await
        }
    }
}

async fn open_first_release(release: &Path) {
    let mut cluster = Cluster::plan(1);
    // This release had no PostgreSQL, and reaches it by way of `eyrie import`.
    let (dialect, is_imported) =
        cluster.directory.pick(("sqlite", false), ("mysql", false), ("sqlite", true));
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
        let dump = read(&kind.to_string()).replace(NODE_URL, &cluster.nodes[0].url);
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

#[tokio::test]
#[ignore = "needs a database server"]
async fn the_directory_and_the_commons_grow_out_of_sqlite() {
    let mut cluster = Cluster::plan(1).apart();
    (cluster.directory, cluster.commons) =
        (Store::sqlite(cluster.folder(), "d"), Store::sqlite(cluster.folder(), "c"));
    let mut cluster = cluster.launch().await;
    let (alice, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    crate::storage::moves::furnish(&alice).await;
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

/// A cluster for apps and one for Sync, each with the name that its files start with.
fn plans() -> [(&'static str, Cluster); 2] {
    [("app", Cluster::plan(1)), ("sync", Cluster::plan(1).for_sync())]
}

/// A Sync node has no commons.
fn stores(cluster: &Cluster) -> Vec<(&'static str, &Store)> {
    let all = [
        ("directory", &cluster.directory),
        ("shard", &cluster.nodes[0].shard),
        ("commons", &cluster.commons),
    ];
    all[..if cluster.service == Service::App { 3 } else { 2 }].to_vec()
}

async fn login(cluster: &Cluster, name: &str) -> Session {
    match cluster.service {
        Service::App => cluster.login(name).await,
        Service::Sync => cluster.sync_login(name).await,
    }
}

/// Dumps write some text as hex.
pub fn with_node_url(dump: &str, old: &str, new: &str) -> String {
    let hex = |text: &str| text.bytes().map(|byte| format!("{byte:02X}")).collect::<String>();
    dump.replace(old, new).replace(&hex(old), &hex(new))
}

/// Each `answers` file has what one user was told at some paths. They must be told the same, and be able to go on.
async fn open_data_set(folder: &Path) {
    for (service, mut cluster) in plans() {
        let dialect = cluster.directory.pick("sqlite", "mysql", "postgres");
        let read = |name: &str, kind: &str| {
            std::fs::read_to_string(folder.join(format!("{service}-{name}.{dialect}.{kind}"))).unwrap()
        };
        for (name, store) in stores(&cluster) {
            store.sql(&with_node_url(&read(name, "sql"), NODE_URL, &cluster.nodes[0].url));
        }
        cluster.start(Role::Node(0)).await;
        cluster.revive(Role::TokenServer).await;
        let (alice, answers) = (
            login(&cluster, "alice").await,
            serde_json::from_str::<Value>(&read("answers", "json")).unwrap(),
        );
        for (path, expected) in answers.as_object().unwrap() {
            let found = alice.get(path).await.ok();
            match expected.as_object() {
                // A later release may add members.
                Some(members) => {
                    members.iter().for_each(|(name, stored)| assert_eq!(&found[name], stored, "{path}"))
                }
                None => assert_eq!(&found, expected, "{path}"),
            }
        }
        if cluster.service == Service::App {
            assert_eq!(alice.post("/leaderboards/laps", json!({"score": 1})).await.ok()["score"], 13);
            let version = alice.put("/records/saves/slot", json!({})).await.ok()["version"].as_i64();
            assert!(version > answers["/records"]["version"].as_i64());
        } else {
            let time = alice.put("/storage/tabs/a", json!({"payload": "later"})).await.ok().as_f64();
            assert!(time > answers["/info/collections"]["tabs"].as_f64());
        }
        assert_eq!(login(&cluster, "carol").await.uid, 3);
    }
}

/// Gives the paths that show it all.
async fn fill(cluster: &Cluster) -> &'static [&'static str] {
    let (alice, bob) = (login(cluster, "alice").await, login(cluster, "bob").await);
    if cluster.service == Service::Sync {
        let bookmarks = json!([{"id": "a'b\\ ?", "payload": "🦅\0\"", "sortindex": -7}, {"id": "A"}, {"id": "a", "payload": "a"}]);
        for user in [&alice, &bob] {
            user.post("/storage/bookmarks", bookmarks.clone()).await.ok();
            for path in ["/storage/tabs/a", "/storage/forms/a"] {
                user.put(path, json!({"payload": user.uid.to_string(), "ttl": 999_999_999})).await.ok();
            }
            user.call("DELETE", "/storage/forms", "").await.ok();
        }
        return &[
            "/info/collections",
            "/info/collection_counts",
            "/info/quota",
            "/storage/bookmarks?full=1",
            "/storage/tabs/a",
        ];
    }
    crate::storage::moves::furnish(&alice).await;
    for path in ["/records/saves/slot", "/records/saves/gone", "/records/%F0%9F%A6%85/%00"] {
        alice.put(path, json!({"text": "'\\\0é", "ratio": 0.1})).await.ok();
    }
    assert_eq!(alice.call("DELETE", "/records/saves/gone", "").await.code, 204);
    cluster.eyrie("leaderboards add laps --keep sum --config node0.toml").await.unwrap();
    for (user, score) in [(&alice, 12), (&bob, 30)] {
        let entry = json!({"score": score, "name": "🦅", "metadata": {"car": score}});
        eventually("the node knows the board", async || {
            user.post("/leaderboards/laps", entry.clone()).await.code == 200
        })
        .await;
    }
    let is_published =
        async || alice.get("/leaderboards/laps").await.ok()["entries"].as_array().unwrap().len() == 2;
    eventually("both are ranked", is_published).await;
    &["/export", "/records", "/records/saves?since=0", "/leaderboards/laps"]
}

/// With EYRIE_NEW_FIXTURES=tests/fixtures/NAME, this keeps its dumps as a release's fixtures. Run it on each database.
#[tokio::test]
#[ignore = "needs the database's own program for dumps"]
async fn a_dump_of_this_builds_stores_opens_whole() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = std::env::var_os("EYRIE_NEW_FIXTURES").map_or(scratch.path().to_owned(), Into::into);
    std::fs::create_dir_all(&folder).unwrap();
    for (service, plan) in plans() {
        let (mut cluster, mut answers) = (plan.launch().await, json!({}));
        let (paths, alice) = (fill(&cluster).await, login(&cluster, "alice").await);
        for path in paths {
            answers[path] = alice.get(path).await.ok();
        }
        let dialect = cluster.directory.pick("sqlite", "mysql", "postgres");
        if (service, dialect) == ("app", "sqlite") {
            cluster.eyrie("backup backup").await.unwrap();
            std::fs::create_dir(folder.join("backup")).unwrap();
            for file in cluster.folder().join("backup").read_dir().unwrap().map(Result::unwrap) {
                std::fs::copy(file.path(), folder.join("backup").join(file.file_name())).unwrap();
            }
        }
        for role in [Role::Node(0), Role::TokenServer] {
            cluster.kill(role).await;
        }
        std::fs::write(folder.join(format!("{service}-answers.{dialect}.json")), format!("{answers:#}\n"))
            .unwrap();
        for (name, store) in stores(&cluster) {
            let dump = with_node_url(&store.dump().await, &cluster.nodes[0].url, NODE_URL);
            std::fs::write(folder.join(format!("{service}-{name}.{dialect}.sql")), dump).unwrap();
        }
    }
    open_data_set(&folder).await;
}
