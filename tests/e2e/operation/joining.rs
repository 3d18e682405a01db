//! `nodes invite` and `join`, on the real binary.

use std::path::Path;

use eyrie_node_assignment::Guest;

use crate::support::*;

async fn invite(cluster: &Cluster, url: &str) -> String {
    cluster.eyrie_json(&format!("nodes invite {url} --capacity 10")).await["code"]
        .as_str()
        .unwrap()
        .to_owned()
}

async fn join(machine: &Path, token_server: &str, code: &str, more: &[&str]) -> Result<String, String> {
    eyrie(machine, &[&["join", token_server, code], more].concat()).await
}

fn settings(machine: &Path) -> toml::Table {
    std::fs::read_to_string(machine.join("eyrie.toml")).unwrap().parse().unwrap()
}

async fn serve(cluster: &Cluster, machine: &Path, url: &str) -> Process {
    let node = Process::spawn(eyrie_command(machine, &["serve"]), machine).serving(url).await;
    eventually("the node has answered", async || {
        cluster.eyrie_json("nodes list").await[0]["healthy"] == true
    })
    .await;
    node
}

#[tokio::test]
async fn a_machine_joins_with_its_own_secret_and_gets_users_once_it_answers() {
    let plan = Cluster::plan(0)
        .joined()
        .apart()
        .with("limits__records", 7)
        .with("tokenserver__cors_origins", "https://app.example");
    let (cluster, machine, url) = (plan.launch().await, tempfile::tempdir().unwrap(), local(free_ports(1)));
    let printed = cluster.eyrie(&format!("nodes invite {url} --capacity 10")).await.unwrap();
    let words: Vec<&str> = printed.split_whitespace().collect();
    eyrie(machine.path(), &words[1..]).await.unwrap();

    let (written, text) =
        (settings(machine.path()), std::fs::read_to_string(machine.path().join("eyrie.toml")).unwrap());
    assert_eq!(Vec::from_iter(written.keys()), ["limits", "node"]);
    assert!(
        !text.contains(MASTER) && !text.contains("collections") && text.contains("https://app.example"),
        "{text}"
    );
    assert_eq!(written["limits"].to_string(), "{ records = 7 }");
    cluster.ask("alice", json!({})).await.refused(503, "no-capacity", "room");

    let mut node = serve(&cluster, machine.path(), &url).await;
    let alice = cluster.login("alice").await;
    assert_eq!((alice.node(), alice.increment().await.code), (&*url, 200));
    eventually("its doctor is content", async || eyrie(machine.path(), &["doctor"]).await.is_ok()).await;
    let other = tempfile::tempdir().unwrap();
    assert!(
        eyrie(other.path(), &words[1..]).await.unwrap_err().contains("unknown, used or over an hour old")
    );
    assert!(
        cluster
            .eyrie(&format!("nodes invite {url} --capacity 10"))
            .await
            .unwrap_err()
            .contains("already a node")
    );
    let log = cluster.eyrie("audit").await.unwrap();
    assert!(log.contains("an invited machine at 127.0.0.1") && !log.contains(words[3]), "{log}");

    // A new address gives it a new secret, which nobody copies either.
    node.kill().await;
    let moved = local(free_ports(1));
    cluster.eyrie(&format!("nodes rename {url} {moved}")).await.unwrap();
    std::fs::remove_file(machine.path().join("eyrie.toml")).unwrap();
    let printed = cluster.eyrie(&format!("nodes invite {moved} --again")).await.unwrap();
    eyrie(machine.path(), &Vec::from_iter(printed.split_whitespace().skip(1))).await.unwrap();
    let _node = serve(&cluster, machine.path(), &moved).await;
    assert_eq!(cluster.login("alice").await.number().await, 1);
}

#[tokio::test]
async fn a_sync_node_joins_behind_a_proxy() {
    let (cluster, machine) =
        (Cluster::plan(0).for_sync().apart().launch().await, tempfile::tempdir().unwrap());
    let port = free_ports(1);
    let proxy = StandIn::waiting(move |call| async move { call.forward(&local(port)).await }).await;
    let (url, listen) = (format!("{}/two", proxy.url), format!("127.0.0.1:{port}"));
    join(machine.path(), &cluster.token_server, &invite(&cluster, &url).await, &["--listen", &listen])
        .await
        .unwrap();
    let written = settings(machine.path());
    assert_eq!(written["http"]["trusted_proxies"][0].as_str(), Some("127.0.0.1"));
    assert!(written["node"].get("sync_secret").is_none());

    let _node = serve(&cluster, machine.path(), &local(port)).await;
    let alice = cluster.sync_login("alice").await;
    assert_eq!(
        (alice.node(), alice.put("/storage/tabs/a", json!({"payload": "x"})).await.code),
        (&*url, 200)
    );
}

#[tokio::test]
async fn a_join_that_fails_names_the_cause_and_leaves_the_code_good() {
    let (cluster, machine) = (Cluster::plan(0).joined().launch().await, tempfile::tempdir().unwrap());
    let (url, elsewhere) = (local(free_ports(1)), format!("127.0.0.1:{}", free_ports(1)));
    let directory = cluster.open_directory().await;
    let invite = async |token_server: &str| {
        let guest =
            Guest { service: cluster.service, url: url.parse().unwrap(), capacity: Some(10), again: false };
        directory.nodes.invite(&guest, &token_server.parse().unwrap()).await
    };
    let code = invite(&cluster.token_server).await.unwrap().code;
    assert!(invite("http://eyrie.example").await.err().unwrap().to_string().contains("https"));
    let later = StandIn::new(|_| {
        reply(200, json!({"protocol": 99, "time": 0, "url": "http://a.example", "service": "app-1.0"}))
    })
    .await;
    let fails = async |token_server: &str, code: &str, more: &[&str], cause: &str| {
        let refusal = join(machine.path(), token_server, code, more).await.unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
        assert_eq!((machine.path().read_dir().unwrap().count(), cluster.directory.count("nodes")), (0, 0));
    };
    fails("http://eyrie.example", &code, &[], "in the clear").await;
    fails(&later.url, &code, &[], "upgrade this machine").await;
    fails(&format!("{}/wrong", cluster.token_server), &code, &[], "check the address").await;
    fails(&cluster.token_server, "0123", &[], "unknown").await;
    cluster.manual.advance(600);
    fails(&cluster.token_server, &code, &[], "NTP").await;
    cluster.manual.advance(3000);
    fails(&cluster.token_server, &code, &[], "over an hour old").await;

    let set_clock = || cluster.manual.advance(Clock::system().seconds() - cluster.clock.seconds());
    set_clock();
    fails(&cluster.token_server, &code, &["--listen", &elsewhere], "does not reach this machine").await;
    set_clock();
    join(machine.path(), &format!("{}/", cluster.token_server), &format!(" {} ", code.to_uppercase()), &[])
        .await
        .unwrap();
    assert!(
        join(machine.path(), &cluster.token_server, &code, &[])
            .await
            .unwrap_err()
            .contains("never overwritten")
    );
}
