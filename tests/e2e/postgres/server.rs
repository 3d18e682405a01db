//! What is particular to PostgreSQL: ways to connect to it, its counters, and its settings.

use diesel::connection::SimpleConnection;
use eyrie_shared::db::{Connection, Database, DbError};

use crate::support::postgres::*;
use crate::support::*;

/// Tells whether the connection is encrypted.
fn connect(url: &str) -> Result<bool, String> {
    Connection::open(&url.parse()?).map_err(|error| error.to_string())?;
    Ok(Store::at(url.to_owned()).count("pg_stat_ssl WHERE ssl AND pid = pg_backend_pid()") == 1)
}

/// A cluster whose stores are databases of an ordinary user's, which it reaches on `port`.
fn cluster_on(server: &Postgres, port: u16, nodes: usize) -> Cluster {
    let (admin, mut cluster) = (server.admin("postgres"), Cluster::plan(nodes));
    admin.sql("CREATE USER eyrie PASSWORD 'p@ss ''w\\ord'");
    let shards = cluster.nodes.iter_mut().map(|node| &mut node.shard);
    for (index, store) in [&mut cluster.directory, &mut cluster.commons].into_iter().chain(shards).enumerate()
    {
        admin.sql(&format!("CREATE DATABASE store{index} OWNER eyrie"));
        *store = Store::at(format!("postgresql://eyrie:p%40ss%20%27w%5Cord@127.0.0.1:{port}/store{index}"));
    }
    cluster
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs and openssl"]
async fn a_url_that_asks_for_tls_never_connects_without_it() {
    let mut server = Postgres::install().await;
    let (folder, port) = (server.folder.path().to_owned(), server.port);
    let path = folder.display();
    issue_certificate(&folder, "db", "localhost").await;
    issue_certificate(&folder, "other", "localhost").await;
    give_to_server(&folder.join("db.key"), 0o600);
    let at =
        |host: &str, query: &str| connect(&format!("postgres://postgres@{host}:{port}/postgres?{query}"));
    let (ours, theirs) =
        (format!("sslrootcert={path}/db-ca.pem"), format!("sslrootcert={path}/other-ca.pem"));

    server.start(&[]).await;
    assert_eq!([at("localhost", ""), at("localhost", "sslmode=prefer")], [Ok(false), Ok(false)]);
    for query in ["sslmode=require", "ssl=true", &ours, &format!("sslmode=verify-full&{ours}")] {
        assert!(at("localhost", query).unwrap_err().contains("SSL was required"), "{query}");
    }

    server
        .start(&["ssl=on", &format!("ssl_cert_file={path}/db.pem"), &format!("ssl_key_file={path}/db.key")])
        .await;
    assert_eq!(at("localhost", "sslmode=disable"), Ok(false));
    for (host, mode) in [("localhost", "verify-full"), ("127.0.0.1", "verify-ca"), ("127.0.0.1", "require")] {
        assert_eq!(at(host, &format!("sslmode={mode}&{ours}")), Ok(true));
        assert!(
            at(host, &format!("sslmode={mode}&{theirs}")).unwrap_err().contains("certificate verify failed")
        );
    }
    assert!(at("127.0.0.1", &format!("sslmode=verify-full&{ours}")).unwrap_err().contains("does not match"));
    assert!(
        at("localhost", "sslmode=require&sslrootcert=missing.pem")
            .unwrap_err()
            .contains("cannot read missing.pem")
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn a_socket_takes_the_systems_user_and_a_port_takes_a_password() {
    let mut server = Postgres::install().await;
    let rules =
        "local postgres postgres trust\nlocal all all peer\nhost all all 127.0.0.1/32 scram-sha-256\n";
    std::fs::write(server.data().join("pg_hba.conf"), rules).unwrap();
    server.start(&[]).await;
    let mut whoami = tokio::process::Command::new("id");
    whoami.arg("-un");
    let me = finish(whoami).await.unwrap().trim().to_owned();
    let mut cluster = cluster_on(&server, server.port, 1);
    server.admin("postgres").sql(&format!("CREATE USER \"{me}\" IN ROLE eyrie"));
    let (socket, port) = (server.folder.path().display().to_string(), server.port);
    cluster.directory.url = format!("postgres:///store0?host={socket}&port={port}");
    cluster.commons.url = format!("postgres://{}:{port}/store1", socket.replace('/', "%2F"));
    let cluster = cluster.launch().await;
    assert_eq!(cluster.login("alice").await.increment().await.ok()["number"], 1);
    assert_eq!(cluster.directory.texts("SELECT current_user AS v"), [me]);

    for (url, cause) in [
        (format!("postgres://eyrie@/store0?host={socket}&port={port}"), "Peer authentication failed"),
        (format!("postgres://eyrie:hunter2@127.0.0.1:{port}/store0"), "password authentication failed"),
        (cluster.nodes[0].shard.url.replace("store2", "typo"), "database \"typo\" does not exist"),
    ] {
        let error = connect(&url).unwrap_err();
        assert!(error.contains(cause) && !error.contains("hunter2") && !error.contains('\n'), "{error}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn doctor_names_unsafe_settings_and_a_crash_loses_nothing() {
    let mut server = Postgres::install().await;
    server.start(&["fsync=off"]).await;
    let cluster = cluster_on(&server, server.port, 1).launch().await;
    server.admin("postgres").sql("ALTER DATABASE store0 SET synchronous_commit = off");
    let findings = cluster.eyrie("doctor").await.unwrap_err();
    assert!(findings.contains("fsync is off") && !findings.contains("synchronous_commit"), "{findings}");

    // Eyrie's own connections wait for the disk all the same.
    server.start(&[]).await;
    let players = Players::start(&cluster, 3).await;
    players.go_on().await;
    server.crash().await;
    assert_eq!(cluster.ask("bob", json!({})).await.code, 503);
    server.start(&[]).await;
    players.check().await;
    cluster.eyrie("doctor").await.unwrap();
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs and pgbouncer"]
async fn everything_works_through_pgbouncer_in_transaction_mode() {
    // It either refuses the settings that come with a login, or drops them.
    for ignored in ["", "options"] {
        let mut server = Postgres::install().await;
        server.start(&["fsync=off"]).await;
        let (folder, port) = (server.folder.path(), free_ports(1));
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = trust\nauth_file = users\npool_mode = transaction\ndefault_pool_size = 4\n\
             server_round_robin = 1\nignore_startup_parameters = {ignored}\n",
            server.port
        );
        std::fs::write(folder.join("pgbouncer.ini"), settings).unwrap();
        std::fs::write(folder.join("users"), "\"eyrie\" \"\"\n").unwrap();
        let mut pgbouncer = server_command("pgbouncer", folder);
        pgbouncer.arg("pgbouncer.ini");
        let _pgbouncer = Process::spawn(pgbouncer, folder).listening(port).await;

        let cluster = cluster_on(&server, port, 2).launch().await;
        crate::storage::moves::there_and_back(&cluster).await;
        let players = Players::start(&cluster, 8).await;
        cluster.eyrie(&format!("nodes drain {}", cluster.nodes[0].url)).await.unwrap();
        players.check().await;

        let shard = &cluster.nodes[1].shard;
        let database = Database::new(shard.url.parse().unwrap(), Default::default());
        let erase = |conn: &mut Connection| Ok::<_, DbError>(conn.batch_execute("DELETE FROM games")?);
        assert!(database.read(erase).await.is_err() && shard.count("games") >= 8);
        // Its other clients find the server's sessions as they were.
        for _ in 0..4 {
            let changed = "pg_settings WHERE source = 'session' AND name NOT IN ('application_name', 'client_encoding', 'TimeZone')";
            assert_eq!([shard.count(changed), shard.count("pg_prepared_statements")], [0, 0]);
        }
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and MariaDB"]
async fn a_user_and_a_whole_store_go_between_postgres_and_mariadb() {
    let mut cluster = Cluster::plan(2);
    let [postgres, mariadb] = ["POSTGRES", "MYSQL"].map(|kind| {
        let name = format!("EYRIE_TEST_{kind}_URL");
        std::env::var(&name).expect(&name)
    });
    (cluster.nodes[0].shard, cluster.nodes[1].shard) = (Store::on(&postgres), Store::on(&mariadb));
    let mut cluster = cluster.launch().await;
    crate::storage::moves::there_and_back(&cluster).await;

    let export = cluster.login("alice").await.get("/export").await.ok();
    for (index, server) in [mariadb, postgres].iter().enumerate() {
        cluster.kill(Role::TokenServer).await;
        let old = std::mem::replace(&mut cluster.directory, Store::on(server));
        std::fs::write(
            cluster.folder().join("new.toml"),
            format!("[directory]\nurl = '{}'", cluster.directory.url),
        )
        .unwrap();
        cluster.eyrie(&format!("import directory {} --config new.toml", old.url)).await.unwrap();
        cluster.start(Role::TokenServer).await;
        assert_eq!(cluster.login("alice").await.get("/export").await.ok(), export);
        assert_eq!(cluster.login(&format!("new{index}")).await.uid, old.column("MAX(uid)", "users")[0] + 1);
    }
}

/// Sealing goes through a new node's users once, which is no request's doing.
async fn sealed(directory: &Store) {
    eventually("the users are sealed", async || directory.count("eyrie_marks WHERE sealed_with <> 0") == 1)
        .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn a_request_of_a_large_user_reads_no_more_than_it_needs() {
    let mut server = Postgres::install().await;
    server.start(&["fsync=off", "autovacuum=off"]).await;
    let mut cluster = cluster_on(&server, server.port, 1).for_sync().launch().await;
    let (alice, shard) = (cluster.sync_login("alice").await, server.admin("store2"));
    let records = json!([{"id": "a", "payload": ""}, {"id": "b", "payload": ""}, {"id": "c"}]);
    alice.post("/storage/tabs", records.clone()).await.ok();
    sealed(&server.admin("store0")).await;
    // The statistics say that users are small. Then one of them grows, and so does the directory.
    let fill = |uid| {
        format!(
            "INSERT INTO eyrie_records SELECT {uid}, 1, n::text::bytea, 1, NULL, NULL, 0, '' FROM generate_series(1, 20000) n"
        )
    };
    shard.sql(&format!("{}; ANALYZE; {}", fill("n + 1"), fill("1")));
    let directory = server.admin("store0");
    directory.sql("INSERT INTO users SELECT n + 1, service, n || '@old', 0, '', 1, NULL, nodeid FROM users, generate_series(1, 20000) n");

    alice.post("/storage/tabs", records.clone()).await.ok();
    alice.put("/storage/tabs/a", json!({"payload": "new"})).await.ok();
    assert_eq!(alice.get("/storage/tabs?ids=a,b&sort=oldest").await.ok(), json!(["b", "a"]));
    assert_eq!(alice.get("/storage/tabs?limit=1").await.ok(), json!(["a"]));
    alice.call("DELETE", "/storage/tabs?ids=b,c", "").await.ok();
    alice.get("/info/quota").await.ok();
    cluster.sync_login("alice").await;
    cluster.sync_login("bob").await;

    // A session reports what it has read when it ends.
    for role in [Role::Node(0), Role::TokenServer] {
        cluster.kill(role).await;
    }
    let others = "pg_stat_activity WHERE usename = 'eyrie'";
    shard.sql(&format!("SELECT pg_terminate_backend(pid, 5000) FROM {others}"));
    for (store, table) in [(&shard, "eyrie_records"), (&directory, "users")] {
        let read =
            store.column("SUM(idx_tup_read)", &format!("pg_stat_user_indexes WHERE relname = '{table}'"))[0];
        assert!((1..1000).contains(&read), "{read} entries of {table}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn a_batch_of_logins_that_was_planned_for_few_users_does_not_read_them_all() {
    let mut server = Postgres::install().await;
    server.start(&["fsync=off", "autovacuum=off"]).await;
    let mut cluster = cluster_on(&server, server.port, 1).for_sync().launch().await;
    let (directory, names) = (server.admin("store0"), Vec::from_iter((0..16).map(|n| format!("user{n}"))));
    for round in 0..8 {
        if round == 4 {
            sealed(&directory).await;
            directory.sql("INSERT INTO users SELECT n + 99, service, n || '@old', 0, '', 1, NULL, nodeid FROM (SELECT * FROM users LIMIT 1) one, generate_series(1, 20000) n");
        }
        futures_util::future::join_all(names.iter().map(|name| cluster.sync_login(name))).await;
    }
    for role in [Role::Node(0), Role::TokenServer] {
        cluster.kill(role).await;
    }
    directory.sql("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = 'eyrie'");
    let read = directory.column("SUM(idx_tup_read)", "pg_stat_user_indexes WHERE relname = 'users'")[0];
    assert!((1..5000).contains(&read), "{read} entries of users");
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn a_counter_that_an_operator_has_restarted_is_never_lowered() {
    let mut server = Postgres::install().await;
    server.start(&["fsync=off"]).await;
    let admin = server.admin("postgres");
    admin.sql("CREATE TABLE t (id BIGINT GENERATED BY DEFAULT AS IDENTITY); INSERT INTO t VALUES (7)");
    let mut conn = Connection::open(&admin.url.parse().unwrap()).unwrap();
    assert_eq!(conn.id_counter("t").unwrap(), None);
    for (restart, next) in [(5, 8), (1000, 1001)] {
        admin.sql(&format!("ALTER SEQUENCE t_id_seq RESTART WITH {restart}"));
        assert_eq!(conn.id_counter("t").unwrap(), Some(restart - 1));
        conn.catch_up_id_counter("t", "id").unwrap();
        assert_eq!(admin.column("nextval('t_id_seq')", "t"), [next]);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn a_role_without_a_right_or_a_wrong_schema_is_refused_with_its_cause() {
    let mut server = Postgres::install().await;
    server.start(&[]).await;
    let (cluster, admin) = (cluster_on(&server, server.port, 1).launch().await, server.admin("store0"));
    cluster.login("alice").await;
    admin.sql("CREATE USER guest; CREATE SCHEMA empty");
    let guest = format!("postgres://guest@127.0.0.1:{}/store0", server.port);
    let as_guest = async |command: &str| {
        let mut eyrie = eyrie_command(cluster.folder(), &[command]);
        eyrie.env("EYRIE_DIRECTORY__URL", &guest);
        finish(eyrie).await
    };
    assert!(as_guest("doctor").await.unwrap_err().contains("permission denied for table eyrie_migrations"));
    admin.sql("GRANT ALL ON ALL TABLES IN SCHEMA public TO guest; GRANT USAGE ON ALL SEQUENCES IN SCHEMA public TO guest");
    assert!(as_guest("doctor").await.unwrap_err().contains("GRANT USAGE, UPDATE"));
    admin.sql("GRANT UPDATE ON ALL SEQUENCES IN SCHEMA public TO guest");
    as_guest("recover").await.unwrap();

    let mut doctor = eyrie_command(cluster.folder(), &["doctor"]);
    doctor.env("EYRIE_DIRECTORY__URL", guest.replace("store0", "postgres"));
    assert!(finish(doctor).await.unwrap_err().contains("GRANT CREATE ON SCHEMA public"));

    for schemas in ["missing,public", "empty,public"] {
        let error = connect(&format!("{}&options=-csearch_path={schemas}", admin.url)).unwrap_err();
        assert!(error.contains("the tables would be in \"public\""), "{error}");
    }
}
