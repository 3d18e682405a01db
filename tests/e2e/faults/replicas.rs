//! Several processes on one shard, and a database that is itself a cluster.

use std::path::Path;

use futures_util::future::join_all;
use tokio::process::Command;

use crate::support::*;

pub async fn redis(folder: &Path, port: u16) -> Process {
    let mut command = Command::new("redis-server");
    command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""]).current_dir(folder);
    Process::spawn(command, folder).listening(port).await
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn replicas_share_their_nonces() {
    let (plan, port) = (Cluster::plan(1), free_ports(1));
    let mut server = redis(plan.folder(), port).await;
    let mut cluster = plan.with("node__redis_url", format!("redis://127.0.0.1:{port}")).launch().await;
    let strict = cluster.replica(Role::Node(0)).await.0;
    cluster.set("node__serve_without_redis", true);
    let lenient = cluster.replica(Role::Node(0)).await.0;
    cluster.manual.advance(1);

    let alice = cluster.login("alice").await;
    let (url, first) = (format!("{}/game/increment", alice.endpoint), alice.node());
    let sign = || alice.sign("POST", &url, None, 0);
    let post = |replica: &str, header: &str| {
        send(request("POST", &url.replace(first, replica)).header("authorization", header))
    };
    for _ in 0..10 {
        let header = sign();
        let answers = join_all([first, &strict, &lenient].map(|replica| post(replica, &header))).await;
        assert_eq!(answers.iter().filter(|answer| answer.outcome() == (401, "replayed-nonce")).count(), 2);
    }
    join_all([first, &strict, &lenient].repeat(10).into_iter().map(|replica| post(replica, &sign()))).await;
    assert_eq!(alice.number().await, 40);

    let served = sign();
    post(first, &served).await.ok();
    let doctor = || {
        let mut doctor = eyrie_command(cluster.folder(), &["doctor", "--config", "node0.toml"]);
        doctor.env("EYRIE_NODE__REDIS_URL", format!("redis://127.0.0.1:{port}"));
        finish(doctor)
    };
    assert!(doctor().await.unwrap().contains("it takes writes"));
    server.kill().await;
    assert!(doctor().await.unwrap_err().contains("Redis"));
    post(&strict, &sign()).await.refused(503, "unavailable", "nonces");
    assert_eq!(get(&format!("{strict}/__heartbeat__")).await.code, 503);
    let header = sign();
    post(&lenient, &header).await.ok();
    assert_eq!(post(&lenient, &header).await.outcome(), (401, "replayed-nonce"));

    // Redis comes back empty, and what it has forgotten cannot be replayed.
    cluster.manual.advance(1);
    let _server = redis(cluster.folder(), port).await;
    eventually("the replica reconnects", async || post(&strict, &sign()).await.code == 200).await;
    assert_eq!(post(&strict, &served).await.outcome(), (401, "stale-timestamp"));
}

/// A MariaDB server of the test's own.
pub struct Member {
    pub port: u16,
    options: Vec<String>,
    folder: std::path::PathBuf,
}

impl Member {
    pub async fn install(parent: &Path) -> Self {
        let port = free_ports(4);
        let folder = parent.join(format!("mariadb{port}"));
        let mut options = vec!["--no-defaults".to_owned(), format!("--datadir={}/data", folder.display())];
        // A server that starts deletes the temporary tables that it finds, another's too.
        options.push(format!("--tmpdir={}", folder.display()));
        std::fs::create_dir(&folder).unwrap();
        // Galera's state transfer fails as root.
        if finish({
            let mut id = Command::new("id");
            id.arg("-u");
            id
        })
        .await
        .unwrap()
        .trim()
            == "0"
        {
            for (program, argument, path) in [("chmod", "755", parent), ("chown", "mysql", &folder)] {
                assert!(Command::new(program).arg(argument).arg(path).status().await.unwrap().success());
            }
            options.push("--user=mysql".to_owned());
        }
        let mut install = Command::new("mariadb-install-db");
        install.args(&options).args([
            "--auth-root-authentication-method=normal",
            "--skip-test-db",
            "--innodb-log-file-size=8M",
        ]);
        finish(install).await.unwrap();
        options.extend([
            "--bind-address=127.0.0.1".to_owned(),
            "--innodb-log-file-size=8M".to_owned(),
            format!("--port={port}"),
        ]);
        options.push(format!("--socket={}/socket", folder.display()));
        Self { port, options, folder }
    }

    pub fn url(&self) -> String {
        format!("mysql://root@127.0.0.1:{}", self.port)
    }

    pub async fn start(&self, more: &[String]) -> Process {
        let mut command = Command::new("mariadbd");
        command.args(&self.options).args(more).current_dir(&self.folder);
        let process = Process::spawn(command, self.folder.parent().unwrap()).listening(self.port).await;
        let database = eyrie_shared::db::Database::new(
            format!("{}/mysql", self.url()).parse().unwrap(),
            Default::default(),
        );
        eventually("MariaDB is ready", async || database.ping().await.is_ok()).await;
        process
    }
}

