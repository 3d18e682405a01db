//! `sync import` and `sync export`.

use eyrie_shared::Clock;

use super::takeover::{serve, with_storage};
use crate::support::mozilla::{SECRET, handmade_token};
use crate::support::mozilla_storage::{MozillaStorage, View};
use crate::support::*;

/// A node on SQLite that takes the tokens of Mozilla's token server.
struct Install {
    folder: tempfile::TempDir,
    port: u16,
    shard: Store,
}

impl Install {
    fn new() -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), free_ports(1));
        let settings = format!(
            "master_secret = '{SECRET}'\nport = {port}\nsyncstorage.database_url = 'sqlite://sync.db'\ntokenserver.enabled = false"
        );
        std::fs::write(folder.path().join("eyrie.toml"), settings).unwrap();
        Self { shard: Store::sqlite(folder.path(), "sync"), folder, port }
    }

    fn command(&self, arguments: &str) -> tokio::process::Command {
        eyrie_command(self.folder.path(), &arguments.split(' ').collect::<Vec<_>>())
    }

    async fn run(&self, arguments: &str) -> Result<String, String> {
        finish(self.command(arguments)).await
    }

    async fn report(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{arguments} --json")).await.unwrap()).unwrap()
    }

    async fn serve(&self) -> Process {
        Process::spawn(self.command("serve"), self.folder.path()).serving(&local(self.port)).await
    }

    fn user(&self, uid: i64) -> Session {
        handmade_token(SECRET, &local(self.port), uid, Clock::system())
    }
}

#[tokio::test]
async fn an_import_can_be_tried_killed_resumed_and_repeated() {
    let (install, now) = (Install::new(), Clock::system().millis() / 10 * 10);
    let source = Store::new(install.folder.path(), "theirs");
    let theirs = MozillaStorage::create(&source, false, now);
    let views = [(1, 0), (2, 12_000), (3, 5)].map(|(uid, history)| theirs.add_user(uid, history));
    let records: usize =
        views.iter().flat_map(|view| view.records.values()).map(|records| records.len()).sum();
    let import = format!("sync import {}", source.url);

    let foreseen = install.report(&format!("{import} --dry-run")).await;
    assert_eq!([&foreseen["copied_users"], &foreseen["copied_records"]], [3, records]);
    assert!(!install.folder.path().join("sync.db").exists());

    let _server = install.serve().await;
    let mut first_run = Process::spawn(install.command(&import), install.folder.path());
    eventually("the second user is under way", async || {
        install.shard.count("eyrie_records WHERE uid = 2") > 0
    })
    .await;
    first_run.kill().await;
    let other = Store::new(install.folder.path(), "other");
    MozillaStorage::create(&other, true, now);
    let refusal = install.run(&format!("sync import {}", other.url)).await.unwrap_err();
    assert!(refusal.contains("an import from another URL has begun"), "{refusal}");
    // A second run that fails at its first write leaves the shard closed too.
    install.shard.sql(
        "CREATE TRIGGER fault AFTER INSERT ON eyrie_sync_imports BEGIN SELECT RAISE(ABORT, 'full'); END",
    );
    assert!(install.run(&import).await.unwrap_err().contains("full"));
    install.shard.sql("DROP TRIGGER fault");
    for uid in 1..=3 {
        assert_eq!(install.user(uid).get("/storage/meta/global").await.code, 503);
    }
    assert!(install.run("doctor").await.unwrap_err().contains("must be run to its end"));

    let so_far = install.shard.count("eyrie_records") as usize;
    let resumed = install.report(&import).await;
    assert_eq!(
        [&resumed["copied_users"], &resumed["copied_records"], &resumed["same"]],
        [2, records - so_far, 3]
    );
    for (uid, view) in (1..).zip(&views) {
        view.assert_served_to(&install.user(uid)).await;
    }

    // One user has written here since, one there, and then one on both sides.
    install.user(1).put("/storage/tabs/ours", json!({})).await.ok();
    theirs.write_tab(3, now);
    let again = install.report(&import).await;
    assert_eq!([&again["copied_users"], &again["same"], &again["changed_since"]], [1, 2, 1]);
    theirs.write_tab(1, now);
    install.shard.sql("UPDATE eyrie_records SET sort_index = 0 WHERE uid = 2 AND id = 'H1'");
    let problems = install.run(&import).await.unwrap_err();
    assert!(
        problems.contains("uid 1 has written both here and")
            && problems.contains("uid 2: the records differ"),
        "{problems}"
    );
    assert_eq!(install.user(1).get("/storage/tabs").await.ok(), json!(["ours"]));

    // An export to some other database does not make the writes here dispensable.
    install.run(&format!("sync export {}", other.url)).await.unwrap();
    theirs.write_tab(1, now + 3_600_000);
    assert!(install.run(&import).await.unwrap_err().contains("uid 1 has written both here and"));
    assert_eq!(install.user(1).get("/storage/tabs").await.ok(), json!(["ours"]));
}

