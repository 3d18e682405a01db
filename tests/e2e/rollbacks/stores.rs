//! Stores that go back in time, under the real binary.

use eyrie_client::Change;

use crate::support::*;

pub const EVERYTHING: [Role; 3] = [Role::Node(0), Role::Node(1), Role::TokenServer];

pub async fn write(user: &Session, id: &str) -> i64 {
    user.put(&format!("/records/notes/{id}"), json!({})).await.ok()["version"].as_i64().unwrap()
}

pub async fn ids(user: &Session) -> Vec<String> {
    let page = user.get("/records/notes").await.ok();
    page["records"]
        .as_array()
        .unwrap()
        .iter()
        .map(|record| record["id"].as_str().unwrap().to_owned())
        .collect()
}

/// The code, and `lost_after`.
pub async fn since(user: &Session, version: i64) -> (u16, Option<i64>) {
    let answer = user.get(&format!("/records/notes?since={version}")).await;
    (answer.code, answer.json["lost_after"].as_i64())
}

pub async fn move_user(cluster: &Cluster, user: &Session, to: usize, flags: &str) {
    cluster.eyrie(&format!("users move {} --to {}{flags}", user.uid, cluster.nodes[to].url)).await.unwrap();
}

/// Snapshots of the directory and the first shard.
async fn copy_all(cluster: &Cluster) -> [Snapshot; 2] {
    cluster.settle().await;
    [cluster.directory.snapshot(), cluster.nodes[0].shard.snapshot()]
}

async fn put_all_back(cluster: &mut Cluster, [directory, shard]: &[Snapshot; 2]) {
    cluster.kill(Role::Machine).await;
    cluster.directory.go_back_to(directory);
    cluster.nodes[0].shard.go_back_to(shard);
    cluster.start(Role::Machine).await;
}

/// Spares a test the 30 s for which a node stays with a directory that has stopped.
pub async fn forget_when_greeted(cluster: &mut Cluster, node: usize) {
    cluster.kill(Role::Node(node)).await;
    cluster.nodes[node].shard.sql("UPDATE eyrie_mark SET heard_at = 0");
    cluster.start(Role::Node(node)).await;
}

#[tokio::test]
async fn the_token_of_a_lost_account_opens_no_other_and_writes_nowhere() {
    for small_uids in [false, true] {
        let mut cluster = Cluster::machine(1).with("directory__small_uids", small_uids);
        cluster.start(Role::Machine).await;
        let copy = copy_all(&cluster).await;
        let bob = cluster.login("bob").await;
        write(&bob, "bobs").await;
        put_all_back(&mut cluster, &copy).await;

        assert_eq!(bob.put("/records/notes/more", json!({})).await.code, 401);
        assert_eq!(cluster.nodes[0].shard.count("gates"), 0);
        let carol = cluster.login("carol").await;
        write(&carol, "carols").await;
        assert_eq!(carol.uid == bob.uid, small_uids);
        assert_eq!((bob.get("/records/notes").await.code, bob.call("DELETE", "", "").await.code), (401, 401));
        assert_eq!(ids(&carol).await, ["carols"]);
        if !small_uids {
            assert_eq!(cluster.previous_account("bob", bob.uid).await, "lost");
            assert_eq!(cluster.previous_account("bob", carol.uid).await, Value::Null);
        }
    }
}

#[tokio::test]
async fn a_since_from_a_lost_stretch_is_gone_however_much_is_written_later() {
    let mut cluster = Cluster::machine(2);
    cluster.start(Role::Machine).await;
    let alice = cluster.login("alice").await;
    let (first, kept) = (write(&alice, "a").await, write(&alice, "b").await);
    let copy = copy_all(&cluster).await;
    alice.call("DELETE", "/records/notes/a", "").await.ok();
    let lost = write(&alice, "c").await;
    put_all_back(&mut cluster, &copy).await;
    assert_eq!(since(&alice, lost).await, (410, Some(kept)));

    // Nor do a restart and a move make the server forget, although nothing was written here before that.
    cluster.restart(Role::Machine).await;
    move_user(&cluster, &alice, 1, "").await;
    let alice = cluster.login("alice").await;
    let later = write(&alice, "d").await;
    write(&alice, "e").await;
    assert_eq!(since(&alice, lost).await, (410, Some(kept)));
    for version in [0, first, kept, later] {
        assert_eq!(since(&alice, version).await, (200, None));
    }

    let mut changes = cluster.client("alice").bucket("notes").changes::<Value>(Some(lost as u64));
    assert_eq!(changes.next().await.unwrap().unwrap(), Change::LostAfter(kept as u64));
    assert_eq!(changes.next().await.unwrap().unwrap(), Change::Reset);
}