#[tokio::test]
#[ignore = "needs mariadbd, galera-4, rsync, lsof and haproxy"]
async fn a_galera_member_dies_under_load_and_no_write_is_lost_or_doubled() {
    let folder = tempfile::tempdir().unwrap();
    let members = join_all((0..3).map(|_| Member::install(folder.path()))).await;
    let addresses: Vec<String> =
        members.iter().map(|member| format!("127.0.0.1:{}", member.port + 1)).collect();
    let mut running = Vec::new();
    for (member, address) in members.iter().zip(&addresses) {
        let options = format!(
            "--wsrep-on=ON --wsrep-provider=/usr/lib/galera/libgalera_smm.so --wsrep-cluster-address=gcomm://{} \
             --wsrep-node-address={address} --wsrep-sst-method=rsync --wsrep-sst-receive-address=127.0.0.1:{} \
             --wsrep-provider-options=gmcast.listen_addr=tcp://{address};ist.recv_addr=127.0.0.1:{};gcache.size=16M \
             --binlog-format=ROW --innodb-autoinc-lock-mode=2 --wsrep-sync-wait=7 --innodb-flush-log-at-trx-commit=1 {}",
            addresses.join(","),
            member.port + 2,
            member.port + 3,
            if running.is_empty() { "--wsrep-new-cluster" } else { "" },
        );
        running.push(member.start(&options.split_whitespace().map(String::from).collect::<Vec<_>>()).await);
    }
    let port = free_ports(1);
    let servers = members.iter().zip(["", "backup", "backup"]).map(|(member, rank)| {
        format!(
            "  server m{0} 127.0.0.1:{0} check inter 250 fall 2 on-marked-down shutdown-sessions {rank}\n",
            member.port
        )
    });
    let config = format!(
        "listen galera\n  bind 127.0.0.1:{port}\n  mode tcp\n  timeout connect 1s\n  timeout client 1h\n  timeout server 1h\n  option mysql-check user root\n"
    );
    std::fs::write(folder.path().join("haproxy.cfg"), config + &servers.collect::<String>()).unwrap();
    let mut haproxy = Command::new("haproxy");
    haproxy.args(["-db", "-f"]).arg(folder.path().join("haproxy.cfg"));
    let _haproxy = Process::spawn(haproxy, folder.path()).listening(port).await;

    let (proxy, mut cluster) = (format!("mysql://root@127.0.0.1:{port}"), Cluster::plan(2).apart());
    (cluster.directory, cluster.commons) = (Store::on(&proxy), Store::on(&proxy));
    cluster.nodes.iter_mut().for_each(|node| node.shard = Store::on(&proxy));
    let mut cluster = cluster.launch().await;
    cluster.eyrie("doctor").await.unwrap();

    // A replica on another member makes commits conflict, and they are retried.
    let direct = cluster.nodes[0].shard.url.replace(&proxy, &members[2].url());
    cluster.set("node__database_url", direct);
    let (replica, servers) = cluster.replica(Role::Node(0)).await;
    let racer = cluster.login("racer").await;
    let url = format!("{}/game/increment", racer.endpoint);
    let race = async |replica: &str| {
        let mut acknowledged = 0;
        for _ in 0..50 {
            let answer = send(
                request("POST", &url.replace(racer.node(), replica))
                    .header("authorization", racer.sign("POST", &url, None, 0)),
            )
            .await;
            assert!(matches!(answer.code, 200 | 503), "{answer:?}");
            acknowledged += i64::from(answer.code == 200);
        }
        acknowledged
    };
    let acknowledged: i64 = join_all([racer.node(), &replica].map(race)).await.iter().sum();
    let conflicts = "information_schema.global_status WHERE variable_name IN ('wsrep_local_cert_failures', 'wsrep_local_bf_aborts') AND variable_value > 0";
    assert!(acknowledged > 90 && cluster.directory.count(conflicts) > 0, "{acknowledged}");
    assert_eq!(racer.number().await, acknowledged);
    servers.stop().await;

    let players = Players::start(&cluster, 6).await;
    let progress = async || {
        let total =
            || cluster.nodes.iter().flat_map(|node| node.shard.column("number", "games")).sum::<i64>();
        let before = total();
        eventually("the players play", async || total() > before + 100).await;
    };
    progress().await;
    running[0].kill().await;
    eventually("another member takes over", async || {
        get(&format!("{}/__heartbeat__", cluster.token_server)).await.code == 200
    })
    .await;
    cluster.eyrie(&format!("nodes drain {}", cluster.nodes[0].url)).await.unwrap();
    progress().await;
    players.check().await;

    cluster.directory.sql("SET GLOBAL wsrep_sync_wait = 1");
    assert!(cluster.eyrie("doctor").await.unwrap_err().contains("wsrep_sync_wait is 1"));
}
