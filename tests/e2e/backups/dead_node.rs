//! `nodes drain --from-backup`.

use crate::rollbacks::stores::{ids, move_user, since, write};
use crate::support::*;

#[tokio::test]
async fn the_users_of_a_dead_node_come_back_on_the_others_who_notice_nothing() {
    let mut cluster = Cluster::machine(3).with_backups().launch().await;
    let mut users = Vec::new();
    for name in ["victim", "arrival", "neighbour", "leaver", "deleted"] {
        let user = cluster.login(name).await;
        move_user(&cluster, &user, if matches!(name, "arrival" | "neighbour") { 1 } else { 0 }, "").await;
        let user = cluster.login(name).await;
        users.push((write(&user, name).await, user));
    }
    let [(kept, victim), (_, arrival), (neighbours, neighbour), (_, leaver), (_, deleted)] = &users[..]
    else {
        panic!()
    };
    cluster.eyrie("backup").await.unwrap();
    let (lost, newcomer) = (write(victim, "lost").await, cluster.login("newcomer").await);
    for (user, node) in [(arrival, 0), (&newcomer, 0), (leaver, 2)] {
        move_user(&cluster, user, node, "").await;
    }
    let newcomers = write(&cluster.login("newcomer").await, "lost").await;
    write(&cluster.login("leaver").await, "later").await;
    cluster.eyrie(&format!("users delete {}", deleted.uid)).await.unwrap();

    let drain = format!("nodes drain {} --from-backup latest", cluster.nodes[0].url);
    assert!(cluster.eyrie(&drain).await.unwrap_err().contains("answers"));
    cluster.kill(Role::Node(0)).await;
    assert!(cluster.eyrie("backup").await.unwrap_err().contains("partial"));
    assert_eq!(cluster.eyrie_json(&drain).await["moved"], 3);

    for (name, expected) in [("victim", vec!["victim"]), ("arrival", vec!["arrival"]), ("newcomer", vec![])] {
        assert_eq!(ids(&cluster.login(name).await).await, expected);
    }
    assert_eq!(ids(&cluster.login("leaver").await).await.len(), 2);
    assert_eq!((since(neighbour, *neighbours).await.0, cluster.loads()[0]), (200, 0));
    let (victim, newcomer) = (cluster.login("victim").await, cluster.login("newcomer").await);
    write(&victim, "from-another-device").await;
    assert_eq!((since(&victim, lost).await, since(&victim, *kept).await.0), ((410, Some(*kept)), 200));
    assert_eq!(since(&newcomer, newcomers).await, (410, Some(0)));
    assert_eq!(cluster.previous_account("deleted", deleted.uid).await, "deleted");
    // It has no users, and takes none.
    cluster.eyrie("backup").await.unwrap();

    // It was not dead after all. Its later data stays, and is served no more.
    cluster.start(Role::Node(0)).await;
    cluster.settle().await;
    assert_eq!(users[0].1.get("/game").await.outcome(), (401, "wrong-node"));
    assert_eq!(cluster.nodes[0].shard.count(&format!("eyrie_records WHERE uid = {}", victim.uid)), 2);
}

#[tokio::test]
async fn a_user_whom_the_backup_lacks_gets_no_empty_account() {
    let mut cluster = Cluster::machine(3).with_backups().launch().await;
    let (alice, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    for user in [&alice, &bob] {
        write(user, "a").await;
    }
    cluster.kill(Role::Node(1)).await;
    assert!(cluster.eyrie("backup partial").await.unwrap_err().contains("partial"));
    cluster.start(Role::Node(1)).await;
    move_user(&cluster, &bob, 0, "").await;
    cluster.kill(Role::Node(0)).await;

    let error = cluster
        .eyrie(&format!("nodes drain {} --from-backup partial", cluster.nodes[0].url))
        .await
        .unwrap_err();
    assert!(error.contains(&format!("does not have uid {}: it lacks the shard", bob.uid)), "{error}");
    assert_eq!(ids(&cluster.login("alice").await).await, ["a"]);
    assert_eq!(cluster.login("bob").await.node(), cluster.nodes[0].url);
}
