//! Applications that are not Eyrie's own. `examples/inventory` tests a whole binary with one.

#[path = "../../../examples/inventory/src/inventory.rs"]
mod inventory;

use std::sync::Arc;

use axum::extract::State;
use axum::routing::{get as on_get, post};
use diesel::connection::SimpleConnection;
use eyrie::Settings;
use eyrie_node::{Context, Error, Extension, Migration, Setup, User, UserTable};
use inventory::Inventory;

use crate::support::*;

/// An extension with the table `things`, and two careless routes.
struct Things {
    name: &'static str,
    /// Each is the same on every database, but for the names of two types.
    migrations: &'static [&'static str],
    path: &'static str,
}

const CREATE: &str =
    "CREATE TABLE things (uid BIGINT, n INT, ratio DOUBLE, raw BLOB, note VARCHAR(20), PRIMARY KEY (uid, n))";
const THINGS: Things = Things { name: "things", migrations: &[CREATE], path: "/things" };
const NEWER_THINGS: Things =
    Things { migrations: &[CREATE, "ALTER TABLE things ADD size INT NOT NULL DEFAULT 7"], ..THINGS };

impl Extension for Things {
    fn name(&self) -> &'static str {
        self.name
    }

    fn migrations(&self) -> Vec<Migration> {
        let for_postgres =
            |sql: &str| sql.replace("DOUBLE", "DOUBLE PRECISION").replace("BLOB", "BYTEA").leak();
        self.migrations
            .iter()
            .map(|sql| Migration::shard().sqlite(sql).mysql(sql).postgres(for_postgres(sql)))
            .collect()
    }

    fn tables(&self) -> Vec<UserTable> {
        vec![UserTable::new("things")]
    }

    fn start(&self, setup: &mut Setup) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        let write_in_a_read = async |State(node): State<Context>, user: User| -> Result<(), Error> {
            node.read(&user, |conn| Ok(conn.batch_execute("INSERT INTO things (uid, n) VALUES (1, 1)")?))
                .await
        };
        setup.route(self.path, on_get(async |user: User| user.id().to_string()));
        setup.route(self.path, post(write_in_a_read));
        setup.export_from_commons(|_, _| Ok(json!({"things": "shared"})));
        Ok(())
    }
}

fn add(settings: &mut Settings, extension: impl Extension) {
    settings.extensions.add(Arc::new(extension));
}

/// `values` spell bytes as `X'FF'`.
fn insert_things(shard: &Store, values: &str) {
    shard.sql(&format!("INSERT INTO things VALUES {}", values.replace("X'", shard.pick("X'", "X'", r"'\x"))));
}

async fn move_alice(cluster: &Cluster, to: usize) -> Result<String, String> {
    cluster.eyrie(&format!("users move 1 --to {}", cluster.nodes[to].url)).await
}

async fn every_kind_of_value_survives_moves(cluster: Cluster) {
    let cluster = cluster.adjusted(|_, settings| add(settings, THINGS)).launch().await;
    cluster.login("alice").await.increment().await.ok();
    let more: String = (3..1000).map(|n| format!(", (1, {n}, {n}.5, X'61', 'x')")).collect();
    insert_things(
        &cluster.nodes[0].shard,
        &format!(
            "(1, 1, 0.30000000000000004, X'FF00', 'a''?'), (1, 2, NULL, NULL, NULL), (9, 1, 0, X'', ''){more}"
        ),
    );
    let before = cluster.login("alice").await.get("/export").await.ok();
    assert_eq!(before["things_"], "shared", "a member whose name is taken");
    let rows = before["things"]["things"].as_array().unwrap();
    assert_eq!(
        rows[0],
        json!({"n": 1, "ratio": 0.30000000000000004, "raw": {"base64": "/wA="}, "note": "a'?"})
    );
    assert_eq!((&rows[1], rows.len()), (&json!({"n": 2, "ratio": null, "raw": null, "note": null}), 999));
    for (to, counts) in [(1, [1, 999]), (0, [1000, 0])] {
        move_alice(&cluster, to).await.unwrap();
        assert_eq!(cluster.login("alice").await.get("/export").await.ok(), before);
        assert_eq!([0, 1].map(|node| cluster.nodes[node].shard.count("things")), counts);
    }
}

