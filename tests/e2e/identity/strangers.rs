//! Nobody is let in by default, and whoever is shut out is out at once.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[tokio::test]
async fn only_the_first_of_many_who_come_at_once_gets_in() {
    let app = Cluster::plan(1).with("tokenserver__allow_new_users", "first").launch().await;
    let sync = Cluster::plan(1).for_sync().with("tokenserver__allow_new_users", "first").launch().await;
    let names = ["a", "b", "c", "d"];
    for _ in 0..2 {
        let for_app = futures_util::future::join_all(names.map(|name| app.ask(name, json!({})))).await;
        let for_sync = futures_util::future::join_all(names.map(|name| sync.ask_sync(name, 1))).await;
        for answers in [for_app, for_sync] {
            assert_eq!(answers.iter().filter(|answer| answer.code == 200).count(), 1);
        }
    }
    sync.eyrie("users delete 1").await.unwrap();
    assert_eq!(sync.ask_sync("e", 1).await.code, 403);
}

#[tokio::test]
async fn a_blocked_player_leaves_the_games_board_on_every_node() {
    let cluster = Cluster::of(2).await;
    let (cheat, bob) = (cluster.login("cheat").await, cluster.login("bob").await);
    cheat.put("/game", json!({"number": 999})).await.ok();
    for (command, highest, places) in
        [("users unblock 1", 999, 1), ("users block 1", 0, 0), ("users unblock 1", 999, 1)]
    {
        cluster.eyrie(command).await.unwrap();
        eventually(command, async || bob.get("/game").await.ok()["highest"] == highest).await;
        assert_eq!(bob.get("/game/leaderboard").await.ok()["leaderboard"].as_array().unwrap().len(), places);
    }
}

#[tokio::test]
async fn someone_who_is_taken_off_an_allow_list_loses_their_token() {
    let mut cluster = Cluster::of(1).await;
    let (alice, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    cluster.more_settings = "allow_subjects = ['alice']".into();
    cluster.restart(Role::TokenServer).await;
    cluster.settle().await;
    assert_eq!((alice.get("/game").await.code, bob.get("/game").await.code), (200, 401));
}

#[tokio::test]
async fn removing_a_provider_ends_the_tokens_of_its_users_alone() {
    let mut cluster = Cluster::plan(1);
    cluster.more_settings =
        "[[identity]]\nname = 'old'\nkind = 'oidc'\nissuer = 'urn:old'\naudiences = ['my-app']\njwks_file = 'acme.json'".into();
    let mut cluster = cluster.launch().await;
    let (alice, bob) =
        (cluster.login("alice").await, cluster.session(cluster.ask("bob", json!({"iss": "urn:old"})).await));
    cluster.more_settings.clear();
    cluster.restart(Role::TokenServer).await;
    cluster.settle().await;
    assert_eq!((alice.get("/game").await.code, bob.get("/game").await.code), (200, 401));
}

#[tokio::test]
async fn replicas_without_redis_take_no_write_twice() {
    let (app, sync) = (Cluster::of(1).await, Cluster::plan(1).for_sync().launch().await);
    let (alice, firefox) = (app.login("alice").await, sync.sync_login("alice").await);
    let ((app_replica, _app), (sync_replica, _sync)) =
        (app.replica(Role::Node(0)).await, sync.replica(Role::Node(0)).await);
    app.manual.advance(1);
    for (user, replica, method, path, body) in [
        (&alice, &app_replica, "POST", "/game/increment", ""),
        (&alice, &app_replica, "PUT", "/records/a/b", "{}"),
        (&alice, &app_replica, "DELETE", "/records/a/absent", ""),
        (&alice, &app_replica, "DELETE", "", ""),
        (&firefox, &sync_replica, "PUT", "/storage/a/b", "{}"),
    ] {
        let url = format!("{}{path}", user.endpoint);
        let authorization = user.sign(method, &url, (!body.is_empty()).then_some(body.as_bytes()), 0);
        let to = async |url: &str| {
            send(
                request(method, url)
                    .header("authorization", &authorization)
                    .header("content-type", "application/json")
                    .body(body),
            )
            .await
            .code
        };
        assert_ne!(to(&url).await, 401, "{path}");
        assert_eq!(to(&url.replace(user.node(), replica)).await, 401, "{path}");
    }
    app.manual.advance(100);
    eventually("the nonces are swept", async || app.nodes[0].shard.count("eyrie_write_nonces") == 0).await;
}

#[tokio::test]
async fn dev_signs_in_nobody_through_a_proxy_or_under_a_foreign_name() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_ports(11));
    let command = eyrie_command(folder.path(), &["dev", "--port", &port.to_string(), "--nodes", "1"]);
    let _dev = Process::spawn(command, folder.path()).serving(&local(port)).await;
    for (name, value, code) in
        [("host", "localhost:1", 200), ("host", "tunnel.example", 403), ("x-forwarded-for", "192.0.2.1", 403)]
    {
        let ask =
            request("POST", &format!("{}/dev/assertion", local(port))).json(&json!({"subject": "alice"}));
        assert_eq!(send(ask.header(name, value)).await.code, code, "{value}");
    }
}

