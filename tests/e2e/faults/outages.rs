//! Things break while players play. No acknowledged write is lost, and nothing needs a restart.

use eyrie_client::{Client, Identity};

use crate::faults::replicas::{Member, redis};
use crate::identity::tokens::Provider;
use crate::support::*;

#[tokio::test]
async fn each_role_is_killed_under_load() {
    let mut cluster = Cluster::plan(2).apart().launch().await;
    cluster.start(Role::Assignment).await;
    let players = Players::start(&cluster, 4).await;
    for role in [Role::TokenServer, Role::Node(0), Role::Assignment, Role::Node(1)] {
        cluster.restart(role).await;
        players.go_on().await;
    }
    players.check().await;
}

#[tokio::test]
async fn the_clock_steps_either_way() {
    let cluster = Cluster::of(1).await;
    let on_real_time = |name| cluster.client_builder(name).clock(std::time::SystemTime::now);
    let players = Players::of(["a", "b", "c"].map(on_real_time)).await;
    for step in [7200, -7200, -7200, 30, 7200] {
        cluster.manual.advance(step);
        players.go_on().await;
    }
    players.check().await;
}

#[tokio::test]
async fn the_provider_goes_down_under_load() {
    let (known, unknown) = (Signer::ed(), Signer::ed());
    let provider = Provider::new(&[&known]).await;
    let cluster = provider.cluster().await;
    let player = |name| {
        let assertion = known.jwt(&with(cluster.claims(name), json!({"iss": provider.server.url})));
        let manual = cluster.manual.clone();
        Client::builder(&cluster.token_server, Identity::assertion(assertion)).clock(move || manual.now())
    };
    let players = Players::of(["a", "b", "c"].map(player)).await;

    provider.keys.lock().unwrap().clear();
    // Their tokens expire, and so do the provider's cached keys.
    cluster.manual.advance(2 * 86_400);
    players.go_on().await;
    provider.ask(&cluster, &unknown).await.refused(503, "unavailable", "provider");

    *provider.keys.lock().unwrap() = vec![known.jwk(), unknown.jwk()];
    cluster.manual.advance(3);
    eventually("it recovers", async || provider.ask(&cluster, &unknown).await.code == 200).await;
    players.check().await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_restarts_fills_up_and_its_connections_are_cut_and_stalled() {
    let (plan, port) = (Cluster::plan(1).apart(), free_ports(1));
    let mut server = redis(plan.folder(), port).await;
    let proxy = Proxy::to(&format!("redis://127.0.0.1:{port}")).await;
    let cluster = plan.with("node__redis_url", &proxy.url).launch().await;
    let (alice, players) = (cluster.login("alice").await, Players::start(&cluster, 3).await);
    let answers = async |code| {
        let heartbeat = get(&format!("{}/__heartbeat__", alice.node())).await;
        [alice.get("/game").await.code, heartbeat.code] == [code; 2]
    };
    let recovers = async || {
        eventually("it recovers", async || answers(200).await).await;
        players.go_on().await;
    };
    for link in [Link::Cut, Link::Stalled] {
        proxy.set(link).await;
        assert!(answers(503).await);
        proxy.set(Link::Up).await;
        recovers().await;
    }
    let give_memory = async |bytes| {
        let mut command = tokio::process::Command::new("redis-cli");
        command.args(["-p", &port.to_string(), "config", "set", "maxmemory", bytes]);
        finish(command).await.unwrap();
    };
    give_memory("1").await;
    assert!(answers(503).await);
    give_memory("0").await;
    recovers().await;

    server.kill().await;
    assert!(answers(503).await);
    let _server = redis(cluster.folder(), port).await;
    recovers().await;
    players.check().await;
}

// With threads of its own, the proxy runs while this test blocks on SQL through it.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs mariadbd"]
async fn mariadb_restarts_and_its_connections_are_cut_and_stalled() {
    let folder = tempfile::tempdir().unwrap();
    let member = Member::install(folder.path()).await;
    let mut server = member.start(&[]).await;
    let (proxy, mut cluster) =
        (Proxy::to(&member.url()).await, Cluster::plan(1).apart().with("database__timeout", 2));
    [cluster.directory, cluster.commons, cluster.nodes[0].shard] = [(); 3].map(|()| Store::on(&member.url()));
    for store in [&mut cluster.directory, &mut cluster.commons, &mut cluster.nodes[0].shard] {
        store.url = store.url.replace(&member.url(), &proxy.url);
    }
    let cluster = cluster.launch().await;
    let alice = cluster.login("alice").await;
    alice.increment().await.ok();

    // Connections that were dropped while idle are replaced unseen.
    proxy.set(Link::Cut).await;
    proxy.set(Link::Up).await;
    cluster.login("bob").await.increment().await.ok();

    let players = Players::start(&cluster, 3).await;
    let all_answer = async |code| {
        let heartbeats =
            [&cluster.token_server, &cluster.nodes[0].url].map(|server| format!("{server}/__heartbeat__"));
        let answers = tokio::join!(
            alice.get("/game"),
            alice.put("/preferences/x", json!({})),
            cluster.ask("bob", json!({})),
            get(&heartbeats[0]),
            get(&heartbeats[1])
        );
        <[Answer; 5]>::from(answers).iter().all(|answer| answer.code == code)
    };
    for link in [Link::Cut, Link::Stalled] {
        proxy.set(link).await;
        assert!(all_answer(503).await);
        proxy.set(Link::Up).await;
        eventually("it recovers", async || all_answer(200).await).await;
    }
    server.kill().await;
    assert!(all_answer(503).await);
    let _server = member.start(&[]).await;
    eventually("it recovers", async || all_answer(200).await).await;
    players.check().await;
}

#[tokio::test]
#[ignore = "needs prlimit"]
async fn a_shard_that_cannot_grow_gives_503_until_it_can() {
    let mut cluster = Cluster::plan(1).apart();
    cluster.nodes[0].shard = Store::sqlite(cluster.folder(), "small");
    let mut cluster = cluster.launch().await;
    cluster.kill(Role::Node(0)).await;
    // A limit on file size fails writes as a full disk does, and needs no mount.
    let mut limited = tokio::process::Command::new("sh");
    let script = r#"trap '' XFSZ; echo $$ > pid; exec prlimit --fsize=1000000:unlimited "$0" serve --config node0.toml"#;
    limited.args(["-c", script, env!("CARGO_BIN_EXE_eyrie")]).current_dir(cluster.folder());
    let _node = Process::spawn(limited, cluster.folder()).serving(&cluster.nodes[0].url).await;

    let (alice, set, mut saved) = (cluster.login("alice").await, json!({"text": "x".repeat(100_000)}), 0);
    let players = Players::start(&cluster, 3).await;
    let refusal = loop {
        match alice.put(&format!("/preferences/{saved}"), set.clone()).await {
            answer if answer.code == 200 => saved += 1,
            answer => break answer,
        }
    };
    refusal.refused(503, "unavailable", "database");
    let mut lift = tokio::process::Command::new("prlimit");
    lift.args([
        "--fsize=unlimited",
        "--pid",
        std::fs::read_to_string(cluster.folder().join("pid")).unwrap().trim(),
    ]);
    finish(lift).await.unwrap();
    alice.put("/preferences/later", set).await.ok();
    assert_eq!(alice.get("/preferences").await.ok()["sets"].as_array().unwrap().len(), saved + 1);
    players.check().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a database server"]
async fn a_token_server_that_vanishes_with_the_directorys_lock_does_not_keep_it() {
    let cluster = Cluster::of(1).await;
    let proxy = Proxy::to(&cluster.directory.url).await;
    let mut settings = cluster.open_directory().await.settings().clone();
    settings.url = proxy.url.parse().unwrap();
    let vanishing =
        eyrie_node_assignment::Directory::open(settings, Default::default(), Clock::system()).await.unwrap();

    let ((has_lock, mut locked), (go_on, stalled)) =
        (tokio::sync::mpsc::unbounded_channel(), std::sync::mpsc::channel());
    let hold = move |_: &mut _| Ok(has_lock.send(()).is_ok() && stalled.recv() == Ok(()));
    tokio::spawn(async move { vanishing.store.change(hold).await });
    locked.recv().await;
    proxy.set(Link::Stalled).await;
    go_on.send(()).unwrap();
    eventually("a new user signs in", async || cluster.ask("new", json!({})).await.code == 200).await;
}

#[tokio::test]
async fn the_heartbeat_and_doctor_show_that_the_directory_is_locked() {
    let cluster = Cluster::plan(1).with("database__timeout", 1).launch().await;
    let (heartbeat, lock) =
        (format!("{}/__heartbeat__", cluster.token_server), cluster.directory.lock("eyrie_counters"));
    let mut doctor = eyrie_command(cluster.folder(), &["doctor"]);
    doctor.env("EYRIE_DATABASE__TIMEOUT", "1");
    let (sick, findings) = tokio::join!(get(&heartbeat), finish(doctor));
    assert_eq!((sick.code, &sick.json["database"]), (503, &json!("Unknown")));
    assert!(findings.as_ref().unwrap_err().contains("no new user can sign in"), "{findings:?}");
    drop(lock);
    eventually("it recovers", async || get(&heartbeat).await.code == 200).await;
}

#[tokio::test]
#[ignore = "needs a database server"]
async fn a_connection_for_writing_that_the_server_closed_is_replaced_unseen() {
    let cluster = Cluster::of(1).await;
    let (alice, shard) = (cluster.login("alice").await, &cluster.nodes[0].shard);
    alice.increment().await.ok();
    let (column, others) = shard.pick(
        ("", ""),
        ("CAST(id AS SIGNED)", "information_schema.processlist WHERE db = DATABASE() AND id != CONNECTION_ID()"),
        ("pid", "pg_stat_activity WHERE application_name = current_setting('application_name') AND pid != pg_backend_pid()"),
    );
    for id in shard.column(column, others) {
        let kill = shard.pick(
            String::new(),
            format!("KILL {id}"),
            format!("SELECT pg_terminate_backend({id}, 5000)"),
        );
        let _ = diesel::connection::SimpleConnection::batch_execute(&mut shard.connect(), &kill);
    }
    assert_eq!(alice.increment().await.ok()["number"], 2);
}