#[tokio::test]
async fn rows_move_unchanged_whatever_their_columns() {
    every_kind_of_value_survives_moves(Cluster::plan(2)).await;
}

#[tokio::test]
#[ignore = "needs a database server"]
async fn rows_move_unchanged_between_sqlite_and_a_server() {
    let mut cluster = Cluster::plan(2);
    cluster.nodes[0].shard = Store::sqlite(cluster.folder(), "small");
    cluster.nodes[1].shard = Store::on_server();
    every_kind_of_value_survives_moves(cluster).await;
}

#[tokio::test]
async fn an_extensions_rows_come_back_from_a_backup_also_into_its_next_version() {
    let mut cluster =
        Cluster::plan(1).with_backups().adjusted(|_, settings| add(settings, THINGS)).launch().await;
    cluster.login("alice").await.increment().await.ok();
    insert_things(&cluster.nodes[0].shard, "(1, 1, 0.30000000000000004, X'FF00', 'a''?')");
    // The node writes the snapshot, so this binary need not know its tables.
    cluster.eyrie("backup").await.unwrap();
    assert!(cluster.eyrie("users restore 1 --from latest").await.unwrap_err().contains("extension `things`"));

    cluster.adjust = |_, settings| add(settings, NEWER_THINGS);
    cluster.restart(Role::Node(0)).await;
    cluster.nodes[0].shard.sql("DELETE FROM things");
    let mut settings = Settings::read(Some(&cluster.folder().join("eyrie.toml")), &[]).unwrap();
    add(&mut settings, NEWER_THINGS);
    let backups = settings.backups(None, cluster.clock.clone()).unwrap();
    backups
        .restore_user(eyrie_node::Uid::new(1), "latest", &Default::default(), &Default::default())
        .await
        .unwrap();
    let row =
        json!({"n": 1, "ratio": 0.30000000000000004, "raw": {"base64": "/wA="}, "note": "a'?", "size": 7});
    assert_eq!(cluster.login("alice").await.get("/export").await.ok()["things"]["things"], json!([row]));
}

#[tokio::test]
async fn a_large_table_that_notes_no_changes_is_moved_exported_and_erased_in_pages() {
    let cluster = Cluster::plan(2).adjusted(|_, settings| add(settings, THINGS)).launch().await;
    cluster.login("alice").await.increment().await.ok();
    let rows: Vec<String> = (0..5000).map(|n| format!("(1, {n}, {n}.5, X'FF', 'x')")).collect();
    insert_things(&cluster.nodes[0].shard, &rows.join(", "));
    let before = cluster.login("alice").await.get("/export").await.ok();
    assert_eq!(
        (before["things"]["things"].as_array().unwrap().len(), &before["things_"]),
        (5000, &json!("shared"))
    );

    let answer = cluster.login("alice").await.get("/export").await;
    let hash = eyrie_shared::hawk::payload_hash(b"application/json", answer.text.as_bytes());
    assert!(answer.header("server-authorization").contains(&hash), "the signature covers the body");

    // Back at once, while the first node may still be dropping its copy.
    for to in [1, 0] {
        move_alice(&cluster, to).await.unwrap();
        assert_eq!(cluster.login("alice").await.get("/export").await.ok(), before);
    }
    cluster.tidy().await;
    let counts = || [0, 1].map(|node| cluster.nodes[node].shard.count("things"));
    assert_eq!(counts(), [5000, 0]);
    cluster.login("alice").await.call("DELETE", "", "").await.ok();
    assert_eq!(counts(), [0, 0]);
}

