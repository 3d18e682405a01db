//! Ordinary mistakes destroy nothing and lock nobody out, and what is erased is gone.

use crate::support::mozilla::Mozilla;
use crate::support::*;

async fn refusal(cluster: &Cluster, command: &str, cause: &str) {
    let error = cluster.eyrie(command).await.unwrap_err();
    assert!(error.contains(cause), "{command}: {error}");
}

async fn fill(user: &Session, text: &str) {
    for part in 0..3 {
        let write =
            |n| json!({"bucket": "notes", "id": format!("{part}-{n}"), "data": {"text": text.repeat(10)}});
        user.post("/records", json!({"writes": (0..1000).map(write).collect::<Value>()})).await.ok();
    }
}

#[tokio::test]
async fn data_on_a_node_that_answers_is_given_up_only_by_force() {
    let cluster = Cluster::plan(2).for_sync().launch().await;
    let alice = cluster.sync_login("alice").await;
    alice.put("/storage/tabs/a", json!({"payload": "kept"})).await.ok();
    let [home, other] = [0, 1].map(|index| &cluster.nodes[index].url);
    for command in [
        format!("users move 1 --to {other} --abandon-data"),
        format!("nodes drain {home} --abandon-data"),
        format!("nodes unassign {home}"),
        format!("users allocate alice@fxa {other}"),
    ] {
        refusal(&cluster, &command, "--force").await;
    }
    cluster.sync_login("alice").await.get("/storage/tabs/a").await.ok();
}

#[tokio::test]
async fn a_node_that_is_ill_or_has_a_wrong_secret_is_not_taken_for_lost() {
    let mut cluster = Cluster::plan(2).for_sync().launch().await;
    cluster.sync_login("alice").await;
    cluster.set("node__secrets", "0123456789abcdef0123456789abcdef");
    cluster.restart(Role::Node(0)).await;
    refusal(&cluster, &format!("users move 1 --to {} --abandon-data", cluster.nodes[1].url), "--force").await;

    let ill = StandIn::new(|_| reply(503, json!({"status": "Err", "database": "Err"}))).await;
    cluster.eyrie(&format!("nodes add {} --capacity 9 --kind mozilla", ill.url)).await.unwrap();
    cluster.directory.sql("UPDATE users SET nodeid = (SELECT MAX(id) FROM nodes)");
    refusal(&cluster, &format!("nodes unassign {}", ill.url), "--force").await;
}

#[tokio::test]
async fn data_that_was_left_behind_is_overwritten_only_by_force() {
    let cluster = Cluster::of(2).await;
    let [first, second] = [0, 1].map(|index| &cluster.nodes[index].url);
    cluster.login("alice").await.put("/game", json!({"number": 50})).await.ok();
    cluster.eyrie(&format!("users move 1 --to {second} --abandon-data --force")).await.unwrap();
    cluster.login("alice").await.increment().await.ok();
    cluster.eyrie(&format!("nodes set {first} --backoff")).await.unwrap();
    let bob = cluster.login("bob").await;
    cluster.eyrie(&format!("nodes set {first} --backoff false")).await.unwrap();

    cluster.eyrie("nodes rebalance").await.unwrap();
    assert_eq!(cluster.directory.column("uid", "users WHERE nodeid = 1"), [bob.uid]);
    refusal(&cluster, &format!("users move 1 --to {first}"), "would replace").await;
    cluster.eyrie(&format!("users move 1 --to {first} --abandon-data --force")).await.unwrap();
    assert_eq!(cluster.login("alice").await.number().await, 50);
}

#[tokio::test]
async fn deleting_a_replaced_uid_leaves_the_live_one() {
    let cluster = Cluster::plan(1).for_sync().launch().await;
    let old = cluster.sync_login("alice").await;
    let live = cluster.session(cluster.ask_sync("alice", 2).await);
    live.put("/storage/tabs/a", json!({"payload": "kept"})).await.ok();
    cluster.eyrie(&format!("users delete {}", old.uid)).await.unwrap();
    assert_eq!(cluster.directory.column("uid", "users"), [live.uid]);
    live.get("/storage/tabs/a").await.ok();
}