#[tokio::test]
async fn data_that_is_abandoned_counts_as_lost() {
    let cluster = Cluster::plan(2).apart().launch().await;
    let alice = cluster.login("alice").await;
    let left_behind = write(&alice, "a").await;
    move_user(&cluster, &alice, 1, " --abandon-data --force").await;
    let alice = cluster.login("alice").await;
    assert_eq!(since(&alice, left_behind).await, (410, Some(0)));
    let elsewhere = write(&alice, "b").await;
    assert_eq!(since(&alice, left_behind).await, (410, Some(0)));

    move_user(&cluster, &alice, 0, " --abandon-data --force").await;
    let alice = cluster.login("alice").await;
    write(&alice, "c").await;
    assert_eq!(
        (since(&alice, elsewhere).await, ids(&alice).await),
        ((410, Some(left_behind)), vec!["a".into(), "c".into()])
    );
}

#[tokio::test]
async fn a_shard_that_went_back_is_mended_and_only_who_arrived_since_waits() {
    let mut cluster = Cluster::plan(2).apart().launch().await;
    let mut users = Vec::new();
    for subject in ["leaver", "arrival", "blocked", "neighbour", "deleted", "other", "stayer", "another"] {
        users.push(cluster.login(subject).await);
        write(users.last().unwrap(), subject).await;
    }
    let [leaver, arrival, blocked, neighbour, deleted, _, stayer, _] = &users[..] else { unreachable!() };
    cluster.settle().await;
    let old = cluster.nodes[0].shard.snapshot();
    let newcomer = cluster.login("newcomer").await;
    let lost = write(&newcomer, "a").await;
    move_user(&cluster, leaver, 1, "").await;
    move_user(&cluster, arrival, 0, "").await;
    cluster.eyrie(&format!("users block {}", blocked.uid)).await.unwrap();
    cluster.eyrie(&format!("users delete {}", deleted.uid)).await.unwrap();
    let arrival = cluster.login("arrival").await;
    cluster.settle().await;
    let latest = cluster.nodes[0].shard.snapshot();

    cluster.kill(Role::Node(0)).await;
    cluster.nodes[0].shard.go_back_to(&old);
    cluster.start(Role::Node(0)).await;
    assert_ne!(leaver.put("/records/notes/late", json!({})).await.code, 200);
    assert_eq!(ids(neighbour).await, ["neighbour"]);
    cluster.until_recovered().await;
    for user in [leaver, blocked, deleted] {
        assert_eq!(user.put("/records/notes/late", json!({})).await.code, 401);
    }
    assert_eq!(cluster.nodes[0].shard.count(&format!("eyrie_records WHERE uid = {}", deleted.uid)), 0);
    assert_eq!(
        (ids(stayer).await, ids(&cluster.login("leaver").await).await),
        (vec!["stayer".into()], vec!["leaver".into()])
    );
    assert_eq!((since(&newcomer, lost).await, ids(&newcomer).await), ((410, Some(0)), vec![]));

    for session in [&arrival, &cluster.login("arrival").await] {
        session.get("/records/notes").await.refused(503, "data-missing", "restore or abandon");
    }
    assert!(cluster.eyrie("doctor").await.unwrap_err().contains("1 user(s), such as uid(s) [2], get 503"));
    let away = cluster.eyrie(&format!("users move 2 --to {}", cluster.nodes[1].url)).await;
    assert!(away.unwrap_err().contains("is missing"));
    cluster.settle().await;
    assert_eq!(arrival.get("/records/notes").await.outcome(), (503, "data-missing"));

    // The operator finds the right copy, and then loses it for good.
    for (copy, is_found) in [(&latest, true), (&old, false)] {
        cluster.kill(Role::Node(0)).await;
        cluster.nodes[0].shard.go_back_to(copy);
        cluster.start(Role::Node(0)).await;
        cluster.until_recovered().await;
        assert_eq!(cluster.eyrie_json("users show 2").await["data_missing"], !is_found);
        if !is_found {
            move_user(&cluster, &arrival, 0, " --abandon-data").await;
        }
        assert_eq!(ids(&cluster.login("arrival").await).await.len(), usize::from(is_found));
        cluster.eyrie("doctor").await.unwrap();
    }
}

