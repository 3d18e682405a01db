//! One kind of request over and over, for the benchmark.

use std::sync::LazyLock;

use crate::connection::Connections;
use crate::user::{Cause, User};

pub(crate) const RECORDS_IN_A_POST: usize = 100;
pub(crate) const RECORDS_IN_A_GET: usize = 1000;
pub(super) const RECORD: &str = "/records/load/slot";
const PAYLOAD_BYTES: usize = 500;
const COLLECTIONS: &str = "addons bookmarks clients crypto forms history meta passwords prefs tabs";

/// The members of a Sync record, without its id.
static PAYLOAD: LazyLock<String> = LazyLock::new(|| format!(r#""payload":"{}""#, "x".repeat(PAYLOAD_BYTES)));
static BODY: LazyLock<String> = LazyLock::new(|| format!("{{{}}}", *PAYLOAD));

pub(super) async fn fill_collections(user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
    for collection in COLLECTIONS.split(' ') {
        user.call(connections, ["PUT", &format!("/storage/{collection}/first"), &BODY], "").await?;
    }
    Ok(())
}

pub(super) async fn fill_history(user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
    for _ in 0..RECORDS_IN_A_GET / RECORDS_IN_A_POST {
        post_sync_records(user, connections).await?;
    }
    Ok(())
}

/// It replaces the record, as Firefox does with a device's tabs.
pub(super) async fn put_sync_record(user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
    user.call(connections, ["PUT", "/storage/tabs/device", &BODY], "").await.map(drop)
}

/// The ids are random, as Firefox's are.
pub(super) async fn post_sync_records(user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
    let record = |_| format!(r#"{{"id":"{:012x}",{}}}"#, rand::random::<u64>() >> 16, *PAYLOAD);
    let body = format!("[{}]", (0..RECORDS_IN_A_POST).map(record).collect::<Vec<_>>().join(","));
    let reply = user.call(connections, ["POST", "/storage/history", &body], "").await?;
    if reply.ends_with(br#""failed":{}}"#) { Ok(()) } else { Err("records were refused".into()) }
}

/// Parsing the reply would take the generator longer than the server took to write it.
pub(super) async fn get_sync_records(user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
    let reply = user.call(connections, ["GET", "/storage/history?full=1", ""], "").await?;
    if reply.len() > RECORDS_IN_A_GET * PAYLOAD_BYTES { Ok(()) } else { Err("records are missing".into()) }
}

pub(super) async fn write_record(user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
    user.call(connections, ["PUT", RECORD, &BODY], "").await.map(drop)
}
