//! One backup of a cluster on three kinds of database.

use crate::rollbacks::stores::{ids, move_user, write};
use crate::support::*;

const ROLES: [Role; 4] = [Role::Node(0), Role::Node(1), Role::Node(2), Role::TokenServer];
const USERS: usize = 24;

/// Gives each store a new, empty database, of the kind after the one that it gets with one `turn` less.
fn place_stores(cluster: &mut Cluster, turn: usize) {
    let folder = cluster.folder().to_owned();
    let store = |index: usize| match [None, Some("MYSQL"), Some("POSTGRES")][(index + turn) % 3] {
        Some(kind) => {
            Store::on(&std::env::var(format!("EYRIE_TEST_{kind}_URL")).expect("this test needs both servers"))
        }
        None => Store::sqlite(&folder, &format!("turn{turn}-{index}")),
    };
    (cluster.directory, cluster.commons) = (store(4), store(5));
    cluster.nodes.iter_mut().enumerate().for_each(|(index, node)| node.shard = store(index));
}

#[tokio::test]
#[ignore = "needs PostgreSQL and MariaDB"]
async fn each_user_is_whole_after_writes_a_rebalance_and_the_loss_of_everything() {
    let mut cluster = Cluster::machine(3).with_backups();
    place_stores(&mut cluster, 0);
    let mut cluster = cluster.launch().await;
    let mut numbers = Vec::new();
    for name in (0..USERS).map(|index| format!("player{index}")) {
        let user = cluster.login(&name).await;
        write(&user, &name).await;
        user.put("/records/texts/a", json!({"text": "'\\\0é🦅".repeat(200)})).await.ok();
        move_user(&cluster, &user, 0, "").await;
    }
    let (players, folder) = (Players::start(&cluster, USERS).await, cluster.folder().to_owned());
    let arguments = ["nodes", "rebalance", "--concurrency", "1", "--rate", "8kB"];
    let mut rebalance = Process::spawn(eyrie_command(&folder, &arguments), &folder);
    eventually("some have moved", async || cluster.directory.count("users WHERE nodeid > 1") >= 9).await;
    for index in 0..USERS {
        numbers.push(cluster.client(&format!("player{index}")).game().await.unwrap().number);
    }
    let backup = cluster.eyrie_json("backup").await;
    assert!(rebalance.succeeds().await, "{}", rebalance.log());
    players.check().await;

    for role in ROLES {
        cluster.kill(role).await;
    }
    place_stores(&mut cluster, 1);
    for role in ROLES {
        let (file, ..) = cluster.write_settings(role);
        let only = match role {
            Role::Node(index @ 1..) => format!(" --only {}", cluster.nodes[index].url),
            _ => String::new(),
        };
        cluster
            .eyrie(&format!(
                "restore {} --config {}{only}",
                backup["backup"].as_str().unwrap(),
                file.display()
            ))
            .await
            .unwrap();
    }
    for role in ROLES {
        cluster.start(role).await;
    }
    cluster.until_recovered().await;
    for (index, before) in numbers.into_iter().enumerate() {
        let name = format!("player{index}");
        let user = cluster.login(&name).await;
        assert_eq!(ids(&user).await, [name]);
        assert_eq!(user.get("/records/texts/a").await.ok()["data"]["text"], "'\\\0é🦅".repeat(200));
        assert!(user.number().await as u64 >= before);
    }
    assert!(cluster.loads().iter().all(|users| *users > 0));
    cluster.eyrie("doctor").await.unwrap();
}
