//! What Firefox asks of a Sync node: mostly whether anything has changed, then small uploads and downloads.

use std::collections::HashMap;

use serde::Deserialize;
use serde_json::{Value, json};

use crate::connection::Connections;
use crate::user::{Cause, User, parse};

const HISTORY_RECORDS: u32 = 200;
const META_GLOBAL: &str = r#"{"payload":"{\"syncID\":\"load\",\"storageVersion\":5}"}"#;

#[derive(Deserialize)]
struct Record {
    id: String,
    modified: f64,
    payload: String,
}

pub(super) async fn prepare(user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
    user.call(connections, ["PUT", "/storage/meta/global", META_GLOBAL], "").await?;
    upload(user, connections).await
}

pub(super) async fn act(user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
    match rand::random_range(0..100) {
        0..45 => {
            let times: HashMap<String, f64> =
                parse(&user.call(connections, ["GET", "/info/collections", ""], "").await?)?;
            let downloaded = user.ledger.since.as_ref().and_then(|time| time.parse().ok()).unwrap_or(0.0);
            user.ledger.judge(times.get("history").is_some_and(|time| *time >= downloaded))
        }
        45..55 => {
            let record: Record =
                parse(&user.call(connections, ["GET", "/storage/meta/global", ""], "").await?)?;
            user.ledger.judge(record.payload.contains("syncID"))
        }
        55..65 => {
            let tabs = json!({"payload": payload(0, 2000), "ttl": 1_814_400}).to_string();
            user.call(connections, ["PUT", "/storage/tabs/device", &tabs], "").await.map(drop)
        }
        65..85 => upload(user, connections).await,
        _ => catch_up(user, connections).await,
    }
}

/// Downloads the newer history into the user's copy, and checks that.
pub(super) async fn catch_up(user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
    let path =
        format!("/storage/history?full=1&sort=oldest&newer={}", user.ledger.since.as_deref().unwrap_or("0"));
    let records: Vec<Record> = parse(&user.call(connections, ["GET", &path, ""], "").await?)?;
    for Record { id, modified, payload } in records {
        user.ledger.copy.insert(id, payload.trim_end_matches('x').parse().unwrap_or(u64::MAX));
        user.ledger.since = Some(format!("{modified:.2}"));
    }
    user.ledger.check_copy()
}

async fn upload(user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
    let (first, number) = (rand::random_range(0..HISTORY_RECORDS), user.ledger.next_number());
    let ids: Vec<String> = (first..first + rand::random_range(1..=10))
        .map(|id| format!("{:012}", id % HISTORY_RECORDS))
        .collect();
    let body: Value = ids
        .iter()
        .map(|id| json!({"id": id, "payload": payload(number, 500), "sortindex": 100, "ttl": 5_184_000}))
        .collect();
    let outcome = user
        .call(connections, ["POST", "/storage/history?batch=true&commit=true", &body.to_string()], "")
        .await;
    ids.iter().for_each(|id| user.ledger.note_write(id, number, outcome.is_ok()));
    let reply: Value = parse(&outcome?)?;
    user.ledger.judge(reply["success"].as_array().map(Vec::len) == Some(ids.len()))
}

fn payload(number: u64, bytes: usize) -> String {
    format!("{number:x<bytes$}")
}
