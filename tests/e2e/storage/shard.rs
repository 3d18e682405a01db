use std::time::Duration;

use diesel::RunQueryDsl;
use diesel::connection::SimpleConnection;
use eyrie_migrations::{MigrationError, StoreKind as Kind};
use eyrie_shared::db::{Connection, Database, DatabaseSettings, DbError};
use futures_util::future::join_all;

use crate::support::*;

fn open(store: &Store) -> Database {
    Database::new(store.url.parse().unwrap(), DatabaseSettings::default())
}

#[tokio::test]
async fn several_servers_can_migrate_at_once_and_none_opens_a_newer_schema() {
    let folder = tempfile::tempdir().unwrap();
    // One database can hold all three.
    let store = Store::new(folder.path(), "all");
    for kind in [Kind::Directory, Kind::Shard, Kind::Commons] {
        let databases: Vec<Database> = (0..6).map(|_| open(&store)).collect();
        for outcome in join_all(databases.iter().map(|database| kind.migrate(database))).await {
            outcome.unwrap();
        }
        assert_eq!(kind.migrate(&databases[0]).await.unwrap(), 0);
        store.sql(&format!("INSERT INTO eyrie_migrations VALUES ('{kind}', 99)"));
        assert!(matches!(kind.migrate(&databases[0]).await, Err(MigrationError::Newer { found: 99, .. })));
    }
    assert_eq!(store.texts("SELECT service AS v FROM services"), ["sync-1.5"]);
}

#[tokio::test]
async fn a_write_that_fails_is_undone_alone_although_it_shares_a_commit() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::new(folder.path(), "batch");
    store.sql("CREATE TABLE t (n BIGINT PRIMARY KEY)");
    // Two handles, as two processes would have: writers queue, and nobody sees "locked".
    let databases = [open(&store), open(&store)];
    let write = |n: i64| {
        databases[n as usize % 2].write(0, move |conn| {
            conn.batch_execute(&format!("INSERT INTO t VALUES ({n})"))?;
            match n % 5 {
                3 => Err(DbError::Unexpected("changed its mind".into())),
                4 => Ok(conn.batch_execute("SELECT * FROM missing")?),
                _ => Ok(()),
            }
        })
    };
    let outcomes = join_all((0..200).map(write)).await;
    let acknowledged: Vec<i64> =
        (0..).zip(outcomes).filter(|(_, outcome)| outcome.is_ok()).map(|(n, _)| n).collect();
    assert_eq!(acknowledged, (0..200).filter(|n| n % 5 < 3).collect::<Vec<_>>());
    assert_eq!(store.column("n", "t ORDER BY n"), acknowledged);
}

#[tokio::test]
async fn only_a_repeatable_write_commits_after_its_caller_has_timed_out() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::new(folder.path(), "slow");
    store.sql("CREATE TABLE marks (n INT PRIMARY KEY)");
    let settings = DatabaseSettings { timeout: eyrie_shared::nonzero!(1), ..DatabaseSettings::default() };
    let database = Database::new(store.url.parse().unwrap(), settings);
    for repeatable in [false, true] {
        let (release, released) = std::sync::mpsc::channel::<()>();
        let slow = move |conn: &mut eyrie_shared::db::Connection| {
            conn.batch_execute(&format!("INSERT INTO marks VALUES ({})", i32::from(repeatable)))?;
            let _ = released.recv();
            Ok::<_, DbError>(())
        };
        let outcome =
            if repeatable { database.write_repeatable(0, slow).await } else { database.write(0, slow).await };
        assert!(matches!(outcome, Err(DbError::Busy)));
        drop(release);
    }
    eventually("the late commit", async || store.count("marks") > 0).await;
    assert_eq!(store.column("n", "marks"), [1]);
}

#[tokio::test]
async fn a_panic_or_a_broken_constraint_fails_one_write_and_is_no_outage() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::new(folder.path(), "faulty");
    store.sql("CREATE TABLE marks (n INT PRIMARY KEY, must INT NOT NULL)");
    let database = open(&store);
    let insert = |values: &'static str, panics: bool| {
        database.write(0, move |conn| {
            diesel::sql_query(format!("INSERT INTO marks VALUES {values}")).execute(conn)?;
            assert!(!panics, "on purpose");
            Ok::<_, DbError>(())
        })
    };
    let outcomes = tokio::join!(insert("(1, 1)", true), insert("(2, NULL)", false), insert("(3, 1)", false));
    assert!(
        matches!(outcomes, (Err(DbError::Unexpected(_)), Err(DbError::Unexpected(_)), Ok(()))),
        "{outcomes:?}"
    );
    assert_eq!(store.column("n", "marks"), [3]);
}

