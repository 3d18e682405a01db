//! Making devices notice that the server went back to a backup.
//!
//! A device remembers the ids in `meta/global`. When they change, it merges what it has with the server,
//! and uploads what the server lacks. Deleting the record instead would make the first device wipe the
//! store, with whatever that device had never downloaded.

use serde_json::Value;

use super::begin_at;
use crate::records::{Change, Cursor, Listing};
use crate::{Connection, Error, Uid};

const COLLECTION: &str = "meta";
const RECORD: &str = "global";

pub(super) fn renew_sync_ids(conn: &mut Connection, uid: Uid, now: i64) -> Result<(), Error> {
    let (mut store, at) = begin_at(conn, uid, now)?;
    let listing = Listing { ids: Some(vec![RECORD.to_owned()]), with_payloads: true, ..Listing::default() };
    let payload =
        Cursor::new(&store, COLLECTION, &listing, at.now).next(conn)?.and_then(|record| record.payload);
    let Some(Ok(Value::Object(mut global))) = payload.map(|payload| serde_json::from_slice(&payload)) else {
        return Ok(());
    };
    let engines = global.get_mut("engines").and_then(Value::as_object_mut);
    for engine in
        engines.into_iter().flat_map(|engines| engines.values_mut()).filter_map(Value::as_object_mut)
    {
        engine.insert("syncID".to_owned(), fresh_id());
    }
    global.insert("syncID".to_owned(), fresh_id());
    let change = Change {
        id: RECORD.to_owned(),
        payload: Some(Value::Object(global).to_string().into_bytes()),
        ..Change::default()
    };
    Ok(store.put(conn, COLLECTION, &[change], at)?)
}

/// Twelve URL-safe characters, as Firefox makes them.
fn fresh_id() -> Value {
    eyrie_shared::random_hex::<6>().into()
}
