//! The backups that earlier releases made, the first ones without a manifest, and the copy before a migration.

use std::path::Path;

use crate::storage::upgrade::{NODE_URL, with_node_url};
use crate::support::*;

/// Writes a release's stores under these names, and gives what its alice had exported.
fn write_stores(cluster: &Cluster, release: &str, folder: &Path, shard: &str) -> Value {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(release);
    let prefix = if release == "0.1" { "" } else { "app-" };
    let read = |name: &str| std::fs::read_to_string(fixtures.join(format!("{prefix}{name}"))).unwrap();
    std::fs::create_dir_all(folder).unwrap();
    for (kind, name) in [("directory", "directory"), ("commons", "commons"), ("shard", shard)] {
        let dump = with_node_url(&read(&format!("{kind}.sqlite.sql")), NODE_URL, &cluster.nodes[0].url);
        Store::sqlite(folder, name).sql(&dump);
    }
    let parse = |name| serde_json::from_str::<Value>(&read(name)).unwrap();
    if release == "0.1" {
        parse("export.sqlite.json")
    } else {
        parse("answers.sqlite.json")["/export"].take()
    }
}

async fn assert_has(cluster: &Cluster, expected: &Value) {
    let export = cluster.login("alice").await.get("/export").await.ok();
    expected.as_object().unwrap().iter().for_each(|(part, stored)| assert_eq!(&export[part], stored));
}

#[tokio::test]
async fn their_folders_restore_all_stores_or_one_user_on_any_database() {
    for release in ["0.1", "2026-12"] {
        let mut cluster = Cluster::machine(1);
        let export = write_stores(&cluster, release, &cluster.folder().join("old"), "shard-node0");
        cluster.write_settings(Role::Machine);
        cluster.eyrie("restore old --config machine.toml").await.unwrap();
        cluster.start(Role::Machine).await;
        assert_has(&cluster, &export).await;

        let alice = cluster.login("alice").await;
        alice.increment().await.ok();
        cluster
            .eyrie(&format!("users restore {} --from old --config machine.toml", alice.uid))
            .await
            .unwrap();
        assert_has(&cluster, &export).await;
    }
}

#[tokio::test]
async fn a_backup_of_the_first_format_with_a_manifest_restores() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/2027-01");
    let read = |name| serde_json::from_slice::<Value>(&std::fs::read(fixtures.join(name)).unwrap()).unwrap();
    let mut cluster = Cluster::machine(1);
    let old = read("backup/manifest.json")["stores"][0]["node"].as_str().unwrap().to_owned();
    let new = std::mem::replace(&mut cluster.nodes[0].url, old.clone());
    cluster.write_settings(Role::Machine);
    cluster.eyrie(&format!("restore {}/backup --config machine.toml", fixtures.display())).await.unwrap();
    cluster.eyrie(&format!("nodes rename {old} {new} --config machine.toml")).await.unwrap();
    cluster.nodes[0].url = new;
    cluster.start(Role::Machine).await;
    assert_has(&cluster, &read("app-answers.sqlite.json")["/export"]).await;
}

#[tokio::test]
async fn their_folders_are_checked_first() {
    let cluster = Cluster::machine(1).on_sqlite();
    cluster.write_settings(Role::Machine);
    let (folder, shard) = (cluster.folder().join("old"), cluster.folder().join("old/shard-node0.db"));
    write_stores(&cluster, "2026-12", &folder, "shard-node0");
    let whole = std::fs::read(&shard).unwrap();
    let refusal = async || cluster.eyrie("restore old --config machine.toml").await.unwrap_err();

    Store::sqlite(&folder, "shard-node0").sql("UPDATE shard SET id = 'another'");
    assert!(refusal().await.contains("lacks the shard of"));
    for cut_short in [&whole[..0], &whole[..whole.len() / 2]] {
        std::fs::write(&shard, cut_short).unwrap();
        assert!(refusal().await.contains("is damaged"));
    }
    std::fs::remove_file(&shard).unwrap();
    assert!(refusal().await.contains("lacks the shard of"));
    assert!(!cluster.folder().join("directory.db").exists());
    cluster.eyrie("restore old --only directory --config machine.toml").await.unwrap();
}

#[tokio::test]
async fn a_sqlite_store_is_copied_before_it_is_migrated_and_the_copy_goes_after_a_week() {
    let mut cluster = Cluster::machine(1).on_sqlite();
    let export = write_stores(&cluster, "2026-12", cluster.folder(), "node0");
    cluster.write_settings(Role::Machine);
    let mut command = eyrie_command(cluster.folder(), &["migrate", "--config", "machine.toml"]);
    command.env("EYRIE_DATABASE__MIN_FREE_BYTES", (1_u64 << 60).to_string());
    assert!(finish(command).await.unwrap_err().contains("to go on without a copy"));
    let version = |store: &Store| store.column("MAX(version)", "eyrie_migrations")[0];
    assert_eq!(version(&cluster.directory), 5);

    cluster.start(Role::Machine).await;
    assert_has(&cluster, &export).await;
    let folder = cluster.folder().to_owned();
    let copies = || {
        let mut files: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
        files.retain(|file| file.to_string_lossy().contains(".db.before-upgrade-"));
        files.sort();
        files
    };
    let versions: Vec<i64> =
        copies().iter().map(|copy| version(&Store::at(format!("sqlite://{}", copy.display())))).collect();
    assert_eq!(versions, [2, 5, 4]);

    let last_week = std::time::SystemTime::now() - std::time::Duration::from_secs(8 * 86_400);
    std::fs::File::open(&copies()[0]).unwrap().set_modified(last_week).unwrap();
    cluster.restart(Role::Machine).await;
    eventually("the old copy is deleted", async || copies().len() == 2).await;
}