#[tokio::test]
async fn a_write_may_go_on_after_a_failed_statement() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::new(folder.path(), "lenient");
    store.sql("CREATE TABLE t (n BIGINT PRIMARY KEY); INSERT INTO t VALUES (0)");
    let database = open(&store);
    let write = |n: i64| {
        move |conn: &mut Connection| {
            let mut insert = |n: i64| conn.batch_execute(&format!("INSERT INTO t VALUES ({n})"));
            // The failure comes first in some, and last in the others.
            let [first, last] = if n % 2 == 0 { [0, n] } else { [n, 0] };
            let outcomes = [insert(first).is_ok(), insert(last).is_ok()];
            Ok::<_, DbError>(outcomes == [first != 0, last != 0])
        }
    };
    for outcome in join_all((1..=20).map(|n| database.write(0, write(n)))).await {
        assert!(outcome.unwrap());
    }
    assert!(database.write(0, write(21)).await.unwrap() && database.long_write(write(22)).await.unwrap());
    assert_eq!(store.column("n", "t ORDER BY n"), (0..=22).collect::<Vec<_>>());
}

#[tokio::test]
#[ignore = "needs a database server"]
async fn two_writes_that_deadlock_both_happen_once() {
    let store = Store::on_server();
    store.sql("CREATE TABLE t (id BIGINT PRIMARY KEY, n BIGINT); INSERT INTO t VALUES (0, 0), (1, 0)");
    let (database, meeting) = (open(&store), std::sync::Arc::new(std::sync::Barrier::new(2)));
    let write = |first: i64| {
        let (meeting, once) = (meeting.clone(), std::sync::Once::new());
        database.write(first, move |conn| {
            conn.batch_execute(&format!("UPDATE t SET n = n + 1 WHERE id = {first}"))?;
            once.call_once(|| _ = meeting.wait());
            Ok::<_, DbError>(conn.batch_execute(&format!("UPDATE t SET n = n + 1 WHERE id = 1 - {first}"))?)
        })
    };
    tokio::try_join!(write(0), write(1)).unwrap();
    assert_eq!(store.column("n", "t"), [2, 2]);
}

#[tokio::test]
async fn text_is_kept_compared_and_sorted_byte_for_byte() {
    use diesel::prelude::*;
    diesel::table!(t (name) { name -> Text });

    let folder = tempfile::tempdir().unwrap();
    let store = Store::new(folder.path(), "text");
    store.sql(&format!("CREATE TABLE t (name {} PRIMARY KEY)", store.pick("TEXT", "VARBINARY(9)", "BYTEA")));
    let (conn, sorted) =
        (&mut store.connect(), ["", "\0", "B", "\\x41", "_", "a", "a\0b", "a ", "b", "é", "🦅"]);
    for name in sorted.iter().rev() {
        diesel::insert_into(t::table).values(t::name.eq(name)).execute(conn).unwrap();
    }
    let names = t::table.select(t::name).order(t::name);
    assert_eq!(names.load::<String>(conn).unwrap(), sorted);
    for length in [0, 1, 3, 11] {
        let (some, rest) = sorted.split_at(length);
        assert_eq!(names.filter(t::name.eq_any(some)).load::<String>(conn).unwrap(), some);
        assert_eq!(names.filter(t::name.ne_all(some)).load::<String>(conn).unwrap(), rest);
    }
}

#[tokio::test]
async fn a_read_cannot_write() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::new(folder.path(), "reads");
    store.sql("CREATE TABLE t (n BIGINT PRIMARY KEY)");
    let insert = |conn: &mut Connection| Ok::<_, DbError>(conn.batch_execute("INSERT INTO t VALUES (1)")?);
    let database = open(&store);
    assert!(database.read(insert).await.is_err() && database.snapshot(insert).await.is_err());
    assert_eq!(store.count("t"), 0);
}

#[tokio::test]
async fn commits_are_durable() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::new(folder.path(), "durable");
    if store.dialect() == Dialect::Sqlite {
        assert_eq!(store.column("synchronous", "pragma_synchronous"), [2]);
    }
    assert_eq!(open(&store).audit().await.unwrap().pop().map(|risk| risk.text), None);
}