#[tokio::test]
async fn a_long_run_of_expired_rows_is_passed_in_many_transactions() {
    let (install, now) = (Install::new(), Clock::system().millis());
    let source = Store::new(install.folder.path(), "theirs");
    let mut view = MozillaStorage::create(&source, true, now).add_user(1, 3000);
    let (expire, kept) = ("UPDATE bso SET ttl = 1 WHERE collection = 4 AND sortindex <> 2997", "h2997");
    source.sql(source.pick(
        expire,
        expire,
        "UPDATE bsos SET expiry = 'epoch' WHERE collection_id = 4 AND sortindex <> 2997",
    ));
    view.records.get_mut("history").unwrap().retain(|id, _| id == kept);
    install.run("migrate").await.unwrap();
    install.shard.sql(
        "CREATE TABLE steps (collection TEXT); \
         CREATE TRIGGER step AFTER INSERT ON eyrie_sync_imports BEGIN INSERT INTO steps VALUES (new.collection); END",
    );
    assert_eq!(install.report(&format!("sync import {}", source.url)).await["same"], 1);
    assert!(install.shard.count("steps WHERE collection = 'history'") >= 9);
    let _server = install.serve().await;
    view.assert_served_to(&install.user(1)).await;
}

#[tokio::test]
async fn a_request_that_meets_a_copy_which_another_process_has_just_begun_sees_no_part_of_it() {
    let install = Install::new();
    install.run("migrate").await.unwrap();
    let view = MozillaStorage::create(&install.shard, false, Clock::system().millis()).add_user(1, 3);
    install.run(&format!("sync import {}", install.shard.url)).await.unwrap();
    let (_server, user) = (install.serve().await, install.user(1));
    let begin_copy =
        "UPDATE eyrie_sync_imports SET their_version = 1, own_version = NULL; DELETE FROM eyrie_records;";

    // A write stores its nonce in its own transaction, which is after the check in front of the routes.
    install
        .shard
        .sql(&format!("CREATE TRIGGER intruder AFTER INSERT ON eyrie_write_nonces BEGIN {begin_copy} END"));
    assert_eq!(user.put("/storage/tabs/new", json!({"payload": "ours"})).await.code, 503);
    install.shard.sql("DROP TRIGGER intruder");
    view.assert_served_to(&user).await;

    install.shard.sql(&format!("BEGIN IMMEDIATE; {begin_copy} COMMIT"));
    view.assert_served_to(&user).await;
}

#[tokio::test]
async fn a_forced_import_ends_one_from_another_url_and_leaves_a_takeover_alone() {
    let (install, now) = (Install::new(), Clock::system().millis());
    let source = Store::new(install.folder.path(), "theirs");
    let imported = MozillaStorage::create(&source, false, now).add_user(1, 3);
    install.run("migrate").await.unwrap();
    let taken_over = MozillaStorage::create(&install.shard, false, now).add_user(2, 3);
    // What two copies leave behind that were killed: one from another URL, and one in place.
    install.shard.sql(
        "INSERT INTO eyrie_sync_imports VALUES (0, 'old', 0, NULL, '', ''), (1, 'old', 5, NULL, 'meta', ''), \
         (2, '', 5, NULL, 'meta', '')",
    );
    assert_eq!(install.report(&format!("sync import {} --force", source.url)).await["copied_users"], 1);
    let _server = install.serve().await;
    imported.assert_served_to(&install.user(1)).await;
    taken_over.assert_served_to(&install.user(2)).await;
}