#[tokio::test]
async fn on_a_terminal_a_deletion_says_what_it_will_destroy_and_asks() {
    let cluster = Cluster::of(1).await;
    cluster.login("alice").await;
    let on_a_terminal = "import os, pty, subprocess, sys\n\
        ours, theirs = pty.openpty()\n\
        os.write(ours, sys.argv[2].encode() + b'\\n')\n\
        sys.exit(subprocess.call([sys.argv[1], 'users', 'delete', '1'], stdin=theirs))";
    let answer = async |word: &str| {
        let mut python = tokio::process::Command::new("python3");
        python.args(["-c", on_a_terminal, env!("CARGO_BIN_EXE_eyrie"), word]).current_dir(cluster.folder());
        finish(python).await
    };
    assert!(answer("").await.unwrap_err().contains("uid 1 is alice@acme. This erases the account"));
    assert_eq!(cluster.directory.count("users"), 1);
    answer("y").await.unwrap();
    assert_eq!(cluster.directory.count("users"), 0);
}

#[tokio::test]
async fn a_block_outlasts_a_deletion_until_it_is_lifted() {
    for cluster in [Cluster::of(1).await, Cluster::plan(1).for_sync().launch().await] {
        let is_app = cluster.service == eyrie_shared::Service::App;
        let ask = async || {
            if is_app { cluster.ask("alice", json!({})).await } else { cluster.ask_sync("alice", 1).await }
        };
        let (path, body) =
            if is_app { ("/records/a/b", json!({})) } else { ("/storage/a/b", json!({"payload": ""})) };
        cluster.session(ask().await).put(path, body).await.ok();
        cluster.eyrie("users block 1").await.unwrap();
        cluster.eyrie("users delete 1").await.unwrap();
        assert_eq!(cluster.nodes[0].shard.count("eyrie_records"), 0);
        assert!(matches!(ask().await.code, 401 | 403));
        assert_eq!(cluster.loads(), [1]);
        cluster.eyrie("users unblock 2").await.unwrap();
        assert_eq!(cluster.session(ask().await).get(path).await.code, 404);
    }
}

#[tokio::test]
async fn an_erasure_and_the_deletion_of_a_bucket_finish_after_the_caller_hangs_up() {
    let cluster = Cluster::of(1).await;
    let (alice, shard) = (cluster.login("alice").await, &cluster.nodes[0].shard);
    for path in ["/records/notes", ""] {
        fill(&alice, "x").await;
        let has_begun = async {
            while shard.count("eyrie_records") == 3000 {
                tokio::task::yield_now().await;
            }
        };
        tokio::select! {
            _ = alice.call("DELETE", path, "") => {}
            () = has_begun => {}
        }
        eventually("all is gone", async || shard.count("eyrie_records") == 0).await;
        assert_eq!(alice.get("/records/notes").await.ok()["records"], json!([]));
    }
}

#[tokio::test]
async fn an_idle_sqlite_file_holds_everything_and_nothing_that_was_deleted() {
    let cluster = Cluster::plan(1).on_sqlite().launch().await;
    fill(&cluster.login("alice").await, "a secret. ").await;
    let bytes = |name: &str| std::fs::read(cluster.folder().join(name)).unwrap();
    // Through another process, since closing a file drops this one's locks on it.
    let copy = async || {
        let mut cp = tokio::process::Command::new("sh");
        cp.args(["-c", "cp node0.db copy.db && cat node0.db node0.db-wal > both"])
            .current_dir(cluster.folder());
        finish(cp).await.unwrap();
        bytes("both")
    };
    eventually("the log is emptied", async || copy().await.len() == bytes("copy.db").len()).await;
    let full = copy().await.len();
    assert_eq!(Store::sqlite(cluster.folder(), "copy").count("eyrie_records"), 3000);

    cluster.eyrie("users delete 1").await.unwrap();
    eventually("the space comes back", async || copy().await.len() < full / 2).await;
    assert!(!String::from_utf8_lossy(&copy().await).contains("a secret."));
}

