//! What a database's URL says about TLS and ports, against real servers.

use diesel::RunQueryDsl;
use diesel::dsl::sql;
use diesel::sql_types::Text;
use eyrie_shared::db::Connection;

use crate::faults::replicas::Member;
use crate::support::*;

/// Tells whether the connection is encrypted.
fn connect(url: &str) -> Result<bool, String> {
    let mut conn = Connection::open(&url.parse()?).map_err(|error| error.to_string())?;
    let cipher =
        "SELECT variable_value FROM information_schema.session_status WHERE variable_name = 'ssl_cipher'";
    Ok(!sql::<Text>(cipher).get_result::<String>(&mut conn).unwrap().is_empty())
}

#[tokio::test]
#[ignore = "needs mariadbd and openssl"]
async fn a_url_that_asks_for_tls_never_connects_without_it() {
    let folder = tempfile::tempdir().unwrap();
    let (member, path) = (Member::install(folder.path()).await, folder.path().display());
    issue_certificate(folder.path(), "db", "localhost").await;
    issue_certificate(folder.path(), "other", "localhost").await;
    let at = |host: &str, query: &str| connect(&format!("mysql://root@{host}:{}/mysql?{query}", member.port));

    let mut without_tls = member.start(&[]).await;
    // This server has no default socket, so `localhost` works only by its port.
    assert_eq!([at("localhost", ""), at("localhost", "ssl-mode=PREFERRED")], [Ok(false), Ok(false)]);
    for query in [
        "ssl-mode=VERIFY_IDENTITY",
        "sslmode=require",
        "tls=true",
        "tls=skip-verify",
        &format!("ssl_ca={path}/db-ca.pem"),
    ] {
        assert!(at("localhost", query).unwrap_err().contains("SSL is required"), "{query}");
    }
    without_tls.kill().await;

    let _with_tls =
        member.start(&[format!("--ssl-cert={path}/db.pem"), format!("--ssl-key={path}/db.key")]).await;
    let (ours, theirs) = (format!("ssl-ca={path}/db-ca.pem"), format!("ssl-ca={path}/other-ca.pem"));
    for mode in ["ssl-mode=VERIFY_IDENTITY", "sslmode=verify-full", "tls=true"] {
        assert_eq!(at("localhost", &format!("{mode}&{ours}")), Ok(true));
        for (host, ca) in [("localhost", &*theirs), ("localhost", ""), ("127.0.0.1", &ours)] {
            assert!(at(host, &format!("{mode}&{ca}")).unwrap_err().contains("TLS"), "{host} {mode} {ca}");
        }
    }
    assert_eq!([at("127.0.0.1", "sslmode=require"), at("127.0.0.1", &ours)], [Ok(true), Ok(true)]);
    assert!(at("localhost", &format!("sslmode=require&{theirs}")).unwrap_err().contains("certificate"));
    assert!(at("localhost", "ssl-ca=missing.pem").unwrap_err().contains("cannot read missing.pem"));
}

async fn redis_with(cluster: &Cluster, port: u16, arguments: &str) -> Process {
    let mut command = tokio::process::Command::new("redis-server");
    command.args(format!("{arguments} --bind 127.0.0.1").split(' ')).current_dir(cluster.folder());
    Process::spawn(command, cluster.folder()).listening(port).await
}

#[tokio::test]
#[ignore = "needs redis-server and openssl"]
async fn nonces_go_to_redis_over_tls_if_its_certificate_is_trusted() {
    let (cluster, port) = (Cluster::plan(1), free_ports(1));
    issue_certificate(cluster.folder(), "redis", "localhost").await;
    issue_certificate(cluster.folder(), "other", "localhost").await;
    let options = format!(
        "--port 0 --tls-port {port} --tls-cert-file redis.pem --tls-key-file redis.key --tls-auth-clients no"
    );
    let _redis = redis_with(&cluster, port, &options).await;
    cluster.write_settings(Role::Node(0));
    let doctor = async |host: &str, ca: &str| {
        let mut doctor = eyrie_command(cluster.folder(), &["doctor", "--config", "node0.toml"]);
        doctor.env("EYRIE_NODE__REDIS_URL", format!("rediss://{host}:{port}")).env("SSL_CERT_FILE", ca);
        finish(doctor).await
    };
    assert!(doctor("localhost", "redis-ca.pem").await.unwrap().contains("it takes writes"));
    assert!(doctor("localhost", "other-ca.pem").await.unwrap_err().contains("certificate"));
    assert!(doctor("127.0.0.1", "redis-ca.pem").await.unwrap_err().contains("certificate"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_sentinel_or_a_cluster_is_refused_by_name() {
    let (mut cluster, port) = (Cluster::plan(1), free_ports(3));
    std::fs::write(cluster.folder().join("sentinel.conf"), "").unwrap();
    let _sentinel = redis_with(&cluster, port, &format!("sentinel.conf --sentinel --port {port}")).await;
    let _member = redis_with(
        &cluster,
        port + 1,
        &format!("--cluster-enabled yes --port {} --cluster-port {}", port + 1, port + 2),
    )
    .await;
    for (url, cause) in [
        (format!("redis://127.0.0.1:{port}"), "Sentinel"),
        (format!("redis+sentinel://127.0.0.1:{port}/primary"), "Sentinel"),
        (format!("redis://127.0.0.1:{}", port + 1), "cluster"),
        (format!("redis://127.0.0.1:{port},127.0.0.1:{}", port + 1), "cluster"),
    ] {
        cluster.set("node__redis_url", &url);
        let error = cluster.try_start(Role::Node(0)).await.err().unwrap();
        assert!(error.contains(cause), "{url}: {error}");
    }
}