#[tokio::test]
async fn a_forced_import_from_the_shards_own_url_opens_the_shard() {
    let install = Install::new();
    install.run("migrate").await.unwrap();
    let view = MozillaStorage::create(&install.shard, false, Clock::system().millis()).add_user(1, 3);
    install.shard.sql(
        "INSERT INTO eyrie_sync_imports VALUES (0, 'old', 0, NULL, '', ''), (1, 'old', 5, NULL, 'meta', '')",
    );
    let import = format!("sync import {}", install.shard.url);
    assert!(install.run(&import).await.unwrap_err().contains("add --force"));
    install.run(&format!("{import} --force")).await.unwrap();
    let _server = install.serve().await;
    view.assert_served_to(&install.user(1)).await;
}

#[tokio::test]
async fn an_export_gives_mozillas_tables_all_that_a_client_can_see() {
    let (install, now) = (Install::new(), Clock::system().millis() / 10 * 10);
    let [old, new] = ["old", "new"].map(|name| Store::new(install.folder.path(), name));
    let theirs = MozillaStorage::create(&old, true, now);
    MozillaStorage::create(&new, true, now);
    (1..=3).for_each(|uid| drop(theirs.add_user(uid, 300)));
    install.run(&format!("sync import {}", old.url)).await.unwrap();
    let mut server = install.serve().await;
    install
        .user(1)
        .put("/storage/My.Own/a", json!({"payload": "ü🦅", "ttl": 5000, "sortindex": 3}))
        .await
        .ok();
    install.user(1).call("DELETE", "/storage/history", "").await.ok();
    install.user(2).call("DELETE", "/storage", "").await.ok();
    install.user(4).put("/storage/tabs/a", json!({})).await.ok();
    let mut views = Vec::new();
    for uid in 1..=4 {
        views.push(View::of(&install.user(uid)).await);
    }
    server.kill().await;

    // Into an empty database, and back into the one that the users came from.
    for (target, changed) in [(&new, 3), (&old, 3)] {
        let export = format!("sync export {}", target.url);
        let rows = MozillaStorage::open(target).count_records("1 = 1");
        assert_eq!(
            (
                &install.report(&format!("{export} --dry-run")).await["copied_users"],
                MozillaStorage::open(target).count_records("1 = 1")
            ),
            (&json!(changed), rows)
        );
        let report = install.report(&export).await;
        assert_eq!([&report["copied_users"], &report["same"]], [changed, 4]);
        assert_eq!(install.report(&export).await["copied_users"], 0);
        assert_eq!(
            MozillaStorage::open(target)
                .count_records(&format!("userid = 4 AND ttl > {}", now + 2_000_000_000_000)),
            1
        );

        let reader = Install::new();
        reader.run(&format!("sync import {}", target.url)).await.unwrap();
        let _server = reader.serve().await;
        for (uid, view) in (1..).zip(&views) {
            view.assert_served_to(&reader.user(uid)).await;
        }
    }
    theirs.write_tab(3, now + 60_000);
    assert!(
        install
            .run(&format!("sync export {}", old.url))
            .await
            .unwrap_err()
            .contains("uid 3 has written to Mozilla's server since")
    );
    assert_eq!(MozillaStorage::open(&old).count_records("userid = 3 AND collection = 9"), 1);
}

#[tokio::test]
#[ignore = "needs a database server"]
async fn an_export_names_the_users_whom_narrow_tables_cannot_hold() {
    let (install, target) = (Install::new(), Store::on_server());
    MozillaStorage::create(&target, false, 0);
    let _server = install.serve().await;
    for (uid, records) in [
        (1, json!([{"id": "a"}, {"id": "A"}])),
        (2, json!([{"id": "a", "payload": "🦅"}])),
        (3, json!([{"id": "a", "payload": "é"}])),
        (4, json!([{"id": "a", "payload": "a\0b"}])),
    ] {
        install.user(uid).post("/storage/tabs", records).await.ok();
    }
    let export = format!("sync export {}", target.url);
    let error = install.run(&export).await.unwrap_err();
    if target.dialect() == Dialect::Postgres {
        assert!(error.contains("uid 4 was not copied") && error.contains("hold no NUL"), "{error}");
        return assert_eq!(target.column("DISTINCT user_id", "bsos ORDER BY 1"), [1, 2, 3]);
    }
    assert!(
        ["uid 1 was not copied", "uid 2 was not copied", "utf8mb4_bin"]
            .iter()
            .all(|part| error.contains(part)),
        "{error}"
    );
    assert_eq!(target.column("userid", "bso ORDER BY 1"), [3, 4]);
    target.sql("ALTER TABLE bso CONVERT TO CHARACTER SET utf8mb4 COLLATE utf8mb4_bin");
    assert_eq!(install.report(&export).await["same"], 4);
}