#[tokio::test]
async fn a_token_stops_a_node_on_an_old_shard_while_no_token_server_runs() {
    let mut cluster = Cluster::plan(1).apart().with("limits__move_hold", 0).launch().await;
    let alice = cluster.login("alice").await;
    cluster.settle().await;
    let old = cluster.nodes[0].shard.snapshot();
    cluster.login("bob").await;
    cluster.settle().await;
    cluster.restart(Role::TokenServer).await;
    let bob = cluster.login("bob").await;
    cluster.kill(Role::TokenServer).await;
    cluster.kill(Role::Node(0)).await;
    cluster.nodes[0].shard.go_back_to(&old);
    cluster.start(Role::Node(0)).await;

    for user in [&bob, &alice] {
        user.increment().await.refused(503, "recovering", "has gone back");
    }
    assert_eq!(get(&format!("{}/__heartbeat__", alice.node())).await.code, 503);
    cluster.start(Role::TokenServer).await;
    cluster.until_recovered().await;
    assert_eq!((alice.increment().await.code, bob.increment().await.code), (200, 200));
}

#[tokio::test]
async fn stores_that_fail_over_to_old_replicas_under_running_servers_are_noticed() {
    let mut cluster = Cluster::machine(1);
    cluster.start(Role::Machine).await;
    let alice = cluster.login("alice").await;
    let [directory, shard] = copy_all(&cluster).await;
    let bob = cluster.login("bob").await;
    write(&bob, "a").await;
    cluster.eyrie(&format!("users block {}", alice.uid)).await.unwrap();
    cluster.settle().await;

    cluster.directory.go_back_to(&directory);
    eventually("bob is back", async || cluster.directory.count("users") == 2).await;
    cluster.until_recovered().await;
    assert_eq!(ids(&cluster.login("bob").await).await, ["a"]);
    cluster.nodes[0].shard.go_back_to(&shard);
    eventually("alice is locked out again", async || alice.get("/game").await.code == 401).await;
    assert_eq!(cluster.ask("alice", json!({})).await.outcome(), (403, "blocked"));
}