#[tokio::test]
async fn a_public_dashboard_needs_tls_or_an_opt_in() {
    let cluster = Cluster::plan(0).with("assignment__listen", "192.0.2.1:8002");
    assert!(cluster.try_start(Role::Assignment).await.err().unwrap().contains("allow_plain_http"));
    // Now it gets as far as the address, which is not this machine's.
    let cluster = cluster.with("assignment__allow_plain_http", true);
    assert!(cluster.try_start(Role::Assignment).await.err().unwrap().contains("cannot listen"));
}

#[tokio::test]
async fn doctor_fails_while_everyone_can_read_a_secret() {
    let cluster = Cluster::of(1).await;
    cluster.eyrie("doctor").await.unwrap();
    for (path, mode) in [(cluster.folder().to_owned(), 0o755), (cluster.folder().join("eyrie.toml"), 0o644)] {
        std::fs::set_permissions(path, PermissionsExt::from_mode(mode)).unwrap();
    }
    assert!(cluster.eyrie("doctor").await.unwrap_err().contains("chmod o-rwx eyrie.toml"));
}

#[tokio::test]
async fn a_node_serves_only_the_apps_that_it_lists() {
    let cluster = Cluster::plan(1).with("node__apps", "game,records").launch().await;
    let alice = cluster.login("alice").await;
    for (path, code) in
        [("/game", 200), ("/records", 200), ("/export", 200), ("/collections", 404), ("/preferences", 404)]
    {
        assert_eq!(alice.get(path).await.code, code, "{path}");
    }
    assert!(
        !get(&format!("{}/openapi.json", alice.node())).await.ok()["paths"]
            .to_string()
            .contains("/collections")
    );
    let folder = tempfile::tempdir().unwrap();
    eyrie(folder.path(), &["init"]).await.unwrap();
    let apps = eyrie::Settings::read(Some(&folder.path().join("eyrie.toml")), &[])
        .unwrap()
        .node
        .unwrap()
        .apps
        .unwrap();
    assert_eq!(apps, ["game", "preferences", "devices", "records", "leaderboards"]);
}

#[tokio::test]
async fn a_players_text_cannot_act_on_the_operators_terminal() {
    let cluster = Cluster::of(1).await;
    let name = "a\u{202e}b\u{9b}c\u{2066}";
    cluster.eyrie("leaderboards add best --config node0.toml").await.unwrap();
    let alice = cluster.login("alice").await;
    eventually("the board is known", async || {
        alice.post("/leaderboards/best", json!({"score": 1, "name": name})).await.code == 200
    })
    .await;
    let show = "leaderboards show best --config node0.toml";
    eventually("the score is published", async || cluster.eyrie_json(show).await[0]["name"] == name).await;
    for command in [show.to_owned(), format!("{show} --json")] {
        assert!(cluster.eyrie(&command).await.unwrap().contains(r"a\u202eb\u009bc\u2066"));
    }
}
