//! The example's own binary: its user is moved under writes, exported and erased.

use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use diesel::dsl::sql;
use diesel::sql_types::BigInt;
use diesel::{Connection, RunQueryDsl, SqliteConnection};
use eyrie_client::{Client, Identity, Request};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

fn inventory(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_inventory"));
    command.args(arguments.split(' ')).current_dir(folder).env_clear().kill_on_drop(true);
    command
}

async fn operate(folder: &Path, arguments: &str) {
    let output =
        inventory(folder, &format!("{arguments} --config .eyrie/eyrie.toml")).output().await.unwrap();
    assert!(output.status.success(), "{output:?}");
}

async fn call(client: &Client, request: Request) -> Value {
    client.send(request).await.unwrap().accepted().unwrap().json().unwrap()
}

async fn add(client: &Client, item: &str) -> Value {
    call(client, Request::new("POST", &format!("/inventory/{item}")).json(&json!({"add": 1})).unwrap()).await
}

fn rows_on_each_node(folder: &Path) -> [i64; 2] {
    ["node1", "node2"].map(|node| {
        let mut conn =
            SqliteConnection::establish(&format!("{}/.eyrie/{node}.db", folder.display())).unwrap();
        sql::<BigInt>("SELECT COUNT(*) FROM inventory_items").get_result(&mut conn).unwrap()
    })
}

#[tokio::test]
async fn nothing_is_lost_in_a_move_and_nothing_is_left_after_an_erasure() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let is_free = |port| std::net::TcpListener::bind(("127.0.0.1", port)).is_ok();
    let port = (19_000..20_000_u16).step_by(20).find(|&first| (first..first + 12).all(is_free)).unwrap();
    let url = |offset: u16| format!("http://127.0.0.1:{}", port + offset);
    let mut server = inventory(folder, &format!("dev --port {port}")).stdout(Stdio::piped()).spawn().unwrap();
    let mut output = BufReader::new(server.stdout.take().unwrap()).lines();
    assert!(output.next_line().await.unwrap().unwrap().contains("is running"));

    let alice = Client::builder(&url(0), Identity::dev_user("alice")).build().unwrap();
    add(&alice, "%F0%9F%A6%85").await;
    let (acknowledged, done) = (AtomicI64::new(0), AtomicBool::new(false));
    let write = async {
        while !done.load(SeqCst) {
            let count = add(&alice, "coin").await["count"].clone();
            assert_eq!(count, acknowledged.fetch_add(1, SeqCst) + 1, "a write was lost or doubled");
        }
    };
    let move_around = async {
        for node in [11, 10, 11] {
            operate(folder, &format!("users move 1 --to {}", url(node))).await;
            let before = acknowledged.load(SeqCst);
            while acknowledged.load(SeqCst) < before + 5 {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        }
        done.store(true, SeqCst);
    };
    tokio::time::timeout(Duration::from_secs(120), async { tokio::join!(write, move_around) }).await.unwrap();

    let coins = acknowledged.load(SeqCst);
    assert_eq!(call(&alice, Request::new("GET", "/inventory")).await, json!({"coin": coins, "🦅": 1}));
    assert_eq!(rows_on_each_node(folder), [0, 2]);
    assert_eq!(
        call(&alice, Request::new("GET", "/export")).await["inventory"],
        json!({"inventory_items": [{"item": "coin", "amount": coins}, {"item": "🦅", "amount": 1}]})
    );
    alice.erase().await.unwrap();
    assert_eq!(rows_on_each_node(folder), [0, 0]);

    let resent = || {
        Request::new("POST", "/inventory/coin")
            .header("idempotency-key", "k")
            .json(&json!({"add": 1}))
            .unwrap()
    };
    assert_eq!(
        [call(&alice, resent()).await, call(&alice, resent()).await],
        [json!({"count": 1}), json!({"count": 1})]
    );
    operate(folder, "users delete 1").await;
    assert_eq!(rows_on_each_node(folder), [0, 0]);
    operate(folder, "doctor").await;
}