#[tokio::test]
async fn a_directory_that_went_back_learns_from_the_shards_and_waits_for_no_dead_node() {
    let mut cluster = Cluster::machine(2).launch().await;
    let mut users = Vec::new();
    for subject in ["calm", "deleted", "mover", "blocked"] {
        users.push(cluster.login(subject).await);
        write(users.last().unwrap(), subject).await;
    }
    cluster.settle().await;
    let old = cluster.directory.snapshot();
    for subject in ["forgotten here", "forgotten there"] {
        write(&cluster.login(subject).await, "mine").await;
    }
    move_user(&cluster, &users[2], 1, "").await;
    cluster.eyrie(&format!("users delete {}", users[1].uid)).await.unwrap();
    cluster.eyrie(&format!("users block {}", users[3].uid)).await.unwrap();
    let (calm, version) = (&users[0], write(&users[0], "more").await);
    cluster.settle().await;
    cluster.kill(Role::TokenServer).await;
    cluster.kill(Role::Node(1)).await;
    cluster.directory.go_back_to(&old);

    assert!(cluster.eyrie("recover").await.unwrap_err().contains("--force"));
    cluster.start(Role::TokenServer).await;
    cluster.ask("calm", json!({})).await.refused(503, "recovering", "a later state of the directory");
    forget_when_greeted(&mut cluster, 0).await;
    cluster.until_standing(0, "good").await;
    assert_eq!(ids(&cluster.login("forgotten here").await).await, ["mine"]);
    for subject in ["forgotten there", "stranger"] {
        cluster.ask(subject, json!({})).await.refused(503, "recovering", "whether this user has an account");
    }
    assert_eq!(cluster.eyrie_json("recover").await["waiting_for"], json!([cluster.nodes[1].url]));

    cluster.eyrie(&format!("nodes set {} --downed", cluster.nodes[1].url)).await.unwrap();
    eventually("users can sign up", async || cluster.ask("stranger", json!({})).await.code == 200).await;
    cluster.settle().await;
    cluster.start(Role::Node(1)).await;
    cluster.eyrie("recover --force").await.unwrap();
    cluster.until_recovered().await;
    assert_eq!(ids(&cluster.login("mover").await).await, ["mover"]);
    assert_eq!(ids(&cluster.login("forgotten there").await).await, ["mine"]);
    assert_eq!(cluster.ask("blocked", json!({})).await.outcome(), (403, "blocked"));
    assert_eq!(cluster.previous_account("deleted", users[1].uid).await, "deleted");
    assert_eq!(since(calm, version).await, (200, None), "their token and their history stand");
}

#[tokio::test]
async fn an_empty_directory_is_rebuilt_from_the_seals_which_follow_the_secret() {
    const NEW: &str = "0a1b2c3d4e5f60718293a4b5c6d7e8f9";
    let mut cluster = Cluster::machine(2);
    cluster.start(Role::Machine).await;
    let mut users = Vec::new();
    for subject in ["alice", "bob", "idle", "blocked"] {
        users.push(cluster.login(subject).await);
    }
    write(&users[0], "a").await;
    write(&users[1], "b").await;
    move_user(&cluster, &users[0], 1, "").await;
    cluster.eyrie(&format!("users block {}", users[3].uid)).await.unwrap();
    cluster.settle().await;

    // As the stores are when they come from before there were seals.
    cluster.kill(Role::Machine).await;
    cluster.nodes[1].shard.sql("DELETE FROM eyrie_seals");
    let rotating = format!("{NEW}','{MASTER}");
    let (file, ..) = cluster.write_settings(Role::Machine);
    let text = std::fs::read_to_string(file).unwrap().replace(MASTER, &rotating);
    std::fs::write(cluster.folder().join("rotating.toml"), text).unwrap();
    let doctor = async |cluster: &Cluster| {
        cluster.eyrie("doctor --config rotating.toml").await.unwrap_or_else(|said| said)
    };
    assert!(doctor(&cluster).await.contains("keep all `master_secrets`"));
    cluster.set("directory__master_secrets", format!("{NEW},{MASTER}"));
    cluster.start(Role::Machine).await;
    eventually("all are resealed", async || doctor(&cluster).await.contains("being retired may go")).await;

    cluster.kill(Role::Machine).await;
    cluster.set("directory__master_secrets", NEW);
    cluster.directory = Store::new(cluster.folder(), "empty");
    cluster.write_settings(Role::Machine);
    cluster.eyrie("recover --at-next-start").await.unwrap();
    cluster.start(Role::Machine).await;
    for (subject, before, records) in [("alice", &users[0], 1), ("bob", &users[1], 1), ("idle", &users[2], 0)]
    {
        let user = cluster.login(subject).await;
        assert_eq!((user.uid, ids(&user).await.len()), (before.uid, records));
    }
    assert_eq!(cluster.ask("blocked", json!({})).await.outcome(), (403, "blocked"));
    assert_eq!(cluster.loads(), [1, 3]);
}