#[tokio::test]
async fn a_busy_pool_gives_up_and_then_recovers() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::new(folder.path(), "busy");
    let one = 1.try_into().unwrap();
    let database = Database::new(
        store.url.parse().unwrap(),
        DatabaseSettings { pool_size: one, timeout: one, ..DatabaseSettings::default() },
    );
    let (release, held) = std::sync::mpsc::channel::<()>();
    let held = std::sync::Mutex::new(held);
    let stuck = database.snapshot(move |_| {
        Ok::<_, DbError>(held.lock().unwrap().recv_timeout(Duration::from_secs(60)).is_ok())
    });
    assert!(matches!(stuck.await, Err(DbError::Busy)));
    let select = |conn: &mut Connection| Ok::<_, DbError>(diesel::sql_query("SELECT 1").execute(conn)?);
    database.snapshot(select).await.unwrap();
    drop(release);
}

#[tokio::test]
async fn a_locked_shard_gives_503_and_the_write_does_not_happen_later() {
    let cluster = Cluster::plan(1).with("database__timeout", 1).launch().await;
    let alice = cluster.login("alice").await;
    alice.increment().await.ok();
    let lock = cluster.nodes[0].shard.lock("gates");
    alice.increment().await.refused(503, "unavailable", "too busy");
    assert_eq!(alice.number().await, 1);
    drop(lock);
    assert_eq!(alice.increment().await.ok()["number"], 2);
}

#[tokio::test]
async fn each_table_that_holds_a_users_rows_moves_with_them() {
    let cluster = Cluster::of(1).await;
    let shard = &cluster.nodes[0].shard;
    let mut tables = shard.texts(shard.pick(
"SELECT m.name AS v FROM sqlite_master m, pragma_table_info(m.name) c WHERE m.type = 'table' AND c.name = 'uid'",
"SELECT table_name AS v FROM information_schema.columns WHERE table_schema = DATABASE() AND column_name = 'uid'",
"SELECT table_name AS v FROM information_schema.columns WHERE table_schema = current_schema() AND column_name = 'uid'",
));
    let mut moving = [
        eyrie_node::user_tables(),
        ["gates", "eyrie_seals", "eyrie_copies", "eyrie_copy_changes", "eyrie_unfinished_writes"]
            .map(String::from)
            .into(),
    ]
    .concat();
    tables.sort();
    moving.sort();
    assert_eq!(tables, moving, "list the table in its extension's `tables`");
}

#[tokio::test]
async fn a_node_serves_without_the_token_server_and_keeps_every_acknowledged_write_through_kill_9() {
    let mut cluster = Cluster::plan(1).apart().launch().await;
    let players = join_all(["a", "b", "c", "d"].map(|subject| cluster.login(subject))).await;
    cluster.kill(Role::TokenServer).await;
    let play = async |player: &Session| {
        let mut acknowledged = 0;
        while player
            .request("POST", "/game/increment", "")
            .send()
            .await
            .is_ok_and(|reply| reply.status() == 200)
        {
            acknowledged += 1;
        }
        acknowledged
    };
    let crash = async {
        eventually("the players are under way", async || players[0].number().await > 30).await;
        cluster.kill(Role::Node(0)).await;
    };
    let (counts, ()) = tokio::join!(join_all(players.iter().map(play)), crash);
    cluster.start(Role::Node(0)).await;
    for (player, acknowledged) in players.iter().zip(counts) {
        // One more may have been committed without its reply.
        assert!(acknowledged > 0 && (acknowledged..=acknowledged + 1).contains(&player.number().await));
    }
}

#[tokio::test]
#[ignore = "needs a database server"]
async fn a_cached_statement_is_prepared_once() {
    use eyrie_shared::db::ExecuteCached;
    let store = Store::on_server();
    let mut conn = store.connect();
    conn.batch_execute("CREATE TABLE t (n BIGINT)").unwrap();
    for n in 0..50_i64 {
        diesel::sql_query(store.pick("", "INSERT INTO t VALUES (?)", "INSERT INTO t VALUES ($1)"))
            .bind::<diesel::sql_types::BigInt, _>(n)
            .execute_cached(&mut conn)
            .unwrap();
    }
    let prepared = store.pick("", "SELECT variable_value FROM information_schema.session_status WHERE variable_name = 'com_stmt_prepare'", "SELECT 51 - MAX(generic_plans + custom_plans) AS variable_value FROM pg_prepared_statements");
    conn.batch_execute(&format!("CREATE TABLE prepared AS {prepared}")).unwrap();
    assert_eq!(
        (store.count("prepared WHERE variable_value < 10"), store.column("MAX(n)", "t")),
        (1, vec![49])
    );
}