#[tokio::test]
async fn a_wrong_database_is_refused_with_its_cause_and_without_its_password() {
    let install = Install::new();
    let empty = Store::new(install.folder.path(), "empty");
    empty.sql("CREATE TABLE other (n INT)");
    for (command, cause) in [
        (format!("sync export {}", empty.url), "holds no sync-1.5 shard"),
        ("sync import sqlite://absent.db".to_owned(), "there is no database"),
        ("sync import spanner://u:hunter2@127.0.0.1:1/sync".to_owned(), "postgres:// or mysql://"),
        (format!("sync import {}", empty.url), "lacks Mozilla's tables"),
        (format!("sync import {} --node http://127.0.0.1:1", empty.url), "no sync-1.5 node whose"),
    ] {
        let error = install.run(&command).await.unwrap_err();
        assert!(error.contains(cause) && !error.contains("hunter2"), "{command}: {error}");
    }
    assert!(!install.folder.path().join("sync.db").exists());
    let _server = install.serve().await;
    assert_eq!(install.user(1).get("/info/collections").await.ok(), json!({}));
}

#[tokio::test]
async fn a_small_install_leaves_its_database_for_sqlite_files() {
    let mozilla = with_storage().await;
    let mozilla = mozilla.with_real_uids();
    let (port, old) = (reqwest::Url::parse(&mozilla.url).unwrap().port().unwrap(), mozilla.db.url.clone());
    let mut server = serve(&mozilla, port).await;
    let uid = mozilla.uid("alice", 1, 1, "aaaa").await;
    let deleted = mozilla.uid("bob", 1, 1, "aaaa").await;
    server.kill().await;
    mozilla.db.sql(&format!("DELETE FROM users WHERE uid = {deleted}"));
    let view = MozillaStorage::create(&mozilla.db, false, Clock::system().millis()).add_user(uid, 600);

    let in_files = async |command: &str| {
        let mut command = eyrie_command(mozilla.folder.path(), &command.split(' ').collect::<Vec<_>>());
        command.envs(mozilla.environment.clone()).envs(FILES);
        finish(command).await
    };
    const FILES: [(&str, &str); 2] = [
        ("SYNC_TOKENSERVER__DATABASE_URL", "sqlite://directory.db"),
        ("SYNC_SYNCSTORAGE__DATABASE_URL", "sqlite://shard.db"),
    ];
    assert!(
        in_files(&format!("import shard {old}"))
            .await
            .unwrap_err()
            .contains("1 user(s) there are still only in Mozilla's tables")
    );
    mozilla.eyrie(&format!("sync import {old}")).await.unwrap();
    assert!(mozilla.eyrie(&format!("import shard {old}")).await.unwrap_err().contains("to the new database"));
    for store in ["directory", "shard"] {
        in_files(&format!("import {store} {old}")).await.unwrap();
        assert!(in_files(&format!("import {store} {old}")).await.unwrap_err().contains("has rows already"));
    }

    let mut mozilla = mozilla;
    mozilla.environment.extend(FILES.map(|(name, url)| (name.to_owned(), url.to_owned())));
    mozilla.db.sql("DELETE FROM users; DELETE FROM eyrie_records");
    let _server = serve(&mozilla, port).await;
    view.assert_served_to(&Session::new(&mozilla.ask("alice", 1, 1, "aaaa").await.ok(), Clock::system()))
        .await;
    assert!(mozilla.uid("carol", 1, 1, "aaaa").await > deleted);
}