#[tokio::test]
async fn a_binary_that_lacks_an_extension_moves_none_of_its_users_but_exports_and_erases_them() {
    let only_on_the_first = |role, settings: &mut Settings| {
        if role == Role::Node(0) {
            add(settings, Inventory);
        }
    };
    let mut cluster = Cluster::plan(2).adjusted(only_on_the_first).launch().await;
    let alice = cluster.login("alice").await;
    alice.call("POST", "/inventory/coin", r#"{"add": 3}"#).await.ok();
    alice.call("POST", "/inventory/coin", r#"{"add": -4}"#).await.refused(409, "too-few-items", "too few");
    assert!(
        get(&format!("{}/openapi.json", alice.node())).await.ok()["paths"]["/app/1.0/users/{uid}/inventory"]
            ["get"]["responses"]["401"]
            .is_object()
    );
    let error = move_alice(&cluster, 1).await.unwrap_err();
    assert!(error.contains("`inventory_items`, which no extension of this binary declares"), "{error}");
    assert_eq!(alice.get("/inventory").await.ok(), json!({"coin": 3}));

    cluster.adjust = |_, _| {};
    cluster.restart(Role::Node(0)).await;
    let error = move_alice(&cluster, 1).await.unwrap_err();
    assert!(error.contains("of the extension `inventory`, which this binary lacks"), "{error}");
    assert_eq!(
        alice.get("/export").await.ok()["inventory"]["inventory_items"],
        json!([{"item": "coin", "amount": 3}])
    );
    alice.call("DELETE", "", "").await.ok();
    assert_eq!(cluster.nodes[0].shard.count("inventory_items"), 0);
    move_alice(&cluster, 1).await.unwrap();
}

#[tokio::test]
async fn a_user_who_cannot_be_moved_does_not_hold_up_a_drain() {
    let only_on_the_first = |role, settings: &mut Settings| {
        if role == Role::Node(0) {
            add(settings, Inventory);
        }
    };
    let cluster = Cluster::plan(2).adjusted(only_on_the_first).launch().await;
    cluster.directory.sql("UPDATE nodes SET backoff = id - 1");
    cluster.login("alice").await.call("POST", "/inventory/coin", r#"{"add": 3}"#).await.ok();
    cluster.login("bob").await.increment().await.ok();
    cluster.directory.sql("UPDATE nodes SET backoff = 0");
    let error =
        cluster.eyrie(&format!("nodes drain {} --concurrency 1", cluster.nodes[0].url)).await.unwrap_err();
    assert!(error.contains("after 1 user(s)") && error.contains("inventory_items"), "{error}");
    assert_eq!(cluster.loads(), [1, 1]);
}

#[tokio::test]
async fn the_tables_of_a_missing_extension_are_erased_whichever_refers_to_the_other() {
    let cluster = Cluster::of(1).await;
    let shard = &cluster.nodes[0].shard;
    shard.sql(
        "CREATE TABLE z_bags (uid BIGINT PRIMARY KEY); \
         CREATE TABLE a_items (uid BIGINT PRIMARY KEY, FOREIGN KEY (uid) REFERENCES z_bags (uid)); \
         INSERT INTO z_bags VALUES (1); INSERT INTO a_items VALUES (1); \
         INSERT INTO eyrie_user_tables VALUES ('a_items', 'gone', 1), ('z_bags', 'gone', 1)",
    );
    cluster.login("alice").await.call("DELETE", "", "").await.ok();
    assert_eq!(shard.count("z_bags") + shard.count("a_items"), 0);
}

#[tokio::test]
async fn each_extension_has_its_own_history_and_no_move_drops_a_newer_column() {
    let mut cluster = Cluster::plan(2).adjusted(|_, settings| add(settings, THINGS)).launch().await;
    cluster.login("alice").await.increment().await.ok();
    cluster.nodes[0].shard.sql("INSERT INTO things (uid, n) VALUES (1, 1)");
    cluster.adjust = |_, settings| {
        add(settings, Inventory);
        add(settings, NEWER_THINGS);
    };
    cluster.restart(Role::Node(1)).await;
    let history = cluster.nodes[1].shard.column(
        "version",
        "eyrie_extension_migrations WHERE extension IN ('inventory', 'things') ORDER BY extension, version",
    );
    assert_eq!(history, [1, 1, 2]);

    move_alice(&cluster, 1).await.unwrap();
    assert_eq!(cluster.nodes[1].shard.column("size", "things"), [7]);
    assert!(move_alice(&cluster, 0).await.unwrap_err().contains("is this node older"));

    cluster.kill(Role::Node(1)).await;
    cluster.adjust = |_, settings| add(settings, THINGS);
    assert!(
        cluster.try_start(Role::Node(1)).await.err().unwrap().contains("version 2 of the extension `things`")
    );
}

#[tokio::test]
async fn after_a_newer_binary_has_migrated_the_shard_a_running_node_moves_no_rows_that_it_would_cut() {
    let cluster = Cluster::plan(2).adjusted(|_, settings| add(settings, THINGS)).launch().await;
    cluster.login("alice").await.increment().await.ok();
    let (shard, mut newer) = (&cluster.nodes[0].shard, Settings::default());
    shard.sql("INSERT INTO things (uid, n) VALUES (1, 1)");
    add(&mut newer, NEWER_THINGS);
    let database = eyrie_shared::db::Database::new(shard.url.parse().unwrap(), newer.database);
    newer
        .extensions
        .migrate(eyrie_shared::Service::App, eyrie_migrations::StoreKind::Shard, &database)
        .await
        .unwrap();
    assert!(move_alice(&cluster, 1).await.unwrap_err().contains("has in an older version"));
}

#[tokio::test]
async fn a_handler_gets_around_the_gate_neither_by_forgetting_it_nor_by_writing_in_a_read() {
    let cluster = Cluster::plan(1).adjusted(|_, settings| add(settings, THINGS)).launch().await;
    let alice = cluster.login("alice").await;
    assert_eq!(alice.get("/things").await.ok(), 1);
    assert!(alice.call("POST", "/things", "").await.code >= 500);
    assert_eq!(cluster.nodes[0].shard.count("things"), 0);
    cluster.eyrie("users revoke 1").await.unwrap();
    assert_eq!(alice.get("/things").await.outcome(), (401, "revoked-token"));
}

#[tokio::test]
async fn a_faulty_extension_stops_the_start_and_the_message_names_the_fault() {
    macro_rules! refused {
        ($($field:ident: $value:expr => $message:expr,)*) => {$(
            let cluster = Cluster::plan(1).adjusted(|_, settings| add(settings, Things { $field: $value, ..THINGS }));
            let error = cluster.try_start(Role::Node(0)).await.err().unwrap();
            assert!(error.contains($message), "{error}");
        )*};
    }
    refused! {
        name: "game" => "a name that is taken",
        name: "My Things" => "1 to 32 characters",
        path: "/game/things" => "below /game belong to `game`",
        path: "/records/things" => "below /records belong to `records-api`",
        path: "/{anything}" => "a fixed segment",
        migrations: &[] => "no migration creates it",
        migrations: &["CREATE TABEL things"] => "migration 1 of the extension `things` failed",
        migrations: &["CREATE TABLE things (id INT PRIMARY KEY, uid BIGINT)"] => "must start with an integer column named `uid`",
        migrations: &["CREATE TABLE things (uid BIGINT PRIMARY KEY, day DATE)"] => "`day` has the type `date`",
        migrations: &[CREATE, "CREATE TABLE forgotten (uid BIGINT PRIMARY KEY)"] => "`forgotten` with a `uid`",
    }
}

/// It copies `things` ahead, and changes a row at the fence without a note. Its `audit` is nobody's.
struct Forgetful;

impl Extension for Forgetful {
    fn name(&self) -> &'static str {
        "things"
    }

    fn migrations(&self) -> Vec<Migration> {
        Things { migrations: &[CREATE, "CREATE TABLE audit (uid BIGINT PRIMARY KEY)"], ..THINGS }.migrations()
    }

    fn tables(&self) -> Vec<UserTable> {
        vec![UserTable::new("things").copied_ahead()]
    }

    fn unowned_tables(&self) -> Vec<&'static str> {
        vec!["audit"]
    }

    fn start(&self, setup: &mut Setup) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        setup.before_move(|conn, _| Ok(conn.batch_execute("UPDATE things SET note = 'late' WHERE n = 1")?));
        Ok(())
    }
}

#[tokio::test]
async fn a_change_that_was_not_noted_undoes_the_move_however_late_it_comes() {
    let cluster = Cluster::plan(2).adjusted(|_, settings| add(settings, Forgetful)).launch().await;
    cluster.login("alice").await.increment().await.ok();
    let rows: Vec<String> = (1..=3000).map(|n| format!("(1, {n}, NULL, NULL, NULL)")).collect();
    insert_things(&cluster.nodes[0].shard, &rows.join(", "));
    assert!(move_alice(&cluster, 1).await.unwrap_err().contains("`things` differs"));
    // The second time, the hook changes nothing.
    move_alice(&cluster, 1).await.unwrap();
    assert_eq!(cluster.nodes[1].shard.count("things WHERE note = 'late'"), 1);
}