#[tokio::test]
async fn doctor_names_a_file_that_cannot_shrink_and_migrate_rewrites_it() {
    let cluster = Cluster::plan(0).on_sqlite();
    cluster.open_directory().await;
    cluster.directory.sql("PRAGMA auto_vacuum = NONE; VACUUM");
    assert!(cluster.eyrie("doctor").await.unwrap().contains("never shrinks"));
    cluster.eyrie("migrate").await.unwrap();
    assert!(!cluster.eyrie("doctor").await.unwrap().contains("never shrinks"));
}

#[tokio::test]
async fn import_refuses_a_source_that_a_server_uses() {
    let cluster = Cluster::of(1).await;
    let mut command = eyrie_command(
        cluster.folder(),
        &["import", "shard", &cluster.nodes[0].shard.url, "--config", "node0.toml"],
    );
    command.env("EYRIE_NODE__DATABASE_URL", "sqlite://new.db");
    assert!(finish(command).await.unwrap_err().contains("stop "));
}

#[tokio::test]
async fn a_command_that_only_reads_migrates_nothing() {
    let cluster = Cluster::of(1).await;
    cluster.directory.sql("DELETE FROM eyrie_migrations WHERE version > 5");
    for command in ["nodes list", "users list", "users count", "apps list", "nodes rebalance --dry-run"] {
        refusal(&cluster, command, "`eyrie migrate`").await;
    }
    assert_eq!(cluster.directory.count("eyrie_migrations"), 5);
}

#[tokio::test]
async fn a_changed_provider_stops_the_start_until_it_is_renamed_or_accepted() {
    let mut cluster = Cluster::of(1).await;
    cluster.login("alice").await.increment().await.ok();
    cluster.kill(Role::TokenServer).await;
    for (key, value, cure) in
        [("NAME", "corp", "providers rename acme corp"), ("SUBJECT_CLAIM", "oid", "providers accept corp")]
    {
        let (file, ..) = cluster.write_settings(Role::TokenServer);
        let run = |command: &str| {
            let mut command = eyrie_command(cluster.folder(), &command.split(' ').collect::<Vec<_>>());
            command
                .arg("--config")
                .arg(&file)
                .env("EYRIE_IDENTITY__0__NAME", "corp")
                .env(format!("EYRIE_IDENTITY__0__{key}"), value);
            command
        };
        assert!(finish(run("serve")).await.unwrap_err().contains(cure));
        finish(run(cure)).await.unwrap();
        let mut server = Process::spawn(run("serve"), cluster.folder()).serving(&cluster.token_server).await;
        assert_eq!(cluster.ask("alice", json!({"oid": "alice"})).await.ok()["uid"], 1);
        server.kill().await;
    }
}

#[tokio::test]
async fn a_changed_domain_of_sync_users_stops_the_start() {
    let mut cluster = Cluster::plan(1).for_sync().launch().await;
    cluster.sync_login("alice").await;
    cluster.kill(Role::TokenServer).await;
    cluster.more_settings = cluster.more_settings.replace("'fxa'", "'other'");
    assert!(cluster.try_start(Role::TokenServer).await.err().unwrap().contains("`email_domain` fxa"));
}

#[tokio::test]
async fn a_new_node_is_asked_what_it_is_and_gets_no_users_until_it_answers() {
    let mut cluster = Cluster::plan(2).for_sync();
    cluster.start(Role::TokenServer).await;
    cluster.start(Role::Node(0)).await;
    let [running, stopped] = [0, 1].map(|index| cluster.nodes[index].url.clone());
    assert_eq!(
        cluster.eyrie_json(&format!("nodes add {stopped} --capacity 9 --kind eyrie")).await["healthy"],
        false
    );
    assert_eq!(cluster.eyrie_json(&format!("nodes add {running} --capacity 9")).await["kind"], "eyrie");
    for name in ["alice", "bob"] {
        assert_eq!(cluster.sync_login(name).await.node(), running);
    }
    cluster.start(Role::Node(1)).await;
    eventually("it is taken in", async || cluster.directory.count("eyrie_outages") == 0).await;
    assert_eq!(cluster.sync_login("carol").await.node(), stopped);
}

