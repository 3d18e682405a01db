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
    assert!(
        findings.contains("fsync is off") && findings.contains("synchronous_commit is off"),
        "{findings}"
    );

    server.admin("postgres").sql("ALTER DATABASE store0 RESET synchronous_commit");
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
        crate::moves::there_and_back(&cluster).await;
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
    crate::moves::there_and_back(&cluster).await;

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
