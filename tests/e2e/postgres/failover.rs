//! Three Patroni members with etcd and HAProxy, set up as docs/operations/postgresql.md says.

use std::path::{Path, PathBuf};

use tokio::process::Command;

use crate::support::postgres::*;
use crate::support::*;

struct Member {
    /// PostgreSQL's. Patroni's is the next.
    port: u16,
    data: PathBuf,
    patroni: Process,
}

impl Member {
    async fn start(folder: &Path, etcd: u16) -> Self {
        let port = free_ports(2);
        let (data, api) = (folder.join(format!("data{port}")), format!("127.0.0.1:{}", port + 1));
        // JSON is YAML too. The times are far shorter than a real cluster's.
        let settings = json!({
            "scope": "eyrie",
            "name": format!("member{port}"),
            "restapi": {"listen": api, "connect_address": api},
            "etcd3": {"hosts": format!("127.0.0.1:{etcd}")},
            "watchdog": {"mode": "off"},
            "bootstrap": {
                "dcs": {
                    "ttl": 12, "loop_wait": 1, "retry_timeout": 5, "synchronous_mode": true, "synchronous_mode_strict": true,
                    "postgresql": {"use_pg_rewind": true},
                },
                "initdb": ["no-sync", {"encoding": "UTF8"}, {"auth": "trust"}],
            },
            "postgresql": {
                "listen": format!("127.0.0.1:{port}"),
                "connect_address": format!("127.0.0.1:{port}"),
                "data_dir": data,
                "bin_dir": *POSTGRES_PROGRAMS,
                "pgpass": folder.join(format!("pgpass{port}")),
                "authentication": {"superuser": {"username": "postgres"}, "replication": {"username": "replicator"}},
                "basebackup": [{"checkpoint": "fast"}, "no-sync"],
                "parameters": {"unix_socket_directories": folder},
            },
        });
        let file = folder.join(format!("patroni{port}.yml"));
        std::fs::write(&file, settings.to_string()).unwrap();
        let mut patroni = server_command("patroni", folder);
        patroni.arg(file);
        Self { port, data, patroni: Process::spawn(patroni, folder).listening(port + 1).await }
    }

    /// Asks Patroni whether it is the `primary`, a `replica` or the `synchronous` one.
    async fn is(&self, role: &str) -> bool {
        let answer = request("GET", &format!("{}/{role}", local(self.port + 1))).send().await;
        answer.is_ok_and(|answer| answer.status() == 200)
    }

    fn database(&self) -> Store {
        Store::at(format!("postgres://postgres@127.0.0.1:{}/postgres", self.port))
    }
}

impl Drop for Member {
    /// As when its machine loses power. Patroni goes first, or it would start PostgreSQL again.
    fn drop(&mut self) {
        self.patroni.start_kill();
        crash_postgres(&self.data);
    }
}

async fn etcd(folder: &Path, port: u16) -> Process {
    let (clients, peers) = (local(port), local(port + 1));
    let arguments = format!(
        "--data-dir etcd --listen-client-urls {clients} --advertise-client-urls {clients} --listen-peer-urls {peers} \
         --initial-advertise-peer-urls {peers} --initial-cluster default={peers}"
    );
    let mut etcd = server_command("etcd", folder);
    etcd.args(arguments.split_whitespace());
    Process::spawn(etcd, folder).listening(port).await
}

async fn haproxy(folder: &Path, port: u16, members: &[Member]) -> Process {
    let mut settings = format!(
        "listen postgres\n  bind 127.0.0.1:{port}\n  mode tcp\n  timeout connect 1s\n  timeout client 1h\n  timeout server 1h\n  \
         timeout check 5s\n  option httpchk GET /primary\n  default-server inter 500 fall 2 rise 1 on-marked-down shutdown-sessions\n"
    );
    for Member { port, .. } in members {
        settings += &format!("  server m{port} 127.0.0.1:{port} check port {}\n", port + 1);
    }
    std::fs::write(folder.join("haproxy.cfg"), settings).unwrap();
    let mut haproxy = Command::new("haproxy");
    haproxy.args(["-db", "-f"]).arg(folder.join("haproxy.cfg"));
    Process::spawn(haproxy, folder).listening(port).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL's programs, patroni, etcd and haproxy"]
async fn the_primary_dies_under_load_and_no_write_is_lost_or_doubled() {
    let (folder, etcd_port, proxy_port) = (server_folder(), free_ports(2), free_ports(1));
    let _etcd = etcd(folder.path(), etcd_port).await;
    let mut members = vec![Member::start(folder.path(), etcd_port).await];
    eventually("the first member leads", async || members[0].is("primary").await).await;
    members.extend(<[Member; 2]>::from(tokio::join!(
        Member::start(folder.path(), etcd_port),
        Member::start(folder.path(), etcd_port)
    )));
    let _haproxy = haproxy(folder.path(), proxy_port, &members).await;
    let is_ready =
        async |one: &Member, other: &Member| one.is("synchronous").await && other.is("replica").await;
    eventually("both others follow", async || {
        is_ready(&members[1], &members[2]).await || is_ready(&members[2], &members[1]).await
    })
    .await;

    let standby = eyrie_shared::db::Connection::open(&members[1].database().url.parse().unwrap());
    assert!(standby.err().unwrap().to_string().contains("standby"), "it could give old data");

    let (primary, mut cluster) = (members[0].database(), Cluster::plan(2).apart());
    let store = |name: &str, servers: &str| {
        primary.sql(&format!("CREATE DATABASE {name}"));
        Store::at(format!("postgres://postgres@{servers}/{name}"))
    };
    let proxy = format!("127.0.0.1:{proxy_port}");
    (cluster.directory, cluster.commons) = (store("directory", &proxy), store("commons", &proxy));
    cluster.nodes[0].shard = store("shard0", &proxy);
    // This node does without the proxy, and finds the primary among all three.
    let all: Vec<String> = members.iter().map(|member| format!("127.0.0.1:{}", member.port)).collect();
    cluster.nodes[1].shard = store("shard1", &all.join(","));
    let cluster = cluster.launch().await;
    assert!(!cluster.eyrie("doctor").await.unwrap().contains("failover"));
    let players = Players::start(&cluster, 8).await;

    // It dies with commits that it has made and no standby has seen. The standby that will not be
    // promoted is cut off first, so that it need not be rewound.
    for state in ["async", "sync"] {
        players.go_on().await;
        let sender = primary.column("pid", &format!("pg_stat_replication WHERE sync_state = '{state}'"))[0];
        let mut stop = Command::new("sh");
        stop.args(["-c", &format!("kill -STOP {sender}")]);
        finish(stop).await.unwrap();
    }
    let in_doubt = "pg_stat_activity WHERE wait_event = 'SyncRep' AND datname LIKE 'shard%'";
    eventually("commits wait for the standby", async || primary.count(in_doubt) >= 2).await;
    drop(members.remove(0));

    players.go_on().await;
    eventually("a new user signs in", async || cluster.ask("newcomer", json!({})).await.code == 200).await;
    cluster.eyrie(&format!("nodes drain {}", cluster.nodes[0].url)).await.unwrap();
    players.check().await;
}
