//! An app that keeps a bucket of records in step between devices.

use serde::Deserialize;

use crate::connection::Connections;
use crate::user::{Cause, User, parse};

const RECORDS: u32 = 20;

#[derive(Deserialize)]
struct Record {
    /// Both are missing in a 404.
    #[serde(default)]
    id: String,
    data: Option<Data>,
}

#[derive(Deserialize)]
struct Data {
    number: u64,
}

#[derive(Deserialize)]
struct Page {
    records: Vec<Record>,
    version: u64,
}

pub(super) async fn act(user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
    let id = rand::random_range(0..RECORDS).to_string();
    let path = format!("/records/load/{id}");
    match rand::random_range(0..100) {
        0..50 => {
            let record: Record =
                parse(&user.call_expecting(&[200, 404], connections, ["GET", &path, ""], "").await?)?;
            user.ledger.check(&id, record.data.map_or(0, |data| data.number))
        }
        50..80 => {
            let number = user.ledger.next_number();
            let body = format!(r#"{{"number":{number},"text":"{:x<470}"}}"#, "");
            let outcome = user.call(connections, ["PUT", &path, &body], "").await;
            user.ledger.note_write(&id, number, outcome.is_ok());
            outcome.map(drop)
        }
        80..85 => {
            let outcome = user.call_expecting(&[204, 404], connections, ["DELETE", &path, ""], "").await;
            user.ledger.note_write(&id, 0, outcome.is_ok());
            outcome.map(drop)
        }
        _ => catch_up(user, connections).await,
    }
}

/// Brings the user's copy up to date, and checks it. All changes fit in one page.
pub(super) async fn catch_up(user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
    let path = format!("/records/load?since={}", user.ledger.since.as_deref().unwrap_or("0"));
    let Page { records, version } = parse(&user.call(connections, ["GET", &path, ""], "").await?)?;
    user.ledger
        .copy
        .extend(records.into_iter().map(|record| (record.id, record.data.map_or(0, |data| data.number))));
    user.ledger.since = Some(version.to_string());
    user.ledger.check_copy()
}