#[tokio::test]
async fn a_recovery_finds_forgotten_nodes_and_names_who_has_two_accounts() {
    let mut cluster = Cluster::machine(2).launch().await;
    let (mover, twice) = (cluster.login("mover").await, cluster.login("twice").await);
    write(&mover, "a").await;
    write(&twice, "a").await;
    move_user(&cluster, &mover, 1, "").await;
    cluster.settle().await;
    cluster.restart(Role::TokenServer).await;
    eventually("both shards know the same nodes", async || {
        let rosters = cluster.directory.column("roster", "eyrie_marks");
        rosters[0] != 0 && rosters[0] == rosters[1]
    })
    .await;
    cluster.kill(Role::TokenServer).await;

    // The operator remembers only the first node, on which nobody lives.
    cluster.directory = Store::new(cluster.folder(), "empty");
    cluster.write_settings(Role::TokenServer);
    let add = |index: usize| format!("nodes add {} --capacity 9", cluster.nodes[index].url);
    let (first, second) = (add(0), add(1));
    cluster.eyrie(&first).await.unwrap();
    let report = cluster.eyrie_json("recover --force").await;
    assert_eq!(
        (&report["found_nodes"], &report["brought_back"]),
        (&json!([cluster.nodes[1].url]), &json!(2))
    );
    assert!(cluster.eyrie(&second).await.unwrap_err().contains("already"));

    cluster.start(Role::TokenServer).await;
    assert_eq!(ids(&cluster.login("mover").await).await, ["a"]);
    let before_second_account = cluster.directory.snapshot();
    cluster.directory.sql(&format!("DELETE FROM users WHERE uid = {}", twice.uid));
    cluster.eyrie("recover").await.unwrap();
    let second_account = cluster.login("twice").await;
    assert_ne!(second_account.uid, twice.uid, "plain SQL is never taken for a rollback");
    cluster.settle().await;
    cluster.kill(Role::TokenServer).await;
    cluster.directory.go_back_to(&before_second_account);
    cluster.eyrie("recover --force").await.unwrap();
    let report = cluster.eyrie("doctor").await.unwrap();
    assert!(report.contains(&format!("has the uids [{}, {}]", twice.uid, second_account.uid)), "{report}");
    assert_eq!((ids(&twice).await.len(), ids(&second_account).await.len()), (1, 0));
}

#[tokio::test]
async fn a_nodes_own_word_moves_blocks_and_deletes_nobody() {
    let cluster = Cluster::of(2).await;
    let (_, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    write(&bob, "a").await;
    cluster.eyrie("users delete 1").await.unwrap();
    cluster.settle().await;
    // It claims bob as erased, with the seal of a deletion, and a uid that would use all others up.
    cluster.nodes[0].shard.sql(
        "INSERT INTO gates VALUES (2, 2, 9999999999999, 0, 7, 7, 0, 0, 0, FALSE), (9000000000000000, 0, 0, 0, 0, 0, 0, 0, 0, FALSE);
         UPDATE eyrie_seals SET uid = 2",
    );
    cluster.eyrie("recover").await.unwrap();
    assert_eq!((ids(&bob).await.len(), cluster.login("bob").await.node()), (1, bob.node()));
    assert_eq!(cluster.login("carol").await.uid, 3);
}

#[tokio::test]
async fn a_lost_accounts_token_is_refused_although_the_copy_has_a_call_waiting() {
    let mut cluster = Cluster::machine(1);
    cluster.start(Role::Machine).await;
    cluster.login("alice").await;
    cluster.settle().await;
    cluster.kill(Role::Machine).await;

    let uid = cluster.directory.column("uid", "users")[0];
    cluster.eyrie(&format!("users revoke {uid}")).await.unwrap();
    assert_eq!(cluster.directory.count("eyrie_outbox"), 1);
    let copy = [cluster.directory.snapshot(), cluster.nodes[0].shard.snapshot()];
    cluster.start(Role::Machine).await;
    let bob = cluster.login("bob").await;
    put_all_back(&mut cluster, &copy).await;
    assert_eq!(bob.put("/records/notes/more", json!({})).await.code, 401);
}