#[tokio::test]
async fn a_removed_node_does_not_register_itself_again() {
    let mut cluster = Cluster::machine(2);
    cluster.start(Role::Machine).await;
    cluster.eyrie(&format!("nodes remove {}", cluster.nodes[1].url)).await.unwrap();
    cluster.restart(Role::Machine).await;
    assert_eq!(cluster.directory.count("nodes"), 1);
}

#[tokio::test]
async fn a_second_node_with_a_commons_of_its_own_is_refused() {
    let mut cluster = Cluster::plan(2);
    cluster.start(Role::TokenServer).await;
    cluster.start(Role::Node(0)).await;
    cluster.set("commons__url", "sqlite://another.db");
    cluster.start(Role::Node(1)).await;
    cluster.eyrie(&format!("nodes add {} --capacity 9", cluster.nodes[0].url)).await.unwrap();
    refusal(&cluster, &format!("nodes add {} --capacity 9", cluster.nodes[1].url), "another commons").await;
}

#[tokio::test]
async fn under_mozillas_variables_the_node_can_be_renamed_and_made_eyries_own_while_stopped() {
    let plan = Mozilla::plan().await;
    let (url, storage) = (plan.url.clone(), Store::new(plan.folder.path(), "storage"));
    let mut plan = plan.with("SYNCSTORAGE__ENABLED", true).with("SYNCSTORAGE__DATABASE_URL", &storage.url);
    let (mistyped, folder) = (local(free_ports(1)), plan.folder.path().to_owned());
    let serve = async |plan: &Mozilla| {
        let mut command = eyrie_command(&folder, &["serve"]);
        command.envs(plan.environment.clone());
        Process::spawn(command, &folder).serving(&url).await
    };
    plan = plan.with("TOKENSERVER__INIT_NODE_URL", &mistyped);
    let mut server = serve(&plan).await;
    plan.uid("alice", 1, 1, "aa").await;
    server.kill().await;

    plan = plan.with("TOKENSERVER__INIT_NODE_URL", &url);
    let cure = format!("nodes rename {mistyped} {url}");
    assert!(plan.eyrie("serve").await.unwrap_err().contains(&cure));
    plan.eyrie(&cure).await.unwrap();
    let login = async || Session::new(&plan.ask("alice", 1, 1, "aa").await.ok(), Clock::system());
    server = serve(&plan).await;
    login().await.put("/storage/tabs/a", json!({"payload": "kept"})).await.ok();
    server.kill().await;

    plan.eyrie(&format!("nodes set {url} --kind eyrie")).await.unwrap();
    let _server = serve(&plan).await;
    login().await.get("/storage/tabs/a").await.ok();
}

#[tokio::test]
async fn the_python_syncservers_database_is_named() {
    let cluster = Cluster::plan(0);
    cluster.write_settings(Role::TokenServer);
    cluster
        .directory
        .sql("CREATE TABLE users (uid INTEGER PRIMARY KEY, email VARCHAR(255), node VARCHAR(64))");
    refusal(&cluster, "serve", "old Python syncserver").await;
}

#[tokio::test]
async fn an_etag_that_a_proxy_has_changed_still_matches() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    for path in ["/records/notes/a", "/preferences/ui"] {
        let mut etag = alice.put(path, json!({})).await.header("etag").trim_matches('"').to_owned();
        for (count, form) in ["W/\"TAG\"", "\"TAG-gzip\"", "W/\"TAG-zstd\""].into_iter().enumerate() {
            let (body, tag) = (json!({"count": count}).to_string(), form.replace("TAG", &etag));
            let write = async || send(alice.request("PUT", path, &body).header("if-match", &tag)).await;
            etag = write().await.header("etag").trim_matches('"').to_owned();
            assert!(!etag.is_empty(), "{form}");
            assert_eq!(write().await.code, 412);
        }
    }
}
