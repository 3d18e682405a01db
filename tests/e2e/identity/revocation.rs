use eyrie_client::Error;

use crate::support::*;

async fn refused_everywhere(token: &Session, status: &str) {
    for (method, path, body) in [
        ("GET", "/game", ""),
        ("POST", "/game/increment", ""),
        ("PUT", "/game", r#"{"number":1}"#),
        ("GET", "/game/leaderboard", ""),
        ("GET", "/preferences", ""),
        ("GET", "/preferences/ui", ""),
        ("PUT", "/preferences/ui", "{}"),
        ("PATCH", "/preferences/ui", "{}"),
        ("DELETE", "/preferences/ui", ""),
        ("GET", "/export", ""),
        ("DELETE", "", ""),
    ] {
        let answer = token.call(method, path, body).await;
        assert_eq!(answer.outcome(), (401, status), "{method} {path}");
        assert!(answer.header("www-authenticate").starts_with("Hawk "));
    }
}

/// The clock stands still, so every token here is from the same millisecond.
#[tokio::test]
async fn a_revocation_ends_earlier_tokens_and_no_later_one() {
    let cluster = Cluster::of(1).await;
    let (first, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    cluster.eyrie("users revoke 1").await.unwrap();
    let second = cluster.login("alice").await;
    refused_everywhere(&first, "revoked-token").await;
    second.increment().await.ok();

    let third = cluster.session(cluster.ask("alice", json!({"generation": 1})).await);
    eventually("the node hears of it", async || second.get("/game").await.code == 401).await;
    refused_everywhere(&second, "revoked-token").await;
    cluster.ask("alice", json!({"generation": 1})).await.ok();
    assert_eq!((third.number().await, bob.number().await), (1, 0));

    // An erasure keeps the gate.
    third.call("DELETE", "", "").await.ok();
    refused_everywhere(&first, "revoked-token").await;
    assert!(cluster.eyrie("users revoke 99").await.unwrap_err().contains("no user with uid 99"));
}

#[tokio::test]
async fn a_revocation_outlives_a_crash_and_reaches_a_node_that_was_down() {
    let mut cluster = Cluster::plan(2).apart().launch().await;
    let (alice, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    cluster.settle().await;
    cluster.kill(Role::Node(0)).await;
    cluster.kill(Role::Node(1)).await;
    let later = cluster.session(cluster.ask("alice", json!({"generation": 1})).await);
    cluster.kill(Role::TokenServer).await;
    cluster.eyrie("users revoke 2").await.unwrap();
    assert_eq!(cluster.eyrie_json("users show 1").await["pending_calls"], 1);

    // The node that stays down holds up no other.
    cluster.start(Role::TokenServer).await;
    cluster.start(Role::Node(1)).await;
    eventually("bob's token ends", async || bob.get("/game").await.outcome() == (401, "revoked-token")).await;
    cluster.start(Role::Node(0)).await;
    cluster.settle().await;
    assert_eq!(alice.get("/game").await.outcome(), (401, "revoked-token"));
    later.increment().await.ok();
}

#[tokio::test]
async fn a_blocked_user_gets_no_token_until_unblocked() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    alice.increment().await.ok();
    cluster.eyrie("users block 1").await.unwrap();
    refused_everywhere(&alice, "revoked-token").await;
    cluster.ask("alice", json!({"generation": 9})).await.refused(403, "blocked", "blocked");
    assert_eq!(cluster.eyrie_json("users show alice@acme").await["blocked"], true);
    cluster.eyrie("users unblock 1").await.unwrap();
    assert_eq!((cluster.login("alice").await.number().await, alice.get("/game").await.code), (1, 401));
}

#[tokio::test]
async fn internal_routes_take_only_the_directorys_key() {
    let cluster = Cluster::of(2).await;
    let alice = cluster.login("alice").await;
    let internal_key = |index| {
        eyrie_shared::keys::internal_key(&eyrie_shared::Secret::new(cluster.node_secret(index, MASTER)))
            .expose()
            .to_owned()
    };
    let caller = |id: &str, key: String| Session {
        id: id.to_owned(),
        key,
        endpoint: alice.node().to_owned(),
        ..alice.clone()
    };
    let erase = json!({"uid": alice.uid, "epoch": 0, "reason": "revoked", "move_number": 1, "step": "erase"})
        .to_string();
    for stranger in [
        caller(&alice.id, alice.key.clone()),
        caller("directory", alice.key.clone()),
        caller("directory", cluster.node_secret(0, MASTER)),
        caller("directory", internal_key(1)),
    ] {
        assert_eq!(stranger.call("POST", "/__internal__/1/gates", format!("[{erase}]")).await.code, 401);
        assert_eq!(stranger.get("/__internal__/1/gates?after=0&limit=9").await.code, 401);
    }
    alice.increment().await.ok();
    let directory = caller("directory", internal_key(0));
    assert_eq!(directory.get("/app/1.0/users/1/game").await.code, 401);
    directory.get("/__internal__/status").await.ok();
}

#[tokio::test]
async fn one_device_ends_the_other_devices_tokens() {
    let cluster = Cluster::plan(1).with("tokenserver__one_device", true).launch().await;
    let evicted = async |token: &Session| {
        cluster.settle().await;
        refused_everywhere(token, "signed-in-elsewhere").await;
    };
    let (phone, renewed) =
        (cluster.login_on("alice", "phone").await, cluster.login_on("alice", "phone").await);
    phone.increment().await.ok();
    let laptop = cluster.login_on("alice", "laptop").await;
    evicted(&phone).await;
    evicted(&renewed).await;
    let nameless = cluster.login("alice").await;
    evicted(&laptop).await;
    cluster.login("alice").await.increment().await.ok();
    evicted(&nameless).await;

    // The client tells its caller, rather than evicting the other device in turn.
    let (first, second) = (cluster.client("alice"), cluster.client("alice"));
    first.game().await.unwrap();
    second.game().await.unwrap();
    cluster.settle().await;
    for _ in 0..2 {
        assert!(matches!(first.increment().await, Err(Error::SignedInElsewhere)));
    }
    second.game().await.unwrap();
    first.sign_in().await.unwrap();
    assert_eq!(first.increment().await.unwrap().number, 3);
}

#[tokio::test]
async fn a_deletion_is_retried_until_the_shard_and_the_commons_are_clean() {
    let mut cluster = Cluster::of(2).await;
    let (alice, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    for user in [&alice, &bob] {
        user.put("/game", json!({"number": 5, "name": "Name"})).await.ok();
        user.put("/preferences/ui", json!({})).await.ok();
    }
    eventually("both are on the board", async || cluster.commons.count("eyrie_entries") == 2).await;
    cluster.kill(Role::Node(0)).await;
    cluster.commons.sql("ALTER TABLE eyrie_entries RENAME TO away");
    for command in ["users delete 1", "users delete 1", "users delete 2"] {
        cluster.eyrie(command).await.unwrap();
    }
    refused_everywhere(&bob, "wrong-node").await;
    assert_eq!(
        (cluster.loads(), cluster.directory.column("COUNT(DISTINCT uid)", "eyrie_outbox")),
        (vec![0, 0], vec![2])
    );
    cluster.commons.sql("ALTER TABLE away RENAME TO eyrie_entries");
    cluster.revive(Role::Node(0)).await;
    cluster.settle().await;

    refused_everywhere(&alice, "wrong-node").await;
    for table in &eyrie_node::user_tables() {
        assert_eq!(cluster.nodes[0].shard.count(table) + cluster.nodes[1].shard.count(table), 0);
    }
    assert_eq!(cluster.commons.count("eyrie_entries"), 0);
    let again = cluster.login("alice").await;
    assert_eq!((again.uid, again.number().await), (3, 0));
    assert!(cluster.eyrie("users show 1").await.is_err());
}

/// The procedure of docs/secrets.md, with two token servers and two nodes.
#[tokio::test]
async fn the_master_secret_rotates_with_nobody_signed_out() {
    const NEW: &str = "0a1b2c3d4e5f60718293a4b5c6d7e8f9";
    let mut cluster = Cluster::of(2).await;
    let old_tokens = [cluster.login("alice").await, cluster.login("bob").await];
    let all_work = async |tokens: &[Session]| {
        for token in tokens {
            token.increment().await.ok();
        }
    };
    let give_nodes = async |cluster: &mut Cluster, masters: &[&str], tokens: &[Session]| {
        for index in 0..2 {
            cluster.set(
                "node__secrets",
                masters
                    .iter()
                    .map(|master| cluster.node_secret(index, master))
                    .collect::<Vec<_>>()
                    .join("\n"),
            );
            cluster.restart(Role::Node(index)).await;
            all_work(tokens).await;
        }
    };
    cluster.set("directory__master_secrets", format!("{MASTER},{NEW}"));
    give_nodes(&mut cluster, &[MASTER, NEW], &old_tokens).await;

    // One token server signs with the new secret while the other still has the old.
    let (lagging, _) = cluster.replica(Role::TokenServer).await;
    cluster.set("directory__master_secrets", format!(r#"["{NEW}", "{MASTER}"]"#));
    cluster.restart(Role::TokenServer).await;
    let new_tokens = [cluster.login("alice").await, cluster.login("bob").await];
    let lagging = request("GET", &format!("{lagging}/1.0/app/1.0"))
        .bearer_auth(cluster.signer.jwt(&cluster.claims("carol")));
    all_work(&[&old_tokens[..], &new_tokens, &[cluster.session(send(lagging).await)]].concat()).await;

    give_nodes(&mut cluster, &[NEW], &new_tokens).await;
    assert_eq!(old_tokens[0].get("/game").await.outcome(), (401, "invalid-credentials"));
    cluster.ask("alice", json!({"generation": 1})).await.ok();
    cluster.settle().await;
    assert_eq!(new_tokens[0].get("/game").await.outcome(), (401, "revoked-token"));
}
